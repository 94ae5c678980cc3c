//! Removal by rewriting, for pools in which no mapping can do. It leaves a hole.
//!
//! The vdev's blocks are found and read between commits, a stage at a time, and
//! the next commit gives them new places. Only a head's own blocks can move, so
//! anything else that is on the vdev pins it.
//!
//! Invariants:
//! - To OpenZFS the vdev only takes no new blocks. It never sees a removal, which
//!   it would try to finish with a mapping.
//! - The vdev goes only when its space maps are empty, whatever the walk has found.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::plan::obstacle_to_mapping;
use super::queue::Verdict;
use super::relocate::{Stray, relocate};
use super::tour::{self, Tour};
use super::worker::batch_size;
use super::{Leaver, Running};
use crate::dataset::{Bucket, Dsl, field, zvol};
use crate::error::{Error, Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::Dnode;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg, VdevId};
use crate::object::{Ledger, Objects, Usage, Writer};
use crate::pool::engine::Engine;
use crate::runtime::{self, Buffer, join_bounded};
use crate::space::MetaslabId;
use crate::units::format_size;
use crate::vdev::{Effort, key};
use crate::volume::{Pipeline, Volume};

const WIDTH: usize = 32;
/// How long the search for one stage may hold a commit up.
const SEARCH_TIME: Duration = Duration::from_millis(100);
/// Tours in a row that may end with nothing gained. Freed space returns after three txgs.
const IDLE_TOURS: u32 = 6;
/// Tours, a second apart, before a block that gives read errors counts as lost.
const READ_TOURS: u32 = 4;

/// Why a block cannot move.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pin {
    Snapshot,
    Dedup,
    Sealed,
    Files,
    Unreadable,
}

#[derive(Default)]
struct Pins(BTreeMap<Pin, BTreeSet<ObjectId>>);

impl Pin {
    /// Of all a dataset's blocks, or of some of them.
    async fn of_dataset(dsl: &Dsl, id: ObjectId) -> Option<Self> {
        let dataset = dsl.datasets.get(&id)?;
        if dataset.is_snapshot() {
            return Some(Self::Snapshot);
        }
        if dsl.dir_of(id).ok()?.is_encrypted() {
            return Some(Self::Sealed);
        }
        // What a block is charged changes with its vdev, and so would its owner's quota accounts.
        let objects = Objects::open(dsl.mos.store.clone(), dataset.phys.root).await.ok()?;
        (!objects.phys.accounting.is_empty()).then_some(Self::Files)
    }

    fn of_block(of_dataset: Option<Self>, pointer: &BlockPointer) -> Option<Self> {
        let owned =
            [ObjectType::PLAIN_FILE_CONTENTS, ObjectType::DIRECTORY_CONTENTS, ObjectType::SA];
        match of_dataset {
            Some(Self::Snapshot | Self::Sealed) => of_dataset,
            Some(Self::Files) if owned.contains(&pointer.object_type()) => of_dataset,
            _ if pointer.is_dedup() => Some(Self::Dedup),
            _ if pointer.checksum_kind().is_ok_and(|kind| !kind.is_supported()) => {
                Some(Self::Sealed)
            }
            _ => None,
        }
    }

    /// What stands before and after the datasets' names.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Snapshot => ("snapshots keep blocks on it", "destroy them"),
            Self::Dedup => {
                ("it has deduplicated blocks of", "set dedup=off and run 'zublk vol rewrite'")
            }
            Self::Sealed => (
                "it has blocks that are encrypted, or have skein or edonr checksums, of",
                "copy them anew under OpenZFS",
            ),
            Self::Files => (
                "it has files, whose quota accounts only OpenZFS can keep, of",
                "copy them anew under OpenZFS",
            ),
            Self::Unreadable => (
                "no good copy is left of some blocks of",
                "bring back any member that is away, or overwrite or destroy the damaged data; --accept-data-loss goes on without lost data, but not without lost metadata",
            ),
        }
    }
}

impl Pins {
    fn add(&mut self, pin: Pin, dataset: ObjectId) {
        self.0.entry(pin).or_default().insert(dataset);
    }

    /// Whether the vdev cannot be emptied. What is unreadable may have nothing to do with it.
    fn is_final(&self) -> bool {
        self.0.keys().any(|&pin| pin != Pin::Unreadable)
    }

