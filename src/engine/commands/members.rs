//! Attaching, replacing and detaching members.

use std::path::{Path, PathBuf};

use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::format::{Guid, VdevId};
use crate::jobs::trim::{Operation, Trim};
use crate::pool::api::{PassAction, Reply, VdevCommand};
use crate::pool::members::TreeMember;
use crate::pool::opening::{discover, layout};
use crate::vdev::{Class, Kind, Node, Shape};

impl Engine {
    /// Every `VdevCommand` but `Add` and `Split`.
    pub(super) async fn change_member(&mut self, command: VdevCommand) -> Result<Reply> {
        let remarks = match command {
            VdevCommand::Attach { vdev, member, sequential, force } => {
                self.attach(&vdev, &member, sequential, force).await.map(|()| Vec::new())
            }
            VdevCommand::Widen { vdev, member, force, rate } => {
                self.widen(&vdev, &member, force, Some(rate)).await.map(|()| Vec::new())
            }
            VdevCommand::Replace { vdev, member, sequential, force } => {
                self.replace(&vdev, member, sequential, force).await.map(|()| Vec::new())
            }
            VdevCommand::Detach { vdev } => {
                self.detach(self.pool.find_vdev(&vdev)?.1, false).await.map(|()| Vec::new())
            }
            VdevCommand::DetachAcceptingLoss { vdev } => {
                self.detach(self.pool.find_vdev(&vdev)?.1, true).await.map(|()| Vec::new())
            }
            VdevCommand::Online { vdev, expand } => self.online(&vdev, expand, false).await,
            VdevCommand::Rejoin { vdev, expand } => self.online(&vdev, expand, true).await,
            VdevCommand::Offline { vdev, temporary, fault } => {
                self.offline(&vdev, temporary, fault).await.map(|()| Vec::new())
            }
            VdevCommand::Reopen => self.reopen().await,
            VdevCommand::Set { vdev, properties } => {
                return self.set_vdev(&vdev, &properties).await;
            }
            VdevCommand::Trim { vdevs, cancel, rate } => {
                let action = if cancel { PassAction::Cancel } else { PassAction::Start };
                self.change_pass(Operation::Trim, &vdevs, action, rate).await
            }
            VdevCommand::SuspendTrim { vdevs } => {
                self.change_pass(Operation::Trim, &vdevs, PassAction::Suspend, None).await
            }
            VdevCommand::Initialize { vdevs, action, rate } => {
                self.change_pass(Operation::Initialize, &vdevs, action, rate).await
            }
            VdevCommand::Add { .. } | VdevCommand::Split { .. } => {
                refuse!("that is not a command on a member")
            }
        };
        remarks.map(Reply::Done)
    }

    async fn change_pass(
        &mut self,
        operation: Operation,
        names: &[String],
        action: PassAction,
        rate: Option<u64>,
    ) -> Result<Vec<String>> {
        Trim::command(&mut self.pool, &mut self.jobs, operation, names, action, rate).await?;
        Ok(Vec::new())
    }

    pub(super) async fn restart_resilver(&mut self) -> Result<Reply> {
        if self.pool.rebuilds.is_active() {
            refuse!("a sequential resilver is running; wait for it");
        }
        if self.jobs.scan.is_resilvering() {
            self.jobs.scan.cancel(&mut self.pool).await;
        }
        self.jobs.scan.allow_retry();
        self.commit().await.map(|()| super::done())
    }

    pub(super) fn check_attachable(
        &self,
        action: &str,
        vdev: VdevId,
        is_sequential: bool,
    ) -> Result<()> {
        self.pool.check_no_checkpoint(action)?;
        if self.pool.is_removing() {
            refuse!(
                "a vdev is being removed; wait for that, or cancel it with 'zublk pool remove -s'"
            );
        }
        if !is_sequential {
            if self.pool.rebuilds.is_active() {
                refuse!("a sequential resilver is running; wait for it, or use -s too");
            }
            return Ok(());
        }
        self.pool.dsl.mos.features.require(Feature::DeviceRebuild)?;
        if !matches!(self.pool.store.tree().top(vdev)?.shape, Shape::Mirror | Shape::Draid(_)) {
            refuse!("a raidz cannot be rebuilt sequentially; leave -s out");
        }
        if self.jobs.scan.is_resilvering() {
            refuse!("a resilver is running; wait for it, or leave -s out");
        }
        Ok(())
    }

    async fn attach(
        &mut self,
        name: &str,
        path: &Path,
        is_sequential: bool,
        force: bool,
    ) -> Result<()> {
        let (vdev, mut guid) = self.pool.find_vdev(name)?;
        let tree = self.pool.store.tree();
        let top = tree.top(vdev)?;
        match top.shape {
            Shape::Raidz(_) if is_sequential => refuse!("-s is not for a raidz; leave it out"),
            Shape::Raidz(_) => return self.widen(name, path, force, None).await,
            Shape::Draid(_) => {
                refuse!("a dRAID cannot take more members; 'zublk pool replace' exchanges one")
            }
            _ => self.check_attachable("attach a member", vdev, is_sequential)?,
        }
        if top.node.kind == Kind::Mirror && top.node.guid == guid {
            guid = top
                .node
                .children
                .iter()
                .find(|child| child.leaf.is_some())
                .map_or(guid, |child| child.guid);
        }
        if !matches!(TreeMember::of(&tree, guid)?.parent.kind, Kind::Root | Kind::Mirror) {
            refuse!("'{name}' is being replaced; wait for that, or detach one of the two");
        }
        if self.pool.spare_at(path).is_some() {
            refuse!("{} is a hot spare; 'zublk pool remove' frees it", path.display());
        }
        let new = self.prepare_disk(guid, path, force, false).await?;
        self.add_member(guid, new, Kind::Mirror, is_sequential).await
    }

