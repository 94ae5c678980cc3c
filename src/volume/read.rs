//! Reading a volume.

use smallvec::SmallVec;

use super::gate::Hold;
use super::{Extent, State, Volume};
use crate::dataset::zvol;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::Bookmark;
use crate::format::{BlockId, Txg, VolumeOffset};
use crate::object::tree;
use crate::runtime::{Buffer, join_all, join_each};
use crate::space::slot;
use crate::vdev::{Class, Leaf, Tree};

/// A disk that fails only some reads must not be taken for one that is gone.
const PROBES: usize = 4;

/// Lookups in one call of [`Volume::extents`].
const MAX_EXTENT_STEPS: usize = 16 << 10;

pub(super) type Pointers = SmallVec<[BlockPointer; 2]>;

impl Volume {
    /// Writes in a later txg began after the holder did, so it need not see them.
    fn uncommitted(&self, hold: &Hold<'_>, block: BlockId) -> Option<BlockPointer> {
        [hold.txg, hold.txg - 1].into_iter().find_map(|txg| {
            let pending = &self.pending[slot(txg)];
            // Once a txg is committed, use the tree instead of its records: dedup replaces
            // pointers.
            let is_open = !pending.is_empty() && txg > self.pipeline.committed();
            is_open.then(|| self.pipeline.changes(txg).find(pending, self.dataset, block))?
        })
    }

    pub(super) async fn pointers(
        &self,
        hold: &Hold<'_>,
        first: BlockId,
        count: usize,
    ) -> Result<Pointers> {
        let mut pointers: Pointers = smallvec::smallvec![BlockPointer::HOLE; count];
        let mut known = 0u64;
        for (index, pointer) in pointers.iter_mut().enumerate() {
            if let Some(found) = self.uncommitted(hold, first + index as u64) {
                *pointer = found;
                known |= 1 << index;
            }
        }
        if known.count_ones() as usize != count {
            let data = self.committed.load();
            let found =
                tree::lookup_many(&self.pipeline.store, &data, first, &mut pointers, |index| {
                    known >> index & 1 != 0
                })
                .await;
            if let Err(error) = found {
                return Err(Box::pin(self.failed_read(first, Txg(0), error)).await);
            }
        }
        Ok(pointers)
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
            self.pipeline.store.report(
                Bookmark { objset: self.dataset.0, object: zvol::DATA.0, level: 0, block: block.0 },
                birth,
            );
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

    pub async fn read(&self, offset: VolumeOffset, mut out: &mut [u8]) -> Result<()> {
        self.check_range(offset, out.len() as u64)?;
        self.pipeline.readers.note(self.dataset);
        let pieces = self
            .pieces(offset, out.len())
            .filter_map(|(start, length)| Some((start, out.split_off_mut(..length)?)));
        join_each(pieces, |(start, out)| self.read_piece(start, out)).await
    }

    async fn read_piece(&self, offset: VolumeOffset, out: &mut [u8]) -> Result<()> {
        loop {
            self.pipeline.await_running().await?;
            match self.try_read(offset, out).await {
                Err(error) if error.is_transient() && self.is_outage() => {
                    self.pipeline.suspend(error)
                }
                result => return result,
            }
        }
    }

    async fn try_read(&self, offset: VolumeOffset, out: &mut [u8]) -> Result<()> {
        // The hold keeps the blocks from being reused, which a repair would otherwise damage.
        let hold = self.pipeline.gate.enter();
        self.check_open()?;
        let unreplayed = self.is_unreplayed().then(|| self.log.unreplayed.load_full()).flatten();
        let first = self.block_at(offset);
        let skipped = (offset.0 - self.start_of(first).0) as usize;
        let count = (skipped + out.len()).div_ceil(self.block_size);
        let pointers = self.pointers(&hold, first, count).await?;
        let store = &self.pipeline.store;
        let mut whole =
            (count * self.block_size != out.len()).then(|| Buffer::new(count * self.block_size));
        let read =
            store.read_many(&store.tree(), &pointers, whole.as_deref_mut().unwrap_or(out)).await;
        if let Err((index, error)) = read {
            let (block, birth) = (first + index as u64, pointers[index].birth());
            return Err(Box::pin(self.failed_read(block, birth, error)).await);
        }
        if let Some(whole) = whole {
            out.copy_from_slice(&whole[skipped..][..out.len()]);
        }
        if let Some(unreplayed) = unreplayed {
            Box::pin(self.overlay(&unreplayed, offset, out)).await?;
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
            let records = changes.between(0, self.pending[slot(txg)].newest());
            blocks.extend(records.filter(|(_, it)| !it.pointer.is_hole()).map(|(_, it)| it.first));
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
            let (pointer, mut next) = match self.uncommitted(&hold, block) {
                Some(pointer) => (pointer, block + 1),
                None => {
                    let data = self.committed.load_full();
                    tree::lookup_run(&self.pipeline.store, &data, block).await?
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
                Some(last) if last.is_hole == pointer.is_hole() => {
                    last.length += next.0 - position.0
                }
                _ => {
                    extents.push(Extent { length: next.0 - position.0, is_hole: pointer.is_hole() })
                }
            }
            position = next;
        }
        Ok(extents)
    }
}
