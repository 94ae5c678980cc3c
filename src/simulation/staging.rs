//! Staged writes: what they cost, and that they last.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::life::check;
use super::plan::{POOL, Vdev, import_options, settings};
use super::rig::{Rig, caching_options, script, status_of};
use crate::disk::simulated::{Faults, Machine};
use crate::engine;
use crate::error::{Error, Result};
use crate::format::{DiskOffset, VolumeOffset, label};
use crate::pool::api::{
    Class, Command, DatasetCommand, Health, ImportOptions, Layout, RemovalCommand, VdevCommand,
};
use crate::runtime::{self, Buffer};

pub const BLOCK: usize = 16 << 10;
pub const PAGE: usize = 4 << 10;
const SIZE: usize = 4 << 20;

/// A pool, and what its volume `a` must hold.
pub struct Staging {
    pub rig: Rig,
    pub expected: Vec<u8>,
    pub random: fastrand::Rng,
}

async fn import(machine: &Arc<Machine>, is_slow: bool, journal: Option<&Path>) -> Rig {
    let pool = Box::pin(engine::import(machine.clone(), &caching_options(is_slow), journal)).await;
    Rig { machine: machine.clone(), pool: pool.unwrap() }
}

impl Staging {
    pub async fn new(vdev: Vdev, is_slow: bool, journal: Option<&Path>) -> Self {
        Self::of_size(SIZE, vdev, is_slow, journal).await
    }

    /// The volume is full of random bytes, and nothing of it is cached.
    async fn of_size(size: usize, vdev: Vdev, is_slow: bool, journal: Option<&Path>) -> Self {
        let rig = Rig::create(&[Vdev { size: 1 << 30, ..vdev }]).await;
        rig.add_volume("a", size as u64, true).await.unwrap();
        let random = fastrand::Rng::with_seed(1);
        let mut this = Self { rig, expected: vec![0; size], random };
        this.write(0, size).await;
        this.rig = import(&this.rig.export().await, is_slow, journal).await;
        // The first flush starts the log.
        this.write(size - BLOCK, BLOCK).await;
        this.flush().await;
        this
    }

    pub async fn write(&mut self, at: usize, length: usize) {
        let bytes = &mut self.expected[at..][..length];
        self.random.fill(bytes);
        let (data, queue) = (Buffer::padded(bytes, length), self.rig.pool.queue());
        self.rig.volume("a").write(&queue, VolumeOffset(at as u64), &data).await.unwrap();
    }

    async fn flush(&self) {
        self.rig.volume("a").flush(&self.rig.pool.queue()).await.unwrap();
    }

    /// Whether a range of a volume of `rig` holds what it must.
    pub async fn holds(&self, rig: &Rig, name: &str, at: usize, length: usize) -> Result<bool> {
        let mut found = Buffer::new(length);
        rig.volume(name).read(VolumeOffset(at as u64), &mut found).await?;
        Ok(*found == self.expected[at..][..length])
    }

    pub async fn assert_whole(&self, rig: &Rig) {
        assert!(self.holds(rig, "a", 0, self.expected.len()).await.unwrap());
    }

    /// Where one drive has a page of a block.
    pub fn find(&self, drive: usize, block: usize, page: usize) -> Option<DiskOffset> {
        let drive = &self.rig.machine.drives()[drive].1;
        let wanted = &self.expected[block * BLOCK + page * PAGE..][..PAGE];
        let mut found = [0; PAGE];
        let mut places = (label::DATA_START..drive.size()).step_by(PAGE).map(DiskOffset);
        places.find(|&at| {
            drive.peek(at, &mut found);
            found == wanted
        })
    }

    fn place_of(&self, drive: usize, block: usize, page: usize) -> DiskOffset {
        self.find(drive, block, page).unwrap()
    }

    /// Damages the copy of a block that one drive has.
    pub fn damage(&self, drive: usize, block: usize) {
        self.rig.machine.drives()[drive].1.poke(self.place_of(drive, block, 0), &[7; PAGE]);
    }
}

fn disk() -> Vdev {
    Vdev::plain(Class::Normal, 1)
}

fn raidz() -> Vdev {
    Vdev::new(Class::Normal, Layout::Raidz { parity: 2 }, 6)
}

