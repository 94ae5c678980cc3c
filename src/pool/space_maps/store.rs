//! Writing space maps.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::schedule::{self, MAX_UNFLUSHED_RANGES, Row};
use super::{LOG_SHIFT, Log, SpaceMaps};
use crate::error::{Error, Result};
use crate::format::dnode::Dnode;
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::object_type::ObjectType;
use crate::format::space_map::{Action, Entry};
use crate::format::{ObjectId, Txg, VdevId, VdevOffset};
use crate::object::zap::{NO_BONUS, hex};
use crate::object::{DIRECTORY, Mos, space_map};
use crate::runtime::join_all;
use crate::space::{Delta, MOS_BLOCK, MOS_COPIES, MetaslabId, Prices, Priority};
use crate::vdev::{Extent, Top};

/// A map is condensed once it is this long, and twice what it need be.
const CONDENSE_BYTES: u64 = 4 * space_map::BLOCK_SIZE as u64;
/// A txg condenses no more maps once it has rewritten this many runs, which it holds in memory.
const MAX_CONDENSED_RUNS: u64 = 256 << 10;
/// The most metaslabs that a txg chooses to flush. Each holds a block in memory until it is written.
const MAX_FLUSHES: usize = 2048;
/// Maps whose last blocks are read at once.
const TAIL_READS: usize = 64;

/// What the txg being committed does to the space maps.
#[derive(Default)]
pub struct SpaceMapWriter {
    uses_logs: bool,
    flushes_all: bool,
    log: Option<Log>,
    /// The metaslabs that are flushed in this txg, with their maps.
    flushed: BTreeMap<MetaslabId, ObjectId>,
    dnodes: BTreeMap<ObjectId, Rc<Dnode>>,
    /// The logs before this txg are deleted.
    oldest_log: Txg,
    /// The budget left for flushing and condensing, in bytes. A full pool can postpone both.
    spare: u64,
    condensed_runs: u64,
    /// What the new gang blocks that are not yet recorded occupy, by their first address.
    pub gangs: FxHashMap<(VdevId, VdevOffset), Vec<Extent>>,
}

fn part_of(top: &Top, name: ConfigKey) -> Result<ObjectId> {
    top.node.object(name).ok_or_else(|| Error::Damaged(format!("{} has no {name}", top.name())))
}

impl SpaceMapWriter {
    pub fn begin(&mut self, mos: &Mos) {
        *self =
            Self { uses_logs: mos.features.is_enabled(Feature::LogSpacemap), ..Self::default() };
    }

    fn afford(&mut self, space_maps: &SpaceMaps, txg: Txg, bytes: u64) -> bool {
        match self.spare.checked_sub(bytes) {
            Some(rest) => self.spare = rest,
            None => {
                return space_maps.pipeline.lease_queues.reserve.claim(
                    txg,
                    bytes,
                    Priority::Freeing,
                );
            }
        }
        true
    }

    async fn open_log(&mut self, mos: &mut Mos, txg: Txg) -> Result<ObjectId> {
        if let Some(log) = self.log {
            return Ok(log.object);
        }
        if !mos.features.is_active(Feature::LogSpacemap) {
            mos.increment(Feature::LogSpacemap).await?;
        }
        let (zap, object) = (
            mos.directory_zap(DirectoryKey::LogSpacemapZap, ObjectType::ZAP_METADATA).await?,
            space_map::create(mos).await?,
        );
        mos.set_word(zap, hex(txg.0), object.0).await?;
        self.log = Some(Log { object, bytes: 0 });
        Ok(object)
    }

    /// Brings a metaslab's own map up to the last commit, condensing it if that pays.
    pub async fn flush(
        &mut self,
        space_maps: &SpaceMaps,
        mos: &mut Mos,
        txg: Txg,
        id: MetaslabId,
    ) -> Result<ObjectId> {
        if let Some(&map) = self.flushed.get(&id) {
            return Ok(map);
        }
        let tree = mos.store.tree();
        let top = tree.top(id.vdev)?;
        let (map, length) = match space_maps.map_of(id) {
            Some(found) => found,
            None => {
                let map = space_map::create(mos).await?;
                mos.write_words(part_of(top, ConfigKey::MetaslabArray)?, id.index as u64, &[map.0])
                    .await?;
                (map, 0)
            }
        };
        self.flushed.insert(id, map);
        let runs = space_maps
            .space
            .borrow()
            .metaslab(id)
            .histogram()
            .0
            .iter()
            .fold(0u64, |sum, &count| sum.saturating_add(count));
        let mut condensed = None;
        if length > CONDENSE_BYTES.max(runs.saturating_mul(2 * 8))
            && self.condensed_runs < MAX_CONDENSED_RUNS
            && self.afford(space_maps, txg, Prices(&tree).entries(runs))
        {
            self.condensed_runs += runs;
            let allocated = space_maps.allocated_sectors(id).await;
            condensed = allocated.inspect_err(|error| log::warn!("cannot condense {error}")).ok();
        }
        if let Some(allocated) = condensed {
            space_map::clear(mos, map).await?;
            let changes = allocated.ranges().map(|range| (Action::Allocate, range));
            self.append(space_maps, mos, top, id, map, changes).await?;
        } else {
            let changes = space_maps.stored.borrow().get(&id).map(|own| own.unflushed.clone());
            let changes = changes.unwrap_or_default();
            if !changes.is_empty() || length == 0 {
                self.append(space_maps, mos, top, id, map, changes.entries()).await?;
            }
        }
        if self.uses_logs {
            // OpenZFS expects a log for every txg that is some metaslab's unflushed txg.
            self.open_log(mos, txg).await?;
            let zap = part_of(top, ConfigKey::TopZap)?;
            if mos.get_object(zap, VdevZapKey::UnflushedTxgs).await?.is_none() {
                let txgs = mos.create(ObjectType::UINT64_METADATA, 4096, NO_BONUS).await?;
                mos.set_word(zap, VdevZapKey::UnflushedTxgs, txgs.0).await?;
            }
            let txgs = mos.need_object(zap, VdevZapKey::UnflushedTxgs).await?;
            mos.write_words(txgs, id.index as u64, &[txg.0]).await?;
        }
        Ok(map)
    }

