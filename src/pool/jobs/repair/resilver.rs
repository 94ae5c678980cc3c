//! When to resilver, and which members may forget their DTLs afterwards.
//!
//! Invariant: a job clears a DTL only if all of it lies in the job's window of
//! txgs. A member that is away or loses a write while the job runs gets a txg
//! past the window, in the commit that stores the job's progress. So whoever
//! finishes the job, after an export or a crash too, leaves that member's DTL alone.
//! OpenZFS looks at the window only for a member with `resilver_txg` or
//! `rebuild_txg`, so while a job is stored, every member with a DTL has that key.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::position::{RESILVER, SCRUB};
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::object_type::ObjectType;
use crate::format::pool_state::BirthEntry;
use crate::format::{Guid, Txg, VdevId, words};
use crate::pool::engine::Engine;
use crate::pool::report::Report;
use crate::vdev::{Leaf, LeafState, Node, key};
use crate::volume::Volume;

/// Resilvers in a row that lost writes may spoil, before the next waits for a change.
const MAX_ATTEMPTS: u32 = 3;
/// A DTL may name txgs that were still to come when it was stored, but only a few.
const MAX_TXGS_AHEAD: u64 = 8;

/// The txgs between two others.
#[derive(Clone, Copy, Default)]
pub(super) struct Window {
    pub after: Txg,
    pub before: Txg,
}

impl Window {
    /// The smallest that holds the leaves' DTLs.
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

pub(super) fn is_stale(leaf: &Leaf) -> bool {
    leaf.is_working() && !leaf.state.is_complete()
}

/// The members that a job is on course to make whole.
#[derive(Default)]
pub(super) struct Patients {
    window: Window,
    /// Each with its losses at the start.
    members: Vec<(Arc<LeafState>, u64)>,
    /// The commit with which the intent logs of the job's time end.
    logs_end: Option<Txg>,
}

impl Patients {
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

    pub fn dismiss(&mut self) {
        self.members.clear();
    }

    /// Drops those that have missed some of the job, and marks all who only seem to be among them.
    pub fn review<'a>(&mut self, leaves: impl Iterator<Item = &'a Leaf>, txg: Txg) {
        let earlier = std::mem::take(&mut self.members);
        let before = self.window.before;
        for leaf in
            leaves.filter(|leaf| Window::around([*leaf]).is_some_and(|own| own.before <= before))
        {
            let unharmed = earlier.iter().find(|(state, losses)| {
                Arc::ptr_eq(state, &leaf.state) && state.losses.load(SeqCst) == *losses
            });
            match unharmed.filter(|_| leaf.is_working()) {
                Some(member) => self.members.push(member.clone()),
                None => leaf.state.disqualify(txg.max(self.window.before)),
            }
        }
    }

    /// No job reads a log that is being written, so the logs end before the job does.
    /// Call it in each commit once the copying is done; it returns whether they have.
    pub fn outlast_logs<'a>(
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

    pub fn discharge(&mut self) {
        for (state, _) in self.members.drain(..) {
            state.edit_missing(|missing| _ = missing.remove(0..self.window.before.0));
        }
    }
}

/// What the outcome of a resilver depends on.
#[derive(PartialEq, Eq)]
struct Circumstances {
    working: Vec<Guid>,
    is_pinned: bool,
}

struct Attempt {
    circumstances: Circumstances,
    losses: u64,
    /// Under the same circumstances.
    count: u32,
}

#[derive(Default)]
pub(super) struct Policy {
    /// The last resilver, as it began, for as long as a member stays stale.
    attempt: Option<Attempt>,
    /// A scrub gave way to a resilver, or has to follow a rebuild.
    pub is_scrub_owed: bool,
    /// A member may have come back, so a scrub may settle what the last one could not.
    may_scrub: bool,
    /// The vdevs whose unreadable blocks a scan has asked every member for, since one last came back.
    pub searched: BTreeSet<VdevId>,
    /// The rebuilds of the txgs before this one have been checked by a scrub.
    pub scrubbed: Txg,
}

impl Policy {
    /// An administrator has seen to the members, so another resilver is worth a try.
    pub fn take_heart(&mut self) {
        self.attempt = None;
        self.may_scrub = true;
        self.searched.clear();
    }
}

