//! The commands of `zublk vol`.

use super::done;
use crate::dataset::{Dsl, NewHead, Scope};
use crate::engine::Engine;
use crate::error::Result;
use crate::format::ObjectId;
use crate::object::Writer;
use crate::pool::api::{DatasetCommand, Reply};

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
    pub(super) async fn list_datasets(&self) -> Result<Reply> {
        let mut all = Vec::new();
        for id in self.pool.dsl.visible() {
            all.push(self.pool.dsl.describe(id).await?);
        }
        Ok(Reply::Datasets(all))
    }

    /// Destroys datasets in the order given, and then rolls `head` back if there is one.
    async fn discard(
        &mut self,
        to_destroy: Vec<ObjectId>,
        head: Option<ObjectId>,
        dry_run: bool,
    ) -> Result<Reply> {
        let affected: Vec<_> = head.into_iter().chain(to_destroy.iter().copied()).collect();
        let names = affected.iter().map(|&id| self.pool.dsl.name(id)).collect();
        let reply =
            Reply::Affected { names, reclaimed: self.pool.dsl.reclaimable(&to_destroy).await? };
        if dry_run {
            return Ok(reply);
        }
        if affected.iter().any(|id| self.pool.volumes.contains_key(id)) {
            self.pool.close_volumes(&mut self.jobs, &affected).await?;
        }
        self.pool
            .commit_with(&mut self.jobs, async |pool, _, writer| {
                for id in affected {
                    pool.destroy_log(writer, id).await?;
                }
                for id in to_destroy {
                    pool.dsl.destroy(id).await?;
                }
                if let Some(head) = head {
                    pool.dsl.roll_back(writer, head).await?;
                }
                Ok(())
            })
            .await?;
        if let Some(head) = head {
            // The rollback restored a snapshot's data, so writes that the volume lost no longer
            // matter.
            self.pool.failed.remove(&self.pool.dsl.dataset(head)?.phys.guid);
        }
        Ok(reply)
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
            DatasetCommand::Destroy { name, recursive, dependents, dry_run } => {
                let to_destroy =
                    self.pool.dsl.plan_destroy(name, scope(*recursive, *dependents)).await?;
                return self.discard(to_destroy, None, *dry_run).await;
            }
            DatasetCommand::Rollback { snapshot, recursive, dependents, dry_run } => {
                let (head, to_destroy) =
                    self.pool.dsl.plan_rollback(snapshot, scope(*recursive, *dependents)).await?;
                return self.discard(to_destroy, Some(head), *dry_run).await;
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
            DatasetCommand::Promote { name } => dsl.promote(&name).await,
            DatasetCommand::Rename { from, to, parents, recursive } => {
                dsl.rename(writer, &from, &to, parents, recursive).await
            }
            DatasetCommand::Set { name, .. } => {
                dsl.set(writer, dsl.find(&name)?, &assignments).await
            }
            DatasetCommand::Inherit { name, property, recursive } => {
                dsl.inherit(&name, &property, recursive).await
            }
            DatasetCommand::Destroy { .. } | DatasetCommand::Rollback { .. } => Ok(()),
        };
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
