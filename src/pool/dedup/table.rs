//! The dedup tables: a ZAP for each checksum and class, their histograms, and under `fast_dedup` a
//! log before them.
//!
//! Invariants:
//! - A checksum's table is classic or fast for as long as it has entries.
//! - A key is in at most one ZAP: duplicate if it has several references, otherwise unique. While
//!   the log has the key, the ZAP's value is out of date.
//! - No ZAP names a block that we have freed: a scrub by OpenZFS reads the ZAPs without the log.
//! - Each entry is counted once: in the log's histogram, or else in its class's. OpenZFS asserts that.
//! - Only the histograms and the logs are held in memory.

use std::collections::BTreeMap;

use super::fast::FastTable;
use super::log::Log;
use crate::error::{Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{
    DedupClass as Class, DedupEntry, DedupKey, DedupStat, FLAT_SLOT, Histogram, Logged,
};
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::format::zap::{HASH64, Hashing, PRE_HASHED, WORD_KEYS};
use crate::format::{ObjectId, Txg};
use crate::limits::Limits;
use crate::object::zap::{Key, NO_BONUS, Value};
use crate::object::{DIRECTORY, Mos, Objects};
use crate::runtime;
use crate::vdev::Tree;

pub(super) const CHECKSUMS: [ChecksumKind; 5] = {
    use ChecksumKind::*;
    [Sha256, Sha512, Skein, Edonr, Blake3]
};
/// Well below what a ZAP's largest pointer table can address with leaves of 8 KiB.
const MAX_ENTRIES: u64 = 128 << 20;
/// A bookmark's cursor holds this many of a hash's top bits, in its low bits.
const HASH_BITS: u32 = 48;

/// The ZAP of one checksum and class.
pub(super) struct Part {
    pub kind: ChecksumKind,
    object: ObjectId,
    /// The ZAP that names it. Only that of a classic table is the MOS directory.
    directory: ObjectId,
    pub histogram: Histogram,
    is_dirty: bool,
}

/// What a table has for a key.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    pub entry: DedupEntry,
    /// The ZAP that has the key.
    pub class: Option<Class>,
    pub is_logged: bool,
}

impl Found {
    /// The leaves that the flush of a logged entry changes: the one that it leaves, and its new one.
    pub fn leaves(&self) -> usize {
        let new = self.entry.class();
        usize::from(new.is_some()) + usize::from(self.class.is_some() && self.class != new)
    }
}

#[derive(Default)]
pub struct Table {
    /// By class, and the checksum's id.
    parts: BTreeMap<(Class, u8), Part>,
    pub(super) fast: BTreeMap<ChecksumKind, FastTable>,
    /// Keys that have entered the logs since the last flush.
    pub(super) newly_logged: usize,
    /// Changes of this txg that went to a log, and so did not use their claim for a leaf.
    pub(super) spared_leaves: usize,
    /// Bytes on disk, as of the last pass over the MOS.
    pub(super) size: u64,
    /// The leaf size of a new ZAP, and the largest that any ZAP has had since the import.
    new_leaf: usize,
    pub(super) largest_leaf: usize,
}

fn zap_key(key: &DedupKey) -> Key {
    Key::Words(key.words().to_vec())
}

impl Table {
    /// Reads no log, so the table is good only for [`Self::page`] until [`Self::load_logs`].
    pub async fn load(mos: &Objects) -> Result<Self> {
        let mut table = Self::default();
        let Some(statistics) = mos.get_object(DIRECTORY, DirectoryKey::DdtStatistics).await? else {
            return Ok(table);
        };
        for kind in CHECKSUMS {
            table.fast.extend(FastTable::load(mos, kind).await?.map(|fast| (kind, fast)));
            let directory = table.directory(kind);
            for class in Class::ALL {
                let name = class.object_name(kind);
                if let Some(object) = mos.get_object(directory, &name).await? {
                    let words = mos.get_words(statistics, &name).await?.unwrap_or_default();
                    let histogram = Histogram::from_words(&words);
                    let part = Part { kind, object, directory, histogram, is_dirty: false };
                    table.parts.insert((class, kind.id()), part);
                }
            }
        }
        Ok(table)
    }

