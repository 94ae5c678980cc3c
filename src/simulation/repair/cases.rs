//! One thing at a time, with the outcome spelled out.

mod hung;
mod only_copy;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::super::plan::{Vdev, import_options, settings};
use super::{below, members, scrub, status_of, wait};
use crate::disk::simulated::{Faults, Machine};
use crate::engine::{self, Ending, PoolHandle};
use crate::error::Result;
use crate::format::{DiskOffset, VolumeOffset, label};
use crate::pool::Caller;
use crate::pool::api::{
    ActivityKind, Class, Command, CreateOptions, DatasetCommand, Health, JobState, Layout, Reply,
    ScanKind, ScanStatus, ScrubAction, Settings, VdevCommand,
};
use crate::runtime::{self, Buffer, simulated};

const BLOCK: usize = 16 << 10;
const BLOCKS: u64 = 128;
const BYTES: u64 = BLOCKS * BLOCK as u64;

fn disk(number: usize) -> String {
    format!("/simulated/disk{number}")
}

fn contents(block: u64) -> Buffer {
    let mut data = Buffer::new(BLOCK);
    fastrand::Rng::with_seed(block).fill(&mut data);
    data
}

/// A pool with one full volume, `tank/v`.
struct Rig {
    machine: Arc<Machine>,
    pool: PoolHandle,
}

fn with_pool(vdevs: &[Vdev], properties: Settings, test: impl AsyncFnOnce(&mut Rig)) {
    let machine = Machine::new(1);
    let vdevs = vdevs.iter().map(|vdev| vdev.build(&machine)).collect();
    let options =
        CreateOptions { name: "tank".into(), vdevs, properties, ..CreateOptions::default() };
    let life = async {
        engine::create(machine.clone(), &options).await.unwrap();
        let pool = engine::import(machine.clone(), &import_options(), None).await.unwrap();
        let mut rig = Rig { machine, pool };
        let (name, volume_size, properties) = ("tank/v".into(), Some(BYTES), Vec::new());
        rig.change(DatasetCommand::Create {
            name,
            volume_size,
            sparse: true,
            parents: false,
            properties,
        })
        .await;
        rig.write(0..BLOCKS).await;
        test(&mut rig).await;
    };
    let limited = runtime::timeout(Duration::from_secs(600), Box::pin(life));
    simulated::runtime(1).block_on(limited).expect("the pool hangs");
}

fn with_mirror(test: impl AsyncFnOnce(&mut Rig)) {
    with_pool(&[Vdev::plain(Class::Normal, 2)], Vec::new(), test);
}

impl Rig {
    async fn execute(&self, command: Command) -> Result<Reply> {
        self.pool.execute(command, Caller::default()).await
    }

    async fn change(&self, command: DatasetCommand) {
        self.execute(Command::Dataset(command)).await.unwrap();
    }

    async fn member(&self, command: VdevCommand) {
        self.execute(Command::Vdev(command)).await.unwrap();
    }

    async fn expect_refusal(&self, command: VdevCommand, cause: &str) {
        let error = self.execute(Command::Vdev(command)).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }

    async fn write(&self, blocks: std::ops::Range<u64>) {
        let (volume, queue) = (self.pool.served()[0].volume.clone(), self.pool.queue());
        for block in blocks {
            volume
                .write(&queue, VolumeOffset(block * BLOCK as u64), &contents(block))
                .await
                .unwrap();
        }
        self.execute(Command::Sync).await.unwrap();
    }

    /// The blocks that cannot be read. The others must be right.
    async fn unreadable(&self) -> Vec<u64> {
        let (volume, mut data, mut lost) =
            (self.pool.served()[0].volume.clone(), Buffer::new(BLOCK), Vec::new());
        for block in 0..BLOCKS {
            match volume.read(VolumeOffset(block * BLOCK as u64), &mut data).await {
                Ok(()) => assert!(*data == *contents(block), "block {block} is wrong"),
                Err(_) => lost.push(block),
            }
        }
        lost
    }

    async fn reimport(&mut self) {
        self.pool.export(Ending::Export, Caller::default()).await.unwrap();
        self.pool =
            Box::pin(engine::import(self.machine.clone(), &import_options(), None)).await.unwrap();
    }

    async fn finished_scan(&self) -> ScanStatus {
        wait(&self.pool).await.scan.filter(|scan| scan.state == JobState::Finished).unwrap()
    }

    async fn shape(&self) -> Vec<String> {
        let status = status_of(&self.pool).await;
        below(&status.vdevs[0]).into_iter().map(|vdev| vdev.name.clone()).collect()
    }

    fn replacement(&self, old: usize, sequential: bool) -> VdevCommand {
        let member = Some(self.machine.add_drive(label::MIN_DISK_SIZE));
        VdevCommand::Replace { vdev: disk(old), member, sequential, force: false }
    }

