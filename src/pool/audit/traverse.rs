//! Finding all the space that is in use, with no help from the metaslabs' maps.
//!
//! Invariant: it fails unless it has seen every pointer, and no two blocks share space. Only the
//! blocks of the maps that are to be replaced may be unreadable.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::Audit;
use super::check::audit_unreferenced;
use crate::error::{Context, Error, Result, damaged, fail};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::{Dnode, SLOT};
use crate::format::dsl::DatasetPhys;
use crate::format::object_type::ObjectType;
use crate::format::uberblock::Uberblock;
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{Order, Usage, Visit, Walk};
use crate::pool::checkpoint;
use crate::pool::opening::open::SAFE_REWIND;
use crate::pool::space_maps::{SpaceInUse, kept_maps, map_indexes};
use crate::pool::{Hooks, Pool};
use crate::runtime::{self, join_bounded};
use crate::vdev::{Extent, labels};

/// Blocks to visit before yielding to the thread's other tasks, such as the watchdog's.
const TURN: usize = 4096;

type Ranges = BTreeMap<VdevId, RangeSet>;

fn walk(pool: &Pool, id: ObjectId, root: BlockPointer, after: Txg) -> Walk {
    Walk::new(pool.store.clone(), id, root, after, Order::ParentsFirst)
}

/// The dnodes in a block, with their object numbers. Empty for any other kind of block.
async fn dnodes_in(pool: &Pool, visit: &Visit) -> Result<Vec<(ObjectId, Dnode)>> {
    if (visit.place.object, visit.place.level) != (0, 0) {
        return Ok(Vec::new());
    }
    let block = pool.store.read_cached(&visit.pointer).await?;
    let first = visit.place.block.saturating_mul((block.len() / SLOT) as u64);
    let dnodes = Dnode::decode_block(&block.bytes())?.into_iter();
    Ok(dnodes.map(|(slot, dnode)| (ObjectId(first.saturating_add(slot as u64)), dnode)).collect())
}

async fn count(pool: &Pool, audit: &mut Audit, visit: &Visit) -> Result<()> {
    audit.count(pool, &visit.pointer).await?;
    match &audit.doubt {
        Some(doubt) => damaged!("{doubt}"),
        None => Ok(()),
    }
}

fn place(name: &str, Visit { place, .. }: &Visit) -> String {
    format!("{name}: object {}, level {}, block {}", place.object, place.level, place.block)
}

async fn count_mos(
    pool: &Pool,
    audit: &mut Audit,
    indexes: &BTreeSet<ObjectId>,
    kept: &BTreeSet<ObjectId>,
) -> Result<SpaceInUse> {
    let (mut found, mut replaced) = (SpaceInUse::default(), indexes.clone());
    let (mut reached, mut is_whole) = (Usage::default(), true);
    let mut walk = walk(pool, ObjectId::NONE, pool.uberblock.root, Txg(0));
    while let Some(visit) = walk.next().await {
        let place = || place("the pool's metadata", &visit);
        if replaced.contains(&ObjectId(visit.place.object)) {
            let is_placed = pool.store.extents(&pool.store.tree(), &visit.pointer).await.is_ok();
            is_whole &= is_placed && visit.error.is_none();
            if !is_placed {
                continue;
            }
            found.map_blocks.push(visit.pointer);
        } else {
            visit.error.clone().map_or(Ok(()), Err).at(place)?;
        }
        count(pool, audit, &visit).await.at(place)?;
        reached += Usage::of(&pool.store.tree(), &visit.pointer);
        for (id, dnode) in dnodes_in(pool, &visit).await.at(place)? {
            if dnode.object_type == ObjectType::SPACE_MAP && !kept.contains(&id) {
                found.maps.push(id);
                replaced.insert(id);
            } else if dnode.bonus_type == ObjectType::DSL_DATASET
                && !pool.dsl.datasets.contains_key(&id)
            {
                damaged!("dataset {id} is in no directory");
            }
        }
    }
    if !is_whole {
        let phys = &pool.dsl.dir(pool.dsl.special_dir("$MOS")?)?.phys;
        found.unreached = Usage::new(phys.used, phys.compressed, phys.uncompressed) - reached;
    }
    Ok(found)
}

