//! What is built on a disk, and what a disk is built on.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::node::{Node, STACK_LIMIT};
use super::{kernel, usage};

/// Something that has to be there for as long as a member is in use.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Support {
    Mount(PathBuf),
    /// A device under /dev/mapper.
    Mapping(PathBuf),
    Network,
}

pub fn supports(path: &Path) -> Vec<Support> {
    let mut found = Vec::new();
    add_supports(path, STACK_LIMIT, &mut found);
    found
}

fn add_supports(path: &Path, depth: usize, found: &mut Vec<Support>) {
    let (Ok(node), Some(depth)) = (Node::at(path), depth.checked_sub(1)) else { return };
    if !node.is_block_device() {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let place = fs::canonicalize(path).ok().and_then(|path| usage::mount_of(&table, &path));
        return found.extend(place.map(Support::Mount));
    }
    let disk = node.whole_disk().unwrap_or(node);
    let mapping = disk.attribute("dm/name").map(|name| Path::new("/dev/mapper").join(name));
    found.extend(mapping.map(Support::Mapping));
    if is_remote(disk) {
        found.push(Support::Network);
    }
    let lower = disk.related("slaves").into_iter().filter_map(Node::device_path);
    for lower in lower.chain(disk.backing_path()) {
        add_supports(&lower, depth, found);
    }
}

/// iSCSI, NVMe over fabrics, Ceph, NBD or DRBD.
fn is_remote(disk: Node) -> bool {
    let place = disk.sysfs("").and_then(|link| fs::canonicalize(link).ok()).unwrap_or_default();
    let mut parts = place.iter().filter_map(|part| part.to_str());
    let marks = ["session", "nvme-fabrics", "rbd", "nbd", "drbd"];
    // A multipath NVMe disk belongs to a subsystem, which links to its controllers.
    let mut controllers = super::node::entries(&place.join("device")).into_iter();
    parts.any(|part| marks.iter().any(|mark| part.starts_with(mark)))
        || controllers.any(|controller| {
            fs::read_to_string(controller.join("transport")).is_ok_and(|kind| kind.trim() != "pcie")
        })
}

/// Writes out the dirty pages of a device and of all that is built on it, from the top down.
pub fn write_back(path: &Path) -> io::Result<()> {
    write_back_from(Node::at(path)?, STACK_LIMIT, &usage::loop_devices())
}

fn write_back_from(node: Node, depth: usize, loops: &[(Node, Node)]) -> io::Result<()> {
    let (Some(path), Some(depth)) = (node.device_path(), depth.checked_sub(1)) else {
        return Ok(());
    };
    let looped = loops.iter().filter(|(_, backing)| *backing == node).map(|&(device, _)| device);
    let above = node.partitions().into_iter().chain(node.related("holders")).chain(looped);
    // One failure is no reason to leave the rest unwritten.
    let mut outcomes: Vec<_> = above.map(|upper| write_back_from(upper, depth, loops)).collect();
    // The ioctl below does not sync btrfs, but does sync other file systems in any mount namespace.
    if let Some(place) = usage::mount_point(&fs::read("/proc/self/mountinfo")?, node) {
        outcomes.push(File::open(place).and_then(|root| Ok(nix::unistd::syncfs(root)?)));
    }
    let device = File::open(path)?;
    outcomes.extend([kernel::flush_buffers(&device), device.sync_all()]);
    outcomes.into_iter().collect()
}
