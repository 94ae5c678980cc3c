//! The data cache and read-ahead, by the reads that reach the members.

use std::ops::Range;
use std::time::Duration;

use super::plan::{POOL, Vdev, settings};
use super::rig::{Rig, caching_options, script, status_of};
use crate::disk::simulated::Faults;
use crate::format::VolumeOffset;
use crate::pool::api::{Class, Command, DatasetCommand, ImportOptions};
use crate::runtime::{self, Buffer, join_all};

const BLOCK: u64 = 16 << 10;
const MIB: u64 = 1 << 20;

fn contents(offset: u64, length: u64) -> Buffer {
    let mut data = Buffer::new(length as usize);
    for (word, at) in data.chunks_mut(8).zip((offset..).step_by(8)) {
        word.copy_from_slice(&at.to_le_bytes());
    }
    data
}

/// The volume `a` is full, and nothing of it is cached.
async fn filled(size: u64, options: &ImportOptions) -> Rig {
    let rig = Rig::create(&[Vdev { size: 256 * MIB, ..Vdev::plain(Class::Normal, 1) }]).await;
    rig.add_volume("a", size, true).await.unwrap();
    let (volume, queue) = (rig.volume("a"), rig.pool.queue());
    for at in (0..size).step_by(MIB as usize) {
        volume.write(&queue, VolumeOffset(at), &contents(at, MIB)).await.unwrap();
    }
    Rig::import(&rig.export().await, options).await.unwrap()
}

async fn read(rig: &Rig, name: &str, offsets: impl Iterator<Item = u64>, length: u64) {
    let (volume, mut found) = (rig.volume(name), Buffer::new(length as usize));
    for at in offsets {
        volume.read(VolumeOffset(at), &mut found).await.unwrap();
        assert!(*found == *contents(at, length));
    }
}

/// Reads blocks so that they make no stream, and gives the bytes read from the members.
async fn read_backwards(rig: &Rig, name: &str, range: Range<u64>) -> u64 {
    let before = rig.io().await.read_bytes;
    let blocks = (range.start / BLOCK..range.end / BLOCK).rev();
    read(rig, name, blocks.map(|block| block * BLOCK), BLOCK).await;
    rig.io().await.read_bytes - before
}

#[test]
fn prefetch_says_whether_a_stream_is_read_ahead() {
    for (value, reads_ahead) in [("all", true), ("metadata", false), ("none", false)] {
        script(async {
            let rig = filled(4 * MIB, &caching_options(true)).await;
            let (name, properties) = (format!("{POOL}/a"), settings([("prefetch", value)]));
            rig.execute(Command::Dataset(DatasetCommand::Set { name, properties })).await.unwrap();
            read(&rig, "a", (0..MIB).step_by(BLOCK as usize), BLOCK).await;
            assert_eq!(status_of(&rig.pool).await.caches.unwrap().data.hits > 0, reads_ahead);
        });
    }
}

#[test]
fn primarycache_says_what_a_second_read_finds() {
    for (value, bytes) in
        [("all", 0..1), ("metadata", MIB..MIB + 1), ("none", MIB * 5 / 4..u64::MAX)]
    {
        script(async {
            let rig = filled(4 * MIB, &caching_options(false)).await;
            let (name, properties) = (format!("{POOL}/a"), settings([("primarycache", value)]));
            rig.execute(Command::Dataset(DatasetCommand::Set { name, properties })).await.unwrap();
            read_backwards(&rig, "a", 0..MIB).await;
            let second = read_backwards(&rig, "a", 0..MIB).await;
            assert!(bytes.contains(&second), "{value}: {second}");
            let counts = status_of(&rig.pool).await.caches.unwrap().data;
            let blocks = if value == "all" { MIB / BLOCK } else { 0 };
            assert_eq!((counts.hits, counts.misses), (blocks, blocks));
        });
    }
}

#[test]
fn clones_that_are_read_at_once_share_each_read() {
    script(async {
        let rig = filled(2 * MIB, &caching_options(true)).await;
        rig.snapshot("a@s").await.unwrap();
        let names = ["one", "two", "three"];
        for name in names {
            rig.clone_snapshot("a@s", name).await;
        }
        let bytes = join_all(names.map(|name| read_backwards(&rig, name, 0..2 * MIB))).await;
        assert!(bytes.iter().all(|&bytes| bytes < 2 * MIB * 9 / 8), "{bytes:?}");
    });
}

