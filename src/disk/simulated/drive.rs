//! One simulated drive: a medium, and a cache of the writes that no flush has covered.
//!
//! A transfer takes effect when it ends. One that is dropped under way, as in a
//! crash, leaves any of its sectors in the cache.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::Fuse;
use super::medium::Medium;
use crate::disk::{Access, Disk, DiskInfo, Transfer};
use crate::format::{DiskOffset, label};
use crate::runtime::{self, Output, Signal};

const SECTOR: usize = 512;

/// Chances, from 0 to 1, for each transfer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub read: f64,
    /// A failed write may still change any of its sectors.
    pub write: f64,
    pub flush: f64,
    /// The chance that a failed flush also drops the cache.
    pub forget: f64,
    /// The chance that a write reports success, but lands elsewhere between the labels.
    pub misdirect: f64,
    /// Not a chance: how much longer each transfer takes.
    pub delay: Duration,
    /// No transfer ends until the faults are changed or the drive is unplugged.
    pub hangs: bool,
    /// Every read that covers it fails.
    pub bad_sector: Option<DiskOffset>,
}

/// Flushes that a drive reports and does not do, as if the engine had left them out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    /// Skips flushes that cover no label write: the intent log's, and the one before the uberblock.
    ExceptAfterLabels,
    Always,
}

#[derive(Clone)]
struct Cached {
    number: u64,
    offset: u64,
    data: Box<[u8]>,
}

struct State {
    info: DiskInfo,
    medium: Medium,
    cache: VecDeque<Cached>,
    writes: u64,
    random: fastrand::Rng,
    faults: Faults,
    lie: Option<Lie>,
    is_plugged: bool,
    /// Handles from before it was last unplugged fail.
    generation: u64,
    handles: Vec<Weak<Handle>>,
    has_forgotten: bool,
}

impl State {
    fn chance(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.f64() < chance
    }

    fn read(&self, offset: u64, out: &mut [u8]) {
        self.medium.read(offset, out);
        for cached in &self.cache {
            let start = offset.max(cached.offset);
            let end = (offset + out.len() as u64).min(cached.offset + cached.data.len() as u64);
            if start < end {
                let part = |from: u64| (start - from) as usize..(end - from) as usize;
                out[part(offset)].copy_from_slice(&cached.data[part(cached.offset)]);
            }
        }
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        self.writes += 1;
        self.cache.push_back(Cached { number: self.writes, offset, data: data.into() });
    }

    /// Puts a write on the medium, where no older one from the cache may replace it.
    fn write_through(&mut self, offset: u64, data: &[u8]) {
        self.medium.write(offset, data);
        for cached in &mut self.cache {
            let start = offset.max(cached.offset);
            let end = (offset + data.len() as u64).min(cached.offset + cached.data.len() as u64);
            if start < end {
                let part = |from: u64| (start - from) as usize..(end - from) as usize;
                cached.data[part(cached.offset)].copy_from_slice(&data[part(offset)]);
            }
        }
    }

    /// The parts of an interrupted write that arrive: all with the chance `whole`, else none or some.
    fn tear(&mut self, length: usize, whole: f64) -> Vec<Range<usize>> {
        let cut = self.random.usize(..=length / SECTOR) * SECTOR;
        match self.random.u8(..6) {
            _ if self.chance(whole) => std::iter::once(0..length).collect(),
            0 => std::iter::once(0..cut).collect(),
            1 => (0..length)
                .step_by(SECTOR)
                .filter(|_| self.random.bool())
                .map(|start| start..start + SECTOR)
                .collect(),
            _ => Vec::new(),
        }
    }

    fn write_torn(&mut self, offset: u64, data: &[u8]) {
        for part in self.tear(data.len(), 0.4) {
            self.write(offset + part.start as u64, &data[part]);
        }
    }

    fn destage(&mut self, through: u64) {
        while let Some(cached) = self.cache.pop_front_if(|cached| cached.number <= through) {
            self.medium.write(cached.offset, &cached.data);
        }
    }

    fn drop_cache(&mut self) {
        let whole = [0.0, 0.2, 0.5, 0.9, 1.0][self.random.usize(..5)];
        let mut cache = Vec::from(std::mem::take(&mut self.cache));
        self.random.shuffle(&mut cache);
        for cached in cache {
            for part in self.tear(cached.data.len(), whole) {
                self.medium.write(cached.offset + part.start as u64, &cached.data[part]);
            }
        }
    }

    fn forget(&mut self) {
        self.has_forgotten |= !self.cache.is_empty();
        self.drop_cache();
    }

    fn is_lying(&self, through: u64) -> bool {
        let data = label::DATA_START..label::label_offset(self.info.size, 2).0;
        let mut covered = self.cache.iter().take_while(|cached| cached.number <= through);
        match self.lie {
            Some(Lie::ExceptAfterLabels) => covered.all(|cached| data.contains(&cached.offset)),
            lie => lie.is_some(),
        }
    }
}

pub struct Drive {
    state: Mutex<State>,
    fuse: Arc<Fuse>,
    /// Notified when the faults change, or the drive is plugged in or unplugged.
    changed: Signal,
}

