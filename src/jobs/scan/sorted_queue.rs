//! The blocks that a scan has found and is yet to read, in disk order.
//!
//! Invariant: each has one address, on a concrete vdev, and is removed from the queue by the commit
//! that frees it. Any other block is read as soon as it is found.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::block::Store;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::dsl::Bookmark;
use crate::format::{Txg, VdevId};
use crate::jobs::worker::SEEK_COST;
use crate::vdev::{Shape, Tree};

/// Neighbours are read in one transfer of up to this size.
const MAX_RUN: u64 = 1 << 20;

pub(super) struct Block {
    pub pointer: BlockPointer,
    /// `None` if no dataset is known to reference the block.
    pub place: Option<Bookmark>,
    /// The block is reached through a removed vdev's mapping, so its birth txg does not show which
    /// members lack it.
    pub is_mapped: bool,
}

#[derive(Default)]
pub(super) struct SortedQueue {
    vdevs: BTreeMap<VdevId, BTreeMap<u64, Block>>,
    /// Bytes added since the queue was last empty.
    pub bytes: u64,
}

/// Neighbours on a mirror or disk, or one block of a raidz.
pub(super) struct Run(pub Vec<Block>);

impl Block {
    pub fn size(&self) -> u64 {
        self.pointer.dvas().map(|dva| dva.asize).sum()
    }

    /// Its only address, with any mappings followed.
    fn home(&self, tree: &Tree) -> Option<Dva> {
        let pointer = &self.pointer;
        let is_plain = pointer.dvas().count() == 1
            && !pointer.is_gang()
            && pointer.validate().is_ok()
            && pointer.checksum_kind().is_ok_and(|kind| kind.is_supported() && !kind.is_embedded());
        let dva = Some(pointer.dva(0)).filter(|_| is_plain)?;
        match tree.resolve(tree.transfer(dva, pointer.psize()).ok()?, |_| {}).ok()?[..] {
            [whole] => Some(Dva { vdev: whole.vdev, offset: whole.offset, ..dva }),
            _ => None,
        }
    }
}

impl SortedQueue {
    pub fn is_empty(&self) -> bool {
        self.vdevs.values().all(BTreeMap::is_empty)
    }

    pub fn is_full(&self, limit: usize) -> bool {
        self.vdevs.values().map(BTreeMap::len).sum::<usize>() >= limit
    }

    /// Queues a block, or returns it if it cannot be queued and must be read now.
    pub fn add(&mut self, tree: &Tree, mut block: Block) -> Option<Block> {
        let Some(home) = block.home(tree) else { return Some(block) };
        block.is_mapped = home != block.pointer.dva(0);
        block.pointer.set_dva(0, home);
        self.bytes += home.asize;
        self.vdevs.entry(home.vdev).or_default().insert(home.offset.0, block);
        None
    }

    pub fn remove_freed(&mut self, vdev: VdevId, freed: Range<u64>) {
        if let Some(blocks) = self.vdevs.get_mut(&vdev) {
            blocks.extract_if(freed, |_, _| true).for_each(drop);
        }
    }

    pub fn places(&mut self) -> impl Iterator<Item = &mut Option<Bookmark>> {
        self.vdevs.values_mut().flat_map(BTreeMap::values_mut).map(|block| &mut block.place)
    }

    /// Takes about `budget` bytes, evenly from all the vdevs.
    pub fn take(&mut self, tree: &Tree, budget: u64) -> Vec<Run> {
        let (mut runs, mut taken) = (Vec::new(), 0);
        let longest = MAX_RUN.min(budget / self.vdevs.len().max(1) as u64);
        while taken < budget && !self.is_empty() {
            for (&vdev, blocks) in &mut self.vdevs {
                let Some((start, first)) = blocks.pop_first() else { continue };
                let mirror = tree.top(vdev).ok().filter(|top| matches!(top.shape, Shape::Mirror));
                let length = |block: &Block| {
                    mirror.map_or(block.size(), |top| top.allocation_size(block.pointer.psize()))
                };
                let (mut end, mut run) = (start + length(&first), vec![first]);
                while mirror.is_some()
                    && end - start < longest
                    && let Some(next) = blocks.remove(&end)
                {
                    end += length(&next);
                    run.push(next);
                }
                let is_seek = blocks.first_key_value().is_none_or(|(&next, _)| next != end);
                taken += (end - start).max(if is_seek { SEEK_COST } else { 0 });
                runs.push(Run(run));
            }
        }
        runs
    }
}

impl Run {
    /// Reads the run as a whole, and copies it to the members that have missed it. Returns
    /// the bytes so repaired, or none if its blocks have to be looked at one by one.
    pub async fn check_whole(&self, store: &Store, tree: &Tree, is_thorough: bool) -> Option<u64> {
        let first = self.0.first()?.pointer.dva(0);
        let top = tree.top(first.vdev).ok()?;
        // A repair writes the whole run, so every block in it must have a checksum to verify.
        if self.0.len() > 1 && !self.0.iter().all(|block| Store::has_checksum(&block.pointer)) {
            return None;
        }
        let sizes = || self.0.iter().map(|block| top.transfer_size(block.pointer.psize()));
        let births: Vec<Txg> = self.0.iter().map(|block| block.pointer.physical_birth()).collect();
        let verify = |mut bytes: &[u8]| {
            self.0.iter().zip(sizes()).all(|(Block { pointer, .. }, size)| {
                bytes
                    .split_off(..size)
                    .is_some_and(|held| store.matches(pointer, &held[..pointer.psize()]))
            })
        };
        let is_thorough = is_thorough || self.0.iter().any(|block| block.is_mapped);
        top.check_run(first.offset, sizes().sum(), &births, is_thorough, &verify).await
    }
}
