//! A pool's server process, and the ways to start and reach it.

pub mod client;
mod commands;
mod control;
mod devices;
mod ending;
mod engine;
mod launch;
mod leftovers;
mod links;
mod ordering;
mod process;
mod progress;
mod protocol;
mod records;
mod remembered;
mod run_directory;
mod serve;
mod systemd;
mod udev;

pub use launch::{import_remembered, launch};
pub use leftovers::{delete_leftover, leftover_devices};
pub use serve::{ServeOptions, serve};
pub use udev::{device_name, member_appeared};
