//! An open block device or file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use nix::fcntl::{FcntlArg, OFlag, PosixFadviseAdvice, fcntl, posix_fadvise};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};

use super::claim::Claim;
use super::node::Node;
use super::{kernel, node};
use crate::disk::{Disk, DiskInfo, Transfer, USUAL_MAX_TRANSFER};
use crate::error::Result;
use crate::format::{DiskOffset, label};
use crate::runtime::ring::{self, Keep};
use crate::runtime::{Buffer, FileIo, Output, Target};

const FILE_LOGICAL_SECTOR: u32 = 512;
const FILE_PHYSICAL_SECTOR: u32 = 4096;

/// The members that currently have a [`Fence`].
static FENCED: parking_lot::Mutex<Vec<Node>> = parking_lot::Mutex::new(Vec::new());

pub struct Device {
    claim: Arc<Claim>,
    fences: Arc<AtomicUsize>,
    /// Where the member begins, which is not zero inside an image's partition.
    start: u64,
    info: DiskInfo,
    is_buffered: bool,
    /// io_uring asks a FUSE server from the submitting thread, and waits for its answer there.
    is_on_fuse: bool,
    /// The kernel reported no write cache when the device was opened, so flushes do not reach it.
    writes_through: bool,
    /// The whole disk, if sysfs shows it.
    watched: Option<Node>,
}

impl Device {
    pub fn new(claim: Claim, partition: Option<Range<u64>>) -> Result<Self> {
        let is_block_device = claim.node.is_block_device();
        let range = partition.unwrap_or(0..node::size_of(&claim.file)?);
        let (direct_sector, physical_sector) = if is_block_device {
            set_direct(&claim.file, true)?;
            let (logical, physical) = kernel::sector_sizes(&claim.file)?;
            (Some(logical), physical)
        } else {
            (prefer_direct(&claim.file, &range)?, FILE_PHYSICAL_SECTOR)
        };
        let logical_sector = direct_sector.unwrap_or(FILE_LOGICAL_SECTOR);
        let length = range.end - range.start;
        let size = length - length % u64::from(logical_sector);
        let is_buffered = direct_sector.is_none();
        let is_on_fuse = !is_block_device
            && fstatfs(&claim.file).is_ok_and(|host| host.filesystem_type() == FUSE_SUPER_MAGIC);
        let disk = claim.node.whole_disk().unwrap_or(claim.node);
        let writes_through =
            disk.attribute("queue/write_cache").is_some_and(|mode| mode == "write through");
        // On a file, the same request would sync the host's metadata and could consume the error of
        // another write.
        let has_fua =
            is_block_device && disk.attribute("queue/fua").is_some_and(|flag| flag == "1");
        let kib = disk.attribute("queue/max_sectors_kb").and_then(|text| text.parse::<u32>().ok());
        let max_transfer = kib.map_or(USUAL_MAX_TRANSFER, |kib| u64::from(kib.max(1)) << 10);
        let info = DiskInfo {
            size,
            logical_sector,
            physical_sector,
            is_block_device,
            has_fua,
            max_transfer,
        };
        Ok(Self {
            claim: Arc::new(claim),
            fences: Arc::default(),
            start: range.start,
            info,
            is_buffered,
            is_on_fuse,
            writes_through,
            watched: disk.attribute("dev").map(|_| disk),
        })
    }

    fn target(&self) -> Target<'_> {
        Target { file: self.claim.file.as_fd(), may_block: self.is_on_fuse }
    }

    fn contains(&self, offset: DiskOffset, length: u64) -> bool {
        offset.0.checked_add(length).is_some_and(|end| end <= self.info.size)
    }

    /// Starts a transfer, unless it would grow a file or stray into another partition.
    fn within<'a>(
        &self,
        offset: DiskOffset,
        length: u64,
        start: impl FnOnce(u64) -> Transfer<'a>,
    ) -> Transfer<'a> {
        if self.fences.load(SeqCst) > 0 {
            return finished(Err(fenced()));
        }
        if self.contains(offset, length) {
            return start(self.start + offset.0);
        }
        let text = format!("{length} bytes at {offset} lie past the end, at {}", self.info.size);
        finished(Err(io::Error::new(io::ErrorKind::InvalidInput, text)))
    }

    /// BLKDISCARD blocks, and io_uring has no discard before Linux 6.12.
    fn discard(&self, offset: u64, length: u64) -> io::Result<Transfer<'_>> {
        let (claim, (sender, receiver)) = (self.claim.clone(), async_channel::bounded(1));
        let work = move || drop(sender.try_send(kernel::discard(&claim.file, offset, length)));
        let worker = Worker(Some(thread::Builder::new().name("discard".into()).spawn(work)?));
        Ok(Transfer::Other(Box::pin(async move {
            let _worker = worker;
            receiver.recv().await.map_err(io::Error::other)?
        })))
    }
}

impl Disk for Device {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read<'a>(&'a self, offset: DiskOffset, out: Output<'a>) -> Transfer<'a> {
        self.within(offset, out.len() as u64, |offset| {
            Transfer::File(FileIo::read(self.target(), offset, out))
        })
    }

    fn file_at(&self, offset: DiskOffset, length: u64) -> Option<(BorrowedFd<'_>, u64)> {
        (!self.is_on_fuse && self.fences.load(SeqCst) == 0 && self.contains(offset, length))
            .then(|| (self.claim.file.as_fd(), self.start + offset.0))
    }

