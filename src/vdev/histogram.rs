//! How a member's transfers are spread over latencies or sizes, for `pool iostat`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Counts by power of two. The last also has all that is larger.
pub(super) struct Histogram<const POWERS: usize>([AtomicU64; POWERS]);

impl<const POWERS: usize> Default for Histogram<POWERS> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl<const POWERS: usize> Histogram<POWERS> {
    pub fn add(&self, value: u64) {
        self.0[(value.max(1).ilog2() as usize).min(POWERS - 1)].fetch_add(1, Relaxed);
    }

    /// Without the zeros at the end.
    pub fn sum<'a>(all: impl Iterator<Item = &'a Self>) -> Vec<u64> {
        let mut sums = vec![0; POWERS];
        all.for_each(|it| {
            sums.iter_mut().zip(&it.0).for_each(|(sum, it)| *sum += it.load(Relaxed))
        });
        sums.truncate(sums.iter().rposition(|&sum| sum != 0).map_or(0, |last| last + 1));
        sums
    }
}
