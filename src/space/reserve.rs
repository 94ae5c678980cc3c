//! The free space of the normal class that is promised to uncommitted txgs, in bytes on the vdevs.
//!
//! A change claims the most that its commit can cost before it is acknowledged. A claim must leave
//! a floor free: a part of the slop that depends on what the change is for.
//!
//! Invariants:
//! - What can be leased now covers the claims of both uncommitted txgs. So a commit never waits for
//!   space, and no lease for one txg takes what the next has claimed.
//! - The lowest floor is for what any commit writes to the MOS, and for the jobs and commands that
//!   free space. So a pool can always commit, and can always be emptied.
//! - A claim may not see one lease that is made concurrently. The floors are far larger than a
//!   lease.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;

use super::{TXG_SLOTS, slot};
use crate::format::Txg;

/// What a change is for. Its value is the floor that it leaves, in sixteenths of the slop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// The change frees more space than it takes.
    Freeing = 4,
    /// It has been admitted or acknowledged already: a lease for data, or the replay of a log.
    Owed = 5,
    /// A reservation covers it.
    Reserved = 6,
    /// It takes unreserved space.
    Growth = 8,
}

#[derive(Default)]
pub struct Reserve {
    /// What can be leased now.
    available: AtomicU64,
    /// What will be free once the leases and the deferred frees are back.
    unallocated: AtomicU64,
    slop: AtomicU64,
    claimed: CachePadded<[AtomicU64; TXG_SLOTS]>,
}

impl Reserve {
    pub(super) fn set_available(&self, bytes: u64) {
        self.available.store(bytes, SeqCst);
    }

    pub(super) fn set_totals(&self, unallocated: u64, slop: u64) {
        self.unallocated.store(unallocated, SeqCst);
        self.slop.store(slop, SeqCst);
    }

    pub fn unallocated(&self) -> u64 {
        self.unallocated.load(SeqCst)
    }

    pub fn slop(&self) -> u64 {
        self.slop.load(Relaxed)
    }

    pub fn floor(&self, priority: Priority) -> u64 {
        let floor = self.slop() / 16 * priority as u64;
        // Another implementation may have left the pool fuller than zublk would.
        if priority == Priority::Freeing { floor.min(self.unallocated() / 2) } else { floor }
    }

    pub fn claimed(&self, txg: Txg) -> u64 {
        self.claimed[slot(txg)].load(SeqCst)
    }

    /// What could be claimed now, or by how much the claims are too large.
    fn balance(&self, priority: Priority) -> i128 {
        let claimed: i128 = self.claimed.iter().map(|bytes| i128::from(bytes.load(SeqCst))).sum();
        // For the space that is free right now, `Growth` uses the floor of `Reserved`, or
        // overwrites could starve it.
        let now = i128::from(self.available.load(SeqCst))
            - i128::from(self.floor(priority.min(Priority::Reserved)));
        now.min(i128::from(self.unallocated()) - i128::from(self.floor(priority))) - claimed
    }

    pub fn room(&self, priority: Priority) -> u64 {
        self.balance(priority).max(0) as u64
    }

    /// The room once everything in flight has been committed, assuming that it uses no additional
    /// space.
    pub fn eventual_room(&self, priority: Priority) -> u64 {
        self.unallocated().saturating_sub(self.floor(priority))
    }

    pub fn claim(&self, txg: Txg, bytes: u64, priority: Priority) -> bool {
        self.claimed[slot(txg)].fetch_add(bytes, SeqCst);
        let fits = self.balance(priority) >= 0;
        if !fits {
            self.give_back(txg, bytes);
        }
        fits
    }

    pub fn give_back(&self, txg: Txg, bytes: u64) {
        self.claimed[slot(txg)].fetch_sub(bytes, SeqCst);
    }

    /// What one job that frees space may spend in `txg` without a claim. If even the floor is not
    /// free, three txgs in four get nothing, so that the fourth's deferred frees become reusable.
    pub fn share_of_floor(&self, txg: Txg) -> u64 {
        let floor = self.floor(Priority::Freeing);
        if self.available.load(SeqCst) >= floor || txg.0.is_multiple_of(4) { floor / 6 } else { 0 }
    }

    /// Grants [`Self::share_of_floor`] plus up to half of the room, but no more than `wanted`.
    pub fn grant(&self, txg: Txg, wanted: u64) -> u64 {
        let share = wanted.min(self.share_of_floor(txg));
        share + self.claim_up_to(txg, wanted - share, Priority::Freeing)
    }

    /// Claims up to half of the room, and returns how much that was.
    pub fn claim_up_to(&self, txg: Txg, wanted: u64, priority: Priority) -> u64 {
        let bytes = wanted.min(self.room(priority) / 2);
        if self.claim(txg, bytes, priority) { bytes } else { 0 }
    }

    /// Keeps the commit of `txg` from using the lowest floor, by claiming that for the next txg.
    /// Returns the bytes claimed.
    pub fn protect_floor(&self, txg: Txg) -> u64 {
        let floor = self.floor(Priority::Freeing);
        self.claimed[slot(txg + 1)].fetch_add(floor, SeqCst);
        floor
    }

    /// Drops the claims of `txg`. Call it once `txg` is committed and the totals include its usage.
    pub fn release(&self, txg: Txg) {
        self.claimed[slot(txg)].store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reserve(available: u64, unallocated: u64) -> Reserve {
        let reserve = Reserve::default();
        reserve.set_available(available);
        reserve.set_totals(unallocated, 1600);
        reserve
    }

    #[test]
    fn each_priority_leaves_its_floor() {
        let reserve = reserve(1000, 1000);
        assert!(!reserve.claim(Txg(5), 201, Priority::Growth));
        assert!(reserve.claim(Txg(5), 200, Priority::Growth));
        assert!(reserve.claim(Txg(6), 200, Priority::Reserved));
        assert_eq!(reserve.room(Priority::Reserved), 0);
        assert_eq!(reserve.room(Priority::Freeing), 200);
        reserve.release(Txg(5));
        assert_eq!(reserve.room(Priority::Reserved), 200);
    }

    #[test]
    fn deferred_frees_do_not_count_and_do_not_starve_growth() {
        let reserve = reserve(700, 5000);
        assert_eq!([Priority::Growth, Priority::Reserved].map(|it| reserve.room(it)), [100, 100]);
    }

    #[test]
    fn a_pool_below_every_floor_can_still_free() {
        let reserve = reserve(100, 100);
        assert_eq!([Priority::Owed, Priority::Freeing].map(|it| reserve.room(it)), [0, 50]);
        assert!(reserve.grant(Txg(5), 1000) > 0);
    }
}
