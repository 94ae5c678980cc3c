//! How far a scrub or resilver has come, in OpenZFS's terms.
//!
//! A scan goes through the dedup table's shared blocks, then the MOS, then each chain of snapshots
//! from its oldest on. In each dataset it reads only the blocks born after the previous snapshot.
//! The queue holds the datasets that are ready to be visited.
//!
//! Invariant: the bookmark and the queue name only datasets that exist.

use std::collections::{BTreeMap, BTreeSet};

use crate::dataset::{Dsl, Event};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::Bookmark;
use crate::format::pool_state::ScanPhys;
use crate::format::pool_state::{ScanFunction, ScanState};
use crate::format::{ObjectId, Txg};
use crate::runtime;

/// The snapshot under the bookmark was destroyed, so its successor needs a whole visit afterwards.
const VISIT_AGAIN: u64 = 1;
pub(super) const PAUSED: u64 = 2;

/// In a bookmark: no dataset is being visited.
pub(super) const NO_DATASET: u64 = u64::MAX;
/// The last class of the dedup table whose blocks have several references.
const SHARED_CLASS: u64 = 1;

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Position {
    /// `phys.queue`, the number of the queue's object, is not maintained here.
    pub phys: ScanPhys,
    /// The datasets to visit, each with the txg up to which its blocks have been scanned, or zero.
    pub queue: BTreeMap<ObjectId, Txg>,
}

pub(super) struct DatasetNode {
    pub root: BlockPointer,
    previous_txg: Txg,
    /// None for a head.
    pub snapshot_txg: Option<Txg>,
}

/// The datasets of one committed txg, with their roots and ancestry.
#[derive(Default)]
pub(super) struct DatasetGraph {
    pub mos: BlockPointer,
    pub datasets: BTreeMap<ObjectId, DatasetNode>,
    /// Pairs of (previous snapshot or origin, dataset).
    succession: BTreeSet<(ObjectId, ObjectId)>,
}

impl DatasetGraph {
    pub fn new(dsl: &Dsl, mos: BlockPointer) -> Self {
        let mut graph = Self { mos, ..Self::default() };
        for (&id, dataset) in &dsl.datasets {
            let phys = &dataset.phys;
            let snapshot_txg = dataset.is_snapshot().then_some(phys.creation_txg);
            let relative =
                DatasetNode { root: phys.root, previous_txg: phys.previous_txg, snapshot_txg };
            graph.datasets.insert(id, relative);
            graph.succession.insert((phys.previous, id));
        }
        graph
    }

    /// The datasets that follow `id`, or those with no previous snapshot for `ObjectId::NONE`.
    pub fn successors(&self, id: ObjectId) -> impl Iterator<Item = ObjectId> {
        self.succession.range((id, ObjectId(0))..=(id, ObjectId(u64::MAX))).map(|pair| pair.1)
    }
}

/// The dataset that has the blocks of `dataset` once `events` have happened.
pub(super) fn successor(dataset: ObjectId, events: &[Event]) -> Option<ObjectId> {
    events.iter().try_fold(dataset, |id, event| match *event {
        Event::Snapshotted { head, snapshot } if head == id => Some(snapshot),
        Event::Destroyed { dataset, next } if dataset == id => next,
        _ => Some(id),
    })
}

impl Position {
    /// The start of a scan of the blocks born after `min_txg` and before `max_txg`.
    pub fn start(function: ScanFunction, min_txg: Txg, max_txg: Txg, to_examine: u64) -> Self {
        let phys = ScanPhys {
            function,
            state: ScanState::Scanning,
            min_txg,
            max_txg,
            current_min_txg: min_txg,
            current_max_txg: max_txg,
            start_time: runtime::unix_time(),
            to_examine,
            dedup_class_max: SHARED_CLASS,
            ..ScanPhys::default()
        };
        Self { phys, queue: BTreeMap::new() }
    }

    pub fn is_scanning(&self) -> bool {
        self.phys.state == ScanState::Scanning
    }

    pub fn is_paused(&self) -> bool {
        self.is_scanning() && self.phys.flags & PAUSED != 0
    }

    pub fn is_in_dedup_table(&self) -> bool {
        self.phys.dedup_bookmark[0] <= self.phys.dedup_class_max
    }

    pub fn is_at_end(&self) -> bool {
        !self.is_in_dedup_table()
            && self.phys.bookmark.objset == NO_DATASET
            && self.queue.is_empty()
    }

    pub fn end(&mut self, state: ScanState) {
        self.phys.state = state;
        self.phys.end_time = runtime::unix_time();
        self.phys.flags = 0;
        self.queue.clear();
    }

    fn move_to(&mut self, objset: u64) {
        self.phys.bookmark = Bookmark { objset, ..Bookmark::default() };
    }

    pub fn follow(&mut self, events: &[Event]) {
        for event in events {
            let (old, new) = match *event {
                Event::Snapshotted { head, snapshot } => (head, Some(snapshot)),
                Event::Destroyed { dataset, next } => (dataset, next),
                // A rollback leaves only blocks that the snapshot's visit covers, and a promotion
                // moves none.
                _ => continue,
            };
            if let Some((seen, new)) = self.queue.remove(&old).zip(new) {
                self.queue.insert(new, seen);
            }
            match new {
                _ if self.phys.bookmark.objset != old.0 => {}
                Some(new) => {
                    self.phys.bookmark.objset = new.0;
                    if matches!(event, Event::Destroyed { .. }) {
                        self.phys.flags |= VISIT_AGAIN;
                    }
                }
                None => {
                    self.move_to(NO_DATASET);
                    self.phys.flags &= !VISIT_AGAIN;
                }
            }
        }
    }

    /// Ends the visit of the MOS or dataset under the bookmark.
    pub fn leave(&mut self, graph: &DatasetGraph) {
        let id = ObjectId(self.phys.bookmark.objset);
        if self.phys.flags & VISIT_AGAIN != 0 {
            self.queue.insert(id, self.phys.current_max_txg);
        } else if self.phys.current_min_txg < self.phys.max_txg {
            let seen = graph.datasets.get(&id).and_then(|dataset| dataset.snapshot_txg);
            self.queue.extend(graph.successors(id).map(|next| (next, seen.unwrap_or_default())));
        }
        self.phys.flags &= !VISIT_AGAIN;
        self.move_to(NO_DATASET);
    }

    /// Puts the bookmark on the next dataset in the queue.
    pub fn enter_next(&mut self, graph: &DatasetGraph) {
        let Some((id, seen)) = self.queue.pop_first() else { return };
        let Some(dataset) = graph.datasets.get(&id) else { return };
        let phys = &mut self.phys;
        phys.current_min_txg =
            phys.min_txg.max(if seen == Txg(0) { dataset.previous_txg } else { seen });
        phys.current_max_txg = phys.max_txg.min(dataset.snapshot_txg.unwrap_or(phys.max_txg));
        self.move_to(id.0);
    }
}
