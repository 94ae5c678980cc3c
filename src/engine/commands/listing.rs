//! Reading many datasets or deadlists, without holding up the volumes.

use std::time::Duration;

use crate::dataset::deadlist::Sum;
use crate::dataset::{Listed, Query};
use crate::engine::Engine;
use crate::error::Result;
use crate::pool::api::{DatasetInfo, HoldInfo, Property, Reply, Source, Value};
use crate::runtime;

impl Engine {
    /// When a slice of a long command that begins now should end.
    pub(in crate::engine) fn slice_end(&self) -> Duration {
        runtime::now() + self.pool.pipeline.limits.command_slice
    }

    /// Call it between the steps of a command that only reads. It lets the allocator run, and at
    /// the end of a slice commits for any writer that waits.
    pub(in crate::engine) async fn give_way(&mut self, slice_end: &mut Duration) {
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
    pub(in crate::engine) async fn complete(&mut self, sum: &mut Sum) -> Result<u64> {
        self.complete_within(sum, &mut self.slice_end()).await
    }

    async fn complete_within(&mut self, sum: &mut Sum, slice_end: &mut Duration) -> Result<u64> {
        while sum.step(&self.pool.dsl.mos).await? {
            self.give_way(slice_end).await;
        }
        Ok(sum.total.used.max(0) as u64)
    }

    async fn describe(
        &mut self,
        listed: &Listed,
        query: &Query,
        slice_end: &mut Duration,
    ) -> Result<DatasetInfo> {
        let mut info = self.pool.dsl.describe(listed, query).await?;
        let (Listed::Head(id) | Listed::Snapshot(_, id)) = *listed else { return Ok(info) };
        // Begin them all before any commit, so that a head's figures are of one txg.
        let mut sums = Vec::new();
        for name in &query.properties {
            sums.extend(self.pool.dsl.written_property(id, name).await?.map(|sum| (name, sum)));
        }
        for (name, mut sum) in sums {
            let bytes = self.complete_within(&mut sum, slice_end).await?;
            info.properties.push(Property::new(name, Value::Bytes(bytes), Source::Local));
        }
        Ok(info)
    }

    pub(super) async fn list_holds(&self, name: &str, recursive: bool) -> Result<Reply> {
        let (dsl, mut all) = (&self.pool.dsl, Vec::new());
        for id in dsl.find_snapshots(name, recursive)? {
            let holds = dsl.holds(id).await?.into_iter();
            all.extend(holds.map(|(tag, time)| HoldInfo { snapshot: dsl.name(id), tag, time }));
            runtime::yield_now().await;
        }
        Ok(Reply::Holds(all))
    }

    pub(super) async fn list_datasets(&mut self, query: &Query) -> Result<Reply> {
        let (mut all, mut slice_end) = (Vec::new(), self.slice_end());
        for some in self.pool.dsl.select(query)?.chunks(64) {
            // A short listing is of one txg, so that its figures add up.
            if !all.is_empty() {
                self.give_way(&mut slice_end).await;
            }
            for listed in some {
                all.push(self.describe(listed, query, &mut slice_end).await?);
            }
        }
        Ok(Reply::Datasets(all))
    }
}
