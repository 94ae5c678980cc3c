//! Finding all the space that is in use, with no help from the metaslabs' maps.
//!
//! Invariant: it fails unless it has seen every pointer, and no two blocks share space. Only the
//! blocks of the maps that are to be replaced may be out of reach.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::Census;
use crate::error::{Context, Error, Result, damaged, fail};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::{Dnode, SLOT};
use crate::format::dsl::DatasetPhys;
use crate::format::object_type::ObjectType;
use crate::format::uberblock::Uberblock;
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{Order, Usage, Visit, Walk};
use crate::pool::engine::Engine;
use crate::pool::jobs;
use crate::pool::opening::open::SAFE_REWIND;
use crate::runtime::{self, join_bounded};
use crate::vdev::{Extent, labels};

/// Visits between turns for the thread's other tasks, such as the watchdog's.
const TURN: usize = 4096;

type Ranges = BTreeMap<VdevId, RangeSet>;

#[derive(Default)]
pub(in crate::pool) struct Traversal {
    pub used: Ranges,
    /// What only the uberblocks that a rewind could choose still reach.
    pub older: Ranges,
    /// The space maps that are to be replaced.
    pub maps: Vec<ObjectId>,
    /// Their blocks and those of their indexes.
    pub map_blocks: Vec<BlockPointer>,
    /// What `$MOS` is charged for such blocks that cannot be reached.
    pub unreached: Usage,
    pub miscounts: Vec<String>,
}

fn walk(engine: &Engine, id: ObjectId, root: BlockPointer, after: Txg) -> Walk {
    Walk::new(engine.store.clone(), id, root, after, Order::ParentsFirst)
}

/// The objects that a block describes, if it is one of dnodes.
async fn dnodes_in(engine: &Engine, visit: &Visit) -> Result<Vec<(ObjectId, Dnode)>> {
    if (visit.place.object, visit.place.level) != (0, 0) {
        return Ok(Vec::new());
    }
    let block = engine.store.read_cached(&visit.pointer).await?;
    let first = visit.place.block.saturating_mul((block.len() / SLOT) as u64);
    let dnodes = Dnode::decode_block(&block.bytes())?.into_iter();
    Ok(dnodes.map(|(slot, dnode)| (ObjectId(first.saturating_add(slot as u64)), dnode)).collect())
}

async fn count(engine: &Engine, census: &mut Census, visit: &Visit) -> Result<()> {
    census.count(engine, &visit.pointer).await?;
    match &census.doubt {
        Some(doubt) => damaged!("{doubt}"),
        None => Ok(()),
    }
}

fn place(name: &str, Visit { place, .. }: &Visit) -> String {
    format!("{name}: object {}, level {}, block {}", place.object, place.level, place.block)
}

async fn count_mos(
    engine: &Engine,
    census: &mut Census,
    indexes: &BTreeSet<ObjectId>,
    kept: &BTreeSet<ObjectId>,
) -> Result<Traversal> {
    let (mut found, mut replaced) = (Traversal::default(), indexes.clone());
    let (mut reached, mut is_whole) = (Usage::default(), true);
    let mut walk = walk(engine, ObjectId::NONE, engine.uberblock.root, Txg(0));
    while let Some(visit) = walk.next().await {
        let place = || place("the pool's metadata", &visit);
        if replaced.contains(&ObjectId(visit.place.object)) {
            let is_placed =
                engine.store.extents(&engine.store.tree(), &visit.pointer).await.is_ok();
            is_whole &= is_placed && visit.error.is_none();
            if !is_placed {
                continue;
            }
            found.map_blocks.push(visit.pointer);
        } else {
            visit.error.clone().map_or(Ok(()), Err).at(place)?;
        }
        count(engine, census, &visit).await.at(place)?;
        reached += Usage::of(&engine.store.tree(), &visit.pointer);
        for (id, dnode) in dnodes_in(engine, &visit).await.at(place)? {
            if dnode.object_type == ObjectType::SPACE_MAP && !kept.contains(&id) {
                found.maps.push(id);
                replaced.insert(id);
            } else if dnode.bonus_type == ObjectType::DSL_DATASET
                && !engine.dsl.datasets.contains_key(&id)
            {
                damaged!("dataset {id} is in no directory");
            }
        }
    }
    if !is_whole {
        let phys = &engine.dsl.dir(engine.dsl.special_dir("$MOS")?)?.phys;
        found.unreached = Usage::new(phys.used, phys.compressed, phys.uncompressed) - reached;
    }
    Ok(found)
}

async fn count_datasets(engine: &Engine, census: &mut Census) -> Result<()> {
    let mut visits = 0usize;
    for (&id, dataset) in &engine.dsl.datasets {
        let mut walk = walk(engine, id, dataset.phys.root, dataset.phys.previous_txg);
        while let Some(visit) = walk.next().await {
            let place = || place(&engine.dsl.name(id), &visit);
            visit.error.clone().map_or(Ok(()), Err).at(place)?;
            count(engine, census, &visit).await.at(place)?;
            visits += 1;
            if visits.is_multiple_of(TURN) {
                runtime::yield_now().await;
            }
        }
    }
    Ok(())
}

