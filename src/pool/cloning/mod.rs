//! Block cloning: keeping OpenZFS's block reference table (BRT) true.
//!
//! zublk clones nothing. It adds references only when it claims a log that OpenZFS left.
//!
//! Invariants:
//! - An entry counts a block's references beyond the first. A reference is a pointer that is yet to
//!   be freed, or a pointer in a claimed log's record of cloning.
//! - An entry is found by the block's first address, so a pointer that may have one is never remapped.
//! - A free asks this table before the dedup table. A deduplicated block has an entry here only if
//!   the dedup table could not take its reference.
//! - A block whose entry cannot be read is never freed.
//! - `Store::cloned` covers every entry whenever a block may be freed or remapped.

mod audit;
mod claim;
mod table;

use std::collections::BTreeMap;

use self::table::Table;
use super::Pool;
use crate::block::ClonedRegions;
use crate::dataset::Dsl;
use crate::error::Result;
use crate::format::VdevId;
use crate::format::block_pointer::BlockPointer;
use crate::format::feature::Feature;
use crate::limits::Limits;
use crate::object::{Mos, Writer};
use crate::runtime::join_bounded;
use crate::space::{Prices, TablePrices};

/// Entries that are looked up at once.
const READ_AHEAD: usize = 64;

#[derive(Default)]
pub struct Clones {
    tables: BTreeMap<VdevId, Table>,
}

impl Clones {
    pub(super) async fn load(mos: &Mos) -> Result<Self> {
        let mut clones = Self::default();
        if mos.features.is_active(Feature::BlockCloning) {
            for top in &mos.store.tree().tops {
                clones.tables.extend(Table::load(mos, top).await?.map(|table| (top.id, table)));
            }
        }
        clones.publish(mos);
        Ok(clones)
    }

    fn publish(&self, mos: &Mos) {
        let regions = self.tables.iter().map(|(&vdev, table)| (vdev, table.regions.clone()));
        mos.store.set_cloned(ClonedRegions(regions.collect()));
    }

    /// Stores what has changed beside the entries, and frees the tables that have become empty.
    async fn store(&mut self, mos: &mut Mos) -> Result<()> {
        let mut has_new_regions = false;
        for table in self.tables.values_mut() {
            has_new_regions |= table.store(mos).await?;
        }
        for (_, table) in Vec::from_iter(self.tables.extract_if(.., |_, table| table.is_empty())) {
            table.free(mos).await?;
        }
        if has_new_regions {
            self.publish(mos);
        }
        Ok(())
    }

    /// Drops a reference to each block that has several. Returns the other pointers.
    pub(super) async fn drop_references(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        pointers: &[BlockPointer],
    ) -> Result<Vec<BlockPointer>> {
        let cloned = writer.store.cloned();
        let (mut suspects, mut others): (Vec<_>, Vec<_>) =
            pointers.iter().copied().partition(|pointer| cloned.may_hold(pointer));
        if suspects.is_empty() {
            return Ok(others);
        }
        let address = |pointer: &BlockPointer| (pointer.dva(0).vdev, pointer.dva(0).offset);
        suspects.sort_by_key(address);
        let blocks = Vec::from_iter(suspects.chunk_by(|one, next| address(one) == address(next)));
        let lookups = blocks.iter().map(async |same| {
            let (vdev, offset) = address(&same[0]);
            match self.tables.get(&vdev) {
                Some(table) => table.count(&dsl.mos, offset).await,
                None => Ok(0),
            }
        });
        let counts = join_bounded(READ_AHEAD, lookups).await;
        for (same, count) in blocks.into_iter().zip(counts) {
            let count = match count {
                Err(error) if !error.is_transient() => {
                    log::error!("{} may be cloned, so its space is leaked: {error}", same[0]);
                    continue;
                }
                count => count?,
            };
            let dropped = count.min(same.len() as u64);
            others.extend(&same[dropped as usize..]);
            if let Some(table) = self.tables.get_mut(&same[0].dva(0).vdev).filter(|_| dropped > 0) {
                table.change(&mut dsl.mos, &same[0], count, count - dropped).await?;
            }
            if dsl.mos.dirty_bytes() > limits.dirty_dedup_bytes {
                dsl.sync_mos(writer).await?;
            }
        }
        self.store(&mut dsl.mos).await?;
        Ok(others)
    }

    async fn add_reference(&mut self, mos: &mut Mos, pointer: &BlockPointer) -> Result<()> {
        let first = pointer.dva(0);
        let table = match self.tables.remove(&first.vdev) {
            Some(table) => table,
            None => Table::create(mos, first.vdev).await?,
        };
        let table = self.tables.entry(first.vdev).or_insert(table);
        let count = table.count(mos, first.offset).await?;
        table.change(mos, pointer, count, count.saturating_add(1)).await
    }

    /// Frees the table of a vdev that holds no block. Only a leak can have left it entries.
    pub(super) async fn forget(&mut self, mos: &mut Mos, vdev: VdevId) -> Result<()> {
        if let Some(table) = self.tables.remove(&vdev) {
            table.free(mos).await?;
            self.publish(mos);
        }
        Ok(())
    }

    /// What the cloned blocks take.
    pub fn used(&self) -> u64 {
        self.tables.values().fold(0, |sum, table| sum.saturating_add(table.phys.used))
    }

    /// What they would take in addition if nothing were shared.
    pub fn savings(&self) -> u64 {
        self.tables.keys().fold(0, |sum, &vdev| sum.saturating_add(self.savings_on(vdev)))
    }

    pub fn savings_on(&self, vdev: VdevId) -> u64 {
        self.tables.get(&vdev).map_or(0, |table| table.phys.saved)
    }

    /// In hundredths.
    pub fn ratio(&self) -> u64 {
        let more = (u128::from(self.savings()) * 100).checked_div(self.used().into());
        u64::try_from(100 + more.unwrap_or(0)).unwrap_or(u64::MAX)
    }
}

impl Pool {
    /// Counts one more reference to each block, in the dedup table if that has the block.
    pub async fn add_references(
        &mut self,
        writer: &mut Writer,
        pointers: &[BlockPointer],
    ) -> Result<()> {
        let (dsl, limits) = (&mut self.dsl, &self.pipeline.limits);
        for pointer in self.dedup.add_references(dsl, writer, limits, pointers).await? {
            self.clones.add_reference(&mut dsl.mos, &pointer).await?;
            if dsl.mos.dirty_bytes() > limits.dirty_dedup_bytes {
                dsl.sync_mos(writer).await?;
            }
        }
        self.clones.store(&mut dsl.mos).await
    }

    pub fn table_prices(&self) -> TablePrices {
        let tree = self.store.tree();
        let price = |leaf_size| Prices(&tree).table_entry(leaf_size);
        let cloned = self.clones.tables.values().map(|table| table.leaf_size).max();
        let dedup = price(self.dedup.leaf_size());
        TablePrices { dedup, has_dedup: self.dedup.has_entries(), cloned: cloned.map_or(0, price) }
    }

    /// What the datasets are charged beyond the space that they take.
    pub fn savings(&self) -> u64 {
        self.dedup.savings().saturating_add(self.clones.savings())
    }
}
