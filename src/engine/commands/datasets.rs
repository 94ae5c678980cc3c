//! The commands of `zublk vol`.

use super::done;
use crate::dataset::encryption::Choice;
use crate::dataset::{Dsl, NewHead};
use crate::engine::Engine;
use crate::error::Result;
use crate::object::Writer;
use crate::pool::api::{DatasetCommand, Reply};

/// Whether a command can add to the MOS without bound. The others stay allowed on a full pool, so
/// that space can be freed.
fn takes_space(command: &DatasetCommand) -> bool {
    use DatasetCommand::*;
    match command {
        Create { .. } | Clone { .. } | Snapshot { .. } | Rename { parents: true, .. } => true,
        Hold { .. } | Bookmark { .. } | CreateWithKey { .. } => true,
        LoadKey { .. } | UnloadKey { .. } | ChangeKey { .. } => false,
        Set { properties, .. } => properties.iter().any(|(name, _)| name.contains(':')),
        Destroy { .. } | DestroyDeferred { .. } | DestroyBookmark { .. } | Release { .. } => false,
        AbortReceive { .. } => false,
        Rollback { .. } | Promote { .. } | Rename { .. } | Inherit { .. } | Revert { .. } => false,
    }
}

impl Engine {
    pub(super) async fn change_datasets(&mut self, command: DatasetCommand) -> Result<Reply> {
        if takes_space(&command) {
            self.pool.check_room_to_grow()?;
        }
        let (mut assignments, mut remarks) = (Vec::new(), Vec::new());
        match &command {
            _ if command.discards() => return Box::pin(self.discard(&command)).await,
            DatasetCommand::LoadKey { name, key, dry_run } => {
                return Box::pin(self.load_key(name, key.clone(), *dry_run)).await;
            }
            DatasetCommand::UnloadKey { name } => return Box::pin(self.unload_key(name)).await,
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
                let is_taken = |volume: &str| {
                    let mut rests = heads().filter_map(|head| volume.strip_prefix(head));
                    rests.any(|rest| rest.is_empty() || (*recursive && rest.starts_with('/')))
                };
                self.pool.check_replayed(is_taken)?;
                remarks = Box::pin(self.pool.describe_locked_logs(is_taken)).await;
            }
            _ => {}
        }
        let key = match &command {
            DatasetCommand::CreateWithKey { key, .. } => Some(key.clone()),
            _ => None,
        };
        let change = async |dsl: &mut Dsl, writer: &mut Writer| match command {
            DatasetCommand::ChangeKey { name, properties, key } => {
                dsl.change_key(&name, &Choice::take(&properties)?.0, key.as_ref()).await
            }
            DatasetCommand::Create { name, volume_size, sparse, parents, properties }
            | DatasetCommand::CreateWithKey {
                name,
                volume_size,
                sparse,
                parents,
                properties,
                ..
            } => {
                let new_head = volume_size.map_or(NewHead::Filesystem, |size| NewHead::Volume {
                    size,
                    is_sparse: sparse,
                });
                dsl.create(writer, &name, new_head, parents, &properties, key.as_ref()).await
            }
            DatasetCommand::Clone { snapshot, name, parents, properties } => {
                dsl.create(
                    writer,
                    &name,
                    NewHead::Clone(dsl.find(&snapshot)?),
                    parents,
                    &properties,
                    None,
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
            DatasetCommand::Revert { name, property, recursive } => {
                dsl.revert(&name, &property, recursive).await
            }
            DatasetCommand::Hold { tag, snapshot, recursive } => {
                dsl.hold_named(&snapshot, recursive, &tag).await
            }
            DatasetCommand::Bookmark { source, name } => dsl.create_bookmark(&source, &name).await,
            DatasetCommand::DestroyBookmark { name } => dsl.destroy_bookmark(&name).await,
            DatasetCommand::Destroy { .. }
            | DatasetCommand::DestroyDeferred { .. }
            | DatasetCommand::Release { .. }
            | DatasetCommand::Rollback { .. }
            | DatasetCommand::AbortReceive { .. }
            | DatasetCommand::LoadKey { .. }
            | DatasetCommand::UnloadKey { .. }
            | DatasetCommand::Promote { .. } => Ok(()),
        };
        self.edit_datasets(change).await.map(|_| Reply::Done(remarks))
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
