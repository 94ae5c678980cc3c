//! Neighbouring blocks of a raidz, which go to each member as one transfer.

use super::life::check;
use super::plan::{Vdev, import_options};
use super::rig::{Rig, script, writes};
use crate::format::VolumeOffset;
use crate::pool::api::{Class, Layout};
use crate::runtime::Buffer;

#[test]
fn a_long_write_is_a_few_transfers_and_has_all_its_parity() {
    for (parity, members) in [(1, 2), (1, 4), (2, 5), (2, 6), (3, 11)] {
        script(async {
            let vdev = Vdev::new(Class::Normal, Layout::Raidz { parity }, members);
            let rig = Rig::create(&[vdev]).await;
            rig.add_volume("a", 1 << 20, true).await.unwrap();
            let (mut data, mut read) = (Buffer::new(1 << 20), Buffer::new(1 << 20));
            fastrand::Rng::with_seed(1).fill(&mut data);
            let before = writes(&rig.machine);
            rig.volume("a").write(&rig.pool.queue(), VolumeOffset(0), &data).await.unwrap();
            // Each of the 64 blocks alone would be written to most of the members.
            assert!(writes(&rig.machine) - before <= 32 * members as u64);
            let machine = rig.export().await;
            assert_eq!(check(&machine).await.faults, [""; 0]);
            for lost in [0, usize::from(parity)] {
                let machine = machine.fork();
                machine.drives()[..lost].iter().for_each(|(_, drive)| drive.unplug());
                let rig = Rig::import(&machine, &import_options()).await.unwrap();
                read.fill(0);
                rig.volume("a").read(VolumeOffset(0), &mut read).await.unwrap();
                assert!(*read == *data);
                rig.export().await;
            }
        });
    }
}
