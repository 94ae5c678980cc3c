//! Names, snapshots, and the states of datasets that only OpenZFS or an older zublk makes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Specimen, assert_sound};
use crate::disk::simulated::{Faults, Machine};
use crate::error::Result;
use crate::format::dnode::{Dnode, SLOT};
use crate::format::dsl::{DATASET_CASE_INSENSITIVE, DatasetPhys};
use crate::format::object_type::ObjectType;
use crate::format::objset::{Objset, ObjsetKind};
use crate::format::{DiskOffset, label};
use crate::pool::api::{Class, Command, DatasetCommand, ImportOptions, RemovalCommand, Reply};
use crate::runtime;
use crate::simulation::plan::{POOL, Vdev, import_options, settings};
use crate::simulation::rig::{Rig, read_only, script};

async fn with_volumes(names: &[&str]) -> Rig {
    let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
    for name in names {
        rig.add_volume(name, 1 << 20, true).await.unwrap();
    }
    rig
}

async fn change(rig: &Rig, command: DatasetCommand) -> Result<Reply> {
    rig.execute(Command::Dataset(command)).await
}

async fn rename(rig: &Rig, from: &str, to: &str) -> Result<Reply> {
    let (from, to) = (format!("{POOL}/{from}"), format!("{POOL}/{to}"));
    change(rig, DatasetCommand::Rename { from, to, parents: false, recursive: false }).await
}

async fn set(rig: &Rig, name: &str, property: (&str, &str)) {
    let (name, properties) = (format!("{POOL}/{name}"), settings([property]));
    change(rig, DatasetCommand::Set { name, properties }).await.unwrap();
}

async fn names(rig: &Rig) -> Vec<String> {
    let Ok(Reply::Datasets(all)) = rig.execute(Command::Datasets).await else { panic!() };
    all.into_iter().skip(1).map(|dataset| dataset.name[POOL.len() + 1..].into()).collect()
}

/// Gives a flag to the dataset that was made last.
async fn with_flag(rig: Rig, flag: u64) -> Rig {
    let specimen = Specimen::of(rig.export().await).await;
    let blocks = specimen.blocks.iter().filter(|block| {
        (block.pointer.object_type(), block.pointer.level()) == (ObjectType::DNODE, 0)
    });
    let dnodes = blocks.flat_map(|block| {
        Dnode::decode_block(&block.bytes).unwrap().into_iter().map(move |found| (block, found))
    });
    let (block, (slot, mut dnode)) = dnodes
        .filter(|(_, (_, dnode))| dnode.bonus_type == ObjectType::DSL_DATASET)
        .max_by_key(|(_, (_, dnode))| DatasetPhys::from_bytes(&dnode.bonus).creation_txg)
        .unwrap();
    let (mut phys, mut bytes) = (DatasetPhys::from_bytes(&dnode.bonus), block.bytes.clone());
    phys.flags |= flag;
    dnode.bonus = phys.to_bytes().to_vec();
    dnode.encode(&mut bytes[slot * SLOT..]);
    Rig::import(&specimen.with_block(block, bytes).unwrap(), &import_options()).await.unwrap()
}

/// Gives the directory `marker` another name of at most 49 bytes, with no checks.
async fn with_marker_called(rig: Rig, name: &str) -> Arc<Machine> {
    let specimen = Specimen::of(rig.export().await).await;
    let mut maps = specimen
        .blocks
        .iter()
        .filter(|it| it.pointer.object_type() == ObjectType::DSL_DIR_CHILD_MAP);
    let (block, at) = maps
        .find_map(|block| Some((block, block.bytes.windows(6).position(|it| it == b"marker")?)))
        .unwrap();
    let mut bytes = block.bytes.clone();
    bytes[at..][..6].fill(0);
    bytes[at..][..name.len()].copy_from_slice(name.as_bytes());
    specimen.with_block(block, bytes).unwrap()
}

#[test]
fn a_flush_of_a_snapshot_does_nothing_even_while_the_pool_is_suspended() {
    script(async {
        let rig = with_volumes(&["a"]).await;
        set(&rig, "a", ("snapdev", "visible")).await;
        rig.put("a", 1).await;
        rig.snapshot("a@1").await.unwrap();
        let (drive, queue) = (&rig.machine.drives()[0].1, rig.pool.queue());
        drive.set_faults(Faults { write: 1.0, ..Faults::default() });
        rig.snapshot("a@2").await.unwrap_err();
        let snapshot = rig.volume("a@1");
        let flushed = runtime::timeout(Duration::from_secs(1), snapshot.flush(&queue)).await;
        flushed.expect("it waits for no commit").unwrap();
        drive.set_faults(Faults::default());
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        rig.put("a", 2).await;
        assert_sound(rig).await;
    });
}

#[test]
fn a_longer_pool_name_must_leave_every_name_legal() {
    script(async {
        let rig = with_volumes(&["a"]).await;
        rig.snapshot(&format!("a@{}", "s".repeat(247))).await.unwrap();
        let machine = rig.export().await;
        for options in [import_options(), read_only()] {
            let options = ImportOptions { new_name: Some("tanker".into()), ..options };
            let refusal = Rig::refusal(&machine, &options).await;
            assert!(refusal.contains("'tanker' is too long") && refusal.contains("tank/a@s"));
        }
        let options = ImportOptions { new_name: Some("tanks".into()), ..import_options() };
        Rig::import(&machine, &options).await.unwrap();
    });
}

