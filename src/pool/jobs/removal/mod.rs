//! Taking top-level vdevs out of a pool, and shrinking the mappings that they leave.
//!
//! A vdev leaves in one of two ways. [`mapped`] is OpenZFS's: its allocated
//! ranges are copied, and an indirect vdev leads to them. Where no mapping can
//! do, [`evacuate`] rewrites the pointers to its blocks and leaves a hole.
//!
//! Invariants:
//! - Every vdev in the queue has stopped taking blocks, so what it holds only shrinks.
//! - Only the first in the queue is being emptied.
//! - A vdev is whole until the commit that takes it out of the config, so a
//!   removal can be given up at any moment.

mod condense;
mod copy;
mod evacuate;
mod inspect;
mod mapped;
mod obsolete;
mod plan;
mod queue;
mod relocate;
mod rewrite;
mod stored;
mod tour;
mod verify;
mod worker;

use std::collections::VecDeque;

pub(in crate::pool) use rewrite::Rewriting;
pub(in crate::pool) use stored::load_mappings;

use super::Job;
use crate::error::Result;
use crate::format::VdevId;
use crate::format::pool_state::RemovingPhys;
use crate::object::Writer;
use crate::pool::api::{Activity, ActivityKind, JobState, RemovalStatus};
use crate::pool::engine::Engine;
use crate::pool::inspect::Census;
use crate::pool::report::Report;
use crate::runtime;
use crate::units::format_size;

/// A vdev that is leaving, or waits its turn.
#[derive(Clone, Copy)]
struct Leaver {
    vdev: VdevId,
    /// Whether it goes even if some of its blocks have no good copy. An import forgets it.
    accepts_loss: bool,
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
pub(super) struct Removal {
    /// The latest removal by mapping, and the head of the chain of indirect vdevs.
    record: RemovingPhys,
    is_record_dirty: bool,
    queue: VecDeque<Leaver>,
    /// The work on the first in the queue, once it has begun.
    running: Option<Running>,
    outcome: Option<Outcome>,
    /// The removal was cancelled under OpenZFS, which knows nothing of the rest of the queue.
    is_withdrawn: bool,
    rate: worker::Rate,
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

    fn evacuation(&mut self) -> Option<&mut evacuate::Evacuation> {
        match &mut self.running {
            Some(Running::Evacuation(evacuation)) => Some(evacuation),
            _ => None,
        }
    }
}

impl Engine {
    /// Whether a data vdev is leaving, or waits to.
    pub fn is_removing(&self) -> bool {
        !self.jobs.removal.queue.is_empty()
    }

    fn vdev_name(&self, vdev: VdevId) -> String {
        self.store.tree().top(vdev).map_or_else(|_| format!("vdev {vdev}"), |top| top.name())
    }

    /// The first in the queue as it stands now, or else the last removal.
    fn removal_progress(&self) -> Option<Outcome> {
        let Removal { record, queue, running, outcome, .. } = &self.jobs.removal;
        let allocated = |vdev| self.books.space.borrow().allocated(vdev);
        let recorded = (record.start_time, record.to_copy, record.copied);
        let (vdev, (start_time, total, copied)) = match (queue.front(), running) {
            (Some(first), Some(Running::Mapped(_))) => (first.vdev, recorded),
            (Some(first), Some(Running::Evacuation(evacuation))) => {
                let copied = evacuation.total.saturating_sub(allocated(first.vdev));
                (first.vdev, (evacuation.start_time, evacuation.total, copied))
            }
            (Some(first), None) => (first.vdev, (runtime::unix_time(), allocated(first.vdev), 0)),
            (None, _) if outcome.is_some() => return outcome.clone(),
            (None, _) if record.state == stored::NEVER => return None,
            (None, _) => (VdevId(record.vdev.try_into().ok()?), recorded),
        };
        Some(Outcome {
            vdev,
            name: self.vdev_name(vdev),
            start_time,
            end_time: if queue.is_empty() { record.end_time } else { 0 },
            total,
            copied,
            is_finished: queue.is_empty() && record.state == stored::FINISHED,
            failure: None,
        })
    }
}

impl Job for Removal {
    async fn load(engine: &mut Engine) -> Result<()> {
        let Self { outcome, rate, .. } = std::mem::take(&mut engine.jobs.removal);
        let record = stored::read_record(&engine.dsl.mos).await?;
        engine.jobs.removal = Self { record, outcome, rate, ..Self::default() };
        engine.load_mapped().await?;
        engine.load_leavers().await?;
        engine.load_obsolete().await
    }

