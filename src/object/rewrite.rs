//! Copy-on-write of one object's tree: new data pointers in, a new dnode out.
//!
//! Invariants:
//! - Only the indirect blocks above a change are read and written, so punching a hole costs what
//!   was allocated in it.
//! - Every pointer that leaves the tree goes to the ledger exactly once.
//! - An indirect block with only holes in it becomes a hole.
//! - In a row of pointers that is written anyway, those that lead through a removed vdev are
//!   remapped. The ledger records each address that they leave.

use std::ops::Range;

use super::tree::{self, fan_shift, span_shift};
use super::{Ledger, Writer};
use crate::error::{Context, Result, damaged};
use crate::format::BlockId;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::dnode::Dnode;
use crate::runtime::{self, join_bounded};

/// Indirect blocks read ahead at once.
const READ_AHEAD: usize = 32;

/// One block's new pointer, or a hole over many. A change to the pointer that the block already has
/// only rewrites the indirect blocks above it.
#[derive(Clone, Debug)]
pub struct Change {
    pub blocks: Range<u64>,
    pub pointer: BlockPointer,
}

impl Change {
    pub fn block(block: BlockId, pointer: BlockPointer) -> Self {
        Self { blocks: block.0..block.0 + 1, pointer }
    }

    pub fn hole(blocks: Range<u64>) -> Self {
        Self { blocks, pointer: BlockPointer::HOLE }
    }
}

pub struct Rewrite<'a> {
    pub writer: &'a mut Writer,
    pub ledger: &'a mut Ledger,
    pub dnode: &'a mut Dnode,
    /// If given, the changes under a permanently unreadable indirect block are collected here, and
    /// their range stays unreadable. Otherwise such a block is an error.
    pub rejected: Option<&'a mut Vec<Change>>,
}

