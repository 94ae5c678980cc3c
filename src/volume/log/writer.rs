//! Flushing. One flush at a time writes the log, for all that began before it did.
//!
//! The log blocks and the data that they point to share one flush of the disks.
//! If the power fails first, an import finds a block or its data missing and
//! ends the log there; nobody had been told that those records were durable.

use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use super::{Copies, allocate};
use crate::block::Store;
use crate::dataset::property::SyncMode;
use crate::dataset::zvol;
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::format::zil::{self, Body, CHAIN_HEADER};
use crate::format::{Txg, VdevId};
use crate::runtime::{Buffer, join_each};
use crate::space::slot;
use crate::vdev::Class;
use crate::volume::{Queue, Record, State, Volume};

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

    /// Logs the records up to the held `txg`. Returns false if there is no chain to do that in.
    async fn write_log(&self, queue: &Queue, txg: Txg) -> Result<bool> {
        self.check_open()?;
        let (pipeline, log) = (&self.pipeline, &self.log);
        // Until it has been read back, a suspended pool's data is not known to be there.
        if pipeline.state() != State::Running {
            return Ok(false);
        }
        // The newer txg is looked at first: whatever it builds on is then seen in the older.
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
        let total: usize = entries.iter().map(zil::Record::size).sum();
        let (mut rest, mut remaining, mut current) = (&entries[..], total, tail);
        let mut blocks: SmallVec<[(BlockPointer, Buffer); 1]> = SmallVec::new();
        while !rest.is_empty() {
            let mut bytes = Buffer::new(current.lsize());
            let mut used = CHAIN_HEADER;
            while let Some(entry) = rest.first().filter(|entry| used + entry.size() <= bytes.len())
            {
                entry.encode(&mut bytes[used..]);
                (used, remaining, rest) =
                    (used + entry.size(), remaining - entry.size(), &rest[1..]);
            }
            // The next flush is likely to be as large as this one.
            let size = (CHAIN_HEADER + if rest.is_empty() { total } else { remaining })
                .min(zil::MAX_BLOCK);
            let next = allocate(
                &tree,
                &queue.allocator,
                txg,
                size,
                class,
                zil::successor_verifier(&current),
            )
            .await?;
            bytes[used..].fill(0);
            zil::seal_block(&mut bytes, used, &current, &next);
            note_vdevs(&mut vdevs, &current);
            blocks.push((std::mem::replace(&mut current, next), bytes));
        }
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
        Ok(true)
    }
}

fn note_vdevs(vdevs: &mut SmallVec<[VdevId; 4]>, pointer: &BlockPointer) {
    for dva in pointer.dvas() {
        if !vdevs.contains(&dva.vdev) {
            vdevs.push(dva.vdev);
        }
    }
}
