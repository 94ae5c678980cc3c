//! Writing blocks. They gather in a batch, so that neighbours go out as one transfer.

use std::ops::Range;

use smallvec::SmallVec;

use super::gang::Parts;
use super::{Key, Store};
use crate::error::Result;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::checksum::{self, Checksum, ChecksumKind};
use crate::format::compress::{self, Compression};
use crate::format::crypt::Seal;
use crate::format::object_type::ObjectType;
use crate::format::{Txg, VdevId, VdevOffset};
use crate::runtime::{ALIGNMENT, Buffer, join_each};
use crate::space::{Allocator, BlockKind, Need};
use crate::vdev::{Class, Shape, Tree};

/// How and where a block is stored.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub object_type: ObjectType,
    pub level: u8,
    pub compression: Compression,
    pub checksum: ChecksumKind,
    pub copies: u8,
    pub class: Class,
    /// A block stored in at most this many bytes goes to the special class.
    pub small_block: usize,
    pub kind: BlockKind,
    /// The block must not pass for sound, so its checksums are wrong: a gang's children's too, since
    /// OpenZFS verifies only those.
    pub is_damaged: bool,
}

impl Policy {
    pub fn checksum_of(&self, store: &Store, stored: &[u8]) -> Checksum {
        let right = checksum::compute(self.checksum, stored, store.salt(), false);
        if self.is_damaged { right.complement() } else { right }
    }

    /// Allocates every copy of `size` bytes. Returns false if free space is too fragmented.
    pub async fn place(
        &self,
        tree: &Tree,
        allocator: &Allocator,
        txg: Txg,
        size: usize,
        pointer: &mut BlockPointer,
    ) -> Result<bool> {
        let class = if size <= self.small_block { Class::Special } else { self.class };
        let mut need = Need { txg, class, size, avoid: SmallVec::new(), kind: self.kind };
        for copy in 0..usize::from(self.copies) {
            if copy > 0 {
                need.avoid.push(pointer.dva(copy - 1).vdev);
            }
            let Some(extent) = allocator.allocate(tree, need.clone()).await? else {
                (0..copy).for_each(|placed| pointer.set_dva(placed, Dva::default()));
                return Ok(false);
            };
            pointer.set_dva(
                copy,
                Dva { vdev: extent.vdev, offset: extent.offset, asize: extent.length, gang: false },
            );
        }
        Ok(true)
    }
}

/// What is done for a block of an encrypted dataset.
#[derive(Clone, Copy)]
pub enum Protection<'a> {
    None,
    /// It is encrypted or authenticated, as its type asks. With dedup, equal blocks stay equal.
    Key {
        key: &'a Key,
        is_dedup: bool,
    },
    /// It has been sealed already.
    Sealed(Seal),
}

pub struct Block<'a> {
    pub data: &'a [u8],
    pub protection: Protection<'a>,
    /// A block that was born in this txg, which it overwrites if it fits.
    pub reusable: Option<&'a BlockPointer>,
    /// Where `data` lies in the buffer that [`Batch::write_with`] will be given.
    /// If it does not compress, it is written from there without a copy.
    pub lent_at: Option<usize>,
}

struct Run {
    vdev: VdevId,
    offset: VdevOffset,
    is_lent: bool,
    bytes: Range<usize>,
}

impl Run {
    fn is_followed_by(&self, next: &Self) -> bool {
        (self.vdev, self.offset + self.bytes.len() as u64, self.is_lent, self.bytes.end)
            == (next.vdev, next.offset, next.is_lent, next.bytes.start)
    }
}

/// Blocks of one txg that are allocated but not yet written.
pub struct Batch {
    txg: Txg,
    staging: Buffer,
    used: usize,
    runs: SmallVec<[Run; 4]>,
    gangs: Parts,
}