    pub(super) async fn load_logs(&mut self, mos: &Objects) -> Result<()> {
        for fast in self.fast.values_mut() {
            fast.load_log(mos).await?;
        }
        self.measure(mos).await
    }

    pub(super) fn set_new_leaf(&mut self, size: usize) {
        (self.new_leaf, self.largest_leaf) = (size, self.largest_leaf.max(size));
    }

    fn directory(&self, kind: ChecksumKind) -> ObjectId {
        self.fast.get(&kind).map_or(DIRECTORY, |fast| fast.directory)
    }

    fn log(&self, kind: ChecksumKind) -> Option<&Log> {
        self.fast.get(&kind)?.log.as_ref()
    }

    pub(super) fn logged(&self, kind: ChecksumKind, key: &DedupKey) -> Option<&Logged> {
        self.log(kind)?.get(key)
    }

    fn has_parts(&self, kind: ChecksumKind) -> bool {
        self.parts.values().any(|part| part.kind == kind)
    }

    /// Whether the checksum's table is a `fast_dedup` one, or will be when it is made.
    pub(super) fn is_fast(&self, mos: &Mos, kind: ChecksumKind) -> bool {
        self.fast.contains_key(&kind)
            || (mos.features.is_enabled(Feature::FastDedup) && !self.has_parts(kind))
    }

    async fn measure(&mut self, mos: &Objects) -> Result<()> {
        let mut size = 0u64;
        for part in self.parts.values() {
            let dnode = mos.dnode(part.object).await?;
            size = size.saturating_add(dnode.used);
            self.largest_leaf = self.largest_leaf.max(dnode.block_size);
        }
        for object in self.fast.values().flat_map(|fast| fast.log.iter().flat_map(Log::objects)) {
            size = size.saturating_add(mos.dnode(object).await?.used);
        }
        self.size = size;
        Ok(())
    }

    pub(super) fn total(&self) -> DedupStat {
        let stored = self.parts.values().map(|part| &part.histogram);
        let logged = self.fast.values().map(|fast| &fast.histogram);
        DedupStat::sum(stored.chain(logged).map(Histogram::total))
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
    ) -> Result<Found> {
        if let Some(&Logged { slot, class }) = self.logged(kind, key) {
            return Ok(Found { entry: DedupEntry::flat(slot), class, is_logged: true });
        }
        for class in Class::ALL {
            if let Some(part) = self.parts.get(&(class, kind.id()))
                && let Some(value) = mos.get(part.object, zap_key(key)).await?
            {
                let entry = DedupEntry::decode(&value.bytes, part.is_flat())?;
                return Ok(Found { entry, class: Some(class), is_logged: false });
            }
        }
        Ok(Found::default())
    }

    /// Fails if `key`'s leaf in one of the classes is unreadable, so that it could not be changed.
    pub(super) async fn probe(
        &self,
        mos: &Objects,
        kind: ChecksumKind,
        key: &DedupKey,
        classes: impl IntoIterator<Item = Option<Class>>,
    ) -> Result<()> {
        for class in classes.into_iter().flatten() {
            if let Some(part) = self.parts.get(&(class, kind.id())) {
                mos.get(part.object, zap_key(key)).await?;
            }
        }
        Ok(())
    }

