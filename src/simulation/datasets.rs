//! The datasets that must exist, and the commands that change them.
//!
//! One command is under way at a time. Until its outcome is known, which may be
//! only after a recovery, the pool may show the state before it or after it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::World;
use super::oracle::{Oracle, SECTOR, ZEROS};
use super::plan::{POOL, settings};
use crate::dataset::property::SyncMode;
use crate::error::Error;
use crate::format::{Guid, VolumeOffset};
use crate::pool::api::{Command, DatasetCommand, Reply};
use crate::runtime::Buffer;
use crate::volume::Volume;

/// No modelled volume is larger.
const MAX_SECTORS: u64 = 1024;
const MAX_DATASETS: usize = 7;
/// A volume with this in its name is a scenario's own, and is not modelled.
pub const BALLAST: &str = "ballast";

#[derive(Clone)]
pub struct Model {
    pub name: Rc<str>,
    pub oracle: Rc<Oracle>,
    /// Absent between servers.
    pub volume: Option<Arc<Volume>>,
    size: u64,
}

impl Model {
    pub fn is_snapshot(&self) -> bool {
        self.name.contains('@')
    }

    pub fn judge(&self, first: u64, data: &[u8], began: u64) {
        if let Err(fault) = self.oracle.judge(first, data, began) {
            panic!("{}: {fault}", self.name);
        }
    }

    /// What a commit asked for at `moment` may hold of it.
    fn kept(&self, moment: u64) -> Oracle {
        self.oracle.frozen(if self.has_failed() {
            moment.min(self.oracle.flushed())
        } else {
            moment
        })
    }

    fn has_failed(&self) -> bool {
        self.volume.as_ref().is_some_and(|volume| volume.has_failed())
    }
}

#[derive(Clone)]
enum Effect {
    None,
    /// A new dataset that may hold this.
    Create(Oracle),
    /// A snapshot or clone of this dataset.
    Copy(Guid),
    Rollback {
        head: Guid,
        snapshot: Guid,
    },
    Resize {
        head: Guid,
        tail: Range<u64>,
    },
    Rename,
}

#[derive(Clone)]
struct Intent {
    effect: Effect,
    doomed: Vec<Guid>,
    began: u64,
}

#[derive(Clone, Default)]
pub struct Catalog {
    models: BTreeMap<Guid, Model>,
    intent: Option<Intent>,
    /// The holds that are certain to be there.
    holds: BTreeSet<(Guid, &'static str)>,
    /// The log vdevs may not outlive this server.
    pub may_lose_logs: bool,
}

impl Catalog {
    pub fn models(&self) -> impl Iterator<Item = &Model> {
        self.models.values()
    }

    fn find(&self, name: &str) -> Option<Guid> {
        self.models.iter().find(|(_, model)| *model.name == *name).map(|(&guid, _)| guid)
    }

    pub fn tags_of(&self, name: &str) -> Vec<&'static str> {
        let guid = self.find(name);
        self.holds.iter().filter(|(of, _)| Some(*of) == guid).map(|&(_, tag)| tag).collect()
    }

    /// The datasets as a commit asked for at `moment` may have them, for a pool that can go back to it.
    pub fn frozen(&self, moment: u64) -> Self {
        let mut frozen = self.clone();
        for model in frozen.models.values_mut() {
            (model.oracle, model.volume) = (model.oracle.frozen(moment).into(), None);
        }
        frozen
    }

    /// Everything acknowledged before `moment` is durable, but on volumes that have failed.
    pub fn note_commit(&self, moment: u64) {
        let kept = self.models().filter(|model| !model.has_failed());
        kept.for_each(|model| model.oracle.note_commit(moment));
    }

    /// Works out what a copy may hold, once its source can add no more to it.
    fn resolve_copy(&mut self) {
        if let Some(Intent { effect, began, .. }) = &mut self.intent
            && let Effect::Copy(source) = effect
        {
            let source = &self.models[source];
            *effect = Effect::Create(source.kept(*began));
        }
    }

    pub(super) fn interrupt(&mut self, now: u64) {
        self.resolve_copy();
        for model in self.models.values_mut() {
            model.oracle.interrupt(now);
            if self.may_lose_logs {
                model.oracle.forget_flushes();
            }
            model.volume = None;
        }
    }

    /// The writes that no flush covered may be gone.
    pub fn doubt_unflushed(&mut self) {
        self.models.values_mut().for_each(|model| model.oracle = model.oracle.durable().into());
    }
}

