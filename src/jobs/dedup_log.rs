//! Flushing the logs of the `fast_dedup` tables, a part in each txg.
//!
//! It asks for commits only to free what OpenZFS left in them. On a full pool it has little more
//! than the space that the txg's writes claimed for their leaves, which keeps a log from growing.

use std::time::Duration;

use super::Job;
use crate::error::Result;
use crate::object::Writer;
use crate::pool::{Hooks, Pool};
use crate::runtime;
use crate::space::Priority;

/// Between tries, while there is no room or the table cannot be read.
const RETRY: Duration = Duration::from_secs(30);
/// What a txg may claim even on a full pool, so that no entry holds the flush up for good.
const LEAST_LEAVES: usize = 8;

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
        let claim = |leaves: usize, priority| match leaves as u64 * each {
            0 => 0,
            bytes => (reserve.claim_up_to(writer.txg, bytes, priority) / each) as usize,
        };
        // An entry may move from one leaf to another.
        let lacking = (2 * wanted).saturating_sub(spared);
        let owed = if pool.dedup.has_pending_frees() { lacking } else { lacking.min(LEAST_LEAVES) };
        let leaves = spared + claim(owed, Priority::Owed) + claim(lacking - owed, Priority::Growth);
        if pool.dedup.flush(&mut pool.dsl, writer, limits, (wanted, leaves)).await? == 0
            && wanted > 0
        {
            self.paused_until = runtime::now() + RETRY;
        }
        Ok(())
    }
}
