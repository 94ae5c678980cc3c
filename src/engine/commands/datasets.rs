//! The commands of `zublk vol`.

use super::done;
use crate::dataset::{Dsl, NewHead, Scope};
use crate::engine::Engine;
use crate::error::Result;
use crate::format::ObjectId;
use crate::object::Writer;
use crate::pool::api::{DatasetCommand, Reply};
use crate::runtime;

fn scope(recursive: bool, dependents: bool) -> Scope {
    match (recursive, dependents) {
        (_, true) => Scope::Dependents,
        (true, _) => Scope::Descendants,
        _ => Scope::Alone,
    }
}

/// Whether a command can add to the MOS without bound. The others stay allowed on a full pool, so
/// that space can be freed.
fn takes_space(command: &DatasetCommand) -> bool {
    use DatasetCommand::*;
    match command {
        Create { .. } | Clone { .. } | Snapshot { .. } | Rename { parents: true, .. } => true,
        Set { properties, .. } => properties.iter().any(|(name, _)| name.contains(':')),
        Destroy { .. } | Rollback { .. } | Promote { .. } | Rename { .. } | Inherit { .. } => false,
    }
}

impl Engine {
    /// What a command destroys, in order, and the head that it then rolls back.
    async fn plan_discard(
        &self,
        command: &DatasetCommand,
    ) -> Result<(Vec<ObjectId>, Option<ObjectId>)> {
        let dsl = &self.pool.dsl;
        Ok(match *command {
            DatasetCommand::Destroy { ref name, recursive, dependents, .. } => {
                (dsl.plan_destroy(name, scope(recursive, dependents)).await?, None)
            }
            DatasetCommand::Rollback { ref snapshot, recursive, dependents, .. } => {
                let (head, later) =
                    dsl.plan_rollback(snapshot, scope(recursive, dependents)).await?;
                (later, Some(head))
            }
            _ => (Vec::new(), None),
        })
    }

    /// Names the served volumes that a command would destroy or roll back.
    pub(super) async fn rehearse(&self, command: &DatasetCommand) -> Result<Reply> {
        let (to_destroy, head) = self.plan_discard(command).await?;
        let served =
            head.into_iter().chain(to_destroy).filter(|id| self.pool.volumes.contains_key(id));
        Ok(Reply::Affected {
            names: served.map(|id| self.pool.dsl.name(id)).collect(),
            reclaimed: 0,
        })
    }

    /// Carries out [`Self::plan_discard`], over as many txgs as that takes. Each of them leaves a
    /// pool in which the datasets that remain are whole.
    async fn discard(&mut self, command: &DatasetCommand, dry_run: bool) -> Result<Reply> {
        let (to_destroy, head) = self.plan_discard(command).await?;
        let affected: Vec<_> = head.into_iter().chain(to_destroy.iter().copied()).collect();
        let names = affected.iter().map(|&id| self.pool.dsl.name(id)).collect();
        if dry_run {
            let mut sum = self.pool.dsl.reclaimable(&to_destroy).await?;
            return Ok(Reply::Affected { names, reclaimed: self.complete(&mut sum).await? });
        }
        if affected.iter().any(|id| self.pool.volumes.contains_key(id)) {
            self.pool.close_volumes(&mut self.jobs, &affected).await?;
        }
        // The history has the command once, in the first txg.
        let (mut rest, mut reclaimed) = (&to_destroy[..], 0u64);
        loop {
            let slice = self.pool.commit_with(&mut self.jobs, async |pool, _, writer| {
                let end = runtime::now() + pool.pipeline.limits.command_slice;
                while let Some(&id) = rest.split_off_first() {
                    // A snapshot whose destroy was deferred has gone with its last clone.
                    if pool.dsl.datasets.contains_key(&id) {
                        pool.destroy_log(writer, id).await?;
                        reclaimed = reclaimed.saturating_add(pool.dsl.destroy(id).await?);
                    }
                    runtime::yield_now().await;
                    if runtime::now() >= end {
                        break;
                    }
                }
                if let Some(head) = head.filter(|_| rest.is_empty()) {
                    pool.destroy_log(writer, head).await?;
                    pool.dsl.roll_back(writer, head).await?;
                }
                Ok(())
            });
            slice.await?;
            if rest.is_empty() {
                break;
            }
            self.publish();
            Box::pin(self.pool.make_room(&mut self.jobs)).await?;
        }
        if let Some(head) = head {
            // The rollback restored a snapshot's data, so writes that the volume lost no longer
            // matter.
            self.pool.failed.remove(&self.pool.dsl.dataset(head)?.phys.guid);
        }
        Ok(Reply::Affected { names, reclaimed })
    }

