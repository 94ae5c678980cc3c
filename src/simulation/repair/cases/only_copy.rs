//! A member that has the only good copy of something is neither overwritten nor let go.

use super::*;
use crate::format::{Txg, VdevId};
use crate::pool::api::RemovalCommand;
use crate::simulation::bare_tree;
use crate::vdev::{Effort, Extent, Fetch, Kind, Tree};

fn detach(member: usize) -> VdevCommand {
    VdevCommand::Detach { vdev: disk(member) }
}

impl Rig {
    fn spoil(&self, member: usize, block: u64) {
        self.machine.drive(disk(member)).poke(self.find(member, block), b"rot");
    }

    async fn set_rate(&self, rate: u64) {
        self.execute(Command::Scrub { action: ScrubAction::Start, rate: Some(rate) })
            .await
            .unwrap();
    }

    async fn add(&self, vdev: Vdev) {
        let (vdevs, properties) = (vec![vdev.build(&self.machine)], Vec::new());
        self.member(VdevCommand::Add { vdevs, properties, force: true, dry_run: false }).await;
    }
}

#[test]
fn a_rebuild_leaves_a_side_that_was_out_alone() {
    with_mirror(async |rig| {
        rig.spoil(0, BLOCKS - 1);
        rig.member(rig.replacement(0, true)).await;
        rig.set_rate(BYTES / 8).await;
        rig.member(offline(1)).await;
        rig.member(online(1)).await;
        assert_eq!(status_of(&rig.pool).await.scan.unwrap().kind, ScanKind::Rebuild);
        wait(&rig.pool).await;
        assert_eq!(rig.unreadable().await, [0u64; 0]);
        assert_eq!(rig.shape().await[1..], [disk(2), disk(1)]);
    });
}

#[test]
fn a_replaced_member_that_is_away_stays_while_blocks_are_lost() {
    for sequential in [false, true] {
        with_mirror(async |rig| {
            rig.spoil(0, 5);
            rig.member(offline(1)).await;
            rig.member(rig.replacement(1, sequential)).await;
            assert_eq!(wait(&rig.pool).await.data_errors, 1);
            rig.reimport().await;
            wait(&rig.pool).await;
            rig.expect_refusal(detach(1), "may have the only good copy").await;
            rig.member(online(1)).await;
            wait(&rig.pool).await;
            assert_eq!(rig.shape().await[1..], [disk(0), disk(2)]);
            assert_eq!(rig.unreadable().await, [0u64; 0]);
        });
    }
}

#[test]
fn a_member_that_is_gone_for_good_can_be_given_up() {
    with_mirror(async |rig| {
        rig.spoil(0, 5);
        rig.member(offline(1)).await;
        rig.member(rig.replacement(1, false)).await;
        wait(&rig.pool).await;
        rig.member(VdevCommand::DetachAcceptingLoss { vdev: disk(1) }).await;
        wait(&rig.pool).await;
        rig.member(detach(0)).await;
        assert_eq!((rig.shape().await, rig.unreadable().await), (vec![disk(2)], vec![5]));
    });
}

#[test]
fn a_member_stays_when_its_twin_has_died_unnoticed() {
    let none = Faults::default();
    let dead = Faults { read: 1.0, write: 1.0, ..none };
    for faults in [dead, Faults { write: 1.0, ..none }, Faults { hangs: true, ..none }] {
        for command in [offline(1), detach(1)] {
            with_mirror(async |rig| {
                rig.machine.drive(disk(0)).set_faults(faults);
                rig.expect_refusal(command, "no valid replicas").await;
                rig.write(0..8).await;
                assert_eq!(rig.shape().await[1..], [disk(0), disk(1)]);
                assert_eq!(rig.unreadable().await, [0u64; 0]);
            });
        }
    }
}

