//! The metadata cache.
//!
//! Invariants:
//! - A block is known by its address, birth and checksum, so an entry is never
//!   stale and nothing needs invalidating.
//! - A hit takes no lock and allocates nothing.
//! - The least recently used entries are evicted to stay within the capacity.

use std::borrow::Cow;
use std::collections::hash_map::{Entry, HashMap};
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use crossbeam_utils::CachePadded;
use rustc_hash::FxBuildHasher;

use crate::format::block_pointer::BlockPointer;
use crate::format::compress::is_zero;
use crate::runtime::lock::Mutex;
use crate::runtime::{Counter, Signal};

const WAYS: usize = 8;
/// Bytes of capacity for each slot: half of what the commonest entry takes.
const BYTES_PER_SLOT: usize = 4096;
/// The words that tell blocks apart: first address, birth and checksum. The properties keep a
/// pointer that is not protected from naming a block that is.
const KEY_WORDS: [usize; 8] = [0, 1, 10, 12, 13, 14, 15, 6];
/// The words that a pointer to single-copy data uses. The rest are zero, except a fill count of 1.
const PACKED_WORDS: [usize; 8] = [0, 1, 6, 10, 12, 13, 14, 15];

pub(super) type Key = [u64; 8];

enum Contents {
    Plain(Box<[u8]>),
    /// Level-1 indirect blocks of volumes make up most of the cache, and pack into half the space.
    Packed(Box<[[u64; 8]]>),
}

/// A block as it is once decompressed.
pub struct Cached {
    key: Key,
    is_used: AtomicBool,
    length: usize,
    /// For an indirect block, truncated after its last pointer.
    contents: Contents,
}

pub(super) fn key(pointer: &BlockPointer) -> Key {
    // A commit may set this bit in the pointer to a block that is cached already.
    let mut pointer = *pointer;
    pointer.set_dedup(false);
    KEY_WORDS.map(|word| pointer.0[word])
}

fn unpack(words: &[u64; 8]) -> BlockPointer {
    let mut pointer = BlockPointer::HOLE;
    for (&word, &value) in PACKED_WORDS.iter().zip(words) {
        pointer.0[word] = value;
    }
    pointer.0[11] = u64::from(words[0] != 0);
    pointer
}

impl Cached {
    pub fn new(pointer: &BlockPointer, mut bytes: &[u8]) -> Self {
        const STEP: usize = 8 * BlockPointer::SIZE;
        let length = bytes.len();
        if pointer.level() > 0 {
            let unused: usize = bytes.rchunks_exact(STEP).take_while(|part| is_zero(part)).count();
            bytes = &bytes[..length - unused * STEP];
        }
        let pack = || {
            let mut packed = Vec::with_capacity(bytes.len() / BlockPointer::SIZE);
            for child in bytes.chunks(BlockPointer::SIZE).map(BlockPointer::from_bytes) {
                let words = PACKED_WORDS.map(|word| child.0[word]);
                (unpack(&words) == child).then(|| packed.push(words))?;
            }
            Some(Contents::Packed(packed.into()))
        };
        let contents = (pointer.level() == 1)
            .then(pack)
            .flatten()
            .unwrap_or_else(|| Contents::Plain(bytes.into()));
        Self { key: key(pointer), is_used: AtomicBool::new(false), length, contents }
    }

    /// The pointer at `index` of an indirect block, or a hole if `index` is past its end.
    pub fn pointer(&self, index: usize) -> BlockPointer {
        match &self.contents {
            Contents::Plain(bytes) => {
                bytes.chunks_exact(BlockPointer::SIZE).nth(index).map(BlockPointer::from_bytes)
            }
            Contents::Packed(pointers) => pointers.get(index).map(unpack),
        }
        .unwrap_or_default()
    }

    pub fn pointers(&self) -> impl Iterator<Item = BlockPointer> {
        (0..self.len() / BlockPointer::SIZE).map(|index| self.pointer(index))
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn bytes(&self) -> Cow<'_, [u8]> {
        match &self.contents {
            Contents::Plain(bytes) if bytes.len() == self.length => Cow::Borrowed(bytes),
            _ => self.pointers().flat_map(|pointer| pointer.0).flat_map(u64::to_le_bytes).collect(),
        }
    }

