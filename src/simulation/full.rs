//! Promise 6, case by case: a full pool refuses writes, and does nothing worse.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future;

use super::life::check;
use super::plan::{POOL, Plan, Vdev, import_options, settings};
use super::rig::{Rig, script};
use super::status::wait;
use super::{oracle, rig, zdb};
use crate::disk::simulated::Machine;
use crate::engine::{self, Ending};
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::pool::Caller;
use crate::pool::api::{
    Class, Command, DatasetCommand, Health, ImportOptions, Layout, Settings, VdevCommand,
};
use crate::runtime::{self, Buffer, join_bounded};
use crate::volume::Volume;

const K: u64 = 1 << 10;
const M: u64 = 1 << 20;
const HUGE: u64 = 64 << 40;

fn raidz(parity: u8, members: usize) -> Vdev {
    Vdev::new(Class::Normal, Layout::Raidz { parity }, members)
}

/// With the shipped limits, and txgs of thousands of records.
fn options() -> ImportOptions {
    ImportOptions { cache_size: Some(16 * M), limits: Default::default(), ..import_options() }
}

async fn create(vdev: Vdev, ashift: u8) -> Rig {
    let (machine, plan) = (Machine::new(1), Plan::random(&mut fastrand::Rng::with_seed(1)));
    let plan = Plan { vdevs: vec![vdev], ashift, properties: Vec::new(), ..plan };
    Box::pin(engine::create(machine.clone(), &plan.create_options(&machine))).await.unwrap();
    Rig::import(&machine, &options()).await.unwrap()
}

async fn add(rig: &Rig, name: &str, size: u64, block: u64, sparse: bool) -> Result<()> {
    let properties = settings([("compression", "off"), ("volblocksize", &block.to_string())]);
    let (name, volume_size) = (format!("{POOL}/{name}"), Some(size));
    let create = DatasetCommand::Create { name, volume_size, sparse, parents: true, properties };
    rig.execute(Command::Dataset(create)).await.map(drop)
}

async fn set(rig: &Rig, name: &str, properties: Settings) {
    let set = DatasetCommand::Set { name: format!("{POOL}/{name}"), properties };
    rig.execute(Command::Dataset(set)).await.unwrap();
}

/// Whether it succeeded. Only space may be lacking.
fn fits(result: Result<()>) -> bool {
    assert!(matches!(result, Ok(()) | Err(Error::NoSpace)), "{result:?}");
    result.is_ok()
}

/// Writes zeros, which cost a simulated drive nothing, several at once. Returns how many writes
/// came before the first that found no space.
async fn write(rig: &Rig, name: &str, length: u64, offsets: impl Iterator<Item = u64>) -> u64 {
    let (volume, queue, data) =
        (rig.volume(name), rig.pool.queue(), Buffer::zeroed(length as usize));
    let is_full = Cell::new(false);
    let writes = offsets.take_while(|_| !is_full.get()).map(async |offset| {
        let has_fitted = fits(volume.write(&queue, VolumeOffset(offset), &data).await);
        is_full.set(is_full.get() || !has_fitted);
        has_fitted
    });
    join_bounded(16, writes).await.into_iter().take_while(|&has_fitted| has_fitted).count() as u64
}

fn sequence(range: std::ops::Range<u64>, step: u64) -> impl Iterator<Item = u64> {
    range.step_by(step as usize)
}

fn scattered(size: u64, block: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(move || random.u64(..size / block) * block)
}

/// Gives a new volume all that is available, as a reservation.
async fn reserve_the_rest(rig: &Rig) {
    add(rig, "rest", M, 16 * K, true).await.unwrap();
    let rest = rig.bytes(POOL, "available").await - 64 * K;
    set(rig, "rest", settings([("refreservation", &rest.to_string())])).await;
}

/// The pool commits, exports and imports, OpenZFS accepts it, and a destroy gives the space back.
async fn assert_way_out(rig: Rig, volume: &str) {
    rig.sync().await;
    let machine = rig.export().await;
    assert_eq!(check(&machine).await.faults, [""; 0]);
    zdb::audit(&machine);
    let rig = Rig::import(&machine, &options()).await.unwrap();
    let used = rig.bytes(POOL, "used").await;
    let own = rig.bytes(&format!("{POOL}/{volume}"), "used").await;
    rig.destroy(volume).await.unwrap();
    assert_eq!(wait(&rig.pool).await.health, Health::Online);
    let left = rig.bytes(POOL, "used").await;
    assert!(left + own * 9 / 10 < used, "of {used} bytes {own} were its own, and {left} are left");
    assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
}

