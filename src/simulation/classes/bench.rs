//! One pool on simulated disks, for tests that know just what should happen.

use std::sync::Arc;

use crate::disk::Host;
use crate::disk::simulated::Machine;
use crate::engine::{self, PoolHandle};
use crate::error::Result;
use crate::format::VolumeOffset;
use crate::pool::Caller;
use crate::pool::api::{
    Class, Command, CreateOptions, DatasetCommand, PoolStatus, Reply, Settings,
};
use crate::runtime::Buffer;
use crate::simulation::plan::{POOL, Vdev, import_options, settings};
use crate::simulation::rig::status_of;
use crate::volume::Volume;

pub const MIB: u64 = 1 << 20;

/// `vdevs` are single disks, with their sizes in MiB.
pub async fn create(vdevs: &[(Class, u64)], properties: Settings) -> Arc<Machine> {
    let machine = Machine::new(0);
    let build = |&(class, size)| Vdev { size: size * MIB, ..Vdev::plain(class, 1) }.build(&machine);
    let options = CreateOptions {
        name: POOL.into(),
        vdevs: vdevs.iter().map(build).collect(),
        properties: [settings([("ashift", "12")]), properties].concat(),
        command_line: "create".into(),
        ..CreateOptions::default()
    };
    Box::pin(engine::create(machine.clone(), &options)).await.unwrap();
    machine
}

pub struct Bench(pub PoolHandle);

impl Bench {
    pub async fn import(host: Arc<dyn Host>, force: bool) -> Result<Self> {
        let options =
            crate::pool::api::ImportOptions { force, cache_size: None, ..import_options() };
        Box::pin(engine::import(host, &options, None)).await.map(Self)
    }

    pub async fn execute(&self, command: Command) -> Result<Reply> {
        self.0.execute(command, Caller::default()).await
    }

    pub async fn status(&self) -> PoolStatus {
        status_of(&self.0).await
    }

    /// What each top-level vdev has allocated, once all is committed and freed.
    pub async fn allocated(&self) -> Vec<u64> {
        loop {
            self.execute(Command::Sync).await.unwrap();
            let status = self.status().await;
            if status.activities.is_empty() {
                return status.vdevs.iter().map(|vdev| vdev.space.unwrap().allocated).collect();
            }
        }
    }

    pub async fn create_volume(&self, name: &str, size: u64, properties: Settings) -> Arc<Volume> {
        let name = format!("{POOL}/{name}");
        let create = DatasetCommand::Create {
            name: name.clone(),
            volume_size: Some(size),
            sparse: true,
            parents: false,
            properties,
        };
        self.execute(Command::Dataset(create)).await.unwrap();
        self.0.served().iter().find(|served| served.name == name).unwrap().volume.clone()
    }

    pub async fn destroy(&self, name: &str) {
        let (name, recursive) = (format!("{POOL}/{name}"), false);
        let destroy =
            DatasetCommand::Destroy { name, recursive, dependents: false, dry_run: false };
        self.execute(Command::Dataset(destroy)).await.unwrap();
    }

    /// Fills a volume with bytes that do not compress.
    pub async fn fill(&self, volume: &Volume, seed: u64) -> Result<()> {
        let (queue, mut data) = (self.0.queue(), Buffer::new(MIB as usize));
        let mut random = fastrand::Rng::with_seed(seed);
        for offset in (0..volume.size()).step_by(data.len()) {
            random.fill(&mut data);
            volume.write(&queue, VolumeOffset(offset), &data).await?;
        }
        Ok(())
    }
}
