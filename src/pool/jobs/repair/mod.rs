//! Keeping a pool's redundancy: its members, and the jobs that check and repair them.
//!
//! The jobs' I/O runs in tasks beside the commits (see [`worker`]). The engine's
//! part is to decide what should run, and to store how far it has come.

mod backlog;
mod error_log;
mod error_scrub;
mod health;
mod members;
mod position;
mod rebuild;
mod release;
mod resilver;
mod scan;
mod spares;
mod sweep;
mod trim;
mod victims;
pub(super) mod worker;

use super::Job;
use crate::error::Result;
use crate::object::Writer;
use crate::pool::api::{Activity, ActivityKind, JobState, ScanKind};
use crate::pool::engine::Engine;
use crate::pool::report::Report;

/// What happens to single members.
#[derive(Default)]
pub(super) struct Members {
    spares: spares::Spares,
    watch: health::Watch,
    trim: trim::Trim,
    /// A replacement has become whole, so that the member it stands in for can go.
    is_detach_due: bool,
}

impl Job for Members {
    async fn load(engine: &mut Engine) -> Result<()> {
        engine.jobs.members.watch = health::Watch::default();
        engine.load_spares().await?;
        engine.load_trim().await
    }

    async fn tend(engine: &mut Engine) -> Result<()> {
        engine.watch_members().await?;
        engine.finish_replacements().await?;
        engine.call_up_spares().await?;
        engine.tend_trim().await;
        Ok(())
    }

    fn is_due(engine: &Engine) -> bool {
        engine.jobs.members.is_detach_due || engine.is_trim_due()
    }

    async fn step(engine: &mut Engine, _: &mut Writer) -> Result<()> {
        engine.store_spares().await?;
        engine.store_trim().await
    }

    fn settle(engine: &mut Engine) {
        engine.jobs.members.is_detach_due = engine.relieved_member().is_some();
    }

    async fn wind_down(engine: &mut Engine) {
        engine.jobs.members.trim.worker.stop().await;
    }

    fn report(engine: &Engine, report: &mut Report) {
        engine.report_spares(report);
        engine.report_trim(report);
    }
}

/// The jobs that read the pool's data, of which one runs at a time, and what they find.
#[derive(Default)]
pub(super) struct Scan {
    current: scan::Current,
    resilver: resilver::Policy,
    rebuilds: rebuild::Rebuilds,
    errors: error_log::ErrorLog,
    error_scrub: error_scrub::ErrorScrub,
    /// For whichever of them runs, until none does.
    rate: worker::Rate,
}

impl Job for Scan {
    async fn load(engine: &mut Engine) -> Result<()> {
        engine.load_dtls();
        engine.load_error_log().await?;
        engine.load_error_scrub().await?;
        engine.load_rebuilds().await?;
        engine.load_scan().await
    }

    async fn tend(engine: &mut Engine) -> Result<()> {
        engine.collect_casualties();
        engine.tend_rebuilds().await;
        engine.tend_scan().await;
        Ok(())
    }

    fn is_due(engine: &Engine) -> bool {
        let scan = &engine.jobs.scan;
        scan.errors.is_dirty()
            || scan.error_scrub.is_due()
            || engine.is_scan_due()
            || engine.is_rebuild_due()
            || engine.is_resilver_due()
    }

    async fn step(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        engine.collect_casualties();
        engine.follow_events_in_error_log();
        engine.undefer_resilvers().await?;
        engine.step_rebuilds(writer.txg).await?;
        engine.step_scan(writer.txg).await?;
        // An error scrub reads through the trees that this txg has written.
        writer.drain().await?;
        engine.step_error_scrub().await?;
        engine.store_error_log().await?;
        let scan = &engine.jobs.scan;
        if !(scan.current.function().is_some()
            || scan.rebuilds.is_active()
            || scan.error_scrub.is_unfinished())
        {
            scan.rate.set(0);
        }
        engine.mark_members()
    }

    async fn end_pass(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        engine.drop_frees_from_scan();
        engine.follow_space_in_rebuild(writer.txg);
        Ok(())
    }

    fn settle(engine: &mut Engine) {
        engine.show_commit_to_scan();
    }

    async fn wind_down(engine: &mut Engine) {
        engine.jobs.scan.current.worker.stop().await;
        engine.jobs.scan.rebuilds.worker.stop().await;
    }

    fn report(engine: &Engine, report: &mut Report) {
        let jobs = &engine.jobs.scan;
        // A scan wipes the record of an error scrub, so one that is there is the newer.
        let scan = jobs.error_scrub.status().or_else(|| jobs.current.status());
        let status = [jobs.rebuilds.status(), scan].into_iter().flatten().max_by_key(|status| {
            (matches!(status.state, JobState::Running | JobState::Paused), status.end_time)
        });
        let running = status.as_ref().filter(|status| status.state == JobState::Running);
        let (done, total) = running.map_or((0, 0), |status| (status.issued, status.total));
        let is_scrubbing =
            running.map(|status| matches!(status.kind, ScanKind::Scrub | ScanKind::ErrorScrub));
        let is_mending = is_scrubbing == Some(false) || engine.is_resilver_due();
        let is_scrub_due = is_scrubbing == Some(true) || jobs.resilver.is_scrub_owed;
        let is_resilvering = is_mending
            || engine.jobs.members.is_detach_due
            || (is_scrub_due && engine.awaits_scrub());
        let activities = [
            (ActivityKind::Replace, is_resilvering && engine.is_replacing()),
            (ActivityKind::Resilver, is_resilvering),
            (ActivityKind::Scrub, is_scrub_due),
        ];
        let is_writable = engine.store.is_writable();
        for (kind, _) in activities.into_iter().filter(|(_, is_due)| *is_due && is_writable) {
            report.status.activities.push(Activity { kind, done, total });
        }
        report.status.scan = status;
        report.status.data_errors = engine.count_data_errors();
        engine.report_stale_members(report, is_mending);
        engine.report_held_members(report, is_mending || is_scrub_due);
        for (node, leaf) in engine.store.tree().root.leaves() {
            let remark = leaf.state.trouble().map(|trouble| (node.guid, trouble.remark().into()));
            report.remarks.extend(remark);
        }
    }
}
