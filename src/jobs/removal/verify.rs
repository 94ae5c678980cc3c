//! Verifying every block of a copied vdev at its new address, before the vdev is removed.
//!
//! Blocks are read through the vdev tree as it will be after the removal, on every side of every
//! mirror. A bad one is rewritten from any good copy, old or new, and read once more. One whose
//! checksum cannot be verified is compared with the source instead. Damage copied from the source
//! does not count as errors of the destination's members.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use smallvec::SmallVec;

use super::copy::complete_sides;
use super::task::{Rate, WorkerContext, batch_size};
use super::traversal::Traversal;
use crate::block::Store;
use crate::error::{Context, Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::{ObjectId, VdevId};
use crate::limits::Limits;
use crate::runtime::{self, Buffer, join_all, join_bounded};
use crate::vdev::{Class, Effort, Extent, Leaf, Node, Tree};

/// Neighbours are read as one transfer of up to `MAX_RUN`, across gaps of up to `MAX_GAP`.
const MAX_RUN: u64 = 1 << 20;
const MAX_GAP: u64 = 32 << 10;
const WIDTH: usize = 16;
/// The largest block that the format allows.
const MAX_BLOCK: u64 = 16 << 20;
/// Attempts before a block that gives read errors counts as lost.
const READ_TRIES: u32 = 4;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Verifier {
    pub store: Arc<Store>,
    pub limits: Limits,
    pub vdev: VdevId,
    pub rate: Rate,
    /// The indirect vdev that will replace the source.
    pub indirect: Node,
    pub traversal: RefCell<Traversal>,
    /// Bytes that the verified blocks took on the vdev.
    pub verified: Cell<u64>,
    /// Blocks with no good copy, and the datasets that they are in.
    pub lost: RefCell<(u64, BTreeSet<ObjectId>)>,
}

/// One copy of a block, of which some part is on the vdev.
#[derive(Clone)]
struct BlockCopy<'a> {
    /// The index of its block in the batch.
    index: usize,
    pointer: &'a BlockPointer,
    /// The extent in the block pointer. `pieces` is where that resolves to after the removal.
    named: Extent,
    pieces: SmallVec<[Extent; 2]>,
}