#[test]
fn an_attach_that_fails_leaves_the_tree_as_it_was() {
    with_pool(&[Vdev::plain(Class::Normal, 1)], Vec::new(), async |rig| {
        let command = Command::Vdev(rig.replacement(0, false));
        rig.machine.drive(disk(0)).set_faults(Faults { flush: 1.0, ..Faults::default() });
        rig.execute(command.clone()).await.unwrap_err();
        assert_eq!(rig.shape().await, [disk(0)]);
        rig.machine.drive(disk(0)).set_faults(Faults::default());
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        rig.reimport().await;
        assert_eq!(rig.shape().await, [disk(0)]);
        rig.execute(command).await.unwrap();
    });
}

/// Only OpenZFS writes such blocks.
#[test]
fn a_block_without_a_checksum_heals_only_a_member_that_missed_it() {
    simulated::runtime(1).block_on(async {
        let machine = Machine::new(1);
        let [first, second] = [(); 2].map(|()| bare_tree(&machine, 16 << 20, 20).root);
        let (mut root, new) = (first, second.children[0].clone());
        root.graft(root.children[0].guid, new, Kind::Mirror);
        let (tree, birth) = (Tree::new(root).unwrap(), Txg(9));
        let extent = Extent::new(VdevId(0), 0..BLOCK as u64);
        tree.rewrite(extent, &contents(0), birth).await.unwrap();
        let (at, good) = (DiskOffset(label::DATA_START), machine.drive(disk(1)));
        machine.drive(disk(0)).poke(at, b"rot");
        good.set_faults(Faults { read: 1.0, ..Faults::default() });
        let (effort, verify) = (Effort::Thorough, &|_: &[u8]| true);
        let fetch = Fetch { birth, effort, may_repair: true, has_checksum: false, verify };
        for expected in [&contents(0)[..3], b"rot"] {
            tree.read(extent, (&mut Buffer::new(BLOCK)).into(), &fetch).await.unwrap();
            let mut held = [0; 3];
            good.peek(at, &mut held);
            assert_eq!(held, expected);
            tree.tops[0].columns[0][1].state.lose(birth..=birth);
        }
    });
}

#[test]
fn no_flag_lets_a_removal_go_on_while_its_source_does_not_answer() {
    for layout in [Layout::Mirror, Layout::Raidz { parity: 1 }] {
        for accepts_loss in [false, true] {
            with_pool(&[Vdev::plain(Class::Normal, 1)], Vec::new(), async |rig| {
                rig.add(Vdev::new(Class::Normal, layout, 2)).await;
                let (vdevs, force, rate) = (vec![disk(0)], true, Some(BYTES / 8));
                rig.execute(Command::Removal(match accepts_loss {
                    true => RemovalCommand::StartAcceptingLoss { vdevs, force, rate },
                    false => RemovalCommand::Start { vdevs, force, dry_run: false, rate },
                }))
                .await
                .unwrap();
                runtime::sleep(Duration::from_secs(1)).await;
                rig.machine.drive(disk(0)).set_faults(Faults { read: 1.0, ..Faults::default() });
                runtime::sleep(Duration::from_secs(60)).await;
                rig.machine.drive(disk(0)).set_faults(Faults::default());
                rig.execute(Command::Clear { vdev: None }).await.unwrap();
                wait(&rig.pool).await;
                assert_eq!(rig.unreadable().await, [0u64; 0]);
            });
        }
    }
}

#[test]
fn a_bad_sector_in_free_space_does_not_count_against_a_member() {
    with_mirror(async |rig| {
        let bad_sector = Some(rig.find(0, 5));
        let (volume, size) = (rig.pool.served()[0].volume.clone(), BYTES / BLOCKS);
        let place = crate::format::VolumeOffset(5 * size);
        volume.discard(&rig.pool.queue(), place, size).await.unwrap();
        rig.execute(Command::Sync).await.unwrap();
        rig.machine.drive(disk(0)).set_faults(Faults { bad_sector, ..Faults::default() });
        rig.set_rate(0).await;
        let status = wait(&rig.pool).await;
        assert!(members(&status.vdevs[0]).all(|member| member.read_errors == 0));
    });
}
