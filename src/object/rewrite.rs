//! Copy-on-write of one object's tree: new data pointers in, a new dnode out.
//!
//! Invariants:
//! - Only the indirect blocks above a change are read and written, so punching a hole costs what
//!   was allocated in it.
//! - Every pointer that leaves the tree goes to the ledger exactly once.
//! - An indirect block with only holes in it becomes a hole.
//! - In a row of pointers that is written anyway, those that lead through a removed vdev are
//!   remapped. The ledger records each address that they leave.
//! - Several writers may share the work, each with a range of blocks. Each rewrites the subtrees that
//!   lie wholly in its range, and one last pass writes the few indirect blocks that span ranges.

use std::ops::Range;

use super::read_ahead::ReadAhead;
use super::tree::{fan_shift, span_shift};
use super::{Ledger, Writer};
use crate::block::Protection;
use crate::error::{Context, Result, damaged};
use crate::format::BlockId;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::crypt::{Seal, indirect_mac};
use crate::format::dnode::Dnode;
use crate::runtime;

/// Bytes of each level's indirect blocks that a commit reads ahead.
const READ_AHEAD: usize = 8 << 20;

/// One block's new pointer, or a hole over many. A change to the pointer that the block already has
/// only rewrites the indirect blocks above it.
#[derive(Clone, Debug)]
pub struct Change {
    pub blocks: Range<u64>,
    pub pointer: BlockPointer,
    /// Above zero, the pointer is to a subtree that has been written and accounted for already.
    pub level: u8,
}

impl Change {
    pub fn block(block: BlockId, pointer: BlockPointer) -> Self {
        Self { blocks: block.0..block.0 + 1, pointer, level: 0 }
    }

    pub fn hole(blocks: Range<u64>) -> Self {
        Self { blocks, pointer: BlockPointer::HOLE, level: 0 }
    }

    fn within(&self, span: &Range<u64>) -> Self {
        Self { blocks: self.blocks.start.max(span.start)..self.blocks.end.min(span.end), ..*self }
    }
}

