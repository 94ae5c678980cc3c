//! Members that return behind, formatted or resized, and helpers for all tests of members.

mod copies;
mod histories;
mod identity;
mod settings;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::life::check;
use super::plan::{Vdev, import_options};
use super::rig::{Rig, read_only, script, stamped, status_of};
use crate::disk::simulated::{Drive, Faults, Machine};
use crate::engine::{self, inspect};
use crate::error::Result;
use crate::format::{DiskOffset, VolumeOffset, label};
use crate::pool::api::{Class, Command, Health, ImportOptions, Layout, VdevCommand};
use crate::runtime;

/// More txgs than a ring has slots.
const LONG: u64 = 40;

fn disk(number: usize) -> String {
    format!("/simulated/disk{number}")
}

fn drive(machine: &Machine, number: usize) -> Arc<Drive> {
    machine.drive(disk(number))
}

fn mirror() -> Vdev {
    Vdev::plain(Class::Normal, 2)
}

/// The volume `a` has version 1, and `old` has version 7.
async fn filled(vdevs: &[Vdev]) -> Rig {
    let rig = Rig::create(vdevs).await;
    for (name, version) in [("old", 7), ("a", 1)] {
        rig.add_volume(name, 1 << 20, true).await.unwrap();
        rig.put(name, version).await;
    }
    rig.sync().await;
    rig
}

async fn import(machine: &Arc<Machine>) -> Rig {
    Rig::import(machine, &import_options()).await.unwrap()
}

async fn import_with_journal(machine: &Arc<Machine>, journal: &Path) -> Rig {
    let pool = Box::pin(engine::import(machine.clone(), &import_options(), Some(journal))).await;
    Rig { machine: machine.clone(), pool: pool.unwrap() }
}

async fn change(rig: &Rig, command: VdevCommand) -> Result<()> {
    rig.execute(Command::Vdev(command)).await.map(drop)
}

async fn online(rig: &Rig, number: usize) -> Result<()> {
    change(rig, VdevCommand::Online { vdev: disk(number), expand: false }).await
}

async fn offline(rig: &Rig, number: usize, fault: bool) -> Result<()> {
    change(rig, VdevCommand::Offline { vdev: disk(number), temporary: false, fault }).await
}

async fn work(rig: &Rig, version: u64, txgs: u64) {
    for _ in 0..txgs {
        rig.put("a", version).await;
        rig.sync().await;
    }
}

/// Runs the pool for a while without one drive.
async fn run_without(machine: &Arc<Machine>, absent: usize, version: u64, txgs: u64) {
    drive(machine, absent).unplug();
    let rig = import(machine).await;
    work(&rig, version, txgs).await;
    rig.export().await;
    drive(machine, absent).plug();
}

/// Once the resilver has ended, the data must be there without the drive `absent`.
async fn assert_whole_without(rig: Rig, absent: usize, version: u64) {
    runtime::sleep(Duration::from_secs(30)).await;
    assert_eq!(status_of(&rig.pool).await.health, Health::Online);
    let machine = rig.export().await;
    assert!(import(&machine.fork()).await.holds("a", version).await);
    drive(&machine, absent).unplug();
    let rig = import(&machine).await;
    assert!(rig.holds("a", version).await && rig.holds("old", 7).await);
    assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
}

fn assert_says<T: std::fmt::Debug>(outcome: Result<T>, words: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

async fn assert_refused(machine: &Arc<Machine>, options: &ImportOptions, words: &str) {
    let refusal = Rig::refusal(machine, options).await;
    assert!(refusal.contains(words), "{refusal}");
}

#[test]
fn an_absent_member_is_given_what_the_journal_restored() {
    script(async {
        let folder = tempfile::tempdir().unwrap();
        let journal = folder.path().join("journal");
        let rig = import_with_journal(&filled(&[mirror()]).await.export().await, &journal).await;
        offline(&rig, 1, false).await.unwrap();
        work(&rig, 2, 1).await;
        rig.put("a", 3).await;
        let copy = folder.path().join("copy");
        std::fs::copy(&journal, &copy).unwrap();
        let rig = import_with_journal(&rig.machine.fork(), &copy).await;
        online(&rig, 1).await.unwrap();
        assert_whole_without(rig, 0, 3).await;
    });
}

#[test]
fn a_journal_stands_in_for_a_missing_log_only_while_its_data_is_whole() {
    for loses_data in [false, true] {
        script(async {
            let folder = tempfile::tempdir().unwrap();
            let (journal, copy) = (folder.path().join("journal"), folder.path().join("copy"));
            let vdevs = [Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Log, 1)];
            let rig = import_with_journal(&filled(&vdevs).await.export().await, &journal).await;
            rig.pool.arm_resume();
            rig.put("a", 2).await;
            rig.put("a", 3).await;
            std::fs::copy(&journal, &copy).unwrap();
            if loses_data {
                drive(&rig.machine, 0).wipe_cache();
            }
            let machine = rig.machine.fork();
            drive(&machine, 1).unplug();
            if loses_data {
                let options = import_options();
                let outcome =
                    Box::pin(engine::import(machine.clone(), &options, Some(&copy))).await;
                assert_says(outcome.map(drop), "-m imports it");
                drive(&machine, 1).plug();
            }
            assert!(import_with_journal(&machine, &copy).await.holds("a", 3).await);
        });
    }
}

