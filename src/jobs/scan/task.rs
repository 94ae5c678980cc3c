//! The task of a scrub or resilver.
//!
//! It works in rounds: walk the trees until the sorted queue is large enough, read its blocks in
//! disk order, and flush the repairs. The longer a round, the closer together its blocks lie, and the
//! more work a restart repeats.
//!
//! Invariant: only the end of a round is ever stored as the scan's position, so everything before a
//! stored position has been checked and durably repaired.

mod issue;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::position::{DatasetGraph, NO_DATASET, Position, successor};
use super::sorted_queue::{Block, ENTRY_BYTES, SortedQueue};
use crate::block::{Loan, Store};
use crate::dataset::Event;
use crate::error::{Error, Result};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::dsl::Bookmark;
use crate::format::pool_state::ScanFunction;
use crate::format::pool_state::ScanPhys;
use crate::format::{ObjectId, Txg};
use crate::jobs::worker::WorkerContext;
use crate::jobs::worker::pace::{Pace, Stride};
use crate::object::{Objects, Order, Visit, Walk};
use crate::pool::dedup::Table;
use crate::runtime::{self, join_bounded};
use crate::vdev::{Class, Effort, Leaf, Top, Tree};
use crate::volume::log::read_log;

/// Runs or blocks read at once.
pub(super) const WIDTH: usize = 32;
/// Retries of a block that failed with an I/O error, before it counts as lost.
const RETRIES: usize = 2;
/// How long the walk may keep a commit waiting.
const SLICE_TIME: Duration = Duration::from_millis(20);
/// The cost of visiting a pointer, in bytes of a burst's budget.
const VISIT_COST: u64 = 1 << 10;

/// A round is at most this many times as large as the one before, unless its blocks are scattered.
/// Then each round is a pass over the disks, however few it reads.
const ROUND_GROWTH: f64 = 16.0;
/// A round may take this many times as long as usual if most of its time goes to seeks.
const SCATTERED_ROUND_TIME: f64 = 360.0;

/// What the task and the engine share.
#[derive(Default)]
pub(super) struct ScanTask {
    /// The position at the end of the last round.
    pub checked: RefCell<Position>,
    /// The position of the walk, which runs ahead of the reads.
    pub ahead: RefCell<Position>,
    pub sorted_queue: RefCell<SortedQueue>,
    pub graph: RefCell<DatasetGraph>,
    /// Bytes that the round has read.
    pub issued: Cell<u64>,
    /// Some block could not be repaired, though it may not be lost.
    pub has_left_blocks: Cell<bool>,
    /// Some block could not be read, and a member that may have it was unavailable.
    pub has_missed_member: Cell<bool>,
}

/// A walk that stays valid until the next commit.
struct Cursor {
    walk: Walk,
    committed: Txg,
    next: Option<Visit>,
}

/// One time slice of the walk, between two commits.
struct WalkSlice {
    /// Blocks that cannot be queued, and are read before the slice ends.
    urgent: Vec<Block>,
    cost: u64,
    budget: u64,
    stride: Stride,
    deadline: Duration,
}

impl WalkSlice {
    fn is_over(&self) -> bool {
        self.cost >= self.budget || runtime::recent() >= self.deadline
    }
}

/// OpenZFS cannot resume in a spill block, or in the objects that it numbers below zero.
fn is_stopping_place(visit: &Visit) -> bool {
    visit.is_resumable() && (visit.place.object | visit.place.block) as i64 >= 0
}

fn is_missed(tree: &Tree, dva: Dva, birth: Txg) -> bool {
    // The pieces of a gang block may be anywhere.
    dva.gang
        || tree.top(dva.vdev).is_ok_and(|top| {
            !top.is_concrete()
                || top.leaves().any(|leaf| leaf.is_working() && leaf.state.misses(birth))
        })
}

/// Whether a member that is out of use, or does not answer, may hold a block. Its copy may be good
/// even if all the others are bad.
async fn may_be_elsewhere(tree: &Tree, pointer: &BlockPointer) -> bool {
    let leads_to = |dva: Dva, top: &Top| {
        let pieces = tree
            .transfer(dva, pointer.psize(), pointer.physical_birth())
            .and_then(|at| tree.resolve(at, |_| {}));
        dva.gang || pieces.is_ok_and(|pieces| pieces.iter().any(|piece| piece.vdev == top.id))
    };
    let holders = tree.concrete().filter(|top| pointer.dvas().any(|dva| leads_to(dva, top)));
    for leaf in holders.flat_map(Top::leaves) {
        if !leaf.state.misses(pointer.physical_birth()) && !leaf.answers().await {
            return true;
        }
    }
    false
}

impl ScanTask {
    pub fn new(position: Position) -> Self {
        Self { checked: position.clone().into(), ahead: position.into(), ..Self::default() }
    }

