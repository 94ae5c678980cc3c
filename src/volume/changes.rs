//! The changes of one uncommitted txg: records in the journal, and an index over them.
//!
//! Invariants:
//! - A record is one block's new pointer, a hole over an aligned power of two of blocks, or a patch
//!   over one block. Records over a block apply in the order of their indexes.
//! - A record is valid once its txg field is set, which is stored last.
//! - Only the holder of a block's lock changes that block's index entry.
//! - The index is twice as large as the table, so probing ends.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::stage::{Patch, Staged};
use super::{Journal, Pipeline, SECTOR};
use crate::format::block_pointer::BlockPointer;
use crate::format::{BlockId, ObjectId, RangeSet, Txg};
use crate::object::Change;
use crate::runtime::atomic::{AtomicU32, AtomicU64};
use crate::space::slot;

// A record's words.
const TXG: usize = 0;
const DATASET: usize = 1;
const BLOCK: usize = 2;
const SHIFT: usize = 3;
/// The volume's record before this one, plus one.
const PREVIOUS: usize = 4;
/// A pointer's words, or a patch's fields.
const CONTENT: usize = 5;
/// Set in the txg field of a patch.
const PATCH: u64 = 1 << 62;
/// Set in the txg field of a withdrawn record.
const WITHDRAWN: u64 = 1 << 63;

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
    /// Its newest record, plus one.
    newest: AtomicU64,
}

impl Pending {
    pub fn clear(&self) {
        self.shifts.store(0, Relaxed);
        self.newest.store(0, Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.shifts.load(Acquire) == 0
    }

    pub fn newest(&self) -> u64 {
        self.newest.load(Acquire)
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
                let patch = Patch { at, start, length, beneath, depth, filled, copies };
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

    /// `index` is one that admission gave out. The caller has the blocks locked.
    pub fn publish(&self, pending: &Pending, index: usize, record: &Record) {
        let key = [record.dataset.0, record.first.0, record.shift.into()];
        let words = self.journal.record(self.txg, index);
        words[DATASET..].iter().zip(key).for_each(|(word, value)| word.store(value, Relaxed));
        let store = |fields: &[u64], kind: u64| {
            words[CONTENT..].iter().zip(fields).for_each(|(word, &it)| word.store(it, Relaxed));
            words[TXG].store(self.txg.0 | kind, Release);
        };
        match record.content {
            Content::Pointer(pointer) => store(&pointer.0, 0),
            Content::Staged(Patch { at, start, length, beneath, depth, filled, copies }) => {
                let [start, length, beneath, depth, filled] =
                    [start, length, beneath, depth, filled].map(u64::from);
                store(&[at, start, length, beneath, depth, filled, copies.into()], PATCH);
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
        let _ = pending.newest.fetch_update(AcqRel, Acquire, |previous| {
            words[PREVIOUS].store(previous, Relaxed);
            Some(own.into())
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

    /// A volume's records between two values of [`Pending::newest`], newest first.
    pub fn between(&self, older: u64, newer: u64) -> impl Iterator<Item = (usize, Record)> {
        let previous = |&entry: &u64| {
            Some(
                self.journal.record(self.txg, entry.checked_sub(1)? as usize)[PREVIOUS]
                    .load(Relaxed),
            )
        };
        let entries = std::iter::successors(Some(newer), previous)
            .take_while(move |&entry| entry != older && entry != 0);
        entries.filter_map(|entry| Some((entry as usize - 1, self.record(entry as usize - 1)?)))
    }
}

/// What a commit has to do for one volume.
#[derive(Default)]
pub struct Gathered {
    /// Sorted and disjoint.
    pub changes: Vec<Change>,
    /// Blocks that were written and then replaced within the txg.
    pub superseded: Vec<BlockPointer>,
    /// What lies over the changes and the tree, by block and then oldest first.
    pub patches: Vec<Staged>,
}

/// One volume's records, while they are being turned into a [`Gathered`].
#[derive(Default)]
struct Sorting {
    /// What the records of several blocks cover.
    holes: RangeSet,
    /// The other records that no such hole has replaced, with their txgs and indexes.
    singles: Vec<(BlockId, Reverse<(Txg, usize)>)>,
    superseded: Vec<BlockPointer>,
}

impl Pipeline {
    pub(super) fn changes(&self, txg: Txg) -> Changes<'_> {
        Changes { txg, table: &self.tables[slot(txg)], journal: &self.journal }
    }

    /// A txg's records with their indexes, in order. No request may be under way in it.
    pub fn records(&self, txg: Txg) -> impl DoubleEndedIterator<Item = (usize, Record)> {
        let changes = self.changes(txg);
        let count =
            changes.table.load.records.load(Acquire).min(self.journal.capacity() as u64) as usize;
        (0..count).filter_map(move |index| Some((index, changes.record(index)?)))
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

    /// The net changes of the txgs from the first uncommitted one to `last`.
    pub async fn gather(&self, last: Txg) -> BTreeMap<ObjectId, Gathered> {
        let mut volumes: BTreeMap<_, Sorting> = BTreeMap::new();
        for txg in (self.committed().0 + 1..=last.0).rev().map(Txg) {
            for (index, record) in self.records(txg).rev() {
                let Sorting { holes, singles, superseded } =
                    volumes.entry(record.dataset).or_default();
                if record.shift > 0 && record.is_hole() {
                    holes.insert(record.blocks());
                } else if !holes.overlaps(record.blocks()) {
                    singles.push((record.first, Reverse((txg, index))));
                } else if !record.pointer().is_hole() {
                    superseded.push(record.pointer());
                }
                if index.is_multiple_of(2048) {
                    crate::runtime::yield_now().await;
                }
            }
        }
        volumes.into_iter().map(|(id, sorting)| (id, self.merge(sorting))).collect()
    }

    fn merge(&self, Sorting { mut holes, mut singles, mut superseded }: Sorting) -> Gathered {
        singles.sort_unstable();
        let (mut blocks, mut patches) = (Vec::with_capacity(singles.len()), Vec::new());
        for newest_first in singles.chunk_by(|one, other| one.0 == other.0) {
            let (block, first_patch, mut is_hidden) = (newest_first[0].0, patches.len(), false);
            for &(_, Reverse((txg, index))) in newest_first {
                match self.changes(txg).record(index).map(|record| record.content) {
                    Some(Content::Staged(patch)) if !is_hidden => {
                        patches.push(Staged { block, txg, patch });
                    }
                    Some(Content::Pointer(pointer)) if !is_hidden => {
                        is_hidden = true;
                        holes.remove(block.0..block.0.saturating_add(1));
                        blocks.push(Change::block(block, pointer));
                    }
                    Some(Content::Pointer(pointer)) if !pointer.is_hole() => {
                        superseded.push(pointer)
                    }
                    _ => {}
                }
            }
            patches[first_patch..].reverse();
        }
        if !holes.is_empty() {
            blocks.extend(holes.iter().map(Change::hole));
            blocks.sort_by_key(|change| change.blocks.start);
        }
        Gathered { changes: blocks, superseded, patches }
    }
}
