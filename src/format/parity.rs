//! RAID-Z: where the columns of a block lie, and the arithmetic of their parity.
//!
//! Parity row r is the sum, in GF(2^8), of data column c of n times (2^r)^(n - 1 - c).
//! A short column counts as if filled with zeros. Rows 0, 1 and 2 are called P, Q and R.

mod field;
mod generate;
mod reconstruct;
#[cfg(test)]
mod tests;

use smallvec::SmallVec;

use super::VdevOffset;
pub use generate::generate;
#[cfg(any(test, feature = "bench"))]
pub use generate::generate_variants;
pub use reconstruct::reconstruct;

pub const MAX_PARITY: usize = 3;

/// With single parity, this bit of a block's offset swaps its first two columns.
const SWAP_BIT: u64 = 1 << 20;

/// The part of a block that one child holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Column {
    pub child: usize,
    /// Bytes from the start of the child's allocatable space.
    pub offset: u64,
    pub size: usize,
}

/// The shape of a RAID-Z vdev. Whoever reads one from a label must check that `parity` is
/// from 1 to `MAX_PARITY`, that `children` exceeds it, and that `ashift` is a sector's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub children: usize,
    pub parity: usize,
    pub ashift: u8,
}

impl Geometry {
    /// The bytes allocated for a block: data, parity, and padding that keeps every gap
    /// large enough to be used.
    pub fn asize(self, psize: u64) -> u64 {
        let (sector, parity) = (1 << self.ashift, self.parity as u64);
        let data = psize.div_ceil(sector);
        let rows = data.div_ceil(self.children as u64 - parity);
        (data + parity * rows).next_multiple_of(parity + 1).saturating_mul(sector)
    }

    /// The parity columns of a block of whole sectors, then the data columns that it
    /// reaches. Each of those holds the next slice of the block.
    pub fn columns(self, offset: VdevOffset, size: usize) -> SmallVec<[Column; 16]> {
        let (children, width) = (self.children as u64, self.children - self.parity);
        let (start, sectors) = (offset.0 >> self.ashift, size >> self.ashift);
        let (first_child, first_row) = ((start % children) as usize, start / children);
        let (rows, long_columns) = (sectors.div_ceil(width), sectors % width);
        let column = |index: usize| {
            let wraps = first_child + index >= self.children;
            let is_short = long_columns != 0 && index >= self.parity + long_columns;
            Column {
                child: first_child + index - if wraps { self.children } else { 0 },
                offset: (first_row + u64::from(wraps)) << self.ashift,
                size: (rows - usize::from(is_short)) << self.ashift,
            }
        };
        let mut columns: SmallVec<_> = (0..self.parity + sectors.min(width)).map(column).collect();
        if self.parity == 1 && offset.0 & SWAP_BIT != 0 && sectors > 0 {
            // The two are always equally long.
            columns.swap(0, 1);
        }
        columns
    }
}
