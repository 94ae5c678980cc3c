//! Committing a txg.
//!
//! 1. Open the next txg, and wait for the requests in this one.
//! 2. Apply the volumes' records to their trees, run the command if there is one, and give each
//!    job a step.
//! 3. Write the MOS until the space maps describe the blocks that hold them.
//! 4. Flush every member, then write the uberblock: the commit point.
//! 5. Only now let the queues see the new trees, and release the leases.
//!
//! Invariants:
//! - Nothing that an uberblock reaches is overwritten, or unflushed when it is written.
//! - A failure before step 4's uberblock leaves the disks as the last commit had them, and the txg
//!   can be committed again from its records. After that, only the uberblock is written again:
//!   another txg of the same number could be confused with it.
//! - Step 3 ends, however fragmented the pool: a block of the MOS, gang or not, is overwritten in
//!   place unless it has grown, and it can grow only so often.
//! - The space for steps 2 and 3 was claimed before the txg's changes were admitted.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::volumes::Synced;
use super::{Hooks, Pool};
use crate::error::{Error, Result, damaged};
use crate::format::Txg;
use crate::format::nvlist::NvList;
use crate::format::uberblock::{FEATURES_VERSION, MAGIC, MMP_MAGIC, Uberblock};
use crate::object::Writer;
use crate::runtime;
use crate::space::Allocator;
use crate::vdev::{Class, labels};

/// The most sync passes in a commit. Five or six are usual, since a block is rewritten in place
/// once it is large enough.
const MAX_PASSES: usize = 200;
/// How long a change may wait for its commit.
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);

/// A txg whose blocks are all durable. Only its uberblock remains to be written.
pub(super) struct PreparedTxg {
    pub uberblock: Uberblock,
    label: Option<NvList>,
    volumes: Vec<Synced>,
}

/// How far a commit got before it failed.
pub(super) enum UnfinishedCommit {
    Closed(Txg),
    Prepared(Box<PreparedTxg>),
}

impl Pool {
    pub fn is_commit_due(&self, hooks: &impl Hooks) -> bool {
        let has_changes = || {
            self.pipeline.has_records(self.pipeline.gate.open())
                || self.store.tree().leaves().any(|leaf| leaf.state.is_dirty())
        };
        let is_timely = || runtime::now() >= self.last_commit + COMMIT_INTERVAL && has_changes();
        self.is_running()
            && (self.pipeline.is_commit_wanted()
                || self.config.is_dirty
                || hooks.is_due(self)
                || is_timely())
    }

    /// Returns when a commit is due, `is_done` holds, the pool's state changes, or a tick has
    /// passed.
    pub async fn wait_for_work(&self, hooks: &impl Hooks, is_done: impl Fn() -> bool) {
        let state = self.pipeline.state();
        let look = || is_done() || self.is_commit_due(hooks) || self.pipeline.state() != state;
        runtime::timeout(TICK, self.pipeline.attention.wait_until(look)).await;
    }