    pub(super) async fn change_datasets(&mut self, command: DatasetCommand) -> Result<Reply> {
        if takes_space(&command) {
            self.pool.check_room_to_grow()?;
        }
        let mut assignments = Vec::new();
        // Retry unreadable datasets first: destroying one that is still unreadable leaks its
        // blocks.
        if let DatasetCommand::Destroy { dry_run: false, .. }
        | DatasetCommand::Rollback { dry_run: false, .. } = command
            && let Err(error) = Box::pin(self.retry_unread()).await
        {
            log::warn!("{error}");
        }
        match &command {
            DatasetCommand::Destroy { dry_run, .. } | DatasetCommand::Rollback { dry_run, .. } => {
                return Box::pin(self.discard(&command, *dry_run)).await;
            }
            DatasetCommand::Promote { name } => {
                let mut promotion = self.pool.dsl.plan_promotion(name).await?;
                for sum in &mut promotion.dead {
                    self.complete(sum).await?;
                }
                return self.edit_datasets(async |dsl, _| dsl.promote(promotion).await).await;
            }
            DatasetCommand::Set { name, properties } => {
                let id = self.pool.dsl.find(name)?;
                assignments = self.pool.dsl.plan_set(id, properties)?;
                if let Some(size) = assignments
                    .iter()
                    .find(|assignment| assignment.name == "volsize")
                    .and_then(|size| size.number())
                {
                    self.pool.check_replayed(|volume| volume == name)?;
                    self.pool.shrink_volume(&mut self.jobs, id, size).await?;
                }
            }
            DatasetCommand::Snapshot { names, recursive, .. } => {
                let heads = || names.iter().filter_map(|name| name.split('@').next());
                self.pool.check_replayed(|volume| {
                    let mut rests = heads().filter_map(|head| volume.strip_prefix(head));
                    rests.any(|rest| rest.is_empty() || (*recursive && rest.starts_with('/')))
                })?;
            }
            _ => {}
        }
        let change = async |dsl: &mut Dsl, writer: &mut Writer| match command {
            DatasetCommand::Create { name, volume_size, sparse, parents, properties } => {
                let new_head = volume_size.map_or(NewHead::Filesystem, |size| NewHead::Volume {
                    size,
                    is_sparse: sparse,
                });
                dsl.create(writer, &name, new_head, parents, &properties).await
            }
            DatasetCommand::Clone { snapshot, name, parents, properties } => {
                dsl.create(
                    writer,
                    &name,
                    NewHead::Clone(dsl.find(&snapshot)?),
                    parents,
                    &properties,
                )
                .await
            }
            DatasetCommand::Snapshot { names, recursive, properties } => {
                dsl.snapshot(writer.txg, &names, recursive, &properties).await
            }
            DatasetCommand::Rename { from, to, parents, recursive } => {
                dsl.rename(writer, &from, &to, parents, recursive).await
            }
            DatasetCommand::Set { name, .. } => {
                dsl.set(writer, dsl.find(&name)?, &assignments).await
            }
            DatasetCommand::Inherit { name, property, recursive } => {
                dsl.inherit(&name, &property, recursive).await
            }
            DatasetCommand::Destroy { .. }
            | DatasetCommand::Rollback { .. }
            | DatasetCommand::Promote { .. } => Ok(()),
        };
        self.edit_datasets(change).await
    }

    /// Commits a change that may reserve space.
    async fn edit_datasets(
        &mut self,
        change: impl AsyncFnOnce(&mut Dsl, &mut Writer) -> Result<()>,
    ) -> Result<Reply> {
        self.pool
            .commit_with(&mut self.jobs, async |pool, _, writer| {
                pool.set_aside_pending_writes();
                let changed = change(&mut pool.dsl, writer).await;
                // Update the budgets now, or the open txg could use space that has just been
                // reserved.
                pool.update_budgets();
                changed
            })
            .await?;
        Ok(done())
    }
}
