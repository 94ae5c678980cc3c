//! What has changed among the datasets, so that what follows them need not look at the rest.

use std::collections::BTreeSet;

use super::Dsl;
use crate::format::ObjectId;

/// It may name what no longer exists.
#[derive(Clone, Default)]
pub struct Changed {
    pub is_everything: bool,
    /// Directories with a new name, place or property, which all that is below them inherits.
    pub subtrees: BTreeSet<ObjectId>,
    pub datasets: BTreeSet<ObjectId>,
}

impl Changed {
    pub fn everything() -> Self {
        Self { is_everything: true, ..Self::default() }
    }

    /// The heads of the subtrees.
    pub fn inheriting_heads(&self, dsl: &Dsl) -> Vec<ObjectId> {
        let is_outermost = |&&top: &&ObjectId| {
            dsl.ancestry(top).skip(1).all(|(above, _)| !self.subtrees.contains(&above))
        };
        let dirs = self.subtrees.iter().filter(is_outermost).flat_map(|&top| dsl.subtree(top));
        dirs.filter_map(|dir| dsl.dirs.get(&dir)?.phys.head.some()).collect()
    }
}

/// The changes that each follower has yet to take up.
pub struct Backlog {
    pub budgets: Changed,
    /// The directories whose space, quota or reservation may have changed.
    pub accounts: BTreeSet<ObjectId>,
    pub volumes: Changed,
}

impl Default for Backlog {
    fn default() -> Self {
        let (budgets, volumes) = (Changed::everything(), Changed::everything());
        Self { budgets, accounts: BTreeSet::new(), volumes }
    }
}

impl Backlog {
    pub(super) fn note_dataset(&mut self, id: ObjectId) {
        self.budgets.datasets.insert(id);
        self.volumes.datasets.insert(id);
    }

    pub(super) fn note_subtree(&mut self, dir: ObjectId) {
        self.budgets.subtrees.insert(dir);
        self.volumes.subtrees.insert(dir);
    }
}
