//! Dnodes, block trees and the structures that are kept in objects.

pub mod bpobj;
pub mod changed;
mod encryption;
mod features;
mod mos;
mod objects;
mod read_ahead;
mod rewrite;
pub mod space_map;
#[cfg(test)]
mod tests;
pub mod tree;
mod usage;
mod walk;
mod writer;
pub mod zap;

pub use encryption::Encryption;
pub use features::Features;
pub use mos::{DIRECTORY, Mos};
pub use objects::{INDIRECT_SHIFT, Objects};
pub use rewrite::{Change, Rewrite};
pub use usage::Usage;
pub use walk::{Order, Visit, Walk};
pub use writer::{Ledger, Writer};