#[test]
fn clear_leaves_a_member_that_is_behind_alone() {
    for is_noticed in [true, false] {
        script(async {
            let rig = filled(&[mirror()]).await;
            offline(&rig, 1, true).await.unwrap();
            work(&rig, 2, 5).await;
            drive(&rig.machine, 0).unplug();
            if is_noticed {
                rig.execute(Command::Sync).await.unwrap_err();
            }
            let before = drive(&rig.machine, 1).write_count();
            assert_says(online(&rig, 1).await, "stays suspended");
            let cleared = rig.execute(Command::Clear { vdev: None }).await;
            assert_says(cleared, "disk1 missed writes that only /simulated/disk0 has");
            assert_eq!(drive(&rig.machine, 1).write_count(), before);
            let without = rig.machine.fork();
            drive(&without, 0).unplug();
            assert!(import(&without).await.holds("a", 1).await);
            drive(&rig.machine, 0).plug();
            rig.execute(Command::Clear { vdev: None }).await.unwrap();
            assert_whole_without(rig, 0, 2).await;
        });
    }
}

#[test]
fn a_whole_member_outlasts_a_command_that_meets_its_dead_twin() {
    let offline = VdevCommand::Offline { vdev: disk(1), temporary: false, fault: false };
    for command in [offline, VdevCommand::Detach { vdev: disk(1) }] {
        script(async {
            let rig = filled(&[mirror()]).await;
            drive(&rig.machine, 0).unplug();
            change(&rig, command).await.unwrap_err();
            online(&rig, 1).await.unwrap();
            work(&rig, 2, 1).await;
            assert!(import(&rig.export().await).await.holds("a", 2).await);
        });
    }
}

#[test]
fn clear_finishes_an_add_whose_labels_could_not_be_written() {
    script(async {
        let rig = filled(&[Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Normal, 1)]).await;
        let vdevs = vec![Vdev::plain(Class::Normal, 1).build(&rig.machine)];
        // The commit fails at each of its writes to a member in turn, the labels' among them.
        for writes in 1.. {
            let rig = import(&rig.machine.fork()).await;
            let (failing, vdevs) = (drive(&rig.machine, 1), vdevs.clone());
            let limit = failing.write_count() + writes;
            let add =
                VdevCommand::Add { vdevs, properties: Vec::new(), force: true, dry_run: false };
            let fail = async {
                while failing.write_count() < limit {
                    runtime::sleep(Duration::from_micros(5)).await;
                }
                failing.set_faults(Faults { write: 1.0, ..Faults::default() });
                std::future::pending().await
            };
            let added = futures_lite::future::or(change(&rig, add), fail).await;
            failing.set_faults(Faults::default());
            rig.execute(Command::Clear { vdev: None }).await.unwrap();
            work(&rig, 2, 1).await;
            assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
            if added.is_ok() {
                return assert!(writes > 1);
            }
        }
    });
}

#[test]
fn a_former_member_has_no_say_in_a_rewind() {
    script(async {
        let rig = filled(&[mirror()]).await;
        let labelled = drive(&rig.machine, 1).image();
        change(&rig, VdevCommand::Detach { vdev: disk(1) }).await.unwrap();
        drive(&rig.machine, 1).restore(&labelled);
        work(&rig, 2, 1).await;
        rig.execute(Command::Checkpoint).await.unwrap();
        work(&rig, 3, 1).await;
        let options = ImportOptions { rewind_to_checkpoint: true, ..import_options() };
        assert!(Rig::import(&rig.export().await, &options).await.unwrap().holds("a", 2).await);
    });
}

