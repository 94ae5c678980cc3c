//! Space map objects: logs of ranges allocated and freed.

use super::{Mos, Objects, tree};
use crate::block::Store;
use crate::error::{Error, Result, damaged};
use crate::format::dnode::Dnode;
use crate::format::feature::Feature;
use crate::format::object_type::ObjectType;
use crate::format::space_map::{self, Action, Encoding, Entry, SHORT_HEADER, SpaceMapPhys};
use crate::format::{BlockId, ObjectId, RangeSet};
use crate::runtime::{self, Buffer, join_all};
use crate::space::Delta;

/// Each append rewrites the last block, so blocks are small.
pub const BLOCK_SIZE: usize = 16 << 10;
/// Bytes of blocks that are read at once.
const READ_AHEAD: usize = 1 << 20;
/// Far beyond what condensing lets a map grow to.
const MAX_LENGTH: u64 = 4 << 30;

pub async fn create(mos: &mut Mos) -> Result<ObjectId> {
    let has_histogram = mos.features.is_enabled(Feature::SpacemapHistogram);
    if has_histogram {
        mos.increment(Feature::SpacemapHistogram).await?;
    }
    let length = if has_histogram { SpaceMapPhys::SIZE } else { SHORT_HEADER };
    let id = mos
        .create(ObjectType::SPACE_MAP, BLOCK_SIZE, (ObjectType::SPACE_MAP_HEADER, length))
        .await?;
    clear(mos, id).await?;
    Ok(id)
}

pub async fn free(mos: &mut Mos, id: ObjectId) -> Result<()> {
    if mos.dnode(id).await?.bonus.len() > SHORT_HEADER {
        mos.decrement(Feature::SpacemapHistogram).await?;
    }
    mos.free(id).await
}

/// Drops every entry.
pub async fn clear(objects: &mut Objects, id: ObjectId) -> Result<()> {
    objects.truncate(id, BLOCK_SIZE).await?;
    objects.set_bonus(id, &SpaceMapPhys { object: id, ..SpaceMapPhys::default() }.to_bytes()).await
}

pub async fn header(objects: &Objects, id: ObjectId) -> Result<SpaceMapPhys> {
    Ok(SpaceMapPhys::from_bytes(&objects.bonus(id, ObjectType::SPACE_MAP_HEADER).await?))
}

/// `shift` is the log of the map's unit. Returns its new header.
pub async fn append(
    mos: &mut Mos,
    id: ObjectId,
    shift: u8,
    entries: impl IntoIterator<Item = Entry>,
) -> Result<SpaceMapPhys> {
    let mut phys = header(mos, id).await?;
    let two_word = mos.features.is_enabled(Feature::SpacemapV2);
    let encoding = Encoding { shift, block_size: mos.dnode(id).await?.block_size, two_word };
    if !phys.length.is_multiple_of(8) || phys.length > MAX_LENGTH {
        damaged!("space map {id} is {} bytes long", phys.length);
    }
    let mut bytes = Vec::new();
    for entry in entries {
        encoding.append(&mut bytes, phys.length, entry);
        let length = entry.length as i64;
        phys.allocated = phys.allocated.wrapping_add(if entry.action == Action::Allocate {
            length
        } else {
            -length
        });
    }
    mos.write(id, phys.length, &bytes).await?;
    phys.length += bytes.len() as u64;
    mos.set_bonus(id, &phys.to_bytes()).await?;
    Ok(phys)
}

/// Entries for a map that starts at `origin`.
pub fn entries(
    changes: impl IntoIterator<Item = (Action, std::ops::Range<u64>)>,
    origin: u64,
) -> impl Iterator<Item = Entry> {
    changes.into_iter().map(move |(action, range)| Entry {
        action,
        offset: range.start - origin,
        length: range.end - range.start,
        vdev: None,
    })
}

