//! What to do when a block cannot be read, and a write to part of it has been acknowledged already.
//!
//! Such a write can no longer fail. Dropping it would let the old bytes return with the block, and
//! making the rest up would serve wrong data. So the block's **remains** are written: the sectors
//! that are known, a mark in each of the others, and the complement of their checksum in the
//! pointer. To OpenZFS and to a scrub, the block is as damaged as it was. zublk serves the known
//! sectors, and the block is sound again once no mark is left.
//!
//! Invariants:
//! - The old block is given up only when every member that may have it was there and answered, both
//!   before and after the reads that failed.
//! - Marks count only in remains. There, a user's sector that equals the mark reads as an error, and
//!   never as other data.

use std::sync::Arc;
use std::time::Duration;

use super::stage::Staged;
use super::{SECTOR, Volume};
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::{BlockId, VolumeOffset};
use crate::runtime::{self, Buffer};
use crate::vdev::{Class, Effort, Top, Tree};

/// A read that gives an I/O error is tried again at doubling intervals, from two milliseconds on.
const MOST_TRIES: u32 = 12;
/// A disk may take seconds for each try at a bad sector, so after this time two are enough.
const PATIENCE: Duration = Duration::from_secs(5);
const LEAST_TRIES: u32 = 2;
/// A member that comes back during one round of tries gets a round of its own.
const ROUNDS: usize = 2;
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

    /// Reads a block that has given `error` as remains, for a request that may fail.
    pub(super) async fn remains(&self, pointer: &BlockPointer, error: &Error) -> Option<Buffer> {
        if matches!(error.root(), Error::Io(_)) {
            return None;
        }
        self.pipeline
            .store
            .read_remains(self.key(), pointer, self.block_size, Effort::Speculative)
            .await
            .ok()
    }

    /// One try at a block, sound or not. An I/O error outranks the others, since it may pass.
    async fn read_any(&self, pointer: &BlockPointer) -> Result<Salvaged> {
        let (store, mut bytes) = (&self.pipeline.store, Buffer::new(self.block_size));
        let Err(first) = store.read_with(self.key(), &store.tree(), pointer, &mut bytes).await
        else {
            return Ok(Salvaged { bytes, is_remains: false });
        };
        // A speculative read would take one member's answer for all of them.
        match store.read_remains(self.key(), pointer, self.block_size, Effort::Normal).await {
            Ok(bytes) => Ok(Salvaged { bytes, is_remains: true }),
            Err(second) if matches!(second.root(), Error::Io(_)) => Err(second),
            Err(_) => Err(first),
        }
    }

    async fn read_patiently(&self, pointer: &BlockPointer) -> Result<Salvaged> {
        let (until, mut tries) = (runtime::now() + PATIENCE, 0);
        loop {
            let outcome = self.read_any(pointer).await;
            tries += 1;
            let is_patient = tries < LEAST_TRIES || (tries < MOST_TRIES && runtime::now() < until);
            if !is_patient || !outcome.as_ref().is_err_and(|it| matches!(it.root(), Error::Io(_))) {
                return outcome;
            }
            runtime::sleep(Duration::from_millis(1 << tries)).await;
        }
    }

    /// The path of a member that may have part of a block, and is out of use or does not answer.
    async fn absent_holder(&self, pointer: &BlockPointer) -> Option<Arc<str>> {
        for top in holders(&self.pipeline.store.tree(), pointer) {
            let silent = top.silent_leaves(None).await;
            let absent = top.leaves().find(|leaf| !leaf.is_working());
            if let Some(leaf) = absent.or(silent.first().copied()) {
                return Some(leaf.path.clone());
            }
        }
        None
    }

    /// Follows up a failed read of `pointer`, for a write that cannot fail.
    pub(super) async fn salvage(&self, block: BlockId, pointer: &BlockPointer) -> Result<Salvaged> {
        let (mut before, mut rounds) = (self.absent_holder(pointer).await, 0);
        loop {
            let error = match self.read_patiently(pointer).await {
                Ok(salvaged) => return Ok(salvaged),
                Err(error) => error,
            };
            rounds += 1;
            let path = match (before.take(), self.absent_holder(pointer).await) {
                (None, None) => {
                    return Ok(Salvaged { bytes: self.nothing_known(), is_remains: true });
                }
                (Some(_), None) if rounds < ROUNDS => continue,
                (_, Some(path)) | (Some(path), None) => path,
            };
            return Err(Error::MemberNeeded(format!(
                "part of block {block} was written, and the rest cannot be read ({error}); {} may \
                 have it, so bring that back or replace it",
                path.escape_debug()
            )));
        }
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
                None => store.read_with(self.key(), &store.tree(), pointer, &mut bytes).await.err(),
                known => known,
            };
            if let Some(error) = error {
                bytes = self.remains(pointer, &error).await.unwrap_or_else(|| self.nothing_known());
                let own = patches.iter().rev().filter(|staged| staged.block == block);
                own.for_each(|staged| staged.apply(self, 0, &mut bytes));
                if has_marks(&bytes[wanted.clone()]) {
                    return Err(self.failed_read(block, pointer.birth(), error).await);
                }
            }
            out[part].copy_from_slice(&bytes[wanted]);
        }
        Ok(())
    }
}