/// Covers all the pieces with few transfers, in disk order.
fn runs(copies: &[BlockCopy<'_>]) -> Vec<Extent> {
    let mut runs: Vec<_> = copies.iter().flat_map(|copy| &copy.pieces).copied().collect();
    runs.sort_unstable();
    runs.dedup_by(|next, run| {
        let (Range { start, end }, more) = (run.range(), next.range());
        let is_near = more.start <= end + MAX_GAP && more.end <= start + MAX_RUN;
        let is_joined = run.vdev == next.vdev && (more.start < end || is_near);
        if is_joined {
            run.length = end.max(more.end) - start;
        }
        is_joined
    });
    runs
}

impl Verifier {
    pub async fn run(&self, context: &WorkerContext) -> Result<()> {
        let mut tries = 1;
        while self.traversal.borrow().current().is_some() {
            // Holding the txg keeps freed blocks from being reused; a repair would overwrite their
            // new contents.
            match context.holding(async |_| self.verify_chunk(tries == READ_TRIES).await).await? {
                Some(bytes) => {
                    tries = 1;
                    context.pause(bytes).await?;
                }
                None => {
                    tries += 1;
                    runtime::timeout(RETRY_INTERVAL, context.wait(|| false)).await;
                }
            }
        }
        context.flush().await
    }

    /// Returns the bytes read, or `None` to retry because a read error may have been transient.
    async fn verify_chunk(&self, is_last_try: bool) -> Result<Option<u64>> {
        let Some(objset) = self.traversal.borrow().current() else { return Ok(Some(0)) };
        let read_errors = || -> u64 {
            self.store.tree().leaves().map(|leaf| leaf.state.read_errors.load(Relaxed)).sum()
        };
        let (errors_before, verified_before) = (read_errors(), self.verified.get());
        let chunk = objset.walk(&self.store, self.vdev, batch_size(&self.rate), &self.limits).await;
        let pointers: Vec<_> = chunk.found.iter().map(|visit| visit.pointer).collect();
        let mut lost = self.check(&pointers).await?;
        lost.extend((0..pointers.len()).filter(|&index| chunk.found[index].error.is_some()));
        if !lost.is_empty() {
            self.check_members().await?;
            if !is_last_try && read_errors() != errors_before {
                self.verified.set(verified_before);
                return Ok(None);
            }
        }
        for visit in lost.into_iter().map(|index| &chunk.found[index]) {
            self.store.report(visit.place, visit.pointer.birth());
            let (count, datasets) = &mut *self.lost.borrow_mut();
            *count += 1;
            datasets.insert(objset.dataset);
        }
        self.traversal.borrow_mut().advance(&chunk);
        Ok(Some(pointers.iter().map(|pointer| pointer.psize() as u64).sum()))
    }

    /// Fails if a vdev does not answer, since a failed read then says nothing about the data.
    async fn check_members(&self) -> Result<()> {
        for top in self.store.tree().concrete().filter(|top| top.class() != Class::Log) {
            if !top.answers().await {
                return Err(Error::NoReplicas).at(|| top.name());
            }
        }
        Ok(())
    }

    /// Verifies and repairs some blocks. Returns the indexes of those that have no good copy, and
    /// fails if a destination does not read back what was written to it.
    async fn check(&self, pointers: &[BlockPointer]) -> Result<BTreeSet<usize>> {
        let present = self.store.tree();
        let mut root = present.root.clone();
        root.children[self.vdev.0 as usize] = self.indirect.clone();
        let future = Tree::new(root)?;
        let (mut copies, mut lost) = (Vec::new(), BTreeSet::new());
        let mut unverifiable = Vec::new();
        for (index, pointer) in pointers.iter().enumerate() {
            let is_sound = match pointer.validate() {
                Err(_) => false,
                Ok(()) if !Store::has_checksum(pointer) => {
                    unverifiable.push(index);
                    true
                }
                Ok(()) if pointer.is_gang() => self.check_gang(&present, &future, pointer).await,
                Ok(()) => self.list_copies(&future, index, pointer, &mut copies).is_ok(),
            };
            lost.extend((!is_sound).then_some(index));
        }
        let comparisons =
            unverifiable.iter().map(|&index| self.compare(&present, &future, &pointers[index]));
        for (&index, is_sound) in unverifiable.iter().zip(join_bounded(WIDTH, comparisons).await) {
            lost.extend((!is_sound?).then_some(index));
        }
        let bad = self.find_bad(&future, copies).await?;
        let repairs = bad.iter().map(|copy| self.repair(&present, &future, copy));
        let mut repaired = Vec::new();
        for (copy, is_repaired) in bad.iter().zip(join_bounded(WIDTH, repairs).await) {
            match is_repaired? {
                true => repaired.push(copy.clone()),
                false => _ = lost.insert(copy.index),
            }
        }
        match self.find_bad(&future, repaired).await?.first() {
            Some(copy) => Err(Error::Checksum)
                .at(|| format!("reading back what was just written to {}", copy.pieces[0])),
            None => Ok(lost),
        }
    }

    fn list_copies<'a>(
        &self,
        future: &Tree,
        index: usize,
        pointer: &'a BlockPointer,
        copies: &mut Vec<BlockCopy<'a>>,
    ) -> Result<()> {
        for dva in pointer.dvas() {
            let (named, mut held) =
                (future.transfer(dva, pointer.psize(), pointer.physical_birth())?, 0);
            let count = |hop: Extent| held += if hop.vdev == self.vdev { hop.length } else { 0 };
            let pieces = future.resolve(named, count)?;
            if held > 0 {
                self.verified.update(|bytes| bytes + held);
                copies.push(BlockCopy { index, pointer, named, pieces });
            }
        }
        Ok(())
    }

    /// The copies that are unreadable or corrupt on some working member.
    async fn find_bad<'a>(
        &self,
        future: &Tree,
        mut copies: Vec<BlockCopy<'a>>,
    ) -> Result<Vec<BlockCopy<'a>>> {
        let mut bad = Vec::new();
        let sides_of = |vdev| -> Result<Vec<&Leaf>> {
            let top = future.top(vdev)?;
            let sides: Vec<_> = top.leaves().filter(|leaf| leaf.is_working()).collect();
            if sides.is_empty() { Err(Error::NoReplicas).at(|| top.name()) } else { Ok(sides) }
        };
        let mut side = 0;
        while !copies.is_empty() {
            let runs = runs(&copies);
            let reads = runs.iter().map(async |run| {
                let (sides, mut bytes) = (sides_of(run.vdev)?, Buffer::new(run.length as usize));
                let read =
                    sides[side % sides.len()].start_read(Leaf::position(run.offset.0), &mut bytes);
                Ok((read.finish_read().await.is_ok().then_some(bytes), sides.len()))
            });
            let read = join_bounded(WIDTH, reads).await.into_iter().collect::<Result<Vec<_>>>()?;
            let run_of = |piece: &Extent| {
                runs.partition_point(|run| (run.vdev, run.offset) <= (piece.vdev, piece.offset)) - 1
            };
            let bytes_of = |piece: &Extent| {
                let run = run_of(piece);
                let skip = (piece.offset.0 - runs[run].offset.0) as usize;
                Some(&read[run].0.as_ref()?[skip..][..piece.length as usize])
            };
            side += 1;
            for (count, copy) in std::mem::take(&mut copies).into_iter().enumerate() {
                let BlockCopy { pointer, pieces, .. } = &copy;
                let matches = |block: &[u8]| self.store.matches(pointer, &block[..pointer.psize()]);
                let is_good =
                    match pieces.iter().map(bytes_of).collect::<Option<SmallVec<[_; 2]>>>() {
                        Some(parts) if parts.len() == 1 => matches(parts[0]),
                        Some(parts) => matches(&parts.concat()),
                        None => false,
                    };
                if !is_good {
                    bad.push(copy);
                } else if pieces.iter().any(|piece| side < read[run_of(piece)].1) {
                    copies.push(copy);
                }
                if count % 64 == 63 {
                    runtime::yield_now().await;
                }
            }
        }
        Ok(bad)
    }

    /// Returns false if no good copy is left.
    async fn repair(&self, present: &Tree, future: &Tree, copy: &BlockCopy<'_>) -> Result<bool> {
        let BlockCopy { pointer, named, .. } = *copy;
        // Try the destination too: the source may have been corrupted since it was copied.
        for (tree, effort) in [(present, Effort::Normal), (future, Effort::Speculative)] {
            if let Ok((good, _)) = self.store.read_stored(tree, pointer, effort).await {
                let padded = Buffer::padded(&good[..pointer.psize()], named.length as usize);
                future.rewrite(named, &padded, pointer.physical_birth()).await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Makes the copy of a block the same as the source. Returns false if the source cannot be
    /// read, or its sides differ, since nothing says which of them is right.
    async fn compare(&self, present: &Tree, future: &Tree, pointer: &BlockPointer) -> Result<bool> {
        let read = async |leaf: &Leaf, at: Extent| {
            let mut bytes = Buffer::new(at.length as usize);
            let read = leaf.start_read(Leaf::position(at.offset.0), &mut bytes).finish_read().await;
            read.ok().map(|()| bytes)
        };
        let Ok(extents) = self.store.extents(present, pointer).await else { return Ok(false) };
        let sides = complete_sides(present.top(self.vdev)?);
        for extent in extents {
            let pieces = present.resolve(extent, |_| {})?;
            for piece in pieces.into_iter().filter(|piece| piece.vdev == self.vdev) {
                if piece.length > MAX_BLOCK {
                    return Ok(false);
                }
                self.verified.update(|bytes| bytes + piece.length);
                let held = join_all(sides.iter().map(|leaf| read(leaf, piece))).await;
                let mut held = held.iter().flatten().map(|bytes| &**bytes);
                let Some(right) = held.next().filter(|&first| held.all(|other| other == first))
                else {
                    return Ok(false);
                };
                let (mut start, mut is_same) = (0, true);
                for copy in future.resolve(piece, |_| {})? {
                    let part = &right[start..][..copy.length as usize];
                    for leaf in future.top(copy.vdev)?.leaves().filter(|leaf| leaf.is_working()) {
                        is_same &= read(leaf, copy).await.is_some_and(|bytes| *bytes == *part);
                    }
                    start += part.len();
                }
                if !is_same {
                    future.rewrite(piece, right, pointer.physical_birth()).await?;
                }
            }
        }
        Ok(true)
    }

    /// Gang blocks are rare, so they are left to the block layer, which repairs within one vdev
    /// tree.
    async fn check_gang(&self, present: &Tree, future: &Tree, pointer: &BlockPointer) -> bool {
        let is_whole_in = async |tree| {
            let read = self.store.read_stored(tree, pointer, Effort::Thorough).await;
            read.is_ok_and(|(_, findings)| findings.unrepaired == 0)
        };
        let copy_again = async {
            for extent in self.store.extents(present, pointer).await? {
                let pieces = present.resolve(extent, |_| {})?;
                for piece in pieces.into_iter().filter(|piece| piece.vdev == self.vdev) {
                    let (mut bytes, birth) =
                        (Buffer::new(piece.length as usize), pointer.physical_birth());
                    present
                        .top(piece.vdev)?
                        .read_unverified(piece.offset, &mut bytes, birth)
                        .await?;
                    future.rewrite(piece, &bytes, birth).await?;
                }
            }
            Result::<()>::Ok(())
        };
        is_whole_in(future).await
            || (self.store.read_stored(present, pointer, Effort::Thorough).await.is_ok()
                && copy_again.await.is_ok()
                && is_whole_in(future).await)
    }
}