    /// Where a disk or a side of a mirror has a block.
    fn find(&self, member: usize, block: u64) -> DiskOffset {
        let (drive, wanted) = (self.machine.drive(disk(member)), contents(block));
        let mut held = vec![0; 1 << 20];
        let found = (0..drive.size()).step_by(held.len()).find_map(|start| {
            drive.peek(DiskOffset(start), &mut held);
            let index = held.chunks(512).position(|sector| *sector == wanted[..512])?;
            Some(DiskOffset(start + 512 * index as u64))
        });
        found.unwrap()
    }

    /// Each dataset with errors, and its first block that has one.
    async fn errors(&self) -> Vec<(String, u64)> {
        let Ok(Reply::Errors(errors)) = self.execute(Command::Errors).await else { panic!() };
        let blocks = errors.into_iter().map(|error| {
            assert_eq!(
                error.ranges.iter().map(|range| range.end - range.start).sum::<u64>(),
                BLOCK as u64
            );
            (error.dataset, error.ranges[0].start / BLOCK as u64)
        });
        blocks.collect()
    }
}

fn offline(member: usize) -> VdevCommand {
    VdevCommand::Offline { vdev: disk(member), temporary: false, fault: false }
}

fn online(member: usize) -> VdevCommand {
    VdevCommand::Online { vdev: disk(member), expand: false }
}

#[test]
fn a_resilver_copies_only_what_was_missed() {
    with_mirror(async |rig| {
        rig.member(offline(1)).await;
        rig.write(0..8).await;
        rig.expect_refusal(offline(0), "no valid replicas").await;
        rig.expect_refusal(VdevCommand::Detach { vdev: disk(0) }, "no valid replicas").await;
        rig.reimport().await;
        assert_eq!(status_of(&rig.pool).await.health, Health::Degraded);
        rig.member(online(1)).await;
        let scan = rig.finished_scan().await;
        assert_eq!(scan.kind, ScanKind::Resilver);
        assert!((8 * BLOCK as u64..BYTES / 4).contains(&scan.repaired), "{scan:?}");
        rig.member(VdevCommand::Detach { vdev: disk(0) }).await;
        rig.reimport().await;
        assert_eq!((rig.shape().await, rig.unreadable().await), (vec![disk(1)], vec![]));
    });
}

#[test]
fn a_read_waits_out_an_outage_that_no_member_has_been_faulted_for() {
    with_mirror(async |rig| {
        let set = |read| {
            for side in [0, 1] {
                rig.machine.drive(disk(side)).set_faults(Faults { read, ..Faults::default() });
            }
        };
        set(1.0);
        let restore = async {
            runtime::sleep(Duration::from_secs(1)).await;
            assert_eq!(status_of(&rig.pool).await.health, Health::Suspended);
            set(0.0);
            rig.execute(Command::Clear { vdev: None }).await.unwrap();
        };
        assert_eq!(futures_lite::future::zip(rig.unreadable(), restore).await.0, [0u64; 0]);
        assert_eq!(status_of(&rig.pool).await.data_errors, 0);
    });
}

#[test]
fn a_paused_scrub_keeps_its_place_over_an_export() {
    with_mirror(async |rig| {
        rig.machine.drive(disk(0)).poke(rig.find(0, BLOCKS - 1), b"rot");
        let start = Command::Scrub { action: ScrubAction::Start, rate: Some(BYTES / 10) };
        rig.execute(start).await.unwrap();
        runtime::sleep(Duration::from_secs(5)).await;
        rig.execute(scrub(ScrubAction::Pause)).await.unwrap();
        rig.reimport().await;
        let paused = wait(&rig.pool).await.scan.unwrap();
        assert_eq!(paused.state, JobState::Paused);
        assert!((BYTES / 4..BYTES * 3 / 4).contains(&paused.issued), "{paused:?}");
        // It must not come back to what it has passed.
        rig.machine.drive(disk(0)).poke(rig.find(0, 0), b"rot");
        rig.execute(scrub(ScrubAction::Start)).await.unwrap();
        let scan = rig.finished_scan().await;
        assert_eq!((scan.start_time, scan.repaired), (paused.start_time, BLOCK as u64));
    });
}

