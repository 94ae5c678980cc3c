//! Turning the records of the closed txgs into the net changes to each volume.
//!
//! A commit's threads each gather one range of positions, so that they share no block and few
//! indirect blocks.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use super::Pipeline;
use super::changes::{Changes, Content};
use super::stage::Staged;
use crate::format::block_pointer::BlockPointer;
use crate::format::{BlockId, ObjectId, RangeSet, Txg};
use crate::object::Change;
use crate::runtime;

/// Records that are sampled for each range, to find where the ranges should end.
const SAMPLES: usize = 64;
/// The blocks beneath one of the lowest indirect blocks, which a large range does not split.
const ALIGNMENT: u64 = 128;
/// Records between turns for the thread's other tasks.
const TURN: usize = 2048;

/// A block of a volume. Positions are ordered by volume first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub ObjectId, pub BlockId);

impl Position {
    pub const ALL: Range<Self> =
        Self(ObjectId(0), BlockId(0))..Self(ObjectId(u64::MAX), BlockId(0));

    /// The blocks of one volume that lie in `range`.
    pub fn blocks_in(range: &Range<Self>, dataset: ObjectId) -> Range<u64> {
        let block = |bound: Self| match bound.0.cmp(&dataset) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => bound.1.0,
            std::cmp::Ordering::Greater => u64::MAX,
        };
        block(range.start)..block(range.end)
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
    /// The tables from the first uncommitted txg to `last`, newest first.
    fn closed(&self, last: Txg) -> impl Iterator<Item = Changes<'_>> {
        (self.committed().0 + 1..=last.0).rev().map(|txg| self.changes(Txg(txg)))
    }

    /// About how many records the txgs up to `last` have.
    pub fn record_count(&self, last: Txg) -> usize {
        self.closed(last).map(|changes| changes.count()).sum()
    }

    /// Divides all positions into at most `count` ranges, with about as many records in each.
    pub fn partition(&self, last: Txg, count: usize) -> Vec<Range<Position>> {
        let each = self.record_count(last) / count;
        let unit = (each as u64 / 8).next_power_of_two().min(ALIGNMENT);
        let mut samples = Vec::new();
        for changes in self.closed(last).filter(|_| count > 1) {
            let indexes = (0..changes.count()).step_by((each / SAMPLES).max(1));
            samples.extend(
                indexes.filter_map(|index| changes.place(index)).map(|(dataset, blocks)| {
                    Position(dataset, BlockId(blocks.start.0 / unit * unit))
                }),
            );
        }
        samples.sort_unstable();
        let inner = (1..count).filter_map(|number| samples.get(number * samples.len() / count));
        let mut bounds = vec![Position::ALL.start];
        bounds.extend(inner.chain([&Position::ALL.end]));
        bounds.dedup();
        bounds.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }

    /// The net changes within `range` of the txgs from the first uncommitted one to `last`.
    pub async fn gather(&self, last: Txg, range: &Range<Position>) -> BTreeMap<ObjectId, Gathered> {
        let mut volumes: BTreeMap<_, Sorting> = BTreeMap::new();
        for changes in self.closed(last) {
            for index in (0..changes.count()).rev() {
                if index % TURN == TURN - 1 {
                    runtime::yield_now().await;
                }
                let Some((dataset, all)) = changes.place(index) else { continue };
                let own = Position::blocks_in(range, dataset);
                let blocks = all.start.0.max(own.start)..all.end.0.min(own.end);
                let Some(record) = (!blocks.is_empty()).then(|| changes.record(index)).flatten()
                else {
                    continue;
                };
                let Sorting { holes, singles, superseded } = volumes.entry(dataset).or_default();
                if record.shift > 0 && record.is_hole() {
                    holes.insert(blocks);
                } else if !holes.overlaps(blocks) {
                    singles.push((record.first, Reverse((changes.txg, index))));
                } else if !record.pointer().is_hole() {
                    superseded.push(record.pointer());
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
