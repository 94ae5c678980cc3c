//! Reading and writing one block pointer: verify, heal, gang, encrypt.

mod cache;
mod cloned;
mod data_cache;
mod gang;
mod key;
mod loan;
mod read;
mod reads;
mod scattered;
mod write;
mod writes;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;

pub use cache::{Cache, Cached};
pub use cloned::ClonedRegions;
pub use data_cache::{Access, DataCache, Entry, Filling};
pub use key::Key;
pub use loan::Loan;
pub use reads::BlockReads;
pub use write::{Batch, Block, Policy, Protection};
pub use writes::Writes;

use crate::format::Txg;
use crate::format::checksum::Salt;
use crate::format::dsl::Bookmark;
use crate::runtime::PerThread;
use crate::runtime::lock::Mutex;
use crate::vdev::{Class, Leaf, Tree};

/// Unreadable blocks remembered between commits.
const MAX_BAD_BLOCKS: usize = 10_000;

/// The metadata cache has at least this much. A pool with no more memory than that caches no data.
const MIN_CACHE: u64 = 1 << 20;

/// A pool's blocks, shared by every thread.
pub struct Store {
    tree: ArcSwap<Tree>,
    /// The same, behind a reference count for each thread.
    local_trees: PerThread<ArcSwap<CachePadded<Arc<Tree>>>>,
    salt: OnceLock<Salt>,
    cloned: ArcSwap<ClonedRegions>,
    pub cache: Cache,
    pub data: DataCache,
    /// What the two caches share. Data gets what metadata does not take.
    shared_bytes: u64,
    lent_bytes: AtomicU64,
    members: Members,
    is_writable: AtomicBool,
    bad_blocks: Mutex<BTreeSet<(Bookmark, Txg)>>,
}

/// What the data path needs to know of the members, as of [`Store::measure_members`].
#[derive(Default)]
struct Members {
    /// In nanoseconds.
    latency: AtomicU64,
    vdevs: AtomicU64,
    is_slow: AtomicBool,
    are_all_working: AtomicBool,
    has_parity: AtomicBool,
}

impl Store {
    pub fn new(tree: Tree, cache_size: u64, is_writable: bool) -> Self {
        let tree = Arc::new(tree);
        tree.take_over(None);
        let shared_bytes = if cache_size > MIN_CACHE { cache_size } else { 0 };
        Self {
            local_trees: PerThread::new(|| ArcSwap::from_pointee(tree.clone().into())),
            tree: ArcSwap::new(tree),
            salt: OnceLock::new(),
            cloned: ArcSwap::default(),
            cache: Cache::new(loan::metadata_share(cache_size)),
            data: DataCache::new(shared_bytes),
            shared_bytes,
            lent_bytes: AtomicU64::new(0),
            members: Members::default(),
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

    /// As [`Self::tree`], for the data path: it writes nothing that another CPU does.
    pub fn local_tree(&self) -> Arc<CachePadded<Arc<Tree>>> {
        self.local_trees.own().load_full()
    }

    /// I/O that has begun goes on with the old tree, until its txg is closed.
    pub fn set_tree(&self, tree: Tree) {
        let tree = Arc::new(tree);
        tree.take_over(Some(&self.tree()));
        self.local_trees.all().for_each(|local| local.store(Arc::new(tree.clone().into())));
        self.tree.store(tree);
    }

    /// Members count as slow from a latency of `slow` on.
    pub fn measure_members(&self, slow: Duration) {
        let (tree, members) = (self.tree(), &self.members);
        let mut tops = tree.concrete().filter(|top| top.class() != Class::Log);
        let are_all_working = tops.all(|top| top.leaves().all(Leaf::is_working));
        members.are_all_working.store(are_all_working, Ordering::Relaxed);
        members.has_parity.store(tree.concrete().any(|top| top.parity() > 0), Ordering::Relaxed);
        members.latency.store(tree.latency().as_nanos() as u64, Ordering::Relaxed);
        members.vdevs.store(tree.allocating(Class::Normal) as u64, Ordering::Relaxed);
        members.is_slow.store(self.latency() >= slow, Ordering::Relaxed);
    }

    pub fn latency(&self) -> Duration {
        Duration::from_nanos(self.members.latency.load(Ordering::Relaxed))
    }

    pub fn is_slow(&self) -> bool {
        self.members.is_slow.load(Ordering::Relaxed)
    }

    /// Whether any vdev is a raidz or dRAID.
    pub fn has_parity(&self) -> bool {
        self.members.has_parity.load(Ordering::Relaxed)
    }

    /// Log vdevs do not count.
    pub fn has_all_members(&self) -> bool {
        self.members.are_all_working.load(Ordering::Relaxed)
    }

    /// How long it takes to read scattered blocks, if each vdev reads one at a time.
    pub fn time_to_read(&self, blocks: u64) -> Duration {
        self.latency() * (blocks / self.members.vdevs.load(Ordering::Relaxed).max(1)) as u32
    }

    /// Puts a block into the metadata cache.
    pub fn keep(&self, cached: Arc<Cached>) {
        self.cache.insert(cached);
        self.data.set_capacity(self.unlent_bytes().saturating_sub(self.cache.size()));
    }

    pub fn cloned(&self) -> Arc<ClonedRegions> {
        self.cloned.load_full()
    }

    pub fn set_cloned(&self, regions: ClonedRegions) {
        self.cloned.store(Arc::new(regions));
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