#[test]
fn a_scan_does_not_flush_the_cache() {
    for (is_slow, length) in [(true, 4 << 10), (true, MIB), (false, 4 << 10)] {
        script(async {
            let options = ImportOptions { cache_size: Some(12 * MIB), ..caching_options(is_slow) };
            let rig = filled(48 * MIB, &options).await;
            // The cache is full of other blocks before the hot ones are first read.
            read_backwards(&rig, "a", 32 * MIB..48 * MIB).await;
            for _ in 0..4 {
                read_backwards(&rig, "a", 0..MIB).await;
            }
            read(&rig, "a", (2 * MIB..32 * MIB).step_by(length as usize), length).await;
            let before = status_of(&rig.pool).await.caches.unwrap().data.misses;
            read_backwards(&rig, "a", 0..MIB).await;
            let caches = status_of(&rig.pool).await.caches.unwrap();
            let misses = caches.data.misses - before;
            assert!(misses <= MIB / BLOCK / 16, "{is_slow}, {length}: {misses}");
            assert!(
                caches.metadata.bytes + caches.data.bytes + caches.staging_size
                    <= 12 * MIB * 65 / 64
            );
        });
    }
}

#[test]
fn interleaved_streams_are_read_ahead_in_long_transfers() {
    script(async {
        let options = ImportOptions { cache_size: Some(320 * MIB), ..caching_options(true) };
        let rig = filled(16 * MIB, &options).await;
        let before = rig.io().await;
        let offsets = (0..8 * MIB).step_by(4096).flat_map(|at| [at, at + 8 * MIB]);
        read(&rig, "a", offsets, 4096).await;
        let after = rig.io().await;
        assert!(after.reads - before.reads < 4 * 16, "{}", after.reads - before.reads);
        assert!(after.read_bytes - before.read_bytes < 18 * MIB);
    });
}

#[test]
fn a_failed_read_ahead_leaves_nothing_behind() {
    script(async {
        let rig = filled(4 * MIB, &caching_options(true)).await;
        read(&rig, "a", [0, 4096, 8192].into_iter(), 4096).await;
        let drive = &rig.machine.drives()[0].1;
        drive.set_faults(Faults { read: 1.0, ..Faults::default() });
        runtime::sleep(Duration::from_secs(1)).await;
        drive.set_faults(Faults::default());
        read(&rig, "a", (0..4 * MIB).step_by(4096), 4096).await;
        let status = status_of(&rig.pool).await;
        assert!(status.vdevs[0].read_errors > 0 && status.data_errors == 0);
    });
}

#[test]
fn reads_during_a_commit_find_the_old_indirect_blocks_and_do_not_keep_them() {
    const SIZE: u64 = 16 * MIB;
    script(async {
        let rig = filled(SIZE, &caching_options(false)).await;
        let slow = Faults { delay: Duration::from_millis(4), ..Faults::default() };
        rig.machine.drives()[0].1.set_faults(slow);
        let (volume, queue, mut rounds) = (rig.volume("a"), rig.pool.queue(), Vec::new());
        // One block beneath each of the lowest indirect blocks.
        let places = || (0..SIZE).step_by(2 * MIB as usize);
        for _ in 0..12 {
            for at in places() {
                volume.write(&queue, VolumeOffset(at), &contents(at, BLOCK)).await.unwrap();
            }
            let reading = async {
                loop {
                    read(&rig, "a", places().map(|at| at + 2 * BLOCK), BLOCK).await;
                    runtime::sleep(Duration::from_millis(1)).await;
                }
            };
            futures_lite::future::or(rig.sync(), reading).await;
            rounds.push(status_of(&rig.pool).await.caches.unwrap().metadata);
        }
        let (warm, last) = (&rounds[3], &rounds[11]);
        assert!(last.misses < warm.misses + 8, "{rounds:?}");
        assert!(last.bytes < warm.bytes + 256 * 1024, "{rounds:?}");
    });
}