async fn count_datasets(pool: &Pool, audit: &mut Audit) -> Result<()> {
    let mut visits = 0usize;
    for (&id, dataset) in &pool.dsl.datasets {
        let mut walk = walk(pool, id, dataset.phys.root, dataset.phys.previous_txg);
        while let Some(visit) = walk.next().await {
            let place = || place(&pool.dsl.name(id), &visit);
            visit.error.clone().map_or(Ok(()), Err).at(place)?;
            count(pool, audit, &visit).await.at(place)?;
            visits += 1;
            if visits.is_multiple_of(TURN) {
                runtime::yield_now().await;
            }
        }
    }
    Ok(())
}

/// Where a block lies on the concrete vdevs, as far as that can be told.
async fn pieces(pool: &Pool, pointer: &BlockPointer) -> Vec<Extent> {
    let tree = pool.store.tree();
    let extents = pool.store.extents(&tree, pointer).await.unwrap_or_default();
    let resolved = extents.into_iter().filter_map(|extent| tree.resolve(extent, |_| {}).ok());
    resolved
        .flatten()
        .filter(|&piece| pool.space_maps.space.borrow().locate(piece).is_ok())
        .collect()
}

/// The space that can still be reached from earlier roots of the MOS. A block in `live` is assumed
/// to be still in use, and is skipped with its children.
async fn reach(pool: &Pool, roots: Vec<BlockPointer>, live: &Ranges) -> Ranges {
    let mut pending: Vec<_> =
        roots.into_iter().map(|root| (ObjectId::NONE, root, Txg(0))).collect();
    let (mut reached, mut seen) = (Ranges::new(), HashSet::new());
    while let Some((id, root, after)) = pending.pop() {
        let mut walk = walk(pool, id, root, after);
        while let Some(visit) = walk.next().await {
            let pieces = pieces(pool, &visit.pointer).await;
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
            for (id, dnode) in dnodes_in(pool, &visit).await.unwrap_or_default() {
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
async fn uberblocks(pool: &Pool) -> BTreeMap<Txg, Uberblock> {
    let tree = pool.store.tree();
    let rings = tree.concrete().flat_map(|top| {
        let disks = top.leaves().filter_map(|leaf| leaf.disk.as_deref());
        disks.map(|disk| labels::read_uberblocks(disk, top.ashift))
    });
    let mut all: Vec<_> = join_bounded(16, rings).await.into_iter().flatten().collect();
    all.sort_by_key(|entry| entry.uberblock.rank());
    all.into_iter().map(|entry| (entry.uberblock.txg, entry.uberblock)).collect()
}

pub async fn traverse(pool: &Pool, hooks: &impl Hooks) -> Result<SpaceInUse> {
    let (indexes, kept) = (map_indexes(&pool.dsl.mos).await?, kept_maps(&pool.dsl.mos).await?);
    pool.dsl.check_all_were_read()?;
    let (stored, txg) = (uberblocks(pool).await, pool.uberblock.txg);
    let mut audit = Audit::default();
    pool.clones.begin_audit(&pool.dsl.mos, &mut audit).await?;
    let found = count_mos(pool, &mut audit, &indexes, &kept).await?;
    count_datasets(pool, &mut audit).await?;

    // Do this before counting the blocks that wait to be freed: their children may be free already,
    // so they must not count as live.
    let recent = stored.range(txg - SAFE_REWIND..txg).map(|(_, older)| older.root).collect();
    let mut older = reach(pool, recent, &audit.used).await;
    let saved = match checkpoint::rewind_target(&pool.dsl.mos).await {
        Ok(saved) => vec![saved.root],
        Err(error) if matches!(error.root(), Error::Refused(_)) => Vec::new(),
        Err(error) => return Err(error),
    };
    let mut checkpoint = reach(pool, saved, &audit.used).await;

    audit.count_logs_and_queues(pool).await.at(|| "the logs and the destroyed datasets")?;
    audit_unreferenced(pool, hooks, &mut audit).await?;
    if let Some(doubt) = audit.doubt {
        damaged!("{doubt}");
    }
    subtract(&mut checkpoint, &audit.used);
    if let Some((&vdev, run)) =
        checkpoint.iter().find_map(|(id, set)| Some((id, set.iter().next()?)))
    {
        damaged!(
            "the checkpoint needs {}, but the checkpoint's space map does not list it",
            Extent::new(vdev, run)
        );
    }
    subtract(&mut older, &audit.used);
    // A traversal can take hours, with no heartbeat to keep other hosts away.
    if uberblocks(pool).await.keys().next_back() > stored.keys().next_back() {
        fail!("another host has written to the pool meanwhile");
    }
    Ok(SpaceInUse { used: audit.used, older, indexes, miscounts: audit.miscounts, ..found })
}
