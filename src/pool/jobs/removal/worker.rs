//! A removal's task: a worker like a scrub's, whose result the engine comes back for.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use crate::error::Result;
pub use crate::pool::jobs::repair::worker::{Rate, Shift};
use crate::pool::jobs::repair::worker::{Urgency, Worker};
use crate::volume::Pipeline;

/// The most that is read while a txg is held open, and so the longest entry.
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
pub struct Errand {
    worker: Worker,
    result: Rc<Cell<Option<Result<()>>>>,
}

impl Errand {
    pub fn start(
        pipeline: &Arc<Pipeline>,
        rate: &Rate,
        work: impl AsyncFnOnce(&Shift) -> Result<()> + 'static,
    ) -> Self {
        let mut errand = Self::default();
        let result = errand.result.clone();
        errand.worker.start(pipeline, rate, Urgency::Mending, async move |shift| {
            result.set(Some(work(shift).await));
            // The engine tends its jobs before it commits.
            shift.pipeline.request_commit(shift.pipeline.gate.open());
            Ok(())
        });
        errand
    }

    /// How it went, once it has ended.
    pub fn take_result(&self) -> Option<Result<()>> {
        self.result.take()
    }

    pub async fn stop(mut self) {
        self.worker.stop().await;
    }
}
