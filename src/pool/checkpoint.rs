//! The checkpoint: a saved uberblock, and the freed space that it still needs.
//!
//! Invariants:
//! - A block born by the checkpoint's txg is not freed. It stays allocated in its metaslab, and is
//!   listed in its vdev's checkpoint map. That holds from the first free of the txg that saves the
//!   uberblock.
//! - A map's entries are all frees, and none crosses into another metaslab.
//! - The feature is active with the uberblock while the checkpoint exists, and without it while the
//!   maps are being freed, each from its end.
//! - A rewind makes the saved uberblock the newest before it writes anything else, since new writes
//!   go to space that the discarded state still uses.

use std::collections::BTreeMap;

use super::space_maps::SpaceMaps;
use crate::error::{Context, Result, damaged, refuse};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::space_map::{self as format, Action};
use crate::format::uberblock::{MAGIC, Uberblock};
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{DIRECTORY, Mos, space_map};
use crate::pool::api::CheckpointStatus;
use crate::pool::audit::Audit;
use crate::pool::report::Report;
use crate::runtime;
use crate::space::{MetaslabId, Prices};
use crate::vdev::{Class, Extent, Top, Tree, labels};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Absent,
    Exists {
        txg: Txg,
        time: u64,
    },
    Discarding,
}

#[derive(Clone, Copy)]
struct Map {
    object: ObjectId,
    bytes: u64,
}

#[derive(Default)]
pub struct Checkpoint {
    pub state: State,
    maps: BTreeMap<VdevId, Map>,
    /// Ranges kept for the checkpoint in this txg, and not yet written to its space maps.
    unwritten: BTreeMap<MetaslabId, RangeSet>,
}

async fn saved(mos: &Mos) -> Result<Option<Uberblock>> {
    let words = mos.get_words(DIRECTORY, DirectoryKey::Checkpoint).await?;
    let saved = words.map(|words| Uberblock::from_words(&words));
    if saved.as_ref().is_some_and(|saved| {
        saved.magic != MAGIC || saved.txg != saved.checkpoint_txg || saved.txg >= mos.root.birth()
    }) {
        damaged!("the checkpoint's uberblock is not valid");
    }
    Ok(saved)
}

/// The uberblock that the checkpoint saved.
pub async fn rewind_target(mos: &Mos) -> Result<Uberblock> {
    match saved(mos).await? {
        Some(saved) => Ok(saved),
        None => refuse!("the pool has no checkpoint to rewind to"),
    }
}

/// Discards everything after the checkpoint; `tree` has the checkpoint's vdevs. Returns the pool's
/// new uberblock. It keeps its `checkpoint_txg`, because its intent logs may continue into the
/// discarded txgs.
pub async fn rewind(tree: &Tree, saved: &Uberblock, newest: Txg) -> Result<Uberblock> {
    if saved.checkpoint_txg != saved.txg {
        refuse!("the newest txg is damaged; import with -F alone first, then export and rewind");
    }
    let timestamp = runtime::unix_time();
    let uberblock = Uberblock { txg: newest + 1, timestamp, ..saved.clone() };
    labels::commit(tree, &uberblock, None, uberblock.mmp_delay != 0).await?;
    Ok(uberblock)
}

fn zap_of(top: &Top) -> Result<ObjectId> {
    match top.node.object(ConfigKey::TopZap) {
        Some(zap) => Ok(zap),
        None => damaged!("{} has no ZAP", top.name()),
    }
}

fn extent_of(top: &Top, entry: format::Entry) -> Result<Extent> {
    if entry.action != Action::Free {
        damaged!(
            "the checkpoint map of {} has an allocation entry, but may hold only frees",
            top.name()
        );
    }
    Ok(Extent::new(top.id, entry.offset..entry.offset + entry.length))
}

impl Checkpoint {
    pub fn bytes(&self) -> u64 {
        self.maps.values().fold(0, |sum, map| sum.saturating_add(map.bytes))
    }

    pub async fn load(mos: &Mos) -> Result<Self> {
        let mut checkpoint = Self::default();
        if mos.features.is_active(Feature::ZpoolCheckpoint) {
            for top in mos.store.tree().concrete() {
                if let Some(zap) = top.node.object(ConfigKey::TopZap)
                    && let Some(object) = mos.get_object(zap, VdevZapKey::CheckpointMap).await?
                {
                    let bytes = space_map::header(mos, object).await?.allocated.unsigned_abs();
                    checkpoint.maps.insert(top.id, Map { object, bytes: bytes.min(top.asize) });
                }
            }
            checkpoint.state = match saved(mos).await? {
                Some(saved) => State::Exists { txg: saved.txg, time: saved.timestamp },
                None => State::Discarding,
            };
        }
        Ok(checkpoint)
    }

    pub fn txg(&self) -> Option<Txg> {
        match self.state {
            State::Exists { txg, .. } => Some(txg),
            _ => None,
        }
    }

    /// Takes over a freed range if the checkpoint still needs it.
    pub(super) fn keep(&mut self, space_maps: &SpaceMaps, extent: Extent, birth: Txg) -> bool {
        if self.txg().is_none_or(|txg| birth > txg) {
            return false;
        }
        let Ok(id) = space_maps.space.borrow().locate(extent) else { return false };
        self.unwritten.entry(id).or_default().insert(extent.range());
        true
    }