    fn footprint(&self) -> usize {
        size_of::<Self>()
            + match &self.contents {
                Contents::Plain(bytes) => bytes.len(),
                Contents::Packed(pointers) => size_of_val(&**pointers),
            }
    }
}

pub struct Cache {
    /// Hints, so that a lookup opens only the likely slot of its set.
    tags: Box<[AtomicU32]>,
    slots: Box<[ArcSwapOption<Cached>]>,
    capacity: AtomicUsize,
    size: CachePadded<AtomicUsize>,
    hand: CachePadded<AtomicUsize>,
    /// The blocks that are being read, each with the outcome once there is one.
    reading: Mutex<HashMap<Key, Arc<Outcome>, FxBuildHasher>>,
    read: Signal,
    /// Blocks that the commit under way has replaced.
    retired: Mutex<Vec<Key>>,
    pub hits: Counter,
    pub misses: Counter,
}

type Outcome = OnceLock<Option<Arc<Cached>>>;

/// The duty to read a block that others may wait for. If it is dropped, they read it themselves.
pub(super) struct Reading<'a> {
    cache: &'a Cache,
    key: Key,
}

impl Reading<'_> {
    pub fn finish(self, cached: &Arc<Cached>) {
        if let Some(outcome) = self.cache.reading.lock().get(&self.key) {
            let _ = outcome.set(Some(cached.clone()));
        }
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        if let Some(outcome) = self.cache.reading.lock().remove(&self.key) {
            let _ = outcome.set(None);
        }
        self.cache.read.notify();
    }
}

