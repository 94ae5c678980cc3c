//! ZAP objects: maps from names, or from words, to values.
//!
//! A fat ZAP is an extendible hash table, changed one leaf at a time, so a
//! large one is never all in memory. Each leaf owns the hashes that begin with
//! its prefix, and every slot of the pointer table under that prefix names it.

use super::Objects;
use crate::error::{Context, Error, Result, damaged};
use crate::format::ObjectId;
use crate::format::object_type::ObjectType;
use crate::format::zap::{self, FatHeader, Hashing, Head, Leaf, Micro};
pub use crate::format::zap::{Entry, Key, Value};
use crate::runtime;

const FAT_BLOCK: usize = 16 << 10;
/// A table of 64 MiB, for eight million leaves.
const MAX_TABLE_SHIFT: u32 = 23;
/// For ZAPs that are read whole.
const MAX_ENTRIES: usize = 4 << 20;
pub const NO_BONUS: (ObjectType, usize) = (ObjectType::NONE, 0);

/// The key for a number in a ZAP that is keyed by numbers.
pub fn hex(number: u64) -> Key {
    Key::from(&*format!("{number:x}"))
}

fn prefix_of(hash: u64, bits: u32) -> u64 {
    hash.checked_shr(64 - bits).unwrap_or(0)
}

/// Adds an entry, or changes its value. Returns whether it is new.
fn put(entries: &mut Vec<Entry>, key: Key, value: Value, hash: u64) -> bool {
    if let Some(entry) = entries.iter_mut().find(|entry| entry.key == key) {
        entry.value = value;
        return false;
    }
    let is_taken = |cd| entries.iter().any(|entry| (entry.hash, entry.cd) == (hash, cd));
    let cd = (0..u32::MAX).find(|&cd| !is_taken(cd)).unwrap_or(u32::MAX);
    entries.push(Entry { key, value, hash, cd });
    true
}

struct Fat {
    id: ObjectId,
    header: FatHeader,
    block_size: usize,
}

impl Fat {
    fn offset(&self, block: u64) -> u64 {
        block.saturating_mul(self.block_size as u64)
    }

    async fn slots(&self, objects: &Objects, first: u64, count: u64) -> Result<Vec<u64>> {
        if self.header.table_blocks > 0 {
            return objects
                .read_words(
                    self.id,
                    (self.offset(self.header.table_block) / 8).saturating_add(first),
                    count,
                )
                .await;
        }
        let slots = self.header.embedded.get(first as usize..(first + count) as usize);
        slots
            .map(<[u64]>::to_vec)
            .ok_or_else(|| Error::Damaged("a ZAP's table is too short".into()))
    }

    async fn leaf(&self, objects: &Objects, hash: u64) -> Result<(u64, Leaf)> {
        let block = self.slots(objects, prefix_of(hash, self.header.table_shift), 1).await?[0];
        let bytes = objects.read(self.id, self.offset(block), self.block_size as u64).await?;
        let leaf = Leaf::decode(&bytes, self.header.hashing)?;
        if leaf.prefix_length > self.header.table_shift
            || leaf.prefix != prefix_of(hash, leaf.prefix_length)
        {
            damaged!("leaf {block} of ZAP {} is in the wrong place", self.id);
        }
        Ok((block, leaf))
    }

    fn take_blocks(&mut self, count: u64) -> u64 {
        let first = self.header.free_block;
        self.header.free_block = first.saturating_add(count);
        first
    }

    async fn erase(&self, objects: &mut Objects, block: u64, count: u64) -> Result<()> {
        let zeros = vec![0; self.block_size];
        for block in (block..).take(count.min(1 << MAX_TABLE_SHIFT) as usize) {
            objects.write(self.id, self.offset(block), &zeros).await?;
        }
        Ok(())
    }

    /// Doubles the pointer table, which moves it out of the header.
    async fn grow(&mut self, objects: &mut Objects) -> Result<()> {
        if self.header.table_shift >= MAX_TABLE_SHIFT.min(self.header.hashing.bits()) {
            return Err(Error::NoSpace).at(|| format!("ZAP {}", self.id));
        }
        let old = self.slots(objects, 0, 1 << self.header.table_shift).await?;
        let table: Vec<u64> = old.into_iter().flat_map(|block| [block, block]).collect();
        self.erase(objects, self.header.table_block, self.header.table_blocks).await?;
        self.header.table_blocks = (table.len() * 8).div_ceil(self.block_size) as u64;
        self.header.table_block = self.take_blocks(self.header.table_blocks);
        self.header.table_shift += 1;
        self.header.embedded.clear();
        objects.write_words(self.id, self.offset(self.header.table_block) / 8, &table).await
    }

