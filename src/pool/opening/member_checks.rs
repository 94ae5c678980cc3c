//! Checking at import how current each member is. Only [`MemberChecks::wipe_stale_labels`],
//! [`MemberChecks::repair_recent`] and [`MemberChecks::finish_commit`] write.
//!
//! Invariants:
//! - A writable import never chooses between two histories: the user does.
//! - It goes on without a member that alone has some data only if a flag says so.
//! - It builds on an uberblock only once that is as redundant as the data.

use super::discover::{Found, Member};
use super::open::Opened;
use crate::block::Store;
use crate::error::{Context, Error, Result, refuse};
use crate::format::key::ConfigKey;
use crate::format::pool_state::PoolState;
use crate::format::uberblock::Uberblock;
use crate::format::{RangeSet, Txg, VdevId};
use crate::pool::api::ImportOptions;
use crate::pool::config::{self};
use crate::runtime::join_all;
use crate::vdev::label_set::txg_of;
use crate::vdev::{Admission, Class, CommitHistory, Conflict, Effort, Leaf, labels};

const OVERRIDE: &str = "--allow-incomplete imports the pool without them";

/// Txgs that the pool had on a vdev, and that the available members lack.
struct Lack {
    vdev: VdevId,
    txgs: RangeSet,
    cause: String,
}

#[derive(Default)]
pub struct MemberChecks {
    admissions: Vec<(VdevId, Leaf, Admission)>,
    /// Commits were cut short, and some member shows nothing after this txg.
    uneven_after: Option<Txg>,
    /// The members that lack only the last uberblock of their vdev.
    cut_short: Vec<(VdevId, Leaf)>,
    lacks: Vec<Lack>,
    conflicts: Vec<String>,
    pub remarks: Vec<String>,
}

impl Found {
    /// Compares every member with the history that ends in `newest`, and fills in the DTLs.
    pub fn check_members(&self, opened: &Opened, newest: &Uberblock) -> MemberChecks {
        let (tree, mut checks) = (opened.dsl.mos.store.tree(), MemberChecks::default());
        let (base, next) = (config::last_txg(&opened.uberblock), newest.txg + 1);
        let mut present = Vec::new();
        for top in &tree.tops {
            for (node, leaf) in top.node.leaves().filter(|(_, leaf)| leaf.disk.is_some()) {
                present.extend(self.member(node.guid).map(|member| (top, node, leaf, member)));
            }
        }
        present
            .sort_by_key(|(.., member)| std::cmp::Reverse(member.set.newest().map(|one| one.txg)));
        let mut history = CommitHistory::new(newest, Txg(0), txg_of(&opened.config.list));
        present.iter().for_each(|(top, .., member)| history.learn(top.id, &member.set));
        let mut uneven = Vec::new();
        let mut note = |member: &Member, conflict: Conflict| {
            checks.conflicts.push(format!("{} {conflict}", member.path.display()));
        };
        for &(top, node, leaf, member) in &present {
            for copy in &member.copies {
                history.check(&copy.set).unwrap_or_else(|conflict| note(copy, conflict));
                checks.remarks.push(format!(
                    "{} is a copy of {}, and is not used.",
                    copy.path.display(),
                    member.path.display()
                ));
            }
            match history.judge(&tree, top, leaf, &member.set) {
                Err(conflict) => note(member, conflict),
                Ok(mut admission) => {
                    if let Some(format) = &member.format {
                        admission.is_unproven = true;
                        admission.leftovers.extend(&format.labels);
                    }
                    let is_cut_short = !node.is_marked_out() && !admission.is_behind();
                    if is_cut_short && admission.reached < history.given_to(top) {
                        uneven.push(admission.reached);
                        checks.cut_short.push((top.id, leaf.clone()));
                    }
                    checks.admissions.push((top.id, leaf.clone(), admission));
                }
            }
        }
        // A disk with the guid of a mirror was the last member of that mirror, in its own history.
        for group in tree.root.descendants().into_iter().filter(|node| !node.children.is_empty()) {
            let survivor = self.members.get(&group.guid).or(self.former.get(&group.guid));
            let is_present =
                |survivor: &&Member| present.iter().any(|entry| entry.3.path == survivor.path);
            let is_final = |survivor: &&Member| {
                survivor.set.committed_config().and_then(|own| own.u64(ConfigKey::Guid))
                    == Some(group.guid.0)
            };
            if let Some(survivor) = survivor.filter(|survivor| {
                is_final(survivor) && !is_present(survivor) && base == newest.txg
            }) {
                note(survivor, Conflict::Diverged { own: survivor.set.completed() });
            }
        }
        // A member that was out of use at the last commit lacks all log blocks written since.
        for (_, leaf) in tree.root.leaves().filter(|(node, _)| node.is_marked_out()) {
            leaf.state.lose(base + 1..=next);
        }
        for (vdev, leaf, admission) in &checks.admissions {
            let Ok(top) = tree.top(*vdev) else { continue };
            let txgs = admission.record_lag(top, leaf, next);
            if !txgs.is_empty() {
                let cause = format!("{} {}", leaf.path, Conflict::OlderCopy);
                checks.lacks.push(Lack { vdev: *vdev, txgs, cause });
                uneven.push(admission.reached);
            }
        }
        checks.uneven_after = uneven.into_iter().min();
        for top in tree.concrete().filter(|top| top.is_whole_with(Leaf::is_working)) {
            let txgs = top.txgs_away();
            if !txgs.is_empty() {
                checks.lacks.push(Lack { vdev: top.id, cause: top.describe_lack(&txgs), txgs });
            }
        }
        for (vdev, leaf, admission) in &checks.admissions {
            let Ok(top) = tree.top(*vdev) else { continue };
            admission.record_doubt(top, leaf, next);
            if admission.is_unproven && leaf.state.misses(Txg::INITIAL) {
                checks.remarks.push(format!(
                    "{} may have changed since the pool last used it, so all of it needs a \
                     resilver.",
                    leaf.path
                ));
            }
        }
        checks.remarks.extend(checks.conflicts.iter().map(|conflict| format!("{conflict}.")));
        checks
    }
}

