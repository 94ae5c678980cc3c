//! A task beside the commit, which can be paced and stopped.
//!
//! Invariant: it waits only through [`Control`], so stopping it takes no commit.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use crate::error::Result;
use crate::runtime::{self, Signal, Task};
use crate::volume::Pipeline;

/// The most that is read while a txg is held open.
const MAX_BATCH: u64 = 16 << 20;
const MIN_BATCH: u64 = 64 << 10;

/// The bytes to take at once at a given rate: half a second's worth.
pub fn batch_size(rate: Option<u64>) -> u64 {
    1 << rate.map_or(MAX_BATCH, |rate| (rate / 2).clamp(MIN_BATCH, MAX_BATCH)).ilog2()
}

/// How long `bytes` must take.
pub fn time_for(bytes: u64, rate: Option<u64>) -> Duration {
    rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate as f64))
}

pub struct Control {
    pub pipeline: Arc<Pipeline>,
    pub rate: Rc<Cell<Option<u64>>>,
    is_stopped: Cell<bool>,
    is_done: Cell<bool>,
    changed: Signal,
}

impl Control {
    /// Waits for `event`. Returns false if the task is to stop.
    pub async fn wait<T>(&self, event: impl Future<Output = T>) -> bool {
        let stopped = self.changed.wait_until(|| self.is_stopped.get());
        future::or(stopped, async { drop(event.await) }).await;
        !self.is_stopped.get()
    }

    /// Waits until `bytes` since `start` keep to the rate, and the pool is running.
    pub async fn pace(&self, start: Duration, bytes: u64) -> bool {
        runtime::yield_now().await;
        self.wait(async {
            // In short naps, so that a new rate takes effect soon.
            loop {
                let (due, now) = (start + time_for(bytes, self.rate.get()), runtime::now());
                if due <= now {
                    break;
                }
                runtime::sleep((due - now).min(Duration::from_secs(1))).await;
            }
            self.pipeline.await_running().await
        })
        .await
    }
}

pub struct Worker {
    control: Rc<Control>,
    task: Task<Result<()>>,
}

impl Worker {
    pub fn spawn(
        pipeline: &Arc<Pipeline>,
        rate: &Rc<Cell<Option<u64>>>,
        work: impl AsyncFnOnce(&Control) -> Result<()> + 'static,
    ) -> Self {
        let control = Rc::new(Control {
            pipeline: pipeline.clone(),
            rate: rate.clone(),
            is_stopped: Cell::new(false),
            is_done: Cell::new(false),
            changed: Signal::default(),
        });
        let own = control.clone();
        let task = runtime::spawn(async move {
            let result = work(&own).await;
            own.is_done.set(true);
            if !own.is_stopped.get() {
                // The engine tends its jobs before it commits.
                own.pipeline.request_commit(own.pipeline.gate.open());
            }
            result
        });
        Self { control, task }
    }

    pub fn is_done(&self) -> bool {
        self.control.is_done.get()
    }

    pub async fn stop(self) -> Result<()> {
        self.control.is_stopped.set(true);
        self.control.changed.notify();
        self.task.await
    }
}
