//! What to do when a block cannot be read, and a write to part of it has been acknowledged already.
//!
//! Such a write can no longer fail. Dropping it would let the old bytes return with the block, and
//! making the rest up would serve wrong data. So the block stays unreadable, as if it had been
//! damaged just after the write.
//!
//! Invariant: the old block is given up only when every member is there and answers, and none has it.

use std::time::Duration;

use super::Volume;
use crate::error::{Error, Result};
use crate::format::BlockId;
use crate::format::block_pointer::BlockPointer;
use crate::runtime::{self, Buffer};
use crate::vdev::Class;

/// A read that gives an I/O error is tried again at doubling intervals, from a millisecond on.
const MOST_TRIES: u32 = 12;
/// A disk may take seconds for each try at a bad sector, so after this time two are enough.
const PATIENCE: Duration = Duration::from_secs(5);
const LEAST_TRIES: u32 = 2;

impl Volume {
    /// Follows up a failed read of `pointer`. Gives the block after all, or `None` if it is lost.
    pub(super) async fn salvage(
        &self,
        block: BlockId,
        pointer: &BlockPointer,
        mut error: Error,
    ) -> Result<Option<Buffer>> {
        let (store, until) = (&self.pipeline.store, runtime::now() + PATIENCE);
        for tries in 0..MOST_TRIES {
            let is_patient = tries < LEAST_TRIES || runtime::now() < until;
            if !is_patient || !matches!(error.root(), Error::Io(_)) {
                break;
            }
            runtime::sleep(Duration::from_millis(1 << tries)).await;
            let mut bytes = Buffer::new(self.block_size);
            match store.read(&store.tree(), pointer, &mut bytes).await {
                Ok(()) => return Ok(Some(bytes)),
                Err(again) => error = again,
            }
        }
        for top in store.tree().concrete().filter(|top| top.class() != Class::Log) {
            let silent = top.silent_leaves(None).await;
            if let Some(leaf) =
                top.leaves().find(|leaf| !leaf.is_working()).or(silent.first().copied())
            {
                return Err(Error::MemberNeeded(format!(
                    "part of block {block} was written, and the rest cannot be read ({error}); {} \
                     may have it, so bring that back or replace it",
                    leaf.path.escape_debug()
                )));
            }
        }
        // A member may have come back meanwhile.
        let mut bytes = Buffer::new(self.block_size);
        Ok(store.read(&store.tree(), pointer, &mut bytes).await.ok().map(|()| bytes))
    }
}
