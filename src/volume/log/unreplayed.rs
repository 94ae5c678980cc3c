//! Serving a volume whose log cannot be replayed yet, for lack of space.
//!
//! Invariants:
//! - A read sees the volume as it will be after the replay, however far that has got.
//! - The volume takes no change, which the replay would undo, and starts no new log.
//! - The log's blocks stay allocated until the volume has dropped this view, or for two txgs more.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::reader::{Item, read_log_block, walk_claimed};
use crate::dataset::zvol;
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::format::block_pointer::BlockPointer;
use crate::format::zil::{self, Body, ZilHeader};
use crate::runtime::{self, Buffer};
use crate::space::{Priority, Reserve};
use crate::volume::Volume;

const POLL: Duration = Duration::from_millis(10);
/// Between tries at a log that cannot be read.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
enum Source {
    Zeros,
    Block(BlockPointer),
    /// The record with this number, in this block of the log.
    Copy(BlockPointer, u64),
}

pub struct Unreplayed {
    pub header: ZilHeader,
    /// The last record that has been replayed.
    pub replayed: AtomicU64,
    /// The last record that could be read when the log was indexed.
    pub end: u64,
    /// Why the replay could not read on, and when it tries again.
    failure: Mutex<Option<(Error, Duration)>>,
    /// The pool's unallocated bytes when the replay last ran out of space.
    stalled_at: AtomicU64,
    /// The newest contents of each range of bytes, by its start, with its end. They are disjoint.
    ranges: BTreeMap<u64, (u64, Source)>,
}

impl Unreplayed {
    fn insert(&mut self, range: Range<u64>, source: Source) {
        for cut in [range.start, range.end] {
            let before = self.ranges.range_mut(..cut).next_back();
            if let Some((_, (end, source))) = before.filter(|(_, (end, _))| *end > cut) {
                let rest = (std::mem::replace(end, cut), *source);
                self.ranges.insert(cut, rest);
            }
        }
        self.ranges.extract_if(range.clone(), |_, _| true).for_each(drop);
        if !range.is_empty() {
            self.ranges.insert(range.start, (range.end, source));
        }
    }

    pub fn stall(&self, reserve: &Reserve) {
        self.stalled_at.store(reserve.unallocated(), SeqCst);
    }

    pub fn set_failure(&self, error: Option<Error>) {
        *self.failure.lock() = error.map(|error| (error, runtime::now() + RETRY));
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|(error, _)| error.clone())
    }

    pub fn is_due(&self, reserve: &Reserve) -> bool {
        self.has_room(reserve)
            && self.failure.lock().as_ref().is_none_or(|(_, retry)| runtime::now() >= *retry)
    }

    /// Whether space has been freed or added since the replay ran out of it.
    fn has_room(&self, reserve: &Reserve) -> bool {
        let needed = self.stalled_at.load(SeqCst).max(reserve.floor(Priority::Owed));
        reserve.unallocated() > needed + reserve.slop() / 16
    }
}

impl Volume {
    /// Reads a claimed log, of which the records up to `replayed` have been applied.
    pub async fn index_log(&self, header: &ZilHeader, replayed: u64) -> Result<Unreplayed> {
        let mut index = Unreplayed {
            header: header.clone(),
            replayed: replayed.into(),
            end: replayed,
            failure: Mutex::default(),
            stalled_at: AtomicU64::default(),
            ranges: BTreeMap::new(),
        };
        let (mut block, size) = (BlockPointer::HOLE, self.block_size as u64);
        walk_claimed(&self.pipeline.store, self.key(), header, async |item| {
            let record = match item {
                Item::Block(pointer) => {
                    block = pointer;
                    return Ok(true);
                }
                Item::Record(record) => record,
            };
            if record.txg < header.claim_txg || record.sequence <= replayed {
                return Ok(true);
            }
            for body in record.body.into_writes(size) {
                let (object, start, length, source) = match body {
                    Body::Copied { object, offset, data } => {
                        (object, offset, data.len() as u64, Source::Copy(block, record.sequence))
                    }
                    Body::Indirect { object, offset, pointer, .. } => {
                        (object, offset - offset % size, size, Source::Block(pointer))
                    }
                    Body::Truncate { object, offset, length } => {
                        (object, offset, length, Source::Zeros)
                    }
                    // The replay ends here too.
                    Body::CloneRange { .. } | Body::Other { .. } => return Ok(false),
                };
                if object != zvol::DATA {
                    return Ok(false);
                }
                index.insert(start..start.saturating_add(length), source);
            }
            index.end = record.sequence;
            Ok(true)
        })
        .await?;
        Ok(index)
    }

    pub fn set_unreplayed(&self, unreplayed: Option<Arc<Unreplayed>>) {
        let is_waiting = unreplayed.is_some();
        if is_waiting || self.is_unreplayed() {
            self.log.unreplayed.store(unreplayed);
            self.log.is_unreplayed.store(is_waiting, SeqCst);
        }
    }

    pub(in crate::volume) fn is_unreplayed(&self) -> bool {
        self.log.is_unreplayed.load(SeqCst)
    }

    /// Waits for the replay to end, unless it cannot go on.
    pub(in crate::volume) async fn await_replay(&self) -> Result<()> {
        while let Some(unreplayed) = self.log.unreplayed.load_full() {
            self.check_open()?;
            self.pipeline.check_may_wait()?;
            unreplayed.failure().map_or(Ok(()), Err)?;
            if !unreplayed.has_room(&self.pipeline.lease_queues.reserve)
                && !self.pipeline.is_freeing.load(Relaxed)
            {
                return Err(Error::NoSpace);
            }
            runtime::sleep(POLL).await;
        }
        Ok(())
    }

    /// Applies the log's writes to the data read at `offset`. The caller holds a txg open.
    pub(in crate::volume) async fn overlay(
        &self,
        unreplayed: &Unreplayed,
        offset: VolumeOffset,
        out: &mut [u8],
    ) -> Result<()> {
        let (store, wanted) = (&self.pipeline.store, offset.0..offset.0 + out.len() as u64);
        let ranges = unreplayed.ranges.range(..wanted.end).rev();
        for (&start, &(end, source)) in ranges.take_while(|(_, (end, _))| *end > wanted.start) {
            let (start, end) = (start.max(wanted.start), end.min(wanted.end));
            let part = &mut out[(start - wanted.start) as usize..(end - wanted.start) as usize];
            match source {
                Source::Zeros => part.fill(0),
                Source::Block(pointer) => {
                    let mut block = Buffer::new(self.block_size);
                    store.read_with(self.key(), &store.tree(), &pointer, &mut block).await?;
                    part.copy_from_slice(&block[start as usize % self.block_size..][..part.len()]);
                }
                Source::Copy(pointer, sequence) => {
                    let block = read_log_block(store, self.key(), &pointer).await?;
                    let copied = block.as_ref().and_then(|(block, opened)| {
                        let mut records = zil::decode_block(block, opened)?.1.flatten();
                        match records.find(|record| record.sequence == sequence)?.body {
                            Body::Copied { offset, data, .. } => {
                                data.get(start.checked_sub(offset)? as usize..)?.get(..part.len())
                            }
                            _ => None,
                        }
                    });
                    part.copy_from_slice(copied.ok_or(Error::Checksum)?);
                }
            }
        }
        Ok(())
    }
}