#[test]
fn a_long_write_fits_a_small_pool_whatever_its_blocks_claim() {
    script(async {
        let rig = create(Vdev::plain(Class::Normal, 1), 9).await;
        add(&rig, "a", M, 2 * K, true).await.unwrap();
        set(&rig, "a", settings([("dedup", "on")])).await;
        for _ in 0..2 {
            assert_eq!(write(&rig, "a", 256 * K, [0].into_iter()).await, 1);
            rig.sync().await;
        }
    });
}

#[test]
fn scattered_writes_pay_for_their_indirect_blocks() {
    script(async {
        let rig = create(raidz(2, 4), 12).await;
        add(&rig, "huge", HUGE, 4 * K, true).await.unwrap();
        let written = write(&rig, "huge", 4 * K, scattered(HUGE, 4 * K).take(20_000)).await;
        assert!((1000..20_000).contains(&written), "{written} writes fill the pool");
        assert_way_out(rig, "huge").await;
    });
}

#[test]
fn discards_under_a_snapshot_or_checkpoint_are_refused_on_a_full_pool() {
    for is_checkpoint in [false, true] {
        script(async {
            const STRIDE: u64 = 512 * K;
            let rig = create(Vdev::plain(Class::Normal, 1), 12).await;
            add(&rig, "a", 1 << 30, 4 * K, true).await.unwrap();
            // Two blocks under each indirect block, so that a discard leaves it to be written anew.
            let count = write(&rig, "a", 8 * K, sequence(0..1000 * STRIDE, STRIDE)).await;
            match is_checkpoint {
                true => rig.execute(Command::Checkpoint).await.unwrap(),
                false => rig.snapshot("a@kept").await.unwrap(),
            };
            write(&rig, "a", 128 * K, sequence(count * STRIDE..1 << 30, 128 * K)).await;
            let (volume, queue) = (rig.volume("a"), rig.pool.queue());
            let discard =
                async |offset| fits(volume.discard(&queue, VolumeOffset(offset), 4 * K).await);
            assert!(!discard(0).await);
            assert!(discard(count * STRIDE + 4 * K).await, "this one frees a block");
            if is_checkpoint {
                rig.execute(Command::DiscardCheckpoint).await.unwrap();
                assert!(discard(0).await);
            }
            assert_way_out(rig, "a").await;
        });
    }
}

#[test]
fn a_commit_converges_when_all_its_metadata_must_gang() {
    script(async {
        let rig = create(Vdev::plain(Class::Normal, 1), 9).await;
        add(&rig, "a", 1 << 30, K, true).await.unwrap();
        let (volume, queue, mut end) = (rig.volume("a"), rig.pool.queue(), 0);
        for _ in 0..5 {
            let start = end;
            end += 64 * K * write(&rig, "a", 64 * K, sequence(start..1 << 30, 64 * K)).await;
            for offset in sequence(start..end, 4 * K) {
                volume.discard(&queue, VolumeOffset(offset), 3 * K).await.unwrap();
            }
        }
        assert!(super::space::has_gang(&rig.machine));
        assert_way_out(rig, "a").await;
    });
}

#[test]
fn many_writers_stay_within_one_quota() {
    script(async {
        let rig = create(raidz(1, 5), 12).await;
        let names: Vec<_> = (0..8).map(|number| format!("tenant/{number}")).collect();
        for name in &names {
            add(&rig, name, 32 * M, 16 * K, true).await.unwrap();
        }
        set(&rig, "tenant", settings([("quota", "20M")])).await;
        join_bounded(8, names.iter().map(|name| write(&rig, name, M, sequence(0..16 * M, M))))
            .await;
        rig.sync().await;
        let used = rig.bytes(&format!("{POOL}/tenant"), "used").await;
        assert!((20 * M..22 * M).contains(&used), "{used}");
    });
}

#[test]
fn a_thick_volume_can_be_filled_and_overwritten_whatever_its_padding() {
    let mirror = Vdev::plain(Class::Normal, 2);
    for (vdev, size, block) in [(raidz(3, 11), 24 * M, 4 * K), (mirror, 2 * M, 512)] {
        script(async {
            let rig = create(vdev, 12).await;
            add(&rig, "thick", size, block, false).await.unwrap();
            reserve_the_rest(&rig).await;
            for _ in 0..2 {
                assert_eq!(write(&rig, "thick", M, sequence(0..size, M)).await, size / M);
                rig.sync().await;
            }
            let thick = format!("{POOL}/thick");
            let held = rig.bytes(&thick, "usedbydataset").await;
            assert!(held <= rig.bytes(&thick, "refreservation").await);
        });
    }
}

