//! Letting a change into the open txg: is there room in the txg, and in the pool?
//!
//! A txg is bounded in records, in bytes and in blocks to free. Its commit is
//! asked for at half of any bound, and if the one before is still being written,
//! writers are slowed more and more as the bound comes near.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::gate::Hold;
use super::{State, Volume};
use crate::error::{Error, Result};
use crate::format::Txg;
use crate::runtime;
use crate::space::{TXG_SLOTS, slot};

/// Blocks that one txg's discards may free; each is held in memory until the commit ends.
pub(super) const MAX_FREES: u64 = 128 << 10;
// Loads, in thousandths of a bound.
const COMMIT_LOAD: u64 = 500;
const DELAY_LOAD: u64 = 700;
const FULL_LOAD: u64 = 1000;
/// The delay halfway from where it starts to the bound.
const DELAY_SCALE: Duration = Duration::from_millis(2);

/// The space that a volume may take, as of a commit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// Held for this volume alone.
    pub reserved: u64,
    /// Its share of what all volumes draw on, within its quotas.
    pub shared: u64,
    /// Its reservation covers all of it, so that overwriting needs no new space.
    pub is_thick: bool,
}

#[derive(Default)]
pub(super) struct Allowance {
    reserved: AtomicU64,
    shared: AtomicU64,
    is_thick: AtomicBool,
    spent: [AtomicU64; TXG_SLOTS],
}

impl Allowance {
    pub fn clear(&self, txg: Txg) {
        self.spent[slot(txg)].store(0, Relaxed);
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub records: u64,
    pub bytes: u64,
    pub frees: u64,
    /// The pool owes this write already, or loses nothing by it.
    pub is_exempt: bool,
}

pub(super) struct Ticket<'a> {
    pub hold: Hold<'a>,
    pub first_record: usize,
}

impl Volume {
    pub fn set_budget(&self, budget: Budget) {
        self.allowance.reserved.store(budget.reserved, Relaxed);
        self.allowance.shared.store(budget.shared, Relaxed);
        self.allowance.is_thick.store(budget.is_thick, Relaxed);
    }

    /// Whether the budget has anything left, counting every uncommitted write as new data or not at all.
    fn has_space(&self, txg: Txg, count_uncommitted: bool) -> bool {
        let (allowance, pipeline) = (&self.allowance, &self.pipeline);
        let reserved = allowance.reserved.load(Relaxed);
        if reserved > 0 && allowance.is_thick.load(Relaxed) {
            return true;
        }
        let (mut own, mut all) = (0, 0);
        for txg in [txg - 1, txg]
            .into_iter()
            .filter(|&txg| count_uncommitted && txg > pipeline.committed())
        {
            own += allowance.spent[slot(txg)].load(Relaxed);
            all += pipeline.tables[slot(txg)].load.bytes.load(Relaxed);
        }
        own < reserved
            || (own - reserved < allowance.shared.load(Relaxed)
                && all < pipeline.free_bytes.load(Relaxed))
    }

    /// The caller has its blocks locked.
    pub(super) async fn admit(&self, cost: Cost) -> Result<Ticket<'_>> {
        let pipeline = &*self.pipeline;
        let (mut was_delayed, mut commits_awaited) = (false, 0);
        loop {
            let hold = pipeline.gate.enter();
            let txg = hold.txg;
            self.check_open()?;
            pipeline.suspend_if_late();
            if pipeline.state() == State::Suspended {
                drop(hold);
                pipeline.await_running().await?;
                continue;
            }
            if !cost.is_exempt && !self.has_space(txg, commits_awaited < 3) {
                drop(hold);
                // Overwrites and discards give space back, which only a commit can show.
                let may_improve = commits_awaited < 3
                    && (pipeline.has_records(txg) || pipeline.has_records(txg - 1));
                if may_improve || pipeline.is_reclaiming.load(Relaxed) {
                    pipeline.await_commit(txg).await?;
                } else if !self.has_space(txg, false) {
                    return Err(Error::NoSpace);
                }
                commits_awaited += 1;
                continue;
            }
            let load = &pipeline.tables[slot(txg)].load;
            let capacity = pipeline.journal.capacity() as u64;
            let bounds = [
                (&load.records, capacity),
                (&load.bytes, pipeline.byte_limit.load(Relaxed)),
                (&load.frees, MAX_FREES),
            ];
            let fullness = bounds
                .into_iter()
                .map(|(used, bound)| used.load(Relaxed) * FULL_LOAD / bound)
                .max()
                .unwrap_or(0);
            if fullness >= COMMIT_LOAD {
                pipeline.request_commit(txg);
            }
            if (DELAY_LOAD..FULL_LOAD).contains(&fullness)
                && !std::mem::replace(&mut was_delayed, true)
            {
                drop(hold);
                let delay =
                    DELAY_SCALE * (fullness - DELAY_LOAD) as u32 / (FULL_LOAD - fullness) as u32;
                Box::pin(runtime::timeout(delay, pipeline.await_next_txg(txg))).await;
                continue;
            }
            let first_record = if fullness < FULL_LOAD {
                load.records.fetch_add(cost.records, Relaxed)
            } else {
                capacity
            };
            if first_record + cost.records > capacity {
                drop(hold);
                pipeline.await_next_txg(txg).await?;
                continue;
            }
            load.bytes.fetch_add(cost.bytes, Relaxed);
            self.allowance.spent[slot(txg)].fetch_add(cost.bytes, Relaxed);
            if cost.frees > 0 {
                load.frees.fetch_add(cost.frees, Relaxed);
            }
            return Ok(Ticket { hold, first_record: first_record as usize });
        }
    }
}
