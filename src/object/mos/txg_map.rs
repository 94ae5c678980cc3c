//! ZAPs from txgs to objects, which is what a deadlist is.
//!
//! One has an entry for each snapshot of its dataset, and is searched by order, so it is decoded
//! whole, and built in one pass and not an entry at a time.
//!
//! Invariant: such a ZAP is changed only through this module, which keeps the decoded ones current.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Mos;
use crate::error::{Result, damaged};
use crate::format::zap::{Entry, Hashing, MICRO_MAX, Micro, Value};
use crate::format::{ObjectId, Txg};
use crate::object::zap::hex;
use crate::runtime::{self, join_bounded};

/// Entries that are kept decoded, at about 30 bytes each.
const CACHED_ENTRIES: usize = 128 << 10;
/// A smaller map is as quick to decode again.
const SMALLEST_CACHED: usize = 16;
const FAT_BLOCK: usize = 16 << 10;
/// About how many entries share a leaf.
const PER_LEAF: usize = 128;
/// Leaves that are read at once, and at most ahead of their use.
const WIDTH: usize = 32;
const LEAVES_AHEAD: u64 = 1024;

type Map = BTreeMap<Txg, ObjectId>;

#[derive(Default)]
struct Decoded {
    maps: BTreeMap<ObjectId, Arc<Map>>,
    entries: usize,
}

#[derive(Default)]
pub(super) struct Cache(Mutex<Decoded>);

impl Cache {
    fn get(&self, id: ObjectId) -> Option<Arc<Map>> {
        self.0.lock().maps.get(&id).cloned()
    }

    fn forget(&self, id: ObjectId) {
        let mut decoded = self.0.lock();
        decoded.entries -= decoded.maps.remove(&id).map_or(0, |map| map.len());
    }

    /// A full cache starts afresh: work on deadlists moves along the snapshots, and seldom returns.
    fn put(&self, id: ObjectId, map: Arc<Map>) {
        self.forget(id);
        if map.len() < SMALLEST_CACHED {
            return;
        }
        let mut decoded = self.0.lock();
        if decoded.entries + map.len() > CACHED_ENTRIES {
            *decoded = Decoded::default();
        }
        decoded.entries += map.len();
        decoded.maps.insert(id, map);
    }
}

fn to_entries(map: &Map, hashing: Hashing) -> Vec<Entry> {
    let entry = |(txg, object): (&Txg, &ObjectId)| {
        let key = hex(txg.0);
        Entry { hash: hashing.hash(&key), key, value: Value::word(object.0), cd: 0 }
    };
    let mut entries: Vec<_> = map.iter().map(entry).collect();
    let mut hashes: Vec<_> = entries.iter().map(|entry| entry.hash).zip(0..).collect();
    hashes.sort_unstable();
    for colliding in hashes.chunk_by(|one, other| one.0 == other.0) {
        (0..).zip(colliding).for_each(|(cd, &(_, index)): (_, &(_, usize))| entries[index].cd = cd);
    }
    entries
}

impl Mos {
    pub async fn txg_map(&self, id: ObjectId) -> Result<Arc<Map>> {
        if let Some(map) = self.txg_maps.get(id) {
            return Ok(map);
        }
        let dnode = self.dnode(id).await?;
        let leaves = 1..=dnode.max_block.0.min(LEAVES_AHEAD);
        // These only fill the cache. A failure that matters recurs below.
        join_bounded(WIDTH, leaves.map(|leaf| self.read(id, leaf * dnode.block_size as u64, 1)))
            .await;
        let mut pairs = Vec::new();
        for Entry { key, value, .. } in self.entries(id).await? {
            let Some(object) = value.as_word() else { continue };
            let Ok(txg) = u64::from_str_radix(&key.text(), 16) else {
                damaged!("the key '{}' of ZAP {id} is not a number", key.text());
            };
            pairs.push((Txg(txg), ObjectId(object)));
        }
        let map = Arc::new(Map::from_iter(pairs));
        self.txg_maps.put(id, map.clone());
        Ok(map)
    }

