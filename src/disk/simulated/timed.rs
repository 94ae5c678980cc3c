//! Drives that never fail, and take as long as real ones: for figures in simulated time.
//!
//! A drive serves its transfers in the order of their arrival, and has no cache. What it holds does
//! not count for `allocation_counter`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::medium::Medium;
use crate::disk::{Access, Disk, DiskInfo, Host, Transfer, USUAL_MAX_TRANSFER};
use crate::error::{Result, refuse};
use crate::format::{DiskOffset, Guid};
use crate::runtime::{self, Output};

#[derive(Clone, Copy, Debug)]
pub struct Model {
    /// The mean time to reach another place. Each takes from a quarter to seven quarters of it.
    seek: Duration,
    /// What a transfer takes on top, without keeping others waiting.
    latency: Duration,
    bytes_per_second: f64,
}

impl Model {
    pub const HARD_DISK: Self = Self {
        seek: Duration::from_millis(8),
        latency: Duration::from_micros(100),
        bytes_per_second: 180e6,
    };
    pub const SSD: Self =
        Self { seek: Duration::ZERO, latency: Duration::from_micros(100), bytes_per_second: 2e9 };

    fn time_for(self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second)
    }
}

#[derive(Default)]
struct State {
    medium: Medium,
    /// When and where the last transfer ends.
    end: (Duration, u64),
    bytes_read: u64,
}

struct Drive {
    model: Model,
    info: DiskInfo,
    state: Mutex<State>,
}

impl Drive {
    fn start<'a>(
        &'a self,
        offset: DiskOffset,
        length: usize,
        effect: impl FnOnce(&mut State) + 'a,
    ) -> Transfer<'a> {
        let (model, (free, head)) = (self.model, self.state.lock().end);
        let seek = model.seek.mul_f64(0.25 + 1.5 * runtime::random() as f64 / u64::MAX as f64);
        let seek = offset.0.checked_sub(head).map_or(seek, |gap| seek.min(model.time_for(gap)));
        let end = runtime::now().max(free) + seek + model.time_for(length as u64);
        self.state.lock().end = (end, offset.0 + length as u64);
        Transfer::Other(Box::pin(async move {
            runtime::sleep_until(end + model.latency).await;
            allocation_counter::opt_out(|| effect(&mut self.state.lock()));
            Ok(())
        }))
    }
}

impl Disk for Drive {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read<'a>(&'a self, offset: DiskOffset, mut out: Output<'a>) -> Transfer<'a> {
        self.start(offset, out.len(), move |state| {
            state.bytes_read += out.len() as u64;
            state.medium.read(offset.0, &mut out);
        })
    }

    fn write<'a>(&'a self, offset: DiskOffset, data: &'a [u8]) -> Transfer<'a> {
        self.start(offset, data.len(), move |state| state.medium.write(offset.0, data))
    }

    fn flush(&self) -> Transfer<'_> {
        Transfer::Other(Box::pin(async { Ok(()) }))
    }

    fn trim(&self, _offset: DiskOffset, _length: u64) -> Transfer<'_> {
        self.flush()
    }
}

/// A machine with drives of one model. It must stay on one runtime's clock.
pub struct TimedMachine {
    model: Model,
    drives: Mutex<Vec<(PathBuf, Arc<Drive>)>>,
}

impl TimedMachine {
    pub fn new(model: Model) -> Arc<Self> {
        Arc::new(Self { model, drives: Mutex::default() })
    }

    pub fn add_drive(&self, size: u64) -> PathBuf {
        let info = DiskInfo {
            size,
            logical_sector: 4096,
            physical_sector: 4096,
            is_block_device: false,
            has_fua: false,
            max_transfer: USUAL_MAX_TRANSFER,
        };
        let (mut drives, state) = (self.drives.lock(), Mutex::default());
        let path = PathBuf::from(format!("/simulated/disk{}", drives.len()));
        drives.push((path.clone(), Arc::new(Drive { model: self.model, info, state })));
        path
    }

    pub fn bytes_read(&self) -> u64 {
        self.drives.lock().iter().map(|(_, drive)| drive.state.lock().bytes_read).sum()
    }
}

impl Host for TimedMachine {
    fn open(&self, path: &Path, _access: Access, _enter_partition: bool) -> Result<Arc<dyn Disk>> {
        match self.drives.lock().iter().find(|(own, _)| own == path) {
            Some((_, drive)) => Ok(drive.clone()),
            None => refuse!("cannot open {}: there is no such disk", path.display()),
        }
    }

    fn candidates(&self, _places: &[PathBuf]) -> Vec<PathBuf> {
        self.drives.lock().iter().map(|(path, _)| path.clone()).collect()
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

    fn host_id(&self) -> u64 {
        0x5151
    }

    fn host_name(&self) -> String {
        "simulated".into()
    }
}
