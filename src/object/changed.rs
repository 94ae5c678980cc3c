//! Which of an object's blocks have changed since a txg, from its indirect blocks alone.
//!
//! Invariants:
//! - A subtree that is no newer than the txg is not read: a parent is never older than a child.
//! - A page takes bounded time and memory, and ends after the block at which it began. No state
//!   lasts from one page to the next, so the tree may change in between.

use std::ops::Range;

use super::Change;
use super::tree::{check_indirect, span_shift};
use crate::block::Store;
use crate::error::{Context, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;
use crate::format::{BlockId, Txg};

/// Bytes of indirect blocks that a page reads at each level, all at once.
const BYTES_PER_LEVEL: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Since {
    pub txg: Txg,
    /// Whether every hole that was punched after the txg has a birth. If not, a hole without one
    /// counts as changed.
    pub has_hole_births: bool,
}

impl Since {
    /// Everything counts as changed.
    pub const EVER: Self = Self { txg: Txg(0), has_hole_births: false };

    fn includes(self, pointer: &BlockPointer) -> bool {
        let birth = pointer.logical_birth();
        birth > self.txg || (birth == Txg(0) && !self.has_hole_births)
    }
}

pub struct Page {
    /// In order. Neighbouring holes are joined.
    pub changes: Vec<Change>,
    /// The block at which the next page begins.
    pub end: u64,
}

/// The changed pointers of one level, each with the data blocks beneath it.
type Row = Vec<(Range<u64>, BlockPointer)>;

/// Adds those of `pointers` that have changed and lie over `wanted`. Each spans 2^`shift` blocks.
fn extend(
    row: &mut Row,
    pointers: impl Iterator<Item = BlockPointer>,
    (first, shift): (u64, u32),
    wanted: &Range<u64>,
    since: Since,
) {
    for (pointer, index) in pointers.zip(0u64..).filter(|(it, _)| since.includes(it)) {
        let blocks = first + (index << shift)..first + ((index + 1) << shift);
        match row.last_mut() {
            _ if blocks.end <= wanted.start || blocks.start >= wanted.end => {}
            Some((last, it)) if it.is_hole() && pointer.is_hole() && last.end == blocks.start => {
                last.end = blocks.end;
            }
            _ => row.push((blocks, pointer)),
        }
    }
}

/// The first changes among `blocks`.
pub async fn page(
    store: &Store,
    dnode: &Dnode,
    since: Since,
    mut blocks: Range<u64>,
) -> Result<Page> {
    let (width, top) = ((BYTES_PER_LEVEL >> dnode.indirect_shift).max(8), dnode.levels - 1);
    let mut row = Row::new();
    extend(&mut row, dnode.pointers.iter().copied(), (0, span_shift(dnode, top)), &blocks, since);
    for level in (1..=top).rev() {
        if let Some(beyond) = (0..row.len()).filter(|&index| !row[index].1.is_hole()).nth(width) {
            blocks.end = row[beyond].0.start;
            row.truncate(beyond);
        }
        let pointers = Vec::from_iter(row.iter().map(|(_, it)| *it).filter(|it| !it.is_hole()));
        pointers.iter().try_for_each(|pointer| check_indirect(dnode, pointer, level))?;
        let mut read =
            store.read_all_cached(&pointers, 1 << dnode.indirect_shift).await.into_iter();
        for (span, pointer) in std::mem::take(&mut row) {
            let Some(block) = (!pointer.is_hole()).then(|| read.next()).flatten() else {
                row.push((span, pointer));
                continue;
            };
            let block = block.at(|| format!("level {level} above block {}", span.start))?;
            let place = (span.start, span_shift(dnode, level - 1));
            extend(&mut row, block.pointers(), place, &blocks, since);
            // The next level could not take any more.
            if level > 1 && row.iter().filter(|(_, it)| !it.is_hole()).count() >= width {
                blocks.end = blocks.end.min(span.end);
                break;
            }
        }
    }
    let changes = row.into_iter().map(|(span, pointer)| match pointer.is_hole() {
        true => Change::hole(span.start.max(blocks.start)..span.end.min(blocks.end)),
        false => Change::block(BlockId(span.start), pointer),
    });
    Ok(Page { changes: changes.collect(), end: blocks.end })
}
