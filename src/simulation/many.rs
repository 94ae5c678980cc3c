//! More snapshots and volumes than a scenario has.

use std::time::Duration;

use super::life::check;
use super::plan::{POOL, Vdev, import_options};
use super::rig::{Rig, script, stamped};
use super::zdb;
use crate::disk::simulated::Faults;
use crate::format::VolumeOffset;
use crate::pool::api::{Class, Command, DatasetCommand};
use crate::runtime;

const DELAY: Duration = Duration::from_millis(10);

async fn new_pool() -> Rig {
    Rig::create(&[Vdev::plain(Class::Normal, 1)]).await
}

async fn assert_sound(rig: &Rig) {
    rig.sync().await;
    assert_eq!(check(&rig.machine).await.faults, [""; 0]);
}

/// With enough keys that the deadlists stay decoded from one command to the next.
#[test]
fn snapshots_go_in_any_order() {
    script(async {
        let (rig, mut random) = (new_pool().await, fastrand::Rng::with_seed(1));
        rig.add_volume("v", 1 << 20, true).await.unwrap();
        let mut left = Vec::from_iter(1..=48);
        for &version in &left {
            let offset = VolumeOffset(random.u64(1..16) << 14);
            rig.volume("v").write(&rig.pool.queue(), offset, &stamped(version)).await.unwrap();
            rig.put("v", version).await;
            rig.snapshot(&format!("v@{version}")).await.unwrap();
        }
        rig.clone_snapshot("v@40", "clone").await;
        left.retain(|&version| version != 40);
        random.shuffle(&mut left);
        for version in left.split_off(15) {
            rig.destroy(&format!("v@{version}")).await.unwrap();
            let offset = VolumeOffset(random.u64(1..16) << 14);
            let volume = rig.volume(["v", "clone"][random.usize(..2)]);
            volume.write(&rig.pool.queue(), offset, &stamped(version)).await.unwrap();
        }
        assert_sound(&rig).await;
        let promote = DatasetCommand::Promote { name: format!("{POOL}/clone") };
        rig.execute(Command::Dataset(promote)).await.unwrap();
        for version in left {
            let owner = if version < 40 { "clone" } else { "v" };
            assert!(rig.holds(&format!("{owner}@{version}"), version).await);
        }
        assert_sound(&rig).await;
        zdb::audit(&*rig.export().await);
    });
}

#[test]
fn a_large_destroy_commits_on_its_way() {
    script(async {
        let rig = new_pool().await;
        rig.add_volume("v", 1 << 20, true).await.unwrap();
        for version in 1..=20 {
            rig.put("v", version).await;
            rig.snapshot(&format!("v@{version}")).await.unwrap();
        }
        let mut options = import_options();
        options.limits.command_slice = Duration::ZERO;
        let rig = Rig::import(&rig.export().await, &options).await.unwrap();
        let before = check(&rig.machine).await.txg;
        rig.destroy("v@%").await.unwrap();
        assert!(check(&rig.machine).await.txg >= before + 20);
        assert!(rig.holds("v", 20).await);
        assert_sound(&rig).await;
    });
}

#[test]
fn an_import_reads_the_datasets_together() {
    /// In units of the drive's delay.
    async fn import_time(volumes: u64) -> u128 {
        let rig = new_pool().await;
        for number in 0..volumes {
            rig.add_volume(&format!("v{number}"), 1 << 20, true).await.unwrap();
        }
        let machine = rig.export().await;
        machine.drives()[0].1.set_faults(Faults { delay: DELAY, ..Faults::default() });
        let start = runtime::now();
        Rig::import(&machine, &import_options()).await.unwrap();
        (runtime::now() - start).as_millis() / DELAY.as_millis()
    }
    script(async {
        // One after the other, each volume would add nine reads or more.
        let (few, many) = (import_time(1).await, import_time(81).await);
        assert!(many < few + 3 * 80, "{few} and {many}");
    });
}
