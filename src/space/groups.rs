//! The metaslabs of every vdev, and the choice of where the next lease comes from.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{BlockKind, Delta, Metaslab, Need, Priority, Reserve};
use crate::error::{Error, Result, damaged};
use crate::format::space_map::Action;
use crate::format::{Txg, VdevId};
use crate::vdev::{Class, Extent, Leaf, Top, Tree};

/// A metaslab with free runs this long is as good as an empty one.
const GOOD_RUN: u64 = 256 << 10;
/// The most that metadata takes at a time from a gap.
const GAP_RUN: u64 = 64 << 10;
/// Free runs kept in memory, at about 64 bytes each.
const MAX_LOADED_RUNS: usize = 128 << 10;
/// Txgs after which an unused metaslab is unloaded.
const IDLE_TXGS: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MetaslabId {
    pub vdev: VdevId,
    pub index: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Attempt {
    Leased(Extent),
    /// Load this metaslab, then ask again.
    Load(MetaslabId),
    Full,
}

#[derive(Default)]
struct Group {
    shift: u32,
    ashift: u8,
    metaslabs: Vec<Metaslab>,
    /// The sum over the metaslabs.
    available: u64,
    /// The active metaslab for each copy of a block: a separate one if possible, and the lowest
    /// that fits, because OpenZFS cannot cancel a removal past a metaslab that was never used.
    active: [Option<usize>; 3],
    /// Bytes leased, each weighed against the free space at the time. The vdev
    /// that lags goes next, so vdevs fill in proportion.
    progress: f64,
    /// The vdev is non-allocating in the committed config. That config decides, because a crash
    /// undoes a newer one, while blocks in a log or the journal survive it.
    is_closed: bool,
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
}

impl Group {
    /// The loaded metaslab with the shortest run that has `least` bytes.
    fn tightest(&self, least: u64) -> Option<usize> {
        let fits = self.metaslabs.iter().enumerate();
        let fits = fits.filter_map(|(index, metaslab)| Some((metaslab.tightest(least)?, index)));
        fits.min().map(|(_, index)| index)
    }

    fn choose(&mut self, copy: usize, least: u64, wanted: u64) -> Option<usize> {
        let good = wanted.min(GOOD_RUN).max(least);
        if let Some(active) = self.active[copy]
            && self.metaslabs[active].largest().0 >= good
        {
            return Some(active);
        }

        let candidates =
            self.metaslabs.iter().enumerate().filter(|(_, metaslab)| metaslab.largest().1 >= least);
        let (index, _) = candidates.max_by_key(|&(index, metaslab)| {
            let likely = metaslab.largest().0;
            // Loading costs reads, so a loaded metaslab may be somewhat worse.
            let quality =
                (likely << if metaslab.is_loaded() { 2 } else { 0 }).min(good).max(1).ilog2();
            let is_shared = self
                .active
                .iter()
                .enumerate()
                .any(|(other, &at)| other != copy && at == Some(index));
            (likely >= least, quality, !is_shared, std::cmp::Reverse(index))
        })?;
        self.active[copy] = Some(index);
        Some(index)
    }
}

impl Space {
    pub fn new(reserve: Arc<Reserve>) -> Self {
        Self { reserve, ..Self::default() }
    }

    /// Adds a vdev's next metaslab.
    pub fn push(&mut self, top: &Top, metaslab: Metaslab) {
        let progress = self.groups.values().map(|group| group.progress).fold(0.0, f64::max);
        let new = || Group {
            shift: top.metaslab_shift(),
            ashift: top.ashift,
            progress,
            is_closed: !top.is_allocating(),
            ..Group::default()
        };
        let group = self.groups.entry(top.id).or_insert_with(new);
        group.available += metaslab.available();
        group.metaslabs.push(metaslab);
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
        self.groups.get(&vdev).map_or(&[], |group| &group.metaslabs)
    }

    pub fn metaslab(&self, id: MetaslabId) -> &Metaslab {
        &self.metaslabs(id.vdev)[id.index]
    }

    /// Does nothing if the vdev has left the pool.
    pub fn edit<T>(&mut self, id: MetaslabId, edit: impl FnOnce(&mut Metaslab) -> T) -> Option<T> {
        let group = self.groups.get_mut(&id.vdev)?;
        let metaslab = group.metaslabs.get_mut(id.index)?;
        group.available -= metaslab.available();
        let result = edit(metaslab);
        group.available += metaslab.available();
        self.busy.insert(id);
        Some(result)
    }

    /// The metaslab that holds all of `extent`.
    pub fn locate(&self, extent: Extent) -> Result<MetaslabId> {
        let found = self.groups.get(&extent.vdev).and_then(|group| {
            let index = (extent.offset.0 >> group.shift) as usize;
            let is_aligned =
                (extent.offset.0 | extent.length).trailing_zeros() >= group.ashift.into();
            let fits = extent.range().end <= group.metaslabs.get(index)?.range.end;
            (is_aligned && fits && extent.length > 0)
                .then_some(MetaslabId { vdev: extent.vdev, index })
        });
        found.ok_or_else(|| Error::Damaged(format!("{extent} is not inside one metaslab")))
    }

    pub fn size(&self, vdev: VdevId) -> u64 {
        self.groups.get(&vdev).map_or(0, |group| (group.metaslabs.len() as u64) << group.shift)
    }

    pub fn allocated(&self, vdev: VdevId) -> u64 {
        self.metaslabs(vdev).iter().map(Metaslab::allocated).sum()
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
        self.open_tops(tree, class).map(|top| self.groups[&top.id].available).sum()
    }

    /// Tells the reserve how much the normal class has free. `slop` is in bytes on the vdevs.
    pub fn publish(&self, tree: &Tree, slop: u64) {
        let metaslabs = self.open_tops(tree, Class::Normal).flat_map(|top| self.metaslabs(top.id));
        self.reserve.set_totals(metaslabs.map(Metaslab::unallocated).sum(), slop);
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
    pub fn lease(&mut self, tree: &Tree, need: &Need, wanted: u64) -> Attempt {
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
        let mut tops: Vec<_> = self
            .open_tops(tree, need.class)
            .map(|top| (need.avoid.contains(&top.id), self.groups[&top.id].progress, top))
            .collect();
        tops.sort_by(|one, other| one.0.cmp(&other.0).then(one.1.total_cmp(&other.1)));
        for (_, _, top) in tops {
            let least = top.allocation_size(need.size);
            let wanted = if fills_gaps { wanted.min(GAP_RUN) } else { wanted };
            let wanted = (wanted.min(room) >> top.ashift << top.ashift).max(least);
            let Some(group) = self.groups.get_mut(&top.id).filter(|_| least <= room) else {
                continue;
            };
            let gap = fills_gaps.then(|| group.tightest(least)).flatten();
            let Some(index) = gap.or_else(|| group.choose(need.avoid.len(), least, wanted)) else {
                continue;
            };
            let (id, metaslab) = (MetaslabId { vdev: top.id, index }, &group.metaslabs[index]);
            let run = match gap {
                Some(_) => metaslab.tightest_run(least, wanted),
                None => metaslab.best_run(wanted),
            };
            let Some(mut run) = run else { return Attempt::Load(id) };
            // Raidz allocates in units of parity + 1 sectors; a leftover sector would be useless.
            run.end -= (run.end - run.start) % top.allocation_size(1);
            if !is_metadata {
                let (length, usual) =
                    (run.end - run.start, top.allocation_size(self.usual_size.max(1)));
                run.end = run.start
                    + Some(length / usual * usual).filter(|&cut| cut >= least).unwrap_or(length);
            }
            group.progress += (run.end - run.start) as f64 / group.available.max(1) as f64;
            self.edit(id, |metaslab| metaslab.lease(need.txg, run.clone()));
            let run = Extent::new(top.id, run);
            self.commit_leases.extend((need.kind != BlockKind::Data).then_some(run));
            if is_normal {
                self.reserve.set_available(available - run.length);
            }
            return Attempt::Leased(run);
        }
        Attempt::Full
    }

    /// Leases a specific extent, such as one that an uncommitted block already occupies.
    pub fn lease_extent(&mut self, txg: Txg, extent: Extent) -> Result<()> {
        let id = self.locate(extent)?;
        self.edit(id, |metaslab| metaslab.lease(txg, extent.range()));
        Ok(())
    }

    /// Records a change in the txg being committed. An allocation must come from its leases.
    pub fn record(&mut self, txg: Txg, action: Action, extent: Extent) -> Result<()> {
        let id = self.locate(extent)?;
        if self.edit(id, |metaslab| metaslab.record(txg, action, extent.range())) != Some(true) {
            damaged!(
                "{extent} is {} twice; if the space maps are wrong, 'zublk pool import --rebuild-space-maps' makes them anew",
                if action == Action::Free { "freed" } else { "allocated" }
            );
        }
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
        let mut ids: Vec<_> = self.busy.iter().copied().collect();
        ids.sort_by_key(|&id| std::cmp::Reverse(self.metaslab(id).last_used));
        let mut changes = Vec::new();
        let mut runs = 0;
        self.commit_leases.clear();
        for id in ids {
            let completed = self.edit(id, |metaslab| {
                let changed = metaslab.on_committed(txg);
                runs += metaslab.loaded_runs();
                if metaslab.last_used + if runs > MAX_LOADED_RUNS { 0 } else { IDLE_TXGS } < txg {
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
