//! Letting a change into the open txg: is there room in the txg, and in the pool?
//!
//! A txg is limited in records, bytes, blocks to free and claimed space. Its commit is requested at
//! half of any limit. If the previous txg is still being written, writers are delayed more and more
//! as the limit nears.
//!
//! A change that finds no space waits for as long as commits may free some. It fails only when the
//! committed state has none.

use std::cell::RefMut;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::budget::{Demand, Shortage};
use super::credit::Credit;
use super::gate::Hold;
use super::{Pipeline, Queue, State, Volume};
use crate::error::{Error, Result};
use crate::format::{BlockId, Txg};
use crate::runtime;
use crate::space::{Priority, slot};

/// Blocks that one txg's discards may free; each is held in memory until the commit ends.
pub(super) const MAX_FREES: u64 = 128 << 10;
const MAX_BYTES: u64 = 1 << 30;
/// A txg may claim a third of the free space, or this much if that is more. The rest is held back
/// because the space that a txg frees is reusable only later.
const MIN_CLAIMS: u64 = 4 << 20;
// Loads, in thousandths of a bound.
const COMMIT_LOAD: u64 = 500;
const DELAY_LOAD: u64 = 700;
pub(super) const FULL_LOAD: u64 = 1000;
/// The delay halfway from where it starts to the bound.
const DELAY_SCALE: Duration = Duration::from_millis(2);
/// Empty commits to wait for before reporting ENOSPC. Freed space is reusable after three.
const IDLE_COMMITS: u32 = 6;

pub(super) struct Ticket<'a> {
    pub hold: Hold<'a>,
    pub queue: &'a Queue,
    pub first_record: usize,
}

/// How long one change has waited for space.
#[derive(Default)]
pub(super) struct Waited {
    idle_commits: u32,
    has_seen_earlier_changes: bool,
}

impl Pipeline {
    pub(super) fn request_commit_at(&self, txg: Txg, fullness: u64) {
        if fullness >= COMMIT_LOAD {
            self.request_commit(txg);
        }
    }

    /// A change is delayed once, but waits for as long as the txg is full.
    pub(super) fn must_wait(&self, fullness: u64, was_delayed: bool) -> bool {
        fullness >= if was_delayed { FULL_LOAD } else { DELAY_LOAD }
    }

    /// The caller holds no txg.
    pub(super) async fn wait_at(&self, txg: Txg, fullness: u64) -> Result<()> {
        if fullness >= FULL_LOAD {
            return self.await_next_txg(txg).await;
        }
        let delay = DELAY_SCALE * (fullness - DELAY_LOAD) as u32 / (FULL_LOAD - fullness) as u32;
        runtime::timeout(delay, self.await_next_txg(txg)).await.unwrap_or(Ok(()))
    }
}

impl Volume {
    /// Returns when the change, which found no space in `txg`, is worth another try.
    pub(super) async fn await_space(
        &self,
        txg: Txg,
        shortage: Shortage,
        waited: &mut Waited,
    ) -> Result<()> {
        let pipeline = &*self.pipeline;
        // The shortage may be due to a missing vdev, so suspend the pool instead of failing.
        if self.is_outage() {
            pipeline.suspend(Error::NoReplicas);
            return pipeline.await_running().await;
        }
        let is_busy = pipeline.has_changes(txg) || pipeline.has_changes(txg - 1);
        let may_improve = match shortage {
            // A txg has closed since the change was refused.
            _ if pipeline.gate.open() > txg => true,
            Shortage::Transient => {
                waited.idle_commits = if is_busy { 0 } else { waited.idle_commits + 1 };
                waited.idle_commits <= IDLE_COMMITS
            }
            Shortage::Pool if pipeline.is_freeing.load(Relaxed) => true,
            // Pending overwrites and discards may free space, so wait once for their commit.
            _ => is_busy && !std::mem::replace(&mut waited.has_seen_earlier_changes, true),
        };
        if may_improve { pipeline.await_commit_or_fail(txg).await } else { Err(Error::NoSpace) }
    }

