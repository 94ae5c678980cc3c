//! Pools that are full, and pools so fragmented that blocks must gang.

use std::sync::Arc;

use super::datasets::BALLAST;
use super::plan::{POOL, Vdev, settings};
use super::{Plan, Scenario, World, run};
use crate::error::{Error, Result};
use crate::format::{DiskOffset, VolumeOffset, label};
use crate::pool::api::{Class, Command, DatasetCommand};
use crate::runtime::Buffer;
use crate::volume::Volume;

const BALLAST_SIZE: u64 = 1 << 30;

fn ballast(world: &World) -> Arc<Volume> {
    let served = world.pool().served();
    served.iter().find(|served| served.name.contains(BALLAST)).expect("ballast").volume.clone()
}

async fn create_ballast(world: &World, block_size: &str) -> Arc<Volume> {
    let command = DatasetCommand::Create {
        name: format!("{POOL}/{BALLAST}"),
        volume_size: Some(BALLAST_SIZE),
        sparse: true,
        parents: false,
        properties: settings([("volblocksize", block_size), ("compression", "off")]),
    };
    world.execute(Command::Dataset(command)).await.unwrap();
    ballast(world)
}

/// Zeros take no memory on a simulated drive.
async fn write_zeros(world: &World, offset: u64, length: usize) -> Result<()> {
    ballast(world).write(&world.pool().queue(), VolumeOffset(offset), &Buffer::zeroed(length)).await
}

fn one_small_disk(plan: &mut Plan) {
    plan.vdevs.retain(|vdev| vdev.class == Class::Log);
    plan.vdevs.insert(0, Vdev::plain(Class::Normal, 1));
    plan.lives += 20;
}

#[derive(Default)]
struct Full;

impl Scenario for Full {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        one_small_disk(plan);
        plan.own_share = 0.2;
    }

    async fn prepare(&self, world: &World) {
        world.may_be_full.set(true);
        let (volume, queue) = (create_ballast(world, "128K").await, world.pool().queue());
        let data = Buffer::zeroed(256 << 10);
        for offset in (0..BALLAST_SIZE).step_by(data.len()) {
            match volume.write(&queue, VolumeOffset(offset), &data).await {
                Err(Error::NoSpace) => return,
                result => result.unwrap(),
            }
        }
        panic!("the pool never fills");
    }

    async fn operate(&self, world: &World) {
        let (volume, queue) = (ballast(world), world.pool().queue());
        let offset = world.number(..256) << 17;
        if world.chance(0.4) {
            volume.discard(&queue, VolumeOffset(offset), 256 << 10).await.expect("a discard");
        } else if let Err(error) = write_zeros(world, offset, 512 << 10).await {
            assert!(matches!(error, Error::NoSpace), "{error}");
        }
    }
}

#[test]
fn a_full_pool_keeps_working() {
    run::<Full>(100);
}

#[derive(Default)]
struct Fragmented;

/// Whether a sector of the first drive ends as a gang header does.
fn has_gang(world: &World) -> bool {
    let (drive, mut chunk) = (&world.machine.drives()[0].1, vec![0; 1 << 20]);
    (label::DATA_START..drive.size() - (1 << 20)).step_by(chunk.len()).any(|offset| {
        drive.peek(DiskOffset(offset), &mut chunk);
        chunk.chunks(512).any(|sector| sector[472..480] == 0x0210_da7a_b10c_7a11u64.to_le_bytes())
    })
}

impl Scenario for Fragmented {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        one_small_disk(plan);
        plan.root_properties.extend(settings([("compression", "off")]));
    }

    /// Leaves one block in every 64K of the disk.
    async fn prepare(&self, world: &World) {
        const ROUND: u64 = 8 << 20;
        let (volume, queue) = (create_ballast(world, "8K").await, world.pool().queue());
        let data = Buffer::zeroed(1 << 20);
        for start in (0..6).map(|round| round * ROUND) {
            for offset in (start..start + ROUND).step_by(data.len()) {
                volume.write(&queue, VolumeOffset(offset), &data).await.unwrap();
            }
            for offset in (start..start + ROUND).step_by(64 << 10) {
                volume.discard(&queue, VolumeOffset(offset), 56 << 10).await.unwrap();
            }
            for _ in 0..3 {
                world.sync().await.unwrap();
            }
        }
        let name = format!("{POOL}/{BALLAST}-large");
        let properties = settings([("volblocksize", "128K")]);
        let (volume_size, sparse, parents) = (Some(2 << 20), true, false);
        let create = DatasetCommand::Create { name, volume_size, sparse, parents, properties };
        world.execute(Command::Dataset(create)).await.unwrap();
        let large =
            world.pool().served().iter().find(|served| served.name.ends_with("large")).cloned();
        large
            .unwrap()
            .volume
            .write(&queue, VolumeOffset(0), &Buffer::zeroed(2 << 20))
            .await
            .unwrap();
        assert!(has_gang(world), "the pool is not fragmented enough");
    }
}

#[test]
fn gang_blocks_survive() {
    run::<Fragmented>(100);
}