    fn describe(&self, engine: &Engine, vdev: VdevId) -> Option<String> {
        let reasons = self.0.iter().map(|(pin, datasets)| {
            let (before, advice) = pin.words();
            format!("{before}: {} ({advice})", tour::list(&engine.dsl, datasets))
        });
        let reasons = reasons.reduce(|all, next| format!("{all}; {next}"))?;
        let cause = obstacle_to_mapping(&engine.store.tree()).map(|cause| format!(", as {cause}"));
        let (name, cause) = (engine.vdev_name(vdev), cause.unwrap_or_default());
        Some(format!(
            "{name} can leave only if all of its blocks are rewritten{cause}, but {reasons}"
        ))
    }
}

pub struct Evacuation {
    pub start_time: u64,
    pub total: u64,
    tour: Tour,
    pins: Pins,
    /// What the vdev held when this tour began, and how many tours have not lessened that.
    held: u64,
    idle_tours: u32,
    /// For the next commit to move.
    strays: BTreeMap<ObjectId, Vec<Stray>>,
    /// When the rate allows the next stage.
    next_stage: Duration,
    /// Whether the engine is to be roused for that once this txg is committed.
    wants_turn: bool,
    /// The volumes' new trees, for when this txg is committed.
    changed: Vec<(Arc<Volume>, Dnode)>,
}

impl Evacuation {
    pub fn is_due(&self) -> bool {
        self.wants_turn
    }

    pub fn settle(&mut self, dsl: &Dsl, mos_root: BlockPointer, pipeline: &Arc<Pipeline>) {
        self.changed.drain(..).for_each(|(volume, data)| volume.set_committed(data));
        self.tour.settle(dsl, mos_root);
        if std::mem::take(&mut self.wants_turn) {
            let (pipeline, due) = (pipeline.clone(), self.next_stage);
            // The engine tends its jobs before it commits.
            let rouse = async move {
                runtime::sleep_until(due).await;
                pipeline.request_commit(pipeline.gate.open());
            };
            runtime::spawn(rouse).detach();
        }
    }
}

impl Engine {
    /// A tour that skips what is older than the vdev, unless mappings may lead there.
    fn tour_of(&self, vdev: VdevId) -> Result<Tour> {
        let tree = self.store.tree();
        let has_mappings = tree.tops.iter().any(|top| top.node.mapping.is_some());
        let added =
            Txg(if has_mappings { 0 } else { tree.top(vdev)?.node.number(key::CREATE_TXG) });
        Ok(Tour::new(&self.dsl, self.uberblock.root, added - 1))
    }

    /// Refuses what is known to pin a vdev. The datasets that change meanwhile are judged later.
    pub(super) async fn check_pins(&mut self, vdev: VdevId) -> Result<()> {
        let mut suspects = BTreeMap::new();
        for &id in self.dsl.datasets.keys() {
            suspects.extend(Pin::of_dataset(&self.dsl, id).await.map(|pin| (id, pin)));
        }
        let (mut tour, store, limits) =
            (self.tour_of(vdev)?, self.store.clone(), self.pipeline.limits);
        tour.retain(|id| suspects.contains_key(&id));
        let search = async move {
            let mut pins = Pins::default();
            while let Some(leg) = tour.current() {
                let stage = leg.walk(&store, vdev, u64::MAX, &limits).await;
                tour.advance(&stage);
                let of_dataset = suspects.get(&leg.dataset).copied();
                let mut readable = stage.found.iter().filter(|visit| visit.error.is_none());
                if let Some(pin) =
                    readable.find_map(|visit| Pin::of_block(of_dataset, &visit.pointer))
                {
                    pins.add(pin, leg.dataset);
                    tour.retain(|id| id != leg.dataset);
                }
            }
            Ok(pins)
        };
        match self.survey(search).await?.describe(self, vdev) {
            Some(reasons) => refuse!("{reasons}"),
            None => Ok(()),
        }
    }

