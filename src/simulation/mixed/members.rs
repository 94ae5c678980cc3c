//! What befalls the members. It comes in episodes, which may last for many lives, and each ends
//! with a repair after which every copy must be right.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use super::checkpoint::{self, Checkpoint};
use super::vdevs::is_widening;
use crate::disk::simulated::{Faults, Image};
use crate::engine::Ending;
use crate::format::{VolumeOffset, label};
use crate::pool::Caller;
use crate::pool::api::{
    CheckReport, Command, DatasetCommand, Health, JobState, PoolStatus, ScrubAction, VdevCommand,
};
use crate::runtime::{self, Buffer};
use crate::simulation::World;
use crate::simulation::life::check;
use crate::simulation::plan::{POOL, import_options, settings};
use crate::simulation::rig::Rig;
use crate::simulation::status::{below, members, redundancy, tops, wait};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Episode {
    #[default]
    None,
    /// Anything may happen to the victims, who are no more than the vdevs can lose.
    WithinRedundancy,
    /// Any member may fail or vanish for a while, but keeps what it has flushed.
    Outage,
}

#[derive(Default)]
pub struct Harm {
    episode: Cell<Episode>,
    victims: RefCell<BTreeSet<String>>,
    /// Some of it only a scrub can find.
    is_silent: Cell<bool>,
    /// Copies of members, taken earlier.
    images: RefCell<BTreeMap<String, Image>>,
    /// Victims that were given an older copy of themselves, or another history (true), and that
    /// have not been seen to be repaired.
    swapped: RefCell<BTreeMap<String, bool>>,
    /// The pool has committed since it last parted from another history, so that one cannot pass
    /// for its future.
    has_moved_on: Cell<bool>,
}

/// `member`, from a copy of the pool that has gone its own way, with that one alone if it can.
async fn other_history(world: &World, status: &PoolStatus, member: &str) -> Option<Image> {
    let machine = world.machine.fork();
    let top = tops(status).find(|top| members(top).any(|own| own.name == member))?;
    if top.kind == "mirror" {
        let others = members(top).filter(|other| other.name != member);
        others.for_each(|other| machine.drive(&other.name).unplug());
    }
    let rig = Rig::import(&machine, &import_options()).await.ok()?;
    crate::simulation::keys::unlock(&rig.pool).await.ok()?;
    let (queue, mut data) = (rig.pool.queue(), Buffer::new(64 << 10));
    data.fill(0x5a);
    let before = machine.drive(member).write_count();
    for _ in 0..world.scaled(40) {
        if let Some(served) = world.pick(rig.pool.served().iter()) {
            let length = data.len().min(served.volume.size() as usize);
            let _ = served.volume.write(&queue, VolumeOffset(0), &data[..length]).await;
        }
        let _ = rig.execute(Command::Sync).await;
    }
    let _ = rig.pool.export(Ending::ForcedExport, Caller::default()).await;
    (machine.drive(member).write_count() > before).then(|| machine.drive(member).image())
}

/// A checkpoint forbids changes to the members, and a paused scrub leaves a rebuild unchecked.
async fn remove_obstacles(world: &World, checkpoint: &Checkpoint) {
    if checkpoint::exists(world).await {
        checkpoint.discard(world).await;
    }
    if world.status().await.scan.is_some_and(|scan| scan.state == JobState::Paused) {
        let _ = world.execute(Command::Scrub { action: ScrubAction::Start, rate: Some(0) }).await;
    }
}

fn discard_former_members(world: &World, status: &PoolStatus, chance: f64) {
    let kept: Vec<_> =
        status.vdevs.iter().flat_map(members).map(|it| Path::new(&it.name)).collect();
    for (path, drive) in world.machine.drives() {
        if !kept.contains(&&*path) && status.checkpoint.is_none() && world.chance(chance) {
            drive.restore(&Image::default());
            drive.resize(0);
        }
    }
}

impl Harm {
    /// Throws away the former members, and the copies that were taken of the present ones.
    pub fn forget_copies(&self, world: &World, status: &PoolStatus) {
        self.images.take();
        discard_former_members(world, status, 1.0);
    }

    pub fn is_over(&self) -> bool {
        self.episode.get() == Episode::None
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent.get()
    }

    pub fn has_one_history(&self) -> bool {
        self.swapped.borrow().is_empty()
    }

    pub fn is_victim(&self, member: &str) -> bool {
        self.victims.borrow().contains(member)
    }

