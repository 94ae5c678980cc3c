//! Telling members which of their space is free.
//!
//! Invariant: a range is trimmed only while the trim has it on lease, and holds
//! that lease's txg open. Space that an older uberblock or a checkpoint needs is
//! not free, so it cannot be leased. An import forgets what the last txgs freed,
//! which is why a trim lets a few commits pass first.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use super::members::Seat;
use super::worker::{Rate, Shift, Urgency, Worker};
use crate::error::{Result, refuse};
use crate::format::{ObjectId, RangeSet, Txg};
use crate::pool::api::{Activity, ActivityKind};
use crate::pool::engine::Engine;
use crate::pool::maps::Books;
use crate::pool::report::Report;
use crate::runtime::{self, join_bounded};
use crate::space::{Metaslab, MetaslabId};
use crate::vdev::{Extent, Leaf, Top, key};

const STATE: &str = "org.zfsonlinux:vdev_trim_state";
const OFFSET: &str = "org.zfsonlinux:next_offset_to_trim";
const RATE: &str = "org.zfsonlinux:vdev_trim_rate";
const SECURE: &str = "org.zfsonlinux:vdev_trim_secure";
const TIME: &str = "org.zfsonlinux:vdev_trim_action_time";

const ACTIVE: u64 = 1;
const CANCELED: u64 = 2;
const COMPLETE: u64 = 4;

/// A shorter range is not worth a request.
const MIN_RANGE: u64 = 32 << 10;
const MAX_BURST: u64 = 128 << 20;
const MAX_RANGES: usize = 32;
const WIDTH: usize = 4;
/// Commits after which nothing that was freed before them is needed.
const SETTLING_TXGS: u64 = 3;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Progress {
    state: u64,
    /// In the member's allocatable space.
    offset: u64,
}

/// By the ZAP of each member, which it keeps even when its guid changes.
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
pub(super) struct Trim {
    trimming: Rc<Trimming>,
    stored: Records,
    rate: Rate,
    /// The first commit after which it is safe.
    earliest: Txg,
    pub worker: Worker,
}

