//! `reguid`, `split` and `labelclear`, with the power cut at each point of them.

use futures_lite::future;

use super::*;
use crate::format::Guid;
use crate::pool::api::{PoolStatus, Reply, Split};
use crate::pool::opening::labelclear::clear_labels;
use crate::runtime::simulated;
use crate::simulation::plan::POOL;
use crate::simulation::{scale, zdb};

fn exported(vdevs: &[Vdev]) -> Arc<Machine> {
    simulated::runtime(1).block_on(Box::pin(async { filled(vdevs).await.export().await }))
}

/// Runs `work` on copies of a pool, each cut short later than the last, until it gets through.
/// `a` has version 2 by then, in its log. A long run cuts at every step.
fn cut_throughout(
    machine: &Arc<Machine>,
    stride: u64,
    work: impl AsyncFn(&Rig),
    judge: impl AsyncFn(&Arc<Machine>, bool),
) {
    let stride = (stride * stride).div_ceil(scale(stride));
    for steps in (1..).step_by(stride as usize) {
        let machine = machine.fork();
        let is_done = simulated::runtime(steps).block_on(Box::pin(async {
            let rig = import(&machine).await;
            rig.put("a", 2).await;
            machine.stop_after(steps);
            let worked = async {
                Box::pin(work(&rig)).await;
                true
            };
            future::or(worked, async {
                machine.stopped().await;
                false
            })
            .await
        }));
        machine.restart();
        machine.cut_power();
        println!("cut after {steps} steps");
        script(judge(&machine, is_done));
        if is_done {
            return;
        }
    }
}

async fn found_guids(machine: &Arc<Machine>) -> Vec<Guid> {
    engine::search(machine.clone(), &[]).await.iter().map(|pool| pool.guid).collect()
}

/// It has everything, needs no flag, and leaves nothing for a check to find.
async fn whole(machine: &Arc<Machine>, name: &str) -> PoolStatus {
    let options = ImportOptions { pool: name.into(), ..import_options() };
    let pool = Box::pin(engine::import(machine.clone(), &options, None)).await.unwrap();
    let rig = Rig { machine: machine.clone(), pool };
    for (served, version) in rig.pool.served().iter().zip([2, 7]) {
        let mut data = stamped(0);
        served.volume.read(VolumeOffset(0), &mut data).await.unwrap();
        assert!(*data == *stamped(version), "{}", served.name);
    }
    let status = status_of(&rig.pool).await;
    assert_eq!((status.health, rig.pool.served().len()), (Health::Online, 2));
    let report = Box::pin(inspect::check(rig.export().await.fork(), &options)).await.unwrap();
    assert_eq!(report.faults, [""; 0]);
    status
}

#[test]
fn a_reguid_leaves_one_pool_wherever_it_is_cut() {
    let new = Guid(1234);
    let machine = exported(&[Vdev::plain(Class::Normal, 1), mirror()]);
    let reguid =
        async |rig: &Rig| drop(rig.execute(Command::Reguid { guid: Some(new) }).await.unwrap());
    cut_throughout(&machine, 11, reguid, async |machine, is_done| {
        assert_eq!(found_guids(machine).await.len(), 1);
        let guid = whole(machine, POOL).await.guid;
        assert_eq!(found_guids(machine).await, [guid]);
        if is_done {
            assert_eq!(guid, new);
            zdb::audit(machine);
        }
    });
}

#[test]
fn a_reguid_parts_a_pool_from_its_copy_and_from_no_member() {
    script(async {
        let machine = filled(&[mirror()]).await.export().await;
        let image = drive(&machine, 1).image();
        let rig = import(&machine).await;
        offline(&rig, 1, false).await.unwrap();
        assert_says(rig.execute(Command::Reguid { guid: None }).await, "must be online");
        online(&rig, 1).await.unwrap();
        runtime::sleep(Duration::from_secs(30)).await;
        rig.execute(Command::Reguid { guid: None }).await.unwrap();
        offline(&rig, 1, false).await.unwrap();
        online(&rig, 1).await.unwrap();
        rig.export().await;
        machine.drive(machine.add_drive(label::MIN_DISK_SIZE)).restore(&image);
        assert_eq!(found_guids(&machine).await.len(), 2);
    });
}

async fn split(rig: &Rig, vdevs: &[String]) -> Result<Split> {
    let command = VdevCommand::Split { vdevs: vdevs.into(), name: "half".into(), dry_run: false };
    match rig.execute(Command::Vdev(command)).await? {
        Reply::Split(split) => Ok(split),
        other => panic!("the reply is {other:?}"),
    }
}

#[test]
fn a_split_leaves_the_old_pool_whole_wherever_it_is_cut() {
    let other = |class| Vdev::plain(class, 1);
    let machine = exported(&[mirror(), other(Class::Log), mirror(), other(Class::Spare)]);
    let work = async |rig: &Rig| {
        let split = split(rig, &[disk(0)]).await.unwrap();
        Box::pin(split.finish(rig.machine.clone(), "half", &Vec::new(), "")).await.unwrap();
    };
    cut_throughout(&machine, 47, work, async |machine, is_done| {
        let old = whole(machine, POOL).await;
        if !is_done {
            return;
        }
        let names = |pool: &PoolStatus| Vec::from_iter(pool.vdevs.iter().map(|it| it.name.clone()));
        let new = whole(machine, "half").await;
        assert_eq!(names(&old), [1, 2, 3, 5].map(disk));
        assert_eq!(names(&new), [0, 4].map(disk));
        assert!(new.vdevs.iter().all(|new| old.vdevs.iter().all(|old| old.guid != new.guid)));
        zdb::audit(machine);
        [1, 2, 3].into_iter().for_each(|number| drive(machine, number).unplug());
        let new_name = Some(POOL.into());
        let options = ImportOptions { pool: "half".into(), new_name, ..import_options() };
        let renamed = Rig::import(machine, &options).await.unwrap().export().await;
        zdb::audit(&renamed);
    });
}

#[test]
fn a_split_takes_no_member_that_is_behind_or_needed() {
    script(async {
        let rig = filled(&[mirror()]).await;
        offline(&rig, 1, false).await.unwrap();
        work(&rig, 2, 2).await;
        assert_says(split(&rig, &[]).await, "out of use");
        assert_says(split(&rig, &[disk(0)]).await, "no valid replicas");
        assert_says(split(&filled(&[mirror()]).await, &[disk(0), disk(1)]).await, "at most one");
        let single = filled(&[Vdev::plain(Class::Normal, 1)]).await;
        assert_says(split(&single, &[]).await, "pool of mirrors");
    });
}

#[test]
fn labels_are_cleared_only_by_force_and_never_in_an_imported_pool() {
    script(async {
        let rig = filled(&[mirror()]).await;
        offline(&rig, 1, false).await.unwrap();
        let (machine, imported) = (rig.machine.clone(), [status_of(&rig.pool).await]);
        let clear = async |force, imported: &[PoolStatus]| {
            clear_labels(&*machine, Path::new(&disk(1)), force, imported, &[]).await
        };
        assert_says(clear(true, &imported).await, "(ACTIVE)");
        rig.export().await;
        assert_says(clear(false, &[]).await, "-f");
        clear(true, &[]).await.unwrap();
        machine.cut_power();
        assert_says(clear(true, &[]).await, "failed to read label");
        assert!(import(&machine).await.holds("a", 1).await);
    });
}
