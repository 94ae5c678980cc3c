//! Scans, removals and other background work. Scripts look for zpool's phrases, so these keep them.

use std::time::SystemTime;

use serde_json::{Value as Json, json};

use super::calendar::to_the_second as date;
use super::{Column, Style, Table, hundredths_of_percent};
use crate::format::Guid;
use crate::pool::api::{
    Activity, ActivityKind, CheckpointStatus, ExpansionStatus, JobState, PoolStatus, RemovalStatus,
    Savings, ScanKind, ScanStatus,
};
use crate::units::format_size as size;

pub const ACTIVITIES: [ActivityKind; 9] = [
    ActivityKind::Discard,
    ActivityKind::Free,
    ActivityKind::Initialize,
    ActivityKind::Replace,
    ActivityKind::Remove,
    ActivityKind::Resilver,
    ActivityKind::Scrub,
    ActivityKind::Trim,
    ActivityKind::RaidzExpand,
];

pub fn activity_name(kind: ActivityKind) -> &'static str {
    match kind {
        ActivityKind::Discard => "discard",
        ActivityKind::Free => "free",
        ActivityKind::Initialize => "initialize",
        ActivityKind::Replace => "replace",
        ActivityKind::Remove => "remove",
        ActivityKind::Resilver => "resilver",
        ActivityKind::Scrub => "scrub",
        ActivityKind::Trim => "trim",
        ActivityKind::RaidzExpand => "raidz_expand",
    }
}

pub(super) fn bytes_left(activities: &[Activity], kind: ActivityKind) -> Option<u64> {
    let matching = activities.iter().filter(|activity| activity.kind == kind);
    matching
        .map(|activity| activity.total.saturating_sub(activity.done))
        .reduce(u64::saturating_add)
}

