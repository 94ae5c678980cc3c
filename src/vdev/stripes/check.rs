//! Reading every copy of every cell, finding the right bytes, and repairing the others.
//!
//! Silent damage is found by suspecting each set of members that the parity can do without. A
//! reflow copies damage too, and spreads it over the members, so the members of each of a raidz's
//! former widths are suspects as well.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::{Block, Stripes, Transfer, carve};
use crate::error::{Error, Result};
use crate::format::parity;
use crate::runtime::{Buffer, join_all, join_bounded};
use crate::vdev::draid::{Route, Routes};
use crate::vdev::mirror::{self, Replica};
use crate::vdev::raidz::{MAX_ATTEMPTS, Slices};
use crate::vdev::{Effort, Fetch, Findings};

/// Repairs under way at once.
const WRITES: usize = 64;

/// What each route of a transfer holds.
pub(super) struct Copies<'a> {
    pub transfer: Transfer,
    pub routes: Routes<'a>,
    pub replicas: Vec<Replica>,
}

/// Many blocks that have been read, and are yet to be verified.
pub struct Held<'a> {
    stripes: Stripes<'a>,
    copies: Vec<Copies<'a>>,
}

/// The bytes of each cell, if they are known.
pub(super) type Known<'a> = Vec<Option<&'a [u8]>>;

