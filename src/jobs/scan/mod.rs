//! Scrubs and resilvers, of which one runs at a time, and the log of the errors that they find.
//!
//! The I/O runs in a task beside the commits ([`task`]). The commits decide what should run,
//! and store how far it has come.

mod affected;
mod error_log;
mod error_scrub;
mod lifecycle;
mod position;
mod release;
mod resilver;
mod sorted_queue;
mod task;

use super::{Job, JobSet};
use crate::error::Result;
use crate::format::pool_state::ScanFunction;
use crate::object::Writer;
use crate::pool::api::{Activity, ActivityKind, JobState, Reply, ScanKind, ScrubAction};
use crate::pool::report::Report;
use crate::pool::{Hooks, Pool};

#[derive(Default)]
#[doc(alias = "dsl_scan_t")]
pub struct Scan {
    current: lifecycle::Current,
    resilver: resilver::Policy,
    errors: error_log::ErrorLog,
    error_scrub: error_scrub::ErrorScrub,
    /// A replacement is fully resilvered, so the replaced member can be detached.
    is_detach_due: bool,
}

impl Scan {
    /// `pool scrub`.
    pub async fn command(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        action: ScrubAction,
        rate: Option<u64>,
    ) -> Result<Reply> {
        if jobs.own().apply(pool, action, rate).await? {
            pool.commit(jobs).await?;
        }
        Ok(Reply::Done(Vec::new()))
    }

    pub fn is_resilvering(&self) -> bool {
        self.current.function() == Some(ScanFunction::Resilver)
    }

    /// The members have changed, so a resilver or scrub that failed to repair them is worth another
    /// try.
    pub fn allow_retry(&mut self) {
        self.resilver.reset_attempts();
    }
}

impl Job for Scan {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        Self::finish_replacements(pool, jobs).await?;
        let scan = jobs.own();
        scan.collect_bad_blocks(pool);
        scan.start_task(pool);
        Ok(())
    }
}

impl Hooks for Scan {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        self.load_error_log(pool).await?;
        self.load_error_scrub(pool).await?;
        self.load_scan(pool).await
    }

    fn is_due(&self, pool: &Pool) -> bool {
        self.is_detach_due
            || pool.is_scrub_wanted
            || self.errors.is_dirty()
            || self.error_scrub.is_due()
            || self.is_scan_due(pool)
            || self.is_resilver_due(pool)
    }

    async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        self.collect_bad_blocks(pool);
        self.follow_events_in_error_log(pool);
        resilver::undefer_resilvers(pool).await?;
        self.resilver.is_scrub_pending |= pool.rebuilds.take_completion();
        self.resilver.is_scrub_pending |= std::mem::take(&mut pool.is_scrub_wanted);
        self.step_scan(pool, writer.txg).await?;
        // An error scrub reads through the trees that this txg has written.
        writer.drain().await?;
        self.step_error_scrub(pool).await?;
        self.store_error_log(pool).await?;
        let is_unfinished = self.current.function().is_some() || self.error_scrub.is_unfinished();
        if !(is_unfinished || pool.rebuilds.is_active()) {
            pool.scan_rate.set(0);
        }
        pool.is_scanning = is_unfinished || self.resilver.is_scrub_pending;
        self.mark_members(pool)
    }

    async fn on_pass(&mut self, pool: &mut Pool, _: &mut Writer) -> Result<()> {
        self.drop_frees_from_scan(pool);
        Ok(())
    }

    fn on_committed(&mut self, pool: &Pool) {
        self.is_detach_due = self.replaced_member(pool).is_some();
        self.show_commit_to_scan(pool);
    }

    async fn stop(&mut self) {
        self.current.worker.stop().await;
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        report.last_scrubbed = self.resilver.scrubbed;
        // Starting a scan clears the error scrub's record, so a record that exists is the newer
        // one.
        let scan = self.error_scrub.status().or_else(|| self.current.status());
        // `report` already holds the status of the rebuilds.
        let status = [report.status.scan.take(), scan].into_iter().flatten().max_by_key(|status| {
            (matches!(status.state, JobState::Running | JobState::Paused), status.end_time)
        });
        let running = status.as_ref().filter(|status| status.state == JobState::Running);
        let (done, total) = running.map_or((0, 0), |status| (status.issued, status.total));
        let is_scrubbing =
            running.map(|status| matches!(status.kind, ScanKind::Scrub | ScanKind::ErrorScrub));
        let is_repairing = is_scrubbing == Some(false) || self.is_resilver_due(pool);
        let is_scrub_due = is_scrubbing == Some(true) || self.resilver.is_scrub_pending;
        let is_resilvering =
            is_repairing || self.is_detach_due || (is_scrub_due && self.awaits_scrub(pool));
        let activities = [
            (ActivityKind::Replace, is_resilvering && pool.is_replacing()),
            (ActivityKind::Resilver, is_resilvering),
            (ActivityKind::Scrub, is_scrub_due),
        ];
        let is_writable = pool.store.is_writable();
        for (kind, _) in activities.into_iter().filter(|(_, is_due)| *is_due && is_writable) {
            report.status.activities.push(Activity { kind, done, total });
        }
        report.status.scan = status;
        report.status.data_errors = self.count_data_errors();
        self.report_stale_members(pool, report, is_repairing);
        self.report_held_members(pool, report, is_repairing || is_scrub_due);
        for (node, leaf) in pool.store.tree().root.leaves() {
            let remark = leaf.state.trouble().map(|trouble| (node.guid, trouble.remark().into()));
            report.remarks.extend(remark);
        }
    }
}
