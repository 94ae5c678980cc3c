//! Removal by mapping, in OpenZFS's format, so that either implementation can finish what the other
//! began.
//!
//! Invariants:
//! - Below the mapping's end, each allocated byte of the source is allocated at its destination
//!   too, and each other mapped byte is counted as obsolete.
//! - `copied` counts the bytes that were mapped, or freed before they were, so it ends at
//!   `to_copy`.
//! - Reads go to the source until every block has been verified at its new place.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use smallvec::SmallVec;

use super::NextStep;
use super::copy::{Copier, Progress, still_allocated};
use super::queue::unmark_queued;
use super::task::RemovalTask;
use super::traversal::{self, Traversal};
use super::verify::Verifier;
use super::{QueuedVdev, Removal, Running, obsolete};
use crate::dataset::Dsl;
use crate::error::{Result, damaged};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::pool_state::ScanState;
use crate::format::pool_state::{BirthEntry, MappingEntry, RemovingPhys};
use crate::format::space_map::Action;
use crate::format::{Guid, Txg, VdevId, VdevOffset};
use crate::jobs::JobSet;
use crate::limits::Limits;
use crate::object::{DIRECTORY, Writer};
use crate::pool::Pool;
use crate::pool::indirect;
use crate::runtime;
use crate::space::MetaslabId;
use crate::vdev::{Class, Extent, Kind, Mapping, Node, Top, Tree, labels};

/// How long a copy may wait for its commit.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// How many times the task is restarted after a transient error.
const RETRIES: u32 = 3;

struct Verification {
    verifier: Rc<Verifier>,
    /// The members that were working when the verification began, each with its count of lost
    /// writes.
    members: Vec<(Guid, u64)>,
    is_walked: bool,
}

pub struct Mapped {
    pub vdev: VdevId,
    pub mapping: Arc<Mapping>,
    progress: Rc<RefCell<Progress>>,
    verification: Option<Verification>,
    worker: Option<RemovalTask>,
    retries: u32,
}

fn working_members(tree: &Tree, source: VdevId) -> Vec<(Guid, u64)> {
    let tops = tree.concrete().filter(|top| top.id != source && top.class() != Class::Log);
    let members = tops.flat_map(|top| top.node.leaves()).filter(|(_, leaf)| leaf.is_working());
    members.map(|(node, leaf)| (node.guid, leaf.state.losses.load(SeqCst))).collect()
}

/// The vdev that takes the place of `top`.
fn indirect_vdev(top: &Top, mapping: Arc<Mapping>, previous: u64) -> Node {
    let mut node = Node {
        class: top.class(),
        mapping: Some(mapping),
        ..Node::new(Kind::Indirect, Vec::new())
    };
    let kept = [
        ConfigKey::MetaslabShift,
        ConfigKey::Ashift,
        ConfigKey::Asize,
        ConfigKey::IsLog,
        ConfigKey::NonAllocating,
        ConfigKey::IndirectObject,
        ConfigKey::IndirectBirths,
        ConfigKey::CreateTxg,
        ConfigKey::TopZap,
    ];
    for (name, value) in
        top.node.config.iter().filter(|(name, _)| kept.iter().any(|key| key.as_ref() == *name))
    {
        node.config.set(name, value.clone());
    }
    node.config.set(ConfigKey::WholeDisk, 0u64);
    node.config.set(ConfigKey::MetaslabArray, 0u64);
    if previous != indirect::NO_VDEV {
        node.config.set(ConfigKey::PreviousIndirect, previous);
    }
    node
}

impl Mapped {
    fn new(vdev: VdevId, mapping: Mapping) -> Self {
        let progress = Rc::new(RefCell::new(Progress::starting_at(mapping.end())));
        let mapping = Arc::new(mapping);
        Self { vdev, mapping, progress, verification: None, worker: None, retries: 0 }
    }

    /// The bytes verified so far, or `None` before the verification has begun.
    pub fn verified(&self) -> Option<u64> {
        Some(self.verification.as_ref()?.verifier.verified.get())
    }

    pub fn is_due(&self, last_commit: Duration, limits: &Limits) -> bool {
        let waiting = self.progress.borrow().copies.len();
        waiting >= limits.waiting_copies
            || (waiting > 0 && runtime::now() >= last_commit + COMMIT_INTERVAL)
    }

    pub fn on_committed(&mut self, dsl: &Dsl, mos_root: BlockPointer) {
        if let Some(verification) = &self.verification {
            verification.verifier.traversal.borrow_mut().on_committed(dsl, mos_root);
        }
    }

