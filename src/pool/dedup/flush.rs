//! Flushing the `fast_dedup` logs, and freeing the blocks that OpenZFS left in them.

use super::log::Log;
use super::{BATCH, Dedup, READ_AHEAD, SameKey};
use crate::dataset::Dsl;
use crate::error::Result;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::DedupKey;
use crate::limits::Limits;
use crate::object::Writer;
use crate::runtime::{self, join_bounded};

/// A txg flushes at least one part in this many of what the logs may hold.
const LEAST_SHARE: usize = 64;

impl Dedup {
    /// Whether the logs hold blocks that nothing refers to. OpenZFS frees those when it flushes.
    pub fn has_pending_frees(&self) -> bool {
        !self.unreferenced.is_empty()
    }

    /// Rotates the logs that are due. Returns how many entries this txg should flush: at least as
    /// many as have been logged since the last call.
    pub fn plan_flush(&mut self, writer: &Writer, limits: &Limits) -> usize {
        let mut waiting = self.unreferenced.len();
        for log in self.table.fast.values_mut().filter_map(|fast| fast.log.as_mut()) {
            log.rotate(writer.txg, limits);
            waiting += log.unflushed().len();
        }
        let least = limits.logged_dedup_entries.div_ceil(LEAST_SHARE);
        waiting.min(std::mem::take(&mut self.table.newly_logged).max(least))
    }

    /// Flushes up to `count` entries. Returns how many it did.
    pub async fn flush(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        count: usize,
    ) -> Result<usize> {
        let mut done = self.free_unreferenced(dsl, writer, limits, count).await?;
        while done < count && !self.has_pending_frees() {
            let logs = self.table.fast.values().map(|fast| (fast.kind, fast.log.iter()));
            let next = logs
                .flat_map(|(kind, log)| log.flat_map(Log::unflushed).map(move |&key| (kind, key)));
            let batch = Vec::from_iter(next.take(BATCH.min(count - done)));
            let Some(readable) = self.probe(dsl, &batch).await.filter(|_| !batch.is_empty()) else {
                break;
            };
            for (&(kind, key), is_readable) in batch.iter().zip(readable) {
                self.table.flush(&mut dsl.mos, writer.txg, (kind, &key), is_readable).await?;
                if dsl.mos.dirty_bytes() > limits.dirty_dedup_bytes {
                    dsl.sync_mos(writer).await?;
                }
            }
            done += batch.len();
            runtime::yield_now().await;
        }
        self.table.store(&mut dsl.mos).await?;
        Ok(done)
    }

    /// Reads the leaves that a flush of each key changes, and says for which it could. Gives `None`
    /// if some may be readable later.
    async fn probe(&self, dsl: &Dsl, keys: &[(ChecksumKind, DedupKey)]) -> Option<Vec<bool>> {
        let probes = keys.iter().map(async |(kind, key)| {
            let found = self.table.find(&dsl.mos, *kind, key).await?;
            self.table.probe(&dsl.mos, *kind, key, [found.class, found.entry.class()]).await
        });
        let probed: Vec<Result<()>> = join_bounded(READ_AHEAD, probes).await;
        let is_readable = |probed: Result<()>| match probed {
            Err(error) if error.is_transient() => None,
            probed => Some(probed.is_ok()),
        };
        probed.into_iter().map(is_readable).collect()
    }

    async fn free_unreferenced(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        count: usize,
    ) -> Result<usize> {
        let kept = self.unreferenced.len().saturating_sub(count);
        let keys = self.unreferenced[kept..].to_vec();
        let Some(readable) = self.probe(dsl, &keys).await else { return Ok(0) };
        self.unreferenced.truncate(kept);
        for (&(kind, key), _) in keys.iter().zip(readable).filter(|(_, is_readable)| *is_readable) {
            let found = self.table.find(&dsl.mos, kind, &key).await?;
            let same = SameKey { kind, key, places: &[], found };
            self.store_entry(dsl, writer, limits, same, found.entry).await?;
        }
        Ok(keys.len())
    }
}
