//! The commands of `zublk vol`.

use super::done;
use crate::dataset::{Dsl, Scope, Seed};
use crate::error::Result;
use crate::format::ObjectId;
use crate::object::Writer;
use crate::pool::api::{DatasetCommand, Reply};
use crate::pool::engine::Engine;

fn scope(recursive: bool, dependents: bool) -> Scope {
    match (recursive, dependents) {
        (_, true) => Scope::Dependents,
        (true, _) => Scope::Descendants,
        _ => Scope::Alone,
    }
}

/// Whether a command can add to the MOS without bound. The others are the ways out of a full pool.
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
        for id in self.dsl.visible() {
            all.push(self.dsl.describe(id).await?);
        }
        Ok(Reply::Datasets(all))
    }

    /// Destroys datasets in the order given, and then rolls `head` back if there is one.
    async fn discard(
        &mut self,
        doomed: Vec<ObjectId>,
        head: Option<ObjectId>,
        dry_run: bool,
    ) -> Result<Reply> {
        let affected: Vec<_> = head.into_iter().chain(doomed.iter().copied()).collect();
        let names = affected.iter().map(|&id| self.dsl.name(id)).collect();
        let reply = Reply::Affected { names, reclaimed: self.dsl.reclaimable(&doomed).await? };
        if dry_run {
            return Ok(reply);
        }
        if affected.iter().any(|id| self.volumes.contains_key(id)) {
            self.close_volumes(&affected).await?;
        }
        self.commit_with(async |engine, writer| {
            for id in affected {
                engine.destroy_log(writer, id).await?;
            }
            for id in doomed {
                engine.dsl.destroy(id).await?;
            }
            if let Some(head) = head {
                engine.dsl.roll_back(writer, head).await?;
            }
            Ok(())
        })
        .await?;
        if let Some(head) = head {
            // It holds a snapshot's data now, whatever it had lost.
            self.failed.remove(&self.dsl.dataset(head)?.phys.guid);
        }
        Ok(reply)
    }

    pub(super) async fn change_datasets(&mut self, command: DatasetCommand) -> Result<Reply> {
        if takes_space(&command) {
            self.check_room_to_grow()?;
        }
        let mut assignments = Vec::new();
        // The blocks of a dataset that is still unread would be leaked.
        if let DatasetCommand::Destroy { dry_run: false, .. }
        | DatasetCommand::Rollback { dry_run: false, .. } = command
            && let Err(error) = Box::pin(self.retry_unread()).await
        {
            log::warn!("{error}");
        }
        match &command {
            DatasetCommand::Destroy { name, recursive, dependents, dry_run } => {
                let doomed = self.dsl.plan_destroy(name, scope(*recursive, *dependents)).await?;
                return self.discard(doomed, None, *dry_run).await;
            }
            DatasetCommand::Rollback { snapshot, recursive, dependents, dry_run } => {
                let (head, doomed) =
                    self.dsl.plan_rollback(snapshot, scope(*recursive, *dependents)).await?;
                return self.discard(doomed, Some(head), *dry_run).await;
            }
            DatasetCommand::Set { name, properties } => {
                let id = self.dsl.find(name)?;
                assignments = self.dsl.plan_set(id, properties)?;
                if let Some(size) = assignments
                    .iter()
                    .find(|assignment| assignment.name == "volsize")
                    .and_then(|size| size.number())
                {
                    self.check_replayed(|volume| volume == name)?;
                    self.shrink_volume(id, size).await?;
                }
            }
            DatasetCommand::Snapshot { names, recursive, .. } => {
                let heads = || names.iter().filter_map(|name| name.split('@').next());
                self.check_replayed(|volume| {
                    let mut rests = heads().filter_map(|head| volume.strip_prefix(head));
                    rests.any(|rest| rest.is_empty() || (*recursive && rest.starts_with('/')))
                })?;
            }
            _ => {}
        }
        let change = async |dsl: &mut Dsl, writer: &mut Writer| match command {
            DatasetCommand::Create { name, volume_size, sparse, parents, properties } => {
                let seed = volume_size
                    .map_or(Seed::Filesystem, |size| Seed::Volume { size, is_sparse: sparse });
                dsl.create(writer, &name, seed, parents, &properties).await
            }
            DatasetCommand::Clone { snapshot, name, parents, properties } => {
                dsl.create(writer, &name, Seed::Clone(dsl.find(&snapshot)?), parents, &properties)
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
        self.commit_with(async |engine, writer| {
            engine.set_aside_pending_writes();
            let changed = change(&mut engine.dsl, writer).await;
            // The open txg must not go on spending what has just been reserved.
            engine.reckon_space();
            changed
        })
        .await?;
        Ok(done())
    }
}
