//! Widening a raidz by a member. [`Reflow`](crate::vdev::Reflow) says where each sector is meanwhile.
//!
//! Invariants:
//! - The config's flag, the state in the vdev's ZAP and the feature's count change in one txg.
//! - The expansion ends only once every member has an uberblock that shows the reflow as complete.
//! - Blocks take the new width [`WIDTH_DELAY`] txgs after that, so no writer's txg changes its width.
//! - The copies are unverified, so the txg that ends the expansion starts a scrub.

mod copy;
mod savings;

use std::rc::Rc;

use self::copy::{Copier, obstacle};
use self::savings::Survey;
use super::worker::{Rate, Urgency, Worker};
use super::{Job, JobSet};
use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::pool_state::ScanState;
use crate::format::reflow::Progress;
use crate::format::{Txg, VdevId};
use crate::object::{Mos, Writer};
use crate::pool::api::{ExpansionStatus, JobState};
use crate::pool::report::{Report, possible_size};
use crate::pool::{Hooks, Pool};
use crate::runtime;
use crate::vdev::Top;

const WIDTH_DELAY: u64 = 3;
/// After this many tries that met a read error, a scrub has to rewrite the sector.
const READ_ATTEMPTS: u32 = 3;

/// What a vdev's ZAP says of its last expansion.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Record {
    vdev: VdevId,
    is_running: bool,
    start_time: u64,
    end_time: u64,
    copied: u64,
}

impl Record {
    async fn load(mos: &Mos, top: &Top) -> Result<Option<Self>> {
        let Some(zap) = top.node.object(ConfigKey::TopZap) else { return Ok(None) };
        let word = async |key| mos.get_word(zap, key).await.map(Option::unwrap_or_default);
        let is_running = top.node.is_expanding();
        if !is_running && top.widened_at() == Txg(0) {
            return Ok(None);
        }
        Ok(Some(Self {
            vdev: top.id,
            is_running,
            start_time: word(VdevZapKey::RaidzExpandStartTime).await?,
            end_time: word(VdevZapKey::RaidzExpandEndTime).await?,
            copied: word(VdevZapKey::RaidzExpandCopied).await?,
        }))
    }

