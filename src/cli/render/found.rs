//! The pools that `pool import` finds.

use serde_json::json;

use super::vdevs::{self, Line, Naming};
use super::{Column, Style, Table, document, section};
use crate::pool::api::{FoundPool, Health};

const LABEL_WIDTH: usize = 6;

pub fn render(pools: &[FoundPool], style: Style) -> String {
    if !style.json {
        return pools.iter().map(|pool| text(pool, style)).collect::<Vec<_>>().join("\n");
    }
    // Keyed by guid, since names may repeat.
    let entries = pools.iter().map(|pool| {
        let mut entry = json!({
            "name": pool.name,
            "pool_guid": style.json_number(pool.guid.0),
            "state": pool.health.name(),
            "destroyed": pool.is_destroyed,
            "exported": pool.is_exported,
            "other_host": pool.other_host,
            "problems": pool.problems,
        });
        for (key, trees) in vdevs::json(&pool.vdevs, Naming::default(), style, &|_, _| {}) {
            entry[key] = trees;
        }
        (pool.guid.to_string(), entry)
    });
    document("zpool import", "pools", entries)
}

fn action(pool: &FoundPool, style: Style) -> String {
    if !matches!(pool.health, Health::Online | Health::Degraded) {
        return "It cannot be imported as it is. '-d DIR' looks for members elsewhere.".into();
    }
    let flags = [(pool.is_destroyed, " -D"), (pool.other_host.is_some(), " -f")];
    let flags: String =
        flags.iter().filter(|(is_needed, _)| *is_needed).map(|(_, flag)| *flag).collect();
    // Programs take this phrase to mean that an import is safe.
    if style.openzfs && pool.other_host.is_none() {
        return "The pool can be imported using its name or numeric identifier.".into();
    }
    let condition =
        if pool.other_host.is_some() { "Once that host is done with it, import" } else { "Import" };
    format!("{condition} it by its name or id with 'zublk pool import{flags}'.")
}

fn text(pool: &FoundPool, style: Style) -> String {
    let state = pool.health.name();
    let other_host =
        pool.other_host.iter().map(|host| format!("It was last used by {host}, and not exported."));
    let sections = [
        ("pool", vec![pool.name.clone()]),
        ("id", vec![pool.guid.to_string()]),
        ("state", vec![format!("{state}{}", if pool.is_destroyed { " (DESTROYED)" } else { "" })]),
        ("status", other_host.chain(pool.problems.iter().cloned()).collect()),
        ("action", vec![action(pool, style)]),
    ];
    let head: String =
        sections.iter().map(|(name, lines)| section(name, LABEL_WIDTH, lines)).collect();
    let mut table = Table::new(["", "", ""].map(Column::left));
    table.push([pool.name.clone(), state.into()]);
    for line in vdevs::lines(&pool.vdevs) {
        match line {
            Line::Heading(heading) => table.push([heading.into()]),
            Line::Vdev(depth, vdev) => {
                let (state, remark) = vdevs::state_and_remark(vdev);
                table.push_nested(
                    depth,
                    [Naming::default().name(vdev), state.into(), remark.into()],
                );
            }
        }
    }
    format!("{head}config:\n\n{}", vdevs::indented(table.aligned().into_iter().skip(1)))
}
