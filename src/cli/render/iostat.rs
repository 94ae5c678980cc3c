//! `pool iostat`: the difference between two samples, or the counts since the import.

use std::time::Duration;

use serde_json::{Value as Json, json};

use super::histograms::{Counts, Histogram};
use super::vdevs::{self, Line, Naming};
use super::{Column, Style, Table, document, pools};
use crate::cli::properties::{Owner, number};
use crate::format::Guid;
use crate::pool::api::{IoCounts, MemberTraffic, PoolStatus, Value, VdevStatus};

/// What a column shows: an index into [`Figures`], or a fixed figure.
#[derive(Clone, Copy)]
enum Cell {
    Figure(usize),
    Fixed(Option<u64>),
}

/// A heading over some columns, each with its own.
type Group = (&'static str, Vec<(&'static str, Cell)>);

/// The JSON keys of the figures.
const KEYS: [&str; 10] = [
    "allocated",
    "free",
    "reads",
    "writes",
    "read_bytes",
    "written_bytes",
    "read_wait_ns",
    "write_wait_ns",
    "active_reads",
    "active_writes",
];

#[derive(Default)]
pub struct View {
    /// Set if vdevs are shown.
    pub vdevs: Option<Naming>,
    /// If any, only these vdevs are shown.
    pub chosen: Vec<Guid>,
    pub latency: bool,
    pub queues: bool,
    pub histogram: Option<Histogram>,
    pub has_heading: bool,
    pub style: Style,
}

/// In the order of [`KEYS`].
type Figures = [Option<u64>; 10];

/// The counts of some vdevs, each now and before, as rates.
fn figures(
    space: [Option<u64>; 2],
    counts: &[(IoCounts, IoCounts)],
    under_way: [u64; 2],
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
        Some(under_way[0]),
        Some(under_way[1]),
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

    /// That of the members in a vdev, or else in the pool.
    fn traffic(&self, vdev: Option<&VdevStatus>) -> impl Iterator<Item = &MemberTraffic> {
        fn has(vdev: &VdevStatus, member: Guid) -> bool {
            vdev.guid == member || vdev.children.iter().any(|child| has(child, member))
        }
        self.pool.traffic.iter().filter(move |it| vdev.is_none_or(|vdev| has(vdev, it.member)))
    }

    fn under_way(&self, vdev: Option<&VdevStatus>) -> [u64; 2] {
        [0, 1].map(|way| self.traffic(vdev).map(|traffic| traffic.under_way[way]).sum())
    }

    /// The transfers in the interval. Over the time since the import, all of them.
    fn histogram(&self, kind: Histogram, vdev: Option<&VdevStatus>) -> Counts {
        let earlier = || self.before.into_iter().flatten().filter(|it| it.guid == self.pool.guid);
        let mut sums = Counts::default();
        for now in self.traffic(vdev) {
            let then = earlier().flat_map(|it| &it.traffic).find(|it| it.member == now.member);
            for (way, (sums, counts)) in sums.iter_mut().zip(kind.of(now)).enumerate() {
                sums.resize(sums.len().max(counts.len()), 0);
                for (power, (sum, count)) in sums.iter_mut().zip(counts).enumerate() {
                    let before = then.and_then(|then| kind.of(then)[way].get(power));
                    *sum += count.saturating_sub(before.copied().unwrap_or(0));
                }
            }
        }
        sums
    }

    fn of_vdev(&self, vdev: &VdevStatus) -> Figures {
        let free = vdev.space.map(|space| space.size.saturating_sub(space.allocated));
        figures(
            [vdev.space.map(|space| space.allocated), free],
            &[self.counts(vdev)],
            self.under_way(Some(vdev)),
            self.interval,
        )
    }

    fn of_pool(&self) -> Figures {
        let working = self.pool.vdevs.iter().filter(|vdev| !vdev.class.is_auxiliary());
        let counts: Vec<_> = working.map(|vdev| self.counts(vdev)).collect();
        figures(
            ["allocated", "free"].map(|name| number(&self.pool.value(name))),
            &counts,
            self.under_way(None),
            self.interval,
        )
    }
}

pub(super) fn wait(nanoseconds: u64) -> String {
    let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1000, "us")];
    let (unit, name) =
        units.into_iter().find(|&(unit, _)| nanoseconds >= unit).unwrap_or((1, "ns"));
    format!("{}{name}", nanoseconds / unit)
}

impl View {
    /// zublk has no queues of its own, and no classes of transfer. In zpool's columns, all of a wait
    /// is for the disk, and all transfers are synchronous.
    fn groups(&self) -> Vec<Group> {
        let (figure, absent, zero) = (Cell::Figure, Cell::Fixed(None), Cell::Fixed(Some(0)));
        let ways = |title, read, write| (title, vec![(" read", read), ("write", write)]);
        let queue = |title, active| (title, vec![(" pend", zero), ("activ", active)]);
        let mut groups = vec![
            ("capacity", vec![("alloc", figure(0)), (" free", figure(1))]),
            ways("operations", figure(2), figure(3)),
            ways("bandwidth", figure(4), figure(5)),
        ];
        if self.latency {
            groups.push(ways("total_wait", figure(6), figure(7)));
        }
        if self.latency && self.style.openzfs {
            groups.push(ways("disk_wait", figure(6), figure(7)));
            groups.extend(["syncq_wait", "asyncq_wait"].map(|title| ways(title, absent, absent)));
            groups
                .extend(["scrub", "trim", "rebuild"].map(|title| (title, vec![(" wait", absent)])));
        }
        if self.queues {
            groups.extend([queue("syncq_read", figure(8)), queue("syncq_write", figure(9))]);
        }
        if self.queues && self.style.openzfs {
            let others =
                ["asyncq_read", "asyncq_write", "scrubq_read", "trimq_write", "rebuildq_write"];
            groups.extend(others.map(|title| queue(title, zero)));
        }
        groups
    }

