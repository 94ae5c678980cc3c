//! Mutual exclusion that may be held across I/O, between threads.

use std::sync::atomic::{AtomicBool, Ordering};

use super::Signal;

#[derive(Default)]
pub struct AsyncMutex {
    is_taken: AtomicBool,
    released: Signal,
}

pub struct AsyncMutexGuard<'a>(&'a AsyncMutex);

impl AsyncMutex {
    /// Waits for the lock, unless `is_done` becomes true first because another holder did the work.
    /// This lets many waiters share one flush.
    pub async fn enter_unless(&self, is_done: impl Fn() -> bool) -> Option<AsyncMutexGuard<'_>> {
        let look = || {
            if is_done() {
                return Some(None);
            }
            (!self.is_taken.swap(true, Ordering::Acquire)).then(|| Some(AsyncMutexGuard(self)))
        };
        self.released.wait_for(look).await
    }
}

impl Drop for AsyncMutexGuard<'_> {
    fn drop(&mut self) {
        self.0.is_taken.store(false, Ordering::Release);
        self.0.released.notify();
    }
}