    async fn store(self, pool: &mut Pool) -> Result<()> {
        let zap = pool.store.tree().top(self.vdev)?.node.object(ConfigKey::TopZap);
        let Some(zap) = zap else { return Ok(()) };
        let state = if self.is_running { ScanState::Scanning } else { ScanState::Finished };
        for (key, word) in [
            (VdevZapKey::RaidzExpandState, state.into()),
            (VdevZapKey::RaidzExpandStartTime, self.start_time),
            (VdevZapKey::RaidzExpandEndTime, self.end_time),
            (VdevZapKey::RaidzExpandCopied, self.copied),
        ] {
            pool.dsl.mos.set_word(zap, key, word).await?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Expansion {
    /// The running expansion, or else the last one.
    record: Option<Record>,
    copier: Rc<Copier>,
    worker: Worker,
    pub rate: Rate,
    /// It has asked for a scrub, to mend a sector that it cannot read.
    awaits_scrub: bool,
    survey: Survey,
}

/// Whether an expansion has ended, and new blocks do not have its width yet.
fn is_settling(pool: &Pool) -> bool {
    let (tree, next) = (pool.store.tree(), pool.pipeline.committed() + 1);
    let is_recent = |top: &Top| (next + 1..next + WIDTH_DELAY).contains(&top.widened_at());
    tree.concrete()
        .any(|top| is_recent(top) || (top.node.reflow.is_some() && !top.node.is_expanding()))
}

fn log_event(pool: &mut Pool, event: &str, top: &Top) {
    let text = format!("{} vdev {} new width {}", pool.config.name(), top.id, top.columns.len());
    pool.history.log_internal(&format!("raidz vdev expansion {event}"), &text);
}

impl Expansion {
    pub fn is_running(pool: &Pool) -> bool {
        pool.store.tree().expanding().is_some() || is_settling(pool)
    }

    async fn begin(&mut self, pool: &mut Pool, top: &Top) -> Result<Record> {
        self.worker.stop().await;
        self.copier = Rc::default();
        pool.dsl.mos.increment(Feature::RaidzExpansion).await?;
        log_event(pool, "started", top);
        let start_time = runtime::unix_time();
        Ok(Record { vdev: top.id, is_running: true, start_time, end_time: 0, copied: 0 })
    }

    async fn end(&mut self, pool: &mut Pool, top: &Top, txg: Txg) -> Result<()> {
        self.worker.stop().await;
        let narrow = top.columns.len() as u64 - 1;
        let size = possible_size(top).unwrap_or(top.asize) / narrow * (narrow + 1);
        pool.edit_tree(|root| {
            let config = &mut root.children[top.id.0 as usize].config;
            let earlier = config.u64_array(ConfigKey::RaidzExpandTxgs).unwrap_or_default();
            config.set(ConfigKey::RaidzExpandTxgs, [earlier, &[(txg + WIDTH_DELAY).0]].concat());
            config.remove(ConfigKey::RaidzExpanding);
            config.set(ConfigKey::Asize, size);
            Ok(())
        })?;
        log_event(pool, "completed", top);
        (pool.is_scrub_wanted, pool.are_savings_stale) = (true, true);
        self.rate.set(0);
        Ok(())
    }

    /// Why the copying cannot go on.
    fn obstacle(&self, top: &Top) -> Option<String> {
        obstacle(top).or(self.awaits_scrub.then(|| "a scrub has mended a bad sector".into()))
    }

    fn start_copying(&mut self, pool: &mut Pool) {
        let tree = pool.store.tree();
        let Some((top, ..)) = tree.expanding().filter(|_| self.worker.is_vacant()) else { return };
        if self.copier.read_failures.get() >= READ_ATTEMPTS {
            self.copier.read_failures.set(0);
            self.copier.scrubbed_through.set(self.copier.failed_through.get());
            (self.awaits_scrub, pool.is_scrub_wanted) = (true, true);
        }
        self.awaits_scrub &= pool.is_scrub_wanted || pool.is_scanning;
        if self.obstacle(top).is_none() && !self.copier.is_done.get() {
            let (copier, space_maps) = (self.copier.clone(), pool.space_maps.clone());
            let work = async move |context: &_| copier.run(context, &space_maps).await;
            self.worker.start(&pool.pipeline, &self.rate, Urgency::Low, work);
        }
    }
}

impl Job for Expansion {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        let own = jobs.own();
        own.start_copying(pool);
        let spent = pool.store.tree().concrete().find_map(|top| {
            top.node.reflow.as_ref().filter(|reflow| reflow.is_spent()).map(|_| top.id)
        });
        if let Some(vdev) = spent {
            pool.edit_tree(|root| Ok(root.children[vdev.0 as usize].reflow.take()))?;
        }
        own.survey.tick(pool).await;
        Ok(())
    }
}

impl Hooks for Expansion {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        *self = Self { rate: self.rate.clone(), ..Self::default() };
        let mut records = Vec::new();
        for top in pool.store.tree().concrete() {
            records.extend(Record::load(&pool.dsl.mos, top).await?);
        }
        self.record = records.into_iter().max_by_key(|record| (record.is_running, record.end_time));
        pool.are_savings_stale = self.record.is_some();
        Ok(())
    }

    fn is_due(&self, pool: &Pool) -> bool {
        let is_running = self.record.is_some_and(|record| record.is_running);
        if is_running {
            self.copier.is_done.get()
        } else {
            self.record.is_some() && is_settling(pool)
        }
    }

    async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let tree = pool.store.tree();
        let Some((top, ..)) = tree.expanding() else { return Ok(()) };
        let mut record = match self.record.filter(|record| record.is_running) {
            Some(record) => record,
            None => self.begin(pool, top).await?,
        };
        record.copied = record.copied.saturating_add(self.copier.published.take());
        if self.copier.is_done.get() {
            self.end(pool, top, writer.txg).await?;
            (record.is_running, record.end_time) = (false, runtime::unix_time());
        }
        if self.record.replace(record) != Some(record) {
            record.store(pool).await?;
        }
        Ok(())
    }

    fn on_committed(&mut self, pool: &Pool) {
        for top in pool.committed_tree.concrete() {
            let Some(reflow) = &top.node.reflow else { continue };
            if !top.node.is_expanding() {
                reflow.finish();
            } else if top.has_uberblock(pool.uberblock.txg) {
                reflow.adopt(Progress::decode(pool.uberblock.raidz_reflow_info));
                self.copier.is_mark_shared.set(true);
            }
        }
    }

    async fn stop(&mut self) {
        self.worker.stop().await;
        self.survey.worker.stop().await;
    }

    fn report(&self, pool: &Pool, report: &mut Report) {
        let tree = pool.store.tree();
        let Some((record, top)) =
            self.record.and_then(|it| Some((it, tree.concrete().find(|top| top.id == it.vdev)?)))
        else {
            return;
        };
        let waits_until = match pool.store.is_writable() {
            true => self.obstacle(top),
            false => Some("the pool is imported writable".into()),
        };
        let waits_until = waits_until.filter(|_| record.is_running);
        let state = match () {
            () if waits_until.is_some() => JobState::Paused,
            () if pool.store.is_writable() && Self::is_running(pool) => JobState::Running,
            () => JobState::Finished,
        };
        let recent = self.copier.published.get() + self.copier.unpublished.get();
        let copied = record.copied.saturating_add(recent);
        let allocated = pool.space_maps.space.borrow().allocated(top.id);
        report.status.expansion = Some(ExpansionStatus {
            vdev: top.id,
            vdev_name: top.name(),
            state,
            start_time: record.start_time,
            end_time: record.end_time,
            total: if record.is_running { allocated.max(copied) } else { copied },
            copied,
            bytes_per_second: self.worker.bytes_per_second(),
            waits_until,
            savings: self.survey.result().filter(|_| !pool.are_savings_stale),
        });
    }
}
