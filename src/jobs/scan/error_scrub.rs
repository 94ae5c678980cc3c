//! A scrub of only the blocks in the error log, a few in each commit.
//!
//! The log is short, so after an import an unfinished error scrub starts over.

use std::ops::Bound;
use std::time::Duration;

use super::Scan;
use super::error_log::BadBlock;
use super::position::DatasetGraph;
use crate::error::{Result, refuse};
use crate::format::key::DirectoryKey;
use crate::format::pool_state::ErrorScrubPhys;
use crate::format::pool_state::ScanFunction;
use crate::format::pool_state::ScanState;
use crate::object::DIRECTORY;
use crate::object::zap::Value;
use crate::pool::Pool;
use crate::pool::api::{JobState, ScanKind, ScanStatus};
use crate::runtime;
use crate::vdev::Effort;

/// The pause flag stored for a running error scrub. OpenZFS crashes when it imports an unpaused
/// one, and treats any nonzero flag as paused.
const PAUSED_FOR_OPENZFS: u64 = 2;
/// Reading a bad sector can take seconds, and the commit waits.
const BLOCKS_PER_TXG: usize = 32;

#[derive(Default)]
pub(super) struct ErrorScrub {
    phys: ErrorScrubPhys,
    stored: ErrorScrubPhys,
    /// The last entry that has been looked at.
    cursor: Option<BadBlock>,
    /// When the rate allows the next blocks.
    next_turn: Duration,
    /// The on-disk format has no fields for these counters.
    bytes_read: u64,
    bytes_repaired: u64,
}

impl ErrorScrub {
    pub fn is_unfinished(&self) -> bool {
        self.phys.state == ScanState::ErrorScrubbing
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

    fn end(&mut self, state: ScanState) {
        (self.phys.state, self.phys.paused_flags) = (state, 0);
        self.phys.end_time = runtime::unix_time();
    }

    pub fn status(&self) -> Option<ScanStatus> {
        let phys = &self.phys;
        let state = match phys.state {
            ScanState::ErrorScrubbing if self.is_running() => JobState::Running,
            ScanState::ErrorScrubbing => JobState::Paused,
            ScanState::Finished => JobState::Finished,
            ScanState::Canceled => JobState::Canceled,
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

impl Scan {
    pub(super) async fn load_error_scrub(&mut self, pool: &Pool) -> Result<()> {
        let words =
            pool.dsl.mos.get_words(DIRECTORY, DirectoryKey::ErrorScrub).await?.unwrap_or_default();
        let stored = ErrorScrubPhys::from_words(&words);
        let mut scrub = ErrorScrub { phys: stored.clone(), stored, ..ErrorScrub::default() };
        if scrub.is_unfinished() {
            scrub.phys.paused_flags &= !PAUSED_FOR_OPENZFS;
            scrub.rewind(self.errors.earlier().len());
        }
        self.error_scrub = scrub;
        Ok(())
    }

    /// Starts an error scrub, or resumes a paused one.
    pub(super) fn begin_error_scrub(&mut self, pool: &Pool) -> Result<()> {
        self.collect_bad_blocks(pool);
        if self.error_scrub.is_unfinished() {
            self.error_scrub.phys.paused_flags = 0;
            return Ok(());
        }
        self.errors.rotate(false);
        if self.errors.earlier().is_empty() {
            refuse!("there are no known data errors to scrub");
        }
        self.error_scrub.forget();
        self.error_scrub.phys = ErrorScrubPhys {
            function: ScanFunction::ErrorScrub,
            state: ScanState::ErrorScrubbing,
            start_time: runtime::unix_time(),
            to_examine: self.errors.earlier().len() as u64,
            ..ErrorScrubPhys::default()
        };
        Ok(())
    }

    pub(super) fn cancel_error_scrub(&mut self) {
        if self.error_scrub.is_unfinished() {
            self.error_scrub.end(ScanState::Canceled);
            self.errors.rotate(false);
        }
    }

    /// Returns whether every dataset that has the block can read it now.
    async fn retry(&mut self, pool: &Pool, graph: &DatasetGraph, bad_block: BadBlock) -> bool {
        let mut pointers: Vec<_> = self
            .affected_blocks(pool, graph, bad_block)
            .await
            .into_iter()
            .map(|affected_block| affected_block.pointer)
            .collect();
        pointers.dedup();
        for pointer in pointers {
            let Some(pointer) = pointer else { return false };
            let scrub = &mut self.error_scrub;
            scrub.bytes_read += pointer.psize() as u64;
            match pool.store.verify(&pointer, Effort::Thorough).await {
                Ok(findings) => scrub.bytes_repaired += findings.repaired_bytes,
                Err(_) => return false,
            }
        }
        true
    }

    async fn scrub_some_errors(&mut self, pool: &Pool) {
        let start = self.error_scrub.cursor.map_or(Bound::Unbounded, Bound::Excluded);
        let next = self.errors.earlier().range((start, Bound::Unbounded)).take(BLOCKS_PER_TXG);
        let (next, graph): (Vec<_>, _) =
            (next.copied().collect(), DatasetGraph::new(&pool.dsl, pool.uberblock.root));
        for &bad_block in &next {
            let is_readable = self.retry(pool, &graph, bad_block).await;
            let ErrorScrub { phys, cursor, .. } = &mut self.error_scrub;
            *cursor = Some(bad_block);
            (phys.examined, phys.to_examine) =
                (phys.examined + 1, phys.to_examine.saturating_sub(1));
            if !is_readable {
                phys.errors += 1;
                self.errors.confirm(bad_block);
            }
        }
        if next.len() < BLOCKS_PER_TXG {
            self.error_scrub.end(ScanState::Finished);
            self.errors.rotate(true);
        }
    }

    pub(super) async fn step_error_scrub(&mut self, pool: &mut Pool) -> Result<()> {
        if self.error_scrub.is_unfinished() && self.errors.is_rearranged() {
            self.error_scrub.rewind(self.errors.earlier().len());
        }
        if self.error_scrub.is_due() {
            let before = self.error_scrub.bytes_read;
            self.scrub_some_errors(pool).await;
            let bytes = self.error_scrub.bytes_read - before;
            let wait = (bytes * 1000).checked_div(pool.scan_rate.get()).unwrap_or(0);
            self.error_scrub.next_turn = runtime::now() + Duration::from_millis(wait);
        }
        let mut phys = self.error_scrub.phys.clone();
        if phys.state == ScanState::ErrorScrubbing && !self.errors.is_by_head() {
            // Without head_errlog OpenZFS cannot resume it, so store it as cancelled.
            (phys.state, phys.paused_flags, phys.end_time) =
                (ScanState::Canceled, 0, phys.start_time);
        } else if self.error_scrub.is_running() {
            phys.paused_flags = PAUSED_FOR_OPENZFS;
        }
        if phys != self.error_scrub.stored {
            pool.dsl
                .mos
                .set(DIRECTORY, DirectoryKey::ErrorScrub, Value::words(&phys.to_words()))
                .await?;
            self.error_scrub.stored = phys;
        }
        Ok(())
    }
}
