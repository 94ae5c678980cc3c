//! When to resilver or scrub, and the config keys that mark incomplete members.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::Scan;
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::format::object_type::ObjectType;
use crate::format::pool_state::BirthEntry;
use crate::format::pool_state::ScanFunction;
use crate::format::{Guid, Txg, VdevId, words};
use crate::pool::Pool;
use crate::pool::dtl::{Window, is_stale};
use crate::pool::report::Report;
use crate::vdev::{Leaf, Node};

/// How many resilvers in a row may fail through lost writes. The next waits until the
/// [`Conditions`] change.
const MAX_ATTEMPTS: u32 = 3;

/// What the outcome of a resilver depends on.
#[derive(PartialEq, Eq)]
struct Conditions {
    working: Vec<Guid>,
    is_pinned: bool,
}

struct Attempt {
    conditions: Conditions,
    losses: u64,
    /// Consecutive attempts under the same conditions.
    count: u32,
}

#[derive(Default)]
pub(super) struct Policy {
    /// The conditions at the start of the last resilver. Kept while any member is stale.
    attempt: Option<Attempt>,
    /// A scrub was interrupted by a resilver, or has to follow a rebuild.
    pub is_scrub_pending: bool,
    /// A member may have come back, so a scrub may repair what the last one could not.
    may_scrub: bool,
    /// The vdevs on which a scan has tried every member for the unreadable blocks. Cleared when a
    /// member comes back.
    pub searched: BTreeSet<VdevId>,
    /// The rebuilds of the txgs before this one have been checked by a scrub.
    pub scrubbed: Txg,
}

impl Policy {
    pub fn reset_attempts(&mut self) {
        self.attempt = None;
        self.may_scrub = true;
        self.searched.clear();
    }
}

/// Whether DTLs must be kept after a scan, because no scan reaches the blocks that only a
/// checkpoint has, or the copies that a removal is making.
pub(super) fn are_dtls_pinned(pool: &Pool) -> bool {
    pool.dsl.mos.features.is_active(Feature::ZpoolCheckpoint) || pool.is_removing()
}

/// The last txg in which a removal copied anything.
async fn last_copy(pool: &Pool) -> Result<Txg> {
    let (mos, mut last) = (&pool.dsl.mos, Txg(0));
    for top in &pool.store.tree().tops {
        let Some(births) = top.node.object(ConfigKey::IndirectBirths) else { continue };
        let count = words::get(&mos.bonus(births, ObjectType::UINT64_METADATA).await?, 0);
        if let Some(index) = count.checked_sub(1) {
            let entry = mos.read_words(births, index.saturating_mul(2), 2).await?;
            last = last.max(BirthEntry::from_words(&entry).txg);
        }
    }
    Ok(last)
}

