//! A machine with one member in memory, which the queues copy to and from themselves.
//!
//! A file on tmpfs would not do: io_uring hands its I/O to threads of its own,
//! and writes to one file are serialized.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Access, Disk, DiskInfo, Host, Transfer};
use crate::error::Result;
use crate::format::{DiskOffset, Guid};
use crate::runtime::yield_now;

const CHUNK: usize = 256 << 10;

struct Member {
    info: DiskInfo,
    chunks: Vec<Mutex<Vec<u8>>>,
}

pub struct Memory(Arc<Member>);

impl Memory {
    pub fn new(size: u64) -> Self {
        let info = DiskInfo {
            size,
            logical_sector: 512,
            physical_sector: 4096,
            is_block_device: false,
            has_fua: false,
            max_transfer: crate::disk::USUAL_MAX_TRANSFER,
        };
        // Not zeros, so that no run pays for first touching a page.
        let chunks = (0..size.div_ceil(CHUNK as u64)).map(|_| vec![1; CHUNK].into()).collect();
        Self(Arc::new(Member { info, chunks }))
    }
}

/// Completes in the executor's next turn, which is the earliest that a real disk could.
fn finished<'a>() -> Transfer<'a> {
    Transfer::Other(Box::pin(async {
        yield_now().await;
        io::Result::Ok(())
    }))
}

impl Member {
    /// Gives `copy` each stretch of the member, and the part of the transfer that it holds.
    fn visit(
        &self,
        offset: DiskOffset,
        length: usize,
        mut copy: impl FnMut(&mut [u8], Range<usize>),
    ) {
        let mut done = 0;
        while done < length {
            let at = offset.0 as usize + done;
            let count = (length - done).min(CHUNK - at % CHUNK);
            copy(&mut self.chunks[at / CHUNK].lock()[at % CHUNK..][..count], done..done + count);
            done += count;
        }
    }
}

impl Disk for Member {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read<'a>(&'a self, offset: DiskOffset, mut out: crate::runtime::Output<'a>) -> Transfer<'a> {
        self.visit(offset, out.len(), |held, part| out[part].copy_from_slice(held));
        finished()
    }

    fn write<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        self.visit(offset, data.len(), |held, part| held.copy_from_slice(&data[part]));
        finished()
    }

    fn flush(&self) -> Transfer<'_> {
        finished()
    }

    fn trim(&self, _offset: DiskOffset, _length: u64) -> Transfer<'_> {
        finished()
    }
}

impl Host for Memory {
    fn open(&self, _path: &Path, _access: Access, _enter_partition: bool) -> Result<Arc<dyn Disk>> {
        Ok(self.0.clone())
    }

    fn candidates(&self, places: &[PathBuf]) -> Vec<PathBuf> {
        places.into()
    }

    fn is_same(&self, one: &Path, other: &Path) -> bool {
        one == other
    }

    fn foreign_contents(&self, _path: &Path) -> Option<String> {
        None
    }

    fn wipe_foreign(&self, _path: &Path) -> Result<()> {
        Ok(())
    }

    fn is_in_kernel(&self, _pool: Guid) -> bool {
        false
    }

    fn host_id(&self) -> u64 {
        0
    }

    fn host_name(&self) -> String {
        "memory".into()
    }
}
