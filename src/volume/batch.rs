//! Carrying out small requests that came together as one batch.
//!
//! On quick members a small request costs more in bookkeeping than in its transfer. A batch enters
//! the txg once, waits in one task, and writes its blocks side by side, in one transfer.
//!
//! Invariants:
//! - A batch does only the common case, and fails no request. Whatever it has not answered, the client
//!   sends again on its own; so a request that is not answered has changed nothing that a read shows.
//! - It never waits for a lock, for space or for a commit.
//! - A write takes the steps of a single one, in the same order: lock, enter the txg, be admitted,
//!   read, write, publish, answer.

use std::sync::atomic::Ordering::Relaxed;

use super::admit::Ticket;
use super::gate::Hold;
use super::locks::Lock;
use super::read::Lookup;
use super::{Queue, State, Volume};
use crate::block::{Batch, BlockReads};
use crate::dataset::property::SyncMode;
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::format::block_pointer::BlockPointer;
use crate::runtime::Buffer;
use crate::space::{BlockKind, slot};
use crate::vdev::Tree;

/// The most requests in a batch, and the most bytes of their blocks.
const MOST_REQUESTS: usize = 32;
const MOST_BYTES: usize = 512 << 10;

/// The bytes of a request, which lie within one block.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub offset: VolumeOffset,
    pub length: usize,
}

/// The sender of a batch. Each request is known by its index.
pub trait Client {
    /// Copies a write's bytes, and returns whether it could.
    fn fetch(&self, index: usize, out: &mut [u8]) -> bool;
    /// The request has succeeded. For a write there are no bytes.
    fn answer(&self, index: usize, bytes: &[u8]);
    /// The batch will not answer the request, which so need not wait for its end.
    fn decline(&self, index: usize);
}

/// A write that has been admitted.
struct Write {
    index: usize,
    span: Span,
    record: usize,
    /// Its slot holds all that the write leaves of its block.
    is_ready: bool,
}

impl Volume {
    /// How many requests a batch may have now. Slow members gain more from staging and read-ahead,
    /// and a batch cannot read from a raidz.
    pub fn batch_limit(&self) -> usize {
        match self.is_slow() || self.pipeline.store.has_parity() {
            true => 0,
            false => MOST_REQUESTS.min(MOST_BYTES / self.block_size),
        }
    }

    /// The caller holds the open txg.
    fn is_ready_for_batch(&self) -> bool {
        !self.is_closed() && self.pipeline.state() == State::Running && !self.is_unreplayed()
    }

    fn start_in_block(&self, span: Span) -> usize {
        span.offset.0 as usize & (self.block_size - 1)
    }

    fn is_in_one_block(&self, span: Span) -> bool {
        (1..=self.block_size - self.start_in_block(span)).contains(&span.length)
            && self.check_range(span.offset, span.length as u64).is_ok()
    }

    /// There are no more `spans` than [`Self::batch_limit`] has allowed.
    pub async fn read_batch(&self, spans: &[Span], client: &impl Client) {
        // The hold keeps the blocks from being reused, which a repair would otherwise damage.
        let hold = self.pipeline.gate.enter();
        if !self.is_ready_for_batch() {
            return;
        }
        self.pipeline.readers.note(self.dataset);
        let (store, caches_data) = (&*self.pipeline.store, self.caches_data());
        let tree = store.local_tree();
        let mut reads = BlockReads::new(store, self.key(), &tree, spans.len(), self.block_size);
        let answer = |index: usize, block: &[u8]| {
            client
                .answer(index, &block[self.start_in_block(spans[index])..][..spans[index].length]);
        };
        let (mut fillings, mut awaited) = (Vec::new(), Vec::new());
        for (index, &span) in spans.iter().enumerate() {
            let pointer = self.is_in_one_block(span).then(|| self.pointer_now(&hold, span.offset));
            let Some(Some(pointer)) = &pointer else {
                client.decline(index);
                continue;
            };
            // Following a stream uses up its note, so from here on the request is not declined.
            let source = reads.source(pointer);
            if source.is_none() && !pointer.is_hole() {
                client.decline(index);
                continue;
            }
            let access = caches_data.then(|| self.access(span.offset, span.length as u64));
            let Some(source) = source else {
                let zeros = &mut reads.slot(index)[..span.length];
                zeros.fill(0);
                client.answer(index, zeros);
                continue;
            };
            let is_within = self.start_in_block(span) > 0;
            match access.map_or(Lookup::Miss, |it| self.look_in_cache(pointer, it, is_within)) {
                Lookup::Hit(entry) => {
                    match entry.bytes() {
                        Some(block) => answer(index, block),
                        None => awaited.push((index, entry)),
                    }
                    continue;
                }
                Lookup::Fill(filling) => fillings.push((index, filling)),
                Lookup::Miss => {}
            }
            reads.start(index, pointer, source);
        }
        let done = |index: usize, block: &[u8]| {
            answer(index, block);
            if let Some(at) = fillings.iter().position(|&(other, _)| other == index) {
                fillings.swap_remove(at).1.finish(block);
            }
        };
        reads.finish(done).await;
        drop(fillings);
        for (index, entry) in awaited {
            if let Some(block) = store.data.bytes(&entry).await {
                answer(index, block);
            }
        }
    }

