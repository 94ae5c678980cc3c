//! The MOS objects of a removal: its record, the mapping with its counts, and the births.

use std::sync::Arc;

use crate::error::{Context, Error, Result, damaged};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::object_type::ObjectType;
use crate::format::pool_state::{BirthEntry, MappingEntry, MappingPhys, RemovingPhys};
use crate::format::{ObjectId, words};
use crate::object::zap::{NO_BONUS, Value};
use crate::object::{DIRECTORY, Mos, Objects};
use crate::vdev::{Kind, Mapping, Node, Tree};

pub const NO_VDEV: u64 = u64::MAX;

const WORDS: ObjectType = ObjectType::UINT64_METADATA;
const BLOCK_SIZE: usize = 128 << 10;
/// A mapping's header without the counts.
const SHORT_HEADER: usize = 24;
const COUNT_SIZE: usize = size_of::<u32>();
/// Records read at once.
const PAGE: u64 = 64 << 10;

pub async fn read_record(mos: &Objects) -> Result<RemovingPhys> {
    let none =
        RemovingPhys { vdev: NO_VDEV, previous_indirect_vdev: NO_VDEV, ..Default::default() };
    Ok(mos
        .get_words(DIRECTORY, DirectoryKey::Removing)
        .await?
        .map_or(none, |words| RemovingPhys::from_words(&words)))
}

pub async fn write_record(mos: &mut Mos, record: &RemovingPhys) -> Result<()> {
    mos.set(DIRECTORY, DirectoryKey::Removing, Value::words(&record.to_words())).await
}

/// One of the objects that a vdev's config must name.
pub fn part(node: &Node, name: ConfigKey) -> Result<ObjectId> {
    node.object(name).ok_or_else(|| Error::Damaged(format!("a removed vdev has no {name}")))
}

/// Reads an array whose length comes from disk.
async fn for_each_record(
    mos: &Objects,
    id: ObjectId,
    (count, size): (u64, usize),
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    for first in (0..count).step_by(PAGE as usize) {
        let bytes =
            mos.read(id, first * size as u64, PAGE.min(count - first) * size as u64).await?;
        bytes.chunks(size).try_for_each(&mut visit)?;
    }
    Ok(())
}

pub async fn create_mapping(mos: &mut Mos) -> Result<ObjectId> {
    if !mos.features.is_enabled(Feature::ObsoleteCounts) {
        return mos.create(WORDS, BLOCK_SIZE, (WORDS, SHORT_HEADER)).await;
    }
    let id = mos.create(WORDS, BLOCK_SIZE, (WORDS, MappingPhys::SIZE)).await?;
    let counts = mos.create(ObjectType::UINT32_METADATA, BLOCK_SIZE, NO_BONUS).await?;
    mos.set_bonus(id, &MappingPhys { counts, ..MappingPhys::default() }.to_bytes()).await?;
    mos.increment(Feature::ObsoleteCounts).await?;
    Ok(id)
}

pub async fn header(mos: &Objects, mapping: ObjectId) -> Result<MappingPhys> {
    Ok(MappingPhys::from_bytes(&mos.bonus(mapping, WORDS).await?))
}

pub async fn free_mapping(mos: &mut Mos, mapping: ObjectId) -> Result<()> {
    if let Some(counts) = header(mos, mapping).await?.counts.some() {
        mos.free(counts).await?;
        mos.decrement(Feature::ObsoleteCounts).await?;
    }
    mos.free(mapping).await
}

/// Each entry comes with the number of its bytes that are obsolete already.
pub async fn append_entries(
    mos: &mut Mos,
    mapping: ObjectId,
    entries: &[(MappingEntry, u32)],
) -> Result<()> {
    let mut phys = header(mos, mapping).await?;
    let bytes: Vec<_> = entries.iter().flat_map(|(entry, _)| entry.to_bytes()).collect();
    mos.write(mapping, phys.entries * MappingEntry::SIZE as u64, &bytes).await?;
    if let Some(counts) = phys.counts.some() {
        let bytes: Vec<_> = entries.iter().flat_map(|(_, count)| count.to_le_bytes()).collect();
        mos.write(counts, phys.entries * COUNT_SIZE as u64, &bytes).await?;
    }
    for (MappingEntry { source, destination }, _) in entries {
        phys.entries += 1;
        phys.bytes_mapped = phys.bytes_mapped.saturating_add(destination.asize);
        phys.max_offset = (*source + destination.asize).0;
    }
    mos.set_bonus(mapping, &phys.to_bytes()).await
}