    async fn create_part(&self, mos: &mut Mos, kind: ChecksumKind, class: Class) -> Result<Part> {
        let object = mos.create(ObjectType::DDT_ZAP, self.new_leaf, NO_BONUS).await?;
        // An Edon-R checksum is not trusted as a ZAP hash, so its keys are hashed again.
        let flags = HASH64 | WORD_KEYS | if kind == ChecksumKind::Edonr { 0 } else { PRE_HASHED };
        let hashing = Hashing { salt: runtime::random() | 1, normalization: 0, flags };
        mos.format_fat_zap(object, hashing, self.new_leaf, Vec::new()).await?;
        let directory = self.directory(kind);
        mos.set_word(directory, &*class.object_name(kind), object.0).await?;
        Ok(Part { kind, object, directory, histogram: Histogram::default(), is_dirty: true })
    }

    /// Takes an entry out of the histogram that counts it.
    pub(super) fn uncount(
        &mut self,
        tree: &Tree,
        (kind, key): (ChecksumKind, &DedupKey),
        old: &Found,
    ) {
        let figures = figures(tree, kind, key, &old.entry);
        if let Some(fast) = self.fast.get_mut(&kind).filter(|_| old.is_logged) {
            fast.histogram.subtract(&figures);
        } else if let Some(part) = old.class.and_then(|it| self.parts.get_mut(&(it, kind.id()))) {
            part.histogram.subtract(&figures);
            part.is_dirty = true;
        }
    }

    /// Makes the ZAPs hold `new` for a key that was in `old_class`, and counts it there.
    async fn write(
        &mut self,
        mos: &mut Mos,
        (kind, key): (ChecksumKind, &DedupKey),
        old_class: Option<Class>,
        new: &DedupEntry,
    ) -> Result<()> {
        if let Some(class) = new.class() {
            let part = match self.parts.remove(&(class, kind.id())) {
                Some(part) => part,
                None => self.create_part(mos, kind, class).await?,
            };
            let part = self.parts.entry((class, kind.id())).or_insert(part);
            mos.set(part.object, zap_key(key), Value::raw(&new.encode(part.is_flat()))).await?;
            part.histogram.add(&figures(&mos.store.tree(), kind, key, new));
            part.is_dirty = true;
        }
        if let Some(class) = old_class.filter(|_| old_class != new.class())
            && let Some(part) = self.parts.get_mut(&(class, kind.id()))
        {
            mos.unset(part.object, zap_key(key)).await?;
            part.is_dirty = true;
        }
        Ok(())
    }

    /// Replaces what [`Self::find`] returned by `new`. An entry with no references is deleted.
    pub(super) async fn replace(
        &mut self,
        mos: &mut Mos,
        (txg, limits): (Txg, &Limits),
        (kind, key): (ChecksumKind, &DedupKey),
        old: Found,
        new: &DedupEntry,
    ) -> Result<()> {
        let is_fast = self.is_fast(mos, kind);
        if is_fast && !self.fast.contains_key(&kind) {
            self.fast.insert(kind, FastTable::create(mos, kind).await?);
        }
        self.uncount(&mos.store.tree(), (kind, key), &old);
        let (slot, mut class) = (new.0[FLAT_SLOT], old.class);
        let has_room = self.log(kind).map_or(0, Log::len) < limits.logged_dedup_entries;
        if !(old.is_logged || (is_fast && has_room && slot.is_used())) {
            return self.write(mos, (kind, key), class, new).await;
        }
        if slot.is_used() {
            self.spared_leaves += 1;
        } else {
            self.write(mos, (kind, key), class.take(), new).await?;
        }
        self.newly_logged += usize::from(!old.is_logged);
        let Some(fast) = self.fast.get_mut(&kind) else { return Ok(()) };
        fast.append(mos, txg, *key, Logged { slot, class }).await
    }

