//! The blocks that a scan has found and is yet to read, in disk order.
//!
//! Each copy of a block is queued by itself. Invariant: a copy is in one piece, on a concrete vdev,
//! and is removed from the queue by the commit that frees it. Any other block is read as soon as it is
//! found.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use smallvec::SmallVec;

use crate::block::Store;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::dsl::Bookmark;
use crate::format::{Txg, VdevId, VdevOffset};
use crate::jobs::worker::pace::Burst;
use crate::vdev::{Located, Readback, Top, Tree};

/// The most that one transfer reads from a member.
const MAX_TRANSFER: u64 = 1 << 20;
/// The memory that a queued copy takes, in a B-tree that is 60% full.
pub(super) const ENTRY_BYTES: usize = (size_of::<Copy>() + 8) * 5 / 3;

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub pointer: BlockPointer,
    /// `None` if no dataset is known to reference the block.
    pub place: Option<Bookmark>,
}

pub(super) struct Copy {
    pub block: Block,
    /// Which of the pointer's addresses it is at.
    index: u8,
    /// It was reached through a removed vdev's mapping, so its birth txg does not show which members
    /// lack it.
    is_mapped: bool,
}

#[derive(Default)]
pub(super) struct SortedQueue {
    vdevs: BTreeMap<VdevId, BTreeMap<u64, Copy>>,
    /// The first address and birth of the blocks with several copies that were checked as a whole.
    checked_whole: BTreeSet<(VdevId, VdevOffset, Txg, usize)>,
    /// Bytes added.
    pub bytes: u64,
    /// What reading the copies that were taken costs, in bytes: with the gaps and the seeks.
    pub effort: u64,
}

/// Copies that lie near each other, in order.
pub(super) struct Run(pub Vec<Copy>);

impl Block {
    pub fn size(&self) -> u64 {
        self.pointer.dvas().map(|dva| dva.asize).sum()
    }

    /// Where a copy is, with any mappings followed.
    fn home(&self, tree: &Tree, dva: Dva) -> Option<Dva> {
        let (size, birth) = (self.pointer.psize(), self.pointer.physical_birth());
        let [whole] = tree.resolve(tree.transfer(dva, size, birth).ok()?, |_| {}).ok()?[..] else {
            return None;
        };
        let top = tree.top(whole.vdev).ok().filter(|top| top.is_concrete())?;
        let home = Dva { vdev: whole.vdev, offset: whole.offset, ..dva };
        // A repair writes all of the allocation.
        (tree.transfer(home, size, birth).is_ok() && top.allocation_size(size, birth) <= dva.asize)
            .then_some(home)
    }

    fn homes(&self, tree: &Tree) -> Option<SmallVec<[Dva; 3]>> {
        let pointer = &self.pointer;
        let is_plain = !pointer.is_gang()
            && pointer.validate().is_ok()
            && pointer.checksum_kind().is_ok_and(|kind| !kind.is_embedded());
        let homes = pointer.dvas().enumerate().map(|(index, dva)| {
            self.home(tree, dva).filter(|_| is_plain && pointer.dva(index) == dva)
        });
        homes.collect::<Option<SmallVec<_>>>().filter(|homes| !homes.is_empty())
    }
}

impl Copy {
    pub fn dva(&self) -> Dva {
        self.block.pointer.dva(self.index.into())
    }
}

