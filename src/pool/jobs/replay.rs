//! Replaying the volumes' intent logs: at the import, and later if the pool is too full then.
//!
//! Invariant: a log stays claimed, and whole, until all of it has been committed to its volume.
//! Until then the volume is read through the log, and takes no change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Job;
use crate::error::{Context, Error, Result, refuse};
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg, VdevId};
use crate::pool::engine::Engine;
use crate::pool::report::Report;
use crate::runtime;
use crate::volume::Queue;
use crate::volume::log::Unreplayed;

/// How long a replay keeps the commands waiting, once the pool is imported.
const SLICE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Replay {
    waiting: BTreeMap<ObjectId, Arc<Unreplayed>>,
}

enum Progress {
    Done,
    Paused,
    OutOfSpace,
    /// The next record cannot be read, or makes no sense.
    Failed(Error),
}

fn explain(name: &str, log: &Unreplayed) -> String {
    match log.failure() {
        Some(error) => format!(
            "{name} has flushed writes in its log, which cannot be read now: {error}. It takes no \
             more writes until the members are back; if they are lost, export and import the pool."
        ),
        None => format!(
            "{name} has flushed writes in its log, and the pool has no room to replay them. It can \
             be read, with those writes, and takes no more until space is freed or a vdev is added."
        ),
    }
}

fn describe_loss(name: &str, error: &Error) -> String {
    format!("The log of {name} is damaged, and its later writes are lost: {error}")
}

impl Job for Replay {
    async fn tend(engine: &mut Engine) -> Result<()> {
        for (id, log) in engine.jobs.replay.waiting.clone() {
            if !log.is_due(&engine.pipeline.depot.reserve) {
                continue;
            }
            let (after, until) = (log.replayed.load(SeqCst), Some(runtime::now() + SLICE));
            let (progress, last) = engine.replay_log(id, &log.header, after, until).await?;
            log.replayed.store(last, SeqCst);
            log.set_failure(None);
            match progress {
                Progress::Paused => {}
                Progress::OutOfSpace => log.stall(&engine.pipeline.depot.reserve),
                // Clients may have read what the log still had at the import. None of that is given up.
                Progress::Failed(error) if last < log.end => log.set_failure(Some(error)),
                Progress::Done if last < log.end => log.set_failure(Some(Error::Checksum)),
                Progress::Done | Progress::Failed(_) => {
                    if let Progress::Failed(error) = progress {
                        engine.notices.push(describe_loss(&engine.dsl.name(id), &error));
                    }
                    engine.destroy_logs(vec![id]).await?;
                    engine.open_volumes().await?;
                }
            }
        }
        Ok(())
    }

    fn is_due(engine: &Engine) -> bool {
        engine.jobs.replay.waiting.values().any(|log| log.is_due(&engine.pipeline.depot.reserve))
    }

    fn report(engine: &Engine, report: &mut Report) {
        report.status.notices.extend(engine.explain_waiting_logs());
    }
}

impl Engine {
    fn explain_waiting_logs(&self) -> impl Iterator<Item = String> {
        self.jobs.replay.waiting.iter().map(|(&id, log)| explain(&self.dsl.name(id), log))
    }

    /// Goes on after the record `last`, and returns the last one that has been applied.
    async fn replay_log(
        &mut self,
        id: ObjectId,
        header: &ZilHeader,
        mut last: u64,
        until: Option<Duration>,
    ) -> Result<(Progress, u64)> {
        let volume = self.volumes.get(&id).cloned().ok_or(Error::Closed)?;
        let (queue, header, name) = (Queue::new(&self.pipeline), header.clone(), self.dsl.name(id));
        let replay =
            async move { Ok((volume.replay(&queue, &header, &mut last, until).await, last)) };
        let (outcome, last) =
            self.while_committing(replay).await.at(|| format!("replaying the log of {name}"))?;
        let progress = match outcome {
            Ok(true) => Progress::Done,
            Ok(false) => Progress::Paused,
            Err(error) if matches!(error.root(), Error::NoSpace) => Progress::OutOfSpace,
            Err(error) => Progress::Failed(error),
        };
        Ok((progress, last))
    }

    async fn destroy_logs(&mut self, ids: Vec<ObjectId>) -> Result<()> {
        self.commit_with(async |engine, writer| {
            for id in ids {
                engine.destroy_log(writer, id).await?;
            }
            Ok(())
        })
        .await
    }

    /// Replays the volumes' claimed logs, as far as there is room. The file systems' stay for OpenZFS.
    pub async fn replay_logs(
        &mut self,
        log_vdevs: &[VdevId],
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let mut done = Vec::new();
        for (id, header) in self.log_headers().await? {
            // An unclaimed log is one that its volume is writing.
            let is_new = header.claim_txg != Txg(0) && !self.jobs.replay.waiting.contains_key(&id);
            let Some(volume) = self.volumes.get(&id).cloned().filter(|_| is_new) else { continue };
            let (progress, last) =
                self.replay_log(id, &header, header.replay_sequence, None).await?;
            match progress {
                Progress::Done => done.push(id),
                Progress::Failed(error)
                    if error.may_pass() || matches!(error.root(), Error::Closed) =>
                {
                    return Err(error).at(|| format!("replaying the log of {}", self.dsl.name(id)));
                }
                Progress::Failed(error) => {
                    remarks.push(describe_loss(&self.dsl.name(id), &error));
                    done.push(id);
                }
                Progress::Paused | Progress::OutOfSpace => {
                    let log = volume.index_log(&header, last).await.at(|| self.dsl.name(id))?;
                    // A log vdev that has just dropped out would have made the log look shorter.
                    self.check_logs_work(log_vdevs)?;
                    log.stall(&self.pipeline.depot.reserve);
                    self.jobs.replay.waiting.insert(id, Arc::new(log));
                }
            }
        }
        if done.is_empty() && self.jobs.replay.waiting.is_empty() {
            return Ok(());
        }
        self.check_logs_work(log_vdevs)?;
        self.destroy_logs(done).await?;
        self.open_volumes().await?;
        // Each log that goes gives space back, which may be enough for another.
        while Replay::is_due(self) {
            Replay::tend(self).await?;
        }
        remarks.extend(self.explain_waiting_logs());
        Ok(())
    }

    /// The log that a volume has to be read through. One that is gone from the disks is forgotten.
    pub async fn unreplayed_log(&mut self, id: ObjectId) -> Result<Option<Arc<Unreplayed>>> {
        let Some(log) = self.jobs.replay.waiting.get(&id).cloned() else { return Ok(None) };
        if self.log_header(id).await?.as_ref() == Some(&log.header) {
            return Ok(Some(log));
        }
        self.jobs.replay.waiting.remove(&id);
        Ok(None)
    }

    pub fn forget_destroyed_logs(&mut self) {
        self.jobs.replay.waiting.retain(|id, _| self.dsl.datasets.contains_key(id));
    }

    /// Refuses if a volume whose name passes `is_meant` lacks writes that only its log has.
    pub fn check_replayed(&self, is_meant: impl Fn(&str) -> bool) -> Result<()> {
        let mut logs = self.jobs.replay.waiting.iter().map(|(&id, log)| (self.dsl.name(id), log));
        match logs.find(|(name, _)| is_meant(name)) {
            Some((name, log)) => {
                let cause = if log.failure().is_some() { "" } else { "out of space: " };
                refuse!("{cause}{}", explain(&name, log).trim_end_matches('.'))
            }
            None => Ok(()),
        }
    }
}
