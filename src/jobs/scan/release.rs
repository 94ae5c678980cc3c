//! Detaching the members that have been replaced, once no scan needs them.
//!
//! Invariant: no member leaves while it may have the only good copy of a block: before a scrub has
//! checked a sequential rebuild, or while the error log has blocks that no scan has tried to read
//! from it. Only `--accept-data-loss` overrides this.

use super::Scan;
use crate::error::{Error, Result};
use crate::format::key::ConfigKey;
use crate::format::{Guid, Txg};
use crate::jobs::JobSet;
use crate::pool::Pool;
use crate::pool::members::TreeMember;
use crate::pool::report::Report;
use crate::vdev::{Kind, Node, Tree};

fn is_whole(node: &Node) -> bool {
    node.leaves().any(|(_, leaf)| leaf.is_working() && leaf.state.is_complete())
}

/// The child of a `replacing` or `spare` vdev that another has taken over from.
fn replaced_child(group: &Node) -> Option<&Node> {
    let (first, last) = (group.children.first()?, group.children.last()?);
    let stays = |node: &Node| node.number(ConfigKey::Unspare) != 0 && is_whole(node);
    let child = match group.kind {
        Kind::Replacing if is_whole(last) => first,
        Kind::Spare if stays(last) => first,
        Kind::Spare if stays(first) => last,
        Kind::Spare if group.children.len() > 2 && is_whole(last) => &group.children[1],
        _ => return None,
    };
    Some(child).filter(|child| child.leaf.is_some() && group.children.len() > 1)
}

/// The members that have been replaced, and the hot spares that are no longer needed.
fn replaced_members(tree: &Tree) -> impl Iterator<Item = TreeMember<'_>> {
    let children = tree.root.descendants().into_iter().filter_map(replaced_child);
    let members = children.filter_map(|child| TreeMember::of(tree, child.guid).ok());
    members.filter(|member| !member.top.depends_on(member.leaf))
}

/// Whether the member was the last to join its vdev, so that detaching it restores the earlier
/// layout.
fn joined_last(member: &TreeMember<'_>) -> bool {
    let is_exchange = |node: &Node| matches!(node.kind, Kind::Replacing | Kind::Spare);
    member.parent.children.last().is_some_and(|last| last.guid == member.node.guid)
        && (is_exchange(member.parent)
            || !member.top.node.descendants().into_iter().any(is_exchange))
}

impl Scan {
    pub(super) fn has_unchecked_rebuild(&self, pool: &Pool) -> bool {
        let tree = pool.store.tree();
        let mut rebuilt = pool.rebuilds.completed_since(self.resilver.scrubbed);
        rebuilt.any(|vdev| tree.concrete().any(|top| top.id == vdev))
    }

    /// Why a member may have the only good copy of a block, whatever the DTLs say.
    pub fn reason_to_keep(&self, pool: &Pool, member: &TreeMember<'_>) -> Option<String> {
        let TreeMember { top, leaf, .. } = member;
        let mut rebuilt = pool.rebuilds.completed_since(self.resilver.scrubbed);
        let cause = if rebuilt.any(|vdev| vdev == top.id) && !joined_last(member) {
            "no scrub has checked the rebuild yet"
        } else if self.count_data_errors() > 0
            && !self.resilver.searched.contains(&top.id)
            && !(joined_last(member) && leaf.state.misses(Txg::INITIAL))
        {
            "the pool has unreadable blocks"
        } else {
            return None;
        };
        Some(format!(
            "{} may have the only good copy of some data, as {cause}. Bring any missing member \
             online, and let 'zublk pool scrub' run to its end",
            leaf.path
        ))
    }

    /// Whether a rebuild or a replacement needs only a scrub to finish.
    pub(super) fn awaits_scrub(&self, pool: &Pool) -> bool {
        self.has_unchecked_rebuild(pool)
            || replaced_members(&pool.store.tree())
                .any(|member| self.reason_to_keep(pool, &member).is_some())
    }

    /// A replaced member that can be detached now.
    pub(super) fn replaced_member(&self, pool: &Pool) -> Option<Guid> {
        pool.check_no_checkpoint("detach").ok()?;
        let tree = pool.store.tree();
        let free =
            replaced_members(&tree).find(|member| self.reason_to_keep(pool, member).is_none());
        free.map(|member| member.node.guid)
    }

    pub(super) async fn finish_replacements(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
    ) -> Result<()> {
        let finished = async {
            while let Some(guid) = jobs.own().replaced_member(pool) {
                let tree = pool.store.tree();
                let TreeMember { top, leaf, .. } = TreeMember::of(&tree, guid)?;
                // The replacement may have failed since its last write, so probe the other members.
                if !top.silent_leaves(Some(leaf)).await.is_empty() {
                    break;
                }
                match pool.check_dispensable(jobs, guid).await {
                    Ok(()) if jobs.own().replaced_member(pool) == Some(guid) => {
                        pool.drop_member(jobs, guid).await?
                    }
                    Ok(()) | Err(Error::Refused(_)) => break,
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        };
        let finished = finished.await;
        jobs.own().is_detach_due = false;
        finished
    }

    pub(super) fn report_held_members(&self, pool: &Pool, report: &mut Report, is_scanning: bool) {
        let tree = pool.store.tree();
        let doubts = replaced_members(&tree)
            .filter(|_| !is_scanning)
            .filter_map(|member| self.reason_to_keep(pool, &member));
        report
            .status
            .notices
            .extend(doubts.map(|doubt| format!("{doubt}. Until then it stays attached.")));
    }
}
