//! Reading a round's sorted blocks.
//!
//! Each vdev goes at its own [`Pace`], so the rate grows with their number. Its bursts read one at a
//! time, and each is verified and repaired while the next one reads.
//!
//! Invariant: a burst holds the open txg from before it leaves the queue until its last repair has
//! been written. So a repair never lands in space that has been freed and used again.

use super::super::sorted_queue::Run;
use super::{ScanTask, WIDTH};
use crate::block::Store;
use crate::error::Result;
use crate::format::VdevId;
use crate::jobs::worker::WorkerContext;
use crate::jobs::worker::pace::Pace;
use crate::runtime::{AsyncMutex, join_all, join_bounded};
use crate::vdev::Readback;

impl ScanTask {
    /// Empties the sorted queue.
    pub(super) async fn issue(&self, context: &WorkerContext, pace: &Pace<'_>) -> Result<()> {
        let vdevs = self
            .sorted_queue
            .borrow()
            .vdevs()
            .map(|vdev| (vdev, AsyncMutex::default()))
            .collect::<Vec<_>>();
        let readers = vdevs.iter().flat_map(|vdev| [vdev; 2]).map(async |(vdev, reading)| {
            let issued = self.issue_on(context, pace, *vdev, reading).await;
            // The round is going to be repeated, so the other vdevs need not go on.
            issued.inspect_err(|_| drop(self.sorted_queue.take()))
        });
        join_all(readers).await.into_iter().collect()
    }

    async fn issue_on(
        &self,
        context: &WorkerContext,
        pace: &Pace<'_>,
        vdev: VdevId,
        reading: &AsyncMutex,
    ) -> Result<()> {
        let store = &context.pipeline.store;
        while let Some(turn) = reading.enter_unless(|| !self.sorted_queue.borrow().has(vdev)).await
        {
            let vdevs = self.sorted_queue.borrow().vdevs().count();
            let burst = pace.burst(vdev, vdevs.max(1)).await?;
            let work = async |_| {
                let tree = store.tree();
                let top = tree.top(vdev)?;
                let runs = self.sorted_queue.borrow_mut().take(top, burst);
                context.charge(runs.iter().map(Run::size).sum());
                let reads = runs.iter().map(|run| run.read(top, !self.is_resilver()));
                let reads = join_bounded(WIDTH, reads).await;
                drop(turn);
                let checks =
                    runs.iter().zip(reads).map(|(run, read)| self.check_run(store, run, read));
                join_bounded(WIDTH, checks).await.into_iter().collect::<Result<()>>()
            };
            context.holding(work).await?;
        }
        Ok(())
    }

    async fn check_run(&self, store: &Store, run: &Run, read: Option<Readback<'_>>) -> Result<()> {
        let mut repaired = run.verify(store, read).await;
        if repaired.is_none() {
            let blocks = run.0.iter().map(|copy| &copy.block);
            let blocks = blocks.filter(|block| self.sorted_queue.borrow_mut().claim_whole(block));
            let checks = blocks.map(|block| self.repair_block(store, block));
            repaired = Some(join_bounded(WIDTH / 4, checks).await.into_iter().sum::<Result<_>>()?);
        }
        self.count(run.size(), repaired.unwrap_or(0));
        Ok(())
    }
}
