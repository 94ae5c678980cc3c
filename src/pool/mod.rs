//! An open pool: its state, its config and space maps, finding and reading it, and the commit.
//!
//! It knows of the long jobs only through [`Hooks`]. The async functions need a `Runtime` on
//! their thread.

mod active;
mod allocations;
pub mod api;
pub mod audit;
mod budgets;
pub mod checkpoint;
mod cloning;
mod commit;
pub mod config;
pub mod dedup;
pub mod dtl;
mod fold;
mod history;
mod hooks;
pub mod indirect;
pub mod keys;
pub mod logs;
pub mod members;
pub mod multihost;
pub mod opening;
mod properties;
mod rebuilds;
mod rejoin;
pub mod report;
mod resume;
mod served;
pub mod space_maps;
pub mod spares;
mod state;
mod unread;
mod vdevs;
mod volumes;

pub use history::Caller;
pub use hooks::{Freed, Hooks};
pub use properties::PoolSettings;
pub use served::{Served, ServedChanges};
pub use state::Pool;