/// A line of `pool wait INTERVAL`.
pub fn remaining(
    pool: &PoolStatus,
    kinds: &[ActivityKind],
    style: Style,
    has_heading: bool,
) -> String {
    let heading = |&kind| Column::right(&format!("{:>8}", activity_name(kind).to_uppercase()));
    let mut table = Table::new(kinds.iter().map(heading));
    table.push(
        kinds.iter().map(|&kind| style.bytes(bytes_left(&pool.activities, kind).unwrap_or(0))),
    );
    if has_heading || style.scripted {
        table.render(style)
    } else {
        table.aligned().remove(1) + "\n"
    }
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn clock(seconds: u64) -> String {
    let time = format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    match seconds / 86_400 {
        0 => time,
        days => format!("{days} days {time}"),
    }
}

fn hours_and_minutes(seconds: u64) -> String {
    format!("{}h{}m", seconds / 3600, seconds / 60 % 60)
}

fn share_done(done: u64, total: u64) -> String {
    let share = hundredths_of_percent(done, total);
    format!("{}.{:02}% done", share / 100, share % 100)
}

fn time_left(done: u64, total: u64, rate: u64, show: fn(u64) -> String) -> String {
    match total.saturating_sub(done).checked_div(rate) {
        Some(seconds) => format!("{} to go", show(seconds)),
        None => "no estimated completion time".into(),
    }
}

pub(super) fn scan(scan: &ScanStatus) -> Vec<String> {
    let ScanStatus { errors, total, issued, bytes_per_second: rate, .. } = *scan;
    let (name, effect, result) = match scan.kind {
        ScanKind::Scrub => ("scrub", "repaired", "scrub repaired"),
        ScanKind::ErrorScrub => ("error scrub", "repaired", "error scrub repaired"),
        ScanKind::Resilver => ("resilver", "resilvered", "resilvered"),
        ScanKind::Rebuild => ("resilver (sequential)", "resilvered", "resilvered (sequential)"),
    };
    let (start, end, repaired) = (date(scan.start_time), date(scan.end_time), size(scan.repaired));
    let amounts = format!(
        "{} / {2} scanned, {} / {2} issued",
        size(scan.examined),
        size(issued),
        size(total)
    );
    let progress = format!("{repaired} {effect}, {}", share_done(issued, total));
    match scan.state {
        JobState::Finished => {
            let length = clock(scan.end_time.saturating_sub(scan.start_time));
            vec![format!("{result} {repaired} in {length} with {errors} errors on {end}")]
        }
        JobState::Canceled => vec![format!("{name} canceled on {end}")],
        JobState::Paused => vec![format!("{name} paused, started on {start}"), amounts, progress],
        JobState::Running => vec![
            format!("{name} in progress since {start}"),
            format!("{amounts} at {}/s", size(rate)),
            format!("{progress}, {}", time_left(issued, total, rate, clock)),
        ],
    }
}

pub(super) fn expansion(expansion: &ExpansionStatus) -> Vec<String> {
    let ExpansionStatus { ref vdev_name, total, copied, bytes_per_second: rate, .. } = *expansion;
    if expansion.state != JobState::Finished {
        let left = match &expansion.waits_until {
            Some(event) => format!("paused until {event}"),
            None => time_left(copied, total, rate, clock),
        };
        let amounts = format!("{} / {} copied at {}/s", size(copied), size(total), size(rate));
        return vec![
            format!("expansion of {vdev_name} in progress since {}", date(expansion.start_time)),
            format!("{amounts}, {}, {left}", share_done(copied, total)),
        ];
    }
    let length = clock(expansion.end_time.saturating_sub(expansion.start_time));
    let end = date(expansion.end_time);
    let mut lines =
        vec![format!("expanded {vdev_name} copied {} in {length}, on {end}", size(copied))];
    let Savings { unshared, shared } = expansion.savings.unwrap_or_default();
    if unshared > 0 {
        lines.push(format!(
            "older blocks have the old share of parity; 'zublk vol rewrite' would win about {}",
            size(unshared)
        ));
    }
    if shared > 0 {
        lines.push(format!(
            "once no snapshot has the older blocks, 'zublk vol rewrite' would win up to {} from those",
            size(shared)
        ));
    }
    lines
}

pub(super) fn removal(removal: &RemovalStatus, now: u64) -> Vec<String> {
    let RemovalStatus { vdev, ref vdev_name, total, copied, start_time, end_time, .. } = *removal;
    let mut lines = match removal.state {
        JobState::Finished => vec![format!(
            "Removal of vdev {vdev} copied {} in {}, completed on {}",
            size(copied),
            hours_and_minutes(end_time.saturating_sub(start_time)),
            date(end_time)
        )],
        JobState::Canceled => {
            vec![format!("Removal of {vdev_name} canceled on {}", date(end_time))]
        }
        JobState::Running | JobState::Paused => {
            let rate = copied / now.saturating_sub(start_time).max(1);
            let left = match removal.state {
                JobState::Paused => "paused".into(),
                _ => time_left(copied, total, rate, hours_and_minutes),
            };
            let share = share_done(copied, total);
            vec![
                format!("Evacuation of {vdev_name} in progress since {}", date(start_time)),
                format!(
                    "{} copied out of {} at {}/s, {share}, {left}",
                    size(copied),
                    size(total),
                    size(rate)
                ),
            ]
        }
    };
    lines.extend(removal.failure.iter().map(|cause| format!("It did not finish: {cause}")));
    if !removal.waiting.is_empty() {
        lines.push(format!("Queued for removal: {}", removal.waiting.join(", ")));
    }
    if removal.mapping_memory > 0 {
        lines.push(format!(
            "{} memory used for removed device mappings",
            size(removal.mapping_memory)
        ));
    }
    lines
}

pub(super) fn checkpoint(checkpoint: &CheckpointStatus) -> String {
    if checkpoint.is_discarding {
        return format!("discarding, {} remaining", size(checkpoint.space));
    }
    format!("created {}, consumes {}", date(checkpoint.created), size(checkpoint.space))
}

fn participle(kind: ActivityKind) -> &'static str {
    if kind == ActivityKind::Trim { "trimmed" } else { "initialized" }
}

