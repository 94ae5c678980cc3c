//! Memory that the kernel is still using for an abandoned transfer.
//!
//! Invariant: a [`super::Buffer`] that is dropped while it contains a pinned range is neither freed
//! nor recycled until all its pinned ranges are released.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use bytes::BytesMut;
use parking_lot::Mutex;
use slab::Slab;

struct Entry {
    /// Where the transfer's bytes begin.
    address: usize,
    /// The buffer's memory, kept here once the buffer has been dropped.
    memory: Option<Arc<BytesMut>>,
}

static PINNED: Mutex<Slab<Entry>> = Mutex::new(Slab::new());
/// Counts the entries without `memory`. While it is zero, dropping a buffer takes no lock.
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

/// Takes ownership of `memory` if it contains a pinned range, and returns whether it did.
pub(super) fn claim(memory: &mut BytesMut) -> bool {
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
