//! Reading a volume.

use std::sync::Arc;

use smallvec::SmallVec;

use super::changes::{Content, Marks};
use super::gate::Hold;
use super::locks::BLOCKS_PER_WORD;
use super::stage::{Staged, cover};
use super::{Extent, State, Volume};
use crate::block::{Access, Entry, Filling};
use crate::dataset::zvol;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::Bookmark;
use crate::format::{BlockId, Txg, VolumeOffset};
use crate::object::tree;
use crate::runtime::{Buffer, Output, copy, join_all, join_each};
use crate::space::slot;
use crate::vdev::{Class, Leaf, Tree};

/// A disk that fails only some reads must not be taken for one that is gone.
const PROBES: usize = 4;

/// Lookups in one call of [`Volume::extents`].
const MAX_EXTENT_STEPS: usize = 16 << 10;

pub(super) type Pointers = SmallVec<[BlockPointer; 2]>;

type Fillings<'a> = SmallVec<[(usize, Filling<'a>); 1]>;

/// A read's dealings with the data cache, each with the index of its block.
#[derive(Default)]
struct Cached<'a> {
    hits: SmallVec<[(usize, BlockPointer, Arc<Entry>); 1]>,
    fillings: Fillings<'a>,
}

/// What the data cache has of a block.
pub(super) enum Lookup<'a> {
    Hit(Arc<Entry>),
    /// Nothing, and it wants the block.
    Fill(Filling<'a>),
    Miss,
}

/// Where the contents of some blocks are.
pub(super) struct Sources {
    /// A hole for a block that its patches cover.
    pub pointers: Pointers,
    /// Each block's, newest first.
    pub patches: Vec<Staged>,
}

impl Volume {
    /// A block's pointer, if the uncommitted txgs decide it. Its patches are added to `patches`.
    /// Writes in a later txg began after the holder did, so it need not see them.
    fn uncommitted(
        &self,
        hold: &Hold<'_>,
        block: BlockId,
        patches: &mut Vec<Staged>,
    ) -> Option<BlockPointer> {
        let first = patches.len();
        let beneath = [hold.txg, hold.txg - 1].into_iter().find_map(|txg| {
            let pending = &self.pending[slot(txg)];
            // Once a txg is committed, use the tree instead of its records: dedup replaces
            // pointers.
            if pending.is_empty() || txg <= self.pipeline.committed() {
                return None;
            }
            let changes = self.pipeline.changes(txg);
            let mut entry = changes.find(pending, self.dataset, block);
            loop {
                let patch = match changes.entry(entry)?.content {
                    Content::Pointer(pointer) => return Some(pointer),
                    Content::Staged(patch) => patch,
                };
                patches.push(Staged { block, txg, patch });
                if patch.length as usize == self.block_size {
                    return Some(BlockPointer::HOLE);
                }
                entry = patch.beneath;
            }
        });
        if cover(&patches[first..], self.block_size) { Some(BlockPointer::HOLE) } else { beneath }
    }

    /// `count` is at most 64.
    pub(super) async fn look_up(
        &self,
        hold: &Hold<'_>,
        first: BlockId,
        count: usize,
    ) -> Result<Sources> {
        let mut pointers: Pointers = smallvec::smallvec![BlockPointer::HOLE; count];
        let (mut known, mut patches) = (0u64, Vec::new());
        for (index, pointer) in pointers.iter_mut().enumerate() {
            if let Some(found) = self.uncommitted(hold, first + index as u64, &mut patches) {
                *pointer = found;
                known |= 1 << index;
            }
        }
        if known.count_ones() as usize != count {
            let (data, is_known) = (self.committed.load(), |index| known >> index & 1 != 0);
            tree::lookup_many(&self.pipeline.store, &data, first, &mut pointers, is_known).await?;
            self.evict_if_uncached(&data);
        }
        Ok(Sources { pointers, patches })
    }

