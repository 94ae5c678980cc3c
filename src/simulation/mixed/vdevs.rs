//! The commands on vdevs, jobs and properties. Any of them may be refused.

use super::members::Harm;
use crate::pool::api::{
    Class, Command, DatasetCommand, JobState, Layout, PassAction, PoolStatus, RemovalCommand,
    ScrubAction, VdevCommand, VdevStatus,
};
use crate::simulation::World;
use crate::simulation::plan::{POOL, Vdev, settings};
use crate::simulation::status::{members, tops};

/// The pool grows no further than this, as each member makes the run slower.
const MAX_MEMBERS: usize = 9;

fn member_count(status: &PoolStatus) -> usize {
    status.vdevs.iter().flat_map(members).count()
}

pub async fn change_member(world: &World, status: &PoolStatus, harm: &Harm) {
    let vdev = world.pick(tops(status).flat_map(members)).expect("a member").name.clone();
    let (sequential, has_room) = (world.chance(0.4), member_count(status) < MAX_MEMBERS);
    let size = world.machine.drive(&vdev).size();
    let new_drive = |is_victim| {
        let path = world.machine.add_drive(size);
        if is_victim {
            harm.add_victim(&path);
        }
        path
    };
    let command = match world.number(..8) {
        0..=2 if has_room => {
            let member = Some(new_drive(harm.is_victim(&vdev)));
            VdevCommand::Replace { vdev, member, sequential, force: false }
        }
        3 if has_room => {
            VdevCommand::Attach { vdev, member: new_drive(true), sequential, force: false }
        }
        4 | 5 if harm.can_do_without(&vdev) => VdevCommand::Detach { vdev },
        6 if harm.can_do_without(&vdev) => {
            VdevCommand::Offline { vdev, temporary: world.chance(0.5), fault: world.chance(0.5) }
        }
        _ => return harm.online(world, vdev, world.chance(0.3)).await,
    };
    let _ = world.execute(Command::Vdev(command)).await;
}

pub async fn reshape(world: &World, status: &PoolStatus, harm: &Harm) {
    let Some(top) = world.pick(tops(status).filter(|top| ["raidz", "draid"].contains(&&*top.kind)))
    else {
        return;
    };
    let (name, sequential, force) = (top.name.clone(), world.chance(0.6), false);
    let Some(some) = world.pick(members(top)).map(|member| member.name.clone()) else { return };
    let new_drive = || world.machine.add_drive(world.machine.drive(&some).size());
    let has_room = member_count(status) < MAX_MEMBERS + 2;
    let spare = world.pick(status.vdevs.iter().filter(|vdev| vdev.kind == "dspare"));
    let is_column = |spare: &VdevStatus| top.children.iter().any(|it| it.name == spare.name);
    let command = match spare {
        Some(spare) if is_column(spare) && has_room => VdevCommand::Replace {
            vdev: spare.name.clone(),
            member: Some(new_drive()),
            sequential,
            force,
        },
        Some(spare) => {
            let member = Some(spare.name.clone().into());
            VdevCommand::Replace { vdev: some.clone(), member, sequential, force }
        }
        None if top.kind == "raidz" && has_room && !harm.is_silent() && !is_widening(status) => {
            let rate = world.pick([0, 32 << 20]).unwrap();
            VdevCommand::Widen { vdev: name, member: new_drive(), force, rate }
        }
        None => return,
    };
    let _ = world.execute(Command::Vdev(command)).await;
}

pub fn is_widening(status: &PoolStatus) -> bool {
    status.expansion.as_ref().is_some_and(|expansion| expansion.state != JobState::Finished)
}

