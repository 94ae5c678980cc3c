//! The end of a seed, once the faults have stopped and the pool has healed:
//!
//! - Every byte reads back without any set of members that the vdevs should be able to lose.
//! - The pool imports writable each time.
//! - Destroying everything gives all the space back.

use super::space::Ballast;
use super::{checkpoint, marks};
use crate::engine::Ending;
use crate::format::VolumeOffset;
use crate::pool::Caller;
use crate::pool::api::{Command, DatasetCommand, PoolStatus, Reply, VdevStatus};
use crate::runtime::Buffer;
use crate::simulation::World;
use crate::simulation::life::check;
use crate::simulation::plan::{POOL, import_options};
use crate::simulation::rig::Rig;
use crate::simulation::status::{members, redundancy, tops, wait};

/// What an empty pool's own metadata may come to, with its history and space maps.
const LEFT_OVER_SHARE: u64 = 8;

/// Sets of members to do without. Each vdev loses as many columns as it can, and each column is
/// lost in some set. The check has read every copy and all the parity, which covers the other sets.
fn tolerated_sets<'a>(world: &World, status: &'a PoolStatus) -> Vec<Vec<&'a VdevStatus>> {
    let mut sets: Vec<Vec<_>> = vec![Vec::new()];
    for (mut columns, bearable) in tops(status).map(redundancy).filter(|(_, count)| *count > 0) {
        let turn = world.number(..columns.len() as u64);
        columns.rotate_left(turn as usize);
        for number in 0..columns.len().div_ceil(bearable) {
            sets.resize(sets.len().max(number + 1), Vec::new());
            let lost = columns.iter().cycle().skip(number * bearable).take(bearable);
            sets[number].extend(lost.flat_map(|column| members(column)));
        }
    }
    sets
}

async fn read_everything(world: &World, ballast: &Ballast, absent: &[&VdevStatus]) {
    let names: Vec<_> = absent.iter().map(|member| &member.name).collect();
    log::info!("reading without {names:?}");
    let machine = world.machine.fork();
    names.iter().for_each(|name| machine.drive(name).unplug());
    let imported = Rig::import(&machine, &import_options()).await;
    let rig = imported.unwrap_or_else(|error| panic!("no import without {names:?}: {error}"));
    crate::simulation::keys::unlock(&rig.pool).await.expect("the keys");
    let models: Vec<_> = world.catalog.borrow().models().cloned().collect();
    for model in models {
        let volume = rig.volume(&model.name[POOL.len() + 1..]);
        let (mut data, began) = (Buffer::new(volume.size() as usize), world.tick());
        let read = volume.read(VolumeOffset(0), &mut data).await;
        read.unwrap_or_else(|error| panic!("{} without {names:?}: {error}", model.name));
        model.judge(0, &data, began);
    }
    ballast.verify(world, &rig.pool, 256).await;
    rig.pool.export(Ending::Export, Caller::default()).await.expect("an export");
}

async fn destroy_everything(world: &World) {
    if checkpoint::exists(world).await {
        world.execute(Command::DiscardCheckpoint).await.expect("a way out of a checkpoint");
    }
    marks::release_all(world).await;
    loop {
        let Ok(Reply::Datasets(all)) = world.execute(Command::Datasets).await else { panic!() };
        let Some(name) = all.into_iter().map(|it| it.name).find(|name| name != POOL) else { break };
        let (recursive, dependents, dry_run) = (true, true, false);
        let destroy = DatasetCommand::Destroy { name, recursive, dependents, dry_run };
        world.execute(Command::Dataset(destroy)).await.expect("a destroy");
    }
    wait(&world.pool()).await;
    world.execute(Command::Sync).await.expect("a commit");
    let status = world.status().await;
    let spaces = || tops(&status).filter_map(|top| top.space);
    let allocated: u64 = spaces().map(|space| space.allocated).sum();
    let size: u64 = spaces().map(|space| space.size).sum();
    assert!(allocated < size / LEFT_OVER_SHARE, "an empty pool holds {allocated} bytes of {size}");
    // It finds any block that is allocated and that nothing points to.
    assert_eq!(check(&world.machine).await.faults, [""; 0]);
}

pub async fn pronounce(world: &World, ballast: &Ballast) {
    world.sync().await.expect("a commit");
    assert_eq!(check(&world.machine).await.faults, [""; 0]);
    let status = world.status().await;
    for absent in tolerated_sets(world, &status) {
        read_everything(world, ballast, &absent).await;
    }
    destroy_everything(world).await;
}
