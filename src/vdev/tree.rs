//! The whole tree. It never changes: a new one replaces it, sharing its leaves.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Class, Fetch, Findings, Leaf, Node, Reflow, Shape, Top, indirect};
use crate::error::{Context, Error, Result, damaged};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::parity::Geometry;
use crate::format::reflow::Progress;
use crate::format::uberblock::Uberblock;
use crate::format::{Txg, VdevId, VdevOffset};
use crate::runtime::{Output, join_all};

/// A 16 MiB block, split at every sector, through a few removals.
const MAX_REMAP_STEPS: usize = 1 << 18;

/// A run of bytes on one top-level vdev.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Extent {
    pub vdev: VdevId,
    pub offset: VdevOffset,
    pub length: u64,
}

impl Extent {
    pub fn new(vdev: VdevId, range: Range<u64>) -> Self {
        Self { vdev, offset: VdevOffset(range.start), length: range.end - range.start }
    }

    pub fn range(&self) -> Range<u64> {
        self.offset.0..(self.offset + self.length).0
    }
}

impl std::fmt::Display for Extent {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}:{:x}:{:x}", self.vdev, self.offset.0, self.length)
    }
}

pub struct Tree {
    pub root: Node,
    pub tops: Vec<Top>,
    /// The smallest and the largest sector among the concrete vdevs.
    pub sectors: RangeInclusive<usize>,
    allocating: [usize; 5],
}

impl Tree {
    pub fn new(root: Node) -> Result<Self> {
        let tops =
            root.children.iter().zip(0..).map(|(node, id)| Top::new(VdevId(id), node.clone()));
        let tops = tops.collect::<Result<Vec<_>>>()?;
        let sectors = || tops.iter().filter(|top| top.is_concrete()).map(|top| 1 << top.ashift);
        let sectors = sectors().min().unwrap_or(512)..=sectors().max().unwrap_or(512);
        let mut allocating = [0; 5];
        tops.iter()
            .filter(|top| top.is_allocating())
            .for_each(|top| allocating[top.class() as usize] += 1);
        Ok(Self { root, tops, sectors, allocating })
    }

    pub fn top(&self, id: VdevId) -> Result<&Top> {
        self.tops.get(id.0 as usize).ok_or_else(|| Error::Damaged(format!("there is no vdev {id}")))
    }

    pub fn concrete(&self) -> impl Iterator<Item = &Top> {
        self.tops.iter().filter(|top| top.is_concrete())
    }

    pub fn leaves(&self) -> impl Iterator<Item = &Leaf> {
        self.tops.iter().flat_map(Top::leaves)
    }

    /// How many vdevs of a class take new blocks.
    pub fn allocating(&self, class: Class) -> usize {
        self.allocating[class as usize]
    }

    /// The raidz that is being widened.
    pub fn expanding(&self) -> Option<(&Top, Geometry, &Arc<Reflow>)> {
        self.tops.iter().find_map(|top| match (top.shape, &top.node.reflow) {
            (Shape::Raidz(geometry), Some(reflow)) if top.node.is_expanding() => {
                Some((top, geometry, reflow))
            }
            _ => None,
        })
    }

    /// What the next uberblock says of an expansion.
    pub fn reflow_info(&self) -> u64 {
        self.expanding().map_or(0, |(.., reflow)| reflow.published().encode())
    }

    /// Tells a tree that has just been decoded how far its expansion has come.
    pub fn resume_reflow(self, uberblock: &Uberblock) -> Result<Self> {
        if self.tops.iter().filter(|top| top.node.is_expanding()).count() > 1 {
            damaged!("the config has several raidz vdevs that are being widened");
        }
        if let Some((top, geometry, reflow)) = self.expanding() {
            reflow.resume(geometry, top.end(), Progress::decode(uberblock.raidz_reflow_info))?;
        }
        Ok(self)
    }

    pub fn guid_sum(&self) -> u64 {
        self.root.descendants().iter().fold(0, |sum, node| sum.wrapping_add(node.guid.0))
    }

