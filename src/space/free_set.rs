//! Free runs, by offset and by size.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::format::RangeSet;
use crate::format::range_set::Observer;

/// OpenZFS's measure: how fragmented a free run of 512 bytes, 1 KiB and so on counts as.
const FRAGMENTATION: [u64; 21] =
    [100, 99, 97, 93, 88, 83, 77, 71, 64, 57, 50, 43, 36, 29, 23, 17, 12, 7, 3, 1, 0];

/// Entry `i` counts the runs of at least `2^i` and under `2^(i+1)` bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram(pub [u64; 64]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl Histogram {
    pub fn of(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut histogram = Self::default();
        histogram.add(ranges);
        histogram
    }

    pub fn add(&mut self, ranges: impl IntoIterator<Item = Range<u64>>) {
        for range in ranges {
            let bucket = &mut self.0[(range.end - range.start).ilog2() as usize];
            *bucket = bucket.saturating_add(1);
        }
    }

    pub fn from_stored(stored: &[u64; 32], ashift: u8) -> Self {
        let mut histogram = Self::default();
        histogram.0[usize::from(ashift)..][..32].copy_from_slice(stored);
        histogram
    }

    pub fn to_stored(&self, ashift: u8) -> [u64; 32] {
        let mut stored = [0u64; 32];
        for (bucket, &count) in self.0[usize::from(ashift)..].iter().enumerate() {
            // The last bucket counts a larger run as several of its own size.
            let last = &mut stored[bucket.min(31)];
            *last = last.saturating_add(count.saturating_mul(1 << bucket.saturating_sub(31)));
        }
        stored
    }

    /// A lower bound on the size of the largest run.
    pub fn largest(&self) -> u64 {
        self.0.iter().rposition(|&count| count > 0).map_or(0, |bucket| 1 << bucket)
    }

    /// In percent.
    pub fn fragmentation(&self) -> u64 {
        let (mut bytes, mut weighted) = (0.0, 0.0);
        for (bucket, &count) in self.0.iter().enumerate().skip(9) {
            let size = count as f64 * (1u64 << bucket) as f64;
            bytes += size;
            weighted += size * FRAGMENTATION.get(bucket - 9).map_or(0.0, |&percent| percent as f64);
        }
        (weighted / bytes.max(1.0)) as u64
    }
}

#[derive(Default)]
struct Sizes {
    runs: BTreeSet<(u64, u64)>,
    histogram: Histogram,
}

impl Observer for Sizes {
    fn added(&mut self, range: Range<u64>) {
        self.runs.insert((range.end - range.start, range.start));
        self.histogram.add([range]);
    }

    fn removed(&mut self, range: Range<u64>) {
        let length = range.end - range.start;
        self.runs.remove(&(length, range.start));
        self.histogram.0[length.ilog2() as usize] -= 1;
    }
}

#[derive(Default)]
pub(super) struct FreeSet {
    ranges: RangeSet,
    sizes: Sizes,
}

impl FreeSet {
    pub fn ranges(&self) -> &RangeSet {
        &self.ranges
    }

    pub fn histogram(&self) -> &Histogram {
        &self.sizes.histogram
    }

    pub fn insert(&mut self, range: Range<u64>) {
        self.ranges.insert_observed(range, &mut self.sizes);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        self.ranges.remove_observed(range, &mut self.sizes);
    }

    pub fn largest(&self) -> u64 {
        self.sizes.runs.last().map_or(0, |&(length, _)| length)
    }

    /// The smallest run that has `least` bytes.
    pub fn tightest(&self, least: u64) -> Option<Range<u64>> {
        self.sizes.runs.range((least, 0)..).next().map(|&(length, start)| start..start + length)
    }

    /// The start of the smallest run that has `wanted` bytes, or else all of the largest.
    pub fn best(&self, wanted: u64) -> Option<Range<u64>> {
        let runs = &self.sizes.runs;
        let &(length, start) = runs.range((wanted, 0)..).next().or(runs.last())?;
        Some(start..start + length.min(wanted))
    }
}