impl<'a> Stripes<'a> {
    /// Each cell's bytes, from the copy that `choose` picks.
    pub(super) fn known<'b>(
        &self,
        all: &'b [Copies],
        choose: impl Fn(usize) -> Option<usize>,
    ) -> Known<'b> {
        let mut known = vec![None; self.cells.len()];
        for (index, Copies { transfer, replicas, .. }) in all.iter().enumerate() {
            let Some(Ok(held)) = choose(index).map(|copy| &replicas[copy]) else { continue };
            for piece in transfer.pieces.iter().filter(|piece| !piece.is_shadow) {
                let length = self.cells[piece.cell].bytes.len();
                known[piece.cell] = Some(&held[transfer.place(piece, length)]);
            }
        }
        known
    }

    /// The cells of a row that have bytes, and are not known.
    fn unknown(&self, row: usize, known: &Known) -> impl Iterator<Item = usize> {
        let cells = self.rows[row].clone();
        cells.filter(|&cell| known[cell].is_none() && !self.cells[cell].bytes.is_empty())
    }

    /// Puts a block into its part of `out`, if each row has enough cells.
    pub(super) fn assemble(&self, block: &Block, known: &Known, out: &mut [u8]) -> bool {
        let is_enough = |row| self.unknown(row, known).count() <= self.parity;
        block.rows.clone().all(is_enough)
            && block.rows.clone().all(|row| {
                let (start, end) = (self.rows[row].start, self.rows[row].end);
                let first = start + self.parity;
                let mut data = carve(out, self.cells[first..end].iter().map(|it| it.bytes.clone()));
                for (target, source) in data.iter_mut().zip(&known[first..end]) {
                    source.iter().for_each(|bytes| target.copy_from_slice(bytes));
                }
                let bad = self.unknown(row, known).filter_map(|cell| cell.checked_sub(first));
                let bad = Slices::from_iter(bad);
                bad.is_empty() || parity::reconstruct(&known[start..first], &mut data, &bad)
            })
    }

    /// The sets of cells that one bad member may have spoiled.
    fn suspects(&self, all: &[Copies], choose: impl Fn(usize) -> Option<usize>) -> Vec<Vec<usize>> {
        let mut sets: BTreeMap<(usize, usize), Vec<usize>> = BTreeMap::new();
        for (index, Copies { transfer, routes, .. }) in all.iter().enumerate() {
            let Some(route) = choose(index).map(|copy| &routes[copy]) else { continue };
            let host = self.top.leaves().position(|leaf| leaf.is(route.leaf)).unwrap_or(0);
            let homes = transfer.pieces.iter().filter(|piece| !piece.is_shadow);
            for piece in homes.filter(|piece| !self.cells[piece.cell].bytes.is_empty()) {
                let number = self.cells[piece.cell].number;
                let former = self.former_widths.clone();
                let former = former.map(|width| (width, (number % width as u64) as usize));
                // A distributed spare may have been given bad bytes, or its host may spoil them.
                for member in [(0, piece.site.child), (1, host)].into_iter().chain(former) {
                    sets.entry(member).or_default().push(piece.cell);
                }
            }
        }
        let mut distinct: Vec<Vec<usize>> = Vec::new();
        for mut set in sets.into_values() {
            set.sort_unstable();
            distinct.extend((!distinct.contains(&set)).then_some(set));
        }
        distinct
    }

    async fn read_copies(&self, transfer: Transfer, is_speculative: bool) -> Copies<'a> {
        let (at, length) = (transfer.site.at, transfer.length);
        let routes = self.top.routes(transfer.site.child, at);
        let reads = routes.iter().map(async |route| {
            let mut replica = Err(Error::NoReplicas);
            for _ in 0..=if is_speculative { mirror::RETRIES } else { 0 } {
                if replica.is_err() && route.is_working() {
                    replica = mirror::read_at(route.leaf, at, length).await;
                }
            }
            replica
        });
        let replicas = join_all(reads).await;
        Copies { transfer, routes, replicas }
    }

    /// Reads the only block by any means, and repairs what is wrong with it.
    pub(super) async fn recover(&self, out: &mut [u8], fetch: &Fetch<'_>) -> Result<Findings> {
        let is_speculative = fetch.effort == Effort::Speculative;
        let reads = self.transfers(0, |_| true).into_iter();
        let all = join_all(reads.map(|transfer| self.read_copies(transfer, is_speculative))).await;
        // The readable copies of each transfer. Those that should be whole go first.
        let ranked = Vec::from_iter(all.iter().map(|Copies { routes, replicas, .. }| {
            let stale = routes.iter().map(|route| route.misses(fetch.birth)).zip(0..);
            let usable = stale.filter(|&(is_stale, copy): &(bool, usize)| {
                replicas[copy].is_ok() && (fetch.has_checksum || !is_stale)
            });
            let mut usable = SmallVec::<[_; 2]>::from_iter(usable);
            usable.sort_unstable();
            usable
        }));
        // The round `None` does without the copies that are known to be stale.
        let choose = |round: Option<usize>, index: usize| {
            let (is_stale, copy) =
                *ranked[index].get(round.unwrap_or(0)).or(ranked[index].first())?;
            (round.is_some() || !is_stale).then_some(copy)
        };
        let has_stale = ranked.iter().any(|copies| copies.first().is_some_and(|first| first.0));
        let ranks = (0..ranked.iter().map(SmallVec::len).max().unwrap_or(0)).map(Some);
        let is_found = has_stale.then_some(None).into_iter().chain(ranks).any(|round| {
            let known = self.known(&all, |index| choose(round, index));
            let absent = (0..self.rows.len()).map(|row| self.unknown(row, &known).count()).min();
            let mut search = Search { stripes: self, known, out: &mut *out, fetch, attempts: 0 };
            search.try_suspects(0, &[]) || {
                let suspects = self.suspects(&all, |index| choose(round, index));
                let spare_parity = self.parity.saturating_sub(absent.unwrap_or(0));
                (1..=spare_parity).any(|count| search.try_suspects(count, &suspects))
            }
        });
        let each = || all.iter().flat_map(|copies| copies.routes.iter().zip(&copies.replicas));
        if !is_found {
            for (route, _) in each().filter(|(_, replica)| replica.is_ok()) {
                fetch.count_checksum_error(route.leaf, route.misses(fetch.birth));
            }
            let trusted = self.known(&all, |index| choose(None, index));
            let has_enough =
                (0..self.rows.len()).all(|row| self.unknown(row, &trusted).count() <= self.parity);
            return Err(match is_speculative && has_enough {
                true => Error::Checksum,
                false => mirror::failure(each().map(|(_, replica)| replica)),
            });
        }
        let (parity, mut findings) = (self.parity_of(out), Findings::default());
        for Copies { transfer, routes, replicas } in &all {
            let right = self.contents(transfer, &parity, out);
            for (route, replica) in routes.iter().zip(replicas) {
                if route.is_working() && !replica.as_ref().is_ok_and(|held| **held == *right) {
                    let (is_stale, at) = (route.misses(fetch.birth), transfer.site.at);
                    findings +=
                        fetch.repair_at(route.leaf, is_stale, at, &right, replica.is_ok()).await;
                }
            }
        }
        Ok(findings)
    }

    /// Reads the copies that `is_source` picks, gaps included. A failure is not counted.
    pub(super) async fn read_sources(
        &self,
        gap: u64,
        is_source: impl Fn(&Route) -> bool,
    ) -> Vec<Copies<'a>> {
        let reads = self.transfers(gap, |_| true).into_iter().map(async |transfer| {
            let mut routes = self.top.routes(transfer.site.child, transfer.site.at);
            routes.retain(|route| route.is_working() && is_source(route));
            let reads = routes.iter().map(async |route| {
                let mut buffer = Buffer::new(transfer.length);
                let read = route.leaf.start_read(transfer.site.at, &mut buffer);
                read.finish_read_uncounted().await.map(|()| buffer)
            });
            let replicas = join_all(reads).await;
            Copies { transfer, routes, replicas }
        });
        join_all(reads).await
    }

    /// As [`Top::read_back`](crate::vdev::Top::read_back).
    pub async fn read_back(self) -> Option<Held<'a>> {
        let births = self.births();
        let is_whole = |route: &Route| !births.iter().any(|&birth| route.misses(birth));
        let copies = self.read_sources(super::READ_GAP, is_whole).await;
        let is_read = copies.iter().flat_map(|copies| &copies.replicas).all(Result::is_ok);
        is_read.then_some(Held { stripes: self, copies })
    }
}