    /// Moves a log's first unflushed entry to its ZAP. If that is not readable, the entry is logged
    /// again.
    pub(super) async fn flush(
        &mut self,
        mos: &mut Mos,
        txg: Txg,
        (kind, key): (ChecksumKind, &DedupKey),
        is_readable: bool,
    ) -> Result<()> {
        let found = self.find(mos, kind, key).await?;
        self.uncount(&mos.store.tree(), (kind, key), &found);
        let Some(fast) = self.fast.get_mut(&kind) else { return Ok(()) };
        let Found { entry, class, .. } = found;
        let slot = entry.0[FLAT_SLOT];
        if !is_readable || (slot.is_used() && slot.references == 0) {
            return fast.append(mos, txg, *key, Logged { slot, class }).await;
        }
        fast.log.iter_mut().for_each(|log| log.mark_flushed(key));
        self.write(mos, (kind, key), class, &entry).await
    }

    /// Stores the histograms and headers that have changed, and frees what has become empty.
    pub(super) async fn store(&mut self, mos: &mut Mos) -> Result<()> {
        let mut emptied = Vec::new();
        for (&(class, id), part) in self.parts.iter_mut().filter(|(_, part)| part.is_dirty) {
            let statistics =
                mos.directory_zap(DirectoryKey::DdtStatistics, ObjectType::DDT_STATS).await?;
            let name = &*class.object_name(part.kind);
            if mos.count(part.object).await? == 0 {
                mos.unset(statistics, name).await?;
                mos.unset(part.directory, name).await?;
                mos.free(part.object).await?;
                emptied.push((class, id));
            } else {
                mos.set(statistics, name, Value::words(&part.histogram.to_words())).await?;
            }
            part.is_dirty = false;
        }
        self.parts.retain(|place, _| !emptied.contains(place));
        for (kind, mut fast) in std::mem::take(&mut self.fast) {
            if !self.has_parts(kind) && !fast.logged().any(|(_, logged)| logged.slot.is_used()) {
                fast.free(mos).await?;
                continue;
            }
            if let Some(log) = &mut fast.log {
                log.store(mos).await?;
            }
            self.fast.insert(kind, fast);
        }
        self.measure(mos).await
    }

    /// The blocks with several references that the logs know of.
    async fn logged_duplicates(&mut self, mos: &Objects) -> Result<Vec<BlockPointer>> {
        self.load_logs(mos).await?;
        let pointers = self.fast.values().flat_map(|fast| {
            let shared = fast.logged().filter(|(_, logged)| logged.slot.references > 1);
            shared.map(|(key, logged)| key.pointer(fast.kind, &logged.slot))
        });
        Ok(pointers.collect())
    }

    /// For a scan: the blocks of the leaf at `bookmark`, which moves on, and at the start those of
    /// the logs. A flush moves nothing that is shared out of a scan's sight.
    pub async fn page(
        mut self,
        mos: &Objects,
        bookmark: &mut [u64; 4],
        last_class: u64,
    ) -> Result<Vec<BlockPointer>> {
        let [class, _, checksum, cursor] = *bookmark;
        let mut pointers = Vec::new();
        if *bookmark == [0; 4] && last_class >= Class::Duplicate as u64 {
            pointers = self.logged_duplicates(mos).await?;
        }
        // A pruned entry stays in the unique class until the next flush, and its block may be free.
        let parts = self.parts().filter(|(class, part)| *class != Class::Unique || !part.is_flat());
        let parts = parts.map(|(class, part)| ((class as u64, part.kind.id().into()), part));
        let mut ahead = parts.filter(|&(at, _)| at >= (class, checksum) && at.0 <= last_class);
        let Some((at, part)) = ahead.next() else {
            *bookmark = [Class::ALL.len() as u64, 0, 0, 0];
            return Ok(pointers);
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
        pointers.extend(entries.iter().flat_map(|(key, entry)| entry.pointers(key, part.kind)));
        Ok(pointers)
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = (Class, &Part)> {
        self.parts.iter().map(|(&(class, _), part)| (class, part))
    }
}

impl Part {
    pub fn is_flat(&self) -> bool {
        self.directory != DIRECTORY
    }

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
            let value = DedupEntry::decode(&entry.value.bytes, self.is_flat())?;
            decoded.push((DedupKey::from_words(words), value));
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