    /// As [`Self::read_batch`].
    pub async fn write_batch(&self, queue: &Queue, spans: &[Span], client: &impl Client) {
        if self.is_read_only()
            || self.settings.load().sync == SyncMode::Always
            || self.pipeline.readers.has_other_than(self.dataset)
        {
            return;
        }
        let mut locks = Vec::from_iter(spans.iter().map(|&span| self.lock_for_batch(span)));
        let Some(hold) = self.enter_now().filter(|_| self.is_ready_for_batch()) else { return };
        let tree = self.pipeline.store.local_tree();
        let (mut writes, blocks) =
            self.admit_and_read(queue, &hold, &tree, spans, &mut locks, client).await;
        let (admitted, txg) = (writes.len(), hold.txg);
        let ticket = Ticket { hold, queue, first_record: 0 };
        writes.retain(|write| write.is_ready);
        let written = match blocks {
            Some(blocks) => self.write_blocks(&ticket, &tree, &mut writes, blocks, client).await,
            None => Err(Error::Closed),
        };
        let published = if written.is_ok() { writes.len() } else { 0 };
        if published < admitted {
            let abandoned = &self.pipeline.tables[slot(txg)].load.abandoned;
            abandoned.fetch_add((admitted - published) as u64, Relaxed);
        }
        drop(ticket);
        match written {
            Ok(()) => writes.iter().for_each(|write| client.answer(write.index, &[])),
            Err(error) if error.is_transient() => self.pipeline.suspend(error),
            Err(_) => {}
        }
    }

    /// `None` if the write is to be carried out on its own.
    fn lock_for_batch(&self, span: Span) -> Option<Lock<'_>> {
        let is_staged = || span.length < self.block_size && self.would_continue(span);
        (self.is_in_one_block(span) && !is_staged())
            .then(|| self.locks.try_lock(self.block_at(span.offset).0))?
    }

    /// Gives the writes that were admitted, and a buffer with a slot for each of the `spans`.
    async fn admit_and_read(
        &self,
        queue: &Queue,
        hold: &Hold<'_>,
        tree: &Tree,
        spans: &[Span],
        locks: &mut [Option<Lock<'_>>],
        client: &impl Client,
    ) -> (Vec<Write>, Option<Buffer>) {
        let (store, caches_data) = (&*self.pipeline.store, self.caches_data());
        let mut reads = BlockReads::new(store, self.key(), tree, spans.len(), self.block_size);
        let mut writes = Vec::with_capacity(spans.len());
        for (index, &span) in spans.iter().enumerate() {
            let mut admit = || {
                // The volume may have shrunk before the txg was entered.
                locks[index].as_ref().filter(|_| self.is_in_one_block(span))?;
                let is_whole = span.length == self.block_size;
                let old = if is_whole {
                    BlockPointer::HOLE
                } else {
                    self.pointer_now(hold, span.offset)?
                };
                let source = if old.is_hole() { None } else { Some(reads.source(&old)?) };
                let record = self.admit_now(queue, hold, self.block_at(span.offset))?;
                let mut is_ready = true;
                match source {
                    None if is_whole => {}
                    None => reads.slot(index).fill(0),
                    Some(_) if caches_data && self.copy_cached_now(&old, reads.slot(index)) => {}
                    Some(source) => {
                        reads.start(index, &old, source);
                        is_ready = false;
                    }
                }
                Some(Write { index, span, record, is_ready })
            };
            match admit() {
                Some(write) => writes.push(write),
                None => {
                    locks[index] = None;
                    client.decline(index);
                }
            }
        }
        let mut read = 0u64;
        reads.finish(|index, _| read |= 1 << index).await;
        writes.iter_mut().for_each(|write| write.is_ready |= read >> write.index & 1 != 0);
        (writes, reads.into_buffer())
    }

    /// Publishes all the writes that it leaves in `writes`, or else none.
    async fn write_blocks(
        &self,
        ticket: &Ticket<'_>,
        tree: &Tree,
        writes: &mut Vec<Write>,
        mut blocks: Buffer,
        client: &impl Client,
    ) -> Result<()> {
        let (queue, size) = (ticket.queue, self.block_size);
        let place = |write: &Write| {
            let start = write.index * size + self.start_in_block(write.span);
            start..start + write.span.length
        };
        writes.retain(|write| client.fetch(write.index, &mut blocks[place(write)]));
        if writes.is_empty() {
            return Ok(());
        }
        let encoder =
            self.encoder(tree, &queue.allocator, &queue.compression_probe, BlockKind::Data);
        let mut batch = Batch::new(tree, ticket.hold.txg, writes.len(), size);
        let mut pointers = Vec::with_capacity(writes.len());
        for start in writes.iter().map(|write| write.index * size) {
            pointers.push(encoder.add(&mut batch, &blocks[start..][..size], Some(start)).await?);
        }
        batch.write_with(tree, &blocks).await?;
        let offers_copies = self.offers_copies(tree);
        for (write, &pointer) in writes.iter().zip(&pointers) {
            let is_offered = offers_copies && write.span.length <= super::log::MAX_COPY;
            let copy = is_offered.then(|| &blocks[place(write)]);
            self.publish_written(ticket, write.record, write.span.offset, pointer, copy);
        }
        Ok(())
    }
}
