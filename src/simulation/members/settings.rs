//! Initializing and trimming free space, and the properties that say what to do about members.

use futures_lite::future;

use super::*;
use crate::error::Error;
use crate::pool::api::{ActivityKind, DatasetCommand, JobState, PassAction};
use crate::simulation::plan::{POOL, settings};
use crate::simulation::rig::writes;
use crate::simulation::zdb;

async fn set(rig: &Rig, name: &str, value: &str) {
    rig.execute(Command::SetPool { properties: settings([(name, value)]) }).await.unwrap();
}

/// How many of a drive's sectors of 4K begin with `word`.
fn sectors_with(machine: &Machine, number: usize, word: u64) -> u64 {
    let (drive, mut sector) = (drive(machine, number), [0; 512]);
    let has_word = |&offset: &u64| {
        drive.peek(DiskOffset(offset), &mut sector);
        sector[..8] == word.to_le_bytes()
    };
    (0..label::MIN_DISK_SIZE).step_by(4096).filter(has_word).count() as u64
}

#[test]
fn an_initialization_covers_the_free_space_across_a_suspension_and_a_power_cut() {
    const PATTERN: u64 = 0xdead_beef_dead_beee;
    let initialize = async |rig: &Rig, action, rate| {
        change(rig, VdevCommand::Initialize { vdevs: vec![disk(1)], action, rate }).await
    };
    script(async {
        let rig = filled(&[mirror()]).await;
        initialize(&rig, PassAction::Start, Some(1 << 20)).await.unwrap();
        runtime::sleep(Duration::from_secs(10)).await;
        initialize(&rig, PassAction::Suspend, None).await.unwrap();
        let rig = import(&rig.export().await).await;
        let [pass] = &status_of(&rig.pool).await.passes[..] else { panic!("no single pass") };
        assert_eq!((pass.kind, pass.state), (ActivityKind::Initialize, JobState::Paused));
        assert!(0 < pass.done && pass.done < pass.total / 2);
        initialize(&rig, PassAction::Start, Some(1 << 20)).await.unwrap();
        assert!(status_of(&rig.pool).await.passes[0].done >= pass.done);
        work(&rig, 2, 3).await;

        let machine = rig.machine.fork();
        machine.cut_power();
        let rig = import(&machine).await;
        runtime::sleep(Duration::from_secs(60)).await;
        let status = status_of(&rig.pool).await;
        assert_eq!(status.passes[0].state, JobState::Finished);
        assert!(rig.holds("a", 2).await && rig.holds("old", 7).await);
        let size = status.vdevs[0].space.unwrap().size;
        assert!(sectors_with(&machine, 1, PATTERN) * 4096 > size / 10 * 8);
        assert_eq!(sectors_with(&machine, 0, PATTERN), 0);
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
        zdb::audit(&machine);
    });
}