    /// As [`Self::look_up`], for one block. It is `None` if that has patches, or takes a read to find.
    pub(super) fn pointer_now(&self, hold: &Hold<'_>, at: VolumeOffset) -> Option<BlockPointer> {
        let (block, mut patches) = (self.block_at(at), Vec::new());
        match self.uncommitted(hold, block, &mut patches) {
            _ if !patches.is_empty() => None,
            // The tree must be read after the records, which a commit moves into it.
            None => tree::lookup_cached(&self.pipeline.store, &self.committed.load(), block),
            found => found,
        }
    }

    /// As [`Self::look_up`], for a request that fails if this does.
    pub(super) async fn sources(
        &self,
        hold: &Hold<'_>,
        first: BlockId,
        count: usize,
    ) -> Result<Sources> {
        match self.look_up(hold, first, count).await {
            Err(error) => Err(Box::pin(self.failed_read(first, Txg(0), error)).await),
            found => found,
        }
    }

    /// Lists a block as damaged.
    pub(super) fn report(&self, block: BlockId, birth: Txg) {
        let place =
            Bookmark { objset: self.dataset.0, object: zvol::DATA.0, level: 0, block: block.0 };
        self.pipeline.store.report(place, birth);
    }

    /// Suspends the pool if the members do not answer, and otherwise lists the block as damaged.
    pub(super) async fn failed_read(&self, block: BlockId, birth: Txg, error: Error) -> Error {
        // Behind a link that is down, a member fails every request and still counts as working.
        if error.is_transient() && self.pipeline.store.is_writable() && !self.is_outage() {
            let tree = self.pipeline.store.tree();
            let needed = tree.concrete().filter(|top| top.class() != Class::Log);
            let probes = needed.map(async |top| {
                for _ in 0..PROBES {
                    if top.answers().await {
                        return true;
                    }
                }
                false
            });
            if join_all(probes).await.contains(&false) {
                self.pipeline.suspend(error.clone());
            }
        }
        if !self.is_outage() {
            self.report(block, birth);
        }
        error
    }

    /// Whether so many members are missing that a failed read means an outage, not damaged data.
    pub(super) fn is_outage(&self) -> bool {
        let is_lost = |tree: &Tree| {
            tree.concrete()
                .any(|top| top.class() != Class::Log && !top.is_whole_with(Leaf::is_working))
        };
        self.pipeline.store.is_writable()
            && (self.pipeline.state() == State::Suspended || is_lost(&self.pipeline.store.tree()))
    }