/// Removes `keys` from the members that `is_chosen` selects, and returns the members changed.
fn unmark(
    pool: &mut Pool,
    keys: &[ConfigKey],
    is_chosen: impl Fn(&Leaf) -> bool,
) -> Result<Vec<Leaf>> {
    let is_marked = |node: &Node| {
        node.leaf.as_ref().is_some_and(&is_chosen) && keys.iter().any(|key| node.config.has(key))
    };
    let tree = pool.store.tree();
    let marked = tree.root.leaves().filter(|(node, _)| is_marked(node));
    let marked: Vec<_> = marked.map(|(_, leaf)| leaf.clone()).collect();
    if !marked.is_empty() {
        pool.edit_tree(|root| {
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

/// Clears OpenZFS's flags on members whose resilver is deferred. zublk tracks that in the DTLs.
pub(super) async fn undefer_resilvers(pool: &mut Pool) -> Result<()> {
    let txg = pool.pipeline.gate.open();
    for leaf in unmark(pool, &[ConfigKey::ResilverDefer], |_| true)? {
        if !leaf.state.is_complete() {
            leaf.state.disqualify(txg);
        }
    }
    if pool.dsl.mos.features.is_active(Feature::ResilverDefer) {
        pool.dsl.mos.decrement(Feature::ResilverDefer).await?;
    }
    Ok(())
}

impl Scan {
    fn next_attempt(&self, pool: &Pool) -> Option<Attempt> {
        let tree = pool.store.tree();
        if !tree.leaves().any(is_stale) {
            return None;
        }
        let working = || tree.root.leaves().filter(|(_, leaf)| leaf.is_working());
        let conditions = Conditions {
            working: working().map(|(node, _)| node.guid).collect(),
            is_pinned: are_dtls_pinned(pool),
        };
        let losses = working().map(|(_, leaf)| leaf.state.losses.load(SeqCst)).sum();
        let count = match &self.resilver.attempt {
            Some(last) if last.conditions != conditions => 1,
            Some(last) if last.losses == losses || last.count >= MAX_ATTEMPTS => return None,
            Some(last) => last.count + 1,
            None => 1,
        };
        Some(Attempt { conditions, losses, count })
    }

    pub(super) fn is_resilver_due(&self, pool: &Pool) -> bool {
        pool.store.is_writable()
            && !pool.rebuilds.is_active()
            && self.current.function() != Some(ScanFunction::Resilver)
            && self.next_attempt(pool).is_some()
    }

    /// Starts a resilver or a scrub if one is due and not running yet.
    pub(super) async fn choose_scan(&mut self, pool: &mut Pool) -> Result<()> {
        let tree = pool.store.tree();
        if pool.rebuilds.is_active() {
            return Ok(());
        }
        if self.current.function() == Some(ScanFunction::Resilver) {
            // A member that became stale later waits for the next resilver, unless this one is
            // under 10% done.
            let is_waiting = |leaf| is_stale(leaf) && !self.current.targets.has(leaf);
            let is_early =
                self.current.status().is_some_and(|status| status.issued < status.total / 10);
            if !(is_early && tree.leaves().any(is_waiting)) {
                return Ok(());
            }
        }
        let stale = Window::around(tree.leaves().filter(|leaf| leaf.is_working()));
        if let Some((mut window, attempt)) = stale.zip(self.next_attempt(pool)) {
            // A removal's copies are newer than their blocks' birth txgs, so if any were made after
            // the window's start, resilver from txg 0.
            match last_copy(pool).await {
                Ok(txg) if txg <= window.after => {}
                Err(error) if error.is_transient() => return Err(error),
                _ => window.after = Txg(0),
            }
            self.resilver.attempt = Some(attempt);
            self.resilver.is_scrub_pending |=
                self.current.function() == Some(ScanFunction::Scrub) && self.current.is_running();
            self.begin_scan(pool, ScanFunction::Resilver, window).await;
            return Ok(());
        }
        if stale.is_none() {
            self.resilver.attempt = None;
        }
        if self.current.function().is_none() && std::mem::take(&mut self.resilver.may_scrub) {
            self.resilver.is_scrub_pending |= self.awaits_scrub(pool);
        }
        if self.resilver.is_scrub_pending && self.current.function() != Some(ScanFunction::Resilver)
        {
            self.begin_scrub(pool).await;
        }
        Ok(())
    }

    /// Keeps the keys that say which members are incomplete in step with their DTLs.
    pub(super) fn mark_members(&self, pool: &mut Pool) -> Result<()> {
        let tree = pool.store.tree();
        let mut marks = Vec::new();
        for top in tree.concrete() {
            let names = [
                self.current.function().map(|_| ConfigKey::ResilverTxg),
                pool.rebuilds.is_active_on(top.id).then_some(ConfigKey::RebuildTxg),
            ];
            for (node, leaf) in top.node.leaves() {
                let Some(own) = Window::around([leaf]) else { continue };
                let lacking = names.into_iter().flatten().filter(|&name| node.number(name) == 0);
                marks.extend(lacking.map(|name| (node.guid, name, own.before - 1)));
            }
        }
        for (guid, name, txg) in marks {
            pool.edit_tree(|root| {
                Ok(root.find_mut(guid).map(|node| node.config.set(name, txg.0)))
            })?;
        }
        unmark(pool, &[ConfigKey::ResilverTxg, ConfigKey::RebuildTxg], |leaf| {
            leaf.state.is_complete()
        })
        .map(drop)
    }

    pub(super) fn report_stale_members(
        &self,
        pool: &Pool,
        report: &mut Report,
        is_repairing: bool,
    ) {
        let tree = pool.store.tree();
        for (node, leaf) in tree.root.leaves().filter(|(_, leaf)| is_stale(leaf)) {
            let is_target = self.is_resilvering() && self.current.targets.has(leaf);
            let remark = if is_target { "(resilvering)" } else { "(awaiting resilver)" };
            // Keep the remark that a rebuild has set for its targets.
            report.remarks.entry(node.guid).or_insert(remark.into());
            if is_repairing || !pool.store.is_writable() {
                continue;
            }
            let cause = if are_dtls_pinned(pool) {
                "It will be resilvered again once the checkpoint is discarded or the removal has \
                 ended"
            } else {
                "Bring any missing member online, then run 'zublk pool clear' to try again. If \
                 one is gone for good, 'zublk pool detach --accept-data-loss' detaches it and \
                 loses the data that only it holds"
            };
            report.status.notices.push(format!("{} may still lack some data. {cause}.", leaf.path));
        }
    }
}