    async fn append(
        &self,
        space_maps: &SpaceMaps,
        mos: &mut Mos,
        top: &Top,
        id: MetaslabId,
        map: ObjectId,
        changes: impl Iterator<Item = (Action, Range<u64>)>,
    ) -> Result<()> {
        let (origin, histogram) = {
            let space = space_maps.space.borrow();
            let metaslab = space.metaslab(id);
            (
                metaslab.range.start,
                if self.uses_logs {
                    metaslab.histogram_before_frees()
                } else {
                    metaslab.histogram()
                },
            )
        };
        let mut phys =
            space_map::append(mos, map, top.ashift, space_map::entries(changes, origin)).await?;
        phys.histogram = histogram.to_stored(top.ashift);
        mos.set_bonus(map, &phys.to_bytes()).await
    }

    /// OpenZFS asserts that a histogram shows no more free space than there is, whether or not it
    /// has applied the logs. So between flushes, a stored histogram is only ever lowered.
    async fn lower_histogram(
        space_maps: &SpaceMaps,
        mos: &mut Mos,
        top: &Top,
        id: MetaslabId,
        map: ObjectId,
    ) -> Result<()> {
        let mut phys = space_map::header(mos, map).await?;
        let current = space_maps.space.borrow().metaslab(id).histogram().to_stored(top.ashift);
        if current.iter().rev().ge(phys.histogram.iter().rev()) {
            return Ok(());
        }
        phys.histogram = current;
        mos.set_bonus(map, &phys.to_bytes()).await
    }

    /// Makes this txg flush as many metaslabs as it can, which leaves the next import little to read.
    pub fn flush_all(&mut self) {
        self.flushes_all = true;
    }

    /// Brings the blocks that an append reads into the cache. A failure is left for the append.
    async fn read_tails(space_maps: &SpaceMaps, mos: &Mos, ids: impl Iterator<Item = MetaslabId>) {
        let maps = ids.filter_map(|id| space_maps.map_of(id));
        join_all(maps.map(|(map, length)| mos.read(map, length, 1))).await;
    }

    /// Flushes the metaslabs that have waited longest, and deletes the logs that no other needs.
    pub async fn flush_oldest(
        &mut self,
        space_maps: &SpaceMaps,
        mos: &mut Mos,
        txg: Txg,
    ) -> Result<()> {
        self.spare = space_maps.pipeline.lease_queues.reserve.share_of_floor(txg);
        if !self.uses_logs {
            return Ok(());
        }
        let tree = mos.store.tree();
        let prices = Prices(&tree);
        let mut waiting: Vec<_> = (space_maps.stored.borrow().iter())
            .filter(|(id, stored)| {
                stored.unflushed_txg != Txg(0) && tree.top(id.vdev).is_ok_and(Top::is_concrete)
            })
            .map(|(&id, stored)| (stored.unflushed_txg, id, stored.unflushed.range_count()))
            .collect();
        waiting.sort_unstable();
        let logs = space_maps.logs.borrow().clone();
        let count_from = |txg: Txg| waiting.partition_point(|&(since, ..)| since < txg) as u64;
        let summary: Vec<_> = logs
            .iter()
            .map(|(&txg, log)| Row {
                bytes: log.bytes,
                metaslabs: count_from(txg + 1) - count_from(txg),
            })
            .collect();
        let least = if self.flushes_all { u64::MAX } else { 0 };
        let (mut quota, mut chosen) =
            (schedule::metaslabs_per_txg(&summary).max(least), Vec::new());
        let mut ranges: usize = waiting.iter().map(|&(.., count)| count).sum();
        self.oldest_log = txg;
        for (since, id, count) in waiting {
            let cost = prices.metadata(MOS_BLOCK, MOS_COPIES) + prices.entries(count as u64);
            if (quota == 0 && ranges <= MAX_UNFLUSHED_RANGES)
                || chosen.len() == MAX_FLUSHES
                || !self.afford(space_maps, txg, cost)
            {
                self.oldest_log = since;
                break;
            }
            chosen.push((id, count));
            (quota, ranges) = (quota.saturating_sub(1), ranges - count);
        }
        for batch in chosen.chunks(TAIL_READS) {
            let changed = batch.iter().filter(|&&(_, count)| count > 0);
            Self::read_tails(space_maps, mos, changed.map(|&(id, _)| id)).await;
            for &(id, _) in batch {
                self.flush(space_maps, mos, txg, id).await?;
            }
        }
        for (old, log) in logs.range(..self.oldest_log) {
            space_map::free(mos, log.object).await?;
            let zap = mos.need_object(DIRECTORY, DirectoryKey::LogSpacemapZap).await?;
            mos.unset(zap, hex(old.0)).await?;
        }
        Ok(())
    }