#[test]
fn autotrim_trims_what_is_freed_and_then_rests() {
    /// What a simulated drive reads as where it was trimmed.
    const TRIMMED: u64 = 0xdddd_dddd_dddd_dddd;
    for is_on in [false, true] {
        script(async {
            let rig = filled(&[mirror()]).await;
            set(&rig, "autotrim", if is_on { "on" } else { "off" }).await;
            rig.add_volume("big", 4 << 20, true).await.unwrap();
            let (volume, queue) = (rig.volume("big"), rig.pool.queue());
            for offset in (0..4 << 20).step_by(16 << 10) {
                volume.write(&queue, VolumeOffset(offset), &stamped(3)).await.unwrap();
            }
            rig.destroy("big").await.unwrap();
            runtime::sleep(Duration::from_secs(60)).await;
            let (trimmed, before) = (sectors_with(&rig.machine, 1, TRIMMED), writes(&rig.machine));
            // New metadata and the open txg's leases take some of the freed space.
            assert!(if is_on { trimmed * 4096 > 2 << 20 } else { trimmed == 0 }, "{trimmed}");
            runtime::sleep(Duration::from_secs(60)).await;
            assert_eq!(writes(&rig.machine), before);
            assert!(rig.holds("a", 1).await && rig.holds("old", 7).await);
            assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
        });
    }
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
fn failmode_continue_fails_the_requests_that_were_waiting() {
    script(async {
        let rig = filled(&[Vdev::plain(Class::Normal, 1)]).await;
        set(&rig, "failmode", "continue").await;
        rig.add_volume("big", 16 << 20, true).await.unwrap();
        let (volume, queue) = (rig.volume("a"), rig.pool.queue());
        volume.write(&queue, VolumeOffset(0), &stamped(2)).await.unwrap();
        // Writes go on until two txgs are full, and then wait for a commit that fails.
        let faults = Faults { flush: 1.0, delay: Duration::from_millis(1), ..Faults::default() };
        drive(&rig.machine, 0).set_faults(faults);
        let (big, data) = (rig.volume("big"), stamped(3));
        let write = async |index: u64| big.write(&queue, VolumeOffset(index << 14), &data).await;
        let all =
            future::zip(runtime::join_bounded(1024, (0..1024).map(write)), volume.flush(&queue));
        let ended = runtime::timeout(Duration::from_secs(300), all).await;
        let (writes, flush) = ended.expect("no request hangs");
        assert!(writes.iter().any(Result::is_err));
        assert_eq!(flush.unwrap_err().errno(), libc::EIO);

        drive(&rig.machine, 0).set_faults(Faults::default());
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        volume.flush(&queue).await.unwrap();
        let machine = rig.machine.fork();
        machine.cut_power();
        assert!(import(&machine).await.holds("a", 2).await);
    });
}

#[test]
fn a_pass_takes_no_named_member_that_is_offline_and_tells_of_one_that_fails() {
    script(async {
        let rig = filled(&[mirror()]).await;
        let initialize =
            |vdevs| VdevCommand::Initialize { vdevs, action: PassAction::Start, rate: None };
        offline(&rig, 1, false).await.unwrap();
        let both = vec![disk(0), disk(1)];
        let trim = VdevCommand::Trim { vdevs: both.clone(), cancel: false, rate: None };
        for command in [trim, initialize(both)] {
            assert_says(change(&rig, command).await, "disk1 is out of use");
        }
        online(&rig, 1).await.unwrap();
        change(&rig, initialize(Vec::new())).await.unwrap();
        drive(&rig.machine, 1).unplug();
        let status = crate::simulation::status::wait(&rig.pool).await;
        assert!(status.pass_failure(ActivityKind::Initialize).unwrap().contains("disk1"));
        assert_eq!(status.pass_failure(ActivityKind::Trim), None);
    });
}

#[test]
fn without_async_destroy_the_blocks_are_freed_at_once() {
    script(async {
        let rig = Rig::create_with(&[mirror()], settings([("compatibility", "legacy")])).await;
        rig.add_volume("a", 8 << 20, true).await.unwrap();
        let fill = async |name, version| {
            let (volume, queue) = (rig.volume(name), rig.pool.queue());
            for offset in (0..4 << 20).step_by(16 << 10) {
                volume.write(&queue, VolumeOffset(offset), &stamped(version)).await.unwrap();
            }
        };
        fill("a", 1).await;
        rig.snapshot("a@1").await.unwrap();
        rig.clone_snapshot("a@1", "b").await;
        fill("b", 2).await;
        fill("a", 3).await;
        let (snapshot, no) = (format!("{POOL}/a@1"), false);
        let back =
            DatasetCommand::Rollback { snapshot, recursive: no, dependents: no, dry_run: no };
        rig.execute(Command::Dataset(back)).await.unwrap();
        rig.destroy("b").await.unwrap();
        let machine = rig.machine.fork();
        machine.cut_power();
        zdb::audit(&machine);
        let rig = import(&machine).await;
        assert!(rig.holds("a", 1).await && rig.bytes(POOL, "used").await < 6 << 20);
        rig.destroy("a").await.unwrap();
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
        zdb::audit(&machine);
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
