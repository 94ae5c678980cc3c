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
    /// The records up to this one have been applied.
    Paused(u64),
    OutOfSpace(u64),
}

fn explain(name: &str) -> String {
    format!(
        "{name} has flushed writes in its log, and the pool has no room to replay them. It can be \
         read, with those writes, and takes no more until space is freed or a vdev is added."
    )
}

impl Job for Replay {
    async fn tend(engine: &mut Engine) -> Result<()> {
        for (id, log) in engine.jobs.replay.waiting.clone() {
            if !log.can_go_on(&engine.pipeline.depot.reserve) {
                continue;
            }
            let (after, mut notices) = (log.replayed.load(SeqCst), Vec::new());
            let until = Some(runtime::now() + SLICE);
            match engine.replay_log(id, &log.header, after, until, &mut notices).await? {
                Progress::Done => {
                    engine.notices.extend(notices);
                    engine.destroy_logs(vec![id]).await?;
                    engine.open_volumes().await?;
                }
                Progress::Paused(last) => log.replayed.store(last, SeqCst),
                Progress::OutOfSpace(last) => {
                    log.replayed.store(last, SeqCst);
                    log.stall(&engine.pipeline.depot.reserve);
                }
            }
        }
        Ok(())
    }

    fn is_due(engine: &Engine) -> bool {
        engine.jobs.replay.waiting.values().any(|log| log.can_go_on(&engine.pipeline.depot.reserve))
    }

    fn report(engine: &Engine, report: &mut Report) {
        let waiting = engine.jobs.replay.waiting.keys();
        report.status.notices.extend(waiting.map(|&id| explain(&engine.dsl.name(id))));
    }
}

impl Engine {
    async fn replay_log(
        &mut self,
        id: ObjectId,
        header: &ZilHeader,
        mut last: u64,
        until: Option<Duration>,
        remarks: &mut Vec<String>,
    ) -> Result<Progress> {
        let volume = self.volumes.get(&id).cloned().ok_or(Error::Closed)?;
        let (queue, header, name) = (Queue::new(&self.pipeline), header.clone(), self.dsl.name(id));
        let replay =
            async move { Ok((volume.replay(&queue, &header, &mut last, until).await, last)) };
        let place = || format!("replaying the log of {name}");
        match self.while_committing(replay).await.at(place)? {
            (Ok(true), _) => Ok(Progress::Done),
            (Ok(false), last) => Ok(Progress::Paused(last)),
            (Err(error), last) => match error.root() {
                Error::NoSpace => Ok(Progress::OutOfSpace(last)),
                Error::Closed => Err(error).at(place),
                _ if error.may_pass() => Err(error).at(place),
                _ => {
                    remarks.push(format!(
                        "The log of {name} is damaged, and its later writes are lost: {error}"
                    ));
                    Ok(Progress::Done)
                }
            },
        }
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
            match self.replay_log(id, &header, header.replay_sequence, None, remarks).await? {
                Progress::Done => done.push(id),
                Progress::Paused(last) | Progress::OutOfSpace(last) => {
                    let log = volume.index_log(&header, last).await.at(|| self.dsl.name(id))?;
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
        remarks.extend(self.jobs.replay.waiting.keys().map(|&id| explain(&self.dsl.name(id))));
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
        let mut names = self.jobs.replay.waiting.keys().map(|&id| self.dsl.name(id));
        match names.find(|name| is_meant(name)) {
            Some(name) => refuse!("out of space: {}", explain(&name).trim_end_matches('.')),
            None => Ok(()),
        }
    }
}
