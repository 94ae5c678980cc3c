//! Changing a volume.
//!
//! A write smaller than a block reads the block under its lock, patches it and
//! writes it whole, so two queues that meet on one block take turns.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::admit::{MAX_FREES, Ticket, Waited};
use super::budget::{Demand, Shortage};
use super::compression_probe::Decision;
use super::read::Pointers;
use super::{Queue, Record, Volume};
use crate::block::{Batch, Block, Policy};
use crate::dataset::property::SyncMode;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::{Compression, is_zero};
use crate::format::object_type::ObjectType;
use crate::format::{BlockId, VolumeOffset};
use crate::object::tree;
use crate::runtime::{Buffer, join_each};
use crate::space::slot;
use crate::vdev::{Class, Tree};

const RECENT_BLOCKS: usize = 8;
/// Times that a write is admitted and then finds no free run, before it fails.
const SPACE_ATTEMPTS: usize = 64;

enum Failure {
    Read(Error),
    Write(Error),
}

/// Why blocks are being written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Client,
    /// The replay of a write that was acknowledged before.
    Owed,
    /// The same bytes at a new place. The data given is ignored.
    Relocation,
}

impl Volume {
    fn check_writable(&self, offset: VolumeOffset, length: u64) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::ReadOnly("the volume"));
        }
        self.check_range(offset, length)
    }

    async fn finish_change(&self, queue: &Queue) -> Result<()> {
        if self.settings.load().sync == SyncMode::Always {
            Box::pin(self.flush(queue)).await
        } else {
            Ok(())
        }
    }

    pub async fn write(&self, queue: &Queue, offset: VolumeOffset, data: &[u8]) -> Result<()> {
        self.check_writable(offset, data.len() as u64)?;
        self.store(queue, offset, data, Purpose::Client).await?;
        self.finish_change(queue).await
    }

    /// Whether a block of zeros takes space. With compression it becomes a hole, as in OpenZFS.
    pub fn stores_zeros(&self) -> bool {
        self.settings.load().compression == Compression::Off
    }

    /// Makes a range read as zeros, and frees the whole blocks in it.
    pub async fn zero(&self, queue: &Queue, offset: VolumeOffset, length: u64) -> Result<()> {
        self.check_writable(offset, length)?;
        self.erase(queue, offset, length, Purpose::Client).await?;
        self.finish_change(queue).await
    }

    /// Frees the whole blocks in a range.
    pub async fn discard(&self, queue: &Queue, offset: VolumeOffset, length: u64) -> Result<()> {
        self.check_writable(offset, length)?;
        self.punch(self.whole_blocks(offset, length), Purpose::Client).await?;
        self.finish_change(queue).await
    }

    /// Rewrites one block, unless it is a hole, so that it is allocated on the current vdevs.
    pub async fn relocate(&self, queue: &Queue, block: BlockId) -> Result<()> {
        self.check_range(self.start_of(block), self.block_size as u64)?;
        self.store_piece(queue, self.start_of(block), &[], Purpose::Relocation).await
    }

    fn whole_blocks(&self, offset: VolumeOffset, length: u64) -> Range<u64> {
        offset.0.div_ceil(self.block_size as u64)..self.block_at(offset + length).0
    }

    pub(super) async fn erase(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        length: u64,
        purpose: Purpose,
    ) -> Result<()> {
        let (blocks, end) = (self.whole_blocks(offset, length), offset + length);
        let head_end = self.start_of(BlockId(blocks.start)).min(end);
        for (start, end) in
            [(offset, head_end), (self.start_of(BlockId(blocks.end)).max(head_end), end)]
        {
            Box::pin(self.store(
                queue,
                start,
                &Buffer::zeroed((end.0 - start.0) as usize),
                purpose,
            ))
            .await?;
        }
        self.punch(blocks, purpose).await
    }

    /// Makes a new change wait for a pending log replay, which would otherwise overwrite it.
    async fn await_turn(&self, purpose: Purpose) -> Result<()> {
        if purpose != Purpose::Owed && self.is_unreplayed() {
            Box::pin(self.await_replay()).await?;
        }
        Ok(())
    }

    async fn punch(&self, mut blocks: Range<u64>, purpose: Purpose) -> Result<()> {
        self.await_turn(purpose).await?;
        while !blocks.is_empty() {
            self.pipeline.await_running().await?;
            let piece = {
                let _hold = self.pipeline.gate.enter();
                self.check_open()?;
                tree::aligned_piece(
                    &self.pipeline.store,
                    &self.committed.load_full(),
                    &blocks,
                    self.affordable_frees().min(MAX_FREES / 4),
                )
                .await
            };
            let (shift, frees) = match piece {
                Err(error) if error.is_transient() && self.is_outage() => {
                    self.pipeline.suspend(error);
                    continue;
                }
                piece => piece?,
            };
            let record = Record {
                dataset: self.dataset,
                first: BlockId(blocks.start),
                shift,
                pointer: BlockPointer::HOLE,
            };
            let _locks = self.locks.lock_aligned(record.blocks()).await;
            let demand = Demand {
                blocks: record.blocks(),
                frees: Some(frees),
                is_owed: purpose == Purpose::Owed,
            };
            let ticket = self.admit(&demand, &mut Waited::default()).await?;
            self.publish(&ticket, 0, &record);
            blocks.start = record.blocks().end;
        }
        Ok(())
    }

    fn publish(&self, ticket: &Ticket<'_>, index: usize, record: &Record) {
        let txg = ticket.hold.txg;
        self.pipeline.changes(txg).publish(
            &self.pending[slot(txg)],
            ticket.first_record + index,
            record,
        );
    }

    pub(super) async fn store(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        mut data: &[u8],
        purpose: Purpose,
    ) -> Result<()> {
        let pieces = self
            .pieces(offset, data.len())
            .filter_map(|(start, length)| Some((start, data.split_off(..length)?)));
        join_each(pieces, |(start, data)| self.store_piece(queue, start, data, purpose)).await
    }

    async fn store_piece(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        data: &[u8],
        purpose: Purpose,
    ) -> Result<()> {
        let blocks = self.block_at(offset).0
            ..self.block_at(offset + data.len().saturating_sub(1) as u64).0 + 1;
        self.await_turn(purpose).await?;
        let _lock = self.locks.lock(blocks.clone()).await;
        let demand =
            Demand { blocks: blocks.clone(), frees: None, is_owed: purpose == Purpose::Owed };
        let (mut space_attempts, mut waited) = (0, Waited::default());
        loop {
            let ticket = self.admit(&demand, &mut waited).await?;
            // The volume may have shrunk while this waited.
            self.check_range(offset, data.len() as u64)?;
            let Err(failure) =
                self.try_store(queue, &ticket, blocks.clone(), offset, data, purpose).await
            else {
                return Ok(());
            };
            let txg = ticket.hold.txg;
            let abandoned = &self.pipeline.tables[slot(txg)].load.abandoned;
            abandoned.fetch_add(blocks.end - blocks.start, Relaxed);
            drop(ticket);
            match failure {
                Failure::Write(Error::NoSpace) if space_attempts < SPACE_ATTEMPTS => {
                    space_attempts += 1;
                    Box::pin(self.await_space(txg, Shortage::Transient, &mut waited)).await?;
                }
                Failure::Write(error) if error.is_transient() || self.is_outage() => {
                    self.pipeline.suspend(error)
                }
                Failure::Read(error) if error.is_transient() && self.is_outage() => {
                    self.pipeline.suspend(error)
                }
                Failure::Write(error) | Failure::Read(error) => return Err(error),
            }
        }
    }

    /// A block as it is now, and whether it is a hole.
    async fn current(
        &self,
        queue: &Queue,
        ticket: &Ticket<'_>,
        tree: &Tree,
        block: BlockId,
    ) -> Result<(Buffer, bool)> {
        let pointer = self.pointers(&ticket.hold, block, 1).await?[0];
        let position = queue.recent.borrow().iter().position(|(known, _)| *known == pointer);
        if let Some((_, bytes)) =
            position.and_then(|position| queue.recent.borrow_mut().remove(position))
        {
            return Ok((bytes, false));
        }
        let mut bytes = Buffer::new(self.block_size);
        if let Err(error) = self.pipeline.store.read(tree, &pointer, &mut bytes).await {
            return Err(Box::pin(self.failed_read(block, pointer.birth(), error)).await);
        }
        Ok((bytes, pointer.is_hole()))
    }

    async fn try_store(
        &self,
        queue: &Queue,
        ticket: &Ticket<'_>,
        blocks: Range<u64>,
        offset: VolumeOffset,
        data: &[u8],
        purpose: Purpose,
    ) -> Result<(), Failure> {
        let store = &*self.pipeline.store;
        let tree = store.tree();
        let (policy, uses_probe, copies_to_log) = {
            let settings = self.settings.load();
            let policy = Policy {
                object_type: ObjectType::ZVOL,
                level: 0,
                compression: settings.compression,
                checksum: settings.checksum,
                copies: settings.copies,
                class: Class::Normal,
                small_block: settings.small_block,
                is_metadata: false,
            };
            // Dedup needs equal blocks to be stored alike.
            let uses_probe = settings.compression != Compression::Off && !settings.dedup;
            (policy, uses_probe, settings.favours_latency && tree.allocating(Class::Log) > 0)
        };
        // The part of `data` that falls in a block, and where in the block it starts.
        let part = |block: u64| {
            let start = self.start_of(BlockId(block)).0;
            let end = (start + self.block_size as u64 - offset.0).min(data.len() as u64);
            (
                &data[start.saturating_sub(offset.0) as usize..end as usize],
                offset.0.saturating_sub(start) as usize,
            )
        };
        let count = (blocks.end - blocks.start) as usize;
        let mut batch = Batch::new(&tree, ticket.hold.txg, count, self.block_size);
        let mut pointers = Pointers::with_capacity(count);
        let mut patched = None;
        for block in blocks.clone() {
            let (mut bytes, start) = part(block);
            let mut lent_at =
                self.start_of(BlockId(block)).0.checked_sub(offset.0).map(|at| at as usize);
            if bytes.len() < self.block_size {
                let (mut whole, is_hole) = self
                    .current(queue, ticket, &tree, BlockId(block))
                    .await
                    .map_err(Failure::Read)?;
                if is_hole && purpose == Purpose::Relocation {
                    return Ok(());
                }
                whole[start..][..bytes.len()].copy_from_slice(bytes);
                (bytes, lent_at) =
                    (&patched.insert((pointers.len(), whole)).1, (count == 1).then_some(0));
            }
            pointers.push(if policy.compression != Compression::Off && is_zero(bytes) {
                BlockPointer::HOLE
            } else {
                let decision = uses_probe.then(|| queue.compression_probe.judge(bytes));
                let policy = match decision {
                    Some(Decision::Skip) => Policy { compression: Compression::Off, ..policy },
                    _ => policy,
                };
                let block = Block { data: bytes, reusable: None, lent_at };
                let pointer = batch
                    .add_block(store, &tree, &queue.allocator, &policy, block)
                    .await
                    .map_err(Failure::Write)?;
                if decision == Some(Decision::Try) {
                    queue.compression_probe.learn(pointer.psize() < self.block_size);
                }
                pointer
            });
        }
        let lent = patched.as_ref().filter(|_| count == 1).map_or(data, |(_, whole)| whole);
        // Only in-flight writes hold grants, so this wait does not keep the txg open for long.
        let share = count * self.block_size / tree.allocating(Class::Normal).max(1);
        let grant = match self.pipeline.readers.has_other_than(self.dataset) {
            true => Some(queue.throttled_bytes.take(share).await),
            false => None,
        };
        batch.write_with(&tree, lent).await.map_err(Failure::Write)?;
        drop(grant);
        if let Some((index, whole)) = patched.filter(|(index, _)| !pointers[*index].is_hole()) {
            let mut recent = queue.recent.borrow_mut();
            recent.truncate(RECENT_BLOCKS - 1);
            recent.push_front((pointers[index], whole));
        }
        for (index, (block, &pointer)) in blocks.zip(&pointers).enumerate() {
            if copies_to_log && purpose == Purpose::Client && data.len() <= super::log::MAX_COPY {
                let (bytes, start) = part(block);
                self.log.offer_copy(
                    ticket.hold.txg,
                    ticket.first_record + index,
                    self.start_of(BlockId(block)) + start as u64,
                    bytes,
                );
            }
            self.publish(
                ticket,
                index,
                &Record { dataset: self.dataset, first: BlockId(block), shift: 0, pointer },
            );
        }
        Ok(())
    }
}
