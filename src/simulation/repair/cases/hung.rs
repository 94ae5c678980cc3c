//! Members that stop answering, with no error.

use futures_lite::future;

use super::*;
use crate::vdev::DEADLINE;

const HANGS: Faults = Faults {
    read: 0.0,
    write: 0.0,
    flush: 0.0,
    forget: 0.0,
    misdirect: 0.0,
    delay: Duration::ZERO,
    hangs: true,
    bad_sector: None,
};

impl Rig {
    async fn healths(&self) -> Vec<Health> {
        members(&status_of(&self.pool).await.vdevs[0]).map(|member| member.health).collect()
    }
}

async fn promptly<T>(work: impl Future<Output = T>) -> T {
    runtime::timeout(DEADLINE + Duration::from_secs(5), work).await.expect("a bounded stall")
}

#[test]
fn a_hung_member_is_faulted_and_later_given_what_it_missed() {
    let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3);
    for vdev in [Vdev::plain(Class::Normal, 2), raidz] {
        for reads_first in [false, true] {
            with_pool(std::slice::from_ref(&vdev), Vec::new(), async |rig| {
                rig.machine.drive(disk(0)).set_faults(HANGS);
                if reads_first {
                    assert_eq!(promptly(rig.unreadable()).await, [0u64; 0]);
                }
                promptly(rig.write(0..BLOCKS)).await;
                let cleared = promptly(rig.execute(Command::Clear { vdev: None })).await.unwrap();
                assert!(format!("{cleared:?}").contains("does not answer"), "{cleared:?}");
                assert_eq!(rig.healths().await[..2], [Health::Faulted, Health::Online]);

                rig.machine.drive(disk(0)).set_faults(Faults::default());
                rig.execute(Command::Clear { vdev: None }).await.unwrap();
                assert_eq!(rig.finished_scan().await.kind, ScanKind::Resilver);
                rig.member(offline(1)).await;
                assert_eq!(rig.unreadable().await, [0u64; 0]);
            });
        }
    }
}

#[test]
fn an_export_outlasts_a_hung_member() {
    with_mirror(async |rig| {
        rig.machine.drive(disk(1)).set_faults(HANGS);
        promptly(rig.pool.export(Ending::Export, Caller::default())).await.unwrap();
    });
}

#[test]
fn members_that_are_needed_are_waited_for() {
    for is_twin_offline in [false, true] {
        with_mirror(async |rig| {
            if is_twin_offline {
                rig.member(offline(1)).await;
            }
            let (before, drives) = (rig.healths().await, rig.machine.drives());
            drives.iter().for_each(|(_, drive)| drive.set_faults(HANGS));
            let recovery = async {
                runtime::sleep(Duration::from_secs(205)).await;
                drives.iter().for_each(|(_, drive)| drive.set_faults(Faults::default()));
            };
            let (lost, _) =
                future::zip(rig.unreadable(), future::zip(rig.write(0..1), recovery)).await;
            assert_eq!((lost, rig.healths().await), (vec![], before));
        });
    }
}

#[test]
fn a_slow_member_is_not_faulted() {
    with_mirror(async |rig| {
        let delay = DEADLINE - Duration::from_secs(2);
        rig.machine.drive(disk(0)).set_faults(Faults { delay, ..Faults::default() });
        rig.write(0..2).await;
        assert_eq!(rig.healths().await, [Health::Online; 2]);
    });
}
