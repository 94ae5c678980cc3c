//! A whole pool: opening it, committing its txgs, its commands and its long jobs.
//!
//! The free async functions need a `Runtime` on their thread.

pub mod api;
mod budgets;
mod commands;
mod commit;
mod config;
mod engine;
mod handle;
pub mod inspect;
mod jobs;
mod logs;
mod maps;
mod opening;
mod report;
mod resume;
mod settle;
mod unread;
mod volumes;

pub use crate::dataset::name::check_pool as check_name;
pub use handle::{Caller, Ending, Pool, Served};
pub use opening::{create, import, preview_import, search};
