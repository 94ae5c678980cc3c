//! Device removal: at random among all else, onto fragments, from bad disks, and stopped at each txg.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use super::datasets::BALLAST;
use super::life::check;
use super::plan::{POOL, Plan, Vdev, import_options, settings};
use super::{Scenario, USUAL_CUTS, World, run, run_seed, variable};
use crate::disk::simulated::Faults;
use crate::engine::{Ending, inspect};
use crate::format::{DiskOffset, VolumeOffset, label};
use crate::pool::Caller;
use crate::pool::api::{
    ActivityKind, Class, Command, DatasetCommand, JobState, Layout, MappingEntryReport,
    MappingReport, RemovalCommand, RemovalStatus, VdevCommand, VdevStatus,
};
use crate::runtime::{self, Buffer};
use crate::volume::Volume;

thread_local! {
    /// What the seeds of this test have come across, so that a test that misses its point fails.
    static SEEN: RefCell<Vec<&'static str>> = RefCell::default();
}

fn see(what: &'static str, is_so: bool) {
    SEEN.with_borrow_mut(|seen| seen.extend((is_so && !seen.contains(&what)).then_some(what)));
}

fn has_seen(what: &str) -> bool {
    SEEN.with_borrow(|seen| seen.contains(&what))
}

/// Whether many times the usual number of cuts was asked for.
fn is_long_run() -> bool {
    variable("ZUBLK_CUTS").is_some_and(|cuts| cuts >= 10 * USUAL_CUTS)
}

/// The `rare` ones are expected only of a long run. A plain run is a seed or two, which any change to
/// the engine may steer past a common one, so more seeds are run until they have all been seen.
fn expect_seen<S: Scenario>(common: &[&str], rare: &[&str]) {
    for seed in (100..120).take_while(|_| !common.iter().all(|what| has_seen(what))) {
        run_seed::<S>(seed);
    }
    let expected = common.iter().chain(rare.iter().filter(|_| is_long_run()));
    for what in expected.filter(|_| variable("ZUBLK_SEED").is_none()) {
        assert!(has_seen(what), "no seed came across {what}");
    }
}

async fn data_vdevs(world: &World) -> Vec<VdevStatus> {
    let mut vdevs = world.status().await.vdevs;
    vdevs.retain(|vdev| {
        vdev.kind != "indirect" && ![Class::Log, Class::Spare].contains(&vdev.class)
    });
    vdevs
}

async fn remove(world: &World, vdevs: Vec<String>, force: bool, rate: Option<u64>) -> bool {
    let start = RemovalCommand::Start { vdevs, force, dry_run: false, rate };
    world.execute(Command::Removal(start)).await.is_ok()
}

async fn cancel(world: &World) -> bool {
    world.execute(Command::Removal(RemovalCommand::Cancel)).await.is_ok()
}

async fn add(world: &World, vdev: Vdev) {
    let (vdevs, properties) = (vec![vdev.build(&world.machine)], Vec::new());
    let add = VdevCommand::Add { vdevs, properties, force: true, dry_run: false };
    let _ = world.execute(Command::Vdev(add)).await;
}

async fn is_removing(world: &World) -> bool {
    world.status().await.activities.iter().any(|activity| activity.kind == ActivityKind::Remove)
}

/// Waits for the queue to empty, with the clients at rest.
async fn ending(world: &World) -> Option<RemovalStatus> {
    let was_quiet = world.is_quiet.replace(true);
    while is_removing(world).await {
        runtime::sleep(Duration::from_millis(5)).await;
    }
    world.is_quiet.set(was_quiet);
    world.status().await.removal
}

async fn mappings(world: &World) -> Vec<MappingReport> {
    Box::pin(inspect::mappings(world.machine.fork(), &import_options())).await.unwrap()
}

/// A volume that the clients leave alone.
async fn create_ballast(world: &World, name: &str, size: u64, block_size: &str) -> Arc<Volume> {
    let name = format!("{POOL}/{BALLAST}-{name}");
    let properties =
        settings([("volblocksize", block_size), ("compression", "off"), ("dedup", "off")]);
    let (volume_size, sparse, parents) = (Some(size), true, false);
    let create =
        DatasetCommand::Create { name: name.clone(), volume_size, sparse, parents, properties };
    world.execute(Command::Dataset(create)).await.unwrap();
    world.pool().served().iter().find(|served| served.name == name).unwrap().volume.clone()
}

