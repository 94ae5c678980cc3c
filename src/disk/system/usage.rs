//! Who is using a disk, in words.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::node::{Node, entries};
use crate::disk::Access;

/// A use that will not end by itself.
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
    let device = Node::whole_disks().find(|device| {
        device.backing_path().is_some_and(|path| Node::at(&path).ok() == Some(node))
            && (access == Access::Write || device.number("ro") != Some(1))
    })?;
    let name = device.name()?;
    Some(format!("backs the loop device /dev/{name}; use that, or run 'losetup -d /dev/{name}'"))
}

/// A process that has the disk open.
pub fn by_process(path: &Path, node: Node) -> Option<String> {
    let mut names: Vec<PathBuf> = fs::canonicalize(path).into_iter().collect();
    let relatives = node.partitions().into_iter().chain(node.whole_disk());
    names.extend(relatives.filter_map(Node::device_path).chain(node.backing_path()));
    entries(Path::new("/proc")).into_iter().find_map(|process| {
        let id: u32 = process.file_name()?.to_str()?.parse().ok()?;
        // Links are only read: following one could hang on a dead file server.
        let descriptors = entries(&process.join("fd"));
        descriptors.iter().find(|link| fs::read_link(link).is_ok_and(|to| names.contains(&to)))?;
        if id == std::process::id() {
            return Some("this pool already has it open".into());
        }
        Some(match fs::read_to_string(process.join("comm")).ok()?.trim_end() {
            "zublk" => format!("another pool has it open (process {id}); see 'zublk pool status'"),
            name => format!("process {id} ({name}) has it open"),
        })
    })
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