impl World {
    /// Compares the pool's datasets with the catalog, and takes up what the last command did.
    pub(super) fn reconcile(&self, is_done: bool) {
        let (mut catalog, now) = (self.catalog.borrow_mut(), self.tick());
        catalog.resolve_copy();
        let Catalog { models, intent, .. } = &mut *catalog;
        let idle = Intent { effect: Effect::None, doomed: Vec::new(), began: now };
        let Intent { effect, doomed, began } = intent.take().unwrap_or(idle);
        let (mut newcomer, mut resized) = (None, None);
        match effect {
            Effect::Create(ref oracle) => newcomer = Some(oracle.clone()),
            Effect::Rollback { head, snapshot } => {
                let oracle = models[&snapshot].oracle.frozen(now);
                if !is_done {
                    oracle.widen(&models[&head].kept(began));
                }
                models.entry(head).and_modify(|model| model.oracle = oracle.into());
                resized = Some(head);
            }
            Effect::Resize { head, ref tail } => {
                models[&head].oracle.end_write(tail.clone(), began, now, is_done);
                resized = Some(head);
            }
            _ => {}
        }
        let mut found = BTreeMap::new();
        for served in self.pool().served().iter().filter(|served| !served.name.contains(BALLAST)) {
            let (name, size) = (Rc::from(&*served.name), served.volume.size());
            let oracle = match models.remove(&served.guid) {
                Some(known) => {
                    assert!(known.name == name || matches!(effect, Effect::Rename), "{name} moved");
                    assert!(known.size == size || resized == Some(served.guid), "{name} resized");
                    assert!(!(is_done && doomed.contains(&served.guid)), "{name} is still there");
                    known.oracle
                }
                None => newcomer.take().unwrap_or_else(|| panic!("{name} has appeared")).into(),
            };
            let volume = Some(served.volume.clone());
            found.insert(served.guid, Model { name, oracle, volume, size });
        }
        assert!(!is_done || newcomer.is_none(), "a new dataset is missing");
        for (guid, model) in std::mem::replace(models, found) {
            assert!(doomed.contains(&guid), "{} has vanished", model.name);
        }
    }

    /// Reads and judges every dataset. Nothing may be under way or uncommitted.
    pub async fn verify(&self) {
        let models: Vec<_> = self.catalog.borrow().models().cloned().collect();
        for model in models {
            let volume = model.volume.as_ref().expect("the pool is imported");
            let (mut data, began) = (Buffer::new(volume.size() as usize), self.tick());
            match volume.read(VolumeOffset(0), &mut data).await {
                Ok(()) => {
                    model.judge(0, &data, began);
                    model.oracle.pin(&data);
                }
                Err(error) => assert!(self.is_excused(&error), "reading {}: {error}", model.name),
            }
        }
    }

    async fn attempt(&self, command: DatasetCommand, effect: Effect, doomed: Vec<Guid>) -> bool {
        let began = self.tick();
        let is_held = self.catalog.borrow().holds.iter().any(|(guid, _)| doomed.contains(guid));
        assert!(!is_held, "{command:?} would destroy a snapshot that is held");
        if let Effect::Resize { head, tail } = &effect {
            self.catalog.borrow().models[head].oracle.begin_write(tail.clone(), ZEROS, began);
        }
        self.catalog.borrow_mut().intent = Some(Intent { effect, doomed, began });
        let result = self.execute(Command::Dataset(command)).await;
        if result.is_ok() {
            self.catalog.borrow().note_commit(began);
        }
        if result.is_ok() || !self.is_suspended().await {
            self.reconcile(result.is_ok());
        }
        result.is_ok()
    }

    /// Runs a destroy or rollback, having asked what it would destroy.
    async fn destroy(&self, command: impl Fn(bool) -> DatasetCommand, effect: Effect) {
        let Ok(Reply::Affected { names, .. }) = self.execute(Command::Dataset(command(true))).await
        else {
            return;
        };
        let spared = usize::from(matches!(effect, Effect::Rollback { .. }));
        let doomed = names[spared..].iter().filter_map(|name| self.catalog.borrow().find(name));
        self.attempt(command(false), effect, doomed.collect()).await;
    }

    /// Runs a command that changes no volume.
    pub async fn mark(&self, command: DatasetCommand) {
        self.attempt(command, Effect::None, Vec::new()).await;
    }

    /// Does nothing if there are enough datasets.
    pub async fn take_snapshot(&self, name: &str) {
        let head = self.catalog.borrow().find(name).expect("a model");
        if self.catalog.borrow().models.len() < MAX_DATASETS {
            let (names, properties) = (vec![format!("{name}@s{}", self.tick())], Vec::new());
            let command = DatasetCommand::Snapshot { names, recursive: false, properties };
            self.attempt(command, Effect::Copy(head), Vec::new()).await;
        }
    }

    pub async fn hold(&self, snapshot: String, tag: &'static str) {
        let guid = self.catalog.borrow().find(&snapshot).expect("a model");
        let command = DatasetCommand::Hold { tag: tag.into(), snapshot, recursive: false };
        if self.attempt(command, Effect::None, Vec::new()).await {
            assert!(self.catalog.borrow_mut().holds.insert((guid, tag)), "it was held twice");
        }
    }

    pub async fn release(&self, snapshot: String, tag: &'static str) {
        let guid = self.catalog.borrow().find(&snapshot).expect("a model");
        let command = DatasetCommand::Release { tag: tag.into(), snapshot, recursive: false };
        if let Ok(Reply::Affected { names, .. }) =
            self.execute(Command::Rehearse(command.clone())).await
        {
            self.catalog.borrow_mut().holds.remove(&(guid, tag));
            self.attempt(command, Effect::None, names.iter().map(|_| guid).collect()).await;
        }
    }

