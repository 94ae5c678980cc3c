//! `pool list`.

use serde_json::{Value as Json, json};

use super::vdevs::{self, Line, Naming};
use super::{Style, Table, document, hundredths_of_percent, percent, properties};
use crate::cli::properties::{Owner, POOL, Picked, pick};
use crate::pool::api::{PoolStatus, Property, Source, Value, VdevStatus};

/// What zpool shows of a vdev, whatever the pool's columns are.
const VDEV_COLUMNS: [&str; 9] = [
    "size",
    "allocated",
    "free",
    "checkpoint",
    "expandsize",
    "fragmentation",
    "capacity",
    "dedupratio",
    "health",
];

/// With `naming`, each pool's vdevs follow it.
pub fn list(
    pools: &[PoolStatus],
    columns: &[String],
    naming: Option<Naming>,
    style: Style,
) -> String {
    if style.json {
        return json("zpool list", &pick(pools, columns), naming, style);
    }
    // Vdevs need somewhere to put their names.
    let lacks_name = columns.first().is_none_or(|first| first != "name");
    let extra = (naming.is_some() && lacks_name && !style.openzfs).then_some("name");
    let columns: Vec<_> = extra.into_iter().chain(columns.iter().map(String::as_str)).collect();
    let mut table = Table::new(columns.iter().map(|name| style.column(&POOL, name)));
    let of_vdevs = if style.openzfs { &VDEV_COLUMNS[..] } else { &columns[1..] };
    for pool in pools {
        table.push(columns.iter().map(|name| style.property(name, &pool.value(name))));
        let Some(naming) = naming else { continue };
        for line in vdevs::lines(&pool.vdevs) {
            let (depth, name, vdev) = match line {
                Line::Heading("spares") if style.openzfs => (0, "spare".into(), None),
                Line::Heading(heading) => (0, heading.into(), None),
                Line::Vdev(depth, vdev) => (depth, naming.name(vdev), Some(vdev)),
            };
            let cell = |&column: &&str| match (vdev, column) {
                (Some(VdevStatus { space: Some(space), .. }), "capacity") if !style.exact => {
                    fine_percent(space.allocated, space.size)
                }
                (Some(VdevStatus { disk_size: Some(size), .. }), "size") if style.openzfs => {
                    style.bytes(*size)
                }
                _ => {
                    style.property(column, &vdev.map_or(Value::Absent, |it| vdev_value(it, column)))
                }
            };
            table.push_nested(depth, std::iter::once(name).chain(of_vdevs.iter().map(cell)));
        }
    }
    table.render(style)
}

/// Three digits, as zpool shows a vdev's capacity.
fn fine_percent(part: u64, whole: u64) -> String {
    match hundredths_of_percent(part, whole) {
        share @ ..1000 => format!("{}.{:02}%", share / 100, share % 100),
        share @ ..10_000 => format!("{}.{}%", share / 100, share % 100 / 10),
        _ => "100%".into(),
    }
}

fn vdev_value(vdev: &VdevStatus, property: &str) -> Value {
    let unless_zero = |bytes| if bytes == 0 { Value::Absent } else { Value::Bytes(bytes) };
    match (property, vdev.space) {
        ("health", _) => Value::Text(vdevs::state_and_remark(vdev).0.into()),
        ("guid", _) => Value::Number(vdev.guid.0),
        ("size", Some(space)) => Value::Bytes(space.size),
        ("size", None) => vdev.disk_size.map_or(Value::Absent, Value::Bytes),
        ("allocated", Some(space)) => Value::Bytes(space.allocated),
        ("free", Some(space)) => Value::Bytes(space.size.saturating_sub(space.allocated)),
        ("checkpoint", Some(space)) => unless_zero(space.checkpoint),
        ("expandsize", Some(space)) => unless_zero(space.expandable),
        ("fragmentation", Some(space)) => space.fragmentation.map_or(Value::Absent, Value::Percent),
        ("capacity", Some(space)) => Value::Percent(percent(space.allocated, space.size)),
        _ => Value::Absent,
    }
}

pub(super) fn json_identity(pool: &PoolStatus, style: Style) -> Json {
    json!({
        "name": pool.name,
        "type": "POOL",
        "state": pool.health.name(),
        "pool_guid": style.json_number(pool.guid.0),
    })
}

pub fn json(
    command: &str,
    picked: &[Picked<'_, PoolStatus>],
    naming: Option<Naming>,
    style: Style,
) -> String {
    let pools = picked.iter().map(|(pool, shown)| {
        let mut entry = json_identity(pool, style);
        entry["properties"] = properties::json(shown, style);
        let details = |vdev: &VdevStatus, entry: &mut Json| {
            let own = |Property { name, .. }: &Property| {
                Property::new(name, vdev_value(vdev, name), Source::None)
            };
            entry["properties"] =
                properties::json(&shown.iter().map(own).collect::<Vec<_>>(), style);
        };
        for (key, trees) in
            naming.into_iter().flat_map(|naming| vdevs::json(&pool.vdevs, naming, style, &details))
        {
            entry[key] = trees;
        }
        (pool.name.clone(), entry)
    });
    document(command, "pools", pools)
}