/// Where a block lies on the concrete vdevs, as far as that can be told.
async fn pieces(engine: &Engine, pointer: &BlockPointer) -> Vec<Extent> {
    let tree = engine.store.tree();
    let extents = engine.store.extents(&tree, pointer).await.unwrap_or_default();
    let resolved = extents.into_iter().filter_map(|extent| tree.resolve(extent, |_| {}).ok());
    resolved.flatten().filter(|&piece| engine.books.space.borrow().locate(piece).is_ok()).collect()
}

/// The space that can still be reached from earlier roots of the MOS. A block in `live` is taken
/// for one of the present, and so is all that is under it.
async fn reach(engine: &Engine, roots: Vec<BlockPointer>, live: &Ranges) -> Ranges {
    let mut pending: Vec<_> =
        roots.into_iter().map(|root| (ObjectId::NONE, root, Txg(0))).collect();
    let (mut reached, mut seen) = (Ranges::new(), HashSet::new());
    while let Some((id, root, after)) = pending.pop() {
        let mut walk = walk(engine, id, root, after);
        while let Some(visit) = walk.next().await {
            let pieces = pieces(engine, &visit.pointer).await;
            let is_live = |piece: &Extent| {
                live.get(&piece.vdev).is_some_and(|live| live.covers(piece.range()))
            };
            if pieces.iter().all(is_live) {
                walk.skip_children();
                continue;
            }
            for piece in pieces {
                reached.entry(piece.vdev).or_default().insert(piece.range());
            }
            if id != ObjectId::NONE {
                continue;
            }
            for (id, dnode) in dnodes_in(engine, &visit).await.unwrap_or_default() {
                let phys = DatasetPhys::from_bytes(&dnode.bonus);
                if dnode.bonus_type == ObjectType::DSL_DATASET
                    && id != ObjectId::NONE
                    && seen.insert((id, phys.root.birth(), phys.previous_txg))
                {
                    pending.push((id, phys.root, phys.previous_txg));
                }
            }
        }
    }
    reached
}

fn subtract(ranges: &mut Ranges, other: &Ranges) {
    for (vdev, set) in ranges {
        other.get(vdev).into_iter().flat_map(RangeSet::iter).for_each(|run| _ = set.remove(run));
    }
}

/// The uberblocks on the members, one for each txg.
async fn uberblocks(engine: &Engine) -> BTreeMap<Txg, Uberblock> {
    let tree = engine.store.tree();
    let rings = tree.concrete().flat_map(|top| {
        let disks = top.leaves().filter_map(|leaf| leaf.disk.as_deref());
        disks.map(|disk| labels::read_uberblocks(disk, top.ashift))
    });
    let mut all: Vec<_> = join_bounded(16, rings).await.into_iter().flatten().collect();
    all.sort_by_key(|entry| entry.uberblock.rank());
    all.into_iter().map(|entry| (entry.uberblock.txg, entry.uberblock)).collect()
}

/// `indexes` and every space map but those in `kept` are to be replaced.
pub(in crate::pool) async fn traverse(
    engine: &Engine,
    indexes: &BTreeSet<ObjectId>,
    kept: &BTreeSet<ObjectId>,
) -> Result<Traversal> {
    engine.dsl.check_all_were_read()?;
    let (stored, txg) = (uberblocks(engine).await, engine.uberblock.txg);
    let mut census = Census::default();
    let found = count_mos(engine, &mut census, indexes, kept).await?;
    count_datasets(engine, &mut census).await?;

    // Before the queues are counted: what is under a queued block may have been freed already.
    let recent = stored.range(txg - SAFE_REWIND..txg).map(|(_, older)| older.root).collect();
    let mut older = reach(engine, recent, &census.used).await;
    let saved = match jobs::rewind_target(&engine.dsl.mos).await {
        Ok(saved) => vec![saved.root],
        Err(error) if matches!(error.root(), Error::Refused(_)) => Vec::new(),
        Err(error) => return Err(error),
    };
    let mut checkpoint = reach(engine, saved, &census.used).await;

    census.count_logs_and_queues(engine).await.at(|| "the logs and the destroyed datasets")?;
    engine.audit_jobs(&mut census).await?;
    if let Some(doubt) = census.doubt {
        damaged!("{doubt}");
    }
    subtract(&mut checkpoint, &census.used);
    if let Some((&vdev, run)) =
        checkpoint.iter().find_map(|(id, set)| Some((id, set.iter().next()?)))
    {
        damaged!("the checkpoint needs {}, but its own map lacks that", Extent::new(vdev, run));
    }
    subtract(&mut older, &census.used);
    // A traversal can take hours, with no heartbeat to keep other hosts away.
    if uberblocks(engine).await.keys().next_back() > stored.keys().next_back() {
        fail!("another host has written to the pool meanwhile");
    }
    Ok(Traversal { used: census.used, older, miscounts: census.miscounts, ..found })
}
