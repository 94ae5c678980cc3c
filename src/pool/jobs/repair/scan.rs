//! Starting, storing and ending a scrub or resilver.

use std::rc::Rc;

use super::backlog::Block;
use super::position::{CANCELED, FINISHED, Family, PAUSED, Position, RESILVER, SCRUB};
use super::resilver::{Patients, Window};
use super::sweep::{Sweep, WIDTH};
use super::worker::{Urgency, Worker};
use crate::error::{Result, refuse};

use crate::format::object_type::ObjectType;
use crate::format::pool_state::ScanPhys;
use crate::format::{ObjectId, Txg};
use crate::object::DIRECTORY;
use crate::object::zap::{Value, hex};
use crate::pool::api::{JobState, Reply, ScanKind, ScanStatus, ScrubAction};
use crate::pool::engine::Engine;
use crate::runtime::{self, join_bounded};
use crate::vdev::Leaf;

const SCAN: &str = "scan";
const LAST_SCRUBBED: &str = "last_scrubbed_txg";

/// The running scan, or else the last one.
#[derive(Default)]
pub(super) struct Current {
    sweep: Rc<Sweep>,
    pub worker: Worker,
    pub patients: Patients,
    stored: Position,
    queue_object: Option<ObjectId>,
    /// How many vdevs had been removed when the round began.
    removed: usize,
}

impl Current {
    fn phys(&self) -> ScanPhys {
        self.sweep.checked.borrow().phys.clone()
    }

    /// The function of a scan that has not ended.
    pub fn function(&self) -> Option<u64> {
        let position = self.sweep.checked.borrow();
        position.is_scanning().then_some(position.phys.function)
    }

    pub fn is_running(&self) -> bool {
        self.function().is_some() && !self.sweep.checked.borrow().is_paused()
    }

    pub fn status(&self) -> Option<ScanStatus> {
        let (checked, ahead) = (self.phys(), self.sweep.ahead.borrow().phys.clone());
        let kind = match checked.function {
            SCRUB => ScanKind::Scrub,
            RESILVER => ScanKind::Resilver,
            _ => return None,
        };
        let state = match checked.state {
            _ if self.is_running() => JobState::Running,
            FINISHED => JobState::Finished,
            CANCELED => JobState::Canceled,
            _ if self.function().is_some() => JobState::Paused,
            _ => return None,
        };
        // Shared blocks are met more than once, so the sums may outgrow the pool.
        let total = ahead.to_examine.saturating_sub(ahead.skipped);
        let issued = checked.examined.saturating_sub(checked.skipped);
        Some(ScanStatus {
            kind,
            state,
            start_time: checked.start_time,
            end_time: checked.end_time,
            total,
            examined: ahead.examined.saturating_sub(ahead.skipped).min(total),
            issued: issued.saturating_add(self.sweep.issued.get()).min(total),
            repaired: ahead.processed,
            errors: ahead.errors,
            bytes_per_second: self.worker.bytes_per_second(),
        })
    }

    async fn set_paused(&mut self, is_paused: bool) {
        self.worker.stop().await;
        let flags = self.phys().flags & !PAUSED | if is_paused { PAUSED } else { 0 };
        self.sweep.checked.borrow_mut().phys.flags = flags;
        self.sweep.rewind();
    }
}

impl Engine {
    fn count_removed(&self) -> usize {
        self.store.tree().tops.iter().filter(|top| !top.is_concrete()).count()
    }

