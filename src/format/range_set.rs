//! A set of numbers, held as disjoint ranges that never touch.
//!
//! The ranges lie in order in short arrays, at 16 bytes each. A change to one range moves part of
//! one array, and an operation on two sets of similar size is one pass over both.
//!
//! Invariant: no array is empty, or longer than [`CHUNK`].

use std::ops::Range;

const CHUNK: usize = 256;
/// A search costs about as much as passing over this many ranges.
const SEARCH_COST: usize = 8;

#[derive(Clone, Default)]
pub struct RangeSet {
    chunks: Vec<Vec<Range<u64>>>,
    count: usize,
    total: u64,
}

/// A range's array, and its index in that. The end of the set is the start of the array that
/// would come next.
type Place = (usize, usize);

impl RangeSet {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// How many numbers it holds.
    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn range_count(&self) -> usize {
        self.count
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.chunks.iter().flatten().cloned()
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (chunk, index) = self.find(range.start);
        let (first, rest) = match self.chunks[chunk..].split_first() {
            Some((first, rest)) => (&first[index..], rest),
            None => Default::default(),
        };
        (first.iter().chain(rest.iter().flatten()))
            .map(move |own| own.start.max(range.start)..own.end.min(range.end))
            .take_while(|part| !part.is_empty())
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        !range.is_empty()
            && self.get(self.find(range.start)).is_some_and(|own| own.start < range.end)
    }

    pub fn covers(&self, range: Range<u64>) -> bool {
        let own = self.get(self.find_touching(range.start));
        own.is_some_and(|own| own.start <= range.start && own.end >= range.end)
    }

    pub fn insert(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        // Sets are mostly built in order, and this is far quicker than a search.
        if self.chunks.last().is_none_or(|last| last[last.len() - 1].end < range.start) {
            return self.push(range);
        }
        let place = self.find_touching(range.start);
        let Some(first) = self.get(place).filter(|first| first.start <= range.end) else {
            return self.put(place, range);
        };
        let mut end = range.end.max(first.end);
        self.drop_through(self.after(place), end);
        if let Some(last) = self.get(self.after(place)).filter(|last| last.start <= end) {
            end = last.end;
            self.drop_through(self.after(place), end);
        }
        self.replace(place, range.start.min(first.start)..end);
    }

    /// Returns how many numbers it took out.
    pub fn remove(&mut self, range: Range<u64>) -> u64 {
        let (before, mut place) = (self.total, self.find(range.start));
        let Some(first) = self.get(place).filter(|own| own.start < range.end && !range.is_empty())
        else {
            return 0;
        };
        if first.start < range.start {
            self.replace(place, first.start..range.start);
            place = self.after(place);
            if first.end > range.end {
                self.put(place, range.end..first.end);
                return before - self.total;
            }
        }
        let place = self.drop_through(place, range.end);
        if let Some(last) = self.get(place).filter(|last| last.start < range.end) {
            self.replace(place, range.end..last.end);
        }
        before - self.total
    }

    pub fn insert_all(&mut self, other: &Self) {
        if self.is_empty() {
            return self.clone_from(other);
        }
        if other.is_much_smaller_than(self) {
            return self.extend(other.iter());
        }
        let mut others = other.iter().peekable();
        for own in std::mem::take(self).chunks.into_iter().flatten() {
            while let Some(earlier) = others.next_if(|next| next.start < own.start) {
                self.append(earlier);
            }
            self.append(own);
        }
        others.for_each(|later| self.append(later));
    }

    pub fn remove_all(&mut self, other: &Self) {
        if other.is_empty() || other.is_much_smaller_than(self) {
            return other.iter().for_each(|range| _ = self.remove(range));
        }
        let mut others = other.iter().peekable();
        for mut own in std::mem::take(self).chunks.into_iter().flatten() {
            while let Some(hole) = others.peek().filter(|hole| hole.start < own.end).cloned() {
                self.append(own.start..hole.start);
                own.start = own.start.max(hole.end);
                if hole.end > own.end {
                    break;
                }
                others.next();
            }
            self.append(own);
        }
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let (small, large) = if self.count < other.count { (self, other) } else { (other, self) };
        if small.is_much_smaller_than(large) {
            return small.iter().flat_map(|range| large.within(range)).collect();
        }
        let (mut shared, mut others) = (Self::default(), large.iter().peekable());
        for own in small.iter() {
            while let Some(next) = others.peek().filter(|next| next.start < own.end) {
                shared.append(own.start.max(next.start)..own.end.min(next.end));
                if next.end > own.end {
                    break;
                }
                others.next();
            }
        }
        shared
    }

    fn is_much_smaller_than(&self, other: &Self) -> bool {
        self.count * SEARCH_COST < other.count
    }

    /// The first range that ends after `number`.
    fn find(&self, number: u64) -> Place {
        let chunk = self.chunks.partition_point(|chunk| chunk[chunk.len() - 1].end <= number);
        let ranges = self.chunks.get(chunk);
        (chunk, ranges.map_or(0, |ranges| ranges.partition_point(|range| range.end <= number)))
    }

