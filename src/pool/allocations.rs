//! Recording a txg's allocations and frees in the space maps.

use smallvec::SmallVec;

use super::{Freed, Hooks, Pool};
use crate::error::{Context, Result};
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::format::space_map::Action;
use crate::object::Writer;
use crate::runtime;
use crate::vdev::{Extent, Top};

/// Blocks or runs to process before yielding to the allocator task.
const TURN: usize = 1024;

impl Pool {
    pub async fn record_allocations(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &mut Writer,
    ) -> Result<()> {
        while !(writer.allocated.is_empty() && writer.freed.is_empty()) {
            // Finish the writes first: a gang block's header has to be read back.
            writer.drain().await?;
            let mut extents = Vec::new();
            for pointer in &std::mem::take(&mut writer.allocated) {
                extents.extend_from_slice(&self.store.extents(&writer.tree, pointer).await?);
            }
            self.record(writer.txg, Action::Allocate, extents).await?;
            let mut extents = Vec::new();
            for pointers in std::mem::take(&mut writer.freed).chunks(TURN) {
                for pointer in pointers {
                    let released = self.release(hooks, writer, pointer, &mut extents).await;
                    released.at(|| format!("freeing {pointer}"))?;
                }
                runtime::yield_now().await;
            }
            self.record(writer.txg, Action::Free, extents).await?;
        }
        Ok(())
    }

    /// Records `extents` sorted and with neighbours merged. One at a time, they would take most of
    /// a commit's time.
    async fn record(&self, txg: Txg, action: Action, mut extents: Vec<Extent>) -> Result<()> {
        extents.sort_unstable_by_key(|extent| (extent.vdev, extent.offset));
        extents.dedup_by(|next, run| {
            let joined = Extent { length: run.length + next.length, ..*run };
            let is_joined = (run.vdev, run.offset + run.length) == (next.vdev, next.offset)
                && self.space_maps.space.borrow().locate(joined).is_ok();
            *run = if is_joined { joined } else { *run };
            is_joined
        });
        for runs in extents.chunks(TURN) {
            runs.iter()
                .try_for_each(|&run| self.space_maps.space.borrow_mut().record(txg, action, run))?;
            runtime::yield_now().await;
        }
        Ok(())
    }

    /// Frees a pointer's space, or adds it to `freed` if that can wait.
    async fn release(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &mut Writer,
        pointer: &BlockPointer,
        freed: &mut Vec<Extent>,
    ) -> Result<()> {
        if pointer.is_embedded() || pointer.is_hole() {
            return Ok(());
        }
        if pointer.is_dedup() {
            let (dsl, limits) = (&mut self.dsl, &self.pipeline.limits);
            if !Box::pin(self.dedup.drop_reference(dsl, writer, limits, pointer)).await? {
                return Ok(());
            }
        }
        let extents = match self.store.extents(&writer.tree, pointer).await {
            Err(error) if !error.is_transient() => {
                log::error!("the space of {pointer} is leaked: {error}");
                return Ok(());
            }
            extents => extents?,
        };
        for &named in &extents {
            let mut indirect = SmallVec::new();
            let extents = writer.tree.resolve(named, |hop| indirect.push(hop))?;
            let mut copy = Freed { indirect, extents };
            hooks.on_free(&mut copy)?;
            for &extent in &copy.extents {
                if self.checkpoint.keep(&self.space_maps, extent, pointer.physical_birth()) {
                    continue;
                }
                if writer.tree.top(extent.vdev).is_ok_and(Top::is_allocating) {
                    freed.push(extent);
                } else {
                    // Record it now: a removal may load the metaslab at any await, and would copy
                    // the freed range.
                    self.space_maps.space.borrow_mut().record(writer.txg, Action::Free, extent)?;
                }
            }
        }
        Ok(())
    }
}
