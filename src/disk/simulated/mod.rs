//! A machine whose disks are in memory, and do all that [`Disk`] allows them to.
//!
//! Every choice comes from the machine's seed, and all time from the runtime.

mod drive;
mod medium;
mod timed;

use std::collections::BTreeMap;
use std::future;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub use drive::{Drive, Faults, Image, Lie};
pub use timed::{Model, TimedMachine};

use super::{Access, Disk, DiskInfo, Host};
use crate::error::{Result, refuse};
use crate::format::Guid;
use crate::runtime::Signal;

/// Counts down the starts and ends of writes and flushes. At zero, all I/O hangs.
#[derive(Default)]
struct Fuse {
    left: Mutex<Option<u64>>,
    blown: Signal,
}

impl Fuse {
    fn is_blown(&self) -> bool {
        *self.left.lock() == Some(0)
    }

    fn burn(&self) {
        if let Some(left) = &mut *self.left.lock() {
            *left = left.saturating_sub(1);
        }
        if self.is_blown() {
            self.blown.notify();
        }
    }

    async fn hang_if_blown(&self) {
        if self.is_blown() {
            future::pending().await
        }
    }
}

pub struct Machine {
    drives: Mutex<BTreeMap<PathBuf, Arc<Drive>>>,
    random: Mutex<fastrand::Rng>,
    fuse: Arc<Fuse>,
    pub keyring: Mutex<BTreeMap<String, Vec<u8>>>,
}

impl Machine {
    pub fn new(seed: u64) -> Arc<Self> {
        let random = fastrand::Rng::with_seed(seed).into();
        Arc::new(Self {
            drives: Mutex::default(),
            random,
            fuse: Arc::default(),
            keyring: Mutex::default(),
        })
    }

    /// Plugs in a blank drive, and gives its path.
    pub fn add_drive(&self, size: u64) -> PathBuf {
        let has_fua = self.random.lock().u8(..3) > 0;
        let info = DiskInfo {
            size,
            logical_sector: 512,
            physical_sector: 512,
            is_block_device: false,
            has_fua,
            max_transfer: super::USUAL_MAX_TRANSFER,
        };
        let mut drives = self.drives.lock();
        let path = PathBuf::from(format!("/simulated/disk{}", drives.len()));
        let drive = Drive::new(info, self.random.lock().fork(), self.fuse.clone());
        drives.insert(path.clone(), Arc::new(drive));
        path
    }

    pub fn drive(&self, path: impl AsRef<Path>) -> Arc<Drive> {
        self.drives.lock()[path.as_ref()].clone()
    }

    /// Unplugged ones too.
    pub fn drives(&self) -> Vec<(PathBuf, Arc<Drive>)> {
        self.drives.lock().clone().into_iter().collect()
    }

    /// Another machine, whose drives hold what these read as now, and have no faults.
    pub fn fork(&self) -> Arc<Self> {
        let fork = Self::new(0);
        let copies = self.drives().into_iter();
        fork.drives
            .lock()
            .extend(copies.map(|(path, drive)| (path, Arc::new(drive.fork(fork.fuse.clone())))));
        fork
    }

    /// Stops all I/O once writes and flushes have started or ended `steps` times.
    pub fn stop_after(&self, steps: u64) {
        *self.fuse.left.lock() = Some(steps);
        self.fuse.blown.notify();
    }

    pub async fn stopped(&self) {
        self.fuse.blown.wait_until(|| self.fuse.is_blown()).await;
    }

    /// Lets I/O go on. Call it once the tasks that were stopped have been dropped.
    pub fn restart(&self) {
        *self.fuse.left.lock() = None;
    }

    pub fn cut_power(&self) {
        self.keyring.lock().clear();
        self.drives.lock().values().for_each(|drive| drive.lose_power());
    }
}

impl Host for Machine {
    fn open(&self, path: &Path, access: Access, _enter_partition: bool) -> Result<Arc<dyn Disk>> {
        match self.drives.lock().get(path).filter(|drive| drive.is_plugged()) {
            None => refuse!("cannot open {}: there is no such disk", path.display()),
            Some(drive) => match drive.open(access) {
                None => refuse!("{} is in use", path.display()),
                Some(handle) => Ok(handle),
            },
        }
    }

    fn candidates(&self, places: &[PathBuf]) -> Vec<PathBuf> {
        let is_wanted =
            |path: &Path| places.is_empty() || places.iter().any(|place| path.starts_with(place));
        let drives = self.drives().into_iter();
        drives
            .filter(|(path, drive)| drive.is_plugged() && is_wanted(path))
            .map(|(path, _)| path)
            .collect()
    }

    fn is_same(&self, one: &Path, other: &Path) -> bool {
        one == other
    }

    fn foreign_contents(&self, _path: &Path) -> Option<String> {
        None
    }

    fn wipe_foreign(&self, _path: &Path) -> Result<()> {
        Ok(())
    }

    fn is_in_kernel(&self, _pool: Guid) -> bool {
        false
    }

    fn keep_keys(&self, name: &str, keys: &[u8]) -> std::io::Result<()> {
        let mut keyring = self.keyring.lock();
        keyring.insert(name.into(), keys.into());
        keyring.retain(|_, keys| !keys.is_empty());
        Ok(())
    }

    fn kept_keys(&self, name: &str) -> Option<zeroize::Zeroizing<Vec<u8>>> {
        self.keyring.lock().get(name).cloned().map(Into::into)
    }

    fn host_id(&self) -> u64 {
        0x5151
    }

    fn host_name(&self) -> String {
        "simulated".into()
    }
}
