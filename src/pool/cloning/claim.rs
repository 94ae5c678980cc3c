//! Claiming a log whose records clone blocks that may be gone.
//!
//! A log can still hold a record of a committed txg, and that txg or a later one may have freed the
//! block. OpenZFS drops a reference for each of a claimed log's pointers all the same, so the log must
//! own one: a block that is free is allocated again.

use super::Clones;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::pool::Pool;
use crate::pool::checkpoint::{Checkpoint, State};
use crate::vdev::{Effort, Top};

fn in_doubt() -> Error {
    Error::Unsupported(
        "a logged clone of a block that may have been freed (feature block_cloning; mount the \
         dataset once under OpenZFS), which"
            .into(),
    )
}

impl Pool {
    /// Leases the blocks that are free, of those that committed records clone, and returns a pointer to
    /// each. Fails if it cannot tell whether a block is still the one that was cloned.
    pub(in crate::pool) async fn lease_freed_sources(
        &self,
        mut pointers: Vec<BlockPointer>,
    ) -> Result<Vec<BlockPointer>> {
        if pointers.is_empty() {
            return Ok(pointers);
        }
        pointers.sort_by_key(|pointer| pointer.dva(0).to_words());
        pointers.dedup_by_key(|pointer| pointer.dva(0));
        let (mos, tree, mut leased) = (&self.dsl.mos, self.store.tree(), Vec::new());
        let clones = Clones::load(mos).await?;
        let checkpoint = Checkpoint::load(mos).await?.state;
        for pointer in pointers {
            let first = pointer.dva(0);
            if let Some(table) = clones.tables.get(&first.vdev)
                && table.count(mos, first.offset).await? > 0
            {
                continue;
            }
            // Space that a mapping or the checkpoint holds is allocated whether or not it is in use.
            let extents = self.store.extents(&tree, &pointer).await.map_err(|_| in_doubt())?;
            if checkpoint != State::Absent
                || !extents.iter().all(|at| tree.top(at.vdev).is_ok_and(Top::is_allocating))
            {
                return Err(in_doubt());
            }
            if self.lease_block(self.pipeline.gate.open(), &pointer).await? {
                leased.push(pointer);
            } else if self.store.verify(&pointer, Effort::Speculative).await.is_err() {
                return Err(in_doubt());
            }
        }
        Ok(leased)
    }

    /// Fails if a log that OpenZFS has claimed counts references to a block that is free.
    pub(in crate::pool) async fn check_sources_are_allocated(
        &self,
        pointers: &[BlockPointer],
    ) -> Result<()> {
        for pointer in pointers {
            if self.lease_block(self.pipeline.gate.open(), pointer).await.unwrap_or(false) {
                return Err(in_doubt());
            }
        }
        Ok(())
    }
}
