//! Pools of which one dataset cannot be read.

use std::sync::Arc;
use std::time::Duration;

use super::{Block, Specimen, assert_sound, spoil};
use crate::disk::simulated::Machine;
use crate::format::VolumeOffset;
use crate::format::block_pointer::BlockPointer;
use crate::format::object_type::ObjectType;
use crate::pool::api::{
    Class, Command, DatasetCommand, Health, ImportOptions, JobState, ReceiveRequest, Reply,
    ScrubAction, SendOptions,
};
use crate::simulation::life::check;
use crate::simulation::plan::{POOL, Vdev, import_options, settings};
use crate::simulation::rig::{Rig, script, stamped, status_of};
use crate::simulation::streams::{into, receive, send, snapshot};
use crate::simulation::zdb;
use crate::{engine, runtime};

/// A mirror with the volumes `good` and `bad`. The latter has version 1 in a snapshot, version 2
/// in its tree and version 3 in its log.
async fn mirror() -> Rig {
    let rig = Rig::create(&[Vdev::plain(Class::Normal, 2)]).await;
    for name in ["good", "bad"] {
        rig.add_volume(name, 1 << 20, true).await.unwrap();
    }
    rig.put("bad", 1).await;
    rig.snapshot("bad@1").await.unwrap();
    rig.put("bad", 2).await;
    rig.sync().await;
    rig.put("bad", 3).await;
    rig
}

/// Leaves the only good copy of a block, chosen among those of a type, on a side that is away.
async fn hide(
    machine: Arc<Machine>,
    kind: ObjectType,
    choose: impl Fn(&[BlockPointer]) -> BlockPointer,
) -> Arc<Machine> {
    let Specimen { machine, blocks, .. } = Specimen::of(machine).await;
    let is_of_mos = |mut index: usize| loop {
        match blocks[index].parent {
            None => return true,
            Some(_) if blocks[index].pointer.object_type() == ObjectType::OBJSET => return false,
            Some((parent, _)) => index = parent,
        }
    };
    let mut pointers: Vec<_> =
        (0..blocks.len()).filter(|&index| !is_of_mos(index)).map(|it| blocks[it].pointer).collect();
    pointers.retain(|pointer| pointer.object_type() == kind);
    pointers.sort_by_key(BlockPointer::birth);
    spoil(&machine, &choose(&pointers));
    machine.drives()[1].1.unplug();
    machine
}

fn newest(pointers: &[BlockPointer]) -> BlockPointer {
    *pointers.last().unwrap()
}

async fn import_without_bad(machine: &Arc<Machine>, options: &ImportOptions) -> Rig {
    let rig = Rig::import(machine, options).await.unwrap();
    let notices = status_of(&rig.pool).await.notices.concat();
    assert!(notices.contains("tank/bad cannot be read"), "{notices}");
    assert!(rig.pool.served().iter().all(|served| served.name != "tank/bad"));
    for version in 1..8 {
        rig.put("good", version).await;
        rig.sync().await;
    }
    rig
}

async fn assert_comes_back(rig: Rig, version: u64) {
    rig.machine.drives()[1].1.plug();
    // At an import, and in a pool that runs.
    let other = Rig::import(&rig.machine.fork(), &import_options()).await.unwrap();
    rig.execute(Command::Clear { vdev: None }).await.unwrap();
    for rig in [other, rig] {
        assert!(rig.holds("bad", version).await && rig.holds("good", 7).await);
        assert!(!status_of(&rig.pool).await.notices.concat().contains("tank/bad"));
        rig.put("bad", 8).await;
        rig.put("bad", 9).await;
        let cut = Rig::import(&rig.machine.fork(), &import_options()).await.unwrap();
        assert!(cut.holds("bad", 9).await);
        runtime::sleep(Duration::from_secs(30)).await;
        let faults = check(&rig.export().await).await.faults;
        assert!(faults.iter().all(|fault| fault.contains("copies are bad")), "{faults:?}");
    }
}