    /// No lease and no log may be left on the vdev.
    pub(super) async fn begin_evacuation(&mut self, vdev: VdevId) -> Result<()> {
        // A livelist names blocks that are long freed, and goes with any edit of its clone.
        self.commit_with(async |engine, writer| {
            let listed =
                engine.dsl.dirs.values().filter(|dir| dir.fields.contains_key(field::LIVELIST));
            for head in listed.map(|dir| dir.phys.head).collect::<Vec<_>>() {
                engine.dsl.edit_objset(writer, head, async |_, _, _| Ok(())).await?;
            }
            Ok(())
        })
        .await?;
        let total = self.books.space.borrow().allocated(vdev);
        self.jobs.removal.running = Some(Running::Evacuation(Box::new(Evacuation {
            start_time: runtime::unix_time(),
            total,
            tour: self.tour_of(vdev)?,
            pins: Pins::default(),
            held: total,
            idle_tours: 0,
            strays: BTreeMap::new(),
            next_stage: Duration::ZERO,
            wants_turn: false,
            changed: Vec::new(),
        })));
        Ok(())
    }

    /// Finds and reads the blocks that the next commit moves.
    pub(super) async fn tend_evacuation(&mut self, leaver: Leaver) -> Result<Verdict> {
        let (start, rate) = (runtime::now(), self.jobs.removal.rate.clone());
        let held = self.books.space.borrow().allocated(leaver.vdev);
        let Some(evacuation) = self.jobs.removal.evacuation() else { return Ok(Verdict::Continue) };
        if held == 0 {
            return Ok(Verdict::Release);
        }
        if evacuation.wants_turn || start < evacuation.next_stage {
            return Ok(Verdict::Continue);
        }
        if self.dsl.available(self.dsl.root) == 0 {
            let left = format_size(held);
            return Ok(Verdict::Stop(format!(
                "the other vdevs are full, with {left} left to move"
            )));
        }
        if evacuation.tour.current().is_none() {
            return self.end_tour(leaver.vdev, held).await;
        }
        let (store, tree) = (&self.store, self.store.tree());
        let (budget, mut bytes) = (batch_size(&rate), 0);
        while let Some(leg) = evacuation.tour.current()
            && bytes < budget
            && runtime::now() < start + SEARCH_TIME
        {
            let mut stage =
                leg.walk(store, leaver.vdev, budget - bytes, &self.pipeline.limits).await;
            evacuation.tour.advance(&stage);
            let of_dataset = Pin::of_dataset(&self.dsl, leg.dataset).await;
            stage.found.retain(|visit| {
                let pin = visit.error.as_ref().map(|_| Pin::Unreadable);
                let pin = pin.or_else(|| Pin::of_block(of_dataset, &visit.pointer));
                pin.map(|pin| evacuation.pins.add(pin, leg.dataset)).is_none()
            });
            // The rest of the tour only looks for more to name.
            if evacuation.pins.is_final() {
                continue;
            }
            let reads = stage.found.iter().map(async |visit| match visit.place.level {
                0 => store
                    .read_stored(&tree, &visit.pointer, Effort::Normal)
                    .await
                    .map(|(stored, _)| Some(stored)),
                _ => Ok(None),
            });
            let reads = join_bounded(WIDTH, reads).await;
            if reads.iter().any(Result::is_err) && !tree.top(leaver.vdev)?.answers().await {
                let name = tree.top(leaver.vdev)?.name();
                return Ok(Verdict::Stop(format!("too few members of {name} answer to read it")));
            }
            for (visit, read) in stage.found.iter().zip(reads) {
                let (place, pointer) = (visit.place, visit.pointer);
                let stored = read.unwrap_or_else(|error| {
                    store.report(place, pointer.birth());
                    let is_lost = match error.root() {
                        Error::Io(_) => evacuation.idle_tours + 1 >= READ_TOURS,
                        error => !error.may_pass(),
                    };
                    if !(leaver.accepts_loss && is_lost) || pointer.object_type().is_metadata() {
                        evacuation.pins.add(Pin::Unreadable, leg.dataset);
                        return None;
                    }
                    // It goes on failing its checksum at the new place.
                    Some(Buffer::zeroed(pointer.psize()))
                });
                bytes += pointer.psize() as u64;
                if stored.is_some() || place.level != 0 {
                    evacuation.strays.entry(leg.dataset).or_default().push(Stray {
                        place,
                        pointer,
                        stored,
                    });
                }
            }
        }
        let microseconds = (bytes * 1_000_000).checked_div(rate.get()).unwrap_or(0);
        evacuation.next_stage = start + Duration::from_micros(microseconds);
        evacuation.wants_turn = true;
        Ok(Verdict::Continue)
    }

