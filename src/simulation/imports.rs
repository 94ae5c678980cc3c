//! Imports of pools that have lost something: a txg, labels, uberblocks, the log or a command.

use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::life::check;
use super::plan::{POOL, Vdev, import_options, settings};
use super::rig::{Rig, read_only, script, stamped, status_of, writes};
use crate::disk::simulated::{Faults, Machine};
use crate::engine::{self, inspect};
use crate::error::Error;
use crate::format::uberblock::Uberblock;
use crate::format::{DiskOffset, VolumeOffset, label};
use crate::pool::api::{Class, Command, DatasetCommand, ImportOptions, JobState, RemovalCommand};
use crate::runtime::{self, Buffer};
use crate::vdev::Leaf;

/// The volume `a` has versions 1 and 2 in two txgs, and version 3 in its log.
async fn crashed(vdevs: &[Vdev]) -> Arc<Machine> {
    let rig = Rig::create(vdevs).await;
    rig.add_volume("a", 1 << 20, true).await.unwrap();
    rig.put("a", 1).await;
    rig.put("a", 2).await;
    rig.sync().await;
    rig.put("a", 3).await;
    rig.machine.fork()
}

fn disk() -> [Vdev; 1] {
    [Vdev::plain(Class::Normal, 1)]
}

async fn newest(machine: &Machine) -> (Uberblock, usize) {
    let mut all = inspect::uberblocks(machine, &machine.drives()[0].0).await.unwrap();
    all.pop().map(|(uberblock, slot, _)| (uberblock, slot)).unwrap()
}

fn tear_label(machine: &Machine, number: usize, offset: u64) {
    let drive = &machine.drives()[0].1;
    drive.poke(label::label_offset(drive.size(), number) + offset, &[0x55; 512]);
}

async fn assert_imports_with(machine: &Arc<Machine>, options: &ImportOptions, version: u64) {
    let rig = Rig::import(machine, options).await.unwrap();
    assert!(rig.holds("a", version).await);
    rig.put("a", 9).await;
    assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
}

#[test]
fn a_rewind_goes_back_to_the_last_whole_txg() {
    script(async {
        let machine = crashed(&disk()).await;
        for dva in newest(&machine).await.0.root.dvas() {
            machine.drives()[0].1.poke(Leaf::position(dva.offset.0), &[0x55; 512]);
        }
        assert!(Rig::refusal(&machine, &import_options()).await.contains("-F goes back"));
        let (rewind, before) =
            (ImportOptions { rewind: true, ..import_options() }, writes(&machine));
        let remarks = engine::preview_import(machine.clone(), &rewind).await.unwrap();
        assert!(remarks[0].contains("loses about 0 seconds"), "{remarks:?}");
        assert_eq!(writes(&machine), before);
        assert_imports_with(&machine, &rewind, 1).await;
    });
}

#[test]
fn any_one_label_is_enough() {
    script(async {
        let crashed = crashed(&disk()).await;
        let slot = label::RING_OFFSET + 4096 * newest(&crashed).await.1 as u64;
        for spared in 0..=label::LABELS {
            let machine = crashed.fork();
            for number in (0..label::LABELS).filter(|&number| number != spared) {
                tear_label(&machine, number, label::CONFIG_OFFSET);
                tear_label(&machine, number, slot);
            }
            if spared == label::LABELS {
                assert!(Rig::refusal(&machine, &import_options()).await.contains("tank"));
            } else {
                assert_imports_with(&machine, &import_options(), 3).await;
            }
        }
    });
}

#[test]
fn the_log_makes_up_for_an_uberblock_that_is_torn_everywhere() {
    script(async {
        let machine = crashed(&disk()).await;
        let slot = label::RING_OFFSET + 4096 * newest(&machine).await.1 as u64;
        (0..label::LABELS).for_each(|number| tear_label(&machine, number, slot));
        assert_imports_with(&machine, &import_options(), 3).await;
    });
}

#[test]
fn a_lost_log_needs_consent_and_costs_only_what_it_held() {
    script(async {
        let machine = crashed(&[disk()[0], Vdev::plain(Class::Log, 1)]).await;
        machine.drives()[1].1.unplug();
        assert!(Rig::refusal(&machine, &import_options()).await.contains("-m imports it"));
        let options = ImportOptions { allow_missing_log: true, ..import_options() };
        let remarks = Rig::import(&machine.fork(), &options).await.unwrap().pool.remarks().join("");
        assert!(remarks.contains("The log of tank/a is lost"), "{remarks}");
        assert_imports_with(&machine, &options, 2).await;
    });
}

#[test]
fn a_read_only_import_writes_nothing_and_repairs_nothing() {
    script(async {
        let machine = crashed(&[Vdev::plain(Class::Normal, 2)]).await;
        let drive = &machine.drives()[0].1;
        drive.rot(label::DATA_START..drive.size() - (1 << 20), 1.0);
        let before = writes(&machine);
        let rig = Rig::import(&machine, &read_only()).await.unwrap();
        assert!(rig.pool.remarks().join("").contains("lacks the last writes in its log"));
        assert!(rig.holds("a", 2).await);
        let written = rig.volume("a").write(&rig.pool.queue(), VolumeOffset(0), &stamped(4)).await;
        assert!(matches!(written, Err(Error::ReadOnly(_))));
        assert!(matches!(rig.snapshot("a@1").await, Err(Error::ReadOnly(_))));
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        rig.sync().await;
        assert_eq!(writes(&*rig.export().await), before);
    });
}

