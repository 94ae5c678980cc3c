//! Bringing back members that were away, when udev announces a disk or the server sees one.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::autoreplace::Attempts;
use super::client::{Client, running_pools};
use super::serve::Server;
use super::{engine_thread, remembered};
use crate::error::Result;
use crate::pool::api::{Command, Health, Reply, VdevCommand, VdevStatus};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// The longest interval between searches for a removed member. The interval is reset when the
/// kernel's disks change, and then grows.
const RAREST_SEARCH: Duration = Duration::from_secs(64);

/// Whether to bring the member online automatically. A faulted member qualifies only if it has
/// errors: one without was faulted by the user.
fn is_missed(member: &VdevStatus) -> bool {
    matches!(member.health, Health::Unavailable | Health::Removed)
        || member.health == Health::Faulted && (member.read_errors, member.write_errors) != (0, 0)
}

pub fn member_appeared(path: &Path) -> Result<()> {
    // One pool's trouble is no reason to skip the others.
    let outcomes =
        running_pools().into_iter().map(|pool| bring_back(&pool, &[path.to_owned()], is_missed));
    Vec::from_iter(outcomes).into_iter().collect()
}

/// Brings online the chosen members that are in `places`. A suspended pool waits for `pool clear`,
/// unless its disk was pulled and no other host can have taken the pool since.
fn bring_back(pool: &str, places: &[PathBuf], is_chosen: fn(&VdevStatus) -> bool) -> Result<()> {
    let client = Client::connect(pool)?;
    let Reply::Status(status) = client.execute(Command::Status, "")? else { return Ok(()) };
    let mut missed = remembered::members(&status.vdevs);
    missed.retain(|member| is_chosen(member));
    if status.health == Health::Suspended {
        missed.retain(|member| member.health == Health::Removed && !status.is_on("multihost"));
    }
    if missed.is_empty() {
        return Ok(());
    }
    let found = engine_thread::search(places)?.into_iter().find(|found| found.guid == status.guid);
    let found = found.map(|found| found.vdevs).unwrap_or_default();
    let is_back = |seen: &&VdevStatus| {
        seen.health != Health::Unavailable && missed.iter().any(|it| it.guid == seen.guid)
    };
    // A suspended pool may need all of them, and so refuse the first on its own.
    let outcomes = remembered::members(&found).into_iter().filter(is_back).map(|seen| {
        let online = VdevCommand::Online { vdev: seen.guid.to_string(), expand: false };
        client.execute(Command::Vdev(online), &format!("zublk pool online {pool} {}", seen.name))
    });
    Vec::from_iter(outcomes).pop().transpose().map(drop)
}

impl Server {
    /// Keeps the list of working members current, and looks for those that were pulled.
    pub fn watch_members(&self) -> Infallible {
        let report = |outcome: Result<()>| outcome.unwrap_or_else(|error| log::warn!("{error}"));
        // A member that appeared during the import was missed by the udev rule.
        report(bring_back(&self.run.pool, &self.options.places, is_missed));
        let (mut working, mut disks) = (None, Vec::new());
        let (mut next_search, mut pause) = (Instant::now(), LOOK_INTERVAL);
        let mut attempts = Attempts::default();
        loop {
            std::thread::sleep(LOOK_INTERVAL);
            let Some(status) = self.status() else { continue };
            let now_working = remembered::working_members(&status);
            if working.replace(now_working.clone()).is_some_and(|before| before != now_working) {
                self.note_members().iter().for_each(|remark| log::warn!("{remark}"));
                disks.clear();
            }
            self.replace_automatically(&status, &mut attempts);
            let is_removed = |member: &VdevStatus| member.health == Health::Removed;
            if !remembered::members(&status.vdevs).into_iter().any(is_removed) {
                continue;
            }
            let now_disks = std::fs::read("/proc/partitions").unwrap_or_default();
            if std::mem::replace(&mut disks, now_disks) != disks {
                (next_search, pause) = (Instant::now(), LOOK_INTERVAL);
            }
            if Instant::now() >= next_search {
                report(bring_back(&self.run.pool, &["/dev".into()], is_removed));
                (next_search, pause) = (Instant::now() + pause, RAREST_SEARCH.min(2 * pause));
            }
        }
    }
}
