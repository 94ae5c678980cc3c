//! Many reads from disks and mirrors, each into a slot of one buffer.
//!
//! A read that the kernel puts off, cuts short or is late with is dropped without a word. The caller
//! then reads that block on its own, which retries and has a deadline.

use std::io;
use std::task::{Context, Poll, ready};

use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::mirror::{self, Replica};
use super::traffic::{Direction, Timed};
use super::{Extent, Fetch, Leaf, Shape, Top};
use crate::error::{Context as _, Error, Result};
use crate::format::Txg;
use crate::runtime::{Buffer, FileReads, copy, is_put_off};

/// Where a read goes.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    leaves: &'a [Leaf],
    chosen: usize,
    offset: u64,
    length: usize,
}

impl Top {
    /// `None` unless it is a disk or mirror with a working leaf. `birth` is the physical birth.
    pub fn source(&self, extent: Extent, birth: Txg) -> Option<Source<'_>> {
        let leaves = self.columns.first().filter(|_| matches!(self.shape, Shape::Mirror))?;
        let (offset, length) = (extent.offset.0, extent.length as usize);
        let chosen = mirror::choose(leaves, offset, birth);
        leaves.get(chosen)?.is_working().then_some(Source { leaves, chosen, offset, length })
    }
}

pub struct Reads<'a> {
    files: FileReads<'a>,
    /// For each slot. It has a timer while it is one of `files`' reads.
    sources: Vec<(Option<Source<'a>>, Option<Timed<'a>>)>,
    /// The reads of members that are not plain files.
    others: Option<FuturesUnordered<LocalBoxFuture<'a, (usize, Replica)>>>,
}

impl<'a> Reads<'a> {
    pub fn new(slots: usize, slot_size: usize) -> Self {
        let sources = Vec::from_iter((0..slots).map(|_| (None, None)));
        Self { files: FileReads::new(slots, slot_size), sources, others: None }
    }

    pub fn slot_size(&self) -> usize {
        self.files.slot_size()
    }

    pub fn slot(&mut self, slot: usize) -> &mut [u8] {
        self.files.slot(slot)
    }

    pub fn start(&mut self, slot: usize, source: Source<'a>) {
        let Source { leaves, chosen, offset, length } = source;
        let (leaf, at) = (&leaves[chosen], Leaf::position(offset));
        let file = leaf.working_disk().and_then(|disk| disk.file_at(at, length as u64));
        let timed = if let Some((file, offset)) = file {
            self.files.start(slot, file, offset, length);
            Some(leaf.state.traffic.start(Direction::Read, length))
        } else {
            let read = async move { (slot, mirror::read_at(leaf, at, length).await) };
            self.others.get_or_insert_default().push(Box::pin(read));
            None
        };
        self.sources[slot] = (Some(source), timed);
    }

    /// The next slot whose read has ended. The caller verifies it.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<(usize, Result<()>)>> {
        let other =
            self.others.as_mut().map_or(Poll::Ready(None), |it| it.poll_next_unpin(context));
        if let Poll::Ready(Some((slot, replica))) = other {
            let read = replica.map(|bytes| copy(&mut self.slot(slot)[..bytes.len()], &bytes));
            return Poll::Ready(Some((slot, read)));
        }
        while let Some((slot, result)) = ready!(self.files.poll_next(context)) {
            let (source, timed) = &mut self.sources[slot];
            let (Some(source), Some(timed)) = (source, timed.take()) else { continue };
            if usize::try_from(result) == Ok(source.length) {
                timed.succeed();
                return Poll::Ready(Some((slot, Ok(()))));
            }
            let failure = (result < 0).then(|| io::Error::from_raw_os_error(-result));
            if let Some(error) = failure.filter(|error| !is_put_off(error)) {
                let leaf = &source.leaves[source.chosen];
                leaf.count_failure(&error, &leaf.state.read_errors);
                return Poll::Ready(Some((slot, Err(error).at(|| &leaf.path))));
            }
        }
        other.map(|_| None)
    }

    /// Goes on with a read that gave `first`, and not the right bytes: it tries the other leaves, and
    /// repairs.
    pub async fn recover(
        &mut self,
        slot: usize,
        first: Result<()>,
        fetch: &Fetch<'_>,
    ) -> Result<()> {
        let Source { leaves, chosen, offset, length } =
            self.sources[slot].0.ok_or(Error::NoReplicas)?;
        let out = &mut self.slot(slot)[..length];
        mirror::read_others(leaves, offset, out, fetch, (chosen, first), false).await.map(drop)
    }

    /// `None` if a read was given up.
    pub fn into_buffer(self) -> Option<Buffer> {
        self.files.into_buffer()
    }
}
