//! The task that does a job's I/O, and how fast it may go.
//!
//! Invariants:
//! - A task reads the pool's structure only inside [`WorkerContext::between_commits`]. Commits keep
//!   its work lists valid by removing whatever they free.
//! - It holds the open txg over each burst of I/O, and no longer. A block that the commit under way
//!   frees stays intact until two more have followed.
//! - Every wait ends when the task is told to stop.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::format::Txg;
use crate::runtime::{self, Task, join_all};
use crate::volume::{Pipeline, State};

/// How long a task that failed waits for its next try.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The cost of a seek, in bytes of a burst's budget.
pub const SEEK_COST: u64 = 32 << 10;
/// A burst delays a request or two. With this many between bursts, that is under one in a hundred.
const REQUESTS_BETWEEN_BURSTS: u64 = 400;
/// The members count as busy for this long after a request that is not the job's.
const BUSY_MEMORY: Duration = Duration::from_millis(200);
const PROBE: Duration = Duration::from_millis(1);

/// Bytes a second; zero for no limit.
pub type Rate = Rc<Cell<u64>>;

/// How long a job gives way to other I/O before its next burst, at most.
#[derive(Clone, Copy)]
pub enum Urgency {
    Low = 100,
    /// The pool lacks redundancy until it is done.
    High = 25,
}

/// What a task sees: the pool's pipeline, its own throttle, and whether it has been told to stop.
pub struct WorkerContext {
    pub pipeline: Arc<Pipeline>,
    rate: Rate,
    urgency: Urgency,
    is_stopping: Cell<bool>,
    ended: Cell<Option<Duration>>,
    busy_until: Cell<Duration>,
    burst_started: Cell<Duration>,
    /// Bytes moved, and the time from which they count.
    speed: Cell<(u64, Duration)>,
}

#[derive(Default)]
pub struct Worker(Option<(Rc<WorkerContext>, Task<()>)>);

impl Worker {
    /// Whether to start a task: there is none, or the last one ended a while ago.
    pub fn is_vacant(&self) -> bool {
        let has_rested = |ended| runtime::now() >= ended + RETRY_INTERVAL;
        self.0.as_ref().is_none_or(|(context, _)| context.ended.get().is_some_and(has_rested))
    }

    pub fn start(
        &mut self,
        pipeline: &Arc<Pipeline>,
        rate: &Rate,
        urgency: Urgency,
        work: impl AsyncFnOnce(&WorkerContext) -> Result<()> + 'static,
    ) {
        let now = runtime::now();
        let context = Rc::new(WorkerContext {
            pipeline: pipeline.clone(),
            rate: rate.clone(),
            urgency,
            is_stopping: Cell::new(false),
            ended: Cell::new(None),
            busy_until: Cell::default(),
            burst_started: Cell::new(now),
            speed: Cell::new((0, now)),
        });
        let own = context.clone();
        let task = runtime::spawn(async move {
            if let Err(error) = Box::pin(work(&own)).await
                && !own.is_stopping.get()
            {
                log::warn!("a background job was interrupted, and will try again: {error}");
            }
            own.ended.set(Some(runtime::now()));
            own.pipeline.attention.notify();
        });
        self.0 = Some((context, task));
    }

    pub async fn stop(&mut self) {
        if let Some((context, task)) = self.0.take() {
            context.is_stopping.set(true);
            context.pipeline.progress.notify();
            task.await;
        }
    }

    pub fn bytes_per_second(&self) -> u64 {
        self.0.as_ref().map_or(0, |(context, _)| {
            let (bytes, since) = context.speed.get();
            (bytes as f64 / runtime::now().saturating_sub(since).as_secs_f64().max(1.0)) as u64
        })
    }
}

impl WorkerContext {
    fn check(&self) -> Result<()> {
        if self.is_stopping.get() { Err(Error::Closed) } else { Ok(()) }
    }

    pub async fn wait(&self, is_reached: impl Fn() -> bool) -> Result<()> {
        self.pipeline.progress.wait_until(|| self.is_stopping.get() || is_reached()).await;
        self.check()
    }