    pub(super) async fn load_scan(&mut self) -> Result<()> {
        let mos = &self.dsl.mos;
        let words = mos.get_words(DIRECTORY, SCAN).await?.unwrap_or_default();
        let mut stored = Position { phys: ScanPhys::from_words(&words), ..Position::default() };
        let queue_object = std::mem::take(&mut stored.phys.queue).some();
        let mut is_sound = stored.phys.max_txg <= self.horizon()
            && stored.phys.dedup_class_max <= 2
            && (stored.phys.function == SCRUB || stored.phys.errors == 0);
        if let Some(object) = queue_object {
            match mos.words_by_number(object).await {
                Ok(queue) => {
                    stored.queue.extend(queue.into_iter().map(|(id, txg)| (ObjectId(id), Txg(txg))))
                }
                Err(error) if error.may_pass() => return Err(error),
                Err(_) => is_sound = false,
            }
        }
        let last_scrubbed = Txg(mos.get_word(DIRECTORY, LAST_SCRUBBED).await?.unwrap_or(0));
        // The scrub that checks a rebuild may have had to give way to a resilver.
        let scrubbed = match stored.phys.function {
            SCRUB => Txg(u64::MAX),
            _ => last_scrubbed,
        };
        let ScanPhys { function, state, min_txg, max_txg, errors, .. } = stored.phys;
        // OpenZFS before 2.3 keeps no more than the last scan.
        let is_clean = (function, state, min_txg, errors) == (SCRUB, FINISHED, Txg(0), 0);
        self.jobs.scan.resilver.scrubbed =
            last_scrubbed.max(if is_clean { max_txg } else { Txg(0) });
        self.jobs.scan.resilver.is_scrub_owed |=
            self.jobs.scan.rebuilds.completed_since(scrubbed).next().is_some();
        let mut position = stored.clone();
        if position.is_scanning() && !is_sound {
            let ScanPhys { function, min_txg, max_txg, to_examine, .. } = position.phys;
            position = Position::start(function, min_txg, max_txg.min(self.horizon()), to_examine);
        }
        self.jobs.scan.current = Current { stored, queue_object, ..Current::default() };
        self.take_up_scan(position);
        Ok(())
    }

    fn take_up_scan(&mut self, position: Position) {
        let (tree, removed) = (self.store.tree(), self.count_removed());
        let window = Window { after: position.phys.min_txg, before: position.phys.max_txg };
        let current = &mut self.jobs.scan.current;
        current.patients = Patients::new(tree.leaves(), window);
        // Nothing says any more whether every member was asked for what it has not found.
        let is_in_doubt = position.is_scanning() && position.phys.errors > 0;
        current.sweep = Rc::new(Sweep::new(position));
        current.sweep.has_left_blocks.set(is_in_doubt);
        current.sweep.has_missed_member.set(is_in_doubt);
        current.removed = removed;
        self.show_commit_to_scan();
    }

    /// Ends any scan that is there. The next commit stores the new one.
    pub(super) async fn begin_scan(&mut self, function: u64, window: Window) {
        self.cancel_scans().await;
        self.jobs.scan.error_scrub.forget();
        let allocated = {
            let space = self.books.space.borrow();
            self.store.tree().concrete().map(|top| space.allocated(top.id)).sum()
        };
        let Window { after, before } = window;
        self.note("scan setup", &format!("func={function} mintxg={after} maxtxg={before}"));
        self.take_up_scan(Position::start(function, after, before, allocated));
    }

    pub(super) async fn begin_scrub(&mut self) {
        self.jobs.scan.resilver.is_scrub_owed = false;
        self.begin_scan(SCRUB, Window { after: Txg(0), before: self.pipeline.gate.open() }).await;
    }

    pub(super) async fn cancel_scans(&mut self) {
        self.cancel_error_scrub();
        if self.jobs.scan.current.function().is_some() {
            self.end_scan(CANCELED).await;
        }
    }

    async fn end_scan(&mut self, state: u64) {
        let current = &mut self.jobs.scan.current;
        current.worker.stop().await;
        let phys = current.phys();
        let event = if state == FINISHED { "scan done" } else { "scan cancelled" };
        self.note(event, &format!("errors={}", phys.errors));
        self.collect_casualties();
        let scan = &mut self.jobs.scan;
        scan.errors.rotate(state == FINISHED && phys.function == SCRUB && phys.min_txg == Txg(0));
        scan.current.sweep.checked.borrow_mut().end(state);
        scan.current.sweep.rewind();
        scan.current.sweep.family.take();
    }

    pub(super) fn show_commit_to_scan(&self) {
        let current = &self.jobs.scan.current;
        if current.function().is_some() {
            current.sweep.family.replace(Family::new(&self.dsl, self.uberblock.root));
        }
    }

