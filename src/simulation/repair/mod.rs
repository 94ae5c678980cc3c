//! Members that vanish, rot, fail and misplace their writes, while every kind of repair runs.

mod cases;
mod under_load;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use super::life::check;
use super::plan::{Plan, Vdev, import_options, settings};
use super::rig::status_of;
use super::status::{below, members, redundancy, tops, wait};
use super::{Scenario, World, run};
use crate::disk::simulated::{Drive, Faults};
use crate::engine::{self, Ending, PoolHandle};
use crate::format::{VolumeOffset, label};
use crate::pool::Caller;
use crate::pool::api::{
    CheckReport, Class, Command, Health, JobState, Layout, PoolStatus, Reply, ScrubAction,
    VdevCommand,
};
use crate::runtime::{self, Buffer};

fn rot(drive: &Drive, chance: f64) {
    drive.rot(label::DATA_START..label::label_offset(drive.size(), 2).0, chance);
}

fn scrub(action: ScrubAction) -> Command {
    Command::Scrub { action, rate: Some(0) }
}

/// Harm comes in episodes. Each has its victims, no more than the vdevs can lose, and ends with
/// a repair after which every copy must be right: by resilvers alone, unless some harm was silent.
#[derive(Default)]
struct WithinRedundancy {
    victims: RefCell<BTreeSet<String>>,
    is_harm_silent: Cell<bool>,
}

impl WithinRedundancy {
    async fn change(&self, world: &World, command: VdevCommand) {
        let _ = world.execute(Command::Vdev(command)).await;
    }

    fn new_drive(&self, world: &World, is_victim: bool) -> PathBuf {
        let path = world.machine.add_drive(label::MIN_DISK_SIZE);
        self.victims.borrow_mut().extend(is_victim.then(|| path.display().to_string()));
        path
    }

    fn choose_victims(&self, world: &World, status: &PoolStatus) {
        for top in tops(status) {
            let (columns, bearable) = redundancy(top);
            for column in (0..bearable).filter_map(|_| world.pick(&columns)) {
                self.victims.borrow_mut().extend(members(column).map(|member| member.name.clone()));
            }
        }
    }

    async fn harm(&self, world: &World, vdev: String) {
        let drive = world.machine.drive(&vdev);
        let chance = [0.02, 0.2, 1.0][world.number(..3) as usize];
        let kind = world.number(..12);
        log::info!("harm {kind} to {vdev}, with chance {chance}");
        self.is_harm_silent.set(self.is_harm_silent.get() || kind < 2);
        match kind {
            0 => rot(&drive, chance),
            1 => drive.set_faults(Faults { misdirect: chance / 4.0, ..Faults::default() }),
            2 => drive.set_faults(Faults { read: chance, ..Faults::default() }),
            3 => drive.set_faults(Faults { write: chance, ..Faults::default() }),
            4 => drive.set_faults(Faults { flush: chance, forget: 0.5, ..Faults::default() }),
            5 | 6 => drive.unplug(),
            7 => {
                let (temporary, fault) = (world.chance(0.5), world.chance(0.5));
                self.change(world, VdevCommand::Offline { vdev, temporary, fault }).await;
            }
            8 => self.change(world, VdevCommand::Detach { vdev }).await,
            _ => {
                drive.plug();
                drive.set_faults(Faults::default());
                self.change(world, VdevCommand::Online { vdev, expand: false }).await;
            }
        }
    }

