//! Background jobs, which do one step in each txg. A job uses the pool, and no other job.
//!
//! Invariant: a job's persistent state is in the MOS, stored in the txg that did the work. What it
//! keeps in memory can be dropped at any time and loaded again, at the cost of repeating work or of
//! asking again for `--accept-data-loss`.

pub mod checkpoint;
pub mod dedup_log;
pub mod expansion;
pub mod monitor;
pub mod rebuild;
pub mod receive;
pub mod reclaim;
pub mod removal;
pub mod replay;
pub mod rewrite;
pub mod scan;
pub mod trim;
mod worker;

use crate::error::Result;
use crate::pool::api::Reply;
use crate::pool::{Hooks, Pool};

/// Commits call a job through its [`Hooks`].
pub trait Job: Hooks + Default {
    /// Called between commits, at least once a second while the pool is writable.
    async fn tick(_pool: &mut Pool, _jobs: &mut impl JobSet<Self>) -> Result<()> {
        Ok(())
    }
}

/// All the jobs, as the job `J` sees them. A commit steps every job, `J` included, so a function
/// that commits takes this in place of `&mut self`.
pub trait JobSet<J>: Hooks {
    fn own(&mut self) -> &mut J;
}

/// A command that runs long. The engine gives it a step whenever no other command waits, and
/// drops it when its caller stops waiting.
pub trait LongCommand<H: Hooks> {
    /// Returns the reply once the command has finished.
    fn step<'a>(&'a mut self, pool: &'a mut Pool, hooks: &'a mut H) -> Step<'a>;
}

pub type Step<'a> = std::pin::Pin<Box<dyn Future<Output = Result<Option<Reply>>> + 'a>>;
