//! System calls that have no safe wrapper.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use io_uring::{opcode, types};

use crate::runtime::ring::{self, Operation};

nix::ioctl_read_bad!(logical_sector_size, libc::BLKSSZGET, u32);
nix::ioctl_read_bad!(physical_sector_size, libc::BLKPBSZGET, u32);
nix::ioctl_write_ptr_bad!(block_discard, nix::request_code_none!(0x12, 119), [u64; 2]);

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

pub fn punch_hole(file: &File, offset: u64, length: u64) -> Operation<'_> {
    let entry = opcode::Fallocate::new(types::Fd(file.as_raw_fd()), length)
        .offset(offset)
        .mode(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE);
    // SAFETY: it points to no memory, and completes once.
    unsafe { ring::submit(entry.build()) }
}

/// What O_DIRECT asks of offsets and memory on this file: zero if there is no
/// O_DIRECT, and nothing if the file system does not say.
pub fn direct_alignment(file: &File) -> Option<u32> {
    let mut facts = MaybeUninit::<libc::statx>::zeroed();
    let (flags, mask) = (libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN);
    // SAFETY: the path is a C string, and the kernel writes one `statx`.
    let code =
        unsafe { libc::statx(file.as_raw_fd(), c"".as_ptr(), flags, mask, facts.as_mut_ptr()) };
    // SAFETY: it is all integers, and began as zeros.
    let facts = unsafe { facts.assume_init() };
    (code == 0 && facts.stx_mask & mask != 0)
        .then(|| facts.stx_dio_offset_align.max(facts.stx_dio_mem_align))
}
