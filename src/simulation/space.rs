//! Pools that are full, and pools so fragmented that blocks must gang.

mod large_pool;

use std::sync::Arc;

use super::datasets::BALLAST;
use super::life::check;
use super::plan::{POOL, Vdev, settings};
use super::rig::{Rig, script};
use super::{Plan, Scenario, World, run};
use crate::disk::simulated::Faults;
use crate::disk::simulated::Machine;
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
pub fn has_gang(machine: &Machine) -> bool {
    let (drive, mut chunk) = (&machine.drives()[0].1, vec![0; 1 << 20]);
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

    async fn imported(&self, world: &World) {
        world.may_be_full.set(true);
    }

    /// Leaves one block in every 64K of the disk.
    async fn prepare(&self, world: &World) {
        const ROUND: u64 = 8 << 20;
        let (volume, queue) = (create_ballast(world, "8K").await, world.pool().queue());
        let data = Buffer::zeroed(1 << 20);
        let settle = async || {
            for _ in 0..3 {
                world.sync().await.unwrap();
            }
        };
        let fragment = async |round: u64| {
            let start = round * ROUND;
            for offset in (start..start + ROUND).step_by(data.len()) {
                volume.write(&queue, VolumeOffset(offset), &data).await.unwrap();
            }
            for offset in (start..start + ROUND).step_by(64 << 10) {
                volume.discard(&queue, VolumeOffset(offset), 56 << 10).await.unwrap();
            }
            settle().await;
        };
        for round in 0..6 {
            fragment(round).await;
        }
        let name = format!("{POOL}/{BALLAST}-large");
        let properties = settings([("volblocksize", "128K")]);
        let (volume_size, sparse, parents) = (Some(BALLAST_SIZE), true, false);
        let create = DatasetCommand::Create { name, volume_size, sparse, parents, properties };
        world.execute(Command::Dataset(create)).await.unwrap();
        let served = world.pool().served();
        let large = &served.iter().find(|served| served.name.ends_with("large")).unwrap().volume;
        // It takes what long runs are left.
        let fill = async || {
            for offset in (0..).step_by(2 * data.len()).take_while(|_| !has_gang(&world.machine)) {
                for offset in [offset, offset + data.len() as u64] {
                    large.write(&queue, VolumeOffset(offset), &data).await?;
                }
            }
            Ok::<_, Error>(())
        };
        for round in 6.. {
            let Err(error) = fill().await else { break };
            // They were more than the pool lets a volume have, so cut up some more.
            assert!(matches!(error, Error::NoSpace) && world.is_crowded().await, "{error}");
            large.discard(&queue, VolumeOffset(0), BALLAST_SIZE).await.unwrap();
            settle().await;
            fragment(round).await;
        }
    }
}

#[test]
fn gang_blocks_survive() {
    run::<Fragmented>(100);
}

/// A lone disk that puts some writes on top of other blocks, as reusing space too early would.
#[derive(Default)]
struct Overwriting;

impl Scenario for Overwriting {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        plan.vdevs = vec![Vdev::plain(Class::Normal, 1)];
    }

    async fn prepare(&self, world: &World) {
        world.machine.drives()[0].1.set_faults(Faults { misdirect: 0.05, ..Faults::default() });
    }

    fn suits_zdb(&self, _: &World) -> bool {
        false
    }
}

#[test]
fn space_that_is_reused_too_early_is_caught() {
    super::durability::assert_caught::<Overwriting>("no copy matches the checksum");
}

#[test]
fn a_full_pool_fails_only_the_thin_writer() {
    script(async {
        const THICK: u64 = 4 << 20;
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
        rig.add_volume("thick", THICK, false).await.unwrap();
        rig.add_volume("thin", BALLAST_SIZE, true).await.unwrap();
        let (queue, data) = (rig.pool.queue(), Buffer::zeroed(512 << 10));
        let fill = async |name| {
            let volume = rig.volume(name);
            for offset in (0..volume.size()).step_by(data.len()) {
                volume.write(&queue, VolumeOffset(offset), &data).await?;
            }
            volume.flush(&queue).await
        };
        assert!(matches!(fill("thin").await, Err(Error::NoSpace)));
        for _ in 0..10 {
            fill("thick").await.unwrap();
        }
        rig.volume("thin").discard(&queue, VolumeOffset(0), 8 << 20).await.unwrap();
        rig.put("thin", 1).await;
        assert!(matches!(fill("thin").await, Err(Error::NoSpace)));
        rig.destroy("thin").await.unwrap();
        rig.add_volume("next", 8 << 20, true).await.unwrap();
        fill("next").await.unwrap();
        assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
    });
}

#[test]
fn a_thick_volume_leaves_room_to_discard_the_checkpoint() {
    script(async {
        let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
        rig.add_volume("thick", 20 << 20, false).await.unwrap();
        let (volume, queue, data) =
            (rig.volume("thick"), rig.pool.queue(), Buffer::zeroed(1 << 20));
        let fill = async || {
            for offset in (0..volume.size()).step_by(data.len()) {
                volume.write(&queue, VolumeOffset(offset), &data).await?;
                rig.sync().await;
            }
            Ok(())
        };
        fill().await.unwrap();
        rig.execute(Command::Checkpoint).await.unwrap();
        assert!(matches!(fill().await, Err(Error::NoSpace)));
        rig.execute(Command::DiscardCheckpoint).await.unwrap();
        crate::runtime::sleep(std::time::Duration::from_secs(1)).await;
        fill().await.unwrap();
    });
}
