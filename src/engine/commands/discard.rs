//! The commands that may destroy datasets: `destroy`, `rollback`, `release` and `receive -A`.
//!
//! Invariants:
//! - The whole command is checked before its first step, so a refusal leaves no trace.
//! - The steps take as many txgs as they need, with no other command between them. After each step
//!   the datasets that remain are whole, so a crash leaves a command that can be given again.

use crate::dataset::Scope;
use crate::engine::Engine;
use crate::error::Result;
use crate::format::ObjectId;
use crate::object::Writer;
use crate::pool::Pool;
use crate::pool::api::{DatasetCommand, Reply};
use crate::runtime;

enum Step<'a> {
    Destroy(ObjectId),
    Defer(ObjectId),
    /// With the tag, and whether the snapshot then goes.
    Release(ObjectId, &'a str, bool),
    RollBack(ObjectId),
}

impl Step<'_> {
    fn destroyed(&self) -> Option<ObjectId> {
        match *self {
            Self::Destroy(id) | Self::Release(id, _, true) => Some(id),
            _ => None,
        }
    }

    fn rolled_back(&self) -> Option<ObjectId> {
        if let Self::RollBack(head) = *self { Some(head) } else { None }
    }

    /// Returns the bytes that it will free.
    async fn take(&self, pool: &mut Pool, writer: &mut Writer) -> Result<u64> {
        match *self {
            // A snapshot whose destroy was deferred has gone with its last clone.
            Self::Destroy(id) if !pool.dsl.datasets.contains_key(&id) => Ok(0),
            Self::Destroy(id) => {
                pool.destroy_log(writer, id).await?;
                pool.dsl.destroy(id).await
            }
            Self::Defer(id) => pool.dsl.defer_destroy(id).map(|()| 0),
            Self::Release(id, tag, _) => pool.dsl.release(id, tag).await,
            Self::RollBack(head) => {
                pool.destroy_log(writer, head).await?;
                pool.dsl.roll_back(writer, head).await.map(|()| 0)
            }
        }
    }
}

/// The head that is rolled back, and then what is destroyed.
fn affected(steps: &[Step<'_>]) -> Vec<ObjectId> {
    let heads = steps.iter().filter_map(Step::rolled_back);
    heads.chain(steps.iter().filter_map(Step::destroyed)).collect()
}

fn scope(recursive: bool, dependents: bool) -> Scope {
    match (recursive, dependents) {
        (_, true) => Scope::Dependents,
        (true, _) => Scope::Descendants,
        _ => Scope::Alone,
    }
}

impl Engine {
    async fn plan_discard<'a>(&self, command: &'a DatasetCommand) -> Result<Vec<Step<'a>>> {
        let (dsl, destroy) = (&self.pool.dsl, |ids: Vec<_>| ids.into_iter().map(Step::Destroy));
        Ok(match *command {
            DatasetCommand::Destroy { ref name, recursive, dependents, .. } => {
                destroy(dsl.plan_destroy(name, scope(recursive, dependents)).await?).collect()
            }
            DatasetCommand::AbortReceive { ref name } => {
                destroy(dsl.plan_destroy(&dsl.plan_abort(name)?, Scope::Alone).await?).collect()
            }
            DatasetCommand::DestroyDeferred { ref name, recursive, dependents, .. } => {
                let (now, later) = dsl.plan_deferred(name, scope(recursive, dependents)).await?;
                destroy(now).chain(later.into_iter().map(Step::Defer)).collect()
            }
            DatasetCommand::Rollback { ref snapshot, recursive, dependents, .. } => {
                let (head, later) =
                    dsl.plan_rollback(snapshot, scope(recursive, dependents)).await?;
                destroy(later).chain([Step::RollBack(head)]).collect()
            }
            DatasetCommand::Release { ref tag, ref snapshot, recursive } => {
                let plan = dsl.plan_release(snapshot, recursive, tag).await?;
                plan.into_iter().map(|(id, is_last)| Step::Release(id, tag, is_last)).collect()
            }
            _ => Vec::new(),
        })
    }

    /// Names the served volumes that a command would destroy or roll back.
    pub(super) async fn rehearse(&self, command: &DatasetCommand) -> Result<Reply> {
        let affected = affected(&self.plan_discard(command).await?);
        let served = affected.into_iter().filter(|id| self.pool.volumes.contains_key(id));
        let names = served.map(|id| self.pool.dsl.name(id)).collect();
        Ok(Reply::Affected { names, reclaimed: 0 })
    }

    pub(super) async fn discard(&mut self, command: &DatasetCommand) -> Result<Reply> {
        // Destroying a dataset that is still unreadable leaks its blocks.
        if !command.is_dry_run()
            && let Err(error) = Box::pin(self.retry_unread()).await
        {
            log::warn!("{error}");
        }
        let steps = self.plan_discard(command).await?;
        let affected = affected(&steps);
        let names = self.pool.dsl.names_in_order(affected.clone());
        if command.is_dry_run() {
            let doomed: Vec<_> = steps.iter().filter_map(Step::destroyed).collect();
            let mut sum = self.pool.dsl.reclaimable(&doomed).await?;
            return Ok(Reply::Affected { names, reclaimed: self.complete(&mut sum).await? });
        }
        for &id in &affected {
            Box::pin(self.pool.dsl.check_freeable(id, affected.len() == 1)).await?;
        }
        if affected.iter().any(|id| self.pool.volumes.contains_key(id)) {
            self.pool.close_volumes(&mut self.jobs, &affected).await?;
        }
        // The history has the command once, in the first txg.
        let (mut rest, mut reclaimed) = (&steps[..], 0u64);
        loop {
            let slice = self.pool.commit_with(&mut self.jobs, async |pool, _, writer| {
                let end = runtime::now() + pool.pipeline.limits.command_slice;
                while let Some(step) = rest.split_off_first() {
                    reclaimed = reclaimed.saturating_add(Box::pin(step.take(pool, writer)).await?);
                    runtime::yield_now().await;
                    if runtime::now() >= end {
                        break;
                    }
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
        for head in steps.iter().filter_map(Step::rolled_back) {
            // The rollback restored a snapshot's data, so writes that the volume lost no longer
            // matter.
            self.pool.failed.remove(&self.pool.dsl.dataset(head)?.phys.guid);
        }
        Ok(Reply::Affected { names, reclaimed })
    }
}
