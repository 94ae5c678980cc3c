//! The two logs of a `fast_dedup` table. Changes are appended to the active one, while the other is
//! flushed to the ZAPs in the order of its keys.
//!
//! Invariants:
//! - A key's newest record overrides the ZAPs, and says which of them has the key, if any.
//! - Every key with a record that is not flushed is in memory, in one of the two logs.
//! - The logs trade places only when the flushing one is empty on disk.

use std::collections::BTreeMap;

use crate::error::{Context, Error, Result, damaged};
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{self, DedupKey, LOG_RECORD_SIZE, LogPhys, Logged};
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::limits::Limits;
use crate::object::{Mos, Objects};

/// Each append rewrites the last block.
const BLOCK_SIZE: usize = 16 << 10;
/// OpenZFS keeps its logs within a hundredth of memory, so this is a machine with 500 GiB.
const MAX_ENTRIES: usize = 1 << 25;

struct Half {
    name: String,
    object: ObjectId,
    phys: LogPhys,
    block_size: u64,
    /// Where the next record may go.
    end: u64,
    entries: BTreeMap<DedupKey, Logged>,
    is_dirty: bool,
}

pub(super) struct Log {
    active: Half,
    flushing: Half,
}

fn name(kind: ChecksumKind, number: u8) -> String {
    format!("DDT-log-{}-{number}", kind.name())
}

impl Half {
    fn new(name: String, object: ObjectId, phys: LogPhys, block_size: usize) -> Self {
        let (end, block_size) = (phys.length, block_size as u64);
        Self { name, object, phys, block_size, end, entries: BTreeMap::new(), is_dirty: false }
    }

    async fn load(mos: &Objects, directory: ObjectId, name: &str) -> Result<Option<Self>> {
        let Some(object) = mos.get_object(directory, name).await? else { return Ok(None) };
        let dnode = mos.dnode(object).await?;
        let (phys, size) = (LogPhys::from_bytes(&dnode.bonus), dnode.block_size as u64);
        if !phys.has_known_version() {
            return Err(Error::Unsupported("its version".into()));
        }
        if dnode.bonus.len() < LogPhys::SIZE
            || !phys.length.is_multiple_of(size)
            || phys.length / size > dnode.max_block.0.min(dnode.used).saturating_add(1)
        {
            damaged!("it cannot be {} bytes long", phys.length);
        }
        let mut half = Self::new(name.into(), object, phys, dnode.block_size);
        for offset in (0..half.phys.length).step_by(dnode.block_size) {
            let records = dedup::log_records(&mos.read(object, offset, size).await?)?;
            half.entries.extend(records.into_iter().filter(|(key, _)| !half.phys.has_flushed(key)));
            if half.entries.len() > MAX_ENTRIES {
                return Err(Error::Unsupported(format!("a log of over {MAX_ENTRIES} entries")));
            }
        }
        Ok(Some(half))
    }

    async fn create(
        mos: &mut Mos,
        directory: ObjectId,
        name: String,
        phys: LogPhys,
    ) -> Result<Self> {
        let kind = ObjectType::UINT64_METADATA;
        let object = mos.create(kind, BLOCK_SIZE, (kind, LogPhys::SIZE)).await?;
        mos.set_word(directory, &*name, object.0).await?;
        Ok(Self { is_dirty: true, ..Self::new(name, object, phys, BLOCK_SIZE) })
    }
}

impl Log {
    pub async fn load(
        mos: &Objects,
        directory: ObjectId,
        kind: ChecksumKind,
    ) -> Result<Option<Self>> {
        let half = async |name: String| Half::load(mos, directory, &name).await.at(|| &name);
        let (active, mut flushing) = match (half(name(kind, 0)).await?, half(name(kind, 1)).await?)
        {
            (None, None) => return Ok(None),
            (Some(one), Some(other)) if one.phys.is_flushing() != other.phys.is_flushing() => {
                if other.phys.is_flushing() {
                    (one, other)
                } else {
                    (other, one)
                }
            }
            _ => damaged!("the {} dedup table lacks one of its two logs", kind.name()),
        };
        flushing.entries.retain(|key, _| !active.entries.contains_key(key));
        Ok(Some(Self { active, flushing }))
    }

