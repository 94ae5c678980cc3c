//! The changes of one uncommitted txg: records in the journal, and an index over them.
//!
//! Invariants:
//! - A record is one block's new pointer, a hole over an aligned power of two of blocks, or a patch
//!   over one block. Records over a block apply in the order of their indexes.
//! - A record is valid once its txg field is set, which is stored last.
//! - Only the holder of a block's lock changes that block's index entry.
//! - The index is twice as large as the table, so probing ends.
//! - A volume's records are also linked in lists, one for each queue, from which a flush takes
//!   them. A flush cannot read all the lists at one moment, so each record is stamped with the number
//!   of flushes that had begun. If a flush takes a record stamped before it began, it also finds every
//!   earlier record over that block, in whichever list.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::stage::Patch;
use super::{Journal, Pipeline, SECTOR};
use crate::format::block_pointer::BlockPointer;
use crate::format::{BlockId, ObjectId, Txg};
use crate::runtime::atomic::{AtomicU32, AtomicU64};
use crate::space::slot;

// A record's words.
const TXG: usize = 0;
const DATASET: usize = 1;
const BLOCK: usize = 2;
const SHIFT: usize = 3;
/// The record before this one in its list, plus one; and in the upper half, its stamp.
const PREVIOUS: usize = 4;
/// A pointer's words, or a patch's fields.
const CONTENT: usize = 5;
/// Set in the txg field of a patch.
const PATCH: u64 = 1 << 62;
/// Set in the txg field of a withdrawn record.
const WITHDRAWN: u64 = 1 << 63;
/// A volume's lists in one txg. Queues beyond this many share them.
const LISTS: usize = if cfg!(zublk_loom) { 2 } else { 16 };

/// A record in each list, plus one.
pub(super) type Marks = [u32; LISTS];

#[derive(Default)]
#[repr(align(64))]
struct ListHead(AtomicU32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Pointer(BlockPointer),
    Staged(Patch),
}

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub dataset: ObjectId,
    pub first: BlockId,
    /// Log2 of the number of blocks.
    pub shift: u32,
    pub content: Content,
}

impl Record {
    /// What it has on the members, which for a patch is nothing.
    pub fn pointer(&self) -> BlockPointer {
        match self.content {
            Content::Pointer(pointer) => pointer,
            Content::Staged(_) => BlockPointer::HOLE,
        }
    }

    pub fn is_hole(&self) -> bool {
        matches!(self.content, Content::Pointer(pointer) if pointer.is_hole())
    }

    pub fn blocks(&self) -> Range<u64> {
        self.first.0..(self.first + (1 << self.shift)).0
    }
}

/// What one volume has in one txg's table.
#[derive(Default)]
pub(super) struct Pending {
    /// Which shifts its records have, so that a lookup probes only for those.
    shifts: AtomicU64,
    /// The newest record of each list, plus one.
    newest: [ListHead; LISTS],
}

impl Pending {
    pub fn clear(&self) {
        if self.shifts.swap(0, Relaxed) != 0 {
            self.newest.iter().for_each(|head| head.0.store(0, Relaxed));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.shifts.load(Acquire) == 0
    }

    pub fn newest(&self) -> Marks {
        self.newest.each_ref().map(|head| head.0.load(Acquire))
    }
}

/// How much has been admitted to a txg.
#[derive(Default)]
pub(super) struct Load {
    pub records: AtomicU64,
    /// Admitted records that were never published.
    pub abandoned: AtomicU64,
    pub bytes: AtomicU64,
    /// Committed blocks that its holes will free.
    pub frees: AtomicU64,
    /// Bytes taken from its staging area. Writes that found no room count too.
    pub staged: AtomicU64,
    /// Blocks that its commit is likely to read for their patches.
    pub partial_blocks: AtomicU64,
}

pub(super) struct Table {
    /// Records, plus one.
    index: Box<[AtomicU32]>,
    pub load: CachePadded<Load>,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        Self {
            index: (0..2 * capacity).map(|_| AtomicU32::new(0)).collect(),
            load: CachePadded::default(),
        }
    }

    pub fn clear(&self) {
        if self.load.records.swap(0, Relaxed) > 0 {
            self.index.iter().for_each(|entry| entry.store(0, Relaxed));
        }
        let Load { records: _, abandoned, bytes, frees, staged, partial_blocks } = &*self.load;
        for count in [abandoned, bytes, frees, staged, partial_blocks] {
            count.store(0, Relaxed);
        }
    }
}

