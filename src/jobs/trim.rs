//! Telling members which of their space is free.
//!
//! Invariant: a range is trimmed only while the trim has it on lease, and holds that lease's txg
//! open. Space that an older uberblock or a checkpoint needs is not free, so it cannot be leased.
//! An import does not know what the last txgs freed, so a trim first waits for a few commits.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use super::worker::{Rate, Urgency, Worker, WorkerContext};
use super::{Job, JobSet};
use crate::error::{Result, refuse};
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::pool_state::TrimState;
use crate::format::{ObjectId, RangeSet, Txg};
use crate::object::Writer;
use crate::pool::api::{Activity, ActivityKind};
use crate::pool::members::TreeMember;
use crate::pool::report::Report;
use crate::pool::space_maps::SpaceMaps;
use crate::pool::{Hooks, Pool};
use crate::runtime::{self, join_bounded};
use crate::space::{Metaslab, MetaslabId};
use crate::vdev::{Extent, Leaf, Top};

/// A shorter range is not worth a request.
const MIN_RANGE: u64 = 32 << 10;
const MAX_BURST: u64 = 128 << 20;
const MAX_RANGES: usize = 32;
const WIDTH: usize = 4;
/// After this many commits, no older uberblock needs the space that was freed before them.
const DEFER_TXGS: u64 = 3;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Progress {
    state: TrimState,
    /// How far the trim has come, as an offset in the member's allocatable space.
    offset: u64,
}

/// Keyed by each member's ZAP, which stays the same even when its guid changes.
type Records = BTreeMap<ObjectId, Progress>;

/// What the task and the engine share.
#[derive(Default)]
struct Trimming {
    records: RefCell<Records>,
    failures: RefCell<Vec<String>>,
    /// Bytes leased, and for which txg.
    leased: Cell<(u64, Txg)>,
}

#[derive(Default)]
pub struct Trim {
    trimming: Rc<Trimming>,
    stored: Records,
    rate: Rate,
    /// Trimming may start once this txg is committed.
    earliest: Txg,
    worker: Worker,
}

/// Adds the free parts of `range` to `parts`, except for small pieces next to space in use.
fn free_parts(metaslab: &Metaslab, range: Range<u64>, sector: u64, parts: &mut RangeSet) {
    let length = range.end - range.start;
    if metaslab.is_free(range.clone()) {
        parts.insert(range);
    } else if length >= 2 * MIN_RANGE.max(sector) {
        let middle = range.start + length / 2 / sector * sector;
        free_parts(metaslab, range.start..middle, sector, parts);
        free_parts(metaslab, middle..range.end, sector, parts);
    }
}

/// Takes up to `budget` bytes off the front of `free`.
fn take(free: &mut RangeSet, mut budget: u64, sector: u64) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    while budget > 0 && ranges.len() < MAX_RANGES {
        let Some(next) = free.iter().next() else { break };
        let range =
            next.start..next.end.min(next.start + budget.max(MIN_RANGE).next_multiple_of(sector));
        budget = budget.saturating_sub(free.remove(range.clone()));
        ranges.push(range);
    }
    ranges
}

