//! Deadlists: the blocks that a dataset's previous snapshot references and the dataset does not.
//!
//! Invariants:
//! - A block is listed under the largest key below its birth.
//! - The keys are zero and the txg of every earlier snapshot but the latest, so
//!   that the blocks born between two snapshots can be taken out whole.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use crate::error::{Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::dsl::DeadlistPhys;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::zap::hex;
use crate::object::{Mos, Objects, Usage, bpobj};

pub async fn lists(mos: &Objects, id: ObjectId) -> Result<BTreeMap<Txg, ObjectId>> {
    Ok(mos
        .words_by_number(id)
        .await?
        .into_iter()
        .map(|(key, list)| (Txg(key), ObjectId(list)))
        .collect())
}

pub async fn keys(mos: &Objects, id: ObjectId) -> Result<Vec<Txg>> {
    Ok(lists(mos, id).await?.into_keys().collect())
}

pub async fn create(mos: &mut Mos, keys: impl IntoIterator<Item = Txg>) -> Result<ObjectId> {
    let id = mos
        .create(ObjectType::DEADLIST, 512, (ObjectType::DEADLIST_HDR, DeadlistPhys::SIZE))
        .await?;
    mos.format_zap(id, 0).await?;
    for key in keys {
        let list = bpobj::create_empty(mos).await?;
        mos.set_word(id, hex(key.0), list.0).await?;
    }
    Ok(id)
}

/// Frees the lists, but not the blocks that they name.
pub async fn free(mos: &mut Mos, id: ObjectId) -> Result<()> {
    for list in lists(mos, id).await?.into_values() {
        bpobj::free(mos, list).await?;
    }
    mos.free(id).await
}

pub async fn usage(mos: &Objects, id: ObjectId) -> Result<Usage> {
    // Before pool version 26 a deadlist was one plain list.
    if mos.dnode(id).await?.object_type == ObjectType::BPOBJ {
        return bpobj::usage(mos, id).await;
    }
    let phys = DeadlistPhys::from_bytes(&mos.bonus(id, ObjectType::DEADLIST_HDR).await?);
    Ok(Usage::new(phys.used, phys.compressed, phys.uncompressed))
}

/// The space of the blocks under a range of keys: born after the range's start, up to its end.
pub async fn usage_under(
    mos: &Objects,
    id: ObjectId,
    keys: impl RangeBounds<Txg>,
) -> Result<Usage> {
    let mut sum = Usage::default();
    for (_, list) in lists(mos, id).await?.into_iter().filter(|(key, _)| keys.contains(key)) {
        sum += bpobj::usage(mos, list).await?;
    }
    Ok(sum)
}

async fn change(mos: &mut Mos, id: ObjectId, by: Usage) -> Result<()> {
    let mut phys = DeadlistPhys::from_bytes(&mos.bonus(id, ObjectType::DEADLIST_HDR).await?);
    by.apply(&mut phys.used, &mut phys.compressed, &mut phys.uncompressed);
    mos.set_bonus(id, &phys.to_bytes()).await
}

/// Returns what was added.
pub async fn insert(mos: &mut Mos, id: ObjectId, pointers: &[BlockPointer]) -> Result<Usage> {
    let lists = lists(mos, id).await?;
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for pointer in pointers {
        let Some(list) = lists.range(..pointer.birth()).next_back() else {
            damaged!("deadlist {id} has no key below txg {}", pointer.birth());
        };
        groups.entry(list).or_default().push(*pointer);
    }
    let mut added = Usage::default();
    for ((key, &list), group) in groups {
        let (own, usage) = bpobj::append(mos, list, &group).await?;
        if own != list {
            mos.set_word(id, hex(key.0), own.0).await?;
        }
        added += usage;
    }
    change(mos, id, added).await?;
    Ok(added)
}

/// Puts a list under the largest key that is at most `key`.
async fn attach(
    mos: &mut Mos,
    id: ObjectId,
    lists: &mut BTreeMap<Txg, ObjectId>,
    key: Txg,
    other: ObjectId,
) -> Result<()> {
    let missing = || Error::Damaged(format!("deadlist {id} has no key at or below txg {key}"));
    let (key, list) = lists.range_mut(..=key).next_back().ok_or_else(missing)?;
    *list = bpobj::absorb(mos, *list, other).await?;
    mos.set_word(id, hex(key.0), list.0).await
}

/// Moves every block of `other` into a deadlist, and leaves `other` with no keys.
pub async fn merge(mos: &mut Mos, id: ObjectId, other: ObjectId) -> Result<()> {
    let moved = usage(mos, other).await?;
    let mut own = lists(mos, id).await?;
    for (key, list) in lists(mos, other).await? {
        attach(mos, id, &mut own, key, list).await?;
        mos.unset(other, hex(key.0)).await?;
    }
    change(mos, other, -moved).await?;
    change(mos, id, moved).await
}

/// Folds a key's blocks into the key before it.
pub async fn remove_key(mos: &mut Mos, id: ObjectId, key: Txg) -> Result<()> {
    let mut own = lists(mos, id).await?;
    let Some(list) = own.remove(&key) else { return Ok(()) };
    mos.unset(id, hex(key.0)).await?;
    attach(mos, id, &mut own, key, list).await
}

/// Moves the blocks born after `txg`, with their keys, into the plain list `target`.
pub async fn move_out(mos: &mut Mos, id: ObjectId, txg: Txg, target: ObjectId) -> Result<Usage> {
    let mut moved = Usage::default();
    for (key, list) in lists(mos, id).await?.split_off(&txg) {
        moved += bpobj::usage(mos, list).await?;
        bpobj::absorb(mos, target, list).await?;
        mos.unset(id, hex(key.0)).await?;
    }
    change(mos, id, -moved).await?;
    Ok(moved)
}

/// Forgets a key and its list.
pub async fn drop_key(mos: &mut Mos, id: ObjectId, key: Txg, list: ObjectId) -> Result<()> {
    let dropped = bpobj::usage(mos, list).await?;
    bpobj::free(mos, list).await?;
    mos.unset(id, hex(key.0)).await?;
    change(mos, id, -dropped).await
}
