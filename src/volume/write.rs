//! Changing a volume.
//!
//! Unless it is staged, a write smaller than a block reads the block under its lock, patches it and
//! writes it whole, so two queues that meet on one block take turns.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::admit::{MAX_FREES, Ticket, Waited};
use super::budget::{Demand, Shortage};
use super::changes::Content;
use super::read::{Pointers, Sources};
use super::salvage::{Salvaged, has_marks};
use super::{Compressed, Queue, Record, Volume};
use crate::block::Batch;
use crate::dataset::property::SyncMode;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::Compression;
use crate::format::{BlockId, VolumeOffset};
use crate::object::tree;
use crate::runtime::{Buffer, copy, join_each};
use crate::space::{BlockKind, slot};
use crate::vdev::{Class, Tree};

const RECENT_BLOCKS: usize = 8;
/// Times that a write is admitted and then finds no free run, before it fails.
const SPACE_ATTEMPTS: usize = 64;

enum Failure {
    Read(Error),
    Write(Error),
}

/// What a block held before part of it was written.
enum Found {
    Hole,
    Data,
    Remains,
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

    /// As [`Self::write`]. The blocks in `compressed`, which is sorted, are stored as they are given
    /// there. Each must expand to its part of `data`.
    pub async fn write_compressed(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        mut data: &[u8],
        compressed: &[Compressed<'_>],
    ) -> Result<()> {
        self.check_writable(offset, data.len() as u64)?;
        let pieces = self
            .pieces(offset, data.len(), self.affordable_blocks())
            .filter_map(|(start, length)| Some((start, data.split_off(..length)?)));
        let store =
            |(start, data)| self.store_piece(queue, start, data, compressed, Purpose::Client);
        join_each(pieces, store).await?;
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
        self.punch(queue, self.whole_blocks(offset, length), Purpose::Client).await?;
        self.finish_change(queue).await
    }

    /// Rewrites one block, unless it is a hole, so that it is allocated on the current vdevs.
    pub async fn relocate(&self, queue: &Queue, block: BlockId) -> Result<()> {
        self.check_range(self.start_of(block), self.block_size as u64)?;
        self.store_piece(queue, self.start_of(block), &[], &[], Purpose::Relocation).await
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
        self.punch(queue, blocks, purpose).await
    }

    /// Makes a new change wait for a pending log replay, which would otherwise overwrite it.
    async fn await_turn(&self, purpose: Purpose) -> Result<()> {
        if purpose != Purpose::Owed && self.is_unreplayed() {
            Box::pin(self.await_replay()).await?;
        }
        Ok(())
    }

    async fn punch(&self, queue: &Queue, mut blocks: Range<u64>, purpose: Purpose) -> Result<()> {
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
                content: Content::Pointer(BlockPointer::HOLE),
            };
            let _locks = self.locks.lock_aligned(record.blocks()).await;
            let demand = Demand {
                blocks: record.blocks(),
                frees: Some(frees),
                is_owed: purpose == Purpose::Owed,
            };
            let ticket = self.admit(queue, &demand, &mut Waited::default()).await?;
            self.publish(&ticket, 0, &record);
            blocks.start = record.blocks().end;
        }
        Ok(())
    }

    pub(super) fn publish(&self, ticket: &Ticket<'_>, index: usize, record: &Record) {
        let txg = ticket.hold.txg;
        self.pipeline.changes(txg).publish(
            &self.pending[slot(txg)],
            ticket.first_record + index,
            record,
            ticket.queue.number,
            || self.log.flushes_begun(),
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
            .pieces(offset, data.len(), self.affordable_blocks())
            .filter_map(|(start, length)| Some((start, data.split_off(..length)?)));
        join_each(pieces, |(start, data)| self.store_piece(queue, start, data, &[], purpose)).await
    }

    async fn store_piece(
        &self,
        queue: &Queue,
        offset: VolumeOffset,
        data: &[u8],
        compressed: &[Compressed<'_>],
        purpose: Purpose,
    ) -> Result<()> {
        let blocks = self.block_at(offset).0
            ..self.block_at(offset + data.len().saturating_sub(1) as u64).0 + 1;
        self.await_turn(purpose).await?;
        let is_staged = compressed.is_empty()
            && self.should_stage(offset, data.len(), purpose)
            && self.await_staging_room(data.len()).await?;
        let _lock = self.locks.lock(blocks.clone()).await;
        let demand =
            Demand { blocks: blocks.clone(), frees: None, is_owed: purpose == Purpose::Owed };
        let (mut space_attempts, mut waited) = (0, Waited::default());
        loop {
            let ticket = self.admit(queue, &demand, &mut waited).await?;
            // The volume may have shrunk while this waited.
            self.check_range(offset, data.len() as u64)?;
            if is_staged && self.stage(&ticket, blocks.clone(), offset, data) {
                return Ok(());
            }
            let Err(failure) =
                self.try_store(&ticket, blocks.clone(), offset, data, compressed, purpose).await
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

    /// A block as it is now.
    async fn current(
        &self,
        ticket: &Ticket<'_>,
        tree: &Tree,
        block: BlockId,
        purpose: Purpose,
    ) -> Result<(Buffer, Found)> {
        let Sources { pointers, patches } = match self.sources(&ticket.hold, block, 1).await {
            // The commit fails the volume when it meets the same indirect block, as it does for a
            // whole block. An error here would end the replay, and lose the log's later writes.
            Err(error) if purpose == Purpose::Owed && !error.is_transient() => {
                return Ok((self.nothing_known(), Found::Remains));
            }
            sources => sources?,
        };
        let (queue, pointer) = (ticket.queue, &pointers[0]);
        let mut found =
            if pointer.is_hole() && patches.is_empty() { Found::Hole } else { Found::Data };
        let position = queue.recent.borrow().iter().position(|(known, _)| known == pointer);
        let recent = position.and_then(|position| queue.recent.borrow_mut().remove(position));
        let (is_known, mut bytes) = match recent {
            Some((_, bytes)) => (true, bytes),
            None => (false, Buffer::new(self.block_size)),
        };
        if !is_known
            && !self.copy_cached(pointer, &mut bytes).await
            && let Err(error) =
                self.pipeline.store.read_with(self.key(), tree, pointer, &mut bytes).await
        {
            (bytes, found) =
                Box::pin(self.after_failed_read(block, pointer, error, purpose)).await?;
        }
        patches.iter().rev().for_each(|staged| staged.apply(self, 0, &mut bytes));
        Ok((bytes, found))
    }

    async fn after_failed_read(
        &self,
        block: BlockId,
        pointer: &BlockPointer,
        error: Error,
        purpose: Purpose,
    ) -> Result<(Buffer, Found)> {
        if purpose == Purpose::Owed {
            let Salvaged { bytes, is_remains } = self.salvage(block, pointer).await?;
            return Ok((bytes, if is_remains { Found::Remains } else { Found::Data }));
        }
        match self.remains(pointer, &error).await.filter(|_| purpose == Purpose::Client) {
            Some(bytes) => Ok((bytes, Found::Remains)),
            None => Err(self.failed_read(block, pointer.birth(), error).await),
        }
    }

    async fn try_store(
        &self,
        ticket: &Ticket<'_>,
        blocks: Range<u64>,
        offset: VolumeOffset,
        data: &[u8],
        compressed: &[Compressed<'_>],
        purpose: Purpose,
    ) -> Result<(), Failure> {
        let (queue, tree) = (ticket.queue, self.pipeline.store.local_tree());
        let encoder =
            self.encoder(&tree, &queue.allocator, &queue.compression_probe, BlockKind::Data);
        let count = (blocks.end - blocks.start) as usize;
        let mut batch = Batch::new(&tree, ticket.hold.txg, count, self.block_size);
        let mut pointers = Pointers::with_capacity(count);
        let mut patched = None;
        for block in blocks.clone().map(BlockId) {
            let (part, start) = self.part_of(block, offset, data.len());
            let (mut lent_at, mut bytes) = (Some(part.start), &data[part]);
            if bytes.len() < self.block_size {
                let current = self.current(ticket, &tree, block, purpose).await;
                let (mut whole, found) = current.map_err(Failure::Read)?;
                copy(&mut whole[start..][..bytes.len()], bytes);
                match found {
                    Found::Hole if purpose == Purpose::Relocation => return Ok(()),
                    Found::Remains if has_marks(&whole) => {
                        let added = Box::pin(encoder.add_remains(&mut batch, &whole)).await;
                        pointers.push(added.map_err(Failure::Write)?);
                        self.report(block, ticket.hold.txg);
                        continue;
                    }
                    Found::Hole | Found::Data | Found::Remains => {}
                }
                (bytes, lent_at) =
                    (&patched.insert((pointers.len(), whole)).1, (count == 1).then_some(0));
            }
            let added = match compressed.binary_search_by_key(&block, |it| it.block) {
                Ok(at) => {
                    Box::pin(encoder.add_compressed(&mut batch, bytes, &compressed[at])).await
                }
                Err(_) => encoder.add(&mut batch, bytes, lent_at).await,
            };
            pointers.push(added.map_err(Failure::Write)?);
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
        let offers_copy = purpose == Purpose::Client
            && data.len() <= super::log::MAX_COPY
            && self.offers_copies(&tree);
        for (index, (block, &pointer)) in blocks.map(BlockId).zip(&pointers).enumerate() {
            let (part, _) = self.part_of(block, offset, data.len());
            let at = offset + part.start as u64;
            self.publish_written(ticket, index, at, pointer, offers_copy.then(|| &data[part]));
        }
        Ok(())
    }

    /// Whether the log would rather have a small write's bytes than point to its block.
    pub(super) fn offers_copies(&self, tree: &Tree) -> bool {
        tree.allocating(Class::Log) > 0 && self.settings.load().favours_latency
    }

    /// Publishes the block that a write has changed from `at` on. `copy` is those bytes, for the log.
    pub(super) fn publish_written(
        &self,
        ticket: &Ticket<'_>,
        index: usize,
        at: VolumeOffset,
        pointer: BlockPointer,
        copy: Option<&[u8]>,
    ) {
        if let Some(bytes) = copy {
            self.log.offer_copy(ticket.hold.txg, ticket.first_record + index, at, bytes);
        }
        let (first, content) = (self.block_at(at), Content::Pointer(pointer));
        self.publish(ticket, index, &Record { dataset: self.dataset, first, shift: 0, content });
    }
}
