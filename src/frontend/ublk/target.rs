//! One queue of one device, as the driver presents it: tags, descriptors and data.
//!
//! Invariant: a descriptor is ours to read from a fetch's completion until the commit.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::Sender;
use io_uring::{opcode, types};
use libublk::sys;
use memmap2::{MmapOptions, MmapRaw};

use crate::format::VolumeOffset;
use crate::frontend::request::{Action, Request, SECTOR};
use crate::runtime::ring::Group;
use crate::runtime::semaphore::ByteSemaphore;

type Descriptor = sys::ublksrv_io_desc;

/// One queue of one device, on its way to a worker.
pub struct Attachment<S> {
    pub store: Arc<S>,
    pub id: u32,
    /// /dev/ublkcN
    pub file: Arc<File>,
    pub queue: u16,
    pub depth: u16,
    pub has_partitions: bool,
    /// Told once every tag is fetched, and dropped when the last one has ended.
    pub report: Sender<io::Result<()>>,
}

impl<S> Clone for Attachment<S> {
    fn clone(&self) -> Self {
        let (store, file, report) = (self.store.clone(), self.file.clone(), self.report.clone());
        Self { store, file, report, ..*self }
    }
}

impl<S> Attachment<S> {
    /// Where in /dev/ublkcN a tag's data is.
    pub(super) fn position(&self, tag: u16) -> u64 {
        u64::from(sys::UBLKSRV_IO_BUF_OFFSET)
            + (u64::from(self.queue) << sys::UBLK_QID_OFF)
            + (u64::from(tag) << sys::UBLK_TAG_OFF)
    }
}

/// A queue on its worker.
pub struct Target<S> {
    descriptors: MmapRaw,
    /// The tags that the kernel has, each under its own number.
    pub commands: Group,
    /// Its part of the worker's budget for writes, so that a volume that must wait leaves room for others.
    pub share: Rc<ByteSemaphore>,
    /// Why the driver rejected a fetch.
    pub failure: Cell<Option<io::Error>>,
    /// Declared last, so that its `report` channel closes only after the descriptors are unmapped.
    pub attachment: Rc<Attachment<S>>,
}

impl<S> Target<S> {
    pub fn new(attachment: Attachment<S>, share: usize) -> io::Result<Self> {
        // SAFETY: it takes no pointers.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let room_for = |tags: usize| (tags * size_of::<Descriptor>()).next_multiple_of(page);
        let stride = room_for(sys::UBLK_MAX_QUEUE_DEPTH as usize);
        let descriptors = MmapOptions::new()
            .offset((usize::from(attachment.queue) * stride) as u64)
            .len(room_for(attachment.depth.into()))
            .map_raw_read_only(&*attachment.file)?;
        Ok(Self {
            descriptors,
            commands: Group::new(attachment.depth.into()),
            share: ByteSemaphore::new(share),
            failure: Cell::new(None),
            attachment: Rc::new(attachment),
        })
    }

    /// Hands a tag to the kernel. It completes when the tag has its next request.
    pub fn exchange(&self, operation: u32, tag: u16, result: i32) {
        // The fields of `ublksrv_io_cmd`; the address stays zero.
        let mut command = [0; 16];
        command[..2].copy_from_slice(&self.attachment.queue.to_ne_bytes());
        command[2..4].copy_from_slice(&tag.to_ne_bytes());
        command[4..8].copy_from_slice(&result.to_ne_bytes());
        let file = types::Fd(self.attachment.file.as_raw_fd());
        let entry = opcode::UringCmd16::new(file, operation).cmd(command).build();
        // SAFETY: the command points to no memory, and completes once.
        unsafe { self.commands.submit(tag, entry) }
    }

    pub fn request(&self, tag: u16) -> Option<Request> {
        assert!(tag < self.attachment.depth);
        let descriptors = self.descriptors.as_ptr().cast::<Descriptor>();
        // SAFETY: the mapping holds `depth` descriptors, and the kernel is done with this one.
        let descriptor = unsafe { descriptors.add(tag.into()).read_volatile() };
        let action = match descriptor.op_flags & 0xff {
            sys::UBLK_IO_OP_READ => Action::Read,
            sys::UBLK_IO_OP_WRITE => Action::Write,
            sys::UBLK_IO_OP_FLUSH => Action::Flush,
            sys::UBLK_IO_OP_DISCARD => Action::Discard,
            sys::UBLK_IO_OP_WRITE_ZEROES => Action::Zero,
            _ => return None,
        };
        Some(Request {
            action,
            offset: VolumeOffset(descriptor.start_sector.saturating_mul(SECTOR)),
            length: u64::from(descriptor.nr_sectors) * SECTOR,
            is_durable: descriptor.op_flags & sys::UBLK_IO_F_FUA != 0,
        })
    }
}