    /// Drops the task's result: an error that it met recurs when the task is started again.
    pub async fn stop(&mut self) {
        if let Some(worker) = self.worker.take() {
            worker.stop().await;
        }
    }
}

impl Removal {
    pub(super) async fn load_mapped(&mut self, pool: &Pool) -> Result<()> {
        let (record, tree) = (&self.record, pool.store.tree());
        if record.state != ScanState::Scanning {
            return Ok(());
        }
        let Some(top) = tree.concrete().find(|top| u64::from(top.id.0) == record.vdev) else {
            damaged!("vdev {} is being removed, but is not in the pool", record.vdev);
        };
        let mapping = indirect::read_mapping(&pool.dsl.mos, &top.node).await?;
        let is_elsewhere = |id| id != top.id && tree.top(id).is_ok_and(Top::is_concrete);
        if !mapping.entries().iter().all(|entry| is_elsewhere(entry.destination.vdev)) {
            damaged!("the mapping of {} leads to a vdev that holds no data", top.name());
        }
        self.running = Some(Running::Mapped(Box::new(Mapped::new(top.id, mapping))));
        Ok(())
    }

    /// No lease and no intent log block may be left on the vdev.
    pub(super) async fn begin_mapped(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        vdev: VdevId,
    ) -> Result<()> {
        pool.commit_with(jobs, async |pool, jobs, writer| {
            let (tree, mos) = (pool.store.tree(), &mut pool.dsl.mos);
            // OpenZFS crashes on a cancel if a metaslab below the mapping's end has no space map.
            let ids = (0..tree.top(vdev)?.metaslab_count()).map(|index| MetaslabId { vdev, index });
            let is_bare = |id: &MetaslabId| pool.space_maps.map_of(*id).is_none();
            for id in ids.rev().skip_while(is_bare).filter(is_bare) {
                pool.map_writer.flush(&pool.space_maps, mos, writer.txg, id).await?;
            }
            let mut mapping = Mapping::default();
            mapping.has_counts = mos.features.is_enabled(Feature::ObsoleteCounts);
            mos.increment(Feature::DeviceRemoval).await?;
            if mapping.has_counts {
                let zap = indirect::part(&tree.top(vdev)?.node, ConfigKey::TopZap)?;
                mos.set_word(zap, VdevZapKey::ObsoleteCountsArePrecise, 1).await?;
                mos.increment(Feature::ObsoleteCounts).await?;
            }
            let (entries, births) =
                (indirect::create_mapping(mos).await?, indirect::create_births(mos).await?);
            // An import reads the MOS directory before it has any mapping, so rewrite the directory
            // now to move it off the vdev.
            let directory = mos.dnode(DIRECTORY).await?;
            let length = (directory.max_block + 1).0.saturating_mul(directory.block_size as u64);
            let bytes = mos.read(DIRECTORY, 0, length).await?;
            mos.write(DIRECTORY, 0, &bytes).await?;
            pool.edit_tree(|root| {
                let config = &mut root.children[vdev.0 as usize].config;
                config.set(ConfigKey::Removing, 1u64);
                config.set(ConfigKey::IndirectObject, entries.0);
                config.set(ConfigKey::IndirectBirths, births.0);
                Ok(())
            })?;
            let job = jobs.own();
            job.record = RemovingPhys {
                state: ScanState::Scanning,
                vdev: vdev.0.into(),
                previous_indirect_vdev: job.record.previous_indirect_vdev,
                start_time: runtime::unix_time(),
                end_time: 0,
                to_copy: pool.space_maps.space.borrow().allocated(vdev),
                copied: 0,
            };
            job.is_record_dirty = true;
            job.running = Some(Running::Mapped(Box::new(Mapped::new(vdev, mapping))));
            Ok(())
        })
        .await
    }

