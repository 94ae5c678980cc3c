//! A scrub of only the blocks in the error log, a few in each commit.
//!
//! The log is short, so one that is taken up after an import starts from its beginning.

use std::ops::Bound;
use std::time::Duration;

use super::error_log::Casualty;
use super::position::{CANCELED, FINISHED, Family};
use crate::error::{Result, refuse};
use crate::format::pool_state::ErrorScrubPhys;
use crate::object::DIRECTORY;
use crate::object::zap::Value;
use crate::pool::api::{JobState, ScanKind, ScanStatus};
use crate::pool::engine::Engine;
use crate::runtime;
use crate::vdev::Effort;

const ERROR_SCRUB: &str = "error_scrub";
const FUNCTION: u64 = 3;
const SCRUBBING: u64 = 4;
/// The stored pause flag of one that runs. OpenZFS crashes on an error scrub that it
/// imports unpaused, and takes any flag but zero for a pause.
const PAUSED_FOR_OPENZFS: u64 = 2;
/// Reading a bad sector can take seconds, and the commit waits.
const BLOCKS_PER_TXG: usize = 32;

#[derive(Default)]
pub(super) struct ErrorScrub {
    phys: ErrorScrubPhys,
    stored: ErrorScrubPhys,
    /// The last entry that has been looked at.
    cursor: Option<Casualty>,
    /// When the rate allows the next blocks.
    next_turn: Duration,
    /// The format has no place for these.
    bytes_read: u64,
    bytes_repaired: u64,
}

impl ErrorScrub {
    pub fn is_unfinished(&self) -> bool {
        self.phys.state == SCRUBBING
    }

    pub fn is_running(&self) -> bool {
        self.is_unfinished() && self.phys.paused_flags == 0
    }

    pub fn is_due(&self) -> bool {
        self.is_running() && runtime::now() >= self.next_turn
    }

    fn rewind(&mut self, entries: usize) {
        let phys = &mut self.phys;
        (phys.cursor, phys.examined, phys.errors, phys.to_examine) = (0, 0, 0, entries as u64);
        (self.cursor, self.bytes_read) = (None, 0);
    }

    pub fn pause(&mut self) {
        self.phys.paused_flags = 1;
    }

    pub fn forget(&mut self) {
        *self = Self { stored: self.stored.clone(), ..Self::default() };
    }

    fn end(&mut self, state: u64) {
        (self.phys.state, self.phys.paused_flags) = (state, 0);
        self.phys.end_time = runtime::unix_time();
    }

    pub fn status(&self) -> Option<ScanStatus> {
        let phys = &self.phys;
        let state = match phys.state {
            SCRUBBING if self.is_running() => JobState::Running,
            SCRUBBING => JobState::Paused,
            FINISHED => JobState::Finished,
            CANCELED => JobState::Canceled,
            _ => return None,
        };
        let left = (self.bytes_read / phys.examined.max(1)).saturating_mul(phys.to_examine);
        Some(ScanStatus {
            kind: ScanKind::ErrorScrub,
            state,
            start_time: phys.start_time,
            end_time: phys.end_time,
            total: self.bytes_read.saturating_add(left),
            examined: self.bytes_read,
            issued: self.bytes_read,
            repaired: self.bytes_repaired,
            errors: phys.errors,
            bytes_per_second: self.bytes_read
                / runtime::unix_time().saturating_sub(phys.start_time).max(1),
        })
    }
}

impl Engine {
    pub(super) async fn load_error_scrub(&mut self) -> Result<()> {
        let words = self.dsl.mos.get_words(DIRECTORY, ERROR_SCRUB).await?.unwrap_or_default();
        let stored = ErrorScrubPhys::from_words(&words);
        let mut scrub = ErrorScrub { phys: stored.clone(), stored, ..ErrorScrub::default() };
        if scrub.is_unfinished() {
            scrub.phys.paused_flags &= !PAUSED_FOR_OPENZFS;
            scrub.rewind(self.jobs.scan.errors.earlier().len());
        }
        self.jobs.scan.error_scrub = scrub;
        Ok(())
    }

