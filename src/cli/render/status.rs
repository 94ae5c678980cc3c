//! `pool status`.

use clap::Args;
use serde_json::{Value as Json, json};

use super::vdevs::{self, Line, Naming};
use super::{Column, Style, Table, document, jobs, pools, printable, section};
use crate::cli::program::with_aliases;
use crate::pool::api::{ActivityKind, Class, DataError, Health, JobState, PoolStatus, VdevStatus};
use crate::vdev::Trouble;

const LABEL_WIDTH: usize = 6;

/// What the table of vdevs shows, beyond the usual.
#[derive(Args, Clone, Copy, Default)]
pub struct Extras {
    /// Count each member's slow transfers, which took 20 seconds or more
    #[arg(short)]
    slow: bool,
    /// Show how far each member has been trimmed
    #[arg(short)]
    trim: bool,
    /// Show how far each member has been initialized
    #[arg(short)]
    initialize: bool,
    /// Only vdevs that are not online, or have had errors
    #[arg(short = 'e')]
    troubled_vdevs: bool,
}

pub struct Report {
    pub status: PoolStatus,
    /// The error log or why it cannot be had, if it was asked for.
    pub errors: Option<Result<Vec<DataError>, String>>,
}

impl Report {
    pub fn is_healthy(&self) -> bool {
        self.status.health == Health::Online && diagnosis(&self.status).is_none()
    }
}

/// The worst thing that is wrong, and what to do about it.
fn diagnosis(pool: &PoolStatus) -> Option<(&'static str, String)> {
    let name = &pool.name;
    let any =
        |holds: &dyn Fn(&VdevStatus) -> bool| vdevs::all(&pool.vdevs).any(|(vdev, _)| holds(vdev));
    let has_member = |health| any(&|vdev| vdev.children.is_empty() && vdev.health == health);
    let has = |trouble: Trouble| any(&|vdev| vdev.remark.as_deref() == Some(trouble.remark()));
    let is_member_away = any(&|vdev| {
        vdev.children.is_empty() && vdev.health != Health::Online && !vdev.class.is_auxiliary()
    });
    Some(if has(Trouble::NoSpace) {
        (
            match pool.health {
                Health::Suspended => {
                    "I/O is suspended, because there is no space left where a member is stored."
                }
                _ => "Writes to a member fail, because there is no space left where it is stored.",
            },
            format!(
                "Make room on the file system or thin device that holds the member, then\n\
                 run 'zublk pool clear {name}'."
            ),
        )
    } else if pool.health == Health::Suspended {
        (
            "I/O is suspended, and clients are waiting.",
            format!(
                "Reconnect the members, then run 'zublk pool clear {name}'.\n\
                 'zublk pool export -f {name}' instead fails the requests that wait."
            ),
        )
    } else if pool.data_errors > 0 && is_member_away {
        (
            "Some data cannot be read, and a member that is out of use may have it.",
            format!(
                "Bring that member back with 'zublk pool online {name} MEMBER', and run\n\
                 'zublk pool scrub {name}'. Only if it is gone for good, overwrite or restore\n\
                 what 'zublk pool status -v {name}' lists."
            ),
        )
    } else if pool.data_errors > 0 {
        (
            "Some data is damaged beyond repair. Reads of it fail.",
            format!(
                "Run 'zublk pool scrub {name}', which tries every copy again. Overwrite or\n\
                 restore what 'zublk pool status -v {name}' still lists, and scrub once more."
            ),
        )
    } else if pool.activities.iter().any(|activity| activity.kind == ActivityKind::Resilver) {
        (
            "A member is being resilvered, and lacks some data until that is done.",
            format!("Wait for it: 'zublk pool wait -t resilver {name}'."),
        )
    } else if has_member(Health::Removed) {
        (
            "A member has been removed, so there is less redundancy.",
            format!(
                "Reconnect it, and it comes back by itself. Or run\n\
                 'zublk pool replace {name} MEMBER NEW'."
            ),
        )
    } else if has_member(Health::Unavailable) {
        (
            "A member is missing or unreadable, so there is less redundancy.",
            format!(
                "Reconnect it and run 'zublk pool online {name} MEMBER', or run\n\
                 'zublk pool replace {name} MEMBER NEW'."
            ),
        )
    } else if has(Trouble::Hung) {
        (
            "A member stopped answering and is out of use, so there is less redundancy.",
            format!(
                "Once it answers again, run 'zublk pool clear {name}'. Or run\n\
                 'zublk pool replace {name} MEMBER NEW'."
            ),
        )
    } else if has_member(Health::Faulted) {
        (
            "A member is faulted and out of use, so there is less redundancy.",
            format!(
                "Run 'zublk pool replace {name} MEMBER NEW', or if the disk is sound,\n\
                 'zublk pool clear {name}'."
            ),
        )
    } else if has_member(Health::Offline) {
        (
            "A member was taken offline, so there is less redundancy.",
            format!("Bring it back with 'zublk pool online {name} MEMBER', or replace it."),
        )
    } else if any(&|vdev| error_counts(vdev) != [0; 3]) {
        (
            "A member has had errors. No data is known to be lost.",
            format!(
                "Check the disk and its cable. Replace it, or reset the counts with\n\
                 'zublk pool clear {name}'."
            ),
        )
    } else {
        return None;
    })
}

