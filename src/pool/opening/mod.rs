//! From disks to a pool's metadata in memory: finding the members, checking them, and reading the
//! MOS.

pub mod compatibility;
pub mod discover;
pub mod labelclear;
pub mod layout;
pub mod member_checks;
pub mod open;
mod probe;
mod recent;
pub mod support;
