//! Recording which parts of a mapping no block pointer uses any more.
//!
//! A range becomes obsolete when its block is freed, or when the last pointer to it is remapped.
//! While a snapshot keeps the old pointer it waits on a remap deadlist, and then on the pool's
//! obsolete list.
//!
//! Invariant: an entry's obsolete bytes are its stored count, plus its share of the vdev's obsolete
//! map, of the map that is being condensed, and of that list.

use std::collections::BTreeMap;

use crate::error::{Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::space_map::Action;
use crate::format::{ObjectId, RangeSet, VdevId, VdevOffset};
use crate::object::{DIRECTORY, Mos, Objects, Writer, bpobj, space_map};
use crate::pool::Pool;
use crate::pool::indirect;
use crate::vdev::{Extent, Mapping};

#[derive(Default)]
pub struct Obsolete {
    /// Ranges that have become obsolete since the last sync pass.
    marked: BTreeMap<VdevId, RangeSet>,
    has_list: bool,
}

impl Obsolete {
    pub fn mark(&mut self, place: Extent) {
        if place.length > 0 {
            self.marked.entry(place.vdev).or_default().insert(place.range());
        }
    }

    pub fn forget(&mut self, vdev: VdevId) {
        self.marked.remove(&vdev);
    }

    pub fn is_due(&self) -> bool {
        self.has_list
    }
}

/// The extent that a pointer on a remap deadlist, or on the obsolete list, describes.
pub fn place_of(pointer: &BlockPointer) -> Extent {
    let dva = pointer.dva(0);
    Extent { vdev: dva.vdev, offset: dva.offset, length: dva.asize }
}

pub async fn free_map(mos: &mut Mos, map: ObjectId) -> Result<()> {
    space_map::free(mos, map).await?;
    mos.decrement(Feature::ObsoleteCounts).await
}

/// Adds an obsolete range to the counts of the entries that it lies in.
pub fn count(mapping: &Mapping, counts: &mut [u32], offset: VdevOffset, length: u64) -> Result<()> {
    for part in mapping.translate(offset, length) {
        let (index, part) = part?;
        let sum = u64::from(counts[index]) + part.length;
        match u32::try_from(sum).ok().filter(|_| sum <= mapping.entries()[index].destination.asize)
        {
            Some(sum) => counts[index] = sum,
            None => {
                damaged!("the obsolete count of the mapping entry at {offset} exceeds its size")
            }
        }
    }
    Ok(())
}

/// Adds an obsolete map's ranges to `counts`. The map must have no unsynced edits.
pub async fn count_map(
    mos: &Objects,
    map: ObjectId,
    mapping: &Mapping,
    counts: &mut [u32],
) -> Result<()> {
    let add = |entry: crate::format::space_map::Entry| {
        count(mapping, counts, VdevOffset(entry.offset), entry.length)
    };
    space_map::read(&mos.store, &*mos.dnode(map).await?, 0, add).await
}

async fn obsolete_list(pool: &Pool) -> Result<Option<ObjectId>> {
    if !pool.dsl.mos.features.is_active(Feature::ObsoleteCounts) {
        return Ok(None);
    }
    pool.dsl.mos.get_object(DIRECTORY, DirectoryKey::ObsoleteBpobj).await
}

impl Obsolete {
    pub(super) async fn load(&mut self, pool: &Pool) -> Result<()> {
        self.has_list = obsolete_list(pool).await?.is_some();
        Ok(())
    }

    /// Takes a batch of entries off the pool's obsolete list, and frees the list once it is empty.
    pub(super) async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let Some(list) = obsolete_list(pool).await? else { return Ok(()) };
        let mos = &mut pool.dsl.mos;
        self.has_list = true;
        let (mut taken, most) = (0, pool.pipeline.limits.obsolete_places);
        while taken < most {
            let Some((places, _)) = bpobj::pop(mos, list, (most - taken) as u64).await? else {
                self.has_list = false;
                bpobj::free(mos, list).await?;
                mos.unset(DIRECTORY, DirectoryKey::ObsoleteBpobj).await?;
                return mos.decrement(Feature::ObsoleteCounts).await;
            };
            taken += places.len().max(1);
            writer.obsolete.extend(places);
        }
        Ok(())
    }

    /// Appends what has become obsolete to the vdevs' maps.
    pub(super) async fn store(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let mos = &mut pool.dsl.mos;
        writer.obsolete.drain(..).for_each(|pointer| self.mark(place_of(&pointer)));
        let marked = std::mem::take(&mut self.marked);
        if !mos.features.is_enabled(Feature::ObsoleteCounts) {
            return Ok(());
        }
        for (vdev, ranges) in marked {
            let top = writer.tree.top(vdev)?;
            if top.node.object(ConfigKey::IndirectObject).is_none()
                || ranges.overlaps(top.asize..u64::MAX)
            {
                damaged!("a range of {} is marked obsolete, but no mapping covers it", top.name());
            }
            let zap = indirect::part(&top.node, ConfigKey::TopZap)?;
            if mos.get_object(zap, VdevZapKey::ObsoleteMap).await?.is_none() {
                let map = space_map::create(mos).await?;
                mos.set_word(zap, VdevZapKey::ObsoleteMap, map.0).await?;
                mos.increment(Feature::ObsoleteCounts).await?;
            }
            let map = mos.need_object(zap, VdevZapKey::ObsoleteMap).await?;
            let entries =
                space_map::entries(ranges.iter().map(|range| (Action::Allocate, range)), 0);
            space_map::append(mos, map, 0, entries).await?;
        }
        Ok(())
    }
}
