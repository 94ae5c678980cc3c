//! One member of a pool, and what it is known to have missed.
//!
//! Invariants:
//! - Every write that a leaf skips, fails or may have lost in a failed flush is
//!   in its dirty-time log (DTL) before anything that depends on it is acknowledged.
//! - One flush runs at a time, because Linux reports a lost write only once.
//! - A leaf whose flush failed takes no more I/O until it is cleared.

use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, Weak};

use super::deadline::{Watch, Work};
use super::traffic::{Direction, Timed, Traffic};
use super::{Health, IoCounts, Trouble};
use crate::disk::{Disk, Request};
use crate::error::{Context, Error, Result};
use crate::format::{DiskOffset, RangeSet, Txg, label};
use crate::runtime::lock::Mutex;
use crate::runtime::{AsyncMutex, Output};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Working,
    Offline,
    Faulted,
}

/// A member's state, which is kept when its disk is reopened.
#[derive(Default)]
pub struct LeafState {
    condition: AtomicU8,
    pub traffic: Traffic,
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
    /// Writes skipped or failed and flushes failed, never reset. A job that sees
    /// it unchanged knows that all of its writes arrived.
    pub losses: AtomicU64,
    pub(super) stored_losses: super::misses::StoredLosses,
    /// The count of finished writes that the last good flush covered.
    flushed: AtomicU64,
    flushing: AsyncMutex,
    missing: Mutex<RangeSet>,
    /// One past the newest txg in `missing`, so that most reads need no lock.
    missing_end: AtomicU64,
    /// The newest txg in which it may have lost a write.
    doubtful: AtomicU64,
    /// The txg of the newest uberblock written to all its labels since the import, or zero.
    pub(super) last_uberblock: AtomicU64,
    /// The condition or the DTL differs from what the pool has stored.
    is_dirty: AtomicBool,
    pub(super) watch: Watch,
    /// A write or flush has failed for lack of space, since the errors were last cleared.
    is_host_full: AtomicBool,
    /// The kernel removed its disk, and no disk has been opened in its place.
    pub is_removed: AtomicBool,
    /// The previous disk handle. A waiting request may still hold it, and with it the exclusive
    /// claim.
    pub former_disk: Mutex<Option<Weak<dyn Disk>>>,
}

impl LeafState {
    pub fn condition(&self) -> Condition {
        [Condition::Working, Condition::Offline, Condition::Faulted]
            [usize::from(self.condition.load(SeqCst))]
    }

    /// Whether it was taken out of use with transfers still outstanding.
    pub fn is_hung(&self) -> bool {
        self.watch.is_hung.load(SeqCst) && self.condition() != Condition::Working
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let full = self.is_host_full.load(Relaxed).then_some(Trouble::NoSpace);
        self.is_hung().then_some(Trouble::Hung).or(full)
    }

    pub fn set_condition(&self, condition: Condition) {
        if condition == Condition::Working {
            self.watch.is_hung.store(false, SeqCst);
            self.is_host_full.store(false, Relaxed);
        }
        if self.condition.swap(condition as u8, SeqCst) != condition as u8 {
            // Going out of use counts as a loss, because repairs skip such a leaf.
            self.losses.fetch_add(u64::from(condition != Condition::Working), SeqCst);
            self.is_dirty.store(true, SeqCst);
        }
    }

    /// The DTL.
    pub fn missing(&self) -> RangeSet {
        self.missing.lock().clone()
    }

    pub fn is_complete(&self) -> bool {
        self.missing_end.load(SeqCst) == 0
    }

    pub fn misses(&self, txg: Txg) -> bool {
        txg.0 < self.missing_end.load(Relaxed) && self.missing.lock().covers(txg.0..txg.0 + 1)
    }

    pub fn edit_missing(&self, edit: impl FnOnce(&mut RangeSet)) {
        let mut missing = self.missing.lock();
        let before = missing.total();
        edit(&mut missing);
        self.missing_end.store(missing.iter().next_back().map_or(0, |last| last.end), SeqCst);
        if missing.total() != before {
            self.is_dirty.store(true, SeqCst);
        }
    }

    /// Records that writes of these txgs did not arrive.
    pub fn lose(&self, txgs: RangeInclusive<Txg>) {
        self.losses.fetch_add(1, SeqCst);
        self.doubtful.fetch_max(txgs.end().0, SeqCst);
        self.edit_missing(|missing| missing.insert(txgs.start().0..(*txgs.end() + 1).0));
    }

