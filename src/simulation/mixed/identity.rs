//! `reguid` and `split`. They come only between episodes of harm, but under load and power cuts.

use super::members::Harm;
use crate::engine::inspect;
use crate::pool::api::{Command, ImportOptions, Reply, VdevCommand};
use crate::simulation::World;
use crate::simulation::plan::import_options;
use crate::simulation::status::{members, tops};

/// Each takes several commits, so without this nearly every life would end before it does.
fn perhaps_extend_life(world: &World) {
    if world.chance(0.6) {
        world.machine.stop_after(world.number(2000..10_000));
    }
}

pub async fn reguid(world: &World, harm: &Harm) {
    perhaps_extend_life(world);
    let before = world.status().await;
    // What has the old guid and is no member would be a second pool of the same name.
    harm.forget_copies(world, &before);
    if world.execute(Command::Reguid { guid: None }).await.is_ok() {
        assert_ne!(world.status().await.guid, before.guid);
    }
}

/// The common oracle goes on judging the old pool. The new one must pass a check.
pub async fn split(world: &World) {
    perhaps_extend_life(world);
    let (status, name) = (world.status().await, format!("half{}", world.tick()));
    let named = world.pick(tops(&status).flat_map(members)).filter(|_| world.chance(0.5));
    let vdevs = Vec::from_iter(named.map(|member| member.name.clone()));
    let command = VdevCommand::Split { vdevs, name: name.clone(), dry_run: false };
    let Ok(Reply::Split(split)) = world.execute(Command::Vdev(command)).await else { return };
    match Box::pin(split.finish(world.machine.clone(), &name, &Vec::new(), "")).await {
        Err(error) => assert!(world.is_excused(&error), "the new pool: {error}"),
        Ok(_) if world.is_heavy.get() => {}
        Ok(_) => {
            let options = ImportOptions { pool: name, ..import_options() };
            let report = Box::pin(inspect::check(world.machine.fork(), &options)).await;
            assert_eq!(report.expect("a check of the new pool").faults, [""; 0]);
            log::info!("the new pool is sound");
        }
    }
}
