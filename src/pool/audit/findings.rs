//! The space that a walk of the whole pool has found in use, and the faults that it met.

use std::collections::{BTreeMap, HashMap};

use crate::block::Store;
use crate::error::Result;
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::{RangeSet, VdevId, VdevOffset};
use crate::pool::api::CheckReport;
use crate::vdev::Extent;

const MAX_FAULTS: usize = 1000;

/// What has been found to be in use.
#[derive(Default)]
pub struct Audit {
    pub(super) report: CheckReport,
    /// On concrete vdevs.
    pub used: BTreeMap<VdevId, RangeSet>,
    /// On removed vdevs: what pointers still reach through a mapping.
    pub mapped: BTreeMap<VdevId, RangeSet>,
    /// For each deduplicated block, by its first address: its pointers, and the most copies in any.
    pub references: HashMap<Dva, (u64, usize)>,
    /// The entries of the block reference tables.
    pub cloned: BTreeMap<(VdevId, VdevOffset), ClonedBlock>,
    /// The first fault that makes the set of allocated ranges uncertain.
    pub(super) doubt: Option<String>,
    pub(super) miscounts: Vec<String>,
}

#[derive(Default)]
pub struct ClonedBlock {
    /// The references beyond the first that its entry counts, and how many of them are yet to be met.
    pub clones: u64,
    pub unmet: u64,
    pub has_first: bool,
    /// What it is charged.
    pub size: u64,
}

impl Audit {
    pub fn fault(&mut self, text: String) {
        self.doubt.get_or_insert_with(|| text.clone());
        self.record(text);
    }

    /// A fault in a count that does not change what is in use.
    pub fn miscount(&mut self, text: String) {
        if self.miscounts.len() < MAX_FAULTS {
            self.miscounts.push(text.clone());
        }
        self.record(text);
    }

    fn record(&mut self, text: String) {
        self.report.fault_count += 1;
        if self.report.faults.len() < MAX_FAULTS {
            self.report.faults.push(text);
        }
    }

    /// Counts a block's copies as in use, but for the first `known`. A `fast_dedup` entry can gain
    /// copies that its older pointers lack.
    pub async fn occupy_copies(
        &mut self,
        store: &Store,
        pointer: &BlockPointer,
        known: usize,
    ) -> Result<()> {
        if known > 0 && (pointer.is_gang() || known >= pointer.dvas().count()) {
            return Ok(());
        }
        let tree = store.tree();
        for extent in store.extents(&tree, pointer).await?.into_iter().skip(known) {
            let mark = |hop: Extent| self.mapped.entry(hop.vdev).or_default().insert(hop.range());
            tree.resolve(extent, mark)?.into_iter().for_each(|piece| self.occupy(piece));
        }
        Ok(())
    }

    /// Counts a range of a concrete vdev as in use.
    pub fn occupy(&mut self, extent: Extent) {
        let used = self.used.entry(extent.vdev).or_default();
        let is_taken = used.overlaps(extent.range());
        used.insert(extent.range());
        if is_taken {
            self.fault(format!("{extent} is used twice"));
        }
    }
}
