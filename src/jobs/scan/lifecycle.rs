//! Starting, storing and ending a scrub or resilver.

use std::rc::Rc;

use super::Scan;
use super::position::{DatasetGraph, PAUSED, Position};
use super::resilver::are_dtls_pinned;
use super::sorted_queue::Block;
use super::task::{ScanTask, WIDTH};
use crate::error::{Result, refuse};
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::format::pool_state::ScanFunction;
use crate::format::pool_state::ScanPhys;
use crate::format::pool_state::ScanState;
use crate::format::{ObjectId, Txg};
use crate::jobs::worker::{Urgency, Worker};
use crate::object::DIRECTORY;
use crate::object::zap::{Value, hex};
use crate::pool::api::{JobState, ScanKind, ScanStatus, ScrubAction};
use crate::pool::dtl::{self, ResilverTargets, Window};
use crate::pool::{Pool, checkpoint};
use crate::runtime::{self, join_bounded};
use crate::vdev::Leaf;

/// The running scan, or else the last one.
#[derive(Default)]
pub(super) struct Current {
    task: Rc<ScanTask>,
    pub worker: Worker,
    pub targets: ResilverTargets,
    stored: Position,
    queue_object: Option<ObjectId>,
    /// How many vdevs had been removed when the round began.
    removed: usize,
    /// Whether the checkpoint was being discarded at the last step.
    was_discarding: bool,
}

impl Current {
    fn phys(&self) -> ScanPhys {
        self.task.checked.borrow().phys.clone()
    }

    /// The function of a scan that has not ended.
    pub fn function(&self) -> Option<ScanFunction> {
        let position = self.task.checked.borrow();
        position.is_scanning().then_some(position.phys.function)
    }

    pub fn is_running(&self) -> bool {
        self.function().is_some() && !self.task.checked.borrow().is_paused()
    }

    pub fn status(&self) -> Option<ScanStatus> {
        let (checked, ahead) = (self.phys(), self.task.ahead.borrow().phys.clone());
        let kind = match checked.function {
            ScanFunction::Scrub => ScanKind::Scrub,
            ScanFunction::Resilver => ScanKind::Resilver,
            _ => return None,
        };
        let state = match checked.state {
            _ if self.is_running() => JobState::Running,
            ScanState::Finished => JobState::Finished,
            ScanState::Canceled => JobState::Canceled,
            _ if self.function().is_some() => JobState::Paused,
            _ => return None,
        };
        // Shared blocks are visited more than once, so the counts may exceed the total.
        let total = ahead.to_examine.saturating_sub(ahead.skipped);
        let issued = checked.examined.saturating_sub(checked.skipped);
        Some(ScanStatus {
            kind,
            state,
            start_time: checked.start_time,
            end_time: checked.end_time,
            total,
            examined: ahead.examined.saturating_sub(ahead.skipped).min(total),
            issued: issued.saturating_add(self.task.issued.get()).min(total),
            repaired: ahead.processed,
            errors: ahead.errors,
            bytes_per_second: self.worker.bytes_per_second(),
        })
    }

    async fn set_paused(&mut self, is_paused: bool) {
        self.worker.stop().await;
        let flags = self.phys().flags & !PAUSED | if is_paused { PAUSED } else { 0 };
        self.task.checked.borrow_mut().phys.flags = flags;
        self.task.rewind();
    }
}

fn count_removed(pool: &Pool) -> usize {
    pool.store.tree().tops.iter().filter(|top| !top.is_concrete()).count()
}

