//! Recording a txg's allocations and frees in the space maps.
//!
//! Nearly all blocks are plain: [`Layout::sort_blocks`] sorts them without the pool, and they are
//! recorded a metaslab at a time. The others are looked at one by one first.

use smallvec::SmallVec;

use super::{Freed, Hooks, Pool};
use crate::block::Store;
use crate::error::{Context, Result};
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::format::space_map::Action;
use crate::object::Writer;
use crate::runtime::{self, join_bounded};
use crate::space::{Layout, Sorted};
use crate::vdev::{Extent, Top};

/// Blocks or runs to process before yielding to the allocator task.
const TURN: usize = 1024;
/// Gang blocks whose headers are read at once.
const GANG_READS: usize = 32;

type Extents = SmallVec<[Extent; 3]>;

/// Tells whether a block's space may outlive its pointer, for a clone of it or for the checkpoint.
pub(super) fn may_be_kept(
    store: &Store,
    checkpoint: Option<Txg>,
) -> impl Fn(&BlockPointer) -> bool + use<> {
    let cloned = store.cloned();
    move |pointer| {
        checkpoint.is_some_and(|txg| pointer.physical_birth() <= txg) || cloned.may_hold(pointer)
    }
}

impl Pool {
    pub async fn record_allocations(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &mut Writer,
    ) -> Result<()> {
        while !(writer.allocated.is_empty() && writer.freed.is_empty()) {
            // Finish the writes first: a gang block's header may have to be read back.
            writer.drain().await?;
            let layout = self.space_maps.space.borrow().layout(&writer.tree);

            let allocated = std::mem::take(&mut writer.allocated);
            let (plain, others) = layout.sort_blocks(Action::Allocate, &allocated, |_| false)?;
            self.record(writer.txg, plain).await?;
            self.record_other_allocations(writer, &layout, others).await?;

            let freed = std::mem::take(&mut writer.freed);
            let is_kept = may_be_kept(&self.store, self.checkpoint.txg());
            let (plain, others) = layout.sort_blocks(Action::Free, &freed, is_kept)?;
            self.record(writer.txg, plain).await?;
            self.record_other_frees(hooks, writer, &layout, others).await?;
        }
        Ok(())
    }

    pub(super) async fn record(
        &self,
        txg: Txg,
        Sorted { action, metaslabs }: Sorted,
    ) -> Result<()> {
        let mut count = 0;
        for (id, ranges) in metaslabs {
            self.space_maps.space.borrow_mut().record_all(txg, action, id, &ranges)?;
            count += ranges.range_count();
            if count >= TURN {
                count = 0;
                runtime::yield_now().await;
            }
        }
        Ok(())
    }

    async fn record_other_allocations(
        &mut self,
        writer: &Writer,
        layout: &Layout,
        mut pointers: Vec<BlockPointer>,
    ) -> Result<()> {
        let gangs = &mut self.map_writer.gangs;
        let written = self.pipeline.lease_queues.take_gangs(writer.txg);
        gangs.extend(written.map(|extents| ((extents[0].vdev, extents[0].offset), extents)));
        let mut extents = Vec::new();
        pointers.retain(|pointer| {
            let first = pointer.dva(0);
            let known = gangs.remove(&(first.vdev, first.offset));
            let known = known.filter(|_| first.gang && pointer.physical_birth() == writer.txg);
            known.map(|known| extents.extend(known)).is_none()
        });
        for pointers in pointers.chunks(TURN) {
            for found in self.extents_of(writer, pointers).await {
                extents.extend(found?);
            }
        }
        self.record(writer.txg, layout.sort_extents(Action::Allocate, extents)?).await
    }

    async fn record_other_frees(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &mut Writer,
        layout: &Layout,
        pointers: Vec<BlockPointer>,
    ) -> Result<()> {
        let mut extents = Vec::new();
        for pointers in pointers.chunks(TURN) {
            let mut unreferenced = Vec::new();
            let (dsl, limits) = (&mut self.dsl, &self.pipeline.limits);
            let uncloned = self.clones.drop_references(dsl, writer, limits, pointers);
            for pointer in &Box::pin(uncloned).await? {
                let is_last = self.drop_reference(writer, pointer).await;
                unreferenced
                    .extend(is_last.at(|| format!("freeing {pointer}"))?.then_some(*pointer));
            }
            let found = self.extents_of(writer, &unreferenced).await;
            for (pointer, found) in unreferenced.iter().zip(found) {
                let released = self.release(hooks, writer, pointer, found, &mut extents);
                released.at(|| format!("freeing {pointer}"))?;
            }
            runtime::yield_now().await;
        }
        self.record(writer.txg, layout.sort_extents(Action::Free, extents)?).await
    }

    async fn extents_of(&self, writer: &Writer, pointers: &[BlockPointer]) -> Vec<Result<Extents>> {
        let extents = pointers.iter().map(|pointer| self.store.extents(&writer.tree, pointer));
        join_bounded(GANG_READS, extents).await
    }

    /// Returns whether the pointer has space, to which no other refers.
    async fn drop_reference(
        &mut self,
        writer: &mut Writer,
        pointer: &BlockPointer,
    ) -> Result<bool> {
        if pointer.is_embedded() || pointer.is_hole() {
            return Ok(false);
        }
        let (dsl, limits) = (&mut self.dsl, &self.pipeline.limits);
        Ok(!pointer.is_dedup()
            || Box::pin(self.dedup.drop_reference(dsl, writer, limits, pointer)).await?)
    }

    /// Frees a pointer's space, or adds it to `freed` if that can wait.
    fn release(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &Writer,
        pointer: &BlockPointer,
        extents: Result<Extents>,
        freed: &mut Vec<Extent>,
    ) -> Result<()> {
        let extents = match extents {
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
