//! Gang blocks: a block cut up, under a tree of headers, to fit fragmented space.
//!
//! Invariants:
//! - A header's children add up to its block's size, and each is smaller, so traversal terminates.
//! - The allocated size in a gang DVA includes the children, but only the header is at that
//!   address.

use smallvec::SmallVec;

use super::{Policy, Store};
use crate::error::{Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::{self, ChecksumKind};
use crate::format::compress::Compression;
use crate::format::gang::{self, HEADER_SIZE};
use crate::format::object_type::ObjectType;
use crate::runtime::{Buffer, join_bounded};
use crate::space::Allocator;
use crate::vdev::{Effort, Extent, Findings, Top, Tree};

/// Splitting 16 MiB into thirds reaches one sector in ten levels.
const MAX_DEPTH: usize = 32;
/// Headers and pieces that are written at once.
const PART_WRITES: usize = 128;

/// The headers and pieces of new gang blocks, each with the pointer that says where it goes.
pub(super) type Parts = Vec<(BlockPointer, Box<[u8]>)>;

/// The space at a pointer's own addresses. For a gang block, that is its header.
fn own_extents(tree: &Tree, pointer: &BlockPointer) -> impl Iterator<Item = Result<Extent>> {
    pointer.dvas().map(|dva| {
        let length = match pointer.is_gang() {
            true => tree.top(dva.vdev)?.allocation_size(HEADER_SIZE, pointer.physical_birth()),
            false => dva.asize,
        };
        Ok(Extent { vdev: dva.vdev, offset: dva.offset, length })
    })
}

fn header_of(pointer: &BlockPointer, children: &[BlockPointer]) -> Vec<u8> {
    let mut header = [0; HEADER_SIZE];
    gang::encode(children, gang::verifier(pointer), &mut header);
    if pointer.has_mac() {
        checksum::halve_embedded(ChecksumKind::GangHeader, &mut header, &Default::default());
    }
    header.into()
}

impl Store {
    /// The size of a header of `dynamic_gang_header`. It takes no more space than a small one.
    pub fn wide_header_size(tree: &Tree, pointer: &BlockPointer) -> usize {
        let tops = pointer.dvas().filter_map(|dva| tree.top(dva.vdev).ok());
        tops.map(Top::smallest_block).min().unwrap_or(0).max(HEADER_SIZE)
    }

    pub(super) async fn gang_children(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        effort: Effort,
        depth: usize,
    ) -> Result<(Vec<BlockPointer>, Findings)> {
        let wide = Self::wide_header_size(tree, pointer);
        let mut header = Buffer::new(Self::padded_size(tree, pointer, wide));
        let (kind, verifier) = (ChecksumKind::GangHeader, gang::verifier(pointer));
        // Only its checksum tells a header's size.
        let size_of = |bytes: &[u8]| {
            [HEADER_SIZE, wide].into_iter().find(|&size| {
                super::read::has_valid_embedded_checksum(pointer, kind, &bytes[..size], verifier)
            })
        };
        let verify = |bytes: &[u8]| size_of(bytes).is_some();
        let findings =
            self.fetch(tree, pointer, wide, (&mut header).into(), effort, &verify).await?;
        let mut children = gang::decode(&header[..size_of(&header).ok_or(Error::Checksum)?]);
        children.retain(|child| !child.is_hole());
        children.iter().try_for_each(BlockPointer::validate)?;
        let total: usize = children.iter().map(BlockPointer::psize).sum();
        if depth > MAX_DEPTH
            || total != pointer.psize()
            || children.iter().any(BlockPointer::is_embedded)
        {
            damaged!("the sizes in the gang header of {pointer} do not add up");
        }
        Ok((children, findings))
    }

    pub(super) async fn read_gang(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        out: &mut [u8],
        effort: Effort,
        depth: usize,
    ) -> Result<Findings> {
        let (children, mut findings) = self.gang_children(tree, pointer, effort, depth).await?;
        let mut start = 0;
        for child in &children {
            let part = &mut out[start..][..child.psize()];
            start += part.len();
            if child.is_gang() {
                findings += Box::pin(self.read_gang(tree, child, part, effort, depth + 1)).await?;
            } else {
                let (stored, found) = self.read_stored(tree, child, effort).await?;
                part.copy_from_slice(&stored[..part.len()]);
                findings += found;
            }
        }
        if self.matches(pointer, out) { Ok(findings) } else { Err(Error::Checksum) }
    }

    /// The space that a pointer occupies, with no removed vdev's mapping followed.
    pub async fn extents(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
    ) -> Result<SmallVec<[Extent; 3]>> {
        let mut extents = SmallVec::new();
        let (mut current, mut depth, mut pending) = (*pointer, 0, Vec::new());
        loop {
            for extent in own_extents(tree, &current) {
                extents.push(extent?);
            }
            if current.is_gang() {
                let (children, _) =
                    Box::pin(self.gang_children(tree, &current, Effort::Normal, depth)).await?;
                pending.extend(children.into_iter().map(|child| (child, depth + 1)));
            }
            let Some(next) = pending.pop() else { return Ok(extents) };
            (current, depth) = next;
        }
    }

    /// Finds room for `stored` in thirds, and gives `pointer` the header's addresses. The caller writes
    /// the parts.
    pub(super) async fn split_into_gang(
        &self,
        tree: &Tree,
        allocator: &Allocator,
        policy: &Policy,
        pointer: &mut BlockPointer,
        stored: &[u8],
    ) -> Result<Parts> {
        let mut parts = Parts::new();
        self.place_gang(tree, allocator, policy, pointer, stored, &mut parts).await?;
        // The outermost header was placed last.
        let extents = parts.iter().rev().flat_map(|(part, _)| own_extents(tree, part));
        allocator.note_gang(pointer.birth(), extents.collect::<Result<_>>()?);
        Ok(parts)
    }

    /// Writes them in the disks' order, and gives the first error once all have ended.
    pub(super) async fn write_parts(tree: &Tree, mut parts: Parts) -> Result<()> {
        parts.sort_by_cached_key(|(part, _)| (part.dva(0).vdev, part.dva(0).offset));
        let writes = parts.iter().map(|(part, bytes)| Self::write_copies(tree, part, bytes));
        join_bounded(PART_WRITES, writes).await.into_iter().collect()
    }

    async fn place_gang(
        &self,
        tree: &Tree,
        allocator: &Allocator,
        policy: &Policy,
        pointer: &mut BlockPointer,
        mut stored: &[u8],
        parts: &mut Parts,
    ) -> Result<()> {
        let txg = pointer.birth();
        let header_policy = Policy { copies: policy.copies.max(2), ..*policy };
        let sector = *tree.sectors.start();
        if stored.len() <= sector
            || !header_policy.place(tree, allocator, txg, HEADER_SIZE, pointer).await?
        {
            return Err(Error::NoSpace);
        }
        let mut children = Vec::new();
        // All three children are used, since each that has to be split again costs another header.
        for left in [3, 2, 1] {
            let length = stored.len().div_ceil(left).next_multiple_of(sector).min(stored.len());
            let Some(part) = stored.split_off(..length).filter(|part| !part.is_empty()) else {
                break;
            };
            let mut child = BlockPointer::new(
                ObjectType::NONE,
                0,
                part.len(),
                part.len(),
                Compression::Off,
                policy.checksum,
                txg,
            );
            child.set_checksum(policy.checksum_of(self, part));
            if policy.place(tree, allocator, txg, part.len(), &mut child).await? {
                parts.push((child, part.into()));
            } else {
                Box::pin(self.place_gang(tree, allocator, policy, &mut child, part, parts)).await?;
            }
            children.push(child);
        }
        for (index, mut dva) in pointer.dvas().enumerate().collect::<Vec<_>>() {
            dva.gang = true;
            dva.asize += children.iter().map(|child| child.dva(index).asize).sum::<u64>();
            pointer.set_dva(index, dva);
        }
        parts.push((*pointer, header_of(pointer, &children).into()));
        Ok(())
    }

    /// Overwrites a gang block that was born in this txg with new data of the same length.
    pub(super) async fn overwrite_gang(
        &self,
        tree: &Tree,
        pointer: &BlockPointer,
        mut stored: &[u8],
        depth: usize,
    ) -> Result<()> {
        let (mut children, _) = self.gang_children(tree, pointer, Effort::Normal, depth).await?;
        for child in &mut children {
            let (part, rest) = stored.split_at(child.psize());
            child.set_checksum(checksum::compute(child.checksum_kind()?, part, self.salt(), false));
            if child.is_gang() {
                Box::pin(self.overwrite_gang(tree, child, part, depth + 1)).await?;
            } else {
                Self::write_copies(tree, child, part).await?;
            }
            stored = rest;
        }
        Self::write_copies(tree, pointer, &header_of(pointer, &children)).await
    }
}
