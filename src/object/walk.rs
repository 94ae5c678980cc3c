//! Visiting every block of an objset, in OpenZFS's order, with its bookmarks.
//!
//! Invariants:
//! - A subtree no newer than `after` is skipped whole: a parent is never older than a child.
//! - Levels fall on the way down, and no more bytes are read than the pool
//!   has, so a walk ends whatever the blocks say.
//! - A walk resumed at the bookmark of a level-0 block visits that block and all after it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::tree::{check_indirect, fan_shift, span_shift};
use crate::block::Store;
use crate::error::{Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::{Dnode, SLOT};
use crate::format::dsl::Bookmark;
use crate::format::object_type::ObjectType;
use crate::format::objset::Objset;
use crate::format::{ObjectId, Txg};
use crate::runtime::join_bounded;

const ROOT_LEVEL: i64 = -1;
const SPILL_BLOCK: u64 = u64::MAX - 1;
const READ_AHEAD: usize = 16;
/// With a width set: the blocks that a read-ahead chooses from, if the width is less.
const NEIGHBOURS: usize = 64;
const MAX_READ_AHEAD: usize = 4 << 20;
/// Blocks in one stretch of a vdev, of this size, count as one read.
const STRETCH_SHIFT: u32 = 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    ParentsFirst,
    /// For freeing: a block is not yet freed when its children are read.
    ChildrenFirst,
}

#[derive(Debug)]
pub struct Visit {
    pub place: Bookmark,
    pub pointer: BlockPointer,
    /// Why what lies under the block could not be reached.
    pub error: Option<Error>,
}

impl Visit {
    /// Whether a walk can be resumed here.
    pub fn is_resumable(&self) -> bool {
        self.place.level == 0 && self.place.object != 0
    }
}

struct Step {
    place: Bookmark,
    pointer: BlockPointer,
    /// The object that the block belongs to; none for the objset block.
    dnode: Option<Arc<Dnode>>,
    is_opened: bool,
    is_fetched: bool,
}

impl Step {
    fn has_children(&self) -> bool {
        self.place.level != 0 || self.place.object == 0
    }
}

pub struct Walk {
    store: Arc<Store>,
    order: Order,
    after: Txg,
    resume: Option<Bookmark>,
    stack: Vec<Step>,
    budget: u64,
    /// The height of the stack below the children of the last visit.
    floor: usize,
    width: Option<usize>,
}

impl Walk {
    pub fn new(
        store: Arc<Store>,
        objset: ObjectId,
        root: BlockPointer,
        after: Txg,
        order: Order,
    ) -> Self {
        let budget = store.tree().tops.iter().fold(0u64, |sum, top| sum.saturating_add(top.asize));
        let mut walk = Self {
            store,
            order,
            after,
            resume: None,
            stack: Vec::new(),
            budget,
            floor: 0,
            width: None,
        };
        walk.push(
            Bookmark { objset: objset.0, object: 0, level: ROOT_LEVEL, block: 0 },
            root,
            None,
        );
        walk
    }

    /// Skips what comes before `bookmark`. An all-zero one means the start.
    pub fn resume_at(mut self, bookmark: Bookmark) -> Self {
        self.resume = Some(bookmark)
            .filter(|bookmark| bookmark.level >= 0 && *bookmark != Bookmark::default());
        self
    }

    /// Whether all of the subtree at `place` comes before the bookmark to resume at.
    fn is_done(&self, place: Bookmark, dnode: &Dnode) -> bool {
        let Some(resume) = self.resume else { return false };
        let scale =
            |block: u64, level: i64| u128::from(block) << span_shift(dnode, level as u8).min(63);
        let end = scale(place.block.saturating_add(1), place.level);
        if place.object != 0 {
            // A bookmark in the meta dnode comes before the first object of its block.
            return resume.object != 0
                && (place.object, end)
                    <= (resume.object, scale(resume.block, resume.level.min(9)));
        }
        match resume.object {
            0 => end <= scale(resume.block, resume.level.min(9)),
            object => end.saturating_mul((dnode.block_size / SLOT) as u128) <= object.into(),
        }
    }

    fn push(&mut self, place: Bookmark, pointer: BlockPointer, dnode: Option<&Arc<Dnode>>) {
        let is_wanted =
            !pointer.is_hole() && !pointer.is_redacted() && pointer.birth() > self.after;
        if is_wanted && !dnode.is_some_and(|dnode| self.is_done(place, dnode)) {
            // Children go first, so a bookmark on a block of dnodes means that they are done.
            let is_at_bookmark = self.resume.is_some_and(|at| {
                (at.object, at.level, at.block) == (place.object, place.level, place.block)
            });
            let is_opened = self.order == Order::ChildrenFirst && is_at_bookmark;
            self.stack.push(Step {
                place,
                pointer,
                dnode: dnode.cloned(),
                is_opened,
                is_fetched: false,
            });
        }
    }

    fn push_object(&mut self, objset: u64, object: u64, dnode: Dnode) {
        let dnode = Arc::new(dnode);
        if let Some(spill) = dnode.spill.filter(|_| object != 0) {
            self.push(
                Bookmark { objset, object, level: 0, block: SPILL_BLOCK },
                spill,
                Some(&dnode),
            );
        }
        for (block, pointer) in dnode.pointers.iter().enumerate().rev() {
            let place = Bookmark {
                objset,
                object,
                level: i64::from(dnode.levels) - 1,
                block: block as u64,
            };
            self.push(place, *pointer, Some(&dnode));
        }
    }

