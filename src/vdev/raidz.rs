//! RAID-Z I/O. Each block is a stripe of its own.
//!
//! A read takes the data columns alone. If they fail the checksum, it reads
//! every leaf of the stripe and tries each set of columns that the parity can
//! rebuild, smallest first, so silent damage is found as well as missing disks.

pub(super) mod reflow;
pub(super) mod run;
pub(super) mod widths;

use smallvec::SmallVec;

use super::mirror::{self, Replica};
use super::{Effort, Fetch, Findings, Leaf};
use crate::error::{Error, Result};
use crate::format::parity::{self, Column, Geometry};
use crate::format::{Txg, VdevOffset};
use crate::runtime::{Buffer, join_all};

/// Enough for every combination on a raidz3 of 80 disks.
pub(super) const MAX_ATTEMPTS: usize = 100_000;

pub(super) type Slices<T> = SmallVec<[T; 16]>;

fn split<'a>(mut bytes: &'a [u8], columns: &[Column]) -> Slices<&'a [u8]> {
    columns.iter().filter_map(|column| bytes.split_off(..column.size)).collect()
}

fn split_mut<'a>(mut bytes: &'a mut [u8], columns: &[Column]) -> Slices<&'a mut [u8]> {
    columns.iter().filter_map(|column| bytes.split_off_mut(..column.size)).collect()
}

/// The parity columns, one after another.
pub(super) fn parity_of(geometry: Geometry, stripe: &[Column], data: &[u8]) -> Buffer {
    let (parity_columns, data_columns) = stripe.split_at(geometry.parity);
    let mut buffer = Buffer::new(geometry.parity * stripe[0].size);
    parity::generate(&mut split_mut(&mut buffer, parity_columns), &split(data, data_columns));
    buffer
}

pub(super) fn contents<'a>(
    geometry: Geometry,
    stripe: &[Column],
    parity: &'a [u8],
    data: &'a [u8],
) -> Slices<&'a [u8]> {
    let mut all = split(parity, &stripe[..geometry.parity]);
    all.extend(split(data, &stripe[geometry.parity..]));
    all
}

pub(super) async fn write(
    geometry: Geometry,
    children: &[Vec<Leaf>],
    offset: VdevOffset,
    data: &[u8],
    birth: Txg,
) -> Result<()> {
    let stripe = geometry.columns(offset, data.len());
    let parity = parity_of(geometry, &stripe, data);
    let parts = stripe.iter().copied().zip(contents(geometry, &stripe, &parity, data));
    write_parts(geometry, children, parts, birth).await
}

/// Writes each part to its child, and fails if more are lost than the parity can rebuild.
async fn write_parts<'a>(
    geometry: Geometry,
    children: &[Vec<Leaf>],
    parts: impl Iterator<Item = (Column, &'a [u8])>,
    birth: Txg,
) -> Result<()> {
    let mut writes: SmallVec<[_; 8]> = SmallVec::new();
    let mut written: Slices<bool> = SmallVec::new();
    for (index, (column, bytes)) in parts.enumerate() {
        let at = Leaf::position(column.offset);
        writes
            .extend(children[column.child].iter().map(|leaf| (index, leaf.start_write(at, bytes))));
        written.push(false);
    }
    let mut failure = Error::NoReplicas;
    for (index, write) in writes {
        match write.finish_write(Some(birth)).await {
            Ok(()) => written[index] = true,
            Err(Error::NoReplicas) => {}
            Err(error) => failure = error,
        }
    }
    if written.iter().filter(|&&done| !done).count() > geometry.parity {
        Err(failure)
    } else {
        Ok(())
    }
}

pub(super) async fn read(
    geometry: Geometry,
    children: &[Vec<Leaf>],
    offset: VdevOffset,
    out: &mut [u8],
    fetch: &Fetch<'_>,
) -> Result<Findings> {
    let stripe = geometry.columns(offset, out.len());
    let data_columns = &stripe[geometry.parity..];
    let best = |column: &Column| {
        let leaves = &children[column.child];
        &leaves[mirror::choose(leaves, column.offset, fetch.birth)]
    };
    if fetch.effort != Effort::Thorough
        && data_columns.iter().map(best).all(|leaf| leaf.is_working() && fetch.may_use(leaf))
    {
        let reads: SmallVec<[_; 8]> = data_columns
            .iter()
            .zip(split_mut(out, data_columns))
            .map(|(column, bytes)| best(column).start_read(Leaf::position(column.offset), bytes))
            .collect();
        let mut is_read = true;
        for read in reads {
            is_read &= read.finish_read().await.is_ok();
        }
        if is_read && (fetch.verify)(out) {
            return Ok(Findings::default());
        }
    }
    Box::pin(read_stripe(geometry, children, &stripe, out, fetch)).await
}

