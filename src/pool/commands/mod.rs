//! What each command does to an imported pool.

mod datasets;
mod properties;
mod rejoin;
pub(super) mod vdevs;

pub(super) use properties::PoolSettings;

use super::api::{Command, RemovalCommand, Reply, VdevCommand};
use super::engine::Engine;
use super::jobs::Rewriting;
use crate::error::Result;

pub(super) fn done() -> Reply {
    Reply::Done(Vec::new())
}

pub(super) enum Outcome {
    Finished(Reply),
    /// It goes on whenever no other command waits.
    Rewriting(Rewriting),
}

impl Engine {
    pub async fn execute(&mut self, command: Command) -> Result<Outcome> {
        let is_query = matches!(
            command,
            Command::Status
                | Command::Datasets
                | Command::Errors
                | Command::History
                | Command::Clear { .. }
                | Command::Vdev(VdevCommand::Online { .. })
        );
        if command == Command::Sync && !self.store.is_writable() {
            return Ok(Outcome::Finished(done()));
        }
        if !is_query {
            self.check_writable()?;
            Box::pin(self.make_room()).await?;
        }
        let may_bring_members = matches!(command, Command::Clear { .. } | Command::Vdev(_));
        let mut reply = match command {
            Command::Status => Ok(done()),
            Command::Datasets => self.list_datasets().await,
            Command::Errors => self.data_errors().await.map(Reply::Errors),
            Command::History => self.history().await.map(Reply::History),
            Command::Sync => {
                self.caller = None;
                self.commit().await.map(|()| done())
            }
            Command::SetPool { properties } => self.set_pool(&properties).await,
            Command::Dataset(command) => {
                let reply = Box::pin(self.change_datasets(command)).await;
                // A client may have suspended the pool just after the command was committed.
                if reply.is_ok() || self.is_running() {
                    self.refresh_volumes().await.inspect_err(|error| {
                        // Resuming tries it again.
                        if error.may_pass() {
                            self.pipeline.suspend(error.clone());
                        }
                    })?;
                }
                reply
            }
            Command::Vdev(VdevCommand::Add { vdevs, properties, force, dry_run }) => {
                Box::pin(self.add_vdevs(&vdevs, &properties, force, dry_run)).await
            }
            Command::Vdev(command) => Box::pin(self.change_member(command)).await,
            Command::Scrub { action, rate } => Box::pin(self.scrub(action, rate)).await,
            Command::Removal(RemovalCommand::Start { vdevs, force, dry_run, rate }) => {
                Box::pin(self.remove_vdevs(&vdevs, force, dry_run, rate)).await
            }
            Command::Removal(RemovalCommand::StartAcceptingLoss { vdevs, force, rate }) => {
                Box::pin(self.remove_accepting_loss(&vdevs, force, rate)).await
            }
            Command::Removal(RemovalCommand::Cancel) => Box::pin(self.cancel_removal()).await,
            Command::Checkpoint => Box::pin(self.checkpoint()).await,
            Command::DiscardCheckpoint => Box::pin(self.discard_checkpoint()).await,
            Command::Clear { vdev } => Box::pin(self.clear(vdev.as_deref())).await,
            Command::Rewrite { volume } => {
                return Box::pin(self.begin_rewrite(&volume)).await.map(Outcome::Rewriting);
            }
        };
        if may_bring_members && let Ok(Reply::Done(remarks)) = &mut reply {
            let retried = Box::pin(self.retry_unread()).await;
            remarks.extend(retried.unwrap_or_else(|error| vec![error.to_string()]));
        }
        reply.map(Outcome::Finished)
    }
}