    /// Replaces whatever an object holds.
    pub async fn format_txg_map(&mut self, id: ObjectId, map: Arc<Map>) -> Result<()> {
        self.txg_maps.forget(id);
        let hashing = Hashing { salt: runtime::random(), normalization: 0, flags: 0 };
        let micro = Micro { hashing, entries: to_entries(&map, hashing) };
        let size = micro.size_needed();
        if size > MICRO_MAX {
            self.format_fat_zap(id, hashing, FAT_BLOCK, micro.entries).await?;
        } else {
            self.truncate(id, size).await?;
            self.write(id, 0, &micro.encode(size)).await?;
        }
        self.txg_maps.put(id, map);
        Ok(())
    }

    /// Sets some entries, and removes those that are given as `None`.
    pub async fn change_txg_map(
        &mut self,
        id: ObjectId,
        changes: BTreeMap<Txg, Option<ObjectId>>,
    ) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let mut map = self.txg_map(id).await?;
        self.txg_maps.forget(id);
        let edited = Arc::make_mut(&mut map);
        for (&txg, &object) in &changes {
            match object {
                Some(object) => edited.insert(txg, object),
                None => edited.remove(&txg),
            };
        }
        // Each single change rewrites a block, so with as many changes as blocks all are rewritten.
        let is_one_block = self.dnode(id).await?.block_size > FAT_BLOCK;
        if is_one_block || changes.len() > map.len() / PER_LEAF {
            return self.format_txg_map(id, map).await;
        }
        for (txg, object) in changes {
            match object {
                Some(object) => self.set_word(id, hex(txg.0), object.0).await?,
                None => _ = self.unset(id, hex(txg.0)).await?,
            }
        }
        self.txg_maps.put(id, map);
        Ok(())
    }

    pub async fn free_txg_map(&mut self, id: ObjectId) -> Result<()> {
        self.txg_maps.forget(id);
        self.free(id).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Store;
    use crate::disk::simulated::Machine;
    use crate::format::object_type::ObjectType;
    use crate::runtime::simulated;

    /// The sizes are on both sides of each change of form: uncached, micro, large micro and fat.
    #[test]
    fn the_zap_and_the_cache_agree_with_a_map() {
        simulated::runtime(1).block_on(Box::pin(async {
            let tree = crate::simulation::bare_tree(&Machine::new(1), 1 << 36, 30);
            let mut mos = Mos::format(Arc::new(Store::new(tree, 1 << 20, true))).await.unwrap();
            let mut random = fastrand::Rng::with_seed(1);
            for size in [0, 15, 16, 255, 256, 2047, 2048] {
                let id = mos.create_zap(ObjectType::DEADLIST).await.unwrap();
                let mut model: Map = (0..size).map(|it| (Txg(2 * it), ObjectId(it + 1))).collect();
                mos.format_txg_map(id, Arc::new(model.clone())).await.unwrap();
                for (count, removes) in [(1, false), (1, true), (2, true), (40, false), (40, true)]
                {
                    let mut changes = BTreeMap::new();
                    for _ in 0..count {
                        let txg = Txg(2 * random.u64(..=size) + u64::from(!removes));
                        let object = (!removes).then(|| ObjectId(random.u64(1..)));
                        model.remove(&txg);
                        model.extend(object.map(|object| (txg, object)));
                        changes.insert(txg, object);
                    }
                    mos.change_txg_map(id, changes).await.unwrap();
                    assert_eq!(*mos.txg_map(id).await.unwrap(), model);
                    mos.txg_maps.forget(id);
                    assert_eq!(*mos.txg_map(id).await.unwrap(), model);
                    assert_eq!(mos.count(id).await.unwrap(), model.len() as u64);
                    for (txg, object) in model.iter().step_by(97) {
                        assert_eq!(
                            mos.get(id, hex(txg.0)).await.unwrap(),
                            Some(Value::word(object.0))
                        );
                    }
                }
                // The next map gets the same number.
                mos.free_txg_map(id).await.unwrap();
                assert!(mos.txg_maps.get(id).is_none());
            }
        }));
    }
}