    pub(super) async fn tend_scan(&mut self) {
        let scan = &mut self.jobs.scan;
        let current = &mut scan.current;
        let sweep = current.sweep.clone();
        if current.is_running() && current.worker.is_vacant() && !sweep.checked.borrow().is_at_end()
        {
            let is_scrub = current.function() == Some(SCRUB);
            let urgency = if is_scrub { Urgency::Checking } else { Urgency::Mending };
            sweep.rewind();
            let work = async move |shift: &_| sweep.run(shift).await;
            current.worker.start(&self.pipeline, &scan.rate, urgency, work);
        }
    }

    pub(super) fn is_scan_due(&self) -> bool {
        let current = &self.jobs.scan.current;
        let position = current.sweep.checked.borrow();
        (current.is_running() && position.is_at_end())
            || (runtime::now() >= self.last_commit + self.pipeline.limits.store_interval
                && *position != current.stored)
    }

    pub(super) async fn step_scan(&mut self, txg: Txg) -> Result<()> {
        self.jobs.scan.current.sweep.follow(&self.dsl.events);
        if self.jobs.scan.current.function().is_some() {
            self.scan_newly_shared_blocks().await?;
            self.review_scan(txg).await?;
        }
        self.choose_scan().await?;
        // No wait may come between the position and the losses that could belie it.
        let (tree, current) = (self.store.tree(), &mut self.jobs.scan.current);
        let position = current.sweep.checked.borrow().clone();
        if position.is_scanning() {
            current.patients.review(tree.leaves(), txg);
        }
        self.store_scan(position).await
    }

    async fn review_scan(&mut self, txg: Txg) -> Result<()> {
        let (tree, removed) = (self.store.tree(), self.count_removed());
        let current = &mut self.jobs.scan.current;
        if std::mem::replace(&mut current.removed, removed) != removed {
            // The backlog's addresses have moved, and the copies there were never resilvered.
            current.worker.stop().await;
            current.sweep.rewind();
            current.patients.dismiss();
        }
        let is_at_end = current.is_running() && current.sweep.checked.borrow().is_at_end();
        current.patients.review(tree.leaves(), txg);
        let phys = current.phys();
        if phys.function != SCRUB && current.patients.is_empty() {
            self.end_scan(CANCELED).await;
            return Ok(());
        }
        // A tree that waits to be freed has not been resilvered, yet freeing will read it.
        let is_reclaiming = is_at_end && self.dsl.is_reclaiming().await?;
        if !is_at_end || (is_reclaiming && !self.is_reclaim_stalled()) {
            return Ok(());
        }
        if is_reclaiming {
            // It may wait for ever, so the scan ends, and vouches for no member.
            self.jobs.scan.current.sweep.has_left_blocks.set(true);
            self.jobs.scan.current.sweep.has_missed_member.set(true);
        }
        let is_pinned = self.are_dtls_pinned();
        let current = &mut self.jobs.scan.current;
        if !current.patients.outlast_logs(self.volumes.values(), txg) {
            return Ok(());
        }
        current.patients.review(tree.leaves(), txg);
        let has_asked_all = !current.sweep.has_missed_member.get();
        let is_new = |leaf: &Leaf| current.patients.has(leaf) && leaf.state.misses(Txg::INITIAL);
        let read_in_full = tree.concrete().filter(|top| {
            (phys.function == SCRUB && phys.min_txg == Txg(0)) || top.leaves().any(is_new)
        });
        let searched = &mut self.jobs.scan.resilver.searched;
        searched.extend(read_in_full.map(|top| top.id));
        searched.retain(|_| has_asked_all);
        if !is_pinned && !current.sweep.has_left_blocks.get() {
            current.patients.discharge();
        }
        self.end_scan(FINISHED).await;
        // Without a member that it needed, a scrub has not checked a rebuild.
        if phys.function == SCRUB && (has_asked_all || !self.has_unchecked_rebuild()) {
            self.jobs.scan.resilver.scrubbed = phys.max_txg;
            self.dsl.mos.set_word(DIRECTORY, LAST_SCRUBBED, phys.max_txg.0).await?;
        }
        Ok(())
    }

