//! The three ways in which space is counted.

use std::ops::{Add, AddAssign, Neg, Sub};

use crate::format::block_pointer::BlockPointer;
use crate::vdev::Tree;

/// An amount of space, or a change in one. It wraps, as the counts on disk may be anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub used: i64,
    pub compressed: i64,
    pub uncompressed: i64,
}

impl Usage {
    pub fn new(used: u64, compressed: u64, uncompressed: u64) -> Self {
        Self { used: used as i64, compressed: compressed as i64, uncompressed: uncompressed as i64 }
    }

    pub fn of(tree: &Tree, pointer: &BlockPointer) -> Self {
        if pointer.is_hole() || pointer.is_redacted() {
            return Self::default();
        }
        Self::new(tree.charged_size(pointer), pointer.psize() as u64, pointer.ucsize() as u64)
    }

    /// Changes three stored counts by this much.
    pub fn apply(self, used: &mut u64, compressed: &mut u64, uncompressed: &mut u64) {
        *used = used.saturating_add_signed(self.used);
        *compressed = compressed.saturating_add_signed(self.compressed);
        *uncompressed = uncompressed.saturating_add_signed(self.uncompressed);
    }
}

impl Add for Usage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            used: self.used.wrapping_add(other.used),
            compressed: self.compressed.wrapping_add(other.compressed),
            uncompressed: self.uncompressed.wrapping_add(other.uncompressed),
        }
    }
}

impl Neg for Usage {
    type Output = Self;
    fn neg(self) -> Self {
        Self {
            used: self.used.wrapping_neg(),
            compressed: self.compressed.wrapping_neg(),
            uncompressed: self.uncompressed.wrapping_neg(),
        }
    }
}

impl Sub for Usage {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.add(other.neg())
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}
