//! Waiting for a condition that other tasks or threads make true.

use event_listener::{Event, listener};

/// Wakes waiters so that they look at their condition again. With nobody
/// waiting, neither side takes a lock.
#[derive(Default)]
pub struct Signal(Event);

impl Signal {
    /// Call it after changing what the waiters look at.
    pub fn notify(&self) {
        self.0.notify(usize::MAX);
    }

    pub async fn wait_for<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(found) = look() {
                return found;
            }
            listener!(self.0 => woken);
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
