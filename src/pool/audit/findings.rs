//! The space that a walk of the whole pool has found in use, and the faults that it met.

use std::collections::{BTreeMap, HashMap};

use crate::format::block_pointer::Dva;
use crate::format::{RangeSet, VdevId};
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
    /// The pointers to each deduplicated block, by its first address.
    pub references: HashMap<Dva, u64>,
    /// The first fault that makes the set of allocated ranges uncertain.
    pub(super) doubt: Option<String>,
    pub(super) miscounts: Vec<String>,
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
