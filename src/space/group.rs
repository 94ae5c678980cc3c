//! The metaslabs of one vdev, and the choice among them.

use std::collections::BTreeMap;

use super::Metaslab;
use super::ranking::{Ranking, Runs};
use super::sorting::Geometry;
use crate::vdev::Top;

/// The most copies that a block has.
const COPIES: usize = 3;

/// How far to go for a block that no metaslab has plenty of room for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Search {
    None,
    /// Load a metaslab that is known to have a few runs for it.
    Likely,
    /// Load one that may have a run, too.
    Possible,
}

#[derive(Default)]
pub(super) struct Group {
    shift: u32,
    ashift: u8,
    metaslabs: Vec<Metaslab>,
    ranking: Ranking,
    /// The loaded metaslabs, and when each was last used.
    loaded: BTreeMap<usize, u64>,
    /// Sums over the metaslabs.
    totals: Totals,
    /// The active metaslab for each copy of a block: a separate one if possible, and the lowest
    /// that fits, because OpenZFS cannot cancel a removal past a metaslab that was never used.
    active: [Option<usize>; COPIES],
    /// Where the next [`Search::Possible`] starts, so that each metaslab gets its turn.
    next_to_search: usize,
    /// Bytes leased, each weighed against the free space at the time. The vdev
    /// that lags goes next, so vdevs fill in proportion.
    pub progress: f64,
    /// The vdev is non-allocating in the committed config. That config decides, because a crash
    /// undoes a newer one, while blocks in a log or the journal survive it.
    pub is_closed: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub size: u64,
    pub allocated: u64,
    pub available: u64,
    pub unallocated: u64,
    pub memory: u64,
}

impl Totals {
    fn count(&mut self, metaslab: &Metaslab, operation: impl Fn(u64, u64) -> u64) {
        self.size = operation(self.size, metaslab.size());
        self.allocated = operation(self.allocated, metaslab.allocated());
        self.available = operation(self.available, metaslab.available());
        self.unallocated = operation(self.unallocated, metaslab.unallocated());
        self.memory = operation(self.memory, metaslab.memory());
    }
}

impl Group {
    pub fn new(top: &Top, progress: f64) -> Self {
        let (shift, ashift, is_closed) = (top.metaslab_shift(), top.ashift, !top.is_allocating());
        Self { shift, ashift, progress, is_closed, ..Self::default() }
    }

    pub fn geometry(&self) -> Geometry {
        Geometry { shift: self.shift, ashift: self.ashift, metaslabs: self.metaslabs.len() }
    }

    pub fn metaslabs(&self) -> &[Metaslab] {
        &self.metaslabs
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn push(&mut self, metaslab: Metaslab) {
        self.totals.count(&metaslab, u64::wrapping_add);
        self.ranking.set(self.metaslabs.len(), metaslab.runs());
        self.metaslabs.push(metaslab);
    }

    /// Every change to a metaslab goes through here, which keeps the sums and the ranking right.
    pub fn edit<T>(&mut self, index: usize, edit: impl FnOnce(&mut Metaslab) -> T) -> Option<T> {
        let metaslab = self.metaslabs.get_mut(index)?;
        self.totals.count(metaslab, u64::wrapping_sub);
        let result = edit(metaslab);
        self.totals.count(metaslab, u64::wrapping_add);
        self.ranking.set(index, metaslab.runs());
        if !metaslab.is_loaded() {
            self.loaded.remove(&index);
        }
        Some(result)
    }

    /// `time` grows with each call.
    pub fn note_use(&mut self, index: usize, time: u64) {
        if self.metaslabs.get(index).is_some_and(Metaslab::is_loaded) {
            self.loaded.insert(index, time);
        }
    }

    /// The loaded metaslab that has gone unused for longest, and since when. One for each copy is
    /// never offered, or a pool of many vdevs would load a metaslab for every lease.
    pub fn least_used(&self) -> Option<(u64, usize)> {
        let uses = self.loaded.iter().map(|(&index, &time)| (time, index));
        (self.loaded.len() > COPIES).then(|| uses.min())?
    }

    /// The loaded metaslab with the shortest run that has `least` bytes.
    pub fn tightest(&self, least: u64) -> Option<usize> {
        let fit = |&index: &usize| Some((self.metaslabs[index].tightest(least)?, index));
        self.loaded.keys().filter_map(fit).min().map(|(_, index)| index)
    }

    /// A metaslab that has plenty of runs of `least` bytes, or is loaded and has any. One with runs
    /// of `good` bytes is as good as an empty one.
    pub fn choose(&mut self, copy: usize, least: u64, good: u64) -> Option<usize> {
        if let Some(active) = self.active[copy]
            && self.metaslabs[active].is_loaded()
            && self.metaslabs[active].runs().likely >= good
        {
            return Some(active);
        }
        let is_shared = |index| (0..COPIES).any(|at| at != copy && self.active[at] == Some(index));
        let index = (least.ilog2()..=good.ilog2()).rev().find_map(|quality| {
            let fits = |runs: &Runs| runs.likely >= least && runs.worth >= 1 << quality;
            let first = self.ranking.first(0, fits)?;
            let next = |&index: &usize| self.ranking.first(index + 1, fits);
            let mut found = std::iter::successors(Some(first), next);
            Some(found.find(|&index| !is_shared(index)).unwrap_or(first))
        })?;
        self.active[copy] = Some(index);
        Some(index)
    }

    /// A metaslab to load when [`Self::choose`] finds none.
    pub fn search(&mut self, least: u64, search: Search) -> Option<usize> {
        let likely = self.ranking.first(0, |runs| runs.likely >= least);
        if likely.is_some() || search < Search::Possible {
            return likely.filter(|_| search >= Search::Likely);
        }
        let from = |start| self.ranking.first(start, |runs| runs.bound >= least);
        let index = from(self.next_to_search).or_else(|| from(0))?;
        self.next_to_search = index + 1;
        Some(index)
    }
}