#[test]
fn an_exported_pool_is_written_without_an_unreadable_volume_and_after_a_cut_too() {
    script(async {
        let machine = hide(mirror().await.export().await, ObjectType::OBJSET, newest).await;
        let rig = import_without_bad(&machine, &import_options()).await;
        let rig = import_without_bad(&rig.machine.fork(), &import_options()).await;
        assert_comes_back(rig, 3).await;
    });
}

#[test]
fn the_log_of_an_unreadable_volume_is_kept_and_replayed_later() {
    script(async {
        let machine = hide(mirror().await.machine.fork(), ObjectType::DNODE, newest).await;
        let rig = import_without_bad(&machine, &import_options()).await;
        let rig = import_without_bad(&rig.machine.fork(), &import_options()).await;
        assert_comes_back(rig, 3).await;
    });
}

#[test]
fn a_log_that_cannot_be_found_is_given_up_only_with_consent() {
    script(async {
        let machine = hide(mirror().await.machine.fork(), ObjectType::OBJSET, newest).await;
        let refusal = Rig::refusal(&machine, &import_options()).await;
        assert!(refusal.contains("tank/bad cannot be read") && refusal.contains("-m"), "{refusal}");
        let consent = ImportOptions { allow_missing_log: true, ..import_options() };
        assert_comes_back(import_without_bad(&machine, &consent).await, 2).await;
    });
}

#[test]
fn an_unreadable_volume_can_be_destroyed_or_rolled_back() {
    script(async {
        let hidden = hide(mirror().await.export().await, ObjectType::OBJSET, newest).await;
        for is_destroyed in [false, true] {
            let rig = import_without_bad(&hidden.fork(), &import_options()).await;
            if is_destroyed {
                rig.destroy("bad").await.unwrap();
            } else {
                let (snapshot, no) = (format!("{POOL}/bad@1"), false);
                let command = DatasetCommand::Rollback {
                    snapshot,
                    recursive: no,
                    dependents: no,
                    dry_run: no,
                };
                rig.execute(Command::Dataset(command)).await.unwrap();
                assert!(rig.holds("bad", 1).await);
            }
            rig.put("good", 8).await;
            assert!(status_of(&rig.pool).await.notices.concat().contains("--rebuild-space-maps"));
            let options = ImportOptions { rebuild_space_maps: true, ..import_options() };
            let rig = Rig::import(&rig.export().await, &options).await.unwrap();
            assert!(!status_of(&rig.pool).await.notices.concat().contains("--rebuild-space-maps"));
            zdb::audit(&*assert_sound(rig).await);
        }
    });
}

#[test]
fn without_async_destroy_a_receive_that_cannot_free_its_destination_is_refused() {
    script(async {
        let legacy = settings([("feature@async_destroy", "disabled")]);
        let rig = Rig::create_with(&[Vdev::plain(Class::Normal, 2)], legacy).await;
        rig.add_volume("bad", 1 << 20, true).await.unwrap();
        rig.snapshot("bad@1").await.unwrap();
        rig.snapshot("bad@2").await.unwrap();
        let options = SendOptions { from: Some(format!("{POOL}/bad@1")), ..Default::default() };
        let stream = send(&rig.pool, snapshot("bad@2"), options).await.unwrap();
        rig.destroy("bad@2").await.unwrap();
        let (volume, queue) = (rig.volume("bad"), rig.pool.queue());
        volume.write(&queue, VolumeOffset(1 << 19), &stamped(1)).await.unwrap();
        for _ in 0..5 {
            rig.sync().await;
        }
        let machine = hide(rig.export().await, ObjectType::ZVOL, newest).await;
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        let request = ReceiveRequest { force: true, ..into("bad") };
        let error = receive(&rig.pool, request, &stream).await.unwrap_err().to_string();
        assert!(error.contains("bring the members back"), "{error}");
        assert_eq!(status_of(&rig.pool).await.health, Health::Degraded);
    });
}

