//! Committing a txg.
//!
//! 1. Open the next txg, and wait for the requests in this one.
//! 2. Fold the volumes' records into their trees, run the command if there is
//!    one, and give each job a step.
//! 3. Write the MOS until the space maps describe the blocks that hold them.
//! 4. Flush every member, then write the uberblock: the commit point.
//! 5. Only now let the queues see the new trees, and take the leases back.
//!
//! Invariants:
//! - Nothing that an uberblock reaches is overwritten, or unflushed when it is written.
//! - A failure before step 4's uberblock leaves the disks as the last commit had
//!   them, and the txg can be done again from its records. After that, only the
//!   uberblock is written again: another txg of the same number might mix with it.
//! - Step 3 ends, however fragmented the pool: a block of the MOS, gang or not, is
//!   overwritten in place unless it has grown, and it can grow only so often.
//! - The space for steps 2 and 3 was claimed before the txg's changes were admitted.

use super::engine::Engine;
use super::volumes::Synced;
use crate::error::{Error, Result, damaged};
use crate::format::Txg;
use crate::format::nvlist::NvList;
use crate::format::uberblock::{FEATURES_VERSION, MAGIC, MMP_MAGIC, Uberblock};
use crate::object::Writer;
use crate::runtime;
use crate::space::Allocator;
use crate::vdev::{Class, labels};

/// Five or six are usual: a block is rewritten in place once it is large enough.
const MAX_PASSES: usize = 200;

/// A txg whose blocks are all durable.
pub(super) struct Sealed {
    pub uberblock: Uberblock,
    label: Option<NvList>,
    volumes: Vec<Synced>,
}

/// How far a commit got before it failed.
pub(super) enum Stalled {
    Closed(Txg),
    Sealed(Box<Sealed>),
}

impl Engine {
    pub async fn commit(&mut self) -> Result<()> {
        self.commit_with(async |_, _| Ok(())).await
    }

    /// Commits the open txg, with whatever `task` does to the metadata in it.
    /// A task that refuses must not have changed anything.
    pub async fn commit_with<T>(
        &mut self,
        task: impl AsyncFnOnce(&mut Self, &mut Writer) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        let (mut writer, volumes) = Box::pin(self.begin())
            .await
            .inspect_err(|error| self.pipeline.suspend(error.clone()))?;
        let output = Box::pin(task(self, &mut writer)).await;
        let failure = match &output {
            Err(error) if !matches!(error.root(), Error::Refused(_)) => {
                drop(writer);
                error.clone()
            }
            _ => {
                self.caller.take_if(|_| output.is_err());
                let Err(error) = Box::pin(self.finish(writer, volumes)).await else {
                    return output;
                };
                if !matches!(error.root(), Error::NoSpace) {
                    self.pipeline.suspend(error.clone());
                    return Err(error);
                }
                error
            }
        };
        self.caller = None;
        self.pipeline.suspend(failure.clone());
        // Damage or lack of space that only the command ran into need not stop the volumes.
        if self.is_imported && !failure.may_pass() {
            let _ = Box::pin(self.resume()).await;
        }
        Err(failure)
    }

    pub(super) fn writer(&self, txg: Txg) -> Writer {
        Writer::new(
            self.store.clone(),
            txg,
            Allocator::new(self.pipeline.depot.clone()),
            &self.dsl.mos.features,
        )
    }

    pub(super) async fn begin(&mut self) -> Result<(Writer, Vec<Synced>)> {
        let mut writer = self.close_txg().await?;
        let volumes = self.sync_volumes(&mut writer).await?;
        Ok((writer, volumes))
    }

