//! A top-level vdev, flattened for I/O.
//!
//! Below the top level, mirrors, replacing vdevs and spares all mean "the same
//! bytes on each leaf". So a top-level vdev is a list of columns, each a set of
//! leaves: one column for a disk or mirror, and one for each child of a raidz or dRAID.

use std::ops::{AddAssign, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::raidz::widths::Widths;
use super::{Class, Kind, Leaf, Located, Node, mirror, raidz};
use crate::error::{Error, Result, damaged};
use crate::format::key::ConfigKey;
use crate::format::parity::Geometry;
use crate::format::{DiskOffset, Txg, VdevId, VdevOffset, draid, label};
use crate::runtime::{Buffer, Output};

/// OpenZFS makes at most this many metaslabs on a vdev; growth may add some.
const MAX_METASLABS: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Mirror,
    /// It counts every child, though blocks from before an expansion are narrower.
    Raidz(Geometry),
    Draid(draid::Geometry),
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
    pub(super) widths: Widths,
    /// Blocks born before this txg are [`Stripes`](super::stripes::Stripes).
    striped_before: Txg,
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
    pub(super) fn count_checksum_error(&self, leaf: &Leaf, is_stale: bool) {
        if self.effort != Effort::Speculative && !is_stale {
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
        let is_stale = leaf.state.misses(self.birth);
        self.repair_at(leaf, is_stale, Leaf::position(offset), right, was_read).await
    }

    /// As [`Self::repair`]. `is_stale` says that a DTL has the copy as missing.
    pub(super) async fn repair_at(
        &self,
        leaf: &Leaf,
        is_stale: bool,
        at: DiskOffset,
        right: &[u8],
        was_read: bool,
    ) -> Findings {
        let mut findings = Findings::default();
        if self.effort == Effort::Speculative || !leaf.is_working() {
            return findings;
        }
        if was_read {
            self.count_checksum_error(leaf, is_stale);
        }
        findings.bad_copies = u32::from(!is_stale);
        // Without a checksum, write only to a leaf whose DTL says that it lacks the block.
        if self.may_repair
            && (self.has_checksum || is_stale)
            && leaf.start_write(at, right).finish_write(Some(self.birth)).await.is_ok()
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
            Kind::Draid => {
                let geometry = node.draid_geometry();
                if !geometry.is_valid() {
                    damaged!("vdev {id} is an impossible dRAID: {geometry:?}");
                }
                (Shape::Draid(geometry), node.children.iter().map(column).collect())
            }
            _ => (Shape::Mirror, vec![column(&node)]),
        };
        let mut spares = Vec::from_iter(node.leaves().filter_map(|(_, leaf)| leaf.spare_id));
        spares.sort_unstable();
        let spare_count = if let Shape::Draid(geometry) = shape { geometry.spares } else { 0 };
        if !spares.is_sorted_by(|one, next| one < next)
            || spares.last().is_some_and(|&last| usize::from(last) >= spare_count)
        {
            damaged!("vdev {id} uses the distributed spares {spares:?}, and has {spare_count}");
        }
        let shift = node.number(ConfigKey::MetaslabShift);
        let is_nested = node.descendants()[1..]
            .iter()
            .any(|below| matches!(below.kind, Kind::Raidz | Kind::Draid | Kind::Root));
        if !columns.is_empty()
            && (is_nested || !(17..62).contains(&shift) || asize >> shift > MAX_METASLABS)
        {
            damaged!("vdev {id} has an impossible shape, with metaslab shift {shift}");
        }
        let widths = match shape {
            Shape::Raidz(geometry) => Widths::of(&node, geometry)?,
            _ => Widths::default(),
        };
        let striped_before = match shape {
            Shape::Raidz(_) if node.reflow.is_none() => widths.last_change(),
            Shape::Raidz(_) | Shape::Draid(_) => Txg(u64::MAX),
            _ => Txg(0),
        };
        let deflate_ratio = 0;
        let mut top =
            Self { id, node, shape, ashift, asize, columns, deflate_ratio, widths, striped_before };
        // A block must be charged the same when it is freed, so an expansion leaves the ratio alone.
        top.deflate_ratio = (1 << 17) / (top.largest_allocation(1 << 17) >> 9);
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

    /// A dRAID's metaslabs are cut to whole rows.
    pub fn metaslab_range(&self, index: usize) -> Range<u64> {
        self.aligned(
            (index as u64) << self.metaslab_shift()..(index as u64 + 1) << self.metaslab_shift(),
        )
    }

    /// Where its last metaslab ends, before any is cut.
    pub fn end(&self) -> u64 {
        (self.metaslab_count() as u64) << self.metaslab_shift()
    }

    /// Every block starts at a multiple of this.
    pub fn alignment(&self) -> u64 {
        if let Shape::Draid(geometry) = self.shape { geometry.row_size() } else { 1 << self.ashift }
    }

    /// The part of a range that starts and ends where a block may.
    pub fn aligned(&self, range: Range<u64>) -> Range<u64> {
        let start = range.start.next_multiple_of(self.alignment());
        start..start.max(range.end - range.end % self.alignment())
    }

    /// How many of its columns it can do without.
    pub fn parity(&self) -> usize {
        match self.shape {
            Shape::Raidz(Geometry { parity, .. })
            | Shape::Draid(draid::Geometry { parity, .. }) => parity,
            _ => 0,
        }
    }

    /// The first txg whose blocks have the width of the last finished expansion, or zero.
    pub fn widened_at(&self) -> Txg {
        self.widths.last_change()
    }

    /// Whether this import has written the uberblock of `txg` to every label of every member.
    pub fn has_uberblock(&self, txg: Txg) -> bool {
        self.leaves().all(|leaf| leaf.state.last_uberblock.load(Relaxed) == txg.0)
    }

    pub(super) fn is_striped(&self, birth: Txg) -> bool {
        birth < self.striped_before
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

    /// The bytes of data that its smallest allocation holds.
    #[doc(alias = "vdev_get_min_alloc")]
    pub fn smallest_block(&self) -> usize {
        match self.shape {
            Shape::Draid(geometry) => geometry.data << self.ashift,
            _ => 1 << self.ashift,
        }
    }

    /// `birth` is the physical birth.
    pub fn allocation_size(&self, psize: usize, birth: Txg) -> u64 {
        match self.shape {
            Shape::Raidz(geometry) => self.widths.at(geometry, birth).asize(psize as u64),
            Shape::Draid(geometry) => geometry.asize(psize as u64),
            _ => self.transfer_size(psize) as u64,
        }
    }

    /// The most that a block takes, whenever it was born.
    pub fn largest_allocation(&self, psize: usize) -> u64 {
        self.allocation_size(psize, Txg(0))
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
        bad <= self.parity()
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
        self.node.least_member_size().next_multiple_of(1 << self.ashift)
    }

    /// Its size if its smallest member had `disk_size` bytes.
    pub fn size_on(&self, disk_size: u64) -> u64 {
        self.node.size_on(label::usable_size(disk_size) >> self.ashift << self.ashift)
    }

    /// The parts of a member that a range of the vdev occupies. During an expansion there is no telling.
    pub fn shares_of(&self, leaf: &Leaf, range: Range<u64>) -> Vec<Range<u64>> {
        match self.shape {
            Shape::Draid(geometry) => self.draid_shares(geometry, leaf, range),
            _ if self.node.reflow.is_some() => Vec::new(),
            _ => vec![self.share_of(leaf, range)],
        }
    }

    /// A raidz assigns sectors round-robin.
    pub(super) fn share_of(&self, leaf: &Leaf, range: Range<u64>) -> Range<u64> {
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
            Shape::Raidz(geometry) if !self.is_striped(fetch.birth) => {
                raidz::read(geometry, &self.columns, offset, &mut out, fetch).await
            }
            Shape::Raidz(_) | Shape::Draid(_) => {
                let block = Located { offset, size: out.len(), birth: fetch.birth };
                Box::pin(self.read_striped(block, &mut out, fetch)).await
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

    /// Places blocks of these transfer sizes and births one after another.
    fn locate(
        &self,
        offset: VdevOffset,
        blocks: impl Iterator<Item = (usize, Txg)> + Clone,
    ) -> impl Iterator<Item = Located> + Clone {
        blocks.scan(offset, |next, (size, birth)| {
            let offset = std::mem::replace(next, *next + self.allocation_size(size, birth));
            Some(Located { offset, size, birth })
        })
    }

    async fn read_stripes(
        &self,
        blocks: impl Iterator<Item = Located> + Clone,
        out: &mut [u8],
    ) -> Result<()> {
        self.stripes(blocks, false).await.read(out, |_| true).await
    }

    /// Reads neighbouring blocks of these transfer sizes and births, one after another. The caller
    /// verifies them.
    pub async fn read_run(
        &self,
        offset: VdevOffset,
        blocks: impl Iterator<Item = (usize, Txg)> + Clone,
        mut out: Output<'_>,
    ) -> Result<()> {
        let birth = blocks.clone().next().map_or(Txg(0), |(_, birth)| birth);
        match self.shape {
            _ if self.is_striped(Txg(0)) && blocks.clone().any(|(_, it)| self.is_striped(it)) => {
                Box::pin(self.read_stripes(self.locate(offset, blocks), &mut out)).await
            }
            Shape::Raidz(geometry) => {
                let sizes = blocks.map(|(size, _)| size);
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
    /// are in order. If the transfers succeed, `visit` is given each block, unverified.
    pub async fn read_spaced(
        &self,
        blocks: impl Iterator<Item = Located> + Clone,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        let ends = blocks.clone().map(|block| VdevOffset(self.range_of(&block).end));
        let (Some(Located { offset: start, birth, .. }), Some(end)) =
            (blocks.clone().next(), ends.max())
        else {
            return Ok(());
        };
        if blocks.clone().any(|block| self.is_striped(block.birth)) {
            let mut all = Buffer::new(blocks.clone().map(|block| block.size).sum());
            Box::pin(self.read_stripes(blocks.clone(), &mut all)).await?;
            let mut rest = &all[..];
            blocks.filter_map(|block| rest.split_off(..block.size)).for_each(visit);
        } else if let Shape::Raidz(geometry) = self.shape {
            let span = raidz::run::Span::read(geometry, &self.columns, start..end, birth).await?;
            for Located { offset, size, .. } in blocks {
                let mut block = Buffer::new(size);
                span.copy_block(offset, &mut block);
                visit(&block);
            }
        } else {
            let mut span = Buffer::new((end.0 - start.0) as usize);
            self.read_unverified(start, &mut span, birth).await?;
            blocks.for_each(|it| visit(&span[(it.offset.0 - start.0) as usize..][..it.size]));
        }
        Ok(())
    }

    /// As [`Self::write`], for neighbouring blocks of a raidz or dRAID.
    pub async fn write_run<'a>(
        &self,
        offset: VdevOffset,
        blocks: impl Iterator<Item = &'a [u8]> + Clone,
        birth: Txg,
    ) -> Result<()> {
        match self.shape {
            Shape::Raidz(geometry) if !self.is_striped(birth) => {
                raidz::run::write(geometry, &self.columns, offset, blocks, birth).await
            }
            Shape::Raidz(_) | Shape::Draid(_) => {
                let located = self.locate(offset, blocks.clone().map(|data| (data.len(), birth)));
                let data = Vec::from_iter(blocks).concat();
                Box::pin(self.write_striped(located, &data)).await
            }
            _ => Err(Error::NoReplicas),
        }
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
            Shape::Raidz(geometry) if !self.is_striped(birth) => {
                raidz::write(geometry, &self.columns, offset, data, birth).await
            }
            Shape::Raidz(_) | Shape::Draid(_) => {
                let block = Located { offset, size: data.len(), birth };
                Box::pin(self.write_striped(std::iter::once(block), data)).await
            }
            Shape::Indirect | Shape::Absent => Err(Error::NoReplicas),
        }
    }
}