    /// Appends the ranges that have been kept to the vdevs' maps.
    pub(super) async fn store(&mut self, mos: &mut Mos) -> Result<()> {
        let tree = mos.store.tree();
        for (id, ranges) in std::mem::take(&mut self.unwritten) {
            let top = tree.top(id.vdev)?;
            let object = match self.maps.get(&id.vdev) {
                Some(map) => map.object,
                None => {
                    let object = space_map::create(mos).await?;
                    mos.set_word(zap_of(top)?, VdevZapKey::CheckpointMap, object.0).await?;
                    object
                }
            };
            let entries = space_map::entries(ranges.iter().map(|range| (Action::Free, range)), 0);
            let phys = space_map::append(mos, object, top.ashift, entries).await?;
            self.maps.insert(id.vdev, Map { object, bytes: phys.allocated.unsigned_abs() });
        }
        Ok(())
    }

    /// Frees one txg's share of what a discarded checkpoint kept. Returns whether that was the
    /// last.
    pub async fn free_some(
        &mut self,
        mos: &mut Mos,
        space_maps: &SpaceMaps,
        txg: Txg,
    ) -> Result<bool> {
        if let Some((&vdev, &Map { object, .. })) = self.maps.first_key_value() {
            let tree = mos.store.tree();
            let top = tree.top(vdev)?;
            let freed = self.free_map_tail(mos, space_maps, txg, top, object).await;
            freed.at(|| format!("the checkpoint map of {}", top.name()))?;
        }
        Ok(self.maps.is_empty())
    }

    /// Frees what the last blocks of a map list, and then the map if that was all.
    async fn free_map_tail(
        &mut self,
        mos: &mut Mos,
        space_maps: &SpaceMaps,
        txg: Txg,
        top: &Top,
        object: ObjectId,
    ) -> Result<()> {
        let mut phys = space_map::header(mos, object).await?;
        let dnode = mos.dnode(object).await?.into_owned();
        let block_size = dnode.block_size as u64;
        phys.length =
            phys.length.min(dnode.max_block.0.saturating_add(1).saturating_mul(block_size));
        // Each 8-byte word of this map becomes an entry in another space map.
        let per_byte = Prices(&mos.store.tree()).entries(1).div_ceil(8).max(1);
        let wanted = space_maps.pipeline.limits.discarded_map_bytes * per_byte;
        let bytes = space_maps.pipeline.lease_queues.reserve.grant(txg, wanted).div_ceil(per_byte);
        if bytes == 0 {
            return Ok(());
        }
        let start = phys.length.saturating_sub(bytes) / block_size * block_size;
        let freed = mos.read(object, start, phys.length - start).await.and_then(|tail| {
            format::decode(&tail, top.ashift).try_for_each(|entry| {
                let extent = extent_of(top, entry?)?;
                phys.allocated = phys.allocated.saturating_add_unsigned(extent.length);
                space_maps.space.borrow_mut().record(txg, Action::Free, extent)
            })
        });
        match freed {
            Err(error) if error.is_transient() => return Err(error),
            // Leak the space: failing here would fail every later commit too.
            Err(error) => log::error!("some of the checkpoint's space is leaked: {error}"),
            Ok(()) => {}
        }
        phys.length = start;
        let maps = &mut self.maps;
        if start > 0 {
            maps.insert(top.id, Map { object, bytes: phys.allocated.unsigned_abs() });
            return mos.set_bonus(object, &phys.to_bytes()).await;
        }
        maps.remove(&top.id);
        mos.unset(zap_of(top)?, VdevZapKey::CheckpointMap).await?;
        space_map::free(mos, object).await
    }

    /// The bytes of a vdev that only the checkpoint needs.
    fn bytes_on(&self, vdev: VdevId) -> u64 {
        self.maps.get(&vdev).map_or(0, |map| map.bytes)
    }

    /// What the checkpoint takes from the space that datasets may use.
    pub(super) fn deflated_bytes(&self, tree: &Tree) -> u64 {
        let normal = tree.concrete().filter(|top| top.class() == Class::Normal);
        normal.map(|top| top.deflate(self.bytes_on(top.id))).sum()
    }

    pub(super) fn report(&self, report: &mut Report) {
        for (vdev, space) in &mut report.spaces {
            space.checkpoint = self.bytes_on(*vdev);
        }
        let status = |is_discarding, created| CheckpointStatus {
            is_discarding,
            created,
            space: self.bytes(),
        };
        report.status.checkpoint = match self.state {
            State::Absent => None,
            State::Exists { time, .. } => Some(status(false, time)),
            State::Discarding => Some(status(true, 0)),
        };
    }

    pub(super) async fn audit(
        &self,
        mos: &Mos,
        space_maps: &SpaceMaps,
        audit: &mut Audit,
    ) -> Result<()> {
        let tree = mos.store.tree();
        for (&vdev, map) in &self.maps {
            let (top, dnode) = (tree.top(vdev)?, mos.dnode(map.object).await?);
            let mut listed = 0u64;
            let read = space_map::read(&mos.store, &dnode, top.ashift, |entry| {
                listed = listed.saturating_add(entry.length);
                let extent = extent_of(top, entry)?;
                space_maps.space.borrow().locate(extent).map(|_| audit.occupy(extent))
            });
            read.await.at(|| format!("the checkpoint map of {}", top.name()))?;
            if listed != map.bytes {
                audit.fault(format!(
                    "the checkpoint map of {} says that it holds {} bytes, but lists {listed}",
                    top.name(),
                    map.bytes
                ));
            }
        }
        Ok(())
    }
}
