//! The net effect of a series of allocations and frees.

use std::ops::Range;

use smallvec::SmallVec;

use crate::format::RangeSet;
use crate::format::space_map::Action;

#[derive(Clone, Debug, Default)]
pub struct Delta {
    pub allocated: RangeSet,
    pub freed: RangeSet,
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.allocated.is_empty() && self.freed.is_empty()
    }

    pub fn range_count(&self) -> usize {
        self.allocated.range_count() + self.freed.range_count()
    }

    /// Returns false, and changes nothing, if `action` was the last thing done to part of `range`.
    #[must_use]
    pub fn apply(&mut self, action: Action, range: Range<u64>) -> bool {
        let (same, opposite) = self.sides(action);
        if same.overlaps(range.clone()) {
            return false;
        }
        let mut start = range.start;
        if opposite.overlaps(range.clone()) {
            for undone in opposite.within(range.clone()).collect::<SmallVec<[_; 4]>>() {
                same.insert(start..undone.start);
                start = undone.end;
            }
            opposite.remove(range.clone());
        }
        same.insert(start..range.end);
        true
    }

    /// As [`Self::apply`], for many ranges.
    #[must_use]
    pub fn apply_all(&mut self, action: Action, ranges: &RangeSet) -> bool {
        let (same, opposite) = self.sides(action);
        if !same.intersection(ranges).is_empty() {
            return false;
        }
        let undone = opposite.intersection(ranges);
        same.insert_all(ranges);
        same.remove_all(&undone);
        opposite.remove_all(&undone);
        true
    }

    /// Adds the changes of a later txg. A second free of a range, which only a loaded metaslab can
    /// refuse, is left out.
    pub fn absorb(&mut self, later: &Self) {
        let is_new = self.apply_all(Action::Allocate, &later.allocated);
        debug_assert!(is_new, "space is leased only while it is free");
        if !is_new {
            later.allocated.iter().for_each(|range| _ = self.apply(Action::Allocate, range));
        }
        if !self.apply_all(Action::Free, &later.freed) {
            later.freed.iter().for_each(|range| _ = self.apply(Action::Free, range));
        }
    }

    /// The ranges to which `action` was done, and those to which its opposite was.
    fn sides(&mut self, action: Action) -> (&mut RangeSet, &mut RangeSet) {
        match action {
            Action::Allocate => (&mut self.allocated, &mut self.freed),
            Action::Free => (&mut self.freed, &mut self.allocated),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (Action, Range<u64>)> {
        let allocations = self.allocated.iter().map(|range| (Action::Allocate, range));
        allocations.chain(self.freed.iter().map(|range| (Action::Free, range)))
    }

    /// Applies one entry to a set of allocated ranges, unless it frees what is free or the reverse.
    pub fn step(
        allocated: &mut RangeSet,
        action: Action,
        range: Range<u64>,
    ) -> Result<(), (Action, Range<u64>)> {
        match action {
            Action::Allocate if !allocated.overlaps(range.clone()) => allocated.insert(range),
            Action::Free if allocated.covers(range.clone()) => _ = allocated.remove(range),
            _ => return Err((action, range)),
        }
        Ok(())
    }
}