impl SortedQueue {
    pub fn len(&self) -> usize {
        self.vdevs.values().map(BTreeMap::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The vdevs that have anything left.
    pub fn vdevs(&self) -> impl Iterator<Item = VdevId> {
        self.vdevs.iter().filter(|(_, copies)| !copies.is_empty()).map(|(&vdev, _)| vdev)
    }

    pub fn has(&self, vdev: VdevId) -> bool {
        self.vdevs.get(&vdev).is_some_and(|copies| !copies.is_empty())
    }

    /// Queues a block, unless it has to be read now.
    #[must_use]
    pub fn add(&mut self, tree: &Tree, mut block: Block) -> bool {
        let Some(homes) = block.homes(tree) else { return false };
        let is_mapped = !block.pointer.dvas().eq(homes.iter().copied());
        homes.iter().enumerate().for_each(|(index, &home)| block.pointer.set_dva(index, home));
        for (index, home) in (0..).zip(homes) {
            self.bytes += home.asize;
            let copy = Copy { block, index, is_mapped };
            self.vdevs.entry(home.vdev).or_default().insert(home.offset.0, copy);
        }
        true
    }

    pub fn remove_freed(&mut self, vdev: VdevId, freed: Range<u64>) {
        if let Some(copies) = self.vdevs.get_mut(&vdev) {
            copies.extract_if(freed, |_, _| true).for_each(drop);
        }
    }

    pub fn places(&mut self) -> impl Iterator<Item = &mut Option<Bookmark>> {
        self.vdevs.values_mut().flat_map(BTreeMap::values_mut).map(|copy| &mut copy.block.place)
    }

    /// Whether no other copy of the block has led to a check of the whole, which would count its errors
    /// twice. The caller then makes that check.
    pub fn claim_whole(&mut self, Block { pointer, .. }: &Block) -> bool {
        // Dedup pointers to one block may differ in their number of copies.
        let (first, copies) = (pointer.dva(0), pointer.dvas().count());
        copies == 1
            || self.checked_whole.insert((
                first.vdev,
                first.offset,
                pointer.physical_birth(),
                copies,
            ))
    }

    /// Takes a vdev's next burst. A gap is read too where that takes half as long as a seek.
    pub fn take(&mut self, top: &Top, burst: Burst) -> Vec<Run> {
        let Some(copies) = self.vdevs.get_mut(&top.id) else { return Vec::new() };
        let [budget, seek_cost, reach, longest] =
            [burst.bytes, burst.seek_cost, burst.reach, MAX_TRANSFER]
                .map(|bytes| bytes * top.columns.len() as u64);
        let (mut runs, mut spent, mut last) = (Vec::<Run>::new(), 0, 0..0);
        while let Some(next) = copies.first_entry() {
            let (start, pointer) = (*next.key(), &next.get().block.pointer);
            let length = top.allocation_size(pointer.psize(), pointer.physical_birth());
            let gap = start.checked_sub(last.end).filter(|&gap| gap <= reach / 2 && spent > 0);
            let cost = length + if spent == 0 { 0 } else { gap.unwrap_or(seek_cost) };
            if spent > 0 && spent + cost > budget {
                self.effort += gap.unwrap_or(reach);
                break;
            }
            self.effort += length + if spent == 0 { 0 } else { gap.unwrap_or(reach) };
            spent += cost;
            match runs
                .last_mut()
                .filter(|_| gap.is_some() && start + length - last.start <= longest)
            {
                Some(run) => run.0.push(next.remove()),
                None => {
                    runs.push(Run(vec![next.remove()]));
                    last.start = start;
                }
            }
            last.end = start + length;
        }
        runs
    }
}

impl Run {
    pub fn size(&self) -> u64 {
        self.0.iter().map(|copy| copy.dva().asize).sum()
    }

    /// `None` if the blocks have to be looked at one by one.
    pub async fn read<'a>(&self, top: &'a Top, is_thorough: bool) -> Option<Readback<'a>> {
        let located = self.0.iter().map(|copy| {
            let pointer = Some(&copy.block.pointer).filter(|it| Store::has_checksum(it))?;
            let (size, birth) = (top.transfer_size(pointer.psize()), pointer.physical_birth());
            Some(Located { offset: copy.dva().offset, size, birth })
        });
        let is_thorough = is_thorough || self.0.iter().any(|copy| copy.is_mapped);
        top.read_back(located.collect::<Option<_>>()?, is_thorough).await
    }

    /// Returns the bytes repaired, or `None` as [`Self::read`] does.
    pub async fn verify(&self, store: &Store, read: Option<Readback<'_>>) -> Option<u64> {
        let verify = |index: usize, bytes: &[u8]| {
            let pointer = &self.0[index].block.pointer;
            store.matches(pointer, &bytes[..pointer.psize()])
        };
        read?.finish(verify).await
    }
}