async fn fill(world: &World, volume: &Volume) -> Buffer {
    let mut data = Buffer::new(volume.size() as usize);
    fastrand::Rng::with_seed(world.number(..)).fill(&mut data);
    volume.write(&world.pool().queue(), VolumeOffset(0), &data).await.unwrap();
    world.sync().await.unwrap();
    data
}

fn replace_data_vdevs(plan: &mut Plan, vdevs: impl IntoIterator<Item = Vdev>) {
    plan.vdevs.retain(|vdev| vdev.class == Class::Log);
    plan.vdevs.splice(..0, vdevs);
}

/// One of the administrator's many ways to start, steer and stop removals.
async fn meddle(world: &World, newcomer: Vdev) {
    let vdevs = data_vdevs(world).await;
    let rate = world.chance(0.3).then(|| world.number(1..64) << 20);
    match world.number(..12) {
        0..4 => {
            let mut names: Vec<_> = vdevs.into_iter().map(|vdev| vdev.guid.to_string()).collect();
            names.retain(|_| world.chance(0.4));
            let count = names.len();
            see("several at once", remove(world, names, false, rate).await && count > 1);
            if world.chance(0.2) {
                let _ = world.sync().await;
                see("a cancel", cancel(world).await);
            }
        }
        4 => see("a cancel", cancel(world).await),
        5..8 if vdevs.len() < 4 && world.machine.drives().len() < 20 => add(world, newcomer).await,
        8 => {
            let heads = world.pool().served();
            let heads = heads
                .iter()
                .filter(|served| !served.name.contains('@') && !served.name.contains(BALLAST));
            if let Some(head) = world.pick(heads) {
                let rewrite = Command::Rewrite { volume: head.name.clone() };
                see("a rewrite", world.execute(rewrite).await.is_ok());
            }
        }
        9 => drop(ending(world).await),
        _ => drop(world.sync().await),
    }
}

/// On healthy disks a removal by mapping has no excuse to stop.
async fn expect_no_failure(world: &World) {
    let Some(removal) = world.status().await.removal else { return };
    assert_eq!(removal.failure, None);
    assert!(removal.copied <= removal.total, "{removal:?}");
    see("a finish", removal.state == JobState::Finished);
}

#[derive(Default)]
struct Mapped {
    /// Each mapping at the last import, and whether its vdev had gone.
    entries: RefCell<Vec<(MappingReport, bool)>>,
}

impl Scenario for Mapped {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        let mut vdevs: Vec<_> = (0..random.usize(2..=4))
            .map(|_| Vdev::plain(Class::Normal, random.usize(1..=2)))
            .collect();
        for class in [Class::Special, Class::Dedup] {
            vdevs.extend((random.u8(..4) == 0).then(|| Vdev::plain(class, random.usize(1..=2))));
        }
        replace_data_vdevs(plan, vdevs);
        match random.u8(..8) {
            0 => plan.properties.extend(settings([("feature@obsolete_counts", "disabled")])),
            1 | 2 => {
                plan.root_properties.extend(settings([("dedup", "on")]));
                plan.repeats = true;
            }
            _ => {}
        }
        (plan.steps, plan.lives) = (plan.steps * 3, 16);
    }

    async fn operate(&self, world: &World) {
        let class =
            world.pick([Class::Normal, Class::Normal, Class::Normal, Class::Special]).unwrap();
        meddle(world, Vdev::plain(class, world.number(1..=2) as usize)).await;
        expect_no_failure(world).await;
    }

    async fn imported(&self, world: &World) {
        let (now, status) = (mappings(world).await, world.status().await);
        see("a resume", is_removing(world).await);
        let is_indirect = |report: &MappingReport| {
            status.vdevs.iter().any(|vdev| vdev.name == format!("indirect-{}", report.vdev))
        };
        for report in &now {
            let leads_on = |to| now.iter().any(|other| other.vdev == to && is_indirect(other));
            see("a chain", report.entries.iter().any(|entry| leads_on(entry.destination_vdev)));
            let has_shrunk = |(old, was_indirect): &(MappingReport, bool)| {
                *was_indirect && old.vdev == report.vdev && old.entries.len() > report.entries.len()
            };
            see("a condensing", self.entries.borrow().iter().any(has_shrunk));
        }
        self.entries
            .replace(now.iter().map(|report| (report.clone(), is_indirect(report))).collect());
    }
}

#[test]
fn removals_by_mapping_lose_nothing() {
    run::<Mapped>(12);
    expect_seen::<Mapped>(
        &["a finish"],
        &["a cancel", "a resume", "a chain", "a condensing", "a rewrite", "several at once"],
    );
}