    pub async fn destroy_deferred(&self, name: String) {
        let (recursive, dependents) = (false, self.chance(0.2));
        let command = |dry_run| DatasetCommand::DestroyDeferred {
            name: name.clone(),
            recursive,
            dependents,
            dry_run,
        };
        self.destroy(command, Effect::None).await;
    }

    fn random_property(&self) -> (&'static str, &'static str) {
        let choices: [(_, &[_]); 6] = [
            ("compression", &["off", "lz4", "lz4", "zle", "lzjb", "zstd-1", "gzip-1"]),
            ("checksum", &["fletcher4", "fletcher4", "sha256", "blake3", "skein", "edonr"]),
            ("copies", &["1", "1", "2", if self.plan.suite.is_some() { "2" } else { "3" }]),
            (
                "sync",
                match self.plan.sync {
                    SyncMode::Standard => &["standard", "standard", "always"],
                    SyncMode::Always => &["always"],
                    SyncMode::Disabled => &["disabled"],
                },
            ),
            ("logbias", &["latency", "throughput"]),
            ("refreservation", &["none", "128K"]),
        ];
        let (name, values) = choices[self.number(..choices.len() as u64) as usize];
        (name, values[self.number(..values.len() as u64) as usize])
    }

    fn random_size(&self, block: u64) -> u64 {
        block * self.number(1..=MAX_SECTORS * SECTOR as u64 / block)
    }

    pub async fn create_volume(&self) {
        let block = 512 << self.number(0..=8);
        let command = DatasetCommand::Create {
            name: format!("{POOL}/v{}", self.tick()),
            volume_size: Some(self.random_size(block)),
            sparse: self.chance(0.8),
            parents: false,
            properties: settings([("volblocksize", &block.to_string()), self.random_property()]),
        };
        self.attempt(command, Effect::Create(Oracle::blank(MAX_SECTORS)), Vec::new()).await;
    }

    /// Commits, and from then on expects all that was acknowledged before to be durable.
    pub async fn sync(&self) -> Result<(), Error> {
        let began = self.tick();
        self.execute(Command::Sync).await?;
        self.catalog.borrow().note_commit(began);
        Ok(())
    }

    /// Runs one random command on the datasets.
    pub async fn change_datasets(&self) {
        if self.is_suspended().await {
            return;
        }
        self.reconcile(false);
        let models = self.catalog.borrow().models.clone();
        let pick = |is_snapshot| {
            let fitting = models.iter().filter(|(_, model)| model.is_snapshot() == is_snapshot);
            self.pick(fitting).map(|(&guid, model)| (guid, model.name.to_string()))
        };
        let Some((head, name)) = pick(false) else { return self.create_volume().await };
        let (has_room, number) = (models.len() < MAX_DATASETS, self.tick());
        let (recursive, dependents, parents) = (self.chance(0.7), self.chance(0.5), false);
        let (properties, fresh) = (Vec::new(), format!("{POOL}/v{number}"));
        let (command, effect) = match (self.number(..24), pick(true)) {
            (0, _) if has_room => return self.create_volume().await,
            (1..=5, _) if has_room => {
                let names = vec![format!("{name}@s{number}")];
                (DatasetCommand::Snapshot { names, recursive, properties }, Effect::Copy(head))
            }
            (6..=7, Some((source, snapshot))) if has_room => {
                let command = DatasetCommand::Clone { snapshot, name: fresh, parents, properties };
                (command, Effect::Copy(source))
            }
            (8..=9, Some((snapshot, name))) => {
                let owner = name.split('@').next().and_then(|of| self.catalog.borrow().find(of));
                let effect = Effect::Rollback { head: owner.expect("a head"), snapshot };
                let command = |dry_run| DatasetCommand::Rollback {
                    snapshot: name.clone(),
                    recursive,
                    dependents,
                    dry_run,
                };
                return self.destroy(command, effect).await;
            }
            (kind @ 10..=12, snapshot) if snapshot.is_some() || kind == 10 => {
                let name = snapshot.filter(|_| kind > 10).map_or(name, |(_, name)| name);
                let command = |dry_run| DatasetCommand::Destroy {
                    name: name.clone(),
                    recursive,
                    dependents,
                    dry_run,
                };
                return self.destroy(command, Effect::None).await;
            }
            (13..=14, _) => (DatasetCommand::Promote { name }, Effect::Rename),
            (15, _) => {
                let command =
                    DatasetCommand::Rename { from: name, to: fresh, parents, recursive: false };
                (command, Effect::Rename)
            }
            (16, _) => {
                let volume = models[&head].volume.as_ref().expect("the pool is imported");
                let size = self.random_size(volume.block_size() as u64);
                let tail = size.min(volume.size()) / SECTOR as u64..volume.size() / SECTOR as u64;
                let properties = settings([("volsize", &size.to_string())]);
                (DatasetCommand::Set { name, properties }, Effect::Resize { head, tail })
            }
            (17..=18, _) => {
                let properties = settings([self.random_property()]);
                (DatasetCommand::Set { name, properties }, Effect::None)
            }
            _ => return drop(self.sync().await),
        };
        self.attempt(command, effect, Vec::new()).await;
    }
}
