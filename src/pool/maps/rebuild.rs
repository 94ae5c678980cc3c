//! Making the space maps anew from a traversal of the pool.
//!
//! The books start out as if no metaslab had a map, and all that is in use were waiting to be
//! flushed. The next commit drops the old maps and flushes every metaslab.
//!
//! Invariants:
//! - No entry of an old map is read, and nothing is written before the traversal is complete.
//! - The old maps' own blocks count as in use, and are freed like any others. So the rebuild is
//!   one ordinary txg, and a power cut leaves the old maps or the new ones.
//! - Until that txg is committed, what only the older uberblocks reach is held too.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::load::bounds;
use super::{LOG_ZAP, Stored, UNFLUSHED_TXGS};
use crate::dataset::Bucket;
use crate::error::{Context, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::object_type::ObjectType;
use crate::format::pool_state::CondensingPhys;
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{DIRECTORY, Mos, Usage, Writer, space_map};
use crate::pool::engine::Engine;
use crate::pool::inspect::{Traversal, traverse};
use crate::space::{Delta, Histogram, Metaslab, MetaslabId, Space};
use crate::units::format_size;
use crate::vdev::{Extent, key};

pub(in crate::pool) const REBUILD_ADVICE: &str =
    "'zublk pool import --rebuild-space-maps' makes the space maps anew";

/// Where the space maps that do not describe metaslabs are named, besides the config.
const KEPT_BY_VDEVS: [&str; 2] =
    ["com.delphix:pool_checkpoint_sm", "com.delphix:indirect_obsolete_sm"];
const CONDENSING: &str = "com.delphix:condensing_indirect";

/// What the commit has to replace.
pub(super) struct Rebuild {
    /// The txg that was traversed.
    txg: Txg,
    maps: Vec<ObjectId>,
    indexes: BTreeSet<ObjectId>,
    /// Of both.
    blocks: Vec<BlockPointer>,
    /// What `$MOS` is charged for their blocks that cannot be reached.
    unreached: Usage,
    older: BTreeMap<VdevId, RangeSet>,
}

/// The objects that list the metaslabs' maps, their unflushed txgs and the logs.
pub(in crate::pool) async fn map_indexes(mos: &Mos) -> Result<BTreeSet<ObjectId>> {
    let mut named = vec![(mos.get_object(DIRECTORY, LOG_ZAP).await?, ObjectType::ZAP_METADATA)];
    for top in mos.store.tree().concrete() {
        named.push((top.node.object(key::METASLAB_ARRAY), ObjectType::OBJECT_ARRAY));
        if let Some(zap) = top.node.object(key::TOP_ZAP) {
            named.push((mos.get_object(zap, UNFLUSHED_TXGS).await?, ObjectType::UINT64_METADATA));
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

/// The space maps that stay. All others go, so the lists of them need not be readable.
async fn kept_maps(mos: &Mos) -> Result<BTreeSet<ObjectId>> {
    let tree = mos.store.tree();
    let nodes = tree.root.descendants();
    let mut kept: BTreeSet<_> = nodes.iter().filter_map(|node| node.object(key::DTL)).collect();
    for zap in tree.tops.iter().filter_map(|top| top.node.object(key::TOP_ZAP)) {
        for name in KEPT_BY_VDEVS {
            kept.extend(mos.get_object(zap, name).await?);
        }
    }
    let condensing = mos.get_words(DIRECTORY, CONDENSING).await?;
    kept.extend(condensing.map(|words| CondensingPhys::from_words(&words).previous_obsolete_map));
    Ok(kept)
}

impl Engine {
    /// Fills the books from the stored maps, or else from a traversal. It writes nothing.
    pub async fn load_maps(&mut self, rebuilds: bool, remarks: &mut Vec<String>) -> Result<()> {
        if !rebuilds {
            return self.books.load(&self.dsl.mos).await;
        }
        let loaded = Box::pin(self.load_from_traversal(remarks)).await;
        loaded.at(|| "the space maps cannot be rebuilt ('-o readonly=on' needs none), and nothing was written")
    }

    async fn load_from_traversal(&mut self, remarks: &mut Vec<String>) -> Result<()> {
        let tree = self.store.tree();
        // The jobs account for their space by metaslab.
        self.books.follow(&tree);
        self.load_jobs().await?;
        let (indexes, kept) = (map_indexes(&self.dsl.mos).await?, kept_maps(&self.dsl.mos).await?);
        let Traversal { mut used, older, maps, map_blocks, unreached, miscounts } =
            traverse(self, &indexes, &kept).await?;
        let (mut space, mut total) = (Space::new(self.pipeline.depot.reserve.clone()), 0);
        for top in tree.concrete() {
            let mut used = used.remove(&top.id).unwrap_or_default();
            total += used.total();
            for index in 0..top.metaslab_count() {
                let range = bounds(top, index);
                let allocated: RangeSet = used.within(range.clone()).collect();
                used.remove(range.clone());
                let mut free = RangeSet::from_iter([range.clone()]);
                allocated.iter().for_each(|run| _ = free.remove(run));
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
                    self.books
                        .stored
                        .borrow_mut()
                        .insert(MetaslabId { vdev: top.id, index }, stored);
                }
            }
            if let Some(outside) = used.iter().next() {
                damaged!("{} is in use, but is in no metaslab", Extent::new(top.id, outside));
            }
        }
        if let Some(vdev) = used.keys().next() {
            damaged!("blocks point to vdev {vdev}, which holds none");
        }
        self.books.space.replace(space);
        let (txg, blocks) = (self.uberblock.txg, map_blocks);
        let rebuild = Rebuild { txg, maps, indexes, blocks, unreached, older };
        self.books.rebuild.replace(Some(Rc::new(rebuild)));
        remarks.push(format!("The new space maps have {} in use.", format_size(total)));
        remarks.extend(miscounts.first().map(|first| {
            format!("New maps do not correct {} wrong counts, such as: {first}.", miscounts.len())
        }));
        Ok(())
    }

    /// Keeps the older uberblocks whole during a rebuild. Call it once the logs and the journal
    /// hold their blocks, which may have taken that space, and before anything is leased.
    pub async fn hold_older_blocks(&self) -> Result<()> {
        let Some(rebuild) = self.books.rebuild.borrow().clone() else { return Ok(()) };
        let (tree, txg) = (self.store.tree(), self.pipeline.gate.open());
        for top in tree.concrete() {
            let Some(older) = rebuild.older.get(&top.id) else { continue };
            for index in 0..top.metaslab_count() {
                let id = MetaslabId { vdev: top.id, index };
                for run in older.within(bounds(top, index)) {
                    if !self.books.space.borrow().metaslab(id).is_loaded() {
                        self.books.load_metaslab(id).await?;
                    }
                    self.books.space.borrow_mut().hold(txg, Extent::new(top.id, run))?;
                }
            }
        }
        Ok(())
    }

    /// At the start of each commit: replaces the old maps, if no commit has yet.
    pub async fn replace_maps(&mut self, writer: &mut Writer) -> Result<()> {
        self.books.rebuild.borrow_mut().take_if(|rebuild| rebuild.txg != self.uberblock.txg);
        let Some(rebuild) = self.books.rebuild.borrow().clone() else { return Ok(()) };
        self.drop_old_maps(writer, &rebuild).await?;
        let (tree, mos) = (self.store.tree(), &mut self.dsl.mos);
        for top in tree.concrete() {
            let ids = (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index });
            // OpenZFS cannot cancel a removal past a metaslab that has no map.
            let is_needed =
                |id| !top.is_allocating() || self.books.stored.borrow().contains_key(&id);
            let count = ids.clone().rposition(is_needed).map_or(0, |last| last + 1);
            for id in ids.take(count) {
                self.maps.flush(&self.books, mos, writer.txg, id).await?;
            }
        }
        Ok(())
    }

    async fn drop_old_maps(&mut self, writer: &mut Writer, rebuild: &Rebuild) -> Result<()> {
        let mos = &mut self.dsl.mos;
        for &id in rebuild.maps.iter().chain(&rebuild.indexes) {
            mos.disown_blocks(id).await?;
        }
        for &map in &rebuild.maps {
            space_map::free(mos, map).await?;
        }
        // The config names the metaslab arrays, so those stay, empty. A flush makes the others.
        let zaps = writer.tree.concrete().filter_map(|top| top.node.object(key::TOP_ZAP));
        let places: Vec<_> = zaps.map(|zap| (zap, UNFLUSHED_TXGS)).collect();
        for (zap, name) in places.into_iter().chain([(DIRECTORY, LOG_ZAP)]) {
            if let Some(index) = mos.get_object(zap, name).await? {
                mos.unset(zap, name).await?;
                mos.free(index).await?;
            }
        }
        let mut released = rebuild.unreached;
        for pointer in &rebuild.blocks {
            released += Usage::of(&writer.tree, pointer);
            self.store.cache.forget(pointer);
            writer.freed.push(*pointer);
        }
        self.dsl.charge(self.dsl.special_dir("$MOS")?, Bucket::Head, -released)?;
        if let Ok(leak) = self.dsl.special_dir("$LEAK") {
            let phys = &self.dsl.dir(leak)?.phys;
            let leaked = Usage::new(phys.used, phys.compressed, phys.uncompressed);
            self.dsl.charge(leak, Bucket::Head, -leaked)?;
        }
        Ok(())
    }
}