/// The progress of a trim or an initialization, over all members.
pub(super) fn pass(activities: &[Activity], kind: ActivityKind) -> Option<String> {
    let Activity { done, total, .. } = *activities.iter().find(|job| job.kind == kind)?;
    let (word, share) = (participle(kind), share_done(done, total));
    Some(format!("{} {word} out of {}, {share}", size(done), size(total)))
}

/// What `status -t` and `-i` say of a member.
pub(super) fn member_pass(pool: &PoolStatus, member: Guid, kind: ActivityKind) -> String {
    let word = participle(kind);
    let Some(pass) = pool.passes.iter().find(|it| (it.member, it.kind) == (member, kind)) else {
        return format!("(un{word})");
    };
    let when = match pass.state {
        JobState::Finished => "completed",
        JobState::Paused => "suspended, started",
        _ => "started",
    };
    format!("({}% {word}, {when} at {})", super::percent(pass.done, pass.total), date(pass.time))
}

pub(super) fn add_json(pool: &PoolStatus, style: Style, entry: &mut Json) {
    let time = |time| {
        if style.json_int || style.exact { style.json_number(time) } else { date(time).into() }
    };
    let state = |state| match state {
        JobState::Running => "SCANNING",
        JobState::Paused => "PAUSED",
        JobState::Finished => "FINISHED",
        JobState::Canceled => "CANCELED",
    };
    if let Some(scan) = &pool.scan {
        let function = match scan.kind {
            ScanKind::Scrub => "SCRUB",
            ScanKind::ErrorScrub => "ERRORSCRUB",
            ScanKind::Resilver => "RESILVER",
            ScanKind::Rebuild => "REBUILD",
        };
        entry["scan_stats"] = json!({
            "function": function,
            "state": state(scan.state),
            "start_time": time(scan.start_time),
            "end_time": time(scan.end_time),
            "to_examine": style.json_bytes(scan.total),
            "examined": style.json_bytes(scan.examined),
            "issued": style.json_bytes(scan.issued),
            "processed": style.json_bytes(scan.repaired),
            "errors": style.json_number(scan.errors),
        });
    }
    if let Some(removal) = &pool.removal {
        entry["removal_stats"] = json!({
            "name": removal.vdev_name,
            "state": state(removal.state),
            "removing_vdev": style.json_number(removal.vdev.0.into()),
            "start_time": time(removal.start_time),
            "end_time": time(removal.end_time),
            "to_copy": style.json_bytes(removal.total),
            "copied": style.json_bytes(removal.copied),
            "mapping_memory": style.json_bytes(removal.mapping_memory),
            "waiting": removal.waiting,
            "failure": removal.failure,
        });
    }
    if let Some(expansion) = &pool.expansion {
        let is_finished = expansion.state == JobState::Finished;
        let savings =
            |part: fn(Savings) -> u64| expansion.savings.map(|it| style.json_bytes(part(it)));
        entry["raidz_expand_stats"] = json!({
            "name": expansion.vdev_name,
            "state": if is_finished { "FINISHED" } else { "SCANNING" },
            "expanding_vdev": style.json_number(expansion.vdev.0.into()),
            "start_time": time(expansion.start_time),
            "end_time": time(expansion.end_time),
            "to_reflow": style.json_bytes(expansion.total),
            "reflowed": style.json_bytes(expansion.copied),
            "waiting_for_resilver": style.json_number(expansion.waits_until.is_some().into()),
            "rewrite_would_win": savings(|it| it.unshared),
            "rewrite_would_win_without_snapshots": savings(|it| it.unshared + it.shared),
        });
    }
    if let Some(checkpoint) = &pool.checkpoint {
        entry["checkpoint_stats"] = json!({
            "state": if checkpoint.is_discarding { "DISCARDING" } else { "EXISTS" },
            "start_time": time(checkpoint.created),
            "space": style.json_bytes(checkpoint.space),
        });
    }
}
