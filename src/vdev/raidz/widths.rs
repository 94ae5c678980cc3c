//! A raidz that has been widened. Each block keeps the stripe width of its physical birth.

use crate::error::{Result, damaged};
use crate::format::Txg;
use crate::format::key::ConfigKey;
use crate::format::parity::Geometry;
use crate::vdev::stripes::{Cell, Stripes};
use crate::vdev::{Located, Node};

use super::reflow::{Area, Marks};

/// The txgs from which on blocks are a column wider, in order.
#[derive(Default)]
pub struct Widths {
    txgs: Box<[Txg]>,
    is_expanding: bool,
}

impl Widths {
    pub fn of(node: &Node, geometry: Geometry) -> Result<Self> {
        let txgs = node.config.u64_array(ConfigKey::RaidzExpandTxgs).unwrap_or_default();
        let is_expanding = node.is_expanding();
        if txgs.len() + usize::from(is_expanding) + geometry.parity >= geometry.children
            || !txgs.is_sorted_by(|one, next| one < next)
        {
            damaged!("a raidz of {} members was widened in the txgs {txgs:?}", geometry.children);
        }
        Ok(Self { txgs: txgs.iter().copied().map(Txg).collect(), is_expanding })
    }

    /// The first txg whose blocks have the latest width.
    pub fn last_change(&self) -> Txg {
        self.txgs.last().copied().unwrap_or_default()
    }

    /// The raidz as it was when a block was born.
    pub fn at(&self, geometry: Geometry, birth: Txg) -> Geometry {
        let later = self.txgs.len() - self.txgs.partition_point(|&txg| txg <= birth);
        Geometry {
            children: geometry.children - later - usize::from(self.is_expanding),
            ..geometry
        }
    }

    /// Adds a block whose bytes are at `start`. It is cut into rows of its own width, which then lie
    /// on the vdev's sectors in order, wherever those are.
    pub fn lay_out(
        &self,
        stripes: &mut Stripes,
        geometry: Geometry,
        marks: Marks,
        block: Located,
        mut start: usize,
    ) {
        let (own, sector) = (self.at(geometry, block.birth), 1 << geometry.ashift);
        let columns = own.columns(block.offset, block.size);
        let starts = columns.iter().enumerate().map(|(index, column)| {
            let taken = if index < own.parity { 0 } else { column.size };
            start += taken;
            start - taken
        });
        let starts = Vec::from_iter(starts);
        let width = own.children as u64;
        for depth in (0..columns[0].size).step_by(sector) {
            let row_start = block.offset.0 + depth as u64 * width;
            // A short last row counts as a full one.
            let home = marks.home(row_start + (columns.len() * sector) as u64);
            let cells = columns.iter().zip(&starts).map(|(column, start)| {
                let row = (column.offset + depth as u64) >> geometry.ashift;
                let number = row * width + column.child as u64;
                let size = if depth < column.size { sector } else { 0 };
                let shadows = marks.shadows(number << geometry.ashift, home);
                let sites = [home].into_iter().chain(shadows);
                let sites = sites.map(move |area: Area| area.site(geometry, number));
                (Cell { size, bytes: start + depth..start + depth + size, number }, sites)
            });
            stripes.push_row(cells);
        }
        stripes.suspect_widths(own.children..geometry.children);
    }
}
