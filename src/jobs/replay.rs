//! Replaying the volumes' intent logs: at the import, and later if the pool is too full then.
//!
//! Invariant: a log stays claimed, and whole, until all of it has been committed to its volume.
//! Until then the volume is read through the log, and accepts no writes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Job, JobSet};
use crate::error::{Context, Error, Result};
use crate::format::zil::ZilHeader;
use crate::format::{ObjectId, Txg, VdevId};
use crate::pool::logs::explain_unreplayed;
use crate::pool::report::Report;
use crate::pool::{Hooks, Pool};
use crate::runtime;
use crate::volume::Queue;
use crate::volume::log::Unreplayed;

/// How long a replay may delay commands, once the pool is imported.
const SLICE: Duration = Duration::from_secs(1);

/// The logs that wait are in `Pool::unreplayed`, since volumes are read through them.
#[derive(Default)]
pub struct Replay;

enum Progress {
    Done,
    Paused,
    OutOfSpace,
    /// The next record cannot be read, or is invalid.
    Failed(Error),
}

fn describe_loss(name: &str, error: &Error) -> String {
    format!(
        "The log of {name} is damaged, and its later writes are lost: {error}. 'zublk pool import \
         --rebuild-space-maps' frees their space."
    )
}

impl Job for Replay {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        for (id, log) in pool.unreplayed.clone() {
            if !log.is_due(&pool.pipeline.lease_queues.reserve) {
                continue;
            }
            let (after, until) = (log.replayed.load(SeqCst), Some(runtime::now() + SLICE));
            let (progress, last) = replay_log(pool, jobs, id, &log.header, after, until).await?;
            log.replayed.store(last, SeqCst);
            log.set_failure(None);
            match progress {
                Progress::Paused => {}
                Progress::OutOfSpace => log.stall(&pool.pipeline.lease_queues.reserve),
                // Clients may already have read the records that were readable at import, so keep
                // the log if the replay ends before them.
                Progress::Failed(error) if last < log.end || error.is_transient() => {
                    log.set_failure(Some(error))
                }
                Progress::Done if last < log.end => log.set_failure(Some(Error::Checksum)),
                Progress::Done | Progress::Failed(_) => {
                    if let Progress::Failed(error) = progress {
                        pool.notices.push(describe_loss(&pool.dsl.name(id), &error));
                    }
                    destroy_logs(pool, jobs, vec![id]).await?;
                    pool.open_volumes().await?;
                }
            }
        }
        Ok(())
    }
}

impl Hooks for Replay {
    fn is_due(&self, pool: &Pool) -> bool {
        pool.unreplayed.values().any(|log| log.is_due(&pool.pipeline.lease_queues.reserve))
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        report.status.notices.extend(explain_waiting_logs(pool));
    }
}

fn explain_waiting_logs(pool: &Pool) -> impl Iterator<Item = String> {
    pool.unreplayed.iter().map(|(&id, log)| explain_unreplayed(&pool.dsl.name(id), log))
}

/// Replays the records after `last`, and returns the last one that has been applied.
async fn replay_log(
    pool: &mut Pool,
    hooks: &mut impl Hooks,
    id: ObjectId,
    header: &ZilHeader,
    mut last: u64,
    until: Option<Duration>,
) -> Result<(Progress, u64)> {
    let volume = pool.volumes.get(&id).cloned().ok_or(Error::Closed)?;
    let (queue, header, name) = (Queue::new(&pool.pipeline), header.clone(), pool.dsl.name(id));
    let replay = async move { Ok((volume.replay(&queue, &header, &mut last, until).await, last)) };
    let (outcome, last) =
        pool.while_committing(hooks, replay).await.at(|| format!("replaying the log of {name}"))?;
    let progress = match outcome {
        Ok(true) => Progress::Done,
        Ok(false) => Progress::Paused,
        Err(error) if matches!(error.root(), Error::NoSpace) => Progress::OutOfSpace,
        Err(error) => Progress::Failed(error),
    };
    Ok((progress, last))
}

/// Leaves the records after `last` for later. The volume is read through them meanwhile.
async fn postpone(
    pool: &mut Pool,
    id: ObjectId,
    header: &ZilHeader,
    last: u64,
    log_vdevs: &[VdevId],
) -> Result<Arc<Unreplayed>> {
    let volume = pool.volumes.get(&id).ok_or(Error::Closed)?;
    let log = Arc::new(volume.index_log(header, last).await.at(|| pool.dsl.name(id))?);
    // A log vdev that has just dropped out would have made the log look shorter.
    pool.check_logs_work(log_vdevs)?;
    pool.unreplayed.insert(id, log.clone());
    Ok(log)
}

async fn destroy_logs(pool: &mut Pool, hooks: &mut impl Hooks, ids: Vec<ObjectId>) -> Result<()> {
    pool.commit_with(hooks, async |pool, _, writer| {
        for id in ids {
            pool.destroy_log(writer, id).await?;
        }
        Ok(())
    })
    .await
}

impl Replay {
    /// Replays the volumes' claimed logs, as far as there is room. The logs of file systems are
    /// left for OpenZFS.
    pub async fn start(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        log_vdevs: &[VdevId],
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let mut done = Vec::new();
        for (id, header) in pool.log_headers().await? {
            // An unclaimed log is one that its volume is writing.
            let is_new = header.claim_txg != Txg(0) && !pool.unreplayed.contains_key(&id);
            if !is_new || !pool.volumes.contains_key(&id) {
                continue;
            }
            let (progress, last) =
                replay_log(pool, jobs, id, &header, header.replay_sequence, None).await?;
            match progress {
                Progress::Done => done.push(id),
                Progress::Failed(error) if matches!(error.root(), Error::MemberNeeded(_)) => {
                    postpone(pool, id, &header, last, log_vdevs).await?.set_failure(Some(error));
                }
                Progress::Failed(error)
                    if error.is_transient() || matches!(error.root(), Error::Closed) =>
                {
                    return Err(error).at(|| format!("replaying the log of {}", pool.dsl.name(id)));
                }
                Progress::Failed(error) => {
                    remarks.push(describe_loss(&pool.dsl.name(id), &error));
                    done.push(id);
                }
                Progress::Paused | Progress::OutOfSpace => {
                    let log = postpone(pool, id, &header, last, log_vdevs).await?;
                    log.stall(&pool.pipeline.lease_queues.reserve);
                }
            }
        }
        if done.is_empty() && pool.unreplayed.is_empty() {
            return Ok(());
        }
        pool.check_logs_work(log_vdevs)?;
        destroy_logs(pool, jobs, done).await?;
        pool.open_volumes().await?;
        // Destroying a replayed log frees space, which may be enough to replay another.
        while Self.is_due(pool) {
            Self::tick(pool, jobs).await?;
        }
        remarks.extend(explain_waiting_logs(pool));
        Ok(())
    }
}
