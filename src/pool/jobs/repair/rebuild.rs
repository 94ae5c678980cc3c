//! Sequential rebuild: copying all that a mirror has allocated, with no look at checksums.
//!
//! Invariants:
//! - The copies are unverified, so they go only to members that joined empty for the rebuild,
//!   and leave out what those have been given since. Any other member waits for a resilver.
//! - A stored offset is one below which the copies have been flushed.
//! - A rebuild that meets any trouble is cancelled. Its members keep their DTLs,
//!   so a resilver takes over.
//! - The scrub that checks the copies starts in the commit that ends the last rebuild.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::resilver::{Patients, Window, is_stale};
use super::worker::{SEEK_COST, Shift, Urgency, Worker};
use crate::error::{Error, Result};
use crate::format::feature::Feature;
use crate::format::pool_state::RebuildPhys;
use crate::format::{RangeSet, Txg, VdevId};
use crate::object::zap::Value;
use crate::pool::api::{JobState, ScanKind, ScanStatus};
use crate::pool::engine::Engine;
use crate::pool::maps::Books;
use crate::runtime::{self, Buffer, join_all, join_bounded};
use crate::space::MetaslabId;
use crate::vdev::{Kind, Leaf, LeafState, Shape, Top, key};

const REBUILD: &str = "org.openzfs:vdev_rebuild";
const ACTIVE: u64 = 1;
const CANCELED: u64 = 2;
const COMPLETE: u64 = 3;

const MAX_TRANSFER: u64 = 1 << 20;
/// Transfers under way at once.
const WIDTH: usize = 16;
/// Ranges of new data that are remembered, in some 10 MiB. Any more are copied like the old.
const MAX_FRESH: usize = 256 << 10;

/// What the task and the engine share.
#[derive(Default)]
struct Copying {
    /// As of the last flush.
    phys: RefCell<RebuildPhys>,
    /// Bytes copied since.
    unflushed: Cell<u64>,
    /// What is left of the metaslab in hand.
    left: RefCell<RangeSet>,
    /// Allocated ahead of the copy since the targets joined, and so written to them as well.
    fresh: RefCell<RangeSet>,
    targets: Vec<Arc<LeafState>>,
    is_done: Cell<bool>,
}

#[derive(Default)]
struct Rebuild {
    copying: Rc<Copying>,
    patients: Patients,
    stored: RebuildPhys,
}

/// Each vdev's running rebuild, or else its last one. They are copied one after another.
#[derive(Default)]
pub(super) struct Rebuilds {
    vdevs: BTreeMap<VdevId, Rebuild>,
    pub worker: Worker,
}

