//! The engine's side of the volumes: finishing their objsets, shrinking and closing them.

use std::sync::Arc;

use super::fold::Folded;
use super::{Hooks, Pool};
use crate::dataset::zvol;
use crate::error::{Context, Result};
use crate::format::dnode::Dnode;
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg};
use crate::object::{Change, Rewrite, Writer, tree};
use crate::space::Prices;
use crate::volume::{StagingPause, Volume, log};

/// Blocks freed in each txg while a volume shrinks.
const SHRINK_BLOCKS: u64 = 64 << 10;

/// What a commit has done to a volume, which the queues may see once it is committed.
pub struct Synced {
    volume: Arc<Volume>,
    data: Option<Dnode>,
    log: log::Plan,
}

impl Synced {
    pub fn publish(self, txg: Txg) {
        if let Some(data) = self.data {
            self.volume.set_committed(data);
        }
        self.volume.log.on_committed(txg, self.log);
    }
}

impl Pool {
    pub async fn sync_volumes(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &mut Writer,
    ) -> Result<Vec<Synced>> {
        let mut all = Box::pin(self.fold_records(hooks, writer)).await?;
        let mut synced = Vec::new();
        self.active.update(&self.volumes, writer.txg, all.keys().copied());
        for (id, volume) in self.active.among(&self.volumes) {
            let mut folded = all.remove(&id).unwrap_or_default();
            if let Some(first) = folded.lost {
                self.fail_volume(id, &format!("the metadata above its block {first} is damaged"));
            }
            let mut log = volume.log.plan(writer, &volume).await?;
            let mut data = None;
            if !folded.changes.is_empty() || log.header.is_some() {
                let terms = (self.published.has_data_errors(), self.property("dedup_table_quota"));
                let (dsl, limits) = (&mut self.dsl, &self.pipeline.limits);
                self.dedup
                    .deduplicate(dsl, writer, limits, (id, &mut folded.changes), terms)
                    .await?;
                let changed = self.change_volume(writer, id, folded, log.header.take()).await;
                data = Some(changed.at(|| self.dsl.name(id))?);
                self.record_allocations(hooks, writer).await?;
            }
            synced.push(Synced { volume, data, log });
        }
        Ok(synced)
    }

    async fn change_volume(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        folded: Folded,
        header: Option<ZilHeader>,
    ) -> Result<Dnode> {
        let mut rejected = Vec::new();
        let edited = self.dsl.edit_objset(writer, id, async |objects, writer, ledger| {
            if let Some(header) = header {
                objects.phys.zil = header;
            }
            if !folded.changes.is_empty() {
                let dnode = objects.dnode_mut(zvol::DATA).await?;
                dnode.used = dnode.used.saturating_add_signed(folded.used);
                dnode.max_block = dnode.max_block.max(folded.max_block);
                ledger.append(folded.ledger);
                Rewrite { writer, ledger, dnode, rejected: Some(&mut rejected) }
                    .apply(&folded.changes)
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

    /// Stops serving a volume that has lost an acknowledged write, so that it never serves stale
    /// data.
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

    /// Commits every staged write, and keeps new ones from being staged while the result lives.
    /// Staged writes have claims on free space, so this must come before any is taken away.
    pub async fn pause_staging(&mut self, hooks: &mut impl Hooks) -> Result<StagingPause> {
        let pause = self.pipeline.pause_staging();
        if self.pipeline.staging_size() > 0 {
            self.commit_unattributed(hooks).await?;
        }
        Ok(pause)
    }

    /// Frees a volume's blocks from `size` on, over as many txgs as that takes.
    pub async fn shrink_volume(
        &mut self,
        hooks: &mut impl Hooks,
        id: ObjectId,
        size: u64,
    ) -> Result<()> {
        let Some(volume) = self.volumes.get(&id).cloned().filter(|volume| size < volume.size())
        else {
            return Ok(());
        };
        let mut tail =
            size / volume.block_size() as u64..volume.size().div_ceil(volume.block_size() as u64);
        let per_free = volume.rates(Prices(&self.store.tree()), self.table_prices()).per_free();
        volume.set_size(size);
        // If the shrink fails, the volume gets its size back.
        self.dsl.backlog.volumes.datasets.insert(id);
        while !tail.is_empty() {
            // Blocks that a snapshot or the checkpoint keeps are not freed, and listing them takes
            // space.
            if self.kept_through(id)? != Txg(0) {
                self.check_room_to_grow()?;
            }
            let step = self.commit_with(hooks, async |pool, _, writer| {
                let data = pool.data_of(id).await?;
                let bytes =
                    pool.pipeline.lease_queues.reserve.grant(writer.txg, SHRINK_BLOCKS * per_free);
                let (start, mut freed, limit) = (tail.start, 0, (bytes / per_free / 2).max(1));
                while !tail.is_empty() && freed < limit {
                    let (shift, held) =
                        tree::aligned_piece(&pool.store, &data, &tail, limit).await?;
                    (tail.start, freed) = (tail.start + (1 << shift), freed + held);
                }
                let changes = vec![Change::hole(start..tail.start)];
                pool.change_volume(writer, id, Folded { changes, ..Folded::default() }, None).await
            });
            volume.set_committed(step.await?);
        }
        Ok(())
    }

    pub async fn data_of(&self, id: ObjectId) -> Result<Dnode> {
        let objects = self.dsl.objects(id).await?;
        Ok(objects.dnode(zvol::DATA).await?.into_owned())
    }

    /// Stops serving some datasets, and commits their pending writes.
    pub async fn close_volumes(&mut self, hooks: &mut impl Hooks, ids: &[ObjectId]) -> Result<()> {
        self.dsl.backlog.volumes.datasets.extend(ids);
        for volume in ids.iter().filter_map(|id| self.volumes.get(id)) {
            volume.close();
            volume.log.retire(self.pipeline.gate.open());
        }
        self.commit_unattributed(hooks).await?;
        ids.iter().for_each(|id| drop(self.volumes.remove(id)));
        Ok(())
    }
}
