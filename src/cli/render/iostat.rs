//! `pool iostat`: the difference between two samples, or the counts since the import.

use std::time::Duration;

use serde_json::{Value as Json, json};

use super::vdevs::{self, Line, Naming};
use super::{Column, Style, Table, document, pools};
use crate::cli::properties::{Owner, number};
use crate::pool::api::{Class, IoCounts, PoolStatus, Value, VdevStatus};

/// Each group's heading, with the heading and the JSON key of its two columns.
const GROUPS: [(&str, [(&str, &str); 2]); 4] = [
    ("capacity", [("alloc", "allocated"), (" free", "free")]),
    ("operations", [(" read", "reads"), ("write", "writes")]),
    ("bandwidth", [(" read", "read_bytes"), ("write", "written_bytes")]),
    ("total_wait", [(" read", "read_wait_ns"), ("write", "write_wait_ns")]),
];

pub struct View {
    /// Set if vdevs are shown.
    pub vdevs: Option<Naming>,
    pub latency: bool,
    pub has_heading: bool,
    pub style: Style,
}

/// In the order of the columns.
type Figures = [Option<u64>; 8];

/// The counts of some vdevs, each now and before, as rates.
fn figures(
    space: [Option<u64>; 2],
    counts: &[(IoCounts, IoCounts)],
    interval: Duration,
) -> Figures {
    let grown = |field: fn(&IoCounts) -> u64| {
        counts
            .iter()
            .map(|(now, then)| u128::from(field(now).saturating_sub(field(then))))
            .sum::<u128>()
    };
    let quotient = |amount: u128, divisor| amount.checked_div(divisor)?.try_into().ok();
    let rate = |field| {
        quotient(grown(field) * 1_000_000_000 + interval.as_nanos() / 2, interval.as_nanos())
    };
    [
        space[0],
        space[1],
        rate(|io| io.reads),
        rate(|io| io.writes),
        rate(|io| io.read_bytes),
        rate(|io| io.written_bytes),
        quotient(grown(|io| io.read_nanoseconds), grown(|io| io.reads)),
        quotient(grown(|io| io.write_nanoseconds), grown(|io| io.writes)),
    ]
}

pub struct Change<'a> {
    pub pool: &'a PoolStatus,
    /// Without it, the interval began at the import.
    pub before: Option<&'a [PoolStatus]>,
    pub interval: Duration,
}

impl Change<'_> {
    /// A vdev that is new shows nothing yet: its counts may go back before the interval.
    fn counts(&self, vdev: &VdevStatus) -> (IoCounts, IoCounts) {
        let Some(before) = self.before else { return (vdev.io, IoCounts::default()) };
        let pools = before.iter().filter(|pool| pool.guid == self.pool.guid);
        let earlier = pools
            .flat_map(|pool| vdevs::all(&pool.vdevs))
            .find(|(other, _)| other.guid == vdev.guid);
        (vdev.io, earlier.map_or(vdev.io, |(earlier, _)| earlier.io))
    }

    fn of_vdev(&self, vdev: &VdevStatus) -> Figures {
        let free = vdev.space.map(|space| space.size.saturating_sub(space.allocated));
        figures(
            [vdev.space.map(|space| space.allocated), free],
            &[self.counts(vdev)],
            self.interval,
        )
    }

    fn of_pool(&self) -> Figures {
        let working = self.pool.vdevs.iter().filter(|vdev| vdev.class != Class::Spare);
        let counts: Vec<_> = working.map(|vdev| self.counts(vdev)).collect();
        figures(
            ["allocated", "free"].map(|name| number(&self.pool.value(name))),
            &counts,
            self.interval,
        )
    }
}

fn wait(nanoseconds: u64) -> String {
    let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1000, "us")];
    let (unit, name) =
        units.into_iter().find(|&(unit, _)| nanoseconds >= unit).unwrap_or((1, "ns"));
    format!("{}{name}", nanoseconds / unit)
}

impl View {
    fn groups(&self) -> &[(&str, [(&str, &str); 2])] {
        &GROUPS[..GROUPS.len() - usize::from(!self.latency)]
    }

    pub fn render<'a>(&self, changes: impl Iterator<Item = Change<'a>>) -> String {
        if self.style.json {
            return document("zpool iostat", "pools", changes.map(|change| self.json(&change)));
        }
        let columns = self
            .groups()
            .iter()
            .flat_map(|(_, pair)| pair.map(|(heading, _)| Column::right(heading)));
        let mut table = Table::new(std::iter::once(Column::left("pool      ")).chain(columns));
        for change in changes {
            table.push(self.row(change.pool.name.clone(), change.of_pool()));
            let Some(naming) = self.vdevs else { continue };
            for line in vdevs::lines(&change.pool.vdevs) {
                match line {
                    Line::Heading("spares") => break,
                    Line::Heading(heading) => table.push(self.row(heading.into(), [None; 8])),
                    Line::Vdev(depth, vdev) => {
                        let depth = if self.style.scripted { 0 } else { depth };
                        table.push_nested(depth, self.row(naming.name(vdev), change.of_vdev(vdev)));
                    }
                }
            }
        }
        if self.style.scripted { table.render(self.style) } else { self.framed(&table) }
    }

    fn row(&self, name: String, figures: Figures) -> Vec<String> {
        let cell = |(index, figure): (usize, Option<u64>)| match (index, figure) {
            (_, None) => "-".into(),
            (0 | 1, Some(bytes)) => self.style.bytes(bytes),
            (6.., Some(nanoseconds)) if !self.style.exact => wait(nanoseconds),
            (_, Some(count)) => self.style.count(count),
        };
        let cells = figures.into_iter().enumerate().take(2 * self.groups().len()).map(cell);
        std::iter::once(name).chain(cells).collect()
    }

    fn framed(&self, table: &Table) -> String {
        let (widths, mut lines) = (table.widths(), table.aligned());
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect::<Vec<_>>().join("  ");
        let heading = lines.remove(0);
        if self.vdevs.is_some() || lines.len() > 1 {
            lines.push(rule.clone());
        }
        if self.has_heading {
            let spans = widths[1..].chunks(2).map(|pair| pair[0] + 2 + pair[1]);
            let titles = self
                .groups()
                .iter()
                .zip(spans)
                .map(|((title, _), span)| format!("  {title:^span$}"));
            let titles = " ".repeat(widths[0]) + titles.collect::<String>().trim_end();
            lines.splice(..0, [titles, heading, rule]);
        }
        lines.into_iter().map(|line| line + "\n").collect()
    }

    fn json(&self, change: &Change<'_>) -> (String, Json) {
        let exact = Style { exact: true, ..self.style };
        let add = |figures: Figures, entry: &mut Json| {
            for ((_, key), figure) in self.groups().iter().flat_map(|(_, pair)| pair).zip(figures) {
                entry[key] = exact.json_value(&figure.map_or(Value::Absent, Value::Number));
            }
        };
        let mut entry = pools::json_identity(change.pool, self.style);
        entry["interval_seconds"] = json!(change.interval.as_secs_f64());
        add(change.of_pool(), &mut entry);
        if let Some(naming) = self.vdevs {
            let details = |vdev: &VdevStatus, entry: &mut Json| add(change.of_vdev(vdev), entry);
            for (key, trees) in vdevs::json(&change.pool.vdevs, naming, self.style, &details) {
                entry[key] = trees;
            }
        }
        (change.pool.name.clone(), entry)
    }
}
