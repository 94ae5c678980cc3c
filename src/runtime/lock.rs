//! The engine's only mutex. Tests count its uses, to show that the data path has none.

#[cfg(test)]
thread_local! {
    pub static TAKEN: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

pub(super) fn note() {
    #[cfg(test)]
    TAKEN.set(TAKEN.get() + 1);
}

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub fn lock(&self) -> parking_lot::MutexGuard<'_, T> {
        note();
        self.0.lock()
    }
}
