//! Attaching, replacing and detaching members.
//!
//! Invariants:
//! - A new member has every txg so far in its DTL before it is in the tree.
//! - A member leaves only when [`super::release`] lets it.
//! - A change whose commit fails before its uberblock is due is taken back at once.
//! - Its labels are erased only after the commit that drops it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::position::RESILVER;
use crate::error::{Context, Result, refuse};
use crate::format::feature::Feature;
use crate::format::{Guid, Txg, VdevId, label};
use crate::pool::api::{Reply, VdevCommand};
use crate::pool::commit::Stalled;
use crate::pool::engine::Engine;
use crate::pool::opening::{discover, layout};
use crate::units::format_size;
use crate::vdev::{Class, Kind, Leaf, Node, Shape, Top, Tree, key, labels};

/// A member, and where it stands.
pub(super) struct Seat<'a> {
    pub top: &'a Top,
    pub parent: &'a Node,
    pub node: &'a Node,
    pub leaf: &'a Leaf,
}

impl<'a> Seat<'a> {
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
        match Self::all(tree).find(|seat| seat.node.guid == guid) {
            Some(seat) => Ok(seat),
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

impl Engine {
    /// Every `VdevCommand` but `Add`.
    pub async fn change_member(&mut self, command: VdevCommand) -> Result<Reply> {
        let remarks = match command {
            VdevCommand::Attach { vdev, member, sequential, force } => {
                self.attach(&vdev, &member, sequential, force).await.map(|()| Vec::new())
            }
            VdevCommand::Replace { vdev, member, sequential, force } => {
                self.replace(&vdev, member, sequential, force).await.map(|()| Vec::new())
            }
            VdevCommand::Detach { vdev } => {
                self.detach(self.find_vdev(&vdev)?.1, false).await.map(|()| Vec::new())
            }
            VdevCommand::DetachAcceptingLoss { vdev } => {
                self.detach(self.find_vdev(&vdev)?.1, true).await.map(|()| Vec::new())
            }
            VdevCommand::Online { vdev, expand } => self.online(&vdev, expand, false).await,
            VdevCommand::Rejoin { vdev, expand } => self.online(&vdev, expand, true).await,
            VdevCommand::Offline { vdev, temporary, fault } => {
                self.offline(&vdev, temporary, fault).await.map(|()| Vec::new())
            }
            VdevCommand::Trim { vdevs, cancel, rate } => {
                self.trim(&vdevs, cancel, rate).await.map(|()| Vec::new())
            }
            VdevCommand::Add { .. } => refuse!("adding vdevs changes no member"),
        };
        remarks.map(Reply::Done)
    }

    fn check_attachable(&self, action: &str, vdev: VdevId, is_sequential: bool) -> Result<()> {
        self.check_no_checkpoint(action)?;
        if self.is_removing() {
            refuse!(
                "a vdev is being removed; wait for that, or cancel it with 'zublk pool remove -s'"
            );
        }
        let scan = &self.jobs.scan;
        if !is_sequential {
            if scan.rebuilds.is_active() {
                refuse!("a sequential resilver is running; wait for it, or use -s too");
            }
            return Ok(());
        }
        self.dsl.mos.features.require(Feature::DeviceRebuild)?;
        if !matches!(self.store.tree().top(vdev)?.shape, Shape::Mirror) {
            refuse!("a raidz cannot be rebuilt in sequence; leave -s out");
        }
        if scan.current.function() == Some(RESILVER) {
            refuse!("a resilver is running; wait for it, or leave -s out");
        }
        Ok(())
    }

    /// Not even `-f` may overwrite a member that is out of use. The exception is `replaced`, which
    /// may take its own place unless it has the only copy of something.
    pub async fn check_not_needed(&self, new: &Node, replaced: Option<Guid>) -> Result<()> {
        let tree = self.store.tree();
        for (_, leaf) in new.leaves() {
            let Some(disk) = &leaf.disk else { continue };
            for seat in Seat::all(&tree).filter(|seat| !seat.leaf.is_working()) {
                if !discover::is_member(&**disk, self.config.guid(), &[seat.node.guid]).await {
                    continue;
                }
                if seat.top.depends_on(seat.leaf) {
                    refuse!(
                        "{} has data that no other member has; 'zublk pool online' brings it back",
                        leaf.path
                    );
                }
                if let Some(doubt) = self.doubt_about(&seat) {
                    refuse!("{doubt}");
                }
                if replaced != Some(seat.node.guid) {
                    refuse!(
                        "{} is a member of this pool; 'zublk pool online' brings it back, and 'zublk pool detach' frees it for another use",
                        leaf.path
                    );
                }
            }
        }
        Ok(())
    }

    /// Opens and labels a disk that is to stand beside the member `beside`, or to replace it.
    async fn recruit(
        &self,
        beside: Guid,
        path: &Path,
        force: bool,
        replaces: bool,
    ) -> Result<Node> {
        let node = layout::open_member(&*self.host, path, force).await?;
        self.check_not_needed(&node, replaces.then_some(beside)).await?;
        let tree = self.store.tree();
        node.leaves().try_for_each(|(_, leaf)| Seat::of(&tree, beside)?.check_fit(leaf))?;
        layout::initialize(&*self.host, &self.config, std::slice::from_ref(&node)).await?;
        Ok(node)
    }

    async fn attach(
        &mut self,
        name: &str,
        path: &Path,
        is_sequential: bool,
        force: bool,
    ) -> Result<()> {
        let (vdev, mut guid) = self.find_vdev(name)?;
        self.check_attachable("attach a member", vdev, is_sequential)?;
        let tree = self.store.tree();
        let top = tree.top(vdev)?;
        if matches!(top.shape, Shape::Raidz(_)) {
            refuse!("a raidz cannot take more members; 'zublk pool replace' exchanges one");
        }
        if top.node.kind == Kind::Mirror && top.node.guid == guid {
            guid = top
                .node
                .children
                .iter()
                .find(|child| child.leaf.is_some())
                .map_or(guid, |child| child.guid);
        }
        if !matches!(Seat::of(&tree, guid)?.parent.kind, Kind::Root | Kind::Mirror) {
            refuse!("'{name}' is being replaced; wait for that, or detach one of the two");
        }
        if self.spare_at(path).is_some() {
            refuse!("{} is a hot spare; 'zublk pool remove' frees it", path.display());
        }
        let new = self.recruit(guid, path, force, false).await?;
        self.seat(guid, new, Kind::Mirror, is_sequential).await
    }

    async fn replace(
        &mut self,
        name: &str,
        path: Option<PathBuf>,
        is_sequential: bool,
        force: bool,
    ) -> Result<()> {
        let (vdev, guid) = self.find_vdev(name)?;
        self.check_attachable("replace a member", vdev, is_sequential)?;
        let tree = self.store.tree();
        let seat = Seat::of(&tree, guid)?;
        let path = path.unwrap_or_else(|| PathBuf::from(&*seat.leaf.path));
        let spare = self.spare_at(&path);
        let is_spare = seat.node.number(key::IS_SPARE) != 0;
        if seat.parent.kind == Kind::Replacing && spare.is_some() {
            refuse!("'{name}' is being replaced already");
        }
        if is_spare && spare.is_none() {
            refuse!(
                "'{name}' is a hot spare; replace the member that it stands in for, or detach it"
            );
        }
        if let Some(spare) = spare {
            if seat.top.class() != Class::Normal {
                refuse!("a hot spare can stand in only for a member of a data vdev");
            }
            if seat.parent.kind == Kind::Spare && !is_spare {
                refuse!("a hot spare stands in for '{name}' already");
            }
            let new = self.open_spare(spare, &seat).await?;
            return self.seat(guid, new, Kind::Spare, is_sequential).await;
        }
        // A member that is out of use gives up its disk, if that is to be used anew.

        let is_reused =
            !seat.leaf.is_working() && self.host.is_same(Path::new(&*seat.leaf.path), &path);
        drop(tree);
        if is_reused {
            self.close_member(guid).await?;
        }
        let new = self.recruit(guid, &path, force, true).await?;
        self.seat(guid, new, Kind::Replacing, is_sequential).await
    }

    /// Puts `new` beside a member, under a vdev of the kind `group`, and starts to fill it.
    pub(super) async fn seat(
        &mut self,
        beside: Guid,
        mut new: Node,
        group: Kind,
        is_sequential: bool,
    ) -> Result<()> {
        let (tree, open) = (self.store.tree(), self.pipeline.gate.open());
        let Seat { top, node, leaf: old, .. } = Seat::of(&tree, beside)?;
        let Some(leaf) = new.leaf.clone() else { return Ok(()) };
        // Writes that are under way in the open txg go by the old tree.
        leaf.state.lose(Txg::INITIAL..=open);
        new.config.set(if is_sequential { key::REBUILD_TXG } else { key::RESILVER_TXG }, open.0);
        new.config.set(key::CREATE_TXG, node.config.u64(key::CREATE_TXG).unwrap_or(open.0));
        let asize = leaf.disk.as_ref().map_or(top.asize, |disk| top.size_on(disk.info().size));
        self.edit_tree(|root| {
            if let Some(node) = root.find_mut(beside).filter(|_| old.path == leaf.path) {
                node.rename(&format!("{}/old", old.path));
            }
            root.graft(beside, new, group);
            // What lies past the last metaslab was never used.
            root.children[top.id.0 as usize].config.set(key::ASIZE, asize.min(top.asize));
            Ok(())
        })?;
        if is_sequential {
            self.begin_rebuild(self.store.tree().top(top.id)?, &leaf).await;
        }
        let committed = self.commit_or_restore(&tree).await;
        if group != Kind::Spare && !self.store.tree().leaves().any(|member| member.is(&leaf)) {
            labels::erase(&leaf).await;
        }
        committed
    }

    /// Commits an edit of the tree, or else goes back to `before`, so that `clear` finds the
    /// members that the pool had.
    pub(super) async fn commit_or_restore(&mut self, before: &Arc<Tree>) -> Result<()> {
        let Err(error) = self.commit().await else { return Ok(()) };
        if matches!(self.stalled, Some(Stalled::Sealed(_))) {
            // Some member may have the uberblock, so there is no way back.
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

    async fn detach(&mut self, guid: Guid, accepts_loss: bool) -> Result<()> {
        self.check_no_checkpoint("detach a member")?;
        {
            let tree = self.store.tree();
            let seat = Seat::of(&tree, guid)?;
            if !matches!(seat.parent.kind, Kind::Mirror | Kind::Replacing | Kind::Spare) {
                refuse!(
                    "only a member of a mirror, or one that is being replaced, can be detached"
                );
            }
        }
        self.check_dispensable(guid).await?;
        if accepts_loss {
            // A resilver that waited for this member can end now.
            self.jobs.scan.resilver.take_heart();
        } else if let Some(doubt) = self.doubt_about(&Seat::of(&self.store.tree(), guid)?) {
            refuse!("{doubt}. --accept-data-loss detaches it all the same");
        }
        self.drop_member(guid).await
    }

    pub(super) async fn drop_member(&mut self, guid: Guid) -> Result<()> {
        let tree = self.store.tree();
        let Seat { top, parent, node, leaf } = Seat::of(&tree, guid)?;
        let is_original = parent.children[0].guid == guid;
        let heir = parent.children.last().filter(|_| is_original);
        let kept_spare = heir.filter(|heir| heir.number(key::IS_SPARE) != 0).map(|heir| heir.guid);
        // A hot spare goes back once the member that it stood in for has been replaced.
        let frees_spare = parent.kind == Kind::Replacing
            && top.node.parent_of(parent.guid).is_some_and(|above| above.kind == Kind::Spare);
        let old_path = format!("{}/old", leaf.path);
        self.edit_tree(|root| {
            let heir = heir.and_then(|heir| root.find_mut(heir.guid));
            if let Some(heir) = heir.filter(|_| kept_spare.is_some() || frees_spare) {
                heir.config.remove(key::IS_SPARE);
                heir.config.set(key::UNSPARE, 1u64);
            }
            for sibling in
                root.find_mut(parent.guid).into_iter().flat_map(|group| &mut group.children)
            {
                if sibling.config.string(key::PATH) == Some(&old_path) {
                    sibling.rename(&leaf.path);
                }
            }
            root.prune(guid);
            Ok(())
        })?;
        kept_spare.into_iter().for_each(|spare| self.jobs.members.spares.forget(spare));
        self.commit_or_restore(&tree).await?;
        if node.number(key::IS_SPARE) != 0 {
            self.take_spare_back(node).await;
        } else if let Some(disk) = leaf.disk.as_ref().filter(|_| !leaf.state.is_hung()) {
            // It may be offline, and its old labels would pass for the pool's.
            labels::erase(&Leaf::new(&leaf.path, Some(disk.clone()))).await;
        }
        Ok(())
    }

    pub(super) fn is_replacing(&self) -> bool {
        let tree = self.store.tree();
        tree.root
            .descendants()
            .iter()
            .any(|node| matches!(node.kind, Kind::Replacing | Kind::Spare))
    }
}
