//! Telling the space maps of the blocks that a txg has made and dropped.

use super::engine::Engine;
use crate::error::{Context, Result};
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::format::space_map::Action;
use crate::object::Writer;
use crate::runtime;
use crate::vdev::Extent;

/// Blocks between turns for the keeper of the leases.
const TURN: usize = 1024;

impl Engine {
    pub async fn settle_blocks(&mut self, writer: &mut Writer) -> Result<()> {
        while !(writer.allocated.is_empty() && writer.freed.is_empty()) {
            // A gang's header has to be read back.
            writer.drain().await?;
            for blocks in std::mem::take(&mut writer.allocated).chunks(TURN) {
                self.adopt(writer, blocks).await?;
                runtime::yield_now().await;
            }
            for (count, pointer) in std::mem::take(&mut writer.freed).into_iter().enumerate() {
                self.release(writer, &pointer).await.at(|| format!("freeing {pointer}"))?;
                if count % TURN == TURN - 1 {
                    runtime::yield_now().await;
                }
            }
        }
        Ok(())
    }

    async fn adopt(&mut self, writer: &Writer, blocks: &[BlockPointer]) -> Result<()> {
        let mut extents = Vec::with_capacity(blocks.len());
        for pointer in blocks {
            extents.extend(self.store.extents(&writer.tree, pointer).await?);
        }
        extents.sort_unstable();
        // Most blocks come from a few leases, so they are recorded as a few runs.
        let mut space = self.books.space.borrow_mut();
        extents.dedup_by(|next, run| {
            let joined = Extent { length: run.length + next.length, ..*run };
            let is_joined = (run.vdev, run.offset + run.length) == (next.vdev, next.offset)
                && space.locate(joined).is_ok();
            *run = if is_joined { joined } else { *run };
            is_joined
        });
        extents
            .into_iter()
            .try_for_each(|extent| space.record(writer.txg, Action::Allocate, extent))
    }

    async fn release(&mut self, writer: &mut Writer, pointer: &BlockPointer) -> Result<()> {
        if pointer.is_embedded()
            || pointer.is_hole()
            || (pointer.is_dedup() && !Box::pin(self.drop_dedup_reference(writer, pointer)).await?)
        {
            return Ok(());
        }
        match self.store.extents(&writer.tree, pointer).await {
            Ok(extents) => extents
                .into_iter()
                .try_for_each(|extent| self.free_extent(writer, extent, pointer.physical_birth())),
            Err(error) if error.may_pass() => Err(error),
            Err(error) => {
                log::error!("the pieces of {pointer} are leaked: {error}");
                Ok(())
            }
        }
    }

    /// Frees a range as a pointer names it, wherever removals have put it.
    pub fn free_extent(&mut self, writer: &Writer, extent: Extent, birth: Txg) -> Result<()> {
        for extent in self.follow_removals(&writer.tree, extent)? {
            if !self.keep_for_checkpoint(extent, birth) {
                self.books.space.borrow_mut().record(writer.txg, Action::Free, extent)?;
            }
        }
        Ok(())
    }
}
