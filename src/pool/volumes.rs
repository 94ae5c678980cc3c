//! The engine's side of the volumes: folding their records in, and keeping them up to date.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::Engine;
use super::handle::Served;
use crate::dataset::{Bucket, Contents, zvol};
use crate::error::{Context, Result};
use crate::format::dnode::Dnode;
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg};
use crate::object::{Change, Objects, Rewrite, Writer, tree};
use crate::vdev::Class;
use crate::volume::{Budget, Volume, log};

/// What one txg may write. OpenZFS needs as much free space again to replay its log.
const TXG_BYTES: Range<u64> = 2 << 20..1 << 30;
/// Blocks freed in each txg of a shrinking.
const SHRINK_BLOCKS: u64 = 64 << 10;

/// What a commit has done to a volume, which the queues may see once it is committed.
pub(super) struct Synced {
    volume: Arc<Volume>,
    data: Option<Dnode>,
    log: log::Plan,
}

impl Synced {
    pub fn publish(self, txg: Txg) {
        if let Some(data) = self.data {
            self.volume.set_committed(data);
        }
        self.volume.log.settle(txg, self.log);
    }
}

/// What datasets may not use of `size` bytes, so that a full pool keeps working.
fn slop(size: u64) -> u64 {
    (size / 32).min(128 << 30).max((size / 2).min(128 << 20))
}

impl Engine {
    pub async fn sync_volumes(&mut self, writer: &mut Writer) -> Result<Vec<Synced>> {
        let mut gathered = self.pipeline.gather(writer.txg).await;
        let mut synced = Vec::new();
        for (id, volume) in self.volumes.clone() {
            let (mut changes, superseded) = gathered
                .remove(&id)
                .map(|records| (records.changes, records.superseded))
                .unwrap_or_default();
            let written =
                changes.iter().map(|change| change.pointer).filter(|pointer| !pointer.is_hole());
            writer.allocated.extend(written.chain(superseded.iter().copied()));
            writer.freed.extend(superseded);
            // Now, so that these lists are gone before that of the replaced blocks grows.
            self.settle_blocks(writer).await?;
            let mut log = volume.log.plan(writer, id, !volume.is_closed()).await?;
            let mut data = None;
            if !changes.is_empty() || log.header.is_some() {
                self.deduplicate(writer, id, &mut changes).await?;
                data = Some(
                    self.change_volume(writer, id, &changes, log.header.take())
                        .await
                        .at(|| self.dsl.name(id))?,
                );
                self.settle_blocks(writer).await?;
            }
            synced.push(Synced { volume, data, log });
        }
        for id in gathered.into_keys() {
            ::log::error!(
                "writes to {} are dropped: it can no longer be served",
                self.dsl.name(id)
            );
            self.pipeline.journal.note_lost_data();
        }
        Ok(synced)
    }

    async fn change_volume(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        changes: &[Change],
        header: Option<ZilHeader>,
    ) -> Result<Dnode> {
        let mut rejected = Vec::new();
        let edited = self.dsl.edit_objset(writer, id, async |objects, writer, ledger| {
            if let Some(header) = header {
                objects.phys.zil = header;
            }
            if !changes.is_empty() {
                let dnode = objects.dnode_mut(zvol::DATA).await?;
                Rewrite { writer, ledger, dnode, rejected: Some(&mut rejected) }
                    .apply(changes)
                    .await?;
            }
            Ok(objects.dnode(zvol::DATA).await?.into_owned())
        });
        let data = edited.await?;
        if let Some(first) = rejected.first() {
            self.fail_volume(
                id,
                &format!("the metadata above its block {} is damaged", first.blocks.start),
            );
            writer.freed.extend(rejected.iter().map(|change| change.pointer));
        }
        Ok(data)
    }

    /// Stops serving a volume that has lost an acknowledged write, so that it never serves stale data.
    pub fn fail_volume(&mut self, id: ObjectId, reason: &str) {
        self.pipeline.journal.note_lost_data();
        if let Some(volume) = self.volumes.get(&id).filter(|volume| !volume.has_failed()) {
            volume.fail();
            self.failed.extend(self.dsl.dataset(id).map(|dataset| dataset.phys.guid));
            let notice = format!(
                "{} lost writes, because {reason}. Its device fails until the pool is exported and imported.",
                self.dsl.name(id)
            );
            ::log::error!("{notice}");
            self.notices.push(notice);
        }
    }

    /// Frees a volume's blocks from `size` on, over as many txgs as that takes.
    pub async fn shrink_volume(&mut self, id: ObjectId, size: u64) -> Result<()> {
        let Some(volume) = self.volumes.get(&id).cloned().filter(|volume| size < volume.size())
        else {
            return Ok(());
        };
        let mut tail =
            size / volume.block_size() as u64..volume.size().div_ceil(volume.block_size() as u64);
        volume.set_size(size);
        while !tail.is_empty() {
            let step = self.commit_with(async |engine, writer| {
                let data = engine.data_of(id).await?;
                let (start, mut freed) = (tail.start, 0);
                while !tail.is_empty() && freed < SHRINK_BLOCKS {
                    let (shift, held) =
                        tree::aligned_piece(&engine.store, &data, &tail, SHRINK_BLOCKS).await?;
                    (tail.start, freed) = (tail.start + (1 << shift), freed + held);
                }
                engine.change_volume(writer, id, &[Change::hole(start..tail.start)], None).await
            });
            volume.set_committed(step.await?);
        }
        Ok(())
    }

