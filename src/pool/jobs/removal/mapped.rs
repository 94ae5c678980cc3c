//! Removal by mapping, in OpenZFS's form, so that either side can finish what the other began.
//!
//! Invariants:
//! - Below the mapping's end, each allocated byte of the source is allocated at
//!   its destination too, and each other mapped byte is counted as obsolete.
//! - `copied` counts the bytes that were mapped, or freed before they were, so it ends at `to_copy`.
//! - Reads go to the source until every block has been verified at its new place.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use smallvec::SmallVec;

use super::copy::{Copier, Progress, still_allocated};
use super::queue::Verdict;
use super::tour::{self, Tour};
use super::verify::Verifier;
use super::worker::Errand;
use super::{Leaver, Removal, Running, obsolete, stored};
use crate::dataset::Dsl;
use crate::error::{Result, damaged};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::feature::Feature;
use crate::format::pool_state::{BirthEntry, MappingEntry, RemovingPhys};
use crate::format::space_map::Action;
use crate::format::{Guid, Txg, VdevId, VdevOffset};
use crate::limits::Limits;
use crate::object::{DIRECTORY, Writer};
use crate::pool::engine::Engine;
use crate::runtime;
use crate::space::MetaslabId;
use crate::vdev::{Class, Extent, Kind, Mapping, Node, Top, Tree, key, labels};

/// How long a copy may wait for its commit.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// Times that the work is taken up again after an error that may pass.
const RETRIES: u32 = 3;

struct Verification {
    verifier: Rc<Verifier>,
    /// Each working member when it began, with the count of the writes that it had lost.
    members: Vec<(Guid, u64)>,
    is_walked: bool,
}

pub struct Mapped {
    pub vdev: VdevId,
    pub mapping: Arc<Mapping>,
    progress: Rc<RefCell<Progress>>,
    verification: Option<Verification>,
    worker: Option<Errand>,
    retries: u32,
}

fn working_members(tree: &Tree, source: VdevId) -> Vec<(Guid, u64)> {
    let tops = tree.concrete().filter(|top| top.id != source && top.class() != Class::Log);
    let members = tops.flat_map(|top| top.node.leaves()).filter(|(_, leaf)| leaf.is_working());
    members.map(|(node, leaf)| (node.guid, leaf.state.losses.load(SeqCst))).collect()
}

/// The vdev that takes the place of `top`.
fn indirect(top: &Top, mapping: Arc<Mapping>, previous: u64) -> Node {
    let mut node = Node {
        class: top.class(),
        mapping: Some(mapping),
        ..Node::new(Kind::Indirect, Vec::new())
    };
    let kept = [
        key::METASLAB_SHIFT,
        key::ASHIFT,
        key::ASIZE,
        key::IS_LOG,
        key::NON_ALLOCATING,
        key::INDIRECT_OBJECT,
        key::INDIRECT_BIRTHS,
        key::CREATE_TXG,
        key::TOP_ZAP,
    ];
    for (name, value) in top.node.config.iter().filter(|(name, _)| kept.contains(name)) {
        node.config.set(name, value.clone());
    }
    node.config.set(key::WHOLE_DISK, 0u64);
    node.config.set(key::METASLAB_ARRAY, 0u64);
    if previous != stored::NO_VDEV {
        node.config.set(key::PREVIOUS_INDIRECT, previous);
    }
    node
}

impl Mapped {
    fn new(vdev: VdevId, mapping: Mapping) -> Self {
        let progress = Rc::new(RefCell::new(Progress::starting_at(mapping.end())));
        let mapping = Arc::new(mapping);
        Self { vdev, mapping, progress, verification: None, worker: None, retries: 0 }
    }

    /// Bytes, once the verification has begun.
    pub fn verified(&self) -> Option<u64> {
        Some(self.verification.as_ref()?.verifier.verified.get())
    }

    pub fn is_due(&self, last_commit: Duration, limits: &Limits) -> bool {
        let waiting = self.progress.borrow().copies.len();
        waiting >= limits.waiting_copies
            || (waiting > 0 && runtime::now() >= last_commit + COMMIT_INTERVAL)
    }

    pub fn settle(&mut self, dsl: &Dsl, mos_root: BlockPointer) {
        if let Some(verification) = &self.verification {
            verification.verifier.tour.borrow_mut().settle(dsl, mos_root);
        }
    }

    /// Whatever went wrong will do so again when the work is taken up.
    pub async fn stop(&mut self) {
        if let Some(worker) = self.worker.take() {
            worker.stop().await;
        }
    }
}

