//! Sorting a txg's blocks by metaslab and offset, so that they can be recorded in bulk.
//!
//! These are pure functions of owned data. A list can be split in any way, and its parts sorted on
//! any threads and recorded in any order.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::MetaslabId;
use crate::error::{Error, Result};
use crate::format::RangeSet;
use crate::format::block_pointer::BlockPointer;
use crate::format::space_map::Action;
use crate::vdev::Extent;

/// How a vdev is divided into metaslabs.
#[derive(Clone, Copy, Default)]
pub(super) struct Geometry {
    pub shift: u32,
    pub ashift: u8,
    pub metaslabs: usize,
}

impl Geometry {
    /// The metaslab that holds all of `extent`.
    pub fn locate(self, extent: Extent) -> Result<MetaslabId> {
        let (start, length) = (extent.offset.0, extent.length);
        let index = start >> self.shift;
        let last = length.checked_sub(1).and_then(|rest| start.checked_add(rest));
        let is_inside = index < self.metaslabs as u64
            && last.is_some_and(|last| last >> self.shift == index)
            && (start | length).trailing_zeros() >= self.ashift.into();
        match is_inside {
            true => Ok(MetaslabId { vdev: extent.vdev, index: index as usize }),
            false => Err(Error::Damaged(format!("{extent} is not inside one metaslab"))),
        }
    }
}

/// What sorting needs to know of the pool.
#[derive(Clone)]
pub struct Layout {
    /// By vdev: its geometry, and whether it takes new blocks.
    pub(super) vdevs: Vec<(Geometry, bool)>,
}

/// Ranges to which one thing was done, for each metaslab in order.
pub struct Sorted {
    pub action: Action,
    pub metaslabs: Vec<(MetaslabId, RangeSet)>,
}

pub(super) fn done_twice(action: Action, extent: Extent) -> Error {
    let verb = if action == Action::Free { "freed" } else { "allocated" };
    Error::Damaged(format!(
        "{extent} is {verb} twice; if the space maps are wrong, 'zublk pool import \
         --rebuild-space-maps' makes them anew"
    ))
}

impl Layout {
    /// Whether the pointer's addresses are all the space that it has, and concern no job.
    fn is_plain(&self, pointer: &BlockPointer) -> bool {
        let is_allocating = |vdev: usize| self.vdevs.get(vdev).is_some_and(|vdev| vdev.1);
        !(pointer.is_embedded() || pointer.is_hole() || pointer.is_dedup())
            && pointer.dvas().all(|dva| !dva.gang && is_allocating(dva.vdev.0 as usize))
    }

    /// Sorts the space of the plain blocks. Gives the other blocks back: gang and dedup blocks,
    /// those on a vdev that is leaving or has left, and those that `may_be_kept`.
    pub fn sort_blocks(
        &self,
        action: Action,
        pointers: &[BlockPointer],
        may_be_kept: impl Fn(&BlockPointer) -> bool,
    ) -> Result<(Sorted, Vec<BlockPointer>)> {
        let mut others = Vec::new();
        let plain = pointers.iter().filter(|&pointer| {
            let is_plain = self.is_plain(pointer) && !may_be_kept(pointer);
            if !is_plain {
                others.push(*pointer);
            }
            is_plain
        });
        let extents = plain.flat_map(BlockPointer::dvas).map(|dva| Extent {
            vdev: dva.vdev,
            offset: dva.offset,
            length: dva.asize,
        });
        Ok((self.sort_extents(action, extents)?, others))
    }

    /// Fails if two extents overlap, or one is in no metaslab.
    pub fn sort_extents(
        &self,
        action: Action,
        extents: impl IntoIterator<Item = Extent>,
    ) -> Result<Sorted> {
        let mut lists: FxHashMap<MetaslabId, Vec<Range<u64>>> = FxHashMap::default();
        for extent in extents {
            let (geometry, _) = self.vdevs.get(extent.vdev.0 as usize).copied().unwrap_or_default();
            let list = lists.entry(geometry.locate(extent)?).or_default();
            match list.last_mut().filter(|last| last.end == extent.offset.0) {
                Some(last) => last.end += extent.length,
                None => list.push(extent.range()),
            }
        }
        let mut lists = Vec::from_iter(lists);
        lists.sort_unstable_by_key(|&(id, _)| id);
        let metaslabs = lists.into_iter().map(|(id, mut list)| {
            // This sort is quick on a series of sorted lists.
            list.sort_by_key(|range| range.start);
            if let Some([_, next]) = list.windows(2).find(|pair| pair[0].end > pair[1].start) {
                return Err(done_twice(action, Extent::new(id.vdev, next.clone())));
            }
            Ok((id, RangeSet::from_iter(list)))
        });
        Ok(Sorted { action, metaslabs: metaslabs.collect::<Result<_>>()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::VdevId;

    fn sort(sectors: &[Range<u64>]) -> Result<Vec<(usize, Vec<Range<u64>>)>> {
        let geometry = Geometry { shift: 20, ashift: 12, metaslabs: 2 };
        let extent = |run: &Range<u64>| Extent::new(VdevId(0), run.start << 12..run.end << 12);
        let sorted = Layout { vdevs: vec![(geometry, true)] }
            .sort_extents(Action::Free, sectors.iter().map(extent))?;
        let runs = |set: RangeSet| set.iter().map(|run| run.start >> 12..run.end >> 12).collect();
        Ok(sorted.metaslabs.into_iter().map(|(id, set)| (id.index, runs(set))).collect())
    }

    #[test]
    fn neighbours_merge_within_a_metaslab_only() {
        let sorted = sort(&[255..256, 256..260, 3..4, 1..2, 2..3, 300..301]).unwrap();
        assert_eq!(sorted, [(0, vec![1..4, 255..256]), (1, vec![256..260, 300..301])]);
    }

    #[test]
    fn overlaps_and_strays_are_refused() {
        let error = |sectors| sort(sectors).unwrap_err().to_string();
        assert!(error(&[1..5, 9..10, 4..6]).contains("0:4000:2000 is freed twice"));
        assert!(error(&[1..2, 255..257]).contains("not inside one metaslab"));
        assert!(error(&[1..2, 512..513]).contains("not inside one metaslab"));
    }
}
