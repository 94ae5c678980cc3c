//! Acknowledging a write once its bytes are in the journal, and leaving the members to the commit.
//!
//! A staged write is one [`Patch`] for each block: a record that points into its txg's staging area.
//! Reads apply the patches over what lies beneath, a flush copies them into the intent log, and the
//! commit of their txg writes them back.
//!
//! Invariants:
//! - A txg's area is only appended to, and a patch is published after its bytes. So a reader needs
//!   no lock, and a crash of the server leaves no torn patch.
//! - The area is reused with its txg's table, once no request can be looking at either.
//! - The write-back's space is claimed before the acknowledgement, as if every block were a gang.
//! - Staging is optional: a write that lacks room for it goes to the members.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::admit::{FULL_LOAD, Ticket};
use super::changes::Content;
use super::streams::Stream;
use super::write::Purpose;
use super::{Pipeline, Record, Span, Volume};
use crate::error::Result;
use crate::format::{BlockId, Txg, VolumeOffset};
use crate::runtime::{self, Buffer};
use crate::space::{Priority, TXG_SLOTS, slot};

/// A write of this size makes good use of a member by itself.
const LONG_WRITE: usize = 128 << 10;
/// A volume that was flushed within this time is likely to be flushed again before the commit, so
/// that a staged write would be written twice.
const RECENT_FLUSH: Duration = Duration::from_millis(250);
/// Patches that a read may have to apply to a block in one txg, or one for each 4 KiB if that is more.
const MAX_DEPTH: usize = 64;
/// How long a commit may need for reading the blocks that its patches do not cover.
const READING_TIME: Duration = Duration::from_secs(6);

/// Bytes that replace part or all of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patch {
    /// Where the bytes are in the txg's area.
    pub at: u64,
    /// Where they go in the block.
    pub start: u32,
    pub length: u32,
    /// The txg's record beneath this one, plus one.
    pub beneath: u32,
    /// How many patches the block has in the txg, and the sum of their lengths up to its size.
    pub depth: u32,
    pub filled: u32,
    /// The copies of the block that space was claimed for.
    pub copies: u8,
    /// In an encrypted volume, the random counter at which the keystream for its bytes starts.
    pub counter: [u64; 2],
}

impl Patch {
    fn counter(&self) -> u128 {
        u128::from(self.counter[0]) << 64 | u128::from(self.counter[1])
    }

    pub(super) fn range(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.length as usize
    }
}

/// A patch, and what it belongs to.
#[derive(Clone, Copy, Debug)]
pub struct Staged {
    pub block: BlockId,
    pub txg: Txg,
    pub patch: Patch,
}

impl Staged {
    /// Applies it to `out`, which holds its block's bytes from `start` on.
    pub(super) fn apply(&self, volume: &Volume, start: usize, out: &mut [u8]) {
        let own = self.patch.range();
        let (from, to) = (own.start.max(start), own.end.min(start + out.len()));
        if from < to {
            let at = self.patch.at + (from - own.start) as u64;
            let out = &mut out[from - start..to - start];
            volume.pipeline.journal.read_staged(self.txg, at, out);
            if let Some(key) = volume.key() {
                key.staging.apply(self.patch.counter(), from - own.start, out);
            }
        }
    }
}

/// Whether the patches of one block leave nothing of it to be read.
pub(super) fn cover(patches: &[Staged], block_size: usize) -> bool {
    if patches.iter().map(|staged| staged.patch.length as usize).sum::<usize>() < block_size {
        return false;
    }
    let mut ranges: smallvec::SmallVec<[_; 8]> =
        patches.iter().map(|it| it.patch.range()).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    let extend =
        |end: usize, range: &Range<usize>| (range.start <= end).then(|| end.max(range.end));
    ranges.iter().try_fold(0, extend).is_some_and(|end| end >= block_size)
}

#[must_use]
pub struct StagingPause(Arc<Pipeline>);

