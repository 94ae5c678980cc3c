//! Opening a member so that nobody else can use it.
//!
//! Invariants:
//! - A block device is held by O_EXCL, which mounts, swap, dm, md and OpenZFS respect. Its flock
//!   is shared: that keeps partitioning tools out, while an exclusive one would stall udev.
//! - A file is held by flock. Loop devices and swap ignore that, so they are looked for.
//! - A loop device also holds its backing file, so that one pool cannot be opened by both names.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::node::Node;
use super::usage;
use crate::disk::Access;
use crate::error::{Result, refuse};

/// How long to wait for a process that holds the disk briefly, such as udev's probe.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long to wait if no process holds it: the kernel may be tearing down a killed server's ring.
const KERNEL_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);

pub struct Claim {
    pub file: File,
    pub node: Node,
    _backing_file: Option<File>,
}

pub fn open(path: &Path, access: Access) -> Result<Claim> {
    let node = Node::at(path)?;
    super::device::check_not_fenced(node)?;
    if access != Access::Peek
        && let Some(cause) = usage::by_kernel(node, access)
    {
        refuse!("in use: {cause}");
    }
    let start = Instant::now();
    loop {
        match attempt(path, node, access) {
            Err(error) if is_busy(&error) => {}
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let text = "permission denied; run as root, or as a user who may open it";
                return Err(io::Error::new(error.kind(), text).into());
            }
            other => return Ok(other?),
        }
        if start.elapsed() >= TIMEOUT {
            if let Some(cause) = usage::by_process(node) {
                refuse!("in use: {cause}");
            }
            if start.elapsed() >= KERNEL_TIMEOUT {
                refuse!(
                    "in use by another pool or process; see 'zublk pool status' and 'zpool status'"
                );
            }
            std::thread::sleep(10 * RETRY);
        }
        std::thread::sleep(RETRY);
    }
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::WouldBlock)
}

fn attempt(path: &Path, node: Node, access: Access) -> io::Result<Claim> {
    let is_writer = access == Access::Write;
    let flags = if node.is_block_device() && access != Access::Peek { libc::O_EXCL } else { 0 };
    let file = File::options().read(true).write(is_writer).custom_flags(flags).open(path)?;
    if access == Access::Peek {
        return Ok(Claim { file, node, _backing_file: None });
    }
    if is_writer && node.number("ro") == Some(1) {
        let text = "the device is write-protected; a pool on it imports with '-o readonly=on'";
        return Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, text));
    }
    let zones = node.whole_disk().unwrap_or(node).attribute("queue/zoned");
    if is_writer && zones.is_some_and(|model| model == "host-managed") {
        let text = "it is a host-managed zoned disk, which takes only sequential writes";
        return Err(io::Error::new(io::ErrorKind::Unsupported, text));
    }
    if is_writer && !node.is_block_device() { file.try_lock() } else { file.try_lock_shared() }?;
    let backing_path = node.whole_disk().unwrap_or(node).backing_path();
    let backing_file = backing_path.and_then(|path| File::open(path).ok());
    if let Some(Err(TryLockError::WouldBlock)) = backing_file.as_ref().map(File::try_lock_shared) {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    Ok(Claim { file, node, _backing_file: backing_file })
}