    /// Closes the open txg, unless a closed one has yet to be committed.
    pub(super) async fn close_txg(&mut self) -> Result<Writer> {
        let txg = match self.stalled {
            Some(Stalled::Closed(txg)) => txg,
            _ => {
                let next = self.pipeline.gate.open() + 1;
                self.volumes.values().for_each(|volume| volume.prepare(next));
                self.books.stock(next);
                self.pipeline.advance().await
            }
        };
        self.stalled = Some(Stalled::Closed(txg));
        self.pipeline.depot.call_keeper();
        self.maps.begin(&self.dsl.mos);
        let mut writer = self.writer(txg);
        Box::pin(self.replace_maps(&mut writer)).await?;
        Ok(writer)
    }

    pub(super) async fn finish(&mut self, mut writer: Writer, volumes: Vec<Synced>) -> Result<()> {
        let txg = writer.txg;
        writer.follow_tree().await?;
        self.step_jobs(&mut writer).await?;
        self.dsl.events.clear();
        self.settle_blocks(&mut writer).await?;
        self.dsl.store().await?;
        if self.dsl.mos.is_dirty() || self.config.is_dirty {
            self.store_config(&mut writer).await?;
            self.maps.flush_oldest(&self.books, &mut self.dsl.mos, txg).await?;
        }
        // A member that fails its flush has lost this txg, which the txg itself should record.
        loop {
            self.converge(&mut writer).await?;
            writer
                .tree
                .flush(self.pipeline.committed() + 1..=txg + 1, |top| top.class() != Class::Log)
                .await?;
            if !writer.tree.leaves().any(|leaf| leaf.state.is_dirty()) {
                break;
            }
        }
        self.maps.capture(&self.dsl.mos).await?;
        let mut uberblock = Uberblock {
            magic: MAGIC,
            version: FEATURES_VERSION,
            txg,
            guid_sum: writer.tree.guid_sum(),
            timestamp: runtime::unix_time(),
            root: self.dsl.mos.root,
            software_version: FEATURES_VERSION,
            mmp_magic: MMP_MAGIC,
            raidz_reflow_info: self.uberblock.raidz_reflow_info,
            ..Uberblock::default()
        };
        self.stamp_heartbeat(&mut uberblock);
        let label = self.config.take_label();
        self.stalled = Some(Stalled::Sealed(Box::new(Sealed { uberblock, label, volumes })));
        self.conclude().await
    }

    async fn converge(&mut self, writer: &mut Writer) -> Result<()> {
        for _ in 0..MAX_PASSES {
            self.settle_blocks(writer).await?;
            self.store_config(writer).await?;
            self.end_job_pass(writer).await?;
            self.maps.write(&self.books, &mut self.dsl.mos, writer.txg).await?;
            self.dsl.store().await?;
            if !self.dsl.mos.is_dirty() && writer.freed.is_empty() {
                return Ok(());
            }
            self.dsl.sync_mos(writer).await?;
        }
        damaged!("txg {} did not settle in {MAX_PASSES} passes", writer.txg)
    }

    /// Writes the uberblock of a sealed txg, if there is one, and moves on from it.
    pub(super) async fn conclude(&mut self) -> Result<()> {
        let Some(Stalled::Sealed(sealed)) = &self.stalled else { return Ok(()) };
        let tree = self.store.tree();
        self.pipeline.journal.anchor(&self.uberblock, &sealed.uberblock);
        labels::commit(&tree, &sealed.uberblock, sealed.label.as_ref(), self.is_multihost())
            .await?;
        let Some(Stalled::Sealed(sealed)) = self.stalled.take() else { return Ok(()) };
        let txg = sealed.uberblock.txg;
        (self.uberblock, self.committed_tree, self.last_commit) =
            (sealed.uberblock, tree, runtime::now());
        self.pipeline.depot.clear(txg);
        self.maps.settle(&self.books, txg);
        // A vdev takes no blocks before a committed config says that it may.
        self.books.follow(&self.committed_tree);
        sealed.volumes.into_iter().for_each(|synced| synced.publish(txg));
        self.settle_jobs();
        self.release_claims(txg);
        self.pipeline.finish(txg);
        Ok(())
    }
}
