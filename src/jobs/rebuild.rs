//! Sequential rebuild: copying all that a mirror or dRAID has allocated, without verifying checksums.
//!
//! Invariants:
//! - The copies are unverified, so they go only to members that joined empty for the rebuild, and
//!   skip the ranges written to those members since. Any other member waits for a resilver.
//! - All copies below the stored offset have been flushed.
//! - A rebuild that meets any error is cancelled. Its members keep their DTLs, so a resilver takes
//!   over.
//! - The scrub that checks the copies starts in the commit that ends the last rebuild.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::worker::pace::{Burst, Pace, REQUEST_COST};
use super::worker::{Urgency, Worker, WorkerContext};
use super::{Job, JobSet};
use crate::error::{Error, Result};
use crate::format::pool_state::RebuildPhys;
use crate::format::pool_state::RebuildState;
use crate::format::{RangeSet, Txg, VdevId};
use crate::object::Writer;
use crate::pool::api::{JobState, ScanKind, ScanStatus};
use crate::pool::dtl::{self, ResilverTargets, Window, is_stale};
use crate::pool::members::TreeMember;
use crate::pool::report::Report;
use crate::pool::space_maps::SpaceMaps;
use crate::pool::{Hooks, Pool};
use crate::runtime::{self, Buffer, join_all, join_bounded};
use crate::space::MetaslabId;
use crate::vdev::{Kind, Leaf, LeafState, Shape, Top};

const MAX_TRANSFER: u64 = 1 << 20;
/// Transfers under way at once.
const WIDTH: usize = 16;
/// The most newly written ranges to track (about 10 MiB). Further ones are copied like old data.
const MAX_FRESH: usize = 256 << 10;

/// What the task and the engine share.
#[derive(Default)]
struct Copying {
    /// The progress as of the last flush.
    phys: RefCell<RebuildPhys>,
    /// Bytes copied since the last flush.
    unflushed: Cell<u64>,
    /// The ranges of the current metaslab that remain to be copied.
    left: RefCell<RangeSet>,
    /// Ranges ahead of the copy that were allocated after the targets joined, so the targets
    /// already have them.
    fresh: RefCell<RangeSet>,
    targets: Vec<Arc<LeafState>>,
    is_done: Cell<bool>,
}

#[derive(Default)]
struct Rebuild {
    copying: Rc<Copying>,
    targets: ResilverTargets,
}

/// Each vdev's running rebuild, or else its last one. They are copied one after another.
#[derive(Default)]
pub struct Rebuilds {
    vdevs: BTreeMap<VdevId, Rebuild>,
    worker: Worker,
}

/// The members to read from. One that is being replaced comes first: its replacement then gets the
/// same bytes, so the mirror loses no good copy even if another side is corrupt.
fn sources(top: &Top) -> Vec<&Leaf> {
    let replaced = top.node.descendants().into_iter().filter(|node| {
        matches!(node.kind, Kind::Replacing | Kind::Spare)
            && node.leaves().any(|(_, leaf)| is_stale(leaf))
    });
    let replaced = replaced.flat_map(|node| node.leaves().map(|(_, leaf)| leaf));
    replaced
        .chain(top.leaves())
        .filter(|leaf| leaf.is_working() && leaf.state.is_complete())
        .collect()
}

async fn copy(sources: &[&Leaf], targets: &[&Leaf], range: Range<u64>, txg: Txg) -> Result<()> {
    let (at, mut data) =
        (Leaf::position(range.start), Buffer::new((range.end - range.start) as usize));
    for source in sources {
        if source.start_read(at, &mut data).finish_read().await.is_ok() {
            // A failed write is recorded in the member's DTL and its count of lost writes.
            join_all(
                targets.iter().map(|leaf| leaf.start_write(at, &data).finish_write(Some(txg))),
            )
            .await;
            return Ok(());
        }
    }
    Err(Error::NoReplicas)
}