impl Store {
    /// Writes `stored` at each of a pointer's addresses.
    pub async fn write_copies(tree: &Tree, pointer: &BlockPointer, stored: &[u8]) -> Result<()> {
        let padded = Buffer::padded(stored, Self::padded_size(tree, pointer, stored.len()));
        let padded = &padded;
        join_each(pointer.dvas(), |dva| async move {
            let top = tree.top(dva.vdev)?;
            top.write(
                dva.offset,
                &padded[..top.transfer_size(stored.len())],
                pointer.physical_birth(),
            )
            .await
        })
        .await
    }
}

impl Batch {
    /// With room for `count` blocks of `size` bytes.
    pub fn new(tree: &Tree, txg: Txg, count: usize, size: usize) -> Self {
        let capacity =
            (count - 1) * size.next_multiple_of(*tree.sectors.end()) + Self::room_for(tree, size);
        Self {
            txg,
            staging: Buffer::new(capacity),
            used: 0,
            runs: SmallVec::new(),
            gangs: Parts::new(),
        }
    }

    fn room_for(tree: &Tree, size: usize) -> usize {
        compress::scratch_size(size).max(size).next_multiple_of(*tree.sectors.end())
    }

    fn next_start(&self, tree: &Tree) -> usize {
        self.used.next_multiple_of((*tree.sectors.end()).min(ALIGNMENT))
    }

    pub fn has_room(&self, tree: &Tree, size: usize) -> bool {
        self.next_start(tree) + Self::room_for(tree, size) <= self.staging.len()
    }

    /// Compresses `data` into `out` if that saves a sector and an eighth, and gives the padded size.
    fn compress(
        tree: &Tree,
        kind: Compression,
        data: &[u8],
        out: &mut [u8],
    ) -> Option<(usize, usize)> {
        let sector = *tree.sectors.start();
        let limit = (data.len() - data.len() / 8) / sector * sector;
        let length = (kind != Compression::Off && limit > 0)
            .then(|| compress::compress(kind, data, out, limit))??;
        Some((length, length.next_multiple_of(sector)))
    }

