//! A pool's server process, and the ways to start and reach it.

mod autoreplace;
pub mod client;
mod commands;
mod control;
mod devices;
mod ending;
mod engine_thread;
mod events;
mod handover;
mod hooks;
mod inheritance;
mod launch;
mod leftovers;
mod links;
mod listener;
mod members;
mod ordering;
mod process;
mod progress;
mod protocol;
mod records;
mod remembered;
mod run_directory;
mod serve;
mod signals;
mod systemd;
mod udev;

pub use events::{Event, events_of};
pub use handover::{reload_instance, spare_tags};
pub use hooks::run_hook;
pub use inheritance::VERSION as HANDOVER_VERSION;
pub use launch::{import_remembered, is_known, launch};
pub use leftovers::{delete_leftover, leftover_devices};
pub use members::member_appeared;
pub use serve::{ServeOptions, serve};
pub use udev::{device_name, devices_of, is_partition_link_free, restore_links};
