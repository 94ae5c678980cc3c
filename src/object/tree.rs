//! Looking blocks up in an object's tree.

use std::sync::Arc;

use crate::block::{Cached, Store};
use crate::error::{Result, damaged};
use crate::format::BlockId;
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;

/// The log of the number of pointers in an indirect block.
pub fn fan_shift(dnode: &Dnode) -> u32 {
    u32::from(dnode.indirect_shift) - BlockPointer::SIZE.ilog2()
}

/// The log of the number of data blocks under a pointer at `level`.
pub fn span_shift(dnode: &Dnode, level: u8) -> u32 {
    fan_shift(dnode) * u32::from(level)
}

/// Checks that an indirect block's pointer has the right level and size, which bounds every
/// descent.
pub(super) fn check_indirect(dnode: &Dnode, pointer: &BlockPointer, level: u8) -> Result<()> {
    if pointer.is_embedded()
        || pointer.level() != level
        || pointer.lsize() != 1 << dnode.indirect_shift
    {
        damaged!("{pointer} should be an indirect block of level {level}, but is not");
    }
    Ok(())
}

/// Reads an indirect block above `block`, which is not in the cache.
async fn read_missing(
    store: &Store,
    dnode: &Dnode,
    pointer: &BlockPointer,
    block: BlockId,
) -> Result<Arc<Cached>> {
    let above = pointer.level() + 1;
    if store.is_slow() && above < dnode.levels {
        let (parent, _) = Box::pin(descend(store, dnode, block, above)).await?;
        store.prefetch_with_siblings(pointer, &parent).await;
    }
    store.read_cached(pointer).await
}

/// The dnode's own pointer above `block`.
fn top_pointer(dnode: &Dnode, block: BlockId) -> BlockPointer {
    let index = usize::try_from(block.0 >> span_shift(dnode, dnode.levels - 1)).ok();
    index.and_then(|index| dnode.pointers.get(index)).copied().unwrap_or_default()
}

/// Which pointer of an indirect block at `level` leads to `block`.
fn index_in(dnode: &Dnode, level: u8, block: BlockId) -> usize {
    (block.0 >> span_shift(dnode, level - 1)) as usize % (1 << fan_shift(dnode))
}

/// The pointer at `level` above `block`, or a hole higher up, with its level.
pub async fn descend(
    store: &Store,
    dnode: &Dnode,
    block: BlockId,
    level: u8,
) -> Result<(BlockPointer, u8)> {
    let mut current = dnode.levels - 1;
    let mut pointer = top_pointer(dnode, block);
    while current > level && !pointer.is_hole() {
        check_indirect(dnode, &pointer, current)?;
        let index = index_in(dnode, current, block);
        current -= 1;
        pointer = match store.cache.with(&pointer, |cached| cached.pointer(index)) {
            Some(child) => child,
            None => Box::pin(read_missing(store, dnode, &pointer, block)).await?.pointer(index),
        };
    }
    Ok((pointer, current))
}

/// As [`lookup`], if the cache has all the indirect blocks above the block.
pub fn lookup_cached(store: &Store, dnode: &Dnode, block: BlockId) -> Option<BlockPointer> {
    let mut pointer = top_pointer(dnode, block);
    for level in (1..dnode.levels).rev() {
        if pointer.is_hole() {
            break;
        }
        check_indirect(dnode, &pointer, level).ok()?;
        let index = index_in(dnode, level, block);
        pointer = store.cache.with(&pointer, |cached| cached.pointer(index))?;
    }
    Some(pointer)
}

/// How many of an object's blocks are not holes.
pub fn block_count(dnode: &Dnode) -> u64 {
    dnode.pointers.iter().map(fill_of).fold(0, u64::saturating_add)
}

fn fill_of(pointer: &BlockPointer) -> u64 {
    if pointer.is_hole() { 0 } else { pointer.fill() }
}

/// The blocks, without holes, that share an indirect block with the one that is `share` of the way
/// through all such blocks. It also gives [`block_count`].
pub async fn sample(store: &Store, dnode: &Dnode, share: f64) -> Result<(Vec<BlockPointer>, u64)> {
    let (mut pointers, count) = (dnode.pointers.to_vec(), block_count(dnode));
    let mut rank = (count as f64 * share) as u64;
    for level in (1..dnode.levels).rev() {
        let skip = |pointer: &&BlockPointer| {
            rank.checked_sub(fill_of(pointer)).map(|rest| rank = rest).is_none()
        };
        let Some(&above) = pointers.iter().find(skip) else { return Ok((Vec::new(), count)) };
        check_indirect(dnode, &above, level)?;
        pointers = store.read_cached(&above).await?.pointers().collect();
    }
    pointers.retain(|pointer| !pointer.is_hole());
    Ok((pointers, count))
}

