//! `pool trim` and `pool initialize`: one pass over the free space of some members. Each member's
//! ZAP has its progress, so that an import or OpenZFS goes on with it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::free_space::{FreeSpace, Operation, Targets};
use crate::error::{Result, refuse};
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::pool_state::TrimState as State;
use crate::format::{ObjectId, RangeSet, Txg};
use crate::jobs::worker::{Rate, Urgency, Worker, WorkerContext};
use crate::pool::Pool;
use crate::pool::api::{Activity, ActivityKind, JobState, MemberPass, PassAction};
use crate::pool::members::TreeMember;
use crate::pool::report::Report;
use crate::pool::space_maps::SpaceMaps;
use crate::runtime;
use crate::space::MetaslabId;
use crate::vdev::{Leaf, Top};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Progress {
    state: State,
    /// How far it has come, as an offset in the member's allocatable space.
    offset: u64,
    /// When it began, or ended.
    time: u64,
}

/// Keyed by each member's ZAP, which stays the same even when its guid changes.
type Records = BTreeMap<ObjectId, Progress>;

/// The keys of the state, the offset and the time.
fn keys(operation: Operation) -> [VdevZapKey; 3] {
    use VdevZapKey::*;
    match operation {
        Operation::Trim => [TrimState, TrimOffset, TrimActionTime],
        Operation::Initialize => [InitializeState, InitializeOffset, InitializeActionTime],
    }
}

/// What the task and the engine share.
struct Shared {
    operation: Operation,
    records: RefCell<Records>,
    failures: RefCell<Vec<String>>,
}

impl Shared {
    fn name(&self) -> &'static str {
        self.kind().pass_name()
    }

    fn kind(&self) -> ActivityKind {
        match self.operation {
            Operation::Trim => ActivityKind::Trim,
            Operation::Initialize => ActivityKind::Initialize,
        }
    }

    fn is_active(&self) -> bool {
        self.records.borrow().values().any(|record| record.state == State::Active)
    }

    /// The members of a vdev that it is running on, each with its ZAP and its offset. It waits
    /// while a raidz is being widened.
    fn active<'a>(&self, top: &'a Top) -> Vec<(ObjectId, &'a Leaf, u64)> {
        let records = self.records.borrow();
        let members = top.node.leaves().filter_map(|(node, leaf)| {
            let zap = node.object(ConfigKey::LeafZap)?;
            let record = records.get(&zap).filter(|record| record.state == State::Active)?;
            Some((zap, leaf, record.offset))
        });
        members.filter(|_| top.node.reflow.is_none()).collect()
    }

    fn end(&self, zap: ObjectId, state: State) {
        let ended = Progress { state, offset: 0, time: runtime::unix_time() };
        self.records.borrow_mut().insert(zap, ended);
    }

    async fn run(&self, context: &WorkerContext, space_maps: &SpaceMaps) -> Result<()> {
        let store = &context.pipeline.store;
        let free_space = FreeSpace::new(self.operation, self, context, space_maps);
        // A tree that lived as long as the loop would keep former members open.
        let vdevs: Vec<_> = store.tree().concrete().map(|top| top.id).collect();
        for vdev in vdevs {
            let (start, count) = {
                let tree = store.tree();
                let top = tree.top(vdev)?;
                let least = self.active(top).iter().map(|member| member.2).min();
                let Some(least) = least else { continue };
                let row = least >> top.ashift << top.ashift;
                (row.saturating_mul(top.columns.len() as u64), top.metaslab_count())
            };
            let rest = RangeSet::from_iter(std::iter::once(start..u64::MAX));
            for index in 0..count {
                let (id, tree) = (MetaslabId { vdev, index }, store.tree());
                let is_wanted = tree
                    .top(vdev)
                    .is_ok_and(|it| it.is_allocating() && !self.active(it).is_empty());
                drop(tree);
                match self.operation {
                    _ if !is_wanted => break,
                    Operation::Trim => drop(free_space.visit(id, &rest).await?),
                    Operation::Initialize => free_space.visit_thoroughly(id, &rest).await?,
                }
            }
            for (zap, ..) in self.active(store.tree().top(vdev)?) {
                self.end(zap, State::Complete);
            }
        }
        Ok(())
    }
}