impl Drop for StagingPause {
    fn drop(&mut self) {
        self.0.staging_pauses.fetch_sub(1, Relaxed);
    }
}

impl Pipeline {
    /// Bytes of the uncommitted txgs' staged writes.
    pub fn staged_bytes(&self) -> u64 {
        let (open, size) = (self.gate.open(), self.journal.area_size());
        let uncommitted = [open - 1, open].into_iter().filter(|&txg| txg > self.committed());
        uncommitted.map(|txg| self.tables[slot(txg)].load.staged.load(Relaxed).min(size)).sum()
    }

    /// The memory that the staging areas take.
    pub fn staging_size(&self) -> u64 {
        TXG_SLOTS as u64 * self.journal.area_size()
    }

    /// No txg that opens while the result lives gets a staged write.
    pub fn pause_staging(self: &Arc<Self>) -> StagingPause {
        self.staging_pauses.fetch_add(1, Relaxed);
        StagingPause(self.clone())
    }

    /// Entering a txg makes visible a pause that began before the txg opened.
    pub(super) fn may_stage(&self) -> bool {
        self.staging_pauses.load(Relaxed) == 0
    }

    fn staging_fullness(&self, txg: Txg, length: usize) -> u64 {
        let load = &self.tables[slot(txg)].load;
        let staged = load.staged.load(Relaxed) + length as u64;
        // One queue may report a block as filled before another has reported it as partial.
        let partial_blocks = load.partial_blocks.load(Relaxed).cast_signed().max(0);
        let reading = self.store.time_to_read(partial_blocks.cast_unsigned());
        (staged * FULL_LOAD / self.journal.area_size())
            .max((reading.as_micros() * u128::from(FULL_LOAD) / READING_TIME.as_micros()) as u64)
    }
}

impl Volume {
    /// Whether a write gains from being staged.
    pub(super) fn should_stage(
        &self,
        offset: VolumeOffset,
        length: usize,
        purpose: Purpose,
    ) -> bool {
        let (pipeline, store) = (&*self.pipeline, &*self.pipeline.store);
        let is_partial = !(offset.0 | length as u64).is_multiple_of(self.block_size as u64);
        // If the rest of the block turned out to be only on an absent member, the commit would have
        // to wait for that. A write that reads the block first can fail instead.
        let is_possible = purpose != Purpose::Relocation
            && 2 * length as u64 <= pipeline.journal.area_size()
            && pipeline.may_stage()
            && (!is_partial || store.has_all_members());
        if !is_possible {
            false
        } else if store.is_slow() {
            length < LONG_WRITE || !self.log.was_flushed_within(RECENT_FLUSH)
        } else {
            length < self.block_size && (purpose == Purpose::Owed || self.continues(offset, length))
        }
    }

    /// Whether a write goes on with a stream.
    fn continues(&self, offset: VolumeOffset, length: usize) -> bool {
        self.extend(self.pipeline.write_streams.take(self.dataset, offset), offset + length as u64)
    }

    /// As [`Self::continues`], which will give the same answer for this write.
    pub(super) fn would_continue(&self, Span { offset, length }: Span) -> bool {
        self.extend(self.pipeline.write_streams.peek(self.dataset, offset), offset + length as u64)
    }

    /// Notes a write that follows `before`, whose run counts writes. Two neighbours may be chance.
    fn extend(&self, before: Stream, end: VolumeOffset) -> bool {
        let run = before.run.saturating_add(1);
        self.pipeline.write_streams.put(self.dataset, end, Stream { run, ahead: 0 });
        run > 2
    }

    /// Waits for room in the open txg's area. Returns false if the write should not wait.
    pub(super) async fn await_staging_room(&self, length: usize) -> Result<bool> {
        let (pipeline, mut was_delayed) = (&*self.pipeline, false);
        let is_patient = length < LONG_WRITE && pipeline.store.is_slow();
        loop {
            let txg = pipeline.gate.open();
            let fullness = pipeline.staging_fullness(txg, length);
            pipeline.request_commit_at(txg, fullness);
            if !is_patient || !pipeline.must_wait(fullness, was_delayed) {
                return Ok(fullness < FULL_LOAD);
            }
            Box::pin(pipeline.wait_at(txg, fullness)).await?;
            was_delayed = true;
        }
    }