/// The members to read from. One that is being replaced goes first: its copy then takes
/// nothing from the mirror that the mirror had, whichever side may have rotted.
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
            // A failed write is in the member's losses.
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

    fn take(&self, budget: u64, sector: u64) -> Vec<Range<u64>> {
        let (mut left, mut ranges, mut cost) = (self.left.borrow_mut(), Vec::new(), 0);
        while cost < budget {
            let Some(next) = left.iter().next() else { break };
            let most = (budget - cost).min(MAX_TRANSFER).next_multiple_of(sector);
            let range = next.start..next.end.min(next.start + most);
            cost += left.remove(range.clone()).max(SEEK_COST);
            ranges.push(range);
        }
        ranges
    }

    async fn advance(&self, shift: &Shift, offset: u64) -> Result<()> {
        shift.flush().await?;
        let (mut phys, bytes) = (self.phys.borrow_mut(), self.unflushed.take());
        phys.last_offset = offset;
        phys.rebuilt = phys.rebuilt.saturating_add(bytes);
        (phys.scanned, phys.issued) = (phys.rebuilt, phys.rebuilt);
        phys.scan_time_ms = runtime::unix_time().saturating_sub(phys.start_time) * 1000;
        shift.pipeline.attention.notify();
        Ok(())
    }

    async fn copy_metaslab(&self, shift: &Shift, books: &Books, id: MetaslabId) -> Result<()> {
        let look = async {
            let mut allocated = books.allocated(id).await?;
            allocated.remove(0..self.phys.borrow().last_offset);
            let end = books.space.borrow().metaslab(id).range.end;
            let mut fresh = self.fresh.borrow_mut();
            fresh.within(0..end).for_each(|range| _ = allocated.remove(range));
            fresh.remove(0..end);
            self.left.replace(allocated);
            Ok(())
        };
        shift.between_commits(look).await?;
        let mut flushed = runtime::now();
        while !self.left.borrow().is_empty() {
            let burst = async |open| {
                let tree = shift.pipeline.store.tree();
                let top = tree.top(id.vdev)?;
                let (sources, ranges) = (sources(top), self.take(shift.burst(), 1 << top.ashift));
                let targets = self.targets(top);
                let copies =
                    ranges.iter().map(|range| copy(&sources, &targets, range.clone(), open));
                join_bounded(WIDTH, copies).await.into_iter().collect::<Result<()>>()?;
                Ok(ranges)
            };
            let ranges = shift.holding(burst).await?;
            let bytes = ranges.iter().map(|range| range.end - range.start).sum();
            self.unflushed.set(self.unflushed.get() + bytes);
            if let Some(last) = ranges.last()
                && (self.left.borrow().is_empty()
                    || runtime::now() >= flushed + shift.pipeline.limits.store_interval / 2)
            {
                self.advance(shift, last.end).await?;
                flushed = runtime::now();
            }
            shift.pause(bytes).await?;
        }
        Ok(())
    }

    async fn run(&self, shift: &Shift, books: &Books, vdev: VdevId) -> Result<()> {
        let RebuildPhys { max_txg, last_offset, .. } = *self.phys.borrow();
        self.unflushed.set(0);
        shift.await_commit(Txg(max_txg.0.saturating_sub(1))).await?;
        let indexes = {
            let tree = shift.pipeline.store.tree();
            let top = tree.top(vdev)?;
            (last_offset >> top.metaslab_shift()) as usize..top.metaslab_count()
        };
        for index in indexes {
            match self.copy_metaslab(shift, books, MetaslabId { vdev, index }).await {
                Ok(()) => {}
                Err(Error::Closed) => return Err(Error::Closed),
                Err(error) => {
                    log::warn!("the rebuild of vdev {vdev} gives way to a resilver: {error}");
                    self.phys.borrow_mut().errors = 1;
                    break;
                }
            }
        }
        shift.flush().await?;
        self.is_done.set(true);
        Ok(())
    }
}

impl Rebuild {
    fn is_active(&self) -> bool {
        self.copying.phys.borrow().state == ACTIVE
    }

    fn take_up(&mut self, mut targets: Vec<&Leaf>, phys: RebuildPhys) {
        let window = Window { after: phys.min_txg, before: phys.max_txg };
        self.patients = Patients::new(targets.iter().copied(), window);
        targets.retain(|leaf| self.patients.has(leaf));
        let targets = targets.into_iter().map(|leaf| leaf.state.clone()).collect();
        self.copying = Rc::new(Copying { phys: phys.into(), targets, ..Copying::default() });
    }
}

impl Rebuilds {
    fn active(&self) -> impl Iterator<Item = (&VdevId, &Rebuild)> {
        self.vdevs.iter().filter(|(_, rebuild)| rebuild.is_active())
    }

    pub fn is_active(&self) -> bool {
        self.active().next().is_some()
    }

    pub fn is_active_on(&self, vdev: VdevId) -> bool {
        self.vdevs.get(&vdev).is_some_and(Rebuild::is_active)
    }

    /// The vdevs whose last rebuild is complete, and copied txgs from `txg` on.
    pub fn completed_since(&self, txg: Txg) -> impl Iterator<Item = VdevId> {
        self.vdevs.iter().filter_map(move |(&vdev, Rebuild { stored, .. })| {
            (stored.state == COMPLETE && stored.max_txg > txg).then_some(vdev)
        })
    }

    pub fn has_patient(&self, leaf: &Leaf) -> bool {
        self.active().any(|(_, rebuild)| rebuild.patients.has(leaf))
    }