impl Scan {
    pub(super) async fn load_scan(&mut self, pool: &Pool) -> Result<()> {
        let mos = &pool.dsl.mos;
        let words = mos.get_words(DIRECTORY, DirectoryKey::Scan).await?.unwrap_or_default();
        let mut stored = Position { phys: ScanPhys::from_words(&words), ..Position::default() };
        let queue_object = std::mem::take(&mut stored.phys.queue).some();
        let mut is_sound = stored.phys.max_txg <= dtl::horizon(&pool.pipeline)
            && stored.phys.dedup_class_max <= 2
            && (stored.phys.function == ScanFunction::Scrub || stored.phys.errors == 0);
        if let Some(object) = queue_object {
            match mos.words_by_number(object).await {
                Ok(queue) => {
                    stored.queue.extend(queue.into_iter().map(|(id, txg)| (ObjectId(id), Txg(txg))))
                }
                Err(error) if error.is_transient() => return Err(error),
                Err(_) => is_sound = false,
            }
        }
        let last_scrubbed =
            Txg(mos.get_word(DIRECTORY, DirectoryKey::LastScrubbedTxg).await?.unwrap_or(0));
        // The scrub that checks a rebuild may have been interrupted by a resilver.
        let scrubbed = match stored.phys.function {
            ScanFunction::Scrub => Txg(u64::MAX),
            _ => last_scrubbed,
        };
        let ScanPhys { function, state, min_txg, max_txg, errors, .. } = stored.phys;
        // OpenZFS before 2.3 does not store the last scrubbed txg, so infer it from the last scan.
        let is_clean = (function, state, min_txg, errors)
            == (ScanFunction::Scrub, ScanState::Finished, Txg(0), 0);
        self.resilver.scrubbed = last_scrubbed.max(if is_clean { max_txg } else { Txg(0) });
        self.resilver.is_scrub_pending |= pool.rebuilds.completed_since(scrubbed).next().is_some();
        let mut position = stored.clone();
        if position.is_scanning() && !is_sound {
            let ScanPhys { function, min_txg, max_txg, to_examine, .. } = position.phys;
            position = Position::start(
                function,
                min_txg,
                max_txg.min(dtl::horizon(&pool.pipeline)),
                to_examine,
            );
        }
        self.current = Current { stored, queue_object, ..Current::default() };
        self.resume_scan(pool, position);
        Ok(())
    }

    fn resume_scan(&mut self, pool: &Pool, position: Position) {
        let (tree, removed) = (pool.store.tree(), count_removed(pool));
        let window = Window { after: position.phys.min_txg, before: position.phys.max_txg };
        let current = &mut self.current;
        current.targets = ResilverTargets::new(tree.leaves(), window);
        // Whether every member was tried for the unreadable blocks is not stored, so assume not.
        let is_in_doubt = position.is_scanning() && position.phys.errors > 0;
        current.task = Rc::new(ScanTask::new(position));
        current.task.has_left_blocks.set(is_in_doubt);
        current.task.has_missed_member.set(is_in_doubt);
        current.removed = removed;
        self.show_commit_to_scan(pool);
    }

    /// Starts a scan, cancelling any other. The next commit stores it.
    pub(super) async fn begin_scan(
        &mut self,
        pool: &mut Pool,
        function: ScanFunction,
        window: Window,
    ) {
        self.cancel(pool).await;
        self.error_scrub.forget();
        let allocated = {
            let space = pool.space_maps.space.borrow();
            pool.store.tree().concrete().map(|top| space.allocated(top.id)).sum()
        };
        let Window { after, before } = window;
        pool.history.log_internal(
            "scan setup",
            &format!("func={} mintxg={after} maxtxg={before}", u64::from(function)),
        );
        self.resume_scan(pool, Position::start(function, after, before, allocated));
    }

    pub(super) async fn begin_scrub(&mut self, pool: &mut Pool) {
        self.resilver.is_scrub_pending = false;
        self.begin_scan(
            pool,
            ScanFunction::Scrub,
            Window { after: Txg(0), before: pool.pipeline.gate.open() },
        )
        .await;
    }

    pub async fn cancel(&mut self, pool: &mut Pool) {
        self.cancel_error_scrub();
        if self.current.function().is_some() {
            self.end_scan(pool, ScanState::Canceled).await;
        }
    }

    async fn end_scan(&mut self, pool: &mut Pool, state: ScanState) {
        let current = &mut self.current;
        current.worker.stop().await;
        let phys = current.phys();
        let event = if state == ScanState::Finished { "scan done" } else { "scan cancelled" };
        pool.history.log_internal(event, &format!("errors={}", phys.errors));
        self.collect_bad_blocks(pool);
        self.errors.rotate(
            state == ScanState::Finished
                && phys.function == ScanFunction::Scrub
                && phys.min_txg == Txg(0),
        );
        self.current.task.checked.borrow_mut().end(state);
        self.current.task.rewind();
        self.current.task.graph.take();
    }

