//! What each command does to an imported pool.

mod datasets;
mod diff;
mod discard;
mod keys;
mod listing;
mod members;
mod online;
mod properties;
mod reguid;
mod split;
mod unread;
mod vdev_properties;
mod vdevs;
mod widen;

use super::{Engine, Jobs};
use crate::error::{Result, refuse};
use crate::jobs::LongCommand;
use crate::jobs::checkpoint::{self, CheckpointDiscard};
use crate::jobs::removal::Removal;
use crate::jobs::rewrite::VolumeRewrite;
use crate::jobs::scan::Scan;
use crate::pool::api::{Command, DatasetCommand, Query, RemovalCommand, Reply, VdevCommand};

pub(super) fn done() -> Reply {
    Reply::Done(Vec::new())
}

pub(super) enum Outcome {
    Finished(Reply),
    Running(Box<dyn LongCommand<Jobs>>),
}

fn running(command: impl LongCommand<Jobs> + 'static) -> Outcome {
    Outcome::Running(Box::new(command))
}

impl Engine {
    pub async fn execute(&mut self, command: Command) -> Result<Outcome> {
        let is_query = matches!(
            command,
            Command::Status
                | Command::Datasets
                | Command::List(_)
                | Command::Holds { .. }
                | Command::Diff { .. }
                | Command::Errors
                | Command::GetVdevs { .. }
                | Command::PreviewCreate { .. }
                | Command::History
                | Command::Keys { .. }
                | Command::Dataset(
                    DatasetCommand::LoadKey { .. } | DatasetCommand::UnloadKey { .. }
                )
                | Command::Rehearse(DatasetCommand::UnloadKey { .. })
                | Command::Clear { .. }
                | Command::Vdev(VdevCommand::Online { .. })
        );
        if command == Command::Sync && !self.pool.store.is_writable() {
            return Ok(Outcome::Finished(done()));
        }
        if !is_query {
            self.pool.check_writable()?;
            Box::pin(self.pool.make_room(&mut self.jobs)).await?;
        }
        let may_bring_members = matches!(command, Command::Clear { .. } | Command::Vdev(_));
        let Self { pool, jobs } = self;
        let mut reply = match command {
            Command::Status => Ok(done()),
            Command::SetAtOnce { .. } | Command::ClearEvents => {
                refuse!("that command is for a pool's server")
            }
            Command::Datasets => Box::pin(self.list_datasets(&Query::everything())).await,
            Command::List(query) => Box::pin(self.list_datasets(&query)).await,
            Command::Diff { from, to, cursor } => Box::pin(self.diff(&from, &to, cursor)).await,
            Command::Holds { snapshot, recursive } => self.list_holds(&snapshot, recursive).await,
            Command::Keys { name, recursive } => self.list_keys(name.as_deref(), recursive),
            Command::Rehearse(DatasetCommand::UnloadKey { name }) => {
                let names = |(_, ids)| self.pool.dsl.names_in_order(ids);
                self.plan_unload(&name)
                    .map(|plan| Reply::Affected { names: names(plan), reclaimed: 0 })
            }
            Command::Rehearse(command) => self.rehearse(&command).await,
            Command::Errors => jobs.scan.data_errors(pool).await.map(Reply::Errors),
            Command::History => pool.history.list(&pool.dsl.mos).await.map(Reply::History),
            Command::Sync => {
                self.pool.caller = None;
                self.commit().await.map(|()| done())
            }
            Command::SetPool { properties } => self.set_pool(&properties).await,
            Command::Dataset(command) => {
                let reply = Box::pin(self.change_datasets(command)).await;
                // A client may have suspended the pool just after the command was committed.
                if reply.is_ok() || self.pool.is_running() {
                    self.pool.refresh_changed_volumes().await.inspect_err(|error| {
                        // Resuming the pool retries the refresh.
                        if error.is_transient() {
                            self.pool.pipeline.suspend(error.clone());
                        }
                    })?;
                }
                reply
            }
            Command::Vdev(VdevCommand::Add { vdevs, properties, force, dry_run }) => {
                Box::pin(self.add_vdevs(&vdevs, &properties, force, dry_run)).await
            }
            Command::Vdev(VdevCommand::Split { vdevs, name, dry_run }) => {
                Box::pin(self.split(&vdevs, &name, dry_run)).await
            }
            Command::Vdev(command) => Box::pin(self.change_member(command)).await,
            Command::GetVdevs { vdevs } => Box::pin(self.get_vdevs(&vdevs)).await,
            Command::PreviewCreate { name, volume_size, sparse, properties } => {
                let preview = pool.dsl.preview_creation(&name, volume_size, sparse, &properties);
                preview.map(Reply::Properties)
            }
            Command::Reguid { guid } => Box::pin(self.reguid(guid)).await,
            Command::Resilver => Box::pin(self.restart_resilver()).await,
            Command::Scrub { action, rate } => {
                Box::pin(Scan::command(pool, jobs, action, rate)).await
            }
            Command::Removal(RemovalCommand::Start { vdevs, force, dry_run, rate }) => {
                Box::pin(self.remove_vdevs(&vdevs, force, dry_run, rate)).await
            }
            Command::Removal(RemovalCommand::StartAcceptingLoss { vdevs, force, rate }) => {
                Box::pin(self.remove_accepting_loss(&vdevs, force, rate)).await
            }
            Command::Removal(RemovalCommand::Cancel) => Box::pin(Removal::cancel(pool, jobs)).await,
            Command::Checkpoint => Box::pin(checkpoint::take(pool, jobs)).await,
            Command::DiscardCheckpoint => Box::pin(CheckpointDiscard::start(pool, jobs)).await,
            Command::Clear { vdev } => Box::pin(self.clear(vdev.as_deref())).await,
            Command::Rewrite { volume } => {
                return Box::pin(VolumeRewrite::start(pool, jobs, &volume)).await.map(running);
            }
        };
        if may_bring_members && let Ok(Reply::Done(remarks)) = &mut reply {
            let retried = Box::pin(self.retry_unread()).await;
            remarks.extend(retried.unwrap_or_else(|error| vec![error.to_string()]));
        }
        reply.map(Outcome::Finished)
    }
}
