//! Folding a txg's records into the volumes' trees, on several threads.
//!
//! The blocks of all volumes are divided into ranges with about as many records in each. A thread
//! writes its range's staged blocks back, rewrites the subtrees that lie wholly within it, and sorts
//! the space that this takes and frees. The engine is left with the few indirect blocks that span
//! ranges, the objsets, and dedup.
//!
//! Invariants:
//! - A thread changes nothing but its own [`Part`], the caches, and space that it has leased. So a
//!   failed part is dropped, and the commit can start again.
//! - Every thread has ended before any result is used, an error too.
//! - What a thread's leases may leave unused is claimed first. A pool without that room uses one thread.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::allocations::may_be_kept;
use super::{Hooks, Pool};
use crate::block::Writes;
use crate::error::{Context, Result};
use crate::format::dnode::Dnode;
use crate::format::space_map::Action;
use crate::format::{BlockId, ObjectId, Txg};
use crate::object::{Change, Ledger, Rewrite, Writer, tree};
use crate::runtime::{self, join_bounded};
use crate::space::{Allocator, Layout, Priority, Sorted};
use crate::volume::{Gathered, Pipeline, Position, Volume};

/// The most that one writer's leases hold unused: a run for each of three copies.
const LEASED_AHEAD: u64 = 8 << 20;
/// Those claims take at most one part in this many of the room.
const ROOM_SHARE: u64 = 4;
/// Or one for each member. With more, their transfers are short and a disk seeks between them.
const THREADS_ON_SLOW_MEMBERS: usize = 4;
/// Volumes whose metadata is read at once.
const VOLUME_READS: usize = 64;

/// A volume as the txg finds it.
#[derive(Clone)]
struct Target {
    volume: Arc<Volume>,
    name: String,
    data: Dnode,
    copies: u8,
    redundant_from: u8,
    /// A block that was born later is freed when it is replaced, and concerns no snapshot or bookmark.
    shared_through: Txg,
    is_dedup: bool,
}

/// What the threads have done to one volume, and what they have left for the engine.
#[derive(Default)]
pub(super) struct Folded {
    /// Sorted and disjoint. Most are whole subtrees, except with dedup.
    pub changes: Vec<Change>,
    pub ledger: Ledger,
    /// The change in the data object's bytes.
    pub used: i64,
    pub max_block: BlockId,
    /// The first block whose write is lost, because the metadata above it is damaged.
    pub lost: Option<BlockId>,
}

impl Folded {
    /// Adds the volume's next range.
    fn append(&mut self, later: Self) {
        self.changes.extend(later.changes);
        self.ledger.append(later.ledger);
        self.used += later.used;
        self.max_block = self.max_block.max(later.max_block);
        self.lost = self.lost.or(later.lost);
    }
}

/// One thread's work.
struct Part {
    range: Range<Position>,
    volumes: Vec<(ObjectId, Target, Gathered)>,
    layout: Layout,
    checkpoint: Option<Txg>,
}

/// One thread's result. Its writer has the blocks that the engine has to look at one by one.
struct Outcome {
    volumes: Vec<(ObjectId, Folded)>,
    allocated: Sorted,
    freed: Sorted,
}

impl Target {
    async fn fold(
        &self,
        writer: &mut Writer,
        bounds: &Range<u64>,
        mut records: Gathered,
    ) -> Result<Folded> {
        let mut writes = Writes::default();
        let folded = async {
            let mut lost = None;
            if !records.patches.is_empty() {
                let written = self.volume.write_back(writer, &self.data, &mut records, &mut writes);
                lost = Box::pin(written).await?.first().copied();
            }
            let folded = writes.during(self.rewrite(writer, bounds, records)).await?;
            Ok(Folded { lost: lost.or(folded.lost), ..folded })
        };
        let folded = folded.await;
        writes.finish().await.and(folded)
    }

