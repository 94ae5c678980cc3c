//! Finding the value that holds for a dataset.

use super::Source;
use super::table::{self, LEVEL_SHIFT, VERIFY, ZSTD};
use crate::dataset::{Dsl, Fields};
use crate::error::Result;
use crate::format::ObjectId;
use crate::format::checksum::ChecksumKind;
use crate::format::compress::Compression;
use crate::format::feature::Feature;
use crate::format::key::{INHERIT_SUFFIX, RECEIVED_SUFFIX};
use crate::object::zap::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncMode {
    Standard,
    Always,
    Disabled,
}

/// The property `primarycache`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    None,
    Metadata,
    All,
}

/// The properties that affect how a volume is served.
#[derive(Clone, Debug)]
pub struct Settings {
    pub compression: Compression,
    pub checksum: ChecksumKind,
    pub copies: u8,
    /// The property `redundant_metadata`: indirect blocks from this level up get one more copy.
    pub redundant_from: u8,
    pub is_read_only: bool,
    pub is_snapshot: bool,
    pub sync: SyncMode,
    pub favours_latency: bool,
    pub caching: Caching,
    /// The property `prefetch`.
    pub reads_ahead: bool,
    pub dedup: bool,
    pub dedup_verify: bool,
    pub small_block: usize,
    pub has_device: bool,
    pub has_partitions: bool,
    pub owner: Option<String>,
}

/// A value that is set at one level, and whether it was received.
fn own<'a>(fields: &'a Fields, name: &str) -> Option<(&'a Value, bool)> {
    if fields.is_empty() {
        return None;
    }
    let received = || {
        fields
            .get(&format!("{name}{RECEIVED_SUFFIX}"))
            .filter(|_| !fields.contains_key(&format!("{name}{INHERIT_SUFFIX}")))
    };
    fields.get(name).map(|value| (value, false)).or_else(|| Some((received()?, true)))
}

impl Dsl {
    pub(in crate::dataset) fn local_number(&self, dir: ObjectId, name: &str) -> Option<u64> {
        own(&self.dirs.get(&dir)?.properties, name)?.0.as_word()
    }

    pub(super) fn inherited_number(&self, dir: ObjectId, name: &str) -> u64 {
        let found = self.ancestry(dir).find_map(|(id, _)| self.local_number(id, name));
        found.or(table::definition(name).map(|definition| definition.default)).unwrap_or(0)
    }

    /// What is stored for a dataset itself.
    pub(super) fn own_properties(&self, id: ObjectId) -> Option<&Fields> {
        match self.datasets.get(&id)? {
            snapshot if snapshot.is_snapshot() => Some(&snapshot.properties),
            head => Some(&self.dirs.get(&head.phys.dir)?.properties),
        }
    }

    pub(super) fn resolve(
        &self,
        id: ObjectId,
        name: &str,
        is_inherited: bool,
    ) -> Option<(&Value, Source)> {
        let dataset = self.datasets.get(&id)?;
        if let Some((value, is_received)) = own(self.own_properties(id)?, name) {
            return Some((value, if is_received { Source::Received } else { Source::Local }));
        }
        let mut above = self.ancestry(dataset.phys.dir).filter(|_| is_inherited);
        above.find_map(|(id, dir)| {
            Some((own(&dir.properties, name)?.0, Source::Inherited(self.dir_name(id))))
        })
    }

    pub fn settings(&self, id: ObjectId) -> Result<Settings> {
        let dataset = self.dataset(id)?;
        let number = |name| self.inherited_number(dataset.phys.dir, name);
        let features = &self.mos.features;
        let compression = match number("compression") {
            0 | 1 if features.is_active(Feature::Lz4Compress) => Compression::Lz4,
            stored if stored % (1 << LEVEL_SHIFT) == ZSTD && stored > ZSTD => {
                Compression::Zstd((stored >> LEVEL_SHIFT) as u8)
            }
            stored => Compression::from_id(stored as u8).unwrap_or(Compression::Off),
        };
        // Replace an unsupported checksum, or `off`, by a supported one. That is safe because each
        // block pointer records its own checksum type.
        let checksum = |stored: u64, fallback| match ChecksumKind::from_id(stored as u8) {
            Some(kind) if kind.is_cryptographic() => kind,
            _ => fallback,
        };
        let most_copies = if self.dir(dataset.phys.dir)?.is_encrypted() { 2 } else { 3 };
        let dedup = number("dedup");
        let plain = checksum(number("checksum"), ChecksumKind::Fletcher4);
        let is_dedup = ![0, 2].contains(&dedup);
        Ok(Settings {
            compression,
            checksum: if is_dedup { checksum(dedup, ChecksumKind::Sha256) } else { plain },
            copies: number("copies").clamp(1, most_copies) as u8,
            redundant_from: match number("redundant_metadata") {
                1 => 2,
                2 | 3 => u8::MAX,
                _ => 1,
            },
            is_read_only: number("readonly") != 0 || dataset.is_snapshot(),
            is_snapshot: dataset.is_snapshot(),
            sync: [SyncMode::Standard, SyncMode::Always, SyncMode::Disabled]
                .get(number("sync") as usize)
                .copied()
                .unwrap_or(SyncMode::Standard),
            favours_latency: number("logbias") == 0,
            caching: match number("primarycache") {
                0 => Caching::None,
                1 => Caching::Metadata,
                _ => Caching::All,
            },
            reads_ahead: number("prefetch") == 2,
            dedup: is_dedup,
            dedup_verify: dedup & VERIFY != 0,
            small_block: number("special_small_blocks") as usize,
            has_device: number("volmode") != 3
                && (!dataset.is_snapshot() || number("snapdev") == 1),
            has_partitions: number("volmode") != 2,
            owner: self.resolve(id, "zublk:owner", true).and_then(|(value, _)| value.as_string()),
        })
    }
}
