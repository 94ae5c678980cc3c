//! Trimming or overwriting the free parts of a metaslab.
//!
//! Invariant: a range is touched only while it is on lease, and that lease's txg is held open.
//! Space that an older uberblock or a checkpoint needs is not free, so it cannot be leased. The
//! commit that ends the lease flushes the members, so nothing from here can land on a later block.

use std::cell::Cell;
use std::ops::Range;

use crate::error::Result;
use crate::format::{RangeSet, Txg};
use crate::jobs::worker::WorkerContext;
use crate::pool::space_maps::SpaceMaps;
use crate::runtime::{Buffer, join_bounded};
use crate::space::{Metaslab, MetaslabId};
use crate::vdev::{Extent, Leaf, Top};

const MAX_RANGES: usize = 32;
const WIDTH: usize = 4;
/// What OpenZFS initializes with. Zeros would let a thin device allocate nothing.
const PATTERN: u64 = 0xdead_beef_dead_beee;
const MAX_WRITE: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Trim,
    Initialize,
}

impl Operation {
    /// A shorter range is left out. It is not worth a trim.
    fn min_range(self, top: &Top) -> u64 {
        // What a lease leaves free must start where a block can.
        if self == Self::Trim { 32u64 << 10 } else { 1 }.next_multiple_of(top.alignment())
    }

    /// The most bytes for which a txg is held open.
    fn max_burst(self) -> u64 {
        if self == Self::Trim { 128 << 20 } else { 8 << 20 }
    }

    /// `range` is in offsets of the member's allocatable space.
    async fn apply(self, leaf: &Leaf, range: Range<u64>) -> Result<()> {
        if self == Self::Trim {
            return leaf.trim(range).await;
        }
        for start in range.clone().step_by(MAX_WRITE as usize) {
            let mut data = Buffer::new(MAX_WRITE.min(range.end - start) as usize);
            data.as_chunks_mut().0.fill(PATTERN.to_le_bytes());
            leaf.start_write(Leaf::position(start), &data).finish_write(None).await?;
        }
        Ok(())
    }
}

/// Whom an operation is for.
pub trait Targets {
    fn members<'a>(&self, top: &'a Top) -> Vec<&'a Leaf>;
    /// After each request. The work has come up to `end` in the vdev.
    fn note(&self, top: &Top, leaf: &Leaf, end: u64, outcome: Result<()>);
}

/// Adds the free parts of `range` to `parts`, except for small pieces next to space in use.
fn free_parts(metaslab: &Metaslab, range: Range<u64>, least: u64, parts: &mut RangeSet) {
    let length = range.end - range.start;
    if metaslab.is_free(range.clone()) {
        parts.insert(range);
    } else if length >= 2 * least {
        let middle = range.start + length / 2 / least * least;
        free_parts(metaslab, range.start..middle, least, parts);
        free_parts(metaslab, middle..range.end, least, parts);
    }
}

/// Takes about `budget` bytes off the front of `free`.
fn take(free: &mut RangeSet, mut budget: u64, least: u64) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    while budget > 0 && ranges.len() < MAX_RANGES {
        let Some(next) = free.iter().next() else { break };
        let range = next.start..next.end.min(next.start + budget.next_multiple_of(least));
        budget = budget.saturating_sub(free.remove(range.clone()));
        ranges.push(range);
    }
    ranges
}

pub struct FreeSpace<'a, T> {
    operation: Operation,
    targets: &'a T,
    context: &'a WorkerContext,
    space_maps: &'a SpaceMaps,
    /// Bytes leased, and for which txg.
    leased: Cell<(u64, Txg)>,
}

impl<'a, T: Targets> FreeSpace<'a, T> {
    pub fn new(
        operation: Operation,
        targets: &'a T,
        context: &'a WorkerContext,
        space_maps: &'a SpaceMaps,
    ) -> Self {
        Self { operation, targets, context, space_maps, leased: Cell::default() }
    }

