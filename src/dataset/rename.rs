//! Renaming snapshots, moving directories, and what a pool's new name does to the names in it.

use super::{Bucket, Dsl, name};
use crate::error::{Context, Result, refuse};
use crate::format::ObjectId;
use crate::format::dsl::DirPhys;
use crate::format::key::DslKey;
use crate::object::{Usage, Writer};
use crate::runtime;

impl Dsl {
    pub async fn rename(
        &mut self,
        writer: &mut Writer,
        from: &str,
        to: &str,
        make_parents: bool,
        recursive: bool,
    ) -> Result<()> {
        let id = self.find(from)?;
        match name::split(from) {
            (path, Some(old)) => {
                let (new_path, new) = to.split_once('@').unwrap_or(("", to));
                if !new_path.is_empty() && new_path != path {
                    refuse!("cannot rename '{from}': a snapshot must stay with its dataset");
                }
                self.rename_snapshots(self.dataset(id)?.phys.dir, old, new, recursive).await
            }
            (_, None) if recursive => refuse!("cannot rename '{from}': -r is only for snapshots"),
            (_, None) => self.move_dir(writer, self.dataset(id)?.phys.dir, to, make_parents).await,
        }
    }

    async fn rename_snapshots(
        &mut self,
        top: ObjectId,
        old: &str,
        new: &str,
        recursive: bool,
    ) -> Result<()> {
        let mut plan = Vec::new();
        for dir in if recursive { self.subtree(top) } else { vec![top] } {
            let head_id = self.dir(dir)?.phys.head;
            let Some(head) = self.datasets.get(&head_id) else { continue };
            let Some(snapshot) = head.snapshot_named(old) else { continue };
            let full = format!("{}@{new}", self.dir_name(dir));
            name::check_spelling(&full)?;
            name::check_growth(&self.name(snapshot), &full)?;
            if head.snapshot_named(new).is_some() {
                refuse!("cannot rename to '{full}': it exists already");
            }
            plan.push((head_id, snapshot));
        }
        for (head, snapshot) in plan {
            let stored = self.dataset(snapshot)?.snapshot_name.clone().unwrap_or_default();
            self.unlist_snapshot(head, &stored).await?;
            self.list_snapshot(head, new, snapshot).await?;
            runtime::yield_now().await;
        }
        Ok(())
    }

    pub(super) async fn list_snapshot(
        &mut self,
        head: ObjectId,
        name: &str,
        snapshot: ObjectId,
    ) -> Result<()> {
        let head = self.dataset_mut(head)?;
        head.snapshots.insert(name.into(), snapshot);
        let (zap, dir) = (head.phys.snapshots_zap, head.phys.dir);
        let moved = self.dataset_mut(snapshot)?;
        (moved.snapshot_name, moved.phys.dir) = (Some(name.into()), dir);
        self.mos.set_word(zap, name, snapshot.0).await?;
        self.count_snapshots(dir, 1).await
    }

    /// Takes a directory, and what it is charged, from its parent.
    pub(super) async fn unlink(&mut self, id: ObjectId) -> Result<DirPhys> {
        let dir = self.dir(id)?;
        let (name, phys) = (dir.name.clone(), dir.phys.clone());
        self.pass_share(id, false);
        let parent = self.dir_mut(phys.parent)?;
        parent.children.remove(&name);
        let zap = parent.phys.children_zap;
        self.mos.unset(zap, &*name).await?;
        self.charge(
            phys.parent,
            Bucket::Children,
            -Usage::new(0, phys.compressed, phys.uncompressed),
        )?;
        Ok(phys)
    }

    /// Refuses to move `bytes` from under one directory to under another past a quota.
    pub(super) fn check_transfer(&self, from: ObjectId, to: ObjectId, bytes: u64) -> Result<()> {
        for (id, dir) in self
            .ancestry(to)
            .take_while(|&(id, _)| self.ancestry(from).all(|(shared, _)| shared != id))
        {
            if dir.phys.quota != 0 && dir.phys.used.saturating_add(bytes) > dir.phys.quota {
                refuse!("out of space: the quota of '{}' would be exceeded", self.dir_name(id));
            }
        }
        Ok(())
    }

    /// Refuses to call a directory `to` in place of `from` if a name in or below it would grow too
    /// long. Those of bookmarks and of receives in progress count too.
    async fn check_names_below(&self, top: ObjectId, from: &str, to: &str) -> Result<()> {
        let start = self.dir_name(top).len();
        for id in self.subtree(top) {
            let Some(head) = self.dir(id)?.phys.head.some() else { continue };
            let path = &self.dir_name(id)[start..];
            let snapshots = self.dataset(head)?.snapshots.keys().map(|name| format!("@{name}"));
            let bookmarks = self.bookmarks(head)?.map(|bookmark| format!("#{}", bookmark.name));
            for end in [String::new()].into_iter().chain(snapshots).chain(bookmarks) {
                name::check_growth(&format!("{from}{path}{end}"), &format!("{to}{path}{end}"))?;
            }
            runtime::yield_now().await;
        }
        Ok(())
    }

    /// Refuses the pool's new name if it makes names too long that fit under the old name `former`.
    pub async fn check_pool_name(&self, former: &str) -> Result<()> {
        let name = self.dir_name(self.root);
        if name.len() <= former.len() {
            return Ok(());
        }
        let checked = self.check_names_below(self.root, former, &name).await;
        checked.at(|| format!("the name '{name}' is too long; import the pool as '{former}'"))
    }

    /// Refuses a name for the pool that would make names in it too long.
    pub async fn check_new_pool_name(&self, name: &str) -> Result<()> {
        self.check_names_below(self.root, &self.dir_name(self.root), name).await
    }

    /// What to tell the user of names that are over the limit already.
    pub fn describe_long_names(&self) -> Option<String> {
        let names = self.datasets.keys().map(|&id| self.name(id));
        let long: Vec<_> = names.filter(|name| name.len() > name::MAX_LENGTH).collect();
        Some(format!(
            "OpenZFS cannot use names of more than {} bytes, and the pool has {}, such as {}. Rename or destroy them, or import the pool under a shorter name.",
            name::MAX_LENGTH,
            long.len(),
            long.first()?
        ))
    }

    async fn move_dir(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        to: &str,
        make_parents: bool,
    ) -> Result<()> {
        let from = self.dir_name(id);
        let (parent, levels) = self.plan_path(to, make_parents)?;
        if self.ancestry(parent).any(|(above, _)| above == id) {
            refuse!("cannot rename '{from}': '{to}' would be inside it");
        }

        self.check_key_stays(id, parent)?;
        self.check_names_below(id, &from, to).await?;
        let phys = &self.dir(id)?.phys;
        self.check_transfer(phys.parent, parent, phys.used.max(phys.reserved))?;

        let (last, above) = levels.split_last().unwrap_or((&"", &[]));
        let parent = self.create_parents(writer, parent, above).await?;
        let phys = self.unlink(id).await?;
        let dir = self.dir_mut(id)?;
        (dir.name, dir.phys.parent) = ((*last).into(), parent);
        self.link(parent, last, id).await?;
        self.begin_counts(id).await?;
        let (filesystems, snapshots) = self.count_below(id)?;
        for (field, count) in
            [(DslKey::FilesystemCount, filesystems), (DslKey::SnapshotCount, snapshots)]
        {
            self.count(phys.parent, field, -(count as i64)).await?;
            self.count(parent, field, count as i64).await?;
        }
        self.charge(parent, Bucket::Children, Usage::new(0, phys.compressed, phys.uncompressed))
    }
}
