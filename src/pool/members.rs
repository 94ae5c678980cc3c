//! Putting members into the tree, and taking them out.
//!
//! Invariants:
//! - A new member has every txg so far in its DTL before it is in the tree.
//! - No member leaves, or goes offline, unless the others have every txg that it has, and have just
//!   answered a probe and completed a commit.
//! - A change whose commit fails before its uberblock is due is undone at once.
//! - A member's labels are erased only after the commit that drops it.

use std::sync::Arc;

use super::{Hooks, Pool};
use crate::error::{Context, Result, refuse};
use crate::format::key::ConfigKey;
use crate::format::{Guid, Txg, label};
use crate::pool::commit::UnfinishedCommit;
use crate::units::format_size;
use crate::vdev::{Kind, Leaf, Node, Top, Tree, labels};

/// A member, with its parent and its top-level vdev.
pub struct TreeMember<'a> {
    pub top: &'a Top,
    pub parent: &'a Node,
    pub node: &'a Node,
    pub leaf: &'a Leaf,
}

impl<'a> TreeMember<'a> {
    pub fn all(tree: &'a Tree) -> impl Iterator<Item = Self> {
        tree.tops.iter().flat_map(move |top| {
            top.node.leaves().map(move |(node, leaf)| Self {
                top,
                parent: top.node.parent_of(node.guid).unwrap_or(&tree.root),
                node,
                leaf,
            })
        })
    }

    pub fn of(tree: &'a Tree, guid: Guid) -> Result<Self> {
        match Self::all(tree).find(|member| member.node.guid == guid) {
            Some(member) => Ok(member),
            None => refuse!("that is a group of members; name one of them"),
        }
    }

    /// Refuses a member that could not hold this one's data.
    pub fn check_fit(&self, new: &Leaf) -> Result<()> {
        let Some(info) = new.disk.as_ref().map(|disk| disk.info()) else { return Ok(()) };
        if u64::from(info.logical_sector) > 1 << self.top.ashift {
            refuse!(
                "{} has sectors of {} bytes, and {} needs at most {}",
                new.path,
                info.logical_sector,
                self.top.name(),
                1 << self.top.ashift
            );
        }
        if label::usable_size(info.size) < self.top.least_member_size() {
            let needed = self.top.least_member_size().next_multiple_of(label::LABEL_SIZE);
            refuse!(
                "{} is too small: it has {}, and a member of {} needs {} ({} bytes)",
                new.path,
                format_size(info.size),
                self.top.name(),
                format_size(needed + label::OVERHEAD),
                needed + label::OVERHEAD
            );
        }
        Ok(())
    }
}

impl Pool {
    /// Puts `new` beside a member, under a vdev of the kind `group`. Returns the tree as it was,
    /// for [`Self::commit_attach`].
    pub fn attach(
        &mut self,
        beside: Guid,
        mut new: Node,
        group: Kind,
        is_sequential: bool,
    ) -> Result<Arc<Tree>> {
        let (tree, open) = (self.store.tree(), self.pipeline.gate.open());
        let TreeMember { top, node, leaf: old, .. } = TreeMember::of(&tree, beside)?;
        let Some(leaf) = new.leaf.clone() else { return Ok(tree) };
        // Writes in flight in the open txg still use the old tree, so the new member misses that
        // txg too.
        leaf.state.lose(Txg::INITIAL..=open);
        new.config.set(
            if is_sequential { ConfigKey::RebuildTxg } else { ConfigKey::ResilverTxg },
            open.0,
        );
        new.config
            .set(ConfigKey::CreateTxg, node.config.u64(ConfigKey::CreateTxg).unwrap_or(open.0));
        let asize = leaf.disk.as_ref().map_or(top.asize, |disk| top.size_on(disk.info().size));
        self.edit_tree(|root| {
            if let Some(node) = root.find_mut(beside).filter(|_| old.path == leaf.path) {
                node.rename(&format!("{}/old", old.path));
            }
            root.graft(beside, new, group);
            // The vdev may shrink to fit the new member: the space past its last metaslab was never
            // used.
            root.children[top.id.0 as usize].config.set(ConfigKey::Asize, asize.min(top.asize));
            Ok(())
        })?;
        Ok(tree)
    }

