//! The queue of vdevs to remove: starting, advancing and cancelling removals.
//!
//! A vdev that waits has `non_allocating` in its config and a user property in its ZAP. OpenZFS
//! honours the first and ignores the second.

use super::NextStep;
use super::Removal;
use super::evacuate::{Evacuation, check_obstacles};
use super::plan::Method;
use super::plan::{check_turn, estimate_removal, plan_removal};
use super::{Outcome, QueuedVdev, Running};
use crate::error::{Error, Result, refuse};
use crate::format::VdevId;
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::pool_state::ScanState;
use crate::jobs::JobSet;
use crate::object::zap::Value;
use crate::pool::Pool;
use crate::pool::api::Reply;
use crate::pool::indirect;
use crate::runtime;
use crate::vdev::Top;

async fn is_set_non_allocating(pool: &Pool, top: &Top) -> Result<bool> {
    let zap = indirect::part(&top.node, ConfigKey::TopZap)?;
    Ok(pool.dsl.mos.get_word(zap, VdevZapKey::Allocating).await? == Some(0))
}

pub(super) async fn unmark_queued(pool: &mut Pool, top: &Top) -> Result<()> {
    pool.dsl
        .mos
        .unset(indirect::part(&top.node, ConfigKey::TopZap)?, VdevZapKey::QueuedForRemoval)
        .await
        .map(drop)
}

impl Removal {
    /// With no vdevs, it sets the rate of the running removal. A rate of zero is no limit.
    pub async fn start(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        vdevs: &[VdevId],
        force: bool,
        dry_run: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        let (job, limit) = (jobs.own(), rate.unwrap_or(0));
        let is_queued = |vdev| pool.removing.contains(vdev);
        if force && !dry_run && !vdevs.is_empty() && vdevs.iter().all(is_queued) {
            job.rate.set(rate.unwrap_or(job.rate.get()));
            return Ok(Reply::Done(Vec::new()));
        }
        match (vdevs, pool.removing.front().copied()) {
            ([], None) => refuse!("no removal is in progress"),
            ([], Some(_)) if dry_run => return Ok(Reply::Done(Vec::new())),
            ([], Some(_)) => {
                job.rate.set(limit);
                return Ok(Reply::Done(Vec::new()));
            }
            (_, Some(first)) => refuse!(
                "{} is being removed already; wait for it with 'zublk pool wait -t remove', or cancel it with 'zublk pool remove -s'",
                pool.vdev_name(first)
            ),
            (_, None) => {}
        }
        let mut vdevs = vdevs.to_vec();
        vdevs.sort_unstable();
        let _pause = if dry_run { None } else { Some(pool.pause_staging(jobs).await?) };
        let method = plan_removal(pool, &vdevs, force).await?;
        for &vdev in vdevs.iter().filter(|_| method == Method::Rewriting) {
            check_obstacles(pool, jobs, vdev).await?;
        }
        if dry_run {
            return estimate_removal(pool, jobs, &vdevs, method).await.map(Reply::Done);
        }
        pool.commit_with(jobs, async |pool, _, _| {
            for &vdev in &vdevs {
                let zap = indirect::part(&pool.store.tree().top(vdev)?.node, ConfigKey::TopZap)?;
                pool.dsl
                    .mos
                    .set(zap, VdevZapKey::QueuedForRemoval, Value::string("queued"))
                    .await?;
                pool.set_allocating(vdev, false)?;
                pool.removing.push_back(vdev);
            }
            Ok(())
        })
        .await?;
        jobs.own().rate.set(limit);
        Self::begin_removal(pool, jobs, vdevs[0], method).await?;
        Ok(Reply::Done(Vec::new()))
    }

    /// Allows those of `vdevs` that are queued to be removed despite unreadable blocks.
    pub fn accept_loss(&mut self, pool: &Pool, vdevs: &[VdevId]) {
        self.accepts_loss.extend(vdevs.iter().filter(|vdev| pool.removing.contains(vdev)));
    }