    /// Limits the reads under way at once. Each then fetches the neighbours that it can reach too.
    pub fn set_width(&mut self, width: usize) {
        self.width = Some(width);
    }

    async fn read_stretches(&mut self, first: BlockPointer, width: usize) {
        let stretch = |pointer: &BlockPointer| {
            (pointer.dva(0).vdev, pointer.dva(0).offset.0 >> STRETCH_SHIFT)
        };
        if first.validate().is_err() {
            return;
        }
        let (mut stretches, mut pointers) = (BTreeSet::from([stretch(&first)]), vec![first]);
        let count = width.max(NEIGHBOURS).min(MAX_READ_AHEAD / first.lsize().max(1));
        for step in self.stack.iter_mut().rev().take(count) {
            let pointer = step.pointer;
            if step.has_children()
                && !step.is_fetched
                && pointer.lsize() == first.lsize()
                && pointer.validate().is_ok()
                && (stretches.len() < width || stretches.contains(&stretch(&pointer)))
            {
                step.is_fetched = true;
                stretches.insert(stretch(&pointer));
                pointers.push(pointer);
            }
        }
        self.store.read_all_cached(&pointers, first.lsize()).await;
    }

    /// Warms the cache with the blocks that are next to be opened.
    async fn read_ahead(&mut self, first: BlockPointer) {
        if let Some(width) = self.width {
            return Box::pin(self.read_stretches(first, width)).await;
        }
        let coming = self
            .stack
            .iter_mut()
            .rev()
            .take(READ_AHEAD)
            .filter(|step| step.has_children() && !step.is_opened);
        let pointers = coming.map(|step| {
            step.is_fetched = true;
            step.pointer
        });
        let pointers: Vec<_> = pointers.chain([first]).collect();
        join_bounded(
            READ_AHEAD,
            pointers.iter().map(async |pointer| drop(self.store.read_cached(pointer).await)),
        )
        .await;
    }

    async fn open(
        &mut self,
        place: Bookmark,
        pointer: BlockPointer,
        dnode: Option<Arc<Dnode>>,
    ) -> Result<()> {
        let Some(left) = self.budget.checked_sub(pointer.psize().max(SLOT) as u64) else {
            self.stack.clear();
            damaged!("the tree reaches more blocks than the pool can hold");
        };
        self.budget = left;
        let expected = match &dnode {
            None => ObjectType::OBJSET,
            Some(dnode) if place.level > 0 => check_indirect(dnode, &pointer, place.level as u8)
                .map(|()| pointer.object_type())?,
            Some(_) => ObjectType::DNODE,
        };
        if pointer.object_type() != expected
            || dnode
                .as_ref()
                .is_some_and(|dnode| place.level == 0 && pointer.lsize() != dnode.block_size)
        {
            damaged!("{pointer} has the wrong type or size for a block of type {}", expected.0);
        }
        let block = self.store.read_cached(&pointer).await?;
        match dnode {
            None => {
                let mut objset = Objset::decode(&block.bytes())?;
                objset.accounting.sort_by_key(|(object, _)| std::cmp::Reverse(*object));
                for (object, dnode) in objset.accounting.into_iter().chain([(0, objset.meta_dnode)])
                {
                    self.push_object(place.objset, object, dnode);
                }
            }
            Some(dnode) if place.level > 0 => {
                for index in (0..1 << fan_shift(&dnode)).rev() {
                    let child = Bookmark {
                        level: place.level - 1,
                        block: (place.block << fan_shift(&dnode)) + index,
                        ..place
                    };
                    self.push(child, block.pointer(index as usize), Some(&dnode));
                }
            }
            Some(_) => {
                let first = place.block.saturating_mul((block.len() / SLOT) as u64);
                for (slot, dnode) in Dnode::decode_block(&block.bytes())?.into_iter().rev() {
                    match first.saturating_add(slot as u64) {
                        0 => damaged!("object 0 is in use"),
                        object => self.push_object(place.objset, object, dnode),
                    }
                }
            }
        }
        Ok(())
    }

    /// Leaves out what lies under the last visit of a walk that takes parents first.
    pub fn skip_children(&mut self) {
        self.stack.truncate(self.floor);
    }

    pub async fn next(&mut self) -> Option<Visit> {
        loop {
            let step = self.stack.pop()?;
            self.floor = self.stack.len();
            let Step { place, pointer, .. } = step;
            if step.is_opened || !step.has_children() {
                return Some(Visit { place, pointer, error: None });
            }
            if !step.is_fetched {
                self.read_ahead(pointer).await;
            }
            let (depth, dnode) = (self.stack.len(), step.dnode.clone());
            if self.order == Order::ChildrenFirst {
                self.stack.push(Step { is_opened: true, ..step });
            }
            let error = self.open(place, pointer, dnode).await.err();
            if error.is_some() {
                self.stack.truncate(depth);
            }
            if error.is_some() || self.order == Order::ParentsFirst {
                return Some(Visit { place, pointer, error });
            }
        }
    }
}
