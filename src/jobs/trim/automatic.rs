//! The pool property `autotrim`: trimming space some time after it was freed.
//!
//! What waits to be trimmed is only in memory, as in OpenZFS. It is a hint of where to look: the
//! trim itself covers what is free by then.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::DEFER_TXGS;
use super::free_space::{FreeSpace, Operation, Targets};
use crate::error::Result;
use crate::format::{RangeSet, Txg, VdevId};
use crate::jobs::worker::{Rate, Urgency, Worker, WorkerContext};
use crate::pool::Pool;
use crate::pool::space_maps::SpaceMaps;
use crate::runtime;
use crate::space::MetaslabId;
use crate::vdev::{Leaf, Top};

/// Ranges are widened to this many bits, so that a small free can join its free neighbours.
const LEAST_SHIFT: u32 = 17;
/// Past this many, a vdev's ranges are widened further.
const MAX_RANGES: usize = 4 << 10;
/// Less than this waits for more, so that a trim's own commits never cause another.
const MIN_BYTES: u64 = 1 << 20;
/// A batch reads the space map of each metaslab in it, so a rest this many times as long follows.
const REST_FACTOR: u32 = 4;

#[derive(Default)]
struct Widened {
    ranges: RangeSet,
    extra_shift: u32,
}

impl Widened {
    fn insert(&mut self, range: std::ops::Range<u64>) {
        let unit = 1u64 << (LEAST_SHIFT + self.extra_shift);
        self.ranges.insert(range.start / unit * unit..range.end.next_multiple_of(unit));
        if self.ranges.range_count() > MAX_RANGES {
            self.extra_shift += 1;
            std::mem::take(&mut self.ranges).iter().for_each(|range| self.insert(range));
        }
    }
}

struct WorkingMembers;

impl Targets for WorkingMembers {
    fn members<'a>(&self, top: &'a Top) -> Vec<&'a Leaf> {
        top.leaves().filter(|leaf| leaf.is_working()).collect()
    }

    /// A pool may well have members that cannot trim.
    fn note(&self, _: &Top, _: &Leaf, _: u64, outcome: Result<()>) {
        outcome.unwrap_or_else(|error| log::debug!("not trimmed: {error}"));
    }
}

/// What the task and the engine share.
#[derive(Default)]
struct Batch {
    /// A vdev leaves when it is done.
    vdevs: RefCell<BTreeMap<VdevId, Widened>>,
    next_start: Cell<Duration>,
}

impl Batch {
    async fn run(&self, context: &WorkerContext, space_maps: &SpaceMaps) -> Result<()> {
        let start = runtime::now();
        let free_space = FreeSpace::new(Operation::Trim, &WorkingMembers, context, space_maps);
        let next = || self.vdevs.borrow().iter().next().map(|(&id, it)| (id, it.ranges.clone()));
        while let Some((vdev, ranges)) = next() {
            let count = space_maps.space.borrow().metaslabs(vdev).len();
            for index in 0..count {
                free_space.visit(MetaslabId { vdev, index }, &ranges).await?;
            }
            self.vdevs.borrow_mut().remove(&vdev);
        }
        self.next_start.set(runtime::now() + REST_FACTOR * (runtime::now() - start));
        free_space.finish().await
    }
}

#[derive(Default)]
pub struct Automatic {
    is_on: bool,
    freed: BTreeMap<VdevId, Widened>,
    freed_bytes: u64,
    /// When the oldest of them was freed.
    since: Duration,
    /// How much of each metaslab's frees in `noted_txg` is among them.
    noted: BTreeMap<MetaslabId, u64>,
    noted_txg: Txg,
    batch: Rc<Batch>,
    pub worker: Worker,
}

impl Automatic {
    pub async fn follow_property(&mut self, pool: &Pool) {
        let is_on = pool.property("autotrim") != 0;
        if is_on != self.is_on {
            self.worker.stop().await;
            *self = Self { is_on, ..Self::default() };
        }
    }

    /// Takes in what `txg` has freed so far.
    pub fn note_frees(&mut self, pool: &Pool, txg: Txg) {
        if !self.is_on {
            return;
        }
        if std::mem::replace(&mut self.noted_txg, txg) != txg {
            self.noted.clear();
        }
        let space = pool.space_maps.space.borrow();
        for vdev in pool.store.tree().concrete().map(|top| top.id) {
            for (index, metaslab) in space.metaslabs(vdev).iter().enumerate() {
                let freed = &metaslab.changed().freed;
                if freed.is_empty() {
                    continue;
                }
                let noted = self.noted.insert(MetaslabId { vdev, index }, freed.total());
                let more = freed.total().saturating_sub(noted.unwrap_or(0));
                if more > 0 {
                    if self.freed_bytes == 0 {
                        self.since = runtime::now();
                    }
                    self.freed_bytes += more;
                    let widened = self.freed.entry(vdev).or_default();
                    freed.iter().for_each(|range| widened.insert(range));
                }
            }
        }
    }

    pub fn start_worker(&mut self, pool: &Pool, earliest: Txg) {
        if !self.worker.is_vacant() {
            return;
        }
        if self.batch.vdevs.borrow().is_empty() {
            let gathered = self.since + pool.pipeline.limits.store_interval;
            if self.freed_bytes < MIN_BYTES
                || runtime::now() < gathered.max(self.batch.next_start.get())
            {
                return;
            }
            self.batch.vdevs.replace(std::mem::take(&mut self.freed));
            self.freed_bytes = 0;
        }
        let (batch, space_maps) = (self.batch.clone(), pool.space_maps.clone());
        let free_from = earliest.max(pool.pipeline.committed() + DEFER_TXGS);
        let work = async move |context: &WorkerContext| {
            context.await_commit(free_from).await?;
            batch.run(context, &space_maps).await
        };
        self.worker.start(&pool.pipeline, &Rate::default(), Urgency::Low, work);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_frees_take_bounded_memory_and_stay_covered() {
        let (mut widened, mut random) = (Widened::default(), fastrand::Rng::with_seed(1));
        let starts = Vec::from_iter((0..3 * MAX_RANGES).map(|_| random.u64(..1 << 30) << 12));
        starts.iter().for_each(|&start| widened.insert(start..start + 4096));
        assert!(widened.ranges.range_count() <= MAX_RANGES);
        assert!(starts.iter().all(|&start| widened.ranges.covers(start..start + 4096)));
    }
}
