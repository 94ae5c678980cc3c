//! Reading many blocks in the order of the disks, in as few transfers as pay.
//!
//! A gap between two blocks is read too if that saves a request, and takes less time than one.

use std::cell::RefCell;

use super::Store;
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::runtime::{Buffer, join_bounded};
use crate::vdev::{Class, Extent, Top, Tree};

/// Bytes that a slow disk transfers in a microsecond.
const BYTES_PER_MICROSECOND: u64 = 160;
const MAX_SPAN: u64 = 2 << 20;
/// Bytes of transfers under way, at most.
const MAX_BYTES: u64 = 8 << 20;
/// Transfers under way for each vdev. More would only keep clients' reads waiting.
const WIDTH: usize = 4;

/// A block's index among those asked for, and its place.
type Placed = (usize, Extent);

fn end_of(top: &Top, place: Extent) -> u64 {
    place.offset.0 + top.allocation_size(place.length as usize)
}

impl Store {
    /// Reads blocks of `size` bytes, and gives each to `done` with its index, in any order.
    pub async fn read_scattered(
        &self,
        tree: &Tree,
        pointers: &[BlockPointer],
        size: usize,
        done: impl FnMut(usize, Result<Box<[u8]>>),
    ) {
        let (mut placed, mut others) = (Vec::new(), Vec::new());
        for (index, pointer) in pointers.iter().enumerate() {
            let fits = pointer.lsize() == size && pointer.psize() <= size;
            match Self::plain_place(tree, pointer).filter(|_| fits) {
                Some(place) => placed.push((index, place)),
                None => others.push(index),
            }
        }
        placed.sort_unstable_by_key(|&(_, place)| place);
        let (spans, longest) = self.spans(tree, &placed);
        let (done, others) = (RefCell::new(done), RefCell::new(others));
        let reads = spans.into_iter().map(async |(top, span)| {
            let blocks = span.iter().map(|(_, place)| (place.offset, place.length as usize));
            let (birth, mut left) = (pointers[span[0].0].physical_birth(), span.iter());
            let _ = top
                .read_spaced(blocks, birth, |stored| {
                    let Some(&(index, _)) = left.next() else { return };
                    match self.open(&pointers[index], stored) {
                        Some(bytes) => done.borrow_mut()(index, Ok(bytes)),
                        None => others.borrow_mut().push(index),
                    }
                })
                .await;
            others.borrow_mut().extend(left.map(|&(index, _)| index));
        });
        let width = |bytes: u64| {
            let wanted =
                WIDTH * tree.allocating(Class::Normal) * if self.is_slow() { 1 } else { 8 };
            wanted.min((MAX_BYTES / bytes.max(1)) as usize).max(1)
        };
        join_bounded(width(longest), reads).await;
        // These take the path that tries every copy, and repairs.
        let reads = others.take().into_iter().map(async |index| {
            let mut block = Buffer::new(size);
            let read = self.read(tree, &pointers[index], &mut block).await;
            done.borrow_mut()(index, read.map(|()| block[..].into()));
        });
        join_bounded(width(size as u64), reads).await;
    }

    /// Divides sorted blocks into transfers. It also gives the length of the longest.
    fn spans<'a>(
        &self,
        tree: &'a Tree,
        mut rest: &'a [Placed],
    ) -> (Vec<(&'a Top, &'a [Placed])>, u64) {
        let gap = self.latency().as_micros() as u64 * BYTES_PER_MICROSECOND;
        let (mut spans, mut longest) = (Vec::new(), 0);
        while let Some(&(_, first)) = rest.first() {
            let top = &tree.tops[first.vdev.0 as usize];
            let (columns, mut end) = (top.columns.len() as u64, end_of(top, first));
            let request = top.max_transfer().max(1);
            // Which of the members' requests the byte before `end` would be in.
            let request_of = |end: u64| (end - first.offset.0 - 1) / request;
            let joined = rest[1..].iter().take_while(|&&(_, next)| {
                let is_near = next.vdev == first.vdev
                    && next.offset.0 <= end + gap * columns
                    && (next.offset.0 <= end || request_of(end_of(top, next)) == request_of(end))
                    && end_of(top, next) <= first.offset.0 + MAX_SPAN;
                end = if is_near { end.max(end_of(top, next)) } else { end };
                is_near
            });
            let (span, after) = rest.split_at(1 + joined.count());
            (longest, rest) = (longest.max(end - first.offset.0), after);
            spans.push((top, span));
        }
        (spans, longest)
    }

    /// Verifies and decodes a block as it is stored.
    fn open(&self, pointer: &BlockPointer, stored: &[u8]) -> Option<Box<[u8]>> {
        let stored = Some(&stored[..pointer.psize()]).filter(|it| self.matches(pointer, it))?;
        if Self::is_verbatim(pointer) {
            return Some(stored.into());
        }
        let mut bytes = vec![0; pointer.lsize()].into_boxed_slice();
        Self::decode(pointer, stored, &mut bytes).ok().map(|()| bytes)
    }
}