    pub(super) fn show_commit_to_scan(&self, pool: &Pool) {
        let current = &self.current;
        if current.function().is_some() {
            current.task.graph.replace(DatasetGraph::new(&pool.dsl, pool.uberblock.root));
        }
    }

    pub(super) fn start_task(&mut self, pool: &Pool) {
        let current = &mut self.current;
        let task = current.task.clone();
        if current.is_running() && current.worker.is_vacant() && !task.checked.borrow().is_at_end()
        {
            let is_scrub = current.function() == Some(ScanFunction::Scrub);
            let urgency = if is_scrub { Urgency::Low } else { Urgency::High };
            task.rewind();
            let work = async move |context: &_| task.run(context).await;
            current.worker.start(&pool.pipeline, &pool.scan_rate, urgency, work);
        }
    }

    pub(super) fn is_scan_due(&self, pool: &Pool) -> bool {
        let current = &self.current;
        let position = current.task.checked.borrow();
        (current.is_running() && position.is_at_end())
            || (runtime::now() >= pool.last_commit + pool.pipeline.limits.store_interval
                && *position != current.stored)
    }

    pub(super) async fn step_scan(&mut self, pool: &mut Pool, txg: Txg) -> Result<()> {
        self.current.task.follow(&pool.dsl.events);
        if self.current.function().is_some() {
            self.scan_newly_shared_blocks(pool).await?;
            self.review_scan(pool, txg).await?;
        }
        self.choose_scan(pool).await?;
        // Do not await between reading the position and checking for lost writes: a repair lost in
        // between would be stored as done.
        let (tree, current) = (pool.store.tree(), &mut self.current);
        let position = current.task.checked.borrow().clone();
        if position.is_scanning() {
            current.targets.drop_lagging(&tree.tops, txg);
        }
        self.store_scan(pool, position).await
    }

    async fn review_scan(&mut self, pool: &mut Pool, txg: Txg) -> Result<()> {
        let (tree, removed) = (pool.store.tree(), count_removed(pool));
        let current = &mut self.current;
        if std::mem::replace(&mut current.removed, removed) != removed {
            // A removal has finished: the sorted queue's addresses are stale, and the removal's
            // copies were never resilvered.
            current.worker.stop().await;
            current.task.rewind();
            current.targets.clear();
        }
        let is_discarding = pool.checkpoint.state == checkpoint::State::Discarding;
        if !std::mem::replace(&mut current.was_discarding, is_discarding) && is_discarding {
            // The sorted queue may have blocks that only the checkpoint kept. Their copies are freed
            // in different txgs, so the repair of one could overwrite what took another's place.
            current.worker.stop().await;
            current.task.rewind();
        }
        let is_at_end = current.is_running() && current.task.checked.borrow().is_at_end();
        current.targets.drop_lagging(&tree.tops, txg);
        let phys = current.phys();
        if phys.function != ScanFunction::Scrub && current.targets.is_empty() {
            self.end_scan(pool, ScanState::Canceled).await;
            return Ok(());
        }
        // Wait for destroyed datasets to be freed: the scan skips them, but freeing reads them.
        let is_reclaiming = is_at_end && pool.dsl.is_reclaiming().await?;
        if !is_at_end || (is_reclaiming && !pool.is_reclaim_stalled()) {
            return Ok(());
        }
        if is_reclaiming {
            // Freeing is stalled, perhaps for good, so end the scan without clearing any DTL.
            self.current.task.has_left_blocks.set(true);
            self.current.task.has_missed_member.set(true);
        }
        let is_pinned = are_dtls_pinned(pool);
        let current = &mut self.current;
        if !current.targets.have_logs_ended(pool.volumes.values(), txg) {
            return Ok(());
        }
        current.targets.drop_lagging(&tree.tops, txg);
        let has_asked_all = !current.task.has_missed_member.get();
        let is_new = |leaf: &Leaf| current.targets.has(leaf) && leaf.state.misses(Txg::INITIAL);
        let read_in_full = tree.concrete().filter(|top| {
            (phys.function == ScanFunction::Scrub && phys.min_txg == Txg(0))
                || top.leaves().any(is_new)
        });
        let searched = &mut self.resilver.searched;
        searched.extend(read_in_full.map(|top| top.id));
        searched.retain(|_| has_asked_all);
        if !is_pinned && !current.task.has_left_blocks.get() {
            current.targets.clear_dtls(&tree.tops);
        }
        self.end_scan(pool, ScanState::Finished).await;
        // A scrub that lacked a member it needed does not count as having verified a rebuild.
        if phys.function == ScanFunction::Scrub
            && (has_asked_all || !self.has_unchecked_rebuild(pool))
        {
            self.resilver.scrubbed = phys.max_txg;
            pool.dsl.mos.set_word(DIRECTORY, DirectoryKey::LastScrubbedTxg, phys.max_txg.0).await?;
        }
        Ok(())
    }

