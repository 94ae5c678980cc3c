//! Work that goes on beside the volumes, a step in each txg.
//!
//! Invariant: a job's lasting state is in the MOS, stored in the txg that did
//! the work. What it keeps in memory can be dropped at any time and loaded again.

mod checkpoint;
mod dedup;
mod history;
mod multihost;
mod reclaim;
mod removal;
mod repair;
mod replay;

pub(super) use checkpoint::{rewind, rewind_target};
pub(super) use multihost::check_activity;
pub(super) use removal::{Rewriting, load_mappings};

use super::engine::Engine;
use super::inspect::Census;
use super::report::Report;
use crate::error::Result;
use crate::object::Writer;

/// The moments at which the engine turns to a job. Each is given the whole
/// engine, in which the job's own state is a field of [`Jobs`].
trait Job {
    /// At import, read-only too, and again after a failed commit. It must not write.
    async fn load(_engine: &mut Engine) -> Result<()> {
        Ok(())
    }

    /// Between commits, at least once a second while the pool is writable. It may commit.
    async fn tend(_engine: &mut Engine) -> Result<()> {
        Ok(())
    }

    /// Whether it wants a commit now. A task that makes this true notifies `Pipeline::attention`.
    fn is_due(_engine: &Engine) -> bool {
        false
    }

    /// Once in each commit, after the volumes and the command. `Dsl::events` has that command's.
    async fn step(_engine: &mut Engine, _writer: &mut Writer) -> Result<()> {
        Ok(())
    }

    /// In each pass over the MOS, after that pass's frees. It must come to change nothing.
    async fn end_pass(_engine: &mut Engine, _writer: &mut Writer) -> Result<()> {
        Ok(())
    }

    /// When the txg has been committed.
    fn settle(_engine: &mut Engine) {}

    /// Ends its tasks, before an export's last commit or a reload. If the pool goes on, `tend` follows.
    async fn wind_down(_engine: &mut Engine) {}

    fn report(_engine: &Engine, _report: &mut Report) {}

    /// For `inspect check`, after every pointer: accounts for the space that only the job knows of.
    async fn audit(_engine: &Engine, _census: &mut Census) -> Result<()> {
        Ok(())
    }
}

macro_rules! jobs {
    ($($field:ident: $job:ty),* $(,)?) => {
        #[derive(Default)]
        pub(super) struct Jobs {
            $($field: $job,)*
        }

        impl Engine {
            pub async fn load_jobs(&mut self) -> Result<()> {
                $(Box::pin(<$job>::load(self)).await?;)*
                Ok(())
            }

            pub async fn tend_jobs(&mut self) -> Result<()> {
                $(Box::pin(<$job>::tend(self)).await?;)*
                Ok(())
            }

            pub fn is_job_due(&self) -> bool {
                $(<$job>::is_due(self))||*
            }

            pub async fn step_jobs(&mut self, writer: &mut Writer) -> Result<()> {
                $(Box::pin(<$job>::step(self, writer)).await?;)*
                Ok(())
            }

            pub async fn end_job_pass(&mut self, writer: &mut Writer) -> Result<()> {
                $(Box::pin(<$job>::end_pass(self, writer)).await?;)*
                Ok(())
            }

            pub fn settle_jobs(&mut self) {
                $(<$job>::settle(self);)*
            }

            pub async fn wind_down_jobs(&mut self) {
                $(Box::pin(<$job>::wind_down(self)).await;)*
            }

            pub fn report_jobs(&self, report: &mut Report) {
                $(<$job>::report(self, report);)*
            }

            pub async fn audit_jobs(&self, census: &mut Census) -> Result<()> {
                $(Box::pin(<$job>::audit(self, census)).await?;)*
                Ok(())
            }
        }
    };
}

jobs! {
    reclaim: reclaim::Reclaim,
    replay: replay::Replay,
    dedup: dedup::Dedup,
    checkpoint: checkpoint::Checkpoint,
    members: repair::Members,
    scan: repair::Scan,
    removal: removal::Removal,
    history: history::History,
    multihost: multihost::Multihost,
}