    /// Drops the progress of the current round. The task must have ended.
    pub fn rewind(&self) {
        // A scrub's repairs will not be made again, so they stay counted.
        if !self.is_resilver() {
            let (ahead, mut checked) = (self.ahead.borrow(), self.checked.borrow_mut());
            checked.phys.processed = checked.phys.processed.max(ahead.phys.processed);
        }
        self.ahead.replace(self.checked.borrow().clone());
        self.sorted_queue.take();
        self.issued.set(0);
    }

    pub fn follow(&self, events: &[Event]) {
        if events.is_empty() {
            return;
        }
        self.checked.borrow_mut().follow(events);
        self.ahead.borrow_mut().follow(events);
        let mut successors = BTreeMap::new();
        for place in self.sorted_queue.borrow_mut().places() {
            *place = place.and_then(|place| {
                let id = ObjectId(place.objset);
                let successor = (*successors.entry(id).or_insert_with(|| successor(id, events)))?;
                Some(Bookmark { objset: successor.0, ..place })
            });
        }
    }

    fn is_resilver(&self) -> bool {
        self.ahead.borrow().phys.function == ScanFunction::Resilver
    }

    pub async fn run(&self, context: &WorkerContext) -> Result<()> {
        let last_txg = self.ahead.borrow().phys.max_txg.0.saturating_sub(1);
        context.await_commit(Txg(last_txg)).await?;
        let (pace, mut round) = (Pace::new(context), context.pipeline.limits.first_scan_round);
        while !self.checked.borrow().is_at_end() {
            let (start, mut loan) = (runtime::now(), context.pipeline.store.lend_memory());
            let size = self.fill_queue(context, &pace, round, &mut loan).await?;
            self.issue(context, &pace).await?;
            context.flush().await?;
            round = self.next_round(context, size, runtime::now() - start);
            self.checked.replace(self.ahead.borrow().clone());
            self.rewind();
            context.pipeline.attention.notify();
        }
        Ok(())
    }

    /// Walks until the round has cost `round` bytes, or the queue is full. Returns what it has cost.
    async fn fill_queue(
        &self,
        context: &WorkerContext,
        pace: &Pace<'_>,
        round: u64,
        loan: &mut Loan<'_>,
    ) -> Result<u64> {
        let (limits, mut cost, mut cursor) = (&context.pipeline.limits, 0, None);
        loop {
            let (bytes, copies) = {
                let queue = self.sorted_queue.borrow();
                (cost + queue.bytes, queue.len())
            };
            // What exceeds the limit is taken from the caches.
            let excess = copies.checked_sub(limits.scan_queue_blocks);
            let has_room = excess.is_none_or(|excess| loan.grow_to((excess * ENTRY_BYTES) as u64));
            if bytes >= round || !has_room || self.ahead.borrow().is_at_end() {
                return Ok(bytes);
            }
            let (stride, before) = (pace.stride().await?, self.issued.get());
            let budget = context.limit_to_rate(limits.idle_burst.min(round / 16));
            cost +=
                context.between_commits(self.find(context, &mut cursor, budget, stride)).await?;
            context.charge(self.issued.get().saturating_sub(before));
        }
    }

    /// The size for the next round, after one of `size` bytes.
    fn next_round(&self, context: &WorkerContext, size: u64, took: Duration) -> u64 {
        let (limits, queue) = (&context.pipeline.limits, self.sorted_queue.borrow());
        let mut growth =
            limits.scan_round_time.div_duration_f64(took.max(Duration::from_micros(1)));
        let is_scattered = queue.effort > 2 * queue.bytes;
        growth = match context.share_of_rate(queue.bytes, took) {
            None if is_scattered => growth * SCATTERED_ROUND_TIME,
            Some(..0.5) if is_scattered => (growth * SCATTERED_ROUND_TIME).min(ROUND_GROWTH),
            _ => growth.min(ROUND_GROWTH),
        };
        ((size as f64 * growth) as u64).max(limits.first_scan_round)
    }

    /// Runs one slice of the walk. Returns its cost.
    async fn find(
        &self,
        context: &WorkerContext,
        cursor: &mut Option<Cursor>,
        budget: u64,
        stride: Stride,
    ) -> Result<u64> {
        let (store, committed) = (&context.pipeline.store, context.pipeline.committed());
        cursor.take_if(|cursor| cursor.committed != committed);
        let mut slice = WalkSlice {
            urgent: Vec::new(),
            cost: 0,
            budget,
            stride,
            deadline: runtime::now() + SLICE_TIME,
        };
        while !slice.is_over() && !self.ahead.borrow().is_at_end() {
            slice.cost += VISIT_COST;
            if self.ahead.borrow().is_in_dedup_table() {
                self.find_in_dedup_table(store, &mut slice).await?;
            } else if self.ahead.borrow().phys.bookmark.objset == NO_DATASET {
                self.ahead.borrow_mut().enter_next(&self.graph.borrow());
            } else {
                let mut current = match cursor.take() {
                    Some(cursor) => cursor,
                    None => self.open(store, committed).await?,
                };
                current.walk.set_width(stride.width);
                if self.find_in_objset(store, &mut current, &mut slice).await? {
                    self.ahead.borrow_mut().leave(&self.graph.borrow());
                } else {
                    *cursor = Some(current);
                }
            }
        }
        let checks = slice.urgent.iter().map(|block| self.check_block(store, block));
        join_bounded(stride.width, checks).await.into_iter().collect::<Result<()>>()?;
        Ok(slice.cost)
    }

