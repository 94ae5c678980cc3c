//! What a `fast_dedup` table has beside its ZAPs: a directory of its own, and a log.

use super::log::Log;
use super::table::figures;
use crate::error::{Error, Result};
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{DedupEntry, DedupKey, Histogram, Logged};
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::{DIRECTORY, Mos, Objects};

/// The only form that OpenZFS makes: entries with one slot, and a log.
const FORM: [(&str, u64); 2] = [("version", 1), ("flags", 3)];

pub(super) struct FastTable {
    pub kind: ChecksumKind,
    pub directory: ObjectId,
    /// It is made with its first record.
    pub log: Option<Log>,
    /// Of the entries in the log, which the ZAPs' histograms leave out. It is not stored.
    pub histogram: Histogram,
}

fn name(kind: ChecksumKind) -> String {
    format!("DDT-{}", kind.name())
}

impl FastTable {
    fn new(kind: ChecksumKind, directory: ObjectId) -> Self {
        Self { kind, directory, log: None, histogram: Histogram::default() }
    }

    /// Leaves the log to [`Self::load_log`].
    pub async fn load(mos: &Objects, kind: ChecksumKind) -> Result<Option<Self>> {
        let Some(directory) = mos.get_object(DIRECTORY, name(kind)).await? else { return Ok(None) };
        for (key, known) in FORM {
            let found = mos.get_word(directory, key).await?.unwrap_or(0);
            if found != known {
                return Err(Error::Unsupported(format!("a fast_dedup table with {key} {found}")));
            }
        }
        Ok(Some(Self::new(kind, directory)))
    }

    pub async fn load_log(&mut self, mos: &Objects) -> Result<()> {
        self.log = Log::load(mos, self.directory, self.kind).await?;
        let tree = mos.store.tree();
        for (key, logged) in self.log.iter().flat_map(Log::entries) {
            self.histogram.add(&figures(&tree, self.kind, key, &DedupEntry::flat(logged.slot)));
        }
        Ok(())
    }

    pub async fn create(mos: &mut Mos, kind: ChecksumKind) -> Result<Self> {
        // OpenZFS looks for no table in a pool that lacks this.
        mos.directory_zap(DirectoryKey::DdtStatistics, ObjectType::DDT_STATS).await?;
        let directory = mos.create_zap(ObjectType::ZAP_METADATA).await?;
        for (key, value) in FORM {
            mos.set_word(directory, key, value).await?;
        }
        mos.set_word(DIRECTORY, &*name(kind), directory.0).await?;
        mos.increment(Feature::FastDedup).await?;
        Ok(Self::new(kind, directory))
    }

    pub async fn free(self, mos: &mut Mos) -> Result<()> {
        if let Some(log) = self.log {
            log.free(mos, self.directory).await?;
        }
        mos.free(self.directory).await?;
        mos.unset(DIRECTORY, &*name(self.kind)).await?;
        mos.decrement(Feature::FastDedup).await
    }

    pub fn logged(&self) -> impl Iterator<Item = (&DedupKey, &Logged)> {
        self.log.iter().flat_map(Log::entries)
    }

    pub async fn append(
        &mut self,
        mos: &mut Mos,
        txg: Txg,
        key: DedupKey,
        logged: Logged,
    ) -> Result<()> {
        let log = match self.log.take() {
            Some(log) => log,
            None => Log::create(mos, self.directory, self.kind, txg).await?,
        };
        let entry = DedupEntry::flat(logged.slot);
        self.histogram.add(&figures(&mos.store.tree(), self.kind, &key, &entry));
        self.log.insert(log).append(mos, key, logged).await
    }
}
