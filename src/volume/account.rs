//! Quotas and reservations on the write path. Sizes are as charged to datasets, without parity.
//!
//! Each level that has a quota or a reservation has one account, which all the volumes beneath it
//! share. A change is charged from the volume upwards, and passes on only what the level's
//! reservation does not cover.
//!
//! Invariant: a level's usage as of the last commit, plus its pending charges, exceeds its limit by
//! at most one change.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use crate::format::Txg;
use crate::space::{TXG_SLOTS, slot};

#[derive(Default)]
pub struct Account {
    /// What is left of its quota, and of its reservation.
    headroom: AtomicU64,
    prepaid: AtomicU64,
    pending: CachePadded<[AtomicU64; TXG_SLOTS]>,
}

/// Which account refused a charge, counted from the volume.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    pub level: usize,
    /// It would refuse even with nothing pending.
    pub is_lasting: bool,
}

impl Account {
    pub fn set(&self, headroom: u64, prepaid: u64) {
        self.headroom.store(headroom, SeqCst);
        self.prepaid.store(prepaid, SeqCst);
    }

    pub fn pending(&self, txg: Txg) -> u64 {
        self.pending[slot(txg)].load(SeqCst)
    }

    /// What is left of its quota while `txg` is open.
    pub(super) fn room(&self, txg: Txg) -> u64 {
        self.headroom.load(SeqCst).saturating_sub(self.pending(txg) + self.pending(txg - 1))
    }

    /// Drops the pending charges of `txg`. Call it once `txg` is committed and [`Self::set`] has
    /// been given the new figures.
    pub fn release(&self, txg: Txg) {
        self.pending[slot(txg)].store(0, SeqCst);
    }
}

/// The caller holds `txg` open.
pub(super) fn charge(chain: &[Arc<Account>], txg: Txg, bytes: u64) -> Result<(), Refusal> {
    let Some((account, above)) = chain.split_first().filter(|_| bytes > 0) else { return Ok(()) };
    let before = account.pending[slot(txg)].fetch_add(bytes, SeqCst) + account.pending(txg - 1);
    let (headroom, prepaid) = (account.headroom.load(SeqCst), account.prepaid.load(SeqCst));
    let result = if before < headroom {
        let passed = (before + bytes).saturating_sub(prepaid) - before.saturating_sub(prepaid);
        charge(above, txg, passed).map_err(|refusal| Refusal {
            level: refusal.level + 1,
            is_lasting: refusal.is_lasting && bytes > prepaid,
        })
    } else {
        Err(Refusal { level: 0, is_lasting: headroom == 0 })
    };
    if result.is_err() {
        account.pending[slot(txg)].fetch_sub(bytes, SeqCst);
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    fn account(headroom: u64, prepaid: u64) -> Arc<Account> {
        let account = Account::default();
        account.set(headroom, prepaid);
        account.into()
    }

    #[test]
    fn volumes_share_a_quota_over_both_uncommitted_txgs() {
        let (tenant, pool) = (account(100, 0), account(1000, 0));
        let chain = [tenant.clone(), pool.clone()];
        assert_eq!(charge(&chain, Txg(5), 60), Ok(()));
        assert_eq!(charge(&chain, Txg(6), 60), Ok(()));
        assert_eq!(charge(&chain, Txg(6), 1), Err(Refusal { level: 0, is_lasting: false }));
        assert_eq!((tenant.pending(Txg(6)), pool.pending(Txg(6))), (60, 60));
    }

    #[test]
    fn a_reservation_is_spent_before_the_pool_is_asked() {
        let chain = [account(u64::MAX, 100), account(0, 0)];
        assert_eq!(charge(&chain, Txg(5), 80), Ok(()));
        assert_eq!(charge(&chain, Txg(5), 80), Err(Refusal { level: 1, is_lasting: false }));
        assert_eq!(charge(&chain, Txg(5), 101), Err(Refusal { level: 1, is_lasting: true }));
        assert_eq!(charge(&chain, Txg(5), 20), Ok(()));
    }
}
