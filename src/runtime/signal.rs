//! Waiting for a condition that other tasks or threads make true.

use event_listener::{Event, listener};

use super::atomic::{AtomicU64, Ordering, fence};

/// Wakes waiters so that they look at their condition again. With nobody
/// waiting, neither side takes a lock.
#[derive(Default)]
pub struct Signal {
    event: Event,
    /// A waiter increments this before its last check of the condition, and a notifier reads it
    /// after changing the condition, so no wake-up is lost.
    waiters: AtomicU64,
}

struct Waiter<'a>(&'a AtomicU64);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Signal {
    /// Call it after changing what the waiters look at.
    pub fn notify(&self) {
        fence(Ordering::SeqCst);
        if self.waiters.load(Ordering::Relaxed) > 0 {
            super::lock::count_lock();
            self.event.notify(usize::MAX);
        }
    }

    pub async fn wait_for<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(found) = look() {
                return found;
            }
            super::lock::count_lock();
            self.waiters.fetch_add(1, Ordering::Relaxed);
            let _waiter = Waiter(&self.waiters);
            listener!(self.event => woken);
            fence(Ordering::SeqCst);
            if let Some(found) = look() {
                return found;
            }
            woken.await;
        }
    }

    pub async fn wait_until(&self, mut holds: impl FnMut() -> bool) {
        self.wait_for(|| holds().then_some(())).await;
    }
}
