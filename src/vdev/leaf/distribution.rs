//! How a member's transfers are spread over latencies and sizes, for `pool iostat`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::runtime::{self, PerThread};
use crate::vdev::DEADLINE;
use crate::vdev::traffic::Direction;

/// Counts by power of two. The last also has all that is larger.
struct Histogram<const POWERS: usize>([AtomicU64; POWERS]);

impl<const POWERS: usize> Default for Histogram<POWERS> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl<const POWERS: usize> Histogram<POWERS> {
    fn add(&self, value: u64) {
        self.0[(value.max(1).ilog2() as usize).min(POWERS - 1)].fetch_add(1, Relaxed);
    }

    /// Without the zeros at the end.
    fn sum<'a>(all: impl Iterator<Item = &'a Self>) -> Vec<u64> {
        let mut sums = vec![0; POWERS];
        all.for_each(|it| {
            sums.iter_mut().zip(&it.0).for_each(|(sum, it)| *sum += it.load(Relaxed))
        });
        sums.truncate(sums.iter().rposition(|&sum| sum != 0).map_or(0, |last| last + 1));
        sums
    }
}

#[derive(Default)]
struct Counts {
    under_way: AtomicU64,
    latencies: Histogram<37>,
    sizes: Histogram<25>,
}

/// Each pair that it gives is of reads and of writes.
#[derive(Default)]
pub struct Distribution {
    counts: PerThread<[Counts; 2]>,
    /// Transfers that took [`DEADLINE`] or longer, whether they succeeded or not.
    pub slow: AtomicU64,
}

/// A transfer, which is counted when this is dropped.
pub(super) struct Sample<'a> {
    counts: &'a Counts,
    slow: &'a AtomicU64,
    started: Duration,
}

impl Distribution {
    pub(super) fn start(&self, direction: Direction, length: usize) -> Sample<'_> {
        let counts = &self.counts.own()[direction as usize];
        counts.under_way.fetch_add(1, Relaxed);
        counts.sizes.add(length as u64);
        Sample { counts, slow: &self.slow, started: runtime::recent() }
    }

    fn of(&self, way: usize) -> impl Iterator<Item = &Counts> {
        self.counts.all().map(move |counts| &counts[way])
    }

    pub fn under_way(&self) -> [u64; 2] {
        [0, 1].map(|way| self.of(way).map(|counts| counts.under_way.load(Relaxed)).sum())
    }

    /// In nanoseconds.
    pub fn latencies(&self) -> [Vec<u64>; 2] {
        [0, 1].map(|way| Histogram::sum(self.of(way).map(|counts| &counts.latencies)))
    }

    pub fn sizes(&self) -> [Vec<u64>; 2] {
        [0, 1].map(|way| Histogram::sum(self.of(way).map(|counts| &counts.sizes)))
    }
}

impl Drop for Sample<'_> {
    fn drop(&mut self) {
        let elapsed = runtime::recent().saturating_sub(self.started);
        self.counts.latencies.add(elapsed.as_nanos() as u64);
        self.counts.under_way.fetch_sub(1, Relaxed);
        if elapsed >= DEADLINE {
            self.slow.fetch_add(1, Relaxed);
        }
    }
}