    /// `records` has no patches.
    async fn rewrite(
        &self,
        writer: &mut Writer,
        bounds: &Range<u64>,
        records: Gathered,
    ) -> Result<Folded> {
        let mut folded = Folded {
            ledger: Ledger::for_volume(self.copies, self.redundant_from),
            ..Folded::default()
        };
        let Gathered { changes, superseded, .. } = records;
        let written = changes.iter().map(|it| it.pointer).filter(|pointer| !pointer.is_hole());
        writer.allocated.extend(written.chain(superseded.iter().copied()));
        writer.freed.extend(superseded);
        if self.is_dedup {
            return Ok(Folded { changes, ..folded });
        }
        let (mut data, mut rejected) = (self.data.clone(), Vec::new());
        let (ledger, dnode) = (&mut folded.ledger, &mut data);
        folded.changes = Rewrite { writer, ledger, dnode, rejected: Some(&mut rejected) }
            .apply_within(bounds, &changes)
            .await?;
        drop(changes);
        folded.ledger.free_born_after(writer, self.shared_through);
        (folded.used, folded.max_block) =
            (data.used.wrapping_sub(self.data.used).cast_signed(), data.max_block);
        folded.lost = rejected.first().map(|change| BlockId(change.blocks.start));
        writer.freed.extend(rejected.iter().map(|change| change.pointer));
        Ok(folded)
    }
}

impl Part {
    /// Reads the path to each volume's first change, so that small volumes wait together.
    async fn read_first_paths(&self, writer: &Writer) {
        let paths = self.volumes.iter().filter_map(|(_, target, records)| {
            let changed = records.changes.first().map(|change| BlockId(change.blocks.start));
            let block = changed.or(records.patches.first().map(|staged| staged.block))?;
            // A failure is left for the read that needs the block.
            Some(tree::lookup(&writer.store, &target.data, block))
        });
        join_bounded(VOLUME_READS, paths).await;
    }

    async fn fold(self, writer: &mut Writer) -> Result<Outcome> {
        if self.volumes.len() > 1 {
            self.read_first_paths(writer).await;
        }
        let mut volumes = Vec::new();
        for (id, target, records) in self.volumes {
            let bounds = Position::blocks_in(&self.range, id);
            volumes.push((id, target.fold(writer, &bounds, records).await.at(|| &target.name)?));
        }
        writer.drain().await?;
        let (allocated, freed);
        (allocated, writer.allocated) =
            self.layout.sort_blocks(Action::Allocate, &writer.allocated, |_| false)?;
        let is_kept = may_be_kept(&writer.store, self.checkpoint);
        (freed, writer.freed) = self.layout.sort_blocks(Action::Free, &writer.freed, is_kept)?;
        Ok(Outcome { volumes, allocated, freed })
    }
}

impl Pool {
    /// How many threads to use for a txg. It claims the space that they may lease and not use.
    fn thread_count(&self, writer: &Writer) -> usize {
        let (limits, reserve) = (&self.pipeline.limits, &self.pipeline.lease_queues.reserve);
        let mut count = (self.pipeline.record_count(writer.txg) / limits.thread_records)
            .min(limits.commit_threads.min(runtime::parallelism()))
            .min((reserve.room(Priority::Growth) / ROOM_SHARE / LEASED_AHEAD) as usize);
        // Each thread writes to a place of its own, between which a disk would seek.
        if self.store.is_slow() {
            count = count.min(writer.tree.leaves().count().max(THREADS_ON_SLOW_MEMBERS));
        }
        let bytes = count as u64 * LEASED_AHEAD;
        if count > 1 && reserve.claim(writer.txg, bytes, Priority::Growth) { count } else { 1 }
    }