#[test]
fn a_member_that_keeps_failing_gives_way_to_a_spare_until_it_recovers() {
    let vdevs =
        [Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3), Vdev::plain(Class::Spare, 1)];
    with_pool(&vdevs, Vec::new(), async |rig| {
        rig.machine.drive(disk(1)).set_faults(Faults { write: 1.0, ..Faults::default() });
        rig.write(0..BLOCKS).await;
        runtime::sleep(Duration::from_secs(2)).await;
        let status = wait(&rig.pool).await;
        assert_eq!(members(&status.vdevs[0]).nth(1).unwrap().health, Health::Faulted);
        assert_eq!(status.vdevs[1].remark.as_deref(), Some("INUSE"));
        assert_eq!(rig.shape().await[2..5], ["spare-1".into(), disk(1), disk(3)]);
        rig.member(offline(0)).await;
        assert_eq!(rig.unreadable().await, [0u64; 0]);
        rig.member(online(0)).await;

        rig.machine.drive(disk(1)).set_faults(Faults::default());
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        assert_eq!(wait(&rig.pool).await.vdevs[1].remark.as_deref(), Some("AVAIL"));
        assert_eq!(rig.shape().await[1..], [disk(0), disk(1), disk(2)]);
    });
}

#[test]
fn detaching_the_member_keeps_its_spare() {
    let vdevs = [Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Spare, 1)];
    with_pool(&vdevs, Vec::new(), async |rig| {
        let member = Some(PathBuf::from(disk(1)));
        rig.member(VdevCommand::Replace { vdev: disk(0), member, sequential: false, force: false })
            .await;
        wait(&rig.pool).await;
        rig.member(VdevCommand::Detach { vdev: disk(0) }).await;
        rig.reimport().await;
        assert_eq!(status_of(&rig.pool).await.vdevs.len(), 1);
        assert_eq!((rig.shape().await, rig.unreadable().await), (vec![disk(1)], vec![]));
    });
}

#[test]
fn the_last_good_member_is_never_faulted() {
    with_mirror(async |rig| {
        rig.member(offline(1)).await;
        rig.machine.drive(disk(0)).set_faults(Faults { read: 0.3, ..Faults::default() });
        assert!(rig.unreadable().await.len() > 10);
        rig.machine.drive(disk(0)).set_faults(Faults::default());
        runtime::sleep(Duration::from_secs(2)).await;
        assert_eq!(rig.unreadable().await, [0u64; 0]);
    });
}

#[test]
fn a_rebuild_that_loses_a_write_is_not_complete() {
    for faults in
        [Faults { write: 1.0, ..Faults::default() }, Faults { flush: 1.0, ..Faults::default() }]
    {
        with_mirror(async |rig| {
            rig.member(rig.replacement(1, true)).await;
            rig.machine.drive(disk(2)).set_faults(faults);
            let scan = wait(&rig.pool).await.scan.unwrap();
            assert_eq!(scan.state, JobState::Canceled);
            assert_eq!(rig.shape().await[2..], ["replacing-1".into(), disk(1), disk(2)]);

            rig.machine.drive(disk(2)).set_faults(Faults::default());
            rig.execute(Command::Clear { vdev: None }).await.unwrap();
            assert_eq!(rig.finished_scan().await.kind, ScanKind::Resilver);
            rig.member(VdevCommand::Detach { vdev: disk(0) }).await;
            assert_eq!((rig.shape().await, rig.unreadable().await), (vec![disk(2)], vec![]));
        });
    }
}

#[test]
fn a_source_that_drops_out_is_waited_for() {
    with_pool(&[Vdev::plain(Class::Normal, 1)], Vec::new(), async |rig| {
        rig.member(rig.replacement(0, false)).await;
        let rate = Some(BYTES / 4);
        rig.execute(Command::Scrub { action: ScrubAction::Start, rate }).await.unwrap();
        runtime::sleep(Duration::from_secs(1)).await;
        rig.machine.drive(disk(0)).set_faults(Faults { read: 1.0, ..Faults::default() });
        runtime::sleep(Duration::from_secs(10)).await;
        assert_eq!(rig.shape().await, ["replacing-0".into(), disk(0), disk(1)]);
        rig.machine.drive(disk(0)).set_faults(Faults::default());
        assert_eq!(rig.finished_scan().await.errors, 0);
        assert_eq!((rig.shape().await, rig.unreadable().await), (vec![disk(1)], vec![]));
    });
}

#[test]
fn a_rebuild_is_waited_for_until_its_scrub_ends() {
    with_mirror(async |rig| {
        // The rebuild must copy the side that it replaces, and not the one that has rotted.
        rig.machine.drive(disk(0)).poke(rig.find(0, 5), b"rot");
        rig.member(rig.replacement(1, true)).await;
        let kinds: Vec<_> =
            status_of(&rig.pool).await.activities.iter().map(|job| job.kind).collect();
        assert_eq!(kinds, [ActivityKind::Replace, ActivityKind::Resilver]);
        let scan = rig.finished_scan().await;
        assert_eq!((scan.kind, scan.repaired, scan.errors), (ScanKind::Scrub, BLOCK as u64, 0));
        assert_eq!(rig.shape().await[1..], [disk(0), disk(2)]);
    });
}

