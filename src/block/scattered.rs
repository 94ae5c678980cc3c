//! Reading many blocks in the order of the disks, in as few transfers as pay.
//!
//! A gap between two blocks is read too if that saves a request, and takes less time than one.

use std::cell::RefCell;

use super::{Key, Store};
use crate::error::Result;
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::runtime::{Buffer, for_each_bounded};
use crate::vdev::{Class, Effort, Extent, Located, Top, Tree};

/// Bytes that a slow disk transfers in a microsecond.
const BYTES_PER_MICROSECOND: u64 = 160;
const MAX_SPAN: u64 = 2 << 20;
/// Bytes of transfers under way, at most.
const MAX_BYTES: u64 = 8 << 20;
/// Transfers under way for each vdev. More would only keep clients' reads waiting.
const WIDTH: usize = 4;

/// A block's index among those asked for, its place, and its physical birth.
type Placed = (usize, Extent, Txg);

fn end_of(top: &Top, &(_, place, birth): &Placed) -> u64 {
    place.offset.0 + top.allocation_size(place.length as usize, birth)
}

impl Store {
    /// Reads blocks of `size` bytes, and gives each to `done` with its index, in any order.
    pub async fn read_scattered(
        &self,
        key: Option<&Key>,
        tree: &Tree,
        pointers: &[BlockPointer],
        size: usize,
        done: impl FnMut(usize, Result<&[u8]>),
    ) {
        let done = RefCell::new(done);
        let fits = |pointer: &BlockPointer| pointer.lsize() == size && pointer.psize() <= size;
        let take = |index: usize, stored: &[u8]| {
            let pointer = &pointers[index];
            if Self::is_verbatim(pointer) && key.is_none() && !pointer.uses_crypt() {
                done.borrow_mut()(index, Ok(stored));
                return true;
            }
            let mut block = Buffer::new(size);
            let decoded = Self::decode(key, pointer, stored, &mut block);
            decoded.map(|()| done.borrow_mut()(index, Ok(&block))).is_ok()
        };
        // These take the path that tries every copy, and repairs.
        let others = self.read_spans(tree, pointers, fits, take).await;
        let read = async |index: usize| {
            let mut block = Buffer::new(size);
            let read = self.read_with(key, tree, &pointers[index], &mut block).await;
            done.borrow_mut()(index, read.map(|()| &block[..]));
        };
        for_each_bounded(self.width(tree, size as u64), others, read).await;
    }

    /// As [`Self::read_scattered`], for blocks of any size, which are verified but not decoded.
    pub async fn read_scattered_stored(
        &self,
        tree: &Tree,
        pointers: &[BlockPointer],
        done: impl FnMut(usize, Result<&[u8]>),
    ) {
        let done = RefCell::new(done);
        let take = |index: usize, stored: &[u8]| {
            done.borrow_mut()(index, Ok(stored));
            true
        };
        let others = self.read_spans(tree, pointers, |it| it.validate().is_ok(), take).await;
        let longest = others.iter().map(|&index| pointers[index].psize()).max().unwrap_or(0);
        let read = async |index: usize| match self
            .read_stored(tree, &pointers[index], Effort::Normal)
            .await
        {
            Ok((stored, _)) => done.borrow_mut()(index, Ok(&stored[..pointers[index].psize()])),
            Err(error) => done.borrow_mut()(index, Err(error)),
        };
        for_each_bounded(self.width(tree, longest as u64), others, read).await;
    }

    /// Reads one copy of each block that `fits`, and offers those that match their checksums to
    /// `take`. Returns the indexes of all that it has not taken.
    async fn read_spans(
        &self,
        tree: &Tree,
        pointers: &[BlockPointer],
        fits: impl Fn(&BlockPointer) -> bool,
        take: impl Fn(usize, &[u8]) -> bool,
    ) -> Vec<usize> {
        let (mut placed, mut others) = (Vec::new(), Vec::new());
        for (index, pointer) in pointers.iter().enumerate() {
            match Self::plain_place(tree, pointer).filter(|_| fits(pointer)) {
                Some(place) => placed.push((index, place, pointer.physical_birth())),
                None => others.push(index),
            }
        }
        placed.sort_unstable_by_key(|&(_, place, _)| place);
        let (spans, longest) = self.spans(tree, &placed);
        let others = RefCell::new(others);
        let read = async |(top, span): (&Top, &[Placed])| {
            let blocks = span.iter().map(|&(_, place, birth)| Located {
                offset: place.offset,
                size: place.length as usize,
                birth,
            });
            let mut left = span.iter();
            let _ = top
                .read_spaced(blocks, |padded| {
                    let Some(&(index, ..)) = left.next() else { return };
                    let stored = &padded[..pointers[index].psize()];
                    if !self.matches(&pointers[index], stored) || !take(index, stored) {
                        others.borrow_mut().push(index);
                    }
                })
                .await;
            others.borrow_mut().extend(left.map(|&(index, ..)| index));
        };
        for_each_bounded(self.width(tree, longest), spans, read).await;
        others.take()
    }

    /// How many transfers of `bytes` may be under way.
    fn width(&self, tree: &Tree, bytes: u64) -> usize {
        let wanted = WIDTH * tree.allocating(Class::Normal) * if self.is_slow() { 1 } else { 8 };
        wanted.min((MAX_BYTES / bytes.max(1)) as usize).max(1)
    }

    /// Divides sorted blocks into transfers. It also gives the length of the longest.
    fn spans<'a>(
        &self,
        tree: &'a Tree,
        mut rest: &'a [Placed],
    ) -> (Vec<(&'a Top, &'a [Placed])>, u64) {
        let gap = self.latency().as_micros() as u64 * BYTES_PER_MICROSECOND;
        let (mut spans, mut longest) = (Vec::new(), 0);
        while let Some(placed @ &(_, first, _)) = rest.first() {
            let top = &tree.tops[first.vdev.0 as usize];
            let (columns, mut end) = (top.columns.len() as u64, end_of(top, placed));
            let request = top.max_transfer().max(1);
            // Which of the members' requests the byte before `end` would be in.
            let request_of = |end: u64| (end - first.offset.0 - 1) / request;
            let joined = rest[1..].iter().take_while(|placed| {
                let next = placed.1;
                let next_end = end_of(top, placed);
                let is_near = next.vdev == first.vdev
                    && next.offset.0 <= end + gap * columns
                    && (next.offset.0 <= end || request_of(next_end) == request_of(end))
                    && next_end <= first.offset.0 + MAX_SPAN;
                end = if is_near { end.max(next_end) } else { end };
                is_near
            });
            let (span, after) = rest.split_at(1 + joined.count());
            (longest, rest) = (longest.max(end - first.offset.0), after);
            spans.push((top, span));
        }
        (spans, longest)
    }
}