#[test]
fn a_reservation_that_ignores_padding_still_allows_overwrites() {
    script(async {
        let rig = create(Vdev::plain(Class::Normal, 1), 12).await;
        add(&rig, "thick", M, 512, true).await.unwrap();
        set(&rig, "thick", settings([("refreservation", "1M")])).await;
        assert_eq!(write(&rig, "thick", M, sequence(0..M, M)).await, 1);
        add(&rig, "thin", 1 << 30, 128 * K, true).await.unwrap();
        assert!(write(&rig, "thin", M, sequence(0..1 << 30, M)).await < 1024);
        assert_eq!(write(&rig, "thick", 4 * K, scattered(M, 4 * K).take(500)).await, 500);
    });
}

#[test]
fn the_largest_thick_volume_takes_random_overwrites() {
    for (vdev, block) in [(Vdev::plain(Class::Normal, 1), 16 * K), (raidz(1, 3), 128 * K)] {
        script(async {
            let rig = create(Vdev { size: 160 * M, ..vdev }, 12).await;
            let mut size = rig.bytes(POOL, "available").await / M * M;
            while add(&rig, "thick", size, block, false).await.is_err() {
                size -= M;
            }
            assert_eq!(write(&rig, "thick", M, sequence(0..size, M)).await, size / M);
            let count = 2 * size / block;
            let overwrites = scattered(size, block).take(count as usize);
            assert_eq!(write(&rig, "thick", block, overwrites).await, count);
            assert_way_out(rig, "thick").await;
        });
    }
}

/// Blocks of a huge volume, far apart, each stamped with its place.
async fn scatter(volume: &Volume, rig: &Rig, count: usize) -> Vec<u64> {
    let (queue, offsets) = (rig.pool.queue(), Vec::from_iter(scattered(HUGE, 16 * K).take(count)));
    for &offset in &offsets {
        volume.write(&queue, VolumeOffset(offset), &rig::stamped(offset | 1)).await.unwrap();
    }
    volume.flush(&queue).await.unwrap();
    offsets
}

async fn assert_holds(rig: &Rig, offsets: &[u64]) {
    let mut data = Buffer::new(16 * K as usize + oracle::SECTOR);
    for &offset in offsets {
        rig.volume("huge").read(VolumeOffset(offset), &mut data).await.unwrap();
        let (block, next) = data.split_at(16 * K as usize);
        assert!(
            *block == *rig::stamped(offset | 1) && next.iter().all(|&byte| byte == 0),
            "{offset}"
        );
    }
}

/// The first release acknowledged writes that no commit had room for. Budgets that say the same
/// bring a pool to that state: a log, and perhaps a journal, that the trees cannot take.
async fn wedge(
    journal: &std::path::Path,
    has_log_vdev: bool,
) -> (std::sync::Arc<Machine>, Vec<u64>) {
    let rig = create(Vdev::plain(Class::Normal, 1), 13).await;
    if has_log_vdev {
        grow(&rig, Class::Log).await;
    }
    add(&rig, "huge", HUGE, 16 * K, true).await.unwrap();
    add(&rig, "filler", 1 << 30, 128 * K, true).await.unwrap();
    write(&rig, "filler", M, sequence(0..22 * M, M)).await;
    let machine = rig.export().await;
    let pool = Box::pin(engine::import(machine.clone(), &options(), Some(journal))).await.unwrap();
    let rig = Rig { machine: machine.clone(), pool };
    rig.pool.arm_resume();
    let volume = rig.volume("huge");
    scatter(&volume, &rig, 1).await;
    rig.sync().await;
    volume.set_budget(Default::default());
    let offsets = scatter(&volume, &rig, 300).await;
    rig.pool.abandon();
    rig.pool.export(Ending::ForcedExport, Caller::default()).await.unwrap();
    (machine, offsets)
}

async fn grow(rig: &Rig, class: Class) {
    let vdevs = vec![Vdev::plain(class, 1).build(&rig.machine)];
    let add = VdevCommand::Add { vdevs, properties: Vec::new(), force: true, dry_run: false };
    rig.execute(Command::Vdev(add)).await.unwrap();
}

