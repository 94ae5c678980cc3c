//! Removing top-level vdevs, and condensing the mappings that they leave.
//!
//! A vdev is removed in one of two ways. [`mapped`] is OpenZFS's: its allocated ranges are copied,
//! and an indirect vdev leads to them. Where a mapping is impossible, [`evacuate`] rewrites the
//! pointers to its blocks and leaves a hole vdev.
//!
//! Invariants:
//! - Every vdev in the queue (`Pool::removing`) is non-allocating, so what it holds only shrinks.
//! - Only the first in the queue is being emptied.
//! - A vdev stays intact until the commit that takes it out of the config, so a removal can be
//!   cancelled at any moment.

mod condense;
mod copy;
mod evacuate;
mod inspect;
mod mapped;
mod obsolete;
mod plan;
mod queue;
mod relocate;
mod task;
mod traversal;
mod verify;

use std::collections::BTreeSet;

use super::{Job, JobSet};
use crate::error::Result;
use crate::format::VdevId;
use crate::format::pool_state::RemovingPhys;
use crate::format::pool_state::ScanState;
use crate::object::Writer;
use crate::pool::Freed;
use crate::pool::api::{Activity, ActivityKind, JobState, RemovalStatus};
use crate::pool::audit::Audit;
use crate::pool::indirect;
use crate::pool::report::Report;
use crate::pool::{Hooks, Pool};
use crate::runtime;
use crate::units::format_size;

/// A vdev that is being removed, or is queued for removal.
#[derive(Clone, Copy)]
struct QueuedVdev {
    vdev: VdevId,
    accepts_loss: bool,
}

/// What is to become of the vdev that is being emptied.
enum NextStep {
    Continue,
    Release,
    /// The removal fails for this reason, and the vdev stays in the pool.
    Stop(String),
}

enum Running {
    Mapped(Box<mapped::Mapped>),
    Evacuation(Box<evacuate::Evacuation>),
}

/// How the last removal of this import ended. The pool stores only part of it.
#[derive(Clone)]
struct Outcome {
    vdev: VdevId,
    name: String,
    start_time: u64,
    end_time: u64,
    total: u64,
    copied: u64,
    is_finished: bool,
    failure: Option<String>,
}

#[derive(Default)]
pub struct Removal {
    /// The latest removal by mapping, and the head of the chain of indirect vdevs.
    record: RemovingPhys,
    is_record_dirty: bool,
    /// The queued vdevs to remove even if some of their blocks have no good copy. This is not
    /// stored, so an import or a failed commit resets it.
    accepts_loss: BTreeSet<VdevId>,
    /// The removal of the first vdev in the queue, once it has begun.
    running: Option<Running>,
    outcome: Option<Outcome>,
    /// The removal was cancelled under OpenZFS, which knows nothing of the rest of the queue.
    is_withdrawn: bool,
    rate: task::Rate,
    obsolete: obsolete::Obsolete,
    condensing: condense::Condensing,
}

impl Removal {
    fn mapped(&mut self) -> Option<&mut mapped::Mapped> {
        match &mut self.running {
            Some(Running::Mapped(mapped)) => Some(mapped),
            _ => None,
        }
    }

    /// The progress of the first vdev in the queue, or else the outcome of the last removal.
    fn removal_progress(&self, pool: &Pool) -> Option<Outcome> {
        let (Self { record, running, outcome, .. }, queue) = (self, &pool.removing);
        let allocated = |vdev| pool.space_maps.space.borrow().allocated(vdev);
        let recorded = (record.start_time, record.to_copy, record.copied);
        let (vdev, (start_time, total, copied)) = match (queue.front().copied(), running) {
            (Some(first), Some(Running::Mapped(_))) => (first, recorded),
            (Some(first), Some(Running::Evacuation(evacuation))) => {
                let copied = evacuation.total.saturating_sub(allocated(first));
                (first, (evacuation.start_time, evacuation.total, copied))
            }
            (Some(first), None) => (first, (runtime::unix_time(), allocated(first), 0)),
            (None, _) if outcome.is_some() => return outcome.clone(),
            (None, _) if record.state == ScanState::None => return None,
            (None, _) => (VdevId(record.vdev.try_into().ok()?), recorded),
        };
        Some(Outcome {
            vdev,
            name: pool.vdev_name(vdev),
            start_time,
            end_time: if queue.is_empty() { record.end_time } else { 0 },
            total,
            copied,
            is_finished: queue.is_empty() && record.state == ScanState::Finished,
            failure: None,
        })
    }
}

