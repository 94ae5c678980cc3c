//! Reading and writing one block pointer: verify, heal, gang.

mod cache;
mod gang;
mod read;
mod write;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use crate::runtime::lock::Mutex;
use arc_swap::ArcSwap;

pub use cache::{Cache, Cached};
pub use write::{Batch, Block, Policy};

use crate::format::Txg;
use crate::format::checksum::Salt;
use crate::format::dsl::Bookmark;
use crate::vdev::Tree;

/// Unreadable blocks remembered between commits.
const MAX_BAD_BLOCKS: usize = 10_000;

/// A pool's blocks, shared by every thread.
pub struct Store {
    tree: ArcSwap<Tree>,
    salt: OnceLock<Salt>,
    pub cache: Cache,
    is_writable: AtomicBool,
    bad_blocks: Mutex<BTreeSet<(Bookmark, Txg)>>,
}

impl Store {
    pub fn new(tree: Tree, cache_size: u64, is_writable: bool) -> Self {
        let tree = Arc::new(tree);
        tree.take_over(None);
        Self {
            tree: ArcSwap::new(tree),
            salt: OnceLock::new(),
            cache: Cache::new(cache_size),
            is_writable: AtomicBool::new(is_writable),
            bad_blocks: Mutex::default(),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable.load(Ordering::Relaxed)
    }

    /// Until this is called, nothing is written, not even the repair of a bad copy.
    pub fn allow_writes(&self) {
        self.is_writable.store(true, Ordering::Relaxed);
    }

    pub fn tree(&self) -> Arc<Tree> {
        self.tree.load_full()
    }

    /// I/O that has begun goes on with the old tree, until its txg is closed.
    pub fn set_tree(&self, tree: Tree) {
        let tree = Arc::new(tree);
        tree.take_over(Some(&self.tree()));
        self.tree.store(tree);
    }

    pub fn set_salt(&self, salt: Salt) {
        let _ = self.salt.set(salt);
    }

    fn salt(&self) -> &Salt {
        self.salt.get().unwrap_or(&[0; 32])
    }

    /// Notes, for the error log, a block that could not be read, and its birth.
    pub fn report(&self, place: Bookmark, birth: Txg) {
        let mut bad_blocks = self.bad_blocks.lock();
        if bad_blocks.len() < MAX_BAD_BLOCKS {
            bad_blocks.insert((place, birth));
        }
    }

    pub fn take_bad_blocks(&self) -> BTreeSet<(Bookmark, Txg)> {
        std::mem::take(&mut self.bad_blocks.lock())
    }
}