    fn write<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        self.within(offset, data.len() as u64, |offset| {
            Transfer::File(FileIo::write(self.target(), offset, data))
        })
    }

    fn write_through<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        self.within(offset, data.len() as u64, |offset| {
            Transfer::File(FileIo::write_through(self.target(), offset, data))
        })
    }

    fn fence(&self) -> Keep {
        self.fences.fetch_add(1, SeqCst);
        FENCED.lock().push(self.claim.node);
        Arc::new(Fence { claim: self.claim.clone(), fences: self.fences.clone() })
    }

    fn is_gone(&self) -> bool {
        // While it is open, no other disk can get its number.
        self.watched.is_some_and(Node::is_gone)
    }

    fn grown(&self) -> Option<Arc<dyn Disk>> {
        // A partition inside an image ends where its table says.
        let length = node::size_of(&self.claim.file).ok().filter(|_| self.start == 0)?;
        let size = length - length % u64::from(self.info.logical_sector);
        let info = DiskInfo { size, ..self.info.clone() };
        let grown = Self { claim: self.claim.clone(), fences: self.fences.clone(), info, ..*self };
        (size > self.info.size).then(|| Arc::new(grown) as _)
    }

    fn flush(&self) -> Transfer<'_> {
        let file = &self.claim.file;
        if self.fences.load(SeqCst) > 0 {
            return finished(Err(fenced()));
        }
        if self.writes_through {
            // Without a write cache this returns at once, whereas io_uring would wake a worker
            // thread. If the disk has gained a cache since it was opened, this thread blocks.
            return finished(file.sync_data());
        }
        let flush = Transfer::File(FileIo::flush(self.target()));
        if !self.is_buffered {
            return flush;
        }
        // After a failed flush the kernel marks the unwritten pages clean. Drop them, or a
        // read-back would be served from the page cache.
        Transfer::Other(Box::pin(async move {
            flush.await.inspect_err(|_| {
                let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
            })
        }))
    }

    fn trim(&self, offset: DiskOffset, length: u64) -> Transfer<'_> {
        self.within(offset, length, |offset| {
            if self.info.is_block_device {
                return self.discard(offset, length).unwrap_or_else(|error| finished(Err(error)));
            }
            Transfer::File(FileIo::punch_hole(self.target(), offset, length))
        })
    }
}

/// Holds the claim, which keeps other processes out and the descriptor number from being reused.
struct Fence {
    claim: Arc<Claim>,
    fences: Arc<AtomicUsize>,
}

impl Drop for Fence {
    fn drop(&mut self) {
        let mut fenced = FENCED.lock();
        if let Some(index) = fenced.iter().position(|&node| node == self.claim.node) {
            fenced.swap_remove(index);
        }
        self.fences.fetch_sub(1, SeqCst);
    }
}

fn fenced() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it has yet to answer earlier requests")
}

/// Opening a member reads from it, which would block the thread while the member hangs.
pub fn check_not_fenced(node: Node) -> io::Result<()> {
    let mut all = FENCED.lock().clone();
    all.dedup();
    if all.into_iter().any(|other| other.overlaps(node)) { Err(fenced()) } else { Ok(()) }
}

/// Waits for its thread when dropped: a discard that outlived its transfer
/// could erase what is written there next.
struct Worker(Option<JoinHandle<()>>);

impl Drop for Worker {
    fn drop(&mut self) {
        // Its result went through the channel.
        let Some(worker) = self.0.take() else { return };
        let Some(keep) = ring::abandoning() else { return drop(worker.join()) };
        let spare = keep.clone();
        let wait = move || drop((worker.join(), keep));
        if thread::Builder::new().name("discard".into()).spawn(wait).is_err() {
            std::mem::forget(spare);
        }
    }
}

fn finished<'a>(result: io::Result<()>) -> Transfer<'a> {
    Transfer::Other(Box::pin(std::future::ready(result)))
}

fn set_direct(file: &File, is_direct: bool) -> io::Result<()> {
    let mut flags = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?);
    flags.set(OFlag::O_DIRECT, is_direct);
    fcntl(file, FcntlArg::F_SETFL(flags))?;
    Ok(())
}

/// Enables O_DIRECT if the member suits its alignment, and returns that alignment.
fn prefer_direct(file: &File, member: &Range<u64>) -> io::Result<Option<u32>> {
    let stated = kernel::direct_alignment(file);
    // Some file systems do not state their alignment, so try it.
    let works = |sector: u32| {
        let length = sector as usize;
        let tried = file.read_at(&mut Buffer::new(2 * length)[length..], sector.into());
        stated.is_none_or(|alignment| (1..=sector).contains(&alignment))
            && !tried.is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    };
    if set_direct(file, true).is_err() {
        return Ok(None);
    }
    if works(FILE_LOGICAL_SECTOR) {
        return Ok(Some(FILE_LOGICAL_SECTOR));
    }
    let sector = FILE_PHYSICAL_SECTOR;
    if works(sector)
        && member.start.is_multiple_of(sector.into())
        && labelled_ashift(file, member).is_none_or(|ashift| ashift >= sector.ilog2().into())
    {
        return Ok(Some(sector));
    }
    set_direct(file, false).map(|()| None)
}

fn labelled_ashift(file: &File, member: &Range<u64>) -> Option<u64> {
    let size = Some(member.end - member.start).filter(|&size| size >= label::OVERHEAD)?;
    let mut area = Buffer::new(label::CONFIG_SIZE);
    (0..label::LABELS).find_map(|number| {
        let at = label::label_offset(size, number) + label::CONFIG_OFFSET;
        file.read_exact_at(&mut area, member.start + at.0).ok()?;
        label::decode_config(&area, at).ok()?.list("vdev_tree")?.u64("ashift")
    })
}
