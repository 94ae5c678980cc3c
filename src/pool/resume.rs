//! Resuming after a suspension or a crash of the server.
//!
//! Both start from the last commit and the records of the txgs after it. The data that those
//! records point to was never flushed, so it is read back first. A record whose data is gone is
//! withdrawn, which leaves the block as it was, and its volume fails rather than serve the stale
//! block. A log vdev may hold a flushed copy of such a write, so then the volume recovers from its
//! log, as after a power cut.

use std::sync::Arc;
use std::time::Duration;

use super::commit::UnfinishedCommit;
use super::config;
use super::{Hooks, Pool};
use crate::dataset::Dsl;
use crate::error::{Context, Error, Result, refuse};
use crate::format::{ObjectId, Txg};
use crate::object::{Encryption, Mos};
use crate::runtime::{self, join_bounded};
use crate::vdev::{Class, Effort, Leaf, Tree};

const VERIFY_WIDTH: usize = 64;

impl Pool {
    /// Fails if a vdev other than a log has too few working members.
    fn check_data_vdevs(&self) -> Result<()> {
        let tree = self.store.tree();
        let mut tops = tree.concrete().filter(|top| top.class() != Class::Log);
        let lost = tops.find(|top| !top.is_whole_with(Leaf::is_working));
        lost.map_or(Ok(()), |lost| Err(Error::NoReplicas).at(|| lost.name()))
    }

    /// Refuses to resume while some committed txg is only on a member that is out of use. The other
    /// members hold a consistent older state of the pool, which a new uberblock would destroy.
    pub fn check_nothing_is_away(&self) -> Result<()> {
        self.check_data_vdevs()?;
        for top in self.store.tree().concrete().filter(|top| top.class() != Class::Log) {
            let mut lacking = top.txgs_away();
            lacking.remove(self.last_prepared().txg.0 + 1..u64::MAX);
            if !lacking.is_empty() {
                refuse!(
                    "{}. Bring that member back, or run 'zublk pool export -f' and import what is left",
                    top.describe_lack(&lacking)
                );
            }
        }
        Ok(())
    }

    /// Reads back, and repairs, the uncommitted txgs' data. Returns the records whose data is gone.
    async fn find_lost_records(&self) -> Result<Vec<(Txg, usize, ObjectId)>> {
        let mut lost = Vec::new();
        for txg in (self.pipeline.committed().0 + 1..=self.pipeline.gate.open().0).map(Txg) {
            let checks = self.pipeline.records(txg).map(async |(index, record)| {
                self.store
                    .verify(&record.pointer(), Effort::Thorough)
                    .await
                    .err()
                    .map(|error| (index, record.dataset, error))
            });
            for (index, dataset, error) in
                join_bounded(VERIFY_WIDTH, checks).await.into_iter().flatten()
            {
                // A missing member may have the data. Discard it only if no flush has reported it
                // as durable.
                let is_flushed = || {
                    self.volumes.get(&dataset).is_some_and(|volume| volume.log.has_records_of(txg))
                };
                if matches!(error.root(), Error::Io(_))
                    || (error.is_transient() && (is_flushed() || self.check_data_vdevs().is_err()))
                {
                    return Err(error)
                        .at(|| format!("reading back a write to {}", self.dsl.name(dataset)));
                }
                lost.push((txg, index, dataset));
            }
        }
        Ok(lost)
    }

    /// Loads the journal records that a dead server left, and leases their blocks.
    pub async fn adopt_journal(&self, remarks: &mut Vec<String>) -> Result<()> {
        let (pipeline, txg) = (&self.pipeline, self.pipeline.gate.open());
        self.store.tree().flush(txg - 1..=txg, |top| top.class() != Class::Log).await?;
        pipeline.adopt_records();
        for (of, index, _) in self.find_lost_records().await? {
            pipeline.withdraw(of, index);
        }
        // Without its key, a volume is left with its log, as after a power cut.
        let is_locked = |id| matches!(self.dsl.encryption(id), Encryption::Locked);
        for of in [txg - 1, txg] {
            let locked = pipeline.records(of).filter(|(_, record)| is_locked(record.dataset));
            locked.for_each(|(index, _)| pipeline.withdraw(of, index));
        }
        let volumes_with_losses = pipeline.volumes_with_losses();
        let loss = if self.store.tree().leaves().all(Leaf::is_working) {
            "writes that had not been flushed, because a member failed to store them"
        } else {
            "its last writes, perhaps flushed ones too, because no member that is present has them"
        };
        // A receive resumes from its last commit.
        let is_whole = |id: &&_| self.dsl.dataset(**id).is_ok_and(|it| !it.is_partly_received());
        remarks.extend(volumes_with_losses.iter().filter(is_whole).map(|&id| {
            let keyless = "writes that had not been flushed, because the keyring lacks its key";
            format!("{} lost {}.", self.dsl.name(id), if is_locked(id) { keyless } else { loss })
        }));
        for of in [txg - 1, txg] {
            for (index, record) in pipeline.records(of) {
                if volumes_with_losses.contains(&record.dataset)
                    || !self.lease_block(txg, &record.pointer()).await?
                {
                    pipeline.withdraw(of, index);
                }
            }
        }
        Ok(())
    }