#[derive(Default)]
struct Rewritten;

impl Scenario for Rewritten {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        plan.lives = 10;
        let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3);
        replace_data_vdevs(plan, [raidz, Vdev::plain(Class::Normal, random.usize(1..=2))]);
        (plan.steps, plan.own_share) = (plan.steps * 3, if random.bool() { 0.7 } else { 1.0 });
    }

    async fn operate(&self, world: &World) {
        let class = if world.chance(0.2) { Class::Special } else { Class::Normal };
        let layout = world.pick([(Layout::Single, 1), (Layout::Raidz { parity: 1 }, 2)]).unwrap();
        meddle(world, Vdev::new(class, layout.0, layout.1)).await;
        let status = world.status().await;
        let Some(removal) = status.removal else { return };
        let is_mapped = status.vdevs.iter().any(|vdev| vdev.kind == "indirect");
        see("a hole", removal.state == JobState::Finished && !is_mapped);
        if let Some(failure) = removal.failure {
            assert!(failure.contains("snapshots keep") && failure.contains('@'), "{failure}");
        }
    }

    async fn imported(&self, world: &World) {
        see("a resume", is_removing(world).await);
    }
}

#[test]
fn removals_by_rewriting_lose_nothing() {
    run::<Rewritten>(12);
    expect_seen::<Rewritten>(&[], &["a hole", "a resume"]);
}

/// Leaves no free run of more than 56K on the first vdev, and puts 128K blocks on a second.
async fn prepare_splits(world: &World, sides: usize) {
    const ROUND: u64 = 8 << 20;
    let (volume, queue) =
        (create_ballast(world, "dots", 8 * ROUND, "8K").await, world.pool().queue());
    // Zeros take no memory on a simulated drive.
    let zeros = Buffer::zeroed(1 << 20);
    for start in (0..volume.size()).step_by(ROUND as usize) {
        for offset in (start..start + ROUND).step_by(zeros.len()) {
            volume.write(&queue, VolumeOffset(offset), &zeros).await.unwrap();
        }
        for offset in (start..start + ROUND).step_by(64 << 10) {
            volume.discard(&queue, VolumeOffset(offset), 56 << 10).await.unwrap();
        }
        for _ in 0..3 {
            world.sync().await.unwrap();
        }
    }
    add(world, Vdev::plain(Class::Normal, sides)).await;
    fill(world, &*create_ballast(world, "large", 6 << 20, "128K").await).await;
}

/// Whether a run of at least a whole large block was cut into pieces that are all smaller.
fn has_split_block(mapping: &MappingReport) -> bool {
    let is_small = |entry: &MappingEntryReport| entry.length < 128 << 10 && entry.obsolete == 0;
    let mut runs = mapping.entries.chunk_by(|one, next| {
        is_small(one) && is_small(next) && one.source + one.length == next.source
    });
    runs.any(|run| run.len() > 1 && run.iter().map(|entry| entry.length).sum::<u64>() > 256 << 10)
}

#[derive(Default)]
struct Split;

impl Scenario for Split {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        replace_data_vdevs(plan, [Vdev::plain(Class::Normal, random.usize(1..=2))]);
        (plan.steps, plan.lives) = (plan.steps * 2, 6);
    }

    async fn prepare(&self, world: &World) {
        prepare_splits(world, world.number(1..=2) as usize).await;
        assert!(remove(world, vec![data_vdevs(world).await.remove(1).name], false, None).await);
    }

    /// The first vdev stays, so that it is where the others go.
    async fn operate(&self, world: &World) {
        match (world.number(..8), data_vdevs(world).await.get(1)) {
            (0, _) => drop(cancel(world).await),
            (1, _) => drop(ending(world).await),
            (_, Some(second)) => drop(remove(world, vec![second.name.clone()], false, None).await),
            (2, None) => add(world, Vdev::plain(Class::Normal, 1)).await,
            (_, None) => drop(world.sync().await),
        }
        expect_no_failure(world).await;
    }

    async fn imported(&self, world: &World) {
        see("a split block", mappings(world).await.iter().any(has_split_block));
    }
}

