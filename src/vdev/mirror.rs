//! I/O to leaves that all hold the same bytes.

use smallvec::SmallVec;

use super::leaf::Pending;
use super::{Effort, Fetch, Findings, Leaf};
use crate::error::{Error, Result};
use crate::format::{DiskOffset, Txg};
use crate::runtime::{Buffer, Output, join_all};

/// Between equally busy leaves, each takes stretches of this size, so that a
/// sequential reader keeps each disk's readahead useful.
const LOCALITY_SHIFT: u32 = 21;
/// A leaf that fails a read this many more times counts as absent.
pub(super) const RETRIES: usize = 5;

/// The least busy leaf that should have the block.
pub(super) fn choose(leaves: &[Leaf], offset: u64, birth: Txg) -> usize {
    if leaves.len() == 1 {
        return 0;
    }
    let first = (offset >> LOCALITY_SHIFT) as usize;
    let cost = |&index: &usize| {
        let leaf = &leaves[index];
        (!leaf.is_working(), leaf.state.misses(birth), leaf.state.traffic.backlog())
    };
    (first..first + leaves.len()).map(|turn| turn % leaves.len()).min_by_key(cost).unwrap_or(0)
}

/// What one leaf holds.
pub(super) type Replica = Result<Buffer>;

pub(super) async fn read_at(leaf: &Leaf, at: DiskOffset, length: usize) -> Replica {
    let mut buffer = Buffer::new(length);
    leaf.start_read(at, &mut buffer).finish_read().await.map(|()| buffer)
}

pub(super) async fn read_all(leaves: &[Leaf], offset: u64, length: usize) -> Vec<Replica> {
    join_all(leaves.iter().map(|leaf| read_at(leaf, Leaf::position(offset), length))).await
}

/// Reads again from the leaves that gave an error, for a block whose absence would be taken as a fact.
pub(super) async fn retry_failed(
    leaves: &[Leaf],
    replicas: &mut [Replica],
    offset: u64,
    length: usize,
) {
    for (leaf, replica) in leaves.iter().zip(replicas) {
        for _ in 0..RETRIES {
            if replica.is_err() && leaf.is_working() {
                *replica = read_at(leaf, Leaf::position(offset), length).await;
            }
        }
    }
}

/// Whether a leaf that should have the block could be read.
pub(super) fn has_answered(leaves: &[Leaf], replicas: &[Replica], birth: Txg) -> bool {
    leaves.iter().zip(replicas).any(|(leaf, replica)| replica.is_ok() && !leaf.state.misses(birth))
}

/// Repairs each leaf whose replica is not `right`.
pub(super) async fn repair_all(
    leaves: &[Leaf],
    replicas: &[Replica],
    offset: u64,
    right: &[u8],
    fetch: &Fetch<'_>,
) -> Findings {
    let mut findings = Findings::default();
    for (leaf, replica) in leaves.iter().zip(replicas) {
        if !replica.as_ref().is_ok_and(|held| **held == *right) {
            findings += fetch.repair(leaf, offset, right, replica.is_ok()).await;
        }
    }
    findings
}

/// The error to report when no replica is good. It is [`Error::Checksum`] only if a retry cannot
/// help.
pub(super) fn failure<'a>(replicas: impl IntoIterator<Item = &'a Replica>) -> Error {
    let errors = replicas.into_iter().filter_map(|replica| replica.as_ref().err());
    errors
        .min_by_key(|error| matches!(error, Error::NoReplicas))
        .cloned()
        .unwrap_or(Error::Checksum)
}

pub(super) async fn read(
    leaves: &[Leaf],
    offset: u64,
    mut out: Output<'_>,
    fetch: &Fetch<'_>,
) -> Result<Findings> {
    let chosen = choose(leaves, offset, fetch.birth);
    let first =
        leaves[chosen].start_read(Leaf::position(offset), out.reborrow()).finish_read().await;
    let is_good = first.is_ok() && fetch.may_use(&leaves[chosen]) && (fetch.verify)(&out);
    if is_good && (fetch.effort != Effort::Thorough || leaves.len() == 1) {
        return Ok(Findings::default());
    }
    Box::pin(read_others(leaves, offset, &mut out, fetch, (chosen, first), is_good)).await
}

/// The rest of a read, once the leaf `chosen` has been read into `out` with the outcome `first`.
pub(super) async fn read_others(
    leaves: &[Leaf],
    offset: u64,
    out: &mut [u8],
    fetch: &Fetch<'_>,
    (chosen, first): (usize, Result<()>),
    is_good: bool,
) -> Result<Findings> {
    let is_right = |leaf, bytes: &[u8]| fetch.may_use(leaf) && (fetch.verify)(bytes);
    let mut replicas = read_all(&leaves[..chosen], offset, out.len()).await;
    replicas.push(first.map(|()| Buffer::padded(out, out.len())));
    replicas.extend(read_all(&leaves[chosen + 1..], offset, out.len()).await);
    if !is_good {
        let is_speculative = fetch.effort == Effort::Speculative;
        if is_speculative {
            retry_failed(leaves, &mut replicas, offset, out.len()).await;
        }
        let good = leaves
            .iter()
            .zip(&replicas)
            .find_map(|(leaf, replica)| replica.as_ref().ok().filter(|held| is_right(leaf, held)));
        let Some(good) = good else {
            let readable = leaves.iter().zip(&replicas).filter(|(_, replica)| replica.is_ok());
            readable.for_each(|(leaf, _)| {
                fetch.count_checksum_error(leaf, leaf.state.misses(fetch.birth))
            });
            // One bad disk must not keep a pool from finding where its logs end.
            let is_unwritten = is_speculative && has_answered(leaves, &replicas, fetch.birth);
            return Err(if is_unwritten { Error::Checksum } else { failure(&replicas) });
        };
        out.copy_from_slice(good);
    }
    // The checksum does not cover the padding, so replicas may rightly differ there.
    for (leaf, replica) in leaves.iter().zip(&mut replicas) {
        if let Ok(held) = replica
            && **held != *out
            && is_right(leaf, held)
        {
            held.copy_from_slice(out);
        }
    }
    Ok(repair_all(leaves, &replicas, offset, out, fetch).await)
}

pub(super) async fn write(leaves: &[Leaf], offset: u64, data: &[u8], birth: Txg) -> Result<()> {
    let writes = leaves.iter().map(|leaf| leaf.start_write(Leaf::position(offset), data));
    finish_writes(writes.collect(), birth).await
}

/// Succeeds if any of the writes does.
pub(super) async fn finish_writes(writes: SmallVec<[Pending<'_>; 3]>, birth: Txg) -> Result<()> {
    let mut outcome = Err(Error::NoReplicas);
    for write in writes {
        let result = write.finish_write(Some(birth)).await;
        if result.is_ok() || matches!(outcome, Err(Error::NoReplicas)) {
            outcome = result;
        }
    }
    outcome
}
