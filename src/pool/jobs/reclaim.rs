//! Freeing what has been destroyed.

use std::sync::atomic::Ordering::Relaxed;

use super::Job;
use super::checkpoint::Checkpoint;
use crate::dataset::zvol;
use crate::error::Result;
use crate::object::Writer;
use crate::pool::api::{Activity, ActivityKind};
use crate::pool::engine::Engine;
use crate::pool::report::Report;
use crate::space::{MOS_COPIES, Prices, Priority};

#[derive(Default)]
pub(super) struct Reclaim {
    is_running: bool,
    /// The most that has been waiting since it began.
    peak: u64,
}

impl Engine {
    /// Bytes charged to one of the pool's own directories.
    pub fn special_usage(&self, name: &str) -> u64 {
        self.dsl.special_dir(name).and_then(|dir| self.dsl.dir(dir)).map_or(0, |dir| dir.phys.used)
    }

    /// Freeing what a checkpoint keeps gives nothing back, and still costs metadata.
    fn is_reclaim_out_of_space(&self) -> bool {
        let reserve = &self.pipeline.depot.reserve;
        self.checkpoint_txg().is_some()
            && reserve.eventual_room(Priority::Owed) < reserve.slop() / 32
    }

    /// Whether freeing waits for something that only the administrator may be able to give.
    pub(super) fn is_reclaim_stalled(&self) -> bool {
        self.is_reclaim_out_of_space() || crate::runtime::now() < self.dsl.reclaim_pause
    }
}

impl Job for Reclaim {
    async fn load(engine: &mut Engine) -> Result<()> {
        let is_running = engine.store.is_writable() && engine.dsl.is_reclaiming().await?;
        let peak = if is_running {
            engine.jobs.reclaim.peak.max(engine.special_usage("$FREE"))
        } else {
            0
        };
        engine.jobs.reclaim = Self { is_running, peak };
        Ok(())
    }

    fn is_due(engine: &Engine) -> bool {
        engine.jobs.reclaim.is_running && !engine.is_reclaim_stalled()
    }

    async fn step(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        if !engine.dsl.events.is_empty() {
            engine.dsl.reclaim_pause = Default::default();
        }
        if Self::is_due(engine) {
            let blocks = engine.pipeline.limits.reclaimed_blocks;
            let prices = Prices(&writer.tree);
            let each = prices.entries(MOS_COPIES)
                + if engine.has_dedup_entries() { prices.dedup_entry() } else { 0 };
            // With room for one gang at least.
            let wanted = blocks as u64 * each + prices.mapping(zvol::MAX_BLOCK_SIZE);
            let reserve = &engine.pipeline.depot.reserve;
            let bytes = match engine.checkpoint_txg() {
                // The lowest floor is kept for discarding the checkpoint.
                Some(_) => reserve.claim_up_to(writer.txg, wanted, Priority::Owed),
                None => reserve.grant(writer.txg, wanted),
            };
            engine.dsl.reclaim(writer, blocks, bytes).await?;
        } else if engine.dsl.events.is_empty() {
            return Ok(());
        }
        Self::load(engine).await
    }

    fn settle(engine: &mut Engine) {
        let is_freeing = Self::is_due(engine) || Checkpoint::is_due(engine);
        engine.pipeline.is_freeing.store(is_freeing, Relaxed);
    }

    fn report(engine: &Engine, report: &mut Report) {
        let Self { is_running, peak } = engine.jobs.reclaim;
        if is_running && engine.is_reclaim_out_of_space() {
            return report.status.notices.push(
                "The pool is too full to free what was destroyed while it has a checkpoint. \
                 Freeing goes on after 'zublk pool checkpoint -d'."
                    .into(),
            );
        }
        if is_running && engine.is_reclaim_stalled() {
            report.status.notices.push(
                "Part of a destroyed dataset cannot be read, so its space is not free yet. Bring \
                 back the members that are away, or detach them."
                    .into(),
            );
        }
        let done = peak.saturating_sub(engine.special_usage("$FREE"));
        report.status.activities.extend(is_running.then_some(Activity {
            kind: ActivityKind::Free,
            done,
            total: peak,
        }));
    }
}