/// What a drive held at some moment, as `dd` would have copied it.
#[derive(Clone, Default)]
pub struct Image(Medium);

impl Drive {
    pub(super) fn new(info: DiskInfo, random: fastrand::Rng, fuse: Arc<Fuse>) -> Self {
        let state = State {
            info,
            medium: Medium::default(),
            cache: VecDeque::new(),
            writes: 0,
            random,
            faults: Faults::default(),
            lie: None,
            is_plugged: true,
            generation: 0,
            handles: Vec::new(),
            has_forgotten: false,
        };
        Self { state: state.into(), fuse, changed: Signal::default() }
    }

    pub(super) fn fork(&self, fuse: Arc<Fuse>) -> Self {
        let own = self.state.lock();
        let fork = Self::new(own.info.clone(), own.random.clone(), fuse);
        let mut state = fork.state.lock();
        (state.medium, state.cache) = (own.medium.clone(), own.cache.clone());
        (state.is_plugged, state.writes) = (own.is_plugged, own.writes);
        state.destage(u64::MAX);
        drop(state);
        fork
    }

    pub(super) fn open(self: &Arc<Self>, access: Access) -> Option<Arc<dyn Disk>> {
        let mut state = self.state.lock();
        state.handles.retain(|handle| handle.strong_count() > 0);
        let clashes = |other: Arc<Handle>| {
            let both = [access, other.access];
            both.contains(&Access::Write) && !both.contains(&Access::Peek)
        };
        if state.handles.iter().filter_map(Weak::upgrade).any(clashes) {
            return None;
        }
        let (info, generation) = (state.info.clone(), state.generation);
        let handle = Arc::new(Handle { drive: self.clone(), info, access, generation });
        state.handles.push(Arc::downgrade(&handle));
        Some(handle)
    }

    pub(super) fn lose_power(&self) {
        self.state.lock().drop_cache();
    }

    pub fn size(&self) -> u64 {
        self.state.lock().info.size
    }

    pub fn set_faults(&self, faults: Faults) {
        self.state.lock().faults = faults;
        self.changed.notify();
    }

    pub fn set_lie(&self, lie: Lie) {
        self.state.lock().lie = Some(lie);
    }

    pub fn is_plugged(&self) -> bool {
        self.state.lock().is_plugged
    }

    /// It loses its cache, and its open handles fail for good.
    pub fn unplug(&self) {
        let mut state = self.state.lock();
        state.forget();
        state.handles.clear();
        (state.is_plugged, state.generation) = (false, state.generation + 1);
        drop(state);
        self.changed.notify();
    }

    pub fn plug(&self) {
        self.state.lock().is_plugged = true;
    }

    pub fn image(&self) -> Image {
        let state = self.state.lock();
        let mut medium = state.medium.clone();
        state.cache.iter().for_each(|cached| medium.write(cached.offset, &cached.data));
        Image(medium)
    }

    /// Puts an image in place of all that it holds.
    pub fn restore(&self, image: &Image) {
        let mut state = self.state.lock();
        state.cache.clear();
        state.medium = image.0.clone();
    }

    /// Handles that are open keep the old size.
    pub fn resize(&self, size: u64) {
        self.state.lock().info.size = size;
    }

    /// Drops every write that has not been flushed.
    pub fn wipe_cache(&self) {
        self.state.lock().cache.clear();
    }

    /// Whether it has dropped finished writes with the power on, since the last call.
    pub fn take_forgotten(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_forgotten)
    }

    /// The number of writes so far, so that a test can check that a drive was left untouched.
    pub fn write_count(&self) -> u64 {
        self.state.lock().writes
    }

    pub fn peek(&self, offset: DiskOffset, out: &mut [u8]) {
        self.state.lock().read(offset.0, out);
    }

    /// Changes bytes for good, behind the engine's back. The cache is written out first.
    pub fn poke(&self, offset: DiskOffset, data: &[u8]) {
        let mut state = self.state.lock();
        state.destage(u64::MAX);
        state.medium.write(offset.0, data);
    }

    /// Flips a bit on the medium in each sector, with `chance`, of the written part of `range`.
    pub fn rot(&self, range: Range<u64>, chance: f64) {
        self.rot_sparing(range, chance, 0);
    }

    /// As [`Self::rot`], but not in the last `spared` bytes of a sector.
    pub fn rot_sparing(&self, range: Range<u64>, chance: f64, spared: u64) {
        let mut state = self.state.lock();
        let sectors = state.medium.written().into_iter().flat_map(|page| page.step_by(SECTOR));
        for sector in sectors.filter(|sector| range.contains(sector)) {
            if state.chance(chance) {
                let (at, mut byte) = (sector + state.random.u64(..SECTOR as u64 - spared), [0]);
                let bit = 1 << state.random.u8(..8);
                state.medium.read(at, &mut byte);
                state.medium.write(at, &[byte[0] ^ bit]);
            }
        }
    }

    /// Writes the medium to a sparse file.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let (state, file) = (self.state.lock(), File::create(path)?);
        file.set_len(state.info.size)?;
        state.medium.written().into_iter().try_for_each(|range| {
            let mut page = vec![0; (range.end - range.start) as usize];
            state.medium.read(range.start, &mut page);
            file.write_all_at(&page, range.start)
        })
    }
}