    /// Brings back the members that can be, and replaces the others.
    async fn restore_members(&self, world: &World) {
        for (_, drive) in world.machine.drives() {
            drive.set_faults(Faults::default());
            drive.plug();
        }
        for _ in 0..16 {
            world.execute(Command::Clear { vdev: None }).await.unwrap();
            // A replaced member may be waiting for it.
            if world.status().await.scan.is_some_and(|scan| scan.state == JobState::Paused) {
                let _ = world.execute(scrub(ScrubAction::Start)).await;
            }
            let status = wait(&world.pool()).await;
            let all = || tops(&status).flat_map(below);
            let away = all().find(|vdev| vdev.children.is_empty() && vdev.health != Health::Online);
            let group = all().find(|vdev| ["spare", "replacing"].contains(&&*vdev.kind));
            let command = match (away, group) {
                (Some(member), _) if member.health == Health::Offline => {
                    VdevCommand::Online { vdev: member.name.clone(), expand: false }
                }
                (_, Some(group)) => {
                    let leaving = away.filter(|away| members(group).any(|own| own == *away));
                    let leaving = leaving.or(members(group).next()).unwrap();
                    VdevCommand::Detach { vdev: leaving.name.clone() }
                }
                (Some(member), None) => {
                    let (vdev, member) = (member.name.clone(), Some(self.new_drive(world, true)));
                    VdevCommand::Replace { vdev, member, sequential: false, force: false }
                }
                (None, None) if all().all(|vdev| vdev.remark.is_none()) => return,
                (None, None) => continue,
            };
            self.change(world, command).await;
        }
        panic!("the pool does not heal: {:#?}", world.status().await.vdevs);
    }

    async fn end_episode(&self, world: &World) {
        self.restore_members(world).await;
        if self.is_harm_silent.get() {
            // One that began earlier may be past the harm.
            let _ = world.execute(scrub(ScrubAction::Stop)).await;
            world.execute(scrub(ScrubAction::Start)).await.unwrap();
            let scan = wait(&world.pool()).await.scan.unwrap();
            assert_eq!((scan.state, scan.errors), (JobState::Finished, 0));
            self.is_harm_silent.set(false);
        }
        self.judge(world, &check(&world.machine).await);
        self.victims.borrow_mut().clear();
    }
}

impl Scenario for WithinRedundancy {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        if plan.vdevs[0].layout == Layout::Single && random.u8(..4) > 0 {
            plan.vdevs = vec![Vdev::plain(Class::Normal, random.usize(2..=3)); random.usize(1..=2)];
        }
        plan.vdevs.extend(vec![Vdev::plain(Class::Spare, 1); random.usize(..5).saturating_sub(2)]);
        if random.u8(..4) == 0 {
            plan.repeats = true;
            plan.root_properties.extend(settings([("dedup", "on")]));
        }
        (plan.own_share, plan.operations, plan.steps) = (0.8, 24, 4000);
        plan.lives = plan.lives.min(12);
    }

    async fn operate(&self, world: &World) {
        let status = world.status().await;
        assert_ne!(status.health, Health::Suspended, "{:?}", status.notices);
        assert_eq!(status.data_errors, 0);
        if self.victims.borrow().is_empty() {
            self.choose_victims(world, &status);
        }
        let names = || tops(&status).flat_map(members).map(|member| member.name.clone());
        let is_victim = |name: &String| self.victims.borrow().contains(name);
        let (vdev, sequential) = (world.pick(names()).unwrap(), world.chance(0.4));
        match world.number(..24) {
            0..=9 => {
                if let Some(victim) = world.pick(names().filter(is_victim)) {
                    self.harm(world, victim).await;
                }
            }
            10..=12 => {
                let member = Some(self.new_drive(world, is_victim(&vdev)));
                self.change(world, VdevCommand::Replace { vdev, member, sequential, force: false })
                    .await;
            }
            13 if names().count() < 6 => {
                let member = self.new_drive(world, true);
                self.change(world, VdevCommand::Attach { vdev, member, sequential, force: false })
                    .await;
            }
            14..=17 => {
                use ScrubAction::{Pause, Start, Stop};
                let action = world.pick([Start, Start, Start, Pause, Stop]).unwrap();
                let rate = world.pick([None, Some(0), Some(32 << 20), Some(4 << 20)]).unwrap();
                let _ = world.execute(Command::Scrub { action, rate }).await;
            }
            18 => {
                let cancel = world.chance(0.2);
                self.change(world, VdevCommand::Trim { vdevs: Vec::new(), cancel, rate: None })
                    .await;
            }
            19 | 20 => runtime::sleep(Duration::from_millis(world.number(..40))).await,
            _ => self.end_episode(world).await,
        }
    }

    fn judge(&self, _world: &World, report: &CheckReport) {
        let is_excused =
            |fault: &&String| self.is_harm_silent.get() && fault.ends_with("copies are bad");
        let faults: Vec<_> = report.faults.iter().filter(|fault| !is_excused(fault)).collect();
        assert!(faults.is_empty(), "txg {}: {faults:#?}", report.txg);
    }
}