    pub fn add_victim(&self, member: &Path) {
        if self.episode.get() == Episode::WithinRedundancy {
            self.victims.borrow_mut().insert(member.display().to_string());
        }
    }

    /// The pool cannot know that a victim is about to fail, so it would let the others go.
    pub fn can_do_without(&self, member: &str) -> bool {
        self.episode.get() == Episode::Outage || self.is_victim(member)
    }

    fn begin(&self, world: &World, status: &PoolStatus) {
        for top in tops(status) {
            let (columns, bearable) = redundancy(top);
            for column in (0..bearable).filter_map(|_| world.pick(&columns)) {
                self.victims.borrow_mut().extend(members(column).map(|member| member.name.clone()));
            }
        }
        // A member that is being resilvered is no redundancy yet.
        let is_completed = tops(status).flat_map(below).all(|vdev| {
            vdev.health == Health::Online && vdev.remark.is_none() && vdev.kind != "replacing"
        });
        if self.victims.borrow().is_empty() || !is_completed || world.chance(0.25) {
            self.victims.borrow_mut().clear();
            self.episode.set(Episode::Outage);
        } else {
            self.episode.set(Episode::WithinRedundancy);
        }
    }

    pub async fn strike(&self, world: &World, status: &PoolStatus) {
        if self.is_over() {
            self.begin(world, status);
        }
        let is_outage = self.episode.get() == Episode::Outage;
        world.may_fail.set(world.may_fail.get() || is_outage);
        let all = tops(status).flat_map(members).map(|member| member.name.clone());
        let Some(vdev) = world.pick(all.filter(|name| self.can_do_without(name))) else { return };
        let (drive, none) = (world.machine.drive(&vdev), Faults::default());
        let chance = world.pick([0.02, 0.2, 1.0]).unwrap();
        let kind = world.number(..if is_outage { 12 } else { 19 });
        log::info!("harm {kind} to {vdev}, with chance {chance}");
        match kind {
            0 => drive.set_faults(Faults { read: chance, ..none }),
            1 => drive.set_faults(Faults { write: chance, ..none }),
            2 => drive.set_faults(Faults { flush: chance, forget: 0.5, ..none }),
            3 => drive.set_faults(Faults { read: chance, write: chance, flush: chance, ..none }),
            4 => {
                drive.set_faults(Faults { delay: Duration::from_millis(world.scaled(50)), ..none })
            }
            5 | 6 => drive.unplug(),
            7 => {
                let (temporary, fault) = (world.chance(0.5), world.chance(0.5));
                let offline = VdevCommand::Offline { vdev, temporary, fault };
                let _ = world.execute(Command::Vdev(offline)).await;
            }
            8..=11 => self.bring_back(world, vdev).await,
            // A sound member that lost uberblocks in power cuts is resilvered like an older copy.
            // Until then the pool needs the other side, and waits for it however long it hangs.
            12 if tops(status)
                .flat_map(members)
                .all(|it| self.is_victim(&it.name) || it.remark.is_none()) =>
            {
                drive.set_faults(Faults { hangs: true, ..none })
            }
            // A reflow would spread silent damage over members that are not victims.
            13 | 14 if is_widening(status) => {}
            13 => {
                self.is_silent.set(true);
                // The half of a fletcher4 that an encrypted block keeps can miss a bit near its end,
                // and then no scrub mends that copy.
                let spared = if world.plan.suite.is_some() { 128 } else { 0 };
                let range = label::DATA_START..label::label_offset(drive.size(), 2).0;
                drive.rot_sparing(range, chance, spared);
            }
            14 => {
                self.is_silent.set(true);
                drive.set_faults(Faults { misdirect: chance / 4.0, ..none });
            }
            15 if self.has_one_history() && !self.is_silent.get() => {
                self.images.borrow_mut().insert(vdev, drive.image());
            }
            16 | 17 => {
                let Some(image) = self.images.borrow_mut().remove(&vdev) else { return };
                self.swap(world, vdev, &image, false).await;
            }
            18 if self.has_one_history() && !self.is_silent.get() && !world.is_heavy.get() => {
                if let Some(image) = other_history(world, status, &vdev).await {
                    self.swap(world, vdev, &image, true).await;
                }
            }
            _ => {}
        }
    }

