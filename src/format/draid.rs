//! dRAID: where the columns of a block lie, and the slots of the distributed spares.
//!
//! The vdev's addresses are a sequence of *groups*, each `data + parity` columns wide and
//! [`GROUP_HEIGHT`] high. The groups are laid side by side over the positions that are not spares,
//! and wrap. After each `groups` of them, a *slice*, another permutation maps positions to children.
//! A block is whole rows of a group, padded with zeros, so any row can be rebuilt on its own.

mod seeds;

use std::ops::Range;
use std::sync::OnceLock;

use super::parity::{Column, MAX_PARITY};

/// The bytes of each child in a group.
pub const GROUP_HEIGHT: u64 = 16 << 20;
/// The bytes at the end of each child that hold no group.
pub const RESERVED: u64 = 2 * GROUP_HEIGHT;
pub const MAX_CHILDREN: usize = 255;
pub const MAX_SPARES: usize = 100;
/// The first half of the generator's state.
const COMMON_SEED: u64 = 0x000d_7a1d_5eed;
/// From this many children on there are 512 permutations, and 256 below.
const MANY_CHILDREN: usize = 32;

/// One step of xoroshiro128++, by Blackman and Vigna.
fn next_random([low, high]: &mut [u64; 2]) -> u64 {
    let output = low.wrapping_add(*high).rotate_left(17).wrapping_add(*low);
    let mixed = *low ^ *high;
    (*low, *high) = (low.rotate_left(49) ^ mixed ^ (mixed << 21), mixed.rotate_left(28));
    output
}