#[test]
fn a_wedged_pool_imports_writable_with_its_flushed_writes() {
    for (has_journal, has_log_vdev, way_out) in [
        (true, false, "add"),
        (false, false, "destroy"),
        (false, true, "add"),
        (true, true, "give up"),
    ] {
        script(async {
            let folder = tempfile::tempdir().unwrap();
            let journal = folder.path().join("journal");
            let (machine, offsets) = wedge(&journal, has_log_vdev).await;
            let journal = has_journal.then_some(&*journal);
            let pool =
                Box::pin(engine::import(machine.clone(), &options(), journal)).await.unwrap();
            assert!(pool.remarks().concat().contains("no room to replay"), "{:?}", pool.remarks());
            assert_eq!(pool.has_resumed(), has_journal);
            let rig = Rig { machine, pool };
            assert_holds(&rig, &offsets).await;
            assert_eq!(write(&rig, "huge", 16 * K, sequence(0..1, 1)).await, 0);
            rig.volume("huge").flush(&rig.pool.queue()).await.unwrap();
            assert!(rig.snapshot("huge@early").await.is_err());

            // The log outlasts an export, in a form that OpenZFS accepts.
            let machine = rig.export().await;
            assert_eq!(check(&machine).await.faults, [""; 0]);
            zdb::audit(&machine);
            let rig = Rig::import(&machine, &options()).await.unwrap();
            assert_holds(&rig, &offsets).await;
            match way_out {
                "add" => grow(&rig, Class::Normal).await,
                "destroy" => drop(rig.destroy("filler").await.unwrap()),
                _ => return assert_way_out(rig, "huge").await,
            }
            let written = write(&rig, "huge", 16 * K, sequence(0..1, 1));
            let written = future::zip(written, assert_holds(&rig, &offsets)).await.0;
            assert_eq!(rig::status_of(&rig.pool).await.notices, [""; 0], "{way_out}");
            assert_eq!(written, 1, "{way_out}");
            let rig = Rig::import(&rig.export().await, &options()).await.unwrap();
            assert_holds(&rig, &offsets).await;
            assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
        });
    }
}

#[test]
fn a_waiting_log_outlasts_the_absence_of_its_vdev() {
    script(async {
        let folder = tempfile::tempdir().unwrap();
        let (machine, offsets) = wedge(&folder.path().join("journal"), true).await;
        let rig = Rig::import(&machine, &options()).await.unwrap();
        machine.drives()[1].1.unplug();
        rig.destroy("filler").await.unwrap();
        let (volume, queue) = (rig.volume("huge"), rig.pool.queue());
        volume.write(&queue, VolumeOffset(0), &rig::stamped(1)).await.unwrap_err();
        let before = rig.pool.txg();
        runtime::sleep(Duration::from_secs(30)).await;
        assert!(rig.pool.txg() < before + 40, "it commits without end");
        let notices = rig::status_of(&rig.pool).await.notices.concat();
        assert!(notices.contains("cannot be read now"), "{notices}");

        machine.drives()[1].1.plug();
        rig.execute(Command::Clear { vdev: None }).await.unwrap();
        runtime::sleep(Duration::from_secs(30)).await;
        assert_eq!(write(&rig, "huge", 16 * K, sequence(0..1, 1)).await, 1);
        assert_holds(&rig, &offsets).await;
    });
}

#[test]
fn freeing_under_a_checkpoint_leaves_room_to_discard_it() {
    script(async {
        let rig = create(Vdev::plain(Class::Normal, 1), 12).await;
        add(&rig, "a", 1 << 30, 4 * K, true).await.unwrap();
        set(&rig, "a", settings([("dedup", "on")])).await;
        let (volume, queue) = (rig.volume("a"), rig.pool.queue());
        for offset in sequence(0..16 * M, 16 * K) {
            volume.write(&queue, VolumeOffset(offset), &rig::stamped(offset | 1)).await.unwrap();
        }
        add(&rig, "thick", 2 * M, 16 * K, false).await.unwrap();
        add(&rig, "filler", 1 << 30, 128 * K, true).await.unwrap();
        rig.execute(Command::Checkpoint).await.unwrap();
        write(&rig, "filler", M, sequence(0..1 << 30, M)).await;
        write(&rig, "thick", M, sequence(0..2 * M, M)).await;
        rig.destroy("a").await.unwrap();
        assert_eq!(wait(&rig.pool).await.health, Health::Online);
        rig.execute(Command::DiscardCheckpoint).await.unwrap();
        assert_eq!(wait(&rig.pool).await.notices, [""; 0]);
        rig.destroy("thick").await.unwrap();
        write(&rig, "filler", M, sequence(0..8 * M, M)).await;
        assert_way_out(rig, "filler").await;
    });
}