/// Reads a map that has no unsynced edits. It needs only the dnode, so it can run beside a commit.
pub async fn read(
    store: &Store,
    dnode: &Dnode,
    shift: u8,
    mut visit: impl FnMut(Entry) -> Result<()>,
) -> Result<()> {
    read_all(store, &[dnode], shift, |_, entry| visit(entry)).await.map_err(|(_, error)| error)
}

/// The number of blocks that hold a map's entries, and their bytes.
fn extent_of(dnode: &Dnode) -> Result<(u64, u64)> {
    let length = SpaceMapPhys::from_bytes(&dnode.bonus).length;
    let blocks = length.div_ceil(dnode.block_size as u64);
    if dnode.bonus_type != ObjectType::SPACE_MAP_HEADER
        || length > MAX_LENGTH
        || blocks > dnode.max_block.0 + 1
    {
        damaged!("a space map has the wrong type, or a length of {length} that it cannot have");
    }
    Ok((blocks, length))
}

/// As [`read`], for one map after another, whose reads overlap. Entries and errors come with the
/// index of their map.
pub async fn read_all(
    store: &Store,
    dnodes: &[&Dnode],
    shift: u8,
    mut visit: impl FnMut(usize, Entry) -> Result<()>,
) -> Result<(), (usize, Error)> {
    let extents = (0..).zip(dnodes).map(|(map, dnode)| extent_of(dnode).map_err(|it| (map, it)));
    let extents = extents.collect::<Result<Vec<_>, _>>()?;
    let mut blocks = (0..)
        .zip(&extents)
        .flat_map(|(map, &(count, _))| (0..count).map(move |block| (map, block)));
    let largest = dnodes.iter().map(|dnode| dnode.block_size).max().unwrap_or(BLOCK_SIZE);
    let (vdevs, width) = (store.tree(), (READ_AHEAD / largest).clamp(2, 64));
    let read = async |map: usize, block| {
        let (dnode, size) = (dnodes[map], dnodes[map].block_size as u64);
        let mut bytes = Buffer::new(dnode.block_size);
        store.read(&vdevs, &tree::lookup(store, dnode, BlockId(block)).await?, &mut bytes).await?;
        Result::<_>::Ok((bytes, (extents[map].1 - block * size).min(size) as usize))
    };
    loop {
        let reads =
            blocks.by_ref().take(width).map(async |(map, block)| (map, read(map, block).await));
        let reads = join_all(reads).await;
        if reads.is_empty() {
            return Ok(());
        }
        for (map, block) in reads {
            let visited = block.and_then(|(bytes, used)| {
                space_map::decode(&bytes[..used], shift).try_for_each(|entry| visit(map, entry?))
            });
            visited.map_err(|error| (map, error))?;
        }
        runtime::yield_now().await;
    }
}

/// The ranges that a map of `extent` leaves allocated.
pub async fn replay(
    store: &Store,
    dnode: &Dnode,
    shift: u8,
    extent: std::ops::Range<u64>,
) -> Result<RangeSet> {
    let mut allocated = RangeSet::default();
    read(store, dnode, shift, |entry| {
        Delta::step(&mut allocated, entry.action, range_of(entry, &extent)?).map_err(contradiction)
    })
    .await?;
    Ok(allocated)
}

/// The range that an entry in a map of `extent` names.
pub fn range_of(entry: Entry, extent: &std::ops::Range<u64>) -> Result<std::ops::Range<u64>> {
    if entry.offset + entry.length > extent.end - extent.start {
        damaged!("a space map entry at {:#x} lies outside the map", entry.offset);
    }
    Ok(extent.start + entry.offset..extent.start + entry.offset + entry.length)
}

pub fn contradiction((action, range): (Action, std::ops::Range<u64>)) -> crate::error::Error {
    let verb = if action == Action::Free { "frees" } else { "allocates" };
    crate::error::Error::Damaged(format!(
        "a space map {verb} {:#x}..{:#x} twice",
        range.start, range.end
    ))
}
