//! Reading blocks. Nothing leaves here without having matched its checksum.
//!
//! With a key, nothing leaves without having matched its MAC either. Without one, blocks that are not
//! encrypted can still be read.

use std::sync::Arc;

use smallvec::SmallVec;

use super::cache::Miss;
use super::{Cached, Key, Store};
use crate::error::{Context, Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::{self, Checksum, ChecksumKind};
use crate::format::compress::{self, Compression};
use crate::format::object_type::ObjectType;
use crate::format::{byteswap, crypt};
use crate::runtime::{Buffer, Output, join_bounded, join_each};
use crate::vdev::{Effort, Extent, Fetch, Findings, Top, Tree};

/// The stretch of a vdev in which siblings are read together.
const SIBLING_BYTES: u64 = 256 << 10;
/// Reads under way of blocks that cannot share a transfer.
const SINGLE_READS: usize = 32;

/// Verifies the embedded checksum of a log block or gang header, which also shows that the block
/// belongs at this location.
pub(super) fn has_valid_embedded_checksum(
    pointer: &BlockPointer,
    kind: ChecksumKind,
    block: &[u8],
    verifier: Checksum,
) -> bool {
    match pointer.has_mac() {
        true => checksum::verify_halved(kind, block, verifier),
        false => checksum::verify_embedded(kind, block, verifier),
    }
}

impl Store {
    pub fn has_checksum(pointer: &BlockPointer) -> bool {
        !matches!(pointer.checksum_kind(), Ok(ChecksumKind::Off | ChecksumKind::NoParity))
    }

    /// Whether `block`, of the pointer's physical size, is what was written.
    pub fn matches(&self, pointer: &BlockPointer, block: &[u8]) -> bool {
        let Ok(kind) = pointer.checksum_kind() else { return false };
        match kind {
            _ if !Self::has_checksum(pointer) => true,
            _ if kind.is_embedded() => {
                has_valid_embedded_checksum(pointer, kind, block, pointer.checksum())
            }
            _ => {
                let actual = checksum::compute(kind, block, self.salt(), pointer.is_big_endian());
                if pointer.has_mac() {
                    actual.halved(kind).0[..2] == pointer.checksum().0[..2]
                } else {
                    actual == pointer.checksum()
                }
            }
        }
    }

    /// `size` rounded up to whole sectors, whichever of the pointer's vdevs is read.
    pub(super) fn padded_size(tree: &Tree, pointer: &BlockPointer, size: usize) -> usize {
        pointer
            .dvas()
            .filter_map(|dva| Some(tree.top(dva.vdev).ok()?.transfer_size(size)))
            .max()
            .unwrap_or(size)
    }

    /// Reads `size` bytes into `out` from the first DVA that passes the checksum, and rewrites bad
    /// copies. `out` must be [`Self::padded_size`] long.
    pub(super) async fn fetch(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        size: usize,
        mut out: Output<'_>,
        effort: Effort,
        verify: &dyn Fn(&[u8]) -> bool,
    ) -> Result<Findings> {
        let fetch = Fetch {
            birth: pointer.physical_birth(),
            effort,
            may_repair: self.is_writable(),
            has_checksum: pointer.is_gang() || Self::has_checksum(pointer),
            verify: &|padded| verify(&padded[..size]),
        };
        let mut findings = Findings::default();
        let mut failed: SmallVec<[(Option<Extent>, Error); 1]> = SmallVec::new();
        let mut spare = None;
        for dva in pointer.dvas() {
            let read = match tree.transfer(dva, size, fetch.birth) {
                Ok(extent) => {
                    let mut target = spare.as_mut().map_or(out.reborrow(), Output::Whole);
                    tree.read(extent, target.take_front(extent.length as usize), &fetch)
                        .await
                        .map_err(|error| (Some(extent), error))
                }
                Err(error) => Err((None, error)),
            };
            match read {
                Ok(found) if effort != Effort::Thorough && failed.is_empty() => return Ok(found),
                Ok(found) => {
                    findings += found;
                    spare.get_or_insert_with(|| Buffer::new(out.len()));
                    if effort != Effort::Thorough {
                        break;
                    }
                }
                Err(failure) => failed.push(failure),
            }
        }
        if spare.is_none() {
            // Report a checksum error only if no copy failed for a reason that may be transient.
            let worst = failed
                .into_iter()
                .map(|(_, error)| error)
                .min_by_key(|error| matches!(error, Error::Checksum));
            return Err(worst.unwrap_or(Error::NoReplicas));
        }
        out[size..].fill(0);
        for (extent, error) in failed.into_iter().filter(|_| effort != Effort::Speculative) {
            findings.bad_copies += 1;
            // Without a checksum, a copy that gave an I/O error may still be the good one.
            let may_write = fetch.has_checksum
                || !matches!(error.root(), Error::Io(_))
                || tree.leaves().any(|leaf| leaf.is_working() && leaf.state.misses(fetch.birth));
            match extent.filter(|_| self.is_writable() && may_write) {
                Some(extent)
                    if Box::pin(tree.rewrite(
                        extent,
                        &out[..extent.length as usize],
                        fetch.birth,
                    ))
                    .await
                    .is_ok() =>
                {
                    findings.repaired_bytes += extent.length;
                }
                _ => findings.unrepaired += 1,
            }
        }
        Ok(findings)
    }

    /// The block as it is stored, perhaps followed by padding.
    pub async fn read_stored(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        effort: Effort,
    ) -> Result<(Buffer, Findings)> {
        pointer.validate()?;
        if pointer.is_hole() || pointer.is_embedded() {
            damaged!("{pointer} has no block of its own");
        }
        let size = pointer.psize();
        let mut stored = Buffer::new(Self::padded_size(tree, pointer, size));
        let findings = if pointer.is_gang() {
            Box::pin(self.read_gang(tree, pointer, &mut stored[..size], effort, 0)).await?
        } else {
            self.fetch(tree, pointer, size, Output::Whole(&mut stored), effort, &|block| {
                self.matches(pointer, block)
            })
            .await?
        };
        Ok((stored, findings))
    }

    /// Checks a block, repairing what it can, without decoding it.
    pub async fn verify(&self, pointer: &BlockPointer, effort: Effort) -> Result<Findings> {
        if pointer.is_hole() || pointer.is_embedded() {
            return Ok(Findings::default());
        }
        Ok(self.read_stored(&self.tree(), pointer, effort).await?.1)
    }

    /// Authenticates and decrypts a block in place, or else checks that it needs no key.
    pub fn unseal(key: Option<&Key>, pointer: &BlockPointer, stored: &mut [u8]) -> Result<()> {
        match key {
            Some(key) => key.open(pointer, stored),
            None => Self::check_is_clear(pointer),
        }
    }

    pub(super) fn check_is_clear(pointer: &BlockPointer) -> Result<()> {
        // An encrypted dataset's dnodes are plaintext, except for their bonus buffers.
        if pointer.is_encrypted() && pointer.object_type() != ObjectType::DNODE {
            return Err(Error::Unsupported("reading an encrypted block without its key".into()));
        }
        Ok(())
    }

    /// A `key` is only for blocks of level 0.
    pub(super) fn decode(
        key: Option<&Key>,
        pointer: &BlockPointer,
        stored: &[u8],
        out: &mut [u8],
    ) -> Result<()> {
        let Some(key) = key else {
            return Self::check_is_clear(pointer).and_then(|()| Self::expand(pointer, stored, out));
        };
        if Self::is_verbatim(pointer) && stored.len() == out.len() {
            out.copy_from_slice(stored);
            return key.open(pointer, out);
        }
        let mut clear = Buffer::padded(stored, stored.len());
        key.open(pointer, &mut clear)?;
        Self::expand(pointer, &clear, out)
    }

    fn expand(pointer: &BlockPointer, stored: &[u8], out: &mut [u8]) -> Result<()> {
        match pointer.compression()? {
            Compression::Off if stored.len() == out.len() => out.copy_from_slice(stored),
            Compression::Off => damaged!("{pointer} is not compressed, yet its sizes differ"),
            kind => compress::decompress(kind, stored, out)?,
        }
        if pointer.is_big_endian() {
            byteswap::to_little_endian(pointer.object_type(), pointer.level(), out);
        }
        if pointer.has_mac()
            && pointer.level() > 0
            && !crypt::is_indirect_mac(out, &pointer.seal().mac)
        {
            return Err(Error::Unauthentic);
        }
        Ok(())
    }

    /// Reads a block, which must be as long as `out`. A hole reads as zeros.
    pub async fn read<'a>(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        out: impl Into<Output<'a>>,
    ) -> Result<()> {
        self.read_with(None, tree, pointer, out).await
    }

    /// As [`Self::read`], for a level 0 block of a dataset that may be encrypted.
    pub async fn read_with<'a>(
        &self,
        key: Option<&Key>,
        tree: &Tree,
        pointer: &BlockPointer,
        out: impl Into<Output<'a>>,
    ) -> Result<()> {
        let mut out = out.into();
        if pointer.is_hole() {
            out.fill(0);
            return Ok(());
        }
        pointer.validate()?;
        if pointer.lsize() != out.len() {
            damaged!("{pointer} should hold {} bytes", out.len());
        }
        if pointer.is_redacted() {
            return Err(Error::Unsupported("reading a redacted block".into()));
        }
        if pointer.is_embedded() {
            return Self::decode(key, pointer, &pointer.embedded_payload()?, &mut out);
        }
        let decoded = if Self::is_verbatim(pointer)
            && Buffer::is_aligned(&out)
            && Self::padded_size(tree, pointer, out.len()) == out.len()
        {
            let verify = |block: &[u8]| self.matches(pointer, block);
            self.fetch(tree, pointer, out.len(), out.reborrow(), Effort::Normal, &verify).await?;
            Self::unseal(key, pointer, &mut out)
        } else {
            let (stored, _) = self.read_stored(tree, pointer, Effort::Normal).await?;
            Self::decode(key, pointer, &stored[..pointer.psize()], &mut out)
        };
        match decoded {
            Err(error @ (Error::Unauthentic | Error::Format(_))) if pointer.has_mac() => {
                Box::pin(self.read_authentic(key, tree, pointer, &mut out, error)).await
            }
            decoded => decoded,
        }
    }

    /// Looks for a copy that also matches its MAC, and rewrites the others; or else gives `error`. The
    /// half of a fletcher4 that such a block keeps can miss a flipped bit near its end.
    async fn read_authentic(
        &self,
        key: Option<&Key>,
        tree: &Tree,
        pointer: &BlockPointer,
        out: &mut [u8],
        error: Error,
    ) -> Result<()> {
        // A gang's children have whole checksums.
        if pointer.is_gang() {
            return Err(error);
        }
        let (size, length) = (pointer.psize(), out.len());
        let mut stored = Buffer::new(Self::padded_size(tree, pointer, size));
        let verify = |block: &[u8]| {
            self.matches(pointer, block)
                && Self::decode(key, pointer, block, &mut Buffer::new(length)).is_ok()
        };
        match self.fetch(tree, pointer, size, (&mut stored).into(), Effort::Normal, &verify).await {
            Ok(_) => Self::decode(key, pointer, &stored[..size], out),
            Err(other) => Err(if other.is_transient() { other } else { error }),
        }
    }

    /// Reads a block that was written as [`Policy::is_damaged`](super::Policy::is_damaged).
    pub async fn read_remains(
        &self,
        key: Option<&Key>,
        pointer: &BlockPointer,
        size: usize,
        effort: Effort,
    ) -> Result<Buffer> {
        if pointer.lsize() != size || !Self::has_checksum(pointer) {
            return Err(Error::Checksum);
        }
        let stored = self.read_complemented(&self.tree(), *pointer, effort, 0).await?;
        let mut block = Buffer::new(size);
        Self::decode(key, pointer, &stored[..pointer.psize()], &mut block).map(|()| block)
    }

    /// As [`Self::read_stored`], where each checksum is the complement of the right one.
    async fn read_complemented(
        &self,
        tree: &Tree,
        mut pointer: BlockPointer,
        effort: Effort,
        depth: usize,
    ) -> Result<Buffer> {
        pointer.complement_checksum();
        if !pointer.is_gang() {
            return Ok(self.read_stored(tree, &pointer, effort).await?.0);
        }
        let (children, _) = self.gang_children(tree, &pointer, effort, depth).await?;
        let (mut stored, mut start) = (Buffer::new(pointer.psize()), 0);
        for child in children {
            let part = Box::pin(self.read_complemented(tree, child, effort, depth + 1)).await?;
            stored[start..][..child.psize()].copy_from_slice(&part[..child.psize()]);
            start += child.psize();
        }
        if self.matches(&pointer, &stored) { Ok(stored) } else { Err(Error::Checksum) }
    }

    /// Whether the block is stored in one piece, and needs nothing that [`Self::expand`] does.
    pub(super) fn is_verbatim(pointer: &BlockPointer) -> bool {
        Self::is_simple(pointer)
            && pointer.compression() == Ok(Compression::Off)
            && pointer.psize() == pointer.lsize()
            && !(pointer.has_mac() && pointer.level() > 0)
    }

    pub(super) fn is_simple(pointer: &BlockPointer) -> bool {
        let is_special = pointer.is_hole()
            || pointer.is_embedded()
            || pointer.is_gang()
            || pointer.is_big_endian();
        !is_special && pointer.checksum_kind().is_ok()
    }

    /// Reads a metadata block through the cache.
    pub async fn read_cached(&self, pointer: &BlockPointer) -> Result<Arc<Cached>> {
        if let Some(cached) = self.cache.with(pointer, Arc::clone) {
            return Ok(cached);
        }
        pointer.validate()?;
        let reading = match pointer.is_embedded() {
            true => None,
            false => match self.cache.miss(pointer).await {
                Miss::Shared(Some(cached)) => return Ok(cached),
                Miss::Shared(None) => None,
                Miss::Own(reading) => Some(reading),
            },
        };
        let mut block = Buffer::new(pointer.lsize());
        self.read(&self.tree(), pointer, &mut block).await.at(|| pointer)?;
        let cached = Arc::new(Cached::new(pointer, &block));
        if !pointer.is_embedded() {
            self.keep(cached.clone());
        }
        reading.into_iter().for_each(|reading| reading.finish(&cached));
        Ok(cached)
    }

    /// Reads those of some metadata blocks that are neither cached nor being read, neighbours in one
    /// transfer, and gives each to `done` with its index.
    async fn read_unclaimed(
        &self,
        pointers: &[BlockPointer],
        size: usize,
        mut done: impl FnMut(usize, Result<Arc<Cached>>),
    ) {
        let (mut wanted, mut readings) = (Vec::new(), Vec::new());
        for (index, pointer) in pointers.iter().enumerate() {
            if Self::is_simple(pointer)
                && pointer.lsize() == size
                && let Some(reading) = self.cache.begin_reading(pointer)
            {
                wanted.push(*pointer);
                readings.push(Some((index, reading)));
            }
        }
        let keep = |number: usize, read: Result<&[u8]>| {
            let Some((index, reading)) = readings[number].take() else { return };
            let pointer = &wanted[number];
            let cached = read.map(|bytes| Arc::new(Cached::new(pointer, bytes))).at(|| pointer);
            if let Ok(cached) = &cached {
                self.keep(cached.clone());
                reading.finish(cached);
            }
            done(index, cached);
        };
        self.read_scattered(None, &self.tree(), &wanted, size, keep).await;
    }

    /// As [`Self::read_cached`], for many blocks of one size at once.
    pub async fn read_all_cached(
        &self,
        pointers: &[BlockPointer],
        size: usize,
    ) -> Vec<Result<Arc<Cached>>> {
        // The cached ones come first, since the others may displace them.
        let cached = pointers.iter().map(|pointer| self.cache.with(pointer, Arc::clone).map(Ok));
        let mut blocks = Vec::from_iter(cached);
        if blocks.iter().all(Option::is_some) {
            return blocks.into_iter().flatten().collect();
        }
        self.read_unclaimed(pointers, size, |index, read| blocks[index] = Some(read)).await;
        let rest = pointers.iter().zip(blocks).map(async |(pointer, block)| match block {
            Some(block) => block,
            None => Box::pin(self.read_cached(pointer)).await,
        });
        join_bounded(SINGLE_READS, rest).await
    }

    /// Prefetches an indirect block with those of its siblings that the same request can reach.
    pub async fn prefetch_with_siblings(&self, pointer: &BlockPointer, parent: &BlockPointer) {
        let (tree, dva) = (self.tree(), pointer.dva(0));
        let (Some(parent), Ok(top)) = (self.cache.with(parent, Arc::clone), tree.top(dva.vdev))
        else {
            return;
        };
        let reach = top.max_transfer().clamp(1, SIBLING_BYTES);
        let is_near = |other: &BlockPointer| {
            (other.dva(0).vdev, other.dva(0).offset.0 / reach) == (dva.vdev, dva.offset.0 / reach)
        };
        // A failure is left for the read that wants the block.
        let near = Vec::from_iter(parent.pointers().filter(is_near));
        self.read_unclaimed(&near, pointer.lsize(), |_, _| {}).await;
    }

    /// Where a block can be read as part of a longer transfer.
    pub(super) fn plain_place(tree: &Tree, pointer: &BlockPointer) -> Option<Extent> {
        let extent = tree
            .transfer(pointer.dva(0), pointer.psize(), pointer.physical_birth())
            .ok()
            .filter(|_| Self::is_simple(pointer) && Self::has_checksum(pointer))?;
        let [whole] = tree.resolve(extent, |_| {}).ok()?[..] else { return None };
        tree.top(whole.vdev).ok()?.has_runs().then_some(whole)
    }

    /// Reads equal-sized blocks into `out`, neighbours on disk in one transfer.
    /// An error comes with the index of its block.
    pub async fn read_many(
        &self,
        key: Option<&Key>,
        tree: &Tree,
        pointers: &[BlockPointer],
        out: Output<'_>,
    ) -> Result<(), (usize, Error)> {
        match pointers {
            [pointer] => self.read_with(key, tree, pointer, out).await.map_err(|error| (0, error)),
            _ => Box::pin(self.read_runs(key, tree, pointers, out)).await,
        }
    }

    async fn read_runs(
        &self,
        key: Option<&Key>,
        tree: &Tree,
        pointers: &[BlockPointer],
        mut out: Output<'_>,
    ) -> Result<(), (usize, Error)> {
        let size = out.len() / pointers.len();
        let follows = |before: Extent, birth, place: &Extent| {
            let end =
                |top: &Top| before.offset + top.allocation_size(before.length as usize, birth);
            before.vdev == place.vdev
                && tree.top(place.vdev).is_ok_and(|top| end(top) == place.offset)
        };
        let mut places = pointers.iter().map(|pointer| Self::plain_place(tree, pointer)).peekable();
        let mut next = 0;
        let runs = std::iter::from_fn(|| {
            let (first, start) = (next, places.next()?);
            let mut last = start;
            next += 1;
            while let Some(before) = last
                && let birth = pointers[next - 1].physical_birth()
                && let Some(place) = places.next_if(|place| {
                    place.as_ref().is_some_and(|place| follows(before, birth, place))
                })
            {
                (last, next) = (place, next + 1);
            }
            Some((first..next, start))
        });
        let runs = Vec::from_iter(runs);
        let mut parts = out.reborrow().divide(runs.iter().map(|run| run.0.len() * size).collect());
        let runs = runs.into_iter().zip(parts.outputs());
        let runs = runs.map(|((indexes, start), out)| (indexes, start, out));
        join_each(runs, |(indexes, start, mut out)| async move {
            let run = &pointers[indexes.clone()];
            if let [pointer] = run {
                let read = self.read_with(key, tree, pointer, out).await;
                return read.map_err(|error| (indexes.start, error));
            }
            if let Some(start) = start
                && self.read_run(key, tree, start, run, out.reborrow()).await.is_ok()
            {
                return Ok(());
            }
            join_each(indexes.zip(out.chunks_mut(size)), |(index, block)| async move {
                self.read_with(key, tree, &pointers[index], block)
                    .await
                    .map_err(|error| (index, error))
            })
            .await
        })
        .await
    }

    /// Fast path: reads adjacent blocks in one transfer, from one copy and with no retry.
    async fn read_run(
        &self,
        key: Option<&Key>,
        tree: &Tree,
        place: Extent,
        run: &[BlockPointer],
        mut out: Output<'_>,
    ) -> Result<()> {
        let top = tree.top(place.vdev)?;
        let size = out.len() / run.len();
        let check = |pointer, stored: &[u8]| {
            self.matches(pointer, stored).then_some(()).ok_or(Error::Checksum)
        };
        if run.iter().any(|pointer| pointer.lsize() != size || pointer.psize() > size) {
            return Err(Error::Checksum);
        }
        let blocks = || run.iter().map(|it| (top.transfer_size(it.psize()), it.physical_birth()));
        let length = blocks().map(|(size, _)| size).sum();
        if run.iter().all(Self::is_verbatim) && length == out.len() && Buffer::is_aligned(&out) {
            top.read_run(place.offset, blocks(), out.reborrow()).await?;
            return run.iter().zip(out.chunks_mut(size)).try_for_each(|(pointer, block)| {
                check(pointer, block)?;
                Self::unseal(key, pointer, block)
            });
        }
        let mut stored = Buffer::new(length);
        top.read_run(place.offset, blocks(), Output::Whole(&mut stored)).await?;
        let mut start = 0;
        for (pointer, block) in run.iter().zip(out.chunks_mut(size)) {
            let bytes = &stored[start..][..pointer.psize()];
            check(pointer, bytes)?;
            Self::decode(key, pointer, bytes, block)?;
            start += top.transfer_size(bytes.len());
        }
        Ok(())
    }
}
