//! Removal by rewriting block pointers, for pools that cannot use a mapping. It leaves a hole vdev.
//!
//! The vdev's blocks are found and read between commits, a batch at a time, and the next commit
//! writes them elsewhere. Only blocks that belong to a head alone can move; any other block on the
//! vdev prevents the removal.
//!
//! Invariants:
//! - OpenZFS sees only a non-allocating vdev. It never sees a removal, which it would try to finish
//!   with a mapping.
//! - The vdev is removed only when its space maps are empty, whatever the traversal has found.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::NextStep;
use super::QueuedVdev;
use super::plan::obstacle_to_mapping;
use super::plan::run_beside_commits;
use super::relocate::{BlockToMove, relocate};
use super::task::Rate;
use super::task::batch_size;
use super::traversal::{self, Traversal};
use crate::dataset::{Bucket, Dsl, zvol};
use crate::error::{Error, Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;
use crate::format::key::{ConfigKey, DslKey};
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg, VdevId};
use crate::object::{Ledger, Objects, Usage, Writer};
use crate::pool::{Hooks, Pool};
use crate::runtime::{self, Buffer, join_bounded};
use crate::space::MetaslabId;
use crate::units::format_size;
use crate::vdev::Effort;
use crate::volume::{Pipeline, Volume};

const WIDTH: usize = 32;
/// How long the search for one batch may delay a commit.
const SEARCH_TIME: Duration = Duration::from_millis(100);
/// Consecutive traversals that may move nothing. Freed space is reusable only after three txgs.
const IDLE_TRAVERSALS: u32 = 6;
/// Traversals, a second apart, before a block that gives read errors counts as lost.
const READ_TRAVERSALS: u32 = 4;

/// Why a block cannot move.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle {
    Snapshot,
    Dedup,
    Files,
    Unreadable,
}

#[derive(Default)]
struct Obstacles(BTreeMap<Obstacle, BTreeSet<ObjectId>>);

impl Obstacle {
    /// The obstacle that applies to all or some of a dataset's blocks, if any.
    async fn of_dataset(dsl: &Dsl, id: ObjectId) -> Option<Self> {
        let dataset = dsl.datasets.get(&id)?;
        if dataset.is_snapshot() {
            return Some(Self::Snapshot);
        }

        // A block's charged size depends on its vdev, so moving it would change its owner's quota
        // accounting.
        let objects = Objects::open(dsl.mos.store.clone(), dataset.phys.root).await.ok()?;
        (!objects.phys.accounting.is_empty()).then_some(Self::Files)
    }

    fn of_block(of_dataset: Option<Self>, pointer: &BlockPointer) -> Option<Self> {
        let owned =
            [ObjectType::PLAIN_FILE_CONTENTS, ObjectType::DIRECTORY_CONTENTS, ObjectType::SA];
        match of_dataset {
            Some(Self::Snapshot) => of_dataset,
            Some(Self::Files) if owned.contains(&pointer.object_type()) => of_dataset,
            _ if pointer.is_dedup() => Some(Self::Dedup),
            _ => None,
        }
    }

    /// The text before the list of datasets, and the advice after it.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Snapshot => ("snapshots keep blocks on it", "destroy them"),
            Self::Dedup => (
                "it holds deduplicated blocks of these datasets",
                "set dedup=off and run 'zublk vol rewrite'",
            ),
            Self::Files => (
                "it holds files, whose quota accounting only OpenZFS can update, in these \
                 datasets",
                "copy them anew under OpenZFS",
            ),
            Self::Unreadable => (
                "no good copy is left of some blocks of",
                "bring any missing member online, or overwrite or destroy the damaged data; \
                 --accept-data-loss skips unreadable data, but not unreadable metadata",
            ),
        }
    }
}

impl Obstacles {
    fn add(&mut self, obstacle: Obstacle, dataset: ObjectId) {
        self.0.entry(obstacle).or_default().insert(dataset);
    }

    /// Whether the vdev certainly cannot be emptied. Unreadable blocks do not count, since they may
    /// not be on this vdev.
    fn is_final(&self) -> bool {
        self.0.keys().any(|&obstacle| obstacle != Obstacle::Unreadable)
    }

