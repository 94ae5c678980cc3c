//! Holds, which keep a snapshot from being destroyed, and destroys that are deferred until then.
//!
//! Invariant: a snapshot whose destroy is deferred has a hold or a clone. It goes in the txg in
//! which it loses the last of them.

use super::{Dataset, Dsl, name};
use crate::error::{Result, refuse};
use crate::format::ObjectId;
use crate::format::dsl::DATASET_DEFER_DESTROY;
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::object::DIRECTORY;
use crate::runtime;

const MAX_TAG: usize = 255;
/// Stands for all the holds of a snapshot whose tags are damaged. No user's tag begins with a dot.
const DAMAGED_TAG: &str = ".damaged";

pub fn check_tag(tag: &str) -> Result<()> {
    if !(1..=MAX_TAG).contains(&tag.len()) || tag.contains('\0') {
        refuse!("a tag must have from 1 to {MAX_TAG} bytes, and no NUL");
    }
    Ok(())
}

impl Dataset {
    pub fn is_deferred(&self) -> bool {
        self.phys.flags & DATASET_DEFER_DESTROY != 0
    }

    pub(super) fn clone_count(&self) -> u64 {
        self.phys.children.saturating_sub(1)
    }
}

impl Dsl {
    /// The snapshot that a user named. If `recursive`, also those of the same name below it, and
    /// then one of them is enough.
    pub fn find_snapshots(&self, whole: &str, recursive: bool) -> Result<Vec<ObjectId>> {
        name::check_spelling(whole)?;
        let (path, Some(own)) = name::split(whole) else {
            refuse!("'{whole}' is not a snapshot");
        };
        let top = self.dataset(self.find(path)?)?.phys.dir;
        let dirs = if recursive { self.subtree(top) } else { vec![top] };
        let named = |dir| self.datasets.get(&self.dirs.get(&dir)?.phys.head)?.snapshot_named(own);
        let found: Vec<_> =
            dirs.into_iter().filter(|&dir| self.is_visible(dir)).filter_map(named).collect();
        if found.is_empty() {
            refuse!("dataset does not exist");
        }
        Ok(found)
    }

    /// A snapshot's tags in order, each with the time when it was put on.
    pub async fn holds(&self, id: ObjectId) -> Result<Vec<(String, u64)>> {
        let Some(zap) = self.dataset(id)?.phys.userrefs_zap.some() else { return Ok(Vec::new()) };
        let mut holds = match self.mos.words_by_name(zap).await {
            Err(error) if !error.is_transient() => vec![(DAMAGED_TAG.into(), 0)],
            holds => holds?,
        };
        holds.sort();
        Ok(holds)
    }

    /// As [`Self::holds`], for a stream, which must not carry the tag that stands for damage.
    pub async fn holds_to_send(&self, id: ObjectId) -> Result<Vec<(String, u64)>> {
        if self.has_damaged_holds(id).await? {
            refuse!("the holds on '{}' cannot be read; send it without -h", self.name(id));
        }
        self.holds(id).await
    }

    async fn has_damaged_holds(&self, id: ObjectId) -> Result<bool> {
        let Some(zap) = self.dataset(id)?.phys.userrefs_zap.some() else { return Ok(false) };
        match self.mos.words_by_name(zap).await {
            Err(error) if error.is_transient() => Err(error),
            read => Ok(read.is_err()),
        }
    }

    /// Whether releasing `tag` drops all of a snapshot's holds.
    async fn stands_for_all(&self, id: ObjectId, tag: &str) -> Result<bool> {
        Ok(tag == DAMAGED_TAG && self.has_damaged_holds(id).await?)
    }

    async fn has_hold(&self, id: ObjectId, tag: &str) -> Result<bool> {
        let Some(zap) = self.dataset(id)?.phys.userrefs_zap.some() else { return Ok(false) };
        if self.stands_for_all(id, tag).await? {
            return Ok(true);
        }
        match self.mos.get(zap, tag).await {
            Err(error) if !error.is_transient() => refuse!(
                "the holds on '{}' cannot be read ({error}); releasing '{DAMAGED_TAG}' drops them all",
                self.name(id)
            ),
            found => Ok(found?.is_some()),
        }
    }