    /// Writes a leaf, splitting it until its parts fit.
    async fn store(&mut self, objects: &mut Objects, block: u64, leaf: Leaf) -> Result<()> {
        let mut pending = vec![(block, leaf)];
        while let Some((block, leaf)) = pending.pop() {
            if let Some(bytes) = leaf.encode(self.block_size) {
                objects.write(self.id, self.offset(block), &bytes).await?;
                continue;
            }
            if self.header.next_table_block != 0 {
                // OpenZFS doubles a table incrementally. Drop its half-made copy, which would go
                // stale.
                self.erase(
                    objects,
                    self.header.next_table_block,
                    self.header.table_blocks.saturating_mul(2),
                )
                .await?;
                (self.header.next_table_block, self.header.blocks_copied) = (0, 0);
            }
            if leaf.prefix_length == self.header.table_shift {
                self.grow(objects).await?;
            }
            let (prefix, prefix_length) = (leaf.prefix << 1, leaf.prefix_length + 1);
            let (low, high) = leaf
                .entries
                .into_iter()
                .partition(|entry| prefix_of(entry.hash, prefix_length) == prefix);
            let new_block = self.take_blocks(1);
            self.header.leaves = self.header.leaves.saturating_add(1);
            let spread = self.header.table_shift - prefix_length;
            let (first, slots) = ((prefix | 1) << spread, vec![new_block; 1 << spread]);
            match self.header.embedded.get_mut(first as usize..first as usize + slots.len()) {
                Some(embedded) => embedded.copy_from_slice(&slots),
                None => {
                    objects
                        .write_words(
                            self.id,
                            self.offset(self.header.table_block) / 8 + first,
                            &slots,
                        )
                        .await?
                }
            }
            pending.push((block, Leaf { prefix, prefix_length, entries: low }));
            pending.push((new_block, Leaf { prefix: prefix | 1, prefix_length, entries: high }));
        }
        objects.write(self.id, 0, &self.header.encode(self.block_size)).await
    }
}

enum Form {
    Micro(Micro, usize),
    Fat(Fat),
}

impl Objects {
    async fn form(&self, id: ObjectId) -> Result<Form> {
        let block_size = self.dnode(id).await?.block_size;
        Ok(
            match Head::decode(&self.read(id, 0, block_size as u64).await?)
                .at(|| format!("object {id}"))?
            {
                Head::Micro(micro) => Form::Micro(micro, block_size),
                Head::Fat(header) if header.table_shift <= MAX_TABLE_SHIFT => {
                    Form::Fat(Fat { id, header, block_size })
                }
                Head::Fat(header) => {
                    damaged!("ZAP {id} has a table of 2^{} slots", header.table_shift)
                }
            },
        )
    }

    /// Turns an object with no blocks into an empty microzap.
    pub async fn format_zap(&mut self, id: ObjectId, normalization: u64) -> Result<()> {
        let micro = Micro {
            hashing: Hashing { salt: runtime::random(), normalization, flags: 0 },
            entries: Vec::new(),
        };
        self.truncate(id, 512).await?;
        self.write(id, 0, &micro.encode(512)).await
    }

    pub async fn create_zap(&mut self, object_type: ObjectType) -> Result<ObjectId> {
        let id = self.create(object_type, 512, NO_BONUS).await?;
        self.format_zap(id, 0).await?;
        Ok(id)
    }

    /// Turns an object into a fat ZAP that holds `entries`. Only that form can have hashing flags.
    pub async fn format_fat_zap(
        &mut self,
        id: ObjectId,
        hashing: Hashing,
        block_size: usize,
        entries: Vec<Entry>,
    ) -> Result<()> {
        self.truncate(id, block_size).await?;
        let mut fat = Fat { id, header: FatHeader::new(hashing, block_size), block_size };
        fat.header.entries = entries.len() as u64;
        fat.store(self, 1, Leaf { prefix: 0, prefix_length: 0, entries }).await
    }

    pub async fn get(&self, id: ObjectId, key: impl Into<Key>) -> Result<Option<Value>> {
        let key = key.into();
        let entries = match self.form(id).await? {
            Form::Micro(micro, _) => micro.entries,
            Form::Fat(fat) => fat.leaf(self, fat.header.hashing.hash(&key)).await?.1.entries,
        };
        Ok(entries.into_iter().find(|entry| entry.key == key).map(|entry| entry.value))
    }

    pub async fn get_words(&self, id: ObjectId, key: impl AsRef<str>) -> Result<Option<Vec<u64>>> {
        let key = key.as_ref();
        let Some(value) = self.get(id, key).await? else { return Ok(None) };
        match value.as_words() {
            Some(words) => Ok(Some(words)),
            None => damaged!("'{key}' in ZAP {id} is not made of words"),
        }
    }

    pub async fn get_word(&self, id: ObjectId, key: impl AsRef<str>) -> Result<Option<u64>> {
        Ok(self.get_words(id, key).await?.and_then(|words| words.first().copied()))
    }

    pub async fn get_object(&self, id: ObjectId, key: impl AsRef<str>) -> Result<Option<ObjectId>> {
        Ok(self.get_word(id, key).await?.and_then(|word| ObjectId(word).some()))
    }

