//! Reading the indirect blocks above a list of changes ahead of their rewrite.
//!
//! They are read a window at a time, and each window level by level. So the reads overlap however
//! far apart the changes are, and a rewrite waits once for each level of a window.

use std::collections::HashMap;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use super::Change;
use super::tree::{check_indirect, span_shift};
use crate::block::{Cached, Store};
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;

pub(super) struct ReadAhead<'a> {
    /// The tree as it was before the changes.
    dnode: Dnode,
    changes: &'a [Change],
    /// Blocks of each level in a window.
    width: usize,
    /// By level and first data block. They are held here, so the cache may be of any size.
    blocks: HashMap<(u8, u64), Result<Arc<Cached>>, FxBuildHasher>,
    /// The data block at which the window ends.
    end: u64,
}

impl<'a> ReadAhead<'a> {
    /// It holds up to `bytes` of each level.
    pub fn new(dnode: &Dnode, changes: &'a [Change], bytes: usize) -> Self {
        let is_one_path = matches!(changes, [only] if only.blocks.end - only.blocks.start == 1);
        Self {
            dnode: dnode.clone(),
            changes,
            width: (bytes >> dnode.indirect_shift).max(2),
            blocks: HashMap::default(),
            end: if is_one_path { u64::MAX } else { 0 },
        }
    }

    /// The indirect block at `level` whose first data block is `first`, for the change that begins at
    /// `changed`. Blocks are asked for in the order of the changes.
    pub async fn read(
        &mut self,
        store: &Store,
        pointer: &BlockPointer,
        (level, first): (u8, u64),
        changed: u64,
    ) -> Result<Arc<Cached>> {
        check_indirect(&self.dnode, pointer, level)?;
        if changed.max(first) >= self.end {
            Box::pin(self.advance(store, changed.max(first))).await;
        }
        match self.blocks.get(&(level, first)) {
            Some(read) => read.clone(),
            None => store.read_cached(pointer).await,
        }
    }

    /// Adds to `wanted` the blocks of a row that the changes from `start` on have to read, until the
    /// window is full.
    fn choose(
        &mut self,
        row: impl Fn(usize) -> BlockPointer,
        (level, first, length): (u8, u64, usize),
        start: u64,
        wanted: &mut Vec<(u64, BlockPointer)>,
    ) {
        let (shift, mut next) = (span_shift(&self.dnode, level), start.max(first));
        while next < self.end {
            let later = &self.changes[self.changes.partition_point(|it| it.blocks.end <= next)..];
            let Some(change) = later.first() else { return };
            let index = (change.blocks.start.max(next) - first) >> shift;
            if index >= length as u64 {
                return;
            }
            let (own, pointer) = (first + (index << shift), row(index as usize));
            next = own.saturating_add(1 << shift);
            if change.level >= level
                || pointer.is_hole()
                || check_indirect(&self.dnode, &pointer, level).is_err()
            {
                continue;
            }
            match wanted.len() < self.width {
                true => wanted.push((own, pointer)),
                false => self.end = self.end.min(own),
            }
        }
    }

    async fn advance(&mut self, store: &Store, start: u64) {
        let (mut earlier, size) =
            (std::mem::take(&mut self.blocks), 1 << self.dnode.indirect_shift);
        let (top, roots, mut row) =
            (self.dnode.levels - 1, self.dnode.pointers.clone(), Vec::new());
        self.end = u64::MAX;
        self.choose(|index| roots[index], (top, 0, roots.len()), start, &mut row);
        for level in (1..=top).rev() {
            let (firsts, pointers): (Vec<_>, Vec<_>) = row
                .iter()
                .filter(|(first, _)| !earlier.contains_key(&(level, *first)))
                .copied()
                .unzip();
            let keys = firsts.into_iter().map(|first| (level, first));
            earlier.extend(keys.zip(store.read_all_cached(&pointers, size).await));
            for (first, _) in std::mem::take(&mut row) {
                let Some(read) = earlier.remove(&(level, first)) else { continue };
                if let (Ok(block), 2..) = (&read, level) {
                    let place = (level - 1, first, size / BlockPointer::SIZE);
                    self.choose(|index| block.pointer(index), place, start, &mut row);
                }
                self.blocks.insert((level, first), read);
            }
        }
    }
}
