//! Initializing and trimming free space, and the properties that say what to do about members.

use super::*;
use crate::error::Error;
use crate::simulation::plan::settings;

async fn set(rig: &Rig, name: &str, value: &str) {
    rig.execute(Command::SetPool { properties: settings([(name, value)]) }).await.unwrap();
}

#[test]
fn failmode_continue_fails_new_requests_and_keeps_the_acknowledged() {
    script(async {
        let rig = filled(&[Vdev::plain(Class::Normal, 1)]).await;
        set(&rig, "failmode", "continue").await;
        let rig = import(&rig.export().await).await;
        rig.put("a", 2).await;
        drive(&rig.machine, 0).unplug();
        rig.execute(Command::Sync).await.unwrap_err();
        let (volume, queue) = (rig.volume("a"), rig.pool.queue());
        let written = volume.write(&queue, VolumeOffset(0), &stamped(3)).await;
        assert!(matches!(written.unwrap_err().root(), Error::Suspended));
        volume.read(VolumeOffset(0), &mut stamped(0)).await.unwrap_err();
        drive(&rig.machine, 0).plug();
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        assert!(rig.holds("a", 2).await);
        rig.put("a", 4).await;
    });
}

#[test]
fn io_n_says_how_many_errors_fault_a_member() {
    for (most, health) in [("1000000", Health::Online), ("1", Health::Faulted)] {
        script(async {
            let rig = filled(&[mirror()]).await;
            let properties = settings([("io_n", most)]);
            change(&rig, VdevCommand::Set { vdev: "mirror-0".into(), properties }).await.unwrap();
            let rig = import(&rig.export().await).await;
            drive(&rig.machine, 1).set_faults(Faults { write: 0.3, ..Faults::default() });
            work(&rig, 2, 5).await;
            runtime::sleep(Duration::from_secs(5)).await;
            let member = &status_of(&rig.pool).await.vdevs[0].children[1];
            assert_eq!(member.health, health);
            assert!(health == Health::Faulted || member.write_errors > 10);
        });
    }
}

#[test]
fn reopen_finds_a_missing_member_and_resilver_starts_again() {
    script(async {
        let machine = filled(&[mirror()]).await.export().await;
        drive(&machine, 1).unplug();
        let rig = import(&machine).await;
        work(&rig, 2, 2).await;
        drive(&machine, 1).plug();
        change(&rig, VdevCommand::Reopen).await.unwrap();
        rig.execute(Command::Resilver).await.unwrap();
        assert_whole_without(rig, 0, 2).await;
    });
}
