//! The memory that holds the uncommitted txgs' records: a mapped file, so that
//! it outlives the process. It need not outlive the machine, and is never synced.
//!
//! Invariant: while the file names an uberblock, its records of the two txgs
//! after that one are every change acknowledged since. It names each new
//! uberblock before that is written, and keeps naming the one before.
#![allow(unsafe_code)]

use std::fs::{File, OpenOptions};
use std::hash::BuildHasher;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use memmap2::{MmapMut, MmapOptions, MmapRaw};

use crate::error::{Context, Result};
use crate::format::uberblock::Uberblock;
use crate::format::{Txg, words};
use crate::runtime::atomic::{AtomicU64, Ordering::SeqCst};
use crate::space::{TXG_SLOTS, slot};

pub(super) const RECORD_WORDS: usize = 21;
const MAX_RECORDS: u64 = 1 << 20;

// The header's words.
const MAGIC: usize = 0;
const CAPACITY: usize = 1;
const BOOT: usize = 2;
const STANDING: usize = 3;
const ANCHORS: usize = 4;
const HEADER_WORDS: usize = 8;
/// "zublkjn" and a version.
const MAGIC_VALUE: u64 = u64::from_be_bytes(*b"zublkjn1");

// The values of `STANDING`: whether the devices that exist may resume from the journal.
const ARMED: u64 = 0;
/// Devices from before it, or from before a loss, may still exist.
const UNARMED: u64 = 1;
const LOST_DATA: u64 = 2;

pub struct Journal {
    memory: MmapRaw,
    capacity: usize,
    /// The model checker's atomics cannot lie in a file.
    #[cfg(all(test, zublk_loom))]
    modelled: Vec<AtomicU64>,
}

fn hash(value: impl std::hash::Hash) -> u64 {
    rustc_hash::FxBuildHasher.hash_one(value) | 1
}

fn anchor(uberblock: &Uberblock) -> u64 {
    hash((uberblock.txg, uberblock.guid_sum, uberblock.root.0))
}

/// A run directory on a disk may keep a stale file over a restart of the machine.
fn boot() -> u64 {
    hash(std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default())
}

fn byte_size(capacity: usize) -> usize {
    8 * (HEADER_WORDS + TXG_SLOTS * capacity * RECORD_WORDS)
}

impl Journal {
    /// An empty journal for `capacity` records in each txg. Without a path it dies with the process.
    pub fn create(path: Option<&Path>, capacity: usize) -> Result<Self> {
        let size = byte_size(capacity);
        let map_file = |path| {
            let file = OpenOptions::new()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(path)?;
            // A page that the file system could not supply later would kill the server.
            nix::fcntl::posix_fallocate(&file, 0, size as i64)?;
            MmapOptions::new().map_raw(&file)
        };
        let memory = match path {
            Some(path) => map_file(path).at(|| format!("cannot make {}", path.display()))?,
            None => MmapMut::map_anon(size)?.into(),
        };
        let journal = Self::over(memory, capacity);
        for (word, value) in [(CAPACITY, capacity as u64), (BOOT, boot()), (STANDING, UNARMED)] {
            journal.words()[word].store(value, SeqCst);
        }
        Ok(journal)
    }

    /// The journal at `path`, if it goes on from `uberblock`.
    pub fn resume(path: &Path, uberblock: &Uberblock) -> Option<Self> {
        let file: File = OpenOptions::new().read(true).write(true).open(path).ok()?;
        let mut header = [0; 8 * HEADER_WORDS];
        file.read_exact_at(&mut header, 0).ok()?;
        let header: Vec<_> = words::from_bytes(&header).into_iter().map(u64::to_le).collect();
        let capacity = Some(header[CAPACITY])
            .filter(|&count| count.is_power_of_two() && count <= MAX_RECORDS)?
            as usize;
        let is_current = (header[MAGIC], header[BOOT]) == (MAGIC_VALUE, boot())
            && header[ANCHORS..].contains(&anchor(uberblock));
        (is_current && file.metadata().ok()?.len() == byte_size(capacity) as u64).then_some(())?;
        Some(Self::over(MmapOptions::new().map_raw(&file).ok()?, capacity))
    }

    fn over(memory: MmapRaw, capacity: usize) -> Self {
        Self {
            #[cfg(all(test, zublk_loom))]
            modelled: (0..memory.len() / 8).map(|_| AtomicU64::new(0)).collect(),
            memory,
            capacity,
        }
    }

    #[cfg(all(test, zublk_loom))]
    fn words(&self) -> &[AtomicU64] {
        &self.modelled
    }

    #[cfg(not(all(test, zublk_loom)))]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, lives as long as `self`, and is only ever used as atomics.
        unsafe {
            std::slice::from_raw_parts(self.memory.as_mut_ptr().cast(), self.memory.len() / 8)
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub(super) fn record(&self, txg: Txg, index: usize) -> &[AtomicU64] {
        &self.words()[HEADER_WORDS + (slot(txg) * self.capacity + index) * RECORD_WORDS..]
            [..RECORD_WORDS]
    }

    /// Names `next` beside `current`, and no other.
    pub fn anchor(&self, current: &Uberblock, next: &Uberblock) {
        let anchors = &self.words()[ANCHORS..ANCHORS + 2];
        let keep = usize::from(anchors[1].load(SeqCst) == anchor(current));
        anchors[keep].store(anchor(current), SeqCst);
        anchors[1 - keep].store(anchor(next), SeqCst);
    }

    /// From now on a later server may resume from it. Until then, the intent logs have writes that it lacks.
    pub fn activate(&self, current: &Uberblock) {
        self.anchor(current, current);
        self.words()[MAGIC].store(MAGIC_VALUE, SeqCst);
    }

    fn change_standing(&self, from: u64, to: u64) {
        let _ = self.words()[STANDING].compare_exchange(from, to, SeqCst, SeqCst);
    }

    /// Leaves the losses so far to the server, which fails the old devices before it arms the journal.
    pub fn hand_over_losses(&self) {
        self.change_standing(LOST_DATA, UNARMED);
    }

    pub fn arm(&self) {
        self.change_standing(UNARMED, ARMED);
    }

    /// Records that an acknowledged write is gone, so that no device resumes as if it were there.
    pub fn note_lost_data(&self) {
        self.words()[STANDING].store(LOST_DATA, SeqCst);
    }

    pub fn is_armed(&self) -> bool {
        self.words()[STANDING].load(SeqCst) == ARMED
    }
}