    /// The first range that ends at or after `number`.
    fn find_touching(&self, number: u64) -> Place {
        self.find(number.saturating_sub(1))
    }

    fn get(&self, (chunk, index): Place) -> Option<Range<u64>> {
        self.chunks.get(chunk).map(|ranges| ranges[index].clone())
    }

    fn after(&self, (chunk, index): Place) -> Place {
        if index + 1 < self.chunks[chunk].len() { (chunk, index + 1) } else { (chunk + 1, 0) }
    }

    fn replace(&mut self, (chunk, index): Place, range: Range<u64>) {
        let old = &mut self.chunks[chunk][index];
        self.total = self.total - (old.end - old.start) + (range.end - range.start);
        *old = range;
    }

    /// Adds a range that starts no earlier than the last one.
    fn append(&mut self, range: Range<u64>) {
        match self.chunks.last_mut().and_then(|last| last.last_mut()) {
            _ if range.is_empty() => {}
            Some(last) if last.end >= range.start => {
                self.total += range.end.saturating_sub(last.end);
                last.end = last.end.max(range.end);
            }
            _ => self.push(range),
        }
    }

    /// Adds a range that lies beyond the last one.
    fn push(&mut self, range: Range<u64>) {
        (self.count, self.total) = (self.count + 1, self.total + (range.end - range.start));
        match self.chunks.last_mut() {
            Some(last) if last.len() < CHUNK => last.push(range),
            _ => self.chunks.push(Vec::from([range])),
        }
    }

    /// Adds a range that touches no other, before the one at `place`.
    fn put(&mut self, (mut chunk, mut index): Place, range: Range<u64>) {
        let Some(ranges) = self.chunks.get_mut(chunk) else { return self.push(range) };
        if ranges.len() == CHUNK {
            let upper = ranges.split_off(CHUNK / 2);
            self.chunks.insert(chunk + 1, upper);
            (chunk, index) = (chunk + index / (CHUNK / 2), index % (CHUNK / 2));
        }
        (self.count, self.total) = (self.count + 1, self.total + (range.end - range.start));
        self.chunks[chunk].insert(index, range);
    }

    /// Drops the ranges from `place` on that end at or before `end`. Returns the next one's place.
    fn drop_through(&mut self, (mut chunk, mut index): Place, end: u64) -> Place {
        let mut emptied = chunk + usize::from(index > 0)..0;
        while let Some(ranges) = self.chunks.get_mut(chunk) {
            let count = ranges[index..].iter().take_while(|range| range.end <= end).count();
            let dropped = ranges.drain(index..index + count);
            self.total -= dropped.map(|range| range.end - range.start).sum::<u64>();
            self.count -= count;
            if ranges.len() < ranges.capacity() / 4 {
                ranges.shrink_to_fit();
            }
            if index < ranges.len() {
                break;
            }
            (chunk, index) = (chunk + 1, 0);
        }
        emptied.end = chunk.max(emptied.start);
        (chunk - self.chunks.drain(emptied).len(), index)
    }
}

impl PartialEq for RangeSet {
    fn eq(&self, other: &Self) -> bool {
        self.total == other.total && self.iter().eq(other.iter())
    }
}

impl Eq for RangeSet {}

impl std::fmt::Debug for RangeSet {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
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

    /// Sets of many arrays, of similar and of very different sizes.
    #[test]
    fn large_sets_agree_with_a_bitmap() {
        const SIZE: usize = 20_000;
        let mut random = fastrand::Rng::with_seed(1);
        let set_of = |model: &[bool]| -> RangeSet {
            (0..).zip(model).filter(|(_, is_in)| **is_in).map(|(at, _)| at..at + 1).collect()
        };
        let (mut set, mut model) = (RangeSet::default(), vec![false; SIZE]);
        for _ in 0..400 {
            let (count, longest) = [(3000, 3), (40, 3), (2, 5000)][random.usize(..3)];
            let (mut other, mut other_model) = (RangeSet::default(), vec![false; SIZE]);
            for _ in 0..count {
                let start = random.usize(..SIZE);
                let end = SIZE.min(start + random.usize(1..longest));
                other.insert(start as u64..end as u64);
                other_model[start..end].fill(true);
            }
            assert_eq!(other, set_of(&other_model));
            let both: Vec<_> = model.iter().zip(&other_model).map(|(a, b)| a & b).collect();
            assert_eq!(set.intersection(&other), set_of(&both));
            let is_insert = random.bool();
            match (is_insert, random.bool()) {
                (true, true) => set.insert_all(&other),
                (true, false) => set.extend(other.iter().rev()),
                (false, true) => set.remove_all(&other),
                (false, false) => other.iter().for_each(|range| _ = set.remove(range)),
            }
            other.iter().flatten().for_each(|at| model[at as usize] = is_insert);
            assert_eq!(set, set_of(&model));
            assert_eq!(set.range_count(), set.iter().count());
            assert!(set.chunks.iter().all(|chunk| (1..=CHUNK).contains(&chunk.len())));
        }
    }
}
