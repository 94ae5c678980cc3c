//! The vdevs that are to leave: starting, taking turns, and giving up.
//!
//! A vdev that waits has `non_allocating` in its config and a user property in
//! its ZAP. OpenZFS honours the first and ignores the second.

use super::plan::Method;
use super::{Leaver, Outcome, Running, stored};
use crate::error::{Error, Result, refuse};
use crate::format::VdevId;
use crate::object::zap::Value;
use crate::pool::api::Reply;
use crate::pool::commands::done;
use crate::pool::engine::Engine;
use crate::runtime;
use crate::vdev::{Top, key};

const MARK: &str = "zublk:removal";
/// OpenZFS's vdev property, by which an administrator keeps new blocks off a vdev.
const ALLOCATING: &str = "allocating";

/// What is to become of the vdev that is being emptied.
pub enum Verdict {
    Continue,
    Release,
    /// It stays in the pool, for this reason.
    Stop(String),
}

impl Engine {
    /// With no vdevs, it sets the rate of the running removal. A rate of zero is no limit.
    pub async fn remove_data_vdevs(
        &mut self,
        vdevs: &[VdevId],
        force: bool,
        dry_run: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        let (job, limit) = (&mut self.jobs.removal, rate.unwrap_or(0));
        let is_queued = |&vdev: &VdevId| job.queue.iter().any(|leaver| leaver.vdev == vdev);
        if force && !dry_run && !vdevs.is_empty() && vdevs.iter().all(is_queued) {
            job.rate.set(rate.unwrap_or(job.rate.get()));
            return Ok(done());
        }
        match (vdevs, self.jobs.removal.queue.front()) {
            ([], None) => refuse!("no removal is in progress"),
            ([], Some(_)) if dry_run => return Ok(done()),
            ([], Some(_)) => {
                self.jobs.removal.rate.set(limit);
                return Ok(done());
            }
            (_, Some(first)) => refuse!(
                "{} is being removed already; wait for it with 'zublk pool wait -t remove', or cancel it with 'zublk pool remove -s'",
                self.vdev_name(first.vdev)
            ),
            (_, None) => {}
        }
        let mut vdevs = vdevs.to_vec();
        vdevs.sort_unstable();
        let method = self.plan_removal(&vdevs, force).await?;
        if dry_run {
            return self.estimate_removal(&vdevs, method).await.map(Reply::Done);
        }
        self.commit_with(async |engine, _| {
            for &vdev in &vdevs {
                let zap = stored::part(&engine.store.tree().top(vdev)?.node, key::TOP_ZAP)?;
                engine.dsl.mos.set(zap, MARK, Value::string("queued")).await?;
                engine.set_allocating(vdev, false)?;
                engine.jobs.removal.queue.push_back(Leaver { vdev, accepts_loss: false });
            }
            Ok(())
        })
        .await?;
        self.jobs.removal.rate.set(limit);
        self.begin_removal(vdevs[0], method).await?;
        Ok(done())
    }

    /// The only way to a removal that gives blocks up.
    pub async fn remove_accepting_loss(
        &mut self,
        names: &[String],
        force: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        let named: Vec<_> =
            names.iter().filter_map(|name| Some(self.find_vdev(name).ok()?.0)).collect();
        // With a removal running, `force` lets through only vdevs that are part of it.
        let reply = self.remove_vdevs(names, force || self.is_removing(), false, rate).await?;
        for leaver in &mut self.jobs.removal.queue {
            leaver.accepts_loss |= named.contains(&leaver.vdev);
        }
        Ok(reply)
    }

    pub async fn cancel_removal(&mut self) -> Result<Reply> {
        if !self.is_removing() {
            refuse!("no removal is in progress");
        }
        self.give_up_removal(None).await?;
        Ok(done())
    }

    /// A running removal by mapping must have been loaded.
    pub(super) async fn load_leavers(&mut self) -> Result<()> {
        let running = self.jobs.removal.mapped().map(|mapped| mapped.vdev);
        for top in self.store.tree().concrete() {
            let is_marked = match top.node.object(key::TOP_ZAP) {
                Some(zap) => self.dsl.mos.get(zap, MARK).await?.is_some(),
                None => false,
            };
            let is_waiting =
                is_marked && !top.is_allocating() && !self.is_barred_by_hand(top).await?;
            let (job, leaver) =
                (&mut self.jobs.removal, Leaver { vdev: top.id, accepts_loss: false });
            // Our own cancel takes the mark away.
            let was_canceled =
                (job.record.state, job.record.vdev) == (stored::CANCELED, top.id.0.into());
            let is_withdrawn = is_marked && !is_waiting && was_canceled;
            job.is_withdrawn |= is_withdrawn;
            if running == Some(top.id) || is_withdrawn {
                job.queue.push_front(leaver);
            } else if is_waiting {
                job.queue.push_back(leaver);
            }
        }
        Ok(())
    }

