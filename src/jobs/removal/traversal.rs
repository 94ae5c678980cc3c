//! Visiting every block that a pool had at one moment and still has, while the pool changes.
//!
//! Invariants:
//! - A walk starts from a committed root and ends within a txg, so nothing under it is reused.
//! - Each objset walk follows its blocks: to a snapshot that is taken of its head, and to the
//!   successor of a snapshot that is destroyed.
//!
//! A traversal does not see destroyed datasets that wait to be freed. It would also miss a new
//! pointer to an old block, so dedup shares no block on a vdev that is being removed.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use crate::block::Store;
use crate::dataset::{Dsl, Event};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::Bookmark;
use crate::format::{ObjectId, Txg, VdevId};
use crate::limits::Limits;
use crate::object::{Order, Visit, Walk};
use crate::runtime;
use crate::vdev::Tree;

/// The most blocks in one chunk. Each may cost a seek.
const MAX_FOUND: usize = 1024;
const MAX_NAMES: usize = 20;

/// The blocks of one dataset, or of the MOS, that were born in a range of txgs.
#[derive(Clone)]
pub struct ObjsetWalk {
    pub dataset: ObjectId,
    root: BlockPointer,
    after: Txg,
    until: Txg,
    resume: Bookmark,
}

pub struct Traversal {
    objsets: VecDeque<ObjsetWalk>,
}

/// The result of one step of an [`ObjsetWalk`].
pub struct Chunk {
    /// The blocks on the vdev, and the metadata that could not be read.
    pub found: Vec<Visit>,
    rest: Option<Bookmark>,
}

/// Whether some copy of a block, or of a piece of it, lies on `vdev`. Returns true if that cannot
/// be determined.
pub async fn touches(store: &Store, tree: &Tree, pointer: &BlockPointer, vdev: VdevId) -> bool {
    let is_on = |extent| {
        tree.resolve(extent, |_| {}).map_or(true, |pieces| pieces.iter().any(|at| at.vdev == vdev))
    };
    store.extents(tree, pointer).await.map_or(true, |extents| extents.into_iter().any(is_on))
}

/// Formats the names of `datasets` for a message.
pub fn list(dsl: &Dsl, datasets: &BTreeSet<ObjectId>) -> String {
    let name = |&id: &ObjectId| id.some().map_or_else(|| "<metadata>".into(), |id| dsl.name(id));
    let mut names: Vec<_> = datasets.iter().take(MAX_NAMES).map(name).collect();
    names.sort();
    if datasets.len() > MAX_NAMES {
        names.push(format!("and {} more", datasets.len() - MAX_NAMES));
    }
    names.join(", ")
}

impl Traversal {
    /// A traversal of the blocks born after `after`. Call it between commits.
    pub fn new(dsl: &Dsl, mos_root: BlockPointer, after: Txg) -> Self {
        let objset = |dataset, root, previous: Txg, until| ObjsetWalk {
            dataset,
            root,
            after: after.max(previous),
            until,
            resume: Bookmark::default(),
        };
        let for_ever = Txg(u64::MAX);
        let datasets = dsl.datasets.iter().map(|(&id, dataset)| {
            let until = if dataset.is_snapshot() { dataset.phys.creation_txg } else { for_ever };
            objset(id, dataset.phys.root, dataset.phys.previous_txg, until)
        });
        Self {
            objsets: datasets.chain([objset(ObjectId::NONE, mos_root, Txg(0), for_ever)]).collect(),
        }
    }

    pub fn retain(&mut self, is_wanted: impl Fn(ObjectId) -> bool) {
        self.objsets.retain(|objset| is_wanted(objset.dataset));
    }

    /// Follows the snapshots and destroys in `events`. Call it during the commit that has them.
    pub fn follow(&mut self, events: &[Event]) {
        for event in events {
            let (from, to) = match *event {
                Event::Snapshotted { head, snapshot } => (head, Some(snapshot)),
                Event::Destroyed { dataset, next } => (dataset, next),
                Event::RolledBack { .. } | Event::Promoted { .. } => continue,
            };
            for objset in self.objsets.iter_mut().filter(|objset| objset.dataset == from) {
                match to {
                    Some(to) => objset.dataset = to,
                    // The walk may be in progress, so keep it queued, but make it match no block.
                    None => objset.after = Txg(u64::MAX),
                }
            }
        }
    }

    /// Switches to the roots of the txg that has just been committed.
    pub fn on_committed(&mut self, dsl: &Dsl, mos_root: BlockPointer) {
        for objset in &mut self.objsets {
            objset.root = match objset.dataset.some() {
                Some(id) => dsl.dataset(id).map_or(BlockPointer::HOLE, |found| found.phys.root),
                None => mos_root,
            };
        }
    }

    pub fn current(&self) -> Option<ObjsetWalk> {
        self.objsets.front().cloned()
    }

    /// Advances the current objset walk past `chunk`.
    pub fn advance(&mut self, chunk: &Chunk) {
        match (chunk.rest, self.objsets.front_mut()) {
            (Some(rest), Some(objset)) => objset.resume = rest,
            _ => drop(self.objsets.pop_front()),
        }
    }
}

impl ObjsetWalk {
    /// Walks until it has found about `budget` bytes of blocks on `vdev`.
    pub async fn walk(
        &self,
        store: &Arc<Store>,
        vdev: VdevId,
        budget: u64,
        limits: &Limits,
    ) -> Chunk {
        let tree = store.tree();
        let mut walk =
            Walk::new(store.clone(), self.dataset, self.root, self.after, Order::ParentsFirst)
                .resume_at(self.resume);
        let (mut found, mut bytes, mut visits) = (Vec::new(), 0, 0);
        // Resuming revisits the path down to the bookmark, which alone must not fill the chunk.
        let mut has_advanced = false;
        while let Some(visit) = walk.next().await {
            let is_full =
                bytes >= budget || visits >= limits.removal_visits || found.len() >= MAX_FOUND;
            if is_full && has_advanced && visit.is_resumable() {
                return Chunk { found, rest: Some(visit.place) };
            }
            has_advanced |= visit.is_resumable();
            visits += 1;
            if visits % 1024 == 0 {
                runtime::yield_now().await;
            }
            let pointer = &visit.pointer;
            if visit.error.is_some()
                || (pointer.birth() <= self.until && touches(store, &tree, pointer, vdev).await)
            {
                bytes += pointer.psize() as u64;
                found.push(visit);
            }
        }
        Chunk { found, rest: None }
    }
}
