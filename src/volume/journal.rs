//! The memory that holds the uncommitted txgs' records: a mapped file, so that
//! it outlives the process. It need not outlive the machine, and is never synced.
//!
//! Invariant: while the file names an uberblock, its records of the two txgs
//! after that one are every change acknowledged since. It names each new
//! uberblock before that is written, and keeps naming the one before.
//!
//! The file is 64-bit words in the machine's byte order: a header, then a table of records
//! ([`super::changes`]) for each txg slot, and then a staging area ([`super::stage`]) for each.
//! A digest is the first 8 bytes of a SHA-256, with bit 0 set.
//!
//! | Word | Holds |
//! |---|---|
//! | 0 | "zublkjn" and the version, as a big-endian number. Zero until the import has ended |
//! | 1 | The records in each table |
//! | 3 | Whether devices may resume |
//! | 4, 5 | Digests of two uberblocks: txg, guid sum and root pointer, little-endian |
//! | 6 | A digest of the kernel's boot id. Later versions must keep this word and word 0 |
//! | 7 | The bytes in each staging area. Versions 1 and 2 have none, and differ in nothing else |
#![allow(unsafe_code)]

#[cfg(all(test, not(zublk_loom)))]
mod tests;
mod version_1;

use std::fs::{File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use memmap2::{MmapMut, MmapOptions, MmapRaw};
use sha2::{Digest, Sha256};

use crate::error::{Context, Result, refuse};
use crate::format::Txg;
use crate::format::uberblock::Uberblock;
use crate::runtime::atomic::AtomicU64;
use crate::runtime::atomic::Ordering::{Relaxed, SeqCst};
use crate::space::{TXG_SLOTS, slot};

pub(super) const RECORD_WORDS: usize = 21;
const MAX_RECORDS: usize = 1 << 20;
/// The tables shrink to this size in a file system that is short of space.
const MIN_RECORDS: usize = 256;

// The header's words.
const MAGIC: usize = 0;
const CAPACITY: usize = 1;
const STANDING: usize = 3;
const ANCHORS: usize = 4;
const BOOT: usize = 6;
const AREA: usize = 7;
const HEADER_WORDS: usize = 8;
/// "zublkjn" and a version.
const MAGIC_VALUE: u64 = u64::from_be_bytes(*b"zublkjn3");
const VERSION_2: u64 = u64::from_be_bytes(*b"zublkjn2");
const MAX_AREA: u64 = 256 << 20;
/// The tables, and then staging, each take at most one part in this many of the file system's free
/// space, which other pools and programs need too.
const SPACE_SHARE: u64 = 4;
const PAGE: u64 = 4096;

// The values of `STANDING`: whether the devices that exist may resume from the journal.
const ARMED: u64 = 0;
/// Devices from before this journal, or from before a lost write, may exist and must not resume.
const UNARMED: u64 = 1;
const LOST_DATA: u64 = 2;

pub struct Journal {
    #[cfg_attr(all(test, zublk_loom), expect(dead_code, reason = "`modelled` stands in for it"))]
    memory: MmapRaw,
    capacity: usize,
    area_size: u64,
    /// The model checker's atomics cannot lie in a file.
    #[cfg(all(test, zublk_loom))]
    modelled: Vec<AtomicU64>,
}

/// It is never zero, which an unused word is.
fn digest(bytes: &[u8]) -> u64 {
    Sha256::digest(bytes).first_chunk().map_or(0, |&start| u64::from_le_bytes(start)) | 1
}

fn anchor(uberblock: &Uberblock) -> u64 {
    let words = [uberblock.txg.0, uberblock.guid_sum].into_iter().chain(uberblock.root.0);
    digest(&Vec::from_iter(words.flat_map(u64::to_le_bytes)))
}

/// A run directory on a disk may keep a stale file over a restart of the machine.
fn boot_id() -> Vec<u8> {
    std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

/// The words before the staging areas.
fn table_words(capacity: usize) -> usize {
    HEADER_WORDS + TXG_SLOTS * capacity * RECORD_WORDS
}

fn byte_size(capacity: usize, area_size: u64) -> u64 {
    8 * table_words(capacity) as u64 + TXG_SLOTS as u64 * area_size
}

/// Each area's part of `staging` bytes.
fn area_of(staging: u64) -> u64 {
    (staging / TXG_SLOTS as u64).min(MAX_AREA) / PAGE * PAGE
}

fn share_of_free_space(file: &File) -> Option<u64> {
    let counts = nix::sys::statvfs::fstatvfs(file).ok()?;
    Some(counts.blocks_available() * counts.fragment_size() / SPACE_SHARE)
}

/// Adds staging areas of up to `staging` bytes in all to a file, and gives the size of each.
fn add_areas(file: &File, capacity: usize, staging: u64) -> u64 {
    let area_size = area_of(staging.min(share_of_free_space(file).unwrap_or(0)));
    if nix::fcntl::posix_fallocate(file, 0, byte_size(capacity, area_size) as i64).is_err() {
        let _ = file.set_len(byte_size(capacity, 0));
        return 0;
    }
    area_size
}

fn read_header(path: &Path) -> Option<(File, [u64; HEADER_WORDS])> {
    let file = OpenOptions::new().read(true).write(true).open(path).ok()?;
    let mut header = [[0; 8]; HEADER_WORDS];
    file.read_exact_at(header.as_flattened_mut(), 0).ok()?;
    Some((file, header.map(u64::from_ne_bytes)))
}

impl Journal {
    /// The most memory that staging can use.
    pub const MAX_STAGING: u64 = TXG_SLOTS as u64 * MAX_AREA;

    /// An empty journal for up to `capacity` records in each txg and up to `staging` bytes of staged
    /// writes. Without a path it dies with the process.
    pub fn create(path: Option<&Path>, mut capacity: usize, staging: u64) -> Result<Self> {
        let mut map_file = |path| {
            let file = OpenOptions::new()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(path)?;
            let room = share_of_free_space(&file).unwrap_or(u64::MAX);
            while capacity > MIN_RECORDS && byte_size(capacity, 0) > room {
                capacity /= 2;
            }
            // A page that the file system could not supply later would kill the server.
            nix::fcntl::posix_fallocate(&file, 0, byte_size(capacity, 0) as i64)?;
            let area_size = add_areas(&file, capacity, staging);
            std::io::Result::Ok((MmapOptions::new().map_raw(&file)?, area_size))
        };
        let (memory, area_size) = match path {
            Some(path) => map_file(path).at(|| format!("cannot make {}", path.display()))?,
            None => {
                let area_size = area_of(staging);
                (MmapMut::map_anon(byte_size(capacity, area_size) as usize)?.into(), area_size)
            }
        };
        let journal = Self::over(memory, capacity, area_size);
        for (word, value) in [
            (CAPACITY, capacity as u64),
            (AREA, area_size),
            (BOOT, digest(&boot_id())),
            (STANDING, UNARMED),
        ] {
            journal.words()[word].store(value, SeqCst);
        }
        Ok(journal)
    }

    /// The journal at `path`, if it goes on from `uberblock`. One of an earlier version is converted,
    /// and one without staging areas gets up to `staging` bytes of them.
    pub fn resume(path: &Path, uberblock: &Uberblock, staging: u64) -> Result<Option<Self>> {
        let Some((file, header)) = read_header(path) else { return Ok(None) };
        let names = |anchor| header[ANCHORS..ANCHORS + 2].iter().position(|&word| word == anchor);
        let boot = digest(&boot_id());
        let found = match header[MAGIC] {
            MAGIC_VALUE | VERSION_2 if header[BOOT] == boot => names(anchor(uberblock)),
            version_1::MAGIC_VALUE if header[version_1::BOOT] == version_1::boot(&boot_id()) => {
                names(version_1::anchor(uberblock))
            }
            later
                if later > MAGIC_VALUE
                    && later >> 8 == MAGIC_VALUE >> 8
                    && header[BOOT] == boot =>
            {
                refuse!(
                    "a later version of zublk left acknowledged writes in {}; import the pool with that version, or remove the file to give up those that were not flushed",
                    path.display()
                )
            }
            _ => None,
        };
        let (capacity, length) = (header[CAPACITY], file.metadata().at(|| path.display())?.len());
        let (capacity, mut area_size) = (capacity as usize, header[AREA]);
        let is_whole = capacity.is_power_of_two()
            && capacity <= MAX_RECORDS
            && area_size <= MAX_AREA
            && area_size.is_multiple_of(PAGE)
            && length >= byte_size(capacity, area_size);
        let Some(index) = found.filter(|_| is_whole) else { return Ok(None) };
        let map = |area_size| {
            let memory = MmapOptions::new().map_raw(&file).at(|| path.display())?;
            Result::<_>::Ok(Self::over(memory, capacity, area_size))
        };
        let mut journal = map(area_size)?;
        if header[MAGIC] == version_1::MAGIC_VALUE {
            // The file stays a valid version 1 journal until its first word changes.
            journal.words()[BOOT].store(boot, SeqCst);
            journal.words()[ANCHORS + 1 - index].store(anchor(uberblock), SeqCst);
            journal.words()[MAGIC].store(VERSION_2, SeqCst);
        }
        if area_size == 0 && area_of(staging) > 0 {
            // Version 2 would take a longer file for no journal at all.
            journal.words()[MAGIC].store(MAGIC_VALUE, SeqCst);
            area_size = add_areas(&file, capacity, staging);
            journal = map(area_size)?;
            journal.words()[AREA].store(area_size, SeqCst);
        }
        Ok(Some(journal))
    }

    fn over(memory: MmapRaw, capacity: usize, area_size: u64) -> Self {
        Self {
            #[cfg(all(test, zublk_loom))]
            modelled: (0..memory.len() / 8).map(|_| AtomicU64::new(0)).collect(),
            memory,
            capacity,
            area_size,
        }
    }

    /// With areas smaller than a page, since the model checker tracks every word.
    #[cfg(all(test, zublk_loom))]
    pub fn modelled(capacity: usize, area_size: u64) -> Self {
        let memory = MmapMut::map_anon(byte_size(capacity, area_size) as usize).unwrap();
        Self::over(memory.into(), capacity, area_size)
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

    /// The bytes that one txg can stage.
    pub fn area_size(&self) -> u64 {
        self.area_size
    }

    /// The bytes are whole words inside the area.
    fn staged(&self, txg: Txg, at: u64, length: usize) -> &[AtomicU64] {
        let start = (slot(txg) as u64 * self.area_size + at) as usize / 8;
        &self.words()[table_words(self.capacity) + start..][..length / 8]
    }

    /// Publishing a record orders this before the reads that the record leads to.
    pub(super) fn write_staged(&self, txg: Txg, at: u64, data: &[u8]) {
        for (word, bytes) in self.staged(txg, at, data.len()).iter().zip(data.as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Relaxed);
        }
    }

    pub(super) fn read_staged(&self, txg: Txg, at: u64, out: &mut [u8]) {
        for (word, bytes) in self.staged(txg, at, out.len()).iter().zip(out.as_chunks_mut().0) {
            *bytes = word.load(Relaxed).to_ne_bytes();
        }
    }

    /// Records `current` and `next` as the only uberblocks that the journal may resume from.
    pub fn anchor(&self, current: &Uberblock, next: &Uberblock) {
        let anchors = &self.words()[ANCHORS..ANCHORS + 2];
        let keep = usize::from(anchors[1].load(SeqCst) == anchor(current));
        anchors[keep].store(anchor(current), SeqCst);
        anchors[1 - keep].store(anchor(next), SeqCst);
    }

    /// Lets a later server resume from the journal. Before this call, the intent logs may have
    /// writes that the journal lacks.
    pub fn activate(&self, current: &Uberblock) {
        self.anchor(current, current);
        self.words()[MAGIC].store(MAGIC_VALUE, SeqCst);
    }

    fn change_standing(&self, from: u64, to: u64) {
        let _ = self.words()[STANDING].compare_exchange(from, to, SeqCst, SeqCst);
    }

    /// Clears the lost-data state, but leaves the journal unarmed: the server must delete the old
    /// devices before it calls [`Self::arm`].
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