impl Trimming {
    /// The members of a vdev that are being trimmed, each with its ZAP and its offset.
    fn members<'a>(&self, top: &'a Top) -> Vec<(ObjectId, &'a Leaf, u64)> {
        let records = self.records.borrow();
        let members = top.node.leaves().filter_map(|(node, leaf)| {
            let zap = node.object(ConfigKey::LeafZap)?;
            records
                .get(&zap)
                .filter(|record| record.state == TrimState::Active)
                .map(|record| (zap, leaf, record.offset))
        });
        members.collect()
    }

    fn edit(&self, zap: ObjectId, edit: impl FnOnce(&mut Progress)) {
        edit(self.records.borrow_mut().entry(zap).or_default());
    }

    /// Leases and trims what is still free of `ranges`. Returns the bytes trimmed.
    async fn trim(
        &self,
        space_maps: &SpaceMaps,
        id: MetaslabId,
        txg: Txg,
        ranges: &[Range<u64>],
    ) -> Result<u64> {
        let tree = space_maps.pipeline.store.tree();
        let top = tree.top(id.vdev)?;
        let (members, mut parts) = (self.members(top), RangeSet::default());
        if members.is_empty() || !top.is_allocating() {
            return Ok(0);
        }
        if !space_maps.space.borrow().metaslab(id).is_loaded() {
            space_maps.load_metaslab(id).await?;
        }
        {
            let mut space = space_maps.space.borrow_mut();
            for range in ranges {
                free_parts(space.metaslab(id), range.clone(), 1 << top.ashift, &mut parts);
            }
            parts
                .iter()
                .try_for_each(|part| space.lease_extent(txg, Extent::new(id.vdev, part)))?;
        }
        let requests = parts.iter().flat_map(|part| {
            members.iter().map(move |&(zap, leaf, _)| {
                let share = top.share_of(leaf, part.clone());
                async move { (zap, leaf.trim(share).await) }
            })
        });
        for (zap, result) in join_bounded(WIDTH * members.len(), requests).await {
            self.edit(zap, |record| match result {
                _ if record.state != TrimState::Active => {}
                Ok(()) => {
                    let end = ranges.last().map_or(0, |last| last.end) / top.columns.len() as u64;
                    record.offset = record.offset.max(end >> top.ashift << top.ashift);
                }
                Err(error) => {
                    record.state = TrimState::Canceled;
                    self.failures.borrow_mut().push(format!("The trim has stopped for {error}."));
                }
            });
        }
        Ok(parts.total())
    }

    async fn trim_metaslab(
        &self,
        context: &WorkerContext,
        space_maps: &SpaceMaps,
        id: MetaslabId,
        start: u64,
    ) -> Result<()> {
        let look = async {
            let space = &space_maps.space;
            let range =
                space.borrow().metaslabs(id.vdev).get(id.index).map(|found| found.range.clone());
            let Some(range) = range else { return Ok((RangeSet::default(), 0)) };
            let mut free = RangeSet::from_iter([range]);
            free.remove(0..start);
            match space_maps.allocated(id).await {
                Ok(allocated) => allocated.iter().for_each(|range| _ = free.remove(range)),
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => free = RangeSet::default(),
            }
            let sector = 1 << space_maps.pipeline.store.tree().top(id.vdev)?.ashift;
            Ok((free.iter().filter(|range| range.end - range.start >= MIN_RANGE).collect(), sector))
        };
        let (mut free, sector) = context.between_commits(look).await?;
        while !free.is_empty() {
            // Leased space is released only by a commit, so limit it or writers could run out.
            let available = space_maps
                .space
                .borrow()
                .metaslabs(id.vdev)
                .iter()
                .map(Metaslab::available)
                .sum::<u64>();
            let (leased, txg) = self.leased.get();
            if leased > available / 4 {
                context.await_commit(txg).await?;
            }
            let ranges =
                take(&mut free, context.limit_to_rate(MAX_BURST.min(available / 8).max(1)), sector);
            let burst = async |open| Ok((self.trim(space_maps, id, open, &ranges).await?, open));
            let (bytes, open) = context.holding(burst).await?;
            self.leased.set((bytes + if open == txg { leased } else { 0 }, open));
            context.pause(bytes).await?;
        }
        Ok(())
    }

    async fn run(
        &self,
        context: &WorkerContext,
        space_maps: &SpaceMaps,
        earliest: Txg,
    ) -> Result<()> {
        context.await_commit(earliest).await?;
        let store = &context.pipeline.store;
        for vdev in store.tree().concrete().map(|top| top.id).collect::<Vec<_>>() {
            let (start, count) = {
                let tree = store.tree();
                let top = tree.top(vdev)?;
                let least = self.members(top).iter().map(|member| member.2).min();
                let Some(least) = least else { continue };
                let start =
                    (least >> top.ashift << top.ashift).saturating_mul(top.columns.len() as u64);
                (start, top.metaslab_count())
            };
            for index in 0..count {
                self.trim_metaslab(context, space_maps, MetaslabId { vdev, index }, start).await?;
            }
            for (zap, ..) in self.members(store.tree().top(vdev)?) {
                self.edit(zap, |record| record.state = TrimState::Complete);
            }
        }
        Ok(())
    }
}

impl Trim {
    fn start_worker(&mut self, pool: &Pool) {
        let Trim { trimming, worker, rate, earliest, .. } = self;
        if worker.is_vacant()
            && trimming.records.borrow().values().any(|record| record.state == TrimState::Active)
        {
            let (trimming, space_maps, earliest) =
                (trimming.clone(), pool.space_maps.clone(), *earliest);
            let work = async move |context: &_| trimming.run(context, &space_maps, earliest).await;
            worker.start(&pool.pipeline, rate, Urgency::Low, work);
        }
    }

