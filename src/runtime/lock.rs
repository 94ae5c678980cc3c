//! The engine's only mutex type. Tests count its uses, to show that the data path takes no lock.

#[cfg(test)]
pub use super::simulated::count_lock;

#[cfg(not(test))]
pub(super) fn count_lock() {}

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub fn lock(&self) -> parking_lot::MutexGuard<'_, T> {
        count_lock();
        self.0.lock()
    }
}
