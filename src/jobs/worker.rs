//! The task that does a job's I/O, and how fast it may go.
//!
//! Invariants:
//! - A task reads the pool's structure only inside [`WorkerContext::between_commits`]. Commits keep
//!   its work lists valid by removing whatever they free.
//! - It holds the open txg over each burst of I/O, and no longer. A block that the commit under way
//!   frees stays intact until two more have followed.
//! - Every wait ends when the task is told to stop.

pub mod pace;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::format::Txg;
use crate::runtime::{self, Task, join_all};
use crate::vdev::in_background;
use crate::volume::{Pipeline, State};

/// How long a task that failed waits for its next try.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// A burst delays a request or two. With this many between bursts, that is under one in a hundred.
const REQUESTS_BETWEEN_BURSTS: u64 = 400;
const PROBE: Duration = Duration::from_millis(1);

/// Bytes a second; zero for no limit.
pub type Rate = Rc<Cell<u64>>;

/// How far a job gives way to other I/O. The number is the longest pause, in milliseconds.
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
    /// The bytes by which it was ahead of its rate, and when.
    lead: Cell<(f64, Duration)>,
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
            lead: Cell::new((0.0, now)),
            speed: Cell::new((0, now)),
        });
        let own = context.clone();
        let task = runtime::spawn(async move {
            if let Err(error) = in_background(Box::pin(work(&own))).await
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

    /// Throttles a task without a [`Pace`](pace::Pace), after a burst of `bytes`. It has no I/O
    /// in flight, so any traffic seen here is from others.
    pub async fn pause(&self, bytes: u64) -> Result<()> {
        let (start, (first, _)) = (runtime::now(), self.traffic());
        let (mut seen, mut nap) = (first, PROBE);
        loop {
            self.sleep(nap).await?;
            let (finished, under_way) = self.traffic();
            if finished == seen && under_way == 0 {
                break;
            }
            if finished.saturating_sub(first) >= REQUESTS_BETWEEN_BURSTS
                || runtime::now() >= start + Duration::from_millis(self.urgency as u64)
            {
                break;
            }
            (seen, nap) = (finished, (2 * nap).min(8 * PROBE));
        }
        self.charge(bytes);
        self.keep_to_rate().await
    }

    /// The bytes by which the task is ahead of its rate. It can make up for a tenth of a second.
    fn lead(&self) -> f64 {
        let ((lead, since), rate, now) = (self.lead.get(), self.rate.get() as f64, runtime::now());
        let lead = (lead - rate * (now - since).as_secs_f64()).max(-rate / 10.0);
        self.lead.set((if rate > 0.0 { lead } else { 0.0 }, now));
        self.lead.get().0
    }

    pub async fn keep_to_rate(&self) -> Result<()> {
        // Sleep in short steps, because the rate may change.
        while self.lead() >= 1.0 {
            let seconds = (self.lead() / self.rate.get() as f64).min(0.1);
            self.sleep(Duration::from_secs_f64(seconds.max(0.0)).max(PROBE)).await?;
        }
        self.check()
    }

    /// What part of the user's limit this speed is, if there is a limit.
    pub fn share_of_rate(&self, bytes: u64, time: Duration) -> Option<f64> {
        let rate = Some(self.rate.get()).filter(|&rate| rate > 0)?;
        Some(bytes as f64 / rate as f64 / time.as_secs_f64())
    }

    /// Counts `bytes` against the rate, and towards the speed shown. There, older bytes decay, so that
    /// it follows a change.
    pub fn charge(&self, bytes: u64) {
        self.lead.set((self.lead() + bytes as f64, runtime::now()));
        let (moved, since) = self.speed.get();
        let span = runtime::now().saturating_sub(since);
        self.speed.set(if span > Duration::from_secs(20) {
            ((moved + bytes) / 2, since + span / 2)
        } else {
            (moved + bytes, since)
        });
    }
}
