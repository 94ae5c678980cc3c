//! Memory that the kernel still uses for a transfer which nobody waits for.
//!
//! Invariant: a [`super::Buffer`] that is dropped while part of it is on loan is neither
//! freed nor recycled until all such loans have ended.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use slab::Slab;

struct Entry {
    /// Where the transfer's bytes begin.
    address: usize,
    /// Once its buffer has been dropped.
    memory: Option<Arc<Box<[u8]>>>,
}

static PINNED: Mutex<Slab<Entry>> = Mutex::new(Slab::new());
/// The entries without memory. While there are none, dropping a buffer takes no lock.
static UNCLAIMED: AtomicUsize = AtomicUsize::new(0);

pub(super) struct PinnedRange(usize);

impl PinnedRange {
    pub fn new(address: usize) -> Self {
        UNCLAIMED.fetch_add(1, SeqCst);
        Self(PINNED.lock().insert(Entry { address, memory: None }))
    }
}

impl Drop for PinnedRange {
    fn drop(&mut self) {
        if PINNED.lock().remove(self.0).memory.is_none() {
            UNCLAIMED.fetch_sub(1, SeqCst);
        }
    }
}

/// Takes `memory` if any of it is on loan, and says whether it has.
pub(super) fn claim(memory: &mut Box<[u8]>) -> bool {
    if UNCLAIMED.load(SeqCst) == 0 {
        return false;
    }
    let (start, mut kept) = (memory.as_ptr().addr(), None);
    let own = start..start + memory.len();
    for (_, entry) in PINNED.lock().iter_mut() {
        if entry.memory.is_none() && own.contains(&entry.address) {
            let kept = kept.get_or_insert_with(|| Arc::new(std::mem::take(memory)));
            entry.memory = Some(kept.clone());
            UNCLAIMED.fetch_sub(1, SeqCst);
        }
    }
    kept.is_some()
}