    /// Leases what is still free of `ranges`, and works on it. Returns those parts.
    async fn burst(&self, id: MetaslabId, txg: Txg, ranges: &[Range<u64>]) -> Result<RangeSet> {
        let Self { operation, targets, space_maps, .. } = *self;
        let tree = space_maps.pipeline.store.tree();
        let top = tree.top(id.vdev)?;
        let (members, mut parts) = (targets.members(top), RangeSet::default());
        if members.is_empty() || !top.is_allocating() || top.node.reflow.is_some() {
            return Ok(parts);
        }
        if !space_maps.space.borrow().metaslab(id).is_loaded() {
            space_maps.load_metaslab(id).await?;
        }
        {
            let (mut space, least) = (space_maps.space.borrow_mut(), operation.min_range(top));
            for range in ranges {
                free_parts(space.metaslab(id), range.clone(), least, &mut parts);
            }
            parts
                .iter()
                .try_for_each(|part| space.lease_extent(txg, Extent::new(id.vdev, part)))?;
        }
        let requests = parts.iter().flat_map(|part| {
            members.iter().flat_map(move |&leaf| {
                let shares = top.shares_of(leaf, part.clone()).into_iter();
                shares.map(move |share| async move { (leaf, operation.apply(leaf, share).await) })
            })
        });
        for (leaf, outcome) in join_bounded(WIDTH * members.len(), requests).await {
            targets.note(top, leaf, ranges.last().map_or(0, |last| last.end), outcome);
        }
        Ok(parts)
    }

    /// As [`Self::visit`], and comes back for what was on lease to the writers, or only just freed.
    pub async fn visit_thoroughly(&self, id: MetaslabId, wanted: &RangeSet) -> Result<()> {
        let mut missed = self.visit(id, wanted).await?;
        for _ in 0..super::DEFER_TXGS {
            if missed.is_empty() {
                break;
            }
            self.context.await_commit(self.context.pipeline.gate.open()).await?;
            missed = self.visit(id, &missed).await?;
        }
        Ok(())
    }

    /// Works on the free space of a metaslab that lies in `wanted`. Returns what it could not lease.
    pub async fn visit(&self, id: MetaslabId, wanted: &RangeSet) -> Result<RangeSet> {
        let Self { operation, context, space_maps, .. } = *self;
        let space = &space_maps.space;
        let look = async {
            let range = space.borrow().metaslabs(id.vdev).get(id.index).map(|it| it.range.clone());
            let mut free = RangeSet::from_iter(range.into_iter().flat_map(|it| wanted.within(it)));
            if free.is_empty() {
                return Ok((free, 0));
            }
            match space_maps.allocated(id).await {
                Ok(allocated) => allocated.iter().for_each(|range| _ = free.remove(range)),
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => free = RangeSet::default(),
            }
            let tree = context.pipeline.store.tree();
            let top = tree.top(id.vdev)?;
            let (least, runs) = (operation.min_range(top), free.iter().map(|run| top.aligned(run)));
            Ok((runs.filter(|range| range.end - range.start >= least).collect(), least))
        };
        let (mut free, least) = context.between_commits(look).await?;
        let mut missed = RangeSet::default();
        while !free.is_empty() {
            // Leased space is released only by a commit, so limit it or writers could run out.
            let available: u64 =
                space.borrow().metaslabs(id.vdev).iter().map(Metaslab::available).sum();
            let (leased, txg) = self.leased.get();
            if leased > available / 4 {
                context.await_commit(txg).await?;
            }
            let budget = context.limit_to_rate(operation.max_burst().min(available / 8).max(1));
            let ranges = take(&mut free, budget, least);
            let burst = async |open| Ok((self.burst(id, open, &ranges).await?, open));
            let (done, open) = context.holding(burst).await?;
            missed.extend(ranges);
            done.iter().for_each(|part| _ = missed.remove(part));
            let bytes = done.total();
            self.leased.set((bytes + if open == txg { leased } else { 0 }, open));
            context.pause(bytes).await?;
        }
        Ok(missed)
    }

    /// Has the last leases released, which an idle pool would keep.
    pub async fn finish(self) -> Result<()> {
        self.context.await_commit(self.leased.get().1).await
    }
}
