//! The commit's part of staging: merging each block's patches, and writing the blocks in the order
//! of the volume.
//!
//! Invariants:
//! - It changes nothing in the journal, so a commit that fails or dies can do it again.
//! - A block is read only if its patches leave some of it as it was.

use std::cell::RefCell;

use futures_util::stream::{self, StreamExt};

use super::compression_probe::CompressionProbe;
use super::salvage::{Salvaged, has_marks};
use super::stage::{Staged, cover};
use super::{Gathered, Volume};
use crate::block::{Access, Batch};
use crate::error::Result;
use crate::format::BlockId;
use crate::format::dnode::Dnode;
use crate::object::{Change, Writer, tree};
use crate::runtime::{self, Buffer, join_bounded};
use crate::space::BlockKind;
use crate::vdev::Class;

/// Bytes of blocks that are read for their patches at a time. The more there are, the more of them
/// lie near enough to share a transfer.
const READ_BYTES: usize = 24 << 20;
/// Beyond two writers, they share twice this much.
const BATCH_BYTES: usize = 2 << 20;
/// Batches under way: one more than there are vdevs, within these bounds.
const BATCHES: std::ops::RangeInclusive<usize> = 2..=4;
/// Lookups under way.
const LOOKUPS: usize = 256;

/// What a block's patches are applied to.
enum Base {
    /// They cover it.
    Unneeded,
    Zeros,
    Bytes(Box<[u8]>),
    Remains(Box<[u8]>),
    /// An indirect block above it is damaged.
    Unreachable,
}

/// Puts `written`, which are single blocks, in the place of what `gathered` had for those.
fn supersede(gathered: &mut Gathered, written: Vec<Change>) {
    let mut written = written.into_iter().peekable();
    for mut old in std::mem::take(&mut gathered.changes) {
        while let Some(new) = written.next_if(|new| new.blocks.start < old.blocks.end) {
            if old.blocks.start < new.blocks.start {
                gathered.changes.push(Change::hole(old.blocks.start..new.blocks.start));
            }
            old.blocks.start = old.blocks.start.max(new.blocks.end);
            gathered.changes.push(new);
        }
        if !old.blocks.is_empty() {
            gathered.changes.push(old);
        } else if !old.pointer.is_hole() {
            gathered.superseded.push(old.pointer);
        }
    }
    gathered.changes.extend(written);
}

impl Volume {
    /// Turns the patches in `gathered` into changes. `data` is the tree beneath both. Returns the
    /// blocks that could not be written, because an indirect block above them is damaged.
    pub async fn write_back(
        &self,
        writer: &Writer,
        data: &Dnode,
        gathered: &mut Gathered,
    ) -> Result<Vec<BlockId>> {
        let patches = std::mem::take(&mut gathered.patches);
        let blocks: Vec<_> = patches.chunk_by(|one, other| one.block == other.block).collect();
        let (mut written, mut unreachable) = (Vec::with_capacity(blocks.len()), Vec::new());
        let limit = READ_BYTES.min(self.pipeline.journal.area_size() as usize) / writer.writers;
        let limit = limit.max(self.block_size);
        let mut rest = &blocks[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let group = rest.iter().take_while(|patches| {
                bytes += if cover(patches, self.block_size) { 0 } else { self.block_size };
                bytes <= limit
            });
            let (group, after) = rest.split_at(group.count());
            let bases = self.read_bases(writer, data, &gathered.changes, group).await?;
            let lost =
                group.iter().zip(&bases).filter(|(_, base)| matches!(base, Base::Unreachable));
            unreachable.extend(lost.map(|(patches, _)| patches[0].block));
            written.extend(self.write_patched(writer, group, bases).await?);
            rest = after;
        }
        supersede(gathered, written);
        Ok(unreachable)
    }

    async fn read_bases(
        &self,
        writer: &Writer,
        data: &Dnode,
        changes: &[Change],
        blocks: &[&[Staged]],
    ) -> Result<Vec<Base>> {
        let store = &*self.pipeline.store;
        let mut bases: Vec<_> = blocks.iter().map(|_| Base::Unneeded).collect();
        let partial = (0..blocks.len()).filter(|&index| !cover(blocks[index], self.block_size));
        let lookups = partial.map(async |index| {
            let block = blocks[index][0].block;
            let changed = changes.get(changes.partition_point(|it| it.blocks.end <= block.0));
            match changed.filter(|change| change.blocks.contains(&block.0)) {
                Some(change) => (index, Ok(change.pointer)),
                None => (index, tree::lookup(store, data, block).await),
            }
        });
        let (mut indexes, mut pointers) = (Vec::new(), Vec::new());
        let mut cached = Buffer::new(self.block_size);
        for (index, found) in join_bounded(LOOKUPS, lookups).await {
            bases[index] = match found {
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => Base::Unreachable,
                Ok(pointer) if pointer.is_hole() => Base::Zeros,
                Ok(pointer) if self.copy_cached(&pointer, &mut cached).await => {
                    Base::Bytes(cached[..].into())
                }
                Ok(pointer) => {
                    indexes.push(index);
                    pointers.push(pointer);
                    continue;
                }
            };
        }
        let mut failed = Vec::new();
        let note = |number: usize, read| match read {
            Ok(bytes) => bases[indexes[number]] = Base::Bytes(bytes),
            Err(_) => failed.push((indexes[number], pointers[number])),
        };
        store.read_scattered(self.key(), &writer.tree, &pointers, self.block_size, note).await;
        let mut salvaged = stream::iter(failed)
            .map(async |(index, pointer)| {
                (index, Box::pin(self.salvage(blocks[index][0].block, &pointer)).await)
            })
            .buffer_unordered(LOOKUPS);
        while let Some((index, outcome)) = salvaged.next().await {
            let Salvaged { bytes, is_remains } = outcome?;
            let base = if is_remains { Base::Remains } else { Base::Bytes };
            bases[index] = base(bytes[..].into());
        }
        Ok(bases)
    }

