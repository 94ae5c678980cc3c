//! Neighbouring blocks of a RAID-Z, moved with one transfer for each child.
//!
//! A raidz assigns its sectors to the children round-robin, so a run of whole allocations is one
//! contiguous range on each child. The run includes its padding, which is written as zeros.

use std::ops::Range;

use smallvec::SmallVec;

use super::{contents, parity_of, write_parts};
use crate::error::Result;
use crate::format::parity::{Column, Geometry};
use crate::format::{Txg, VdevOffset};
use crate::runtime::Buffer;
use crate::vdev::{Leaf, mirror};

/// The children's stretches, one after another in memory.
struct Image {
    geometry: Geometry,
    /// The run's sectors, numbered across the whole vdev.
    sectors: Range<u64>,
    /// Bytes from the start of one child's stretch to the next's.
    stride: usize,
}

/// Where neighbouring blocks of these sizes lie.
fn range_of(
    geometry: Geometry,
    offset: VdevOffset,
    sizes: impl Iterator<Item = usize>,
) -> Range<VdevOffset> {
    offset..offset + sizes.map(|size| geometry.asize(size as u64)).sum::<u64>()
}

impl Image {
    fn new(geometry: Geometry, range: Range<VdevOffset>) -> Self {
        let sectors = range.start.0 >> geometry.ashift..range.end.0 >> geometry.ashift;
        let rows = (sectors.end - sectors.start).div_ceil(geometry.children as u64);
        Self { geometry, sectors, stride: (rows << geometry.ashift) as usize }
    }

    fn buffer(&self) -> Buffer {
        Buffer::new(self.geometry.children * self.stride)
    }

    /// A child's part of the run, which may be empty.
    fn stretch(&self, child: usize) -> Column {
        let [offset, end] = [self.sectors.start, self.sectors.end].map(|sector| {
            sector.saturating_sub(child as u64).div_ceil(self.geometry.children as u64)
                << self.geometry.ashift
        });
        Column { child, offset, size: (end - offset) as usize }
    }

    fn stretches(&self) -> impl Iterator<Item = Column> {
        (0..self.geometry.children).map(|child| self.stretch(child)).filter(|part| part.size > 0)
    }

    /// Where a column lies in the buffer.
    fn place(&self, column: Column) -> Range<usize> {
        let start = column.child * self.stride
            + (column.offset - self.stretch(column.child).offset) as usize;
        start..start + column.size
    }

    fn sector(&self, number: u64) -> Column {
        let Geometry { children, ashift, .. } = self.geometry;
        let (row, child) = (number / children as u64, number % children as u64);
        Column { child: child as usize, offset: row << ashift, size: 1 << ashift }
    }
}

/// Each block is whole sectors.
pub async fn write<'a>(
    geometry: Geometry,
    children: &[Vec<Leaf>],
    mut offset: VdevOffset,
    blocks: impl Iterator<Item = &'a [u8]> + Clone,
    birth: Txg,
) -> Result<()> {
    let image = Image::new(geometry, range_of(geometry, offset, blocks.clone().map(<[u8]>::len)));
    let mut bytes = image.buffer();
    for data in blocks {
        let stripe = geometry.columns(offset, data.len());
        let parity = parity_of(geometry, &stripe, data);
        for (&column, part) in stripe.iter().zip(contents(geometry, &stripe, &parity, data)) {
            bytes[image.place(column)].copy_from_slice(part);
        }
        let padding = offset + (parity.len() + data.len()) as u64;
        offset = offset + geometry.asize(data.len() as u64);
        for number in padding.0 >> geometry.ashift..offset.0 >> geometry.ashift {
            bytes[image.place(image.sector(number))].fill(0);
        }
    }
    let parts = image.stretches().map(|stretch| (stretch, &bytes[image.place(stretch)]));
    write_parts(geometry, children, parts, birth).await
}

/// A range of the vdev, as it is on the disks.
pub struct Span {
    image: Image,
    bytes: Buffer,
}

impl Span {
    pub async fn read(
        geometry: Geometry,
        children: &[Vec<Leaf>],
        range: Range<VdevOffset>,
        birth: Txg,
    ) -> Result<Self> {
        let image = Image::new(geometry, range);
        let mut bytes = image.buffer();
        let reads: SmallVec<[_; 8]> = (bytes.chunks_mut(image.stride).zip(children).enumerate())
            .map(|(child, (room, leaves))| (image.stretch(child), room, leaves))
            .filter(|(stretch, ..)| stretch.size > 0)
            .map(|(stretch, room, leaves)| {
                let leaf = &leaves[mirror::choose(leaves, stretch.offset, birth)];
                leaf.start_read(Leaf::position(stretch.offset), &mut room[..stretch.size])
            })
            .collect();
        let mut outcome = Ok(());
        for read in reads {
            outcome = outcome.and(read.finish_read().await);
        }
        outcome.map(|()| Self { image, bytes })
    }

    /// Fills `out` with the data columns of the block at `offset`.
    pub fn copy_block(&self, offset: VdevOffset, mut out: &mut [u8]) {
        let geometry = self.image.geometry;
        for &column in &geometry.columns(offset, out.len())[geometry.parity..] {
            let (part, rest) = std::mem::take(&mut out).split_at_mut(column.size);
            part.copy_from_slice(&self.bytes[self.image.place(column)]);
            out = rest;
        }
    }
}

/// Fills `out` with the data columns of blocks of these sizes, as they are on the disks.
pub async fn read(
    geometry: Geometry,
    children: &[Vec<Leaf>],
    mut offset: VdevOffset,
    sizes: impl Iterator<Item = usize> + Clone,
    mut out: &mut [u8],
    birth: Txg,
) -> Result<()> {
    let range = range_of(geometry, offset, sizes.clone());
    let span = Span::read(geometry, children, range, birth).await?;
    for size in sizes {
        let (block, rest) = std::mem::take(&mut out).split_at_mut(size);
        span.copy_block(offset, block);
        (offset, out) = (offset + geometry.asize(size as u64), rest);
    }
    Ok(())
}
