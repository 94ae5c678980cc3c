//! Auditing the block reference tables, for `inspect check` and for rebuilding the space maps.

use std::collections::BTreeMap;

use super::Clones;
use crate::error::{Result, damaged};
use crate::format::VdevOffset;
use crate::object::Mos;
use crate::object::zap::Key;
use crate::pool::audit::{Audit, ClonedBlock};

impl Clones {
    /// Tells the audit of every entry, before it meets any pointer.
    pub(in crate::pool) async fn begin_audit(&self, mos: &Mos, audit: &mut Audit) -> Result<()> {
        for (&vdev, table) in &self.tables {
            let (mut counts, mut position) = (BTreeMap::<u64, u16>::new(), Some(0));
            while let Some(hash) = position {
                let entries;
                (entries, position) = mos.page(table.phys.entries, hash).await?;
                for entry in entries {
                    let words = if let Key::Words(words) = &entry.key { &words[..] } else { &[] };
                    let &[offset] = words else {
                        damaged!("the table of cloned blocks of vdev {vdev} has a bad key");
                    };
                    let (offset, clones) = (VdevOffset(offset), table.decode(&entry.value)?);
                    let count = counts.entry(table.region_of(offset)).or_default();
                    *count = count.saturating_add(1);
                    let block = ClonedBlock { clones, unmet: clones, ..ClonedBlock::default() };
                    audit.cloned.insert((vdev, offset), block);
                }
            }
            if counts != table.counts {
                audit.fault(format!(
                    "the cloned blocks of vdev {vdev} are not where it counts them"
                ));
            }
        }
        Ok(())
    }

    pub(in crate::pool) fn end_audit(&self, audit: &mut Audit) {
        let mut totals = BTreeMap::new();
        for ((vdev, offset), block) in std::mem::take(&mut audit.cloned) {
            let ClonedBlock { clones, unmet, size, .. } = block;
            if unmet > 0 {
                audit.miscount(format!(
                    "{vdev}:{:x} has {} clones, but the table counts {clones}",
                    offset.0,
                    clones - unmet
                ));
            }
            let (used, saved) = totals.entry(vdev).or_insert((0u64, 0u64));
            *used = used.saturating_add(size);
            *saved = saved.saturating_add(size.saturating_mul(clones));
        }
        for (vdev, table) in &self.tables {
            if totals.remove(vdev).unwrap_or_default() != (table.phys.used, table.phys.saved) {
                audit.miscount(format!("the totals of the cloned blocks of vdev {vdev} are wrong"));
            }
        }
    }
}