    async fn sleep(&self, length: Duration) -> Result<()> {
        runtime::timeout(length, self.wait(|| false)).await;
        self.check()
    }

    pub async fn await_commit(&self, txg: Txg) -> Result<()> {
        while self.pipeline.committed() < txg {
            let next = self.pipeline.committed() + 1;
            self.pipeline.request_commit(next);
            self.wait(|| self.pipeline.committed() >= next).await?;
        }
        Ok(())
    }

    /// Runs `work` while no commit is under way, and none can begin.
    pub async fn between_commits<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let pipeline = &self.pipeline;
        self.wait(|| {
            pipeline.state() == State::Running && pipeline.gate.open() == pipeline.committed() + 1
        })
        .await?;
        let _hold = pipeline.gate.enter();
        work.await
    }

    /// Runs `work` while nothing that is in use, or has only just been freed, can be overwritten.
    pub async fn holding<T>(&self, work: impl AsyncFnOnce(Txg) -> Result<T>) -> Result<T> {
        self.wait(|| self.pipeline.state() == State::Running).await?;
        let hold = self.pipeline.gate.enter();
        work(hold.txg).await
    }

    /// Makes the repairs so far durable. A member whose flush fails has those txgs added to its
    /// DTL.
    pub async fn flush(&self) -> Result<()> {
        self.holding(async |open| {
            let (tree, first) = (self.pipeline.store.tree(), self.pipeline.committed() + 1);
            join_all(tree.leaves().map(|leaf| leaf.flush(first..=open))).await;
            Ok(())
        })
        .await
    }

    /// The bytes to move before the next pause.
    pub fn burst(&self) -> u64 {
        let burst = if runtime::now() < self.busy_until.get() {
            self.pipeline.limits.busy_burst
        } else {
            self.pipeline.limits.idle_burst
        };
        self.limit_to_rate(burst)
    }

    /// `most`, or a tenth of a second's worth if that is less.
    pub fn limit_to_rate(&self, most: u64) -> u64 {
        match self.rate.get() {
            0 => most,
            rate => (rate / 10).clamp(1, most),
        }
    }

    /// Finished requests, and those under way, of all the members.
    fn traffic(&self) -> (u64, u64) {
        self.pipeline.store.tree().leaves().fold((0, 0), |(finished, under_way), leaf| {
            let io = leaf.state.io();
            (finished + io.reads + io.writes, under_way + leaf.load())
        })
    }

    /// Throttles the task after a burst of `bytes`. It has no I/O in flight, so any traffic seen
    /// here is from others.
    pub async fn pause(&self, bytes: u64) -> Result<()> {
        let (start, (first, _)) = (runtime::now(), self.traffic());
        let (mut seen, mut nap) = (first, PROBE);
        loop {
            self.sleep(nap).await?;
            let (finished, under_way) = self.traffic();
            if finished == seen && under_way == 0 {
                break;
            }
            self.busy_until.set(runtime::now() + BUSY_MEMORY);
            if finished.saturating_sub(first) >= REQUESTS_BETWEEN_BURSTS
                || runtime::now() >= start + Duration::from_millis(self.urgency as u64)
            {
                break;
            }
            (seen, nap) = (finished, (2 * nap).min(8 * PROBE));
        }
        // Sleep in short steps, because the rate may change.
        while let Some(microseconds) = bytes.saturating_mul(1_000_000).checked_div(self.rate.get())
            && let Some(left) = (self.burst_started.get() + Duration::from_micros(microseconds))
                .checked_sub(runtime::now())
            && !left.is_zero()
        {
            self.sleep(left.min(100 * PROBE)).await?;
        }
        self.burst_started.set(runtime::now());
        self.count(bytes);
        Ok(())
    }

    /// Counts `bytes` towards the speed shown. Older bytes decay, so that it follows a change.
    fn count(&self, bytes: u64) {
        let (moved, since) = self.speed.get();
        let span = runtime::now().saturating_sub(since);
        self.speed.set(if span > Duration::from_secs(20) {
            ((moved + bytes) / 2, since + span / 2)
        } else {
            (moved + bytes, since)
        });
    }
}
