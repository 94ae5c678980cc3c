//! Flushing. One flush at a time writes the log, for all that began before it did.
//!
//! The log blocks and the data that they point to share one flush of the disks.
//! If the power fails first, an import finds a block or its data missing and
//! ends the log there; nobody had been told that those records were durable.
//! Blocks that point to no data are written with FUA instead, where the members have it.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use smallvec::SmallVec;

use super::{LogContents, allocate, first_verifier, with_seal};
use crate::block::{Key, Store};
use crate::dataset::property::SyncMode;
use crate::dataset::zvol;
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::Checksum;
use crate::format::zil::{self, Body, CHAIN_HEADER, ZilHeader};
use crate::format::{BlockId, Txg, VdevId};
use crate::object::Writer;
use crate::runtime::{self, Buffer, join_each};
use crate::space::{BlockKind, slot};
use crate::vdev::{Class, Leaf, Top, Tree};
use crate::volume::changes::{Content, Marks};
use crate::volume::stage::Staged;
use crate::volume::{Gathered, Queue, SECTOR, State, Volume};

/// Blocks of a whole new log that are written at once.
const WIDTH: usize = 64;
/// Staged bytes that a flush copies into the log. For more it waits for their commit, which writes
/// them only once.
const MAX_STAGED: usize = 4 << 20;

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
        let logged = self.write_log(queue, txg, covered).await;
        if logged.is_err() {
            log.retire(txg);
        }
        drop(hold);
        if !matches!(logged, Ok(true)) {
            log.chain.lock().is_wanted = true;
            self.pipeline.await_commit_or_fail(txg).await?;
        }
        // A commit closes a volume whose writes it could not keep.
        self.check_open()?;
        log.completed.store(covered, SeqCst);
        log.flushed_at.store(runtime::recent().as_nanos() as u64, Relaxed);
        Ok(())
    }

    /// The log's record for new contents of whole blocks.
    fn change_body(&self, blocks: Range<u64>, pointer: BlockPointer) -> Body<'static> {
        let (object, offset) = (zvol::DATA, self.start_of(BlockId(blocks.start)).0);
        let length = self.start_of(BlockId(blocks.end)).0 - offset;
        match pointer.is_hole() {
            true => Body::Truncate { object, offset, length },
            false => Body::Indirect { object, offset, length, pointer },
        }
    }

    /// The log's record for a patch. Its bytes are copied to the start of `room`, which shrinks.
    fn patch_body<'a>(&self, staged: Staged, room: &mut &'a mut [u8]) -> Body<'a> {
        let range = staged.patch.range();
        let data = room.split_off_mut(..range.len()).expect("there is room for every patch");
        staged.apply(self, range.start, data);
        let offset = self.start_of(staged.block).0 + range.start as u64;
        Body::Copied { object: zvol::DATA, offset, data }
    }

    /// Writes changes that cannot go into the pool's trees yet as a new log, claimed in `claim_txg`.
    /// None of their blocks was born before that txg.
    pub async fn write_claimed_log(
        &self,
        writer: &mut Writer,
        Gathered { changes, patches, .. }: &Gathered,
        claim_txg: Txg,
    ) -> Result<ZilHeader> {
        let txg = writer.txg;
        let mut bytes = vec![0; patches.iter().map(|it| it.patch.range().len()).sum()];
        let mut room = &mut bytes[..];
        let changed = changes.iter().map(|it| self.change_body(it.blocks.clone(), it.pointer));
        let bodies = changed.chain(patches.iter().map(|&it| self.patch_body(it, &mut room)));
        let mut records = Vec::from_iter(bodies.map(|body| zil::Record { txg, sequence: 0, body }));
        // Use the smallest block size, because log blocks cannot be gang blocks.
        let next = async |size, verifier| {
            let (tree, allocator) = (&writer.tree, &writer.allocator);
            allocate(tree, allocator, txg, size, Class::Log, BlockKind::Metadata, verifier).await
        };
        let first =
            with_seal(self.key(), next(zil::MIN_BLOCK, first_verifier(self.dataset)).await?);
        let Packed { blocks, tail, sequence } =
            pack(self.key(), &mut records, (first, 0), zil::MIN_BLOCK, next).await?;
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
            records: sequence,
            last_record: sequence,
            ..LogContents::default()
        };
        let data = changes.iter().map(|change| change.pointer).filter(|pointer| !pointer.is_hole());
        writer.allocated.extend(found.blocks.iter().copied().chain(data));
        Ok(found.claimed(&ZilHeader { log: first, ..ZilHeader::default() }, claim_txg))
    }

    /// Logs the records up to the held `txg` that precede the flush numbered `flush`. Returns false if
    /// the flush needs a commit.
    async fn write_log(&self, queue: &Queue, txg: Txg, flush: u64) -> Result<bool> {
        self.check_open()?;
        let (pipeline, log) = (&self.pipeline, &self.log);
        // Until it has been read back, a suspended pool's data is not known to be there.
        if pipeline.state() != State::Running {
            return Ok(false);
        }
        let marks = [txg, txg - 1]
            .map(|txg| (txg, pipeline.changes(txg).newest_before(&self.pending[slot(txg)], flush)));
        let (tail, sequence, logged) = {
            let chain = log.chain.lock();
            (chain.tail.filter(|_| chain.ends_with.is_none()), chain.sequence, chain.logged)
        };
        let first_uncommitted = pipeline.committed() + 1;
        let mut records: SmallVec<[_; 2]> = SmallVec::new();
        for (txg, newest) in marks.into_iter().filter(|&(txg, _)| txg >= first_uncommitted) {
            let done = Some(logged[slot(txg)])
                .filter(|&(of, _)| of == txg)
                .map_or(Marks::default(), |(_, newest)| newest);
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

        records.sort_unstable_by_key(|&(txg, index, _)| (txg, index));
        let staged = records.iter().map(|(.., record)| match record.content {
            Content::Staged(patch) => patch.range().len(),
            Content::Pointer(_) => 0,
        });
        let staged: usize = staged.sum();
        if staged > MAX_STAGED {
            return Ok(false);
        }
        let mut bytes = if staged > 0 { Buffer::new(staged) } else { Buffer::default() };
        let (mut room, mut last_copied) = (&mut bytes[..], Txg(0));
        let copies = std::mem::take(&mut *log.copies.lock());
        let mut vdevs: SmallVec<[VdevId; 4]> = SmallVec::new();
        let mut has_gang = false;
        let entries = records.iter().map(|&(txg, index, record)| {
            let body = match (record.content, copies.by_record.get(&(txg, index))) {
                (Content::Staged(patch), _) => {
                    self.patch_body(Staged { block: record.first, txg, patch }, &mut room)
                }
                (Content::Pointer(pointer), Some((offset, data))) if !pointer.is_hole() => {
                    last_copied = last_copied.max(txg);
                    Body::Copied { object: zvol::DATA, offset: offset.0, data }
                }
                (Content::Pointer(pointer), _) => self.change_body(record.blocks(), pointer),
            };
            if let Body::Indirect { pointer, .. } = &body {
                has_gang |= pointer.is_gang();
                note_vdevs(&mut vdevs, pointer);
            }
            zil::Record { txg, sequence: 0, body }
        });
        let mut entries: SmallVec<[_; 2]> = entries.collect();
        let tree = pipeline.store.local_tree();
        let class = if self.settings.load().favours_latency { Class::Log } else { Class::Normal };
        let next = async |size, verifier| {
            allocate(&tree, &queue.allocator, txg, size, class, BlockKind::Data, verifier).await
        };
        let Packed { blocks, tail, sequence } =
            pack(self.key(), &mut entries, (tail, sequence), zil::MAX_BLOCK, next).await?;
        let has_no_data = vdevs.is_empty();
        blocks.iter().for_each(|(pointer, _)| note_vdevs(&mut vdevs, pointer));
        let is_chosen =
            |top: &Top| vdevs.contains(&top.id) || (has_gang && top.class() != Class::Log);
        // If the blocks are all that has to be durable, the members' caches can be left alone.
        if has_no_data && vdevs.iter().all(|&id| tree.top(id).is_ok_and(Top::has_fua)) {
            join_each(blocks.iter(), |(pointer, bytes)| write_through(&tree, pointer, bytes))
                .await?;
            tree.check_whole(first_uncommitted, is_chosen)?;
        } else {
            join_each(blocks.iter(), |(pointer, bytes)| Store::write_copies(&tree, pointer, bytes))
                .await?;
            tree.flush(first_uncommitted..=txg + 1, is_chosen).await?;
        }

        let mut chain = log.chain.lock();
        chain.written.extend(blocks.iter().map(|&(pointer, _)| (pointer, txg)));
        chain.last_copied = chain.last_copied.max(last_copied);
        (chain.tail, chain.sequence) = (Some(tail), sequence);
        marks.into_iter().for_each(|mark| chain.logged[slot(mark.0)] = mark);
        Ok(tree.are_losses_committed(is_chosen))
    }
}