    /// Something is left on the vdev. Another tour finds what moved or had no room meanwhile.
    async fn end_tour(&mut self, vdev: VdevId, held: u64) -> Result<Verdict> {
        let is_reclaiming = self.dsl.is_reclaiming().await?;
        if let Some(Running::Evacuation(evacuation)) = &self.jobs.removal.running
            && (evacuation.pins.is_final()
                || (held == evacuation.held && evacuation.idle_tours >= READ_TOURS - 1))
            && let Some(reasons) = evacuation.pins.describe(self, vdev)
        {
            return Ok(Verdict::Stop(reasons));
        }
        if is_reclaiming {
            return Ok(Verdict::Continue);
        }
        let tour = Tour::new(&self.dsl, self.uberblock.root, Txg(0));
        let Some(evacuation) = self.jobs.removal.evacuation() else { return Ok(Verdict::Continue) };
        evacuation.idle_tours = if held < evacuation.held { 0 } else { evacuation.idle_tours + 1 };
        if evacuation.idle_tours == IDLE_TOURS {
            return Ok(Verdict::Stop(format!(
                "{} is left on it, for which the other vdevs have no room, or which nothing points to; 'zublk inspect check' finds the latter",
                format_size(held)
            )));
        }
        if !std::mem::take(&mut evacuation.pins).0.is_empty() {
            evacuation.next_stage = runtime::now() + Duration::from_secs(1);
        }
        (evacuation.tour, evacuation.held, evacuation.wants_turn) = (tour, held, true);
        Ok(Verdict::Continue)
    }

    pub(super) async fn step_evacuation(&mut self, writer: &mut Writer) -> Result<()> {
        let Some(evacuation) = self.jobs.removal.evacuation() else { return Ok(()) };
        evacuation.tour.follow(&self.dsl.events);
        let strays = std::mem::take(&mut evacuation.strays);
        // A head must not change after its snapshot in one txg. The next tour finds these again.
        if !self.dsl.events.is_empty() {
            return Ok(());
        }
        for (id, strays) in strays {
            if id == ObjectId::NONE {
                self.relocate_in_mos(writer, strays).await?;
                continue;
            }
            let (small_block, volume) =
                (self.dsl.settings(id)?.small_block, self.volumes.get(&id).cloned());
            let edited = self.dsl.edit_objset(writer, id, async |objects, writer, ledger| {
                relocate(objects, writer, ledger, small_block, strays).await?;
                let Some(volume) = volume else { return Ok(None) };
                Ok(Some((volume, objects.dnode(zvol::DATA).await?.into_owned())))
            });
            let changed = edited.await?;
            if let Some(evacuation) = self.jobs.removal.evacuation() {
                evacuation.changed.extend(changed);
            }
        }
        Ok(())
    }

    async fn relocate_in_mos(&mut self, writer: &mut Writer, strays: Vec<Stray>) -> Result<()> {
        let objects: BTreeSet<_> =
            strays.iter().map(|stray| ObjectId(stray.place.object)).collect();
        let mut ledger = Ledger::for_mos();
        relocate(&mut self.dsl.mos, writer, &mut ledger, 0, strays).await?;
        let killed = ledger.killed.iter().map(|pointer| Usage::of(&writer.tree, pointer));
        let change = killed.fold(ledger.born, |sum, usage| sum - usage);
        self.dsl.charge(self.dsl.special_dir("$MOS")?, Bucket::Head, change)?;
        writer.freed.extend(ledger.killed);
        writer.obsolete.extend(ledger.remapped);
        // The books keep each space map's dnode, and take it up again only after a flush.
        for top in writer.tree.concrete() {
            for id in (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index }) {
                if self.books.map_of(id).is_some_and(|(map, _)| objects.contains(&map)) {
                    self.maps.flush(&self.books, &mut self.dsl.mos, writer.txg, id).await?;
                }
            }
        }
        Ok(())
    }
}