#[test]
fn split_blocks_survive() {
    run::<Split>(2);
    expect_seen::<Split>(&["a split block"], &["a finish"]);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Interruption {
    #[default]
    PowerCut,
    Cancel,
    Export,
}

thread_local! {
    /// What happens to the removal after how many commits, and whether it was still running then.
    static TRIAL: Cell<(Interruption, u64, bool)> = Cell::default();
}

#[derive(Default)]
struct Interrupted<const IS_RAIDZ: bool> {
    has_begun: Cell<bool>,
}

impl<const IS_RAIDZ: bool> Scenario for Interrupted<IS_RAIDZ> {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3);
        let first = if IS_RAIDZ { raidz } else { Vdev::plain(Class::Normal, 2) };
        replace_data_vdevs(plan, [first, Vdev::plain(Class::Normal, 2)]);
        (plan.lives, plan.operations, plan.own_share, plan.steps) = (2, 1, 1.0, u64::MAX);
        (plan.queues, plan.depth) = (1, 2);
    }

    async fn prepare(&self, world: &World) {
        fill(world, &*create_ballast(world, "full", 512 << 10, "4K").await).await;
    }

    async fn operate(&self, world: &World) {
        if self.has_begun.replace(true) {
            drop(ending(world).await);
            self.judge(world, &check(&world.machine).await);
            return expect_no_failure(world).await;
        }
        let (interruption, commits, _) = TRIAL.get();
        // A snapshot would prevent the removal in a raidz pool.
        let change = async || {
            if IS_RAIDZ { drop(world.sync().await) } else { world.change_datasets().await }
        };
        for _ in 0..6 {
            change().await;
        }
        assert!(remove(world, vec!["mirror-1".into()], false, None).await);
        let last = world.pool().txg() + commits;
        while world.pool().txg() < last {
            // A rewriting asks for one commit after another, so a longer wait would miss some.
            if IS_RAIDZ {
                runtime::sleep(Duration::from_micros(200)).await;
                continue;
            }
            change().await;
            // The removal gives way to the clients, and would otherwise take a great many txgs.
            world.is_quiet.set(true);
            runtime::sleep(Duration::from_millis(15)).await;
            world.is_quiet.set(false);
            world.pause().await;
        }
        TRIAL.set((interruption, commits, is_removing(world).await));
        match interruption {
            Interruption::PowerCut => {
                world.machine.stop_after(world.number(1..200));
                std::future::pending().await
            }
            Interruption::Cancel if cancel(world).await => {
                assert_eq!(data_vdevs(world).await.len(), 2);
                assert!(mappings(world).await.is_empty());
            }
            Interruption::Cancel => {}
            Interruption::Export => {
                let began = world.tick();
                world.may_fail.set(true);
                world.pool().export(Ending::Export, Caller::default()).await.unwrap();
                world.catalog.borrow().note_commit(began);
                world.machine.stop_after(0);
                std::future::pending().await
            }
        }
    }
}

/// A long run tries all three at each txg, and a plain one takes them in turn.
fn interrupt_at_each_txg<S: Scenario>() {
    let all = [Interruption::PowerCut, Interruption::Cancel, Interruption::Export];
    for first in 0..if is_long_run() { all.len() } else { 1 } {
        let is_over = |&commits: &u64| {
            let interruption = all[(first + commits as usize) % all.len()];
            TRIAL.set((interruption, commits, false));
            println!("{interruption:?} after {commits} commits");
            run_seed::<S>(0);
            !TRIAL.get().2
        };
        let length = (0..100).find(is_over).expect("the removal ends");
        assert!(length >= 2, "the removal took only {length} commits");
    }
}

#[test]
fn a_mapping_can_be_interrupted_at_each_txg() {
    interrupt_at_each_txg::<Interrupted<false>>();
}

#[test]
fn a_rewriting_can_be_interrupted_at_each_txg() {
    interrupt_at_each_txg::<Interrupted<true>>();
}

/// A mirror with one bad side is removed, while the datasets change under the verification.
#[derive(Default)]
struct BadSide;

