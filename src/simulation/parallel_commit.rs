//! Deep trees that several threads fold, beside a model and beside one thread's result.

use std::collections::BTreeMap;
use std::time::Duration;

use super::life::check;
use super::plan::{POOL, Vdev};
use super::rig::{Rig, caching_options, script, writes};
use super::zdb;
use crate::disk::simulated::Faults;
use crate::format::VolumeOffset;
use crate::pool::api::{Class, ImportOptions};
use crate::runtime::{self, Buffer};

const BLOCK: u64 = 16 << 10;
const PAGE: usize = 4 << 10;
/// Five levels.
const BLOCKS: u64 = 1 << 24;
const NAMES: [&str; 3] = ["a", "b", "c"];

/// What fills the first page of each block that has been written.
type Model = BTreeMap<u64, u8>;

fn options(threads: usize, is_slow: bool) -> ImportOptions {
    let mut options = caching_options(is_slow);
    options.limits.commit_threads = threads;
    options
}

async fn write(rig: &Rig, name: &str, block: u64, value: u8) {
    let (data, queue) = (Buffer::padded(&[value; PAGE], PAGE), rig.pool.queue());
    rig.volume(name).write(&queue, VolumeOffset(block * BLOCK), &data).await.unwrap();
}

/// Writes and discards, of every reach and mostly near the ends of indirect blocks.
async fn change(rig: &Rig, name: &str, model: &mut Model, random: &mut fastrand::Rng, reach: u32) {
    for _ in 0..120 {
        let edge = random.u64(..4) << random.choice([0, 7, 14, 21]).unwrap().min(reach);
        let block = (edge + random.u64(..8)).saturating_sub(random.u64(..8));
        if random.u8(..24) > 0 {
            let value = random.u8(1..);
            write(rig, name, block, value).await;
            model.insert(block, value);
            continue;
        }
        let count = 1 + random.u64(..1 << random.clone().u32(..=reach));
        let (volume, queue) = (rig.volume(name), rig.pool.queue());
        volume.discard(&queue, VolumeOffset(block * BLOCK), count * BLOCK).await.unwrap();
        model.range_mut(block..block + count).for_each(|(_, value)| *value = 0);
    }
}

async fn assert_holds(rig: &Rig, name: &str, model: &Model) {
    for (block, &value) in model {
        let mut found = Buffer::new(PAGE);
        rig.volume(name).read(VolumeOffset(block * BLOCK), &mut found).await.unwrap();
        assert!(*found == [value; PAGE], "{name}, block {block}");
    }
}

/// Gives the volumes' logical sizes, and the number of writes to the members.
async fn life(threads: usize, is_slow: bool) -> (Vec<u64>, u64) {
    let rig = Rig::create(&[Vdev { size: 1 << 30, ..Vdev::plain(Class::Normal, 1) }; 4]).await;
    for name in NAMES {
        rig.add_volume(name, BLOCKS * BLOCK, true).await.unwrap();
    }
    let rig = Rig::import(&rig.export().await, &options(threads, is_slow)).await.unwrap();
    let (mut models, mut random) = (<[Model; 3]>::default(), fastrand::Rng::with_seed(1));
    // The trees grow as the rounds reach further.
    for (round, reach) in [0, 7, 14, 21, 21, 14, 21].into_iter().enumerate() {
        for (name, model) in NAMES.into_iter().zip(&mut models) {
            change(&rig, name, model, &mut random, reach).await;
        }
        rig.snapshot(&format!("b@{round}")).await.unwrap();
    }
    let machine = rig.export().await;
    assert_eq!(check(&machine).await.faults, [""; 0]);
    let (written, rig) =
        (writes(&machine), Rig::import(&machine, &options(1, false)).await.unwrap());
    let mut sizes = Vec::new();
    for (name, model) in NAMES.into_iter().zip(&models) {
        assert_holds(&rig, name, model).await;
        sizes.push(rig.bytes(&format!("{POOL}/{name}"), "logicalreferenced").await);
    }
    if threads == 4 {
        zdb::audit(&*rig.export().await);
    }
    (sizes, written)
}

#[test]
fn any_number_of_threads_gives_the_same_trees() {
    for is_slow in [false, true] {
        script(async {
            let alone = life(1, is_slow).await;
            for threads in [2, 4, 16] {
                let shared = life(threads, is_slow).await;
                assert_eq!(shared.0, alone.0);
                assert_ne!(shared.1, alone.1, "{threads} threads wrote just as one does");
            }
        });
    }
}

#[test]
fn a_commit_reads_scattered_indirect_blocks_together() {
    const DELAY: Duration = Duration::from_millis(100);
    script(async {
        let mut rig = Rig::create(&[Vdev { size: 1 << 30, ..Vdev::plain(Class::Normal, 1) }]).await;
        rig.add_volume("a", BLOCKS * BLOCK, true).await.unwrap();
        for (value, delay) in [(1, Duration::ZERO), (2, DELAY)] {
            rig = Rig::import(&rig.export().await, &options(1, false)).await.unwrap();
            let (volume, queue) = (rig.volume("a"), rig.pool.queue());
            let data = Buffer::padded(&[value], BLOCK as usize);
            for block in (0..256).map(|number| number << 14) {
                volume.write(&queue, VolumeOffset(block * BLOCK), &data).await.unwrap();
            }
            rig.machine.drives()[0].1.set_faults(Faults { delay, ..Faults::default() });
            let start = runtime::now();
            rig.sync().await;
            // One at a time, the reads alone would take 512 delays.
            assert!(runtime::now() - start < 100 * DELAY);
        }
    });
}