/// The base permutations, one after another. Each is a shuffle of the one before.
fn permutations(children: usize) -> &'static [u8] {
    static TABLES: [OnceLock<Box<[u8]>>; MAX_CHILDREN - 1] = [const { OnceLock::new() }; _];
    TABLES[children - 2].get_or_init(|| {
        let mut state = [COMMON_SEED, seeds::SEEDS[children - 2].0];
        let mut order = Vec::from_iter(0..children as u8);
        let shuffles = (0..if children < MANY_CHILDREN { 256 } else { 512 }).flat_map(|_| {
            for last in (1..children).rev() {
                order.swap(last, (next_random(&mut state) % (last as u64 + 1)) as usize);
            }
            order.clone()
        });
        shuffles.collect()
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub children: usize,
    pub data: usize,
    pub parity: usize,
    pub spares: usize,
    /// In a slice.
    pub groups: usize,
    pub ashift: u8,
}

impl Geometry {
    /// The fewest groups that fill whole rows of the positions.
    pub fn groups_for(width: usize, positions: usize) -> usize {
        (1..positions)
            .find(|groups| (groups * width).is_multiple_of(positions))
            .unwrap_or(positions)
    }

    /// The other methods need this to hold.
    pub fn is_valid(self) -> bool {
        (2..=MAX_CHILDREN).contains(&self.children)
            && (1..=MAX_PARITY).contains(&self.parity)
            && (1..MAX_CHILDREN).contains(&self.data)
            && (1..=MAX_CHILDREN).contains(&self.groups)
            && self.spares <= MAX_SPARES
            && self.width() + self.spares <= self.children
            && (self.groups * self.width()).is_multiple_of(self.positions())
    }

    /// The columns of a group.
    pub fn width(self) -> usize {
        self.data + self.parity
    }

    /// The positions of a permutation that hold groups.
    pub fn positions(self) -> usize {
        self.children - self.spares
    }

    /// The bytes in a row of a group. Every allocation is a multiple of this, at a multiple of it.
    pub fn row_size(self) -> u64 {
        (self.width() as u64) << self.ashift
    }

    fn group_size(self) -> u64 {
        self.width() as u64 * GROUP_HEIGHT
    }

    pub fn asize(self, psize: u64) -> u64 {
        psize.div_ceil((self.data as u64) << self.ashift).saturating_mul(self.row_size())
    }

    /// The vdev's size, if each child has `bytes` between its labels.
    pub fn size_on(self, bytes: u64) -> u64 {
        let heights = bytes.saturating_sub(RESERVED) / GROUP_HEIGHT;
        heights * self.positions() as u64 / self.width() as u64 * self.group_size()
    }

    /// The bytes that each child needs between its labels for the vdev's first `size` bytes.
    pub fn least_child_size(self, size: u64) -> u64 {
        let columns = size.div_ceil(self.group_size()) * self.width() as u64;
        RESERVED + columns.div_ceil(self.positions() as u64) * GROUP_HEIGHT
    }

    /// The child that has a position at an offset of the children. Each base permutation is used
    /// once for each child, rotated by one more.
    fn child_at(self, position: usize, offset: u64) -> usize {
        let slice = offset / GROUP_HEIGHT / (self.groups * self.width() / self.positions()) as u64;
        let table = permutations(self.children);
        let turn = (slice % table.len() as u64) as usize;
        let rotation = turn % self.children;
        (usize::from(table[turn - rotation + position]) + rotation) % self.children
    }

    /// The child that holds a distributed spare's bytes at `offset`.
    pub fn host_of_spare(self, spare: usize, offset: u64) -> usize {
        self.child_at(self.children - 1 - spare, offset)
    }

    /// The parts of a range that lie in different groups.
    pub fn split(self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let size = self.group_size();
        let groups = range.start / size..range.end.div_ceil(size);
        groups.map(move |group| range.start.max(group * size)..range.end.min((group + 1) * size))
    }

    /// The columns of whole rows of one group, parity first.
    pub fn columns(self, rows: Range<u64>) -> impl Iterator<Item = Column> {
        let (width, positions) = (self.width() as u64, self.positions() as u64);
        let (group, depth) =
            (rows.start / self.group_size(), rows.start % self.group_size() / width);
        let size = ((rows.end - rows.start) / width) as usize;
        (group * width..(group + 1) * width).map(move |column| {
            let offset = column / positions * GROUP_HEIGHT + depth;
            Column { child: self.child_at((column % positions) as usize, offset), offset, size }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_table_of_permutations_has_its_checksum() {
        for (children, (_, checksum)) in (2..).zip(seeds::SEEDS) {
            let words = permutations(children).as_chunks().0.iter();
            let sum: u64 = words.map(|&word| u64::from(u32::from_le_bytes(word))).sum();
            assert_eq!(sum, checksum, "{children} children");
        }
    }

    #[test]
    fn the_groups_and_the_spares_use_each_part_of_each_child_once() {
        for (children, data, parity, spares) in [(2, 1, 1, 0), (5, 2, 1, 1), (11, 5, 2, 2)] {
            let groups = Geometry::groups_for(data + parity, children - spares);
            let geometry = Geometry { children, data, parity, spares, groups, ashift: 12 };
            assert!(geometry.is_valid());
            let height = 30 * geometry.width() as u64 * GROUP_HEIGHT;
            let size = geometry.size_on(RESERVED + height);
            assert_eq!(geometry.least_child_size(size), RESERVED + height);
            let mut used = BTreeSet::new();
            for group in geometry.split(0..size) {
                let columns = Vec::from_iter(geometry.columns(group));
                let distinct = BTreeSet::from_iter(columns.iter().map(|column| column.child));
                assert_eq!(distinct.len(), geometry.width());
                assert!(columns.iter().all(|column| used.insert((column.child, column.offset))));
            }
            for offset in (0..height).step_by(GROUP_HEIGHT as usize) {
                let mut hosts = (0..spares).map(|spare| geometry.host_of_spare(spare, offset));
                assert!(hosts.all(|host| used.insert((host, offset))));
            }
            assert_eq!(used.len() as u64, children as u64 * height / GROUP_HEIGHT);
        }
    }
}