    async fn open(&self, store: &Arc<Store>, committed: Txg) -> Result<Cursor> {
        let phys = self.ahead.borrow().phys.clone();
        let id = ObjectId(phys.bookmark.objset);
        let (root, is_head) = match self.graph.borrow().datasets.get(&id) {
            _ if id == ObjectId::NONE => (self.graph.borrow().mos, false),
            Some(dataset) if phys.current_min_txg < phys.max_txg => {
                (dataset.root, dataset.snapshot_txg.is_none())
            }
            _ => (BlockPointer::HOLE, false),
        };
        if is_head && !root.is_hole() && phys.bookmark.object == 0 {
            // Only missing members matter here: the walk reports an unreadable objset, and an
            // unreadable block is a normal end of a log.
            if let Err(error) = self.check_log(store, root, committed).await {
                self.check_members_present(&store.tree(), &root, &error).await?;
            }
        }
        let after = if id == ObjectId::NONE { phys.min_txg } else { phys.current_min_txg };
        let walk = Walk::new(store.clone(), id, root, after, Order::ParentsFirst);
        Ok(Cursor { walk: walk.resume_at(phys.bookmark), committed, next: None })
    }

    /// Checks an intent log that waits to be replayed. A log that is being written is retired
    /// instead.
    async fn check_log(
        &self,
        store: &Arc<Store>,
        root: BlockPointer,
        committed: Txg,
    ) -> Result<()> {
        let header = Objects::open(store.clone(), root).await?.phys.zil;
        if header.claim_txg == Txg(0) || header.log.is_hole() {
            return Ok(());
        }
        let found = read_log(store, &header, committed + 1, async |_| Ok(false)).await?;
        for pointer in found.blocks.iter().chain(&found.data).chain(&found.cloned) {
            if store.verify(pointer, Effort::Speculative).await.is_ok() {
                let findings = store.verify(pointer, Effort::Thorough).await?;
                self.ahead.borrow_mut().phys.processed += findings.repaired_bytes;
            }
        }
        Ok(())
    }

    /// Returns whether the objset is done.
    async fn find_in_objset(
        &self,
        store: &Store,
        cursor: &mut Cursor,
        slice: &mut WalkSlice,
    ) -> Result<bool> {
        let tree = store.tree();
        // Each slice passes at least one stopping place, so the walk advances even if every commit
        // restarts it.
        let mut has_moved = false;
        loop {
            let next = match cursor.next.take() {
                Some(visit) => Some(visit),
                None => cursor.walk.next().await,
            };
            let Some(visit) = next else { return Ok(true) };
            if is_stopping_place(&visit) {
                if has_moved && slice.is_over() {
                    self.ahead.borrow_mut().phys.bookmark = visit.place;
                    cursor.next = Some(visit);
                    return Ok(false);
                }
                has_moved = true;
            }
            let block = Block { pointer: visit.pointer, place: Some(visit.place) };
            match visit.error {
                // The block is readable again, so retry the round and do not skip its children.
                Some(error)
                    if error.is_transient() && store.read_cached(&block.pointer).await.is_ok() =>
                {
                    return Err(error);
                }
                Some(error) => self.record_unreadable(store, &block, &error).await?,
                None => self.consider(&tree, block, slice),
            }
        }
    }

    /// Scans one leaf block of the dedup table.
    async fn find_in_dedup_table(&self, store: &Arc<Store>, slice: &mut WalkSlice) -> Result<()> {
        let ScanPhys { dedup_bookmark: start, dedup_class_max, .. } = self.ahead.borrow().phys;
        let (root, tree, mut bookmark) = (self.graph.borrow().mos, store.tree(), start);
        let page = async {
            let mos = Objects::open(store.clone(), root).await?;
            Table::load(&mos).await?.page(&mos, &mut bookmark, dedup_class_max).await
        };
        // Skip a damaged table: the walk of the MOS reports it, and the datasets reference its
        // blocks too.
        let pointers = match page.await {
            Ok(pointers) => pointers,
            Err(error) => {
                self.check_members_present(&tree, &root, &error).await.map(|()| Vec::new())?
            }
        };
        for pointer in pointers {
            self.consider(&tree, Block { pointer, place: None }, slice);
        }
        self.ahead.borrow_mut().phys.dedup_bookmark =
            if bookmark == start { [dedup_class_max + 1, 0, 0, 0] } else { bookmark };
        Ok(())
    }

