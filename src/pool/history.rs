//! The pool's history: a prefix that ends with the first command, then a ring.
//!
//! Invariants:
//! - A record is its length and a native nvlist. The ring's first and next offsets
//!   are logical: they only grow, and each lies between two records.
//! - A command's record is stored in the txg that the command commits.
//! - A damaged history stops no commit and no command.

use std::ops::{Range, RangeInclusive};

use crate::dataset::{Dsl, Event};
use crate::disk::Host;
use crate::error::{Result, damaged};
use crate::format::key::{DirectoryKey, HistoryKey};
use crate::format::nvlist::NvList;
use crate::format::object_type::ObjectType;
use crate::format::pool_state::HistoryPhys;
use crate::format::uberblock::FEATURES_VERSION;
use crate::format::{ObjectId, Txg, words};
use crate::object::{DIRECTORY, Objects};
use crate::pool::api::HistoryRecord;
use crate::runtime;
use crate::vdev::Class;

const BLOCK_SIZE: usize = 128 << 10;
/// The history takes a thousandth of the pool, within these bounds.
const SIZES: RangeInclusive<u64> = 128 << 10..=1 << 30;
/// Longer texts are cut. OpenZFS has the same limit.
const MAX_TEXT: usize = 8 << 10;
const MAX_RECORD: u64 = 16 << 20;
/// A listing has the prefix, and as many of the newest records as take this much on disk.
const MAX_LISTED: u64 = 16 << 20;

/// Who asked, for the pool's history.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub command_line: String,
    pub user: u64,
}

struct Ring {
    id: ObjectId,
    phys: HistoryPhys,
}

impl Ring {
    async fn open(mos: &Objects) -> Result<Option<Self>> {
        let Some(id) = mos.get_object(DIRECTORY, DirectoryKey::History).await? else {
            return Ok(None);
        };
        let phys = HistoryPhys::from_bytes(&mos.bonus(id, ObjectType::SPA_HISTORY_OFFSETS).await?);
        let is_sound = phys.create_length < phys.physical_end
            && phys.physical_end <= *SIZES.end()
            && (phys.create_length..=phys.end).contains(&phys.begin)
            && phys.end - phys.begin <= phys.physical_end - phys.create_length
            && phys.end < 1 << 63;
        if !is_sound {
            damaged!("the history's offsets contradict each other");
        }
        Ok(Some(Self { id, phys }))
    }

    async fn create(mos: &mut Objects, size: u64) -> Result<Self> {
        let bonus = (ObjectType::SPA_HISTORY_OFFSETS, HistoryPhys::SIZE);
        let id = mos.create(ObjectType::SPA_HISTORY, BLOCK_SIZE, bonus).await?;
        let phys = HistoryPhys { physical_end: size, ..HistoryPhys::default() };
        mos.set_bonus(id, &phys.to_bytes()).await?;
        mos.set_word(DIRECTORY, DirectoryKey::History, id.0).await?;
        Ok(Self { id, phys })
    }

    fn capacity(&self) -> u64 {
        self.phys.physical_end - self.phys.create_length
    }

    /// Where a logical offset is stored, and how many of `length` bytes come before the wrap.
    fn place(&self, offset: u64, length: u64) -> (u64, u64) {
        let prefix = self.phys.create_length;
        let start = offset.checked_sub(prefix).map_or(offset, |on| prefix + on % self.capacity());
        (start, length.min(self.phys.physical_end - start))
    }

    async fn read(&self, mos: &Objects, offset: u64, length: u64) -> Result<Vec<u8>> {
        let (start, first) = self.place(offset, length);
        let mut bytes = mos.read(self.id, start, first).await?;
        bytes.extend(mos.read(self.id, self.phys.create_length, length - first).await?);
        Ok(bytes)
    }

    /// The offset that follows the record at `offset`, which has to end by `limit`.
    async fn skip(&self, mos: &Objects, offset: u64, limit: u64) -> Result<u64> {
        let length = words::get(&self.read(mos, offset, 8).await?, 0);
        if length > MAX_RECORD || offset + 8 + length > limit {
            damaged!("the history has a record of {length} bytes at {offset}");
        }
        Ok(offset + 8 + length)
    }

    async fn append(&mut self, mos: &mut Objects, record: &NvList) -> Result<()> {
        let packed = record.encode_native();
        let bytes = [&(packed.len() as u64).to_le_bytes()[..], &packed].concat();
        let length = bytes.len() as u64;
        let mut phys = self.phys.clone();
        if length >= self.capacity() {
            damaged!("the history has no room for a record of {length} bytes");
        }
        while phys.end - phys.begin + length >= self.capacity() {
            phys.begin = self.skip(mos, phys.begin, phys.end).await?;
            phys.records_lost = phys.records_lost.saturating_add(1);
        }
        let (start, first) = self.place(phys.end, length);
        let (head, tail) = bytes.split_at(first as usize);
        mos.write(self.id, start, head).await?;
        mos.write(self.id, phys.create_length, tail).await?;
        phys.end += length;
        // End the prefix only if that leaves the ring enough room for later records.
        if phys.create_length == 0
            && record.has(HistoryKey::Command)
            && phys.end < phys.physical_end / 2
        {
            (phys.create_length, phys.begin) = (phys.end, phys.end);
        }
        self.phys = phys;
        mos.set_bonus(self.id, &self.phys.to_bytes()).await
    }