    /// Holds all that [`Self::find_snapshots`] gives, or none.
    pub async fn hold_named(&mut self, name: &str, recursive: bool, tag: &str) -> Result<()> {
        check_tag(tag)?;
        let snapshots = self.find_snapshots(name, recursive)?;
        for &id in &snapshots {
            if self.has_hold(id, tag).await? {
                let which =
                    if recursive { format!("'{}': ", self.name(id)) } else { String::new() };
                refuse!("{which}tag already exists on this dataset");
            }
        }
        for id in snapshots {
            self.hold(id, tag).await?;
            runtime::yield_now().await;
        }
        Ok(())
    }

    /// Does nothing if the snapshot has the tag, which must have passed [`check_tag`].
    pub async fn hold(&mut self, id: ObjectId, tag: &str) -> Result<()> {
        if self.has_hold(id, tag).await? {
            return Ok(());
        }
        if self.dataset(id)?.phys.userrefs_zap == ObjectId::NONE {
            self.dataset_mut(id)?.phys.userrefs_zap =
                self.mos.create_zap(ObjectType::USERREFS).await?;
        }
        let snapshot = self.dataset_mut(id)?;
        snapshot.holds += 1;
        let zap = snapshot.phys.userrefs_zap;
        self.mos.set_word(zap, tag, runtime::unix_time()).await
    }

    /// The snapshots that lose a tag, each with whether that destroys it.
    pub async fn plan_release(
        &self,
        name: &str,
        recursive: bool,
        tag: &str,
    ) -> Result<Vec<(ObjectId, bool)>> {
        check_tag(tag)?;
        let mut plan = Vec::new();
        for id in self.find_snapshots(name, recursive)? {
            if self.has_hold(id, tag).await? {
                let snapshot = self.dataset(id)?;
                let frees_all = snapshot.holds == 1 || self.stands_for_all(id, tag).await?;
                let is_last = snapshot.is_deferred() && frees_all && snapshot.clone_count() == 0;
                if is_last {
                    self.check_unused(id)?;
                }
                plan.push((id, is_last));
            }
            runtime::yield_now().await;
        }
        if plan.is_empty() {
            refuse!("no such tag on this dataset");
        }
        Ok(plan)
    }

    /// Removes a tag that a snapshot has. Returns the bytes that a deferred destroy then frees.
    pub async fn release(&mut self, id: ObjectId, tag: &str) -> Result<u64> {
        let drops_all = self.stands_for_all(id, tag).await?;
        let snapshot = self.dataset_mut(id)?;
        let zap = snapshot.phys.userrefs_zap;
        if drops_all {
            (snapshot.holds, snapshot.phys.userrefs_zap) = (0, ObjectId::NONE);
            self.mos.free_damaged(zap).await?;
        } else {
            snapshot.holds = snapshot.holds.saturating_sub(1);
            self.mos.unset(zap, tag).await?;
        }
        if let Some(temporary) =
            self.mos.get_object(DIRECTORY, DirectoryKey::TemporaryHolds).await?
        {
            let prefix = format!("{:x}-", id.0);
            for (key, _) in self.mos.words_by_name(temporary).await? {
                if key.strip_prefix(&prefix).is_some_and(|own| drops_all || own == tag) {
                    self.mos.unset(temporary, &*key).await?;
                }
            }
        }
        self.destroy_if_due(id).await
    }

    /// Marks a snapshot that has a hold or a clone, to be destroyed once it has neither.
    pub fn defer_destroy(&mut self, id: ObjectId) -> Result<()> {
        self.dataset_mut(id)?.phys.flags |= DATASET_DEFER_DESTROY;
        Ok(())
    }
}
