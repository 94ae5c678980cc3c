//! Flushing the logs of the `fast_dedup` tables, a part in each txg.
//!
//! It asks for commits only to free what OpenZFS left in them. On a full pool it has only the space
//! that the txg's writes claimed for their leaves, which is enough to keep a log from growing.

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
        let wanted = pool.dedup.plan_flush(writer, limits);
        let (spared, each) = (pool.dedup.spared_leaves(), pool.table_prices().dedup);
        let priority =
            if pool.dedup.has_pending_frees() { Priority::Owed } else { Priority::Growth };
        // An entry may move from one leaf to another.
        let more = (2 * wanted).saturating_sub(spared) as u64;
        let bytes =
            if more > 0 { reserve.claim_up_to(writer.txg, more * each, priority) } else { 0 };
        let leaves = spared + (bytes / each.max(1)) as usize;
        if pool.dedup.flush(&mut pool.dsl, writer, limits, (wanted, leaves)).await? == 0
            && wanted > 0
        {
            self.paused_until = runtime::now() + RETRY;
        }
        Ok(())
    }
}
