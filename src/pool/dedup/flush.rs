//! Flushing the `fast_dedup` logs, and freeing the blocks that OpenZFS left in them.

use super::log::Log;
use super::table::Found;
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

    /// The leaves that this txg's writes have claimed space for, and left to the flush.
    pub fn spared_leaves(&self) -> usize {
        self.table.spared_leaves
    }

    /// Flushes up to `count` entries, which change up to `leaves` leaves. Returns how many it did.
    pub async fn flush(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        (count, mut leaves): (usize, usize),
    ) -> Result<usize> {
        let mut done = self.free_unreferenced(dsl, writer, limits, count.min(leaves)).await?;
        leaves -= done;
        'batches: while done < count && !self.has_pending_frees() {
            let logs = self.table.fast.values().map(|fast| (fast.kind, fast.log.iter()));
            let next = logs
                .flat_map(|(kind, log)| log.flat_map(Log::unflushed).map(move |&key| (kind, key)));
            let batch = Vec::from_iter(next.take(BATCH.min(count - done)));
            let Some(probed) = self.probe(dsl, &batch).await.filter(|_| !batch.is_empty()) else {
                break;
            };
            for (&(kind, key), found) in batch.iter().zip(probed) {
                let Some(left) = leaves.checked_sub(found.map_or(0, |it| it.leaves())) else {
                    break 'batches;
                };
                (leaves, done) = (left, done + 1);
                self.table.flush(&mut dsl.mos, writer.txg, (kind, &key), found.is_some()).await?;
                if dsl.mos.dirty_bytes() > limits.dirty_dedup_bytes {
                    dsl.sync_mos(writer).await?;
                }
            }
            runtime::yield_now().await;
        }
        self.table.store(&mut dsl.mos).await?;
        Ok(done)
    }

    /// Reads the leaves that a flush of each key changes, and gives the entries for which it could.
    /// Gives `None` if some may be readable later.
    async fn probe(
        &self,
        dsl: &Dsl,
        keys: &[(ChecksumKind, DedupKey)],
    ) -> Option<Vec<Option<Found>>> {
        let probes = keys.iter().map(async |(kind, key)| {
            let found = self.table.find(&dsl.mos, *kind, key).await?;
            self.table.probe(&dsl.mos, *kind, key, [found.class, found.entry.class()]).await?;
            Ok(found)
        });
        let probed: Vec<Result<Found>> = join_bounded(READ_AHEAD, probes).await;
        let settled = |probed: Result<Found>| match probed {
            Err(error) if error.is_transient() => None,
            probed => Some(probed.ok()),
        };
        probed.into_iter().map(settled).collect()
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
        let Some(probed) = self.probe(dsl, &keys).await else { return Ok(0) };
        self.unreferenced.truncate(kept);
        for (&(kind, key), found) in keys.iter().zip(probed) {
            if let Some(found) = found {
                let same = SameKey { kind, key, places: &[], found };
                self.store_entry(dsl, writer, limits, same, found.entry).await?;
            }
        }
        Ok(keys.len())
    }
}