    /// Or resumes a paused one.
    pub(super) fn begin_error_scrub(&mut self) -> Result<()> {
        self.collect_casualties();
        let scan = &mut self.jobs.scan;
        if scan.error_scrub.is_unfinished() {
            scan.error_scrub.phys.paused_flags = 0;
            return Ok(());
        }
        scan.errors.rotate(false);
        if scan.errors.earlier().is_empty() {
            refuse!("there are no known data errors to look at again");
        }
        scan.error_scrub.forget();
        scan.error_scrub.phys = ErrorScrubPhys {
            function: FUNCTION,
            state: SCRUBBING,
            start_time: runtime::unix_time(),
            to_examine: scan.errors.earlier().len() as u64,
            ..ErrorScrubPhys::default()
        };
        Ok(())
    }

    pub(super) fn cancel_error_scrub(&mut self) {
        let scan = &mut self.jobs.scan;
        if scan.error_scrub.is_unfinished() {
            scan.error_scrub.end(CANCELED);
            scan.errors.rotate(false);
        }
    }

    /// Returns whether every dataset that has the block can read it now.
    async fn retry(&mut self, family: &Family, casualty: Casualty) -> bool {
        let mut pointers: Vec<_> =
            self.victims(family, casualty).await.into_iter().map(|victim| victim.pointer).collect();
        pointers.dedup();
        for pointer in pointers {
            let Some(pointer) = pointer else { return false };
            let scrub = &mut self.jobs.scan.error_scrub;
            scrub.bytes_read += pointer.psize() as u64;
            match self.store.verify(&pointer, Effort::Thorough).await {
                Ok(findings) => scrub.bytes_repaired += findings.repaired_bytes,
                Err(_) => return false,
            }
        }
        true
    }

    async fn scrub_some_errors(&mut self) {
        let scan = &self.jobs.scan;
        let start = scan.error_scrub.cursor.map_or(Bound::Unbounded, Bound::Excluded);
        let next = scan.errors.earlier().range((start, Bound::Unbounded)).take(BLOCKS_PER_TXG);
        let (next, family): (Vec<_>, _) =
            (next.copied().collect(), Family::new(&self.dsl, self.uberblock.root));
        for &casualty in &next {
            let is_readable = self.retry(&family, casualty).await;
            let scan = &mut self.jobs.scan;
            let ErrorScrub { phys, cursor, .. } = &mut scan.error_scrub;
            *cursor = Some(casualty);
            (phys.examined, phys.to_examine) =
                (phys.examined + 1, phys.to_examine.saturating_sub(1));
            if !is_readable {
                phys.errors += 1;
                scan.errors.confirm(casualty);
            }
        }
        if next.len() < BLOCKS_PER_TXG {
            self.jobs.scan.error_scrub.end(FINISHED);
            self.jobs.scan.errors.rotate(true);
        }
    }

    pub(super) async fn step_error_scrub(&mut self) -> Result<()> {
        let scan = &mut self.jobs.scan;
        if scan.error_scrub.is_unfinished() && scan.errors.is_rearranged() {
            scan.error_scrub.rewind(scan.errors.earlier().len());
        }
        if scan.error_scrub.is_due() {
            let before = scan.error_scrub.bytes_read;
            self.scrub_some_errors().await;
            let scan = &mut self.jobs.scan;
            let bytes = scan.error_scrub.bytes_read - before;
            let wait = (bytes * 1000).checked_div(scan.rate.get()).unwrap_or(0);
            scan.error_scrub.next_turn = runtime::now() + Duration::from_millis(wait);
        }
        let scan = &mut self.jobs.scan;
        let mut phys = scan.error_scrub.phys.clone();
        if phys.state == SCRUBBING && !scan.errors.is_by_head() {
            // OpenZFS could not resume it.
            (phys.state, phys.paused_flags, phys.end_time) = (CANCELED, 0, phys.start_time);
        } else if scan.error_scrub.is_running() {
            phys.paused_flags = PAUSED_FOR_OPENZFS;
        }
        if phys != scan.error_scrub.stored {
            self.dsl.mos.set(DIRECTORY, ERROR_SCRUB, Value::words(&phys.to_words())).await?;
            scan.error_scrub.stored = phys;
        }
        Ok(())
    }
}
