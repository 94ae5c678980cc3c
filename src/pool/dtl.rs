//! Which members may have their dirty-time logs (DTLs) cleared after a resilver or a rebuild.
//!
//! Invariant: a job clears a DTL only if all of it lies in the job's window of txgs. A member that
//! is missing or loses a write while the job runs gets a txg past the window, in the commit that
//! stores the job's progress. So whoever finishes the job, after an export or a crash too, leaves
//! that member's DTL alone. OpenZFS looks at the window only for a member with `resilver_txg` or
//! `rebuild_txg`, so while a job is stored, every member with a DTL has that key.
//!
//! A distributed spare lies on other members. It is cleared only if none of those has come back or
//! lost a write during the job, and those that are out of use take over its DTL.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::format::Txg;
use crate::vdev::{Leaf, LeafState, Top};
use crate::volume::{Pipeline, Volume};

/// A DTL may name txgs that were still to come when it was stored, but only a few.
const MAX_TXGS_AHEAD: u64 = 8;

/// The latest txg that a valid DTL or job record can name.
pub fn horizon(pipeline: &Pipeline) -> Txg {
    pipeline.gate.open() + MAX_TXGS_AHEAD
}

/// Drops impossible txgs from the DTLs that have just been read.
pub(super) fn trim_to_horizon(pipeline: &Pipeline, is_import: bool) {
    for leaf in pipeline.store.tree().leaves().filter(|leaf| !leaf.state.is_complete()) {
        leaf.state.edit_missing(|missing| _ = missing.remove(horizon(pipeline).0..u64::MAX));
        if is_import {
            // The import read from the member before loading its DTL, so these errors are spurious.
            leaf.state.checksum_errors.store(0, Relaxed);
        }
    }
}

/// The txgs strictly between `after` and `before`.
#[derive(Clone, Copy, Default)]
pub struct Window {
    pub after: Txg,
    pub before: Txg,
}

impl Window {
    /// The smallest window that covers the leaves' DTLs.
    pub fn around<'a>(leaves: impl IntoIterator<Item = &'a Leaf>) -> Option<Self> {
        let windows =
            leaves.into_iter().filter(|leaf| !leaf.state.is_complete()).filter_map(|leaf| {
                let missing = leaf.state.missing();
                let (first, last) = (missing.iter().next()?, missing.iter().next_back()?);
                Some(Self { after: Txg(first.start.saturating_sub(1)), before: Txg(last.end) })
            });
        windows.reduce(|one, other| Self {
            after: one.after.min(other.after),
            before: one.before.max(other.before),
        })
    }

    fn holds(self, leaf: &Leaf) -> bool {
        Self::around([leaf]).is_some_and(|own| self.after <= own.after && own.before <= self.before)
    }
}

pub fn is_stale(leaf: &Leaf) -> bool {
    leaf.is_working() && !leaf.state.is_complete()
}

/// The members whose DTLs a resilver or rebuild will clear if it finishes.
#[derive(Default)]
pub struct ResilverTargets {
    window: Window,
    /// Each member with its count of lost writes at the start.
    members: Vec<(Arc<LeafState>, u64)>,
    /// The txg whose commit retires the intent logs that were written during the job.
    logs_end: Option<Txg>,
}

impl ResilverTargets {
    pub fn new<'a>(leaves: impl Iterator<Item = &'a Leaf>, window: Window) -> Self {
        let members = leaves.filter(|leaf| leaf.is_working() && window.holds(leaf));
        let members = members.map(|leaf| (leaf.state.clone(), leaf.state.losses.load(SeqCst)));
        Self { window, members: members.collect(), logs_end: None }
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn has(&self, leaf: &Leaf) -> bool {
        self.members.iter().any(|(state, _)| Arc::ptr_eq(state, &leaf.state))
    }

    pub fn clear(&mut self) {
        self.members.clear();
    }

    /// Drops the targets that are out of use or have lost a write. Every member that is not a
    /// target, but whose DTL ends within the window, gets a txg past it, so that no resumed job
    /// clears that DTL.
    pub fn drop_lagging(&mut self, tops: &[Top], txg: Txg) {
        let earlier = std::mem::take(&mut self.members);
        let before = self.window.before;
        let is_within = |leaf: &Leaf| Window::around([leaf]).map(|own| own.before <= before);
        for leaf in tops.iter().flat_map(Top::leaves).filter(|leaf| is_within(leaf) == Some(true)) {
            let unharmed = earlier.iter().find(|(state, losses)| {
                Arc::ptr_eq(state, &leaf.state) && state.losses.load(SeqCst) == *losses
            });
            match unharmed.filter(|_| leaf.is_working()) {
                Some(member) => self.members.push(member.clone()),
                None => leaf.state.disqualify(txg.max(self.window.before)),
            }
        }
        let has_lagged =
            |host: &&Leaf| host.working_disk().is_some() && is_within(host) == Some(false);
        for (top, leaf) in tops.iter().flat_map(|top| top.leaves().map(move |leaf| (top, leaf))) {
            if self.has(leaf) && top.hosts_of(leaf).iter().any(has_lagged) {
                self.members.retain(|(state, _)| !Arc::ptr_eq(state, &leaf.state));
                leaf.state.disqualify(txg.max(before));
            }
        }
    }

    /// Retires the volumes' intent logs before the job ends, since no job repairs a log that is
    /// being written. Call it in each commit once the copying is done; it returns whether they are
    /// retired.
    pub fn have_logs_ended<'a>(
        &mut self,
        volumes: impl Iterator<Item = &'a Arc<Volume>>,
        txg: Txg,
    ) -> bool {
        let end = *self.logs_end.get_or_insert_with(|| {
            volumes.for_each(|volume| volume.log.retire(txg + 1));
            txg + 1
        });
        txg >= end
    }

    pub fn clear_dtls(&mut self, tops: &[Top]) {
        for top in tops {
            for leaf in top.leaves().filter(|leaf| self.has(leaf)) {
                let lacked = leaf.state.missing();
                for host in top.hosts_of(leaf).into_iter().filter(|host| !host.is_working()) {
                    host.state.edit_missing(|missing| missing.insert_all(&lacked));
                }
            }
        }
        for (state, _) in self.members.drain(..) {
            state.edit_missing(|missing| _ = missing.remove(0..self.window.before.0));
        }
    }
}
