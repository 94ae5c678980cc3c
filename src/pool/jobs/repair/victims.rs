//! From an entry of the error log to the datasets that have its block.

use std::collections::BTreeMap;
use std::ops::Range;

use super::error_log::Casualty;
use super::position::Family;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::Bookmark;
use crate::format::{BlockId, ObjectId, RangeSet, Txg};
use crate::object::{Objects, tree};
use crate::pool::api::DataError;
use crate::pool::engine::Engine;
use crate::runtime;

/// For one listing. Past it, the snapshots are no longer searched.
const MAX_LOOKUPS: usize = 200_000;

pub(super) struct Victim {
    dataset: ObjectId,
    /// None if the way to it is damaged too.
    pub pointer: Option<BlockPointer>,
    /// Of the object, as far as that is known.
    bytes: Range<u64>,
}

impl Engine {
    /// What stands at `place` under `root`, and the bytes of the object that it holds.
    async fn pointer_at(
        &self,
        root: BlockPointer,
        place: Bookmark,
    ) -> Result<(Option<BlockPointer>, Range<u64>)> {
        let Ok(level) = u8::try_from(place.level) else { return Ok((Some(root), 0..0)) };
        let objects = Objects::open(self.store.clone(), root).await?;
        let dnode = match ObjectId(place.object).some() {
            Some(id) => objects.dnode(id).await?.into_owned(),
            None => objects.phys.meta_dnode.clone(),
        };
        if place.block > i64::MAX as u64 || level >= dnode.levels {
            let spill = dnode.spill.filter(|_| place.block > i64::MAX as u64);
            return Ok((Some(spill.unwrap_or(BlockPointer::HOLE)), 0..0));
        }
        let span = 1u64 << tree::span_shift(&dnode, level).min(63);
        let first = place.block.saturating_mul(span);
        let end = first.saturating_add(span).min(dnode.max_block.0.saturating_add(1));
        let offset = |block: u64| block.saturating_mul(dnode.block_size as u64);
        let found = tree::descend(&self.store, &dnode, BlockId(first), level).await;
        let bytes = if place.object == 0 { 0..0 } else { offset(first)..offset(end.max(first)) };
        Ok((found.ok().map(|(pointer, _)| pointer), bytes))
    }

    /// The datasets that could have a casualty's block: its own, and those that share its past.
    fn suspects(&self, family: &Family, (place, birth): Casualty) -> Vec<ObjectId> {
        let id = ObjectId(place.objset);
        if id == ObjectId::NONE || birth == Txg(0) || !self.jobs.scan.errors.is_by_head() {
            return vec![id];
        }
        let line = std::iter::successors(Some(id), |later| {
            let phys = &self.dsl.datasets.get(later)?.phys;
            phys.previous.some().filter(|_| birth <= phys.previous_txg)
        });
        let (limit, mut next) = (family.datasets.len(), 0);
        let mut suspects = Vec::from_iter(line.take(limit).last());
        while let Some(&id) = suspects.get(next).filter(|_| suspects.len() < limit) {
            suspects.extend(family.successors(id));
            next += 1;
        }
        suspects
    }

    async fn victim(
        &self,
        family: &Family,
        dataset: ObjectId,
        casualty: Casualty,
    ) -> Option<Victim> {
        let (place, birth) = casualty;
        let root = match dataset.some() {
            Some(id) => family.datasets.get(&id)?.root,
            None => family.mos,
        };
        if root.is_hole() {
            return None;
        }
        let (pointer, bytes) = match self.pointer_at(root, place).await {
            Ok(found) => found,
            // The object is gone.
            Err(error) if matches!(error.root(), Error::Damaged(_)) => return None,
            Err(_) => (None, 0..0),
        };
        let is_same = |pointer: BlockPointer| {
            !pointer.is_hole()
                && [Txg(0), pointer.birth(), pointer.physical_birth()].contains(&birth)
        };
        pointer.is_none_or(is_same).then_some(Victim { dataset, pointer, bytes })
    }

    pub(super) async fn victims(&self, family: &Family, casualty: Casualty) -> Vec<Victim> {
        let mut victims = Vec::new();
        for dataset in self.suspects(family, casualty) {
            victims.extend(self.victim(family, dataset, casualty).await);
        }
        victims
    }

    /// Blocks that nothing has any more are left out.
    pub async fn data_errors(&mut self) -> Result<Vec<DataError>> {
        self.collect_casualties();
        let (family, mut lookups) = (Family::new(&self.dsl, self.uberblock.root), 0);
        let mut objects: BTreeMap<_, RangeSet> = BTreeMap::new();
        for &casualty in self.jobs.scan.errors.all() {
            let suspects = match lookups {
                ..MAX_LOOKUPS => self.suspects(&family, casualty),
                _ => vec![ObjectId(casualty.0.objset)],
            };
            lookups += suspects.len();
            for dataset in suspects {
                if let Some(Victim { dataset, bytes, .. }) =
                    self.victim(&family, dataset, casualty).await
                {
                    let name = dataset.some().map_or("<metadata>".into(), |id| self.dsl.name(id));
                    objects.entry((name, casualty.0.object)).or_default().insert(bytes);
                }
            }
            runtime::yield_now().await;
        }
        let errors = objects.into_iter().map(|((dataset, object), bytes)| DataError {
            dataset,
            object,
            ranges: bytes.iter().collect(),
        });
        Ok(errors.collect())
    }
}
