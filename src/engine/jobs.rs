//! The list of long jobs.

use crate::error::Result;
use crate::jobs::{self, Job, JobSet};
use crate::object::Writer;
use crate::pool::audit::Audit;
use crate::pool::report::Report;
use crate::pool::{Freed, Hooks, Pool};

/// Declares `Jobs`, which passes each hook on to every job, in the order given.
macro_rules! jobs {
    ($($field:ident: $job:ty,)*) => {
        #[derive(Default)]
        pub(super) struct Jobs {
            $(pub $field: $job,)*
        }

        $(impl JobSet<$job> for Jobs {
            fn own(&mut self) -> &mut $job {
                &mut self.$field
            }
        })*

        impl Jobs {
            pub async fn tick(&mut self, pool: &mut Pool) -> Result<()> {
                $(Box::pin(<$job>::tick(pool, self)).await?;)*
                Ok(())
            }
        }

        impl Hooks for Jobs {
            async fn load(&mut self, pool: &mut Pool) -> Result<()> {
                $(Box::pin(self.$field.load(pool)).await?;)*
                Ok(())
            }

            fn is_due(&self, pool: &Pool) -> bool {
                $(self.$field.is_due(pool))||*
            }

            async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
                $(Box::pin(self.$field.step(pool, writer)).await?;)*
                Ok(())
            }

            fn on_free(&mut self, freed: &mut Freed) -> Result<()> {
                $(self.$field.on_free(freed)?;)*
                Ok(())
            }

            async fn on_pass(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
                $(Box::pin(self.$field.on_pass(pool, writer)).await?;)*
                Ok(())
            }

            fn on_committed(&mut self, pool: &Pool) {
                $(self.$field.on_committed(pool);)*
            }

            async fn stop(&mut self) {
                $(Box::pin(self.$field.stop()).await;)*
            }

            fn report(&self, pool: &Pool, report: &mut Report) {
                $(self.$field.report(pool, report);)*
            }

            async fn audit(&self, pool: &Pool, audit: &mut Audit) -> Result<()> {
                $(Box::pin(self.$field.audit(pool, audit)).await?;)*
                Ok(())
            }
        }
    };
}

// A rebuild and an expansion come before the scan, which starts a scrub in the txg that ends them.
jobs! {
    reclaim: jobs::reclaim::Reclaim,
    dedup_log: jobs::dedup_log::DedupLog,
    receives: jobs::receive::Receives,
    replay: jobs::replay::Replay,
    checkpoint_discard: jobs::checkpoint::CheckpointDiscard,
    monitor: jobs::monitor::Monitor,
    trim: jobs::trim::Trim,
    rebuild: jobs::rebuild::Rebuilds,
    expansion: jobs::expansion::Expansion,
    scan: jobs::scan::Scan,
    removal: jobs::removal::Removal,
}
