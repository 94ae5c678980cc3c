//! The engine's main loop, and exporting or destroying the pool.

use std::collections::VecDeque;

use futures_lite::future;

use super::commands::{Outcome, done};
use super::handle::{Answer, Ending, Request, Task};
use super::{Engine, Jobs};
use crate::error::{Result, refuse};
use crate::format::pool_state::PoolState;
use crate::jobs::LongCommand;
use crate::pool::Hooks;
use crate::runtime;

type LongCommands = VecDeque<(Box<dyn LongCommand<Jobs>>, Answer)>;

impl Engine {
    pub async fn run(mut self, requests: async_channel::Receiver<Request>) {
        let mut running = LongCommands::new();
        loop {
            let request = future::or(async { Some(requests.recv().await) }, async {
                self.pool.wait_for_work(&self.jobs, || !running.is_empty()).await;
                None
            });
            match request.await {
                None => self.step_long_command(&mut running).await,
                // Every handle is gone, as in a crash.
                Some(Err(_)) => return self.close().await,
                Some(Ok(Request { task, caller, reply })) => {
                    self.pool.caller = Some(caller);
                    let result = match task {
                        Task::Command(command) => Box::pin(self.execute(command)).await,
                        Task::Call(call) => {
                            call(&mut self).await.map(|()| Outcome::Finished(done()))
                        }
                        Task::End(ending) => match self.end(ending).await {
                            Ok(()) => {
                                self.pool.drop_kept_keys();
                                self.close().await;
                                let _ = reply.try_send(Ok(done()));
                                return;
                            }
                            Err(error) => Err(error),
                        },
                    };
                    self.pool.caller = None;
                    self.publish();
                    match result {
                        Ok(Outcome::Running(command)) => running.push_back((command, reply)),
                        Ok(Outcome::Finished(answer)) => drop(reply.try_send(Ok(answer))),
                        Err(error) => drop(reply.try_send(Err(error))),
                    }
                }
            }
            // An error here has suspended the pool, and the status reports it.
            if self.pool.is_running() {
                let _ = self.jobs.tick(&mut self.pool).await;
            }
            if self.pool.is_commit_due(&self.jobs) {
                let _ = self.commit().await;
            }
            self.publish();
            runtime::yield_now().await;
        }
    }

    /// Steps the long commands in turn. One whose caller has stopped waiting is dropped.
    async fn step_long_command(&mut self, running: &mut LongCommands) {
        running.retain(|(_, reply)| !reply.is_closed());
        let Some((mut command, reply)) = running.pop_front() else { return };
        match command.step(&mut self.pool, &mut self.jobs).await.transpose() {
            None => running.push_back((command, reply)),
            Some(result) => {
                self.publish();
                let _ = reply.try_send(result);
            }
        }
    }

    /// Commits everything, and marks the pool as no longer in use.
    pub async fn end(&mut self, ending: Ending) -> Result<()> {
        let Self { pool, jobs } = self;
        if !pool.store.is_writable() {
            if ending == Ending::Destroy {
                refuse!("the pool is imported read-only");
            }
            return Ok(());
        }
        let ended = async {
            pool.check_writable()?;
            jobs.stop().await;
            jobs.receives.close_volumes();
            let open = pool.pipeline.gate.open();
            pool.volumes.values().for_each(|volume| volume.log.retire(open));
            pool.commit_with(jobs, async |pool, _, _| {
                pool.map_writer.flush_all();
                pool.config.set_state(match ending {
                    Ending::Destroy => PoolState::Destroyed,
                    Ending::Export | Ending::ForcedExport => PoolState::Exported,
                });
                Ok(())
            })
            .await
        };
        match ended.await {
            Err(error) if ending == Ending::ForcedExport => {
                log::warn!("exported without a last commit: {error}");
                Ok(())
            }
            result => result,
        }
    }
}
