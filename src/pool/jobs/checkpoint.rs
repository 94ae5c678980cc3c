//! The checkpoint: a saved uberblock, and the freed space that it still needs.
//!
//! Invariants:
//! - A block born by the checkpoint's txg is not freed. It stays allocated in its
//!   metaslab, and is listed in its vdev's checkpoint map. That holds from the first
//!   free of the txg that saves the uberblock.
//! - A map's entries are all frees, and none crosses into another metaslab.
//! - The feature is active with the uberblock while the checkpoint exists, and
//!   without it while the maps are being freed, each from its end.
//! - A rewind makes the saved uberblock the newest before it writes anything else,
//!   since what the checkpoint had free holds the state that is being given up.

use std::collections::BTreeMap;

use super::Job;
use crate::error::{Context, Result, damaged, refuse};
use crate::format::feature::Feature;
use crate::format::space_map::{self as format, Action};
use crate::format::uberblock::{MAGIC, Uberblock};
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{DIRECTORY, Mos, Writer, space_map, zap};
use crate::pool::api::{Activity, ActivityKind, CheckpointStatus, Reply};
use crate::pool::engine::Engine;
use crate::pool::inspect::Census;
use crate::pool::report::Report;
use crate::runtime;
use crate::space::{MetaslabId, Prices};
use crate::vdev::{Class, Extent, Top, Tree, key, labels};

const SAVED: &str = "com.delphix:zpool_checkpoint";
const MAP: &str = "com.delphix:pool_checkpoint_sm";
/// Without `spacemap_v2`, an entry's offset has this many bits.
const NARROW_OFFSET_BITS: u8 = 47;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Absent,
    Exists {
        txg: Txg,
        time: u64,
    },
    Discarding {
        /// What there was to free when the discard began, or was taken up again.
        total: u64,
    },
}

#[derive(Clone, Copy)]
struct Map {
    object: ObjectId,
    bytes: u64,
}

#[derive(Default)]
pub(super) struct Checkpoint {
    state: State,
    maps: BTreeMap<VdevId, Map>,
    /// Kept in this txg, and in no map yet.
    unwritten: BTreeMap<MetaslabId, RangeSet>,
}

async fn saved(mos: &Mos) -> Result<Option<Uberblock>> {
    let words = mos.get_words(DIRECTORY, SAVED).await?;
    let saved = words.map(|words| Uberblock::from_words(&words));
    if saved.as_ref().is_some_and(|saved| {
        saved.magic != MAGIC || saved.txg != saved.checkpoint_txg || saved.txg >= mos.root.birth()
    }) {
        damaged!("the checkpoint's uberblock is not valid");
    }
    Ok(saved)
}

/// The uberblock that the checkpoint saved.
pub(in crate::pool) async fn rewind_target(mos: &Mos) -> Result<Uberblock> {
    match saved(mos).await? {
        Some(saved) => Ok(saved),
        None => refuse!("the pool has no checkpoint to rewind to"),
    }
}

/// Gives up all that came after the checkpoint, whose vdevs `tree` has. Returns the pool's new
/// uberblock, which keeps its `checkpoint_txg`: its logs may lead into the time that was given up.
pub(in crate::pool) async fn rewind(
    tree: &Tree,
    saved: &Uberblock,
    newest: Txg,
) -> Result<Uberblock> {
    if saved.checkpoint_txg != saved.txg {
        refuse!("the newest txg is damaged; import with -F alone first, then export and rewind");
    }
    let timestamp = runtime::unix_time();
    let uberblock = Uberblock { txg: newest + 1, timestamp, ..saved.clone() };
    labels::commit(tree, &uberblock, None, uberblock.mmp_delay != 0).await?;
    Ok(uberblock)
}

fn zap_of(top: &Top) -> Result<ObjectId> {
    match top.node.object(key::TOP_ZAP) {
        Some(zap) => Ok(zap),
        None => damaged!("{} has no ZAP", top.name()),
    }
}

fn extent_of(top: &Top, entry: format::Entry) -> Result<Extent> {
    if entry.action != Action::Free {
        damaged!("the checkpoint map of {} allocates", top.name());
    }
    Ok(Extent::new(top.id, entry.offset..entry.offset + entry.length))
}

impl Checkpoint {
    fn bytes(&self) -> u64 {
        self.maps.values().fold(0, |sum, map| sum.saturating_add(map.bytes))
    }
}

impl Job for Checkpoint {
    async fn load(engine: &mut Engine) -> Result<()> {
        let (mos, mut checkpoint) = (&engine.dsl.mos, Self::default());
        if mos.features.is_active(Feature::ZpoolCheckpoint) {
            for top in mos.store.tree().concrete() {
                if let Some(zap) = top.node.object(key::TOP_ZAP)
                    && let Some(object) = mos.get_object(zap, MAP).await?
                {
                    let bytes = space_map::header(mos, object).await?.allocated.unsigned_abs();
                    checkpoint.maps.insert(top.id, Map { object, bytes: bytes.min(top.asize) });
                }
            }
            checkpoint.state = match saved(mos).await? {
                Some(saved) => State::Exists { txg: saved.txg, time: saved.timestamp },
                None => State::Discarding { total: checkpoint.bytes() },
            };
        }
        engine.jobs.checkpoint = checkpoint;
        Ok(())
    }

