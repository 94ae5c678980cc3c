//! Volumes that fill and fragment the pool. The catalog does not model them: zeros cost a
//! simulated drive nothing, so only the scattered blocks of the huge one have contents to check.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::dataset::property::SyncMode;
use crate::engine::PoolHandle;
use crate::error::{Error, Result};
use crate::format::VolumeOffset;
use crate::pool::api::{Command, DatasetCommand, Settings};
use crate::runtime::{Buffer, join_bounded};
use crate::simulation::World;
use crate::simulation::datasets::BALLAST;
use crate::simulation::oracle::{SECTOR, stamp};
use crate::simulation::plan::{POOL, settings};
use crate::simulation::rig::bytes_of;
use crate::volume::Volume;

const THIN_SIZE: u64 = 1 << 30;
const HUGE_SIZE: u64 = 64 << 40;
const HUGE_BLOCK: usize = 4 << 10;
const QUOTA: u64 = 2 << 20;
const TENANTS: u64 = 4;

/// The flushed blocks of the huge volume, by offset, with their versions.
pub type Scattered = BTreeMap<u64, u64>;

#[derive(Default)]
pub struct Ballast {
    pub scattered: RefCell<Scattered>,
    /// The thin volume has been written up to here.
    end: Cell<u64>,
}

fn name(part: &str) -> String {
    format!("{POOL}/{BALLAST}-{part}")
}

fn find(pool: &PoolHandle, part: &str) -> Option<Arc<Volume>> {
    let (served, name) = (pool.served(), name(part));
    served.iter().find(|served| served.name == name).map(|served| served.volume.clone())
}

async fn create(world: &World, part: &str, size: Option<u64>, sparse: bool, properties: Settings) {
    // Only the huge volume has blocks that differ, and so gives the dedup table work.
    let dedup = if part == "huge" && world.plan.repeats { "on" } else { "off" };
    let properties = [properties, settings([("compression", "off"), ("dedup", dedup)])].concat();
    let create = DatasetCommand::Create {
        name: name(part),
        volume_size: size,
        sparse,
        parents: false,
        properties,
    };
    let _ = world.execute(Command::Dataset(create)).await;
}

fn blocks(size: u64) -> Settings {
    settings([("volblocksize", &size.to_string())])
}

/// Whether it succeeded. Only space may be lacking.
fn is_done(result: Result<()>) -> bool {
    assert!(matches!(result, Ok(()) | Err(Error::NoSpace)), "{result:?}");
    result.is_ok()
}

fn stamped(offset: u64, version: u64) -> Buffer {
    let mut data = Buffer::new(HUGE_BLOCK);
    let sectors = (offset / SECTOR as u64..).zip(data.chunks_mut(SECTOR));
    sectors.for_each(|(address, sector)| stamp(version, address, sector));
    data
}

impl Ballast {
    pub async fn prepare(&self, world: &World) {
        if world.chance(0.5) {
            create(world, "huge", Some(HUGE_SIZE), true, blocks(HUGE_BLOCK as u64)).await;
        }
        if world.chance(0.15) {
            self.scatter(world, 6000).await;
        }
        if world.chance(0.08) {
            discard_under_snapshots(world).await;
        }
        if world.chance(0.2) {
            create(world, "tenant", None, false, settings([("quota", &QUOTA.to_string())])).await;
            for number in 0..TENANTS {
                create(world, &format!("tenant/{number}"), Some(THIN_SIZE), true, Vec::new()).await;
            }
        }
        if world.chance(0.7) {
            return;
        }
        let available = bytes_of(&world.pool(), POOL, "available").await.expect("a figure");
        let block = 1 << world.number(14..=17);
        // Half of what is available on a small raidz may go to padding.
        let share = available / world.pick([2, 3, 8]).unwrap();
        create(world, "thick", Some(share / block * block), false, blocks(block)).await;
        create(world, "thin", Some(THIN_SIZE), true, blocks(1 << world.number(13..=17))).await;
        world.is_heavy.set(true);
        if let Some(thick) = find(&world.pool(), "thick") {
            overwrite_thick(world, &thick, 0, thick.size()).await;
        }
        for _ in 0..world.number(1..=3) {
            let start = self.end.get();
            self.fill(world, u64::MAX).await;
            if world.chance(0.5) {
                self.fragment(world, start..self.end.get()).await;
            }
        }
    }