    fn describe(&self, pool: &Pool, vdev: VdevId) -> Option<String> {
        let reasons = self.0.iter().map(|(obstacle, datasets)| {
            let (before, advice) = obstacle.words();
            format!("{before}: {} ({advice})", traversal::list(&pool.dsl, datasets))
        });
        let reasons = reasons.reduce(|all, next| format!("{all}; {next}"))?;
        let cause = obstacle_to_mapping(&pool.store.tree()).map(|cause| format!(", as {cause}"));
        let (name, cause) = (pool.vdev_name(vdev), cause.unwrap_or_default());
        Some(format!(
            "{name} can be removed only if all of its blocks are rewritten{cause}, but {reasons}"
        ))
    }
}

pub struct Evacuation {
    pub start_time: u64,
    pub total: u64,
    traversal: Traversal,
    obstacles: Obstacles,
    /// The vdev's allocated bytes when this traversal began. `idle_traversals` counts the
    /// traversals that have not reduced them.
    held: u64,
    idle_traversals: u32,
    /// The blocks that the next commit moves, by dataset.
    to_move: BTreeMap<ObjectId, Vec<BlockToMove>>,
    /// When the rate limit allows the next batch.
    next_batch: Duration,
    /// Whether to wake the engine for the next batch once this txg is committed.
    wants_turn: bool,
    /// The volumes' new block trees, to publish when this txg is committed.
    changed: Vec<(Arc<Volume>, Dnode)>,
}

impl Evacuation {
    pub fn is_due(&self) -> bool {
        self.wants_turn
    }

    pub fn on_committed(&mut self, dsl: &Dsl, mos_root: BlockPointer, pipeline: &Arc<Pipeline>) {
        self.changed.drain(..).for_each(|(volume, data)| volume.set_committed(data));
        self.traversal.on_committed(dsl, mos_root);
        if std::mem::take(&mut self.wants_turn) {
            let (pipeline, due) = (pipeline.clone(), self.next_batch);
            // Requesting a commit wakes the engine, which ticks its jobs before it commits.
            let wake = async move {
                runtime::sleep_until(due).await;
                pipeline.request_commit(pipeline.gate.open());
            };
            runtime::spawn(wake).detach();
        }
    }
}

/// A traversal that skips blocks older than the vdev, unless a mapping may have put such blocks on
/// it.
fn traversal_of(pool: &Pool, vdev: VdevId) -> Result<Traversal> {
    let tree = pool.store.tree();
    let has_mappings = tree.tops.iter().any(|top| top.node.mapping.is_some());
    let added =
        Txg(if has_mappings { 0 } else { tree.top(vdev)?.node.number(ConfigKey::CreateTxg) });
    Ok(Traversal::new(&pool.dsl, pool.uberblock.root, added - 1))
}

/// Refuses the removal if a block that cannot move is on the vdev. Datasets that change during this
/// search are checked by the removal itself.
pub(super) async fn check_obstacles(
    pool: &mut Pool,
    hooks: &mut impl Hooks,
    vdev: VdevId,
) -> Result<()> {
    let mut suspects = BTreeMap::new();
    for &id in pool.dsl.datasets.keys() {
        suspects.extend(Obstacle::of_dataset(&pool.dsl, id).await.map(|obstacle| (id, obstacle)));
    }
    let (mut traversal, store, limits) =
        (traversal_of(pool, vdev)?, pool.store.clone(), pool.pipeline.limits);
    traversal.retain(|id| suspects.contains_key(&id));
    let search = async move {
        let mut obstacles = Obstacles::default();
        while let Some(objset) = traversal.current() {
            let chunk = objset.walk(&store, vdev, u64::MAX, &limits).await;
            traversal.advance(&chunk);
            let of_dataset = suspects.get(&objset.dataset).copied();
            let mut readable = chunk.found.iter().filter(|visit| visit.error.is_none());
            if let Some(obstacle) =
                readable.find_map(|visit| Obstacle::of_block(of_dataset, &visit.pointer))
            {
                obstacles.add(obstacle, objset.dataset);
                traversal.retain(|id| id != objset.dataset);
            }
        }
        Ok(obstacles)
    };
    match run_beside_commits(pool, hooks, search).await?.describe(pool, vdev) {
        Some(reasons) => refuse!("{reasons}"),
        None => Ok(()),
    }
}

