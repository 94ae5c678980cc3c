//! Reading into the data cache what a sequential reader will ask for next.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::streams::Stream;
use super::{State, Volume, locks};
use crate::block::Access;
use crate::format::{BlockId, VolumeOffset};
use crate::runtime::{self, join_all};

/// The window is this many times what the stream has read, between the bounds below.
const GROWTH: u64 = 4;
const MIN_WINDOW: u64 = 128 << 10;
const SLOW_WINDOW: u64 = 8 << 20;
const QUICK_WINDOW: u64 = 1 << 20;
const MAX_BLOCKS: u64 = 1024;
/// From quick members, a request of this size costs less than its copy into the cache.
const LONG_REQUEST: u64 = 256 << 10;
/// Streams that can have a full window in the cache's part for new blocks.
const STREAMS: u64 = 4;

impl Volume {
    /// Notes a read, starts any read-ahead for it, and returns whether it is part of a stream.
    pub(super) fn follow_stream(&self, offset: VolumeOffset, length: u64) -> bool {
        let (pipeline, end) = (&*self.pipeline, offset + length);
        let before = pipeline.read_streams.take(self.dataset, offset);
        let run = before.run.saturating_add(length as u32);
        let mut ahead = u64::from(before.ahead).saturating_sub(length);
        // Two small neighbours may be chance.
        if u64::from(before.run) >= (2 * length).clamp(1, MIN_WINDOW) {
            let window = self.window(run.into(), length);
            let start = (end + ahead).0.div_ceil(self.block_size as u64);
            let last = (end + window).0.min(self.size()).div_ceil(self.block_size as u64);
            if window > 0 && ahead <= window / 2 && self.start_read_ahead(start..last) {
                ahead = self.start_of(BlockId(last)).0 - end.0;
            }
        }
        pipeline.read_streams.put(self.dataset, end, Stream { run, ahead: ahead as u32 });
        before.run > 0
    }

    fn window(&self, run: u64, length: u64) -> u64 {
        let store = &self.pipeline.store;
        let most = match store.is_slow() {
            _ if !self.settings.load().reads_ahead => 0,
            true => SLOW_WINDOW,
            false if length < LONG_REQUEST => QUICK_WINDOW,
            false => 0,
        };
        let room = store.data.room_for_new() / STREAMS;
        (GROWTH * run).max(MIN_WINDOW).min(most).min(room).min(MAX_BLOCKS * self.block_size as u64)
    }

    /// Returns false if there is nothing to read, or too much is being read ahead already.
    fn start_read_ahead(&self, blocks: Range<u64>) -> bool {
        let Some(volume) = self.own.upgrade().filter(|_| !blocks.is_empty()) else { return false };
        let (bytes, under_way) =
            ((blocks.end - blocks.start) * self.block_size as u64, &self.pipeline.reading_ahead);
        if under_way.load(Relaxed) + bytes > self.pipeline.store.data.room_for_new() / 2 {
            return false;
        }
        under_way.fetch_add(bytes, Relaxed);
        runtime::spawn(async move {
            volume.read_ahead(blocks).await;
            volume.pipeline.reading_ahead.fetch_sub(bytes, Relaxed);
        })
        .detach();
        true
    }

    /// A failure is left for the read that wants the block to report.
    async fn read_ahead(&self, blocks: Range<u64>) {
        let (hold, store) = (self.pipeline.gate.enter(), &self.pipeline.store);
        if self.is_closed() || self.pipeline.state() != State::Running {
            return;
        }
        let lookups = blocks.clone().step_by(locks::BLOCKS_PER_WORD).map(|first| {
            let count = locks::BLOCKS_PER_WORD.min((blocks.end - first) as usize);
            self.look_up(&hold, BlockId(first), count)
        });
        let found = join_all(lookups).await.into_iter().flatten().flat_map(|it| it.pointers);
        let is_lacking = |pointer: &_| {
            store.data.can_hold(pointer) && store.data.find(pointer, Access::Incidental).is_none()
        };
        let (pointers, mut fillings): (Vec<_>, Vec<_>) = found
            .filter(is_lacking)
            .map(|pointer| (pointer, Some(store.data.begin(&pointer, Access::Incidental))))
            .unzip();
        let fill = |index: usize, read: crate::error::Result<&[u8]>| {
            if let (Some(filling), Ok(bytes)) = (fillings[index].take(), read) {
                filling.finish(bytes);
            }
        };
        store.read_scattered(self.key(), &store.tree(), &pointers, self.block_size, fill).await;
    }
}
