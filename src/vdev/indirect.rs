//! Reading through the mapping that a removed vdev leaves behind.
//!
//! A mapping knows nothing of blocks, so one block may be split over several
//! entries. Its checksum can then be tested only on the whole, and a bad piece
//! is found by trying combinations of each piece's distinct copies.

use super::mirror::{self, Replica};
use super::{Effort, Extent, Fetch, Findings, Leaf, Shape, Tree};
use crate::error::{Error, Result, damaged};
use crate::format::block_pointer::Dva;
use crate::format::pool_state::{BirthEntry, MappingEntry};
use crate::format::{Txg, VdevOffset};
use crate::runtime::{self, join_bounded};

/// Past this many combinations, they are drawn at random.
const MAX_COMBINATIONS: usize = 4096;

/// Where a removed vdev's data was moved. Immutable once in a tree: a change replaces it.
#[derive(Clone, Debug, Default)]
pub struct Mapping {
    /// Sorted and disjoint.
    entries: Vec<MappingEntry>,
    /// An index: for each `1 << stretch_shift` bytes, the first entry that ends past their start.
    /// It avoids most cache misses of a binary search. Empty while entries are being added.
    guide: Vec<u32>,
    stretch_shift: u32,
    pub births: Vec<BirthEntry>,
    /// Whether the pool records which parts are obsolete, without which no pointer is remapped.
    pub has_counts: bool,
}

fn end(entry: &MappingEntry) -> VdevOffset {
    entry.source + entry.destination.asize
}

impl Mapping {
    /// What an entry takes in memory, at most.
    pub const ENTRY_MEMORY: u64 = (size_of::<MappingEntry>() + size_of::<u32>()) as u64;

    pub fn push(&mut self, entry: MappingEntry) -> Result<()> {
        let Dva { asize, .. } = entry.destination;
        if asize == 0 || !entry.destination.is_sound() || entry.source.0 >= 1 << 62 {
            damaged!("the mapping entry at {} is impossible", entry.source);
        }
        if self.end() > entry.source.0 || self.entries.len() == u32::MAX as usize {
            damaged!("the mapping entry at {} is out of order", entry.source);
        }
        self.guide.clear();
        self.entries.push(entry);
        Ok(())
    }

    /// Makes lookups fast, once every entry is there.
    pub fn build_index(&mut self) {
        self.entries.shrink_to_fit();
        let stretch = self.end().div_ceil(self.entries.len().max(1) as u64).next_power_of_two();
        self.stretch_shift = stretch.ilog2();
        let mut index = 0;
        let firsts = (0..=self.end().div_ceil(stretch)).map(|number| {
            let is_before = |entry: &&MappingEntry| end(entry).0 <= number * stretch;
            index += self.entries[index..].iter().take_while(is_before).count();
            index as u32
        });
        self.guide = firsts.collect();
    }

    pub fn entries(&self) -> &[MappingEntry] {
        &self.entries
    }

    /// Nothing at or past this offset is mapped.
    pub fn end(&self) -> u64 {
        self.entries.last().map_or(0, |last| end(last).0)
    }

    pub fn memory(&self) -> u64 {
        self.entries.len() as u64 * Self::ENTRY_MEMORY
    }

    /// The txg that copied the byte at `offset`.
    pub fn birth(&self, offset: VdevOffset) -> Option<Txg> {
        Some(self.births.get(self.births.partition_point(|birth| birth.end <= offset.0))?.txg)
    }

    /// The index of the first entry that ends past `offset`.
    pub fn position(&self, offset: VdevOffset) -> usize {
        let stretch = (offset.0 >> self.stretch_shift) as usize;
        let (first, last) = match self.guide.get(stretch..) {
            Some(&[first, last, ..]) => (first as usize, last as usize),
            _ => (0, self.entries.len()),
        };
        first + self.entries[first..last].partition_point(|entry| end(entry) <= offset)
    }