#[test]
fn sequential_small_writes_are_written_once_and_in_long_transfers() {
    for is_slow in [false, true] {
        script(async {
            let mut pool = Staging::new(disk(), is_slow, None).await;
            let before = pool.rig.io().await;
            for at in (0..SIZE).step_by(PAGE) {
                pool.write(at, PAGE).await;
            }
            pool.assert_whole(&pool.rig).await;
            pool.rig.sync().await;
            let after = pool.rig.io().await;
            assert!(after.written_bytes - before.written_bytes < SIZE as u64 * 5 / 4);
            assert!(after.read_bytes - before.read_bytes < SIZE as u64 / 16);
            let rig = Rig::import(&pool.rig.machine.fork(), &import_options()).await.unwrap();
            let before = rig.io().await.reads;
            pool.assert_whole(&rig).await;
            assert!(rig.io().await.reads - before <= 4 * (SIZE as u64 >> 20));
        });
    }
}

#[test]
fn on_quick_members_whole_blocks_and_scattered_writes_are_not_staged() {
    script(async {
        let mut pool = Staging::new(disk(), false, None).await;
        for block in 0..32 {
            pool.write(block * BLOCK, BLOCK).await;
            pool.write((64 + block) * BLOCK + PAGE, PAGE).await;
        }
        assert_eq!(status_of(&pool.rig.pool).await.caches.unwrap().total_staged_bytes, 0);
    });
}

#[test]
fn patches_over_data_holes_and_cached_blocks_are_written_back_in_many_batches() {
    const LARGE: usize = 24 << 20;
    script(async {
        let mut pool = Staging::of_size(LARGE, disk(), true, None).await;
        let (volume, queue) = (pool.rig.volume("a"), pool.rig.pool.queue());
        volume.zero(&queue, VolumeOffset(SIZE as u64), 40 * BLOCK as u64).await.unwrap();
        pool.expected[SIZE..][..40 * BLOCK].fill(0);
        // The second round finds some of the first one's blocks in the cache.
        for step in [7, 1] {
            pool.rig.sync().await;
            for block in (0..LARGE / BLOCK).step_by(step) {
                let pages = if block % 5 == 0 { 0..4 } else { block % 4..block % 4 + 1 };
                for page in pages {
                    pool.write(block * BLOCK + page * PAGE, PAGE).await;
                }
            }
        }
        pool.rig.sync().await;
        let staged = status_of(&pool.rig.pool).await.caches.unwrap().total_staged_bytes;
        assert!(staged > LARGE as u64 / 4, "{staged}");
        pool.assert_whole(&import(&pool.rig.machine.fork(), true, None).await).await;
    });
}

#[test]
fn members_that_turn_slow_are_noticed() {
    script(async {
        let mut pool = Staging::new(disk(), false, None).await;
        let options = ImportOptions { limits: <_>::default(), ..caching_options(false) };
        pool.rig = Rig::import(&pool.rig.export().await, &options).await.unwrap();
        for (delay, is_staged) in [(0, false), (4, true), (0, false)] {
            let faults = Faults { delay: Duration::from_millis(delay), ..Faults::default() };
            pool.rig.machine.drives()[0].1.set_faults(faults);
            for block in 0..64 {
                pool.write(block * BLOCK, BLOCK).await;
                pool.flush().await;
                pool.rig.sync().await;
            }
            pool.write(0, BLOCK).await;
            let staged = status_of(&pool.rig.pool).await.caches.unwrap().staged_bytes;
            assert_eq!(staged > 0, is_staged, "with a delay of {delay} ms");
        }
    });
}

#[test]
fn the_rest_of_scattered_blocks_is_read_in_few_transfers() {
    for (vdev, members) in [(disk(), 1), (raidz(), 6)] {
        script(async {
            let mut pool = Staging::new(vdev, true, None).await;
            let slow = Faults { delay: Duration::from_millis(4), ..Faults::default() };
            pool.rig.machine.drives().iter().for_each(|(_, drive)| drive.set_faults(slow));
            for _ in 0..32 {
                pool.write(SIZE - BLOCK, BLOCK).await;
                pool.flush().await;
            }
            pool.rig.sync().await;
            let before = pool.rig.io().await.reads;
            for block in (0..SIZE / BLOCK).step_by(3) {
                pool.write(block * BLOCK + PAGE, PAGE).await;
            }
            assert_eq!(pool.rig.io().await.reads, before);
            pool.rig.sync().await;
            assert!(pool.rig.io().await.reads - before <= 12 * members);
            pool.assert_whole(&import(&pool.rig.machine.fork(), true, None).await).await;
        });
    }
}