#[test]
fn a_lost_block_is_listed_until_it_can_be_read() {
    for (form, names) in
        [("enabled", &["tank/c", "tank/v", "tank/v@s"][..]), ("disabled", &["tank/v@s"])]
    {
        let properties = settings([("feature@head_errlog", form)]);
        with_pool(&[Vdev::plain(Class::Normal, 1)], properties, async |rig| {
            let (snapshot, properties) = (String::from("tank/v@s"), Vec::new());
            rig.change(DatasetCommand::Snapshot {
                names: vec![snapshot.clone()],
                recursive: false,
                properties,
            })
            .await;
            rig.change(DatasetCommand::Clone {
                snapshot,
                name: "tank/c".into(),
                parents: false,
                properties: Vec::new(),
            })
            .await;
            let at = rig.find(0, 7);
            rig.machine.drive(disk(0)).poke(at, b"rot");
            let listed: Vec<_> = names.iter().map(|name| (name.to_string(), 7)).collect();

            rig.member(rig.replacement(0, false)).await;
            assert_eq!((rig.finished_scan().await.errors, rig.shape().await), (1, vec![disk(1)]));
            rig.reimport().await;
            assert_eq!(rig.errors().await, listed);
            for action in [ScrubAction::Start, ScrubAction::Errors] {
                rig.execute(scrub(action)).await.unwrap();
                assert_eq!(
                    (rig.finished_scan().await.errors, rig.errors().await),
                    (1, listed.clone())
                );
            }
            rig.execute(Command::SetPool {
                properties: settings([("feature@head_errlog", "enabled")]),
            })
            .await
            .unwrap();
            rig.change(DatasetCommand::Promote { name: "tank/c".into() }).await;
            rig.reimport().await;
            assert_eq!(
                rig.errors().await,
                ["tank/c", "tank/c@s", "tank/v"].map(|name| (name.into(), 7))
            );
            assert_eq!(rig.unreadable().await, [7]);

            rig.machine.drive(disk(1)).poke(at, &contents(7));
            rig.execute(scrub(ScrubAction::Errors)).await.unwrap();
            assert_eq!(wait(&rig.pool).await.data_errors, 0);
        });
    }
}

#[test]
fn a_resilver_under_a_checkpoint_counts_only_once_that_is_gone() {
    with_mirror(async |rig| {
        rig.member(offline(1)).await;
        rig.write(0..8).await;
        rig.execute(Command::Checkpoint).await.unwrap();
        rig.expect_refusal(rig.replacement(1, false), "checkpoint").await;
        rig.member(online(1)).await;
        rig.finished_scan().await;
        rig.expect_refusal(offline(0), "no valid replicas").await;
        rig.execute(Command::DiscardCheckpoint).await.unwrap();
        wait(&rig.pool).await;
        rig.member(offline(0)).await;
        assert_eq!(rig.unreadable().await, [0u64; 0]);
    });
}

#[test]
fn a_trim_wipes_only_what_is_free() {
    let raidz = Vdev::new(Class::Normal, Layout::Raidz { parity: 2 }, 5);
    with_pool(&[raidz], Vec::new(), async |rig| {
        let unused = DiskOffset(label::DATA_START + (40 << 20));
        rig.machine.drive(disk(3)).poke(unused, b"left over");
        rig.write(0..BLOCKS / 2).await;
        rig.member(VdevCommand::Trim { vdevs: Vec::new(), cancel: false, rate: Some(32 << 20) })
            .await;
        runtime::sleep(Duration::from_secs(2)).await;
        rig.reimport().await;
        assert!(status_of(&rig.pool).await.activities[0].done > 0);
        wait(&rig.pool).await;
        let mut held = [0; 9];
        rig.machine.drive(disk(3)).peek(unused, &mut held);
        assert_ne!(&held, b"left over");
        rig.execute(scrub(ScrubAction::Start)).await.unwrap();
        let scan = rig.finished_scan().await;
        assert_eq!((scan.repaired, scan.errors), (0, 0));
    });
}

#[test]
fn a_member_that_does_not_fit_is_refused() {
    let vdevs =
        [Vdev { size: 128 << 20, ..Vdev::new(Class::Normal, Layout::Raidz { parity: 1 }, 3) }];
    with_pool(&vdevs, Vec::new(), async |rig| {
        rig.expect_refusal(rig.replacement(0, false), "too small").await;
        rig.expect_refusal(rig.replacement(0, true), "cannot be rebuilt").await;
        rig.expect_refusal(VdevCommand::Detach { vdev: disk(0) }, "only a member of a mirror")
            .await;
        // What lies past the last metaslab is not needed.
        let member = Some(rig.machine.add_drive(126 << 20));
        rig.member(VdevCommand::Replace { vdev: disk(0), member, sequential: false, force: false })
            .await;
        wait(&rig.pool).await;
        rig.reimport().await;
        assert_eq!(status_of(&rig.pool).await.health, Health::Online);
    });
}