    async fn tend(engine: &mut Engine) -> Result<()> {
        engine.tend_leavers().await?;
        engine.tend_condensing().await
    }

    fn is_due(engine: &Engine) -> bool {
        let job = &engine.jobs.removal;
        let is_running_due = match &job.running {
            Some(Running::Mapped(mapped)) => {
                mapped.is_due(engine.last_commit, &engine.pipeline.limits)
            }
            Some(Running::Evacuation(evacuation)) => evacuation.is_due(),
            None => false,
        };
        is_running_due || job.obsolete.is_due() || job.condensing.is_due()
    }

    async fn step(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        engine.step_mapped(writer).await?;
        engine.step_evacuation(writer).await?;
        engine.step_obsolete(writer).await?;
        engine.step_condensing(writer).await
    }

    async fn end_pass(engine: &mut Engine, writer: &mut Writer) -> Result<()> {
        let job = &mut engine.jobs.removal;
        if std::mem::take(&mut job.is_record_dirty) {
            stored::write_record(&mut engine.dsl.mos, &job.record).await?;
        }
        engine.store_obsolete(writer).await
    }

    fn settle(engine: &mut Engine) {
        let Engine { jobs, dsl, uberblock, pipeline, .. } = engine;
        match &mut jobs.removal.running {
            Some(Running::Mapped(mapped)) => mapped.settle(dsl, uberblock.root),
            Some(Running::Evacuation(evacuation)) => {
                evacuation.settle(dsl, uberblock.root, pipeline);
            }
            None => {}
        }
    }

    async fn wind_down(engine: &mut Engine) {
        if let Some(mapped) = engine.jobs.removal.mapped() {
            mapped.stop().await;
        }
    }

    fn report(engine: &Engine, report: &mut Report) {
        let Some(progress) = engine.removal_progress() else { return };
        let Outcome { vdev, name, start_time, end_time, total, copied, is_finished, failure } =
            progress;
        let (job, tree) = (&engine.jobs.removal, engine.store.tree());
        let mappings = tree.tops.iter().filter_map(|top| top.node.mapping.as_ref());
        let mut mapping_memory = mappings.map(|mapping| mapping.memory()).sum();
        let waiting = || job.queue.iter().skip(1).map(|leaver| leaver.vdev);
        let later: u64 = waiting().map(|vdev| engine.books.space.borrow().allocated(vdev)).sum();
        let mut activity = Activity {
            kind: ActivityKind::Remove,
            done: copied,
            total: total.saturating_add(later),
        };
        if let Some(Running::Mapped(mapped)) = &job.running {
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
        let is_active = engine.is_removing() && engine.store.is_writable();
        report.status.activities.extend(is_active.then_some(activity));
        report.status.removal = Some(RemovalStatus {
            vdev,
            vdev_name: name,
            state: match is_finished {
                _ if is_active => JobState::Running,
                _ if engine.is_removing() => JobState::Paused,
                true => JobState::Finished,
                false => JobState::Canceled,
            },
            start_time,
            end_time,
            total,
            copied,
            mapping_memory,
            waiting: waiting().map(|vdev| engine.vdev_name(vdev)).collect(),
            failure,
        });
    }

    async fn audit(engine: &Engine, census: &mut Census) -> Result<()> {
        engine.audit_mappings(census).await
    }
}
