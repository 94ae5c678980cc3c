//! Reading space maps.

use std::rc::Rc;
use std::sync::Arc;

use super::{LOG_SHIFT, Log, REBUILD_ADVICE, SpaceMaps, Stored};
use crate::error::{Context, Result, damaged};
use crate::format::dnode::Dnode;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::space_map::{Action, Entry, SpaceMapPhys};
use crate::format::{ObjectId, RangeSet, Txg};
use crate::object::{DIRECTORY, Mos, space_map};
use crate::runtime::join_bounded;
use crate::space::{Bitmap, Histogram, Metaslab, MetaslabId, Space};
use crate::vdev::{Top, Tree};
use crate::volume::Pipeline;

/// The memory for the free runs of loaded metaslabs.
const LOADED_BYTES: u64 = 16 << 20;
/// Vdevs whose metaslabs are read at once.
const VDEV_READS: usize = 8;
/// Dnodes that are read at once. Up to 32 share a block.
const DNODE_READS: usize = 256;

impl SpaceMaps {
    pub fn new(pipeline: Arc<Pipeline>) -> Rc<Self> {
        let (stored, logs, allocator_task, quarantined, rebuild) = Default::default();
        let space = Self::empty_space(&pipeline).into();
        Rc::new(Self { pipeline, space, stored, logs, allocator_task, quarantined, rebuild })
    }

    pub(super) fn empty_space(pipeline: &Pipeline) -> Space {
        Space::new(pipeline.lease_queues.reserve.clone(), LOADED_BYTES)
    }

    /// Reads each metaslab's header and all the logs, but no metaslab's own map.
    pub async fn load(&self, mos: &Mos) -> Result<()> {
        let loaded = self.load_stored(mos).await;
        loaded.at(|| format!("the space maps cannot be used ({REBUILD_ADVICE})"))
    }

    async fn load_stored(&self, mos: &Mos) -> Result<()> {
        let tree = mos.store.tree();
        let headers = tree.concrete().map(async |top| {
            self.load_headers(mos, top).await.at(|| format!("the metaslabs of {}", top.name()))
        });
        join_bounded(VDEV_READS, headers).await.into_iter().collect::<Result<()>>()?;
        if let Some(zap) = mos.get_object(DIRECTORY, DirectoryKey::LogSpacemapZap).await? {
            self.replay_logs(mos, &tree, mos.words_by_number(zap).await?.into_iter().collect())
                .await?;
        }
        let (stored, mut space) = (self.stored.borrow(), self.space.borrow_mut());
        for top in tree.concrete() {
            for index in 0..top.metaslab_count() {
                let range = top.metaslab_range(index);
                let Some(stored) = stored.get(&MetaslabId { vdev: top.id, index }) else {
                    space.push(top, Metaslab::new(range.clone(), 0, Histogram::of([range])));
                    continue;
                };
                let phys = stored
                    .map
                    .as_ref()
                    .map(|(_, dnode)| SpaceMapPhys::from_bytes(&dnode.bonus))
                    .unwrap_or_default();
                let allocated = i128::from(phys.allocated)
                    + i128::from(stored.unflushed.allocated.total())
                    - i128::from(stored.unflushed.freed.total());
                if !(0..=i128::from(range.end - range.start)).contains(&allocated) {
                    damaged!("metaslab {index} of {} has {allocated} bytes allocated", top.name());
                }
                let estimate = Histogram::from_stored(&phys.histogram, top.ashift);
                space.push(top, Metaslab::new(range, allocated as u64, estimate));
            }
        }
        Ok(())
    }

    async fn load_headers(&self, mos: &Mos, top: &Top) -> Result<()> {
        let Some(array) = top.node.object(ConfigKey::MetaslabArray) else { return Ok(()) };
        let count = top.metaslab_count() as u64;
        let mut txgs = Vec::new();
        if let Some(zap) = top.node.object(ConfigKey::TopZap)
            && let Some(object) = mos.get_object(zap, VdevZapKey::UnflushedTxgs).await?
        {
            txgs = mos.read_words(object, 0, count).await?;
        }
        let maps = mos
            .read_words(array, 0, count)
            .await?
            .into_iter()
            .map(ObjectId)
            .enumerate()
            .filter(|(_, map)| map.some().is_some());
        let reads = maps.map(async |(index, map)| (index, map, Box::pin(mos.dnode(map)).await));
        for (index, map, dnode) in join_bounded(DNODE_READS, reads).await {
            let unflushed_txg = Txg(txgs.get(index).copied().unwrap_or(0));
            let stored = Stored {
                map: Some((map, Rc::new(dnode?.into_owned()))),
                unflushed_txg,
                ..Stored::default()
            };
            self.stored.borrow_mut().insert(MetaslabId { vdev: top.id, index }, stored);
        }
        Ok(())
    }

    /// `logs` are txgs in order, each with its object.
    async fn replay_logs(&self, mos: &Mos, tree: &Tree, logs: Vec<(u64, u64)>) -> Result<()> {
        let place = |txg| format!("the log space map of txg {txg}");
        let reads = logs.iter().map(async |&(txg, object)| {
            let object = ObjectId(object);
            let bytes = Box::pin(space_map::header(mos, object)).await.at(|| place(txg))?.length;
            self.logs.borrow_mut().insert(Txg(txg), Log { object, bytes });
            Box::pin(mos.dnode(object)).await.at(|| place(txg))
        });
        let dnodes =
            join_bounded(DNODE_READS, reads).await.into_iter().collect::<Result<Vec<_>>>()?;
        let dnodes = Vec::from_iter(dnodes.iter().map(|dnode| &**dnode));
        let replay = |log: usize, entry| self.replay_entry(tree, Txg(logs[log].0), entry);
        match space_map::read_all(&mos.store, &dnodes, LOG_SHIFT, replay).await {
            Ok(()) => Ok(()),
            Err((log, error)) => Err(error).at(|| place(logs[log].0)),
        }
    }