    /// Appends to the thin volume.
    async fn fill(&self, world: &World, bytes: u64) {
        let Some(volume) = find(&world.pool(), "thin") else { return };
        let (queue, data) = (world.pool().queue(), Buffer::zeroed(256 << 10));
        for _ in 0..bytes / data.len() as u64 {
            if !is_done(volume.write(&queue, VolumeOffset(self.end.get()), &data).await) {
                return;
            }
            self.end.set((self.end.get() + data.len() as u64) % THIN_SIZE);
        }
    }

    /// Discards one block in every few.
    async fn fragment(&self, world: &World, range: std::ops::Range<u64>) {
        let Some(volume) = find(&world.pool(), "thin") else { return };
        let (queue, block) = (world.pool().queue(), volume.block_size());
        let has_snapshot = world.pool().served().iter().any(|it| it.name.contains("thin@"));
        for offset in range.step_by(block * world.number(2..6) as usize) {
            let is_done = is_done(volume.discard(&queue, VolumeOffset(offset), block as u64).await);
            let may_cost = has_snapshot || world.may_break_reservations.get();
            assert!(is_done || may_cost, "a discard that can only free space is refused");
            if !is_done {
                return;
            }
        }
    }

    /// Each of these writes needs several indirect blocks of its own.
    async fn scatter(&self, world: &World, count: u64) {
        let Some(volume) = find(&world.pool(), "huge") else { return };
        let (queue, is_full) = (world.pool().queue(), Cell::new(false));
        let writes = (0..count).map(async |_| {
            let block = world.number(..HUGE_SIZE / HUGE_BLOCK as u64);
            let (offset, version) = (block * HUGE_BLOCK as u64, world.tick());
            if is_full.get() {
                return None;
            }
            let written =
                volume.write(&queue, VolumeOffset(offset), &stamped(offset, version)).await;
            is_full.set(is_full.get() || !is_done(written.clone()));
            written.ok().map(|()| (offset, version))
        });
        let written = join_bounded(16, writes).await;
        volume.flush(&queue).await.expect("a flush");
        if world.plan.sync != SyncMode::Disabled || world.sync().await.is_ok() {
            self.scattered.borrow_mut().extend(written.into_iter().flatten());
        }
        if self.scattered.borrow().len() > 200 {
            world.is_heavy.set(true);
        }
    }

    async fn crowd_the_quota(&self, world: &World) {
        let (queue, data) = (world.pool().queue(), Buffer::zeroed(256 << 10));
        let tenants = (0..TENANTS).filter_map(|it| find(&world.pool(), &format!("tenant/{it}")));
        let writers = tenants.map(async |volume| {
            let start = world.number(..THIN_SIZE / (4 << 20)) << 22;
            if world.chance(0.3) {
                is_done(volume.discard(&queue, VolumeOffset(0), THIN_SIZE).await);
            }
            for offset in (start..start + (2 << 20)).step_by(data.len()) {
                is_done(volume.write(&queue, VolumeOffset(offset), &data).await);
            }
        });
        join_bounded(TENANTS as usize, writers).await;
        if world.sync().await.is_ok() {
            let used = bytes_of(&world.pool(), &name("tenant"), "used").await.unwrap_or(0);
            assert!(used < 2 * QUOTA, "{used} bytes are used under a quota of {QUOTA}");
        }
    }

