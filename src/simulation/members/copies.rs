//! Older copies of a member, as a restored image or a rolled-back disk is.

use super::*;

#[test]
fn an_older_copy_with_no_twin_is_refused() {
    script(async {
        let rig = filled(&[Vdev::plain(Class::Normal, 1); 2]).await;
        let copy = drive(&rig.machine, 1).image();
        work(&rig, 2, 5).await;
        let machine = rig.export().await;
        drive(&machine, 1).restore(&copy);
        assert_refused(&machine, &import_options(), "disk1 is an older copy").await;
    });
}

#[test]
fn an_older_copy_is_resilvered() {
    let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3);
    for (vdev, txgs) in [(mirror(), 1), (mirror(), 5), (mirror(), LONG), (raidz, 1), (raidz, 5)] {
        script(async {
            let rig = filled(&[vdev]).await;
            let copy = drive(&rig.machine, 1).image();
            work(&rig, 2, txgs).await;
            let machine = rig.machine.fork();
            drive(&machine, 1).restore(&copy);
            if txgs > 1 {
                let size = drive(&machine, 1).size();
                drive(&machine, 1).rot(label::DATA_START..size - (1 << 20), 1.0);
            }
            assert_whole_without(import(&machine).await, 0, 2).await;
        });
    }
}

#[test]
fn an_older_copy_is_known_at_online_too() {
    script(async {
        let rig = filled(&[mirror()]).await;
        let copy = drive(&rig.machine, 1).image();
        rig.put("old", 7).await;
        work(&rig, 2, 5).await;
        offline(&rig, 1, false).await.unwrap();
        work(&rig, 3, LONG).await;
        drive(&rig.machine, 1).restore(&copy);
        online(&rig, 1).await.unwrap();
        assert_whole_without(rig, 0, 3).await;
    });
}

#[test]
fn of_two_copies_the_newer_is_used_unless_both_went_on() {
    script(async {
        let machine = filled(&[Vdev::plain(Class::Normal, 1)]).await.export().await;
        machine.add_drive(label::MIN_DISK_SIZE);
        drive(&machine, 1).restore(&drive(&machine, 0).image());
        run_without(&machine, 0, 2, 2).await;
        let rig = import(&machine.fork()).await;
        assert!(rig.pool.remarks().concat().contains("disk0 is a copy of /simulated/disk1"));
        assert!(rig.holds("a", 2).await);
        run_without(&machine, 1, 3, 1).await;
        assert_refused(&machine, &import_options(), "has diverged").await;
    });
}

#[test]
fn a_lone_disk_that_missed_only_uberblocks_is_no_older_copy() {
    script(async {
        let rig = filled(&[Vdev::plain(Class::Normal, 1); 2]).await;
        drive(&rig.machine, 0).unplug();
        // These write nothing but uberblocks, which the other vdev takes.
        for _ in 0..5 {
            rig.sync().await;
        }
        rig.add_volume("b", 1 << 20, true).await.unwrap_err();
        drive(&rig.machine, 0).plug();
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        assert!(rig.holds("a", 1).await && rig.holds("old", 7).await);
    });
}
