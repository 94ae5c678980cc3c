//! How long a member takes to answer when it has nothing else to do.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Class, Tree};

/// A longer transfer shows the member's bandwidth more than its latency.
pub(super) const LONGEST_SAMPLE: usize = 128 << 10;

/// A running median, in nanoseconds. Each sample moves it by a small step, so that an outlier, such
/// as a thread that was descheduled, counts for little.
#[derive(Default)]
pub(super) struct Latency(AtomicU64);

impl Latency {
    pub fn add(&self, sample: Duration) {
        let (sample, old) = (sample.as_nanos() as u64, self.0.load(Relaxed));
        let new = if old == 0 { sample } else { sample.clamp(old - old / 5, old + old / 4 + 1) };
        self.0.store(new, Relaxed);
    }

    pub fn get(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }
}

impl Tree {
    /// That of the slowest member of the normal class, reading or writing. A disk's cache can hide
    /// its latency from either.
    pub fn latency(&self) -> Duration {
        let tops = self.concrete().filter(|top| top.class() == Class::Normal);
        let leaves = tops.flat_map(|top| top.leaves()).filter(|leaf| leaf.is_working());
        let both = leaves.flat_map(|leaf| &leaf.state.traffic.latencies);
        both.map(Latency::get).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outliers_count_for_little_and_a_lasting_change_is_followed() {
        let (latency, [quick, slow]) = (Latency::default(), [100, 8000].map(Duration::from_micros));
        for number in 0..100 {
            latency.add(if number % 3 == 1 { slow } else { quick });
            assert!(latency.get() < 2 * quick);
        }
        (0..20).for_each(|_| latency.add(slow));
        assert_eq!(latency.get(), slow);
    }
}
