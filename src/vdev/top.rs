//! A top-level vdev, flattened for I/O.
//!
//! Below the top level, mirrors, replacing vdevs and spares all mean "the same
//! bytes on each leaf". So a top-level vdev is a list of columns, each a set of
//! leaves: one column for a disk or mirror, and one for each child of a raidz.

use std::ops::AddAssign;
use std::sync::atomic::Ordering::Relaxed;

use super::{Class, Kind, Leaf, Node, key, mirror, raidz};
use crate::error::{Error, Result, damaged};
use crate::format::parity::Geometry;
use crate::format::{Txg, VdevId, VdevOffset};

/// OpenZFS makes at most this many metaslabs on a vdev; growth may add some.
const MAX_METASLABS: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Mirror,
    Raidz(Geometry),
    Indirect,
    /// A hole, or a vdev that was not found.
    Absent,
}

pub struct Top {
    pub id: VdevId,
    pub node: Node,
    pub shape: Shape,
    pub ashift: u8,
    pub asize: u64,
    pub columns: Vec<Vec<Leaf>>,
    /// What 512 allocated bytes are charged as.
    deflate_ratio: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Stops at the first good copy, and repairs the bad ones met on the way.
    Normal,
    /// Reads every copy and the parity.
    Thorough,
    /// The block may never have been written: nothing is counted or repaired.
    Speculative,
}

/// How to read one block.
#[derive(Clone, Copy)]
pub struct Fetch<'a> {
    /// The physical birth.
    pub birth: Txg,
    pub effort: Effort,
    pub may_repair: bool,
    /// Is given the block padded to whole sectors.
    pub verify: &'a dyn Fn(&[u8]) -> bool,
}

/// What a successful read came across.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Copies that were unreadable or wrong, with no DTL to excuse them.
    pub bad_copies: u32,
    pub repaired_bytes: u64,
    /// Bad or missing copies on working leaves that are still so.
    pub unrepaired: u32,
}

impl AddAssign for Findings {
    fn add_assign(&mut self, other: Self) {
        self.bad_copies += other.bad_copies;
        self.repaired_bytes += other.repaired_bytes;
        self.unrepaired += other.unrepaired;
    }
}

impl Fetch<'_> {
    /// Counts wrong bytes against a leaf, unless it is known to lack them.
    pub(super) fn blame(&self, leaf: &Leaf) {
        if self.effort != Effort::Speculative && !leaf.state.misses(self.birth) {
            leaf.state.checksum_errors.fetch_add(1, Relaxed);
        }
    }

    /// Deals with a leaf that did not give `right`, whether or not it `was_read`.
    pub(super) async fn mend(
        &self,
        leaf: &Leaf,
        offset: u64,
        right: &[u8],
        was_read: bool,
    ) -> Findings {
        let mut findings = Findings::default();
        if self.effort == Effort::Speculative || !leaf.is_working() {
            return findings;
        }
        if was_read {
            self.blame(leaf);
        }
        findings.bad_copies = u32::from(!leaf.state.misses(self.birth));
        if self.may_repair
            && leaf
                .start_write(Leaf::position(offset), right)
                .finish_write(Some(self.birth))
                .await
                .is_ok()
        {
            findings.repaired_bytes = right.len() as u64;
        } else {
            findings.unrepaired = 1;
        }
        findings
    }
}

impl Top {
    pub(super) fn new(id: VdevId, node: Node) -> Result<Self> {
        let column = |node: &Node| node.leaves().map(|(_, leaf)| leaf.clone()).collect::<Vec<_>>();
        let is_absent = matches!(node.kind, Kind::Hole | Kind::Missing);
        let ashift = if is_absent { 9 } else { node.config.u64(key::ASHIFT).unwrap_or(9) };
        let asize = node.number(key::ASIZE);
        if !(9..=16).contains(&ashift) || asize >= 1 << 62 {
            damaged!("vdev {id} has ashift {ashift} and size {asize}");
        }
        let ashift = ashift as u8;
        let (shape, columns) = match node.kind {
            Kind::Hole | Kind::Missing => (Shape::Absent, Vec::new()),
            Kind::Indirect => (Shape::Indirect, Vec::new()),
            Kind::Raidz => {
                let geometry =
                    Geometry { children: node.children.len(), parity: node.parity(), ashift };
                if !(1..=3).contains(&geometry.parity)
                    || !(geometry.parity + 1..=255).contains(&geometry.children)
                {
                    damaged!(
                        "vdev {id} has parity {} over {} children",
                        geometry.parity,
                        geometry.children
                    );
                }
                (Shape::Raidz(geometry), node.children.iter().map(column).collect())
            }
            _ => (Shape::Mirror, vec![column(&node)]),
        };
        let shift = node.number(key::METASLAB_SHIFT);
        let is_nested = node.descendants()[1..]
            .iter()
            .any(|below| matches!(below.kind, Kind::Raidz | Kind::Root));
        if !columns.is_empty()
            && (is_nested || !(17..62).contains(&shift) || asize >> shift > MAX_METASLABS)
        {
            damaged!("vdev {id} has an impossible shape, with metaslab shift {shift}");
        }
        let mut top = Self { id, node, shape, ashift, asize, columns, deflate_ratio: 0 };
        top.deflate_ratio = (1 << 17) / (top.allocation_size(1 << 17) >> 9);
        Ok(top)
    }