impl Copying {
    fn targets<'a>(&self, top: &'a Top) -> Vec<&'a Leaf> {
        let is_target = |leaf: &Leaf| self.targets.iter().any(|own| Arc::ptr_eq(own, &leaf.state));
        top.leaves().filter(|leaf| is_target(leaf) && is_stale(leaf)).collect()
    }

    fn take(&self, top: &Top, burst: Burst) -> Vec<Range<u64>> {
        // A range of a dRAID is spread over the columns of a row.
        let columns = top.alignment() >> top.ashift;
        let [budget, seek_cost, longest] =
            [burst.bytes, burst.seek_cost, MAX_TRANSFER].map(|it| it * columns);
        let (mut left, mut ranges, mut cost) = (self.left.borrow_mut(), Vec::new(), 0);
        while cost < budget {
            let Some(next) = left.iter().next() else { break };
            let most = (budget - cost).min(longest).next_multiple_of(top.alignment());
            let range = next.start..next.end.min(next.start + most);
            cost += left.remove(range.clone());
            let gap = left.iter().next().map_or(0, |next| next.start - range.end);
            if gap > 0 {
                cost += gap.max(REQUEST_COST).min(seek_cost);
            }
            ranges.push(range);
        }
        ranges
    }

    async fn advance(&self, context: &WorkerContext, offset: u64) -> Result<()> {
        context.flush().await?;
        let (mut phys, bytes) = (self.phys.borrow_mut(), self.unflushed.take());
        phys.last_offset = offset;
        phys.rebuilt = phys.rebuilt.saturating_add(bytes);
        (phys.scanned, phys.issued) = (phys.rebuilt, phys.rebuilt);
        phys.scan_time_ms = runtime::unix_time().saturating_sub(phys.start_time) * 1000;
        context.pipeline.attention.notify();
        Ok(())
    }

    async fn copy_metaslab(
        &self,
        context: &WorkerContext,
        pace: &Pace<'_>,
        space_maps: &SpaceMaps,
        id: MetaslabId,
    ) -> Result<()> {
        let look = async {
            let mut allocated = space_maps.allocated(id).await?;
            allocated.remove(0..self.phys.borrow().last_offset);
            let end = space_maps.space.borrow().metaslab(id).range.end;
            let mut fresh = self.fresh.borrow_mut();
            fresh.within(0..end).for_each(|range| _ = allocated.remove(range));
            fresh.remove(0..end);
            self.left.replace(allocated);
            Ok(())
        };
        context.between_commits(look).await?;
        let mut flushed = runtime::now();
        while !self.left.borrow().is_empty() {
            let burst = pace.burst(id.vdev, 1).await?;
            let work = async |open| {
                let tree = context.pipeline.store.tree();
                let top = tree.top(id.vdev)?;
                let (sources, ranges) = (sources(top), self.take(top, burst));
                let targets = self.targets(top);
                let copies = ranges.clone().into_iter().map(async |range| match top.shape {
                    Shape::Draid(geometry) => {
                        top.rebuild_rows(geometry, range, &targets, open).await
                    }
                    _ => copy(&sources, &targets, range, open).await,
                });
                join_bounded(WIDTH, copies).await.into_iter().collect::<Result<()>>()?;
                Ok(ranges)
            };
            let ranges = context.holding(work).await?;
            let bytes = ranges.iter().map(|range| range.end - range.start).sum();
            self.unflushed.set(self.unflushed.get() + bytes);
            if let Some(last) = ranges.last()
                && (self.left.borrow().is_empty()
                    || runtime::now() >= flushed + context.pipeline.limits.store_interval / 2)
            {
                self.advance(context, last.end).await?;
                flushed = runtime::now();
            }
            context.charge(bytes);
        }
        Ok(())
    }

    async fn run(
        &self,
        context: &WorkerContext,
        space_maps: &SpaceMaps,
        vdev: VdevId,
    ) -> Result<()> {
        let RebuildPhys { max_txg, last_offset, .. } = *self.phys.borrow();
        self.unflushed.set(0);
        context.await_commit(Txg(max_txg.0.saturating_sub(1))).await?;
        let indexes = {
            let tree = context.pipeline.store.tree();
            let top = tree.top(vdev)?;
            (last_offset >> top.metaslab_shift()) as usize..top.metaslab_count()
        };
        let pace = Pace::new(context);
        for index in indexes {
            match self.copy_metaslab(context, &pace, space_maps, MetaslabId { vdev, index }).await {
                Ok(()) => {}
                Err(Error::Closed) => return Err(Error::Closed),
                Err(error) => {
                    log::warn!(
                        "the rebuild of vdev {vdev} failed, so a resilver takes over: {error}"
                    );
                    self.phys.borrow_mut().errors = 1;
                    break;
                }
            }
        }
        context.flush().await?;
        self.is_done.set(true);
        Ok(())
    }
}