    pub async fn operate(&self, world: &World) {
        // These requests would wait for a suspended pool, which only this task can resume.
        if world.may_fail.get() {
            return;
        }
        let near_end = world.number(..=self.end.get() >> 17) << 17;
        match world.number(..13) {
            0 | 1 => self.fill(world, world.scaled(4 << 20)).await,
            2 | 3 => self.fragment(world, near_end..(near_end + (2 << 20)).min(THIN_SIZE)).await,
            4..=6 => self.scatter(world, world.scaled(64)).await,
            7 => self.crowd_the_quota(world).await,
            8 | 9 => {
                let Some(thick) = find(&world.pool(), "thick") else { return };
                let start = world.number(..thick.size() >> 9) << 9;
                overwrite_thick(world, &thick, start, world.scaled(2048) << 9).await;
            }
            10 => {
                let part = world.pick(["thin", "thick", "huge"]).unwrap();
                let names = vec![format!("{}@{}", name(part), world.number(..2))];
                let properties = Vec::new();
                let snapshot = DatasetCommand::Snapshot { names, recursive: false, properties };
                let _ = world.execute(Command::Dataset(snapshot)).await;
            }
            11 if world.chance(0.2) => {
                self.scattered.take();
                let (name, recursive, dependents) = (name("huge"), true, true);
                let destroy =
                    DatasetCommand::Destroy { name, recursive, dependents, dry_run: false };
                let _ = world.execute(Command::Dataset(destroy)).await;
            }
            _ => {
                let served = world.pool().served();
                let all = served.iter().map(|served| &served.name);
                let snapshots = all.filter(|name| name.contains(BALLAST) && name.contains('@'));
                if let Some(name) = world.pick(snapshots).cloned() {
                    let (recursive, dependents, dry_run) = (false, false, false);
                    let destroy = DatasetCommand::Destroy { name, recursive, dependents, dry_run };
                    world.execute(Command::Dataset(destroy)).await.expect("a destroy");
                }
            }
        }
    }

    /// Reads up to `count` of the scattered blocks.
    pub async fn verify(&self, world: &World, pool: &PoolHandle, count: usize) {
        let all: Vec<_> = self.scattered.borrow().clone().into_iter().collect();
        let step = all.len().div_ceil(count).max(1);
        for &(offset, version) in
            all.iter().skip(world.number(..step as u64) as usize).step_by(step)
        {
            let (volume, mut data) = (find(pool, "huge").unwrap(), Buffer::new(HUGE_BLOCK));
            match volume.read(VolumeOffset(offset), &mut data).await {
                Ok(()) => {
                    assert!(*data == *stamped(offset, version), "the block at {offset} is lost")
                }
                Err(error) => assert!(world.is_excused(&error), "the block at {offset}: {error}"),
            }
        }
    }

    pub async fn imported(&self, world: &World) {
        self.verify(world, &world.pool(), 8).await;
    }
}

async fn overwrite_thick(world: &World, volume: &Volume, start: u64, length: u64) {
    let (queue, data) = (world.pool().queue(), Buffer::zeroed(256 << 10));
    let end = (start + length).min(volume.size());
    let writes = (start..end).step_by(data.len()).map(async |offset| {
        let length = data.len().min((end - offset) as usize);
        let is_done = is_done(volume.write(&queue, VolumeOffset(offset), &data[..length]).await);
        assert!(is_done || world.may_break_reservations.get(), "a thick volume has no space");
    });
    join_bounded(4, writes).await;
}

/// Fills the pool with short runs far apart, and then discards a block of each run under one
/// snapshot after another. That frees nothing, and needs new indirect blocks each time.
async fn discard_under_snapshots(world: &World) {
    const RUN: u64 = 4;
    create(world, "sparse", Some(HUGE_SIZE), true, blocks(HUGE_BLOCK as u64)).await;
    let Some(volume) = find(&world.pool(), "sparse") else { return };
    world.is_heavy.set(true);
    let (queue, data) = (world.pool().queue(), Buffer::zeroed(RUN as usize * HUGE_BLOCK));
    let mut runs = Vec::new();
    for _ in 0..3000 {
        let offset = world.number(..HUGE_SIZE / data.len() as u64) * data.len() as u64;
        if !is_done(volume.write(&queue, VolumeOffset(offset), &data).await) {
            break;
        }
        runs.push(offset);
    }
    // The last of them make room for the snapshots.
    for offset in runs.split_off(runs.len() * 9 / 10) {
        is_done(volume.discard(&queue, VolumeOffset(offset), data.len() as u64).await);
    }
    for round in 1..RUN {
        let (names, properties) = (vec![format!("{}@{round}", name("sparse"))], Vec::new());
        let snapshot = DatasetCommand::Snapshot { names, recursive: false, properties };
        let _ = world.execute(Command::Dataset(snapshot)).await;
        for offset in runs.iter().map(|run| VolumeOffset(run + round * HUGE_BLOCK as u64)) {
            if !is_done(volume.discard(&queue, offset, HUGE_BLOCK as u64).await) {
                break;
            }
        }
    }
}
