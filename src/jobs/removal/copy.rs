//! Copying a vdev's allocated ranges in disk order, with no regard to blocks.
//!
//! Invariants:
//! - A copy is made while its txg is held open, into space leased for that txg. That txg's commit
//!   maps it.
//! - `unmapped` has every allocated byte below `loaded` that is not in the mapping. Freed bytes are
//!   removed from it, whether or not they have been copied.
//! - A copy lies inside one metaslab at both source and destination.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;

use super::task::{Rate, WorkerContext, batch_size};
use crate::error::{Context, Error, Result};
use crate::format::{RangeSet, Txg, VdevId};
use crate::pool::space_maps::SpaceMaps;
use crate::runtime::{Buffer, join_all, join_bounded};
use crate::space::{Attempt, MetaslabId, Need};
use crate::vdev::{Class, Extent, Leaf, Top, Tree};

/// Free gaps up to this size are copied too, which saves a mapping entry.
const MAX_GAP: u64 = 32 << 10;
const MAX_COPIES: usize = 128;
const TRANSFER: u64 = 1 << 20;
const WIDTH: usize = 16;
/// Commits to wait for when no space can be leased. Freed space is reusable after three.
const SPACE_ATTEMPTS: usize = 6;
/// With more unreadable bytes than this in one batch, the source is failing as a whole, and does
/// not just have bad sectors.
const MAX_UNREADABLE: u64 = 1 << 20;

pub struct Copy {
    pub txg: Txg,
    pub source: Range<u64>,
    pub destination: Extent,
}

#[derive(Default)]
pub struct Progress {
    pub unmapped: RangeSet,
    /// The end of the last metaslab that has been read.
    loaded: u64,
    /// Nothing below it remains to be copied.
    cursor: u64,
    /// Written, and not yet mapped.
    pub copies: VecDeque<Copy>,
}

impl Progress {
    pub fn starting_at(cursor: u64) -> Self {
        Self { loaded: cursor, cursor, ..Self::default() }
    }

    pub fn is_complete(&self, top: &Top) -> bool {
        self.loaded >= (top.metaslab_count() as u64) << top.metaslab_shift()
            && self.unmapped.is_empty()
            && self.copies.is_empty()
    }
}

/// The next stretch to copy from `start` on: allocated at both ends, and at most `limit` long.
pub fn next_segment(allocated: &RangeSet, start: u64, limit: u64) -> Option<Range<u64>> {
    let start = allocated.within(start..u64::MAX).next()?.start;
    let mut end = start;
    for range in allocated.within(start..start + limit) {
        if range.start - end > MAX_GAP {
            break;
        }
        end = range.end;
    }
    Some(start..end)
}

/// The allocated ranges of a non-allocating metaslab, less the frees of the txg being committed.
pub async fn still_allocated(space_maps: &SpaceMaps, id: MetaslabId) -> Result<RangeSet> {
    if space_maps.space.borrow().metaslab(id).allocated() == 0 {
        return Ok(RangeSet::default());
    }
    let mut allocated = space_maps.allocated(id).await?;
    let space = space_maps.space.borrow();
    space.metaslab(id).changed().freed.iter().for_each(|range| _ = allocated.remove(range));
    Ok(allocated)
}

/// The working members of a disk or mirror vdev whose DTLs are empty.
pub fn complete_sides(top: &Top) -> Vec<&Leaf> {
    top.leaves().filter(|leaf| leaf.is_working() && leaf.state.is_complete()).collect()
}

pub struct Copier {
    pub space_maps: Rc<SpaceMaps>,
    pub vdev: VdevId,
    pub accepts_loss: bool,
    pub rate: Rate,
    pub progress: Rc<RefCell<Progress>>,
}

impl Copier {
    pub async fn run(self, context: &WorkerContext) -> Result<()> {
        let mut attempts = 0;
        loop {
            let cursor = self.progress.borrow().cursor;
            if !self.progress.borrow().unmapped.overlaps(cursor..u64::MAX) {
                if !context.holding(async |_| self.load_next().await).await? {
                    return Ok(());
                }
                continue;
            }
            match context.holding(async |txg| Ok((txg, self.copy_batch(txg).await?))).await? {
                (_, 0) if attempts == SPACE_ATTEMPTS => {
                    return Err(Error::NoSpace).at(|| "the other vdevs");
                }
                (txg, 0) => {
                    attempts += 1;
                    context.await_commit(txg).await?;
                }
                (_, bytes) => {
                    attempts = 0;
                    context.pipeline.attention.notify();
                    context.pause(bytes).await?;
                }
            }
        }
    }

    /// Returns the bytes copied, or zero if no space could be leased.
    async fn copy_batch(&self, txg: Txg) -> Result<u64> {
        let tree = self.space_maps.pipeline.store.tree();
        let copies = self.place(&tree, txg, batch_size(&self.rate)).await?;
        self.transfer(&tree, &copies).await?;
        let bytes = copies.iter().map(|copy| copy.destination.length).sum();
        let mut progress = self.progress.borrow_mut();
        progress.cursor = copies.last().map_or(progress.cursor, |last| last.source.end);
        progress.copies.extend(copies);
        Ok(bytes)
    }

