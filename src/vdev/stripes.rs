//! Blocks whose parity does not run down one column of each child: those of a dRAID, and those
//! that a raidz had before it was widened.
//!
//! Such a block is *rows* of *cells*. A row has parity cells and then data cells, each on another
//! child. Neighbouring cells of a child go in one transfer, whichever rows and blocks they are of.

mod check;
mod rebuild;

use std::ops::Range;

use smallvec::SmallVec;

pub(super) use self::check::Held;
use super::draid::{self, Route};
use super::raidz::Slices;
use super::raidz::reflow::{Marks, Ticket};
use super::{Effort, Fetch, Findings, Located, Shape, Top};
use crate::error::{Error, Result, damaged};
use crate::format::draid::GROUP_HEIGHT;
use crate::format::label::DATA_START;
use crate::format::{DiskOffset, Txg, parity};
use crate::runtime::{Buffer, join_all};

/// A read goes on through a gap this long, which costs less than another request.
const READ_GAP: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub child: usize,
    pub at: DiskOffset,
}

pub struct Cell {
    /// On disk. It is zero for the cells that a short row lacks.
    pub size: usize,
    /// Its part of the blocks' bytes, or of their parity. The rest of it is zeros.
    pub bytes: Range<usize>,
    /// On a raidz, its sector of the vdev.
    pub number: u64,
}

/// One place of a cell.
#[derive(Clone, Copy)]
struct Piece {
    cell: usize,
    site: Site,
    is_parity: bool,
    /// Reads do not use it, but a reflow needs it to be right.
    is_shadow: bool,
}

/// Pieces that lie near each other on one child, in order.
struct Transfer {
    site: Site,
    length: usize,
    pieces: Vec<Piece>,
}

/// A block's rows, and its part of the bytes.
struct Block {
    rows: Range<usize>,
    bytes: Range<usize>,
    birth: Txg,
}

pub struct Stripes<'a> {
    top: &'a Top,
    parity: usize,
    blocks: Vec<Block>,
    /// Ranges of `cells`.
    rows: Vec<Range<usize>>,
    cells: Vec<Cell>,
    pieces: Vec<Piece>,
    parity_size: usize,
    former_widths: Range<usize>,
    _ticket: Option<Ticket<'a>>,
}

/// The parts `ranges`, which are in order, of `bytes`. An empty one may be anywhere.
fn carve(mut bytes: &mut [u8], ranges: impl Iterator<Item = Range<usize>>) -> Slices<&mut [u8]> {
    let mut taken = 0;
    let parts = ranges.map(|range| {
        if range.is_empty() {
            return Default::default();
        }
        let (part, rest) = std::mem::take(&mut bytes).split_at_mut(range.end - taken);
        let skipped = range.start - std::mem::replace(&mut taken, range.end);
        bytes = rest;
        &mut part[skipped..]
    });
    parts.collect()
}

impl Transfer {
    fn place(&self, piece: &Piece, length: usize) -> Range<usize> {
        let start = (piece.site.at.0 - self.site.at.0) as usize;
        start..start + length
    }
}

impl Route<'_> {
    /// A failure goes into a DTL under `births`.
    async fn write(&self, at: DiskOffset, data: &[u8], births: &[Txg]) -> Result<()> {
        let (leaf, written) = match self.spares.iter().find(|spare| !spare.is_working()) {
            Some(spare) => (*spare, Err(Error::NoReplicas)),
            None => (self.leaf, self.leaf.start_write(at, data).finish_write(None).await),
        };
        written.inspect_err(|_| births.iter().for_each(|&birth| leaf.state.lose(birth..=birth)))
    }
}

