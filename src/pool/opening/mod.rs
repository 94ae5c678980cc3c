//! From members to an engine: finding, checking, creating and importing pools.

mod create;
pub(super) mod discover;
mod import;
pub(super) mod layout;
pub(super) mod open;
mod plan;
mod probe;
mod recent;
mod start;
pub(super) mod support;
mod vet;

pub use create::create;
pub use discover::search;
pub use import::import;
pub use plan::preview_import;