    /// Starts or restarts the task that is due: first the copy, then the verification.
    pub(super) async fn advance_mapped(
        &mut self,
        pool: &Pool,
        queued: QueuedVdev,
    ) -> Result<NextStep> {
        let (tree, is_reclaiming) = (pool.store.tree(), pool.dsl.is_reclaiming().await?);
        let Self { running: Some(Running::Mapped(mapped)), rate, .. } = self else {
            return Ok(NextStep::Continue);
        };
        if let Some(result) = mapped.worker.as_ref().and_then(RemovalTask::take_result) {
            mapped.worker = None;
            match (result, &mut mapped.verification) {
                (Ok(()), Some(verification)) => verification.is_walked = true,
                (Ok(()), None) => {}
                (Err(error), _) if error.is_transient() && mapped.retries < RETRIES => {
                    log::warn!("the removal of vdev {} will try again: {error}", mapped.vdev);
                    mapped.retries += 1;
                    return Ok(NextStep::Continue);
                }
                (Err(error), _) => return Ok(NextStep::Stop(error.to_string())),
            }
        }
        if mapped.worker.is_some() {
            return Ok(NextStep::Continue);
        }
        let (vdev, top) = (mapped.vdev, tree.top(mapped.vdev)?);
        if !mapped.progress.borrow().is_complete(top) {
            if mapped.progress.borrow().copies.is_empty() {
                let (space_maps, progress) = (pool.space_maps.clone(), mapped.progress.clone());
                let copier = Copier {
                    space_maps,
                    vdev,
                    accepts_loss: queued.accepts_loss,
                    rate: rate.clone(),
                    progress,
                };
                let work = async |context: &_| copier.run(context).await;
                mapped.worker = Some(RemovalTask::start(&pool.pipeline, rate, work));
            } else {
                pool.pipeline.request_commit(pool.pipeline.gate.open());
            }
            return Ok(NextStep::Continue);
        }
        // A member that has joined, come back or lost a write since the verification began may lack
        // some copies, so verify again.
        let members = working_members(&tree, vdev);
        let is_valid = |known: &Verification| members.iter().all(|now| known.members.contains(now));
        mapped.verification.take_if(|known| known.is_walked && !is_valid(known));
        let verification = mapped.verification.get_or_insert_with(|| {
            Arc::make_mut(&mut mapped.mapping).build_index();
            let verifier = Rc::new(Verifier {
                store: pool.store.clone(),
                limits: pool.pipeline.limits,
                vdev,
                rate: rate.clone(),
                indirect: indirect_vdev(top, mapped.mapping.clone(), indirect::NO_VDEV),
                traversal: RefCell::new(Traversal::new(&pool.dsl, pool.uberblock.root, Txg(0))),
                verified: Cell::new(0),
                lost: RefCell::default(),
            });
            Verification { verifier, members, is_walked: false }
        });
        let verifier = verification.verifier.clone();
        if !verification.is_walked {
            let work = async move |context: &_| verifier.run(context).await;
            mapped.worker = Some(RemovalTask::start(&pool.pipeline, rate, work));
            return Ok(NextStep::Continue);
        }
        let (count, datasets) = &*verifier.lost.borrow();
        Ok(if *count > 0 && !queued.accepts_loss {
            NextStep::Stop(format!(
                "no good copy is left of {count} of its blocks, in {}. {} stays in the pool with \
                 all its data. Bring any missing member online, or overwrite or destroy the \
                 damaged data, and try again; --accept-data-loss removes the vdev despite the \
                 damage",
                traversal::list(&pool.dsl, datasets),
                top.name()
            ))
        } else if is_reclaiming {
            // Destroyed datasets were not verified, so wait until they have been freed.
            NextStep::Continue
        } else {
            NextStep::Release
        })
    }

