//! `vol list`, `vol holds`, and what `vol create` and `vol destroy` say.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Column, Style, Table, calendar, document, printable, properties};
use crate::cli::properties::{DATASET, Owner, Picked, kind_name};
use crate::cli::session::pool_of;
use crate::pool::api::{DatasetInfo, HoldInfo, Property, Value};
use crate::units::format_size;

pub fn list(datasets: &[DatasetInfo], columns: &[String], style: Style) -> String {
    let mut table = Table::new(columns.iter().map(|name| style.column(&DATASET, name)));
    for dataset in datasets {
        table.push(columns.iter().map(|name| style.property(name, &dataset.value(name))));
    }
    table.render(style)
}

pub fn json(command: &str, picked: &[Picked<'_, DatasetInfo>], style: Style) -> String {
    let datasets = picked.iter().map(|(dataset, shown)| {
        let mut entry = json!({
            "name": dataset.name,
            "type": kind_name(dataset.kind).to_uppercase(),
            "pool": pool_of(&dataset.name),
            "createtxg": style.json_value(&dataset.value("createtxg")),
        });
        if let Some((parent, snapshot)) = dataset.name.split_once('@') {
            entry["dataset"] = parent.into();
            entry["snapshot_name"] = snapshot.into();
        }
        entry["properties"] = properties::json(shown, style);
        (dataset.name.clone(), entry)
    });
    document(command, "datasets", datasets)
}

pub fn holds(holds: &[HoldInfo], style: Style) -> String {
    if style.json {
        let mut by_snapshot = BTreeMap::new();
        for HoldInfo { snapshot, tag, time } in holds {
            let empty = || json!({ "name": snapshot, "holds": {} });
            by_snapshot.entry(snapshot.clone()).or_insert_with(empty)["holds"][tag] =
                json!({ "tag": tag, "timestamp": style.json_value(&Value::Time(*time)) });
        }
        return document("zfs holds", "datasets", by_snapshot);
    }
    let mut table = Table::new(["NAME", "TAG", "TIMESTAMP"].map(Column::left));
    for HoldInfo { snapshot, tag, time } in holds {
        let time =
            if style.exact { time.to_string() } else { calendar::with_two_digit_hour(*time) };
        table.push([snapshot.clone(), tag.clone(), time]);
    }
    table.render(style)
}

pub fn creation(name: &str, properties: &[Property], is_dry_run: bool, is_exact: bool) -> String {
    let (start, before, between) = match (is_exact, is_dry_run) {
        (true, _) => ("create\t", "property\t", '\t'),
        (_, true) => ("would create ", "\t", '='),
        _ => ("create ", "\t", '='),
    };
    let exact = Style { exact: true, ..Style::default() };
    let line = |it: &Property| {
        format!("{before}{}{between}{}\n", it.name, printable(&exact.value(&it.value)))
    };
    format!("{start}{name}\n{}", String::from_iter(properties.iter().map(line)))
}

pub fn destruction(
    names: &[String],
    reclaimed: Option<u64>,
    is_dry_run: bool,
    is_exact: bool,
) -> String {
    let line = |verb: &str, object: String| match (is_exact, is_dry_run) {
        (true, _) => format!("{verb}\t{object}\n"),
        (_, true) => format!("would {verb} {object}\n"),
        _ => format!("will {verb} {object}\n"),
    };
    let size = |bytes: u64| if is_exact { bytes.to_string() } else { format_size(bytes) };
    names
        .iter()
        .map(|name| line("destroy", printable(name)))
        .chain(reclaimed.map(|bytes| line("reclaim", size(bytes))))
        .collect()
}
