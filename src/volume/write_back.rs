//! The commit's part of staging: merging each block's patches, and writing the blocks in the order
//! of the volume.
//!
//! Invariants:
//! - It changes nothing in the journal, so a commit that fails or dies can do it again.
//! - A block is read only if its patches leave some of it as it was.

use futures_util::stream::{self, StreamExt};

use super::compression_probe::CompressionProbe;
use super::salvage::{Salvaged, has_marks};
use super::stage::{Staged, cover};
use super::{Gathered, Volume};
use crate::block::{Access, Batch, Writes};
use crate::error::Result;
use crate::format::BlockId;
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;
use crate::object::{Change, Writer, tree};
use crate::runtime::{self, Buffer, copy, join_bounded};
use crate::space::{BlockKind, TXG_SLOTS};
use crate::vdev::Class;

/// Bytes of blocks whose bases are read at a time. The more there are, the more of them lie near
/// enough to share a transfer.
const READ_BYTES: u64 = 24 << 20;
/// Beyond two writers, they share twice this much.
const BATCH_BYTES: usize = 2 << 20;
/// Batches under way: one more than there are vdevs, within these bounds.
const BATCHES: std::ops::RangeInclusive<usize> = 2..=4;
/// Lookups under way.
const LOOKUPS: usize = 256;

/// The memory that a commit takes for the blocks beneath `staging_size` bytes of staging.
pub fn write_back_size(staging_size: u64) -> u64 {
    READ_BYTES.min(staging_size / TXG_SLOTS as u64)
}

/// What a block's patches are applied to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Base {
    /// They cover it.
    Unneeded,
    Sound,
    Remains,
    /// An indirect block above it is damaged.
    Unreachable,
}

/// The blocks of one batch.
struct Draft<'a> {
    blocks: &'a [&'a [Staged]],
    size: usize,
    bases: Vec<Base>,
    /// The bases, each in its block's place. It is empty until one is needed.
    bytes: Buffer,
    /// Whether the bytes should lie together in physical memory.
    is_contiguous: bool,
}