    /// What a dataset is charged for a block.
    pub fn charged_size(&self, pointer: &BlockPointer) -> u64 {
        pointer
            .dvas()
            .map(|dva| self.top(dva.vdev).map_or(dva.asize, |top| top.deflate(dva.asize)))
            .sum()
    }

    /// The sectors that hold `psize` bytes at `dva`, checked against the vdev's size. `birth` is the
    /// physical birth.
    pub fn transfer(&self, dva: Dva, psize: usize, birth: Txg) -> Result<Extent> {
        let top = self.top(dva.vdev)?;
        if matches!(top.shape, Shape::Absent) {
            return Err(Error::NoReplicas);
        }
        if (dva.offset + top.allocation_size(psize, birth)).0 > top.asize
            || dva.offset.0.trailing_zeros() < top.ashift.into()
            || (matches!(top.shape, Shape::Draid(_))
                && !dva.offset.0.is_multiple_of(top.alignment()))
        {
            damaged!("{dva} is not a valid address on vdev {}", top.id);
        }
        Ok(Extent { vdev: dva.vdev, offset: dva.offset, length: top.transfer_size(psize) as u64 })
    }

    /// Follows a range through any removed vdevs to where it is now, telling
    /// `hop` of each part on a removed vdev.
    pub fn resolve(
        &self,
        extent: Extent,
        mut hop: impl FnMut(Extent),
    ) -> Result<SmallVec<[Extent; 2]>> {
        let mut pending: SmallVec<[Extent; 2]> = smallvec::smallvec![extent];
        let mut resolved = SmallVec::new();
        for _ in 0..MAX_REMAP_STEPS {
            let Some(next) = pending.pop() else { return Ok(resolved) };
            let top = self.top(next.vdev)?;
            let Shape::Indirect = top.shape else {
                resolved.push(next);
                continue;
            };
            hop(next);
            let first = pending.len();
            for part in top
                .node
                .mapping
                .as_ref()
                .ok_or(Error::NoReplicas)?
                .translate(next.offset, next.length)
            {
                pending.push(part.at(|| top.name())?.1);
            }
            pending[first..].reverse();
        }
        damaged!("the mappings for {extent} form a cycle")
    }

    /// Reads and verifies one copy of a block, given its [`Self::transfer`].
    pub async fn read(
        &self,
        extent: Extent,
        mut out: Output<'_>,
        fetch: &Fetch<'_>,
    ) -> Result<Findings> {
        match self.resolve(extent, |_| {})?[..] {
            [whole] => self.top(whole.vdev)?.read(whole.offset, out, fetch).await,
            ref pieces => Box::pin(indirect::read_split(self, pieces, &mut out, fetch)).await,
        }
    }

    /// Writes over one copy of a block, wherever it is now.
    pub async fn rewrite(&self, extent: Extent, mut data: &[u8], birth: Txg) -> Result<()> {
        for piece in self.resolve(extent, |_| {})? {
            let (part, rest) = data.split_at(piece.length as usize);
            self.top(piece.vdev)?.write(piece.offset, part, birth).await?;
            data = rest;
        }
        Ok(())
    }

    /// Flushes the vdevs that `is_chosen` picks, and fails unless each of them
    /// then holds all that it was given in the txgs `uncommitted`.
    pub async fn flush(
        &self,
        uncommitted: RangeInclusive<Txg>,
        is_chosen: impl Fn(&Top) -> bool,
    ) -> Result<()> {
        let chosen = self.tops.iter().filter(|top| is_chosen(top));
        join_all(chosen.flat_map(Top::leaves).map(|leaf| leaf.flush(uncommitted.clone()))).await;
        self.check_whole(*uncommitted.start(), is_chosen)
    }

    /// Fails unless each chosen vdev has received all that it was given from the txg `first` on.
    pub fn check_whole(&self, first: Txg, is_chosen: impl Fn(&Top) -> bool) -> Result<()> {
        let mut chosen = self.tops.iter().filter(|top| is_chosen(top));
        match chosen.find(|top| !top.is_whole_with(|leaf| leaf.vouches_from(first))) {
            Some(top) => Err(Error::NoReplicas).at(|| top.name()),
            None => Ok(()),
        }
    }
}
