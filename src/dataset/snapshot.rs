//! Taking snapshots, and rolling back to them.

use std::collections::BTreeMap;

use super::property::{Assignment, Target};
use super::{Bucket, Contents, Dataset, Dsl, Event, Scope, deadlist, name};
use crate::error::{Context, Result, refuse};
use crate::format::dsl::DatasetPhys;
use crate::format::feature::Feature;
use crate::format::key::DslKey;
use crate::format::{ObjectId, Txg};
use crate::object::zap::Value;
use crate::object::{Objects, Writer};
use crate::runtime;
use crate::units::format_size;

impl Dsl {
    /// All of them are taken in one txg, or none.
    pub async fn snapshot(
        &mut self,
        txg: Txg,
        names: &[String],
        recursive: bool,
        settings: &[(String, String)],
    ) -> Result<()> {
        let assignments = Assignment::parse_all(&self.mos.features, Target::Snapshot, settings)?;
        let mut plan = BTreeMap::new();
        let mut needed = 0u64;
        for whole in names {
            name::check(whole)?;
            let (path, Some(snapshot)) = name::split(whole) else {
                refuse!(
                    "cannot snapshot '{whole}': name the snapshot after an '@', as in {whole}@monday"
                );
            };
            let top = self.dataset(self.find(path)?)?.phys.dir;
            for dir in if recursive { self.subtree(top) } else { vec![top] } {
                // OpenZFS also skips a partly received child and everything below it.
                let mut below_top = self.ancestry(dir).take_while(|&(id, _)| id != top);
                if below_top.any(|(_, dir)| {
                    dir.is_hidden()
                        || self.dataset(dir.phys.head).is_ok_and(Dataset::is_partly_received)
                }) {
                    continue;
                }
                let id = self.dir(dir)?.phys.head;
                let (head, full) = (self.dataset(id)?, format!("{}@{snapshot}", self.name(id)));
                name::check(&full)?;
                if head.snapshot_named(snapshot).is_some() {
                    refuse!("cannot create snapshot '{full}': it exists already");
                }
                if plan.insert(id, snapshot).is_some() {
                    refuse!("cannot create snapshot '{full}': its dataset is named twice");
                }
                if head.is_partly_received() {
                    refuse!("cannot create snapshot '{full}': the dataset is only partly received");
                }
                // A reserved volume must still be able to overwrite all that the snapshot keeps.
                needed = needed.saturating_add(head.phys.unique.min(self.refreservation(dir)));
                if needed > self.available(dir) {
                    refuse!(
                        "cannot create snapshot '{full}': out of space: keeping its refreservation takes {}",
                        format_size(needed)
                    );
                }
            }
        }
        for (head, name) in plan {
            let snapshot = self.take_snapshot(head, name, txg).await?;
            for assignment in &assignments {
                self.assign(snapshot, assignment).await?;
            }
            runtime::yield_now().await;
        }
        Ok(())
    }

    pub(super) async fn take_snapshot(
        &mut self,
        head: ObjectId,
        name: &str,
        txg: Txg,
    ) -> Result<ObjectId> {
        let Dataset { phys: old, contents, .. } = self.dataset(head)?;
        let (old, contents) = (old.clone(), contents.clone());
        self.drop_livelist(old.dir).await?;
        let none = ObjectId::NONE;
        let phys = DatasetPhys {
            next: head,
            children: 1,
            unique: 0,
            snapshots_zap: none,
            next_clones: none,
            props_zap: none,
            userrefs_zap: none,
            ..old.clone()
        };
        let id = self
            .create_dataset(
                Dataset { snapshot_name: Some(name.into()), phys, contents, ..Dataset::default() },
                txg,
            )
            .await?;
        self.copy_features(id, Some(head)).await?;
        self.succeed(old.previous, head, Some(id)).await?;
        if let Some(list) = self.dataset(head)?.object_field(DslKey::RemapDeadlist) {
            self.set_field(head, DslKey::RemapDeadlist, None).await?;
            self.set_field(id, DslKey::RemapDeadlist, Some(Value::word(list.0))).await?;
        }
        if self.dir(old.dir)?.is_encrypted() && self.mos.features.is_enabled(Feature::BookmarkV2) {
            self.set_field(id, DslKey::IvsetGuid, Some(Value::word(runtime::random() >> 8)))
                .await?;
        }

        // The snapshot has taken the head's deadlist.
        let mut keys = deadlist::keys(&self.mos, old.deadlist).await?;
        keys.push(old.previous_txg);
        keys.extend(self.bookmark_keys(head, old.previous_txg)?);
        let deadlist = deadlist::create(&mut self.mos, keys).await?;
        let dataset = self.dataset_mut(head)?;
        dataset.phys = DatasetPhys { deadlist, previous: id, previous_txg: txg, unique: 0, ..old };
        dataset.snapshots.insert(name.into(), id);
        self.mos.set_word(old.snapshots_zap, name, id.0).await?;
        self.count_snapshots(old.dir, 1).await?;
        self.rebalance(old.dir)?;
        self.events.push(Event::Snapshotted { head, snapshot: id });
        Ok(id)
    }

