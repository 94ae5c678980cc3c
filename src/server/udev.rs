//! The links of partitions, which udev makes.
//!
//! Invariant: the name `VOLUME-partN` is a partition's only while no dataset with a device has it
//! or lies below it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::links;
use super::records::Record;
use super::run_directory::RunDirectory;
use crate::error::Result;
use crate::frontend::ublk::Driver;

/// For udev to withdraw a link.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The name under /dev/zublk of `ublkb3` or `ublkb3p1`, if the device is ours.
pub fn device_name(kernel_name: &str) -> Option<String> {
    let (id, partition) = parse_kernel_name(kernel_name)?;
    let driver = Driver::open().ok()?;
    let mut records = RunDirectory::all().into_iter().filter_map(|run| Record::find(&run, id));
    let name = records.find(|record| driver.exists(record.identity))?.name;
    // udev makes the partitions' links, and needs a space escaped as in /dev/disk/by-label.
    Some(partition.map_or_else(
        || name.clone(),
        |number| format!("{}-part{number}", name.replace(' ', r"\x20")),
    ))
}

/// The ublk device of each volume of a pool that has one.
pub fn devices_of(pool: &str) -> BTreeMap<String, PathBuf> {
    let records = RunDirectory::of(pool).map(|run| Record::all(&run)).unwrap_or_default();
    records.into_iter().map(|record| (record.name, record.identity.path())).collect()
}

fn parse_kernel_name(name: &str) -> Option<(u32, Option<u32>)> {
    let numbers = name.strip_prefix("ublkb")?;
    match numbers.split_once('p') {
        Some((id, partition)) => Some((id.parse().ok()?, Some(partition.parse().ok()?))),
        None => Some((numbers.parse().ok()?, None)),
    }
}

/// Whether a partition may have the link that [`device_name`] gives it.
pub fn is_partition_link_free(link: &str) -> bool {
    let takes = |name: &str| Path::new(name).starts_with(link);
    let run = RunDirectory::of(link.split('/').next().unwrap_or_default());
    run.is_ok_and(|run| !Record::all(&run).iter().any(|record| takes(&record.name)))
}

/// The partition links that `name` would displace, each with the name of the partition's volume.
fn displaced(name: &str) -> impl Iterator<Item = (&str, &str)> {
    Path::new(name).ancestors().filter_map(|link| {
        let (volume, number) = link.to_str()?.rsplit_once("-part")?;
        number.parse::<u32>().ok().and(Some((link.to_str()?, volume)))
    })
}

/// Has udev re-evaluate the partition links that conflict, or conflicted, with the volume `name`.
pub(super) fn give_back_link(run: &RunDirectory, name: &str) {
    for (_, volume) in displaced(name) {
        let records = Record::all(run).into_iter();
        records.filter(|it| it.name == volume).for_each(|it| links::tell_udev(it.identity));
    }
}

/// Waits until udev has removed the partition links that conflict with `name`. Otherwise it would
/// remove our link in their place.
pub(super) fn claim_link(run: &RunDirectory, name: &str) {
    // udev's links are relative, and ours are absolute.
    let is_udevs =
        |(link, _)| Path::new(links::ROOT).join(link).read_link().is_ok_and(|it| it.is_relative());
    let deadline = Instant::now() + TIMEOUT;
    give_back_link(run, name);
    while displaced(name).any(is_udevs) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Restores volume links that udev, acting on stale events, replaced or removed for a partition.
pub fn restore_links() -> Result<()> {
    let (driver, root) = (Driver::open()?, Path::new(links::ROOT));
    for run in RunDirectory::all() {
        for record in Record::all(&run).iter().filter(|it| displaced(&it.name).next().is_some()) {
            let is_current = || {
                driver.exists(record.identity)
                    && Record::find(&run, record.identity.id)
                        .is_some_and(|now| now.name == record.name)
            };
            if is_current() {
                links::create(root, &record.name, &record.identity.path())?;
            }
            // The server may have removed it just then.
            if !is_current() {
                links::remove(root, &record.name, &record.identity.path());
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dataset_at_any_level_can_displace_a_partition() {
        let found = Vec::from_iter(displaced("p/a-part2/b-party/c@s-part16"));
        assert_eq!(
            found,
            [("p/a-part2/b-party/c@s-part16", "p/a-part2/b-party/c@s"), ("p/a-part2", "p/a")]
        );
    }

    #[test]
    fn kernel_names_give_a_device_and_a_partition() {
        assert_eq!(parse_kernel_name("ublkb12"), Some((12, None)));
        assert_eq!(parse_kernel_name("ublkb0p3"), Some((0, Some(3))));
        for name in ["ublkc0", "ublkb", "ublkb1p", "sda1", "ublkb../x"] {
            assert_eq!(parse_kernel_name(name), None, "{name}");
        }
    }
}
