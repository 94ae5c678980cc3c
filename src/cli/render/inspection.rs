//! Labels, uberblocks, mappings and the result of a check.

use serde_json::json;

use super::{Column, Style, Table, calendar, document, printable};
use crate::error::Result;
use crate::format::nvlist::NvList;
use crate::format::uberblock::Uberblock;
use crate::pool::api::{CheckReport, MappingReport};

/// Labels that say the same are shown once.
pub fn labels(labels: &[Result<NvList>], style: Style) -> String {
    if style.json {
        let entry = |label: &Result<NvList>| match label {
            Ok(config) => json!(config),
            Err(error) => json!({ "error": error.to_string() }),
        };
        let entries =
            labels.iter().enumerate().map(|(index, label)| (index.to_string(), entry(label)));
        return document("zublk inspect label", "labels", entries);
    }
    let mut groups: Vec<(String, Vec<usize>)> = Vec::new();
    for (index, label) in labels.iter().enumerate() {
        let text = match label {
            Ok(config) => config.to_string(),
            Err(error) => format!("    unreadable: {}\n", printable(&error.to_string())),
        };
        match groups.iter_mut().find(|(other, _)| *other == text) {
            Some((_, indices)) => indices.push(index),
            None => groups.push((text, vec![index])),
        }
    }
    let section =
        |(text, indices): &(String, Vec<usize>)| format!("LABEL {}\n{text}", joined(indices, " "));
    groups.iter().map(section).collect::<Vec<_>>().join("\n")
}

fn joined(numbers: &[usize], separator: &str) -> String {
    numbers.iter().map(usize::to_string).collect::<Vec<_>>().join(separator)
}

/// Each uberblock comes with its slot and the labels that hold it.
pub fn uberblocks(uberblocks: &[(Uberblock, usize, Vec<usize>)], style: Style) -> String {
    if style.json {
        let entries = uberblocks.iter().enumerate().map(|(index, (uberblock, slot, labels))| {
            let mut entry =
                json!({ "slot": slot, "labels": labels, "rootbp": uberblock.root.to_string() });
            let numbers = [
                ("txg", uberblock.txg.0),
                ("timestamp", uberblock.timestamp),
                ("version", uberblock.version),
                ("guid_sum", uberblock.guid_sum),
                ("checkpoint_txg", uberblock.checkpoint_txg.0),
                ("mmp_delay", uberblock.mmp_delay),
                ("mmp_config", uberblock.mmp_config),
            ];
            numbers.into_iter().for_each(|(key, number)| entry[key] = style.json_number(number));
            (index.to_string(), entry)
        });
        return document("zublk inspect uberblocks", "uberblocks", entries);
    }
    let headings = ["TXG", "SLOT", "LABELS", "TIME", "VERSION", "GUID_SUM", "CKPOINT", "MMP_SEQ"];
    let mut table =
        Table::new(headings.map(Column::right).into_iter().chain([Column::left("ROOT")]));
    for (uberblock, slot, labels) in uberblocks {
        let or_dash = |number: Option<u64>| number.map_or("-".into(), |number| number.to_string());
        table.push([
            uberblock.txg.to_string(),
            slot.to_string(),
            joined(labels, ","),
            if style.exact {
                uberblock.timestamp.to_string()
            } else {
                calendar::sortable(uberblock.timestamp)
            },
            uberblock.version.to_string(),
            uberblock.guid_sum.to_string(),
            or_dash(Some(uberblock.checkpoint_txg.0).filter(|&txg| txg != 0)),
            or_dash(uberblock.mmp_sequence().map(u64::from)),
            uberblock.root.dvas().map(|dva| dva.to_string()).collect::<Vec<_>>().join(" "),
        ]);
    }
    table.render(style)
}

pub fn mappings(mappings: &[MappingReport], style: Style) -> String {
    if style.json {
        let entries = mappings.iter().map(|mapping| (mapping.vdev.to_string(), json!(mapping)));
        return document("zublk inspect mapping", "vdevs", entries);
    }
    if mappings.is_empty() {
        return style.note("no vdev has been removed\n").into();
    }
    let sections = mappings.iter().map(|mapping| self::mapping(mapping, style));
    sections.collect::<Vec<_>>().join(style.note("\n"))
}

fn mapping(mapping: &MappingReport, style: Style) -> String {
    // Offsets are never rounded, and people know them in hexadecimal from zdb.
    let offset =
        |offset: u64| if style.exact { offset.to_string() } else { format!("{offset:#x}") };
    let mut entries = Table::new(
        ["VDEV", "OFFSET", "LENGTH", "TO_VDEV", "TO_OFFSET", "OBSOLETE"].map(Column::right),
    );
    let (mut mapped, mut obsolete) = (0u64, 0u64);
    for entry in &mapping.entries {
        (mapped, obsolete) =
            (mapped.saturating_add(entry.length), obsolete.saturating_add(entry.obsolete));
        entries.push([
            mapping.vdev.to_string(),
            offset(entry.source),
            style.bytes(entry.length),
            entry.destination_vdev.to_string(),
            offset(entry.destination),
            style.bytes(entry.obsolete),
        ]);
    }
    if style.scripted {
        return entries.render(style);
    }
    let mut births = Table::new(["UP_TO", "COPIED_IN_TXG"].map(Column::right));
    mapping.births.iter().for_each(|(end, txg)| births.push([offset(*end), txg.to_string()]));
    format!(
        "vdev {}: {} entries map {}, of which {} is obsolete\n\n{}\n{}",
        mapping.vdev,
        mapping.entries.len(),
        style.bytes(mapped),
        style.bytes(obsolete),
        births.render(style),
        entries.render(style),
    )
}

pub fn check(report: &CheckReport, style: Style) -> String {
    if style.json {
        let mut entry = json!(report);
        entry["guid"] = style.json_number(report.guid.0);
        return document("zublk inspect check", "pools", [(report.name.clone(), entry)]);
    }
    let figures = [
        ("pool", report.name.clone()),
        ("guid", report.guid.to_string()),
        ("version", report.version.to_string()),
        ("txg", report.txg.to_string()),
        ("blocks", report.blocks.to_string()),
        ("logical", style.bytes(report.logical)),
        ("physical", style.bytes(report.physical)),
        ("allocated", style.bytes(report.allocated)),
        ("space maps", style.bytes(report.mapped)),
        ("faults", report.fault_count.to_string()),
    ];
    let remarks = report.remarks.iter().map(|text| ("remark", text.clone()));
    let faults = report.faults.iter().map(|text| ("fault", text.clone()));
    let unlisted = report.fault_count.saturating_sub(report.faults.len() as u64);
    let more = (unlisted > 0).then(|| ("fault", format!("and {unlisted} more")));
    let line = |(name, text): (&str, String)| match printable(&text) {
        text if style.scripted => format!("{name}\t{text}\n"),
        text => format!("{name:>10}: {text}\n"),
    };
    figures.into_iter().chain(remarks).chain(faults).chain(more).map(line).collect()
}