    pub async fn need_object(&self, id: ObjectId, key: impl AsRef<str>) -> Result<ObjectId> {
        let key = key.as_ref();
        self.get_object(id, key)
            .await?
            .ok_or_else(|| Error::Damaged(format!("ZAP {id} lacks '{key}'")))
    }

    pub async fn set(&mut self, id: ObjectId, key: impl Into<Key>, value: Value) -> Result<()> {
        let key = key.into();
        match self.form(id).await? {
            Form::Micro(mut micro, block_size) => {
                let (is_small, hash) = (Micro::accepts(&key, &value), micro.hashing.hash(&key));
                put(&mut micro.entries, key, value, hash);
                if !is_small || micro.size_needed() > zap::MICRO_MAX {
                    return self.format_fat_zap(id, micro.hashing, FAT_BLOCK, micro.entries).await;
                }
                let size = micro.size_needed().max(block_size);
                if size > block_size {
                    self.truncate(id, size).await?;
                }
                self.write(id, 0, &micro.encode(size)).await
            }
            Form::Fat(mut fat) => {
                let hash = fat.header.hashing.hash(&key);
                let (block, mut leaf) = fat.leaf(self, hash).await?;
                let is_new = put(&mut leaf.entries, key, value, hash);
                fat.header.entries = fat.header.entries.saturating_add(is_new.into());
                fat.store(self, block, leaf).await
            }
        }
    }

    pub async fn set_word(&mut self, id: ObjectId, key: impl Into<Key>, word: u64) -> Result<()> {
        self.set(id, key, Value::word(word)).await
    }

    /// Returns whether it was there.
    pub async fn unset(&mut self, id: ObjectId, key: impl Into<Key>) -> Result<bool> {
        let key = key.into();
        let take =
            |entries: &mut Vec<Entry>| entries.extract_if(.., |entry| entry.key == key).count() > 0;
        match self.form(id).await? {
            Form::Micro(mut micro, block_size) => {
                if !take(&mut micro.entries) {
                    return Ok(false);
                }
                self.write(id, 0, &micro.encode(block_size)).await?;
            }
            Form::Fat(mut fat) => {
                let (block, mut leaf) = fat.leaf(self, fat.header.hashing.hash(&key)).await?;
                if !take(&mut leaf.entries) {
                    return Ok(false);
                }
                fat.header.entries = fat.header.entries.saturating_sub(1);
                fat.store(self, block, leaf).await?;
            }
        }
        Ok(true)
    }

    pub async fn count(&self, id: ObjectId) -> Result<u64> {
        Ok(match self.form(id).await? {
            Form::Micro(micro, _) => micro.entries.len() as u64,
            Form::Fat(fat) => fat.header.entries,
        })
    }

    /// One leaf's entries from `hash` on, in hash order, and the hash at which the next leaf
    /// starts.
    pub async fn page(&self, id: ObjectId, hash: u64) -> Result<(Vec<Entry>, Option<u64>)> {
        let (mut entries, next) = match self.form(id).await? {
            Form::Micro(micro, _) => (micro.entries, None),
            Form::Fat(fat) => {
                let (_, leaf) = fat.leaf(self, hash).await?;
                let next =
                    u64::try_from(u128::from(leaf.prefix + 1) << (64 - leaf.prefix_length)).ok();
                (leaf.entries, next)
            }
        };
        entries.retain(|entry| entry.hash >= hash);
        entries.sort_by_key(|entry| (entry.hash, entry.cd));
        Ok((entries, next))
    }

    pub async fn entries(&self, id: ObjectId) -> Result<Vec<Entry>> {
        let mut all = Vec::new();
        let mut position = Some(0);
        while let Some(hash) = position {
            let (entries, next) = self.page(id, hash).await?;
            all.extend(entries);
            position = next;
            if all.len() > MAX_ENTRIES {
                damaged!("ZAP {id} has more than {MAX_ENTRIES} entries");
            }
        }
        Ok(all)
    }

    /// The entries that hold one word, by name.
    pub async fn words_by_name(&self, id: ObjectId) -> Result<Vec<(String, u64)>> {
        let entries = self.entries(id).await?;
        Ok(entries
            .iter()
            .filter_map(|entry| Some((entry.key.text().into_owned(), entry.value.as_word()?)))
            .collect())
    }

    /// A ZAP whose keys are [`hex`].
    pub async fn words_by_number(
        &self,
        id: ObjectId,
    ) -> Result<std::collections::BTreeMap<u64, u64>> {
        let parse = |(name, word): (String, u64)| match u64::from_str_radix(&name, 16) {
            Ok(number) => Ok((number, word)),
            Err(_) => damaged!("the key '{name}' of ZAP {id} is not a number"),
        };
        self.words_by_name(id).await?.into_iter().map(parse).collect()
    }
}