    /// Where each part of a range went, with the index of its entry.
    pub fn translate(
        &self,
        mut offset: VdevOffset,
        length: u64,
    ) -> impl Iterator<Item = Result<(usize, Extent)>> {
        let limit = offset + length;
        let mut index = self.position(offset);
        std::iter::from_fn(move || {
            if offset >= limit {
                return None;
            }
            let Some(entry) = self.entries.get(index).filter(|entry| entry.source <= offset) else {
                let unmapped = std::mem::replace(&mut offset, limit);
                return Some(Err(Error::Damaged(format!(
                    "offset {unmapped} of a removed vdev is not mapped"
                ))));
            };
            let extent = Extent {
                vdev: entry.destination.vdev,
                offset: entry.destination.offset + (offset.0 - entry.source.0),
                length: end(entry).min(limit).0 - offset.0,
            };
            offset = offset + extent.length;
            index += 1;
            Some(Ok((index - 1, extent)))
        })
    }
}

struct Piece<'a> {
    leaves: &'a [Leaf],
    extent: Extent,
    /// Where it starts in the block.
    start: usize,
}

impl Piece<'_> {
    fn part<'b>(&self, block: &'b mut [u8]) -> &'b mut [u8] {
        &mut block[self.start..][..self.extent.length as usize]
    }
}

pub(super) async fn read_split(
    tree: &Tree,
    extents: &[Extent],
    out: &mut [u8],
    fetch: &Fetch<'_>,
) -> Result<Findings> {
    let mut pieces = Vec::new();
    let mut start = 0;
    for &extent in extents {
        let top = tree.top(extent.vdev)?;
        let Shape::Mirror = top.shape else { return Err(Error::NoReplicas) };
        pieces.push(Piece { leaves: &top.columns[0], extent, start });
        start += extent.length as usize;
    }
    if fetch.effort != Effort::Thorough && fetch.has_checksum {
        let mut rest = &mut *out;
        let reads = extents.iter().filter_map(|extent| {
            let part = rest.split_off_mut(..extent.length as usize)?;
            Some(tree.top(extent.vdev).ok()?.read_unverified(extent.offset, part, fetch.birth))
        });
        if join_bounded(16, reads).await.iter().all(Result::is_ok) && (fetch.verify)(out) {
            return Ok(Findings::default());
        }
    }
    let reads = pieces.iter().map(|piece| {
        mirror::read_all(piece.leaves, piece.extent.offset.0, piece.extent.length as usize)
    });
    let replicas = join_bounded(16, reads).await;
    if !assemble(&pieces, &replicas, out, fetch) {
        return Err(mirror::failure(replicas.iter().flatten()));
    }
    let mut findings = Findings::default();
    for (piece, held) in pieces.iter().zip(&replicas) {
        findings +=
            mirror::repair_all(piece.leaves, held, piece.extent.offset.0, piece.part(out), fetch)
                .await;
    }
    Ok(findings)
}

fn assemble(
    pieces: &[Piece<'_>],
    replicas: &[impl AsRef<[Replica]>],
    out: &mut [u8],
    fetch: &Fetch<'_>,
) -> bool {
    let readable: Vec<Vec<&[u8]>> = (pieces.iter().zip(replicas))
        .map(|(piece, held)| {
            let usable =
                piece.leaves.iter().zip(held.as_ref()).filter(|(leaf, _)| fetch.may_use(leaf));
            usable.filter_map(|(_, replica)| replica.as_deref().ok()).collect()
        })
        .collect();
    if readable.iter().any(Vec::is_empty) {
        return false;
    }
    let mut attempt = |choices: &[Vec<&[u8]>], pick: &mut dyn FnMut(usize) -> usize| {
        for (piece, copies) in pieces.iter().zip(choices) {
            piece.part(out).copy_from_slice(copies[pick(copies.len())]);
        }
        (fetch.verify)(out)
    };
    // Try each mirror side as a whole first: that combination is the likeliest to be intact.
    let sides = readable.iter().map(Vec::len).max().unwrap_or(0);
    if (0..sides).any(|side| attempt(&readable, &mut |count| side % count)) {
        return true;
    }
    let mut distinct = readable;
    for copies in &mut distinct {
        copies.sort_unstable();
        copies.dedup();
    }
    let combinations =
        distinct.iter().fold(1usize, |product, copies| product.saturating_mul(copies.len()));
    (0..combinations.min(MAX_COMBINATIONS)).any(|mut number| {
        attempt(&distinct, &mut |count| {
            if combinations > MAX_COMBINATIONS {
                return runtime::random() as usize % count;
            }
            let digit = number % count;
            number /= count;
            digit
        })
    })
}

#[cfg(test)]
mod tests;