fn error_counts(vdev: &VdevStatus) -> [u64; 3] {
    [vdev.read_errors, vdev.write_errors, vdev.checksum_errors]
}

/// The sums over the top-level vdevs.
fn pool_error_counts(pool: &PoolStatus) -> [u64; 3] {
    pool.vdevs.iter().map(error_counts).fold([0; 3], |sum, counts| {
        std::array::from_fn(|index| sum[index].saturating_add(counts[index]))
    })
}

pub fn text(reports: &[Report], naming: Naming, extras: Extras, style: Style) -> String {
    reports.iter().map(|report| one(report, naming, extras, style)).collect::<Vec<_>>().join("\n")
}

fn one(report: &Report, naming: Naming, extras: Extras, style: Style) -> String {
    let pool = &report.status;
    let (problem, action) = diagnosis(pool).unzip();
    let action = action.map(|text| if style.openzfs { with_aliases(&text) } else { text });
    let pass = |kind| Vec::from_iter(jobs::pass(&pool.activities, kind).filter(|_| !style.openzfs));
    let notices = problem.into_iter().chain(pool.notices.iter().map(String::as_str));
    let sections = [
        ("pool", vec![pool.name.clone()]),
        ("state", vec![pool.health.name().into()]),
        ("status", notices.map(String::from).collect()),
        ("action", Vec::from_iter(action)),
        ("scan", pool.scan.as_ref().map(jobs::scan).unwrap_or_default()),
        (
            "remove",
            pool.removal
                .as_ref()
                .map(|removal| jobs::removal(removal, jobs::now()))
                .unwrap_or_default(),
        ),
        ("expand", pool.expansion.as_ref().map(jobs::expansion).unwrap_or_default()),
        ("checkpoint", Vec::from_iter(pool.checkpoint.as_ref().map(jobs::checkpoint))),
        ("trim", pass(ActivityKind::Trim)),
        ("init", pass(ActivityKind::Initialize)),
    ];
    let head: String =
        sections.iter().map(|(name, lines)| section(name, LABEL_WIDTH, lines)).collect();
    format!(
        "{head}config:\n\n{}\nerrors: {}\n",
        config(pool, naming, extras, style),
        errors(report)
    )
}

fn slow_count(pool: &PoolStatus, vdev: &VdevStatus) -> Option<u64> {
    pool.traffic.iter().find(|traffic| traffic.member == vdev.guid).map(|traffic| traffic.slow)
}

fn is_troubled(vdev: &VdevStatus) -> bool {
    vdev.health != Health::Online
        || error_counts(vdev) != [0; 3]
        || vdev.children.iter().any(is_troubled)
}

/// A vdev's remark, with its trim and its initialization if those are asked for.
fn remarks(pool: &PoolStatus, vdev: &VdevStatus, extras: Extras) -> String {
    let mut remarks = vec![vdevs::state_and_remark(vdev).1.to_owned()];
    for (is_wanted, kind, brief) in [
        (extras.initialize, ActivityKind::Initialize, "(initializing)"),
        (extras.trim, ActivityKind::Trim, "(trimming)"),
    ] {
        if is_wanted && vdev.children.is_empty() && !vdev.class.is_auxiliary() {
            remarks.retain(|remark| !remark.is_empty() && remark != brief);
            remarks.push(jobs::member_pass(pool, vdev.guid, kind));
        }
    }
    remarks.join("  ")
}