impl Draft<'_> {
    fn bytes_of(&mut self, index: usize) -> &mut [u8] {
        if self.bytes.is_empty() {
            let buffer = if self.is_contiguous { Buffer::contiguous } else { Buffer::new };
            self.bytes = buffer(self.blocks.len() * self.size);
        }
        &mut self.bytes[index * self.size..][..self.size]
    }

    fn set_base(&mut self, index: usize, base: Base, bytes: &[u8]) {
        self.bases[index] = base;
        copy(self.bytes_of(index), bytes);
    }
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
    /// blocks that could not be written, because an indirect block above them is damaged. The last
    /// batches are left under way in `writes`, so that the members have work while the caller does.
    pub async fn write_back(
        &self,
        writer: &Writer,
        data: &Dnode,
        gathered: &mut Gathered,
        writes: &mut Writes,
    ) -> Result<Vec<BlockId>> {
        let patches = std::mem::take(&mut gathered.patches);
        let blocks: Vec<_> = patches.chunk_by(|one, other| one.block == other.block).collect();
        let (mut written, mut unreachable) = (Vec::with_capacity(blocks.len()), Vec::new());
        let (size, is_slow) = (self.block_size, writer.store.is_slow());
        let per_batch = (BATCH_BYTES / writer.writers.div_ceil(2) / size).max(1);
        let read_bytes = write_back_size(self.pipeline.staging_size()) as usize / writer.writers;
        let per_group = (read_bytes / (per_batch * size)).max(1);
        let width = 1 + writer.tree.allocating(Class::Normal);
        let probe = CompressionProbe::default();
        for group in blocks.chunks(per_group * per_batch) {
            let mut drafts = Vec::from_iter(group.chunks(per_batch).map(|blocks| Draft {
                blocks,
                size,
                bases: vec![Base::Unneeded; blocks.len()],
                bytes: Buffer::default(),
                is_contiguous: is_slow,
            }));
            writes.during(self.read_bases(writer, data, &gathered.changes, &mut drafts)).await?;
            // One batch is filled at a time, so that their blocks do not interleave on the members.
            for mut draft in drafts {
                let lost = draft.blocks.iter().zip(&draft.bases);
                let lost = lost.filter(|&(_, &base)| base == Base::Unreachable);
                unreachable.extend(lost.map(|(patches, _)| patches[0].block));
                writes.limit_to(width.clamp(*BATCHES.start(), *BATCHES.end()) - 1).await;
                let filling = self.fill_batch(writer, &probe, &mut draft, &mut written);
                let mut batch = writes.during(filling).await?;
                let (tree, bytes) = (writer.tree.clone(), draft.bytes);
                writes.add(async move { batch.write_with(&tree, &bytes).await });
            }
        }
        supersede(gathered, written);
        Ok(unreachable)
    }

    /// The pointers of the blocks that their patches do not cover, each with its draft and its
    /// index there.
    async fn base_pointers(
        &self,
        data: &Dnode,
        changes: &[Change],
        drafts: &[Draft<'_>],
    ) -> Vec<((usize, usize), Result<BlockPointer>)> {
        let (store, mut found, mut uncached) = (&*self.pipeline.store, Vec::new(), Vec::new());
        for (number, draft) in drafts.iter().enumerate() {
            let blocks = draft.blocks.iter().enumerate();
            for (index, patches) in blocks.filter(|(_, patches)| !cover(patches, self.block_size)) {
                let block = patches[0].block;
                let changed = changes.get(changes.partition_point(|it| it.blocks.end <= block.0));
                let changed = changed.filter(|change| change.blocks.contains(&block.0));
                let known = changed.map(|change| change.pointer);
                match known.or_else(|| tree::lookup_cached(store, data, block)) {
                    Some(pointer) => found.push(((number, index), Ok(pointer))),
                    None => uncached.push(((number, index), block)),
                }
            }
        }
        let look_up = async |(place, block)| (place, tree::lookup(store, data, block).await);
        found.extend(join_bounded(LOOKUPS, uncached.into_iter().map(&look_up)).await);
        found
    }

    async fn read_bases(
        &self,
        writer: &Writer,
        data: &Dnode,
        changes: &[Change],
        drafts: &mut [Draft<'_>],
    ) -> Result<()> {
        let (mut places, mut pointers) = (Vec::new(), Vec::new());
        for ((number, index), found) in self.base_pointers(data, changes, drafts).await {
            let draft = &mut drafts[number];
            draft.bases[index] = Base::Sound;
            match found {
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => draft.bases[index] = Base::Unreachable,
                Ok(pointer) if pointer.is_hole() => draft.bytes_of(index).fill(0),
                Ok(pointer) => {
                    if !self.copy_cached(&pointer, draft.bytes_of(index)).await {
                        places.push((number, index));
                        pointers.push(pointer);
                    }
                }
            }
        }
        let mut failed = Vec::new();
        let note = |asked: usize, read: Result<&[u8]>| {
            let (number, index) = places[asked];
            match read {
                Ok(bytes) => drafts[number].set_base(index, Base::Sound, bytes),
                Err(_) => failed.push((asked, drafts[number].blocks[index][0].block)),
            }
        };
        let store = &*self.pipeline.store;
        store.read_scattered(self.key(), &writer.tree, &pointers, self.block_size, note).await;
        let mut salvaged = stream::iter(failed)
            .map(async |(asked, block)| {
                (places[asked], Box::pin(self.salvage(block, &pointers[asked])).await)
            })
            .buffer_unordered(LOOKUPS);
        while let Some(((number, index), outcome)) = salvaged.next().await {
            let Salvaged { bytes, is_remains } = outcome?;
            let base = if is_remains { Base::Remains } else { Base::Sound };
            drafts[number].set_base(index, base, &bytes);
        }
        Ok(())
    }

    /// Applies the patches, and allocates the blocks. The batch borrows from the draft's bytes.
    async fn fill_batch(
        &self,
        writer: &Writer,
        probe: &CompressionProbe,
        draft: &mut Draft<'_>,
        written: &mut Vec<Change>,
    ) -> Result<Batch> {
        // The allocator task may share this thread, and the queues wait for it.
        runtime::yield_now().await;
        let (cache, size) = (&self.pipeline.store.data, self.block_size);
        let mut encoder = self.encoder(&writer.tree, &writer.allocator, probe, BlockKind::Staged);
        let mut batch = Batch::new(&writer.tree, writer.txg, draft.blocks.len(), size);
        for (index, patches) in draft.blocks.iter().enumerate() {
            let base = draft.bases[index];
            if base == Base::Unreachable {
                continue;
            }
            let bytes = draft.bytes_of(index);
            patches.iter().for_each(|staged| staged.apply(self, 0, bytes));
            encoder.policy.copies = patches[patches.len() - 1].patch.copies;
            let pointer = if base == Base::Remains && has_marks(bytes) {
                self.report(patches[0].block, writer.txg);
                encoder.add_remains(&mut batch, bytes).await?
            } else {
                encoder.add(&mut batch, bytes, Some(index * size)).await?
            };
            // A block that was partly written is likely to be so again.
            if base == Base::Sound && self.caches_data() && cache.can_hold(&pointer) {
                cache.begin(&pointer, Access::Incidental).finish(bytes);
            }
            written.push(Change::block(patches[0].block, pointer));
        }
        Ok(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