#[test]
fn a_damaged_present_does_not_hide_the_checkpoint() {
    script(async {
        let rig = Rig::create(&disk()).await;
        rig.add_volume("a", 1 << 20, true).await.unwrap();
        rig.put("a", 1).await;
        rig.execute(Command::Checkpoint).await.unwrap();
        for version in 2..5 {
            rig.put("a", version).await;
            rig.sync().await;
        }
        let machine = rig.machine.fork();
        for dva in newest(&machine).await.0.root.dvas() {
            machine.drives()[0].1.poke(Leaf::position(dva.offset.0), &[0x55; 512]);
        }
        let options =
            ImportOptions { rewind: true, rewind_to_checkpoint: true, ..import_options() };
        assert_imports_with(&machine, &options, 1).await;
    });
}

#[test]
fn a_log_that_fails_during_the_import_is_not_given_up() {
    script(async {
        let machine = crashed(&[disk()[0], Vdev::plain(Class::Log, 1)]).await;
        let log = &machine.drives()[1].1;
        log.set_faults(Faults { flush: 1.0, ..Faults::default() });
        let refusal = Rig::refusal(&machine, &import_options()).await;
        assert!(refusal.contains("the log vdev /simulated/disk1 has failed"), "{refusal}");
        log.set_faults(Faults::default());
        assert_imports_with(&machine.fork(), &import_options(), 3).await;
    });
}

#[test]
fn a_log_block_that_reached_one_side_of_a_mirror_is_given_to_the_other() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 2)]).await;
        rig.add_volume("a", 1 << 20, true).await.unwrap();
        rig.put("a", 1).await;
        rig.sync().await;
        let before = rig.machine.fork();
        rig.put("a", 2).await;
        let machine = rig.machine.fork();
        let sector = |machine: &Machine, side: usize, at| {
            let mut bytes = [0; 4096];
            machine.drives()[side].1.peek(at, &mut bytes);
            bytes
        };
        // The second side misses the whole flush: the data, and a log block of a committed txg.
        let missed: Vec<_> = (label::DATA_START..machine.drives()[1].1.size())
            .step_by(4096)
            .map(DiskOffset)
            .filter(|&at| sector(&machine, 1, at) != sector(&before, 1, at))
            .collect();
        assert_eq!(missed.len(), 5);
        missed.iter().for_each(|&at| machine.drives()[1].1.poke(at, &sector(&before, 1, at)));
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        assert!(rig.holds("a", 2).await);
        assert!(missed.iter().all(|&at| sector(&machine, 1, at) == sector(&machine, 0, at)));
    });
}

/// The drives as they are after `count` writes and a flush, if a cancel is still under way then.
async fn crashed_in_a_cancel(count: u64) -> Option<Arc<Machine>> {
    let rig = Rig::create(&[disk()[0]; 2]).await;
    rig.add_volume("a", 4 << 20, true).await.unwrap();
    let (volume, queue) = (rig.volume("a"), rig.pool.queue());
    volume.write(&queue, VolumeOffset(0), &Buffer::zeroed(4 << 20)).await.unwrap();
    // A second copy goes to another vdev as soon as there is one.
    let (name, properties) = (format!("{POOL}/a"), settings([("copies", "2")]));
    rig.execute(Command::Dataset(DatasetCommand::Set { name, properties })).await.unwrap();
    let (vdevs, rate) = (vec!["/simulated/disk1".into()], Some(1 << 20));
    let start = RemovalCommand::Start { vdevs, force: false, dry_run: false, rate };
    rig.execute(Command::Removal(start)).await.unwrap();
    // By then the mapping reaches past the vdev's free runs.
    while !status_of(&rig.pool).await.notices.concat().contains("has been copied") {
        runtime::sleep(Duration::from_millis(100)).await;
    }
    rig.put("a", 0).await;
    rig.sync().await;
    let cancel = async {
        rig.execute(Command::Removal(RemovalCommand::Cancel)).await.unwrap();
        None
    };
    let client = async {
        for version in 1..count {
            volume.write(&queue, VolumeOffset(0), &stamped(version)).await.unwrap();
        }
        rig.put("a", count).await;
        Some(rig.machine.fork())
    };
    future::or(cancel, client).await
}

#[test]
fn a_cancel_that_is_lost_leaves_no_new_block_on_the_leaving_vdev() {
    script(async {
        let mut lost_cancels = 0;
        for count in 1..=12 {
            let Some(machine) = crashed_in_a_cancel(count).await else { continue };
            let rig = Rig::import(&machine, &import_options()).await.unwrap();
            runtime::sleep(Duration::from_secs(10)).await;
            let removal = status_of(&rig.pool).await.removal.unwrap();
            assert_eq!(removal.failure, None);
            lost_cancels += usize::from(removal.state == JobState::Finished);
            assert!(rig.holds("a", count).await);
            assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
        }
        assert!(lost_cancels >= 2, "only {lost_cancels} flushes came during the cancel");
    });
}