    fn replay_entry(&self, tree: &Tree, txg: Txg, entry: Entry) -> Result<()> {
        let Some(vdev) = entry.vdev else { damaged!("an entry names no vdev") };
        let top = tree.top(vdev)?;
        if !top.is_concrete() {
            return Ok(());
        }
        let (index, range) = (
            (entry.offset >> top.metaslab_shift()) as usize,
            entry.offset..entry.offset + entry.length,
        );
        if index >= top.metaslab_count()
            || range.start < top.metaslab_range(index).start
            || range.end > top.metaslab_range(index).end
            || (range.start | range.end).trailing_zeros() < top.ashift.into()
        {
            damaged!("the entry at {:#x} is not inside one metaslab of vdev {vdev}", entry.offset);
        }
        let mut stored = self.stored.borrow_mut();
        let stored = stored.entry(MetaslabId { vdev, index }).or_default();
        if txg >= stored.unflushed_txg && !stored.unflushed.apply(entry.action, range.clone()) {
            return Err(space_map::contradiction((entry.action, range)));
        }
        Ok(())
    }

    /// Adopts a committed vdev tree: adds new metaslabs, drops removed vdevs, and notes which vdevs
    /// are allocating.
    pub fn follow(&self, tree: &Tree) {
        let mut space = self.space.borrow_mut();
        for top in &tree.tops {
            space.note_allocating(top);
            let known = space.metaslabs(top.id).len();
            if !top.is_concrete() && known > 0 {
                space.remove_vdev(top.id);
                self.stored.borrow_mut().retain(|id, _| id.vdev != top.id);
            }
            for range in (known..top.metaslab_count()).map(|index| top.metaslab_range(index)) {
                space.push(top, Metaslab::new(range.clone(), 0, Histogram::of([range])));
            }
        }
    }

    /// A metaslab's own map, and its length.
    pub fn map_of(&self, id: MetaslabId) -> Option<(ObjectId, u64)> {
        let stored = self.stored.borrow();
        let (object, dnode) = stored.get(&id)?.map.as_ref()?;
        Some((*object, SpaceMapPhys::from_bytes(&dnode.bonus).length))
    }

    /// A metaslab's allocated ranges, as of the last commit before this returns.
    pub async fn allocated(&self, id: MetaslabId) -> Result<RangeSet> {
        Ok(self.allocated_sectors(id).await?.ranges().collect())
    }

    /// As [`Self::allocated`], in memory that does not grow with the metaslab's fragmentation.
    pub(super) async fn allocated_sectors(&self, id: MetaslabId) -> Result<Bitmap> {
        // Holding the open txg keeps the map's blocks from being reused while they are read.
        let _hold = self.pipeline.gate.enter();
        let tree = self.pipeline.store.tree();
        let top = tree.top(id.vdev)?;
        let current = || Some(self.stored.borrow().get(&id)?.map.as_ref()?.1.clone());
        let place = || format!("metaslab {} of {}", id.index, top.name());
        loop {
            let dnode = current();
            let bounds = top.metaslab_range(id.index);
            let mut allocated = Bitmap::new(bounds.clone(), top.ashift).at(place)?;
            if let Some(dnode) = &dnode {
                self.replay_map(dnode, top.ashift, bounds, &mut allocated).await.at(place)?;
            }
            if dnode == current() {
                if let Some(stored) = self.stored.borrow().get(&id) {
                    (stored.unflushed.entries())
                        .try_for_each(|(action, range)| allocated.apply(action, range))
                        .map_err(space_map::contradiction)
                        .at(place)?;
                }
                return Ok(allocated);
            }
        }
    }

    async fn replay_map(
        &self,
        dnode: &Dnode,
        shift: u8,
        bounds: std::ops::Range<u64>,
        allocated: &mut Bitmap,
    ) -> Result<()> {
        let mut listed = 0;
        space_map::read(&self.pipeline.store, dnode, shift, |entry| {
            let range = space_map::range_of(entry, &bounds)?;
            allocated.apply(entry.action, range).map_err(space_map::contradiction)?;
            match entry.action {
                Action::Allocate => listed += entry.length,
                Action::Free => listed -= entry.length,
            }
            Ok(())
        })
        .await?;
        let stated = SpaceMapPhys::from_bytes(&dnode.bonus).allocated;
        if listed != stated as u64 {
            damaged!("its map says that {stated} bytes are allocated, but lists {listed}");
        }
        Ok(())
    }

    /// Loads a metaslab's free runs. One whose map is damaged is kept out of use instead.
    pub async fn load_metaslab(&self, id: MetaslabId) -> Result<()> {
        match self.allocated_sectors(id).await {
            Ok(allocated) => self.space.borrow_mut().load(id, allocated),
            Err(error) if error.is_transient() => {
                return Err(error).at(|| format!("a space map (if it is lost, {REBUILD_ADVICE})"));
            }
            Err(error) => {
                log::error!("{error}");
                let notice =
                    format!("No new blocks go to {error}. After an export, {REBUILD_ADVICE}.");
                self.quarantined.borrow_mut().push(notice);
                self.space.borrow_mut().edit(id, Metaslab::quarantine);
            }
        }
        Ok(())
    }
}
