//! What a queue takes from the open txg ahead of its requests: records, claimed space, charges to the
//! accounts, and room for staging. The txg's counters are then written once for many requests.
//!
//! Invariants:
//! - Credit counts as used from the moment that it is taken, and ends with its txg. So nothing is
//!   given back, and every bound holds as if the requests had come.
//! - It provides for at most a quarter as many requests as the queue has had for that volume and txg.
//!   Space is taken ahead only while there is plenty, so credit does not make another request fail.
//! - It lapses at each commit, which may have changed a quota.
//! - A block's records have rising indexes, whichever queues they come from.

use std::cell::{RefCell, RefMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::account::{self, Account, Refusal};
use super::changes::Load;
use crate::format::{ObjectId, Txg};
use crate::space::{Priority, Reserve};

/// Volumes for which a queue has credit at a time.
const VOLUMES: usize = 16;
/// Requests that are admitted for each one that is provided for ahead.
const USED_PER_AHEAD: u64 = 4;
const MOST_REQUESTS: u64 = 32;
const MOST_RECORDS: u64 = 256;
const MOST_STAGED: u64 = 256 << 10;
/// Space is taken ahead only if this many times as much is free.
const PLENTY: u64 = 64;

#[derive(Default)]
pub(super) struct Credit {
    /// The volume, the open txg and the last committed one.
    scope: (ObjectId, Txg, Txg),
    requests: u64,
    records: Range<u64>,
    claimed: u64,
    charged: u64,
    staged: Range<u64>,
    /// A change to [`Load::partial_blocks`] that has yet to be made.
    partial_blocks: i64,
}

#[derive(Default)]
pub(super) struct Credits([RefCell<Credit>; VOLUMES]);

impl Credits {
    /// The caller holds `txg` open, and does not wait while it has the result.
    pub fn of(&self, dataset: ObjectId, txg: Txg, committed: Txg) -> RefMut<'_, Credit> {
        let scope = (dataset, txg, committed);
        // Datasets' numbers are often a fixed stride apart, so mix them.
        let place = dataset.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - VOLUMES.ilog2());
        let mut credit = self.0[place as usize].borrow_mut();
        if credit.scope != scope {
            *credit = Credit { scope, ..Credit::default() };
        }
        credit
    }
}

/// Takes `count` off the front of a range, if it has that many.
fn take_front(range: &mut Range<u64>, count: u64) -> Option<u64> {
    let first = range.start;
    (first + count <= range.end).then(|| std::mem::replace(&mut range.start, first + count))
}

impl Credit {
    /// How many more requests to provide for.
    fn ahead(&self) -> u64 {
        (self.requests / USED_PER_AHEAD).min(MOST_REQUESTS)
    }

    /// As [`Reserve::claim`].
    pub fn claim(&mut self, reserve: &Reserve, bytes: u64, priority: Priority) -> bool {
        let (txg, bulk) = (self.scope.1, bytes.saturating_mul(1 + self.ahead()));
        if self.claimed < bytes
            && bulk > bytes
            && bulk <= reserve.room(Priority::Growth) / PLENTY
            && reserve.claim(txg, bulk, Priority::Growth)
        {
            self.claimed += bulk;
        }
        let left = self.claimed.checked_sub(bytes).inspect(|&left| self.claimed = left);
        left.is_some() || reserve.claim(txg, bytes, priority)
    }

    /// As [`account::charge`].
    pub fn charge(&mut self, chain: &[Arc<Account>], bytes: u64) -> Result<(), Refusal> {
        let (txg, bulk) = (self.scope.1, bytes * (1 + self.ahead()));
        if self.charged < bytes
            && bulk > bytes
            && chain.iter().all(|account| bulk <= account.room(txg) / PLENTY)
            && account::charge(chain, txg, bulk).is_ok()
        {
            self.charged += bulk;
        }
        match self.charged.checked_sub(bytes) {
            Some(left) => self.charged = left,
            None => account::charge(chain, txg, bytes)?,
        }
        Ok(())
    }

    /// The first of `count` records for blocks of `size` bytes. `least` gives the lowest index that
    /// follows those blocks' earlier records. The result may be beyond the table's `capacity`.
    pub fn take_records(
        &mut self,
        load: &Load,
        capacity: u64,
        (count, size): (u64, u64),
        least: impl FnOnce() -> u64,
    ) -> u64 {
        self.requests += 1;
        let take = |count| {
            load.bytes.fetch_add(count * size, Relaxed);
            load.records.fetch_add(count, Relaxed)
        };
        if self.records.start + count > self.records.end {
            let bulk = count + (count * self.ahead()).min(MOST_RECORDS).min(capacity / PLENTY);
            let first = take(bulk);
            self.records = first + count..(first + bulk).min(capacity);
            return first;
        }
        let own = (self.records.start >= least()).then(|| take_front(&mut self.records, count));
        own.flatten().unwrap_or_else(|| take(count))
    }

    /// Where `length` bytes go in a staging area of `area_size` bytes, if they fit.
    pub fn take_staging(&mut self, load: &Load, area_size: u64, length: u64) -> Option<u64> {
        take_front(&mut self.staged, length).or_else(|| {
            let more = self.ahead().min(MOST_STAGED.min(area_size / PLENTY) / length.max(1));
            let at = load.staged.fetch_add(length * (1 + more), Relaxed);
            self.staged = at..(at + length * (1 + more)).min(area_size);
            take_front(&mut self.staged, length)
        })
    }

    pub fn count_partial_blocks(&mut self, load: &Load, change: i64) {
        self.partial_blocks += change;
        if self.partial_blocks.unsigned_abs() > self.ahead() {
            // It wraps, so a negative change subtracts.
            load.partial_blocks.fetch_add(std::mem::take(&mut self.partial_blocks) as u64, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TXG: Txg = Txg(5);

    fn warm(credits: &Credits) -> RefMut<'_, Credit> {
        let mut credit = credits.of(ObjectId(7), TXG, TXG - 1);
        credit.requests = 1000;
        credit
    }

    #[test]
    fn a_busy_queue_seldom_writes_the_shared_count_and_wastes_little_of_it() {
        let (load, credits, mut writes) = (Load::default(), Credits::default(), 0);
        for used in 1..=10_000 {
            let before = load.records.load(Relaxed);
            credits.of(ObjectId(7), TXG, TXG - 1).take_records(&load, 1 << 16, (1, 512), || 0);
            let taken = load.records.load(Relaxed);
            writes += u64::from(taken != before);
            assert!((used..=used + used / USED_PER_AHEAD).contains(&taken));
        }
        assert!(writes < 400, "{writes}");
    }

    #[test]
    fn a_block_that_two_queues_write_in_turn_gets_rising_indexes() {
        let (load, queues, mut next) = (Load::default(), <[Credits; 2]>::default(), 0);
        for turn in 0..200 {
            let index = warm(&queues[turn % 2]).take_records(&load, 1 << 16, (1, 512), || next);
            assert!(index >= next);
            next = index + 1;
        }
        assert!(load.records.load(Relaxed) <= 200 + 2 * MOST_REQUESTS);
    }

    #[test]
    fn the_last_of_a_quota_is_not_taken_ahead() {
        let (account, queues) = (Arc::new(Account::default()), <[Credits; 2]>::default());
        account.set(100_000, 0);
        let chain = [account];
        let fill = |queue| (0..).take_while(|_| warm(queue).charge(&chain, 10).is_ok()).count();
        assert_eq!(queues.each_ref().map(fill), [10_000, 0]);
    }
}