/// Adds the parts of `range` that could be leased, but for slivers beside those that could not.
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
            let zap = node.object(key::LEAF_ZAP)?;
            records
                .get(&zap)
                .filter(|record| record.state == ACTIVE)
                .map(|record| (zap, leaf, record.offset))
        });
        members.collect()
    }

    fn edit(&self, zap: ObjectId, edit: impl FnOnce(&mut Progress)) {
        edit(self.records.borrow_mut().entry(zap).or_default());
    }

    /// Leases and trims what is still free of `ranges`. Returns its size.
    async fn trim(
        &self,
        books: &Books,
        id: MetaslabId,
        txg: Txg,
        ranges: &[Range<u64>],
    ) -> Result<u64> {
        let tree = books.pipeline.store.tree();
        let top = tree.top(id.vdev)?;
        let (members, mut parts) = (self.members(top), RangeSet::default());
        if members.is_empty() || !top.is_allocating() {
            return Ok(0);
        }
        if !books.space.borrow().metaslab(id).is_loaded() {
            books.load_metaslab(id).await?;
        }
        {
            let mut space = books.space.borrow_mut();
            for range in ranges {
                free_parts(space.metaslab(id), range.clone(), 1 << top.ashift, &mut parts);
            }
            parts.iter().try_for_each(|part| space.hold(txg, Extent::new(id.vdev, part)))?;
        }
        let requests = parts.iter().flat_map(|part| {
            members.iter().map(move |&(zap, leaf, _)| {
                let share = top.share_of(leaf, part.clone());
                async move { (zap, leaf.trim(share).await) }
            })
        });
        for (zap, result) in join_bounded(WIDTH * members.len(), requests).await {
            self.edit(zap, |record| match result {
                _ if record.state != ACTIVE => {}
                Ok(()) => {
                    let end = ranges.last().map_or(0, |last| last.end) / top.columns.len() as u64;
                    record.offset = record.offset.max(end >> top.ashift << top.ashift);
                }
                Err(error) => {
                    record.state = CANCELED;
                    self.failures.borrow_mut().push(format!("The trim has stopped for {error}."));
                }
            });
        }
        Ok(parts.total())
    }

    async fn trim_metaslab(
        &self,
        shift: &Shift,
        books: &Books,
        id: MetaslabId,
        start: u64,
    ) -> Result<()> {
        let look = async {
            let space = &books.space;
            let range =
                space.borrow().metaslabs(id.vdev).get(id.index).map(|found| found.range.clone());
            let Some(range) = range else { return Ok((RangeSet::default(), 0)) };
            let mut free = RangeSet::from_iter([range]);
            free.remove(0..start);
            match books.allocated(id).await {
                Ok(allocated) => allocated.iter().for_each(|range| _ = free.remove(range)),
                Err(error) if error.may_pass() => return Err(error),
                Err(_) => free = RangeSet::default(),
            }
            let sector = 1 << books.pipeline.store.tree().top(id.vdev)?.ashift;
            Ok((free.iter().filter(|range| range.end - range.start >= MIN_RANGE).collect(), sector))
        };
        let (mut free, sector) = shift.between_commits(look).await?;
        while !free.is_empty() {
            // Leases come back only with a commit, and writers must not run short meanwhile.
            let available = books
                .space
                .borrow()
                .metaslabs(id.vdev)
                .iter()
                .map(Metaslab::available)
                .sum::<u64>();
            let (leased, txg) = self.leased.get();
            if leased > available / 4 {
                shift.await_commit(txg).await?;
            }
            let ranges = take(&mut free, shift.ration(MAX_BURST.min(available / 8).max(1)), sector);
            let burst = async |open| Ok((self.trim(books, id, open, &ranges).await?, open));
            let (bytes, open) = shift.holding(burst).await?;
            self.leased.set((bytes + if open == txg { leased } else { 0 }, open));
            shift.pause(bytes).await?;
        }
        Ok(())
    }

    async fn run(&self, shift: &Shift, books: &Books, earliest: Txg) -> Result<()> {
        shift.await_commit(earliest).await?;
        let store = &shift.pipeline.store;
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
                self.trim_metaslab(shift, books, MetaslabId { vdev, index }, start).await?;
            }
            for (zap, ..) in self.members(store.tree().top(vdev)?) {
                self.edit(zap, |record| record.state = COMPLETE);
            }
        }
        Ok(())
    }
}

impl Engine {
    pub(super) async fn load_trim(&mut self) -> Result<()> {
        let mut trim =
            Trim { earliest: self.pipeline.committed() + SETTLING_TXGS, ..Trim::default() };
        let (tree, mos) = (self.store.tree(), &self.dsl.mos);
        for zap in tree.root.leaves().filter_map(|(node, _)| node.object(key::LEAF_ZAP)) {
            // A secure trim waits for OpenZFS, as an ordinary one would not erase what it promised to.
            if mos.get_word(zap, STATE).await? == Some(ACTIVE)
                && mos.get_word(zap, SECURE).await? != Some(1)
            {
                let offset = mos.get_word(zap, OFFSET).await?.unwrap_or(0);
                trim.stored.insert(zap, Progress { state: ACTIVE, offset });
                trim.rate.set(mos.get_word(zap, RATE).await?.unwrap_or(0));
            }
        }
        trim.trimming.records.replace(trim.stored.clone());
        self.jobs.members.trim = trim;
        Ok(())
    }

    pub(super) async fn tend_trim(&mut self) {
        let Trim { trimming, worker, rate, earliest, .. } = &mut self.jobs.members.trim;
        if worker.is_vacant()
            && trimming.records.borrow().values().any(|record| record.state == ACTIVE)
        {
            let (trimming, books, earliest) = (trimming.clone(), self.books.clone(), *earliest);
            let work = async move |shift: &_| trimming.run(shift, &books, earliest).await;
            worker.start(&self.pipeline, rate, Urgency::Checking, work);
        }
    }