    async fn list_part(
        &self,
        mos: &Objects,
        part: Range<u64>,
        records: &mut Vec<HistoryRecord>,
    ) -> Result<()> {
        if part.end - part.start > MAX_LISTED {
            records.push(remark("older records are not listed"));
        }
        let mut offset = part.start;
        while offset < part.end {
            let next = self.skip(mos, offset, part.end).await?;
            if part.end - offset <= MAX_LISTED {
                let bytes = self.read(mos, offset + 8, next - offset - 8).await?;
                records.push(match NvList::decode(&bytes) {
                    Ok(record) => describe(&record),
                    Err(error) => remark(&format!("a record is damaged: {error}")),
                });
            }
            offset = next;
            runtime::yield_now().await;
        }
        Ok(())
    }

    async fn list(&self, mos: &Objects) -> Vec<HistoryRecord> {
        let mut records = Vec::new();
        for part in [0..self.phys.create_length, self.phys.begin..self.phys.end] {
            if let Err(error) = self.list_part(mos, part, &mut records).await {
                records.push(remark(&format!("records are missing here: {error}")));
            }
        }
        records
    }
}

/// A placeholder in a listing for records that are missing or damaged.
fn remark(text: &str) -> HistoryRecord {
    describe(&NvList::new().with(HistoryKey::Command, format!("({text})")))
}

fn describe(record: &NvList) -> HistoryRecord {
    let detail = record.string(HistoryKey::EventText).unwrap_or_default();
    let text = if let Some(command) = record.string(HistoryKey::Command) {
        command.into()
    } else if let Some(name) = record.string(HistoryKey::EventName) {
        let dataset = record.string(HistoryKey::DatasetName).zip(record.u64(HistoryKey::DatasetId));
        let dataset = dataset.map(|(name, id)| format!(" {name} ({id})")).unwrap_or_default();
        format!("{name}{dataset} {detail}").trim_end().into()
    } else if let Some(name) = record.string(HistoryKey::Ioctl) {
        format!("ioctl {name}")
    } else if let Some(number) = record.u64(HistoryKey::EventNumber) {
        format!("event {number} {detail}")
    } else {
        "a record of an unknown kind".into()
    };
    HistoryRecord {
        time: record.u64(HistoryKey::Time).unwrap_or(0),
        text,
        is_internal: !record.has(HistoryKey::Command),
        txg: record.u64(HistoryKey::Txg).map(Txg),
        user: record.u64(HistoryKey::User),
        host: record.string(HistoryKey::Host).map(String::from),
    }
}

fn cut(text: &str) -> &str {
    let end = (0..=text.len().min(MAX_TEXT)).rfind(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or(0)]
}

fn internal(name: &str, text: &str) -> NvList {
    NvList::new().with(HistoryKey::EventName, name).with(HistoryKey::EventText, cut(text))
}

fn describe_event(dsl: &Dsl, event: &Event) -> NvList {
    let (name, id) = match *event {
        Event::Snapshotted { snapshot, .. } => ("snapshot", snapshot),
        Event::Destroyed { dataset, .. } => {
            return internal("destroy", &format!("dataset {}", dataset.0));
        }
        Event::RolledBack { head } => ("rollback", head),
        Event::Promoted { head, .. } => ("promote", head),
    };
    if !dsl.datasets.contains_key(&id) {
        return internal(name, &format!("dataset {}", id.0));
    }
    internal(name, "")
        .with(HistoryKey::DatasetName, dsl.name(id).as_str())
        .with(HistoryKey::DatasetId, id.0)
}

async fn append(mos: &mut Objects, host: &str, records: Vec<NvList>) -> Result<()> {
    let tree = mos.store.tree();
    let mut ring = match Ring::open(mos).await? {
        Some(ring) => ring,
        None => {
            let normal = tree.concrete().filter(|top| top.class() == Class::Normal);
            let size = normal.map(|top| top.asize / 1000).sum::<u64>();
            Ring::create(mos, size.clamp(*SIZES.start(), *SIZES.end())).await?
        }
    };
    for record in records {
        let record =
            record.with(HistoryKey::Time, runtime::unix_time()).with(HistoryKey::Host, cut(host));
        ring.append(mos, &record).await?;
    }
    Ok(())
}

#[derive(Default)]
pub struct History {
    /// Internal records that wait for the next commit.
    notes: Vec<NvList>,
}

impl History {
    /// Stores the notes, the txg's dataset events, and the command of `caller`.
    pub(super) async fn store(
        &mut self,
        dsl: &mut Dsl,
        host: &dyn Host,
        txg: Txg,
        caller: Option<Caller>,
    ) -> Result<()> {
        let mut records = Vec::new();
        if txg == Txg::INITIAL {
            let software = concat!("zublk-", env!("CARGO_PKG_VERSION"));
            let text = format!("pool version {FEATURES_VERSION}; software version {software}");
            records.push(internal("create", &text));
        }
        records.append(&mut self.notes);
        records.extend(dsl.events.iter().map(|event| describe_event(dsl, event)));
        records.iter_mut().for_each(|record| record.set(HistoryKey::Txg, txg.0));
        if let Some(caller) = caller.filter(|it| !it.command_line.is_empty()) {
            records.push(
                NvList::new()
                    .with(HistoryKey::Command, cut(&caller.command_line))
                    .with(HistoryKey::User, caller.user)
                    .with(HistoryKey::Zone, "linux"),
            );
        }
        if records.is_empty() {
            return Ok(());
        }
        match append(&mut dsl.mos, &host.host_name(), records).await {
            Err(error) if !error.is_transient() => {
                log::warn!("cannot write the pool's history: {error}");
                Ok(())
            }
            result => result,
        }
    }

    /// Adds an internal record to the history, in this commit or else the next.
    pub fn log_internal(&mut self, name: &str, text: &str) {
        self.notes.push(internal(name, text));
    }

    pub async fn list(&self, mos: &Objects) -> Result<Vec<HistoryRecord>> {
        match Ring::open(mos).await? {
            Some(ring) => Ok(ring.list(mos).await),
            None => Ok(Vec::new()),
        }
    }
}