async fn read_stripe(
    geometry: Geometry,
    children: &[Vec<Leaf>],
    stripe: &[Column],
    out: &mut [u8],
    fetch: &Fetch<'_>,
) -> Result<Findings> {
    let reads = stripe
        .iter()
        .map(|column| mirror::read_all(&children[column.child], column.offset, column.size));
    let mut replicas = join_all(reads).await;
    let is_speculative = fetch.effort == Effort::Speculative;
    for (column, held) in stripe.iter().zip(&mut replicas).filter(|_| is_speculative) {
        mirror::retry_failed(&children[column.child], held, column.offset, column.size).await;
    }
    let has_answered: Slices<bool> = stripe
        .iter()
        .zip(&replicas)
        .map(|(column, held)| mirror::has_answered(&children[column.child], held, fetch.birth))
        .collect();
    let has_enough = has_answered.iter().filter(|&&has| !has).count() <= geometry.parity;
    // A column that is being replaced has two replicas. Those that should be whole go first.
    let ranked: Vec<Vec<&[u8]>> = stripe
        .iter()
        .zip(&replicas)
        .map(|(column, held)| {
            let readable = children[column.child].iter().zip(held).filter_map(
                |(leaf, replica): (_, &Replica)| {
                    let bytes = replica.as_ref().ok().filter(|_| fetch.may_use(leaf))?;
                    Some((leaf.state.misses(fetch.birth), &**bytes))
                },
            );
            let mut readable: Vec<_> = readable.collect();
            readable.sort_by_key(|&(misses, _)| misses);
            readable.into_iter().map(|(_, bytes)| bytes).collect()
        })
        .collect();
    // The first round does without the columns that are known to be stale.
    let trusted: Vec<_> = ranked
        .iter()
        .zip(&has_answered)
        .map(|(held, &has)| held.first().copied().filter(|_| has))
        .collect();
    let mut rounds = Vec::new();
    for rank in 0..ranked.iter().map(Vec::len).max().unwrap_or(0) {
        rounds.push(ranked.iter().map(|held| held.get(rank).or(held.first()).copied()).collect());
    }
    if has_answered.iter().zip(&ranked).any(|(has, held)| !has && !held.is_empty()) {
        rounds.insert(0, trusted);
    }
    let is_found = rounds.into_iter().any(|columns| {
        let mut search = Search { geometry, stripe, columns, out: &mut *out, fetch, attempts: 0 };
        let absent = search.columns.iter().filter(|column| column.is_none()).count();
        (0..(geometry.parity + 1).saturating_sub(absent))
            .any(|suspects| search.try_suspects(suspects, 0))
    });
    if !is_found {
        for (column, held) in stripe.iter().zip(&replicas) {
            let readable =
                children[column.child].iter().zip(held).filter(|(_, replica)| replica.is_ok());
            readable.for_each(|(leaf, _)| {
                fetch.count_checksum_error(leaf, leaf.state.misses(fetch.birth))
            });
        }
        let is_unwritten = is_speculative && has_enough;
        return Err(if is_unwritten {
            Error::Checksum
        } else {
            mirror::failure(replicas.iter().flatten())
        });
    }
    let parity = parity_of(geometry, stripe, out);
    let mut findings = Findings::default();
    for ((column, held), right) in
        stripe.iter().zip(&replicas).zip(contents(geometry, stripe, &parity, out))
    {
        findings +=
            mirror::repair_all(&children[column.child], held, column.offset, right, fetch).await;
    }
    Ok(findings)
}

struct Search<'a> {
    geometry: Geometry,
    stripe: &'a [Column],
    columns: Vec<Option<&'a [u8]>>,
    out: &'a mut [u8],
    fetch: &'a Fetch<'a>,
    attempts: usize,
}

impl Search<'_> {
    /// Tries every way to leave out `count` more columns, from `first` on.
    fn try_suspects(&mut self, count: usize, first: usize) -> bool {
        if count == 0 {
            return self.attempt();
        }
        (first..self.columns.len()).any(|index| {
            let Some(bytes) = self.columns[index].take() else { return false };
            let is_found = self.attempts < MAX_ATTEMPTS && self.try_suspects(count - 1, index + 1);
            self.columns[index] = Some(bytes);
            is_found
        })
    }

    fn attempt(&mut self) -> bool {
        self.attempts += 1;
        assemble(self.geometry, self.stripe, &self.columns, self.out)
            && (self.fetch.verify)(self.out)
    }
}

/// Puts a block together from its columns, and rebuilds those that are absent if it can.
pub(super) fn assemble(
    geometry: Geometry,
    stripe: &[Column],
    columns: &[Option<&[u8]>],
    out: &mut [u8],
) -> bool {
    let (parity, held) = columns.split_at(geometry.parity);
    let mut data = split_mut(out, &stripe[geometry.parity..]);
    let mut bad = Vec::new();
    for (index, (target, source)) in data.iter_mut().zip(held).enumerate() {
        match source {
            Some(bytes) => target.copy_from_slice(bytes),
            None => bad.push(index),
        }
    }
    bad.is_empty() || parity::reconstruct(parity, &mut data, &bad)
}
