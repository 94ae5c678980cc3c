//! Memory that the caches do without for a while, so that a job can grow with them.

use std::sync::atomic::Ordering::Relaxed;

use super::{MIN_CACHE, Store};

/// They lend at most one part in this many.
const SHARES: u64 = 4;

/// Dropping it gives the memory back.
pub struct Loan<'a> {
    store: &'a Store,
    bytes: u64,
}

/// The most that the metadata cache takes of `shared` bytes.
pub(super) fn metadata_share(shared: u64) -> u64 {
    (shared / 8 * 7).max(MIN_CACHE)
}

impl Store {
    /// A loan of nothing yet.
    pub fn lend_memory(&self) -> Loan<'_> {
        Loan { store: self, bytes: 0 }
    }

    /// What the two caches have to share now.
    pub(super) fn unlent_bytes(&self) -> u64 {
        self.shared_bytes.saturating_sub(self.lent_bytes.load(Relaxed))
    }
}

impl Loan<'_> {
    /// Returns whether there is more to be had.
    pub fn grow_to(&mut self, bytes: u64) -> bool {
        let most = self.store.shared_bytes / SHARES;
        self.resize(bytes.min(most).max(self.bytes));
        bytes < most
    }

    fn resize(&mut self, bytes: u64) {
        let (store, before) = (self.store, std::mem::replace(&mut self.bytes, bytes));
        if bytes != before {
            store.lent_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
            store.cache.set_capacity(metadata_share(store.unlent_bytes()));
            store.data.set_capacity(store.unlent_bytes().saturating_sub(store.cache.size()));
        }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use crate::disk::simulated::Machine;
    use crate::runtime::simulated;
    use crate::simulation::bare_tree;

    #[test]
    fn the_caches_lend_a_quarter_and_get_it_back() {
        let _runtime = simulated::runtime(1);
        let store = super::Store::new(bare_tree(&Machine::new(1), 1 << 26, 24), 64 << 20, false);
        let mut loan = store.lend_memory();
        assert!(loan.grow_to(8 << 20) && !loan.grow_to(32 << 20));
        assert_eq!(store.data.capacity(), 48 << 20);
        drop(loan);
        assert_eq!(store.data.capacity(), 64 << 20);
    }
}
