//! The binary as its users run it: pools on files, volumes over NBD, and zdb as the judge.

mod datasets;
mod drop_in;
mod encryption;
mod importing;
mod listings;
mod machine;
mod marks;
mod members;
mod pools;
mod streams;
mod upgrades;