    /// Maps this txg's copies, except for what has been freed since they were made.
    pub(super) async fn step_mapped(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let Self { running: Some(Running::Mapped(mapped)), record, is_record_dirty, .. } = self
        else {
            return Ok(());
        };
        if let Some(verification) = &mapped.verification {
            verification.verifier.traversal.borrow_mut().follow(&pool.dsl.events);
        }
        let mut entries = Vec::new();
        {
            let (mut progress, mut space) =
                (mapped.progress.borrow_mut(), pool.space_maps.space.borrow_mut());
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
        let (node, mos) = (&writer.tree.top(mapped.vdev)?.node, &mut pool.dsl.mos);
        indirect::append_entries(mos, indirect::part(node, ConfigKey::IndirectObject)?, &entries)
            .await?;
        let birth = BirthEntry { end: mapped.mapping.end(), txg: writer.txg };
        indirect::append_birth(mos, indirect::part(node, ConfigKey::IndirectBirths)?, &birth)
            .await?;
        Arc::make_mut(&mut mapped.mapping).births.push(birth);
        if mapped.worker.is_none() {
            // The copy task has ended. Request another commit, since the engine ticks its jobs
            // before each.
            pool.pipeline.request_commit(writer.txg + 1);
        }
        Ok(())
    }

    /// Adds to `pieces`, which are being freed, the copies that have been made of them.
    pub(super) fn free_copies(&mut self, pieces: &mut SmallVec<[Extent; 2]>) -> Result<()> {
        let Self { running, obsolete, record, is_record_dirty, .. } = self;
        let Some(Running::Mapped(mapped)) = running else { return Ok(()) };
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
        Ok(())
    }

    /// Makes the vdev an indirect one.
    pub(super) async fn finish_mapped(
        pool: &mut Pool,
        jobs: &mut impl JobSet<Self>,
        vdev: VdevId,
        mapping: Arc<Mapping>,
    ) -> Result<()> {
        let tree = pool.store.tree();
        let top = tree.top(vdev)?;
        let finished = pool.commit_with(jobs, async |pool, jobs, writer| {
            // A copy is written later than its block's birth txg, so a resilver of only the txgs
            // that a member missed would skip it. Mark every txg as missed.
            let entries = mapping.entries().iter();
            let holders: BTreeSet<_> = entries.map(|entry| entry.destination.vdev).collect();
            let holders = tree.concrete().filter(|top| holders.contains(&top.id));
            for leaf in holders.flat_map(Top::leaves).filter(|leaf| !leaf.is_working()) {
                leaf.state.lose(Txg::INITIAL..=writer.txg);
            }
            pool.map_writer.free_vdev(&mut pool.dsl.mos, top).await?;
            unmark_queued(pool, top).await?;
            let record = &mut jobs.own().record;
            let previous = std::mem::replace(&mut record.previous_indirect_vdev, top.id.0.into());
            record.copied = record.to_copy;
            jobs.own().close_record(ScanState::Finished);
            pool.edit_tree(|root| {
                root.children[top.id.0 as usize] = indirect_vdev(top, mapping, previous);
                Ok(())
            })
        });
        finished.await?;
        for (_, leaf) in top.node.leaves().filter(|(node, _)| node.number(ConfigKey::IsSpare) == 0)
        {
            labels::erase(leaf).await;
        }
        Ok(())
    }

    fn close_record(&mut self, state: ScanState) {
        (self.record.state, self.record.end_time) = (state, runtime::unix_time());
        (self.is_record_dirty, self.running) = (true, None);
    }

    /// Frees the copies, the mapping and its related objects. Call it during a commit, with the
    /// task stopped.
    pub(super) async fn undo_mapped(&mut self, pool: &mut Pool, writer: &Writer) -> Result<()> {
        let Some(mapped) = self.mapped() else { return Ok(()) };
        let (vdev, mapping, tree) = (mapped.vdev, mapped.mapping.clone(), pool.store.tree());
        let top = tree.top(vdev)?;
        let metaslabs = mapping.end().div_ceil(1 << top.metaslab_shift()) as usize;
        for index in 0..metaslabs.min(top.metaslab_count()) {
            let allocated = still_allocated(&pool.space_maps, MetaslabId { vdev, index }).await?;
            let mut space = pool.space_maps.space.borrow_mut();
            for range in allocated.within(0..mapping.end()) {
                for part in mapping.translate(VdevOffset(range.start), range.end - range.start) {
                    space.record(writer.txg, Action::Free, part?.1)?;
                }
            }
        }
        let (mos, zap) = (&mut pool.dsl.mos, indirect::part(&top.node, ConfigKey::TopZap)?);
        indirect::free_mapping(mos, indirect::part(&top.node, ConfigKey::IndirectObject)?).await?;
        mos.free(indirect::part(&top.node, ConfigKey::IndirectBirths)?).await?;
        mos.decrement(Feature::DeviceRemoval).await?;
        if mos.unset(zap, VdevZapKey::ObsoleteCountsArePrecise).await? {
            mos.decrement(Feature::ObsoleteCounts).await?;
        }
        if let Some(map) = mos.get_object(zap, VdevZapKey::ObsoleteMap).await? {
            mos.unset(zap, VdevZapKey::ObsoleteMap).await?;
            obsolete::free_map(mos, map).await?;
        }
        self.obsolete.forget(vdev);
        self.close_record(ScanState::Canceled);
        pool.edit_tree(|root| {
            for name in [ConfigKey::Removing, ConfigKey::IndirectObject, ConfigKey::IndirectBirths]
            {
                root.children[vdev.0 as usize].config.remove(name);
            }
            Ok(())
        })
    }
}
