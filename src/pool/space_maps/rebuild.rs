//! Rebuilding the space maps from a traversal of the pool.
//!
//! The [`SpaceMaps`] start out as if no metaslab had a map, and all that is in use were waiting to
//! be flushed. The next commit drops the old maps and flushes every metaslab.
//!
//! Invariants:
//! - No entry of an old map is read, and nothing is written before the traversal is complete.
//! - The old maps' own blocks count as in use, and are freed like any others. So the rebuild is one
//!   ordinary txg, and a power cut leaves the old maps or the new ones.
//! - Until that txg is committed, space that only older uberblocks reference is leased, so that it
//!   is not overwritten.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::{SpaceMapWriter, SpaceMaps, Stored};
use crate::dataset::{Bucket, Dsl};
use crate::error::{Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::object_type::ObjectType;
use crate::format::pool_state::CondensingPhys;
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{DIRECTORY, Mos, Usage, Writer, space_map};
use crate::space::{Delta, Histogram, Metaslab, MetaslabId};
use crate::units::format_size;
use crate::vdev::Extent;

/// The vdev ZAP keys that name space maps other than the metaslabs'. The config names the DTLs.
const KEPT_BY_VDEVS: [VdevZapKey; 2] = [VdevZapKey::CheckpointMap, VdevZapKey::ObsoleteMap];

/// What a walk of the whole pool has found.
#[derive(Default)]
pub struct SpaceInUse {
    pub used: BTreeMap<VdevId, RangeSet>,
    /// What only the uberblocks that a rewind could choose still reach.
    pub older: BTreeMap<VdevId, RangeSet>,
    /// The space maps that are to be replaced.
    pub maps: Vec<ObjectId>,
    /// The objects that list them.
    pub indexes: BTreeSet<ObjectId>,
    /// Their blocks and those of their indexes.
    pub map_blocks: Vec<BlockPointer>,
    /// What `$MOS` is charged for such blocks that cannot be reached.
    pub unreached: Usage,
    pub miscounts: Vec<String>,
}

/// What the commit has to replace.
pub(super) struct Rebuild {
    /// The txg that was traversed.
    txg: Txg,
    maps: Vec<ObjectId>,
    indexes: BTreeSet<ObjectId>,
    /// The blocks of `maps` and `indexes`.
    blocks: Vec<BlockPointer>,
    /// What `$MOS` is charged for their blocks that cannot be reached.
    unreached: Usage,
    older: BTreeMap<VdevId, RangeSet>,
}

/// The objects that list the metaslabs' maps, their unflushed txgs and the logs.
pub async fn map_indexes(mos: &Mos) -> Result<BTreeSet<ObjectId>> {
    let mut named = vec![(
        mos.get_object(DIRECTORY, DirectoryKey::LogSpacemapZap).await?,
        ObjectType::ZAP_METADATA,
    )];
    for top in mos.store.tree().concrete() {
        named.push((top.node.object(ConfigKey::MetaslabArray), ObjectType::OBJECT_ARRAY));
        if let Some(zap) = top.node.object(ConfigKey::TopZap) {
            named.push((
                mos.get_object(zap, VdevZapKey::UnflushedTxgs).await?,
                ObjectType::UINT64_METADATA,
            ));
        }
    }
    let mut indexes = BTreeSet::new();
    for (id, expected) in named.into_iter().filter_map(|(id, kind)| Some((id?, kind))) {
        if mos.dnode(id).await?.object_type != expected || !indexes.insert(id) {
            damaged!("object {id} is named as a list of space maps, but is something else");
        }
    }
    Ok(indexes)
}

/// The space maps that a rebuild keeps. All others are replaced, so their indexes need not be
/// readable.
pub async fn kept_maps(mos: &Mos) -> Result<BTreeSet<ObjectId>> {
    let tree = mos.store.tree();
    let nodes = tree.root.descendants();
    let mut kept: BTreeSet<_> =
        nodes.iter().filter_map(|node| node.object(ConfigKey::Dtl)).collect();
    for zap in tree.tops.iter().filter_map(|top| top.node.object(ConfigKey::TopZap)) {
        for name in KEPT_BY_VDEVS {
            kept.extend(mos.get_object(zap, name).await?);
        }
    }
    let condensing = mos.get_words(DIRECTORY, DirectoryKey::CondensingIndirect).await?;
    kept.extend(condensing.map(|words| CondensingPhys::from_words(&words).previous_obsolete_map));
    Ok(kept)
}

impl SpaceMaps {
    /// Takes the place of [`Self::load`]. `txg` is the one that was traversed. It writes nothing.
    pub fn load_from_traversal(
        &self,
        in_use: SpaceInUse,
        txg: Txg,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let tree = self.pipeline.store.tree();
        let SpaceInUse { mut used, older, maps, indexes, map_blocks: blocks, unreached, miscounts } =
            in_use;
        let (mut space, mut total) = (Self::empty_space(&self.pipeline), 0);
        for top in tree.concrete() {
            let mut used = used.remove(&top.id).unwrap_or_default();
            total += used.total();
            for index in 0..top.metaslab_count() {
                let range = top.metaslab_range(index);
                let allocated: RangeSet = used.within(range.clone()).collect();
                used.remove(range.clone());
                let mut free = RangeSet::from_iter([range.clone()]);
                free.remove_all(&allocated);
                space
                    .push(top, Metaslab::new(range, allocated.total(), Histogram::of(free.iter())));
                if let Some(run) = allocated
                    .iter()
                    .find(|run| (run.start | run.end).trailing_zeros() < top.ashift.into())
                {
                    damaged!("{} is in use, but is not whole sectors", Extent::new(top.id, run));
                }
                if !allocated.is_empty() {
                    let unflushed = Delta { allocated, ..Delta::default() };
                    let stored = Stored { unflushed, ..Stored::default() };
                    self.stored.borrow_mut().insert(MetaslabId { vdev: top.id, index }, stored);
                }
            }
            if let Some(outside) = used.iter().next() {
                damaged!("{} is in use, but is in no metaslab", Extent::new(top.id, outside));
            }
        }
        if let Some(vdev) = used.keys().next() {
            damaged!("blocks point to vdev {vdev}, which holds no data");
        }
        self.space.replace(space);
        let rebuild = Rebuild { txg, maps, indexes, blocks, unreached, older };
        self.rebuild.replace(Some(Rc::new(rebuild)));
        remarks.push(format!("The new space maps have {} in use.", format_size(total)));
        remarks.extend(miscounts.first().map(|first| {
            format!(
                "Rebuilding the space maps does not fix {} other accounting errors, such as: \
                 {first}.",
                miscounts.len()
            )
        }));
        Ok(())
    }

    /// Leases the blocks of older uberblocks, to keep them intact during a rebuild. Call it after
    /// the logs and the journal have leased their blocks, which may lie in that space, and before
    /// any other lease.
    pub async fn lease_older_blocks(&self) -> Result<()> {
        let Some(rebuild) = self.rebuild.borrow().clone() else { return Ok(()) };
        let (tree, txg) = (self.pipeline.store.tree(), self.pipeline.gate.open());
        for top in tree.concrete() {
            let Some(older) = rebuild.older.get(&top.id) else { continue };
            for index in 0..top.metaslab_count() {
                let id = MetaslabId { vdev: top.id, index };
                for run in older.within(top.metaslab_range(index)) {
                    if !self.space.borrow().metaslab(id).is_loaded() {
                        self.load_metaslab(id).await?;
                    }
                    self.space.borrow_mut().lease_extent(txg, Extent::new(top.id, run))?;
                }
            }
        }
        Ok(())
    }
}

impl SpaceMapWriter {
    /// At the start of each commit: replaces the old maps, if no commit has yet.
    pub async fn replace_old(
        &mut self,
        space_maps: &SpaceMaps,
        dsl: &mut Dsl,
        writer: &mut Writer,
        committed: Txg,
    ) -> Result<()> {
        space_maps.rebuild.borrow_mut().take_if(|rebuild| rebuild.txg != committed);
        let Some(rebuild) = space_maps.rebuild.borrow().clone() else { return Ok(()) };
        Self::drop_old(dsl, writer, &rebuild).await?;
        let (tree, mos) = (writer.store.tree(), &mut dsl.mos);
        for top in tree.concrete() {
            let ids = (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index });
            // OpenZFS cannot cancel a removal past a metaslab that has no map.
            let is_needed =
                |id| !top.is_allocating() || space_maps.stored.borrow().contains_key(&id);
            let count = ids.clone().rposition(is_needed).map_or(0, |last| last + 1);
            for id in ids.take(count) {
                self.flush(space_maps, mos, writer.txg, id).await?;
            }
        }
        Ok(())
    }

    async fn drop_old(dsl: &mut Dsl, writer: &mut Writer, rebuild: &Rebuild) -> Result<()> {
        let mos = &mut dsl.mos;
        for &id in rebuild.maps.iter().chain(&rebuild.indexes) {
            mos.disown_blocks(id).await?;
        }
        for &map in &rebuild.maps {
            space_map::free(mos, map).await?;
        }
        // The config names the metaslab arrays, so those stay, empty. A flush recreates the other
        // indexes.
        let zaps = writer.tree.concrete().filter_map(|top| top.node.object(ConfigKey::TopZap));
        let places: Vec<_> = zaps.map(|zap| (zap, VdevZapKey::UnflushedTxgs.as_ref())).collect();
        for (zap, name) in
            places.into_iter().chain([(DIRECTORY, DirectoryKey::LogSpacemapZap.as_ref())])
        {
            if let Some(index) = mos.get_object(zap, name).await? {
                mos.unset(zap, name).await?;
                mos.free(index).await?;
            }
        }
        let mut released = rebuild.unreached;
        for pointer in &rebuild.blocks {
            released += Usage::of(&writer.tree, pointer);
            writer.store.cache.forget(pointer);
            writer.freed.push(*pointer);
        }
        dsl.charge(dsl.special_dir("$MOS")?, Bucket::Head, -released)?;
        if let Ok(leak) = dsl.special_dir("$LEAK") {
            let phys = &dsl.dir(leak)?.phys;
            let leaked = Usage::new(phys.used, phys.compressed, phys.uncompressed);
            dsl.charge(leak, Bucket::Head, -leaked)?;
        }
        Ok(())
    }
}
