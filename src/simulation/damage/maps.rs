//! `import --rebuild-space-maps`.

use std::sync::Arc;

use futures_lite::future;

use super::{Block, Specimen, assert_sound, spoil};
use crate::disk::simulated::Machine;
use crate::engine::{self, inspect};
use crate::format::VolumeOffset;
use crate::format::object_type::ObjectType;
use crate::pool::api::{Class, Command, ImportOptions};
use crate::runtime::simulated;
use crate::simulation::life::{Stop, check};
use crate::simulation::plan::{Vdev, import_options};
use crate::simulation::rig::{Rig, read_only, script, stamped, writes};
use crate::simulation::world::World;
use crate::simulation::{Scenario, run, zdb};

fn rebuild() -> ImportOptions {
    ImportOptions { rebuild_space_maps: true, ..import_options() }
}

impl Specimen {
    fn of_type(&self, kind: ObjectType) -> impl Iterator<Item = &Block> {
        self.blocks.iter().filter(move |block| block.pointer.object_type() == kind)
    }

    fn without(&self, kinds: &[ObjectType]) -> Arc<Machine> {
        let machine = self.machine.fork();
        for block in kinds.iter().flat_map(|&kind| self.of_type(kind)) {
            spoil(&machine, &block.pointer);
        }
        machine
    }
}

/// Of the pool of [`Specimen::grow`], whose version 6 is only in the log.
async fn assert_rebuilds(machine: &Arc<Machine>) -> Arc<Machine> {
    let rig = Rig::import(machine, &rebuild()).await.unwrap();
    assert!(rig.holds("a", 6).await && rig.holds("clone", 5).await);
    assert_sound(rig).await
}

#[test]
fn unreadable_maps_and_lists_of_maps_are_made_anew() {
    script(async {
        let specimen = Specimen::grow().await;
        let all = [ObjectType::SPACE_MAP, ObjectType::OBJECT_ARRAY, ObjectType::UINT64_METADATA];
        for count in 1..=all.len() {
            let machine = specimen.without(&all[..count]);
            let refusal = Rig::refusal(&machine, &import_options()).await;
            assert!(refusal.contains("--rebuild-space-maps"), "{refusal}");
            let before = writes(&machine);
            let remarks = engine::preview_import(machine.clone(), &rebuild()).await.unwrap();
            assert!(remarks[0].contains("in use") && writes(&machine) == before, "{remarks:?}");
            zdb::audit(&*assert_rebuilds(&machine).await);
        }
    });
}

#[test]
fn maps_that_leak_or_lie_are_made_anew() {
    script(async {
        let (specimen, mut wrong) = (Specimen::grow().await, 0);
        for seed in 0..30 {
            let mut random = fastrand::Rng::with_seed(seed);
            let block = random.choice(Vec::from_iter(specimen.of_type(ObjectType::SPACE_MAP)));
            let Some(machine) = specimen.mutate_block(block.unwrap(), &mut random) else {
                continue;
            };
            let report = inspect::check(machine.fork(), &import_options()).await;
            wrong += usize::from(!report.is_ok_and(|report| report.faults.is_empty()));
            assert_rebuilds(&machine).await;
        }
        assert!(wrong >= 10, "only {wrong} mutations made a difference");
    });
}

#[test]
fn an_incomplete_traversal_is_refused_by_name() {
    script(async {
        let specimen = Specimen::grow().await;
        let oldest = specimen.of_type(ObjectType::ZVOL).min_by_key(|block| block.pointer.birth());
        spoil(&specimen.machine, &oldest.unwrap().pointer);
        let refusal = Rig::refusal(&specimen.machine, &rebuild()).await;
        assert!(refusal.contains("nothing was written: tank/a@1: object 1"), "{refusal}");
        let options = ImportOptions { rebuild_space_maps: true, ..read_only() };
        assert!(Rig::refusal(&specimen.machine, &options).await.contains("writable import"));
    });
}

#[test]
fn a_cut_at_any_io_of_a_rebuild_loses_nothing_and_spares_the_older_txgs() {
    let (specimen, older) = simulated::runtime(1).block_on(Box::pin(async {
        let specimen = Specimen::grow().await;
        let older = Specimen::as_of(specimen.machine.fork(), 2).await;
        (specimen, older)
    }));
    for steps in 1.. {
        let machine = specimen.without(&[ObjectType::SPACE_MAP]);
        machine.stop_after(steps);
        let is_done = simulated::runtime(steps).block_on(Box::pin(future::or(
            async {
                machine.stopped().await;
                false
            },
            async { Rig::import(&machine, &rebuild()).await.is_ok() },
        )));
        machine.cut_power();
        machine.restart();
        script(async {
            let (path, drive) = &machine.drives()[0];
            let newest = inspect::uberblocks(&*machine, path).await.unwrap().pop().unwrap().0;
            if newest.txg > specimen.uberblock.txg {
                assert_eq!(check(&machine).await.faults, [""; 0]);
            } else {
                let is_whole = |block: &Block| {
                    block.pointer.object_type() == ObjectType::SPACE_MAP
                        || Block::read(drive, block.pointer, None).bytes == block.bytes
                };
                assert!(older.blocks.iter().all(is_whole), "after {steps} steps");
            }
            if steps % 8 == 0 {
                assert_rebuilds(&machine).await;
            }
        });
        if is_done {
            return assert!(steps > 10);
        }
    }
}

#[test]
fn a_full_pool_and_its_checkpoint_outlive_a_rebuild() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
        rig.add_volume("a", 1 << 30, true).await.unwrap();
        rig.put("a", 1).await;
        rig.execute(Command::Checkpoint).await.unwrap();
        let (volume, queue, data) = (rig.volume("a"), rig.pool.queue(), stamped(2));
        let mut offset = VolumeOffset(0);
        while volume.write(&queue, offset, &data).await.is_ok() {
            offset = offset + data.len() as u64;
        }
        let machine = Specimen::of(rig.export().await).await.without(&[ObjectType::OBJECT_ARRAY]);
        let rig = Rig::import(&machine, &rebuild()).await.unwrap();
        assert!(rig.holds("a", 2).await);
        let machine = assert_sound(rig).await;
        let options = ImportOptions { rewind_to_checkpoint: true, ..rebuild() };
        let rig = Rig::import(&machine, &options).await.unwrap();
        assert!(rig.holds("a", 1).await);
        zdb::audit(&*assert_sound(rig).await);
    });
}

/// Every recovery rebuilds, from the journal too.
#[derive(Default)]
struct Rebuilds;

impl Scenario for Rebuilds {
    fn stopped(&self, _: &World, _: Stop, options: &mut ImportOptions) {
        options.rebuild_space_maps = true;
    }
}

#[test]
fn rebuilding_at_every_recovery_loses_nothing() {
    run::<Rebuilds>(30);
}