impl Targets for Shared {
    fn members<'a>(&self, top: &'a Top) -> Vec<&'a Leaf> {
        self.active(top).into_iter().map(|(_, leaf, _)| leaf).collect()
    }

    fn note(&self, top: &Top, leaf: &Leaf, end: u64, outcome: Result<()>) {
        let Some((zap, _, offset)) = self.active(top).into_iter().find(|it| it.1.is(leaf)) else {
            return;
        };
        if let Err(error) = outcome {
            self.failures.borrow_mut().push(format!("{}{error}.", self.kind().failure_opening()));
            return self.end(zap, State::Canceled);
        }
        let reached = (end / top.columns.len() as u64) >> top.ashift << top.ashift;
        self.records.borrow_mut().entry(zap).or_default().offset = offset.max(reached);
    }
}

pub struct Pass {
    shared: Rc<Shared>,
    stored: Records,
    rate: Rate,
    pub worker: Worker,
}

impl Pass {
    pub fn new(operation: Operation) -> Self {
        let (records, failures) = Default::default();
        let shared = Rc::new(Shared { operation, records, failures });
        Self { shared, stored: Records::new(), rate: Rate::default(), worker: Worker::default() }
    }

    pub fn start_worker(&mut self, pool: &Pool, earliest: Txg) {
        if self.worker.is_vacant() && self.shared.is_active() {
            let (shared, space_maps) = (self.shared.clone(), pool.space_maps.clone());
            let work = async move |context: &WorkerContext| {
                context.await_commit(earliest).await?;
                shared.run(context, &space_maps).await
            };
            self.worker.start(&pool.pipeline, &self.rate, Urgency::Low, work);
        }
    }

    /// The next commit stores what this changes.
    pub async fn command(
        &mut self,
        pool: &Pool,
        names: &[String],
        action: PassAction,
        rate: Option<u64>,
    ) -> Result<()> {
        let named =
            names.iter().map(|name| Ok(pool.find_vdev(name)?.1)).collect::<Result<Vec<_>>>()?;
        let (tree, shared, mut chosen) = (pool.store.tree(), &self.shared, Vec::new());
        let (name, was_running) = (shared.name(), shared.is_active());
        for TreeMember { top, parent, node, leaf } in TreeMember::all(&tree) {
            let is_named = [&top.node, parent, node].iter().any(|node| named.contains(&node.guid));
            let Some(zap) =
                node.object(ConfigKey::LeafZap).filter(|_| is_named || named.is_empty())
            else {
                continue;
            };
            let state = shared.records.borrow().get(&zap).map_or(State::None, |it| it.state);
            let applies = match (action, state) {
                (PassAction::Forget, State::Active) => {
                    refuse!("the {name} of {} is running; -c cancels it", leaf.path)
                }
                (PassAction::Forget, _) | (PassAction::Cancel, State::Suspended) => true,
                (PassAction::Start, State::Active) => false,
                (PassAction::Start, _) if top.node.is_expanding() && is_named => {
                    refuse!("{} is being widened; wait for that", top.name())
                }
                (PassAction::Start, _) if named.contains(&node.guid) && !leaf.is_working() => {
                    refuse!("{} is out of use", leaf.path)
                }
                (PassAction::Start, _) => {
                    leaf.working_disk().is_some() && top.is_allocating() && !top.node.is_expanding()
                }
                (PassAction::Cancel | PassAction::Suspend, state) => state == State::Active,
            };
            chosen.extend(applies.then_some(zap));
        }
        match action {
            _ if !chosen.is_empty() || (was_running && rate.is_some()) => {}
            PassAction::Start if was_running => {
                refuse!("the {name} is running already; -c cancels it, and -r sets its rate")
            }
            PassAction::Start => {
                refuse!(
                    "the {name} needs a member that is online, and whose vdev is not being removed or widened"
                )
            }
            _ => refuse!("no {name} is running on those members"),
        }
        self.worker.stop().await;
        let is_under_way = |it: &Progress| matches!(it.state, State::Active | State::Suspended);
        let mut records = shared.records.borrow_mut();
        if rate.is_some() || !records.values().any(is_under_way) {
            self.rate.set(rate.unwrap_or(0));
        }
        shared.failures.take();
        for zap in chosen {
            let record = records.entry(zap).or_default();
            let (state, goes_on) = match action {
                PassAction::Start => (State::Active, record.state == State::Suspended),
                PassAction::Suspend => (State::Suspended, true),
                PassAction::Cancel => (State::Canceled, false),
                PassAction::Forget => (State::None, false),
            };
            let fresh = Progress { state, offset: 0, time: runtime::unix_time() };
            *record = if goes_on { Progress { state, ..*record } } else { fresh };
        }
        Ok(())
    }

