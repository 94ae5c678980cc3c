//! Finding a snapshot by its guid, which is all that a stream or a resume token knows of it.

use super::{Dsl, name};
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::format::{Guid, ObjectId, Txg};
use crate::object::DIRECTORY;
use crate::object::changed::Since;

impl Dsl {
    /// A head's snapshot that has a guid. It looks at the latest first, which is the usual one.
    pub fn snapshot_with_guid(&self, head: ObjectId, guid: Guid) -> Option<ObjectId> {
        let head = self.datasets.get(&head)?;
        let has_it = |id: &ObjectId| {
            let phys = self.datasets.get(id).map(|it| &it.phys);
            phys.is_some_and(|phys| (phys.guid, phys.dir) == (guid, head.phys.dir))
        };
        [head.phys.previous].into_iter().chain(head.snapshots.values().copied()).find(has_it)
    }

    /// Every visible head, from those nearest to `name` outwards. A pool can hold several copies
    /// of a snapshot, and the nearest is the one that is meant.
    pub fn heads_around(&self, name: &str) -> impl Iterator<Item = ObjectId> {
        let path = name::split(name).0;
        let mut paths = std::iter::successors(Some(path), |it| Some(it.rsplit_once('/')?.0));
        let nearest = paths.find_map(|path| self.find_dir(path)).unwrap_or(self.root);
        let mut seen = std::collections::BTreeSet::new();
        (self.ancestry(nearest).flat_map(|(top, _)| self.subtree(top)))
            .filter(move |&dir| seen.insert(dir) && self.is_visible(dir))
            .filter_map(|dir| self.dirs.get(&dir)?.phys.head.some())
    }

    /// What tells the blocks that changed after `txg` from the others.
    pub async fn since(&self, txg: Txg) -> Result<Since> {
        let enabled = match self.mos.get_object(DIRECTORY, DirectoryKey::FeatureEnabledTxg).await? {
            Some(zap) => self.mos.get_word(zap, Feature::HoleBirth.guid()).await?,
            None => None,
        };
        Ok(Since { txg, has_hole_births: enabled.is_some_and(|first| first <= txg.0) })
    }
}
