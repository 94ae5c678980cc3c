//! Members whose histories have diverged, and those that only seem to have.

use super::*;

#[test]
fn two_histories_join_only_by_force() {
    for (first, second) in [(2, 2), (2, 5), (5, 2), (3, LONG), (LONG, 3), (LONG, LONG)] {
        script(async {
            let machine = filled(&[mirror()]).await.export().await;
            run_without(&machine, 0, 2, first).await;
            run_without(&machine, 1, 3, second).await;
            assert_refused(&machine, &import_options(), "has diverged").await;
            drive(&machine, 1).unplug();
            let rig = import(&machine).await;
            drive(&machine, 1).plug();
            let before = drive(&machine, 1).write_count();
            assert_says(online(&rig, 1).await, "'zublk pool online -f' overwrites it");
            rig.execute(Command::Clear { vdev: None }).await.unwrap();
            assert_eq!(drive(&machine, 1).write_count(), before);
            change(&rig, VdevCommand::Rejoin { vdev: disk(1), expand: false }).await.unwrap();
            assert!(import(&machine.fork()).await.holds("a", 3).await);
            assert_whole_without(rig, 0, 3).await;
        });
    }
}

#[test]
fn a_member_from_the_future_is_refused() {
    script(async {
        let machine = filled(&[mirror()]).await.export().await;
        run_without(&machine, 1, 2, LONG).await;
        drive(&machine, 0).unplug();
        let rig = import(&machine).await;
        drive(&machine, 0).plug();
        assert_says(online(&rig, 0).await, "/simulated/disk0 is ahead of the pool");
        let status = status_of(&rig.pool).await;
        assert_eq!(status.health, Health::Degraded);
        assert!(status.notices.concat().contains("disk0 is ahead"), "{:?}", status.notices);
    });
}

async fn replace(rig: &Rig, number: usize) {
    let member = Some(rig.machine.add_drive(drive(&rig.machine, number).size()));
    let (vdev, sequential, force) = (disk(number), false, false);
    change(rig, VdevCommand::Replace { vdev, member, sequential, force }).await.unwrap();
    runtime::sleep(Duration::from_secs(30)).await;
}

#[test]
fn a_side_that_detached_or_replaced_the_other_does_not_lose_to_it() {
    for is_replaced in [false, true] {
        script(async {
            let machine = filled(&[mirror()]).await.export().await;
            drive(&machine, 1).unplug();
            let rig = import(&machine).await;
            match is_replaced {
                true => replace(&rig, 1).await,
                false => change(&rig, VdevCommand::Detach { vdev: disk(1) }).await.unwrap(),
            }
            work(&rig, 2, 1).await;
            rig.export().await;
            machine.drives().iter().skip(2).for_each(|(_, replacement)| replacement.unplug());
            drive(&machine, 1).plug();
            run_without(&machine, 0, 3, LONG).await;
            assert_refused(&machine, &import_options(), "disk0 has diverged").await;
        });
    }
}

#[test]
fn a_member_that_failed_may_return_after_the_others_were_replaced() {
    script(async {
        let rig = filled(&[mirror()]).await;
        let machine = rig.machine.clone();
        // It misses a write of the last txg that its labels show.
        drive(&machine, 0).set_faults(Faults { write: 1.0, ..Faults::default() });
        let (volume, queue) = (rig.volume("a"), rig.pool.queue());
        volume.write(&queue, VolumeOffset(0), &stamped(2)).await.unwrap();
        drop((volume, queue));
        drive(&machine, 0).set_faults(Faults::default());
        rig.sync().await;
        drive(&machine, 0).unplug();
        replace(&rig, 1).await;
        work(&rig, 3, LONG).await;
        rig.export().await;
        drive(&machine, 1).unplug();
        drive(&machine, 0).plug();
        let rig = import(&machine).await;
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        assert_whole_without(rig, 2, 3).await;
    });
}

#[test]
fn a_commit_that_reached_one_member_is_no_other_history() {
    for txgs in [0, LONG] {
        script(async {
            let rig = filled(&[mirror()]).await;
            let (machine, before) = (rig.machine.clone(), drive(&rig.machine, 0).image());
            rig.sync().await;
            let machine = machine.fork();
            drive(&machine, 0).restore(&before);
            run_without(&machine, 1, 2, txgs).await;
            assert_whole_without(import(&machine).await, 0, if txgs == 0 { 1 } else { 2 }).await;
        });
    }
}

#[test]
fn a_finished_commit_that_a_member_missed_does_not_pass_for_interrupted() {
    script(async {
        let machine = filled(&[mirror()]).await.export().await;
        // Both members get a DTL object, so that a later miss need not change the config.
        for absent in [0, 1] {
            run_without(&machine, absent, 1, 1).await;
            let rig = import(&machine).await;
            runtime::sleep(Duration::from_secs(30)).await;
            rig.export().await;
        }
        let rig = import(&machine).await;
        work(&rig, 1, 2).await;
        let elsewhere = machine.fork();
        drive(&machine, 1).set_faults(Faults { write: 1.0, ..Faults::default() });
        rig.put("a", 2).await;
        let machine = machine.fork();
        run_without(&elsewhere, 0, 3, 5).await;
        drive(&machine, 1).restore(&drive(&elsewhere, 1).image());
        assert_refused(&machine, &import_options(), "disk0 has diverged").await;
    });
}

#[test]
fn uberblocks_that_power_cuts_kept_from_most_members_cost_nothing() {
    let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3);
    for vdevs in [&[raidz][..], &[Vdev::plain(Class::Normal, 1); 3]] {
        script(async {
            let rig = filled(vdevs).await;
            let before = rig.machine.fork();
            work(&rig, 2, 3).await;
            rig.put("a", 3).await;
            let (machine, mut ring) = (rig.machine.fork(), vec![0; label::RING_SIZE]);
            for (member, number) in [1, 2].into_iter().flat_map(|at| [0, 1, 2, 3].map(|n| (at, n)))
            {
                let at = label::label_offset(label::MIN_DISK_SIZE, number) + label::RING_OFFSET;
                drive(&before, member).peek(at, &mut ring);
                drive(&machine, member).poke(at, &ring);
            }
            assert!(import(&machine).await.holds("a", 3).await);
        });
    }
}

#[test]
fn an_import_builds_on_no_uberblock_that_only_one_side_has() {
    let (machine, txg) = runtime::simulated::runtime(1).block_on(Box::pin(async {
        let rig = filled(&[mirror()]).await;
        rig.put("a", 2).await;
        let before = rig.machine.fork();
        rig.sync().await;
        let (machine, mut ring) = (rig.machine.fork(), vec![0; label::RING_SIZE]);
        for number in 0..label::LABELS {
            let at = label::label_offset(label::MIN_DISK_SIZE, number) + label::RING_OFFSET;
            drive(&before, 1).peek(at, &mut ring);
            drive(&machine, 1).poke(at, &ring);
        }
        (machine, rig.pool.txg())
    }));
    let mut txgs_found = Vec::new();
    for steps in (0..120).step_by(4) {
        let machine = machine.fork();
        if steps > 0 {
            machine.stop_after(steps);
            script(futures_lite::future::or(
                async { drop(import(&machine).await) },
                machine.stopped(),
            ));
        }
        machine.restart();
        machine.cut_power();
        drive(&machine, 0).unplug();
        script(async {
            let alone = Rig::import(&machine, &read_only()).await.unwrap();
            assert!(alone.holds("old", 7).await);
            txgs_found.push(alone.pool.txg());
        });
    }
    assert!(txgs_found.contains(&(txg - 1)) && txgs_found.contains(&txg), "{txgs_found:?}");
}
