//! Who is using a device.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::disk::System;

/// It opens every device that changes, for an instant, and minds nothing.
const UDEV: [&str; 3] = ["systemd-udevd", "(udev-worker)", "udevd"];

pub fn describe_process(pid: i32) -> String {
    name_of(pid).map_or("a process".into(), |name| format!("process {pid} ({name})"))
}

fn name_of(pid: i32) -> Option<String> {
    Some(fs::read_to_string(format!("/proc/{pid}/comm")).ok()?.trim_end().into())
}

fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_device_or_partition(open: &Path, device: &Path) -> bool {
    let rest =
        open.as_os_str().as_encoded_bytes().strip_prefix(device.as_os_str().as_encoded_bytes());
    matches!(rest, Some([] | [b'p', b'0'..=b'9', ..]))
}

/// Finds one of `devices` that is in use. Gives its index, and the use in words.
pub fn find(devices: &[PathBuf]) -> Option<(usize, String)> {
    if devices.is_empty() {
        return None;
    }
    by_kernel(devices).or_else(|| by_process(devices))
}

/// Naming a use is slow with many devices, so two quick tests find the device first.
fn by_kernel(devices: &[PathBuf]) -> Option<(usize, String)> {
    let looped: Vec<PathBuf> = entries("/sys/block")
        .filter_map(|disk| fs::read_to_string(disk.join("loop/backing_file")).ok())
        .map(|backing| backing.trim_end().into())
        .collect();
    let index = devices.iter().position(|device| {
        let claim = File::options().read(true).custom_flags(libc::O_EXCL).open(device);
        claim.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
            || looped.iter().any(|backing| is_device_or_partition(backing, device))
    })?;
    let unseen = || "the kernel holds it, perhaps for a mount in a container".into();
    let holder = System::kernel_use(&devices[index])
        .or_else(|| Some(by_process(&devices[index..=index])?.1));
    Some((index, holder.unwrap_or_else(unseen)))
}

fn by_process(devices: &[PathBuf]) -> Option<(usize, String)> {
    entries("/proc").find_map(|process| {
        let pid = process.file_name()?.to_str()?.parse().ok()?;
        // Links are only read: following one could hang on a dead file server.
        let mut open = entries(process.join("fd")).filter_map(|link| fs::read_link(link).ok());
        let index = open.find_map(|open| {
            devices.iter().position(|device| is_device_or_partition(&open, device))
        })?;
        let name = name_of(pid).filter(|name| !UDEV.contains(&name.as_str()))?;
        Some((index, format!("process {pid} ({name}) has it open")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_found_by_the_device_or_its_partition() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().canonicalize().unwrap().join(name);
        let devices = [path("ublkb1"), path("ublkb2")];
        let _neighbour = File::create(path("ublkb12")).unwrap();
        assert_eq!(by_process(&devices), None);
        let _partition = File::create(path("ublkb2p1")).unwrap();
        let (index, holder) = by_process(&devices).unwrap();
        assert!(index == 1 && holder.starts_with("process "), "{holder}");
    }
}
