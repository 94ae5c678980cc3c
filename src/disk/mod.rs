//! Member disks, and the machine that they are attached to.

mod request;
#[cfg(test)]
pub mod simulated;
mod system;

use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use zeroize::Zeroizing;

pub use self::request::{Request, no_answer, read_within};
pub use self::system::{Support, System, forbid_dumps, memory_limit, signatures_on};
use crate::error::Result;
use crate::format::{DiskOffset, Guid};
use crate::runtime::ring::Keep;
use crate::runtime::{FileIo, Output};

/// For a disk that does not say.
pub const USUAL_MAX_TRANSFER: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct DiskInfo {
    pub size: u64,
    /// Every transfer is a multiple of this, at a multiple of it.
    pub logical_sector: u32,
    pub physical_sector: u32,
    pub is_block_device: bool,
    /// Whether [`Disk::write_through`] may be used.
    pub has_fua: bool,
    /// A longer transfer costs it several requests.
    pub max_transfer: u64,
}

/// One member. Buffers are aligned as [`crate::runtime::Buffer`] is, give or
/// take whole logical sectors. A flush covers the writes that had completed
/// when it began; until then they may vanish, reorder or tear.
pub trait Disk: Send + Sync {
    fn info(&self) -> &DiskInfo;
    fn read<'a>(&'a self, offset: DiskOffset, out: Output<'a>) -> Transfer<'a>;
    /// The file and offset at which a range may be read through the ring, in place of [`Self::read`].
    fn file_at(&self, _offset: DiskOffset, _length: u64) -> Option<(BorrowedFd<'_>, u64)> {
        None
    }
    fn write<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a>;
    /// A write that is durable once it has completed (FUA). It flushes no other write.
    fn write_through<'a>(&'a self, _offset: DiskOffset, _data: &'a [u8]) -> Transfer<'a> {
        Transfer::Other(Box::pin(std::future::ready(Err(io::ErrorKind::Unsupported.into()))))
    }
    fn flush(&self) -> Transfer<'_>;
    /// Tells the disk that a range holds nothing. It may read as anything afterwards.
    fn trim(&self, offset: DiskOffset, length: u64) -> Transfer<'_>;
    /// While the result lives, the member accepts no new transfer through any handle. An abandoned
    /// transfer holds it, so that a late write cannot overwrite a newer one.
    fn fence(&self) -> Keep {
        Arc::new(())
    }
    /// Whether the kernel has removed the device, as after an unplug. The check does no I/O.
    fn is_gone(&self) -> bool {
        false
    }
    /// Another handle to the same member, if that has grown since this one was made.
    fn grown(&self) -> Option<Arc<dyn Disk>> {
        None
    }
}

/// I/O that is under way from the moment that it is made, so that a caller can
/// start several and then wait for each.
#[must_use]
pub enum Transfer<'a> {
    File(FileIo<'a>),
    Other(Pin<Box<dyn Future<Output = io::Result<()>> + 'a>>),
}

impl Future for Transfer<'_> {
    type Output = io::Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut *self {
            Self::Other(future) => future.as_mut().poll(context),
            Self::File(transfer) => Pin::new(transfer).poll(context),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read-only, without locking out other users of the disk.
    Peek,
    /// Read-only, keeping writers out.
    Read,
    /// Exclusive.
    Write,
}

/// The machine, as far as the engine knows it.
pub trait Host: Send + Sync {
    /// Opens a member. When it is in use, the error says by what. A disk or
    /// image with a ZFS partition in its GPT opens as that partition if
    /// `enter_partition` is set.
    fn open(&self, path: &Path, access: Access, enter_partition: bool) -> Result<Arc<dyn Disk>>;
    /// What might be a member in `places` (folders or members), or else on the whole machine.
    fn candidates(&self, places: &[PathBuf]) -> Vec<PathBuf>;
    /// Whether two paths lead to the same storage.
    fn is_same(&self, one: &Path, other: &Path) -> bool;
    /// What a disk holds other than ZFS, such as "an ext4 file system".
    fn foreign_contents(&self, path: &Path) -> Option<String>;
    /// Erases the signatures and partitions of the disk's previous contents.
    fn wipe_foreign(&self, path: &Path) -> Result<()>;
    /// Whether OpenZFS has the pool imported here. It claims disks, but not files.
    fn is_in_kernel(&self, pool: Guid) -> bool;
    /// As OpenZFS reads it; zero if there is none.
    fn host_id(&self) -> u64;
    fn host_name(&self) -> String;

    /// Keeps keys for the next process, until the machine stops. No bytes remove them.
    fn keep_keys(&self, _name: &str, keys: &[u8]) -> io::Result<()> {
        if keys.is_empty() { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    fn kept_keys(&self, _name: &str) -> Option<Zeroizing<Vec<u8>>> {
        None
    }

    /// Keeps this process's memory out of core dumps and swap, or else says how it may get there.
    fn guard_memory(&self) -> Option<String> {
        None
    }
}
