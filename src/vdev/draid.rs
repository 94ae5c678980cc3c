//! A dRAID: its config, its blocks as stripes, and the way through its distributed spares.
//!
//! A distributed spare is a leaf without a disk. Its bytes lie, at the same offset, on whichever
//! child the permutation names there, and that child may itself have been replaced by a spare.

use std::ops::Range;

use smallvec::SmallVec;

use super::stripes::{Cell, Site, Stripes};
use super::{Kind, Leaf, Located, Node, Shape, Top};
use crate::format::draid::Geometry;
use crate::format::key::ConfigKey;
use crate::format::label::DATA_START;
use crate::format::{DiskOffset, Txg, VdevId};

/// The member on which a copy lies, and the distributed spares that lead to it.
#[derive(Clone)]
pub struct Route<'a> {
    pub leaf: &'a Leaf,
    pub spares: SmallVec<[&'a Leaf; 1]>,
}

pub type Routes<'a> = SmallVec<[Route<'a>; 2]>;

impl Route<'_> {
    pub fn leaves(&self) -> impl Iterator<Item = &Leaf> {
        self.spares.iter().copied().chain([self.leaf])
    }

    pub fn is_working(&self) -> bool {
        self.leaves().all(Leaf::is_working)
    }

    pub fn misses(&self, birth: Txg) -> bool {
        self.leaves().any(|leaf| leaf.state.misses(birth))
    }
}

impl Node {
    /// Meaningful only for a dRAID, and only once it is known to be valid.
    pub fn draid_geometry(&self) -> Geometry {
        let count = |key| self.number(key).min(u16::MAX.into()) as usize;
        Geometry {
            children: self.children.len(),
            data: count(ConfigKey::DraidData),
            parity: count(ConfigKey::Parity),
            spares: count(ConfigKey::DraidSpares),
            groups: count(ConfigKey::DraidGroups),
            ashift: self.number(ConfigKey::Ashift).clamp(9, 16) as u8,
        }
    }

    /// The entries for the pool's list of spares that a new vdev brings.
    pub fn distributed_spares(&self, id: VdevId) -> impl Iterator<Item = Node> {
        let count = if self.kind == Kind::Draid { self.draid_geometry().spares } else { 0 };
        (0..count).map(move |number| {
            let mut spare = Node::new(Kind::DistributedSpare, Vec::new());
            let path = format!("draid{}-{id}-{number}", self.parity());
            spare.config.set(ConfigKey::Path, &*path);
            spare.config.set(ConfigKey::TopGuid, self.guid.0);
            spare.config.set(ConfigKey::SpareId, number as u64);
            spare.config.set(ConfigKey::WholeDisk, 1u64);
            spare.config.set(ConfigKey::IsSpare, 1u64);
            spare.leaf = Some(Leaf::distributed(&path, number as u8));
            spare
        })
    }
}

/// Adds a block whose bytes are at `start`: one row of cells for each group that it reaches.
pub(super) fn lay_out(stripes: &mut Stripes, geometry: Geometry, block: Located, mut start: usize) {
    let (offset, end, sector) = (block.offset.0, start + block.size, 1 << geometry.ashift);
    for rows in geometry.split(offset..offset + geometry.asize(block.size as u64)) {
        let height = (rows.end - rows.start) as usize / geometry.width();
        // The last columns end in a sector of padding.
        let padded = (height * geometry.data).saturating_sub(end - start) / sector;
        let cells = geometry.columns(rows).enumerate().map(|(index, column)| {
            let is_padded = index + padded >= geometry.width();
            let held =
                if index < geometry.parity { 0 } else { height - sector * usize::from(is_padded) };
            start += held;
            let site = Site { child: column.child, at: Leaf::position(column.offset) };
            (Cell { size: height, bytes: start - held..start, number: 0 }, [site])
        });
        stripes.push_row(cells);
    }
}

impl Top {
    /// The leaves that may hold a part of `leaf`, if that is a distributed spare.
    pub fn hosts_of(&self, leaf: &Leaf) -> Vec<&Leaf> {
        let is_other = |column: &&Vec<Leaf>| !column.iter().any(|own| own.is(leaf));
        self.columns.iter().filter(|_| leaf.is_distributed()).filter(is_other).flatten().collect()
    }

    /// Each copy of what a child has at `at`.
    pub(super) fn routes(&self, child: usize, at: DiskOffset) -> Routes<'_> {
        let mut routes = Routes::new();
        self.follow(child, at, &mut SmallVec::new(), &mut routes);
        routes
    }

    fn follow<'a>(
        &'a self,
        child: usize,
        at: DiskOffset,
        spares: &mut SmallVec<[&'a Leaf; 1]>,
        routes: &mut Routes<'a>,
    ) {
        // This ends: each spare is in one column, and no two have the same host, so no child is
        // reached twice from one that holds a group here.
        for leaf in &self.columns[child] {
            let (Some(number), Shape::Draid(geometry)) = (leaf.spare_id, self.shape) else {
                routes.push(Route { leaf, spares: spares.clone() });
                continue;
            };
            spares.push(leaf);
            self.follow(
                geometry.host_of_spare(number.into(), at.0 - DATA_START),
                at,
                spares,
                routes,
            );
            spares.pop();
        }
    }

    /// The parts of a member that the whole rows in a range of the vdev occupy.
    pub(super) fn draid_shares(
        &self,
        geometry: Geometry,
        leaf: &Leaf,
        range: Range<u64>,
    ) -> Vec<Range<u64>> {
        let parts = geometry.split(self.aligned(range)).filter(|rows| !rows.is_empty());
        let own = parts.flat_map(|rows| geometry.columns(rows)).filter(|column| {
            let routes = self.routes(column.child, Leaf::position(column.offset));
            routes.iter().any(|route| route.leaf.is(leaf))
        });
        own.map(|column| column.offset..column.offset + column.size as u64).collect()
    }
}
