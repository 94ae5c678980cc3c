//! Where cloned blocks may lie, for the threads that cannot look at the reference table.

use std::collections::BTreeMap;

use crate::format::block_pointer::BlockPointer;
use crate::format::{RangeSet, VdevId};

/// By vdev, the regions in which the block reference table has entries.
#[derive(Clone, Default)]
pub struct ClonedRegions(pub BTreeMap<VdevId, RangeSet>);

impl ClonedRegions {
    /// If not, the block has no entry in the table. Only data is ever cloned.
    pub fn may_hold(&self, pointer: &BlockPointer) -> bool {
        let first = pointer.dva(0);
        let at = first.offset.0;
        self.0.get(&first.vdev).is_some_and(|regions| {
            pointer.can_be_cloned() && regions.overlaps(at..at.saturating_add(1))
        })
    }
}
