//! Short steps for the tests that follow a script.

use std::sync::Arc;
use std::time::Duration;

use super::oracle::{SECTOR, stamp};
use super::plan::{POOL, Plan, Vdev, import_options, settings};
use crate::disk::simulated::Machine;
use crate::disk::{Access, Host};
use crate::engine::{self, Ending, PoolHandle};
use crate::error::Result;
use crate::format::key::ConfigKey;
use crate::format::{VolumeOffset, label};
use crate::pool::Caller;
use crate::pool::api::{
    Command, DatasetCommand, ImportOptions, IoCounts, PoolStatus, Reply, Settings, Value,
};
use crate::runtime::{Buffer, simulated};
use crate::vdev::{Kind, Leaf, Node, Tree};
use crate::volume::Volume;

/// How much [`Rig::put`] writes.
const STAMPED: usize = 16 << 10;

pub fn script(test: impl Future<Output = ()>) {
    simulated::runtime(1).block_on(Box::pin(test));
}

pub fn read_only() -> ImportOptions {
    ImportOptions { properties: settings([("readonly", "on")]), ..import_options() }
}

/// With memory for the data cache and for staging, and members that count as slow or never do.
pub fn caching_options(is_slow: bool) -> ImportOptions {
    let mut options = ImportOptions { cache_size: Some(96 << 20), ..import_options() };
    options.limits.txg_records = 64 << 10;
    options.limits.slow_member = if is_slow { Duration::ZERO } else { Duration::MAX };
    options
}

pub async fn status_of(pool: &PoolHandle) -> PoolStatus {
    match pool.execute(Command::Status, Caller::default()).await {
        Ok(Reply::Status(status)) => *status,
        other => panic!("the status is {other:?}"),
    }
}

/// A property that is a size.
pub async fn bytes_of(pool: &PoolHandle, dataset: &str, property: &str) -> Option<u64> {
    let Ok(Reply::Datasets(all)) = pool.execute(Command::Datasets, Caller::default()).await else {
        return None;
    };
    let found = all.into_iter().find(|found| found.name == dataset)?;
    match found.properties.into_iter().find(|found| found.name == property)?.value {
        Value::Bytes(bytes) | Value::Limit(bytes) => Some(bytes),
        _ => None,
    }
}

pub fn writes(machine: &Machine) -> u64 {
    machine.drives().iter().map(|(_, drive)| drive.write_count()).sum()
}

/// One blank disk with `size` bytes to allocate, for tests of the layers below the pool.
pub fn bare_tree(machine: &Machine, size: u64, metaslab_shift: u32) -> Tree {
    let disk = machine.open(&machine.add_drive(size + label::OVERHEAD), Access::Write, false);
    let mut top = Node::of_leaf(Leaf::new("disk", disk.ok()));
    let figures = [
        (ConfigKey::Ashift, 12),
        (ConfigKey::Asize, size),
        (ConfigKey::MetaslabShift, metaslab_shift.into()),
    ];
    figures.into_iter().for_each(|(name, value)| top.config.set(name, value));
    Tree::new(Node::new(Kind::Root, vec![top])).unwrap()
}

pub struct Rig {
    pub machine: Arc<Machine>,
    pub pool: PoolHandle,
}

impl Rig {
    pub async fn create(vdevs: &[Vdev]) -> Self {
        Self::create_with(vdevs, Vec::new()).await
    }

    pub async fn create_with(vdevs: &[Vdev], properties: Settings) -> Self {
        let (machine, plan) = (Machine::new(1), Plan::random(&mut fastrand::Rng::with_seed(1)));
        let plan = Plan { vdevs: vdevs.into(), ashift: 12, properties, ..plan };
        Box::pin(engine::create(machine.clone(), &plan.create_options(&machine))).await.unwrap();
        Self::import(&machine, &import_options()).await.unwrap()
    }

    pub async fn import(machine: &Arc<Machine>, options: &ImportOptions) -> Result<Self> {
        let pool = Box::pin(engine::import(machine.clone(), options, None)).await?;
        Ok(Self { machine: machine.clone(), pool })
    }

    /// Why the import fails, which must not have written anything.
    pub async fn refusal(machine: &Arc<Machine>, options: &ImportOptions) -> String {
        let before = writes(machine);
        let error = Self::import(machine, options).await.err().expect("a refusal");
        assert_eq!(writes(machine), before);
        error.to_string()
    }

    pub async fn execute(&self, command: Command) -> Result<Reply> {
        self.pool.execute(command, Caller::default()).await
    }

    pub async fn sync(&self) {
        self.execute(Command::Sync).await.unwrap();
    }

    pub async fn export(self) -> Arc<Machine> {
        self.pool.export(Ending::Export, Caller::default()).await.unwrap();
        self.machine
    }

    pub async fn add_volume(&self, name: &str, size: u64, sparse: bool) -> Result<Reply> {
        self.execute(Command::Dataset(DatasetCommand::Create {
            name: format!("{POOL}/{name}"),
            volume_size: Some(size),
            sparse,
            parents: true,
            properties: settings([("compression", "off")]),
        }))
        .await
    }

    pub async fn snapshot(&self, name: &str) -> Result<Reply> {
        let (names, properties) = (vec![format!("{POOL}/{name}")], Vec::new());
        let command = DatasetCommand::Snapshot { names, recursive: false, properties };
        self.execute(Command::Dataset(command)).await
    }

    pub async fn clone_snapshot(&self, snapshot: &str, name: &str) {
        let (snapshot, name) = (format!("{POOL}/{snapshot}"), format!("{POOL}/{name}"));
        let command =
            DatasetCommand::Clone { snapshot, name, parents: false, properties: Vec::new() };
        self.execute(Command::Dataset(command)).await.unwrap();
    }

    /// The first vdev's.
    pub async fn io(&self) -> IoCounts {
        status_of(&self.pool).await.vdevs[0].io
    }

    pub async fn destroy(&self, name: &str) -> Result<Reply> {
        let name = format!("{POOL}/{name}");
        let command =
            DatasetCommand::Destroy { name, recursive: true, dependents: true, dry_run: false };
        self.execute(Command::Dataset(command)).await
    }

    pub async fn bytes(&self, dataset: &str, property: &str) -> u64 {
        bytes_of(&self.pool, dataset, property).await.expect("a size")
    }

    pub fn volume(&self, name: &str) -> Arc<Volume> {
        let (served, name) = (self.pool.served(), format!("{POOL}/{name}"));
        served.iter().find(|served| served.name == name).expect("the volume").volume.clone()
    }

    /// Writes a version at the start of a volume, and flushes it.
    pub async fn put(&self, name: &str, version: u64) {
        let (volume, queue) = (self.volume(name), self.pool.queue());
        volume.write(&queue, VolumeOffset(0), &stamped(version)).await.unwrap();
        volume.flush(&queue).await.unwrap();
    }

    pub async fn holds(&self, name: &str, version: u64) -> bool {
        let mut data = Buffer::new(STAMPED);
        self.volume(name).read(VolumeOffset(0), &mut data).await.unwrap();
        *data == *stamped(version)
    }
}

pub fn stamped(version: u64) -> Buffer {
    let mut data = Buffer::new(STAMPED);
    (0..).zip(data.chunks_mut(SECTOR)).for_each(|(address, out)| stamp(version, address, out));
    data
}