    /// Each row's depth and name, and its vdev unless it is the pool's. A heading has no figures.
    fn rows<'a>(
        &self,
        pool: &'a PoolStatus,
    ) -> Vec<(usize, String, Option<Option<&'a VdevStatus>>)> {
        let mut rows =
            Vec::from_iter(self.chosen.is_empty().then(|| (0, pool.name.clone(), Some(None))));
        let Some(naming) = self.vdevs else { return rows };
        for line in vdevs::lines(&pool.vdevs) {
            rows.push(match line {
                Line::Heading("spares") => break,
                Line::Vdev(_, vdev) if self.chosen.contains(&vdev.guid) => {
                    (0, naming.name(vdev), Some(Some(vdev)))
                }
                _ if !self.chosen.is_empty() => continue,
                Line::Heading(heading) => (0, heading.into(), None),
                Line::Vdev(depth, vdev) => (depth, naming.name(vdev), Some(Some(vdev))),
            });
        }
        rows
    }

    pub fn render<'a>(&self, changes: impl Iterator<Item = Change<'a>>) -> String {
        if self.style.json {
            return document("zpool iostat", "pools", changes.map(|change| self.json(&change)));
        }
        if let Some(kind) = self.histogram {
            let of_pool = |change: Change<'_>| {
                String::from_iter(self.rows(change.pool).into_iter().filter_map(
                    |(_, name, vdev)| {
                        Some(kind.render(&name, &change.histogram(kind, vdev?), self.style))
                    },
                ))
            };
            return changes.map(of_pool).collect();
        }
        let cells = Vec::from_iter(self.groups().into_iter().flat_map(|(_, cells)| cells));
        let first = if self.chosen.is_empty() { "pool      " } else { "vdev      " };
        let columns = cells.iter().map(|(heading, _)| Column::right(heading));
        let mut table = Table::new(std::iter::once(Column::left(first)).chain(columns));
        for change in changes {
            for (depth, name, vdev) in self.rows(change.pool) {
                let figures =
                    vdev.map(|it| it.map_or_else(|| change.of_pool(), |it| change.of_vdev(it)));
                let row = cells.iter().map(|&(_, cell)| self.cell(cell, figures));
                let depth = if self.style.scripted { 0 } else { depth };
                table.push_nested(depth, std::iter::once(name).chain(row));
            }
        }
        if self.style.scripted { table.render(self.style) } else { self.framed(&table) }
    }

    fn cell(&self, cell: Cell, figures: Option<Figures>) -> String {
        let figure = figures.and_then(|figures| match cell {
            Cell::Figure(index) => figures[index],
            Cell::Fixed(figure) => figure,
        });
        match (cell, figure) {
            (_, None) => "-".into(),
            (Cell::Figure(0 | 1), Some(bytes)) => self.style.property("free", &Value::Bytes(bytes)),
            (Cell::Figure(6 | 7), Some(nanoseconds)) if !self.style.exact => wait(nanoseconds),
            (_, Some(count)) => self.style.count(count),
        }
    }

    fn framed(&self, table: &Table) -> String {
        let (widths, mut lines) = (table.widths(), table.aligned());
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect::<Vec<_>>().join("  ");
        let heading = lines.remove(0);
        if self.vdevs.is_some() || lines.len() > 1 {
            lines.push(rule.clone());
        }
        if self.has_heading {
            let mut rest = widths[1..].iter();
            let titles = self.groups().into_iter().map(|(title, cells)| {
                let span =
                    rest.by_ref().take(cells.len()).map(|width| width + 2).sum::<usize>() - 2;
                format!("  {title:^span$}")
            });
            let titles = " ".repeat(widths[0]) + titles.collect::<String>().trim_end();
            lines.splice(..0, [titles, heading, rule]);
        }
        lines.into_iter().map(|line| line + "\n").collect()
    }

    fn json(&self, change: &Change<'_>) -> (String, Json) {
        let exact = Style { exact: true, ..self.style };
        let add = |vdev: Option<&VdevStatus>, entry: &mut Json| {
            let figures = vdev.map_or_else(|| change.of_pool(), |vdev| change.of_vdev(vdev));
            for (_, cell) in self.groups().into_iter().flat_map(|(_, cells)| cells) {
                let Cell::Figure(index) = cell else { continue };
                entry[KEYS[index]] =
                    exact.json_value(&figures[index].map_or(Value::Absent, Value::Number));
            }
            if let Some(kind) = self.histogram {
                let [reads, writes] = change.histogram(kind, vdev);
                entry["histogram"] = json!({ "reads": reads, "writes": writes });
            }
        };
        let mut entry = pools::json_identity(change.pool, self.style);
        entry["interval_seconds"] = json!(change.interval.as_secs_f64());
        add(None, &mut entry);
        if let Some(naming) = self.vdevs {
            let details = |vdev: &VdevStatus, entry: &mut Json| add(Some(vdev), entry);
            for (key, trees) in vdevs::json(&change.pool.vdevs, naming, self.style, &details) {
                entry[key] = trees;
            }
        }
        (change.pool.name.clone(), entry)
    }
}
