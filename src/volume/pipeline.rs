//! What the queues and the commit share: the open txg, its table, and the pool's state.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::Journal;
use super::budget::Paid;
use super::changes::Table;
use super::gate::Gate;
use super::streams::Streams;
use super::throttle::Readers;
use crate::block::Store;
use crate::error::{Error, Result};
use crate::format::Txg;
use crate::limits::Limits;
use crate::runtime::lock::Mutex;
use crate::runtime::{self, Counter, Signal, atomic};
use crate::space::{LeaseQueues, TXG_SLOTS, slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Running,
    /// Nothing can be committed. Requests that need that wait.
    Suspended,
    Ended,
}

pub struct Pipeline {
    pub store: Arc<Store>,
    pub lease_queues: Arc<LeaseQueues>,
    pub gate: Gate,
    pub journal: Journal,
    pub limits: Limits,
    pub(super) tables: [Table; TXG_SLOTS],
    /// How many queues have been made.
    pub(super) queues: AtomicUsize,
    pub(super) readers: CachePadded<Readers>,
    pub(super) read_streams: Streams,
    pub(super) write_streams: Streams,
    /// Bytes that are being read ahead.
    pub(super) reading_ahead: CachePadded<AtomicU64>,
    pub(super) staging_pauses: atomic::AtomicU64,
    /// Bytes staged since the import.
    pub ever_staged: Counter,
    committed: atomic::AtomicU64,
    /// The newest txg that someone waits for.
    wanted: AtomicU64,
    pub(super) paid: Paid,
    /// Whether space is on its way back, from a destroy or the checkpoint.
    pub is_freeing: AtomicBool,
    /// In nanoseconds of the runtime's clock; zero if there is none.
    deadline: AtomicU64,
    state: AtomicU8,
    /// The pool property `failmode=continue`.
    fails_requests: AtomicBool,
    /// The suspension is only to undo a command, and will end by itself.
    is_resuming: AtomicBool,
    trouble: Mutex<Option<Error>>,
    /// For requests: a txg has opened or been committed, or the state has changed.
    pub progress: Signal,
    /// For the commit: there may be something to do.
    pub attention: Signal,
}

impl Pipeline {
    /// `open` is one past `committed`, or more if the txgs between are to be committed with it.
    pub fn new(store: Arc<Store>, journal: Journal, committed: Txg, open: Txg) -> Self {
        Self {
            store,
            lease_queues: Arc::default(),
            gate: Gate::new(open),
            tables: std::array::from_fn(|_| Table::new(journal.capacity())),
            paid: Paid::new(journal.capacity().next_power_of_two()),
            journal,
            limits: Limits::default(),
            queues: AtomicUsize::new(0),
            readers: CachePadded::default(),
            read_streams: Streams::default(),
            write_streams: Streams::default(),
            reading_ahead: CachePadded::default(),
            staging_pauses: atomic::AtomicU64::new(0),
            ever_staged: Counter::default(),
            committed: atomic::AtomicU64::new(committed.0),
            wanted: AtomicU64::new(0),
            is_freeing: AtomicBool::new(false),
            deadline: AtomicU64::new(0),
            state: AtomicU8::new(State::Running as u8),
            fails_requests: AtomicBool::new(false),
            is_resuming: AtomicBool::new(false),
            trouble: Mutex::default(),
            progress: Signal::default(),
            attention: Signal::default(),
        }
    }

    /// Loads the records that an earlier server left for the uncommitted txgs.
    pub fn adopt_records(&self) {
        for txg in self.committed().0 + 1..=self.gate.open().0 {
            self.tables[slot(Txg(txg))].load.records.store(self.journal.capacity() as u64, SeqCst);
        }
    }

    /// Brings the data path up to date with the members' health and latency.
    pub fn measure_members(&self) {
        self.store.measure_members(self.limits.slow_member);
    }

    pub fn committed(&self) -> Txg {
        Txg(self.committed.load(SeqCst))
    }

    /// Opens the next txg, whose volumes are prepared, and returns the closed one once it has
    /// quiesced.
    pub async fn advance(&self) -> Txg {
        self.tables[slot(self.gate.open() + 1)].clear();
        let closed = self.gate.close();
        self.progress.notify();
        self.gate.drained(closed).await;
        closed
    }

    pub fn finish(&self, txg: Txg) {
        self.committed.store(txg.0, SeqCst);
        self.progress.notify();
    }

    pub fn has_records(&self, txg: Txg) -> bool {
        txg > self.committed() && self.tables[slot(txg)].load.records.load(Relaxed) > 0
    }