    /// Stores the allocations and frees since the last call.
    pub async fn write(&mut self, space_maps: &SpaceMaps, mos: &mut Mos, txg: Txg) -> Result<()> {
        let tree = mos.store.tree();
        let mut entries = Vec::new();
        let unwritten = space_maps.space.borrow_mut().take_unwritten();
        for (number, (id, changes)) in unwritten.iter().enumerate() {
            if !self.uses_logs && number % TAIL_READS == 0 {
                let coming = unwritten[number..].iter().take(TAIL_READS).map(|&(id, _)| id);
                let coming = coming.filter(|id| !self.flushed.contains_key(id));
                Self::read_tails(space_maps, mos, coming).await;
            }
            let (id, top) = (*id, tree.top(id.vdev)?);
            if changes.is_empty() || !top.is_concrete() {
                continue;
            }
            if !self.uses_logs {
                let map = self.flush(space_maps, mos, txg, id).await?;
                self.append(space_maps, mos, top, id, map, changes.entries()).await?;
                continue;
            }
            if space_maps
                .stored
                .borrow()
                .get(&id)
                .is_none_or(|stored| stored.unflushed_txg == Txg(0))
            {
                self.flush(space_maps, mos, txg, id).await?;
            }
            let map = self.flushed.get(&id).copied().or(space_maps.map_of(id).map(|(map, _)| map));
            if let Some(map) = map.filter(|_| !changes.allocated.is_empty()) {
                Self::lower_histogram(space_maps, mos, top, id, map).await?;
            }
            entries.extend(
                space_map::entries(changes.entries(), 0)
                    .map(|entry| Entry { vdev: Some(id.vdev), ..entry }),
            );
        }
        if !entries.is_empty() {
            let object = self.open_log(mos, txg).await?;
            self.log = Some(Log {
                object,
                bytes: space_map::append(mos, object, LOG_SHIFT, entries).await?.length,
            });
        }
        Ok(())
    }

    /// Frees the maps of a vdev that leaves the pool in this txg. Call it before [`Self::write`].
    pub async fn free_vdev(&mut self, mos: &mut Mos, top: &Top) -> Result<()> {
        let array = part_of(top, ConfigKey::MetaslabArray)?;
        for map in mos
            .read_words(array, 0, top.metaslab_count() as u64)
            .await?
            .into_iter()
            .filter_map(|map| ObjectId(map).some())
        {
            space_map::free(mos, map).await?;
        }
        mos.free(array).await?;
        self.flushed.retain(|id, _| id.vdev != top.id);
        let zap = part_of(top, ConfigKey::TopZap)?;
        if let Some(txgs) = mos.get_object(zap, VdevZapKey::UnflushedTxgs).await? {
            mos.unset(zap, VdevZapKey::UnflushedTxgs).await?;
            mos.free(txgs).await?;
        }
        Ok(())
    }

    /// Notes where the maps ended up, once the MOS has been written for the last time.
    pub async fn capture(&mut self, mos: &Mos) -> Result<()> {
        for &map in self.flushed.values() {
            self.dnodes.insert(map, Rc::new(mos.dnode(map).await?.into_owned()));
        }
        Ok(())
    }

    /// Updates the [`SpaceMaps`] for a txg that has been committed.
    pub fn on_committed(&mut self, space_maps: &SpaceMaps, txg: Txg) {
        let Self { uses_logs, log, flushed, dnodes, oldest_log, .. } = std::mem::take(self);
        let mut stored = space_maps.stored.borrow_mut();
        for (id, map) in flushed {
            let unflushed_txg = if uses_logs { txg } else { Txg(0) };
            stored.insert(
                id,
                super::Stored {
                    map: dnodes.get(&map).map(|dnode| (map, dnode.clone())),
                    unflushed_txg,
                    unflushed: Delta::default(),
                },
            );
        }
        for (id, changes) in
            space_maps.space.borrow_mut().on_committed(txg).into_iter().filter(|_| uses_logs)
        {
            stored.entry(id).or_default().unflushed.absorb(&changes);
        }
        let mut logs = space_maps.logs.borrow_mut();
        logs.retain(|&old, _| old >= oldest_log);
        logs.extend(log.map(|log| (txg, log)));
    }
}