    pub async fn data_of(&self, id: ObjectId) -> Result<Dnode> {
        let objects = Objects::open(self.store.clone(), self.dsl.dataset(id)?.phys.root).await?;
        Ok(objects.dnode(zvol::DATA).await?.into_owned())
    }

    /// Ends the serving of some datasets, and commits what they had under way.
    pub async fn close_volumes(&mut self, ids: &[ObjectId]) -> Result<()> {
        for volume in ids.iter().filter_map(|id| self.volumes.get(id)) {
            volume.close();
            volume.log.retire(self.pipeline.gate.open());
        }
        // The command has done nothing yet that the history should tell of.
        let caller = self.caller.take();
        self.commit().await?;
        self.caller = caller;
        self.volumes.retain(|id, _| !ids.contains(id));
        Ok(())
    }

    /// Brings the volumes in line with the datasets, as they have been committed.
    pub async fn refresh_volumes(&mut self) -> Result<()> {
        let mut served = Vec::new();
        let mut volumes = std::collections::BTreeMap::new();
        for id in self.dsl.visible() {
            let dataset = self.dsl.dataset(id)?;
            let Contents::Volume { size, .. } = dataset.contents else { continue };
            let settings = self.dsl.settings(id)?;
            if dataset.is_snapshot() && !settings.has_device {
                continue;
            }
            let volume = match self.volumes.get(&id) {
                // One that was closed for a command that then failed is served anew.
                Some(volume) if !volume.is_closed() || volume.has_failed() => volume.clone(),
                _ => Arc::new(Volume::new(
                    self.pipeline.clone(),
                    id,
                    self.data_of(id).await?,
                    size,
                    settings.clone(),
                )),
            };
            if self.failed.contains(&dataset.phys.guid) {
                volume.fail();
            }
            if settings.has_device {
                let (has_partitions, owner) = (settings.has_partitions, settings.owner.clone());
                served.push(Served {
                    name: self.dsl.name(id),
                    guid: dataset.phys.guid,
                    volume: volume.clone(),
                    has_partitions,
                    owner,
                });
            }
            volume.set_size(size);
            volume.set_settings(settings);
            volumes.insert(id, volume);
        }
        self.volumes
            .iter()
            .filter(|(id, _)| !volumes.contains_key(id))
            .for_each(|(_, gone)| gone.close());
        self.volumes = volumes;
        self.reckon_space();
        self.published.served.store(Arc::new(served));
        Ok(())
    }

    /// What datasets may use in all: the normal class, less the slop that keeps a full pool working.
    pub fn capacity(&self, is_counted: impl Fn(&crate::vdev::Top) -> bool) -> u64 {
        let (tree, space) = (self.store.tree(), self.books.space.borrow());
        let tops = tree.concrete().filter(|top| top.class() == Class::Normal && is_counted(top));
        let size: u64 = tops.map(|top| top.deflate(space.size(top.id))).sum();
        (size - slop(size))
            .saturating_add(self.dedup_savings())
            .saturating_sub(self.checkpoint_space())
    }

    /// Works out again what each volume may take.
    pub fn reckon_space(&mut self) {
        self.dsl.capacity = self.capacity(crate::vdev::Top::is_allocating);
        let shared = self.dsl.available(self.dsl.root);
        self.pipeline.free_bytes.store(shared, Relaxed);
        let room = self.books.space.borrow().available_for_data(&self.store.tree(), Class::Normal);
        self.pipeline.byte_limit.store((room / 4).clamp(TXG_BYTES.start, TXG_BYTES.end), Relaxed);
        // Under a checkpoint an overwrite frees nothing, so reservations cannot hold. Writers
        // stop while there is still room for the commits that discard it.
        let is_starved = self.checkpoint_space() > 0
            && room < slop(self.dsl.capacity.saturating_add(self.checkpoint_space())) / 2;
        // A checkpoint keeps what an overwrite would free, so no reservation can hold past the capacity.
        let used = self.dsl.dir(self.dsl.root).map_or(0, |root| root.phys.used);
        let is_overdrawn = self.checkpoint_space() > 0 && used > self.dsl.capacity;
        for (&id, volume) in &self.volumes {
            if is_overdrawn {
                volume.set_budget(Budget::default());
                continue;
            }
            let (Ok(dataset), Ok(dir)) = (self.dsl.dataset(id), self.dsl.dir_of(id)) else {
                continue;
            };
            let available = self.dsl.available(dataset.phys.dir);
            let reserved = dir.phys.breakdown[Bucket::Refreservation as usize]
                .saturating_add(available.saturating_sub(shared));
            let is_thick =
                self.dsl.refreservation(dataset.phys.dir).max(dir.phys.reserved) >= volume.size();
            let budget = Budget { reserved, shared: available.min(shared), is_thick };
            volume.set_budget(if is_starved { Budget::default() } else { budget });
        }
    }
}
