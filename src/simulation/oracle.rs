//! What each sector of a volume may hold.
//!
//! A write hides another once it is acknowledged, if it began after the other
//! had ended. A read may return any version that was not hidden when it began;
//! after a power cut, any that was not hidden when the last good flush began.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use smallvec::{SmallVec, smallvec};

pub const SECTOR: usize = 512;
/// The version of a sector of zeros.
pub const ZEROS: u64 = 0;
const UNDER_WAY: u64 = u64::MAX;

/// Fills a sector with its version, its address, and bytes that follow from both.
pub fn stamp(version: u64, address: u64, out: &mut [u8]) {
    if version == ZEROS {
        return out.fill(0);
    }
    out.fill(version as u8);
    out[..8].copy_from_slice(&version.to_le_bytes());
    out[8..16].copy_from_slice(&address.to_le_bytes());
    // Half of the versions compress.
    if version.count_ones().is_multiple_of(2) {
        let start = (version << 24 ^ address).wrapping_mul(0x9e37_79b9_7f4a_7c15) as usize >> 48;
        out[16..].copy_from_slice(&NOISE[start..][..SECTOR - 16]);
    }
}

static NOISE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
    let mut noise = vec![0; (1 << 16) + SECTOR];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

#[derive(Clone, Copy, Debug)]
struct Write {
    version: u64,
    began: u64,
    ended: u64,
    /// It succeeded. Otherwise it may or may not have happened.
    is_certain: bool,
}

type History = SmallVec<[Write; 1]>;

fn completed(version: u64) -> Write {
    Write { version, began: 0, ended: 0, is_certain: false }
}

fn visible(history: &History, moment: u64) -> impl Iterator<Item = &Write> {
    let done = history.iter().filter(|write| write.is_certain && write.ended < moment);
    let horizon = done.map(|write| write.began).max().unwrap_or(0);
    history.iter().filter(move |write| write.ended >= horizon)
}

/// Moments are counts that only grow; see `World::tick`.
#[derive(Clone)]
pub struct Oracle {
    sectors: RefCell<Vec<History>>,
    /// When the last flush that succeeded began.
    flushed: Cell<u64>,
    /// When the last commit that is known to have succeeded was asked for.
    committed: Cell<u64>,
}

impl Oracle {
    pub fn blank(sectors: u64) -> Self {
        let sectors = vec![smallvec![completed(ZEROS)]; sectors as usize];
        Self::of(sectors)
    }

    fn of(sectors: Vec<History>) -> Self {
        Self { sectors: sectors.into(), flushed: Cell::new(0), committed: Cell::new(0) }
    }

    fn edit(&self, range: Range<u64>, edit: impl FnMut(&mut History)) {
        let mut sectors = self.sectors.borrow_mut();
        sectors[range.start as usize..range.end as usize].iter_mut().for_each(edit);
    }

    pub fn begin_write(&self, range: Range<u64>, version: u64, began: u64) {
        let write = Write { version, began, ended: UNDER_WAY, is_certain: false };
        self.edit(range, |history| history.push(write));
    }

    pub fn end_write(&self, range: Range<u64>, began: u64, ended: u64, is_certain: bool) {
        self.edit(range, |history| {
            if let Some(write) = history.iter_mut().rfind(|write| write.began == began) {
                (write.ended, write.is_certain) = (ended, is_certain);
            }
        });
    }

    pub fn note_flush(&self, began: u64) {
        self.flushed.set(self.flushed.get().max(began));
    }

    pub fn flushed(&self) -> u64 {
        self.flushed.get()
    }

    pub fn note_commit(&self, began: u64) {
        self.note_flush(began);
        self.committed.set(self.committed.get().max(began));
    }

    /// The log is lost, and with it what flushes have promised.
    pub fn forget_flushes(&self) {
        self.flushed.set(self.committed.get());
    }

    /// The server has died: what was under way is over.
    pub fn interrupt(&self, now: u64) {
        let mut sectors = self.sectors.borrow_mut();
        sectors.iter_mut().flatten().for_each(|write| write.ended = write.ended.min(now));
    }

    /// What a snapshot may hold, if it was asked for at `moment`.
    pub fn frozen(&self, moment: u64) -> Self {
        let freeze =
            |history| visible(history, moment).map(|write| completed(write.version)).collect();
        Self::of(self.sectors.borrow().iter().map(freeze).collect())
    }

    /// What may be left once the unflushed writes are in doubt.
    pub fn durable(&self) -> Self {
        self.frozen(self.flushed.get())
    }

    /// Also allows whatever `other` does, which is frozen.
    pub fn widen(&self, other: &Self) {
        for (own, other) in self.sectors.borrow_mut().iter_mut().zip(&*other.sectors.borrow()) {
            own.extend_from_slice(other);
        }
    }

    /// Checks what a read that `began` then has returned.
    pub fn judge(&self, first: u64, data: &[u8], began: u64) -> Result<(), String> {
        let (sectors, mut right) = (self.sectors.borrow(), [0; SECTOR]);
        for (address, found) in (first..).zip(data.chunks(SECTOR)) {
            let (version, history) = (version_of(found), &sectors[address as usize]);
            stamp(version, address, &mut right);
            if found != right {
                return Err(format!("sector {address} holds garbage: {:x?}", &found[..24]));
            }
            if !visible(history, began).any(|write| write.version == version) {
                return Err(format!(
                    "sector {address} holds version {version} at {began}, after {history:?}"
                ));
            }
        }
        Ok(())
    }

    /// From now on the start of the volume must hold `data`, which is durable.
    pub fn pin(&self, data: &[u8]) {
        for (history, found) in self.sectors.borrow_mut().iter_mut().zip(data.chunks(SECTOR)) {
            history.truncate(1);
            history[0] = completed(version_of(found));
        }
    }
}

pub fn version_of(sector: &[u8]) -> u64 {
    u64::from_le_bytes(*sector.first_chunk().expect("a whole sector"))
}