#[test]
fn an_old_pools_labels_at_a_new_end_decide_nothing() {
    script(async {
        let (single, size) = (Vdev::plain(Class::Normal, 1), 2 * label::MIN_DISK_SIZE);
        let old = Rig::create(&[Vdev { size, ..single }]).await;
        for _ in 0..2 * LONG {
            old.sync().await;
        }
        let (at, mut end) = (label::label_offset(size, 2), vec![0; 2 * label::LABEL_SIZE as usize]);
        drive(&*old.export().await, 0).peek(at, &mut end);
        let machine = filled(&[single]).await.export().await;
        drive(&machine, 0).resize(size);
        drive(&machine, 0).poke(at, &end);
        for version in 1..3 {
            let rig = import(&machine).await;
            assert!(rig.holds("a", version).await);
            rig.put("a", version + 1).await;
            rig.export().await;
        }
        let uberblocks = inspect::uberblocks(&*machine, Path::new(&disk(0))).await.unwrap();
        assert!(uberblocks.iter().all(|(uberblock, ..)| uberblock.txg.0 < LONG));
    });
}

fn format(drive: &Drive) {
    drive.poke(DiskOffset(0), &[b"LUKS\xba\xbe".as_slice(), &[0; 506]].concat());
}

#[test]
fn a_formatted_member_is_written_to_only_on_request() {
    script(async {
        let machine = filled(&[mirror()]).await.export().await;
        format(&drive(&machine, 1));
        let (before, forced) =
            (drive(&machine, 1).write_count(), ImportOptions { force: true, ..import_options() });
        let rig = Rig::import(&machine, &forced).await.unwrap();
        assert_says(online(&rig, 1).await, "disk1 now holds a LUKS encrypted volume");
        assert_eq!(drive(&machine, 1).write_count(), before);
        change(&rig, VdevCommand::Rejoin { vdev: disk(1), expand: false }).await.unwrap();
        assert_whole_without(rig, 0, 1).await;

        let machine = filled(&[Vdev::plain(Class::Normal, 1)]).await.export().await;
        format(&drive(&machine, 0));
        assert_refused(&machine, &forced, "disk0 now holds a LUKS").await;
        assert!(Rig::import(&machine.fork(), &read_only()).await.unwrap().holds("a", 1).await);
        let options = ImportOptions { overwrite_formatted: true, ..import_options() };
        let machine = Rig::import(&machine, &options).await.unwrap().export().await;
        assert!(import(&machine).await.holds("a", 1).await);
    });
}

#[test]
fn a_formatted_spare_is_not_called_up() {
    script(async {
        let rig = filled(&[mirror(), Vdev::plain(Class::Spare, 1)]).await;
        let spare = drive(&rig.machine, 2);
        format(&spare);
        let before = spare.write_count();
        offline(&rig, 1, true).await.unwrap();
        runtime::sleep(Duration::from_secs(10)).await;
        let member = Some(disk(2).into());
        let replace =
            VdevCommand::Replace { vdev: disk(1), member, sequential: false, force: false };
        assert_says(change(&rig, replace).await, "now holds a LUKS");
        assert_eq!(spare.write_count(), before);
    });
}

#[test]
fn a_member_needs_room_for_its_metaslabs_only() {
    script(async {
        let rig = filled(&[mirror()]).await;
        let least = (48 << 20) + label::OVERHEAD;
        offline(&rig, 1, false).await.unwrap();
        drive(&rig.machine, 1).resize(least - 1);
        assert_says(online(&rig, 1).await, "too small");
        drive(&rig.machine, 1).resize(least);
        online(&rig, 1).await.unwrap();
        assert_whole_without(rig, 0, 1).await;
    });
}