    /// Commits the attach of a disk that is not a hot spare. If the attach is undone, its labels
    /// are erased.
    pub async fn commit_attach(
        &mut self,
        hooks: &mut impl Hooks,
        before: &Arc<Tree>,
        new: &Leaf,
    ) -> Result<()> {
        let committed = self.commit_or_restore(hooks, before).await;
        if !self.store.tree().leaves().any(|member| member.is(new)) {
            labels::erase(new).await;
        }
        committed
    }

    /// Commits an edit of the tree, or else goes back to `before`, so that `clear` finds the
    /// members that the pool had.
    pub async fn commit_or_restore(
        &mut self,
        hooks: &mut impl Hooks,
        before: &Arc<Tree>,
    ) -> Result<()> {
        let Err(error) = self.commit(hooks).await else { return Ok(()) };
        if matches!(self.unfinished, Some(UnfinishedCommit::Prepared(_))) {
            // Some member may have the uberblock, so the change cannot be undone.
            return Err(error)
                .at(|| "the change takes effect when 'zublk pool clear' resumes the pool");
        }
        let edited = self.store.tree();
        for leaf in before.leaves().filter(|leaf| !edited.leaves().any(|kept| kept.is(leaf))) {
            leaf.state.lose(self.pipeline.committed() + 1..=self.pipeline.gate.open());
        }
        self.edit_tree(|root| Ok(std::mem::replace(root, before.root.clone())))?;
        Err(error)
    }

    /// Refuses unless the other members can serve all of this one's data. It commits, and changes
    /// no member.
    pub async fn check_dispensable(&mut self, hooks: &mut impl Hooks, guid: Guid) -> Result<()> {
        let tree = self.store.tree();
        let TreeMember { top, leaf, .. } = TreeMember::of(&tree, guid)?;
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
        // Only a commit reveals a member that cannot write, or has lost earlier writes.
        self.config.is_dirty = true;
        self.commit_unattributed(hooks).await.and_then(|()| check_txgs())
    }

    pub async fn drop_member(&mut self, hooks: &mut impl Hooks, guid: Guid) -> Result<()> {
        let tree = self.store.tree();
        let TreeMember { top, parent, node, leaf } = TreeMember::of(&tree, guid)?;
        let is_original = parent.children[0].guid == guid;
        let replacement = parent.children.last().filter(|_| is_original);
        let kept_spare = replacement
            .filter(|replacement| replacement.number(ConfigKey::IsSpare) != 0)
            // A distributed spare cannot become an ordinary member.
            .filter(|replacement| replacement.kind != Kind::DistributedSpare)
            .map(|replacement| replacement.guid);
        // A hot spare is released once the member that it covered for has been replaced.
        let frees_spare = parent.kind == Kind::Replacing
            && top.node.parent_of(parent.guid).is_some_and(|above| above.kind == Kind::Spare);
        let old_path = format!("{}/old", leaf.path);
        self.edit_tree(|root| {
            let replacement = replacement.and_then(|replacement| root.find_mut(replacement.guid));
            if let Some(replacement) = replacement.filter(|_| kept_spare.is_some() || frees_spare) {
                replacement.config.remove(ConfigKey::IsSpare);
                replacement.config.set(ConfigKey::Unspare, 1u64);
            }
            for sibling in
                root.find_mut(parent.guid).into_iter().flat_map(|group| &mut group.children)
            {
                if sibling.config.string(ConfigKey::Path) == Some(&old_path) {
                    sibling.rename(&leaf.path);
                }
            }
            root.prune(guid);
            Ok(())
        })?;
        kept_spare.into_iter().for_each(|spare| self.spares.forget(spare));
        self.commit_or_restore(hooks, &tree).await?;
        if node.number(ConfigKey::IsSpare) != 0 {
            self.spares.take_back(node).await;
        } else if let Some(disk) = leaf.disk.as_ref().filter(|_| !leaf.state.is_hung()) {
            // Use a new `Leaf`, since this one may be offline. Labels left on it would look like a
            // member's.
            labels::erase(&Leaf::new(&leaf.path, Some(disk.clone()))).await;
        }
        Ok(())
    }

    pub fn is_replacing(&self) -> bool {
        let tree = self.store.tree();
        tree.root
            .descendants()
            .iter()
            .any(|node| matches!(node.kind, Kind::Replacing | Kind::Spare))
    }
}