    fn consider(&self, tree: &Tree, block: Block, slice: &mut WalkSlice) {
        slice.cost += VISIT_COST;
        let (pointer, phys) = (block.pointer, &mut self.ahead.borrow_mut().phys);
        let birth = pointer.physical_birth();
        // Use the earlier birth txg: remapping raises the physical one, and dedup the logical one.
        if pointer.is_embedded() || birth.min(pointer.birth()) > phys.max_txg {
            return;
        }
        phys.examined = phys.examined.saturating_add(block.size());
        if phys.function == ScanFunction::Resilver
            && !pointer.dvas().any(|dva| is_missed(tree, dva, birth))
        {
            phys.skipped = phys.skipped.saturating_add(block.size());
        } else if !self.sorted_queue.borrow_mut().add(tree, block) {
            slice.cost += block.size().max(slice.stride.seek_cost);
            slice.urgent.push(block);
        }
    }

    pub async fn check_block(&self, store: &Store, block: &Block) -> Result<()> {
        self.count(block.size(), self.repair_block(store, block).await?);
        Ok(())
    }

    /// Reads every copy of a block. Returns the bytes repaired.
    async fn repair_block(&self, store: &Store, block: &Block) -> Result<u64> {
        let mut verified = store.verify(&block.pointer, Effort::Thorough).await;
        for _ in 0..RETRIES {
            if verified.as_ref().is_err_and(|error| matches!(error.root(), Error::Io(_))) {
                verified = store.verify(&block.pointer, Effort::Thorough).await;
            }
        }
        match verified {
            Ok(findings) => Ok(findings.repaired_bytes),
            Err(error) => self.record_unreadable(store, block, &error).await.map(|()| 0),
        }
    }

    fn count(&self, issued: u64, repaired: u64) {
        self.issued.set(self.issued.get() + issued);
        let phys = &mut self.ahead.borrow_mut().phys;
        phys.processed = phys.processed.saturating_add(repaired);
    }

    /// Fails if members have dropped out, since the read error then says nothing about the block.
    async fn check_members_present(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        error: &Error,
    ) -> Result<()> {
        let birth = pointer.physical_birth();
        for top in tree.concrete().filter(|top| top.class() != Class::Log) {
            // A member that the vdev depends on is never faulted, so it may be gone yet seem to
            // work.
            let mut silent = Vec::new();
            for leaf in top.leaves().filter(|leaf| error.is_transient() && leaf.is_working()) {
                if !leaf.answers().await {
                    silent.push(&leaf.path);
                }
            }
            let has_block = |leaf: &Leaf| !leaf.state.misses(birth);
            if top.is_whole_with(|leaf| {
                leaf.is_working() && has_block(leaf) && !silent.contains(&&leaf.path)
            }) {
                continue;
            }
            if !silent.is_empty() || !top.is_whole_with(Leaf::is_working) {
                return Err(error.clone());
            }
            if top.leaves().any(|leaf| !leaf.is_working() && has_block(leaf)) {
                self.has_left_blocks.set(true);
            }
        }
        Ok(())
    }

    async fn record_unreadable(&self, store: &Store, block: &Block, error: &Error) -> Result<()> {
        self.check_members_present(&store.tree(), &block.pointer, error).await?;
        let is_unsupported = matches!(error.root(), Error::Unsupported(_));
        if is_unsupported && !self.has_left_blocks.replace(true) {
            log::warn!("some blocks cannot be checked or repaired: {error}");
        }
        if !is_unsupported
            && !self.has_missed_member.get()
            && may_be_elsewhere(&store.tree(), &block.pointer).await
        {
            self.has_missed_member.set(true);
            self.has_left_blocks.set(true);
        }
        if !Store::has_checksum(&block.pointer) {
            // Keep the DTLs: without a checksum, a member that lacks the block would return garbage
            // undetected.
            self.has_left_blocks.set(true);
        }
        if let Some(place) = block.place.filter(|_| !is_unsupported) {
            store.report(place, block.pointer.birth());
        }
        // A resilver counts unsupported blocks as errors: with errors it restarts after an import,
        // and so finds again that it must keep the DTLs.
        let is_counted = if is_unsupported { self.is_resilver() } else { block.place.is_some() };
        if is_counted {
            let phys = &mut self.ahead.borrow_mut().phys;
            phys.errors = phys.errors.saturating_add(1);
        }
        Ok(())
    }
}