impl Rewrite<'_> {
    /// `changes` are sorted and disjoint.
    pub async fn apply(mut self, changes: &[Change]) -> Result<()> {
        if let Some(last) = changes.iter().rfind(|change| !change.pointer.is_hole()) {
            self.grow(BlockId(last.blocks.start)).await?;
        }
        let mut pointers = self.dnode.pointers.clone();
        self.update(&mut pointers, self.dnode.levels - 1, 0, changes).await?;
        self.remap(&mut pointers);
        self.dnode.pointers = pointers;
        Ok(())
    }

    /// Remaps each pointer's first DVA through the mappings of removed vdevs, as long as it stays
    /// in one piece. Gang and dedup pointers are skipped: a gang header's embedded checksum covers
    /// its address, and the dedup table identifies a block by its address.
    fn remap(&mut self, row: &mut [BlockPointer]) {
        let tree = &self.writer.tree;
        let next_hop = |dva: Dva| {
            let top = tree.tops.get(dva.vdev.0 as usize)?;
            let mapping = top.node.mapping.as_ref().filter(|mapping| mapping.has_counts)?;
            let (_, whole) = mapping.translate(dva.offset, dva.asize).next()?.ok()?;
            let moved = Dva { vdev: whole.vdev, offset: whole.offset, ..dva };
            (whole.length == dva.asize).then_some((moved, mapping.birth(dva.offset)?))
        };
        if tree.tops.iter().all(|top| top.node.mapping.is_none()) {
            return;
        }
        for pointer in row {
            if pointer.is_hole() || pointer.is_embedded() || pointer.is_gang() || pointer.is_dedup()
            {
                continue;
            }
            for _ in &tree.tops {
                let Some((moved, copied)) = next_hop(pointer.dva(0)) else { break };
                let mut left = BlockPointer::HOLE;
                left.set_dva(0, pointer.dva(0));
                left.set_births(pointer.birth(), pointer.birth());
                self.ledger.remapped.push(left);
                pointer.set_dva(0, moved);
                pointer.set_births(pointer.birth(), copied);
            }
        }
    }

    /// Adds levels until the tree reaches `block`.
    async fn grow(&mut self, block: BlockId) -> Result<()> {
        while block.0 >> span_shift(self.dnode, self.dnode.levels - 1)
            >= self.dnode.pointers.len() as u64
        {
            let level = self.dnode.levels;
            if span_shift(self.dnode, level) > 62 {
                damaged!("block {block} is beyond any tree");
            }
            let mut children = self.dnode.pointers.to_vec();
            children.resize(1 << fan_shift(self.dnode), BlockPointer::HOLE);
            self.dnode.pointers.fill(BlockPointer::HOLE);
            if children.iter().any(|child| *child != BlockPointer::HOLE) {
                self.dnode.pointers[0] =
                    self.store_indirect(&children, level, &BlockPointer::HOLE).await?;
                self.writer.drain().await?;
            }
            self.dnode.levels += 1;
        }
        self.dnode.max_block = self.dnode.max_block.max(block);
        Ok(())
    }

    fn account(&mut self, old: &BlockPointer, new: &BlockPointer) {
        self.dnode.used =
            self.dnode.used.saturating_add_signed(self.ledger.replace(&self.writer.tree, old, new));
    }

    fn size_at(&self, level: u8) -> usize {
        if level == 0 { self.dnode.block_size } else { 1 << self.dnode.indirect_shift }
    }

    async fn store_indirect(
        &mut self,
        children: &[BlockPointer],
        level: u8,
        old: &BlockPointer,
    ) -> Result<BlockPointer> {
        let kind = self.dnode.object_type;
        let mut new = self.writer.hole(kind, level, self.size_at(level));
        if !children.iter().all(BlockPointer::is_hole) {
            let mut bytes = runtime::Buffer::new(self.size_at(level));
            children
                .iter()
                .zip(bytes.chunks_mut(BlockPointer::SIZE))
                .for_each(|(child, out)| child.write_to(out));
            new = self.writer.write(self.ledger, kind, level, &bytes, old).await?;
            new.set_fill(
                children
                    .iter()
                    .filter(|child| !child.is_hole())
                    .fold(0, |sum, child| child.fill().wrapping_add(sum)),
            );
        }
        self.account(old, &new);
        Ok(new)
    }

    /// Applies `changes` to a row of pointers at `level` whose first data block is `first`.
    async fn update(
        &mut self,
        row: &mut [BlockPointer],
        level: u8,
        first: u64,
        mut changes: &[Change],
    ) -> Result<bool> {
        let shift = span_shift(self.dnode, level);
        // Each pointer that has something to do, with its share of the changes.
        let mut work = Vec::new();
        let mut index = 0;
        while let Some(change) = changes.first() {
            index = index.max(
                usize::try_from(change.blocks.start.saturating_sub(first) >> shift)
                    .unwrap_or(usize::MAX),
            );
            let Some(pointer) = row.get(index) else { break };
            let end = first.saturating_add((index as u64 + 1) << shift);
            let share =
                &changes[..changes.iter().take_while(|change| change.blocks.start < end).count()];
            if !pointer.is_hole() || share.iter().any(|change| !change.pointer.is_hole()) {
                work.push((index, share));
            }
            changes =
                &changes[share.iter().take_while(|change| change.blocks.end <= end).count()..];
            index += 1;
        }
        if level == 0 {
            for &(index, share) in &work {
                let mut new = share[0].pointer;
                if new.is_hole() {
                    new = self.writer.hole(self.dnode.object_type, 0, self.dnode.block_size);
                }
                if new != row[index] {
                    self.account(&row[index], &new);
                    row[index] = new;
                }
            }
            return Ok(!work.is_empty());
        }
        let mut is_changed = false;
        for group in work.chunks(READ_AHEAD) {
            let (store, dnode) = (&self.writer.store, &*self.dnode);
            if store.is_slow() {
                let pointers = group.iter().map(|&(index, _)| row[index]);
                Box::pin(store.prefetch(pointers, self.size_at(level))).await;
            }
            let reads =
                group.iter().map(|&(index, _)| row[index]).map(async |pointer| {
                    match pointer.is_hole() {
                        true => Ok(None),
                        false => tree::read_indirect(store, dnode, &pointer, level).await.map(Some),
                    }
                });
            for (&(index, share), block) in group.iter().zip(join_bounded(READ_AHEAD, reads).await)
            {
                let old = row[index];
                let mut children: Vec<_> = match (block, &mut self.rejected) {
                    (Ok(Some(block)), _) => block.pointers().collect(),
                    (Ok(None), _) => {
                        vec![self.child_of_hole(&old, level); 1 << fan_shift(self.dnode)]
                    }
                    (Err(error), Some(rejected)) if !error.is_transient() => {
                        rejected.extend_from_slice(share);
                        continue;
                    }
                    (Err(error), _) => {
                        return Err(error)
                            .at(|| format!("level {level} above block {}", share[0].blocks.start));
                    }
                };
                let start = first + ((index as u64) << shift);
                if Box::pin(self.update(&mut children, level - 1, start, share)).await? {
                    self.remap(&mut children);
                    row[index] = self.store_indirect(&children, level, &old).await?;
                    is_changed = true;
                }
            }
        }
        Ok(is_changed)
    }

    /// A child of a hole. It inherits the hole's birth txg, since both were punched together.
    fn child_of_hole(&self, hole: &BlockPointer, level: u8) -> BlockPointer {
        match hole.birth() {
            birth if birth.0 == 0 => BlockPointer::HOLE,
            birth => BlockPointer::punched(
                self.dnode.object_type,
                level - 1,
                self.size_at(level - 1),
                birth,
            ),
        }
    }
}