    fn is_due(engine: &Engine) -> bool {
        matches!(engine.jobs.checkpoint.state, State::Discarding { .. })
    }

    async fn step(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        if !Self::is_due(engine) {
            return Ok(());
        }
        if let Some((&vdev, &map)) = engine.jobs.checkpoint.maps.first_key_value() {
            let top = writer.tree.top(vdev)?;
            let freed = engine.free_map_tail(writer.txg, top, map).await;
            freed.at(|| format!("the checkpoint map of {}", top.name()))?;
        }
        if engine.jobs.checkpoint.maps.is_empty() {
            engine.dsl.mos.decrement(Feature::ZpoolCheckpoint).await?;
            engine.jobs.checkpoint.state = State::Absent;
            engine.note("spa discard checkpoint", "finished");
        }
        Ok(())
    }

    async fn end_pass(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        let (checkpoint, mos) = (&mut engine.jobs.checkpoint, &mut engine.dsl.mos);
        for (id, ranges) in std::mem::take(&mut checkpoint.unwritten) {
            let top = writer.tree.top(id.vdev)?;
            let object = match checkpoint.maps.get(&id.vdev) {
                Some(map) => map.object,
                None => {
                    let object = space_map::create(mos).await?;
                    mos.set_word(zap_of(top)?, MAP, object.0).await?;
                    object
                }
            };
            let entries = space_map::entries(ranges.iter().map(|range| (Action::Free, range)), 0);
            let phys = space_map::append(mos, object, top.ashift, entries).await?;
            checkpoint.maps.insert(id.vdev, Map { object, bytes: phys.allocated.unsigned_abs() });
        }
        Ok(())
    }

    fn report(engine: &Engine, report: &mut Report) {
        let checkpoint = &engine.jobs.checkpoint;
        for (vdev, space) in &mut report.spaces {
            space.checkpoint = engine.checkpoint_space_of(*vdev);
        }
        let space = checkpoint.bytes();
        report.status.checkpoint = match checkpoint.state {
            State::Absent => None,
            State::Exists { time, .. } => {
                Some(CheckpointStatus { is_discarding: false, created: time, space })
            }
            State::Discarding { total } => {
                let (kind, done) = (ActivityKind::Discard, total.saturating_sub(space));
                let is_going = engine.store.is_writable();
                report.status.activities.extend(is_going.then_some(Activity { kind, done, total }));
                Some(CheckpointStatus { is_discarding: true, created: 0, space })
            }
        };
    }

    async fn audit(engine: &Engine, census: &mut Census) -> Result<()> {
        let tree = engine.store.tree();
        for (&vdev, map) in &engine.jobs.checkpoint.maps {
            let (top, dnode) = (tree.top(vdev)?, engine.dsl.mos.dnode(map.object).await?);
            let mut listed = 0u64;
            let read = space_map::read(&engine.store, &dnode, top.ashift, |entry| {
                listed = listed.saturating_add(entry.length);
                let extent = extent_of(top, entry)?;
                engine.books.space.borrow().locate(extent).map(|_| census.occupy(extent))
            });
            read.await.at(|| format!("the checkpoint map of {}", top.name()))?;
            if listed != map.bytes {
                census.fault(format!(
                    "the checkpoint map of {} says that it holds {} bytes, but lists {listed}",
                    top.name(),
                    map.bytes
                ));
            }
        }
        Ok(())
    }
}

impl Engine {
    pub async fn checkpoint(&mut self) -> Result<Reply> {
        let features = &self.dsl.mos.features;
        features.require(Feature::ZpoolCheckpoint)?;
        if self.store.tree().concrete().any(|top| top.asize >> top.ashift >> NARROW_OFFSET_BITS > 0)
        {
            features.require(Feature::SpacemapV2)?;
        }
        self.check_no_checkpoint("take a checkpoint")?;
        if self.is_removing() {
            refuse!("cannot take a checkpoint while a vdev is being removed; wait, or stop that");
        }
        if self.dsl.available(self.dsl.root) == 0 {
            refuse!("the pool is full, and under a checkpoint nothing could be freed");
        }
        self.check_room_to_grow()?;
        // The checkpoint has every write so far, but not its own record in the history.
        let caller = self.caller.take();
        self.commit().await?;
        self.check_writable()?;
        self.caller = caller;
        let saved = Uberblock { checkpoint_txg: self.uberblock.txg, ..self.uberblock.clone() };
        self.jobs.checkpoint.state = State::Exists { txg: saved.txg, time: saved.timestamp };
        self.reckon_space();
        self.commit_with(async |engine, _| {
            engine.note("spa checkpoint", &format!("saved txg {}", saved.txg));
            engine.dsl.mos.set(DIRECTORY, SAVED, zap::Value::words(&saved.to_words())).await?;
            engine.dsl.mos.increment(Feature::ZpoolCheckpoint).await
        })
        .await?;
        let is_reserved = self.dsl.dirs.keys().any(|&dir| self.dsl.refreservation(dir) > 0);
        let remark =
            "Until the checkpoint is discarded, even a reserved volume can run out of space.";
        Ok(Reply::Done(Vec::from_iter(is_reserved.then(|| remark.into()))))
    }