    async fn store_scan(&mut self, pool: &mut Pool, position: Position) -> Result<()> {
        let (mos, current) = (&mut pool.dsl.mos, &mut self.current);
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
        mos.set(DIRECTORY, DirectoryKey::Scan, Value::words(&phys.to_words())).await
    }

    pub(super) fn drop_frees_from_scan(&self, pool: &Pool) {
        let mut sorted_queue = self.current.task.sorted_queue.borrow_mut();
        if sorted_queue.is_empty() {
            return;
        }
        let space = pool.space_maps.space.borrow();
        for top in pool.store.tree().concrete() {
            for metaslab in space.metaslabs(top.id) {
                metaslab
                    .changed()
                    .freed
                    .iter()
                    .for_each(|range| sorted_queue.remove_freed(top.id, range));
            }
        }
    }

    /// Checks the blocks that dedup has just made shared. The scan could miss them: it may be past
    /// both the dedup table and the new reference, and the old one may be freed before it is
    /// reached.
    async fn scan_newly_shared_blocks(&self, pool: &Pool) -> Result<()> {
        let current = &self.current;
        let births = current.phys().min_txg + 1..=current.phys().max_txg;
        let blocks = pool.dedup.promoted_blocks().iter();
        let checks = blocks.filter(|pointer| births.contains(&pointer.physical_birth())).map(
            async |&pointer| {
                let block = Block { pointer, place: None };
                current.task.check_block(&pool.store, &block).await
            },
        );
        join_bounded(WIDTH, checks).await.into_iter().collect()
    }

    /// Carries out a `pool scrub` action. Returns whether there is anything to commit.
    pub(super) async fn apply(
        &mut self,
        pool: &mut Pool,
        action: ScrubAction,
        rate: Option<u64>,
    ) -> Result<bool> {
        let is_repairing =
            self.current.function() == Some(ScanFunction::Resilver) || pool.rebuilds.is_active();
        let is_scrubbing = self.current.function() == Some(ScanFunction::Scrub);
        let is_busy = is_repairing || self.current.is_running() || self.error_scrub.is_running();
        match (action, rate) {
            (ScrubAction::Start | ScrubAction::Errors, Some(rate)) if is_busy => {
                pool.scan_rate.set(rate);
                return Ok(false);
            }
            _ if is_repairing => refuse!(
                "the pool is being resilvered, which must finish first; 'zublk pool scrub --rate' sets its pace"
            ),
            (ScrubAction::Start | ScrubAction::Errors, _) if is_busy => {
                refuse!("the pool is being scrubbed already; 'zublk pool scrub -s' stops that")
            }
            (ScrubAction::Pause, _) if !is_busy => refuse!("no scrub is running"),
            (ScrubAction::Stop, _) if !is_scrubbing && !self.error_scrub.is_unfinished() => {
                refuse!("there is no scrub to stop")
            }
            (ScrubAction::Errors, _) if is_scrubbing => {
                refuse!("a scrub is paused; 'zublk pool scrub' resumes it, and -s stops it")
            }
            (ScrubAction::Start, _) if self.error_scrub.is_unfinished() => {
                refuse!("an error scrub is paused; -e resumes it, and -s stops it")
            }
            (ScrubAction::Stop, _) => self.cancel(pool).await,
            (ScrubAction::Start | ScrubAction::Pause, _) if is_scrubbing => {
                self.current.set_paused(action == ScrubAction::Pause).await;
            }
            (ScrubAction::Pause, _) => self.error_scrub.pause(),
            (ScrubAction::Errors, _) => self.begin_error_scrub(pool)?,
            (ScrubAction::Start, _) => self.begin_scrub(pool).await,
        }
        rate.into_iter().for_each(|rate| pool.scan_rate.set(rate));
        Ok(true)
    }
}
