//! Allocation classes, dedup, the checkpoint and the heartbeat, with power cuts.

mod bench;
mod hosts;
mod placement;

use std::cell::{Cell, RefCell};
use std::time::Duration;

use super::datasets::Catalog;
use super::plan::{POOL, Plan, Vdev, settings};
use super::{Scenario, Stop, World, run};
use crate::pool::api::{Class, Command, DatasetCommand, ImportOptions, VdevCommand};
use crate::runtime;

fn plan_classes(plan: &mut Plan, random: &mut fastrand::Rng) {
    for class in [Class::Special, Class::Dedup] {
        if random.bool() {
            plan.vdevs.push(Vdev::plain(class, random.usize(1..=2)));
        }
    }
    let small = ["0", "4K", "128K"][random.usize(..3)];
    plan.root_properties.extend(settings([("dedup", "on"), ("special_small_blocks", small)]));
    plan.repeats = true;
}

async fn add_vdev(world: &World) {
    if world.machine.drives().len() < 10 {
        let class = world.pick([Class::Normal, Class::Special, Class::Dedup, Class::Log]).unwrap();
        let vdevs = vec![Vdev::plain(class, 1).build(&world.machine)];
        let add = VdevCommand::Add { vdevs, properties: Vec::new(), force: true, dry_run: false };
        world.execute(Command::Vdev(add)).await.unwrap();
    }
}

#[derive(Default)]
struct Dedup;

impl Scenario for Dedup {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        plan_classes(plan, random);
        plan.own_share = 0.1;
    }

    async fn operate(&self, world: &World) {
        if world.chance(0.05) {
            return add_vdev(world).await;
        }
        let value = world.pick(["on", "on", "verify", "sha512", "blake3,verify", "off"]).unwrap();
        let set =
            DatasetCommand::Set { name: POOL.into(), properties: settings([("dedup", value)]) };
        world.execute(Command::Dataset(set)).await.unwrap();
    }
}

#[test]
fn dedup_counts_every_reference() {
    run::<Dedup>(100);
}

#[derive(Default)]
struct Checkpoints {
    /// What the checkpoint holds, while it is certain that there is one.
    saved: RefCell<Option<Catalog>>,
    /// A command that was cut short may have made a checkpoint, or discarded it.
    is_in_doubt: Cell<bool>,
    /// An import has been told to rewind, and has not been seen to finish.
    is_rewinding: Cell<bool>,
}

async fn has_checkpoint(world: &World) -> bool {
    world.status().await.checkpoint.is_some_and(|checkpoint| !checkpoint.is_discarding)
}

impl Scenario for Checkpoints {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        if random.bool() {
            plan_classes(plan, random);
        }
        let multihost = if random.bool() { "on" } else { "off" };
        plan.properties.extend(settings([("multihost", multihost)]));
        plan.own_share = 0.25;
    }

    async fn operate(&self, world: &World) {
        if world.chance(0.1) {
            add_vdev(world).await;
        } else if world.chance(0.1) {
            world.is_quiet.set(true);
            runtime::sleep(Duration::from_millis(1100)).await;
            world.is_quiet.set(false);
        } else if !has_checkpoint(world).await {
            let began = world.tick();
            self.is_in_doubt.set(true);
            if world.execute(Command::Checkpoint).await.is_ok() {
                self.saved.replace(Some(world.catalog.borrow().frozen(began)));
            }
            self.is_in_doubt.set(false);
        } else if self.saved.borrow().is_none() || world.chance(0.3) {
            self.saved.take();
            self.is_in_doubt.set(true);
            world.execute(Command::DiscardCheckpoint).await.unwrap();
            self.is_in_doubt.set(false);
            assert!(!has_checkpoint(world).await);
        }
    }

    fn stopped(&self, world: &World, _: Stop, options: &mut ImportOptions) {
        if self.saved.borrow().is_some() && !self.is_rewinding.get() && world.chance(0.4) {
            log::info!("rewind");
            options.rewind_to_checkpoint = true;
            self.is_rewinding.set(true);
        }
    }

    async fn imported(&self, world: &World) {
        let exists = has_checkpoint(world).await;
        // A rewind that was cut short has happened wholly, or not at all.
        if self.is_rewinding.take() && !exists {
            world.catalog.replace(self.saved.take().unwrap());
        }
        if !self.is_in_doubt.get() {
            assert_eq!(exists, self.saved.borrow().is_some());
        }
        self.is_in_doubt.set(exists && self.saved.borrow().is_none());
    }
}

#[test]
fn a_checkpoint_is_rewound_or_discarded_whole() {
    run::<Checkpoints>(100);
}