    pub async fn read<'a>(&self, offset: VolumeOffset, out: impl Into<Output<'a>>) -> Result<()> {
        let mut out = out.into();
        self.check_range(offset, out.len() as u64)?;
        self.pipeline.readers.note(self.dataset);
        let access = self.caches_data().then(|| self.access(offset, out.len() as u64));
        let pieces = self
            .pieces(offset, out.len(), BLOCKS_PER_WORD)
            .map(|(start, length)| (start, out.take_front(length)));
        join_each(pieces, |(start, out)| self.read_piece(start, out, access)).await
    }

    /// Call it once for each read, since it follows streams.
    pub(super) fn access(&self, offset: VolumeOffset, length: u64) -> Access {
        if self.follow_stream(offset, length) { Access::Stream } else { Access::Random }
    }

    /// Without `access`, it leaves the data cache alone.
    async fn read_piece(
        &self,
        offset: VolumeOffset,
        mut out: Output<'_>,
        access: Option<Access>,
    ) -> Result<()> {
        loop {
            self.pipeline.await_running().await?;
            match self.try_read(offset, out.reborrow(), access).await {
                Err(error) if error.is_transient() && self.is_outage() => {
                    self.pipeline.suspend(error)
                }
                result => return result,
            }
        }
    }

    async fn try_read(
        &self,
        offset: VolumeOffset,
        mut out: Output<'_>,
        access: Option<Access>,
    ) -> Result<()> {
        // The hold keeps the blocks from being reused, which a repair would otherwise damage.
        let hold = self.pipeline.gate.enter();
        self.check_open()?;
        let unreplayed = self.is_unreplayed().then(|| self.log.unreplayed.load_full()).flatten();
        let first = self.block_at(offset);
        let count = (offset.0 as usize % self.block_size + out.len()).div_ceil(self.block_size);
        let Sources { mut pointers, patches } = self.sources(&hold, first, count).await?;
        let mut cached = Cached::default();
        if let Some(access) = access {
            self.consult_cache(offset, &mut pointers, access, &mut cached);
        }
        if cached.hits.len() < count {
            self.read_blocks(offset, &pointers, &patches, out.reborrow(), &mut cached.fillings)
                .await?;
        }
        for (index, pointer, entry) in cached.hits {
            let block = first + index as u64;
            let (part, start) = self.part_of(block, offset, out.len());
            let (at, out) = (offset + part.start as u64, &mut out[part]);
            match self.pipeline.store.data.bytes(&entry).await {
                Some(bytes) => copy(out, &bytes[start..][..out.len()]),
                None => {
                    Box::pin(self.read_blocks(
                        at,
                        &[pointer],
                        &patches,
                        out.into(),
                        &mut SmallVec::new(),
                    ))
                    .await?
                }
            }
        }
        for staged in patches.iter().rev() {
            let (part, start) = self.part_of(staged.block, offset, out.len());
            staged.apply(self, start, &mut out[part]);
        }
        if let Some(unreplayed) = unreplayed {
            Box::pin(self.overlay(&unreplayed, offset, &mut out)).await?;
        }
        Ok(())
    }

    fn cached_block(&self, pointer: &BlockPointer) -> Option<Arc<Entry>> {
        let cache = &self.pipeline.store.data;
        (self.caches_data() && pointer.lsize() == self.block_size && cache.can_hold(pointer))
            .then(|| cache.find(pointer, Access::Incidental))?
    }

    /// Fills `out` with a whole block, if the cache has it.
    pub(super) async fn copy_cached(&self, pointer: &BlockPointer, out: &mut [u8]) -> bool {
        let Some(entry) = self.cached_block(pointer) else { return false };
        self.pipeline.store.data.bytes(&entry).await.map(|bytes| copy(out, bytes)).is_some()
    }

    /// As [`Self::copy_cached`], but it does not wait for a block that is being read.
    pub(super) fn copy_cached_now(&self, pointer: &BlockPointer, out: &mut [u8]) -> bool {
        self.cached_block(pointer).and_then(|it| it.bytes().map(|bytes| copy(out, bytes))).is_some()
    }

    /// `is_within` says that the read begins inside the block.
    pub(super) fn look_in_cache(
        &self,
        pointer: &BlockPointer,
        access: Access,
        is_within: bool,
    ) -> Lookup<'_> {
        let store = &*self.pipeline.store;
        if pointer.lsize() != self.block_size || !store.data.can_hold(pointer) {
            return Lookup::Miss;
        }
        let access =
            if access == Access::Stream && is_within { Access::Incidental } else { access };
        if let Some(entry) = store.data.find(pointer, access) {
            store.data.hits.add(1);
            return Lookup::Hit(entry);
        }
        store.data.misses.add(1);
        match store.is_slow() || store.data.is_worth_keeping(pointer, access) {
            true => Lookup::Fill(store.data.begin(pointer, access)),
            false => Lookup::Miss,
        }
    }

    /// Finds the blocks that the cache has, and leaves holes in their place.
    fn consult_cache<'a>(
        &'a self,
        offset: VolumeOffset,
        pointers: &mut [BlockPointer],
        access: Access,
        cached: &mut Cached<'a>,
    ) {
        let is_within = !offset.0.is_multiple_of(self.block_size as u64);
        for (index, pointer) in pointers.iter_mut().enumerate() {
            match self.look_in_cache(pointer, access, is_within && index == 0) {
                Lookup::Hit(entry) => {
                    cached.hits.push((
                        index,
                        std::mem::replace(pointer, BlockPointer::HOLE),
                        entry,
                    ));
                }
                Lookup::Fill(filling) => cached.fillings.push((index, filling)),
                Lookup::Miss => {}
            }
        }
    }

    /// Reads the part of the blocks that begins at `offset`, and finishes the fillings.
    async fn read_blocks(
        &self,
        offset: VolumeOffset,
        pointers: &[BlockPointer],
        patches: &[Staged],
        mut out: Output<'_>,
        fillings: &mut Fillings<'_>,
    ) -> Result<()> {
        let (store, size) = (&self.pipeline.store, self.block_size);
        let length = pointers.len() * size;
        let mut whole = (length != out.len()).then(|| Buffer::new(length));
        let mut blocks = whole.as_mut().map_or(out.reborrow(), Output::Whole);
        if let Err(failure) =
            store.read_many(self.key(), &store.local_tree(), pointers, blocks.reborrow()).await
        {
            fillings.clear();
            return Box::pin(self.read_around_damage(offset, pointers, patches, &mut out, failure))
                .await;
        }
        for (index, filling) in fillings.drain(..) {
            filling.finish(&blocks[index * size..][..size]);
        }
        if let Some(whole) = whole {
            let wanted = &whole[offset.0 as usize % size..][..out.len()];
            copy(&mut out, wanted);
        }
        Ok(())
    }

    /// The blocks that have uncommitted data, sorted.
    fn written_blocks(&self, hold: &Hold<'_>) -> Vec<BlockId> {
        let mut blocks = Vec::new();
        for txg in
            [hold.txg, hold.txg - 1].into_iter().filter(|&txg| txg > self.pipeline.committed())
        {
            let changes = self.pipeline.changes(txg);
            let records = changes.between(Marks::default(), self.pending[slot(txg)].newest());
            blocks.extend(records.filter(|(_, it)| !it.is_hole()).map(|(_, it)| it.first));
        }
        blocks.sort_unstable();
        blocks
    }

    /// Describes the start of a range, and perhaps not all of it.
    pub async fn extents(&self, offset: VolumeOffset, length: u64) -> Result<Vec<Extent>> {
        self.check_range(offset, length)?;
        let hold = self.pipeline.gate.enter();
        self.check_open()?;
        if self.is_unreplayed() {
            return Ok(vec![Extent { length, is_hole: false }]);
        }
        let mut changed = None;
        let mut extents: Vec<Extent> = Vec::new();
        let (mut position, end) = (offset, offset + length);
        for _ in 0..MAX_EXTENT_STEPS {
            if position >= end {
                break;
            }
            let block = self.block_at(position);
            let mut patches = Vec::new();
            let (is_hole, mut next) = match self.uncommitted(&hold, block, &mut patches) {
                _ if !patches.is_empty() => (false, block + 1),
                Some(pointer) => (pointer.is_hole(), block + 1),
                None => {
                    let data = self.committed.load_full();
                    let (pointer, next) =
                        tree::lookup_run(&self.pipeline.store, &data, block).await?;
                    (pointer.is_hole(), next)
                }
            };
            if next > block + 1 {
                // The tree must be read after the records, which a commit moves into it.
                let Some(changed) = &changed else {
                    changed = Some(self.written_blocks(&hold));
                    continue;
                };
                let written = changed.get(changed.partition_point(|&other| other <= block));
                next = written.map_or(next, |&written| written.min(next));
            }
            let next = self.start_of(next.min(self.block_at(end) + 1)).min(end);
            match extents.last_mut() {
                Some(last) if last.is_hole == is_hole => last.length += next.0 - position.0,
                _ => extents.push(Extent { length: next.0 - position.0, is_hole }),
            }
            position = next;
        }
        Ok(extents)
    }
}
