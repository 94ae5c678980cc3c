//! The data path and the intent log.
//!
//! A write goes to the member disks from the queue that it arrived on, and is
//! then published as a record in its txg's table. Where waiting for the members would cost too
//! much, it is staged instead, and the commit writes it. A read looks at the tables of
//! the uncommitted txgs, then at the committed tree. The commit folds a table
//! into the trees; a flush copies its records into the intent log; and because
//! the tables lie in a mapped file, they outlive a crash of the server.
//!
//! Invariants:
//! - A write locks its blocks and then enters a txg, so the changes to one block
//!   have the same order in time, in the tables and in the log.
//! - Nothing waits for a lock or a commit while it holds a txg open.
//! - A record is published only once its data has been written or staged, and a request
//!   is acknowledged only once its records are published.
//! - An encrypted volume's bytes are encrypted wherever they leave the process: on the members, in
//!   the log and in the journal.

mod account;
mod admit;
mod batch;
mod budget;
mod changes;
mod compression_probe;
mod credit;
mod diff;
mod encode;
mod gate;
mod gather;
mod journal;
mod locks;
pub mod log;
#[cfg(all(test, zublk_loom))]
mod loom;
mod pipeline;
mod read;
mod read_ahead;
mod salvage;
mod stage;
mod streams;
mod throttle;
mod write;
mod write_back;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;

pub use account::Account;
pub use batch::{Client, Span};
pub use budget::{Budget, Guarantee};
pub use changes::Record;
pub use diff::Run;
pub use encode::Compressed;
pub use gather::{Gathered, Position};
pub use journal::Journal;
pub use pipeline::{Pipeline, State};
pub use stage::StagingPause;
pub use write_back::write_back_size;

use crate::block::Key;
use crate::dataset::property::{Caching, Settings};
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;
use crate::format::{BlockId, ObjectId, Txg, VolumeOffset};
use crate::runtime::{self, Buffer};
use crate::space::{Allocator, TXG_SLOTS, slot};

pub const SECTOR: u64 = 512;

/// What one serving thread owns. One per thread, for all volumes.
pub struct Queue {
    /// It differs from that of the pool's other queues.
    number: usize,
    allocator: Allocator,
    credits: credit::Credits,
    /// The blocks that small writes last changed, which the next is likely to change again.
    recent: RefCell<VecDeque<(BlockPointer, Buffer)>>,
    compression_probe: compression_probe::CompressionProbe,
    /// Limits in-flight writes while another volume is being read.
    throttled_bytes: Rc<runtime::semaphore::ByteSemaphore>,
}

impl Queue {
    pub fn new(pipeline: &Pipeline) -> Self {
        Self {
            number: pipeline.queues.fetch_add(1, SeqCst),
            allocator: Allocator::new(pipeline.lease_queues.clone()),
            credits: credit::Credits::default(),
            recent: RefCell::default(),
            compression_probe: compression_probe::CompressionProbe::default(),
            throttled_bytes: runtime::semaphore::ByteSemaphore::new(throttle::BYTES_IN_FLIGHT),
        }
    }
}

/// A run of a volume that is all data or all holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub length: u64,
    pub is_hole: bool,
}

/// Offsets and lengths are multiples of 512. A request's future must be run to its end.
pub struct Volume {
    /// For the tasks that outlive a request.
    own: Weak<Self>,
    pipeline: Arc<Pipeline>,
    dataset: ObjectId,
    /// None if it is not encrypted, or takes only the sealed blocks of a raw stream.
    key: Option<Arc<Key>>,
    block_size: usize,
    size: AtomicU64,
    /// The data object as of the last commit.
    committed: ArcSwap<Dnode>,
    settings: ArcSwap<Settings>,
    pending: [changes::Pending; TXG_SLOTS],
    locks: locks::Locks,
    budget: ArcSwap<Budget>,
    pub log: log::Log,
    is_closed: AtomicBool,
    has_failed: AtomicBool,
}