#[test]
fn a_flush_of_a_small_write_is_one_transfer_and_outlasts_a_power_cut() {
    script(async {
        let mut pool = Staging::new(disk(), true, None).await;
        for block in 0..8 {
            let before = pool.rig.io().await;
            pool.write(block * BLOCK + PAGE, PAGE).await;
            pool.flush().await;
            let after = pool.rig.io().await;
            // The first block of a log is too small for a copy.
            assert_eq!(
                (after.reads, after.writes),
                (before.reads, before.writes + 1 + u64::from(block == 0))
            );
        }
        pool.write(20 * BLOCK + PAGE, 7 * BLOCK).await;
        pool.flush().await;
        pool.rig.machine.drives()[0].1.wipe_cache();
        let rig = import(&pool.rig.machine.fork(), true, None).await;
        pool.assert_whole(&rig).await;
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
    });
}

#[test]
fn a_crash_of_the_server_and_a_snapshot_keep_staged_writes() {
    script(async {
        let folder = tempfile::tempdir().unwrap();
        let [journal, copy] = ["journal", "copy"].map(|name| folder.path().join(name));
        let mut pool = Staging::new(raidz(), true, Some(&journal)).await;
        for (at, length) in [(512, 1024), (1024, BLOCK), (0, 512), (5 * BLOCK, 2 * BLOCK)] {
            pool.write(at, length).await;
        }
        assert!(status_of(&pool.rig.pool).await.caches.unwrap().staged_bytes > 0);
        std::fs::copy(&journal, &copy).unwrap();
        pool.assert_whole(&import(&pool.rig.machine.fork(), true, Some(&copy)).await).await;
        pool.rig.snapshot("a@s").await.unwrap();
        pool.rig.clone_snapshot("a@s", "clone").await;
        assert!(pool.holds(&pool.rig, "clone", 0, SIZE).await.unwrap());
    });
}

#[test]
fn a_sector_that_is_rewritten_without_end_reads_back() {
    script(async {
        let mut pool = Staging::new(disk(), true, None).await;
        for number in 0..500 {
            pool.write(number % 3 * 512, 512).await;
            assert!(pool.holds(&pool.rig, "a", 0, BLOCK).await.unwrap());
        }
    });
}

/// After the commit, after a replay on slow members, and after one with no staging.
#[test]
fn a_damaged_block_keeps_what_is_written_to_it_and_heals_once_that_is_all_of_it() {
    for way in 0..3 {
        script(async {
            let mut pool = Staging::new(disk(), true, None).await;
            (3..5).for_each(|block| pool.damage(0, block));
            pool.write(3 * BLOCK + PAGE, PAGE).await;
            assert!(pool.holds(&pool.rig, "a", 3 * BLOCK + PAGE, PAGE).await.unwrap());
            for page in 0..5 {
                pool.write(4 * BLOCK + page * PAGE, PAGE).await;
            }
            pool.flush().await;
            let machine = pool.rig.machine.fork();
            match way {
                0 => {}
                1 => pool.rig = import(&machine, true, None).await,
                _ => pool.rig = Rig::import(&machine, &import_options()).await.unwrap(),
            }
            for page in [0, 2, 3] {
                pool.rig.sync().await;
                let status = status_of(&pool.rig.pool).await;
                assert!(status.health == Health::Online && status.data_errors > 0);
                let read = pool.holds(&pool.rig, "a", 3 * BLOCK + page * PAGE, PAGE).await;
                assert!(matches!(read, Err(Error::Checksum)), "{read:?}");
                assert!(pool.holds(&pool.rig, "a", 3 * BLOCK + PAGE, PAGE).await.unwrap());
                assert!(pool.holds(&pool.rig, "a", 4 * BLOCK, 2 * BLOCK).await.unwrap());
                assert_ne!(check(&pool.rig.machine).await.faults, [""; 0]);
                pool.write(3 * BLOCK + page * PAGE, PAGE).await;
            }
            pool.assert_whole(&pool.rig).await;
            assert_eq!(check(&pool.rig.export().await).await.faults, [""; 0]);
        });
    }
}