    async fn store_scan(&mut self, position: Position) -> Result<()> {
        let (mos, current) = (&mut self.dsl.mos, &mut self.jobs.scan.current);
        if position == current.stored {
            return Ok(());
        }
        let is_same_queue = position.is_scanning() && position.queue == current.stored.queue;
        if let Some(old) = current.queue_object.take_if(|_| !is_same_queue) {
            mos.free(old).await?;
        }
        if position.is_scanning() && current.queue_object.is_none() {
            let object = mos.create_zap(ObjectType::SCAN_QUEUE).await?;
            for (id, seen) in &position.queue {
                mos.set_word(object, hex(id.0), seen.0).await?;
            }
            current.queue_object = Some(object);
        }
        let queue = current.queue_object.unwrap_or(ObjectId::NONE);
        let phys = ScanPhys { queue, ..position.phys.clone() };
        current.stored = position;
        mos.set(DIRECTORY, SCAN, Value::words(&phys.to_words())).await
    }

    pub(super) fn drop_frees_from_scan(&self) {
        let mut backlog = self.jobs.scan.current.sweep.backlog.borrow_mut();
        if backlog.is_empty() {
            return;
        }
        let space = self.books.space.borrow();
        for top in self.store.tree().concrete() {
            for metaslab in space.metaslabs(top.id) {
                metaslab.changed().freed.iter().for_each(|range| backlog.strike(top.id, range));
            }
        }
    }

    /// The scan may be past the table and past the new reference to a block that has just become
    /// shared, and the old reference may be gone by its turn.
    async fn scan_newly_shared_blocks(&self) -> Result<()> {
        let current = &self.jobs.scan.current;
        let births = current.phys().min_txg + 1..=current.phys().max_txg;
        let blocks = self.promoted_blocks().iter();
        let checks = blocks.filter(|pointer| births.contains(&pointer.physical_birth())).map(
            async |&pointer| {
                let block = Block { pointer, place: None, is_mapped: false };
                current.sweep.check_block(&self.store, &block).await
            },
        );
        join_bounded(WIDTH, checks).await.into_iter().collect()
    }

    pub async fn scrub(&mut self, action: ScrubAction, rate: Option<u64>) -> Result<Reply> {
        let scan = &self.jobs.scan;
        let is_mending = scan.current.function() == Some(RESILVER) || scan.rebuilds.is_active();
        let is_scrubbing = scan.current.function() == Some(SCRUB);
        let is_busy = is_mending || scan.current.is_running() || scan.error_scrub.is_running();
        match (action, rate) {
            (ScrubAction::Start | ScrubAction::Errors, Some(rate)) if is_busy => {
                scan.rate.set(rate);
                return Ok(Reply::Done(Vec::new()));
            }
            _ if is_mending => refuse!(
                "the pool is being resilvered, which must finish first; 'zublk pool scrub --rate' sets its pace"
            ),
            (ScrubAction::Start | ScrubAction::Errors, _) if is_busy => {
                refuse!("the pool is being scrubbed already; 'zublk pool scrub -s' stops that")
            }
            (ScrubAction::Pause, _) if !is_busy => refuse!("no scrub is running"),
            (ScrubAction::Stop, _) if !is_scrubbing && !scan.error_scrub.is_unfinished() => {
                refuse!("there is no scrub to stop")
            }
            (ScrubAction::Errors, _) if is_scrubbing => {
                refuse!("a scrub is paused; 'zublk pool scrub' resumes it, and -s stops it")
            }
            (ScrubAction::Start, _) if scan.error_scrub.is_unfinished() => {
                refuse!("an error scrub is paused; -e resumes it, and -s stops it")
            }
            (ScrubAction::Stop, _) => self.cancel_scans().await,
            (ScrubAction::Start | ScrubAction::Pause, _) if is_scrubbing => {
                self.jobs.scan.current.set_paused(action == ScrubAction::Pause).await;
            }
            (ScrubAction::Pause, _) => self.jobs.scan.error_scrub.pause(),
            (ScrubAction::Errors, _) => self.begin_error_scrub()?,
            (ScrubAction::Start, _) => self.begin_scrub().await,
        }
        rate.into_iter().for_each(|rate| self.jobs.scan.rate.set(rate));
        self.commit().await.map(|()| Reply::Done(Vec::new()))
    }
}