impl MemberChecks {
    /// Refuses a writable import that would mix two histories, or go on without flushed writes.
    pub async fn check(
        &mut self,
        opened: &Opened,
        newest: &Uberblock,
        options: &ImportOptions,
    ) -> Result<()> {
        if !self.conflicts.is_empty() {
            refuse!(
                "the members have different histories: {}. Import the side to keep by naming its members with -d; 'zublk pool online -f' then overwrites the other",
                self.conflicts.join("; ")
            );
        }
        let tree = opened.dsl.mos.store.tree();
        let has_logs = opened.uberblock.txg == newest.txg
            && opened.config.list.u64(ConfigKey::State) == Some(u64::from(PoolState::Active));
        for Lack { vdev, txgs: lacking, cause: lack } in &self.lacks {
            let top = tree.top(*vdev)?;
            let is_log = top.class() == Class::Log;
            if options.allow_incomplete || (is_log && options.allow_missing_log) {
                // These txgs are lost. Drop them from the DTLs, so that no resilver or log replay
                // waits for them.
                for leaf in top.leaves().filter(|leaf| leaf.is_working()) {
                    leaf.state.edit_missing(|missing| {
                        lacking.iter().for_each(|txgs| _ = missing.remove(txgs));
                    });
                }
                self.remarks.push(format!(
                    "{lack}. Those writes are discarded; a scrub lists what is lost."
                ));
                continue;
            }
            if has_logs && lacking.overlaps(newest.txg.0 + 1..newest.txg.0 + 2) {
                refuse!("{lack}, perhaps flushed ones; bring that member back, or {OVERRIDE}");
            }
            // A DTL may list txgs that the member does have, so read the blocks to find out.
            let Some(first) = lacking.iter().next().filter(|_| !is_log) else { continue };
            let is_in_doubt = |birth: Txg| lacking.overlaps(birth.0..birth.0.saturating_add(1));
            match opened.verify(Txg(first.start.saturating_sub(1)), is_in_doubt).await {
                Err(error) if matches!(error.root(), Error::Io(_)) => return Err(error),
                Err(error) => refuse!("{lack} ({error}); bring that member back, or {OVERRIDE}"),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// Adds the likely cause to the failure of an import on members that are behind.
    pub fn explain(&self, error: Error) -> Error {
        match self.lacks.first().filter(|_| matches!(error.root(), Error::NoReplicas)) {
            Some(lack) => {
                Error::At { place: format!("{} ({OVERRIDE})", lack.cause), cause: Box::new(error) }
            }
            None => error,
        }
    }

    /// Wipes the stale labels, which must be gone before the first commit.
    pub async fn wipe_stale_labels(&self, store: &Store) -> Result<()> {
        let tree = store.tree();
        for (vdev, leaf, admission) in &self.admissions {
            let Some(disk) = leaf.working_disk() else { continue };
            admission.wipe_stale_labels(tree.top(*vdev)?, disk).await.at(|| &leaf.path)?;
        }
        Ok(())
    }

    /// Verifies and repairs the blocks of recent txgs. A member that missed an uberblock in a power
    /// cut has that txg's blocks, but a disk image taken just before has not, and only reading them
    /// tells the two apart.
    pub async fn repair_recent(&self, opened: &Opened) {
        let Some(after) = self.uneven_after else { return };
        let store = &opened.dsl.mos.store;
        store.allow_writes();
        for (_, mut walk) in opened.walks(after) {
            while let Some(visit) = walk.next().await {
                // A block that no member has is left for a scrub to report.
                let _ = store.verify(&visit.pointer, Effort::Thorough).await;
            }
        }
    }

    /// Writes the newest uberblock to the members that a power cut kept it from. Call it after
    /// [`Self::repair_recent`]. The import's commit reuses what that txg freed, so if it were cut
    /// short too, the loss of one member could leave the others with only a damaged older txg.
    pub async fn finish_commit(&self, opened: &Opened) {
        let (tree, uberblock) = (&opened.dsl.mos.store.tree(), &opened.uberblock);
        let txg = uberblock.txg;
        let writes = self.cut_short.iter().map(async |(vdev, leaf)| {
            leaf.flush(txg..=txg + 1).await;
            // An uberblock would hide that the member lacks some of its blocks.
            if let (Ok(top), false) = (tree.top(*vdev), leaf.state.misses(txg)) {
                let is_multihost = uberblock.mmp_delay != 0;
                labels::write_to_rings(top, leaf, uberblock, is_multihost).await;
                leaf.flush(txg..=txg + 1).await;
            }
        });
        join_all(writes).await;
    }
}