    /// Tells a snapshot that `new` follows it in place of `old`, in its own line or in a clone's.
    pub(super) async fn succeed(
        &mut self,
        snapshot: ObjectId,
        old: ObjectId,
        new: Option<ObjectId>,
    ) -> Result<()> {
        let Some(snapshot) = snapshot.some() else { return Ok(()) };
        let phys = &mut self.dataset_mut(snapshot)?.phys;
        if phys.next == old {
            phys.next = new.unwrap_or_default();
            return Ok(());
        }
        self.swap_next_clone(snapshot, Some(old), new).await
    }

    /// A snapshot and those before it in its directory that are no older than `txg`, oldest first.
    pub(super) fn snapshots_back_to(&self, last: ObjectId, txg: Txg) -> Vec<ObjectId> {
        let find = |id| Some((id, &self.datasets.get(&id)?.phys));
        let line = std::iter::successors(find(last), |(_, later)| {
            // On a damaged pool the txgs may not fall, and the line may have no end.
            find(later.previous)
                .filter(|(_, it)| it.dir == later.dir && it.creation_txg < later.creation_txg)
        });
        let mut ids: Vec<_> =
            line.take_while(|(_, phys)| phys.creation_txg >= txg).map(|(id, _)| id).collect();
        ids.reverse();
        ids
    }

    /// The head that a rollback changes, and what it destroys first.
    pub async fn plan_rollback(
        &self,
        name: &str,
        scope: Scope,
    ) -> Result<(ObjectId, Vec<ObjectId>)> {
        let target = self.dataset(self.find(name)?)?;
        let head = self.dir(target.phys.dir)?.phys.head;
        let is_served = |dataset: &Dataset| matches!(dataset.contents, Contents::Volume { .. });
        let present = self.dataset(head)?;
        if !target.is_snapshot() {
            refuse!("cannot roll back to '{name}': it is not a snapshot; those have an '@'");
        }
        if !present.is_volume() && present.read_error.is_none() {
            if present.is_partly_received() {
                refuse!("cannot roll back to '{name}': it is only partly received");
            }
            // Snapshots of file systems are not read at import, and a commit must not find damage.
            Objects::open(self.mos.store.clone(), target.phys.root).await.at(|| name)?;
        } else if !is_served(target) || !(is_served(present) || present.read_error.is_some()) {
            refuse!(
                "cannot roll back to '{name}': it is not a snapshot of a volume that zublk can serve"
            );
        }
        let later = self.snapshots_back_to(present.phys.previous, target.phys.creation_txg + 1);
        let bookmarks: Vec<_> = self.bookmarks_in(head, target.phys.creation_txg + 1..)?.collect();
        if bookmarks.iter().any(|bookmark| bookmark.phys.is_redaction()) {
            refuse!(
                "cannot roll back to '{name}': a later bookmark uses the feature redaction_bookmarks"
            );
        }
        if scope == Scope::Alone && !(later.is_empty() && bookmarks.is_empty()) {
            let bookmarks = bookmarks.iter().map(|it| format!("{}#{}", self.name(head), it.name));
            let names = self.names_in_order(later).into_iter().chain(bookmarks);
            refuse!(
                "cannot roll back to '{name}': more recent snapshots or bookmarks exist; -r destroys these:\n{}",
                names.collect::<Vec<_>>().join("\n")
            );
        }
        let dir = target.phys.dir;
        if self.dataset(head)?.phys.unique.min(self.refreservation(dir))
            > self.available(dir).saturating_add(self.dataset(head)?.phys.unique)
        {
            refuse!("cannot roll back to '{name}': out of space for its refreservation");
        }
        if self.is_pinned(head) {
            refuse!("cannot roll back to '{name}': dataset is busy");
        }
        Ok((head, self.order_destruction(name, later, scope).await?))
    }

    /// Resets a head to its latest snapshot. Its log must be gone already.
    pub async fn roll_back(&mut self, writer: &mut Writer, head: ObjectId) -> Result<()> {
        let old = self.dataset(head)?.phys.clone();
        let Dataset { phys: target, contents, .. } = self.dataset(old.previous)?.clone();
        self.drop_livelist(old.dir).await?;
        self.drop_remap_deadlist(head).await?;
        self.move_bookmarks(head, old.previous_txg + 1.., None).await?;
        let written = self.written(head).await?;
        let outcome =
            deadlist::usage_under(&self.mos, old.deadlist, self.origin_txg(old.dir)?..).await?;
        let keys = deadlist::keys(&self.mos, old.deadlist).await?;
        deadlist::free(&mut self.mos, old.deadlist).await?;
        let deadlist =
            deadlist::create(&mut self.mos, keys.into_iter().filter(|&key| key < old.previous_txg))
                .await?;
        self.give_up_blocks(head, written).await?;

        let DatasetPhys { referenced, compressed, uncompressed, root, .. } = target;
        let dataset = self.dataset_mut(head)?;
        dataset.phys =
            DatasetPhys { deadlist, referenced, compressed, uncompressed, root, unique: 0, ..old };
        (dataset.contents, dataset.read_error) = (contents, None);
        self.dataset_mut(old.previous)?.phys.unique = 0;
        self.move_to_snapshots(old.dir, outcome.used.wrapping_neg())?;
        self.charge(old.dir, Bucket::Head, -written)?;
        self.copy_features(head, Some(old.previous)).await?;
        self.recount_bookmarks(head, old.previous).await?;
        self.events.push(Event::RolledBack { head });
        self.forget_log(writer, head).await
    }
}