    /// Loads the next metaslab's allocated ranges. Returns false if none is left.
    async fn load_next(&self) -> Result<bool> {
        let tree = self.space_maps.pipeline.store.tree();
        let top = tree.top(self.vdev)?;
        let start = self.progress.borrow().loaded;
        let index = (start >> top.metaslab_shift()) as usize;
        if index >= self.space_maps.space.borrow().metaslabs(self.vdev).len() {
            return Ok(false);
        }
        let allocated =
            still_allocated(&self.space_maps, MetaslabId { vdev: self.vdev, index }).await?;
        let mut progress = self.progress.borrow_mut();
        progress.loaded = (index as u64 + 1) << top.metaslab_shift();
        progress.unmapped.extend(allocated.within(start..u64::MAX));
        Ok(true)
    }

    /// A run of up to `wanted` bytes in the source's class, or in one that the class spills to.
    async fn lease(&self, tree: &Tree, txg: Txg, wanted: u64) -> Result<Option<Extent>> {
        let source = tree.top(self.vdev)?;
        let classes = [Class::Dedup, Class::Special, Class::Normal];
        for class in classes.into_iter().skip_while(|&class| class != source.class()) {
            // OpenZFS starts a removal without checking the ashift of the other special class, so
            // it may differ.
            if tree.concrete().any(|top| top.class() == class && top.ashift != source.ashift) {
                continue;
            }
            let size = 1 << source.ashift;
            let need = Need {
                txg,
                class,
                size,
                avoid: SmallVec::new(),
                kind: crate::space::BlockKind::Data,
            };
            loop {
                let attempt = self.space_maps.space.borrow_mut().lease(tree, &need, wanted);
                match attempt {
                    Attempt::Leased(run) => return Ok(Some(run)),
                    Attempt::Load(id) => self.space_maps.load_metaslab(id).await?,
                    Attempt::Full => break,
                }
            }
        }
        Ok(None)
    }

    /// Finds room for the next `budget` bytes, cutting a segment where a free run ends.
    async fn place(&self, tree: &Tree, txg: Txg, mut budget: u64) -> Result<Vec<Copy>> {
        let (limit, mut cursor) = (budget, self.progress.borrow().cursor);
        let mut copies = Vec::new();
        while copies.len() < MAX_COPIES {
            let next = next_segment(&self.progress.borrow().unmapped, cursor, limit);
            let Some(segment) = next.filter(|next| next.end - next.start <= budget) else { break };
            let Some(run) = self.lease(tree, txg, segment.end - segment.start).await? else {
                break;
            };
            (cursor, budget) = (segment.start + run.length, budget - run.length);
            copies.push(Copy { txg, source: segment.start..cursor, destination: run });
        }
        Ok(copies)
    }

    async fn transfer(&self, tree: &Tree, copies: &[Copy]) -> Result<()> {
        let source = tree.top(self.vdev)?;
        let sides = complete_sides(source);
        if sides.is_empty() {
            return Err(Error::NoReplicas).at(|| source.name());
        }
        let reader = Reader {
            sides,
            sector: 1 << source.ashift,
            allowance: Cell::new(if self.accepts_loss { u64::MAX } else { MAX_UNREADABLE }),
        };
        let parts = copies.iter().flat_map(|copy| {
            (0..copy.destination.length).step_by(TRANSFER as usize).map(move |skip| (copy, skip))
        });
        let transfers = parts.map(async |(copy, skip)| {
            let target = tree.top(copy.destination.vdev)?;
            let length = TRANSFER.min(copy.destination.length - skip) as usize;
            // Copy each mirror side to a different side, so one corrupt side cannot spoil every
            // copy.
            let count = reader.sides.len().min(target.leaves().count());
            let reads = (0..count).map(async |side| {
                let mut bytes = Buffer::new(length);
                reader.read(side, copy.source.start + skip, &mut bytes).await.map(|()| bytes)
            });
            let read = join_all(reads).await.into_iter().collect::<Result<Vec<_>>>()?;
            let at = Leaf::position(copy.destination.offset.0 + skip);
            let writes = target.leaves().zip(read.iter().cycle());
            let writes = writes
                .map(|(leaf, bytes)| leaf.start_write(at, bytes).finish_write(Some(copy.txg)));
            let written = join_all(writes).await.into_iter().reduce(Result::or);
            written.unwrap_or(Err(Error::NoReplicas))
        });
        join_bounded(WIDTH, transfers).await.into_iter().collect()
    }
}

struct Reader<'a> {
    sides: Vec<&'a Leaf>,
    sector: usize,
    /// How many more bytes may turn out to be unreadable.
    allowance: Cell<u64>,
}

impl Reader<'_> {
    /// Reads from `side` first. A sector that no side can read is filled with zeros: it may lie in
    /// a free gap, or its block may have another copy, which only the verification can tell. If no
    /// side answers at all, the read fails instead.
    async fn read(&self, side: usize, offset: u64, out: &mut [u8]) -> Result<()> {
        let mut result = Err(Error::NoReplicas);
        for leaf in self.sides.iter().cycle().skip(side).take(self.sides.len()) {
            result = leaf.start_read(Leaf::position(offset), &mut *out).finish_read().await;
            if result.is_ok() {
                return result;
            }
        }
        let answers = async || join_all(self.sides.iter().map(|leaf| leaf.answers())).await;
        if self.allowance.get() < self.sector as u64 || !answers().await.contains(&true) {
            return result;
        }
        if out.len() <= self.sector {
            self.allowance.update(|left| left - self.sector as u64);
            out.fill(0);
            return Ok(());
        }
        let (first, second) = out.split_at_mut((out.len() / 2).next_multiple_of(self.sector));
        Box::pin(self.read(side, offset, first)).await?;
        Box::pin(self.read(side, offset + first.len() as u64, second)).await
    }
}
