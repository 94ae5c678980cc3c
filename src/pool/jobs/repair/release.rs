//! When a member may be let go.
//!
//! Invariants:
//! - No member leaves, or goes offline, unless the others have every txg that it has, and have
//!   just been seen to answer and to take a commit.
//! - No member leaves while it may have the only good copy of a block: before a scrub has checked
//!   a sequential rebuild, or while blocks are listed as lost that it has not been asked for.
//!   Only `--accept-data-loss` overrides this second rule.

use super::members::Seat;
use crate::error::{Error, Result, refuse};
use crate::format::{Guid, Txg};
use crate::pool::engine::Engine;
use crate::pool::report::Report;
use crate::vdev::{Kind, Node, Tree, key};

fn is_whole(node: &Node) -> bool {
    node.leaves().any(|(_, leaf)| leaf.is_working() && leaf.state.is_complete())
}

/// The child of a `replacing` or `spare` vdev that another has taken over from.
fn relieved_child(group: &Node) -> Option<&Node> {
    let (first, last) = (group.children.first()?, group.children.last()?);
    let stays = |node: &Node| node.number(key::UNSPARE) != 0 && is_whole(node);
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
fn relieved(tree: &Tree) -> impl Iterator<Item = Seat<'_>> {
    let children = tree.root.descendants().into_iter().filter_map(relieved_child);
    let seats = children.filter_map(|child| Seat::of(tree, child.guid).ok());
    seats.filter(|seat| !seat.top.depends_on(seat.leaf))
}

/// Whether it joined its vdev last, so that the vdev is as it was without it.
fn is_newcomer(seat: &Seat<'_>) -> bool {
    let is_exchange = |node: &Node| matches!(node.kind, Kind::Replacing | Kind::Spare);
    seat.parent.children.last().is_some_and(|last| last.guid == seat.node.guid)
        && (is_exchange(seat.parent) || !seat.top.node.descendants().into_iter().any(is_exchange))
}

impl Engine {
    /// Refuses unless the other members can stand in for this one. It commits, and changes no member.
    pub(super) async fn check_dispensable(&mut self, guid: Guid) -> Result<()> {
        let tree = self.store.tree();
        let Seat { top, leaf, .. } = Seat::of(&tree, guid)?;
        let check_txgs = || {
            if top.depends_on(leaf) {
                refuse!(
                    "no valid replicas: the other members lack data that only {} has",
                    leaf.path
                );
            }
            Ok(())
        };
        check_txgs()?;
        let silent = top.silent_leaves(Some(leaf)).await;
        if let Some(other) = silent.first().filter(|_| top.depends_on_without(leaf, &silent)) {
            refuse!(
                "no valid replicas: {} does not answer, so {} is needed",
                other.path,
                leaf.path
            );
        }
        // A member that cannot write, or has lost what it was given, shows it only in a commit.
        self.config.is_dirty = true;
        let caller = self.caller.take();
        let committed = self.commit().await;
        self.caller = caller;
        committed.and_then(|()| check_txgs())
    }

    pub(super) fn has_unchecked_rebuild(&self) -> bool {
        let (tree, scan) = (self.store.tree(), &self.jobs.scan);
        let mut rebuilt = scan.rebuilds.completed_since(scan.resilver.scrubbed);
        rebuilt.any(|vdev| tree.concrete().any(|top| top.id == vdev))
    }

    /// Why a member may have the only good copy of a block, whatever the DTLs say.
    pub(super) fn doubt_about(&self, seat: &Seat<'_>) -> Option<String> {
        let (scan, Seat { top, leaf, .. }) = (&self.jobs.scan, seat);
        let mut rebuilt = scan.rebuilds.completed_since(scan.resilver.scrubbed);
        let cause = if rebuilt.any(|vdev| vdev == top.id) && !is_newcomer(seat) {
            "no scrub has checked the rebuild yet"
        } else if self.count_data_errors() > 0
            && !scan.resilver.searched.contains(&top.id)
            && !(is_newcomer(seat) && leaf.state.misses(Txg::INITIAL))
        {
            "the pool has unreadable blocks"
        } else {
            return None;
        };
        Some(format!(
            "{} may have the only good copy of some data, as {cause}. Bring back any member that is away, and let 'zublk pool scrub' run to its end",
            leaf.path
        ))
    }

    /// Whether a rebuild or a replacement is over but for a scrub.
    pub(super) fn awaits_scrub(&self) -> bool {
        self.has_unchecked_rebuild()
            || relieved(&self.store.tree()).any(|seat| self.doubt_about(&seat).is_some())
    }

    /// A relieved member that nothing holds back.
    pub(super) fn relieved_member(&self) -> Option<Guid> {
        self.check_no_checkpoint("detach").ok()?;
        let tree = self.store.tree();
        let free = relieved(&tree).find(|seat| self.doubt_about(seat).is_none());
        free.map(|seat| seat.node.guid)
    }

    pub(super) async fn finish_replacements(&mut self) -> Result<()> {
        let finished = async {
            while let Some(guid) = self.relieved_member() {
                let tree = self.store.tree();
                let Seat { top, leaf, .. } = Seat::of(&tree, guid)?;
                // The one that takes over may have died since its last write.
                if !top.silent_leaves(Some(leaf)).await.is_empty() {
                    break;
                }
                match self.check_dispensable(guid).await {
                    Ok(()) if self.relieved_member() == Some(guid) => {
                        self.drop_member(guid).await?
                    }
                    Ok(()) | Err(Error::Refused(_)) => break,
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        };
        let finished = finished.await;
        self.jobs.members.is_detach_due = false;
        finished
    }

    pub(super) fn report_held_members(&self, report: &mut Report, is_scanning: bool) {
        let tree = self.store.tree();
        let doubts =
            relieved(&tree).filter(|_| !is_scanning).filter_map(|seat| self.doubt_about(&seat));
        report.status.notices.extend(doubts.map(|doubt| format!("{doubt}. Until then it stays.")));
    }
}
