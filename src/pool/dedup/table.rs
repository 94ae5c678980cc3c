//! The classic dedup table: a ZAP for each checksum and class, and their histograms.
//!
//! Invariants:
//! - A key is in at most one class: duplicate if it has several references, otherwise unique.
//! - Each stored entry is counted once, in its class's histogram. OpenZFS asserts that.
//! - Only the histograms are held in memory.

use std::collections::BTreeMap;

use crate::error::{Result, damaged};
use crate::format::ObjectId;
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{DedupEntry, DedupKey, DedupStat, Histogram};
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::format::zap::{HASH64, Hashing, PRE_HASHED, WORD_KEYS};
use crate::object::zap::{Key, NO_BONUS, Value};
use crate::object::{DIRECTORY, Mos, Objects};
use crate::runtime;
use crate::vdev::Tree;

pub(super) const CHECKSUMS: [ChecksumKind; 5] = {
    use ChecksumKind::*;
    [Sha256, Sha512, Skein, Edonr, Blake3]
};
/// Nearly every change rewrites a leaf of its own, so leaves are small.
const LEAF_SIZE: usize = 8 << 10;
/// Well below what a ZAP's largest pointer table can address with such leaves.
const MAX_ENTRIES: u64 = 128 << 20;
/// A bookmark's cursor holds this many of a hash's top bits, in its low bits.
const HASH_BITS: u32 = 48;

/// In the order in which a scan visits them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    /// Only old pools have it.
    Ditto,
    Duplicate,
    Unique,
}

impl Class {
    const ALL: [Self; 3] = [Self::Ditto, Self::Duplicate, Self::Unique];

    pub fn of(entry: &DedupEntry) -> Option<Self> {
        match entry.references() {
            0 => None,
            1 => Some(Self::Unique),
            _ => Some(Self::Duplicate),
        }
    }

    fn object_name(self, kind: ChecksumKind) -> String {
        format!("DDT-{}-zap-{}", kind.name(), ["ditto", "duplicate", "unique"][self as usize])
    }
}

/// The ZAP of one checksum and class.
pub(super) struct Part {
    pub kind: ChecksumKind,
    object: ObjectId,
    pub histogram: Histogram,
    is_dirty: bool,
}

#[derive(Default)]
pub struct Table {
    /// By class, and the checksum's id.
    parts: BTreeMap<(Class, u8), Part>,
    /// Bytes on disk, as of the last pass over the MOS.
    pub(super) size: u64,
}

fn zap_key(key: &DedupKey) -> Key {
    Key::Words(key.words().to_vec())
}

impl Table {
    pub async fn load(mos: &Objects) -> Result<Self> {
        let mut table = Self::default();
        let Some(statistics) = mos.get_object(DIRECTORY, DirectoryKey::DdtStatistics).await? else {
            return Ok(table);
        };
        for (kind, class) in CHECKSUMS.into_iter().flat_map(|kind| Class::ALL.map(|it| (kind, it)))
        {
            let name = class.object_name(kind);
            if let Some(object) = mos.get_object(DIRECTORY, &name).await? {
                let words = mos.get_words(statistics, &name).await?.unwrap_or_default();
                let histogram = Histogram::from_words(&words);
                let part = Part { kind, object, histogram, is_dirty: false };
                table.parts.insert((class, kind.id()), part);
            }
        }
        table.measure(mos).await?;
        Ok(table)
    }

    async fn measure(&mut self, mos: &Objects) -> Result<()> {
        self.size = 0;
        for part in self.parts.values() {
            self.size = self.size.saturating_add(mos.dnode(part.object).await?.used);
        }
        Ok(())
    }

    pub(super) fn total(&self) -> DedupStat {
        DedupStat::sum(self.parts.values().map(|part| part.histogram.total()))
    }

    pub(super) fn has_entries(&self) -> bool {
        self.total().blocks > 0
    }

    pub(super) fn is_full(&self) -> bool {
        self.total().blocks >= MAX_ENTRIES
    }

    pub(super) async fn find(
        &self,
        mos: &Objects,
        kind: ChecksumKind,
        key: &DedupKey,
    ) -> Result<Option<(Class, DedupEntry)>> {
        for class in Class::ALL {
            if let Some(part) = self.parts.get(&(class, kind.id()))
                && let Some(value) = mos.get(part.object, zap_key(key)).await?
            {
                return Ok(Some((class, DedupEntry::decode(&value.bytes)?)));
            }
        }
        Ok(None)
    }

    /// Fails if `key`'s leaf in the unique class is unreadable, so that its entry could not move
    /// there.
    pub(super) async fn probe_unique(
        &self,
        mos: &Objects,
        kind: ChecksumKind,
        key: &DedupKey,
    ) -> Result<()> {
        match self.parts.get(&(Class::Unique, kind.id())) {
            Some(part) => mos.get(part.object, zap_key(key)).await.map(drop),
            None => Ok(()),
        }
    }

