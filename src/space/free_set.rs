//! Free runs, by offset and by size.
//!
//! A bitmap holds them all. Only the long ones are listed by size as well, since there cannot be
//! many. The short ones are counted by length, and looked for in the bitmap.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Bitmap;

/// A run of this many sectors is long.
const LONG: u64 = u64::BITS as u64;
/// The memory that listing a long run takes.
const LISTED_BYTES: usize = 32;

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

    /// A size that the runs with a sixteenth of all the bytes reach. Unlike [`Self::largest`], it
    /// says what a metaslab is worth loading for.
    pub fn plentiful(&self) -> u64 {
        let bytes = |bucket: usize| u128::from(self.0[bucket]) << bucket;
        let mut wanted = (0..64).map(bytes).fold(0, u128::saturating_add).div_ceil(16);
        let bucket = (0..64).rev().filter(|&bucket| self.0[bucket] > 0).find(|&bucket| {
            wanted = wanted.saturating_sub(bytes(bucket));
            wanted == 0
        });
        bucket.map_or(0, |bucket| 1 << bucket)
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

/// The runs of one short length.
#[derive(Clone, Copy, Default)]
struct Short {
    count: u32,
    /// The sector at which the last search ended, and the next one starts.
    cursor: u64,
}

/// Bytes are counted from the start of the vdev, and sectors from the start of the metaslab.
pub(super) struct FreeSet {
    free: Bitmap,
    sizes: Sizes,
}

/// All in sectors, except for the histogram.
struct Sizes {
    shift: u8,
    /// Lengths and starts.
    long: BTreeSet<(u64, u64)>,
    /// By length.
    short: [Short; LONG as usize],
    /// Bit `n` is set if there is a run of `n` sectors.
    lengths: u64,
    /// The same for the runs that start in each page of the bitmap, but a bit stays set until a
    /// search finds none.
    lengths_in_page: Vec<u64>,
    histogram: Histogram,
}

impl Sizes {
    fn add(&mut self, run: Range<u64>) {
        match run.end - run.start {
            0 => return,
            length @ LONG.. => _ = self.long.insert((length, run.start)),
            length => {
                self.short[length as usize].count += 1;
                self.lengths |= 1 << length;
                self.lengths_in_page[(run.start / Bitmap::PAGE) as usize] |= 1 << length;
            }
        }
        *self.bucket(run) += 1;
    }

    fn remove(&mut self, run: Range<u64>) {
        match run.end - run.start {
            0 => return,
            length @ LONG.. => _ = self.long.remove(&(length, run.start)),
            length => {
                let count = &mut self.short[length as usize].count;
                *count -= 1;
                self.lengths &= !(u64::from(*count == 0) << length);
            }
        }
        *self.bucket(run) -= 1;
    }

    fn bucket(&mut self, run: Range<u64>) -> &mut u64 {
        &mut self.histogram.0[((run.end - run.start) << self.shift).ilog2() as usize]
    }
}

impl FreeSet {
    pub fn new(free: Bitmap) -> Self {
        let mut sizes = Sizes {
            shift: free.shift(),
            long: BTreeSet::new(),
            short: [Short::default(); LONG as usize],
            lengths: 0,
            lengths_in_page: vec![0; free.page_count()],
            histogram: Histogram::default(),
        };
        free.runs().for_each(|run| sizes.add(run));
        Self { free, sizes }
    }

    pub fn sectors(&self) -> &Bitmap {
        &self.free
    }

    pub fn histogram(&self) -> &Histogram {
        &self.sizes.histogram
    }

    /// In bytes.
    pub fn memory(&self) -> usize {
        let Sizes { long, lengths_in_page, .. } = &self.sizes;
        size_of::<Self>()
            + self.free.memory()
            + size_of_val(&lengths_in_page[..])
            + long.len() * LISTED_BYTES
    }

    pub fn insert(&mut self, range: Range<u64>) {
        // The counts below need a range that is all new.
        self.remove(range.clone());
        let new = self.free.to_sectors(range);
        let whole = self.free.run_start(new.start)..self.free.run_end(new.end);
        self.sizes.remove(whole.start..new.start);
        self.sizes.remove(new.end..whole.end);
        self.sizes.add(whole);
        self.free.fill(new, true);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        let mut rest = self.free.to_sectors(range);
        while let Some(start) = self.free.find(rest.clone(), true) {
            let whole = self.free.run_start(start)..self.free.run_end(start);
            let end = whole.end.min(rest.end);
            self.sizes.remove(whole.clone());
            self.sizes.add(whole.start..start);
            self.sizes.add(end..whole.end);
            self.free.fill(start..end, false);
            rest.start = end;
        }
    }

    pub fn largest(&self) -> u64 {
        let Sizes { long, lengths, shift, .. } = &self.sizes;
        let short = || lengths.checked_ilog2().unwrap_or(0).into();
        long.last().map_or_else(short, |&(length, _)| length) << shift
    }

    /// The length of the shortest run that has `least` bytes.
    pub fn tightest(&self, least: u64) -> Option<u64> {
        let Sizes { long, lengths, shift, .. } = &self.sizes;
        let least = least.div_ceil(1 << shift);
        let length = match if least < LONG { lengths >> least } else { 0 } {
            0 => long.range((least, 0)..).next()?.0,
            longer => least + u64::from(longer.trailing_zeros()),
        };
        Some(length << shift)
    }

    /// A run that is exactly `length` bytes long.
    pub fn run_of(&mut self, length: u64) -> Option<Range<u64>> {
        let length = length >> self.sizes.shift;
        let start = match length {
            LONG.. => self.sizes.long.range((length, 0)..(length + 1, 0)).next()?.1,
            _ => self.find_short(length)?,
        };
        Some(self.free.to_bytes(start..start + length))
    }

    fn find_short(&mut self, length: u64) -> Option<u64> {
        let Sizes { short, lengths_in_page, .. } = &mut self.sizes;
        let cursor = &mut short[length as usize].cursor;
        let (first, count) = ((*cursor / Bitmap::PAGE) as usize, lengths_in_page.len());
        // The cursor's page comes twice: from the cursor on, and last of all from its start.
        for (turn, page) in (first..count).chain(0..=first).enumerate() {
            if lengths_in_page[page] >> length & 1 == 0 {
                continue;
            }
            let from = if turn == 0 { *cursor } else { page as u64 * Bitmap::PAGE };
            if let Some(start) = self.free.find_run_in_page(from, length) {
                *cursor = start;
                return Some(start);
            }
            lengths_in_page[page] &= !(u64::from(from.is_multiple_of(Bitmap::PAGE)) << length);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::RangeSet;

    #[test]
    fn agrees_with_a_set_of_ranges() {
        const SHIFT: u8 = 9;
        const ORIGIN: u64 = 5 << 30;
        for (seed, sectors) in [(1, 200), (2, Bitmap::PAGE), (3, 3 * Bitmap::PAGE + 100)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let bytes = |sector: u64| ORIGIN + (sector << SHIFT);
            let empty = Bitmap::new(ORIGIN..bytes(sectors), SHIFT).unwrap();
            let (mut set, mut model) = (FreeSet::new(empty), RangeSet::default());
            for _ in 0..4000 {
                let start = random.u64(..sectors);
                let longest = if random.u8(..100) == 0 { sectors } else { 2 << random.u8(..7) };
                let range = bytes(start)..bytes(sectors.min(start + random.u64(1..longest)));
                assert_eq!(set.free.covers(range.clone()), model.covers(range.clone()));
                assert_eq!(set.free.overlaps(range.clone()), model.overlaps(range.clone()));
                if random.bool() {
                    set.insert(range.clone());
                    model.insert(range);
                } else {
                    set.remove(range.clone());
                    model.remove(range);
                }
                assert!(set.free.ranges().eq(model.iter()));
                assert_eq!(*set.histogram(), Histogram::of(model.iter()));
                let lengths = || model.iter().map(|run| run.end - run.start);
                assert_eq!(set.largest(), lengths().max().unwrap_or(0));
                let least = random.u64(1..80 << SHIFT);
                let tightest = set.tightest(least);
                assert_eq!(tightest, lengths().filter(|&length| length >= least).min());
                if let Some(length) = tightest {
                    let run = set.run_of(length).unwrap();
                    assert!(run.end - run.start == length && model.iter().any(|own| own == run));
                }
            }
        }
    }

    #[test]
    fn a_few_long_runs_are_not_plentiful() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.plentiful(), 0);
        (histogram.0[14], histogram.0[20]) = (100_000, 10);
        assert_eq!(histogram.plentiful(), 1 << 14);
        histogram.0[20] = 200;
        assert_eq!(histogram.plentiful(), 1 << 20);
    }
}