impl Scenario for BadSide {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        let vdevs = [random.usize(1..=2), 2].map(|sides| Vdev::plain(Class::Normal, sides));
        replace_data_vdevs(plan, vdevs);
        plan.lives = 2;
    }

    async fn prepare(&self, world: &World) {
        // The clients have not begun, so these writes are all that the first snapshots hold.
        let volume = create_ballast(world, "old", 1 << 20, "4K").await;
        let name = format!("{POOL}/{BALLAST}-old");
        let change = async |command| drop(world.execute(Command::Dataset(command)).await.unwrap());
        let snapshot = async |number: u64| {
            let names = vec![format!("{name}@{number}")];
            change(DatasetCommand::Snapshot { names, recursive: false, properties: Vec::new() })
                .await;
        };
        let overwrite = async || {
            let at = VolumeOffset(world.number(..192) << 12);
            volume
                .write(&world.pool().queue(), at, &Buffer::padded(b"new", 256 << 10))
                .await
                .unwrap();
        };
        fill(world, &volume).await;
        for number in 0..3 {
            snapshot(number).await;
            overwrite().await;
        }
        world.sync().await.unwrap();
        let source = data_vdevs(world).await.remove(1);
        let drive = world.machine.drive(&world.pick(&source.children).unwrap().name);
        drive.rot(label::DATA_START..drive.size() - (1 << 20), 0.5);
        drive.set_faults(Faults {
            read: if world.chance(0.3) { 0.02 } else { 0.0 },
            ..Faults::default()
        });
        assert!(remove(world, vec![source.name], false, Some(256 << 10)).await);
        let (mut snapshots, mut next) = (vec![0, 1, 2], 3);
        while is_removing(world).await {
            runtime::sleep(Duration::from_millis(world.number(..600))).await;
            if world.status().await.notices.iter().all(|notice| !notice.contains("verified")) {
                continue;
            }
            see("a change under the verification", true);
            if world.chance(0.5) || snapshots.len() < 2 {
                snapshot(next).await;
                snapshots.push(next);
                next += 1;
                overwrite().await;
            } else {
                let name = format!("{name}@{}", snapshots.remove(world.number(..2) as usize));
                change(DatasetCommand::Destroy {
                    name,
                    recursive: false,
                    dependents: false,
                    dry_run: false,
                })
                .await;
            }
        }
        let removal = ending(world).await.unwrap();
        assert_eq!((removal.state, removal.failure), (JobState::Finished, None));
        assert_eq!(
            data_vdevs(world).await[0]
                .children
                .iter()
                .map(|side| side.checksum_errors)
                .sum::<u64>(),
            0
        );
        assert_eq!(check(&world.machine).await.faults, [""; 0]);
    }
}

#[test]
fn a_bad_side_of_the_source_is_not_passed_on() {
    run::<BadSide>(4);
    expect_seen::<BadSide>(&["a change under the verification"], &[]);
}

/// One block of a lone disk is spoilt.
#[derive(Default)]
struct LostBlock;

impl Scenario for LostBlock {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        replace_data_vdevs(plan, [Vdev::plain(Class::Normal, 1)]);
        plan.lives = 2;
    }

    async fn prepare(&self, world: &World) {
        let volume = create_ballast(world, "hurt", 256 << 10, "16K").await;
        let data = fill(world, &volume).await;
        let source = data_vdevs(world).await.remove(0).name;
        let (drive, mut bytes) = (world.machine.drive(&source), [0; 512]);
        let place = (label::DATA_START..drive.size()).step_by(512).map(DiskOffset).find(|&at| {
            drive.peek(at, &mut bytes);
            bytes == data[..512]
        });
        drive.poke(place.unwrap(), &[0; 512]);
        let layout = if world.chance(0.5) { Layout::Mirror } else { Layout::Raidz { parity: 1 } };
        see(if layout == Layout::Mirror { "a mapping" } else { "a rewriting" }, true);
        add(world, Vdev::new(Class::Normal, layout, 2)).await;
        for accepts_loss in [false, true] {
            let (vdevs, force, rate) = (vec![source.clone()], true, None);
            let start = match accepts_loss {
                true => RemovalCommand::StartAcceptingLoss { vdevs, force, rate },
                false => RemovalCommand::Start { vdevs, force, dry_run: false, rate },
            };
            world.execute(Command::Removal(start)).await.unwrap();
            let removal = ending(world).await.unwrap();
            let names_it = removal.failure.is_some_and(|failure| failure.contains("ballast-hurt"));
            assert_eq!(
                (removal.state == JobState::Finished, names_it),
                (accepts_loss, !accepts_loss)
            );
            assert_eq!(data_vdevs(world).await.len(), if accepts_loss { 1 } else { 2 });
            let mut read = Buffer::new(data.len() - (16 << 10));
            volume.read(VolumeOffset(16 << 10), &mut read).await.unwrap();
            assert!(*read == data[16 << 10..]);
            assert!(volume.read(VolumeOffset(0), &mut read).await.is_err());
        }
        fill(world, &volume).await;
    }
}

#[test]
fn a_lost_block_stops_a_removal_unless_its_loss_is_accepted() {
    for seed in 0..8 {
        run_seed::<LostBlock>(seed);
    }
    expect_seen::<LostBlock>(&["a mapping", "a rewriting"], &[]);
}