    /// Adds `txg` to the DTL, so that a resilver of earlier txgs cannot mark the member complete.
    pub fn disqualify(&self, txg: Txg) {
        self.losses.fetch_add(1, SeqCst);
        self.edit_missing(|missing| missing.insert(txg.0..(txg + 1).0));
    }

    /// Call it once the uncommitted data has been read back and found whole.
    pub fn trust(&self) {
        self.doubtful.store(0, SeqCst);
    }

    /// Makes the next flush reach the disk, though we have written nothing to it.
    pub fn note_unflushed(&self) {
        self.traffic.note_write();
    }

    pub fn is_dirty(&self) -> bool {
        self.is_dirty.load(SeqCst)
    }

    pub fn mark_dirty(&self) {
        self.is_dirty.store(true, SeqCst);
    }

    pub fn take_dirty(&self) -> bool {
        self.is_dirty.swap(false, SeqCst)
    }

    pub fn clear_errors(&self) {
        for count in [&self.read_errors, &self.write_errors, &self.checksum_errors] {
            count.store(0, Relaxed);
        }
        self.traffic.slow.store(0, Relaxed);
        self.is_host_full.store(false, Relaxed);
    }

    pub fn io(&self) -> IoCounts {
        self.traffic.totals()
    }
}

#[derive(Clone)]
pub struct Leaf {
    pub path: Arc<str>,
    /// Absent when the member could not be opened.
    pub disk: Option<Arc<dyn Disk>>,
    pub state: Arc<LeafState>,
    /// Its number, if it is a dRAID's distributed spare. That has no disk and no labels, and yet works.
    pub spare_id: Option<u8>,
}

/// A read or write under way.
#[must_use]
pub struct Pending<'a> {
    leaf: &'a Leaf,
    /// None if the member is out of use.
    request: Option<(Request<'a>, Timed<'a>)>,
}

impl Leaf {
    pub fn new(path: &str, disk: Option<Arc<dyn Disk>>) -> Self {
        Self { path: path.into(), disk, state: Arc::default(), spare_id: None }
    }

    pub fn distributed(name: &str, spare_id: u8) -> Self {
        Self { spare_id: Some(spare_id), ..Self::new(name, None) }
    }

    pub fn is_distributed(&self) -> bool {
        self.spare_id.is_some()
    }

    /// Whether both stand for the same member.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    /// The disk, if it is to be used.
    pub fn working_disk(&self) -> Option<&dyn Disk> {
        self.disk.as_deref().filter(|_| self.state.condition() == Condition::Working)
    }

    pub fn is_working(&self) -> bool {
        (self.disk.is_some() || self.is_distributed())
            && self.state.condition() == Condition::Working
    }

    pub fn health(&self) -> Health {
        match self.state.condition() {
            Condition::Offline => Health::Offline,
            Condition::Faulted => Health::Faulted,
            Condition::Working if self.disk.is_none() && !self.is_distributed() => {
                Health::Unavailable
            }
            Condition::Working => Health::Online,
        }
    }

    /// Takes it out of use if its disk has been pulled. Returns whether it is out for that reason.
    pub fn check_removed(&self) -> bool {
        let state = &self.state;
        if state.condition() == Condition::Offline {
            return false;
        }
        if self.disk.as_ref().is_some_and(|disk| disk.is_gone()) {
            if !state.is_removed.swap(true, SeqCst) {
                log::error!("{} has been removed", self.path);
            }
            state.set_condition(Condition::Faulted);
        }
        !self.is_working() && state.is_removed.load(SeqCst)
    }

    /// Whether it is working, and has received every write from `txg` on.
    pub fn vouches_from(&self, txg: Txg) -> bool {
        self.is_working() && self.state.doubtful.load(SeqCst) < txg.0
    }

    /// Transfers under way.
    pub fn load(&self) -> u64 {
        self.state.traffic.in_flight()
    }