impl Engine {
    pub(super) async fn load_mapped(&mut self) -> Result<()> {
        let (record, tree) = (&self.jobs.removal.record, self.store.tree());
        if record.state != stored::RUNNING {
            return Ok(());
        }
        let Some(top) = tree.concrete().find(|top| u64::from(top.id.0) == record.vdev) else {
            damaged!("vdev {} is being removed, but is not in the pool", record.vdev);
        };
        let mapping = stored::read_mapping(&self.dsl.mos, &top.node).await?;
        let is_elsewhere = |id| id != top.id && tree.top(id).is_ok_and(Top::is_concrete);
        if !mapping.entries().iter().all(|entry| is_elsewhere(entry.destination.vdev)) {
            damaged!("the mapping of {} leads to a vdev that holds no data", top.name());
        }
        self.jobs.removal.running = Some(Running::Mapped(Box::new(Mapped::new(top.id, mapping))));
        Ok(())
    }

    /// No lease and no log may be left on the vdev.
    pub(super) async fn begin_mapped(&mut self, vdev: VdevId) -> Result<()> {
        self.commit_with(async |engine, writer| {
            let (tree, mos) = (engine.store.tree(), &mut engine.dsl.mos);
            // OpenZFS crashes on a cancel if a metaslab below the mapping's end has no space map.
            let ids = (0..tree.top(vdev)?.metaslab_count()).map(|index| MetaslabId { vdev, index });
            let is_bare = |id: &MetaslabId| engine.books.map_of(*id).is_none();
            for id in ids.rev().skip_while(is_bare).filter(is_bare) {
                engine.maps.flush(&engine.books, mos, writer.txg, id).await?;
            }
            let mut mapping = Mapping::default();
            mapping.has_counts = mos.features.is_enabled(Feature::ObsoleteCounts);
            mos.increment(Feature::DeviceRemoval).await?;
            if mapping.has_counts {
                let zap = stored::part(&tree.top(vdev)?.node, key::TOP_ZAP)?;
                mos.set_word(zap, stored::PRECISE, 1).await?;
                mos.increment(Feature::ObsoleteCounts).await?;
            }
            let (entries, births) =
                (stored::create_mapping(mos).await?, stored::create_births(mos).await?);
            // An import reads the directory before any mapping, so all of it has to move now.
            let directory = mos.dnode(DIRECTORY).await?;
            let length = (directory.max_block + 1).0.saturating_mul(directory.block_size as u64);
            let bytes = mos.read(DIRECTORY, 0, length).await?;
            mos.write(DIRECTORY, 0, &bytes).await?;
            engine.edit_tree(|root| {
                let config = &mut root.children[vdev.0 as usize].config;
                config.set(key::REMOVING, 1u64);
                config.set(key::INDIRECT_OBJECT, entries.0);
                config.set(key::INDIRECT_BIRTHS, births.0);
                Ok(())
            })?;
            let job = &mut engine.jobs.removal;
            job.record = RemovingPhys {
                state: stored::RUNNING,
                vdev: vdev.0.into(),
                previous_indirect_vdev: job.record.previous_indirect_vdev,
                start_time: runtime::unix_time(),
                end_time: 0,
                to_copy: engine.books.space.borrow().allocated(vdev),
                copied: 0,
            };
            job.is_record_dirty = true;
            job.running = Some(Running::Mapped(Box::new(Mapped::new(vdev, mapping))));
            Ok(())
        })
        .await
    }