    fn fullness(&self, txg: Txg) -> u64 {
        let (pipeline, reserve) = (&*self.pipeline, &self.pipeline.lease_queues.reserve);
        let load = &pipeline.tables[slot(txg)].load;
        let bounds = [
            (load.records.load(Relaxed), pipeline.journal.capacity() as u64),
            (load.bytes.load(Relaxed), MAX_BYTES),
            (load.frees.load(Relaxed), MAX_FREES),
            (reserve.claimed(txg), (reserve.eventual_room(Priority::Reserved) / 3).max(MIN_CLAIMS)),
        ];
        bounds.into_iter().map(|(used, bound)| used * FULL_LOAD / bound).max().unwrap_or(0)
    }

    pub(super) fn credit<'a>(&self, queue: &'a Queue, txg: Txg) -> RefMut<'a, Credit> {
        queue.credits.of(self.dataset, txg, self.pipeline.committed())
    }

    /// The index of the change's first record, which follows all earlier records over its blocks.
    fn take_records(&self, queue: &Queue, txg: Txg, demand: &Demand) -> u64 {
        let (changes, blocks) = (self.pipeline.changes(txg), &demand.blocks);
        let load = &changes.table.load;
        if let Some(frees) = demand.frees {
            load.frees.fetch_add(frees, Relaxed);
            return load.records.fetch_add(1, Relaxed);
        }
        let newest = |block| changes.find(&self.pending[slot(txg)], self.dataset, BlockId(block));
        self.credit(queue, txg).take_records(
            load,
            changes.journal.capacity() as u64,
            (blocks.end - blocks.start, self.block_size as u64),
            || blocks.clone().map(newest).max().unwrap_or(0).into(),
        )
    }

    /// Enters the open txg, unless a change would have to wait for room in it.
    pub(super) fn enter_now(&self) -> Option<Hold<'_>> {
        let (pipeline, hold) = (&*self.pipeline, self.pipeline.gate.enter());
        pipeline.suspend_if_late();
        let fullness = self.fullness(hold.txg);
        pipeline.request_commit_at(hold.txg, fullness);
        (!pipeline.must_wait(fullness, false)).then_some(hold)
    }

    /// The record for a client's write to a block, if there is space for it at once. The caller locked
    /// the block, and then got `hold` from [`Self::enter_now`].
    pub(super) fn admit_now(
        &self,
        queue: &Queue,
        hold: &Hold<'_>,
        block: BlockId,
    ) -> Option<usize> {
        let demand = Demand { blocks: block.0..block.0 + 1, frees: None, is_owed: false };
        self.reserve(queue, hold.txg, &demand, false).ok()?;
        let record = self.take_records(queue, hold.txg, &demand) as usize;
        (record < self.pipeline.journal.capacity()).then_some(record)
    }

    /// The caller has its blocks locked.
    pub(super) async fn admit<'a>(
        &'a self,
        queue: &'a Queue,
        demand: &Demand,
        waited: &mut Waited,
    ) -> Result<Ticket<'a>> {
        let pipeline = &*self.pipeline;
        let records = demand.frees.map_or(demand.blocks.end - demand.blocks.start, |_| 1);
        let mut was_delayed = false;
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
            let fullness = self.fullness(txg);
            pipeline.request_commit_at(txg, fullness);
            if pipeline.must_wait(fullness, was_delayed) {
                drop(hold);
                Box::pin(pipeline.wait_at(txg, fullness)).await?;
                was_delayed = true;
                continue;
            }
            let mut reserved = self.reserve(queue, txg, demand, false);
            if matches!(reserved, Err(Shortage::Pool | Shortage::Quota)) {
                match Box::pin(self.is_neutral(&hold, demand)).await {
                    Ok(true) => reserved = self.reserve(queue, txg, demand, true),
                    Err(error) if !self.is_outage() => return Err(error),
                    _ => {}
                }
            }
            if let Err(shortage) = reserved {
                drop(hold);
                Box::pin(self.await_space(txg, shortage, waited)).await?;
                continue;
            }
            let first_record = self.take_records(queue, txg, demand);
            if first_record + records > pipeline.journal.capacity() as u64 {
                drop(hold);
                pipeline.await_next_txg(txg).await?;
                continue;
            }
            return Ok(Ticket { hold, queue, first_record: first_record as usize });
        }
    }
}
