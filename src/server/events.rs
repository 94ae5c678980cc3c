//! What has happened to a pool since its import, under OpenZFS's classes.
//!
//! Events come of comparing each status with the last: after every command, and once a second. They
//! are kept in the run directory, so they outlast the server and can be read without it.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::Sender;
use serde::{Deserialize, Serialize};

use super::remembered::members;
use super::run_directory::{EVENTS, RunDirectory, load, save};
use super::serve::Server;
use crate::error::Result;
use crate::format::Guid;
use crate::pool::api::{ActivityKind, Class, Health, JobState, PoolStatus, ScanKind, VdevStatus};

/// How many are kept.
pub(super) const MAX_EVENTS: usize = 512;
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A failing member has errors by the thousand. One event sums up those of this long a time.
const ERROR_INTERVAL: Duration = Duration::from_secs(60);
const STATE_CHANGE: &str = "resource.fs.zfs.statechange";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Counts a pool's events from 1.
    pub id: u64,
    /// Since 1970. Each is later than the one before.
    pub time: Duration,
    pub class: String,
    pub pool: String,
    pub details: Details,
}

type Details = Vec<(String, String)>;
type Change = (String, Details);

impl Event {
    /// The last word of the class.
    pub fn subclass(&self) -> &str {
        self.class.rsplit('.').next().unwrap_or_default()
    }