    pub async fn start(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        names: &[String],
        cancel: bool,
        rate: Option<u64>,
    ) -> Result<()> {
        let named =
            names.iter().map(|name| Ok(pool.find_vdev(name)?.1)).collect::<Result<Vec<_>>>()?;
        let (tree, trim) = (pool.store.tree(), jobs.own());
        let is_running = |zap| {
            trim.trimming
                .records
                .borrow()
                .get(&zap)
                .is_some_and(|record| record.state == TrimState::Active)
        };
        let mut chosen = Vec::new();
        for TreeMember { top, parent, node, leaf } in TreeMember::all(&tree) {
            let is_named = [&top.node, parent, node].iter().any(|node| named.contains(&node.guid));
            let Some(zap) =
                node.object(ConfigKey::LeafZap).filter(|_| is_named || named.is_empty())
            else {
                continue;
            };
            if cancel == is_running(zap) && (cancel || (leaf.is_working() && top.is_allocating())) {
                chosen.push(zap);
            }
        }
        let was_running = !trim.stored.is_empty();
        match () {
            () if !chosen.is_empty() || (was_running && rate.is_some()) => {}
            () if cancel => refuse!("no trim is running on those members"),
            () if was_running => {
                refuse!("a trim is running already; -c cancels it, and -r sets its rate")
            }
            () => refuse!("only a member that is online, and is not being removed, can be trimmed"),
        }
        trim.worker.stop().await;
        if rate.is_some() || !was_running {
            trim.rate.set(rate.unwrap_or(0));
        }
        trim.trimming.failures.take();
        let progress = Progress {
            state: if cancel { TrimState::Canceled } else { TrimState::Active },
            offset: 0,
        };
        trim.trimming.records.borrow_mut().extend(chosen.into_iter().map(|zap| (zap, progress)));
        pool.commit(jobs).await
    }
}

impl Job for Trim {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        jobs.own().start_worker(pool);
        Ok(())
    }
}

impl Hooks for Trim {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        let mut trim = Trim { earliest: pool.pipeline.committed() + DEFER_TXGS, ..Trim::default() };
        let (tree, mos) = (pool.store.tree(), &pool.dsl.mos);
        for zap in tree.root.leaves().filter_map(|(node, _)| node.object(ConfigKey::LeafZap)) {
            // Leave a secure trim for OpenZFS to resume: an ordinary trim would not erase the data.
            if mos.get_word(zap, VdevZapKey::TrimState).await?.map(TrimState::from)
                == Some(TrimState::Active)
                && mos.get_word(zap, VdevZapKey::TrimSecure).await? != Some(1)
            {
                let offset = mos.get_word(zap, VdevZapKey::TrimOffset).await?.unwrap_or(0);
                trim.stored.insert(zap, Progress { state: TrimState::Active, offset });
                trim.rate.set(mos.get_word(zap, VdevZapKey::TrimRate).await?.unwrap_or(0));
            }
        }
        trim.trimming.records.replace(trim.stored.clone());
        *self = trim;
        Ok(())
    }

    fn is_due(&self, pool: &Pool) -> bool {
        let records = self.trimming.records.borrow();
        records.values().any(|record| record.state != TrimState::Active)
            || (runtime::now() >= pool.last_commit + pool.pipeline.limits.store_interval
                && *records != self.stored)
    }

    async fn step(&mut self, pool: &mut Pool, _: &mut Writer) -> Result<()> {
        let (tree, mos) = (pool.store.tree(), &mut pool.dsl.mos);
        let is_member =
            |zap| tree.root.leaves().any(|(node, _)| node.object(ConfigKey::LeafZap) == Some(zap));
        let mut records = self.trimming.records.borrow().clone();
        records.retain(|&zap, _| is_member(zap));
        self.trimming
            .records
            .borrow_mut()
            .retain(|&zap, record| is_member(zap) && record.state == TrimState::Active);
        for (&zap, record) in
            records.iter().filter(|(zap, record)| self.stored.get(zap) != Some(record))
        {
            if self.stored.get(&zap).is_none_or(|stored| stored.state != record.state) {
                mos.set_word(zap, VdevZapKey::TrimActionTime, runtime::unix_time()).await?;
            }
            let offset = if record.state == TrimState::Active { record.offset } else { 0 };
            for (name, word) in [
                (VdevZapKey::TrimState, record.state.into()),
                (VdevZapKey::TrimOffset, offset),
                (VdevZapKey::TrimRate, self.rate.get()),
                (VdevZapKey::TrimSecure, 0),
            ] {
                mos.set_word(zap, name, word).await?;
            }
        }
        records.retain(|_, record| record.state == TrimState::Active);
        self.stored = records;
        Ok(())
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        let tree = pool.store.tree();
        report.status.notices.extend_from_slice(&self.trimming.failures.borrow());
        if self.stored.is_empty() || !pool.store.is_writable() {
            return;
        }
        let mut activity = Activity { kind: ActivityKind::Trim, done: 0, total: 0 };
        for top in tree.concrete() {
            for (zap, leaf, offset) in self.trimming.members(top) {
                activity.done += offset.min(top.least_member_size());
                activity.total += top.least_member_size();
                let node = top
                    .node
                    .leaves()
                    .find(|(node, _)| node.object(ConfigKey::LeafZap) == Some(zap));
                report.remarks.extend(
                    node.filter(|_| leaf.is_working())
                        .map(|(node, _)| (node.guid, "(trimming)".into())),
                );
            }
        }
        report.status.activities.push(activity);
    }

    async fn stop(&mut self) {
        self.worker.stop().await;
    }
}