    pub async fn cancel(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<Reply> {
        if !pool.is_removing() {
            refuse!("no removal is in progress");
        }
        Self::abort_removal(pool, jobs, None).await?;
        Ok(Reply::Done(Vec::new()))
    }

    /// Rebuilds the queue from the vdevs' ZAPs. Call `load_mapped` first.
    pub(super) async fn load_queue(&mut self, pool: &mut Pool) -> Result<()> {
        let running = self.mapped().map(|mapped| mapped.vdev);
        for top in pool.store.tree().concrete() {
            let is_marked = match top.node.object(ConfigKey::TopZap) {
                Some(zap) => pool.dsl.mos.get(zap, VdevZapKey::QueuedForRemoval).await?.is_some(),
                None => false,
            };
            let is_waiting =
                is_marked && !top.is_allocating() && !is_set_non_allocating(pool, top).await?;

            // zublk clears the mark when it cancels, so a mark that remains means that OpenZFS
            // cancelled.
            let was_canceled =
                (self.record.state, self.record.vdev) == (ScanState::Canceled, top.id.0.into());
            let is_withdrawn = is_marked && !is_waiting && was_canceled;
            self.is_withdrawn |= is_withdrawn;
            if running == Some(top.id) || is_withdrawn {
                pool.removing.push_front(top.id);
            } else if is_waiting {
                pool.removing.push_back(top.id);
            }
        }
        Ok(())
    }

    async fn begin_removal(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        vdev: VdevId,
        method: Method,
    ) -> Result<()> {
        pool.reset_logs(jobs).await?;
        pool.history
            .log_internal("vdev remove started", &format!("vdev {vdev} {}", pool.vdev_name(vdev)));
        match method {
            Method::Mapping => Self::begin_mapped(pool, jobs, vdev).await,
            Method::Rewriting => {
                let evacuation = Evacuation::begin(pool, jobs, vdev).await?;
                jobs.own().running = Some(Running::Evacuation(Box::new(evacuation)));
                Ok(())
            }
        }
    }

    pub(super) async fn advance_queue(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        while let Some(&vdev) = pool.removing.front() {
            let job = jobs.own();
            // Dequeue here and not in `complete_removal`: its commit may have been finished only
            // when a suspended pool resumed.
            if !pool.store.tree().top(vdev)?.is_concrete() {
                pool.removing.pop_front();
                job.accepts_loss.remove(&vdev);
                job.running = None;
                continue;
            }
            let first = QueuedVdev { vdev, accepts_loss: job.accepts_loss.contains(&vdev) };
            let next_step = match &mut job.running {
                Some(Running::Mapped(_)) => job.advance_mapped(pool, first).await?,
                Some(Running::Evacuation(evacuation)) => {
                    evacuation.prepare_batch(pool, first, &job.rate).await?
                }
                None if job.is_withdrawn => return Self::abort_removal(pool, jobs, None).await,
                // Keys are loaded only after the import.
                None if !pool.describe_locked_logs(|_| true).await.is_empty() => break,
                None => {
                    // Check again: the pool may have changed since the vdev was queued, even under
                    // OpenZFS.
                    match check_turn(pool, vdev).await {
                        Ok(method) => Self::begin_removal(pool, jobs, vdev, method).await?,
                        Err(Error::Refused(reason)) => {
                            Self::abort_removal(pool, jobs, Some(reason)).await?
                        }
                        Err(error) => return Err(error),
                    }
                    continue;
                }
            };
            match next_step {
                NextStep::Continue => break,
                NextStep::Stop(reason) => Self::abort_removal(pool, jobs, Some(reason)).await?,
                NextStep::Release => Self::complete_removal(pool, jobs, vdev).await?,
            }
        }
        Ok(())
    }

    async fn complete_removal(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        vdev: VdevId,
    ) -> Result<()> {
        let job = jobs.own();
        job.outcome = job.removal_progress(pool).map(|progress| Outcome {
            end_time: runtime::unix_time(),
            copied: progress.total,
            is_finished: true,
            ..progress
        });
        pool.history.log_internal("vdev remove completed", &format!("vdev {vdev}"));
        match job.mapped().map(|mapped| mapped.mapping.clone()) {
            Some(mapping) => Self::finish_mapped(pool, jobs, vdev, mapping).await,
            None => pool.leave_hole(jobs, vdev).await,
        }
    }

    /// Cancels the running removal and all queued ones. Their vdevs stay in the pool.
    async fn abort_removal(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        failure: Option<String>,
    ) -> Result<()> {
        let Some(progress) = jobs.own().removal_progress(pool) else { return Ok(()) };
        if let Some(mapped) = jobs.own().mapped() {
            mapped.stop().await;
        }
        let mut text = format!("vdev {} {}", progress.vdev, progress.name);
        if let Some(reason) = &failure {
            log::error!("the removal of {} has stopped: {reason}", progress.name);
            text = format!("{text}: {reason}");
        }
        pool.commit_with(jobs, async |pool, jobs, writer| {
            let job = jobs.own();
            job.accepts_loss.clear();
            job.undo_mapped(pool, writer).await?;
            let tree = pool.store.tree();
            for vdev in std::mem::take(&mut pool.removing) {
                let top = tree.top(vdev)?;
                unmark_queued(pool, top).await?;
                let is_barred = is_set_non_allocating(pool, top).await?;
                pool.set_allocating(top.id, !is_barred)?;
            }
            pool.history.log_internal("vdev remove canceled", &text);
            (job.running, job.is_withdrawn) = (None, false);
            job.outcome = Some(Outcome { end_time: runtime::unix_time(), failure, ..progress });
            Ok(())
        })
        .await
    }
}