async fn relocate_in_mos(
    pool: &mut Pool,
    writer: &mut Writer,
    to_move: Vec<BlockToMove>,
) -> Result<()> {
    let objects: BTreeSet<_> = to_move.iter().map(|block| ObjectId(block.place.object)).collect();
    let mut ledger = Ledger::for_mos();
    relocate(&mut pool.dsl.mos, writer, &mut ledger, 0, to_move).await?;
    let killed = ledger.killed.iter().map(|pointer| Usage::of(&writer.tree, pointer));
    let change = killed.fold(ledger.born, |sum, usage| sum - usage);
    pool.dsl.charge(pool.dsl.special_dir("$MOS")?, Bucket::Head, change)?;
    writer.freed.extend(ledger.killed);
    writer.obsolete.extend(ledger.remapped);
    // `SpaceMaps` caches each space map's dnode, and reloads it only after a flush.
    for top in writer.tree.concrete() {
        for id in (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index }) {
            if pool.space_maps.map_of(id).is_some_and(|(map, _)| objects.contains(&map)) {
                pool.map_writer.flush(&pool.space_maps, &mut pool.dsl.mos, writer.txg, id).await?;
            }
        }
    }
    Ok(())
}

impl Evacuation {
    /// No lease and no intent log block may be left on the vdev.
    pub(super) async fn begin(
        pool: &mut Pool,
        hooks: &mut impl Hooks,
        vdev: VdevId,
    ) -> Result<Self> {
        // A livelist points to blocks that were freed long ago. Any edit of a clone drops its
        // livelist, so make an empty edit.
        pool.commit_with(hooks, async |pool, _, writer| {
            let listed = pool
                .dsl
                .dirs
                .values()
                .filter(|dir| dir.fields.contains_key(DslKey::Livelist.as_ref()));
            for head in listed.map(|dir| dir.phys.head).collect::<Vec<_>>() {
                pool.dsl.edit_objset(writer, head, async |_, _, _| Ok(())).await?;
            }
            Ok(())
        })
        .await?;
        let total = pool.space_maps.space.borrow().allocated(vdev);
        Ok(Self {
            start_time: runtime::unix_time(),
            total,
            traversal: traversal_of(pool, vdev)?,
            obstacles: Obstacles::default(),
            held: total,
            idle_traversals: 0,
            to_move: BTreeMap::new(),
            next_batch: Duration::ZERO,
            wants_turn: false,
            changed: Vec::new(),
        })
    }