    async fn is_barred_by_hand(&self, top: &Top) -> Result<bool> {
        let zap = stored::part(&top.node, key::TOP_ZAP)?;
        Ok(self.dsl.mos.get_word(zap, ALLOCATING).await? == Some(0))
    }

    pub(super) async fn unmark_leaver(&mut self, top: &Top) -> Result<()> {
        self.dsl.mos.unset(stored::part(&top.node, key::TOP_ZAP)?, MARK).await.map(drop)
    }

    async fn begin_removal(&mut self, vdev: VdevId, method: Method) -> Result<()> {
        self.reset_logs().await?;
        self.note("vdev remove started", &format!("vdev {vdev} {}", self.vdev_name(vdev)));
        match method {
            Method::Mapping => self.begin_mapped(vdev).await,
            Method::Rewriting => self.begin_evacuation(vdev).await,
        }
    }

    pub(super) async fn tend_leavers(&mut self) -> Result<()> {
        while let Some(&first) = self.jobs.removal.queue.front() {
            // Only now, since the commit that took it out may have been concluded by a resume.
            if !self.store.tree().top(first.vdev)?.is_concrete() {
                self.jobs.removal.queue.pop_front();
                self.jobs.removal.running = None;
                continue;
            }
            let verdict = match self.jobs.removal.running {
                Some(Running::Mapped(_)) => self.tend_mapped(first).await?,
                Some(Running::Evacuation(_)) => self.tend_evacuation(first).await?,
                None if self.jobs.removal.is_withdrawn => return self.give_up_removal(None).await,
                None => {
                    // Much may have happened since it was queued, under OpenZFS too.
                    match self.check_turn(first.vdev).await {
                        Ok(method) => self.begin_removal(first.vdev, method).await?,
                        Err(Error::Refused(reason)) => self.give_up_removal(Some(reason)).await?,
                        Err(error) => return Err(error),
                    }
                    continue;
                }
            };
            match verdict {
                Verdict::Continue => break,
                Verdict::Stop(reason) => self.give_up_removal(Some(reason)).await?,
                Verdict::Release => self.release_leaver(first.vdev).await?,
            }
        }
        Ok(())
    }

    async fn release_leaver(&mut self, vdev: VdevId) -> Result<()> {
        self.jobs.removal.outcome = self.removal_progress().map(|progress| Outcome {
            end_time: runtime::unix_time(),
            copied: progress.total,
            is_finished: true,
            ..progress
        });
        self.note("vdev remove completed", &format!("vdev {vdev}"));
        match self.jobs.removal.mapped().map(|mapped| mapped.mapping.clone()) {
            Some(mapping) => self.finish_mapped(vdev, mapping).await,
            None => self.leave_hole(vdev).await,
        }
    }

    /// Keeps every vdev of the queue in the pool.
    async fn give_up_removal(&mut self, failure: Option<String>) -> Result<()> {
        let Some(progress) = self.removal_progress() else { return Ok(()) };
        if let Some(mapped) = self.jobs.removal.mapped() {
            mapped.stop().await;
        }
        let mut text = format!("vdev {} {}", progress.vdev, progress.name);
        if let Some(reason) = &failure {
            log::error!("the removal of {} has stopped: {reason}", progress.name);
            text = format!("{text}: {reason}");
        }
        self.commit_with(async |engine, writer| {
            engine.undo_mapped(writer).await?;
            let tree = engine.store.tree();
            for leaver in std::mem::take(&mut engine.jobs.removal.queue) {
                let top = tree.top(leaver.vdev)?;
                engine.unmark_leaver(top).await?;
                engine.set_allocating(top.id, !engine.is_barred_by_hand(top).await?)?;
            }
            engine.note("vdev remove canceled", &text);
            let job = &mut engine.jobs.removal;
            (job.running, job.is_withdrawn) = (None, false);
            job.outcome = Some(Outcome { end_time: runtime::unix_time(), failure, ..progress });
            Ok(())
        })
        .await
    }
}