#[test]
fn a_flushed_write_that_one_member_missed_is_not_lost_in_silence() {
    let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3);
    for vdev in [mirror(), raidz] {
        script(async {
            let rig = filled(&[vdev]).await;
            work(&rig, 1, 1).await;
            let (volume, queue) = (rig.volume("a"), rig.pool.queue());
            // This keeps a resilver from making up for it at once.
            drive(&rig.machine, 1).set_faults(Faults { read: 1.0, ..Faults::default() });
            let before = drive(&rig.machine, 0).image();
            drive(&rig.machine, 0).set_faults(Faults { write: 1.0, ..Faults::default() });
            volume.write(&queue, VolumeOffset(0), &stamped(2)).await.unwrap();
            drive(&rig.machine, 0).set_faults(Faults::default());
            // A write that fails may yet have arrived.
            drive(&rig.machine, 0).restore(&before);
            volume.flush(&queue).await.unwrap();
            let machine = rig.machine.fork();
            drive(&machine, 1).unplug();
            let words = "disk0 missed writes that only /simulated/disk1 has";
            assert_refused(&machine, &import_options(), words).await;
            let (lossy, options) =
                (machine.fork(), ImportOptions { allow_incomplete: true, ..import_options() });
            drive(&lossy, 1).unplug();
            assert!(Rig::import(&lossy, &options).await.unwrap().holds("old", 7).await);
            drive(&machine, 1).plug();
            assert_whole_without(import(&machine).await, 1, 2).await;
        });
    }
}

#[test]
fn a_side_of_a_log_that_was_away_cannot_stand_for_the_log() {
    script(async {
        let rig = filled(&[Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Log, 2)]).await;
        work(&rig, 1, 1).await;
        drive(&rig.machine, 1).unplug();
        rig.put("a", 2).await;
        runtime::sleep(Duration::from_secs(10)).await;
        for version in 3..20 {
            rig.put("a", version).await;
        }
        let machine = rig.machine.fork();
        drive(&machine, 1).plug();
        drive(&machine, 2).unplug();
        assert_refused(&machine, &import_options(), "disk1 missed writes").await;
        // A rewind is no way round it, and is not advised.
        for rewind in [false, true] {
            let refusal =
                Rig::refusal(&machine, &ImportOptions { rewind, ..import_options() }).await;
            assert!(refusal.contains("--allow-incomplete") && !refusal.contains("-F"), "{refusal}");
        }
        drive(&machine, 2).plug();
        assert!(import(&machine).await.holds("a", 19).await);
    });
}

#[test]
fn a_stale_side_can_be_imported_beside_a_log_device_that_went_on() {
    script(async {
        let machine = filled(&[mirror(), Vdev::plain(Class::Log, 1)]).await.export().await;
        run_without(&machine, 1, 2, 10).await;
        drive(&machine, 0).unplug();
        assert_refused(&machine, &import_options(), "--allow-incomplete").await;
        let consent = ImportOptions { allow_incomplete: true, ..import_options() };
        let rig = Rig::import(&machine, &consent).await.unwrap();
        assert!(rig.holds("a", 1).await && rig.holds("old", 7).await);
        work(&rig, 3, 1).await;
    });
}

#[test]
fn an_md_superblock_counts_only_if_it_is_newer_than_the_pool() {
    for (updated, is_formatted) in [(1_600_000_000u64, false), (1_800_000_000, true)] {
        script(async {
            let machine = filled(&[Vdev::plain(Class::Normal, 1)]).await.export().await;
            let mut superblock = [0; 512];
            superblock[..8].copy_from_slice(b"\xfc\x4e\x2b\xa9\x01\0\0\0");
            superblock[192..200].copy_from_slice(&updated.to_le_bytes());
            drive(&machine, 0).poke(DiskOffset(4096), &superblock);
            match is_formatted {
                true => assert_refused(&machine, &import_options(), "an md RAID member").await,
                false => assert!(import(&machine).await.holds("a", 1).await),
            }
        });
    }
}

#[test]
fn a_member_that_is_offline_cannot_be_given_another_use() {
    script(async {
        let rig = filled(&[mirror()]).await;
        offline(&rig, 1, false).await.unwrap();
        let before = drive(&rig.machine, 1).write_count();
        let members = vec![disk(1).into()];
        let vdevs = vec![crate::pool::api::VdevSpec {
            class: Class::Spare,
            layout: Layout::Single,
            members,
        }];
        let add = VdevCommand::Add { vdevs, properties: Vec::new(), force: true, dry_run: false };
        let attach = VdevCommand::Attach {
            vdev: disk(0),
            member: disk(1).into(),
            sequential: false,
            force: true,
        };
        for command in [add, attach] {
            assert_says(change(&rig, command).await, "is a member of this pool");
        }
        assert_eq!(drive(&rig.machine, 1).write_count(), before);
    });
}
