//! A set of numbers, held as disjoint ranges that never touch.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet {
    ends: BTreeMap<u64, u64>,
    total: u64,
}

/// Follows the ranges that a change makes and unmakes.
pub trait Observer {
    fn added(&mut self, _range: Range<u64>) {}
    fn removed(&mut self, _range: Range<u64>) {}
}

impl Observer for () {}

impl RangeSet {
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// How many numbers it holds.
    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn range_count(&self) -> usize {
        self.ends.len()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.ends.iter().map(|(&start, &end)| start..end)
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.last_from(range.start).map_or(range.start, |first| first.start);
        self.ends
            .range(first..range.end.max(first))
            .map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
            .filter(|part| !part.is_empty())
    }

    /// The last range that starts at or before `number`.
    fn last_from(&self, number: u64) -> Option<Range<u64>> {
        // Sets are mostly built in order, and this is far quicker than a search.
        let last = self.ends.last_key_value()?;
        let found =
            if *last.0 <= number { Some(last) } else { self.ends.range(..=number).next_back() };
        found.map(|(&start, &end)| start..end)
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        !range.is_empty()
            && self.last_from(range.end - 1).is_some_and(|last| last.end > range.start)
    }

    pub fn covers(&self, range: Range<u64>) -> bool {
        self.last_from(range.start).is_some_and(|last| last.end >= range.end)
    }

    pub fn insert(&mut self, range: Range<u64>) {
        self.insert_observed(range, &mut ());
    }

    /// Returns how many numbers it took out.
    pub fn remove(&mut self, range: Range<u64>) -> u64 {
        self.remove_observed(range, &mut ())
    }

    pub fn insert_observed(&mut self, mut range: Range<u64>, observer: &mut impl Observer) {
        if range.is_empty() {
            return;
        }
        while let Some(old) = self.last_from(range.end).filter(|old| old.end >= range.start) {
            range.end = range.end.max(old.end);
            self.discount(old.clone(), observer);
            if old.start <= range.start {
                range.start = old.start;
                break;
            }
            self.ends.remove(&old.start);
        }
        self.link(range, observer);
    }

    pub fn remove_observed(&mut self, range: Range<u64>, observer: &mut impl Observer) -> u64 {
        let before = self.total;
        while !range.is_empty()
            && let Some(old) = self.last_from(range.end - 1).filter(|old| old.end > range.start)
        {
            self.discount(old.clone(), observer);
            if old.start < range.start {
                self.link(old.start..range.start, observer);
            } else {
                self.ends.remove(&old.start);
            }
            self.link(range.end..old.end, observer);
            if old.start <= range.start {
                break;
            }
        }
        before - self.total
    }

    /// It replaces any range with the same start, which must have been discounted.
    fn link(&mut self, range: Range<u64>, observer: &mut impl Observer) {
        if !range.is_empty() {
            self.total += range.end - range.start;
            self.ends.insert(range.start, range.end);
            observer.added(range);
        }
    }

    fn discount(&mut self, range: Range<u64>, observer: &mut impl Observer) {
        self.total -= range.end - range.start;
        observer.removed(range);
    }
}

impl Extend<Range<u64>> for RangeSet {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut set, mut model) = (RangeSet::default(), [false; 200]);
        for _ in 0..20_000 {
            let start = random.usize(..180);
            let bits = start..start + random.usize(1..20);
            let range = bits.start as u64..bits.end as u64;
            let count = model[bits.clone()].iter().filter(|&&bit| bit).count();
            assert_eq!(set.overlaps(range.clone()), count > 0);
            assert_eq!(set.covers(range.clone()), count == bits.len());
            assert_eq!(set.within(range.clone()).flatten().count(), count);
            let is_insert = random.bool();
            if is_insert {
                set.insert(range);
            } else {
                assert_eq!(set.remove(range), count as u64);
            }
            model[bits].fill(is_insert);
            assert!(set.iter().flatten().eq((0..200).filter(|&bit| model[bit as usize])));
            assert_eq!(set.total(), set.iter().flatten().count() as u64);
            assert!(set.iter().zip(set.iter().skip(1)).all(|(left, right)| left.end < right.start));
        }
    }
}