    async fn replace(
        &mut self,
        name: &str,
        path: Option<PathBuf>,
        is_sequential: bool,
        force: bool,
    ) -> Result<()> {
        let (vdev, guid) = self.pool.find_vdev(name)?;
        self.check_attachable("replace a member", vdev, is_sequential)?;
        let tree = self.pool.store.tree();
        let member = TreeMember::of(&tree, guid)?;
        let path = path.unwrap_or_else(|| PathBuf::from(&*member.leaf.path));
        let spare = self.pool.spare_at(&path);
        // A distributed spare stays a spare when the member that it stood in for is detached.
        let is_spare =
            member.node.number(ConfigKey::IsSpare) != 0 && member.parent.kind != Kind::Draid;
        if member.parent.kind == Kind::Replacing && spare.is_some() {
            refuse!("'{name}' is being replaced already");
        }
        if is_spare && spare.is_none() {
            refuse!(
                "'{name}' is a hot spare; replace the member that it stands in for, or detach it"
            );
        }
        if let Some(spare) = spare {
            if member.top.class() != Class::Normal {
                refuse!("a hot spare can stand in only for a member of a data vdev");
            }
            if member.parent.kind == Kind::Spare && !is_spare {
                refuse!("a hot spare stands in for '{name}' already");
            }
            let new = self.pool.open_spare(spare, &member).await?;
            return self.add_member(guid, new, Kind::Spare, is_sequential).await;
        }
        // To reuse the disk of a member that is out of use, close it first.
        let is_reused = !member.leaf.is_working()
            && self.pool.host.is_same(Path::new(&*member.leaf.path), &path);
        drop(tree);
        if is_reused {
            self.pool.close_member(guid).await?;
        }
        let new = self.prepare_disk(guid, &path, force, true).await?;
        self.add_member(guid, new, Kind::Replacing, is_sequential).await
    }

    async fn detach(&mut self, guid: Guid, accepts_loss: bool) -> Result<()> {
        self.pool.check_no_checkpoint("detach a member")?;
        {
            let tree = self.pool.store.tree();
            let member = TreeMember::of(&tree, guid)?;
            if !matches!(member.parent.kind, Kind::Mirror | Kind::Replacing | Kind::Spare) {
                refuse!(
                    "only a member of a mirror, or one that is being replaced, can be detached"
                );
            }
        }
        self.pool.check_dispensable(&mut self.jobs, guid).await?;
        if accepts_loss {
            // A resilver that waited for this member can end now.
            self.jobs.scan.allow_retry();
        } else if let Some(doubt) = self
            .jobs
            .scan
            .reason_to_keep(&self.pool, &TreeMember::of(&self.pool.store.tree(), guid)?)
        {
            refuse!("{doubt}. --accept-data-loss detaches it anyway");
        }
        self.pool.drop_member(&mut self.jobs, guid).await
    }

    /// Not even `-f` may overwrite a member that is out of use. The exception is `replaced`, which
    /// may take its own place unless it has the only copy of something.
    pub(super) async fn check_not_needed(&self, new: &Node, replaced: Option<Guid>) -> Result<()> {
        self.pool.check_not_cache(new)?;
        let tree = self.pool.store.tree();
        for (_, leaf) in new.leaves() {
            let Some(disk) = &leaf.disk else { continue };
            for member in TreeMember::all(&tree).filter(|member| !member.leaf.is_working()) {
                if !discover::is_member(&**disk, self.pool.config.guid(), &[member.node.guid]).await
                {
                    continue;
                }
                if member.top.depends_on(member.leaf) {
                    refuse!(
                        "{} has data that no other member has; 'zublk pool online' brings it back",
                        leaf.path
                    );
                }
                if let Some(doubt) = self.jobs.scan.reason_to_keep(&self.pool, &member) {
                    refuse!("{doubt}");
                }
                if replaced != Some(member.node.guid) {
                    refuse!(
                        "{} is a member of this pool; 'zublk pool online' brings it back, and 'zublk pool detach' frees it for another use",
                        leaf.path
                    );
                }
            }
        }
        Ok(())
    }

    /// Opens and labels a disk that is to be attached to the member `beside`, or to replace it.
    pub(super) async fn prepare_disk(
        &self,
        beside: Guid,
        path: &Path,
        force: bool,
        replaces: bool,
    ) -> Result<Node> {
        let node = layout::open_member(&*self.pool.host, path, force).await?;
        self.check_not_needed(&node, replaces.then_some(beside)).await?;
        let tree = self.pool.store.tree();
        node.leaves().try_for_each(|(_, leaf)| TreeMember::of(&tree, beside)?.check_fit(leaf))?;
        layout::initialize(&*self.pool.host, &self.pool.config, std::slice::from_ref(&node))
            .await?;
        Ok(node)
    }

    /// Puts `new` beside a member, under a vdev of the kind `group`, and starts its resilver or
    /// rebuild.
    async fn add_member(
        &mut self,
        beside: Guid,
        new: Node,
        group: Kind,
        is_sequential: bool,
    ) -> Result<()> {
        let (Self { pool, jobs }, guid) = (self, new.guid);
        let before = pool.attach(beside, new, group, is_sequential)?;
        let tree = pool.store.tree();
        let TreeMember { top, leaf, .. } = TreeMember::of(&tree, guid)?;
        if is_sequential {
            jobs.scan.cancel(pool).await;
            jobs.rebuild.start(pool, top, leaf).await;
        }
        match group {
            Kind::Spare => pool.commit_or_restore(jobs, &before).await,
            _ => pool.commit_attach(jobs, &before, leaf).await,
        }
    }
}
