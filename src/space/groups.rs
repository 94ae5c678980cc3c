//! The metaslabs of every vdev, and the choice of where the next lease comes from.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::group::{Group, Search};
use super::sorting::done_twice;
use super::{Bitmap, BlockKind, Delta, Layout, Lease, Metaslab, Need, Priority, Reserve};
use crate::error::Result;
use crate::format::space_map::Action;
use crate::format::{RangeSet, Txg, VdevId};
use crate::vdev::{Class, Extent, Leaf, Top, Tree};

/// A free run of this length is as good as any, unless the members are slow.
const GOOD_RUN: u64 = 256 << 10;
/// The most that metadata takes at a time from gaps.
const GAP_RUN: u64 = 64 << 10;
/// Txgs after which an unused metaslab is unloaded.
const IDLE_TXGS: u64 = 64;
/// The sectors of the metaslabs that one txg may load in search of a long run: two of the largest
/// usual ones. After that, the block is a gang.
const SEARCHED_SECTORS: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MetaslabId {
    pub vdev: VdevId,
    pub index: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Attempt<T = Lease> {
    Leased(T),
    /// Load this metaslab, then ask again.
    Load(MetaslabId),
    Full,
}

#[derive(Default)]
pub struct Space {
    groups: BTreeMap<VdevId, Group>,
    /// The metaslabs that are loaded or have anything in flight.
    busy: BTreeSet<MetaslabId>,
    unwritten: BTreeSet<MetaslabId>,
    reserve: Arc<Reserve>,
    /// What the commit under way has leased for its own writes.
    commit_leases: Vec<Extent>,
    /// The usual size of a data block. Runs for data are cut to a multiple of it, so that they
    /// leave no gaps.
    pub usual_size: usize,
    /// Each transfer is then costly, so short runs are left alone while there are long ones.
    pub are_members_slow: bool,
    /// Beyond this many bytes of loaded runs, the least recently used metaslabs are unloaded.
    memory_limit: u64,
    /// Counts the uses of metaslabs.
    clock: u64,
    committed: Txg,
    /// What this txg has used of [`SEARCHED_SECTORS`].
    searched: u64,
}

/// The runs that a lease is to have, on one vdev.
struct Wish {
    /// The length that each needs.
    least: u64,
    /// The most for the first, and for them all if there are more.
    wanted: u64,
    total: u64,
    count: usize,
    /// Whether to take the shortest runs that will do, and not the longest.
    fills_gaps: bool,
    /// Lengths are cut to multiples of `unit`, and of `usual` if that leaves enough.
    unit: u64,
    usual: u64,
}

impl Wish {
    fn take(&self, metaslab: &mut Metaslab, vdev: VdevId, txg: Txg) -> Lease {
        let (mut lease, mut left, mut taken) = (Lease::new(), self.wanted, 0);
        while left >= self.least
            && lease.len() < self.count
            && let Some(mut run) =
                metaslab.find_run(self.least, if self.fills_gaps { self.least } else { left }, left)
        {
            let length = (run.end - run.start) / self.unit * self.unit;
            let cut = length / self.usual * self.usual;
            run.end = run.start + if cut >= self.least { cut } else { length };
            metaslab.lease(txg, run.clone());
            taken += run.end - run.start;
            lease.push(Extent::new(vdev, run));
            // A run that was as long as it could be is enough.
            left = if length * 2 > self.wanted { 0 } else { self.total.saturating_sub(taken) };
        }
        lease.sort_unstable();
        lease
    }
}

impl Space {
    pub fn new(reserve: Arc<Reserve>, memory_limit: u64) -> Self {
        Self { reserve, memory_limit, ..Self::default() }
    }

    /// Adds a vdev's next metaslab.
    pub fn push(&mut self, top: &Top, metaslab: Metaslab) {
        let progress = self.groups.values().map(|group| group.progress).fold(0.0, f64::max);
        self.groups.entry(top.id).or_insert_with(|| Group::new(top, progress)).push(metaslab);
    }

    /// `top` is as the last commit has it.
    pub fn note_allocating(&mut self, top: &Top) {
        self.groups.entry(top.id).and_modify(|group| group.is_closed = !top.is_allocating());
    }

    pub fn remove_vdev(&mut self, vdev: VdevId) {
        self.groups.remove(&vdev);
        self.busy.retain(|id| id.vdev != vdev);
        self.unwritten.retain(|id| id.vdev != vdev);
    }

    pub fn metaslabs(&self, vdev: VdevId) -> &[Metaslab] {
        self.groups.get(&vdev).map_or(&[], Group::metaslabs)
    }

    pub fn metaslab(&self, id: MetaslabId) -> &Metaslab {
        &self.metaslabs(id.vdev)[id.index]
    }

    /// Does nothing if the vdev has left the pool.
    pub fn edit<T>(&mut self, id: MetaslabId, edit: impl FnOnce(&mut Metaslab) -> T) -> Option<T> {
        let result = self.groups.get_mut(&id.vdev)?.edit(id.index, edit)?;
        self.busy.insert(id);
        Some(result)
    }

    /// Gives a metaslab its free runs, and unloads others to make room. `allocated` is as of the
    /// last commit.
    pub fn load(&mut self, id: MetaslabId, allocated: Bitmap) {
        let txg = self.committed;
        self.edit(id, |metaslab| {
            metaslab.load(allocated);
            metaslab.last_used = metaslab.last_used.max(txg);
        });
        self.note_use(id);
        self.limit_memory();
    }

    fn note_use(&mut self, id: MetaslabId) {
        self.clock += 1;
        self.groups.entry(id.vdev).and_modify(|group| group.note_use(id.index, self.clock));
    }

    /// The bytes that the loaded runs take.
    pub fn memory(&self) -> u64 {
        self.groups.values().map(|group| group.totals().memory).sum()
    }

    fn limit_memory(&mut self) {
        while self.memory() > self.memory_limit {
            let groups = self.groups.iter();
            let oldest =
                groups.filter_map(|(&vdev, group)| Some((group.least_used()?, vdev))).min();
            let Some(((_, index), vdev)) = oldest else { break };
            self.edit(MetaslabId { vdev, index }, Metaslab::unload);
        }
    }

    /// The metaslab that holds all of `extent`.
    pub fn locate(&self, extent: Extent) -> Result<MetaslabId> {
        self.groups.get(&extent.vdev).map(Group::geometry).unwrap_or_default().locate(extent)
    }

    pub fn layout(&self, tree: &Tree) -> Layout {
        let geometry = |vdev| self.groups.get(vdev).map(Group::geometry).unwrap_or_default();
        let vdevs = tree.tops.iter().map(|top| (geometry(&top.id), top.is_allocating()));
        Layout { vdevs: vdevs.collect() }
    }

    pub fn size(&self, vdev: VdevId) -> u64 {
        self.groups.get(&vdev).map_or(0, |group| group.totals().size)
    }

    pub fn allocated(&self, vdev: VdevId) -> u64 {
        self.groups.get(&vdev).map_or(0, |group| group.totals().allocated)
    }

    fn open_tops<'a>(&self, tree: &'a Tree, class: Class) -> impl Iterator<Item = &'a Top> {
        tree.concrete().filter(move |top| {
            top.class() == class
                && top.is_allocating()
                && top.is_whole_with(Leaf::is_working)
                && self.groups.get(&top.id).is_some_and(|group| !group.is_closed)
        })
    }

    fn available(&self, tree: &Tree, class: Class) -> u64 {
        self.open_tops(tree, class).map(|top| self.groups[&top.id].totals().available).sum()
    }

    /// Tells the reserve how much the normal class has free. `slop` is in bytes on the vdevs.
    pub fn publish(&self, tree: &Tree, slop: u64) {
        let totals = self.open_tops(tree, Class::Normal).map(|top| self.groups[&top.id].totals());
        self.reserve.set_totals(totals.map(|totals| totals.unallocated).sum(), slop);
        self.reserve.set_available(self.available(tree, Class::Normal));
    }

    /// Bytes of a class that may be leased for data. The rest is kept for metadata.
    pub fn available_for_data(&self, tree: &Tree, class: Class) -> u64 {
        let available = self.available(tree, class);
        match class {
            Class::Normal => {
                self.reserve.set_available(available);
                self.reserve.room(Priority::Owed)
            }
            Class::Special => {
                let size: u64 = self.open_tops(tree, class).map(|top| self.size(top.id)).sum();
                available.saturating_sub(size / 4)
            }
            _ => available,
        }
    }

    /// Leases a run for `txg`, of up to `wanted` bytes, that can hold the block in `need`.
    pub fn lease(&mut self, tree: &Tree, need: &Need, wanted: u64) -> Attempt<Extent> {
        match self.lease_runs(tree, need, wanted, 1) {
            Attempt::Leased(lease) => Attempt::Leased(lease[0]),
            Attempt::Load(id) => Attempt::Load(id),
            Attempt::Full => Attempt::Full,
        }
    }

    /// As [`Self::lease`], but where free space is fragmented, it takes up to `count` such runs
    /// from one metaslab.
    pub fn lease_runs(&mut self, tree: &Tree, need: &Need, wanted: u64, count: usize) -> Attempt {
        let (available, is_normal) =
            (self.available(tree, need.class), need.class == Class::Normal);
        let is_metadata = need.kind == BlockKind::Metadata;
        let room = match need.kind {
            BlockKind::Metadata | BlockKind::Staged if is_normal => {
                available.saturating_sub(self.reserve.claimed(need.txg + 1))
            }
            BlockKind::Metadata => available,
            BlockKind::Staged | BlockKind::Data => self.available_for_data(tree, need.class),
        };
        // On a full pool, the long runs are those that overwrites have freed, and later overwrites
        // need them unbroken. So metadata goes into the gaps.
        let fills_gaps = is_metadata && is_normal && available < self.reserve.slop() / 4 * 5;
        let is_nearly_full = available < 2 * self.reserve.slop();
        let mut tops: Vec<_> = self
            .open_tops(tree, need.class)
            .map(|top| (need.avoid.contains(&top.id), self.groups[&top.id].progress, top))
            .collect();
        tops.sort_by(|one, other| one.0.cmp(&other.0).then(one.1.total_cmp(&other.1)));
        for (_, _, top) in tops {
            let least = top.allocation_size(need.size, need.txg);
            let wanted = if fills_gaps { wanted.min(GAP_RUN) } else { wanted };
            let wanted = (wanted.min(room) >> top.ashift << top.ashift).max(least);
            let Some(group) = self.groups.get_mut(&top.id).filter(|_| least <= room) else {
                continue;
            };
            let unit = top.largest_allocation(1);
            let gap = fills_gaps.then(|| group.tightest(least)).flatten();
            // A loaded metaslab passes with a quarter of this, which is still a whole lease.
            let good = if self.are_members_slow { 4 * wanted } else { wanted.min(GOOD_RUN) };
            let good = good.max(least);
            let Some(index) = gap.or_else(|| group.choose(need.avoid.len(), least, good)) else {
                // A single sector cannot be split, and a full pool has no room for gang headers.
                let search = match () {
                    _ if self.searched < SEARCHED_SECTORS || least == unit => Search::Possible,
                    _ if is_nearly_full => Search::Likely,
                    _ => Search::None,
                };
                let Some(index) = group.search(least, search) else { continue };
                self.searched += group.metaslabs()[index].size() >> top.ashift;
                return Attempt::Load(MetaslabId { vdev: top.id, index });
            };
            let id = MetaslabId { vdev: top.id, index };
            if !group.metaslabs()[index].is_loaded() {
                return Attempt::Load(id);
            }
            let wish = Wish {
                least,
                wanted,
                // Runs that one holder leaves unused are lost to the others until the txg ends.
                total: wanted.min((room / 64) >> top.ashift << top.ashift),
                count,
                fills_gaps: gap.is_some(),
                // Raidz allocates in units of parity + 1 sectors; a leftover sector would be useless.
                unit,
                usual: if is_metadata {
                    unit
                } else {
                    top.allocation_size(self.usual_size.max(1), need.txg)
                },
            };
            let free = group.totals().available;
            let lease = group.edit(index, |metaslab| wish.take(metaslab, top.id, need.txg));
            let Some(lease) = lease.filter(|lease| !lease.is_empty()) else { continue };
            let bytes: u64 = lease.iter().map(|run| run.length).sum();
            group.progress += bytes as f64 / free.max(1) as f64;
            self.note_use(id);
            if need.kind != BlockKind::Data {
                self.commit_leases.extend_from_slice(&lease);
            }
            if is_normal {
                self.reserve.set_available(available - bytes);
            }
            return Attempt::Leased(lease);
        }
        Attempt::Full
    }

    /// Leases a specific extent, such as one that an uncommitted block already occupies.
    pub fn lease_extent(&mut self, txg: Txg, extent: Extent) -> Result<()> {
        let id = self.locate(extent)?;
        self.edit(id, |metaslab| metaslab.lease(txg, extent.range()));
        self.note_use(id);
        Ok(())
    }

    /// Records a change in the txg being committed. An allocation must come from its leases.
    pub fn record(&mut self, txg: Txg, action: Action, extent: Extent) -> Result<()> {
        self.record_all(txg, action, self.locate(extent)?, &RangeSet::from_iter([extent.range()]))
    }

    /// As [`Self::record`], for whole sectors of one metaslab.
    pub fn record_all(
        &mut self,
        txg: Txg,
        action: Action,
        id: MetaslabId,
        ranges: &RangeSet,
    ) -> Result<()> {
        let recorded = self.edit(id, |metaslab| metaslab.record(txg, action, ranges));
        let recorded = recorded.unwrap_or_else(|| Err(ranges.iter().next().unwrap_or_default()));
        recorded.map_err(|range| done_twice(action, Extent::new(id.vdev, range)))?;
        self.unwritten.insert(id);
        Ok(())
    }

    /// The changes that no space map has been given yet.
    pub fn take_unwritten(&mut self) -> Vec<(MetaslabId, Delta)> {
        let ids = std::mem::take(&mut self.unwritten);
        ids.into_iter()
            .filter_map(|id| Some((id, self.edit(id, Metaslab::take_unwritten)?)))
            .collect()
    }

    /// Ends a committed txg, and returns each metaslab's changes in it.
    pub fn on_committed(&mut self, txg: Txg) -> Vec<(MetaslabId, Delta)> {
        let mut changes = Vec::new();
        self.commit_leases.clear();
        (self.committed, self.searched) = (txg, 0);
        for id in self.busy.clone() {
            let completed = self.edit(id, |metaslab| {
                let changed = metaslab.on_committed(txg);
                if metaslab.last_used + IDLE_TXGS < txg {
                    metaslab.unload();
                }
                (changed, metaslab.is_quiet() && !metaslab.is_loaded())
            });
            let Some((changed, is_idle)) = completed else { continue };
            if is_idle {
                self.busy.remove(&id);
            }
            if !changed.is_empty() {
                changes.push((id, changed));
            }
        }
        self.limit_memory();
        changes
    }

    /// Undoes what a failed commit recorded. The volumes' blocks become leases again, and the
    /// commit's own leases are released, so that the retry has the same room.
    pub fn undo(&mut self, txg: Txg) {
        for id in self.busy.clone() {
            self.edit(id, |metaslab| metaslab.undo(txg));
        }
        self.unwritten.clear();
        for lease in std::mem::take(&mut self.commit_leases) {
            if let Ok(id) = self.locate(lease) {
                self.edit(id, |metaslab| metaslab.take_back(txg, lease.range()));
            }
        }
    }
}