impl Held<'_> {
    /// As [`Readback::finish`](crate::vdev::Readback::finish).
    pub async fn finish(self, verify: impl Fn(usize, &[u8]) -> bool) -> Option<u64> {
        let Self { stripes, copies } = &self;
        let known = stripes.known(copies, |index| (!copies[index].routes.is_empty()).then_some(0));
        let mut data = Buffer::new(stripes.size());
        let is_sound = stripes.blocks.iter().enumerate().all(|(index, block)| {
            stripes.assemble(block, &known, &mut data) && verify(index, &data[block.bytes.clone()])
        });
        let parity = is_sound.then(|| stripes.parity_of(&data))?;
        for Copies { transfer, replicas, .. } in copies {
            for (piece, held) in transfer
                .pieces
                .iter()
                .flat_map(|it| replicas.iter().flatten().map(move |held| (it, held)))
            {
                let cell = &stripes.cells[piece.cell];
                let right = &(if piece.is_parity { &parity } else { &data })[cell.bytes.clone()];
                let (held, padding) = held[transfer.place(piece, cell.size)].split_at(right.len());
                (held == right && padding.iter().all(|&byte| byte == 0)).then_some(())?;
            }
        }
        let births = stripes.births();
        let is_stale = |route: &Route| births.iter().any(|&birth| route.misses(birth));
        let transfers = stripes.transfers(0, |_| true);
        let repairs = transfers.iter().flat_map(|transfer| {
            let routes = stripes.top.routes(transfer.site.child, transfer.site.at).into_iter();
            routes
                .filter(|route| route.is_working() && is_stale(route))
                .map(move |it| (transfer, it))
        });
        let repairs = repairs.map(async |(transfer, route)| {
            let right = stripes.contents(transfer, &parity, &data);
            route.write(transfer.site.at, &right, &births).await.map_or(0, |()| right.len() as u64)
        });
        Some(join_bounded(WRITES, repairs).await.into_iter().sum())
    }
}

struct Search<'a> {
    stripes: &'a Stripes<'a>,
    known: Known<'a>,
    out: &'a mut [u8],
    fetch: &'a Fetch<'a>,
    attempts: usize,
}

impl Search<'_> {
    /// Tries every way to leave out `count` of the sets.
    fn try_suspects(&mut self, count: usize, sets: &[Vec<usize>]) -> bool {
        if count == 0 {
            self.attempts += 1;
            return self.stripes.assemble(&self.stripes.blocks[0], &self.known, self.out)
                && (self.fetch.verify)(self.out);
        }
        sets.iter().enumerate().any(|(index, set)| {
            let held = Vec::from_iter(set.iter().map(|&cell| self.known[cell].take()));
            let is_found =
                self.attempts < MAX_ATTEMPTS && self.try_suspects(count - 1, &sets[index + 1..]);
            set.iter().zip(held).for_each(|(&cell, bytes)| self.known[cell] = bytes);
            is_found
        })
    }
}
