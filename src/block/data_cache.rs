//! The data cache: volumes' blocks, verified, decrypted and decompressed.
//!
//! Invariants:
//! - A block is known by its pointer, as in the metadata cache. So an entry is never stale, and
//!   clones share it.
//! - An entry exists from the moment that its read begins, so that others wait for that read and do
//!   not repeat it. Whoever has a [`Filling`] finishes it before waiting for any entry.
//! - One pass over a volume marks nothing as used, so it evicts only blocks that were read once.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};
use rustc_hash::FxBuildHasher;

use super::cache::{Key, key};
use crate::format::block_pointer::BlockPointer;
use crate::runtime::{Counter, Signal, boxed};

/// The part of the cache for blocks that have been used again. The rest takes new blocks.
const HOT_SHARE: f64 = 0.75;
const USUAL_BLOCK: u64 = 16 << 10;
/// Bytes of bookkeeping for each entry.
const OVERHEAD: u64 = 256;
/// The least that each lock covers.
const SHARD_BYTES: u64 = 8 << 20;
const MAX_SHARDS: u64 = 64;

pub struct Entry {
    size: usize,
    /// Unset while the block is being read, and `None` if that failed.
    bytes: OnceLock<Option<Box<[u8]>>>,
    /// A stream has passed over it.
    was_passed: AtomicBool,
}

impl Entry {
    /// Its block, if that has been read.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.bytes.get()?.as_deref()
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<Entry>> for BySize {
    fn weight(&self, _: &Key, entry: &Arc<Entry>) -> u64 {
        entry.size as u64 + OVERHEAD
    }
}

/// What a lookup says about a block's worth.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Random,
    /// A sequential reader has reached the block.
    Stream,
    /// Nothing: it is read-ahead, or a stream that goes on within the block.
    Incidental,
}

pub struct DataCache {
    entries: quick_cache::sync::Cache<Key, Arc<Entry>, BySize, FxBuildHasher>,
    capacity: AtomicU64,
    /// Bytes ever inserted, until they reach the capacity.
    inserted: AtomicU64,
    /// Hashes of blocks that missed and were not kept.
    missed: Box<[AtomicU32]>,
    filled: Signal,
    pub hits: Counter,
    pub misses: Counter,
}

/// The duty to read a block into its entry. Dropping it sends those who wait to the members.
pub struct Filling<'a> {
    cache: &'a DataCache,
    key: Key,
    entry: Arc<Entry>,
}

impl Filling<'_> {
    pub fn finish(self, bytes: &[u8]) {
        let _ = self.entry.bytes.set(Some(boxed(bytes)));
    }
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        if self.entry.bytes.set(None).is_ok() {
            self.cache.entries.remove_if(&self.key, |entry| Arc::ptr_eq(entry, &self.entry));
        }
        self.cache.filled.notify();
    }
}

impl DataCache {
    pub fn new(capacity: u64) -> Self {
        let blocks = (capacity / USUAL_BLOCK).max(1) as usize;
        let options = OptionsBuilder::new()
            .shards(1 << (capacity / SHARD_BYTES).clamp(1, MAX_SHARDS).ilog2())
            .estimated_items_capacity(blocks)
            .weight_capacity(capacity)
            .hot_allocation(HOT_SHARE)
            .build()
            .expect("the options are complete");
        let lifecycle = DefaultLifecycle::default();
        Self {
            entries: quick_cache::sync::Cache::with_options(
                options,
                BySize,
                FxBuildHasher,
                lifecycle,
            ),
            capacity: capacity.into(),
            inserted: AtomicU64::new(0),
            missed: (0..2 * blocks).map(|_| AtomicU32::new(0)).collect(),
            filled: Signal::default(),
            hits: Counter::default(),
            misses: Counter::default(),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// Bytes that new blocks can count on.
    pub fn room_for_new(&self) -> u64 {
        (self.capacity() as f64 * (1.0 - HOT_SHARE)) as u64
    }

    pub fn size(&self) -> u64 {
        self.entries.weight()
    }

    pub fn clear(&self) {
        self.entries.clear();
    }

    /// Ignores small changes, since each takes every lock.
    pub(super) fn set_capacity(&self, capacity: u64) {
        if self.capacity().abs_diff(capacity) > capacity / 64 {
            self.capacity.store(capacity, Relaxed);
            self.entries.set_capacity(capacity);
        }
    }

    pub fn can_hold(&self, pointer: &BlockPointer) -> bool {
        !pointer.is_hole()
            && !pointer.is_embedded()
            && 2 * pointer.lsize() as u64 <= self.room_for_new()
    }

    /// The block's entry, which may still be waiting for its read.
    pub fn find(&self, pointer: &BlockPointer, access: Access) -> Option<Arc<Entry>> {
        let key = key(pointer);
        let entry = match access {
            Access::Random => self.entries.get(&key),
            Access::Stream | Access::Incidental => self.entries.peek(&key),
        };
        // A damaged pointer could name a cached block of another size.
        let entry = entry.filter(|entry| entry.size == pointer.lsize())?;
        if access == Access::Stream && entry.was_passed.swap(true, Relaxed) {
            self.entries.get(&key);
        }
        Some(entry)
    }

    /// An entry's block, unless its read fails.
    pub async fn bytes<'a>(&self, entry: &'a Entry) -> Option<&'a [u8]> {
        self.filled.wait_for(|| entry.bytes.get()).await.as_deref()
    }

    /// Whether a block that missed is worth a copy, where reading it again would be cheap: while
    /// there is room, or if it has missed before.
    pub fn is_worth_keeping(&self, pointer: &BlockPointer, access: Access) -> bool {
        if self.inserted.load(Relaxed) < self.capacity() {
            return true;
        }
        let hash = FxBuildHasher.hash_one(key(pointer));
        // With one slot, two blocks that share it would keep each other out for ever.
        let slots =
            [hash >> 16, hash >> 40].map(|bits| &self.missed[bits as usize % self.missed.len()]);
        access != Access::Incidental
            && slots.map(|slot| slot.swap(hash as u32, Relaxed)).contains(&(hash as u32))
    }

    /// Makes an entry for a block that the caller is about to read. It must pass [`Self::can_hold`].
    pub fn begin(&self, pointer: &BlockPointer, access: Access) -> Filling<'_> {
        let (key, size) = (key(pointer), pointer.lsize());
        let was_passed = AtomicBool::new(access != Access::Incidental);
        let entry = Arc::new(Entry { size, bytes: OnceLock::new(), was_passed });
        if self.inserted.load(Relaxed) < self.capacity() {
            self.inserted.fetch_add(size as u64, Relaxed);
        }
        self.entries.insert(key, entry.clone());
        Filling { cache: self, key, entry }
    }
}