    /// Keeps the right task going.
    pub(super) async fn tend_mapped(&mut self, leaver: Leaver) -> Result<Verdict> {
        let (tree, is_reclaiming) = (self.store.tree(), self.dsl.is_reclaiming().await?);
        let Removal { running: Some(Running::Mapped(mapped)), rate, .. } = &mut self.jobs.removal
        else {
            return Ok(Verdict::Continue);
        };
        if let Some(result) = mapped.worker.as_ref().and_then(Errand::take_result) {
            mapped.worker = None;
            match (result, &mut mapped.verification) {
                (Ok(()), Some(verification)) => verification.is_walked = true,
                (Ok(()), None) => {}
                (Err(error), _) if error.may_pass() && mapped.retries < RETRIES => {
                    log::warn!("the removal of vdev {} will try again: {error}", mapped.vdev);
                    mapped.retries += 1;
                    return Ok(Verdict::Continue);
                }
                (Err(error), _) => return Ok(Verdict::Stop(error.to_string())),
            }
        }
        if mapped.worker.is_some() {
            return Ok(Verdict::Continue);
        }
        let (vdev, top) = (mapped.vdev, tree.top(mapped.vdev)?);
        if !mapped.progress.borrow().is_complete(top) {
            if mapped.progress.borrow().copies.is_empty() {
                let (books, progress) = (self.books.clone(), mapped.progress.clone());
                let copier = Copier {
                    books,
                    vdev,
                    accepts_loss: leaver.accepts_loss,
                    rate: rate.clone(),
                    progress,
                };
                let work = async |shift: &_| copier.run(shift).await;
                mapped.worker = Some(Errand::start(&self.pipeline, rate, work));
            } else {
                self.pipeline.request_commit(self.pipeline.gate.open());
            }
            return Ok(Verdict::Continue);
        }
        // A member that has joined, come back or lost a write since may lack some copies.
        let members = working_members(&tree, vdev);
        let is_valid = |known: &Verification| members.iter().all(|now| known.members.contains(now));
        mapped.verification.take_if(|known| known.is_walked && !is_valid(known));
        let verification = mapped.verification.get_or_insert_with(|| {
            Arc::make_mut(&mut mapped.mapping).seal();
            let verifier = Rc::new(Verifier {
                store: self.store.clone(),
                limits: self.pipeline.limits,
                vdev,
                rate: rate.clone(),
                indirect: indirect(top, mapped.mapping.clone(), stored::NO_VDEV),
                tour: RefCell::new(Tour::new(&self.dsl, self.uberblock.root, Txg(0))),
                verified: Cell::new(0),
                lost: RefCell::default(),
            });
            Verification { verifier, members, is_walked: false }
        });
        let verifier = verification.verifier.clone();
        if !verification.is_walked {
            let work = async move |shift: &_| verifier.run(shift).await;
            mapped.worker = Some(Errand::start(&self.pipeline, rate, work));
            return Ok(Verdict::Continue);
        }
        let (count, datasets) = &*verifier.lost.borrow();
        Ok(if *count > 0 && !leaver.accepts_loss {
            Verdict::Stop(format!(
                "no good copy is left of {count} of its blocks, in {}. Nothing has been taken off {}. Bring back any member that is away, or overwrite or destroy the damaged data, and try again; --accept-data-loss goes on without it",
                tour::list(&self.dsl, datasets),
                top.name()
            ))
        } else if is_reclaiming {
            // The trees that wait to be freed have not been verified, so they go first.
            Verdict::Continue
        } else {
            Verdict::Release
        })
    }

    /// Maps this txg's copies, but for what has been freed since they were made.
    pub(super) async fn step_mapped(&mut self, writer: &mut Writer) -> Result<()> {
        let Removal { running: Some(Running::Mapped(mapped)), record, is_record_dirty, .. } =
            &mut self.jobs.removal
        else {
            return Ok(());
        };
        if let Some(verification) = &mapped.verification {
            verification.verifier.tour.borrow_mut().follow(&self.dsl.events);
        }
        let mut entries = Vec::new();
        {
            let (mut progress, mut space) =
                (mapped.progress.borrow_mut(), self.books.space.borrow_mut());
            while let Some(copy) = progress.copies.pop_front_if(|copy| copy.txg == writer.txg) {
                let live: Vec<_> = progress.unmapped.within(copy.source.clone()).collect();
                let (Some(first), Some(last)) = (live.first(), live.last()) else { continue };
                let vdev = copy.destination.vdev;
                let moved = |offset: u64| copy.destination.offset + (offset - copy.source.start);
                for range in &live {
                    let extent = Extent::new(vdev, moved(range.start).0..moved(range.end).0);
                    space.record(writer.txg, Action::Allocate, extent)?;
                }
                let (asize, bytes) =
                    (last.end - first.start, progress.unmapped.remove(copy.source.clone()));
                let destination = Dva { vdev, offset: moved(first.start), asize, gang: false };
                let entry = MappingEntry { source: VdevOffset(first.start), destination };
                Arc::make_mut(&mut mapped.mapping).push(entry)?;
                entries.push((entry, (asize - bytes) as u32));
                record.copied = record.copied.saturating_add(bytes);
            }
        }
        if entries.is_empty() {
            return Ok(());
        }
        (*is_record_dirty, mapped.retries) = (true, 0);
        let (node, mos) = (&writer.tree.top(mapped.vdev)?.node, &mut self.dsl.mos);
        stored::append_entries(mos, stored::part(node, key::INDIRECT_OBJECT)?, &entries).await?;
        let birth = BirthEntry { end: mapped.mapping.end(), txg: writer.txg };
        stored::append_birth(mos, stored::part(node, key::INDIRECT_BIRTHS)?, &birth).await?;
        Arc::make_mut(&mut mapped.mapping).births.push(birth);
        if mapped.worker.is_none() {
            // That was the last of the copying, and the engine tends its jobs before it commits.
            self.pipeline.request_commit(writer.txg + 1);
        }
        Ok(())
    }

