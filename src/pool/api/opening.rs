//! Making, finding and importing pools.

use std::path::PathBuf;

use super::{Class, Health, VdevStatus, messages};
use crate::dataset::encryption::NewKey;
use crate::format::Guid;
use crate::limits::Limits;

/// Names and values as the user typed them; the engine parses and checks both.
pub type Settings = Vec<(String, String)>;

messages! {
    #[derive(Copy)]
    pub enum Layout {
        Single,
        Mirror,
        Raidz { parity: u8 },
        /// `data` is the data columns of a group: by default, as many as fit, up to eight.
        Draid { parity: u8, data: Option<u8>, spares: u8 },
    }

    /// One top-level vdev, or one spare.
    pub struct VdevSpec {
        pub class: Class,
        pub layout: Layout,
        /// Absolute paths.
        pub members: Vec<PathBuf>,
    }

    #[derive(Default)]
    pub struct CreateOptions {
        pub name: String,
        pub vdevs: Vec<VdevSpec>,
        /// Pool properties (`-o`).
        pub properties: Settings,
        /// Properties of the root dataset (`-O`).
        pub root_properties: Settings,
        /// For a root dataset that is encrypted.
        pub key: Option<NewKey>,
        pub force: bool,
        /// Checks everything and writes nothing.
        pub dry_run: bool,
        /// The command as typed, for the pool's history.
        pub command_line: String,
    }

    #[derive(Default)]
    #[serde(default)]
    pub struct ImportOptions {
        /// A name, or a guid in decimal.
        pub pool: String,
        pub new_name: Option<String>,
        /// Folders or members to search (`-d`), as absolute paths.
        pub places: Vec<PathBuf>,
        /// After a crash or a restart in the same boot: those of `places` that were working
        /// members.
        pub working: Vec<PathBuf>,
        /// Pool properties (`-o`), `readonly` among them.
        pub properties: Settings,
        pub force: bool,
        /// `-m`
        pub allow_missing_log: bool,
        /// `-F`
        pub rewind: bool,
        /// Discards the writes that only missing members have.
        pub allow_incomplete: bool,
        /// Overwrites members that have been formatted since the pool last used them.
        pub overwrite_formatted: bool,
        /// `-D`
        pub destroyed: bool,
        pub rewind_to_checkpoint: bool,
        /// Rebuilds the space maps from a traversal of the whole pool.
        pub rebuild_space_maps: bool,
        /// Bytes for the caches and staging together.
        pub cache_size: Option<u64>,
        #[serde(skip)]
        pub limits: Limits,
        /// The command as typed, for the pool's history.
        pub command_line: String,
    }

    /// A pool that a search turned up.
    pub struct FoundPool {
        pub name: String,
        pub guid: Guid,
        pub health: Health,
        pub is_destroyed: bool,
        pub is_exported: bool,
        /// Set when it was not exported and another host had it last.
        pub other_host: Option<String>,
        /// What stands in the way of importing it, or limits it.
        pub problems: Vec<String>,
        pub vdevs: Vec<VdevStatus>,
    }
}