    /// Finds and reads the blocks that the next commit moves.
    pub(super) async fn prepare_batch(
        &mut self,
        pool: &Pool,
        queued: QueuedVdev,
        rate: &Rate,
    ) -> Result<NextStep> {
        let start = runtime::now();
        let held = pool.space_maps.space.borrow().allocated(queued.vdev);
        if held == 0 {
            return Ok(NextStep::Release);
        }
        if self.wants_turn || start < self.next_batch {
            return Ok(NextStep::Continue);
        }
        if pool.dsl.available(pool.dsl.root) == 0 {
            let left = format_size(held);
            return Ok(NextStep::Stop(format!(
                "the other vdevs are full, with {left} left to move"
            )));
        }
        if self.traversal.current().is_none() {
            return self.end_traversal(pool, queued.vdev, held).await;
        }
        let (store, tree) = (&pool.store, pool.store.tree());
        let (budget, mut bytes) = (batch_size(rate), 0);
        while let Some(objset) = self.traversal.current()
            && bytes < budget
            && runtime::now() < start + SEARCH_TIME
        {
            let mut chunk =
                objset.walk(store, queued.vdev, budget - bytes, &pool.pipeline.limits).await;
            self.traversal.advance(&chunk);
            let of_dataset = Obstacle::of_dataset(&pool.dsl, objset.dataset).await;
            chunk.found.retain(|visit| {
                let obstacle = visit.error.as_ref().map(|_| Obstacle::Unreadable);
                let obstacle = obstacle.or_else(|| Obstacle::of_block(of_dataset, &visit.pointer));
                obstacle.map(|obstacle| self.obstacles.add(obstacle, objset.dataset)).is_none()
            });
            // The removal will fail. The rest of the traversal only collects obstacles to report.
            if self.obstacles.is_final() {
                continue;
            }
            let reads = chunk.found.iter().map(async |visit| match visit.place.level {
                0 => store
                    .read_stored(&tree, &visit.pointer, Effort::Normal)
                    .await
                    .map(|(stored, _)| Some(stored)),
                _ => Ok(None),
            });
            let reads = join_bounded(WIDTH, reads).await;
            if reads.iter().any(Result::is_err) && !tree.top(queued.vdev)?.answers().await {
                let name = tree.top(queued.vdev)?.name();
                return Ok(NextStep::Stop(format!(
                    "{name} cannot be read: too few of its members answer"
                )));
            }
            for (visit, read) in chunk.found.iter().zip(reads) {
                let (place, pointer) = (visit.place, visit.pointer);
                let stored = read.unwrap_or_else(|error| {
                    store.report(place, pointer.birth());
                    let is_lost = match error.root() {
                        Error::Io(_) => self.idle_traversals + 1 >= READ_TRAVERSALS,
                        error => !error.is_transient(),
                    };
                    if !(queued.accepts_loss && is_lost) || pointer.object_type().is_metadata() {
                        self.obstacles.add(Obstacle::Unreadable, objset.dataset);
                        return None;
                    }
                    // Write zeros, so that the block still fails its checksum at the new address.
                    Some(Buffer::zeroed(pointer.psize()))
                });
                bytes += pointer.psize() as u64;
                if stored.is_some() || place.level != 0 {
                    self.to_move.entry(objset.dataset).or_default().push(BlockToMove {
                        place,
                        pointer,
                        stored,
                    });
                }
            }
        }
        let microseconds = (bytes * 1_000_000).checked_div(rate.get()).unwrap_or(0);
        self.next_batch = start + Duration::from_micros(microseconds);
        self.wants_turn = true;
        Ok(NextStep::Continue)
    }

    /// Ends a traversal that left data on the vdev. Either stops the removal, or starts another
    /// traversal for the blocks that were missed or found no room.
    async fn end_traversal(&mut self, pool: &Pool, vdev: VdevId, held: u64) -> Result<NextStep> {
        let is_reclaiming = pool.dsl.is_reclaiming().await?;
        if (self.obstacles.is_final()
            || (held == self.held && self.idle_traversals >= READ_TRAVERSALS - 1))
            && let Some(reasons) = self.obstacles.describe(pool, vdev)
        {
            return Ok(NextStep::Stop(reasons));
        }
        if is_reclaiming {
            return Ok(NextStep::Continue);
        }
        let traversal = Traversal::new(&pool.dsl, pool.uberblock.root, Txg(0));
        self.idle_traversals = if held < self.held { 0 } else { self.idle_traversals + 1 };
        if self.idle_traversals == IDLE_TRAVERSALS {
            return Ok(NextStep::Stop(format!(
                "{} is left on it: either the other vdevs have no room, or only a dedup table or \
                 nothing at all points to that space; 'zublk inspect check' finds leaks",
                format_size(held)
            )));
        }
        if !std::mem::take(&mut self.obstacles).0.is_empty() {
            self.next_batch = runtime::now() + Duration::from_secs(1);
        }
        (self.traversal, self.held, self.wants_turn) = (traversal, held, true);
        Ok(NextStep::Continue)
    }

    pub(super) async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        self.traversal.follow(&pool.dsl.events);
        let to_move = std::mem::take(&mut self.to_move);
        // A head must not change after its snapshot in the same txg. The next traversal finds these
        // blocks again.
        if !pool.dsl.events.is_empty() {
            return Ok(());
        }
        for (id, to_move) in to_move {
            if id == ObjectId::NONE {
                relocate_in_mos(pool, writer, to_move).await?;
                continue;
            }
            let (small_block, volume) =
                (pool.dsl.settings(id)?.small_block, pool.volumes.get(&id).cloned());
            let edited = pool.dsl.edit_objset(writer, id, async |objects, writer, ledger| {
                relocate(objects, writer, ledger, small_block, to_move).await?;
                let Some(volume) = volume else { return Ok(None) };
                Ok(Some((volume, objects.dnode(zvol::DATA).await?.into_owned())))
            });
            self.changed.extend(edited.await?);
        }
        Ok(())
    }
}
