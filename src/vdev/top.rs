//! A top-level vdev, flattened for I/O.
//!
//! Below the top level, mirrors, replacing vdevs and spares all mean "the same
//! bytes on each leaf". So a top-level vdev is a list of columns, each a set of
//! leaves: one column for a disk or mirror, and one for each child of a raidz.

use std::ops::{AddAssign, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Class, Kind, Leaf, Node, mirror, raidz};
use crate::error::{Error, Result, damaged};
use crate::format::key::ConfigKey;
use crate::format::parity::Geometry;
use crate::format::{Txg, VdevId, VdevOffset, label};
use crate::runtime::{Buffer, Output};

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
    /// Without one, `verify` accepts any bytes.
    pub has_checksum: bool,
    /// Is given the block padded to whole sectors.
    pub verify: &'a dyn Fn(&[u8]) -> bool,
}

/// What a successful read came across.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Copies that were unreadable or wrong, though no DTL lists them as missing.
    pub bad_copies: u32,
    pub repaired_bytes: u64,
    /// Bad or missing copies on working leaves that were not repaired.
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
    /// A leaf that may lack the block is worth a try only if wrong bytes would be noticed.
    pub(super) fn may_use(&self, leaf: &Leaf) -> bool {
        self.has_checksum || !leaf.state.misses(self.birth)
    }

    /// Counts wrong bytes against a leaf, unless it is known to lack them.
    pub(super) fn count_checksum_error(&self, leaf: &Leaf) {
        if self.effort != Effort::Speculative && !leaf.state.misses(self.birth) {
            leaf.state.checksum_errors.fetch_add(1, Relaxed);
        }
    }

    /// Repairs a leaf that did not return `right`, whether or not it `was_read`.
    pub(super) async fn repair(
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
            self.count_checksum_error(leaf);
        }
        findings.bad_copies = u32::from(!leaf.state.misses(self.birth));
        // Without a checksum, write only to a leaf whose DTL says that it lacks the block.
        if self.may_repair
            && (self.has_checksum || leaf.state.misses(self.birth))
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
        let ashift = if is_absent { 9 } else { node.config.u64(ConfigKey::Ashift).unwrap_or(9) };
        let asize = node.number(ConfigKey::Asize);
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
        let shift = node.number(ConfigKey::MetaslabShift);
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
        self.node.number(ConfigKey::MetaslabShift) as u32
    }

    pub fn metaslab_count(&self) -> usize {
        if self.is_concrete() { (self.asize >> self.metaslab_shift()) as usize } else { 0 }
    }

    pub fn is_allocating(&self) -> bool {
        self.is_concrete()
            && self.node.number(ConfigKey::NonAllocating) == 0
            && self.node.number(ConfigKey::Removing) == 0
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

    /// Whether some txg, past or to come, could be read with `leaf` but not without it.
    pub fn depends_on(&self, leaf: &Leaf) -> bool {
        self.depends_on_without(leaf, &[])
    }

    /// As [`Self::depends_on`], but without relying on the unresponsive members `silent`.
    pub fn depends_on_without(&self, leaf: &Leaf, silent: &[&Leaf]) -> bool {
        let is_it = |other: &Leaf| other.is(leaf);
        let stays = |other: &Leaf| !is_it(other) && !silent.iter().any(|silent| silent.is(other));
        // Redundancy changes only at the boundaries of DTL ranges, so test just those txgs.
        let gaps = self.leaves().flat_map(|leaf| leaf.state.missing().iter().collect::<Vec<_>>());
        gaps.flat_map(|gap| [gap.start, gap.end]).chain([0]).map(Txg).any(|txg| {
            let has = |other: &Leaf| other.is_working() && !other.state.misses(txg);
            self.is_whole_with(
                |other| if is_it(other) { !other.state.misses(txg) } else { has(other) },
            ) && !self.is_whole_with(|other| stays(other) && has(other))
        })
    }

    /// The allocatable bytes that a member needs for its share of the metaslabs.
    pub fn least_member_size(&self) -> u64 {
        let used = (self.metaslab_count() as u64) << self.metaslab_shift();
        used.div_ceil(self.columns.len().max(1) as u64).next_multiple_of(1 << self.ashift)
    }

    /// Its size if its smallest member had `disk_size` bytes.
    pub fn size_on(&self, disk_size: u64) -> u64 {
        (label::usable_size(disk_size) >> self.ashift << self.ashift) * self.columns.len() as u64
    }

    /// The part of a member that a range of the vdev occupies. A raidz assigns sectors round-robin.
    pub fn share_of(&self, leaf: &Leaf, range: Range<u64>) -> Range<u64> {
        let holds =
            |column: &Vec<Leaf>| column.iter().any(|own| Arc::ptr_eq(&own.state, &leaf.state));
        let Some(column) = self.columns.iter().position(holds) else { return 0..0 };
        self.share_of_column(column, range)
    }

    pub(super) fn share_of_column(&self, column: usize, range: Range<u64>) -> Range<u64> {
        let row = |offset: u64| {
            (offset >> self.ashift)
                .saturating_sub(column as u64)
                .div_ceil(self.columns.len() as u64)
        };
        row(range.start) << self.ashift..row(range.end) << self.ashift
    }

    pub(super) async fn read(
        &self,
        offset: VdevOffset,
        mut out: Output<'_>,
        fetch: &Fetch<'_>,
    ) -> Result<Findings> {
        match self.shape {
            Shape::Mirror => mirror::read(&self.columns[0], offset.0, out, fetch).await,
            Shape::Raidz(geometry) => {
                raidz::read(geometry, &self.columns, offset, &mut out, fetch).await
            }
            Shape::Indirect | Shape::Absent => Err(Error::NoReplicas),
        }
    }

    /// Reads neighbouring blocks of a disk or mirror in one go. The caller verifies them.
    pub async fn read_unverified<'a>(
        &'a self,
        offset: VdevOffset,
        out: impl Into<Output<'a>>,
        birth: Txg,
    ) -> Result<()> {
        let (Shape::Mirror, Some(column)) = (self.shape, self.columns.first()) else {
            return Err(Error::NoReplicas);
        };
        let leaf = &column[mirror::choose(column, offset.0, birth)];
        leaf.start_read(Leaf::position(offset.0), out).finish_read().await
    }

    /// Whether [`Self::read_run`] is likely to succeed.
    pub fn has_runs(&self) -> bool {
        self.is_concrete() && self.columns.iter().all(|column| column.iter().any(Leaf::is_working))
    }

    /// Reads neighbouring blocks of these transfer sizes, one after another. The caller verifies them.
    pub async fn read_run(
        &self,
        offset: VdevOffset,
        sizes: impl Iterator<Item = usize> + Clone,
        mut out: Output<'_>,
        birth: Txg,
    ) -> Result<()> {
        match self.shape {
            Shape::Raidz(geometry) => {
                raidz::run::read(geometry, &self.columns, offset, sizes, &mut out, birth).await
            }
            _ => self.read_unverified(offset, out.reborrow(), birth).await,
        }
    }

    /// The longest range of it that is one request to each member.
    pub fn max_transfer(&self) -> u64 {
        let each = self.leaves().filter_map(|leaf| Some(leaf.disk.as_ref()?.info().max_transfer));
        each.min().unwrap_or(1) * self.columns.len() as u64
    }

    /// Reads blocks that lie near each other with one transfer from each member, gaps included. They
    /// are offsets and transfer sizes, in order. If the transfers succeed, `visit` is given each
    /// block, unverified.
    pub async fn read_spaced(
        &self,
        blocks: impl Iterator<Item = (VdevOffset, usize)> + Clone,
        birth: Txg,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        let ends = blocks.clone().map(|(offset, size)| offset + self.allocation_size(size));
        let (Some((start, _)), Some(end)) = (blocks.clone().next(), ends.max()) else {
            return Ok(());
        };
        if let Shape::Raidz(geometry) = self.shape {
            let span = raidz::run::Span::read(geometry, &self.columns, start..end, birth).await?;
            for (offset, size) in blocks {
                let mut block = Buffer::new(size);
                span.copy_block(offset, &mut block);
                visit(&block);
            }
        } else {
            let mut span = Buffer::new((end.0 - start.0) as usize);
            self.read_unverified(start, &mut span, birth).await?;
            blocks.for_each(|(offset, size)| visit(&span[(offset.0 - start.0) as usize..][..size]));
        }
        Ok(())
    }

    /// As [`Self::write`], for neighbouring blocks of a raidz.
    pub async fn write_run<'a>(
        &self,
        offset: VdevOffset,
        blocks: impl Iterator<Item = &'a [u8]> + Clone,
        birth: Txg,
    ) -> Result<()> {
        let Shape::Raidz(geometry) = self.shape else { return Err(Error::NoReplicas) };
        raidz::run::write(geometry, &self.columns, offset, blocks, birth).await
    }

    /// Whether [`Self::write_through`] may be used.
    pub fn has_fua(&self) -> bool {
        let mut disks = self.leaves().filter_map(|leaf| leaf.disk.as_ref());
        matches!(self.shape, Shape::Mirror) && disks.all(|disk| disk.info().has_fua)
    }

    /// As [`Self::write`], but what the leaves take is durable without a flush.
    pub async fn write_through(&self, offset: VdevOffset, data: &[u8], birth: Txg) -> Result<()> {
        let writes =
            self.leaves().map(|leaf| leaf.start_write_through(Leaf::position(offset.0), data));
        mirror::finish_writes(writes.collect(), birth).await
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