    pub fn class(&self) -> Class {
        self.node.class
    }

    pub fn name(&self) -> String {
        self.node.name(self.id.0 as usize)
    }

    /// Whether it has disks and metaslabs of its own.
    pub fn is_concrete(&self) -> bool {
        !self.columns.is_empty()
    }

    pub fn metaslab_shift(&self) -> u32 {
        self.node.number(key::METASLAB_SHIFT) as u32
    }

    pub fn metaslab_count(&self) -> usize {
        if self.is_concrete() { (self.asize >> self.metaslab_shift()) as usize } else { 0 }
    }

    pub fn is_allocating(&self) -> bool {
        self.is_concrete()
            && self.node.number(key::NON_ALLOCATING) == 0
            && self.node.number(key::REMOVING) == 0
    }

    /// A block's size in whole sectors.
    pub fn transfer_size(&self, psize: usize) -> usize {
        psize.next_multiple_of(1 << self.ashift)
    }

    pub fn allocation_size(&self, psize: usize) -> u64 {
        match self.shape {
            Shape::Raidz(geometry) => geometry.asize(psize as u64),
            _ => self.transfer_size(psize) as u64,
        }
    }

    /// Allocated bytes as datasets are charged for them: without the parity.
    pub fn deflate(&self, asize: u64) -> u64 {
        (asize >> 9) * self.deflate_ratio
    }

    pub fn leaves(&self) -> impl Iterator<Item = &Leaf> {
        self.columns.iter().flatten()
    }

    /// Whether the leaves that pass `is_good` are enough to give every block.
    pub fn is_whole_with(&self, is_good: impl Fn(&Leaf) -> bool) -> bool {
        let bad = self.columns.iter().filter(|column| !column.iter().any(&is_good)).count();
        bad <= if let Shape::Raidz(geometry) = self.shape { geometry.parity } else { 0 }
    }

    pub(super) async fn read(
        &self,
        offset: VdevOffset,
        out: &mut [u8],
        fetch: &Fetch<'_>,
    ) -> Result<Findings> {
        match self.shape {
            Shape::Mirror => mirror::read(&self.columns[0], offset.0, out, fetch).await,
            Shape::Raidz(geometry) => {
                raidz::read(geometry, &self.columns, offset, out, fetch).await
            }
            Shape::Indirect | Shape::Absent => Err(Error::NoReplicas),
        }
    }

    /// Reads neighbouring blocks of a disk or mirror in one go. The caller verifies them.
    pub async fn read_unverified(
        &self,
        offset: VdevOffset,
        out: &mut [u8],
        birth: Txg,
    ) -> Result<()> {
        let (Shape::Mirror, Some(column)) = (self.shape, self.columns.first()) else {
            return Err(Error::NoReplicas);
        };
        let leaf = &column[mirror::choose(column, offset.0, birth)];
        leaf.start_read(Leaf::position(offset.0), out).finish_read().await
    }

    /// Succeeds if enough leaves took `data`, which is whole sectors, to read it back.
    pub async fn write(&self, offset: VdevOffset, data: &[u8], birth: Txg) -> Result<()> {
        match self.shape {
            Shape::Mirror => mirror::write(&self.columns[0], offset.0, data, birth).await,
            Shape::Raidz(geometry) => {
                raidz::write(geometry, &self.columns, offset, data, birth).await
            }
            Shape::Indirect | Shape::Absent => Err(Error::NoReplicas),
        }
    }
}
