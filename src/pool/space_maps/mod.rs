//! Space maps on disk, and the task that hands free space out.
//!
//! A metaslab's allocated ranges are its own map, plus its entries in the log space maps from its
//! unflushed txg on. Those entries are also kept in memory, netted out. Flushing a metaslab appends
//! them to its own map, and a log is deleted once every metaslab has been flushed past it.
//!
//! Invariant: [`SpaceMaps`] is as of the last commit, so a metaslab can be loaded while the next
//! one is being written. [`SpaceMapWriter`] holds what that one changes.

mod allocator_task;
mod load;
mod rebuild;
mod schedule;
mod store;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub(super) use rebuild::{SpaceInUse, kept_maps, map_indexes};
pub(super) use store::SpaceMapWriter;

use crate::format::dnode::Dnode;
use crate::format::{ObjectId, Txg};
use crate::runtime::Task;
use crate::space::{Delta, MetaslabId, Space};
use crate::volume::Pipeline;

pub const REBUILD_ADVICE: &str =
    "'zublk pool import --rebuild-space-maps' makes the space maps anew";
/// Log entries count in sectors from the start of their vdev.
const LOG_SHIFT: u8 = 9;

#[derive(Default)]
struct Stored {
    map: Option<(ObjectId, Rc<Dnode>)>,
    /// Logs of this txg and later have entries that its own map lacks. Zero if it has never used
    /// them.
    unflushed_txg: Txg,
    unflushed: Delta,
}

#[derive(Clone, Copy)]
struct Log {
    object: ObjectId,
    bytes: u64,
}

pub struct SpaceMaps {
    pub pipeline: Arc<Pipeline>,
    pub space: RefCell<Space>,
    stored: RefCell<BTreeMap<MetaslabId, Stored>>,
    logs: RefCell<BTreeMap<Txg, Log>>,
    allocator_task: Cell<Option<Task<()>>>,
    /// What is wrong with the metaslabs that are kept out of use.
    pub quarantined: RefCell<Vec<String>>,
    /// Set from a traversal until the commit that stores the new maps.
    rebuild: RefCell<Option<Rc<rebuild::Rebuild>>>,
}
