//! Disks that fail and vanish for a while, pools that suspend, and `clear`.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future;

use super::life::check;
use super::plan::{Vdev, import_options};
use super::rig::{Rig, script, stamped};
use super::{Plan, Scenario, Stop, World, run};
use crate::disk::simulated::Faults;
use crate::engine::{self, Ending};
use crate::format::VolumeOffset;
use crate::pool::Caller;
use crate::pool::api::{Class, Command, ImportOptions, VdevCommand};
use crate::runtime;

#[derive(Default)]
struct Outages;

fn heal(world: &World) {
    for (_, drive) in world.machine.drives() {
        drive.set_faults(Faults::default());
        drive.plug();
    }
}

/// With sound disks, the pool must run again. Trouble from before may still reach it once or twice.
async fn clear(world: &World) {
    heal(world);
    let mut outcome = Ok(());
    for _ in 0..4 {
        outcome = world.execute(Command::Clear { vdev: None }).await.map(drop);
        if outcome.as_ref().is_err_and(|error| error.to_string().contains("replays the log")) {
            return world.die().await;
        }
        if outcome.is_ok() {
            outcome = world.sync().await;
        }
        if outcome.is_ok() {
            break;
        }
    }
    outcome.expect("a pool whose disks are back");
}

impl Scenario for Outages {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        if random.u8(..3) == 0 {
            plan.vdevs.push(Vdev::plain(Class::Log, 1));
        }
        (plan.operations, plan.steps) = (8, 2500);
    }

    async fn operate(&self, world: &World) {
        world.may_fail.set(true);
        let drives = world.machine.drives();
        for _ in 0..world.scaled(drives.len() as u64) {
            let (path, drive) = world.pick(&drives).expect("a drive");
            let chance = world.pick([0.02, 0.2, 1.0]).expect("a chance");
            let faults = match world.number(..6) {
                0 => Faults { read: chance, ..Faults::default() },
                1 => Faults { write: chance, ..Faults::default() },
                2 => Faults { flush: chance, ..Faults::default() },
                3 => Faults { flush: chance, forget: 1.0, ..Faults::default() },
                4 => Faults { read: chance, write: chance, flush: chance, ..Faults::default() },
                _ => {
                    log::info!("{} vanishes", path.display());
                    drive.unplug();
                    continue;
                }
            };
            log::info!("{} has {faults:?}", path.display());
            drive.set_faults(faults);
        }
        for _ in 0..world.number(1..4) {
            match world.number(..5) {
                0..2 => world.pause().await,
                2..4 => world.change_datasets().await,
                _ => drop(world.execute(Command::Clear { vdev: None }).await),
            }
        }
        clear(world).await;
    }

    async fn wind_down(&self, world: &World) {
        world.is_quiet.set(true);
        if world.may_fail.get() {
            // Longer than any transfer takes.
            crate::runtime::sleep(std::time::Duration::from_millis(200)).await;
            clear(world).await;
        }
    }

    fn stopped(&self, world: &World, _: Stop, _: &mut ImportOptions) {
        heal(world);
    }
}

#[test]
fn failing_disks_never_make_the_pool_lie() {
    run::<Outages>(400);
}

/// One drive fails now and then while the pool is imported.
#[derive(Default)]
struct FlakyImports {
    drive: Cell<usize>,
}

impl Scenario for FlakyImports {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        self.drive.set(random.usize(..plan.vdevs.iter().map(|vdev| vdev.members).sum::<usize>()));
    }

    fn stopped(&self, world: &World, _: Stop, _: &mut ImportOptions) {
        heal(world);
        let chance = world.pick([0.005, 0.03, 0.2]).expect("a chance");
        let faults = match world.number(..6) {
            0..2 => Faults { read: chance, ..Faults::default() },
            2 => Faults { write: chance, ..Faults::default() },
            3 => Faults { flush: chance, ..Faults::default() },
            _ => return,
        };
        let (path, drive) = &world.machine.drives()[self.drive.get()];
        log::info!("{} has {faults:?}", path.display());
        drive.set_faults(faults);
        world.may_fail.set(true);
    }

    async fn imported(&self, world: &World) {
        if world.may_fail.get() {
            clear(world).await;
            world.may_fail.set(false);
        }
    }

    fn before_the_end(&self, world: &World) {
        heal(world);
    }
}

#[test]
fn an_import_that_meets_failures_loses_nothing() {
    run::<FlakyImports>(150);
}

#[test]
fn a_flushed_write_that_only_the_log_has_is_not_given_up() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Log, 1)]).await;
        rig.add_volume("a", 1 << 20, true).await.unwrap();
        let (machine, folder) = (rig.export().await, tempfile::tempdir().unwrap());
        let (journal, options) = (folder.path().join("journal"), import_options());
        let import = async || {
            let pool = Box::pin(engine::import(machine.clone(), &options, Some(&journal))).await;
            Rig { machine: machine.clone(), pool: pool.unwrap() }
        };
        let rig = import().await;
        rig.put("a", 1).await;
        rig.put("a", 2).await;
        let drive = &machine.drives()[0].1;
        drive.wipe_cache();
        drive.set_faults(Faults { flush: 1.0, ..Faults::default() });
        rig.execute(Command::Sync).await.unwrap_err();
        drive.set_faults(Faults::default());
        let refusal = rig.execute(Command::Clear { vdev: None }).await.unwrap_err();
        assert!(refusal.to_string().contains("replays the log"), "{refusal}");
        rig.pool.export(Ending::ForcedExport, Caller::default()).await.unwrap();
        let rig = import().await;
        assert!(!rig.pool.has_resumed() && rig.holds("a", 2).await);
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
    });
}

#[test]
fn a_member_whose_detach_fails_is_given_the_writes_that_it_missed() {
    let none = Faults::default();
    // A failed flush has the other member reopened. A failed read leaves that one with no DTL.
    for faults in [Faults { flush: 1.0, ..none }, Faults { read: 1.0, ..none }] {
        script(async {
            let rig = Rig::create(&[Vdev::plain(Class::Normal, 2)]).await;
            rig.add_volume("a", 1 << 30, true).await.unwrap();
            let write = async |rig: &Rig, offset, version| {
                let (queue, data) = (rig.pool.queue(), stamped(version));
                rig.volume("a").write(&queue, VolumeOffset(offset), &data).await.unwrap();
            };
            // Too old for the import to read, so the commit will have to.
            write(&rig, 1 << 29, 1).await;
            for _ in 0..4 {
                rig.put("a", 1).await;
                rig.sync().await;
            }
            let rig = Rig::import(&rig.export().await, &import_options()).await.unwrap();
            write(&rig, 1 << 29, 2).await;
            let first = rig.machine.drives()[0].1.clone();
            first.set_faults(faults);
            let detach = VdevCommand::Detach { vdev: "/simulated/disk1".into() };
            let meanwhile = async {
                runtime::sleep(Duration::from_micros(1)).await;
                write(&rig, 0, 2).await;
            };
            future::zip(rig.execute(Command::Vdev(detach)), meanwhile).await.0.unwrap_err();
            first.set_faults(none);
            rig.execute(Command::Clear { vdev: None }).await.unwrap();
            runtime::sleep(Duration::from_secs(10)).await;
            let machine = rig.export().await;
            assert_eq!(check(&machine).await.faults, [""; 0]);
            first.unplug();
            assert!(Rig::import(&machine, &import_options()).await.unwrap().holds("a", 2).await);
        });
    }
}