    /// Fails the volumes whose uncommitted data is gone, unless that would discard a flushed write.
    async fn give_up_lost_records(&mut self) -> Result<()> {
        let lost = self.find_lost_records().await?;
        for &(txg, _, id) in &lost {
            if self.volumes.get(&id).is_some_and(|volume| volume.log.has_copies_from(txg)) {
                refuse!(
                    "a member lost flushed writes to {} that only the log has now; run 'zublk pool export -f' and import the pool, which replays the log",
                    self.dsl.name(id)
                );
            }
        }
        for (txg, index, id) in lost {
            self.fail_volume(id, "a member failed to store them");
            self.pipeline.withdraw(txg, index);
        }
        Ok(())
    }

    /// Forgets what a failed commit did to the tree, so that a member that it was to drop is back.
    pub fn undo_tree(&mut self) -> Result<()> {
        let Some(UnfinishedCommit::Closed(txg)) = self.unfinished else { return Ok(()) };
        // Members may have been reopened since.
        let current = self.store.tree();
        let mut root = self.committed_tree.root.clone();
        for (_, leaf) in current.root.leaves() {
            // Match by state and not by guid: a detach passes a mirror's guid to its last member.
            root.visit_mut(&mut |node| {
                if node.leaf.as_ref().is_some_and(|old| Arc::ptr_eq(&old.state, &leaf.state)) {
                    node.set_leaf(leaf.clone());
                }
            });

            leaf.state.mark_dirty();
        }
        // A member whose detach is undone has had none of the writes since.
        for (_, leaf) in root.leaves() {
            if !current.leaves().any(|kept| Arc::ptr_eq(&kept.state, &leaf.state)) {
                leaf.state.lose(txg..=self.pipeline.gate.open());
            }
        }
        self.store.set_tree(Tree::new(root)?);
        Ok(())
    }

    /// Forgets what a failed commit did to the metadata in memory.
    async fn reload(&mut self, hooks: &mut impl Hooks, txg: Txg) -> Result<()> {
        Box::pin(hooks.stop()).await;
        self.undo_tree()?;
        let mos = Mos::open(self.store.clone(), self.uberblock.root).await?;
        let (config, _) = config::read(&mos).await?;
        let mut dsl = Dsl::load(mos, config.name()).await?;
        dsl.keep_keys(&self.dsl).await?;
        dsl.keep_unread(&self.dsl).await?;
        self.dsl = dsl;
        self.config = config;
        self.config.is_dirty = true;
        self.space_maps.space.borrow_mut().undo(txg);
        self.load_properties().await?;
        self.load(hooks).await?;
        self.update_budgets();
        Ok(())
    }

    /// Commits what a suspended pool could not, and lets requests go on.
    pub async fn resume(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        let (tree, open) = (self.store.tree(), self.pipeline.gate.open());
        self.check_nothing_is_away()?;
        while !self.pipeline.gate.is_drained(open) {
            runtime::sleep(Duration::from_millis(1)).await;
        }
        // Trust the working members again: the read-back below repairs whatever they missed.
        tree.leaves().filter(|leaf| leaf.is_working()).for_each(|leaf| {
            leaf.state.trust();
            // After a failed flush, data in the member's cache reads back correctly but is not
            // durable.
            leaf.state.note_unflushed();
        });
        let resumed = async {
            self.write_uberblock(hooks).await?;
            self.give_up_lost_records().await?;
            self.volumes.values().for_each(|volume| volume.log.retire(open));
            if let Some(UnfinishedCommit::Closed(txg)) = self.unfinished {
                self.reload(hooks, txg).await?;
            }
            while self.pipeline.committed() < open {
                let (writer, volumes) = self.begin(hooks).await?;
                self.finish(hooks, writer, volumes).await?;
            }
            // A command whose commit completed only now could not publish the block trees that it
            // changed.
            for (&id, volume) in &self.volumes {
                volume.set_committed(self.data_of(id).await?);
            }
            self.refresh_volumes().await
        };
        Box::pin(resumed).await?;
        self.pipeline.resume();
        Ok(())
    }
}
