//! Flushing. One flush at a time writes the log, for all that began before it did.
//!
//! The log blocks and the data that they point to share one flush of the disks.
//! If the power fails first, an import finds a block or its data missing and
//! ends the log there; nobody had been told that those records were durable.

use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use super::{Copies, LogContents, allocate, first_verifier};
use crate::block::Store;
use crate::dataset::property::SyncMode;
use crate::dataset::zvol;
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::Checksum;
use crate::format::zil::{self, Body, CHAIN_HEADER, ZilHeader};
use crate::format::{BlockId, Txg, VdevId};
use crate::object::{Change, Writer};
use crate::runtime::{Buffer, join_each};
use crate::space::slot;
use crate::vdev::{Class, Leaf};
use crate::volume::{Queue, Record, State, Volume};

/// Blocks of a whole new log that are written at once.
const WIDTH: usize = 64;

impl Volume {
    /// Makes every write that has been acknowledged, on any queue, durable.
    pub async fn flush(&self, queue: &Queue) -> Result<()> {
        self.check_open()?;
        // A snapshot has nothing to flush, and starting a log would rewrite its objset.
        if self.settings.load().is_snapshot {
            return Ok(());
        }
        if self.settings.load().sync == SyncMode::Disabled || !self.pipeline.store.is_writable() {
            return Ok(());
        }
        // The volume has accepted no writes, and a new log would replace the unreplayed one.
        if self.is_unreplayed() {
            return Ok(());
        }
        let log = &self.log;
        let ticket = log.requested.fetch_add(1, SeqCst) + 1;
        let Some(_turn) = log.writing.enter_unless(|| log.completed.load(SeqCst) >= ticket).await
        else {
            return self.check_open();
        };
        self.pipeline.suspend_if_late();
        let covered = log.requested.load(SeqCst);
        let hold = self.pipeline.gate.enter();
        let txg = hold.txg;
        let logged = self.write_log(queue, txg).await;
        if logged.is_err() {
            log.retire(txg);
        }
        drop(hold);
        if !matches!(logged, Ok(true)) {
            log.chain.lock().is_wanted = true;
            self.pipeline.await_commit(txg).await?;
        }
        // A commit closes a volume whose writes it could not keep.
        self.check_open()?;
        log.completed.store(covered, SeqCst);
        Ok(())
    }

