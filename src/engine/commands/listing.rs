//! Reading many datasets or deadlists, without holding up the volumes.

use std::time::Duration;

use crate::dataset::Query;
use crate::dataset::deadlist::Sum;
use crate::engine::Engine;
use crate::error::Result;
use crate::pool::api::Reply;
use crate::runtime;

impl Engine {
    /// When a slice of a long command that begins now should end.
    pub(super) fn slice_end(&self) -> Duration {
        runtime::now() + self.pool.pipeline.limits.command_slice
    }

    /// Call it between the steps of a command that only reads. It lets the allocator run, and at
    /// the end of a slice commits for any writer that waits.
    async fn give_way(&mut self, slice_end: &mut Duration) {
        runtime::yield_now().await;
        if runtime::now() >= *slice_end {
            if self.pool.is_running() && self.pool.pipeline.is_commit_wanted() {
                // An error has suspended the pool, and the status reports it.
                let _ = Box::pin(self.pool.commit_unattributed(&mut self.jobs)).await;
            }
            *slice_end = self.slice_end();
        }
    }

    /// Returns the bytes.
    pub(super) async fn complete(&mut self, sum: &mut Sum) -> Result<u64> {
        let mut slice_end = self.slice_end();
        while sum.step(&self.pool.dsl.mos).await? {
            self.give_way(&mut slice_end).await;
        }
        Ok(sum.total.used as u64)
    }

    pub(super) async fn list_datasets(&mut self, query: &Query) -> Result<Reply> {
        let (mut all, mut slice_end) = (Vec::new(), self.slice_end());
        for some in self.pool.dsl.select(query)?.chunks(64) {
            // A short listing is of one txg, so that its figures add up.
            if !all.is_empty() {
                self.give_way(&mut slice_end).await;
            }
            for listed in some {
                all.push(self.pool.dsl.describe(listed, query).await?);
            }
        }
        Ok(Reply::Datasets(all))
    }
}