impl Job for Removal {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        Self::advance_queue(pool, jobs).await?;
        let Some(work) = jobs.own().condensing.next_work(pool).await? else { return Ok(()) };
        pool.commit_with(jobs, async |pool, jobs, _| {
            jobs.own().condensing.begin(&mut pool.dsl.mos, work).await
        })
        .await
    }
}

impl Hooks for Removal {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        let Self { outcome, rate, .. } = std::mem::take(self);
        pool.removing.clear();
        let record = indirect::read_record(&pool.dsl.mos).await?;
        *self = Self { record, outcome, rate, ..Self::default() };
        self.load_mapped(pool).await?;
        self.load_queue(pool).await?;
        self.obsolete.load(pool).await
    }

    fn is_due(&self, pool: &Pool) -> bool {
        let is_running_due = match &self.running {
            Some(Running::Mapped(mapped)) => mapped.is_due(pool.last_commit, &pool.pipeline.limits),
            Some(Running::Evacuation(evacuation)) => evacuation.is_due(),
            None => false,
        };
        is_running_due || self.obsolete.is_due() || self.condensing.is_due()
    }

    async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        self.step_mapped(pool, writer).await?;
        if let Some(Running::Evacuation(evacuation)) = &mut self.running {
            evacuation.step(pool, writer).await?;
        }
        self.obsolete.step(pool, writer).await?;
        self.condensing.step(pool, writer).await
    }

    fn on_free(&mut self, freed: &mut Freed) -> Result<()> {
        freed.indirect.iter().for_each(|&place| self.obsolete.mark(place));
        self.free_copies(&mut freed.extents)
    }

    async fn on_pass(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        if std::mem::take(&mut self.is_record_dirty) {
            indirect::write_record(&mut pool.dsl.mos, &self.record).await?;
        }
        self.obsolete.store(pool, writer).await
    }

    fn on_committed(&mut self, pool: &Pool) {
        let Pool { dsl, uberblock, pipeline, .. } = pool;
        match &mut self.running {
            Some(Running::Mapped(mapped)) => mapped.on_committed(dsl, uberblock.root),
            Some(Running::Evacuation(evacuation)) => {
                evacuation.on_committed(dsl, uberblock.root, pipeline)
            }
            None => {}
        }
    }

    async fn stop(&mut self) {
        if let Some(mapped) = self.mapped() {
            mapped.stop().await;
        }
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        let Some(progress) = self.removal_progress(pool) else { return };
        let Outcome { vdev, name, start_time, end_time, total, copied, is_finished, failure } =
            progress;
        let tree = pool.store.tree();
        let mappings = tree.tops.iter().filter_map(|top| top.node.mapping.as_ref());
        let mut mapping_memory = mappings.map(|mapping| mapping.memory()).sum();
        let waiting = || pool.removing.iter().skip(1).copied();
        let later: u64 = waiting().map(|vdev| pool.space_maps.space.borrow().allocated(vdev)).sum();
        let mut activity = Activity {
            kind: ActivityKind::Remove,
            done: copied,
            total: total.saturating_add(later),
        };
        if let Some(Running::Mapped(mapped)) = &self.running {
            mapping_memory += mapped.mapping.memory();
            // Each byte is read twice: to copy it, and to verify it.
            let verified = mapped.verified().map(|bytes| bytes.min(total));
            activity.done = copied.saturating_add(verified.unwrap_or(0));
            activity.total = activity.total.saturating_mul(2);
            report.status.notices.extend(verified.map(|bytes| {
                let (bytes, total) = (format_size(bytes), format_size(total));
                format!("{name} has been copied, and {bytes} of {total} has been verified.")
            }));
        }
        let is_active = pool.is_removing() && pool.store.is_writable();
        if is_active && self.running.is_none() && !pool.dsl.locked_volumes().is_empty() {
            let notice =
                format!("The removal of {name} waits for any log whose key is not loaded.");
            report.status.notices.push(notice);
        }
        report.status.activities.extend(is_active.then_some(activity));
        report.status.removal = Some(RemovalStatus {
            vdev,
            vdev_name: name,
            state: match is_finished {
                _ if is_active => JobState::Running,
                _ if pool.is_removing() => JobState::Paused,
                true => JobState::Finished,
                false => JobState::Canceled,
            },
            start_time,
            end_time,
            total,
            copied,
            mapping_memory,
            waiting: waiting().map(|vdev| pool.vdev_name(vdev)).collect(),
            failure,
        });
    }

    async fn audit(&self, pool: &Pool, audit: &mut Audit) -> Result<()> {
        self.audit_mappings(pool, audit).await
    }
}
