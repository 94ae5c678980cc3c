//! The atomics of the lock-free hand-offs, which the model checker swaps for its own.

#[cfg(all(test, zublk_loom))]
pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
#[cfg(not(all(test, zublk_loom)))]
pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