    /// The concrete ranges that freeing `extent` frees. What it passes through becomes obsolete.
    pub fn follow_removals(
        &mut self,
        tree: &Tree,
        extent: Extent,
    ) -> Result<SmallVec<[Extent; 2]>> {
        let Removal { running, obsolete, record, is_record_dirty, .. } = &mut self.jobs.removal;
        let mut pieces = tree.resolve(extent, |hop| obsolete.mark(hop))?;
        let Some(Running::Mapped(mapped)) = running else { return Ok(pieces) };
        for piece in pieces.clone().into_iter().filter(|piece| piece.vdev == mapped.vdev) {
            let length = mapped.mapping.end().saturating_sub(piece.offset.0).min(piece.length);
            for part in mapped.mapping.translate(piece.offset, length) {
                pieces.push(part?.1);
            }
            obsolete.mark(Extent { length, ..piece });
            if length < piece.length {
                mapped.progress.borrow_mut().unmapped.remove(piece.range());
                record.copied = record.copied.saturating_add(piece.length - length);
                *is_record_dirty = true;
            }
        }
        Ok(pieces)
    }

    /// Makes the vdev an indirect one.
    pub(super) async fn finish_mapped(
        &mut self,
        vdev: VdevId,
        mapping: Arc<Mapping>,
    ) -> Result<()> {
        let tree = self.store.tree();
        let top = tree.top(vdev)?;
        let finished = self.commit_with(async |engine, writer| {
            // The copies are younger than their blocks, so a resilver of the txgs that a member
            // has missed would pass them over.
            let entries = mapping.entries().iter();
            let holders: BTreeSet<_> = entries.map(|entry| entry.destination.vdev).collect();
            let holders = tree.concrete().filter(|top| holders.contains(&top.id));
            for leaf in holders.flat_map(Top::leaves).filter(|leaf| !leaf.is_working()) {
                leaf.state.lose(Txg::INITIAL..=writer.txg);
            }
            engine.maps.free_vdev(&mut engine.dsl.mos, top).await?;
            engine.unmark_leaver(top).await?;
            let record = &mut engine.jobs.removal.record;
            let previous = std::mem::replace(&mut record.previous_indirect_vdev, top.id.0.into());
            record.copied = record.to_copy;
            engine.close_record(stored::FINISHED);
            engine.edit_tree(|root| {
                root.children[top.id.0 as usize] = indirect(top, mapping, previous);
                Ok(())
            })
        });
        finished.await?;
        for (_, leaf) in top.node.leaves().filter(|(node, _)| node.number(key::IS_SPARE) == 0) {
            labels::erase(leaf).await;
        }
        Ok(())
    }

    fn close_record(&mut self, state: u64) {
        let job = &mut self.jobs.removal;
        (job.record.state, job.record.end_time) = (state, runtime::unix_time());
        (job.is_record_dirty, job.running) = (true, None);
    }

    /// In a commit, with the task stopped: frees the copies and all that told of them.
    pub(super) async fn undo_mapped(&mut self, writer: &Writer) -> Result<()> {
        let Some(mapped) = self.jobs.removal.mapped() else { return Ok(()) };
        let (vdev, mapping, tree) = (mapped.vdev, mapped.mapping.clone(), self.store.tree());
        let top = tree.top(vdev)?;
        let metaslabs = mapping.end().div_ceil(1 << top.metaslab_shift()) as usize;
        for index in 0..metaslabs.min(top.metaslab_count()) {
            let allocated = still_allocated(&self.books, MetaslabId { vdev, index }).await?;
            let mut space = self.books.space.borrow_mut();
            for range in allocated.within(0..mapping.end()) {
                for part in mapping.translate(VdevOffset(range.start), range.end - range.start) {
                    space.record(writer.txg, Action::Free, part?.1)?;
                }
            }
        }
        let (mos, zap) = (&mut self.dsl.mos, stored::part(&top.node, key::TOP_ZAP)?);
        stored::free_mapping(mos, stored::part(&top.node, key::INDIRECT_OBJECT)?).await?;
        mos.free(stored::part(&top.node, key::INDIRECT_BIRTHS)?).await?;
        mos.decrement(Feature::DeviceRemoval).await?;
        if mos.unset(zap, stored::PRECISE).await? {
            mos.decrement(Feature::ObsoleteCounts).await?;
        }
        if let Some(map) = mos.get_object(zap, obsolete::MAP).await? {
            mos.unset(zap, obsolete::MAP).await?;
            obsolete::free_map(mos, map).await?;
        }
        self.jobs.removal.obsolete.forget(vdev);
        self.close_record(stored::CANCELED);
        self.edit_tree(|root| {
            for name in [key::REMOVING, key::INDIRECT_OBJECT, key::INDIRECT_BIRTHS] {
                root.children[vdev.0 as usize].config.remove(name);
            }
            Ok(())
        })
    }
}