/// The pointers of a dnode or an indirect block, and the first data block beneath them.
#[derive(Clone, Copy)]
struct Row<'a> {
    pointers: &'a [BlockPointer],
    level: u8,
    first: u64,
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
        let (level, mut ahead) = (self.dnode.levels - 1, self.read_ahead(changes));
        self.update(&mut ahead, &mut pointers, level, 0, changes).await?;
        self.remap(&mut pointers);
        self.dnode.pointers = pointers;
        Ok(())
    }

    /// Rewrites the subtrees that lie wholly within `bounds`, as do `changes`. It returns what is left
    /// for [`Self::apply`], and of the dnode changes only the bytes used and the last block.
    pub async fn apply_within(
        mut self,
        bounds: &Range<u64>,
        changes: &[Change],
    ) -> Result<Vec<Change>> {
        if let Some(last) = changes.iter().rfind(|change| !change.pointer.is_hole()) {
            self.dnode.max_block = self.dnode.max_block.max(BlockId(last.blocks.start));
        }
        let (pointers, level) = (self.dnode.pointers.clone(), self.dnode.levels - 1);
        let (mut ahead, mut left) = (self.read_ahead(changes), Vec::new());
        let top = Row { pointers: &pointers, level, first: 0 };
        self.update_within(&mut ahead, top, changes, bounds, &mut left).await?;
        let reach = self.span(level, 0, pointers.len()).start;
        let beyond = &changes[changes.partition_point(|change| change.blocks.end <= reach)..];
        left.extend(beyond.iter().map(|change| change.within(&(reach..u64::MAX))));
        Ok(left)
    }

    fn read_ahead<'a>(&self, changes: &'a [Change]) -> ReadAhead<'a> {
        ReadAhead::new(self.dnode, changes, READ_AHEAD / self.writer.writers)
    }

    /// Remaps each pointer's first DVA through the mappings of removed vdevs, as long as it stays
    /// in one piece. Gang, dedup and cloned pointers are skipped: a gang header's embedded checksum
    /// covers its address, and the tables identify a block by its address.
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
        let cloned = self.writer.store.cloned();
        for pointer in row.iter_mut().filter(|pointer| !cloned.may_hold(pointer)) {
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
            if span_shift(self.dnode, self.dnode.levels) > 62 {
                damaged!("block {block} is beyond any tree");
            }
            self.add_level().await?;
        }
        self.dnode.max_block = self.dnode.max_block.max(block);
        Ok(())
    }

    pub async fn add_level(&mut self) -> Result<()> {
        let mut children = self.dnode.pointers.to_vec();
        children.resize(1 << fan_shift(self.dnode), BlockPointer::HOLE);
        self.dnode.pointers.fill(BlockPointer::HOLE);
        if children.iter().any(|child| *child != BlockPointer::HOLE) {
            self.dnode.pointers[0] =
                self.store_indirect(&children, self.dnode.levels, &BlockPointer::HOLE).await?;
            self.writer.drain().await?;
        }
        self.dnode.levels += 1;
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
            let protection = match children.iter().any(|it| !it.is_hole() && it.uses_crypt()) {
                true => Protection::Sealed(Seal::of_mac(indirect_mac(&bytes))),
                false => Protection::None,
            };
            let write = self.writer.write(self.ledger, (kind, level), &bytes, protection, old);
            new = write.await?;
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

    /// The data blocks beneath a row's pointer.
    fn span(&self, level: u8, first: u64, index: usize) -> Range<u64> {
        let length = 1u64 << span_shift(self.dnode, level);
        let start = first.saturating_add(length.saturating_mul(index as u64));
        start..start.saturating_add(length)
    }

    /// Each of a row's pointers that has something to do, with its share of the changes.
    fn shares<'a>(&self, row: Row<'_>, mut changes: &'a [Change]) -> Vec<(usize, &'a [Change])> {
        let shift = span_shift(self.dnode, row.level);
        let (mut shares, mut index) = (Vec::new(), 0);
        while let Some(change) = changes.first() {
            let own = usize::try_from(change.blocks.start.saturating_sub(row.first) >> shift);
            index = index.max(own.unwrap_or(usize::MAX));
            let Some(pointer) = row.pointers.get(index) else { break };
            let end = self.span(row.level, row.first, index).end;
            let share =
                &changes[..changes.iter().take_while(|change| change.blocks.start < end).count()];
            if !pointer.is_hole() || share.iter().any(|change| !change.pointer.is_hole()) {
                shares.push((index, share));
            }
            changes =
                &changes[share.iter().take_while(|change| change.blocks.end <= end).count()..];
            index += 1;
        }
        shares
    }

    /// The row beneath an indirect block's pointer, unless its `share` of the changes is rejected.
    async fn children(
        &mut self,
        ahead: &mut ReadAhead<'_>,
        pointer: &BlockPointer,
        (level, first): (u8, u64),
        share: &[Change],
    ) -> Result<Option<Vec<BlockPointer>>> {
        if pointer.is_hole() {
            return Ok(Some(vec![self.child_of_hole(pointer, level); 1 << fan_shift(self.dnode)]));
        }
        let changed = share[0].blocks.start;
        let read = ahead.read(&self.writer.store, pointer, (level, first), changed).await;
        match (read, &mut self.rejected) {
            (Ok(block), _) => Ok(Some(block.pointers().collect())),
            // The blocks that a subtree replaced are in a ledger already, so it cannot be rejected.
            (Err(error), Some(rejected))
                if !error.is_transient() && share.iter().all(|change| change.level == 0) =>
            {
                rejected.extend_from_slice(share);
                Ok(None)
            }
            (Err(error), _) => Err(error).at(|| format!("level {level} above block {changed}")),
        }
    }

    /// What replaces a pointer at `level`, if its `share` of the changes makes a difference.
    async fn replacement(
        &mut self,
        ahead: &mut ReadAhead<'_>,
        old: &BlockPointer,
        (level, first): (u8, u64),
        share: &[Change],
    ) -> Result<Option<BlockPointer>> {
        if share[0].level == level {
            return Ok(Some(share[0].pointer));
        }
        let Some(mut children) = self.children(ahead, old, (level, first), share).await? else {
            return Ok(None);
        };
        if !Box::pin(self.update(ahead, &mut children, level - 1, first, share)).await? {
            return Ok(None);
        }
        self.remap(&mut children);
        self.store_indirect(&children, level, old).await.map(Some)
    }

    /// Applies `changes` to a row of pointers at `level` whose first data block is `first`. Returns
    /// whether the row has to be written.
    async fn update(
        &mut self,
        ahead: &mut ReadAhead<'_>,
        row: &mut [BlockPointer],
        level: u8,
        first: u64,
        changes: &[Change],
    ) -> Result<bool> {
        let shares = self.shares(Row { pointers: row, level, first }, changes);
        if level == 0 {
            for &(index, share) in &shares {
                let mut new = share[0].pointer;
                if new.is_hole() {
                    new = self.writer.hole(self.dnode.object_type, 0, self.dnode.block_size);
                }
                if new != row[index] {
                    self.account(&row[index], &new);
                    row[index] = new;
                }
            }
            return Ok(!shares.is_empty());
        }
        let mut is_changed = false;
        for (index, share) in shares {
            let place = (level, self.span(level, first, index).start);
            if let Some(new) = self.replacement(ahead, &row[index], place, share).await? {
                (row[index], is_changed) = (new, true);
            }
        }
        Ok(is_changed)
    }

    /// As [`Self::update`], for a row that another pass writes. Its changes are added to `left`.
    async fn update_within(
        &mut self,
        ahead: &mut ReadAhead<'_>,
        row: Row<'_>,
        changes: &[Change],
        bounds: &Range<u64>,
        left: &mut Vec<Change>,
    ) -> Result<()> {
        let Row { pointers, level, first } = row;
        for (index, share) in self.shares(row, changes) {
            let (old, blocks) = (&pointers[index], self.span(level, first, index));
            let place = (level, blocks.start);
            if level == 0 {
                left.push(share[0].within(&blocks));
            } else if bounds.start <= blocks.start && blocks.end <= bounds.end {
                let new = self.replacement(ahead, old, place, share).await?;
                left.extend(new.map(|pointer| Change { blocks, pointer, level }));
            } else if let Some(children) = self.children(ahead, old, place, share).await? {
                let below = Row { pointers: &children, level: level - 1, first: blocks.start };
                Box::pin(self.update_within(ahead, below, share, bounds, left)).await?;
            }
        }
        Ok(())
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