    /// Adds a block, and returns its pointer with a fill count of 1.
    pub async fn add_block(
        &mut self,
        store: &Store,
        tree: &Tree,
        allocator: &Allocator,
        policy: &Policy,
        block: Block<'_>,
    ) -> Result<BlockPointer> {
        let Block { data, protection, reusable, lent_at } = block;
        let lent_at = lent_at.filter(|_| !matches!(protection, Protection::Key { .. }));
        let mut seal = if let Protection::Sealed(seal) = protection { Some(seal) } else { None };
        let (mut start, sector) = (self.next_start(tree), *tree.sectors.end());
        let out = &mut self.staging[start..];
        let compressed = Self::compress(tree, policy.compression, data, out);
        let least = compressed.map_or(data.len(), |(_, padded)| padded);
        // Metadata is lz4 or lzjb, which both ignore padding.
        let reused = reusable.filter(|old| old.lsize() == data.len() && old.psize() >= least);
        // A new gang block adds many space map entries, so the space maps could outgrow their own
        // blocks on every sync pass. An outgrown gang block is therefore reallocated at its
        // uncompressed size, which it cannot outgrow.
        let fresh = if reusable.is_some_and(BlockPointer::is_gang) { data.len() } else { least };
        let psize = reused.map_or(fresh, BlockPointer::psize);
        let is_transferable = data.len().is_multiple_of(sector)
            && data.as_ptr().addr().is_multiple_of(sector.min(ALIGNMENT));
        let lent_at = lent_at.filter(|_| psize == data.len() && is_transferable);
        let compression = if psize < data.len() { policy.compression } else { Compression::Off };
        let stored = match (lent_at, compressed.filter(|_| psize < data.len())) {
            (Some(offset), _) => {
                start = offset;
                data
            }
            (None, compressed) => {
                if compressed.is_none() {
                    out[..psize].copy_from_slice(data);
                }
                out[compressed.map_or(psize, |(length, _)| length)..psize.next_multiple_of(sector)]
                    .fill(0);
                if let Protection::Key { key, is_dedup } = protection {
                    seal = Some(key.seal(policy.object_type, is_dedup, &mut out[..psize])?);
                }
                &out[..psize]
            }
        };
        let mut pointer = BlockPointer::new(
            policy.object_type,
            policy.level,
            data.len(),
            psize,
            compression,
            policy.checksum,
            self.txg,
        );
        pointer.set_checksum(checksum::compute(policy.checksum, stored, store.salt(), false));
        pointer.set_fill(1);
        if let Some(seal) = seal {
            if policy.object_type != ObjectType::OBJSET {
                pointer.set_checksum(pointer.checksum().halved(policy.checksum));
            }
            pointer.set_seal(&seal);
        }
        if policy.is_damaged {
            pointer.complement_checksum();
        }
        // The salt and IV take the place of a third address.
        let most = if pointer.is_encrypted() { 2 } else { 3 };
        let policy = &Policy { copies: policy.copies.min(most), ..*policy };
        if let Some(old) = reused {
            old.dvas().enumerate().for_each(|(index, dva)| pointer.set_dva(index, dva));
            if old.is_gang() {
                Box::pin(store.overwrite_gang(tree, &pointer, stored, 0)).await?;
                return Ok(pointer);
            }
        } else if !policy.place(tree, allocator, self.txg, psize, &mut pointer).await? {
            let split = store.split_into_gang(tree, allocator, policy, &mut pointer, stored);
            let parts = Box::pin(split).await?;
            self.gangs.extend(parts);
            // Its parts are held apart, but fill the batch all the same.
            self.used = self.next_start(tree) + psize;
            return Ok(pointer);
        }
        for dva in pointer.dvas() {
            let top = tree.top(dva.vdev)?;
            let run = Run {
                vdev: dva.vdev,
                offset: dva.offset,
                is_lent: lent_at.is_some(),
                bytes: start..start + top.transfer_size(psize),
            };
            if !run.is_lent {
                self.used = self.used.max(run.bytes.end);
            }
            let earlier =
                self.runs.iter_mut().rev().take(3).find(|earlier| earlier.is_followed_by(&run));
            match earlier.filter(|_| matches!(top.shape, Shape::Mirror)) {
                Some(earlier) => earlier.bytes.end = run.bytes.end,
                None => self.runs.push(run),
            }
        }
        Ok(pointer)
    }

    /// Writes what has been added, and leaves the batch empty.
    pub async fn write(&mut self, tree: &Tree) -> Result<()> {
        self.write_with(tree, &[]).await
    }

    /// As [`Self::write`], for a batch with blocks that refer to the caller's buffer `lent`.
    pub async fn write_with(&mut self, tree: &Tree, lent: &[u8]) -> Result<()> {
        // With parity each run is a single block, so adjacent ones are merged here.
        self.runs.sort_unstable_by_key(|run| (run.vdev, run.offset));
        let are_neighbours = |run: &Run, next: &Run| {
            run.vdev == next.vdev
                && tree.top(run.vdev).is_ok_and(|top| {
                    top.node.kind.has_parity()
                        && run.offset + top.allocation_size(run.bytes.len(), self.txg)
                            == next.offset
                })
        };
        let (staging, txg) = (&*self.staging, self.txg);
        let bytes = |run: &Run| &(if run.is_lent { lent } else { staging })[run.bytes.clone()];
        let result = join_each(self.runs.chunk_by(are_neighbours), |runs| async move {
            let (top, offset) = (tree.top(runs[0].vdev)?, runs[0].offset);
            match runs {
                [run] => top.write(offset, bytes(run), txg).await,
                _ => Box::pin(top.write_run(offset, runs.iter().map(bytes), txg)).await,
            }
        })
        .await;
        self.runs.clear();
        self.used = 0;
        let gangs = std::mem::take(&mut self.gangs);
        if result.is_ok() && !gangs.is_empty() {
            return Box::pin(Store::write_parts(tree, gangs)).await;
        }
        result
    }
}
