//! Auditing the dedup tables for `inspect check`, and the minimal reading of `fast_dedup` tables.

use std::collections::BTreeMap;

use super::table::{CHECKSUMS, Class, Part, Table, figures};
use crate::error::{Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{self, DITTO_SLOT, DedupKey, DedupSlot, DedupStat, Histogram, LogPhys};
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::object::{DIRECTORY, Mos, Objects};
use crate::pool::audit::Audit;

/// Accounts for a block that only a table knows of.
async fn occupy(mos: &Objects, audit: &mut Audit, pointer: &BlockPointer) -> Result<()> {
    let tree = mos.store.tree();
    for extent in mos.store.extents(&tree, pointer).await? {
        let mark = |hop: crate::vdev::Extent| {
            audit.mapped.entry(hop.vdev).or_default().insert(hop.range());
        };
        tree.resolve(extent, mark)?.into_iter().for_each(|piece| audit.occupy(piece));
    }
    Ok(())
}

async fn audit_part(mos: &Objects, class: Class, part: &Part, audit: &mut Audit) -> Result<()> {
    let (tree, mut histogram, mut position) = (mos.store.tree(), Histogram::default(), Some(0));
    while let Some(hash) = position {
        let entries;
        (entries, position) = part.page(mos, hash).await?;
        for (key, entry) in entries {
            histogram.add(&figures(&tree, part.kind, &key, &entry));
            for (index, slot) in entry.0.iter().enumerate().filter(|(_, slot)| slot.is_used()) {
                let (address, stated) = (slot.dvas[0], slot.references);
                let found = audit.references.remove(&address).unwrap_or(0);
                if index == DITTO_SLOT {
                    occupy(mos, audit, &key.pointer(part.kind, slot)).await?;
                } else if found != stated || found == 0 {
                    let text = format!(
                        "{address} has {found} references, but the dedup table counts {stated}"
                    );
                    if found > stated {
                        audit.fault(text)
                    } else {
                        audit.miscount(text)
                    }
                    // Count the block as in use: a new write can still be deduplicated against it.
                    if found == 0 {
                        occupy(mos, audit, &key.pointer(part.kind, slot)).await?;
                    }
                } else if class != Class::Ditto && Class::of(&entry) != Some(class) {
                    audit.fault(format!("{address} is in the wrong class of the dedup table"));
                }
            }
        }
    }
    if histogram != part.histogram {
        audit.fault("the dedup table's statistics do not match its entries".into());
    }
    Ok(())
}

pub(super) async fn audit(mos: &Mos, table: &Table, audit: &mut Audit) -> Result<()> {
    for (class, part) in table.parts() {
        audit_part(mos, class, part, audit).await?;
    }
    if mos.features.is_active(Feature::FastDedup) {
        for kind in CHECKSUMS {
            for (key, slot) in unreferenced(mos, kind).await? {
                occupy(mos, audit, &key.pointer(kind, &slot)).await?;
            }
        }
        return Ok(());
    }
    // Under `fast_dedup`, OpenZFS may have pruned the entries with a single reference.
    let allowed = u64::from(mos.features.is_enabled(Feature::FastDedup));
    let mut unlisted: Vec<_> = audit.references.drain().filter(|&(_, n)| n > allowed).collect();
    unlisted.sort_unstable_by_key(|(address, _)| address.to_words());
    for (address, count) in unlisted {
        audit.fault(format!("{address} has {count} references, but is not in the dedup table"));
    }
    Ok(())
}

/// The blocks that a `fast_dedup` table will free when its logs are flushed.
async fn unreferenced(mos: &Objects, kind: ChecksumKind) -> Result<BTreeMap<DedupKey, DedupSlot>> {
    let mut slots = BTreeMap::new();
    let Some(directory) = mos.get_object(DIRECTORY, &format!("DDT-{}", kind.name())).await? else {
        return Ok(slots);
    };
    let mut logs = Vec::new();
    for name in [0, 1].map(|number| format!("DDT-log-{}-{number}", kind.name())) {
        if let Some(log) = mos.get_object(directory, &name).await? {
            logs.push((log, mos.dnode(log).await?));
        }
    }
    // The one that is being flushed is the older.
    logs.sort_by_key(|(_, dnode)| !LogPhys::from_bytes(&dnode.bonus).is_flushing());
    for (log, dnode) in logs {
        let (phys, size) = (LogPhys::from_bytes(&dnode.bonus), dnode.block_size as u64);
        if phys.length.div_ceil(size) > dnode.used.saturating_add(1) {
            damaged!("dedup log {log} cannot be {} bytes long", phys.length);
        }
        for offset in (0..phys.length).step_by(dnode.block_size) {
            for (key, slot) in dedup::log_records(&mos.read(log, offset, size).await?) {
                if slot.is_used() && slot.references == 0 && !phys.has_flushed(&key) {
                    slots.insert(key, slot);
                } else {
                    slots.remove(&key);
                }
            }
        }
    }
    Ok(slots)
}

/// The sums of the `fast_dedup` tables, excluding what is still in their logs.
pub(super) async fn fast_figures(mos: &Objects) -> Result<DedupStat> {
    let mut totals = Vec::new();
    if let Some(statistics) = mos.get_object(DIRECTORY, DirectoryKey::DdtStatistics).await? {
        for entry in mos.entries(statistics).await? {
            if mos.get(DIRECTORY, entry.key).await?.is_none() {
                let words = entry.value.as_words().unwrap_or_default();
                totals.push(Histogram::from_words(&words).total());
            }
        }
    }
    Ok(DedupStat::sum(totals))
}
