//! Reporting and auditing the mappings of removed vdevs, for `zublk inspect`.

use std::sync::Arc;

use super::Removal;
use super::{Running, condense, obsolete};
use crate::error::{Context, Result};
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::{RangeSet, VdevOffset};
use crate::object::{DIRECTORY, bpobj};
use crate::pool::Pool;
use crate::pool::api::{MappingEntryReport, MappingReport};
use crate::pool::audit::Audit;
use crate::pool::indirect;
use crate::vdev::{Extent, Mapping, Top};

/// The obsolete bytes of each entry, from everywhere that they are recorded.
async fn obsolete_counts(pool: &Pool, top: &Top, mapping: &Mapping) -> Result<Vec<u32>> {
    let mos = &pool.dsl.mos;
    let entries = indirect::part(&top.node, ConfigKey::IndirectObject)?;
    let mut counts = indirect::read_counts(mos, entries, mapping).await?;
    let current = mos
        .get_object(indirect::part(&top.node, ConfigKey::TopZap)?, VdevZapKey::ObsoleteMap)
        .await?;
    let condensing =
        condense::read_record(mos).await?.filter(|record| record.vdev == u64::from(top.id.0));
    for map in current.into_iter().chain(condensing.map(|record| record.previous_obsolete_map)) {
        obsolete::count_map(mos, map, mapping, &mut counts).await?;
    }
    if let Some(list) = mos.get_object(DIRECTORY, DirectoryKey::ObsoleteBpobj).await? {
        bpobj::for_each(mos, list, async |pointer| match obsolete::place_of(&pointer) {
            Extent { vdev, offset, length } if vdev == top.id => {
                obsolete::count(mapping, &mut counts, offset, length)
            }
            _ => Ok(()),
        })
        .await?;
    }
    Ok(counts)
}

impl Removal {
    /// The mapping of a vdev that has been removed, or is being removed.
    fn mapping_of(&self, top: &Top) -> Option<Arc<Mapping>> {
        match &self.running {
            Some(Running::Mapped(mapped)) if mapped.vdev == top.id => Some(mapped.mapping.clone()),
            _ => top.node.mapping.clone(),
        }
    }

    pub async fn mapping_reports(&self, pool: &Pool) -> Result<Vec<MappingReport>> {
        let mut reports = Vec::new();
        for top in &pool.store.tree().tops {
            let Some(mapping) = self.mapping_of(top) else { continue };
            let counts = obsolete_counts(pool, top, &mapping).await.at(|| top.name())?;
            let entries =
                mapping.entries().iter().zip(counts).map(|(entry, count)| MappingEntryReport {
                    source: entry.source.0,
                    length: entry.destination.asize,
                    destination_vdev: entry.destination.vdev,
                    destination: entry.destination.offset.0,
                    obsolete: count.into(),
                });
            let births = mapping.births.iter().map(|birth| (birth.end, birth.txg)).collect();
            reports.push(MappingReport { vdev: top.id, births, entries: entries.collect() });
        }
        Ok(reports)
    }

    /// Accounts for a running removal's copies, and checks the obsolete counts against the block
    /// pointers.
    pub(super) async fn audit_mappings(&self, pool: &Pool, audit: &mut Audit) -> Result<()> {
        for top in &pool.store.tree().tops {
            let Some(mapping) = self.mapping_of(top) else { continue };
            let reached = if top.is_concrete() { &audit.used } else { &audit.mapped };
            let reached = reached.get(&top.id).cloned().unwrap_or_default();
            if top.is_concrete() {
                self.audit_copies(audit, &mapping, &reached)?;
            }
            let zap = indirect::part(&top.node, ConfigKey::TopZap)?;
            let is_precise =
                pool.dsl.mos.get_word(zap, VdevZapKey::ObsoleteCountsArePrecise).await?.is_some();
            let counts = obsolete_counts(pool, top, &mapping).await.at(|| top.name())?;
            for (entry, count) in mapping.entries().iter().zip(counts) {
                let source =
                    Extent { vdev: top.id, offset: entry.source, length: entry.destination.asize };
                let live: u64 =
                    reached.within(source.range()).map(|part| part.end - part.start).sum();
                let (count, unreached) = (u64::from(count), source.length - live);
                if count > unreached || (is_precise && count < unreached) {
                    audit.miscount(format!(
                        "{count} bytes of the mapping entry {source} are counted as obsolete, \
                         but {unreached} are unreferenced"
                    ));
                }
            }
        }
        Ok(())
    }

    fn audit_copies(&self, audit: &mut Audit, mapping: &Mapping, used: &RangeSet) -> Result<()> {
        for range in used.within(0..mapping.end()) {
            for part in mapping.translate(VdevOffset(range.start), range.end - range.start) {
                audit.occupy(part?.1);
            }
        }
        let record = &self.record;
        let left: u64 =
            used.within(mapping.end()..u64::MAX).map(|part| part.end - part.start).sum();
        if record.copied.checked_add(left) != Some(record.to_copy) {
            audit.miscount(format!(
                "the removal has done {} of {} bytes, yet {left} are left",
                record.copied, record.to_copy
            ));
        }
        Ok(())
    }
}
