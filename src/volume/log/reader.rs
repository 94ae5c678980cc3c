//! Reading a log, ours or OpenZFS's: to claim it, free it or replay it.
//!
//! A log ends at the first block that is not there, or at the first record
//! whose data is not. A member that fails to read is not the end, but an error:
//! taking it for the end would drop writes that were flushed. For the same reason, a replay takes a
//! claimed log for damaged only if every member that could have the missing block is there.

use std::collections::HashSet;
use std::time::Duration;

use crate::block::{Key, Store};
use crate::dataset::zvol;
use crate::error::{Context, Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::zil::{self, Body, CLAIM_SEQUENCE_VALID, ZilHeader};
use crate::format::{Txg, VolumeOffset};
use crate::runtime::{self, Buffer};
use crate::vdev::{Class, Effort, Leaf, Tree};
use crate::volume::write::Purpose;
use crate::volume::{Queue, SECTOR, Volume};

pub(super) enum Item<'a> {
    Block(BlockPointer),
    Record(zil::Record<'a>),
}

/// A block as it is stored, or `None` if it never reached the disks.
pub(super) async fn read_if_written(
    store: &Store,
    tree: &Tree,
    pointer: &BlockPointer,
) -> Result<Option<Buffer>> {
    let is_reachable = || {
        pointer
            .dvas()
            .any(|dva| tree.top(dva.vdev).is_ok_and(|top| top.is_whole_with(Leaf::is_working)))
    };
    // A missing log vdev ends the log. If that was not allowed, the import has already failed.
    let is_on_log = tree.top(pointer.dva(0).vdev).is_ok_and(|top| top.class() == Class::Log);
    if is_on_log && !is_reachable() {
        return Ok(None);
    }
    match store.read_stored(tree, pointer, Effort::Speculative).await {
        Ok((bytes, _)) => Ok(Some(bytes)),
        Err(error) if matches!(error.root(), Error::Io(_) | Error::Unsupported(_)) => Err(error),
        Err(error) if error.is_transient() && !is_reachable() => Err(error),
        Err(_) => Ok(None),
    }
}

/// A block of the log, decrypted if there is a key, and the pointer with which to take it apart.
pub(super) async fn read_log_block(
    store: &Store,
    key: Option<&Key>,
    pointer: &BlockPointer,
) -> Result<Option<(Buffer, BlockPointer)>> {
    let Some(mut bytes) = read_if_written(store, &store.tree(), pointer).await? else {
        return Ok(None);
    };
    let opened = key.map_or(Ok(*pointer), |key| key.open_log(pointer, &mut bytes))?;
    Ok(Some((bytes, opened)))
}

/// Rewrites a claimed block unchanged. A power cut may have left it on only some members, and the
/// log must not get shorter when one of those fails.
pub async fn complete(store: &Store, tree: &Tree, pointer: &BlockPointer) -> Result<()> {
    let is_spread = pointer.dvas().count() > 1
        || tree.top(pointer.dva(0).vdev).is_ok_and(|top| top.leaves().count() > 1);
    if is_spread
        && !pointer.is_gang()
        && let Some(stored) = read_if_written(store, tree, pointer).await?
    {
        Store::write_copies(tree, pointer, &stored[..pointer.psize()]).await?;
    }
    Ok(())
}

/// Visits each block, the unwritten last one too, and then its records, while `visit` says to go on.
pub(super) async fn walk(
    store: &Store,
    key: Option<&Key>,
    header: &ZilHeader,
    mut visit: impl AsyncFnMut(Item<'_>) -> Result<bool>,
) -> Result<()> {
    let is_claimed = header.claim_txg != Txg(0);
    let last_block = if is_claimed { header.claim_block_sequence } else { u64::MAX };
    let last_record = if is_claimed && header.flags & CLAIM_SEQUENCE_VALID != 0 {
        header.claim_record_sequence
    } else {
        u64::MAX
    };
    let mut pointer = header.log;
    while !pointer.is_hole()
        && !pointer.is_embedded()
        && pointer.checksum().0[3] <= last_block
        && visit(Item::Block(pointer)).await?
    {
        let Some((bytes, opened)) = read_log_block(store, key, &pointer).await? else { break };
        let Some((next, records)) = zil::decode_block(&bytes, &opened) else { break };
        for record in records {
            let Some(record) = record.ok().filter(|record| record.sequence <= last_record) else {
                return Ok(());
            };
            if !visit(Item::Record(record)).await? {
                return Ok(());
            }
        }
        pointer = next;
    }
    Ok(())
}

/// As [`walk`], for a claimed log's records that are to be replayed. If the log ends before the last
/// record that the claim read, it gives the last that it could read.
pub(super) async fn walk_claimed(
    store: &Store,
    key: Option<&Key>,
    header: &ZilHeader,
    mut visit: impl AsyncFnMut(Item<'_>) -> Result<bool>,
) -> Result<Option<u64>> {
    let (mut block, mut seen, mut goes_on) = (header.log, 0, true);
    walk(store, key, header, async |item| {
        match &item {
            Item::Block(pointer) => block = *pointer,
            Item::Record(record) => seen = record.sequence,
        }
        goes_on = visit(item).await?;
        Ok(goes_on)
    })
    .await?;
    if !goes_on || !header.has_records_after(seen) {
        return Ok(None);
    }
    let tree = store.tree();
    let mut members = tree.top(block.dva(0).vdev).into_iter().flat_map(|top| top.leaves());
    match members.find(|leaf| !leaf.is_working()) {
        Some(away) => Err(Error::NoReplicas).at(|| {
            format!(
                "only {} may have the rest of its flushed writes. Bring that back, or give them up \
                 with 'zublk pool import -m'",
                away.path
            )
        }),
        None => Ok(Some(seen)),
    }
}

/// What a log consists of.
#[derive(Default)]
pub struct LogContents {
    pub blocks: Vec<BlockPointer>,
    /// The data that it points to, and that no committed txg knew of when it was claimed.
    pub data: Vec<BlockPointer>,
    pub records: u64,
    pub last_record: u64,
    /// The blocks that its records clone. A claimed log holds a reference for each of these pointers.
    pub cloned: Vec<BlockPointer>,
    /// Those of them whose records are of committed txgs, so that the block may have been freed since.
    pub cloned_earlier: Vec<BlockPointer>,
}

impl LogContents {
    /// The header of the log once `claim_txg` has claimed it.
    pub fn claimed(&self, header: &ZilHeader, claim_txg: Txg) -> ZilHeader {
        let needs_replay = self.records > 0 || self.blocks.len() > 1;
        ZilHeader {
            claim_txg,
            claim_block_sequence: self.blocks.last().map_or(0, |last| last.checksum().0[3]),
            claim_record_sequence: self.last_record,
            flags: header.flags
                | CLAIM_SEQUENCE_VALID
                | if needs_replay { zil::REPLAY_NEEDED } else { 0 },
            ..header.clone()
        }
    }
}

/// Only data that a committed txg has stored can have been cloned.
fn is_clone_source(tree: &Tree, pointer: &BlockPointer, first_txg: Txg) -> bool {
    let first = pointer.dva(0);
    pointer.can_be_cloned()
        && pointer.validate().is_ok()
        && pointer.physical_birth() < first_txg
        && tree.top(first.vdev).is_ok_and(|top| first.offset.0 < top.asize)
}

/// `first_txg` is the first that was not committed. An unclaimed log also ends
/// at a block of that txg or later that `can_claim` turns down.
pub async fn read_log(
    store: &Store,
    header: &ZilHeader,
    first_txg: Txg,
    mut can_claim: impl AsyncFnMut(&BlockPointer) -> Result<bool>,
) -> Result<LogContents> {
    let is_claimed = header.claim_txg != Txg(0);
    let first_txg = if is_claimed { header.claim_txg } else { first_txg };
    let tree = store.tree();
    let (mut contents, mut seen) = (LogContents::default(), HashSet::new());
    walk(store, None, header, async |item| {
        match item {
            Item::Block(pointer) => {
                if !seen.insert(pointer.dva(0))
                    || (!is_claimed && pointer.birth() >= first_txg && !can_claim(&pointer).await?)
                {
                    return Ok(false);
                }
                contents.blocks.push(pointer);
            }
            Item::Record(record) => {
                if let Body::Indirect { pointer, .. } = record.body
                    && pointer.birth() >= first_txg
                    && !pointer.is_hole()
                    && !pointer.is_embedded()
                    && seen.insert(pointer.dva(0))
                {
                    if !is_claimed
                        && (read_if_written(store, &tree, &pointer).await?.is_none()
                            || !can_claim(&pointer).await?)
                    {
                        return Ok(false);
                    }
                    contents.data.push(pointer);
                }
                if let Body::CloneRange { mut pointers, .. } = record.body {
                    pointers.retain(|pointer| !pointer.is_hole() && !pointer.is_embedded());
                    if !pointers.iter().all(|pointer| is_clone_source(&tree, pointer, first_txg)) {
                        return Ok(false);
                    }
                    contents
                        .cloned_earlier
                        .extend(pointers.iter().filter(|_| record.txg < first_txg));
                    contents.cloned.append(&mut pointers);
                }
                (contents.records, contents.last_record) = (contents.records + 1, record.sequence);
            }
        }
        Ok(true)
    })
    .await?;
    Ok(contents)
}

impl Volume {
    /// Applies a claimed log as ordinary writes, from the record after `last`, and advances `last`.
    /// Returns false if it stopped at the time `until`. Repeating a replay is harmless while the
    /// log exists.
    pub async fn replay(
        &self,
        queue: &Queue,
        header: &ZilHeader,
        last: &mut u64,
        until: Option<Duration>,
    ) -> Result<bool> {
        let mut is_late = false;
        let cut_at = walk_claimed(&self.pipeline.store, self.key(), header, async |item| {
            let Item::Record(record) = item else { return Ok(true) };
            if record.txg >= header.claim_txg && record.sequence > *last {
                for body in record.body.into_writes(self.block_size as u64) {
                    self.replay_record(queue, body)
                        .await
                        .at(|| format!("log record {}", record.sequence))?;
                }
                *last = record.sequence;
                is_late = until.is_some_and(|until| runtime::now() >= until);
            }
            Ok(!is_late)
        })
        .await?;
        if let Some(seen) = cut_at {
            damaged!(
                "the log cannot be read past record {seen} of {}",
                header.claim_record_sequence
            );
        }
        Ok(!is_late)
    }

    async fn replay_record(&self, queue: &Queue, body: Body<'_>) -> Result<()> {
        let store = &self.pipeline.store;
        let mut block;
        let (object, offset, length, data) = match body {
            Body::Copied { object, offset, data } => {
                (object, offset, data.len() as u64, Some(data))
            }
            Body::Truncate { object, offset, length } => (object, offset, length, None),
            Body::Indirect { object, offset, pointer, .. } => {
                block = Buffer::new(self.block_size);
                store.read_with(self.key(), &store.tree(), &pointer, &mut block).await?;
                (object, offset - offset % block.len() as u64, block.len() as u64, Some(&*block))
            }
            Body::CloneRange { .. } | Body::Other { .. } => {
                damaged!("a volume's log has a record that is not a write or a discard")
            }
        };
        // The volume may have shrunk in the txg that was lost.
        let length = length.min(self.size().saturating_sub(offset));
        let is_aligned = (offset | length).is_multiple_of(SECTOR);
        if object != zvol::DATA || !(is_aligned || data.is_some()) {
            damaged!("a log record changes {length} bytes at {offset} of object {object}");
        }
        match data {
            _ if length == 0 => Ok(()),
            // OpenZFS cuts a write at whichever byte fills its log block.
            Some(data) if !is_aligned => {
                let start = offset - offset % SECTOR;
                let end = (offset + length).next_multiple_of(SECTOR);
                let mut sectors = Buffer::new((end - start) as usize);
                self.read(VolumeOffset(start), &mut sectors).await?;
                sectors[(offset - start) as usize..][..length as usize]
                    .copy_from_slice(&data[..length as usize]);
                self.store(queue, VolumeOffset(start), &sectors, Purpose::Owed).await
            }
            Some(data) => {
                self.store(queue, VolumeOffset(offset), &data[..length as usize], Purpose::Owed)
                    .await
            }
            None => self.erase(queue, VolumeOffset(offset), length, Purpose::Owed).await,
        }
    }
}