    /// Of those that run, taken together, or else of the last one.
    pub fn status(&self) -> Option<ScanStatus> {
        let each = self.vdevs.values().map(|Rebuild { copying, .. }| {
            let phys = copying.phys.borrow();
            let copied = phys.rebuilt.saturating_add(copying.unflushed.get());
            ScanStatus {
                kind: ScanKind::Rebuild,
                state: match phys.state {
                    ACTIVE => JobState::Running,
                    COMPLETE => JobState::Finished,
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
}

impl Engine {
    pub(super) async fn load_rebuilds(&mut self) -> Result<()> {
        self.jobs.scan.rebuilds = Rebuilds::default();
        for top in self.store.tree().concrete() {
            let Some(zap) = top.node.object(key::TOP_ZAP) else { continue };
            let words = self.dsl.mos.get_words(zap, REBUILD).await?.unwrap_or_default();
            let stored = RebuildPhys::from_words(&words);
            if stored.state != 0 {
                let mut rebuild = Rebuild { stored: stored.clone(), ..Rebuild::default() };
                // Those that it was not meant for have a txg past its window.
                let empty = top.leaves().filter(|leaf| leaf.state.misses(Txg::INITIAL));
                rebuild.take_up(empty.collect(), stored);
                self.jobs.scan.rebuilds.vdevs.insert(top.id, rebuild);
            }
        }
        Ok(())
    }

    /// Starts one, or starts it over, for a member that has just joined. The next commit stores it.
    pub(super) async fn begin_rebuild(&mut self, top: &Top, new: &Leaf) {
        let is_target = |leaf: &&Leaf| leaf.is(new) || self.jobs.scan.rebuilds.has_patient(leaf);
        let targets: Vec<_> = top.leaves().filter(is_target).collect();
        let Some(window) = Window::around(targets.iter().copied()) else { return };
        self.cancel_scans().await;
        let phys = RebuildPhys {
            state: ACTIVE,
            min_txg: window.after,
            max_txg: window.before,
            start_time: runtime::unix_time(),
            estimated: self.books.space.borrow().allocated(top.id),
            ..RebuildPhys::default()
        };
        let rebuilds = &mut self.jobs.scan.rebuilds;
        rebuilds.worker.stop().await;
        rebuilds.vdevs.entry(top.id).or_default().take_up(targets, phys);
    }

    pub(super) async fn tend_rebuilds(&mut self) {
        let scan = &mut self.jobs.scan;
        let next = scan.rebuilds.active().find(|(_, rebuild)| !rebuild.copying.is_done.get());
        if let Some((&vdev, rebuild)) = next.filter(|_| scan.rebuilds.worker.is_vacant()) {
            let (copying, books) = (rebuild.copying.clone(), self.books.clone());
            let work = async move |shift: &_| copying.run(shift, &books, vdev).await;
            scan.rebuilds.worker.start(&self.pipeline, &scan.rate, Urgency::Mending, work);
        }
    }

    pub(super) fn is_rebuild_due(&self) -> bool {
        let is_timely = runtime::now() >= self.last_commit + self.pipeline.limits.store_interval;
        self.jobs.scan.rebuilds.active().any(|(_, Rebuild { copying, stored, .. })| {
            copying.is_done.get() || (is_timely && *copying.phys.borrow() != *stored)
        })
    }

    pub(super) async fn step_rebuilds(&mut self, txg: Txg) -> Result<()> {
        let (tree, horizon) = (self.store.tree(), self.horizon());
        let (mos, scan) = (&mut self.dsl.mos, &mut self.jobs.scan);
        for (&vdev, rebuild) in &mut scan.rebuilds.vdevs {
            let (top, mut phys) = (tree.top(vdev)?, rebuild.copying.phys.borrow().clone());
            if phys.state == ACTIVE {
                rebuild.patients.review(top.leaves(), txg);
                let is_possible = matches!(top.shape, Shape::Mirror)
                    && phys.max_txg <= horizon
                    && phys.last_offset.trailing_zeros() >= top.ashift.into();
                if rebuild.patients.is_empty() || phys.errors > 0 || !is_possible {
                    phys.state = CANCELED;
                } else if rebuild.copying.is_done.get()
                    && rebuild.patients.outlast_logs(self.volumes.values(), txg)
                {
                    rebuild.patients.discharge();
                    phys.state = COMPLETE;
                    scan.resilver.is_scrub_owed = true;
                }
                if phys.state != ACTIVE {
                    scan.rebuilds.worker.stop().await;
                    phys.end_time = runtime::unix_time();
                    rebuild.copying.phys.replace(phys.clone());
                }
            }
            if phys == rebuild.stored {
                continue;
            }
            match (rebuild.stored.state == ACTIVE, phys.state == ACTIVE) {
                (false, true) => mos.increment(Feature::DeviceRebuild).await?,
                (true, false) if mos.features.is_active(Feature::DeviceRebuild) => {
                    mos.decrement(Feature::DeviceRebuild).await?;
                }
                _ => {}
            }
            if let Some(zap) = top.node.object(key::TOP_ZAP) {
                mos.set(zap, REBUILD, Value::words(&phys.to_words())).await?;
            }
            rebuild.stored = phys;
        }
        Ok(())
    }

    /// Keeps what `txg` frees, and what it writes, from being copied.
    pub(super) fn follow_space_in_rebuild(&self, txg: Txg) {
        let space = self.books.space.borrow();
        for (&vdev, rebuild) in self.jobs.scan.rebuilds.active() {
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