    async fn swap(&self, world: &World, vdev: String, image: &Image, has_diverged: bool) {
        let drive = world.machine.drive(&vdev);
        drive.unplug();
        drive.restore(image);
        self.swapped.borrow_mut().insert(vdev.clone(), has_diverged);
        self.has_moved_on.set(false);
        // An empty commit would not do: the other history has all that it holds.
        let properties = settings([("simulation:parted", &*world.tick().to_string())]);
        let change = Command::Dataset(DatasetCommand::Set { name: POOL.into(), properties });
        self.has_moved_on.set(world.execute(change).await.is_ok());
        if world.chance(0.7) {
            self.bring_back(world, vdev).await;
        }
    }

    async fn bring_back(&self, world: &World, vdev: String) {
        let drive = world.machine.drive(&vdev);
        drive.plug();
        drive.set_faults(Faults::default());
        self.online(world, vdev, false).await;
    }

    /// A member that the pool takes in is the pool's responsibility, whatever it held.
    pub async fn online(&self, world: &World, vdev: String, expand: bool) {
        // It may be absent, or still failing.
        let may_fail = world.may_fail.replace(true);
        let online = match world.chance(0.3) {
            true => VdevCommand::Rejoin { vdev: vdev.clone(), expand },
            false => VdevCommand::Online { vdev: vdev.clone(), expand },
        };
        let is_done = world.execute(Command::Vdev(online)).await.is_ok();
        world.may_fail.set(may_fail);
        let status = world.status().await;
        let mut all = tops(&status).flat_map(members);
        if is_done && all.any(|member| member.name == vdev && member.health == Health::Online) {
            self.swapped.borrow_mut().remove(&vdev);
        }
    }

    pub fn stop_faults(&self, world: &World) {
        for (path, drive) in world.machine.drives() {
            drive.set_faults(Faults::default());
            // Its owner takes a disk away that the pool refuses.
            if self.swapped.borrow().get(&*path.to_string_lossy()) == Some(&true) {
                drive.unplug();
            } else {
                drive.plug();
            }
        }
    }