    /// Runs a task that writes through volumes, and commits for it meanwhile.
    pub async fn while_committing<T: 'static>(
        &mut self,
        hooks: &mut impl Hooks,
        task: impl Future<Output = Result<T>> + 'static,
    ) -> Result<T> {
        let (is_done, pipeline) = (Rc::new(Cell::new(false)), self.pipeline.clone());
        let flag = is_done.clone();
        let running = runtime::spawn(async move {
            let output = task.await;
            flag.set(true);
            pipeline.attention.notify();
            output
        });
        while !is_done.get() {
            if let Some(cause) = self.pipeline.trouble().filter(|_| !self.is_running()) {
                return Err(cause);
            }
            self.wait_for_work(hooks, || is_done.get()).await;
            if self.is_commit_due(hooks) {
                self.commit(hooks).await?;
            }
        }
        running.await
    }

    pub async fn commit(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        self.commit_with(hooks, async |_, _, _| Ok(())).await
    }

    /// Commits in the middle of a command, without recording that command in the history yet.
    pub async fn commit_unattributed(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        let caller = self.caller.take();
        let committed = self.commit(hooks).await;
        self.caller = caller;
        committed
    }

    /// Commits the open txg, with whatever `task` does to the metadata in it. A task that refuses
    /// (`Error::Refused`) must not have changed anything.
    pub async fn commit_with<H: Hooks, T>(
        &mut self,
        hooks: &mut H,
        task: impl AsyncFnOnce(&mut Self, &mut H, &mut Writer) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        let (mut writer, volumes) = Box::pin(self.begin(hooks))
            .await
            .inspect_err(|error| self.pipeline.suspend(error.clone()))?;
        let output = Box::pin(task(self, hooks, &mut writer)).await;
        let failure = match &output {
            Err(error) if !matches!(error.root(), Error::Refused(_)) => {
                drop(writer);
                error.clone()
            }
            _ => {
                self.caller.take_if(|_| output.is_err());
                let Err(error) = Box::pin(self.finish(hooks, writer, volumes)).await else {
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
        // Damage or lack of space that only the command ran into need not stop the volumes.
        let resumes = self.is_imported && !failure.is_transient();
        self.pipeline.set_resuming(resumes);
        self.pipeline.suspend(failure.clone());
        if resumes {
            let _ = Box::pin(self.resume(hooks)).await;
            self.pipeline.set_resuming(false);
        }
        Err(failure)
    }

    /// The last uberblock that may be on the disks.
    pub fn last_prepared(&self) -> &Uberblock {
        match &self.unfinished {
            Some(UnfinishedCommit::Prepared(prepared)) => &prepared.uberblock,
            _ => &self.uberblock,
        }
    }

    fn writer(&self, txg: Txg) -> Writer {
        Writer::new(
            self.store.clone(),
            txg,
            Allocator::new(self.pipeline.lease_queues.clone()),
            &self.dsl.mos.features,
        )
    }

    pub(super) async fn begin(&mut self, hooks: &mut impl Hooks) -> Result<(Writer, Vec<Synced>)> {
        let mut writer = self.close_txg().await?;
        let volumes = self.sync_volumes(hooks, &mut writer).await?;
        Ok((writer, volumes))
    }

    /// Closes the open txg, unless a closed one has yet to be committed.
    pub async fn close_txg(&mut self) -> Result<Writer> {
        let txg = match self.unfinished {
            Some(UnfinishedCommit::Closed(txg)) => txg,
            _ => {
                let next = self.pipeline.gate.open() + 1;
                self.active.among(&self.volumes).iter().for_each(|(_, it)| it.prepare(next));
                self.space_maps.refill(next);
                self.pipeline.advance().await
            }
        };
        self.unfinished = Some(UnfinishedCommit::Closed(txg));
        self.pipeline.lease_queues.wake_allocator_task();
        self.map_writer.begin(&self.dsl.mos);
        let mut writer = self.writer(txg);
        Box::pin(self.map_writer.replace_old(
            &self.space_maps,
            &mut self.dsl,
            &mut writer,
            self.uberblock.txg,
        ))
        .await?;
        Ok(writer)
    }

    pub async fn finish(
        &mut self,
        hooks: &mut impl Hooks,
        mut writer: Writer,
        volumes: Vec<Synced>,
    ) -> Result<()> {
        let txg = writer.txg;
        writer.follow_tree().await?;
        self.spares.store(&mut self.dsl.mos).await?;
        Box::pin(hooks.step(self, &mut writer)).await?;
        Box::pin(self.history.store(&mut self.dsl, &*self.host, txg, self.caller.take())).await?;
        if self.is_multihost() {
            self.config.add_host_id(&*self.host);
        }
        self.dsl.events.clear();
        self.record_allocations(hooks, &mut writer).await?;
        while !self.dsl.doomed_trees.is_empty() {
            let blocks = self.pipeline.limits.reclaimed_blocks;
            Box::pin(self.dsl.free_doomed(&mut writer, blocks)).await?;
            self.record_allocations(hooks, &mut writer).await?;
        }
        self.dsl.store().await?;
        if self.dsl.mos.is_dirty() || self.config.is_dirty {
            self.store_config(&mut writer).await?;
            self.map_writer.flush_oldest(&self.space_maps, &mut self.dsl.mos, txg).await?;
        }
        // A member whose flush fails gains this txg in its DTL. Repeat, so that this txg stores
        // that DTL.
        loop {
            self.converge(hooks, &mut writer).await?;
            writer
                .tree
                .flush(self.pipeline.committed() + 1..=txg + 1, |top| top.class() != Class::Log)
                .await?;
            if !writer.tree.leaves().any(|leaf| leaf.state.is_dirty()) {
                break;
            }
        }
        self.map_writer.capture(&self.dsl.mos).await?;
        let mut uberblock = Uberblock {
            magic: MAGIC,
            version: FEATURES_VERSION,
            txg,
            guid_sum: writer.tree.guid_sum(),
            timestamp: runtime::unix_time(),
            root: self.dsl.mos.root,
            software_version: FEATURES_VERSION,
            mmp_magic: MMP_MAGIC,
            raidz_reflow_info: writer.tree.reflow_info(),
            ..Uberblock::default()
        };
        self.multihost.stamp(&mut uberblock, self.is_multihost());
        self.keep_keys();
        let label = self.config.take_label();
        self.unfinished =
            Some(UnfinishedCommit::Prepared(Box::new(PreparedTxg { uberblock, label, volumes })));
        self.write_uberblock(hooks).await
    }

    async fn converge(&mut self, hooks: &mut impl Hooks, writer: &mut Writer) -> Result<()> {
        for _ in 0..MAX_PASSES {
            self.record_allocations(hooks, writer).await?;
            self.store_config(writer).await?;
            Box::pin(self.dedup.drop_references(&mut self.dsl, writer, &self.pipeline.limits))
                .await?;
            self.checkpoint.store(&mut self.dsl.mos).await?;
            Box::pin(hooks.on_pass(self, writer)).await?;
            self.map_writer.write(&self.space_maps, &mut self.dsl.mos, writer.txg).await?;
            self.dsl.store().await?;
            if !self.dsl.mos.is_dirty() && writer.freed.is_empty() {
                return Ok(());
            }
            self.dsl.sync_mos(writer).await?;
        }
        damaged!("txg {} did not converge in {MAX_PASSES} passes", writer.txg)
    }

    /// Writes the uberblock of the prepared txg, if there is one, and completes that txg.
    pub(super) async fn write_uberblock(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        let Some(UnfinishedCommit::Prepared(prepared)) = &self.unfinished else { return Ok(()) };
        let tree = self.store.tree();
        self.pipeline.journal.anchor(&self.uberblock, &prepared.uberblock);
        labels::commit(&tree, &prepared.uberblock, prepared.label.as_ref(), self.is_multihost())
            .await?;
        let Some(UnfinishedCommit::Prepared(prepared)) = self.unfinished.take() else {
            return Ok(());
        };
        let txg = prepared.uberblock.txg;
        (self.uberblock, self.committed_tree, self.last_commit) =
            (prepared.uberblock, tree, runtime::now());
        self.pipeline.lease_queues.clear(txg);
        self.map_writer.on_committed(&self.space_maps, txg);
        // A vdev takes no blocks before a committed config says that it may.
        self.space_maps.follow(&self.committed_tree);
        prepared.volumes.into_iter().for_each(|synced| synced.publish(txg));
        self.store.cache.forget_retired();
        self.dsl.keys.forget_replaced();
        self.keep_keys();
        self.dedup.on_committed();
        hooks.on_committed(self);
        self.multihost.on_committed(&self.pipeline, &self.uberblock, self.is_multihost());
        self.release_claims(txg);
        self.pipeline.measure_members();
        self.pipeline.finish(txg);
        Ok(())
    }
}