#[test]
fn nothing_is_lost_within_the_redundancy() {
    run::<WithinRedundancy>(30);
}

/// Now and then, every member of a copy of the pool rots at once.
#[derive(Default)]
struct BeyondRedundancy;

impl BeyondRedundancy {
    /// Judges all that can be read, and returns the datasets that could not be.
    async fn read_all(world: &World, pool: &PoolHandle, began: u64) -> BTreeSet<String> {
        let mut unreadable = BTreeSet::new();
        for served in pool.served().iter() {
            let model =
                world.catalog.borrow().models().find(|model| *model.name == served.name).cloned();
            let mut data = Buffer::new(served.volume.size() as usize);
            for (index, part) in data.chunks_mut(32 << 10).enumerate() {
                let offset = (index as u64) << 15;
                match served.volume.read(VolumeOffset(offset), &mut *part).await {
                    Ok(()) => model.iter().for_each(|model| model.judge(offset / 512, part, began)),
                    Err(_) => _ = unreadable.insert(served.name.clone()),
                }
            }
        }
        unreadable
    }
}

impl Scenario for BeyondRedundancy {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        let form = if random.bool() { "disabled" } else { "enabled" };
        plan.properties.extend(settings([("feature@head_errlog", form)]));
        (plan.own_share, plan.lives) = (0.15, 6);
    }

    async fn operate(&self, world: &World) {
        world.is_quiet.set(true);
        let began = world.tick();
        world.sync().await.unwrap();
        let copy = world.machine.fork();
        let chance = [0.002, 0.01, 0.04][world.number(..3) as usize];
        copy.drives().iter().for_each(|(_, drive)| rot(drive, chance));
        // With the metadata gone too, a refusal is all that can be asked for.
        if let Ok(pool) = Box::pin(engine::import(copy.clone(), &import_options(), None)).await {
            let execute = async |command| pool.execute(command, Caller::default()).await;
            let old = members(&status_of(&pool).await.vdevs[0]).next().unwrap().name.clone();
            let member = Some(copy.add_drive(label::MIN_DISK_SIZE));
            let replace =
                VdevCommand::Replace { vdev: old.clone(), member, sequential: false, force: false };
            let _ = execute(Command::Vdev(replace)).await;
            let status = wait(&pool).await;
            if status.health != Health::Suspended {
                assert!(members(&status.vdevs[0]).all(|member| member.name != old), "{status:#?}");
            }
            let _ = execute(scrub(ScrubAction::Start)).await;
            wait(&pool).await;
            let _ = execute(scrub(ScrubAction::Errors)).await;
            if wait(&pool).await.health != Health::Suspended {
                let Ok(Reply::Errors(errors)) = execute(Command::Errors).await else { panic!() };
                let is_by_head = world
                    .plan
                    .properties
                    .iter()
                    .all(|pair| *pair != ("feature@head_errlog".into(), "disabled".into()));
                let unreadable = Self::read_all(world, &pool, began).await;
                log::info!("{unreadable:?} cannot be read, and {errors:?} are listed");
                // The older form of the log names only the first dataset that has a block.
                for name in unreadable {
                    let is_listed = errors.iter().any(|error| error.dataset == name || !is_by_head);
                    assert!(is_listed, "{name} cannot be read, and is not among {errors:?}");
                }
            }
            pool.abandon();
            pool.export(Ending::ForcedExport, Caller::default()).await.unwrap();
        }
        world.is_quiet.set(false);
    }
}

#[test]
fn past_the_redundancy_a_read_fails_and_never_lies() {
    run::<BeyondRedundancy>(6);
}