    /// With sound disks, the pool must run again. Trouble from before may still reach it once or twice.
    async fn resume(&self, world: &World) {
        self.stop_faults(world);
        let mut outcome = Ok(());
        for _ in 0..4 {
            outcome = world.execute(Command::Clear { vdev: None }).await.map(drop);
            if outcome.as_ref().is_err_and(|error| error.to_string().contains("replays the log")) {
                return world.die().await;
            }
            // The pool gives up no write while a member that may have it is offline.
            if outcome.as_ref().is_err_and(|error| error.to_string().contains("reading back")) {
                let status = world.status().await;
                for member in tops(&status).flat_map(members) {
                    if member.health == Health::Offline {
                        self.online(world, member.name.clone(), false).await;
                    }
                }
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

    /// Brings back the members that can be, and replaces the others.
    async fn restore_members(&self, world: &World, checkpoint: &Checkpoint) {
        for _ in 0..24 {
            self.resume(world).await;
            let status = wait(&world.pool()).await;
            let all = || tops(&status).flat_map(below);
            let away = all().find(|vdev| vdev.children.is_empty() && vdev.health != Health::Online);
            let group = all().find(|vdev| ["spare", "replacing"].contains(&&*vdev.kind));
            let is_stranger = |name| self.swapped.borrow().get(name) == Some(&true);
            let command = match (away, group) {
                (Some(member), _)
                    if member.health == Health::Offline && !is_stranger(&member.name) =>
                {
                    VdevCommand::Online { vdev: member.name.clone(), expand: false }
                }
                (_, Some(group)) => {
                    let leaving = away.filter(|away| members(group).any(|own| own == *away));
                    let leaving = leaving.or(members(group).next()).unwrap();
                    VdevCommand::Detach { vdev: leaving.name.clone() }
                }
                (Some(member), None) => {
                    let size = world.machine.drive(&member.name).size().max(label::MIN_DISK_SIZE);
                    let new = world.machine.add_drive(size);
                    self.add_victim(&new);
                    let (vdev, member) = (member.name.clone(), Some(new));
                    VdevCommand::Replace { vdev, member, sequential: false, force: false }
                }
                (None, None) if all().all(|vdev| vdev.remark.is_none()) => return,
                (None, None) => {
                    remove_obstacles(world, checkpoint).await;
                    continue;
                }
            };
            if world.execute(Command::Vdev(command)).await.is_err() {
                remove_obstacles(world, checkpoint).await;
            }
        }
        let status = world.status().await;
        let vdevs: Vec<_> =
            tops(&status).flat_map(below).map(|it| (&it.name, it.health, &it.remark)).collect();
        panic!("the pool does not heal: {:?} {vdevs:?}", status.notices);
    }

    pub async fn heal(&self, world: &World, checkpoint: &Checkpoint) {
        let was_quiet = world.is_quiet.replace(true);
        self.restore_members(world, checkpoint).await;
        if self.is_silent.get() {
            let scrub = |action| Command::Scrub { action, rate: Some(0) };
            // One that began earlier may be past the harm.
            let _ = world.execute(scrub(ScrubAction::Stop)).await;
            world.execute(scrub(ScrubAction::Start)).await.unwrap();
            let scan = wait(&world.pool()).await.scan.unwrap();
            assert_eq!((scan.state, scan.errors), (JobState::Finished, 0));
        }
        // What is left of them has been replaced, and is thrown away.
        for (path, _) in self.swapped.take().into_iter().filter(|&(_, has_diverged)| has_diverged) {
            world.machine.drive(&path).restore(&Image::default());
        }
        // Former members keep their labels for a while, but each import has to read them.
        discard_former_members(world, &world.status().await, 0.5);
        self.is_silent.set(false);
        self.victims.borrow_mut().clear();
        self.episode.set(Episode::None);
        if !world.is_heavy.get() {
            self.judge(&check(&world.machine).await);
        }
        world.is_quiet.set(was_quiet);
    }

    pub async fn wind_down(&self, world: &World) {
        if world.may_fail.get() {
            world.is_quiet.set(true);
            // Longer than any transfer takes.
            runtime::sleep(Duration::from_millis(200)).await;
            self.resume(world).await;
        }
    }

    /// The victims may stay away, or in trouble, for the next import.
    pub fn stopped(&self, world: &World) {
        let drives = world.machine.drives();
        let absent: Vec<_> = drives.iter().filter(|(_, drive)| !drive.is_plugged()).collect();
        self.stop_faults(world);
        if self.episode.get() == Episode::WithinRedundancy {
            absent.iter().filter(|_| world.chance(0.7)).for_each(|(_, drive)| drive.unplug());
        }
        // The import may refuse two histories, but must not choose the other.
        let swapped = self.swapped.borrow();
        let rival = swapped.iter().find(|(_, has_diverged)| **has_diverged);
        if let Some((name, _)) = rival.filter(|_| self.has_moved_on.get() && world.chance(0.3)) {
            log::info!("{name} is there, with its other history");
            world.may_fail.set(true);
            return world.machine.drive(name).plug();
        }
        let chance = world.pick([0.005, 0.03, 0.2]).unwrap();
        let troubled =
            drives.iter().filter(|(path, _)| self.can_do_without(&path.to_string_lossy()));
        let Some((path, drive)) = world.pick(troubled) else { return };
        let faults = match world.number(..16) {
            0 => Faults { read: chance, ..Faults::default() },
            1 => Faults { write: chance, ..Faults::default() },
            2 => Faults { flush: chance, ..Faults::default() },
            3 if self.episode.get() == Episode::WithinRedundancy => {
                log::info!("{} is absent", path.display());
                return drive.unplug();
            }
            _ => return,
        };
        log::info!("{} has {faults:?}", path.display());
        drive.set_faults(faults);
        world.may_fail.set(self.episode.get() == Episode::Outage);
    }

    pub async fn imported(&self, world: &World) {
        if world.may_fail.get() {
            self.resume(world).await;
        }
        // Whatever an absent member lacks must be in its dirty-time log, now and not only once it is back.
        let is_absent = |name: &String| !world.machine.drive(name).is_plugged();
        if self.victims.borrow().iter().any(is_absent)
            && self.has_one_history()
            && !world.is_heavy.get()
        {
            let machine = world.machine.fork();
            machine.drives().iter().for_each(|(_, drive)| drive.plug());
            self.judge(&check(&machine).await);
        }
    }

    pub fn judge(&self, report: &CheckReport) {
        let is_excused =
            |fault: &&String| self.is_silent.get() && fault.ends_with("copies are bad");
        let faults: Vec<_> = report.faults.iter().filter(|fault| !is_excused(fault)).collect();
        assert!(faults.is_empty(), "txg {}: {faults:#?}", report.txg);
    }
}
