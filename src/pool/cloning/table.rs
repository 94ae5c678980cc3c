//! One vdev's block reference table.
//!
//! Invariants:
//! - Each entry is counted once in its region. OpenZFS looks for no entry where the count is zero.
//! - Only the regions' counts are held in memory.
//! - `block_cloning` counts the tables, and so does `block_cloning_endian` if it is active. We
//!   never activate that: OpenZFS 2.3 could no longer write the pool.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::{Context, Error, Result, damaged};
use crate::format::block_pointer::{BlockPointer, SECTOR};
use crate::format::brt::{self, BrtPhys, COUNTS_BLOCK, LEAF_SIZE, REGION_SIZE};
use crate::format::feature::Feature;
use crate::format::object_type::ObjectType;
use crate::format::zap::{HASH64, Hashing, WORD_KEYS};
use crate::format::{ObjectId, RangeSet, VdevId, VdevOffset};
use crate::object::zap::{Key, NO_BONUS, Value};
use crate::object::{DIRECTORY, Mos};
use crate::runtime;
use crate::vdev::Top;

const COUNTS_PER_BLOCK: u64 = COUNTS_BLOCK as u64 / 2;
/// Enough for a vdev of 4 PiB.
const MAX_REGIONS: u64 = 1 << 28;

pub(super) struct Table {
    vdev: VdevId,
    object: ObjectId,
    pub phys: BrtPhys,
    pub leaf_size: usize,
    /// The entries in each region that has any.
    pub counts: BTreeMap<u64, u16>,
    /// The same regions, in bytes.
    pub regions: RangeSet,
    /// What [`Self::store`] has yet to do.
    dirty_blocks: BTreeSet<u64>,
    is_dirty: bool,
    has_new_regions: bool,
}

fn key(offset: VdevOffset) -> Key {
    Key::Words(vec![offset.0])
}

/// The features that count a table.
fn features(mos: &Mos) -> impl Iterator<Item = Feature> + use<> {
    let has_words = mos.features.is_active(Feature::BlockCloningEndian);
    [Feature::BlockCloning].into_iter().chain(has_words.then_some(Feature::BlockCloningEndian))
}

impl Table {
    fn new(vdev: VdevId, object: ObjectId, phys: BrtPhys) -> Self {
        Self {
            vdev,
            object,
            phys,
            leaf_size: LEAF_SIZE,
            counts: BTreeMap::new(),
            regions: RangeSet::default(),
            dirty_blocks: BTreeSet::new(),
            is_dirty: false,
            has_new_regions: false,
        }
    }

    pub async fn load(mos: &Mos, top: &Top) -> Result<Option<Self>> {
        let Some(object) = mos.get_object(DIRECTORY, brt::name(top.id)).await? else {
            return Ok(None);
        };
        let read = Self::read(mos, top.id, object).await;
        read.map(Some).at(|| format!("the table of cloned blocks of {}", top.name()))
    }

    async fn read(mos: &Mos, vdev: VdevId, object: ObjectId) -> Result<Self> {
        let phys = BrtPhys::from_bytes(&mos.bonus(object, ObjectType::UINT64_METADATA).await?);
        let BrtPhys { regions, region_size, .. } = phys;
        if regions > MAX_REGIONS || !(SECTOR as u64..=1 << 32).contains(&region_size) {
            damaged!("it has {regions} regions of {region_size} bytes");
        }
        let mut table = Self::new(vdev, object, phys);
        table.leaf_size = mos.dnode(table.phys.entries).await?.block_size;
        for first in (0..regions).step_by(COUNTS_PER_BLOCK as usize) {
            let bytes = mos.read(object, first * 2, COUNTS_BLOCK as u64).await?;
            for (region, &pair) in (first..regions).zip(bytes.as_chunks().0) {
                table.set_region(region, table.in_order(u16::from_le_bytes(pair)));
            }
        }
        // Counts that are too low would let cloned blocks be freed.
        let total: u64 = table.counts.values().copied().map(u64::from).sum();
        if total != table.phys.entry_count {
            damaged!("its regions count {total} entries, and it {}", table.phys.entry_count);
        }
        table.has_new_regions = false;
        Ok(table)
    }

    pub async fn create(mos: &mut Mos, vdev: VdevId) -> Result<Self> {
        let entries = mos.create(ObjectType::ZAP_METADATA, LEAF_SIZE, NO_BONUS).await?;
        let (salt, flags) = (runtime::random() | 1, HASH64 | WORD_KEYS);
        let hashing = Hashing { salt, normalization: 0, flags };
        mos.format_fat_zap(entries, hashing, LEAF_SIZE, Vec::new()).await?;
        let kind = ObjectType::UINT64_METADATA;
        let object = mos.create(kind, COUNTS_BLOCK, (kind, BrtPhys::SIZE)).await?;
        mos.set_word(DIRECTORY, &*brt::name(vdev), object.0).await?;
        for feature in features(mos) {
            mos.increment(feature).await?;
        }
        let phys = BrtPhys { entries, region_size: REGION_SIZE, ..BrtPhys::default() };
        Ok(Self::new(vdev, object, phys))
    }

