//! Everything at once. The seed picks the layout, the job limits, how full the pool is, and how
//! often each kind of operation comes; a kind may not come at all, which lets the others go deep.
//!
//! Beside the common oracle, it demands:
//! - A pool suspends, and an import or a command fails, only while more members are in trouble
//!   than the vdevs can lose. Lack of space is never a reason.
//! - A thick volume takes every write, unless there is a checkpoint, and quotas hold.
//! - Once the faults stop and the resilver ends, every copy of every block is right.
//! - At the end, [`verdict`].
//!
//! A new feature adds a variant to [`Operation`].

mod checkpoint;
mod foreign;
mod identity;
mod marks;
mod members;
mod space;
mod streams;
mod vdevs;
mod verdict;

use std::cell::RefCell;
use std::time::Duration;

use super::plan::{Plan, SMALL_LIMITS, Vdev, settings};
use super::{Scenario, Stop, World, run, run_seed};
use crate::dataset::property::SyncMode;
use crate::limits::Limits;
use crate::pool::api::{CheckReport, Class, Health, ImportOptions, Layout};
use crate::runtime;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    Harm,
    Heal,
    ChangeMember,
    ChangeTopLevel,
    /// Widening a raidz, and the distributed spares of a dRAID.
    Reshape,
    /// Reguid and split.
    Identity,
    Job,
    Checkpoint,
    Space,
    Property,
    /// Holds and bookmarks.
    Marks,
    /// Send, receive and diff.
    Streams,
    /// Changing, unloading and loading keys, if the pool is encrypted.
    Keys,
    /// What only OpenZFS does: cloning blocks, pruning, and the features of 2.4.
    Foreign,
    /// Long enough for the timers of the commit and the jobs.
    Idle,
}

/// Each with the weights that a seed may give it.
const OPERATIONS: [(Operation, &[usize]); 15] = [
    (Operation::Harm, &[0, 6, 6, 12, 12, 24]),
    (Operation::Heal, &[1, 2, 4]),
    (Operation::ChangeMember, &[0, 2, 6]),
    (Operation::ChangeTopLevel, &[0, 1, 3]),
    (Operation::Reshape, &[0, 2, 4]),
    (Operation::Identity, &[0, 1, 6]),
    (Operation::Job, &[0, 2, 4]),
    (Operation::Checkpoint, &[0, 0, 2]),
    (Operation::Space, &[0, 4, 12]),
    (Operation::Property, &[0, 1]),
    (Operation::Marks, &[0, 4, 16]),
    (Operation::Streams, &[0, 6, 24]),
    (Operation::Keys, &[0, 1, 4]),
    (Operation::Foreign, &[0, 8, 24]),
    (Operation::Idle, &[0, 1]),
];

#[derive(Default)]
struct Mixed {
    /// Each as often as its weight.
    operations: RefCell<Vec<Operation>>,
    harm: members::Harm,
    space: space::Ballast,
    checkpoint: checkpoint::Checkpoint,
    copies: foreign::Copies,
    marks: marks::Marks,
    streams: streams::Streams,
}

/// The shipped limits, the small ones, or for each job one or the other.
fn choose_limits(random: &mut fastrand::Rng) -> Limits {
    let (shipped, share) = (Limits::default(), [0.0, 0.5, 1.0][random.usize(..3)]);
    macro_rules! choose {
        ($($field:ident),*) => {
            Limits { $($field: if random.f64() < share { shipped.$field } else { SMALL_LIMITS.$field }),* }
        };
    }
    choose!(
        txg_records,
        commit_threads,
        thread_records,
        reclaimed_blocks,
        dropped_references,
        dedup_leaf_bytes,
        dirty_dedup_bytes,
        logged_dedup_entries,
        dedup_log_txgs,
        first_scan_round,
        scan_round_time,
        scan_queue_blocks,
        store_interval,
        idle_burst,
        busy_burst,
        discarded_map_bytes,
        removal_visits,
        waiting_copies,
        condensed_entries,
        obsolete_places,
        rewrite_bytes,
        command_slice,
        slow_member
    )
}

fn choose_vdevs(random: &mut fastrand::Rng) -> Vec<Vdev> {
    let parity = random.u8(1..=3);
    let mut vdevs = match random.u8(..13) {
        0 => vec![Vdev::plain(Class::Normal, 1); random.usize(1..=3)],
        1..=4 => vec![Vdev::plain(Class::Normal, random.usize(2..=3))],
        5 | 6 => vec![Vdev::plain(Class::Normal, 2); 2],
        7 | 8 => {
            let (data, spares) = (random.u8(1..=3), random.u8(..=2));
            let members = usize::from(parity + data + spares + random.u8(..2));
            vec![Vdev::draid(parity, data, spares, members)]
        }
        _ => {
            let width = usize::from(parity) + random.usize(1..=3);
            vec![Vdev::new(Class::Normal, Layout::Raidz { parity }, width)]
        }
    };
    for (class, one_in) in [(Class::Log, 4), (Class::Special, 8), (Class::Dedup, 16)] {
        if random.u8(..one_in) == 0 {
            vdevs.push(Vdev::plain(class, random.usize(1..=2)));
        }
    }
    vdevs.extend(vec![Vdev::plain(Class::Spare, 1); random.usize(..6).saturating_sub(3)]);
    vdevs
}