    /// Whether `txg` has any records, not counting abandoned ones.
    pub(super) fn has_changes(&self, txg: Txg) -> bool {
        let load = &self.tables[slot(txg)].load;
        txg > self.committed() && load.records.load(Relaxed) > load.abandoned.load(Relaxed)
    }

    pub fn request_commit(&self, txg: Txg) {
        if self.wanted.load(Relaxed) < txg.0 && self.wanted.fetch_max(txg.0, SeqCst) < txg.0 {
            self.attention.notify();
        }
    }

    pub fn is_commit_wanted(&self) -> bool {
        self.wanted.load(SeqCst) > self.committed().0
    }

    async fn wait(&self, is_reached: impl Fn() -> bool) -> Result<()> {
        let look = || {
            is_reached()
                .then_some(Ok(()))
                .or_else(|| (self.state() == State::Ended).then_some(Err(Error::Closed)))
        };
        self.progress.wait_for(look).await
    }

    pub async fn await_commit(&self, txg: Txg) -> Result<()> {
        self.request_commit(txg);
        self.wait(|| self.committed() >= txg).await
    }

    /// Whether a request that has not been acknowledged is to fail, and not wait for a resumption.
    pub(super) fn check_may_wait(&self) -> Result<()> {
        let is_suspended = || self.state() == State::Suspended;
        // The state is read again, since a brief suspension may have ended between the other two.
        let is_lasting = || is_suspended() && !self.is_resuming.load(SeqCst) && is_suspended();
        if self.fails_requests.load(Relaxed) && is_lasting() {
            return Err(Error::Suspended);
        }
        Ok(())
    }

    /// As [`Self::wait`], for a request that has not been acknowledged, and so may fail instead.
    async fn wait_or_fail(&self, is_reached: impl Fn() -> bool) -> Result<()> {
        let look = || match self.state() {
            _ if is_reached() => Some(Ok(())),
            State::Ended => Some(Err(Error::Closed)),
            _ => self.check_may_wait().err().map(Err),
        };
        self.progress.wait_for(look).await
    }

    pub(super) async fn await_commit_or_fail(&self, txg: Txg) -> Result<()> {
        self.request_commit(txg);
        self.wait_or_fail(|| self.committed() >= txg).await
    }

    pub(super) async fn await_next_txg(&self, txg: Txg) -> Result<()> {
        self.request_commit(txg);
        self.wait_or_fail(|| self.gate.open() > txg).await
    }

    /// While this is set, requests wait out a suspension whatever `failmode` says.
    pub fn set_resuming(&self, is_resuming: bool) {
        self.is_resuming.store(is_resuming, SeqCst);
        self.progress.notify();
    }

    pub fn set_fails_requests(&self, fails: bool) {
        self.fails_requests.store(fails, Relaxed);
    }

    pub async fn await_running(&self) -> Result<()> {
        self.wait_or_fail(|| self.state() == State::Running).await
    }

    pub fn state(&self) -> State {
        [State::Running, State::Suspended, State::Ended][usize::from(self.state.load(SeqCst))]
    }

    fn change_state(&self, from: State, to: State) -> bool {
        let is_changed = self.state.compare_exchange(from as u8, to as u8, SeqCst, SeqCst).is_ok();
        self.progress.notify();
        self.attention.notify();
        is_changed
    }

    pub fn suspend(&self, cause: Error) {
        let mut trouble = self.trouble.lock();
        if self.change_state(State::Running, State::Suspended) {
            log::error!("the pool is suspended: {cause}");
            *trouble = Some(cause);
        }
    }

    /// After `deadline`, another host may have the members, so no queue starts a write.
    pub fn set_deadline(&self, deadline: Option<Duration>) {
        self.deadline.store(deadline.map_or(0, |time| time.as_nanos() as u64), SeqCst);
    }

    /// Suspends the pool if the multihost deadline has passed. After a freeze, the queues may run
    /// before the heartbeat task notices.
    pub(super) fn suspend_if_late(&self) {
        let deadline = self.deadline.load(Relaxed);
        if deadline != 0 && runtime::now() > Duration::from_nanos(deadline) {
            self.suspend(Error::Fenced(
                "the heartbeat is overdue, so another host may take the pool".into(),
            ));
        }
    }

    /// Why it was last suspended.
    pub fn trouble(&self) -> Option<Error> {
        self.trouble.lock().clone()
    }

    pub fn resume(&self) {
        self.change_state(State::Suspended, State::Running);
    }

    /// Fails every request that waits, and all later ones.
    pub fn end(&self) {
        self.state.store(State::Ended as u8, SeqCst);
        self.progress.notify();
        self.attention.notify();
    }
}