pub(super) enum Miss<'a> {
    /// Another task was reading the block, with this outcome.
    Shared(Option<Arc<Cached>>),
    Own(Reading<'a>),
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        let capacity = capacity as usize;
        let count = (capacity / BYTES_PER_SLOT).max(1).next_multiple_of(WAYS);
        Self {
            tags: (0..count).map(|_| AtomicU32::new(0)).collect(),
            slots: (0..count).map(|_| ArcSwapOption::empty()).collect(),
            capacity: capacity.into(),
            size: CachePadded::default(),
            hand: CachePadded::default(),
            reading: Mutex::default(),
            read: Signal::default(),
            retired: Mutex::default(),
            hits: Counter::default(),
            misses: Counter::default(),
        }
    }

    /// It shrinks at the next insertion.
    pub(super) fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity as usize, Relaxed);
    }

    pub fn size(&self) -> u64 {
        self.size.load(Relaxed) as u64
    }

    /// `None` if the block is cached or being read.
    pub(super) fn begin_reading(&self, pointer: &BlockPointer) -> Option<Reading<'_>> {
        let key = key(pointer);
        if self.find(key, |_, _| ()).is_some() {
            return None;
        }
        let mut reading = self.reading.lock();
        let Entry::Vacant(vacant) = reading.entry(key) else { return None };
        vacant.insert(Arc::default());
        self.misses.add(1);
        Some(Reading { cache: self, key })
    }

    /// Merges concurrent misses of one block.
    pub(super) async fn miss(&self, pointer: &BlockPointer) -> Miss<'_> {
        self.misses.add(1);
        let outcome = match self.reading.lock().entry(key(pointer)) {
            Entry::Occupied(other) => other.get().clone(),
            Entry::Vacant(vacant) => {
                vacant.insert(Arc::default());
                return Miss::Own(Reading { cache: self, key: key(pointer) });
            }
        };
        Miss::Shared(self.read.wait_for(|| outcome.get().cloned()).await)
    }

    fn set(&self, key: &Key) -> (std::ops::Range<usize>, u32) {
        let hash = FxBuildHasher.hash_one((key[1], key[3]));
        let first = (((hash >> 32) * (self.slots.len() / WAYS) as u64) >> 32) as usize * WAYS;
        (first..first + WAYS, hash as u32 | 1)
    }

    fn find<T>(&self, key: Key, look: impl FnOnce(usize, &Arc<Cached>) -> T) -> Option<T> {
        let (set, tag) = self.set(&key);
        for index in set.filter(|&index| self.tags[index].load(Relaxed) == tag) {
            if let Some(cached) =
                self.slots[index].load().as_ref().filter(|cached| cached.key == key)
            {
                return Some(look(index, cached));
            }
        }
        None
    }

    pub fn with<T>(
        &self,
        pointer: &BlockPointer,
        look: impl FnOnce(&Arc<Cached>) -> T,
    ) -> Option<T> {
        self.find(key(pointer), |_, cached| {
            if !cached.is_used.load(Relaxed) {
                cached.is_used.store(true, Relaxed);
            }
            self.hits.add(1);
            look(cached)
        })
    }

    fn replace(&self, index: usize, tag: u32, new: Option<Arc<Cached>>) {
        self.size.fetch_add(new.as_ref().map_or(0, |new| new.footprint()), Relaxed);
        self.tags[index].store(tag, Relaxed);
        if let Some(old) = self.slots[index].swap(new) {
            self.size.fetch_sub(old.footprint(), Relaxed);
        }
    }

    /// Second-chance eviction: returns whether the entry was used since the last sweep, and clears
    /// that mark.
    fn is_spared(&self, index: usize) -> bool {
        self.slots[index].load().as_ref().is_some_and(|cached| cached.is_used.swap(false, Relaxed))
    }

    pub fn insert(&self, cached: Arc<Cached>) {
        if self.find(cached.key, |_, _| ()).is_some() {
            return;
        }
        for _ in 0..2 * self.slots.len() {
            if self.size.load(Relaxed) + cached.footprint() <= self.capacity.load(Relaxed) {
                let (set, tag) = self.set(&cached.key);
                let empty = set.clone().find(|&index| self.tags[index].load(Relaxed) == 0);
                let index = empty.or_else(|| set.clone().find(|&index| !self.is_spared(index)));
                return self.replace(index.unwrap_or(set.start), tag, Some(cached));
            }
            let index = self.hand.fetch_add(1, Relaxed) % self.slots.len();
            if self.tags[index].load(Relaxed) != 0 && !self.is_spared(index) {
                self.replace(index, 0, None);
            }
        }
    }

    /// Evicts a block that is no longer wanted, to free its memory at once.
    pub fn forget(&self, pointer: &BlockPointer) -> Option<Arc<Cached>> {
        self.evict(key(pointer))
    }

    fn evict(&self, key: Key) -> Option<Arc<Cached>> {
        let (index, cached) = self.find(key, |index, cached| (index, cached.clone()))?;
        self.replace(index, 0, None);
        Some(cached)
    }

    /// For a block that a commit replaces, and that the queues use until it ends. It stays until
    /// [`Self::forget_retired`], unless the new blocks need its room.
    pub fn retire(&self, pointer: &BlockPointer) {
        if self.size.load(Relaxed) > self.capacity.load(Relaxed) / 4 * 3 {
            self.forget(pointer);
        } else if self.find(key(pointer), |_, _| ()).is_some() {
            self.retired.lock().push(key(pointer));
        }
    }

    pub fn forget_retired(&self) {
        let retired = std::mem::take(&mut *self.retired.lock());
        retired.into_iter().for_each(|key| _ = self.evict(key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pointer(number: u64) -> BlockPointer {
        let mut pointer = BlockPointer::HOLE;
        (pointer.0[0], pointer.0[1], pointer.0[6], pointer.0[11]) = (8, number, 1 << 56, 1);
        pointer
    }

    #[test]
    fn stays_within_its_capacity_and_keeps_what_is_used() {
        let cache = Cache::new(1 << 20);
        for number in 0..1000 {
            cache.insert(Arc::new(Cached::new(&pointer(number), &[number as u8 | 1; 16384])));
            assert!(cache.size.load(Relaxed) <= 1 << 20);
            assert_eq!(cache.with(&pointer(0), |cached| cached.bytes()[9]), Some(1));
        }
        assert!(cache.with(&pointer(1), |_| ()).is_none());
    }

    #[test]
    fn packing_loses_nothing() {
        let mut bytes = [0; 1024];
        pointer(7).write_to(&mut bytes[128..]);
        let packed = Cached::new(&pointer(1), &bytes);
        assert_eq!((&*packed.bytes(), packed.pointer(1)), (&bytes[..], pointer(7)));
        bytes[128 + 16] = 1;
        let plain = Cached::new(&pointer(1), &bytes);
        assert_eq!(*plain.bytes(), bytes);
        assert_eq!(plain.footprint() - packed.footprint(), 512);
    }
}
