//! The tree of vdevs, as several commands show it.

use std::path::Path;

use clap::Args;
use serde_json::{Value as Json, json};

use super::{Column, Style, Table, object};
use crate::cli::arguments::DEVICE_FOLDERS;
use crate::pool::api::{Class, Health, Layout, PoolStatus, VdevSpec, VdevStatus};

/// In zpool's order, with each one's heading.
const CLASSES: [(Class, &str); 6] = [
    (Class::Normal, "vdevs"),
    (Class::Dedup, "dedup"),
    (Class::Special, "special"),
    (Class::Log, "logs"),
    (Class::Cache, "cache"),
    (Class::Spare, "spares"),
];

#[derive(Args, Clone, Copy, Default)]
pub struct Naming {
    /// Name members by their whole paths
    #[arg(short = 'P')]
    pub whole_paths: bool,
    /// Name vdevs by their guids
    #[arg(short)]
    pub guids: bool,
    /// Name members by the devices that their paths lead to
    #[arg(short = 'L')]
    pub follows_links: bool,
}

impl Naming {
    pub(super) fn name(self, vdev: &VdevStatus) -> String {
        if self.guids {
            return vdev.guid.to_string();
        }
        match vdev.name.rsplit_once('/') {
            Some((folder, name)) if !self.whole_paths && DEVICE_FOLDERS.contains(&folder) => {
                name.into()
            }
            _ => vdev.name.clone(),
        }
    }
}

pub(super) enum Line<'a> {
    Heading(&'static str),
    /// Top-level vdevs have a depth of one.
    Vdev(usize, &'a VdevStatus),
}

/// What remains of a removed vdev is left out, as it has no disk.
fn of_class(vdevs: &[VdevStatus], class: Class) -> impl Iterator<Item = &VdevStatus> {
    vdevs.iter().filter(move |vdev| vdev.class == class && vdev.kind != "indirect")
}

/// What goes beneath the pool's own line.
pub(super) fn lines(vdevs: &[VdevStatus]) -> Vec<Line<'_>> {
    fn descend<'a>(vdev: &'a VdevStatus, depth: usize, lines: &mut Vec<Line<'a>>) {
        lines.push(Line::Vdev(depth, vdev));
        vdev.children.iter().for_each(|child| descend(child, depth + 1, lines));
    }
    let mut lines = Vec::new();
    for (class, heading) in CLASSES {
        if class != Class::Normal && of_class(vdevs, class).next().is_some() {
            lines.push(Line::Heading(heading));
        }
        of_class(vdevs, class).for_each(|vdev| descend(vdev, 1, &mut lines));
    }
    lines
}

/// Every vdev of the tree, each with whether it is top-level.
pub(super) fn all(vdevs: &[VdevStatus]) -> impl Iterator<Item = (&VdevStatus, bool)> {
    lines(vdevs).into_iter().filter_map(|line| match line {
        Line::Vdev(depth, vdev) => Some((vdev, depth == 1)),
        Line::Heading(_) => None,
    })
}

pub(super) fn class_name(class: Class) -> &'static str {
    match class {
        Class::Normal => "normal",
        Class::Special => "special",
        Class::Dedup => "dedup",
        Class::Log => "log",
        Class::Spare => "spare",
        Class::Cache => "l2cache",
    }
}

/// A healthy spare shows its remark, available or in use, as its state.
pub(super) fn state_and_remark(vdev: &VdevStatus) -> (&str, &str) {
    match vdev.remark.as_deref() {
        Some(state @ ("AVAIL" | "INUSE")) if vdev.health == Health::Online => (state, ""),
        remark => (vdev.health.name(), remark.unwrap_or("")),
    }
}

