//! Writing a stream's data to a partial volume, through the volume's ordinary data path.
//!
//! A compressed block is expanded, which shows that it can be read, and is then stored as it came.
//! One of a raw stream is stored unseen. Records gather in batches, several of which are written at once.
//!
//! Invariants:
//! - Changes that are under way together never overlap.
//! - A position counts as reached only once its batch and every earlier one have been written.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use crate::dataset::Reached;
use crate::dataset::zvol::MAX_SIZE;
use crate::error::{Result, refuse};
use crate::format::block_pointer::SECTOR;
use crate::format::compress::Compression;
use crate::format::crypt::Seal;
use crate::format::stream::{Encoding, Write};
use crate::format::{BlockId, VolumeOffset};
use crate::jobs::receive::Intake;
use crate::runtime::{self, Buffer, Task, join_each};
use crate::volume::{Compressed, Pipeline, Queue};

const BATCH_BYTES: usize = 1 << 20;
const BATCH_CHANGES: usize = 256;
/// Batches that are being written, to members that are quick and that are slow.
const IN_FLIGHT: [usize; 2] = [2, 8];

enum Change {
    /// With the places of its bytes and of its compressed blocks in the batch.
    Write(VolumeOffset, Range<usize>, Range<usize>),
    Free(VolumeOffset, u64),
}

#[derive(Default)]
struct Batch {
    bytes: Buffer,
    used: usize,
    changes: Vec<Change>,
    /// Each with its place in `payloads`.
    compressed: Vec<(BlockId, Compression, Option<Seal>, Range<usize>)>,
    payloads: Buffer,
    reached: Option<Reached>,
}

pub(super) struct Blocks {
    pipeline: Arc<Pipeline>,
    queue: Rc<Queue>,
    intake: Arc<Intake>,
    batch: Batch,
    in_flight: VecDeque<Task<Result<Option<Reached>>>>,
    /// Where the last change ended. A stream's changes come in order.
    cursor: u64,
    /// From here on the volume has never had data.
    end_of_data: u64,
    /// Whether a change has failed, so that no later position counts.
    has_gap: bool,
}

/// The compression of a write that is one whole block, and that the pool can store as it is.
fn kept_compression(intake: &Intake, write: &Write) -> Option<Compression> {
    let Encoding::Compressed(kind) = write.encoding else { return None };
    let is_allowed = match kind {
        Compression::Off | Compression::Empty => false,
        Compression::Lz4 => intake.takes_lz4,
        Compression::Zstd(_) => intake.takes_zstd,
        Compression::Lzjb | Compression::Gzip(_) | Compression::Zle => true,
    };
    let size = intake.volume.block_size();
    (is_allowed && write.length == size && write.offset.is_multiple_of(size as u64)).then_some(kind)
}

impl Blocks {
    pub fn new(pipeline: &Arc<Pipeline>, intake: Arc<Intake>, end_of_data: u64) -> Self {
        Self {
            pipeline: pipeline.clone(),
            queue: Rc::new(Queue::new(pipeline)),
            intake,
            batch: Batch::default(),
            in_flight: VecDeque::new(),
            cursor: 0,
            end_of_data,
            has_gap: false,
        }
    }