/// One txg's table.
#[derive(Clone, Copy)]
pub(super) struct Changes<'a> {
    pub txg: Txg,
    pub table: &'a Table,
    pub journal: &'a Journal,
}

impl Changes<'_> {
    pub fn record(&self, index: usize) -> Option<Record> {
        let words = self.journal.record(self.txg, index);
        let field = |number: usize| words[CONTENT + number].load(Relaxed);
        let content = match words[TXG].load(Acquire) ^ self.txg.0 {
            0 => Content::Pointer(BlockPointer(std::array::from_fn(field))),
            PATCH => {
                let [start, length, beneath, depth, filled] =
                    [1, 2, 3, 4, 5].map(|it| field(it) as u32);
                let (at, copies) = (field(0), field(6).clamp(1, 3) as u8);
                let is_valid = at.saturating_add(length.into()) <= self.journal.area_size()
                    && (at | u64::from(start | length)).is_multiple_of(SECTOR);
                let counter = [field(7), field(8)];
                let patch = Patch { at, start, length, beneath, depth, filled, copies, counter };
                is_valid.then_some(Content::Staged(patch))?
            }
            _ => return None,
        };
        Some(Record {
            dataset: ObjectId(words[DATASET].load(Relaxed)),
            first: BlockId(words[BLOCK].load(Relaxed)),
            shift: words[SHIFT].load(Relaxed) as u32 % 64,
            content,
        })
    }

    /// The record whose index is `entry` less one.
    pub fn entry(&self, entry: u32) -> Option<Record> {
        self.record(entry.checked_sub(1)? as usize)
    }

    fn probe(&self, key: [u64; 3]) -> impl Iterator<Item = &AtomicU32> {
        let index = &self.table.index;
        let start = rustc_hash::FxBuildHasher.hash_one((key[0], key[1], key[2])) as usize;
        (0..index.len()).map(move |step| &index[start.wrapping_add(step) & (index.len() - 1)])
    }

    fn has_key(&self, entry: u32, key: [u64; 3]) -> bool {
        let words = self.journal.record(self.txg, entry as usize - 1);
        [DATASET, BLOCK, SHIFT].map(|word| words[word].load(Relaxed)) == key
    }

    /// `index` is one that admission gave out. The caller locked the blocks, and then entered the
    /// txg. `flushes` gives the number of the volume's flushes that have begun.
    pub fn publish(
        &self,
        pending: &Pending,
        index: usize,
        record: &Record,
        queue: usize,
        flushes: impl Fn() -> u64,
    ) {
        let key = [record.dataset.0, record.first.0, record.shift.into()];
        let words = self.journal.record(self.txg, index);
        words[DATASET..].iter().zip(key).for_each(|(word, value)| word.store(value, Relaxed));
        let store = |fields: &[u64], kind: u64| {
            words[CONTENT..].iter().zip(fields).for_each(|(word, &it)| word.store(it, Relaxed));
            words[TXG].store(self.txg.0 | kind, Release);
        };
        match record.content {
            Content::Pointer(pointer) => store(&pointer.0, 0),
            Content::Staged(patch) => {
                let Patch { at, start, length, beneath, depth, filled, copies, counter } = patch;
                let [start, length, beneath, depth, filled] =
                    [start, length, beneath, depth, filled].map(u64::from);
                let (copies, [high, low]) = (copies.into(), counter);
                store(&[at, start, length, beneath, depth, filled, copies, high, low], PATCH);
            }
        }
        let own = index as u32 + 1;
        for entry in self.probe(key) {
            match entry.compare_exchange(0, own, AcqRel, Acquire) {
                Ok(_) => break,
                Err(other) if self.has_key(other, key) => {
                    entry.store(own, Release);
                    break;
                }
                Err(_) => {}
            }
        }
        if pending.shifts.load(Acquire) & 1 << record.shift == 0 {
            pending.shifts.fetch_or(1 << record.shift, Release);
        }
        // The stamp is read after the head, so that stamps rise along a list that queues share.
        let _ = pending.newest[queue % LISTS].0.fetch_update(AcqRel, Acquire, |previous| {
            words[PREVIOUS].store(flushes() << 32 | u64::from(previous), Relaxed);
            Some(own)
        });
    }

    /// The newest record over a block, plus one; or zero.
    pub fn find(&self, pending: &Pending, dataset: ObjectId, block: BlockId) -> u32 {
        let mut shifts = pending.shifts.load(Acquire);
        let mut newest = 0;
        while shifts != 0 {
            let shift = shifts.trailing_zeros();
            shifts &= shifts - 1;
            let key = [dataset.0, block.0 >> shift << shift, shift.into()];
            let mut entries =
                self.probe(key).map(|entry| entry.load(Acquire)).take_while(|&entry| entry != 0);
            newest = newest.max(entries.find(|&entry| self.has_key(entry, key)).unwrap_or(0));
        }
        newest
    }

    /// The entry before `entry` in its list, and the stamp of `entry`.
    fn link(&self, entry: u32) -> (u32, u32) {
        let word = self.journal.record(self.txg, entry as usize - 1)[PREVIOUS].load(Relaxed);
        (word as u32, (word >> 32) as u32)
    }

    /// The newest records that were stamped before the flush numbered `flush` began. The caller read
    /// that number, and then entered a txg.
    pub fn newest_before(&self, pending: &Pending, flush: u64) -> Marks {
        pending.newest().map(|mut entry| {
            // Stamps wrap, but a record is taken by the next flush or the one after.
            while entry != 0 && self.link(entry).1.wrapping_sub(flush as u32).cast_signed() >= 0 {
                entry = self.link(entry).0;
            }
            entry
        })
    }

    /// A volume's records after `older` and up to `newer`, with their indexes, in no order.
    pub fn between(&self, older: Marks, newer: Marks) -> impl Iterator<Item = (usize, Record)> {
        let entries = older.into_iter().zip(newer).flat_map(move |(older, newer)| {
            let is_wanted = move |&entry: &u32| entry != older && entry != 0;
            let previous = move |&entry: &u32| Some(self.link(entry).0).filter(is_wanted);
            std::iter::successors(Some(newer).filter(is_wanted), previous)
        });
        entries.filter_map(|entry| Some((entry as usize - 1, self.entry(entry)?)))
    }

    /// The volume and blocks of a record that may be valid. It is cheaper than [`Self::record`].
    pub fn place(&self, index: usize) -> Option<(ObjectId, Range<BlockId>)> {
        let words = self.journal.record(self.txg, index);
        (words[TXG].load(Acquire) & !PATCH == self.txg.0).then(|| {
            let [dataset, first, shift] = [DATASET, BLOCK, SHIFT].map(|it| words[it].load(Relaxed));
            (ObjectId(dataset), BlockId(first)..BlockId(first.saturating_add(1 << (shift % 64))))
        })
    }

    /// How many indexes have been given out.
    pub fn count(&self) -> usize {
        self.table.load.records.load(Acquire).min(self.journal.capacity() as u64) as usize
    }
}