impl Rebuild {
    fn is_active(&self) -> bool {
        self.copying.phys.borrow().state == RebuildState::Active
    }

    fn resume(&mut self, mut targets: Vec<&Leaf>, phys: RebuildPhys) {
        let window = Window { after: phys.min_txg, before: phys.max_txg };
        self.targets = ResilverTargets::new(targets.iter().copied(), window);
        targets.retain(|leaf| self.targets.has(leaf));
        let targets = targets.into_iter().map(|leaf| leaf.state.clone()).collect();
        self.copying = Rc::new(Copying { phys: phys.into(), targets, ..Copying::default() });
    }
}

impl Rebuilds {
    fn active(&self) -> impl Iterator<Item = (&VdevId, &Rebuild)> {
        self.vdevs.iter().filter(|(_, rebuild)| rebuild.is_active())
    }

    fn is_active(&self) -> bool {
        self.active().next().is_some()
    }

    fn has_target(&self, leaf: &Leaf) -> bool {
        self.active().any(|(_, rebuild)| rebuild.targets.has(leaf))
    }

    /// The combined status of the running rebuilds, or else the status of the last one.
    fn status(&self) -> Option<ScanStatus> {
        let each = self.vdevs.values().map(|Rebuild { copying, .. }| {
            let phys = copying.phys.borrow();
            let copied = phys.rebuilt.saturating_add(copying.unflushed.get());
            ScanStatus {
                kind: ScanKind::Rebuild,
                state: match phys.state {
                    RebuildState::Active => JobState::Running,
                    RebuildState::Complete => JobState::Finished,
                    _ => JobState::Canceled,
                },
                start_time: phys.start_time,
                end_time: phys.end_time,
                total: phys.estimated.max(copied),
                examined: copied,
                issued: copied,
                repaired: copied,
                errors: phys.errors,
                bytes_per_second: self.worker.bytes_per_second(),
            }
        });
        if !self.is_active() {
            return each.max_by_key(|status| status.end_time);
        }
        each.filter(|status| status.state == JobState::Running).reduce(|sum, next| {
            let (copied, total) =
                (sum.issued.saturating_add(next.issued), sum.total.saturating_add(next.total));
            ScanStatus { total, examined: copied, issued: copied, repaired: copied, ..sum }
        })
    }

    /// Starts or restarts a vdev's rebuild for a member that has just joined. No scan may be
    /// running. The next commit stores the rebuild.
    pub async fn start(&mut self, pool: &Pool, top: &Top, new: &Leaf) {
        let is_target = |leaf: &&Leaf| leaf.is(new) || self.has_target(leaf);
        let targets: Vec<_> = top.leaves().filter(is_target).collect();
        let Some(window) = Window::around(targets.iter().copied()) else { return };
        let phys = RebuildPhys {
            state: RebuildState::Active,
            min_txg: window.after,
            max_txg: window.before,
            start_time: runtime::unix_time(),
            estimated: pool.space_maps.space.borrow().allocated(top.id),
            ..RebuildPhys::default()
        };
        self.worker.stop().await;
        self.vdevs.entry(top.id).or_default().resume(targets, phys);
    }