struct Handle {
    drive: Arc<Drive>,
    info: DiskInfo,
    access: Access,
    generation: u64,
}

/// A write that was interrupted or has failed.
struct Unfinished<'a>(&'a Handle, u64, &'a [u8]);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        let mut state = self.0.drive.state.lock();
        if !self.2.is_empty() && state.generation == self.0.generation {
            state.write_torn(self.1, self.2);
        }
    }
}

fn failure() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Handle {
    fn check(&self, offset: DiskOffset, length: u64, is_change: bool) {
        assert!(!is_change || self.access == Access::Write, "a write to a read-only disk");
        assert!((offset.0 | length).is_multiple_of(SECTOR as u64), "{length} bytes at {offset}");
        assert!(!is_change || (offset + length).0 <= self.info.size, "a write past the end");
    }

    fn is_hanging(&self) -> bool {
        let state = self.drive.state.lock();
        state.faults.hangs && state.generation == self.generation
    }

    fn start_write<'a>(
        &'a self,
        offset: DiskOffset,
        data: &'a [u8],
        is_durable: bool,
    ) -> Transfer<'a> {
        self.check(offset, data.len() as u64, true);
        let unfinished =
            Unfinished(self, offset.0, if self.drive.fuse.is_blown() { &[] } else { data });
        self.start(true, move || {
            let mut unfinished = unfinished;
            let mut state = self.drive.state.lock();
            let (faults, mut at) = (state.faults, offset.0);
            if state.chance(faults.write) {
                return Err(failure());
            }
            if state.chance(faults.misdirect) {
                let near = at.saturating_add_signed(state.random.i64(-512..512) * SECTOR as i64);
                let last = label::label_offset(self.info.size, 2).0 - data.len() as u64;
                at = near.clamp(label::DATA_START, last);
            }
            state.write(at, std::mem::take(&mut unfinished.2));
            if is_durable && state.lie.is_none() {
                state.write_through(at, data);
            }
            Ok(())
        })
    }

    /// Runs `effect` after a random time, unless the drive has gone or the machine has stopped.
    fn start<'a>(
        &'a self,
        is_change: bool,
        effect: impl FnOnce() -> io::Result<()> + 'a,
    ) -> Transfer<'a> {
        let Drive { state, fuse, .. } = &*self.drive;
        let State { random, faults, .. } = &mut *state.lock();
        // A few stragglers outlast a whole commit.
        let longest = if random.u8(..64) == 0 { 20_000 } else { 300 };
        let end = runtime::now() + faults.delay + Duration::from_micros(random.u64(5..longest));
        if is_change {
            fuse.burn();
        }
        Transfer::Other(Box::pin(async move {
            runtime::sleep_until(end).await;
            self.drive.changed.wait_until(|| !self.is_hanging()).await;
            fuse.hang_if_blown().await;
            let is_there = state.lock().generation == self.generation;
            let result = if is_there { effect() } else { Err(failure()) };
            if is_change {
                fuse.burn();
            }
            fuse.hang_if_blown().await;
            result
        }))
    }
}

impl Disk for Handle {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read<'a>(&'a self, offset: DiskOffset, mut out: Output<'a>) -> Transfer<'a> {
        self.check(offset, out.len() as u64, false);
        self.start(false, move || {
            let mut state = self.drive.state.lock();
            let (faults, end) = (state.faults, offset + out.len() as u64);
            let is_bad = faults.bad_sector.is_some_and(|at| (offset..end).contains(&at));
            if state.chance(faults.read) || is_bad || end.0 > self.info.size {
                out.fill(0xee);
                return Err(failure());
            }
            state.read(offset.0, &mut out);
            Ok(())
        })
    }

    fn write<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        self.start_write(offset, data, false)
    }

    fn write_through<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        assert!(self.info.has_fua);
        self.start_write(offset, data, true)
    }

    fn flush(&self) -> Transfer<'_> {
        let through = self.drive.state.lock().writes;
        self.start(true, move || {
            let mut state = self.drive.state.lock();
            let faults = state.faults;
            if state.chance(faults.flush) {
                if state.chance(faults.forget) {
                    state.forget();
                }
                return Err(failure());
            }
            if !state.is_lying(through) {
                state.destage(through);
            }
            Ok(())
        })
    }

    fn trim(&self, offset: DiskOffset, length: u64) -> Transfer<'_> {
        self.check(offset, length, true);
        self.start(true, move || {
            let (mut state, end) = (self.drive.state.lock(), offset.0 + length);
            let cached =
                state.cache.iter().map(|old| old.offset..old.offset + old.data.len() as u64);
            for held in cached.chain(state.medium.written()).collect::<Vec<_>>() {
                let part = held.start.max(offset.0)..held.end.min(end);
                if !part.is_empty() {
                    state.write(part.start, &vec![0xdd; (part.end - part.start) as usize]);
                }
            }
            Ok(())
        })
    }
}
