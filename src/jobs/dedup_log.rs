//! Flushing the logs of the `fast_dedup` tables, a part in each txg.
//!
//! It asks for commits only to free what OpenZFS left in them. A log that a full pool cannot flush
//! stays as it is, and stops taking new keys at its limit.

use std::time::Duration;

use super::Job;
use crate::error::Result;
use crate::object::Writer;
use crate::pool::{Hooks, Pool};
use crate::runtime;
use crate::space::Priority;

/// Between tries, while there is no room or the table cannot be read.
const RETRY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct DedupLog {
    paused_until: Duration,
}

impl Job for DedupLog {}

impl Hooks for DedupLog {
    fn is_due(&self, pool: &Pool) -> bool {
        pool.dedup.has_pending_frees() && runtime::now() >= self.paused_until
    }

    async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let (limits, reserve) = (&pool.pipeline.limits, &pool.pipeline.lease_queues.reserve);
        let wanted = pool.dedup.plan_flush(writer, limits) as u64;
        // An entry may move from one leaf to another.
        let each = 2 * pool.table_prices().dedup;
        let bytes = match () {
            () if wanted == 0 => 0,
            () if pool.dedup.has_pending_frees() => {
                reserve.claim_up_to(writer.txg, wanted * each, Priority::Owed)
            }
            () => reserve.claim_up_to(writer.txg, wanted * each, Priority::Growth),
        };
        let count = (bytes / each) as usize;
        if pool.dedup.flush(&mut pool.dsl, writer, limits, count).await? == 0 && wanted > 0 {
            self.paused_until = runtime::now() + RETRY;
        }
        Ok(())
    }
}