    fn body<'a>(&self, txg: Txg, index: usize, record: &Record, copies: &'a Copies) -> Body<'a> {
        let (object, offset) = (zvol::DATA, self.start_of(record.first).0);
        let length = (self.block_size as u64) << record.shift;
        match copies.by_record.get(&(txg, index)) {
            _ if record.pointer.is_hole() => Body::Truncate { object, offset, length },
            Some((offset, data)) => Body::Copied { object, offset: offset.0, data },
            None => Body::Indirect { object, offset, length, pointer: record.pointer },
        }
    }

    /// Writes changes that do not fit in the pool's trees as a new log, claimed in `claim_txg`.
    /// None of their blocks was born before that txg.
    pub async fn write_claimed_log(
        &self,
        writer: &mut Writer,
        changes: &[Change],
        claim_txg: Txg,
    ) -> Result<ZilHeader> {
        let (object, txg) = (zvol::DATA, writer.txg);
        let records = changes.iter().zip(1..).map(|(Change { blocks, pointer }, sequence)| {
            let offset = self.start_of(BlockId(blocks.start)).0;
            let length = self.start_of(BlockId(blocks.end)).0 - offset;
            let body = match pointer.is_hole() {
                true => Body::Truncate { object, offset, length },
                false => Body::Indirect { object, offset, length, pointer: *pointer },
            };
            zil::Record { txg, sequence, body }
        });
        // Use the smallest block size, because log blocks cannot be gang blocks.
        let next = async |_, verifier| {
            let (tree, allocator) = (&writer.tree, &writer.allocator);
            allocate(tree, allocator, txg, zil::MIN_BLOCK, Class::Log, true, verifier).await
        };
        let first = next(0, first_verifier(self.dataset)).await?;
        let (blocks, tail) = pack(&Vec::from_iter(records), first, next).await?;
        for some in blocks.chunks(WIDTH) {
            let tree = &writer.tree;
            join_each(some.iter(), |(pointer, bytes)| Store::write_copies(tree, pointer, bytes))
                .await?;
        }
        writer
            .tree
            .flush(claim_txg..=txg + 1, |top| {
                top.class() == Class::Log && top.is_whole_with(Leaf::is_working)
            })
            .await?;
        let found = LogContents {
            blocks: blocks.iter().map(|&(pointer, _)| pointer).chain([tail]).collect(),
            records: changes.len() as u64,
            last_record: changes.len() as u64,
            ..LogContents::default()
        };
        let data = changes.iter().map(|change| change.pointer).filter(|pointer| !pointer.is_hole());
        writer.allocated.extend(found.blocks.iter().copied().chain(data));
        Ok(found.claimed(&ZilHeader { log: first, ..ZilHeader::default() }, claim_txg))
    }

    /// Logs the records up to the held `txg`. Returns false if the flush needs a commit.
    async fn write_log(&self, queue: &Queue, txg: Txg) -> Result<bool> {
        self.check_open()?;
        let (pipeline, log) = (&self.pipeline, &self.log);
        // Until it has been read back, a suspended pool's data is not known to be there.
        if pipeline.state() != State::Running {
            return Ok(false);
        }
        // Read the newer txg's position first, so that every record it depends on is seen in the
        // older.
        let marks = [txg, txg - 1].map(|txg| (txg, self.pending[slot(txg)].newest()));
        let (tail, mut sequence, logged) = {
            let chain = log.chain.lock();
            (chain.tail.filter(|_| chain.ends_with.is_none()), chain.sequence, chain.logged)
        };
        let first_uncommitted = pipeline.committed() + 1;
        let mut records: SmallVec<[_; 2]> = SmallVec::new();
        for (txg, newest) in marks.into_iter().filter(|&(txg, _)| txg >= first_uncommitted) {
            let done = Some(logged[slot(txg)])
                .filter(|&(of, _)| of == txg)
                .map_or(0, |(_, newest)| newest);
            records.extend(
                pipeline
                    .changes(txg)
                    .between(done, newest)
                    .map(|(index, record)| (txg, index, record)),
            );
        }
        let Some(tail) = tail.filter(|_| !records.is_empty()) else {
            return Ok(records.is_empty());
        };

        let copies = std::mem::take(&mut *log.copies.lock());
        let mut vdevs: SmallVec<[VdevId; 4]> = SmallVec::new();
        let mut has_gang = false;
        let entries = records.iter().rev().map(|(txg, index, record)| {
            let body = self.body(*txg, *index, record, &copies);
            if let Body::Indirect { pointer, .. } = &body {
                has_gang |= pointer.is_gang();
                note_vdevs(&mut vdevs, pointer);
            }
            sequence += 1;
            zil::Record { txg: *txg, sequence, body }
        });
        let entries: SmallVec<[_; 2]> = entries.collect();
        let tree = pipeline.store.tree();
        let class = if self.settings.load().favours_latency { Class::Log } else { Class::Normal };
        let next = async |size, verifier| {
            allocate(&tree, &queue.allocator, txg, size, class, false, verifier).await
        };
        let (blocks, current) = pack(&entries, tail, next).await?;
        blocks.iter().for_each(|(pointer, _)| note_vdevs(&mut vdevs, pointer));
        join_each(blocks.iter(), |(pointer, bytes)| Store::write_copies(&tree, pointer, bytes))
            .await?;
        let is_chosen = |top: &crate::vdev::Top| {
            vdevs.contains(&top.id) || (has_gang && top.class() != Class::Log)
        };
        tree.flush(first_uncommitted..=txg + 1, is_chosen).await?;

        let mut chain = log.chain.lock();
        chain.written.extend(blocks.iter().map(|&(pointer, _)| (pointer, txg)));
        let copied = entries.iter().filter(|entry| matches!(entry.body, Body::Copied { .. }));
        chain.last_copied = copied.map(|entry| entry.txg).fold(chain.last_copied, Txg::max);
        (chain.tail, chain.sequence) = (Some(current), sequence);
        marks.into_iter().for_each(|mark| chain.logged[slot(mark.0)] = mark);
        Ok(tree.are_losses_committed(is_chosen))
    }
}

type Packed = SmallVec<[(BlockPointer, Buffer); 1]>;

/// Puts records into blocks, from `current` on. Returns those, and the chain's new tail.
async fn pack(
    mut rest: &[zil::Record<'_>],
    mut current: BlockPointer,
    allocate: impl AsyncFn(usize, Checksum) -> Result<BlockPointer>,
) -> Result<(Packed, BlockPointer)> {
    let total: usize = rest.iter().map(zil::Record::size).sum();
    let (mut blocks, mut remaining) = (Packed::new(), total);
    while !rest.is_empty() {
        let mut bytes = Buffer::new(current.lsize());
        let mut used = CHAIN_HEADER;
        while let Some(entry) = rest.first().filter(|entry| used + entry.size() <= bytes.len()) {
            entry.encode(&mut bytes[used..]);
            (used, remaining, rest) = (used + entry.size(), remaining - entry.size(), &rest[1..]);
        }
        // The next flush is likely to be as large as this one.
        let size =
            (CHAIN_HEADER + if rest.is_empty() { total } else { remaining }).min(zil::MAX_BLOCK);
        let next = allocate(size, zil::successor_verifier(&current)).await?;
        bytes[used..].fill(0);
        zil::finish_block(&mut bytes, used, &current, &next);
        blocks.push((std::mem::replace(&mut current, next), bytes));
    }
    Ok((blocks, current))
}

fn note_vdevs(vdevs: &mut SmallVec<[VdevId; 4]>, pointer: &BlockPointer) {
    for dva in pointer.dvas() {
        if !vdevs.contains(&dva.vdev) {
            vdevs.push(dva.vdev);
        }
    }
}
