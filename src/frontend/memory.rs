//! A volume in memory, for the frontends' tests.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::ThreadId;

use parking_lot::Mutex;

use super::Backend;
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::object::changed::Since;
use crate::runtime::{Signal, yield_now};
use crate::volume::{Client, Extent, Run, Span};

pub const BLOCK: usize = 16 << 10;

#[derive(Default)]
pub struct Memory {
    pub bytes: Mutex<Vec<u8>>,
    pub flushes: AtomicU64,
    pub largest_batch: AtomicU64,
    pub is_read_only: AtomicBool,
    pub is_full: AtomicBool,
    /// Writes wait while it is set.
    pub is_stalled: AtomicBool,
    pub changed: Signal,
    /// The threads that writes have come to.
    pub writers: Mutex<HashSet<ThreadId>>,
}

impl Memory {
    pub fn new(size: usize) -> Arc<Self> {
        Arc::new(Self { bytes: Mutex::new(vec![0; size]), ..Self::default() })
    }

    /// A frontend that passes on a bad range fails its test here.
    async fn with<T>(
        &self,
        offset: VolumeOffset,
        length: u64,
        action: impl FnOnce(&mut [u8]) -> T,
    ) -> T {
        assert!(length > 0 && (offset.0 | length).is_multiple_of(512));
        // Requests overtake one another, as they do on a disk.
        for _ in 0..offset.0 / 512 % 3 {
            yield_now().await;
        }
        action(&mut self.bytes.lock()[offset.0 as usize..][..length as usize])
    }
}

impl Backend for Memory {
    type Queue = ();

    fn size(&self) -> u64 {
        self.bytes.lock().len() as u64
    }

    fn block_size(&self) -> usize {
        BLOCK
    }

    fn is_read_only(&self) -> bool {
        self.is_read_only.load(Ordering::SeqCst)
    }

    fn stores_zeros(&self) -> bool {
        true
    }

    fn is_slow(&self) -> bool {
        false
    }

    fn batch_limit(&self) -> usize {
        8
    }

    /// It declines some requests, and says nothing of others.
    async fn read_batch(&self, spans: &[Span], client: &impl Client) {
        for (index, span) in spans.iter().enumerate() {
            match index % 4 {
                1 => client.decline(index),
                2 => {}
                _ => {
                    self.with(span.offset, span.length as u64, |it| client.answer(index, it)).await
                }
            }
        }
    }

    async fn write_batch(&self, (): &(), spans: &[Span], client: &impl Client) {
        self.largest_batch.fetch_max(spans.len() as u64, Ordering::SeqCst);
        self.changed.wait_until(|| !self.is_stalled.load(Ordering::SeqCst)).await;
        for (index, span) in spans.iter().enumerate().filter(|(index, _)| index % 4 != 2) {
            let mut data = vec![0; span.length];
            if client.fetch(index, &mut data) && self.write(&(), span.offset, &data).await.is_ok() {
                client.answer(index, &[]);
            }
        }
    }

    async fn read(&self, offset: VolumeOffset, mut out: crate::runtime::Output<'_>) -> Result<()> {
        self.with(offset, out.len() as u64, |bytes| out.copy_from_slice(bytes)).await;
        Ok(())
    }

    async fn write(&self, (): &(), offset: VolumeOffset, data: &[u8]) -> Result<()> {
        self.writers.lock().insert(std::thread::current().id());
        self.changed.wait_until(|| !self.is_stalled.load(Ordering::SeqCst)).await;
        if self.is_full.load(Ordering::SeqCst) {
            return Err(Error::NoSpace);
        }
        self.with(offset, data.len() as u64, |bytes| bytes.copy_from_slice(data)).await;
        Ok(())
    }

    async fn zero(&self, (): &(), offset: VolumeOffset, length: u64) -> Result<()> {
        self.with(offset, length, |bytes| bytes.fill(0)).await;
        Ok(())
    }

    async fn discard(&self, (): &(), offset: VolumeOffset, length: u64) -> Result<()> {
        self.zero(&(), offset, length).await
    }

    async fn flush(&self, (): &()) -> Result<()> {
        self.flushes.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    /// It keeps no history, so anything may have changed.
    async fn changes(&self, _: Since, _: VolumeOffset, length: u64) -> Result<Vec<Run>> {
        Ok(vec![Run { length, is_changed: true }])
    }

    async fn extents(&self, offset: VolumeOffset, length: u64) -> Result<Vec<Extent>> {
        let describe = |piece: &[u8]| Extent {
            length: piece.len() as u64,
            is_hole: piece.iter().all(|&byte| byte == 0),
        };
        Ok(self
            .with(offset, length, |bytes| bytes.chunks(BLOCK).take(8).map(describe).collect())
            .await)
    }
}