#[test]
fn an_unreadable_root_file_system_still_takes_volumes() {
    script(async {
        let machine = hide(mirror().await.export().await, ObjectType::OBJSET, |all| all[0]).await;
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        assert!(status_of(&rig.pool).await.notices.concat().contains("tank cannot be read"));
        rig.add_volume("new", 1 << 20, true).await.unwrap();
        rig.put("new", 1).await;
        assert!(rig.holds("bad", 3).await);
    });
}

#[test]
fn recent_damage_in_a_volume_that_no_rewind_mends_leaves_the_pool_writable() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
        rig.add_volume("bad", 1 << 20, true).await.unwrap();
        let data = stamped(1);
        rig.volume("bad").write(&rig.pool.queue(), VolumeOffset(1 << 19), &data).await.unwrap();
        rig.sync().await;
        rig.add_volume("good", 1 << 20, true).await.unwrap();
        let Specimen { machine, blocks, .. } = Specimen::of(rig.export().await).await;
        let indirect = blocks.iter().find(|block| block.pointer.object_type() == ObjectType::ZVOL);
        let parent = indirect.unwrap().parent.unwrap().0;
        spoil(&machine, &blocks[parent].pointer);
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        assert!(status_of(&rig.pool).await.notices.concat().contains("tank/bad is damaged"));
        rig.put("good", 1).await;
        rig.destroy("bad").await.unwrap();
    });
}

#[test]
fn a_destroy_that_meets_an_unreadable_block_waits_and_holds_nothing_up() {
    script(async {
        let rig = mirror().await;
        rig.add_volume("deep", 1 << 30, true).await.unwrap();
        for offset in [0, 1 << 28, 1 << 29] {
            let (volume, queue) = (rig.volume("deep"), rig.pool.queue());
            volume.write(&queue, VolumeOffset(offset), &stamped(1)).await.unwrap();
            rig.sync().await;
        }
        let lowest = |all: &[BlockPointer]| *all.iter().rfind(|it| it.level() == 1).unwrap();
        let machine = hide(rig.export().await, ObjectType::ZVOL, lowest).await;
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        let mut waiting = Vec::new();
        for name in ["deep", "bad"] {
            rig.destroy(name).await.unwrap();
            runtime::sleep(Duration::from_secs(5)).await;
            let [free] = status_of(&rig.pool).await.activities[..] else { panic!("none waits") };
            waiting.push(free.total - free.done);
        }
        assert!(waiting[0] > 0 && waiting[0] == waiting[1], "{waiting:?}");
        let rig = Rig::import(&rig.export().await, &import_options()).await.unwrap();
        rig.put("good", 1).await;
        let before = rig.pool.txg();
        runtime::sleep(Duration::from_secs(5)).await;
        assert!(rig.pool.txg() <= before + 3, "it commits without end");
        rig.execute(Command::Scrub { action: ScrubAction::Start, rate: None }).await.unwrap();
        runtime::sleep(Duration::from_secs(20)).await;
        let status = status_of(&rig.pool).await;
        assert_eq!(status.scan.unwrap().state, JobState::Finished);
        assert!(status.notices.concat().contains("not free yet"));
        let before = rig.pool.txg();
        machine.drives()[1].1.plug();
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        runtime::sleep(Duration::from_secs(30)).await;
        assert!(rig.pool.txg() <= before + 40, "{} txgs", rig.pool.txg().0 - before.0);
        assert!(status_of(&rig.pool).await.activities.is_empty());
        zdb::audit(&*assert_sound(rig).await);
    });
}