pub async fn change_top_level(world: &World, status: &PoolStatus) {
    let command = match world.number(..8) {
        0..=2 if member_count(status) < MAX_MEMBERS => {
            use Class::{Dedup, Log, Normal, Spare, Special};
            let class = world.pick([Normal, Normal, Normal, Log, Special, Dedup, Spare]).unwrap();
            let vdev = match class {
                Spare => Vdev::plain(class, 1),
                Normal if world.chance(0.1) => Vdev::new(class, Layout::Raidz { parity: 1 }, 3),
                Normal if world.chance(0.1) => Vdev::draid(1, 2, 1, 4),
                _ => Vdev::plain(class, world.number(1..=2) as usize),
            };
            let vdevs = vec![vdev.build(&world.machine)];
            let properties = Vec::new();
            Command::Vdev(VdevCommand::Add { vdevs, properties, force: true, dry_run: false })
        }
        3 if world.chance(0.5) => match status.vdevs.iter().find(|it| it.class == Class::Cache) {
            Some(cache) => {
                let vdevs = vec![cache.guid.to_string()];
                let start =
                    RemovalCommand::Start { vdevs, force: false, dry_run: false, rate: None };
                Command::Removal(start)
            }
            None => {
                let vdevs = vec![Vdev::plain(Class::Cache, 1).build(&world.machine)];
                let properties = Vec::new();
                Command::Vdev(VdevCommand::Add { vdevs, properties, force: false, dry_run: false })
            }
        },
        3 => Command::Removal(RemovalCommand::Cancel),
        _ => Command::Removal(RemovalCommand::Start {
            vdevs: vec![world.pick(&status.vdevs).expect("a vdev").guid.to_string()],
            force: world.chance(0.5),
            dry_run: false,
            rate: world.pick([None, Some(0), Some(32 << 20)]).unwrap(),
        }),
    };
    let _ = world.execute(command).await;
}

pub async fn steer_job(world: &World) {
    use ScrubAction::{Errors, Pause, Start, Stop};
    let command = match world.number(..8) {
        0 => {
            let cancel = world.chance(0.3);
            Command::Vdev(VdevCommand::Trim { vdevs: Vec::new(), cancel, rate: None })
        }
        // A rewrite would wait for a suspended pool, which only this task can resume.
        1 if !world.may_fail.get() => {
            let catalog = world.catalog.borrow();
            let Some(model) = world.pick(catalog.models()) else { return };
            Command::Rewrite { volume: model.name.to_string() }
        }
        2 => Command::Clear { vdev: None },
        _ => Command::Scrub {
            action: world.pick([Start, Start, Start, Pause, Stop, Errors]).unwrap(),
            rate: world.pick([None, Some(0), Some(32 << 20)]).unwrap(),
        },
    };
    let _ = world.execute(command).await;
}

/// Briefly, since a whole pass writes far more than the rest of a seed does. A cut leaves it running.
pub async fn initialize(world: &World, status: &PoolStatus) {
    use PassAction::{Cancel, Forget, Start, Suspend};
    let member = world.pick(tops(status).flat_map(members)).expect("a member");
    let last = world.pick([Suspend, Cancel, Cancel]).unwrap();
    for action in [Start, last].into_iter().chain(world.chance(0.2).then_some(Forget)) {
        let (vdevs, rate) = (vec![member.name.clone()], Some(32 << 20));
        let _ = world.execute(Command::Vdev(VdevCommand::Initialize { vdevs, action, rate })).await;
        for _ in 0..world.scaled(16) {
            world.pause().await;
        }
    }
}

pub async fn set_property(world: &World) {
    let choices: [(_, &[_]); 4] = [
        ("copies", &["1", "1", "2"]),
        ("primarycache", &["all", "all", "metadata", "none"]),
        ("dedup", &["on", "verify", "sha512", "skein", "edonr,verify", "off", "off", "off"]),
        ("special_small_blocks", &["0", "4K", "128K"]),
    ];
    let (name, values) = world.pick(choices).unwrap();
    let properties = settings([(name, world.pick(values).unwrap())]);
    let _ = world
        .execute(Command::Dataset(DatasetCommand::Set { name: POOL.into(), properties }))
        .await;
}