    async fn target(&self, id: ObjectId, volume: &Arc<Volume>) -> Result<Target> {
        let (name, settings) = (self.dsl.name(id), self.dsl.settings(id)?);
        Ok(Target {
            volume: volume.clone(),
            data: self.data_of(id).await.at(|| &name)?,
            name,
            copies: settings.copies,
            redundant_from: settings.redundant_from,
            shared_through: self.dsl.shared_through(id)?,
            is_dedup: settings.dedup,
        })
    }

    /// Divides the txg's records among the threads, and drops those of volumes that are not served.
    async fn parts(&self, writer: &Writer) -> Result<Vec<Part>> {
        let (pipeline, txg) = (&self.pipeline, writer.txg);
        let ranges = pipeline.partition(txg, self.thread_count(writer));
        let jobs = ranges.iter().map(|range| (pipeline.clone(), txg, range.clone())).collect();
        let gather = |(pipeline, txg, range): (Arc<Pipeline>, _, _)| async move {
            pipeline.gather(txg, &range).await
        };
        let gathered = self.commit_threads.map(jobs, gather).await;

        let mut ids = Vec::from_iter(gathered.iter().flat_map(BTreeMap::keys).copied());
        ids.dedup();
        // A receive that a crash has ended repeats its writes, or is destroyed.
        let is_partial = |id| self.dsl.dataset(id).is_ok_and(|it| it.is_partly_received());
        for &id in ids.iter().filter(|&&id| !self.volumes.contains_key(&id) && !is_partial(id)) {
            log::error!("writes to {} are dropped: it can no longer be served", self.dsl.name(id));
            pipeline.journal.note_lost_data();
        }
        let served = ids.iter().filter_map(|id| self.volumes.get_key_value(id));
        let reads = served.map(async |(&id, volume)| Ok((id, self.target(id, volume).await?)));
        let targets: BTreeMap<_, _> =
            join_bounded(VOLUME_READS, reads).await.into_iter().collect::<Result<_>>()?;

        let layout = self.space_maps.space.borrow().layout(&writer.tree);
        let with_target = |(id, records)| Some((id, targets.get(&id)?.clone(), records));
        let parts = ranges.into_iter().zip(gathered).map(|(range, volumes)| Part {
            range,
            volumes: volumes.into_iter().filter_map(with_target).collect(),
            layout: layout.clone(),
            checkpoint: self.checkpoint.txg(),
        });
        Ok(parts.collect())
    }

    async fn fold_parts(&self, writer: &mut Writer, parts: Vec<Part>) -> Result<Vec<Outcome>> {
        let parts = match <[Part; 1]>::try_from(parts) {
            Ok([only]) => return Ok(vec![Box::pin(only.fold(writer)).await?]),
            Err(parts) => parts,
        };
        let count = parts.len();
        let fork = || writer.fork(Allocator::new(self.pipeline.lease_queues.clone()), count);
        let jobs = parts.into_iter().map(|part| (part, fork())).collect();
        let fold = |(part, mut writer): (Part, Writer)| async move {
            part.fold(&mut writer).await.map(|outcome| (outcome, writer))
        };
        let mut outcomes = Vec::new();
        for result in self.commit_threads.map(jobs, fold).await {
            let (outcome, forked) = result?;
            writer.join(forked);
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }

    /// Does most of the txg's work on each volume that has records, and records the space of that.
    pub(super) async fn fold_records(
        &mut self,
        hooks: &mut impl Hooks,
        writer: &mut Writer,
    ) -> Result<BTreeMap<ObjectId, Folded>> {
        let parts = self.parts(writer).await?;
        let (mut all, mut frees) = (BTreeMap::<_, Folded>::new(), Vec::new());
        for Outcome { volumes, allocated, freed } in self.fold_parts(writer, parts).await? {
            self.record(writer.txg, allocated).await?;
            frees.push(freed);
            for (id, folded) in volumes {
                all.entry(id).or_default().append(folded);
            }
        }
        for freed in frees {
            self.record(writer.txg, freed).await?;
        }
        self.record_allocations(hooks, writer).await?;
        Ok(all)
    }
}
