//! System calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::node::Node;

nix::ioctl_read_bad!(logical_sector_size, libc::BLKSSZGET, u32);
nix::ioctl_read_bad!(physical_sector_size, libc::BLKPBSZGET, u32);
nix::ioctl_write_ptr_bad!(block_discard, nix::request_code_none!(0x12, 119), [u64; 2]);
nix::ioctl_write_ptr_bad!(block_partition, nix::request_code_none!(0x12, 105), PartitionChange);
nix::ioctl_none!(block_flush_buffers, 0x12, 97);

/// A block device's logical and physical sector sizes.
pub fn sector_sizes(device: &File) -> io::Result<(u32, u32)> {
    let (mut logical, mut physical) = (0, 0);
    // SAFETY: each request writes one 32-bit number.
    unsafe {
        logical_sector_size(device.as_raw_fd(), &raw mut logical)?;
        physical_sector_size(device.as_raw_fd(), &raw mut physical)?;
    }
    Ok((logical, physical))
}

/// Blocks until the device is done.
pub fn discard(device: &File, offset: u64, length: u64) -> io::Result<()> {
    // SAFETY: the request reads two 64-bit numbers.
    unsafe { block_discard(device.as_raw_fd(), &[offset, length]) }?;
    Ok(())
}

/// The kernel's `blkpg_partition`.
#[repr(C)]
struct Partition {
    range: [i64; 2],
    number: i32,
    names: [u8; 128],
}

/// The kernel's `blkpg_ioctl_arg`.
#[repr(C)]
pub struct PartitionChange {
    operation: i32,
    flags: i32,
    length: i32,
    partition: *const Partition,
}

/// Makes the kernel forget a partition. The disk is not written to.
pub fn delete_partition(disk: &File, number: i32) -> io::Result<()> {
    const DELETE: i32 = 2;
    let partition = &Partition { range: [0; 2], number, names: [0; 128] };
    let length = size_of::<Partition>() as i32;
    let change = PartitionChange { operation: DELETE, flags: 0, length, partition };
    // SAFETY: the request reads the two structures, which outlive it.
    unsafe { block_partition(disk.as_raw_fd(), &raw const change) }?;
    Ok(())
}

/// Syncs the file system that is mounted from a block device, or else the device's page cache.
pub fn flush_buffers(device: &File) -> io::Result<()> {
    // SAFETY: the request has no argument.
    unsafe { block_flush_buffers(device.as_raw_fd()) }?;
    Ok(())
}

fn statx(folder: RawFd, path: &CStr, flags: i32, mask: u32) -> Option<libc::statx> {
    let mut facts = MaybeUninit::<libc::statx>::zeroed();
    // SAFETY: the path is a C string, and the kernel writes one `statx`.
    let code = unsafe { libc::statx(folder, path.as_ptr(), flags, mask, facts.as_mut_ptr()) };
    // SAFETY: it is all integers, and began as zeros.
    let facts = unsafe { facts.assume_init() };
    (code == 0 && facts.stx_mask & mask == mask).then_some(facts)
}

/// Like [`Node::at`], but asks no file server, which might be dead.
pub fn cached_node(path: &Path) -> Option<Node> {
    let path = CString::new(path.as_os_str().as_bytes()).ok()?;
    let mask = libc::STATX_TYPE | libc::STATX_INO;
    let facts = statx(libc::AT_FDCWD, &path, libc::AT_STATX_DONT_SYNC, mask)?;
    let number = libc::makedev(facts.stx_rdev_major, facts.stx_rdev_minor);
    let file_system = libc::makedev(facts.stx_dev_major, facts.stx_dev_minor);
    match u32::from(facts.stx_mode) & libc::S_IFMT {
        libc::S_IFBLK => Some(Node::Block { number }),
        libc::S_IFREG => Some(Node::File { file_system, inode: facts.stx_ino }),
        _ => None,
    }
}

/// The alignment that O_DIRECT needs for offsets and memory on this file: zero if O_DIRECT is
/// unsupported, and `None` if the file system does not say.
pub fn direct_alignment(file: &File) -> Option<u32> {
    let facts = statx(file.as_raw_fd(), c"", libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN)?;
    Some(facts.stx_dio_offset_align.max(facts.stx_dio_mem_align))
}