impl Top {
    /// Lays out blocks, whose bytes are one after another. Only with `may_write` may they be written
    /// or repaired, and then a reflow waits for the result to be dropped.
    pub(super) async fn stripes(
        &self,
        blocks: impl Iterator<Item = Located> + Clone,
        may_write: bool,
    ) -> Stripes<'_> {
        let mut ticket = None;
        if let Some(reflow) = &self.node.reflow {
            let ranges = blocks.clone().filter(|_| may_write).map(|block| self.range_of(&block));
            let span = ranges.reduce(|all, next| all.start.min(next.start)..all.end.max(next.end));
            ticket = Some(reflow.enter(span.unwrap_or_default()).await);
        }
        let marks = ticket.as_ref().map_or(Marks::DONE, |ticket| ticket.marks);
        let mut stripes = Stripes {
            top: self,
            parity: self.parity(),
            blocks: Vec::new(),
            rows: Vec::new(),
            cells: Vec::new(),
            pieces: Vec::new(),
            parity_size: 0,
            former_widths: 0..0,
            _ticket: ticket,
        };
        for block in blocks {
            let (first_row, start) = (stripes.rows.len(), stripes.size());
            match self.shape {
                Shape::Raidz(geometry) => {
                    self.widths.lay_out(&mut stripes, geometry, marks, block, start)
                }
                Shape::Draid(geometry) => draid::lay_out(&mut stripes, geometry, block, start),
                _ => {}
            }
            let (rows, bytes) = (first_row..stripes.rows.len(), start..start + block.size);
            stripes.blocks.push(Block { rows, bytes, birth: block.birth });
        }
        stripes
    }

    pub(super) async fn write_striped(
        &self,
        blocks: impl Iterator<Item = Located> + Clone,
        data: &[u8],
    ) -> Result<()> {
        // Only a damaged space map leads here, and the write would spoil its neighbours.
        if let Some(block) = blocks.clone().find(|it| !it.offset.0.is_multiple_of(self.alignment()))
        {
            damaged!("no block of {} can start at {:#x}", self.name(), block.offset.0);
        }
        self.stripes(blocks, true).await.write(data).await
    }

    pub(super) async fn read_striped(
        &self,
        block: Located,
        out: &mut [u8],
        fetch: &Fetch<'_>,
    ) -> Result<Findings> {
        let block = std::iter::once(block);
        if fetch.effort != Effort::Thorough {
            let stripes = self.stripes(block.clone(), false).await;
            let may_use = |route: &Route| fetch.has_checksum || !route.misses(fetch.birth);
            if stripes.read(out, may_use).await.is_ok() && (fetch.verify)(out) {
                return Ok(Findings::default());
            }
        }
        self.stripes(block, true).await.recover(out, fetch).await
    }
}

