//! Reading through the mapping that a removed vdev leaves behind.
//!
//! A mapping knows nothing of blocks, so one block may be split over several
//! entries. Its checksum can then be tested only on the whole, and a bad piece
//! is found by trying combinations of each piece's distinct copies.

use super::mirror::{self, Replica};
use super::{Effort, Extent, Fetch, Findings, Leaf, Shape, Tree};
use crate::error::{Error, Result, damaged};
use crate::format::VdevOffset;
use crate::format::pool_state::MappingEntry;
use crate::runtime::{self, join_bounded};

/// Past this many combinations, they are drawn at random.
const MAX_COMBINATIONS: usize = 4096;

/// Sorted, disjoint and never changed: a new one replaces it.
#[derive(Debug, Default)]
pub struct Mapping {
    entries: Vec<MappingEntry>,
}

fn end(entry: &MappingEntry) -> VdevOffset {
    entry.source + entry.destination.asize
}

impl Mapping {
    pub fn new(entries: Vec<MappingEntry>) -> Result<Self> {
        let mut mapping = Self { entries: Vec::with_capacity(entries.len()) };
        entries.into_iter().try_for_each(|entry| mapping.push(entry))?;
        Ok(mapping)
    }

    pub fn push(&mut self, entry: MappingEntry) -> Result<()> {
        if entry.destination.asize == 0
            || self.entries.last().is_some_and(|last| end(last) > entry.source)
        {
            damaged!("the mapping entry at {} is empty or out of order", entry.source);
        }
        self.entries.push(entry);
        Ok(())
    }

    pub fn entries(&self) -> &[MappingEntry] {
        &self.entries
    }

    /// Where each part of a range went, with the index of its entry.
    pub fn translate(
        &self,
        mut offset: VdevOffset,
        length: u64,
    ) -> impl Iterator<Item = Result<(usize, Extent)>> {
        let limit = offset + length;
        let mut index = self.entries.partition_point(|entry| end(entry) <= offset);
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
    if fetch.effort != Effort::Thorough {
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
            mirror::mend_all(piece.leaves, held, piece.extent.offset.0, piece.part(out), fetch)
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
    let readable: Vec<Vec<&[u8]>> = replicas
        .iter()
        .map(|held| held.as_ref().iter().flatten().map(|bytes| &**bytes).collect())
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
    // One whole side of a mirror is the likeliest survivor.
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
