//! Keeping the volumes in line with the datasets, and telling the server which should have devices.
//!
//! Both follow what has changed, so a command on one volume costs the same among thousands.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Pool;
use crate::dataset::property::Settings;
use crate::dataset::{Changed, Dataset};
use crate::error::Result;
use crate::format::dnode::Dnode;
use crate::format::{Guid, ObjectId};
use crate::object::Encryption;
use crate::runtime::{self, join_bounded};
use crate::volume::Volume;

/// Volumes that are opened at once.
const WIDTH: usize = 32;

/// A volume or snapshot that should have a device now.
#[derive(Clone)]
pub struct Served {
    pub name: String,
    /// Stays the same through rename, export and crash. No two have the same.
    pub guid: Guid,
    /// Stays the same object until a rollback or destroy.
    pub volume: Arc<Volume>,
    /// False for `volmode=dev`.
    pub has_partitions: bool,
    /// The property `zublk:owner`: `USER`, `USER:GROUP` or `:GROUP`.
    pub owner: Option<String>,
}

/// The new state of some volumes. `None` is one that is no longer served.
pub type ServedChanges<Key = Guid> = BTreeMap<Key, Option<Served>>;

#[derive(Default)]
struct State {
    by_dataset: BTreeMap<ObjectId, Served>,
    guids: BTreeSet<Guid>,
    /// Since the server last asked.
    changes: ServedChanges,
    /// Made when it is asked for.
    list: Option<Arc<Vec<Served>>>,
}

/// What the engine has published, for any thread.
#[derive(Default)]
pub struct ServedVolumes(Mutex<State>);

impl ServedVolumes {
    /// In order of name.
    pub fn list(&self) -> Arc<Vec<Served>> {
        let State { by_dataset, list, .. } = &mut *self.0.lock();
        let sorted = || {
            let mut all: Vec<_> = by_dataset.values().cloned().collect();
            all.sort_by(|one, other| one.name.cmp(&other.name));
            Arc::new(all)
        };
        list.get_or_insert_with(sorted).clone()
    }

    pub fn take_changes(&self) -> ServedChanges {
        std::mem::take(&mut self.0.lock().changes)
    }

    pub fn publish(&self, updates: ServedChanges<ObjectId>) {
        let State { by_dataset, guids, changes, list } = &mut *self.0.lock();
        *list = None;
        let mut newcomers = Vec::new();
        for (id, new) in updates {
            let old = by_dataset.remove(&id);
            let kept = old.as_ref().zip(new.as_ref());
            let guid = kept.filter(|(old, new)| Arc::ptr_eq(&old.volume, &new.volume));
            match (guid.map(|(old, _)| old.guid), new) {
                (Some(guid), Some(new)) => {
                    changes.insert(guid, Some(Served { guid, ..new.clone() }));
                    by_dataset.insert(id, Served { guid, ..new });
                }
                (_, new) => {
                    old.iter().for_each(|old| _ = guids.remove(&old.guid));
                    changes.extend(old.map(|old| (old.guid, None)));
                    newcomers.extend(new.map(|new| (id, new)));
                }
            }
        }
        for (id, mut new) in newcomers {
            // A snapshot keeps its guid when it is received, even into the pool that has it.
            while !guids.insert(new.guid) {
                new.guid.0 = new.guid.0.wrapping_add(id.0 | 1);
            }
            changes.insert(new.guid, Some(new.clone()));
            by_dataset.insert(id, new);
        }
    }
}

impl Pool {
    /// Brings every volume in line with the datasets, as they have been committed.
    pub async fn refresh_volumes(&mut self) -> Result<()> {
        self.dsl.backlog.volumes.is_everything = true;
        self.refresh_changed_volumes().await
    }

    /// Like [`Self::refresh_volumes`], for the datasets that have changed or were closed.
    pub async fn refresh_changed_volumes(&mut self) -> Result<()> {
        self.follow_datasets().await?;
        self.published.served.publish(std::mem::take(&mut self.unpublished));
        Ok(())
    }

    /// Like [`Self::refresh_volumes`], but does not publish the volumes to clients.
    pub async fn open_volumes(&mut self) -> Result<()> {
        self.dsl.backlog.volumes.is_everything = true;
        self.follow_datasets().await
    }

    /// Like [`Self::refresh_changed_volumes`], but does not publish the volumes to clients.
    pub async fn open_changed_volumes(&mut self) -> Result<()> {
        self.follow_datasets().await
    }