impl Engine {
    /// No stored txg can rightly be later.
    pub(super) fn horizon(&self) -> Txg {
        self.pipeline.gate.open() + MAX_TXGS_AHEAD
    }

    pub(super) fn load_dtls(&self) {
        for leaf in self.store.tree().leaves().filter(|leaf| !leaf.state.is_complete()) {
            leaf.state.edit_missing(|missing| _ = missing.remove(self.horizon().0..u64::MAX));
            if self.stalled.is_none() {
                // The import read from it before it knew what it had missed.
                leaf.state.checksum_errors.store(0, Relaxed);
            }
        }
    }

    /// No scan reaches the blocks that only a checkpoint has, or the copies that a removal is making.
    pub(super) fn are_dtls_pinned(&self) -> bool {
        self.dsl.mos.features.is_active(Feature::ZpoolCheckpoint) || self.is_removing()
    }

    fn next_attempt(&self) -> Option<Attempt> {
        let tree = self.store.tree();
        if !tree.leaves().any(is_stale) {
            return None;
        }
        let working = || tree.root.leaves().filter(|(_, leaf)| leaf.is_working());
        let circumstances = Circumstances {
            working: working().map(|(node, _)| node.guid).collect(),
            is_pinned: self.are_dtls_pinned(),
        };
        let losses = working().map(|(_, leaf)| leaf.state.losses.load(SeqCst)).sum();
        let count = match &self.jobs.scan.resilver.attempt {
            Some(last) if last.circumstances != circumstances => 1,
            Some(last) if last.losses == losses || last.count >= MAX_ATTEMPTS => return None,
            Some(last) => last.count + 1,
            None => 1,
        };
        Some(Attempt { circumstances, losses, count })
    }

    pub(super) fn is_resilver_due(&self) -> bool {
        let scan = &self.jobs.scan;
        self.store.is_writable()
            && !scan.rebuilds.is_active()
            && scan.current.function() != Some(RESILVER)
            && self.next_attempt().is_some()
    }

    /// The last txg in which a removal copied anything.
    async fn last_copy(&self) -> Result<Txg> {
        let (mos, mut last) = (&self.dsl.mos, Txg(0));
        for top in &self.store.tree().tops {
            let Some(births) = top.node.object(key::INDIRECT_BIRTHS) else { continue };
            let count = words::get(&mos.bonus(births, ObjectType::UINT64_METADATA).await?, 0);
            if let Some(index) = count.checked_sub(1) {
                let entry = mos.read_words(births, index.saturating_mul(2), 2).await?;
                last = last.max(BirthEntry::from_words(&entry).txg);
            }
        }
        Ok(last)
    }

    /// Starts the resilver or the scrub that should run, if it does not.
    pub(super) async fn choose_scan(&mut self) -> Result<()> {
        let (tree, scan) = (self.store.tree(), &self.jobs.scan);
        if scan.rebuilds.is_active() {
            return Ok(());
        }
        if scan.current.function() == Some(RESILVER) {
            // A member that came later waits for the next one, unless this has hardly begun.
            let is_waiting = |leaf| is_stale(leaf) && !scan.current.patients.has(leaf);
            let is_early =
                scan.current.status().is_some_and(|status| status.issued < status.total / 10);
            if !(is_early && tree.leaves().any(is_waiting)) {
                return Ok(());
            }
        }
        let stale = Window::around(tree.leaves().filter(|leaf| leaf.is_working()));
        if let Some((mut window, attempt)) = stale.zip(self.next_attempt()) {
            // A copy is newer than the pointers to it say.
            match self.last_copy().await {
                Ok(txg) if txg <= window.after => {}
                Err(error) if error.may_pass() => return Err(error),
                _ => window.after = Txg(0),
            }
            let scan = &mut self.jobs.scan;
            scan.resilver.attempt = Some(attempt);
            scan.resilver.is_scrub_owed |=
                scan.current.function() == Some(SCRUB) && scan.current.is_running();
            self.begin_scan(RESILVER, window).await;
            return Ok(());
        }
        if stale.is_none() {
            self.jobs.scan.resilver.attempt = None;
        }
        let scan = &mut self.jobs.scan;
        if scan.current.function().is_none() && std::mem::take(&mut scan.resilver.may_scrub) {
            self.jobs.scan.resilver.is_scrub_owed |= self.awaits_scrub();
        }
        let scan = &self.jobs.scan;
        if scan.resilver.is_scrub_owed && scan.current.function() != Some(RESILVER) {
            self.begin_scrub().await;
        }
        Ok(())
    }