struct Packed {
    blocks: SmallVec<[(BlockPointer, Buffer); 1]>,
    /// The chain's new tail, and the number of its last record.
    tail: BlockPointer,
    sequence: u64,
}

/// Takes the whole sectors that fit in `room` bytes off the front of a copied write.
fn split_front<'a>(record: &mut zil::Record<'a>, room: usize) -> Option<zil::Record<'a>> {
    let Body::Copied { object, offset, data } = &mut record.body else { return None };
    let length = room.checked_sub(zil::WRITE_HEADER)? / SECTOR as usize * SECTOR as usize;
    let front = data.split_off(..length).filter(|front| !front.is_empty())?;
    let body = Body::Copied { object: *object, offset: *offset, data: front };
    *offset += length as u64;
    Some(zil::Record { body, ..*record })
}

/// Numbers records after `sequence`, and puts them into blocks of up to `largest` bytes from `tail`
/// on. A write is split only if no block can hold it, so that a power cut keeps all of it or none.
async fn pack(
    key: Option<&Key>,
    mut rest: &mut [zil::Record<'_>],
    (mut tail, mut sequence): (BlockPointer, u64),
    largest: usize,
    allocate: impl AsyncFn(usize, Checksum) -> Result<BlockPointer>,
) -> Result<Packed> {
    let total: usize = rest.iter().map(zil::Record::size).sum();
    let (mut blocks, mut remaining) = (SmallVec::new(), total);
    while !rest.is_empty() {
        let mut bytes = Buffer::new(tail.lsize());
        let mut used = CHAIN_HEADER;
        while let Some(next) = rest.first_mut() {
            let (size, room) = (next.size(), bytes.len() - used);
            let record = if size <= room {
                remaining -= size;
                rest.split_off_first_mut().cloned()
            } else {
                let front = (CHAIN_HEADER + size > largest).then(|| split_front(next, room));
                remaining -= size - next.size();
                front.flatten()
            };
            let Some(record) = record else { break };
            sequence += 1;
            let record = zil::Record { sequence, ..record };
            record.encode(&mut bytes[used..]);
            used += record.size();
        }
        // The next flush is likely to be as large as this one, or as a recent one.
        let size = match rest.is_empty() {
            true => (CHAIN_HEADER + total).max(bytes.len() / 2),
            false => CHAIN_HEADER + remaining,
        };
        let next = allocate(size.min(largest), zil::successor_verifier(&tail)).await?;
        let next = with_seal(key, next);
        bytes[used..].fill(0);
        zil::finish_block(&mut bytes, used, &tail, &next);
        key.map_or(Ok(()), |key| key.seal_log(&tail, &mut bytes))?;
        blocks.push((std::mem::replace(&mut tail, next), bytes));
    }
    Ok(Packed { blocks, tail, sequence })
}

/// A log block has one copy.
async fn write_through(tree: &Tree, pointer: &BlockPointer, bytes: &[u8]) -> Result<()> {
    let (dva, top) = (pointer.dva(0), tree.top(pointer.dva(0).vdev)?);
    let padded = Buffer::padded(bytes, top.transfer_size(bytes.len()));
    top.write_through(dva.offset, &padded, pointer.birth()).await
}

fn note_vdevs(vdevs: &mut SmallVec<[VdevId; 4]>, pointer: &BlockPointer) {
    for dva in pointer.dvas() {
        if !vdevs.contains(&dva.vdev) {
            vdevs.push(dva.vdev);
        }
    }
}