#[test]
fn a_journal_stops_the_import_only_if_it_has_writes_to_the_unreadable_volume() {
    script(async {
        for written in ["good", "bad"] {
            let (machine, folder) = (mirror().await.export().await, tempfile::tempdir().unwrap());
            let [journal, left] = ["journal", "left"].map(|name| folder.path().join(name));
            let import = async |machine: &Arc<Machine>, options: &ImportOptions, journal| {
                let pool = Box::pin(engine::import(machine.clone(), options, Some(journal))).await;
                pool.map(|pool| Rig { machine: machine.clone(), pool })
            };
            let rig = import(&machine, &import_options(), &journal).await.unwrap();
            let (volume, queue) = (rig.volume(written), rig.pool.queue());
            volume.write(&queue, VolumeOffset(0), &stamped(4)).await.unwrap();
            std::fs::copy(&journal, &left).unwrap();
            let machine = hide(machine.fork(), ObjectType::OBJSET, newest).await;
            match import(&machine, &import_options(), &left).await {
                Ok(rig) => assert!(written == "good" && rig.holds("good", 4).await),
                Err(refusal) => {
                    assert!(written == "bad" && refusal.to_string().contains("tank/bad cannot"));
                    let consent = ImportOptions { allow_missing_log: true, ..import_options() };
                    let rig = import(&machine, &consent, &left).await.unwrap();
                    rig.put("good", 7).await;
                    assert_comes_back(rig, 3).await;
                }
            }
        }
    });
}

#[test]
fn a_volume_whose_bookmarks_or_holds_cannot_be_read_takes_writes_and_can_be_destroyed() {
    for text in ["the-bookmark", "the-hold"] {
        script(async {
            let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
            rig.add_volume("a", 1 << 20, true).await.unwrap();
            rig.put("a", 1).await;
            rig.snapshot("a@1").await.unwrap();
            let (source, name) = (format!("{POOL}/a@1"), format!("{POOL}/a#the-bookmark"));
            let (tag, snapshot) = ("the-hold".into(), source.clone());
            let hold = DatasetCommand::Hold { tag, snapshot, recursive: false };
            for command in [DatasetCommand::Bookmark { source, name }, hold] {
                rig.execute(Command::Dataset(command)).await.unwrap();
            }
            // Otherwise the import would go back to a txg without the damage.
            for version in 2..8 {
                rig.put("a", version).await;
                rig.snapshot(&format!("a@{version}")).await.unwrap();
            }
            let Specimen { machine, blocks, .. } = Specimen::of(rig.export().await).await;
            let name = format!("{text}\0");
            let is_zap = |block: &&Block| {
                block.pointer.object_type() != ObjectType::SPA_HISTORY
                    && block.bytes.windows(name.len()).any(|bytes| bytes == name.as_bytes())
            };
            spoil(&machine, &blocks.iter().find(is_zap).unwrap().pointer);
            let rig = Rig::import(&machine, &import_options()).await.unwrap();
            rig.put("a", 8).await;
            rig.sync().await;
            assert_ne!(check(&rig.machine).await.faults, [""; 0]);
            let rig = Rig::import(&rig.machine.fork(), &import_options()).await.unwrap();
            assert!(rig.holds("a", 8).await);

            rig.execute(Command::Datasets).await.unwrap();

            // A command that meets the damage fails alone, whatever the failmode.
            let properties = crate::simulation::plan::settings([("failmode", "continue")]);
            rig.execute(Command::SetPool { properties }).await.unwrap();
            let (source, name) = (format!("{POOL}/a@2"), format!("{POOL}/a#new"));
            let mark = rig.execute(Command::Dataset(DatasetCommand::Bookmark { source, name }));
            let writes = async {
                for _ in 0..50 {
                    rig.put("a", 9).await;
                }
            };
            let (marked, ()) = futures_lite::future::zip(mark, writes).await;
            assert_eq!(marked.is_ok(), text == "the-hold");

            let snapshot = format!("{POOL}/a@1");
            let holds = Command::Holds { snapshot: snapshot.clone(), recursive: false };
            let Ok(Reply::Holds(holds)) = rig.execute(holds).await else { panic!("no holds") };
            let tag = holds[0].tag.clone();
            assert_eq!(tag, if text == "the-hold" { ".damaged" } else { "the-hold" });
            assert!(rig.destroy("a").await.unwrap_err().to_string().contains("it is held"));
            let release = DatasetCommand::Release { tag, snapshot, recursive: false };
            rig.execute(Command::Dataset(release)).await.unwrap();
            rig.destroy("a").await.unwrap();
            zdb::audit(&*assert_sound(rig).await);
        });
    }
}
