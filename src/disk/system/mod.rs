//! The real machine: block devices and files.

mod claim;
mod device;
mod erase;
mod gpt;
mod kernel;
mod keyring;
mod memory;
mod node;
mod search;
mod signatures;
mod stack;
#[cfg(test)]
mod tests;
mod usage;

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::device::Device;
pub use self::keyring::forbid_dumps;
pub use self::memory::memory_limit;
use self::node::Node;
pub use self::signatures::signatures_on;
pub use self::stack::Support;
use super::{Access, Disk, Host};
use crate::error::{Context, Result};

pub struct System;

impl System {
    /// Finds one of some block devices that is in use. Gives its index, and the use in words.
    pub fn find_use(devices: &[PathBuf]) -> Option<(usize, String)> {
        usage::of_any(devices)
    }

    pub fn describe_process(id: u32) -> String {
        usage::process_name(id).map_or("a process".into(), |name| format!("process {id} ({name})"))
    }

    pub fn supports(member: &Path) -> Vec<Support> {
        stack::supports(member)
    }

    /// Whether a member is one of some block devices, or is stacked on one.
    pub fn rests_on(member: &Path, devices: &[PathBuf]) -> bool {
        let devices = devices.iter().filter_map(|path| Node::at(path).ok()).collect();
        Node::at(member).is_ok_and(|node| search::rests_on(node, &devices, node::STACK_LIMIT))
    }

    /// Writes out the page cache of a block device, its partitions and their file systems.
    pub fn write_back(device: &Path) -> Result<()> {
        stack::write_back(device).at(|| format!("writing back {}", device.display()))
    }
}

impl Host for System {
    fn open(&self, path: &Path, access: Access, enter_partition: bool) -> Result<Arc<dyn Disk>> {
        Ok(Arc::new(open(path, access, enter_partition).at(|| path.display())?))
    }

    fn candidates(&self, places: &[PathBuf]) -> Vec<PathBuf> {
        search::candidates(places)
    }

    fn is_same(&self, one: &Path, other: &Path) -> bool {
        match (Node::at(one), Node::at(other)) {
            (Ok(one), Ok(other)) => one.overlaps(other),
            _ => one == other,
        }
    }

    fn foreign_contents(&self, path: &Path) -> Option<String> {
        let file = claim::open(path, Access::Peek).ok()?.file;
        signatures::describe(&file).map(str::to_owned)
    }

    fn wipe_foreign(&self, path: &Path) -> Result<()> {
        erase::erase_past(path).at(|| format!("erasing old signatures on {}", path.display()))
    }

    fn is_in_kernel(&self, pool: crate::format::Guid) -> bool {
        let mut pools = std::fs::read_dir("/proc/spl/kstat/zfs").into_iter().flatten().flatten();
        pools.any(|entry| {
            std::fs::read_to_string(entry.path().join("guid"))
                .is_ok_and(|guid| guid.trim() == pool.to_string())
        })
    }

    fn keep_keys(&self, name: &str, keys: &[u8]) -> std::io::Result<()> {
        keyring::keep(name, keys)
    }

    fn kept_keys(&self, name: &str) -> Option<zeroize::Zeroizing<Vec<u8>>> {
        keyring::kept(name)
    }

    fn guard_memory(&self) -> Option<String> {
        forbid_dumps();
        let error = keyring::lock_memory().err().filter(|_| keyring::has_swap())?;
        Some(format!(
            "Data of encrypted volumes may be swapped out, since the server cannot lock its memory: {error}."
        ))
    }

    fn host_id(&self) -> u64 {
        host_id(Path::new("/sys/module/spl/parameters/spl_hostid"), Path::new("/etc/hostid")).into()
    }

    fn host_name(&self) -> String {
        nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
    }
}

fn open(path: &Path, access: Access, enter_partition: bool) -> Result<Device> {
    if enter_partition
        && let Some(range) = gpt::zfs_partition(&claim::open(path, Access::Peek)?.file)
    {
        // Claiming the partition alone leaves its neighbours free to be mounted.
        return match Node::at(path)?.partition_at(&range).and_then(Node::device_path) {
            Some(partition) => Device::new(claim::open(&partition, access)?, None),
            None => Device::new(claim::open(path, access)?, Some(range)),
        };
    }
    Device::new(claim::open(path, access)?, None)
}

/// Not gethostid(3), which makes an id up from the network address where OpenZFS has zero.
fn host_id(parameter: &Path, file: &Path) -> u32 {
    let parameter = fs::read_to_string(parameter).ok();
    let from_module = parameter.and_then(|text| text.trim().parse::<u64>().ok());
    let from_file = || {
        let mut bytes = [0; 4];
        File::open(file).and_then(|mut file| file.read_exact(&mut bytes)).ok()?;
        Some(u32::from_ne_bytes(bytes))
    };
    from_module.filter(|&id| id != 0).map(|id| id as u32).or_else(from_file).unwrap_or(0)
}