    /// Takes `keys` off the members that `is_chosen` picks, and returns those.
    fn unmark(&mut self, keys: &[&str], is_chosen: impl Fn(&Leaf) -> bool) -> Result<Vec<Leaf>> {
        let is_marked = |node: &Node| {
            node.leaf.as_ref().is_some_and(&is_chosen)
                && keys.iter().any(|key| node.config.has(key))
        };
        let tree = self.store.tree();
        let marked = tree.root.leaves().filter(|(node, _)| is_marked(node));
        let marked: Vec<_> = marked.map(|(_, leaf)| leaf.clone()).collect();
        if !marked.is_empty() {
            self.edit_tree(|root| {
                root.visit_mut(&mut |node| {
                    if is_marked(node) {
                        keys.iter().for_each(|key| _ = node.config.remove(key));
                    }
                });
                Ok(())
            })?;
        }
        Ok(marked)
    }

    /// OpenZFS flags the members that must wait for the next resilver. Here their DTLs say so.
    pub(super) async fn undefer_resilvers(&mut self) -> Result<()> {
        let txg = self.pipeline.gate.open();
        for leaf in self.unmark(&[key::RESILVER_DEFER], |_| true)? {
            if !leaf.state.is_complete() {
                leaf.state.disqualify(txg);
            }
        }
        if self.dsl.mos.features.is_active(Feature::ResilverDefer) {
            self.dsl.mos.decrement(Feature::ResilverDefer).await?;
        }
        Ok(())
    }

    /// Keeps the keys that say which members are incomplete in step with their DTLs.
    pub(super) fn mark_members(&mut self) -> Result<()> {
        let (tree, scan) = (self.store.tree(), &self.jobs.scan);
        let mut marks = Vec::new();
        for top in tree.concrete() {
            let names = [
                scan.current.function().map(|_| key::RESILVER_TXG),
                scan.rebuilds.is_active_on(top.id).then_some(key::REBUILD_TXG),
            ];
            for (node, leaf) in top.node.leaves() {
                let Some(own) = Window::around([leaf]) else { continue };
                let lacking = names.into_iter().flatten().filter(|name| node.number(name) == 0);
                marks.extend(lacking.map(|name| (node.guid, name, own.before - 1)));
            }
        }
        for (guid, name, txg) in marks {
            self.edit_tree(|root| {
                Ok(root.find_mut(guid).map(|node| node.config.set(name, txg.0)))
            })?;
        }
        self.unmark(&[key::RESILVER_TXG, key::REBUILD_TXG], |leaf| leaf.state.is_complete())
            .map(drop)
    }

    pub(super) fn report_stale_members(&self, report: &mut Report, is_mending: bool) {
        let (tree, scan) = (self.store.tree(), &self.jobs.scan);
        for (node, leaf) in tree.root.leaves().filter(|(_, leaf)| is_stale(leaf)) {
            let is_patient = scan.rebuilds.has_patient(leaf)
                || (scan.current.function() == Some(RESILVER) && scan.current.patients.has(leaf));
            let remark = if is_patient { "(resilvering)" } else { "(awaiting resilver)" };
            report.remarks.insert(node.guid, remark.into());
            if is_mending || !self.store.is_writable() {
                continue;
            }
            let cause = if self.are_dtls_pinned() {
                "It is resilvered once more when the checkpoint is gone, or the removal has ended"
            } else {
                "Bring back any member that is away, then run 'zublk pool clear' to try again. If one is gone for good, 'zublk pool detach --accept-data-loss' gives up what only it has"
            };
            report.status.notices.push(format!("{} may still lack some data. {cause}.", leaf.path));
        }
    }
}
