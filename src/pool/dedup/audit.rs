//! Auditing the dedup tables, for `inspect check` and for rebuilding the space maps.

use std::collections::BTreeSet;

use super::table::{Table, figures};
use crate::error::Result;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{DITTO_SLOT, DedupClass, DedupEntry, DedupKey, Histogram};
use crate::format::feature::Feature;
use crate::object::Mos;
use crate::pool::audit::Audit;

/// Compares an entry's counts with the pointers that were found, and accounts for the copies that
/// none of them has.
async fn audit_entry(
    mos: &Mos,
    audit: &mut Audit,
    (kind, key): (ChecksumKind, &DedupKey),
    entry: &DedupEntry,
    is_logged: bool,
) -> Result<()> {
    for (index, slot) in entry.0.iter().enumerate().filter(|(_, slot)| slot.is_used()) {
        let (address, stated) = (slot.dvas[0], slot.references);
        let (found, copies) = audit.references.remove(&address).unwrap_or_default();
        audit.occupy_copies(&mos.store, &key.pointer(kind, slot), copies).await?;
        // OpenZFS frees a logged block with no references when it flushes the log.
        if index != DITTO_SLOT && (found != stated || (found == 0 && !is_logged)) {
            let text =
                format!("{address} has {found} references, but the dedup table counts {stated}");
            if found > stated { audit.fault(text) } else { audit.miscount(text) }
        }
    }
    Ok(())
}

fn check_slots(audit: &mut Audit, (kind, key): (ChecksumKind, &DedupKey), entry: &DedupEntry) {
    for (index, slot) in entry.0.iter().enumerate().filter(|(_, slot)| slot.is_used()) {
        let pointer = key.pointer(kind, slot);
        if index != DITTO_SLOT && !pointer.is_gang() && pointer.dvas().count() != index {
            audit.miscount(format!(
                "{} is in the wrong slot of the dedup table; 'zublk vol rewrite' mends that",
                slot.dvas[0]
            ));
        }
    }
}

pub(super) async fn audit(mos: &Mos, table: &Table, audit: &mut Audit) -> Result<()> {
    let (tree, mut outdated) = (mos.store.tree(), BTreeSet::new());
    for (class, part) in table.parts() {
        let (kind, mut histogram, mut position) = (part.kind, Histogram::default(), Some(0));
        while let Some(hash) = position {
            let entries;
            (entries, position) = part.page(mos, hash).await?;
            for (key, entry) in entries {
                let logged = table.logged(kind, &key);
                if logged.is_some() {
                    outdated.insert((kind, key));
                } else {
                    histogram.add(&figures(&tree, kind, &key, &entry));
                    if !part.is_flat() {
                        check_slots(audit, (kind, &key), &entry);
                    }
                    audit_entry(mos, audit, (kind, &key), &entry, false).await?;
                }
                let right = logged.map_or(entry.class().or(Some(class)), |logged| logged.class);
                if class != DedupClass::Ditto && right != Some(class) {
                    let address = entry.slots().next().copied().unwrap_or_default().dvas[0];
                    audit.fault(format!("{address} is in the wrong class of the dedup table"));
                }
            }
        }
        if histogram != part.histogram {
            audit.fault("the dedup table's statistics do not match its entries".into());
        }
    }
    for fast in table.fast.values() {
        for (key, logged) in fast.logged() {
            if logged.class.is_some() && !outdated.contains(&(fast.kind, *key)) {
                audit.fault("the dedup log replaces an entry that the table lacks".into());
            }
            audit_entry(mos, audit, (fast.kind, key), &DedupEntry::flat(logged.slot), true).await?;
        }
    }
    // Under `fast_dedup`, OpenZFS may have pruned the entries with a single reference.
    let allowed = u64::from(mos.features.is_enabled(Feature::FastDedup));
    let mut unlisted: Vec<_> = audit.references.drain().filter(|(_, it)| it.0 > allowed).collect();
    unlisted.sort_unstable_by_key(|(address, _)| address.to_words());
    for (address, (count, _)) in unlisted {
        audit.fault(format!("{address} has {count} references, but is not in the dedup table"));
    }
    Ok(())
}
