//! Work on the members' free space: trimming it, on command or as it is freed, and initializing it.

mod automatic;
mod free_space;
mod pass;

use self::automatic::Automatic;
pub use self::free_space::Operation;
use self::pass::Pass;
use super::{Job, JobSet};
use crate::error::Result;
use crate::format::Txg;
use crate::object::Writer;
use crate::pool::api::PassAction;
use crate::pool::report::Report;
use crate::pool::{Hooks, Pool};

/// After this many commits, no older uberblock needs the space that was freed before them.
const DEFER_TXGS: u64 = 3;

pub struct Trim {
    /// In the order of [`Operation`].
    passes: [Pass; 2],
    automatic: Automatic,
    /// An import does not know what the last txgs freed, so nothing starts before this one is
    /// committed.
    earliest: Txg,
}

impl Default for Trim {
    fn default() -> Self {
        let passes = [Operation::Trim, Operation::Initialize].map(Pass::new);
        Self { passes, automatic: Automatic::default(), earliest: Txg(0) }
    }
}

impl Trim {
    /// With no names, it is for every member that it applies to.
    pub async fn command(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        operation: Operation,
        names: &[String],
        action: PassAction,
        rate: Option<u64>,
    ) -> Result<()> {
        jobs.own().passes[operation as usize].command(pool, names, action, rate).await?;
        pool.commit(jobs).await
    }
}

impl Job for Trim {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        let Self { passes, automatic, earliest } = jobs.own();
        passes.iter_mut().for_each(|pass| pass.start_worker(pool, *earliest));
        automatic.start_worker(pool, *earliest);
        Ok(())
    }
}

impl Hooks for Trim {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        *self = Self { earliest: pool.pipeline.committed() + DEFER_TXGS, ..Self::default() };
        self.automatic.follow_property(pool).await;
        for pass in &mut self.passes {
            pass.load(pool).await?;
        }
        Ok(())
    }

    fn is_due(&self, pool: &Pool) -> bool {
        self.passes.iter().any(|pass| pass.is_due(pool))
    }

    async fn step(&mut self, pool: &mut Pool, _: &mut Writer) -> Result<()> {
        self.automatic.follow_property(pool).await;
        for pass in &mut self.passes {
            pass.store(pool).await?;
        }
        Ok(())
    }

    async fn on_pass(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        self.automatic.note_frees(pool, writer.txg);
        Ok(())
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        self.passes.iter().for_each(|pass| pass.report(pool, report));
    }

    async fn stop(&mut self) {
        for pass in &mut self.passes {
            pass.worker.stop().await;
        }
        self.automatic.worker.stop().await;
    }
}