    pub async fn create(
        mos: &mut Mos,
        directory: ObjectId,
        kind: ChecksumKind,
        txg: Txg,
    ) -> Result<Self> {
        Ok(Self {
            active: Half::create(mos, directory, name(kind, 0), LogPhys::new(txg, false)).await?,
            flushing: Half::create(mos, directory, name(kind, 1), LogPhys::new(txg, true)).await?,
        })
    }

    pub async fn free(self, mos: &mut Mos, directory: ObjectId) -> Result<()> {
        for half in [self.active, self.flushing] {
            mos.unset(directory, &*half.name).await?;
            mos.free(half.object).await?;
        }
        Ok(())
    }

    pub fn objects(&self) -> [ObjectId; 2] {
        [self.active.object, self.flushing.object]
    }

    pub fn get(&self, key: &DedupKey) -> Option<&Logged> {
        self.active.entries.get(key).or_else(|| self.flushing.entries.get(key))
    }

    pub fn entries(&self) -> impl Iterator<Item = (&DedupKey, &Logged)> {
        self.active.entries.iter().chain(&self.flushing.entries)
    }

    pub fn len(&self) -> usize {
        self.active.entries.len() + self.flushing.entries.len()
    }

    pub async fn append(&mut self, mos: &mut Mos, key: DedupKey, logged: Logged) -> Result<()> {
        let active = &mut self.active;
        // No record spans two blocks.
        if active.end + LOG_RECORD_SIZE as u64 > active.phys.length {
            active.end = active.phys.length;
            active.phys.length += active.block_size;
            active.is_dirty = true;
            mos.write(active.object, active.end, &vec![0; active.block_size as usize]).await?;
        }
        mos.write(active.object, active.end, &logged.encode(&key)).await?;
        mos.place_as_table(active.object);
        active.end += LOG_RECORD_SIZE as u64;
        active.entries.insert(key, logged);
        self.flushing.entries.remove(&key);
        Ok(())
    }

    /// Begins to flush the active log, if it is large or old enough and the other is empty.
    pub fn rotate(&mut self, txg: Txg, limits: &Limits) {
        let Self { active, flushing } = self;
        let is_due = active.end / LOG_RECORD_SIZE as u64 >= limits.logged_dedup_entries as u64 / 2
            || txg.0.saturating_sub(active.phys.first_txg.0) >= limits.dedup_log_txgs;
        if is_due && flushing.phys.length == 0 && !active.entries.is_empty() {
            std::mem::swap(active, flushing);
            active.phys = LogPhys::new(txg, false);
            let LogPhys { first_txg, length, .. } = flushing.phys;
            flushing.phys = LogPhys { length, ..LogPhys::new(first_txg, true) };
            (active.is_dirty, flushing.is_dirty) = (true, true);
        }
    }

    /// The entries that are to be flushed, in the order in which they must be.
    pub fn unflushed(&self) -> impl ExactSizeIterator<Item = &DedupKey> {
        self.flushing.entries.keys()
    }

    /// Notes that the ZAPs have the first of [`Self::unflushed`].
    pub fn mark_flushed(&mut self, key: &DedupKey) {
        self.flushing.entries.remove(key);
        self.flushing.phys.set_flushed(key);
        self.flushing.is_dirty = true;
    }

    /// Stores the headers, and empties the flushing log if it is done.
    pub async fn store(&mut self, mos: &mut Mos) -> Result<()> {
        let flushing = &mut self.flushing;
        if flushing.entries.is_empty() && flushing.phys.length > 0 {
            mos.truncate(flushing.object, BLOCK_SIZE).await?;
            flushing.phys = LogPhys::new(flushing.phys.first_txg, true);
            (flushing.block_size, flushing.end, flushing.is_dirty) = (BLOCK_SIZE as u64, 0, true);
        }
        for half in [&mut self.active, flushing] {
            if std::mem::take(&mut half.is_dirty) {
                mos.set_bonus(half.object, &half.phys.to_bytes()).await?;
            }
        }
        Ok(())
    }
}
