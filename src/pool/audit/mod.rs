//! Walking a whole pool, to check it or to find the space that it uses. Nothing here writes.

mod check;
mod findings;
mod traverse;

pub use check::check;
pub use findings::{Audit, ClonedBlock};
pub use traverse::traverse;