#[test]
fn a_removal_counts_the_writes_that_are_being_staged() {
    script(async {
        let rig = Rig::create(&[Vdev { size: 128 << 20, ..disk() }]).await;
        let vdevs = vec![Vdev { size: 16 << 30, ..disk() }.build(&rig.machine)];
        let add = VdevCommand::Add { vdevs, properties: Vec::new(), force: true, dry_run: false };
        rig.execute(Command::Vdev(add)).await.unwrap();
        let properties =
            settings([("volblocksize", "128K"), ("compression", "off"), ("copies", "3")]);
        let (name, volume_size) = (format!("{POOL}/a"), Some(1 << 30));
        let create =
            DatasetCommand::Create { name, volume_size, sparse: true, parents: false, properties };
        rig.execute(Command::Dataset(create)).await.unwrap();
        let rig = import(&rig.export().await, true, None).await;
        let (volume, queue) = (rig.volume("a"), rig.pool.queue());
        let vdevs = vec!["/simulated/disk1".into()];
        let start = RemovalCommand::Start { vdevs, force: false, dry_run: false, rate: None };
        // Each of these writes becomes 384 KiB, and together they exceed the first vdev.
        let writes = async {
            runtime::sleep(Duration::from_micros(50)).await;
            let data = Buffer::padded(&[1], PAGE);
            for block in 0..400 {
                match volume.write(&queue, VolumeOffset(block << 17), &data).await {
                    Err(Error::NoSpace) => break,
                    outcome => outcome.unwrap(),
                }
            }
        };
        let (removal, ()) = future::zip(rig.execute(Command::Removal(start)), writes).await;
        removal.unwrap();
        rig.sync().await;
        assert_eq!(status_of(&rig.pool).await.health, Health::Online);
    });
}

/// With `clear`, after a power cut, and after a crash of the server.
#[test]
fn a_block_that_an_absent_member_may_have_is_not_given_up() {
    for way in 0..3 {
        script(async {
            let folder = tempfile::tempdir().unwrap();
            let [journal, copy] = ["journal", "copy"].map(|name| folder.path().join(name));
            let mut pool = Staging::new(Vdev::plain(Class::Normal, 2), true, Some(&journal)).await;
            pool.damage(0, 3);
            pool.write(3 * BLOCK + PAGE, PAGE).await;
            if way < 2 {
                pool.flush().await;
            }
            std::fs::copy(&journal, &copy).unwrap();
            let machine = if way == 0 { pool.rig.machine.clone() } else { pool.rig.machine.fork() };
            machine.drives()[1].1.unplug();
            match way {
                0 => assert!(pool.rig.execute(Command::Sync).await.is_err()),
                _ => pool.rig = import(&machine, true, (way == 2).then_some(&copy)).await,
            }
            let notices = status_of(&pool.rig.pool).await.notices.concat();
            assert!(notices.contains("/simulated/disk1 may have it"), "{way}: {notices}");
            machine.drives()[1].1.plug();
            pool.rig.execute(Command::Clear { vdev: None }).await.unwrap();
            runtime::sleep(Duration::from_secs(30)).await;
            pool.assert_whole(&pool.rig).await;
            pool.write(0, PAGE).await;
            assert_eq!(check(&pool.rig.export().await).await.faults, [""; 0]);
        });
    }
}

#[test]
fn remains_outlast_reads_that_fail_now_and_then() {
    script(async {
        let mut pool = Staging::new(disk(), true, None).await;
        for block in 0..16 {
            pool.damage(0, block);
            pool.write(block * BLOCK + PAGE, PAGE).await;
        }
        pool.rig.sync().await;
        for block in 0..16 {
            pool.write(block * BLOCK + 2 * PAGE, PAGE).await;
        }
        let drive = pool.rig.machine.drives()[0].1.clone();
        drive.set_faults(Faults { read: 0.3, ..Faults::default() });
        pool.rig.sync().await;
        drive.set_faults(Faults::default());
        for block in 0..16 {
            assert!(pool.holds(&pool.rig, "a", block * BLOCK + PAGE, 2 * PAGE).await.unwrap());
        }
    });
}

#[test]
fn a_block_is_not_given_up_when_its_last_member_leaves_between_two_tries() {
    script(async {
        let mut pool = Staging::new(Vdev::plain(Class::Normal, 2), true, None).await;
        pool.damage(0, 3);
        pool.write(3 * BLOCK + PAGE, PAGE).await;
        let drive = pool.rig.machine.drives()[1].1.clone();
        let bad_sector = Some(pool.place_of(1, 3, 2));
        drive.set_faults(Faults { bad_sector, ..Faults::default() });
        let leaving = async {
            runtime::sleep(Duration::from_millis(500)).await;
            drive.unplug();
        };
        assert!(future::zip(pool.rig.execute(Command::Sync), leaving).await.0.is_err());
        drive.set_faults(Faults::default());
        drive.plug();
        pool.rig.execute(Command::Clear { vdev: None }).await.unwrap();
        runtime::sleep(Duration::from_secs(30)).await;
        pool.assert_whole(&pool.rig).await;
    });
}
