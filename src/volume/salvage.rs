//! What to do when a block cannot be read, and a write to part of it has been acknowledged already.
//!
//! Such a write can no longer fail. Dropping it would let the old bytes return with the block, and
//! making the rest up would serve wrong data. So the block's **remains** are written: the sectors
//! that are known, a mark in each of the others, and the complement of their checksum in the
//! pointer. To OpenZFS and to a scrub, the block is as damaged as it was. zublk serves the known
//! sectors, and the block is sound again once no mark is left.
//!
//! Invariants:
//! - The old block is given up only when every member that may have it is there and answers.
//! - Marks count only in remains. There, a user's sector that equals the mark reads as an error, and
//!   never as other data.

use std::time::Duration;

use super::stage::Staged;
use super::{SECTOR, Volume};
use crate::block::Store;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::{BlockId, VolumeOffset};
use crate::runtime::{self, Buffer};
use crate::vdev::{Class, Top, Tree};

/// A read that gives an I/O error is tried again at doubling intervals, from a millisecond on.
const MOST_TRIES: u32 = 12;
/// A disk may take seconds for each try at a bad sector, so after this time two are enough.
const PATIENCE: Duration = Duration::from_secs(5);
const LEAST_TRIES: u32 = 2;
/// It fills a lost sector. Pools hold it, so it may never change.
const MARK: [u8; 16] = *b"zublk:lost-bytes";

/// Whether some sector of remains is not known.
pub(super) fn has_marks(sectors: &[u8]) -> bool {
    let is_mark = |sector: &[u8]| sector.as_chunks().0.iter().all(|part| *part == MARK);
    sectors.chunks(SECTOR as usize).any(is_mark)
}

/// A block as far as it could be read.
pub(super) struct Salvaged {
    pub bytes: Buffer,
    pub is_remains: bool,
}

/// The vdevs that may hold part of a block.
fn holders<'a>(tree: &'a Tree, pointer: &BlockPointer) -> impl Iterator<Item = &'a Top> {
    let is_plain = !pointer.is_gang()
        && pointer.dvas().all(|dva| tree.top(dva.vdev).is_ok_and(Top::is_concrete));
    tree.concrete().filter(move |top| match is_plain {
        true => pointer.dvas().any(|dva| dva.vdev == top.id),
        false => top.class() != Class::Log,
    })
}

impl Volume {
    /// Remains in which no sector is known.
    pub(super) fn nothing_known(&self) -> Buffer {
        let mut bytes = Buffer::new(self.block_size);
        bytes.as_chunks_mut().0.fill(MARK);
        bytes
    }

    /// Reads a block that has given `error` as remains, if that is what it is.
    pub(super) async fn remains(&self, pointer: &BlockPointer, error: &Error) -> Option<Buffer> {
        if matches!(error.root(), Error::Io(_)) || !Store::has_checksum(pointer) {
            return None;
        }
        let (store, mut pointer) = (&self.pipeline.store, *pointer);
        pointer.set_checksum(pointer.checksum().complement());
        store.try_read(&store.tree(), &pointer, self.block_size).await
    }

    /// Follows up a failed read of `pointer`, for a write that cannot fail.
    pub(super) async fn salvage(
        &self,
        block: BlockId,
        pointer: &BlockPointer,
        mut error: Error,
    ) -> Result<Salvaged> {
        let (store, until) = (&self.pipeline.store, runtime::now() + PATIENCE);
        let mut bytes = Buffer::new(self.block_size);
        for tries in 0..MOST_TRIES {
            let is_patient = tries < LEAST_TRIES || runtime::now() < until;
            if !is_patient || !matches!(error.root(), Error::Io(_)) {
                break;
            }
            runtime::sleep(Duration::from_millis(1 << tries)).await;
            match store.read(&store.tree(), pointer, &mut bytes).await {
                Ok(()) => return Ok(Salvaged { bytes, is_remains: false }),
                Err(again) => error = again,
            }
        }
        if let Some(bytes) = self.remains(pointer, &error).await {
            return Ok(Salvaged { bytes, is_remains: true });
        }
        for top in holders(&store.tree(), pointer) {
            let silent = top.silent_leaves(None).await;
            let absent = top.leaves().find(|leaf| !leaf.is_working());
            if let Some(leaf) = absent.or(silent.first().copied()) {
                return Err(Error::MemberNeeded(format!(
                    "part of block {block} was written, and the rest cannot be read ({error}); {} \
                     may have it, so bring that back or replace it",
                    leaf.path.escape_debug()
                )));
            }
        }
        // A member may have come back meanwhile.
        Ok(match store.read(&store.tree(), pointer, &mut bytes).await {
            Ok(()) => Salvaged { bytes, is_remains: false },
            Err(_) => Salvaged { bytes: self.nothing_known(), is_remains: true },
        })
    }

    /// Finishes a read in which the block at the index `failed` gave `error`. It succeeds if remains
    /// and patches have all the sectors that are wanted.
    pub(super) async fn read_around_damage(
        &self,
        offset: VolumeOffset,
        pointers: &[BlockPointer],
        patches: &[Staged],
        out: &mut [u8],
        (failed, error): (usize, Error),
    ) -> Result<()> {
        let (store, mut known) = (&self.pipeline.store, Some(error));
        for index in std::iter::once(failed).chain((0..pointers.len()).filter(|&it| it != failed)) {
            let (block, pointer) = (self.block_at(offset) + index as u64, &pointers[index]);
            let (part, start) = self.part_of(block, offset, out.len());
            let (wanted, mut bytes) = (start..start + part.len(), Buffer::new(self.block_size));
            let error = match known.take() {
                None => store.read(&store.tree(), pointer, &mut bytes).await.err(),
                known => known,
            };
            if let Some(error) = error {
                bytes = self.remains(pointer, &error).await.unwrap_or_else(|| self.nothing_known());
                let own = patches.iter().rev().filter(|staged| staged.block == block);
                own.for_each(|staged| staged.apply(&self.pipeline.journal, 0, &mut bytes));
                if has_marks(&bytes[wanted.clone()]) {
                    return Err(self.failed_read(block, pointer.birth(), error).await);
                }
            }
            out[part].copy_from_slice(&bytes[wanted]);
        }
        Ok(())
    }
}
