//! The volumes that a commit has to look at, so that idle ones cost it nothing.
//!
//! Invariant: a volume is active from the commit of its first record until every txg slot has been
//! prepared again, and for as long as its log is not idle. A log stops being idle only through a
//! flush of uncommitted records, or by being retired, which it reports.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{ObjectId, Txg};
use crate::space::TXG_SLOTS;
use crate::volume::Volume;

type Volumes = BTreeMap<ObjectId, Arc<Volume>>;

#[derive(Default)]
pub(super) struct Active {
    /// Each with the newest txg in which it had records.
    written: BTreeMap<ObjectId, Txg>,
    /// Those whose logs were retired since the last update. Any thread may add to it.
    retired: Arc<Mutex<BTreeSet<ObjectId>>>,
}

impl Active {
    /// Call it for each new volume, before anything else can reach that.
    pub fn watch(&self, id: ObjectId, volume: &Volume) {
        let retired = self.retired.clone();
        volume.log.on_retire(move || _ = retired.lock().insert(id));
    }

    /// Call it once `txg` has closed, with the datasets that have records in it.
    pub fn update(&mut self, all: &Volumes, txg: Txg, written: impl Iterator<Item = ObjectId>) {
        self.written.extend(written.map(|id| (id, txg)));
        for id in std::mem::take(&mut *self.retired.lock()) {
            self.written.entry(id).or_insert(txg);
        }
        self.written.retain(|id, last| {
            all.get(id).is_some_and(|it| *last + TXG_SLOTS as u64 > txg || !it.log.is_idle())
        });
    }

    pub fn among(&self, all: &Volumes) -> Vec<(ObjectId, Arc<Volume>)> {
        self.written.keys().filter_map(|&id| Some((id, all.get(&id)?.clone()))).collect()
    }
}