    pub async fn free(self, mos: &mut Mos) -> Result<()> {
        mos.free(self.phys.entries).await?;
        mos.free(self.object).await?;
        mos.unset(DIRECTORY, &*brt::name(self.vdev)).await?;
        for feature in features(mos) {
            mos.decrement(feature).await?;
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.phys.entry_count == 0
    }

    /// Converts a region's count between its stored byte order and little-endian.
    fn in_order(&self, count: u16) -> u16 {
        if self.phys.byte_order == 0 { count } else { count.swap_bytes() }
    }

    pub fn region_of(&self, offset: VdevOffset) -> u64 {
        offset.0 / self.phys.region_size
    }

    fn set_region(&mut self, region: u64, count: u16) {
        let bytes = region * self.phys.region_size..(region + 1) * self.phys.region_size;
        if count > 0 && self.counts.insert(region, count).is_none() {
            self.regions.insert(bytes);
            self.has_new_regions = true;
        } else if count == 0 && self.counts.remove(&region).is_some() {
            self.regions.remove(bytes);
            self.has_new_regions = true;
        }
    }

    pub fn decode(&self, value: &Value) -> Result<u64> {
        let count = brt::decode_count(value, self.phys.byte_order != 0);
        count.ok_or_else(|| Error::Damaged("a count of clones has the wrong form".into()))
    }

    /// The references that a block has beyond the first.
    pub async fn count(&self, mos: &Mos, offset: VdevOffset) -> Result<u64> {
        mos.get(self.phys.entries, key(offset)).await?.map_or(Ok(0), |value| self.decode(&value))
    }

    /// Replaces what [`Self::count`] returned.
    pub async fn change(
        &mut self,
        mos: &mut Mos,
        pointer: &BlockPointer,
        old: u64,
        new: u64,
    ) -> Result<()> {
        let (offset, size) = (pointer.dva(0).offset, mos.store.tree().charged_size(pointer));
        let region = self.region_of(offset);
        if region >= MAX_REGIONS {
            damaged!("{pointer} lies beyond any table of cloned blocks");
        }
        if new == 0 {
            mos.unset(self.phys.entries, key(offset)).await?;
        } else {
            let is_word = mos.features.is_active(Feature::BlockCloningEndian);
            let is_swapped = self.phys.byte_order != 0 && !is_word;
            let count = if is_swapped { new.swap_bytes() } else { new };
            mos.set(self.phys.entries, key(offset), brt::encode_count(count, is_word)).await?;
        }
        mos.place_as_table(self.phys.entries);
        let moved = |total: u64, before: u64, after: u64| {
            total.saturating_sub(before).saturating_add(after)
        };
        let (was_listed, is_listed, phys) = (old.min(1), new.min(1), &mut self.phys);
        phys.saved = moved(phys.saved, size.saturating_mul(old), size.saturating_mul(new));
        phys.used = moved(phys.used, size * was_listed, size * is_listed);
        phys.entry_count = moved(phys.entry_count, was_listed, is_listed);
        // OpenZFS insists only that it is no more than the vdev has.
        phys.regions = phys.regions.max(region + 1);
        self.is_dirty = true;
        if was_listed != is_listed {
            let before = self.counts.get(&region).copied().unwrap_or(0);
            let Ok(count) = moved(before.into(), was_listed, is_listed).try_into() else {
                damaged!("the region of {pointer} has too many cloned blocks");
            };
            self.set_region(region, count);
            self.dirty_blocks.insert(region / COUNTS_PER_BLOCK);
        }
        Ok(())
    }

    /// Returns whether [`Self::regions`] has changed since the last call.
    pub async fn store(&mut self, mos: &mut Mos) -> Result<bool> {
        for block in std::mem::take(&mut self.dirty_blocks) {
            let (first, mut bytes) = (block * COUNTS_PER_BLOCK, vec![0; COUNTS_BLOCK]);
            for (region, &count) in self.counts.range(first..first + COUNTS_PER_BLOCK) {
                bytes.as_chunks_mut().0[(region - first) as usize] =
                    self.in_order(count).to_le_bytes();
            }
            mos.write(self.object, first * 2, &bytes).await?;
        }
        if std::mem::take(&mut self.is_dirty) {
            mos.set_bonus(self.object, &self.phys.to_bytes()).await?;
        }
        Ok(std::mem::take(&mut self.has_new_regions))
    }
}