#[test]
fn names_that_are_too_long_already_can_be_shortened_or_destroyed() {
    script(async {
        let (one, two, top) = ("x".repeat(240), "y".repeat(240), "m".repeat(20));
        let rig = with_volumes(&[&format!("marker/{one}"), &format!("marker/{two}")]).await;
        rig.snapshot(&format!("marker/{one}@ab")).await.unwrap();
        let rig =
            Rig::import(&with_marker_called(rig, &top).await, &import_options()).await.unwrap();
        assert!(rig.pool.remarks().concat().contains("the pool has 3"));
        rig.put(&format!("{top}/{one}"), 1).await;
        rig.destroy(&format!("{top}/{two}")).await.unwrap();
        rename(&rig, &top, &format!("{top}m")).await.unwrap_err();
        rename(&rig, &top, &top[1..]).await.unwrap();
        let path = format!("{}/{one}", &top[1..]);
        rename(&rig, &format!("{path}@ab"), &format!("{path}@abc")).await.unwrap_err();
        rename(&rig, &format!("{path}@ab"), &format!("{path}@a")).await.unwrap();
        rename(&rig, &path, "short").await.unwrap();
        assert!(rig.holds("short", 1).await);
        assert_sound(rig).await;
    });
}

#[test]
fn a_case_insensitive_dataset_has_one_snapshot_of_a_name() {
    script(async {
        let rig = with_flag(with_volumes(&["a"]).await, DATASET_CASE_INSENSITIVE).await;
        for name in ["a@daily", "a@other"] {
            rig.snapshot(name).await.unwrap();
        }
        rig.snapshot("a@Daily").await.unwrap_err();
        rename(&rig, "a@other", "a@DAILY").await.unwrap_err();
        rename(&rig, "a@OTHER", "a@last").await.unwrap();
        let (snapshot, name) = (format!("{POOL}/a@Last"), format!("{POOL}/b"));
        let properties = Vec::new();
        let clone =
            DatasetCommand::Clone { snapshot, name: name.clone(), parents: false, properties };
        change(&rig, clone).await.unwrap();
        rig.snapshot("b@DAILY").await.unwrap();
        change(&rig, DatasetCommand::Promote { name: name.clone() }).await.unwrap_err();
        rig.destroy("b@daily").await.unwrap();
        change(&rig, DatasetCommand::Promote { name }).await.unwrap();
        let rig = Rig::import(&assert_sound(rig).await, &import_options()).await.unwrap();
        assert_eq!(names(&rig).await, ["a", "b", "b@daily", "b@last"]);
    });
}

#[test]
fn a_recursive_snapshot_passes_over_a_partly_received_child() {
    script(async {
        let rig = with_volumes(&["g/a"]).await;
        rig.snapshot("g/a@0").await.unwrap();
        crate::simulation::streams::receive_in_part(&rig, "g/a@0", "g/new").await;
        rig.destroy("g/a@0").await.unwrap();
        let (all, properties) = (vec![format!("{POOL}/g@1")], Vec::new());
        change(&rig, DatasetCommand::Snapshot { names: all, recursive: true, properties })
            .await
            .unwrap();
        assert_eq!(names(&rig).await, ["g", "g@1", "g/a", "g/a@1", "g/new"]);
        let refusal = rig.snapshot("g/new@1").await.unwrap_err().to_string();
        assert!(refusal.contains("partly received"), "{refusal}");
        rig.destroy("g/new").await.unwrap();
        assert_sound(rig).await;
    });
}

#[test]
fn a_receive_in_progress_counts_for_names_and_goes_with_its_dataset() {
    script(async {
        let machine = with_marker_called(with_volumes(&["g/marker"]).await, "%recv").await;
        for name in ["g", "g/%recv"] {
            let rig = Rig::import(&machine.fork(), &import_options()).await.unwrap();
            rename(&rig, "g", &"g".repeat(245)).await.unwrap_err();
            let (name, no) = (format!("{POOL}/{name}"), false);
            let command =
                DatasetCommand::Destroy { name, recursive: no, dependents: no, dry_run: no };
            change(&rig, command).await.unwrap();
            assert_sound(rig).await;
        }
    });
}

/// The meta dnodes of all the volumes' objsets that are or were on the drives.
fn meta_dnodes(machine: &Machine) -> BTreeSet<Vec<u8>> {
    let (mut found, mut block) = (BTreeSet::new(), [0; 4096]);
    for (_, drive) in machine.drives() {
        for at in (label::DATA_START..drive.size()).step_by(block.len()) {
            drive.peek(DiskOffset(at), &mut block);
            if block[0] != 0 && Objset::decode(&block).is_ok_and(|it| it.kind == ObjsetKind::Volume)
            {
                found.insert(block[..SLOT].to_vec());
            }
        }
    }
    found
}

/// OpenZFS calls a volume modified if its meta dnode differs from its snapshot's.
#[test]
fn after_a_removal_only_a_write_modifies_a_volume() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1); 2]).await;
        let volumes = ["a", "b", "c", "d"];
        for name in volumes {
            rig.add_volume(name, 1 << 20, true).await.unwrap();
            rig.put(name, 1).await;
            rig.snapshot(&format!("{name}@1")).await.unwrap();
            rig.put(name, 2).await;
        }
        let vdevs = vec!["/simulated/disk0".into()];
        let start = RemovalCommand::Start { vdevs, force: false, dry_run: false, rate: None };
        rig.execute(Command::Removal(start)).await.unwrap();
        runtime::sleep(Duration::from_secs(30)).await;
        let before = meta_dnodes(&rig.machine);
        assert!(before.len() >= 8);
        for name in volumes {
            let (snapshot, no) = (format!("{POOL}/{name}@1"), false);
            let command =
                DatasetCommand::Rollback { snapshot, recursive: no, dependents: no, dry_run: no };
            change(&rig, command).await.unwrap();
            set(&rig, name, ("volsize", "1M")).await;
        }
        assert!(meta_dnodes(&*assert_sound(rig).await).is_subset(&before));
    });
}