impl Scenario for Mixed {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        (plan.vdevs, plan.limits) = (choose_vdevs(random), choose_limits(random));
        if random.u8(..3) == 0 {
            plan.properties.extend(settings([("feature@fast_dedup", "disabled")]));
        }
        if random.u8(..4) == 0 {
            plan.repeats = true;
            plan.root_properties.extend(settings([("dedup", "on")]));
        }
        match random.u8(..12) {
            0 => plan.set_sync(SyncMode::Always),
            1 => plan.set_sync(SyncMode::Disabled),
            2 => plan.properties.extend(settings([("feature@async_destroy", "disabled")])),
            _ => {}
        }
        plan.lives = random.u64(20..80);
        (plan.operations, plan.own_share) = (12, [0.5, 0.8][random.usize(..2)]);
        plan.steps = [200, 400, 800, 2000][random.usize(..4)];
        plan.choose_caching(random);
        plan.suite = (random.u8(..3) == 0).then(|| super::keys::choose_suite(random));
        for (operation, weights) in OPERATIONS {
            let weight = weights[random.usize(..weights.len())];
            self.operations.borrow_mut().extend(vec![operation; weight]);
        }
    }

    async fn prepare(&self, world: &World) {
        world.may_be_full.set(true);
        self.space.prepare(world).await;
    }

    /// Few lives last long enough for these, amid the clients' logs.
    async fn begin(&self, world: &World) {
        if self.operations.borrow().contains(&Operation::Foreign) && world.chance(0.3) {
            Box::pin(self.copies.operate(world)).await;
        }
    }

    async fn operate(&self, world: &World) {
        let status = world.status().await;
        if !world.may_fail.get() {
            assert_ne!(status.health, Health::Suspended, "{:?}", status.notices);
        }
        let operation = world.pick(self.operations.borrow().iter().copied());
        match operation.expect("an operation") {
            Operation::Harm => self.harm.strike(world, &status).await,
            Operation::Heal if self.harm.is_over() => {}
            Operation::Heal => self.harm.heal(world, &self.checkpoint).await,
            Operation::ChangeMember => vdevs::change_member(world, &status, &self.harm).await,
            Operation::ChangeTopLevel => vdevs::change_top_level(world, &status).await,
            Operation::Reshape => vdevs::reshape(world, &status, &self.harm).await,
            Operation::Identity if !self.harm.is_over() => {}
            Operation::Identity if world.chance(0.5) => identity::reguid(world, &self.harm).await,
            Operation::Identity => Box::pin(identity::split(world)).await,
            Operation::Job if world.chance(0.1) => vdevs::initialize(world, &status).await,
            Operation::Job => vdevs::steer_job(world).await,
            Operation::Checkpoint => self.checkpoint.toggle(world, &self.space).await,
            Operation::Space => self.space.operate(world).await,
            Operation::Property => vdevs::set_property(world).await,
            Operation::Marks => Box::pin(self.marks.operate(world)).await,
            Operation::Streams => Box::pin(self.streams.operate(world)).await,
            Operation::Keys => Box::pin(world.change_keys()).await,
            Operation::Foreign => Box::pin(self.copies.operate(world)).await,
            Operation::Idle => {
                world.is_quiet.set(true);
                runtime::sleep(Duration::from_millis(world.scaled(6000))).await;
                world.is_quiet.set(false);
            }
        }
    }

    async fn wind_down(&self, world: &World) {
        self.harm.wind_down(world).await;
    }

    fn stopped(&self, world: &World, _: Stop, options: &mut ImportOptions) {
        self.harm.stopped(world);
        if self.harm.is_over() {
            self.checkpoint.stopped(world, options);
        }
        options.rebuild_space_maps = !options.rewind_to_checkpoint && world.chance(0.02);
    }

    async fn imported(&self, world: &World) {
        self.harm.imported(world).await;
        self.checkpoint.imported(world, &self.space).await;
        self.space.imported(world).await;
        Box::pin(self.copies.imported(world)).await;
        Box::pin(self.streams.judge(world)).await;
    }

    fn is_troubled(&self, world: &World) -> bool {
        !self.harm.is_over() || world.is_heavy.get()
    }

    fn should_check(&self, world: &World) -> bool {
        // A check reads every block, so a full pool is checked less often.
        self.harm.has_one_history() && world.chance(if world.is_heavy.get() { 0.05 } else { 0.5 })
    }

    fn judge(&self, _: &World, report: &CheckReport) {
        self.harm.judge(report);
    }

    fn suits_zdb(&self, _: &World) -> bool {
        self.harm.is_over() && !self.copies.may_have_log.get()
    }

    fn before_the_end(&self, world: &World) {
        self.harm.stop_faults(world);
    }

    async fn finish(&self, world: &World) {
        self.harm.heal(world, &self.checkpoint).await;
        self.marks.judge(world).await;
        verdict::pronounce(world, &self.space).await;
    }
}

#[test]
fn nothing_is_lost_and_nothing_is_wedged() {
    run::<Mixed>(600);
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run_seed::<Mixed>(3), run_seed::<Mixed>(3));
}
