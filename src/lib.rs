//! A ZFS pool engine in user space that serves volumes as ublk block devices.

#[cfg(any(test, feature = "bench"))]
#[doc(hidden)]
pub mod bench;
mod block;
mod cli;
mod dataset;
mod disk;
mod engine;
mod error;
mod format;
mod frontend;
mod jobs;
mod limits;
mod object;
mod pool;
mod runtime;
mod server;
#[cfg(test)]
mod simulation;
mod space;
mod units;
mod vdev;
mod volume;

pub use cli::main;
