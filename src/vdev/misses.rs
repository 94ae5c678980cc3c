//! Which txgs a vdev can read, and whether its members' missed writes are recorded on disk yet.
//!
//! Invariant: a flush relies on the intent log only while the committed state records every member
//! that lacks part of the log. Otherwise an import from such a member would mistake the gap for the
//! end of the log.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::{Leaf, Top, Tree};
use crate::format::{RangeSet, Txg};

/// In place of a count: the config marks the member out of use, which covers all later losses.
const OUT: u64 = u64::MAX;

/// How many of a member's losses the pool has stored.
#[derive(Default)]
pub struct StoredLosses {
    prepared: AtomicU64,
    committed: AtomicU64,
}

impl Leaf {
    /// Call it before the DTL is stored. `is_out` is what the config will say.
    pub fn prepare_losses(&self, is_out: bool) {
        let losses = if is_out { OUT } else { self.state.losses.load(SeqCst) };
        self.state.stored_losses.prepared.store(losses, SeqCst);
    }

    /// Call it once the txg is committed.
    pub(super) fn commit_losses(&self) {
        let stored = &self.state.stored_losses;
        stored.committed.store(stored.prepared.load(SeqCst), SeqCst);
    }

    pub fn are_losses_committed(&self) -> bool {
        let committed = self.state.stored_losses.committed.load(SeqCst);
        committed == OUT || committed == self.state.losses.load(SeqCst)
    }
}

impl Tree {
    /// Whether the last commit accounts for all that the chosen vdevs' members have missed.
    pub fn are_losses_committed(&self, is_chosen: impl Fn(&Top) -> bool) -> bool {
        let chosen = self.tops.iter().filter(|top| is_chosen(top));
        chosen.flat_map(Top::leaves).all(Leaf::are_losses_committed)
    }
}

impl Top {
    /// The txgs, past and future, that can be read in full from the members that `is_used` picks,
    /// according to their DTLs.
    pub fn txgs_held(&self, is_used: impl Fn(&Leaf) -> bool) -> RangeSet {
        let mut edges = vec![0, u64::MAX];
        for leaf in self.leaves() {
            edges.extend(leaf.state.missing().iter().flat_map(|gap| [gap.start, gap.end]));
        }
        edges.sort_unstable();
        edges.dedup();
        let mut held = RangeSet::default();
        for (&start, &end) in edges.iter().zip(&edges[1..]) {
            if self.is_whole_with(|leaf| is_used(leaf) && !leaf.state.misses(Txg(start))) {
                held.insert(start..end);
            }
        }
        held
    }

    /// The txgs that can be read only with members that are out of use.
    pub fn txgs_away(&self) -> RangeSet {
        let mut away = self.txgs_held(|_| true);
        self.txgs_held(Leaf::is_working).iter().for_each(|held| _ = away.remove(held));
        away
    }

    /// Names the members that lack some of `txgs`, and those out of use that may have them.
    pub fn describe_lack(&self, txgs: &RangeSet) -> String {
        let names = |is_meant: &dyn Fn(&Leaf) -> bool| {
            let leaves = self.leaves().filter(|leaf| is_meant(leaf));
            leaves.map(|leaf| leaf.path.escape_debug().to_string()).collect::<Vec<_>>().join(", ")
        };
        let is_behind = |leaf: &Leaf| txgs.iter().any(|txgs| leaf.state.missing().overlaps(txgs));
        let behind = names(&|leaf| leaf.is_working() && is_behind(leaf));
        format!("{behind} missed writes that only {} has", names(&|leaf| !leaf.is_working()))
    }
}