    async fn write_patched(
        &self,
        writer: &Writer,
        blocks: &[&[Staged]],
        bases: Vec<Base>,
    ) -> Result<Vec<Change>> {
        let (probe, written) = (CompressionProbe::default(), RefCell::new(Vec::new()));
        let count = (BATCH_BYTES / writer.writers.div_ceil(2) / self.block_size).max(1);
        let width = 1 + writer.tree.allocating(Class::Normal);
        // One batch is filled at a time, so that their blocks do not interleave on the members.
        let writes = stream::iter(blocks.chunks(count).zip(bases.chunks(count)))
            .then(async |(blocks, bases)| {
                // The allocator task may share this thread, and the queues wait for it.
                runtime::yield_now().await;
                self.fill_batch(writer, &probe, blocks, bases, &written).await
            })
            .map(async |filled| {
                let (mut batch, bytes) = filled?;
                batch.write_with(&writer.tree, &bytes).await
            })
            .buffer_unordered(width.clamp(*BATCHES.start(), *BATCHES.end()));
        // Every write is waited for, since one that is dropped would go unrecorded if it failed.
        writes.fold(Ok(()), async |outcome: Result<()>, next| outcome.and(next)).await?;
        Ok(written.take())
    }

    async fn fill_batch(
        &self,
        writer: &Writer,
        probe: &CompressionProbe,
        blocks: &[&[Staged]],
        bases: &[Base],
        written: &RefCell<Vec<Change>>,
    ) -> Result<(Batch, Buffer)> {
        let (cache, size) = (&self.pipeline.store.data, self.block_size);
        let mut encoder = self.encoder(&writer.tree, &writer.allocator, probe, BlockKind::Staged);
        let mut batch = Batch::new(&writer.tree, writer.txg, blocks.len(), size);
        let mut all = Buffer::new(blocks.len() * size);
        for (index, (patches, base)) in blocks.iter().zip(bases).enumerate() {
            let bytes = &mut all[index * size..][..size];
            match base {
                Base::Unneeded => {}
                Base::Unreachable => continue,
                Base::Zeros => bytes.fill(0),
                Base::Bytes(old) | Base::Remains(old) => bytes.copy_from_slice(old),
            }
            patches.iter().for_each(|staged| staged.apply(self, 0, bytes));
            encoder.policy.copies = patches[patches.len() - 1].patch.copies;
            let pointer = match base {
                Base::Remains(_) if has_marks(bytes) => {
                    self.report(patches[0].block, writer.txg);
                    encoder.add_remains(&mut batch, bytes).await?
                }
                _ => encoder.add(&mut batch, bytes, Some(index * size)).await?,
            };
            // A block that was partly written is likely to be so again.
            let is_patched = matches!(base, Base::Zeros | Base::Bytes(_));
            if is_patched && self.caches_data() && cache.can_hold(&pointer) {
                cache.begin(&pointer, Access::Incidental).finish(bytes[..].into());
            }
            written.borrow_mut().push(Change::block(patches[0].block, pointer));
        }
        Ok((batch, all))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::block_pointer::BlockPointer;

    #[test]
    fn written_blocks_split_holes_and_supersede_pointers() {
        let block = |number, version| Change::block(BlockId(number), BlockPointer([version; 16]));
        let changes = vec![block(1, 1), Change::hole(4..10), block(11, 2), Change::hole(12..13)];
        let mut gathered = Gathered { changes, ..Gathered::default() };
        supersede(&mut gathered, [0, 4, 6, 11, 12, 14].map(|number| block(number, 3)).into());
        let found = gathered.changes.iter().map(|it| (it.blocks.clone(), it.pointer.0[0]));
        let expected = [(0, 3), (1, 1), (4, 3), (5, 0), (6, 3), (7, 0), (11, 3), (12, 3), (14, 3)];
        let expected =
            expected.map(|(at, version)| (at..if at == 7 { 10 } else { at + 1 }, version));
        assert_eq!(Vec::from_iter(found), expected);
        assert_eq!(gathered.superseded, [BlockPointer([2; 16])]);
    }
}