    /// The datasets whose volumes may be out of date.
    fn outdated(&self) -> Result<BTreeSet<ObjectId>> {
        let changed = &self.dsl.backlog.volumes;
        let mut ids = changed.datasets.clone();
        let mut heads = changed.inheriting_heads(&self.dsl);
        if changed.is_everything {
            heads = self.dsl.heads();
            // A command that failed may have closed a volume, and have destroyed it all the same.
            ids.extend(self.published.served.0.lock().by_dataset.keys());
            ids.extend(self.volumes.keys().chain(self.unpublished.keys()));
        }
        for head in heads {
            let snapshots = &self.dsl.dataset(head)?.snapshots;
            // Whether snapshots are served is up to their head, so one answers for all.
            let are_served = match snapshots.values().next() {
                Some(&first) => self.dsl.settings(first)?.has_device,
                None => false,
            };
            ids.extend(snapshots.values().filter(|id| are_served || self.volumes.contains_key(id)));
            ids.insert(head);
        }
        Ok(ids)
    }

    /// After a failure the changes are still to be followed.
    async fn follow_datasets(&mut self) -> Result<()> {
        for some in Vec::from_iter(self.outdated()?).chunks(WIDTH) {
            let opens = |id: &&ObjectId| {
                !self.volumes.contains_key(id) && self.wanted(**id).is_ok_and(|it| it.is_some())
            };
            let reads = some.iter().filter(opens).map(async |&id| (id, self.data_of(id).await));
            let mut read = BTreeMap::from_iter(join_bounded(WIDTH, reads).await);
            for &id in some {
                let served = self.follow_dataset(id, read.remove(&id).transpose()?).await?;
                self.unpublished.insert(id, served);
            }
            if some.len() == WIDTH {
                runtime::yield_now().await;
            }
        }
        self.dsl.backlog.volumes = Changed::default();
        self.unreplayed.retain(|id, _| self.dsl.datasets.contains_key(id));
        self.update_budgets();
        Ok(())
    }

    /// The caller puts it among the pool's volumes.
    pub async fn new_volume(
        &mut self,
        id: ObjectId,
        size: u64,
        settings: Settings,
    ) -> Result<Arc<Volume>> {
        Ok(self.volume_over(self.data_of(id).await?, id, size, settings))
    }

    fn volume_over(
        &mut self,
        data: Dnode,
        id: ObjectId,
        size: u64,
        settings: Settings,
    ) -> Arc<Volume> {
        let key = self.dsl.encryption(id).key().cloned();
        let volume = Volume::new(self.pipeline.clone(), id, data, size, settings, key);
        self.active.watch(id, &volume);
        self.dsl.backlog.budgets.datasets.insert(id);
        volume
    }

    /// The size, guid and settings of the volume that a dataset should have, if any.
    fn wanted(&self, id: ObjectId) -> Result<Option<(u64, Guid, Settings)>> {
        let is_open = matches!(self.dsl.encryption(id), Encryption::Off | Encryption::Unlocked(_));
        let dataset =
            self.dsl.datasets.get(&id).filter(|it| is_open && self.dsl.is_visible(it.phys.dir));
        let Some((dataset, size)) = dataset.and_then(|it| Some((it, it.volume_size()?))) else {
            return Ok(None);
        };
        let settings = Some(self.dsl.settings(id)?).filter(|it| it.has_device || !it.is_snapshot);
        Ok(settings.map(|settings| (size, dataset.phys.guid, settings)))
    }

    /// Opens, updates or closes a dataset's volume. `data` is its data object, if that was read.
    async fn follow_dataset(
        &mut self,
        id: ObjectId,
        data: Option<Dnode>,
    ) -> Result<Option<Served>> {
        // Any volume that it has is the receive's own.
        if self.dsl.datasets.get(&id).is_some_and(Dataset::is_partly_received) {
            return Ok(None);
        }
        let Some((size, guid, settings)) = self.wanted(id)? else {
            self.volumes.remove(&id).inspect(|gone| gone.close());
            return Ok(None);
        };
        let volume = match (self.volumes.get(&id), data) {
            // One that was closed for a command that then failed is served anew.
            (Some(volume), _) if !volume.is_closed() || volume.has_failed() => volume.clone(),
            (_, Some(data)) => self.volume_over(data, id, size, settings.clone()),
            _ => self.new_volume(id, size, settings.clone()).await?,
        };
        if self.failed.contains(&guid) {
            volume.fail();
        }
        let served = settings.has_device.then(|| Served {
            name: self.dsl.name(id),
            guid,
            volume: volume.clone(),
            has_partitions: settings.has_partitions,
            owner: settings.owner.clone(),
        });
        volume.set_unreplayed(self.unreplayed_log(id).await?);
        volume.set_size(size);
        volume.set_settings(settings);
        self.volumes.insert(id, volume);
        self.dsl.backlog.budgets.datasets.insert(id);
        Ok(served)
    }
}