    fn detail(&self, name: &str) -> Option<&str> {
        self.details.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    last_id: u64,
    events: VecDeque<Event>,
}

/// A pool's events, oldest first; none if it is not imported.
pub fn events_of(pool: &str) -> Result<Vec<Event>> {
    let stored: Option<Stored> = load(&RunDirectory::of(pool)?.file(EVENTS))?;
    Ok(stored.unwrap_or_default().events.into())
}

fn details<const N: usize>(pairs: [(&str, &dyn ToString); N]) -> Details {
    pairs.map(|(key, value)| (key.into(), value.to_string())).into()
}

fn notice(subclass: &str, details: Details) -> Change {
    (format!("sysevent.fs.zfs.{subclass}"), details)
}

fn of_member(member: &VdevStatus) -> Details {
    details([
        ("vdev_path", &member.name),
        ("vdev_guid", &member.guid),
        ("vdev_state_str", &member.health.name()),
        ("vdev_remark", &member.remark.as_deref().unwrap_or_default()),
        ("vdev_read_errors", &member.read_errors),
        ("vdev_write_errors", &member.write_errors),
        ("vdev_cksum_errors", &member.checksum_errors),
    ])
}

fn state_change(member: &VdevStatus, before: Health) -> Option<Change> {
    let last = details([("vdev_laststate_str", &before.name())]);
    (member.health != before).then(|| (STATE_CHANGE.into(), [of_member(member), last].concat()))
}

/// Members go by path, since the last one of a mirror takes that mirror's guid.
fn member_changes(before: &PoolStatus, now: &PoolStatus) -> Vec<Change> {
    let (old, new) = (members(&before.vdevs), members(&now.vdevs));
    let is_same = |one: &VdevStatus, other: &VdevStatus| {
        one.class == other.class && (one.guid == other.guid || one.name == other.name)
    };
    let mut changes = Vec::new();
    for member in &new {
        let is_spare = |it: &&VdevStatus| it.class == Class::Spare && it.guid == member.guid;
        let is_top = |top: &VdevStatus| {
            members(std::slice::from_ref(top)).iter().any(|it| is_same(it, member))
                && !members(std::slice::from_ref(top))
                    .iter()
                    .any(|it| old.iter().any(|old| is_same(old, it)))
        };
        changes.extend(match old.iter().find(|old| is_same(old, member)) {
            Some(old) => state_change(member, old.health),
            None if old.iter().any(is_spare) => Some(notice("vdev_spare", of_member(member))),
            None if now.vdevs.iter().any(is_top) => Some(notice("vdev_add", of_member(member))),
            None => Some(notice("vdev_attach", of_member(member))),
        });
    }
    let gone = old.iter().filter(|old| !new.iter().any(|member| is_same(old, member)));
    changes.extend(gone.map(|member| notice("vdev_remove", of_member(member))));
    changes
}

fn scan_changes(before: &PoolStatus, now: &PoolStatus) -> Vec<Change> {
    let Some(scan) = &now.scan else { return Vec::new() };
    let is_over = |state| matches!(state, JobState::Finished | JobState::Canceled);
    let last = before.scan.as_ref().filter(|last| {
        (last.kind, last.start_time) == (scan.kind, scan.start_time)
            && (last.state == scan.state || !is_over(last.state))
    });
    let step = match scan.state {
        state if state == last.map_or(JobState::Running, |last| last.state) => None,
        JobState::Running => Some("resume"),
        JobState::Paused => Some("paused"),
        JobState::Finished => Some("finish"),
        JobState::Canceled => Some("abort"),
    };
    let kind = match scan.kind {
        ScanKind::Scrub => "scrub",
        ScanKind::ErrorScrub => "errorscrub",
        ScanKind::Resilver | ScanKind::Rebuild => "resilver",
    };
    let figures = details([("scan_repaired", &scan.repaired), ("scan_errors", &scan.errors)]);
    let steps = last.is_none().then_some("start").into_iter().chain(step);
    steps.map(|step| notice(&format!("{kind}_{step}"), figures.clone())).collect()
}

fn pool_changes(before: &PoolStatus, now: &PoolStatus) -> Vec<Change> {
    let mut changes = Vec::new();
    match (before.health == Health::Suspended, now.health == Health::Suspended) {
        (false, true) => changes.push(("ereport.fs.zfs.io_failure".into(), Vec::new())),
        (true, false) => changes.push(notice("pool_resume", Vec::new())),
        _ => {}
    }
    if before.guid != now.guid {
        changes.push(notice("pool_reguid", Vec::new()));
    }
    for (kind, name) in [(ActivityKind::Trim, "trim"), (ActivityKind::Initialize, "initialize")] {
        match [before, now].map(|it| it.activities.iter().any(|activity| activity.kind == kind)) {
            [false, true] => changes.push(notice(&format!("{name}_start"), Vec::new())),
            [true, false] => changes.push(notice(&format!("{name}_finish"), Vec::new())),
            _ => {}
        }
    }
    changes
}

/// The error counts that events have told of, and when.
#[derive(Default)]
struct ErrorCounts(BTreeMap<(Guid, &'static str), (u64, Option<Instant>)>);

impl ErrorCounts {
    fn changes(&mut self, status: &PoolStatus, now: Instant) -> Vec<Change> {
        let in_use = members(&status.vdevs).into_iter().filter(|it| !it.class.is_auxiliary());
        let counts = in_use.flat_map(|it| {
            let io = it.read_errors.saturating_add(it.write_errors);
            [("io", io), ("checksum", it.checksum_errors)]
                .map(|(kind, count)| (it.guid, kind, count, of_member(it)))
        });
        let data = (status.guid, "data", status.data_errors, Vec::new());
        let mut changes = Vec::new();
        for (guid, kind, count, details) in counts.chain([data]) {
            let (told, when) = self.0.entry((guid, kind)).or_default();
            *told = count.min(*told);
            if count > *told && when.is_none_or(|when| now >= when + ERROR_INTERVAL) {
                (*told, *when) = (count, Some(now));
                changes.push((format!("ereport.fs.zfs.{kind}"), details));
            }
        }
        changes
    }
}

pub(super) struct EventLog {
    run: RunDirectory,
    stored: Stored,
    last: Option<PoolStatus>,
    errors: ErrorCounts,
    /// To the thread that runs the hooks.
    hooks: Sender<Event>,
}

impl EventLog {
    /// Takes up an earlier server's events.
    pub fn open(run: &RunDirectory, hooks: Sender<Event>) -> Self {
        let stored = load(&run.file(EVENTS)).ok().flatten().unwrap_or_default();
        Self { run: run.clone(), stored, last: None, errors: ErrorCounts::default(), hooks }
    }

    /// An import, and the members whose state is not the one last told of.
    fn first_changes(&self, status: &PoolStatus) -> Vec<Change> {
        let import = (self.stored.last_id == 0).then(|| notice("pool_import", Vec::new()));
        let is_told = |member: &VdevStatus| {
            let guid = member.guid.to_string();
            let last = (self.stored.events.iter().rev())
                .find(|it| it.class == STATE_CHANGE && it.detail("vdev_guid") == Some(&guid));
            last.and_then(|it| it.detail("vdev_state_str")) == Some(member.health.name())
        };
        let untold = members(&status.vdevs).into_iter().filter(|member| !is_told(member));
        let states = untold.filter_map(|member| state_change(member, Health::Online));
        import.into_iter().chain(states).collect()
    }

    fn compare(&mut self, status: PoolStatus) {
        let mut changes = self.errors.changes(&status, Instant::now());
        changes.extend(match &self.last {
            None => self.first_changes(&status),
            Some(last) => [member_changes, scan_changes, pool_changes]
                .iter()
                .flat_map(|find| find(last, &status))
                .collect(),
        });
        let common = details([
            ("pool_guid", &status.guid),
            ("pool_state_str", &status.health.name()),
            ("pool_data_errors", &status.data_errors),
        ]);
        let Stored { last_id, events } = &mut self.stored;
        let first_id = *last_id;
        for (class, own) in changes {
            let after = events.back().map_or(Duration::ZERO, |it| it.time + Duration::new(0, 1));
            let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().max(after);
            *last_id += 1;
            let (pool, details) = (status.name.clone(), [&common[..], &own].concat());
            let event = Event { id: *last_id, time, class, pool, details };
            if self.hooks.try_send(event.clone()).is_err() {
                log::warn!("the hooks are too slow, and miss an event of class {}", event.class);
            }
            events.push_back(event);
        }
        events.drain(..events.len().saturating_sub(MAX_EVENTS));
        if *last_id != first_id {
            self.save().unwrap_or_else(|error| log::warn!("cannot store the events: {error}"));
        }
        self.last = Some(status);
    }

    fn save(&self) -> Result<()> {
        save(&self.run.file(EVENTS), &self.stored)
    }

    pub fn clear(&mut self) -> Result<()> {
        self.stored.events.clear();
        self.save()
    }
}

impl Server {
    pub fn note_events(&self) {
        // Ask under the lock, so that statuses are compared in their order.
        let mut log = self.events.lock();
        self.status().into_iter().for_each(|status| log.compare(*status));
    }

    pub fn watch_events(&self) -> Infallible {
        loop {
            self.note_events();
            std::thread::sleep(LOOK_INTERVAL);
        }
    }
}
