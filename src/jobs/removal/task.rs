//! A removal's background task: a [`Worker`] that keeps its result for the engine to collect.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use crate::error::Result;
pub use crate::jobs::worker::{Rate, WorkerContext};
use crate::jobs::worker::{Urgency, Worker};
use crate::volume::Pipeline;

/// The most that is read while a txg is held open, and so the longest mapping entry.
pub const MAX_BATCH: u64 = 16 << 20;
const MIN_BATCH: u64 = 64 << 10;

/// The bytes to take at once at a given rate: half a second's worth, in whole sectors.
pub fn batch_size(rate: &Rate) -> u64 {
    match rate.get() {
        0 => MAX_BATCH,
        rate => 1 << (rate / 2).clamp(MIN_BATCH, MAX_BATCH).ilog2(),
    }
}

#[derive(Default)]
pub struct RemovalTask {
    worker: Worker,
    result: Rc<Cell<Option<Result<()>>>>,
}

impl RemovalTask {
    pub fn start(
        pipeline: &Arc<Pipeline>,
        rate: &Rate,
        work: impl AsyncFnOnce(&WorkerContext) -> Result<()> + 'static,
    ) -> Self {
        let mut task = Self::default();
        let result = task.result.clone();
        task.worker.start(pipeline, rate, Urgency::High, async move |context| {
            result.set(Some(work(context).await));
            // Requesting a commit wakes the engine, which ticks its jobs before it commits.
            context.pipeline.request_commit(context.pipeline.gate.open());
            Ok(())
        });
        task
    }

    /// The task's result, once it has ended.
    pub fn take_result(&self) -> Option<Result<()>> {
        self.result.take()
    }

    pub async fn stop(mut self) {
        self.worker.stop().await;
    }
}