    pub async fn load(&mut self, pool: &Pool) -> Result<()> {
        let (tree, mos, operation) = (pool.store.tree(), &pool.dsl.mos, self.shared.operation);
        for zap in tree.root.leaves().filter_map(|(node, _)| node.object(ConfigKey::LeafZap)) {
            let word = async |key| {
                Ok::<_, crate::error::Error>(mos.get_word(zap, key).await?.unwrap_or(0))
            };
            let [state, offset, time] = keys(operation);
            let state = State::from(word(state).await?);
            let is_unfinished_trim =
                operation == Operation::Trim && matches!(state, State::Active | State::Suspended);
            // Leave a secure trim for OpenZFS to resume: an ordinary trim would not erase the data.
            if is_unfinished_trim && word(VdevZapKey::TrimSecure).await? == 1 {
                continue;
            }
            if is_unfinished_trim {
                self.rate.set(word(VdevZapKey::TrimRate).await?);
            }
            let (offset, time) = (word(offset).await?, word(time).await?);
            self.stored.insert(zap, Progress { state, offset, time });
        }
        self.shared.records.replace(self.stored.clone());
        Ok(())
    }

    pub fn is_due(&self, pool: &Pool) -> bool {
        let is_timely = || runtime::now() >= pool.last_commit + pool.pipeline.limits.store_interval;
        self.shared.records.borrow().iter().any(|(zap, record)| match self.stored.get(zap) {
            Some(stored) if stored.state == record.state => stored != record && is_timely(),
            _ => true,
        })
    }

    pub async fn store(&mut self, pool: &mut Pool) -> Result<()> {
        let (tree, mos, operation) = (pool.store.tree(), &mut pool.dsl.mos, self.shared.operation);
        let zaps = tree.root.leaves().filter_map(|(node, _)| node.object(ConfigKey::LeafZap));
        let zaps: Vec<_> = zaps.collect();
        self.shared.records.borrow_mut().retain(|zap, _| zaps.contains(zap));
        let records = self.shared.records.borrow().clone();
        for (&zap, record) in records.iter().filter(|(zap, it)| self.stored.get(zap) != Some(it)) {
            let words = [record.state.into(), record.offset, record.time];
            let of_trim = [(VdevZapKey::TrimRate, self.rate.get()), (VdevZapKey::TrimSecure, 0)];
            let of_trim = of_trim.into_iter().filter(|_| operation == Operation::Trim);
            for (key, word) in keys(operation).into_iter().zip(words).chain(of_trim) {
                mos.set_word(zap, key, word).await?;
            }
        }
        self.stored = records;
        Ok(())
    }

    /// It shows what is stored, so a pass that has ended stays so after a crash.
    pub fn report(&self, pool: &Pool, report: &mut Report) {
        let kind = self.shared.kind();
        let remark = if kind == ActivityKind::Trim { "(trimming)" } else { "(initializing)" };
        report.status.notices.extend_from_slice(&self.shared.failures.borrow());
        let (records, mut activity) = (self.shared.records.borrow(), None);
        for TreeMember { top, node, leaf, .. } in TreeMember::all(&pool.store.tree()) {
            let Some(zap) = node.object(ConfigKey::LeafZap) else { continue };
            let Some((stored, current)) = self.stored.get(&zap).zip(records.get(&zap)) else {
                continue;
            };
            let total = top.least_member_size();
            let offset = stored.offset.max(current.offset).min(total);
            let (state, done) = match stored.state {
                State::Active if top.node.is_expanding() => (JobState::Paused, offset),
                State::Active => (JobState::Running, offset),
                State::Suspended => (JobState::Paused, offset),
                State::Complete => (JobState::Finished, total),
                _ => continue,
            };
            let (member, time) = (node.guid, stored.time);
            report.status.passes.push(MemberPass { member, kind, state, done, total, time });
            if state == JobState::Running && pool.store.is_writable() {
                let sum = activity.get_or_insert(Activity { kind, done: 0, total: 0 });
                (sum.done, sum.total) = (sum.done + done, sum.total + total);
                report.remarks.extend(leaf.is_working().then(|| (member, remark.into())));
            }
        }
        report.status.activities.extend(activity);
    }
}