/// For each class that has vdevs, its key and its trees. `details` adds to each vdev's entry.
pub(super) fn json(
    vdevs: &[VdevStatus],
    naming: Naming,
    style: Style,
    details: &dyn Fn(&VdevStatus, &mut Json),
) -> Vec<(&'static str, Json)> {
    struct Writer<'a>(Naming, Style, &'a dyn Fn(&VdevStatus, &mut Json));
    impl Writer<'_> {
        fn trees<'a>(&self, vdevs: impl Iterator<Item = &'a VdevStatus>) -> Json {
            let Self(naming, style, details) = self;
            object(vdevs.map(|vdev| {
                let name = naming.name(vdev);
                let mut entry = json!({
                    "name": name,
                    "vdev_type": vdev.kind,
                    "guid": style.json_number(vdev.guid.0),
                    "class": class_name(vdev.class),
                    "state": state_and_remark(vdev).0,
                });
                if Path::new(&vdev.name).is_absolute() {
                    entry["path"] = vdev.name.as_str().into();
                }
                details(vdev, &mut entry);
                if !vdev.children.is_empty() {
                    entry["vdevs"] = self.trees(vdev.children.iter());
                }
                (name, entry)
            }))
        }
    }
    let writer = Writer(naming, style, details);
    let present = CLASSES.into_iter().filter(|&(class, _)| of_class(vdevs, class).next().is_some());
    let key = |class, heading| if class == Class::Cache { class_name(class) } else { heading };
    present
        .map(|(class, heading)| (key(class, heading), writer.trees(of_class(vdevs, class))))
        .collect()
}

/// The lines of a `config:` section.
pub(super) fn indented(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| format!("\t{line}\n")).collect()
}

pub fn would_create(pool: &str, vdevs: &[VdevSpec], style: Style) -> String {
    let words = if style.openzfs { "with the following layout" } else { "as" };
    format!("would create '{pool}' {words}:\n\n{}", plan(pool, vdevs))
}

/// The pool as `add` would leave it.
pub fn would_update(pool: &PoolStatus, new: &[VdevSpec], naming: Naming) -> String {
    let mut table = Table::new([Column::left(&pool.name)]);
    for (class, heading) in CLASSES {
        let old = Vec::from_iter(of_class(&pool.vdevs, class).cloned());
        if class != Class::Normal && (!old.is_empty() || new.iter().any(|it| it.class == class)) {
            table.push([heading.into()]);
        }
        for line in lines(&old) {
            if let Line::Vdev(depth, vdev) = line {
                table.push_nested(depth, [naming.name(vdev)]);
            }
        }
        new.iter().filter(|vdev| vdev.class == class).for_each(|vdev| push_spec(&mut table, vdev));
    }
    let tree = indented(table.aligned());
    format!("would update '{}' to the following configuration:\n\n{tree}", pool.name)
}

fn push_spec(table: &mut Table, vdev: &VdevSpec) {
    let group = match vdev.layout {
        Layout::Single => None,
        Layout::Mirror => Some("mirror".into()),
        Layout::Raidz { parity } => Some(format!("raidz{parity}")),
        Layout::Draid { parity, data, spares } => {
            let data = data.map(|data| format!(":{data}d")).unwrap_or_default();
            Some(format!("draid{parity}{data}:{}c:{spares}s", vdev.members.len()))
        }
    };
    let depth = 1 + usize::from(group.is_some());
    group.into_iter().for_each(|group| table.push_nested(1, [group]));
    for member in &vdev.members {
        table.push_nested(depth, [member.display().to_string()]);
    }
}

/// Vdevs that do not exist yet.
pub fn plan(pool: &str, vdevs: &[VdevSpec]) -> String {
    let mut table = Table::new([Column::left(pool)]);
    for (class, heading) in CLASSES {
        let mut vdevs = vdevs.iter().filter(|vdev| vdev.class == class).peekable();
        if class != Class::Normal && vdevs.peek().is_some() {
            table.push([heading.into()]);
        }
        vdevs.for_each(|vdev| push_spec(&mut table, vdev));
    }
    indented(table.aligned())
}
