//! Entering the open txg, and closing it.
//!
//! Invariant: once [`Gate::close`] has returned a txg and [`Gate::is_drained`]
//! has been true of it, nothing holds it, and nothing ever will again. A holder
//! counts itself in and then looks at the open txg once more; the closer moves
//! the open txg and then looks at the counts. One of them sees the other.

use crossbeam_utils::CachePadded;

use crate::format::Txg;
use crate::runtime::atomic::{AtomicU64, Ordering, fence};
use crate::runtime::{Signal, thread_number};
use crate::space::{TXG_SLOTS, slot};

/// Holders are counted per thread, each on its own cache line, up to this many threads.
const SHARDS: usize = if cfg!(zublk_loom) { 1 } else { 16 };

pub struct Gate {
    open: CachePadded<AtomicU64>,
    holders: [CachePadded<[AtomicU64; TXG_SLOTS]>; SHARDS],
    left: Signal,
}

/// Keeps a txg from being committed.
pub struct Hold<'a> {
    gate: &'a Gate,
    count: &'a AtomicU64,
    pub txg: Txg,
}

impl Gate {
    pub fn new(open: Txg) -> Self {
        Self {
            open: CachePadded::new(AtomicU64::new(open.0)),
            holders: Default::default(),
            left: Signal::default(),
        }
    }

    pub fn open(&self) -> Txg {
        Txg(self.open.load(Ordering::Acquire))
    }

    pub fn enter(&self) -> Hold<'_> {
        loop {
            let txg = self.open();
            let count = &self.holders[thread_number() % SHARDS][slot(txg)];
            let hold = Hold { gate: self, count, txg };
            hold.count.fetch_add(1, Ordering::Relaxed);
            fence(Ordering::SeqCst);
            if self.open() == txg {
                return hold;
            }
        }
    }

    /// Opens the next txg, and returns the one that was open.
    pub fn close(&self) -> Txg {
        let closed = Txg(self.open.fetch_add(1, Ordering::Release));
        fence(Ordering::SeqCst);
        closed
    }

    pub fn is_drained(&self, txg: Txg) -> bool {
        self.holders.iter().all(|counts| counts[slot(txg)].load(Ordering::Acquire) == 0)
    }

    pub async fn drained(&self, txg: Txg) {
        self.left.wait_until(|| self.is_drained(txg)).await;
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Ordering::Release);
        fence(Ordering::SeqCst);
        if self.gate.open() != self.txg {
            self.gate.left.notify();
        }
    }
}