    async fn create_part(mos: &mut Mos, kind: ChecksumKind, class: Class) -> Result<Part> {
        let object = mos.create(ObjectType::DDT_ZAP, LEAF_SIZE, NO_BONUS).await?;
        // An Edon-R checksum is not trusted as a ZAP hash, so its keys are hashed again.
        let flags = HASH64 | WORD_KEYS | if kind == ChecksumKind::Edonr { 0 } else { PRE_HASHED };
        let hashing = Hashing { salt: runtime::random() | 1, normalization: 0, flags };
        mos.format_fat_zap(object, hashing, LEAF_SIZE, Vec::new()).await?;
        mos.set_word(DIRECTORY, &*class.object_name(kind), object.0).await?;
        Ok(Part { kind, object, histogram: Histogram::default(), is_dirty: true })
    }

    /// Replaces the entry that [`Self::find`] returned by `new`. An entry with no references is
    /// deleted.
    pub(super) async fn replace(
        &mut self,
        mos: &mut Mos,
        (kind, key): (ChecksumKind, &DedupKey),
        old: Option<(Class, DedupEntry)>,
        new: &DedupEntry,
    ) -> Result<()> {
        let (tree, new_class) = (mos.store.tree(), Class::of(new));
        if let Some(class) = new_class {
            let part = match self.parts.remove(&(class, kind.id())) {
                Some(part) => part,
                None => Self::create_part(mos, kind, class).await?,
            };
            let part = self.parts.entry((class, kind.id())).or_insert(part);
            mos.set(part.object, zap_key(key), Value::raw(&new.encode())).await?;
            part.histogram.add(&figures(&tree, kind, key, new));
            part.is_dirty = true;
        }
        if let Some((class, old)) = old
            && let Some(part) = self.parts.get_mut(&(class, kind.id()))
        {
            if new_class != Some(class) {
                mos.unset(part.object, zap_key(key)).await?;
            }
            part.histogram.subtract(&figures(&tree, kind, key, &old));
            part.is_dirty = true;
        }
        Ok(())
    }

    /// Stores the histograms that have changed, and frees the ZAPs that have become empty.
    pub(super) async fn store(&mut self, mos: &mut Mos) -> Result<()> {
        let mut emptied = Vec::new();
        for (&(class, id), part) in self.parts.iter_mut().filter(|(_, part)| part.is_dirty) {
            let statistics =
                mos.directory_zap(DirectoryKey::DdtStatistics, ObjectType::DDT_STATS).await?;
            let name = &*class.object_name(part.kind);
            if mos.count(part.object).await? == 0 {
                mos.unset(statistics, name).await?;
                mos.unset(DIRECTORY, name).await?;
                mos.free(part.object).await?;
                emptied.push((class, id));
            } else {
                mos.set(statistics, name, Value::words(&part.histogram.to_words())).await?;
            }
            part.is_dirty = false;
        }
        self.parts.retain(|place, _| !emptied.contains(place));
        self.measure(mos).await
    }

    /// For a scan: the blocks of the leaf at `bookmark`, which moves on. Gives `None` once the
    /// classes up to `last_class` are done.
    pub async fn page(
        &self,
        mos: &Objects,
        bookmark: &mut [u64; 4],
        last_class: u64,
    ) -> Result<Option<Vec<BlockPointer>>> {
        let [class, _, checksum, cursor] = *bookmark;
        let parts = self.parts().map(|(class, part)| ((class as u64, part.kind.id().into()), part));
        let mut ahead = parts.filter(|&(at, _)| at >= (class, checksum) && at.0 <= last_class);
        let Some((at, part)) = ahead.next() else {
            *bookmark = [Class::ALL.len() as u64, 0, 0, 0];
            return Ok(None);
        };
        let hash = if at == (class, checksum) { cursor << (64 - HASH_BITS) } else { 0 };
        let (entries, next) = part.page(mos, hash).await?;
        // OpenZFS indexes an array by the bookmark's checksum, so that must not go past the last
        // one.
        *bookmark = match (next, ahead.next()) {
            (Some(hash), _) => [at.0, 0, at.1, hash >> (64 - HASH_BITS)],
            (None, Some(((class, checksum), _))) => [class, 0, checksum, 0],
            (None, None) => [Class::ALL.len() as u64, 0, 0, 0],
        };
        Ok(Some(entries.iter().flat_map(|(key, entry)| entry.pointers(key, part.kind)).collect()))
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = (Class, &Part)> {
        self.parts.iter().map(|(&(class, _), part)| (class, part))
    }
}

impl Part {
    /// One leaf's entries from `hash` on, and the hash at which the next leaf starts.
    pub async fn page(
        &self,
        mos: &Objects,
        hash: u64,
    ) -> Result<(Vec<(DedupKey, DedupEntry)>, Option<u64>)> {
        let (entries, next) = mos.page(self.object, hash).await?;
        let mut decoded = Vec::with_capacity(entries.len());
        for entry in entries {
            let words = if let Key::Words(words) = &entry.key { &words[..] } else { &[] };
            let Ok(words) = words.try_into() else {
                damaged!("dedup table {} has a key of the wrong form", self.object);
            };
            decoded.push((DedupKey::from_words(words), DedupEntry::decode(&entry.value.bytes)?));
        }
        Ok((decoded, next))
    }
}

/// What an entry adds to a histogram.
pub(super) fn figures(
    tree: &Tree,
    kind: ChecksumKind,
    key: &DedupKey,
    entry: &DedupEntry,
) -> DedupStat {
    DedupStat::sum(entry.slots().map(|slot| {
        let pointer = key.pointer(kind, slot);
        DedupStat::of(&pointer, tree.charged_size(&pointer), slot.references)
    }))
}