/// Reads a mapping without its births. A hole decodes as an invalid entry, so a corrupt count
/// cannot exhaust memory.
pub async fn read_entries(mos: &Objects, id: ObjectId) -> Result<Mapping> {
    let phys = header(mos, id).await?;
    let mut mapping = Mapping::default();
    mapping.has_counts = phys.counts.some().is_some();
    let push = |bytes: &[u8]| mapping.push(MappingEntry::from_bytes(bytes));
    for_each_record(mos, id, (phys.entries, MappingEntry::SIZE), push).await?;
    if mapping.end() != phys.max_offset {
        damaged!("mapping {id} ends at {}, but says {}", mapping.end(), phys.max_offset);
    }
    Ok(mapping)
}

/// The obsolete bytes of each of `mapping`'s entries, as of when they were stored in `id`.
pub async fn read_counts(mos: &Objects, id: ObjectId, mapping: &Mapping) -> Result<Vec<u32>> {
    let length = mapping.entries().len();
    let Some(object) = header(mos, id).await?.counts.some() else { return Ok(vec![0; length]) };
    let mut counts = Vec::with_capacity(length);
    for_each_record(mos, object, (length as u64, COUNT_SIZE), |bytes| {
        counts.push(words::get(bytes, 0) as u32);
        Ok(())
    })
    .await?;
    Ok(counts)
}

pub async fn create_births(mos: &mut Mos) -> Result<ObjectId> {
    mos.create(WORDS, BLOCK_SIZE, (WORDS, size_of::<u64>())).await
}

async fn birth_count(mos: &Objects, births: ObjectId) -> Result<u64> {
    Ok(words::get(&mos.bonus(births, WORDS).await?, 0))
}

pub async fn append_birth(mos: &mut Mos, births: ObjectId, birth: &BirthEntry) -> Result<()> {
    let count = birth_count(mos, births).await?;
    mos.write(births, count * BirthEntry::SIZE as u64, &birth.to_bytes()).await?;
    mos.set_bonus(births, &(count + 1).to_le_bytes()).await
}

/// The mapping of a vdev that has been removed, or is being.
pub async fn read_mapping(mos: &Objects, node: &Node) -> Result<Mapping> {
    let mut mapping = read_entries(mos, part(node, ConfigKey::IndirectObject)?).await?;
    let id = part(node, ConfigKey::IndirectBirths)?;
    let births = &mut mapping.births;
    for_each_record(mos, id, (birth_count(mos, id).await?, BirthEntry::SIZE), |bytes| {
        let birth = BirthEntry::from_bytes(bytes);
        if birth.end <= births.last().map_or(0, |last| last.end) {
            damaged!("the births in object {id} are out of order");
        }
        births.push(birth);
        Ok(())
    })
    .await?;
    Ok(mapping)
}

/// Gives the indirect vdevs of the store's tree their mappings. Only the MOS directory and config
/// have been read. The newest goes first, since an older one's mapping may lie on it.
pub async fn load_mappings(mos: &Objects) -> Result<()> {
    let mut root = mos.store.tree().root.clone();
    let mut next = read_record(mos).await?.previous_indirect_vdev;
    while next != NO_VDEV {
        let found = usize::try_from(next).ok().and_then(|index| root.children.get_mut(index));
        let Some(node) = found.filter(|node| node.kind == Kind::Indirect && node.mapping.is_none())
        else {
            damaged!("vdev {next} does not belong in the chain of removed vdevs");
        };
        let mut mapping = read_mapping(mos, node).await.at(|| format!("vdev {next}"))?;
        mapping.build_index();
        node.mapping = Some(Arc::new(mapping));
        next = node.config.u64(ConfigKey::PreviousIndirect).unwrap_or(NO_VDEV);
        mos.store.set_tree(Tree::new(root.clone())?);
    }
    Ok(())
}