    pub async fn discard_checkpoint(&mut self) -> Result<Reply> {
        match self.jobs.checkpoint.state {
            State::Absent => refuse!("the pool has no checkpoint"),
            State::Discarding { .. } => refuse!("the checkpoint is already being discarded"),
            State::Exists { .. } => self.check_writable()?,
        }
        // As at its making, the state changes before the txg's first free.
        self.jobs.checkpoint.state = State::Discarding { total: self.jobs.checkpoint.bytes() };
        self.commit_with(async |engine, _| {
            engine.note("spa discard checkpoint", "started");
            engine.dsl.mos.unset(DIRECTORY, SAVED).await
        })
        .await?;
        Ok(Reply::Done(Vec::new()))
    }

    /// Frees what the last blocks of a map list, and then the map if that was all.
    async fn free_map_tail(&mut self, txg: Txg, top: &Top, Map { object, .. }: Map) -> Result<()> {
        let mos = &mut self.dsl.mos;
        let mut phys = space_map::header(mos, object).await?;
        let dnode = mos.dnode(object).await?.into_owned();
        let block_size = dnode.block_size as u64;
        phys.length =
            phys.length.min(dnode.max_block.0.saturating_add(1).saturating_mul(block_size));
        // Each word of the map becomes an entry in another.
        let per_byte = Prices(&mos.store.tree()).entries(1).div_ceil(8).max(1);
        let wanted = self.pipeline.limits.discarded_map_bytes * per_byte;
        let bytes = self.pipeline.depot.reserve.grant(txg, wanted).div_ceil(per_byte);
        if bytes == 0 {
            return Ok(());
        }
        let start = phys.length.saturating_sub(bytes) / block_size * block_size;
        let freed = mos.read(object, start, phys.length - start).await.and_then(|tail| {
            format::decode(&tail, top.ashift).try_for_each(|entry| {
                let extent = extent_of(top, entry?)?;
                phys.allocated = phys.allocated.saturating_add_unsigned(extent.length);
                self.books.space.borrow_mut().record(txg, Action::Free, extent)
            })
        });
        match freed {
            Err(error) if error.may_pass() => return Err(error),
            // Otherwise no txg could ever be committed again.
            Err(error) => log::error!("some of the checkpoint's space is leaked: {error}"),
            Ok(()) => {}
        }
        phys.length = start;
        let maps = &mut self.jobs.checkpoint.maps;
        if start > 0 {
            maps.insert(top.id, Map { object, bytes: phys.allocated.unsigned_abs() });
            return mos.set_bonus(object, &phys.to_bytes()).await;
        }
        maps.remove(&top.id);
        mos.unset(zap_of(top)?, MAP).await?;
        space_map::free(mos, object).await
    }

    /// Refuses `action` while there is a checkpoint.
    pub fn check_no_checkpoint(&self, action: &str) -> Result<()> {
        let pool = self.config.name();
        match self.jobs.checkpoint.state {
            State::Absent => Ok(()),
            State::Exists { .. } => refuse!(
                "cannot {action} while the pool has a checkpoint; 'zublk pool checkpoint -d {pool}' discards it"
            ),
            State::Discarding { .. } => refuse!(
                "cannot {action} until the checkpoint is discarded; 'zublk pool wait -t discard {pool}' waits for that"
            ),
        }
    }

    pub fn checkpoint_txg(&self) -> Option<Txg> {
        match self.jobs.checkpoint.state {
            State::Exists { txg, .. } => Some(txg),
            _ => None,
        }
    }

    /// Takes over a freed range that the checkpoint still needs.
    pub fn keep_for_checkpoint(&mut self, extent: Extent, birth: Txg) -> bool {
        let checkpoint = &mut self.jobs.checkpoint;
        if !matches!(checkpoint.state, State::Exists { txg, .. } if birth <= txg) {
            return false;
        }
        let Ok(id) = self.books.space.borrow().locate(extent) else { return false };
        checkpoint.unwritten.entry(id).or_default().insert(extent.range());
        true
    }

    /// The bytes of a vdev that only the checkpoint needs.
    pub fn checkpoint_space_of(&self, vdev: VdevId) -> u64 {
        self.jobs.checkpoint.maps.get(&vdev).map_or(0, |map| map.bytes)
    }

    /// What the checkpoint takes from the space that datasets may use.
    pub fn checkpoint_space(&self) -> u64 {
        let tree = self.store.tree();
        let normal = tree.concrete().filter(|top| top.class() == Class::Normal);
        normal.map(|top| top.deflate(self.checkpoint_space_of(top.id))).sum()
    }
}