impl Stripes<'_> {
    /// Each cell comes with its home, and then its shadows.
    pub fn push_row<S>(&mut self, cells: impl Iterator<Item = (Cell, S)>)
    where
        S: IntoIterator<Item = Site>,
    {
        let first = self.cells.len();
        for (index, (mut cell, sites)) in cells.enumerate() {
            let is_parity = index < self.parity;
            if is_parity {
                cell.bytes = self.parity_size..self.parity_size + cell.size;
                self.parity_size += cell.size;
            } else if cell.bytes.is_empty() {
                cell.bytes = 0..0;
            }
            let pieces = sites.into_iter().enumerate().filter(|_| cell.size > 0);
            self.pieces.extend(pieces.map(|(copy, site)| Piece {
                cell: first + index,
                site,
                is_parity,
                is_shadow: copy > 0,
            }));
            self.cells.push(cell);
        }
        self.rows.push(first..self.cells.len());
    }

    /// A member may have gone bad while the raidz had any of these widths.
    pub fn suspect_widths(&mut self, widths: Range<usize>) {
        self.former_widths = widths;
    }

    /// Of the blocks' bytes.
    pub fn size(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.bytes.end)
    }

    fn births(&self) -> SmallVec<[Txg; 4]> {
        let mut births = SmallVec::from_iter(self.blocks.iter().map(|block| block.birth));
        births.sort_unstable();
        births.dedup();
        births
    }

    /// Joins the pieces that are at most `gap` apart.
    fn transfers(&self, gap: u64, is_chosen: impl Fn(&Piece) -> bool) -> Vec<Transfer> {
        let mut pieces = Vec::from_iter(self.pieces.iter().copied().filter(is_chosen));
        pieces.sort_unstable_by_key(|piece| (piece.site.child, piece.site.at));
        let end = |piece: &Piece| piece.site.at.0 + self.cells[piece.cell].size as u64;
        // A distributed spare may be on another member in the next group.
        let height = |piece: &Piece| Some(piece.site.at.0.checked_sub(DATA_START)? / GROUP_HEIGHT);
        let runs = pieces.chunk_by(|one, next| {
            (one.site.child, height(one)) == (next.site.child, height(next))
                && next.site.at.0 <= end(one) + gap
        });
        let transfers = runs.map(|run| {
            let length = run.iter().map(end).max().unwrap_or(0) - run[0].site.at.0;
            Transfer { site: run[0].site, length: length as usize, pieces: run.to_vec() }
        });
        transfers.collect()
    }

    fn parity_of(&self, data: &[u8]) -> Buffer {
        let mut parity = Buffer::new(self.parity_size);
        for row in &self.rows {
            let (sums, cells) = self.cells[row.clone()].split_at(self.parity);
            let columns = Slices::from_iter(cells.iter().map(|cell| &data[cell.bytes.clone()]));
            let mut sums = carve(&mut parity, sums.iter().map(|cell| cell.bytes.clone()));
            parity::generate(&mut sums, &columns);
        }
        parity
    }

    /// What a transfer without gaps should hold.
    fn contents(&self, transfer: &Transfer, parity: &[u8], data: &[u8]) -> Buffer {
        let mut contents = Buffer::new(transfer.length);
        for piece in &transfer.pieces {
            let cell = &self.cells[piece.cell];
            let room = &mut contents[transfer.place(piece, cell.size)];
            let (held, padding) = room.split_at_mut(cell.bytes.len());
            held.copy_from_slice(
                &(if piece.is_parity { parity } else { data })[cell.bytes.clone()],
            );
            padding.fill(0);
        }
        contents
    }

    /// Reads the data cells from one copy each. The caller verifies them.
    pub async fn read(&self, out: &mut [u8], may_use: impl Fn(&Route) -> bool) -> Result<()> {
        let transfers = self.transfers(READ_GAP, |piece| {
            !(piece.is_parity || piece.is_shadow || self.cells[piece.cell].bytes.is_empty())
        });
        let birth = self.blocks.first().map_or(Txg(0), |first| first.birth);
        let routes = transfers.iter().map(|transfer| {
            let routes = self.top.routes(transfer.site.child, transfer.site.at).into_iter();
            let usable = routes.filter(|route| route.is_working() && may_use(route));
            usable.min_by_key(|route| (route.misses(birth), route.leaf.load()))
        });
        let routes = routes.collect::<Option<Vec<_>>>().ok_or(Error::NoReplicas)?;
        let mut buffers = Vec::from_iter(transfers.iter().map(|it| Buffer::new(it.length)));
        let reads = transfers.iter().zip(&routes).zip(&mut buffers);
        // After a failure, the caller reads again without the gaps.
        let reads = reads.map(|((transfer, route), buffer)| {
            route.leaf.start_read(transfer.site.at, buffer).finish_read_uncounted()
        });
        join_all(reads).await.into_iter().collect::<Result<()>>()?;
        for (transfer, buffer) in transfers.iter().zip(&buffers) {
            for piece in &transfer.pieces {
                let bytes = self.cells[piece.cell].bytes.clone();
                out[bytes.clone()].copy_from_slice(&buffer[transfer.place(piece, bytes.len())]);
            }
        }
        Ok(())
    }

    /// Fails if any row has lost more cells than its parity can rebuild.
    pub async fn write(&self, data: &[u8]) -> Result<()> {
        let (parity, births) = (self.parity_of(data), self.births());
        let transfers = self.transfers(0, |_| true);
        let writes = transfers.iter().map(async |transfer| {
            let (contents, Site { child, at }) =
                (self.contents(transfer, &parity, data), transfer.site);
            let routes = self.top.routes(child, at);
            let written =
                join_all(routes.iter().map(|route| route.write(at, &contents, &births))).await;
            let rank =
                |result: &Result<()>| (result.is_err(), matches!(result, Err(Error::NoReplicas)));
            written.into_iter().min_by_key(rank).unwrap_or(Err(Error::NoReplicas))
        });
        let (mut failure, mut lost) = (Error::NoReplicas, Vec::new());
        for (transfer, written) in transfers.iter().zip(join_all(writes).await) {
            let Err(error) = written else { continue };
            lost.extend(transfer.pieces.iter().map(|piece| {
                let row = self.rows.partition_point(|row| row.end <= piece.cell);
                (row, piece.site.child)
            }));
            if !matches!(error, Error::NoReplicas) {
                failure = error;
            }
        }
        // A cell and a shadow on one child are one loss, in whichever layout the row is read.
        lost.sort_unstable();
        lost.dedup();
        let is_lost = lost.chunk_by(|one, next| one.0 == next.0).any(|row| row.len() > self.parity);
        if is_lost { Err(failure) } else { Ok(()) }
    }
}