    pub async fn write(&mut self, write: &Write, payload: &[u8], reached: Reached) -> Result<()> {
        let &Write { offset, length, .. } = write;
        if offset < self.cursor {
            refuse!("the stream's writes are out of order at byte {offset}");
        }
        if !offset.is_multiple_of(SECTOR as u64) || offset > MAX_SIZE - length as u64 {
            refuse!("no volume has a block at byte {offset}");
        }
        if self.batch.used + length > self.batch.bytes.len() {
            self.advance().await?;
            self.batch.bytes = Buffer::new(length.max(BATCH_BYTES));
        }
        let batch = &mut self.batch;
        let place = batch.used..batch.used + length;
        let kept = match write.encoding {
            Encoding::Sealed(kind, seal) if self.intake.is_raw => Some((kind, Some(seal))),
            _ if self.intake.is_raw => {
                refuse!("invalid backup stream: it is raw, but a block is not encrypted")
            }
            _ => {
                write.expand(payload, &mut batch.bytes[place.clone()])?;
                kept_compression(&self.intake, write).map(|kind| (kind, None))
            }
        };
        (batch.used, batch.reached) = (place.end, Some(reached));
        let first = batch.compressed.len();
        if let Some((kind, seal)) = kept {
            let start = batch.compressed.last().map_or(0, |(.., before)| before.end);
            if start == 0 {
                batch.payloads = Buffer::new(batch.bytes.len());
            }
            batch.payloads[start..][..payload.len()].copy_from_slice(payload);
            batch.compressed.push((
                BlockId(offset / length as u64),
                kind,
                seal,
                start..start + payload.len(),
            ));
        }
        let compressed = first..batch.compressed.len();
        match batch.changes.last_mut() {
            Some(Change::Write(start, bytes, blocks)) if start.0 + bytes.len() as u64 == offset => {
                (bytes.end, blocks.end) = (place.end, compressed.end);
            }
            _ => batch.changes.push(Change::Write(VolumeOffset(offset), place, compressed)),
        }
        self.cursor = offset + length as u64;
        self.end_of_data = self.end_of_data.max(self.cursor);
        self.keep_small().await
    }

    pub async fn free(&mut self, offset: u64, length: u64) -> Result<()> {
        let end = offset.saturating_add(length).min(self.end_of_data);
        if offset >= end {
            return Ok(());
        }
        if !(offset | end).is_multiple_of(SECTOR as u64) {
            refuse!("the stream frees a part of a sector at byte {offset}");
        }
        // The FREE that cuts an object short comes before the object's other records.
        let is_in_order = offset >= self.cursor && offset.checked_add(length) == Some(end);
        if !is_in_order {
            self.drain().await?;
        }
        self.batch.changes.push(Change::Free(VolumeOffset(offset), end - offset));
        if !is_in_order {
            return self.drain().await;
        }
        self.cursor = end;
        self.keep_small().await
    }

    async fn keep_small(&mut self) -> Result<()> {
        if self.batch.changes.len() >= BATCH_CHANGES { self.advance().await } else { Ok(()) }
    }

    async fn advance(&mut self) -> Result<()> {
        self.wait_for_all_but(IN_FLIGHT[usize::from(self.pipeline.store.is_slow())] - 1).await?;
        self.start();
        // Get its transfers going before the next batch is filled.
        runtime::yield_now().await;
        Ok(())
    }

    fn start(&mut self) {
        let Batch { bytes, changes, compressed, payloads, reached, .. } =
            std::mem::take(&mut self.batch);
        let (volume, queue) = (self.intake.volume.clone(), self.queue.clone());
        self.in_flight.push_back(runtime::spawn(async move {
            let compressed =
                Vec::from_iter(compressed.into_iter().map(|(block, kind, seal, place)| {
                    Compressed { block, kind, bytes: &payloads[place], seal }
                }));
            let apply = async |change: &Change| match change {
                Change::Write(offset, place, blocks) => {
                    let (data, compressed) = (&bytes[place.clone()], &compressed[blocks.clone()]);
                    volume.write_compressed(&queue, *offset, data, compressed).await
                }
                Change::Free(offset, length) => volume.zero(&queue, *offset, *length).await,
            };
            join_each(changes.iter(), apply).await.map(|()| reached)
        }));
    }

    async fn wait_for_all_but(&mut self, kept: usize) -> Result<()> {
        let mut outcome = Ok(());
        while self.in_flight.len() > if self.has_gap { 0 } else { kept }
            && let Some(task) = self.in_flight.pop_front()
        {
            match task.await {
                Ok(Some(reached)) if !self.has_gap => {
                    self.intake.progress.note(self.pipeline.gate.open(), reached);
                }
                Ok(_) => {}
                Err(error) => (outcome, self.has_gap) = (outcome.and(Err(error)), true),
            }
        }
        outcome
    }

    /// Returns when no change is under way, even if it fails.
    pub async fn drain(&mut self) -> Result<()> {
        if !self.has_gap {
            self.start();
        }
        self.wait_for_all_but(0).await
    }
}