impl Volume {
    pub fn new(
        pipeline: Arc<Pipeline>,
        dataset: ObjectId,
        data: Dnode,
        size: u64,
        settings: Settings,
        key: Option<Arc<Key>>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|own| Self {
            own: own.clone(),
            pipeline,
            dataset,
            key,
            block_size: data.block_size,
            size: AtomicU64::new(size),
            committed: ArcSwap::from_pointee(data),
            settings: ArcSwap::from_pointee(settings),
            pending: Default::default(),
            locks: locks::Locks::default(),
            budget: ArcSwap::default(),
            log: log::Log::default(),
            is_closed: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
        })
    }

    pub fn key(&self) -> Option<&Key> {
        self.key.as_deref()
    }

    pub fn size(&self) -> u64 {
        self.size.load(SeqCst)
    }

    pub fn block_size(&self) -> usize {
        self.block_size
    }

    pub fn copies(&self) -> u64 {
        self.settings.load().copies.into()
    }

    pub fn is_read_only(&self) -> bool {
        self.settings.load().is_read_only || !self.pipeline.store.is_writable()
    }

    pub fn is_slow(&self) -> bool {
        self.pipeline.store.is_slow()
    }

    pub fn set_size(&self, size: u64) {
        self.size.store(size, SeqCst);
    }

    pub fn set_settings(&self, settings: Settings) {
        self.settings.store(Arc::new(settings));
    }

    /// Its blocks stay intact only while the open txg is held.
    pub fn committed(&self) -> Arc<Dnode> {
        self.committed.load_full()
    }

    /// Call it when a txg that changed the volume is committed, before the next is closed.
    pub fn set_committed(&self, data: Dnode) {
        self.evict_if_uncached(&self.committed.load());
        self.evict_if_uncached(&data);
        self.committed.store(Arc::new(data));
    }

    fn caches_data(&self) -> bool {
        self.settings.load().caching == Caching::All && self.pipeline.store.data.capacity() > 0
    }

    fn evict_if_uncached(&self, data: &Dnode) {
        if self.settings.load().caching == Caching::None {
            crate::object::tree::evict(&self.pipeline.store, data);
        }
    }

    /// Call it before `txg` opens.
    pub fn prepare(&self, txg: Txg) {
        self.pending[slot(txg)].clear();
    }

    /// Fails every later request. Those under way are in the open txg at the latest.
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    /// Closes it because it has lost an acknowledged write.
    pub fn fail(&self) {
        self.has_failed.store(true, SeqCst);
        self.close();
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    fn check_open(&self) -> Result<()> {
        if self.is_closed() || self.pipeline.state() == State::Ended {
            Err(Error::Closed)
        } else {
            Ok(())
        }
    }

    fn check_range(&self, offset: VolumeOffset, length: u64) -> Result<()> {
        let is_inside =
            (offset + length).0 <= self.size() && (offset.0 | length).is_multiple_of(SECTOR);
        if is_inside { Ok(()) } else { Err(Error::OutOfRange) }
    }

    fn block_at(&self, offset: VolumeOffset) -> BlockId {
        BlockId(offset.0 >> self.block_size.ilog2())
    }

    fn start_of(&self, block: BlockId) -> VolumeOffset {
        VolumeOffset(block.0 << self.block_size.ilog2())
    }

    /// Which of a request's bytes fall in a block, and where in the block they start.
    fn part_of(
        &self,
        block: BlockId,
        offset: VolumeOffset,
        length: usize,
    ) -> (Range<usize>, usize) {
        let start = self.start_of(block).0;
        let end = (start + self.block_size as u64 - offset.0).min(length as u64);
        (
            start.saturating_sub(offset.0) as usize..end as usize,
            offset.0.saturating_sub(start) as usize,
        )
    }

    /// Splits a request at lock word boundaries, and where a batch would become too large. No piece has
    /// more than `most_blocks`, which is a power of two.
    fn pieces(
        &self,
        offset: VolumeOffset,
        length: usize,
        most_blocks: usize,
    ) -> impl Iterator<Item = (VolumeOffset, usize)> {
        const MAX_PIECE: usize = 1 << 20;
        let stride =
            (most_blocks.min(locks::BLOCKS_PER_WORD) * self.block_size).min(MAX_PIECE) as u64;
        let end = offset + length as u64;
        let mut next = offset;
        std::iter::from_fn(move || {
            let start = next;
            next = VolumeOffset((start.0 / stride + 1) * stride).min(end);
            (start < end).then(|| (start, (next.0 - start.0) as usize))
        })
    }
}
