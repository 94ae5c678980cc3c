//! What udev's rules ask of us.

use std::path::{Path, PathBuf};

use super::client::{Client, running_pools};
use super::records::Record;
use super::run_directory::RunDirectory;
use super::{engine, remembered};
use crate::error::Result;
use crate::frontend::ublk::Driver;
use crate::pool::api::{Command, Health, Reply, VdevCommand, VdevStatus};

/// The name under /dev/zublk of `ublkb3` or `ublkb3p1`, if the device is ours.
pub fn device_name(kernel_name: &str) -> Option<String> {
    let (id, partition) = parse_kernel_name(kernel_name)?;
    let driver = Driver::open().ok()?;
    let mut records = RunDirectory::all().into_iter().filter_map(|run| Record::find(&run, id));
    let name = records.find(|record| driver.exists(record.identity))?.name;
    // udev makes the partitions' links, and can have a space in one only as it does in by-label.
    Some(partition.map_or_else(
        || name.clone(),
        |number| format!("{}-part{number}", name.replace(' ', r"\x20")),
    ))
}

fn parse_kernel_name(name: &str) -> Option<(u32, Option<u32>)> {
    let numbers = name.strip_prefix("ublkb")?;
    match numbers.split_once('p') {
        Some((id, partition)) => Some((id.parse().ok()?, Some(partition.parse().ok()?))),
        None => Some((numbers.parse().ok()?, None)),
    }
}

/// A disk that is pulled fails until it is faulted. One that a user faulted has no errors.
fn is_missed(member: &VdevStatus) -> bool {
    member.health == Health::Unavailable
        || member.health == Health::Faulted && (member.read_errors, member.write_errors) != (0, 0)
}

pub fn member_appeared(path: &Path) -> Result<()> {
    // One pool's trouble is no reason to skip the others.
    let outcomes = running_pools().into_iter().map(|pool| bring_back(&pool, &[path.to_owned()]));
    Vec::from_iter(outcomes).into_iter().collect()
}

/// Brings online the members in `places` that a pool misses. One that was
/// taken offline stays so, and a suspended pool waits for `pool clear`.
pub(super) fn bring_back(pool: &str, places: &[PathBuf]) -> Result<()> {
    let client = Client::connect(pool)?;
    let Reply::Status(status) = client.execute(Command::Status, "")? else { return Ok(()) };
    let mut missed = remembered::members(&status.vdevs);
    missed.retain(|member| is_missed(member));
    if missed.is_empty() || status.health == Health::Suspended {
        return Ok(());
    }
    let found = engine::search(places)?.into_iter().find(|found| found.guid == status.guid);
    let found = found.map(|found| found.vdevs).unwrap_or_default();
    for seen in remembered::members(&found) {
        if seen.health != Health::Unavailable && missed.iter().any(|it| it.guid == seen.guid) {
            let online = VdevCommand::Online { vdev: seen.guid.to_string(), expand: false };
            let line = format!("zublk pool online {pool} {}", seen.name);
            client.execute(Command::Vdev(online), &line)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_names_give_a_device_and_a_partition() {
        assert_eq!(parse_kernel_name("ublkb12"), Some((12, None)));
        assert_eq!(parse_kernel_name("ublkb0p3"), Some((0, Some(3))));
        for name in ["ublkc0", "ublkb", "ublkb1p", "sda1", "ublkb../x"] {
            assert_eq!(parse_kernel_name(name), None, "{name}");
        }
    }
}