pub async fn lookup(store: &Store, dnode: &Dnode, block: BlockId) -> Result<BlockPointer> {
    Ok(descend(store, dnode, block, 0).await?.0)
}

/// A block's pointer, and the next block that may have another: a hole can stand for many.
pub async fn lookup_run(
    store: &Store,
    dnode: &Dnode,
    block: BlockId,
) -> Result<(BlockPointer, BlockId)> {
    if block.0 >> span_shift(dnode, dnode.levels - 1) >= dnode.pointers.len() as u64 {
        return Ok((BlockPointer::HOLE, BlockId(u64::MAX)));
    }
    let (pointer, level) = descend(store, dnode, block, 0).await?;
    let shift = span_shift(dnode, level);
    Ok((pointer, BlockId(((block.0 >> shift) + 1) << shift)))
}

/// Fills `out` with the pointers of the blocks from `first` on, except where `is_known`.
pub async fn lookup_many(
    store: &Store,
    dnode: &Dnode,
    first: BlockId,
    out: &mut [BlockPointer],
    is_known: impl Fn(usize) -> bool,
) -> Result<()> {
    let fan = 1 << fan_shift(dnode);
    let mut parent: Option<(u64, Arc<Cached>)> = None;
    for index in (0..out.len()).filter(|&index| !is_known(index)) {
        let block = first + index as u64;
        if out.len() == 1 || dnode.levels == 1 {
            out[index] = lookup(store, dnode, block).await?;
            continue;
        }
        if parent.as_ref().is_none_or(|(number, _)| *number != block.0 / fan) {
            let (pointer, _) = descend(store, dnode, block, 1).await?;
            if pointer.is_hole() {
                out[index] = BlockPointer::HOLE;
                continue;
            }
            check_indirect(dnode, &pointer, 1)?;
            let cached = match store.cache.with(&pointer, Arc::clone) {
                Some(cached) => cached,
                None => Box::pin(read_missing(store, dnode, &pointer, block)).await?,
            };
            parent = Some((block.0 / fan, cached));
        }
        out[index] = parent
            .as_ref()
            .map_or(BlockPointer::HOLE, |(_, cached)| cached.pointer((block.0 % fan) as usize));
    }
    Ok(())
}

/// A metadata object's block, unless it is a hole.
pub async fn read_block(
    store: &Store,
    dnode: &Dnode,
    block: BlockId,
) -> Result<Option<Arc<Cached>>> {
    let pointer = lookup(store, dnode, block).await?;
    if pointer.is_hole() {
        return Ok(None);
    }
    if pointer.lsize() != dnode.block_size || pointer.level() != 0 {
        damaged!("{pointer} should be a level 0 block of {} bytes, but is not", dnode.block_size);
    }
    store.read_cached(&pointer).await.map(Some)
}

/// The largest aligned power of two at the start of `blocks` that holds at most
/// `limit` allocated ones. Gives its log, and how many it may hold.
pub async fn aligned_piece(
    store: &Store,
    dnode: &Dnode,
    blocks: &std::ops::Range<u64>,
    limit: u64,
) -> Result<(u32, u64)> {
    let mut shift = blocks.start.trailing_zeros().min((blocks.end - blocks.start).ilog2());
    loop {
        let level = shift.div_ceil(fan_shift(dnode)) as u8;
        let fill = if level >= dnode.levels {
            let is_in_tree =
                blocks.start >> span_shift(dnode, dnode.levels - 1) < dnode.pointers.len() as u64;
            dnode
                .pointers
                .iter()
                .filter(|top| is_in_tree && !top.is_hole())
                .fold(0, |sum, top| top.fill().saturating_add(sum))
        } else if level == 0 {
            1
        } else {
            Some(descend(store, dnode, BlockId(blocks.start), level).await?.0)
                .filter(|pointer| !pointer.is_hole())
                .map_or(0, |pointer| pointer.fill())
        };
        match fill.min(1 << shift) {
            held if held <= limit => return Ok((shift, held)),
            _ => shift -= 1,
        }
    }
}

/// Drops an object's indirect blocks from the cache.
pub fn evict(store: &Store, dnode: &Dnode) {
    let mut pending = dnode.pointers.to_vec();
    while let Some(pointer) = pending.pop() {
        let is_indirect = !pointer.is_hole() && !pointer.is_embedded() && pointer.level() > 0;
        if let Some(cached) = is_indirect.then(|| store.cache.forget(&pointer)).flatten() {
            pending.extend(cached.pointers().filter(|child| child.level() > 0));
        }
    }
}