    /// The patch for part of a block, over what the txg has for that block already. Also gives
    /// the patch before it. It is `None` if the block has too many patches.
    fn next_patch(
        &self,
        txg: Txg,
        block: BlockId,
        mut patch: Patch,
    ) -> Option<(Patch, Option<Patch>)> {
        let changes = self.pipeline.changes(txg);
        patch.beneath = changes.find(&self.pending[slot(txg)], self.dataset, block);
        let Some(Content::Staged(old)) = changes.entry(patch.beneath).map(|it| it.content) else {
            return Some((patch, None));
        };
        let size = self.block_size as u32;
        let patch = match patch.range() == old.range() {
            true => Patch { at: patch.at, counter: patch.counter, ..old },
            false if patch.length == size => patch,
            false => {
                Patch { depth: old.depth + 1, filled: size.min(old.filled + patch.length), ..patch }
            }
        };
        let patch = Patch { copies: old.copies, ..patch };
        let is_shallow = patch.depth as usize <= MAX_DEPTH.max(self.block_size >> 12);
        is_shallow.then_some((patch, Some(old)))
    }

    /// Stages an admitted write, unless room is lacking. The caller has its blocks locked.
    pub(super) fn stage(
        &self,
        ticket: &Ticket<'_>,
        blocks: Range<u64>,
        offset: VolumeOffset,
        data: &[u8],
    ) -> bool {
        let (pipeline, txg) = (&*self.pipeline, ticket.hold.txg);
        let (load, reserve) = (&pipeline.tables[slot(txg)].load, &pipeline.lease_queues.reserve);
        let mut credit = self.credit(ticket.queue, txg);
        let at = credit.take_staging(load, pipeline.journal.area_size(), data.len() as u64);
        let Some(at) = at.filter(|_| pipeline.may_stage()) else { return false };
        let (copies, price) = self.budget.load().rates.write_back();
        let patches = blocks.clone().map(|block| {
            let (part, start) = self.part_of(BlockId(block), offset, data.len());
            let (at, start, length) = (at + part.start as u64, start as u32, part.len() as u32);
            let counter = self.key().map_or([0; 2], |_| [runtime::random(), runtime::random()]);
            let patch =
                Patch { at, start, length, beneath: 0, depth: 1, filled: length, copies, counter };
            self.next_patch(txg, BlockId(block), patch)
        });
        let Some(patches) = patches.collect::<Option<smallvec::SmallVec<[_; 8]>>>() else {
            return false;
        };
        let new_blocks = patches.iter().filter(|(_, old)| old.is_none()).count() as u64;
        if !credit.claim(reserve, price * new_blocks, Priority::Growth) {
            return false;
        }
        // The journal is a file, which outlives the key and may be swapped out.
        let encrypted = self.key().map(|key| {
            let mut bytes = Buffer::padded(data, data.len());
            for (patch, _) in &patches {
                let own = &mut bytes[(patch.at - at) as usize..][..patch.length as usize];
                key.staging.apply(patch.counter(), 0, own);
            }
            bytes
        });
        pipeline.journal.write_staged(txg, at, encrypted.as_deref().unwrap_or(data));
        for (index, (block, (patch, old))) in blocks.zip(patches).enumerate() {
            let is_partial = |patch: Patch| (patch.filled as usize) < self.block_size;
            let change = i64::from(is_partial(patch)) - i64::from(old.is_some_and(is_partial));
            credit.count_partial_blocks(load, change);
            let (first, content) = (BlockId(block), Content::Staged(patch));
            self.publish(
                ticket,
                index,
                &Record { dataset: self.dataset, first, shift: 0, content },
            );
        }
        pipeline.ever_staged.add(data.len() as u64);
        true
    }
}