impl Pipeline {
    pub(super) fn changes(&self, txg: Txg) -> Changes<'_> {
        Changes { txg, table: &self.tables[slot(txg)], journal: &self.journal }
    }

    /// A txg's records with their indexes, in order. No request may be under way in it.
    pub fn records(&self, txg: Txg) -> impl DoubleEndedIterator<Item = (usize, Record)> {
        let changes = self.changes(txg);
        (0..changes.count()).filter_map(move |index| Some((index, changes.record(index)?)))
    }

    /// Withdraws a record whose data did not survive. Its volume must be closed.
    pub fn withdraw(&self, txg: Txg, index: usize) {
        self.journal.note_lost_data();
        self.journal.record(txg, index)[TXG].store(txg.0 | WITHDRAWN, Release);
    }

    /// The volumes that have had an uncommitted record withdrawn, by this server or an earlier one.
    pub fn volumes_with_losses(&self) -> BTreeSet<ObjectId> {
        let of_txg = |txg| {
            let all =
                (0..self.journal.capacity()).map(move |index| self.journal.record(Txg(txg), index));
            all.filter(move |words| words[TXG].load(Acquire) == txg | WITHDRAWN)
        };
        let withdrawn = (self.committed().0 + 1..=self.gate.open().0).flat_map(of_txg);
        withdrawn.map(|words| ObjectId(words[DATASET].load(Relaxed))).collect()
    }
}