    fn start<'a>(
        &'a self,
        direction: Direction,
        length: usize,
        request: Option<Request<'a>>,
    ) -> Pending<'a> {
        let request = request.map(|it| (it, self.state.traffic.start(direction, length)));
        Pending { leaf: self, request }
    }

    /// Where a leaf holds the byte at `offset` of its allocatable space.
    pub fn position(offset: u64) -> DiskOffset {
        DiskOffset(label::DATA_START) + offset
    }

    pub fn start_read<'a>(&'a self, at: DiskOffset, out: impl Into<Output<'a>>) -> Pending<'a> {
        let out = out.into();
        let length = out.len();
        self.start(
            Direction::Read,
            length,
            self.working_disk().map(|disk| Request::read(disk, at, out, self.has_deadline())),
        )
    }

    pub fn start_write<'a>(&'a self, at: DiskOffset, data: &'a [u8]) -> Pending<'a> {
        let write = |disk| Request::write(disk, at, data, self.has_deadline());
        self.start(Direction::Write, data.len(), self.working_disk().map(write))
    }

    /// As [`Self::start_write`], with FUA.
    pub fn start_write_through<'a>(&'a self, at: DiskOffset, data: &'a [u8]) -> Pending<'a> {
        let write = |disk| Request::write_through(disk, at, data, self.has_deadline());
        self.start(Direction::Write, data.len(), self.working_disk().map(write))
    }

    /// Trims `range`, in offsets of the leaf's allocatable space.
    pub async fn trim(&self, range: Range<u64>) -> Result<()> {
        let disk = self.working_disk().ok_or(Error::NoReplicas).at(|| &self.path)?;
        if range.is_empty() {
            return Ok(());
        }
        let mut trim = Request::trim(disk, Self::position(range.start), range.end - range.start);
        self.wait(&mut trim, Work::FlushOrTrim).await.at(|| &self.path)
    }

    /// Makes its completed writes durable. On failure, the txgs `uncommitted` go into its DTL.
    pub async fn flush(&self, uncommitted: RangeInclusive<Txg>) {
        let state = &*self.state;
        let wanted = state.traffic.finished(Direction::Write);
        let is_done = || state.flushed.load(SeqCst) >= wanted;
        let Some(_turn) = state.flushing.enter_unless(is_done).await else { return };
        let covered = state.traffic.finished(Direction::Write);
        let is_flushed = match self.working_disk() {
            Some(disk) => {
                let flushed = self.wait(&mut Request::flush(disk), Work::FlushOrTrim).await;
                flushed.map_err(|error| self.fault(&error)).is_ok()
            }
            // A distributed spare's writes are flushed with the members that hold them.
            None => self.is_working(),
        };
        if !is_flushed {
            state.lose(uncommitted);
        }
        state.flushed.store(covered, SeqCst);
    }

    pub(super) fn count_failure(&self, error: &io::Error, errors: &AtomicU64) {
        if errors.fetch_add(1, Relaxed) == 0 {
            log::warn!("{}: first failed transfer: {error}", self.path);
        }
        self.note_cause(error);
    }

    fn note_cause(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
            && !self.state.is_host_full.swap(true, Relaxed)
        {
            log::error!("{}: no space is left where this member is stored: {error}", self.path);
        }
    }

    fn fault(&self, error: &io::Error) {
        self.note_cause(error);
        log::error!("{}: a flush failed, so the member is faulted: {error}", self.path);
        self.state.write_errors.fetch_add(1, Relaxed);
        self.state.set_condition(Condition::Faulted);
    }
}

impl Pending<'_> {
    async fn finish(&mut self, work: Work, errors: &AtomicU64) -> Result<()> {
        let (request, timed) = self.request.as_mut().ok_or(Error::NoReplicas)?;
        let result = self.leaf.wait(request, work).await;
        if let Err(error) = &result {
            self.leaf.count_failure(error, errors);
        } else {
            timed.succeed();
        }
        result.at(|| &self.leaf.path)
    }

    pub async fn finish_read(mut self) -> Result<()> {
        let state = &self.leaf.state;
        self.finish(Work::Read, &state.read_errors).await
    }

    /// For a read that covers unused space too, and is repeated block by block if it fails. Nothing
    /// would ever rewrite a bad sector there, so it must not count towards faulting the member.
    pub async fn finish_read_uncounted(mut self) -> Result<()> {
        self.finish(Work::Read, &AtomicU64::new(1)).await
    }

    /// A failure is recorded in the DTL under `birth`, which is `None` for a label write.
    pub async fn finish_write(mut self, birth: Option<Txg>) -> Result<()> {
        let state = &self.leaf.state;
        let result = self.finish(Work::Write, &state.write_errors).await;
        if let (Err(_), Some(birth)) = (&result, birth) {
            state.lose(birth..=birth);
        }
        result
    }
}