fn config(pool: &PoolStatus, naming: Naming, extras: Extras, style: Style) -> String {
    let width = if extras.slow { 4 } else { 3 };
    let counts = [" READ", "WRITE", "CKSUM", " SLOW"].map(Column::right).into_iter().take(width);
    let columns = ["NAME       ", "STATE   "].map(Column::left).into_iter().chain(counts);
    let mut table = Table::new(columns.chain([Column::left("")])).narrow();
    let counts = |errors: [u64; 3], slow: Option<u64>| {
        let [read, write, checksum] = errors.map(|count| style.count(count));
        let slow = slow.or(style.exact.then_some(0)).map_or("-".into(), |it| style.count(it));
        [read, write, checksum, slow]
    };
    // zpool leaves white space at the end of some lines, which is part of what programs parse.
    let mut endings = vec![""];
    let mut push = |depth, name: String, state: &str, counts: [String; 4], remark: &str, ending| {
        let cells = [name + " ", state.into()].into_iter().chain(counts.into_iter().take(width));
        table.push_nested(depth, cells.chain([format!(" {remark}")]));
        endings.push(if style.openzfs { ending } else { "" });
    };
    push(0, pool.name.clone(), pool.health.name(), counts(pool_error_counts(pool), None), "", "");
    for line in vdevs::lines(&pool.vdevs) {
        match line {
            Line::Heading(heading) => {
                let ending = if matches!(heading, "spares" | "cache") { "" } else { "\t" };
                push(0, heading.into(), "", Default::default(), "", ending);
            }
            Line::Vdev(_, vdev) if extras.troubled_vdevs && !is_troubled(vdev) => {}
            Line::Vdev(depth, vdev) => {
                let (state, remark) =
                    (vdevs::state_and_remark(vdev).0, remarks(pool, vdev, extras));
                let (counts, ending) = match depth == 1 && vdev.class == Class::Spare {
                    true => (Default::default(), if remark.is_empty() { "   " } else { "" }),
                    false => (counts(error_counts(vdev), slow_count(pool, vdev)), ""),
                };
                push(depth, naming.name(vdev), state, counts, &remark, ending);
            }
        }
    }
    vdevs::indented(table.aligned().into_iter().zip(endings).map(|(line, ending)| line + ending))
}

fn errors(report: &Report) -> String {
    match (report.status.data_errors, &report.errors) {
        (0, _) => "No known data errors".into(),
        (count, None) => format!("{count} data errors, use '-v' for a list"),
        (count, Some(Err(cause))) => {
            format!("{count} data errors, which cannot be listed: {cause}")
        }
        (count, Some(Ok(errors))) if errors.is_empty() => {
            format!("{count} data errors, in data that is gone; a scrub clears them")
        }
        (_, Some(Ok(errors))) => {
            let lines = errors.iter().map(|error| {
                let ranges = error.ranges.iter().map(|range| {
                    format!("\n            bytes {}-{}", range.start, range.end.saturating_sub(1))
                });
                format!(
                    "\n        {}{}",
                    printable(&damaged_object(error)),
                    ranges.collect::<String>()
                )
            });
            format!("Permanent errors were found in:\n{}", lines.collect::<String>())
        }
    }
}

fn damaged_object(error: &DataError) -> String {
    format!("{}:<{:#x}>", error.dataset, error.object)
}

pub fn json(reports: &[Report], naming: Naming, style: Style) -> String {
    let add_counts = |counts: [u64; 3], entry: &mut Json| {
        for (key, count) in
            ["read_errors", "write_errors", "checksum_errors"].into_iter().zip(counts)
        {
            entry[key] = style.json_number(count);
        }
    };
    let details = |vdev: &VdevStatus, entry: &mut Json| {
        if let Some(space) = vdev.space {
            entry["alloc_space"] = style.json_bytes(space.allocated);
            entry["total_space"] = style.json_bytes(space.size);
        }
        add_counts(error_counts(vdev), entry);
        if let (_, remark) = vdevs::state_and_remark(vdev)
            && !remark.is_empty()
        {
            entry["remark"] = remark.into();
        }
    };
    let pools = reports.iter().map(|Report { status: pool, errors }| {
        let details = |vdev: &VdevStatus, entry: &mut Json| {
            details(vdev, entry);
            slow_count(pool, vdev)
                .into_iter()
                .for_each(|it| entry["slow_ios"] = style.json_number(it));
            for pass in pool.passes.iter().filter(|pass| pass.member == vdev.guid) {
                let key = if pass.kind == ActivityKind::Trim { "trim_state" } else { "init_state" };
                entry[key] = Json::from(match pass.state {
                    JobState::Finished => "COMPLETE",
                    JobState::Paused => "SUSPENDED",
                    _ => "ACTIVE",
                });
            }
        };
        let mut entry = pools::json_identity(pool, style);
        if let Some((problem, action)) = diagnosis(pool) {
            entry["status"] = problem.into();
            entry["action"] = action.replace('\n', " ").into();
        }
        entry["notices"] = json!(pool.notices);
        jobs::add_json(pool, style, &mut entry);
        for (key, trees) in vdevs::json(&pool.vdevs, naming, style, &details) {
            entry[key] = trees;
        }
        let mut root =
            json!({ "name": pool.name, "vdev_type": "root", "state": pool.health.name() });
        root["guid"] = style.json_number(pool.guid.0);
        add_counts(pool_error_counts(pool), &mut root);
        root["vdevs"] = entry["vdevs"].take();
        entry["vdevs"] = json!({ &pool.name: root });
        entry["error_count"] = style.json_number(pool.data_errors);
        match errors {
            Some(Ok(errors)) => {
                entry["errlist"] = errors.iter().map(damaged_object).collect();
                entry["damage"] = json!(errors);
            }
            Some(Err(cause)) => entry["errlist"] = cause.as_str().into(),
            None => {}
        }
        (pool.name.clone(), entry)
    });
    document("zpool status", "pools", pools)
}
