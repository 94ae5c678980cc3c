//! Describing, for error messages, what is using a disk.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::kernel;
use super::node::{Node, entries};
use crate::disk::Access;

/// udev briefly opens every device that changes, which does not count as a use.
const UDEV: [&str; 3] = ["systemd-udevd", "(udev-worker)", "udevd"];

/// Describes a use by the kernel, such as a mount or swap. Waiting will not end such a use.
pub fn by_kernel(node: Node, access: Access) -> Option<String> {
    if let Some(cause) = direct_use(node, access) {
        return Some(format!("it {cause}"));
    }
    let partitions = node.partitions().into_iter().map(|partition| ("its partition", partition));
    let whole_disk = node.whole_disk().map(|disk| ("its whole disk", disk));
    partitions.chain(whole_disk).find_map(|(relation, relative)| {
        let cause = direct_use(relative, access)?;
        Some(format!("{relation} {} {cause}", relative.name()?))
    })
}

fn direct_use(node: Node, access: Access) -> Option<String> {
    let table = |path| fs::read(path).unwrap_or_default();
    if node.is_block_device()
        && let Some(place) = mount_point(&table("/proc/self/mountinfo"), node)
    {
        return Some(format!("is mounted at {}; unmount it first", place.display()));
    }
    if is_swap(&table("/proc/swaps"), node) {
        return Some("is active swap space; run swapoff first".into());
    }
    if let Some(holder) = node.related("holders").first() {
        let name = holder.name().unwrap_or_default();
        return Some(match holder.attribute("dm/name") {
            Some(mapping) => format!("is held by device-mapper as {mapping}; close that first"),
            None => format!("is held by /dev/{name}; stop that first"),
        });
    }
    let (device, _) = loop_devices().into_iter().find(|&(device, backing)| {
        backing == node && (access == Access::Write || device.number("ro") != Some(1))
    })?;
    let name = device.name()?;
    Some(format!("backs the loop device /dev/{name}; use that, or run 'losetup -d /dev/{name}'"))
}

/// Each loop device, and what it is attached to.
pub fn loop_devices() -> Vec<(Node, Node)> {
    let is_loop = |folder: &PathBuf| folder.join("loop").exists();
    let devices = entries(Path::new("/sys/block")).into_iter().filter(is_loop);
    devices
        .filter_map(|folder| Node::from_sysfs(&folder))
        .filter_map(|device| Some((device, Node::at(&device.backing_path()?).ok()?)))
        .collect()
}

pub fn process_name(id: u32) -> Option<String> {
    Some(fs::read_to_string(format!("/proc/{id}/comm")).ok()?.trim_end().into())
}

/// What each process has open. A container has its own names for devices, so names are no guide.
fn open_nodes() -> impl Iterator<Item = (u32, Node)> {
    let processes = entries(Path::new("/proc")).into_iter();
    let processes =
        processes.filter_map(|path| Some((path.file_name()?.to_str()?.parse().ok()?, path)));
    processes.flat_map(|(id, path)| {
        let links = entries(&path.join("fd")).into_iter();
        links.filter_map(move |link| Some((id, kernel::cached_node(&link)?)))
    })
}

/// A process that has the disk open.
pub fn by_process(node: Node) -> Option<String> {
    let backing = node.backing_path().and_then(|path| Node::at(&path).ok());
    let mut nodes = node.partitions();
    nodes.extend([Some(node), node.whole_disk(), backing].into_iter().flatten());
    open_nodes().filter(|(_, open)| nodes.contains(open)).find_map(|(id, _)| {
        if id == std::process::id() {
            return Some("this pool already has it open".into());
        }
        Some(match process_name(id)?.as_str() {
            "zublk" => format!("another pool has it open (process {id}); see 'zublk pool status'"),
            name => format!("process {id} ({name}) has it open"),
        })
    })
}

/// Describing a use is slow, so cheap tests first find which device is busy.
pub fn of_any(devices: &[PathBuf]) -> Option<(usize, String)> {
    if devices.is_empty() {
        return None;
    }
    let nodes: Vec<_> = devices.iter().map(|path| Node::at(path).ok()).collect();
    let index_of = |used: Node| {
        let disk = used.whole_disk().unwrap_or(used);
        nodes.iter().position(|node| *node == Some(disk))
    };
    let is_claimed = |path: &PathBuf| {
        let claim = File::options().read(true).custom_flags(libc::O_EXCL).open(path);
        claim.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
    };
    let claimed = devices.iter().position(is_claimed);
    let held = claimed.or_else(|| loop_devices().into_iter().find_map(|(_, on)| index_of(on)));
    if let Some(index) = held
        && let Some(cause) = nodes[index].and_then(|node| by_kernel(node, Access::Write))
    {
        return Some((index, cause));
    }
    let opened = open_nodes().find_map(|(id, open)| {
        let index = index_of(open)?;
        let name = process_name(id).filter(|name| !UDEV.contains(&name.as_str()))?;
        Some((index, format!("process {id} ({name}) has it open")))
    });
    let unseen = "the kernel holds it, perhaps for a mount in a container";
    opened.or(held.map(|index| (index, unseen.into())))
}

fn rows(table: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    table.split(|&byte| byte == b'\n').map(|line| line.split(u8::is_ascii_whitespace).collect())
}

pub(super) fn mount_point(mountinfo: &[u8], node: Node) -> Option<PathBuf> {
    rows(mountinfo).find_map(|fields| {
        let device = Node::from_numbers(str::from_utf8(fields.get(2)?).ok()?);
        // btrfs reports a made-up device number, so the source counts too.
        let source = unescape(fields.iter().skip_while(|field| **field != b"-").nth(2)?);
        let is_source = source.starts_with("/dev") && Node::at(&source).ok() == Some(node);
        (device == Some(node) || is_source).then_some(unescape(fields.get(4)?))
    })
}

/// The mount point under which a canonical path lies.
pub(super) fn mount_of(mountinfo: &[u8], path: &Path) -> Option<PathBuf> {
    let places = rows(mountinfo).filter_map(|fields| Some(unescape(fields.get(4)?)));
    places.filter(|place| path.starts_with(place)).max_by_key(|place| place.as_os_str().len())
}

pub(super) fn is_swap(swaps: &[u8], node: Node) -> bool {
    rows(swaps).skip(1).any(|fields| Node::at(&unescape(fields[0])).ok() == Some(node))
}

/// The kernel's tables write a space as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        path.push(escaped.unwrap_or(byte));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(path).into()
}
