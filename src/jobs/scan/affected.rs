//! Finding the datasets that reference a block in the error log.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Scan;
use super::error_log::BadBlock;
use super::position::DatasetGraph;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::Bookmark;
use crate::format::{BlockId, ObjectId, RangeSet, Txg};
use crate::object::{Objects, tree};
use crate::pool::Pool;
use crate::pool::api::DataError;
use crate::runtime;

/// The most lookups for one listing. Beyond it, snapshots are no longer searched.
const MAX_LOOKUPS: usize = 200_000;

pub(super) struct AffectedBlock {
    dataset: ObjectId,
    /// `None` if the metadata above the block is damaged too.
    pub pointer: Option<BlockPointer>,
    /// The byte range of the object that the block covers. Empty if unknown.
    bytes: Range<u64>,
}

/// The block pointer at `place` under `root`, and the byte range of the object that it covers.
async fn pointer_at(
    pool: &Pool,
    root: BlockPointer,
    place: Bookmark,
) -> Result<(Option<BlockPointer>, Range<u64>)> {
    let Ok(level) = u8::try_from(place.level) else { return Ok((Some(root), 0..0)) };
    let objects = Objects::open(pool.store.clone(), root).await?;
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
    let found = tree::descend(&pool.store, &dnode, BlockId(first), level).await;
    let bytes = if place.object == 0 { 0..0 } else { offset(first)..offset(end.max(first)) };
    Ok((found.ok().map(|(pointer, _)| pointer), bytes))
}

impl Scan {
    /// The datasets that may reference a bad block: its own, and the snapshots and clones that may
    /// share the block.
    fn candidates(
        &self,
        pool: &Pool,
        graph: &DatasetGraph,
        (place, birth): BadBlock,
    ) -> Vec<ObjectId> {
        let id = ObjectId(place.objset);
        if id == ObjectId::NONE || birth == Txg(0) || !self.errors.is_by_head() {
            return vec![id];
        }
        let line = std::iter::successors(Some(id), |later| {
            let phys = &pool.dsl.datasets.get(later)?.phys;
            phys.previous.some().filter(|_| birth <= phys.previous_txg)
        });
        let (limit, mut next) = (graph.datasets.len(), 0);
        let mut candidates = Vec::from_iter(line.take(limit).last());
        while let Some(&id) = candidates.get(next).filter(|_| candidates.len() < limit) {
            candidates.extend(graph.successors(id));
            next += 1;
        }
        candidates
    }

    async fn affected_block(
        &self,
        pool: &Pool,
        graph: &DatasetGraph,
        dataset: ObjectId,
        bad_block: BadBlock,
    ) -> Option<AffectedBlock> {
        let (place, birth) = bad_block;
        let root = match dataset.some() {
            Some(id) => graph.datasets.get(&id)?.root,
            None => graph.mos,
        };
        if root.is_hole() {
            return None;
        }
        let (pointer, bytes) = match pointer_at(pool, root, place).await {
            Ok(found) => found,
            // The object is gone.
            Err(error) if matches!(error.root(), Error::Damaged(_)) => return None,
            Err(_) => (None, 0..0),
        };
        let is_same = |pointer: BlockPointer| {
            !pointer.is_hole()
                && [Txg(0), pointer.birth(), pointer.physical_birth()].contains(&birth)
        };
        pointer.is_none_or(is_same).then_some(AffectedBlock { dataset, pointer, bytes })
    }

    pub(super) async fn affected_blocks(
        &self,
        pool: &Pool,
        graph: &DatasetGraph,
        bad_block: BadBlock,
    ) -> Vec<AffectedBlock> {
        let mut affected_blocks = Vec::new();
        for dataset in self.candidates(pool, graph, bad_block) {
            affected_blocks.extend(self.affected_block(pool, graph, dataset, bad_block).await);
        }
        affected_blocks
    }

    /// Lists the data errors, except for blocks that no dataset references any more.
    pub async fn data_errors(&mut self, pool: &Pool) -> Result<Vec<DataError>> {
        self.collect_bad_blocks(pool);
        let (graph, mut lookups) = (DatasetGraph::new(&pool.dsl, pool.uberblock.root), 0);
        let mut objects: BTreeMap<_, RangeSet> = BTreeMap::new();
        for &bad_block in self.errors.all() {
            let candidates = match lookups {
                ..MAX_LOOKUPS => self.candidates(pool, &graph, bad_block),
                _ => vec![ObjectId(bad_block.0.objset)],
            };
            lookups += candidates.len();
            for dataset in candidates {
                if let Some(AffectedBlock { dataset, bytes, .. }) =
                    self.affected_block(pool, &graph, dataset, bad_block).await
                {
                    let name = dataset.some().map_or("<metadata>".into(), |id| pool.dsl.name(id));
                    objects.entry((name, bad_block.0.object)).or_default().insert(bytes);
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