    pub(super) fn is_trim_due(&self) -> bool {
        let trim = &self.jobs.members.trim;
        let records = trim.trimming.records.borrow();
        records.values().any(|record| record.state != ACTIVE)
            || (runtime::now() >= self.last_commit + self.pipeline.limits.store_interval
                && *records != trim.stored)
    }

    pub(super) async fn store_trim(&mut self) -> Result<()> {
        let (tree, mos, trim) = (self.store.tree(), &mut self.dsl.mos, &mut self.jobs.members.trim);
        let is_member =
            |zap| tree.root.leaves().any(|(node, _)| node.object(key::LEAF_ZAP) == Some(zap));
        let mut records = trim.trimming.records.borrow().clone();
        records.retain(|&zap, _| is_member(zap));
        trim.trimming
            .records
            .borrow_mut()
            .retain(|&zap, record| is_member(zap) && record.state == ACTIVE);
        for (&zap, record) in
            records.iter().filter(|(zap, record)| trim.stored.get(zap) != Some(record))
        {
            if trim.stored.get(&zap).is_none_or(|stored| stored.state != record.state) {
                mos.set_word(zap, TIME, runtime::unix_time()).await?;
            }
            let offset = if record.state == ACTIVE { record.offset } else { 0 };
            for (name, word) in
                [(STATE, record.state), (OFFSET, offset), (RATE, trim.rate.get()), (SECURE, 0)]
            {
                mos.set_word(zap, name, word).await?;
            }
        }
        records.retain(|_, record| record.state == ACTIVE);
        trim.stored = records;
        Ok(())
    }

    pub(super) async fn trim(
        &mut self,
        names: &[String],
        cancel: bool,
        rate: Option<u64>,
    ) -> Result<()> {
        let named =
            names.iter().map(|name| Ok(self.find_vdev(name)?.1)).collect::<Result<Vec<_>>>()?;
        let (tree, trim) = (self.store.tree(), &mut self.jobs.members.trim);
        let is_running = |zap| {
            trim.trimming.records.borrow().get(&zap).is_some_and(|record| record.state == ACTIVE)
        };
        let mut chosen = Vec::new();
        for Seat { top, parent, node, leaf } in Seat::all(&tree) {
            let is_named = [&top.node, parent, node].iter().any(|node| named.contains(&node.guid));
            let Some(zap) = node.object(key::LEAF_ZAP).filter(|_| is_named || named.is_empty())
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
            () if cancel => refuse!("no trim is running there"),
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
        let progress = Progress { state: if cancel { CANCELED } else { ACTIVE }, offset: 0 };
        trim.trimming.records.borrow_mut().extend(chosen.into_iter().map(|zap| (zap, progress)));
        self.commit().await
    }

    pub(super) fn report_trim(&self, report: &mut Report) {
        let (tree, trim) = (self.store.tree(), &self.jobs.members.trim);
        report.status.notices.extend_from_slice(&trim.trimming.failures.borrow());
        if trim.stored.is_empty() || !self.store.is_writable() {
            return;
        }
        let mut activity = Activity { kind: ActivityKind::Trim, done: 0, total: 0 };
        for top in tree.concrete() {
            for (zap, leaf, offset) in trim.trimming.members(top) {
                activity.done += offset.min(top.least_member_size());
                activity.total += top.least_member_size();
                let node =
                    top.node.leaves().find(|(node, _)| node.object(key::LEAF_ZAP) == Some(zap));
                report.remarks.extend(
                    node.filter(|_| leaf.is_working())
                        .map(|(node, _)| (node.guid, "(trimming)".into())),
                );
            }
        }
        report.status.activities.push(activity);
    }
}