    /// Keeps what `txg` frees, and what it writes, from being copied.
    fn skip_changed_ranges(&self, pool: &Pool, txg: Txg) {
        let space = pool.space_maps.space.borrow();
        for (&vdev, rebuild) in self.active() {
            let mut left = rebuild.copying.left.borrow_mut();
            let (phys, mut fresh) =
                (rebuild.copying.phys.borrow(), rebuild.copying.fresh.borrow_mut());
            for metaslab in space.metaslabs(vdev) {
                if txg >= phys.max_txg && fresh.range_count() < MAX_FRESH {
                    fresh.extend(metaslab.changed().allocated.within(phys.last_offset..u64::MAX));
                }
                if left.overlaps(metaslab.range.clone()) {
                    metaslab.changed().freed.iter().for_each(|range| _ = left.remove(range));
                }
            }
        }
    }
}

impl Job for Rebuilds {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        let rebuilds = jobs.own();
        let next = rebuilds.active().find(|(_, rebuild)| !rebuild.copying.is_done.get());
        if let Some((&vdev, rebuild)) = next.filter(|_| rebuilds.worker.is_vacant()) {
            let (copying, space_maps) = (rebuild.copying.clone(), pool.space_maps.clone());
            let work = async move |context: &_| copying.run(context, &space_maps, vdev).await;
            rebuilds.worker.start(&pool.pipeline, &pool.scan_rate, Urgency::High, work);
        }
        Ok(())
    }
}

impl Hooks for Rebuilds {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        *self = Self::default();
        for top in pool.store.tree().concrete() {
            let Some(stored) = pool.rebuilds.get(top.id) else { continue };
            // Members that are not targets of this rebuild miss a txg past its window, so
            // `ResilverTargets` leaves them out.
            let empty = top.leaves().filter(|leaf| leaf.state.misses(Txg::INITIAL));
            self.vdevs.entry(top.id).or_default().resume(empty.collect(), stored.clone());
        }
        Ok(())
    }

    fn is_due(&self, pool: &Pool) -> bool {
        let is_timely = runtime::now() >= pool.last_commit + pool.pipeline.limits.store_interval;
        self.active().any(|(&vdev, Rebuild { copying, .. })| {
            copying.is_done.get()
                || (is_timely && pool.rebuilds.get(vdev) != Some(&copying.phys.borrow()))
        })
    }

    async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let (tree, txg) = (pool.store.tree(), writer.txg);
        if let Some(Ok(new)) =
            pool.rebuilds.requested.take().map(|guid| TreeMember::of(&tree, guid))
        {
            self.start(pool, new.top, new.leaf).await;
        }
        for (&vdev, rebuild) in &mut self.vdevs {
            let (top, mut phys) = (tree.top(vdev)?, rebuild.copying.phys.borrow().clone());
            if phys.state == RebuildState::Active {
                rebuild.targets.drop_lagging(std::slice::from_ref(top), txg);
                let is_possible = matches!(top.shape, Shape::Mirror | Shape::Draid(_))
                    && phys.max_txg <= dtl::horizon(&pool.pipeline)
                    && phys.last_offset.is_multiple_of(top.alignment());
                if rebuild.targets.is_empty() || phys.errors > 0 || !is_possible {
                    phys.state = RebuildState::Canceled;
                } else if rebuild.copying.is_done.get()
                    && rebuild.targets.have_logs_ended(pool.volumes.values(), txg)
                {
                    rebuild.targets.clear_dtls(std::slice::from_ref(top));
                    phys.state = RebuildState::Complete;
                }
                if phys.state != RebuildState::Active {
                    self.worker.stop().await;
                    phys.end_time = runtime::unix_time();
                    rebuild.copying.phys.replace(phys.clone());
                }
            }
            pool.rebuilds.store(&mut pool.dsl.mos, top, phys).await?;
        }
        Ok(())
    }

    async fn on_pass(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        self.skip_changed_ranges(pool, writer.txg);
        Ok(())
    }

    async fn stop(&mut self) {
        self.worker.stop().await;
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        report.status.scan = self.status();
        let tree = pool.store.tree();
        let targets =
            tree.root.leaves().filter(|(_, leaf)| is_stale(leaf) && self.has_target(leaf));
        report.remarks.extend(targets.map(|(node, _)| (node.guid, "(resilvering)".into())));
    }
}
