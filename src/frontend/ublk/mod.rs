//! Volumes as /dev/ublkbN.
//!
//! Invariants:
//! - Device ids are shared with other programs and reused, so nothing is done
//!   to a device unless it still carries the tag that we gave it.
//! - A device outlives a server that dies: its requests wait until it is
//!   recovered, which reissues those in flight, or deleted, which fails them.

mod batch;
mod control;
mod peers;
mod polling;
mod queue;
mod target;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};
use libublk::sys;
use serde::{Deserialize, Serialize};

use super::Backend;
use super::inbox::{Inboxes, Threads};
use super::request::{LARGEST_TRANSFER, SECTOR};
use crate::error::{Context, Error, Result, refuse};
use control::{Control, Info};
pub(super) use peers::Peers;
pub(super) use polling::{Poller, PollingPlaces};
pub(super) use queue::{Job, dispatcher};
pub(super) use target::Attachment;

/// Caps on queues and tags, so that a device's idle cost does not grow with the CPU count.
const MOST_QUEUES: usize = 8;
const MOST_TAGS: u16 = 256;
const LARGEST_DEPTH: u16 = 64;
const LARGEST_DISCARD: u64 = 2 << 30;
const LARGEST_PHYSICAL_SECTOR: usize = 4096;
const FLAGS: u64 = (sys::UBLK_F_USER_RECOVERY
    | sys::UBLK_F_USER_RECOVERY_REISSUE
    | sys::UBLK_F_USER_COPY
    | sys::UBLK_F_CMD_IOCTL_ENCODE) as u64;
/// A tag is "zub" and then this many random bits.
const TAG_BITS: u32 = 40;
const TAG_MARK: u64 = 0x7a_75_62;
/// How long the kernel may take to finish with a dead server.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(120);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// With every tag of a queue in flight, some kernels notice a dead server only when a
/// request times out. While the server lives, a timeout does nothing.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

/// Identifies a device uniquely, even though ids are reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub id: u32,
    tag: u64,
}

impl Identity {
    pub fn kernel_name(&self) -> String {
        format!("ublkb{}", self.id)
    }

    pub fn path(&self) -> PathBuf {
        format!("/dev/ublkb{}", self.id).into()
    }
}

/// What the kernel is told about a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub size: u64,
    pub block_size: usize,
    pub is_read_only: bool,
    pub has_partitions: bool,
}

impl Shape {
    pub fn of(store: &impl Backend, has_partitions: bool) -> Self {
        let (size, block_size) = (store.size(), store.block_size());
        Self { size, block_size, is_read_only: store.is_read_only(), has_partitions }
    }

    fn parameters(&self) -> sys::ublk_params {
        let physical_shift = self.block_size.min(LARGEST_PHYSICAL_SECTOR).ilog2() as u8;
        let cache = sys::UBLK_ATTR_VOLATILE_CACHE | sys::UBLK_ATTR_FUA;
        sys::ublk_params {
            types: sys::UBLK_PARAM_TYPE_BASIC | sys::UBLK_PARAM_TYPE_DISCARD,
            basic: sys::ublk_param_basic {
                attrs: if self.is_read_only { sys::UBLK_ATTR_READ_ONLY } else { cache },
                logical_bs_shift: SECTOR.ilog2() as u8,
                physical_bs_shift: physical_shift,
                io_min_shift: physical_shift,
                io_opt_shift: self.block_size.ilog2() as u8,
                max_sectors: (LARGEST_TRANSFER as u64 / SECTOR) as u32,
                dev_sectors: self.size / SECTOR,
                ..Default::default()
            },
            discard: sys::ublk_param_discard {
                discard_granularity: self.block_size as u32,
                max_discard_sectors: (LARGEST_DISCARD / SECTOR) as u32,
                max_write_zeroes_sectors: (LARGEST_DISCARD / SECTOR) as u32,
                max_discard_segments: 1,
                ..Default::default()
            },
            ..Default::default()
        }
    }
}

/// A device that this process serves.
pub struct Device {
    pub identity: Identity,
    /// Disconnected once the workers have released the device.
    queues: Receiver<io::Result<()>>,
}

impl Device {
    /// False once it has been stopped, perhaps by another program.
    pub fn is_served(&self) -> bool {
        !matches!(self.queues.try_recv(), Err(TryRecvError::Disconnected))
    }

    /// After [`Driver::delete`], waits until none of its requests is in flight.
    pub fn drain(self) {
        self.queues.iter().for_each(drop);
    }
}

/// Whether the machine has any ublk device. The check needs no privileges.
pub fn has_devices() -> bool {
    !control::all_ids().is_empty()
}

/// Keeps one tag in each queue idle. It waits for the device's requests, so its server must not call it.
pub fn spare_a_tag(kernel_name: &str) -> io::Result<()> {
    let folder = PathBuf::from("/sys/block").join(kernel_name);
    let read = |name| {
        std::fs::read_to_string(folder.join(name))?.trim().parse::<u32>().map_err(io::Error::other)
    };
    let tags = read("mq/0/nr_tags")?;
    if read("queue/nr_requests")? == tags {
        std::fs::write(folder.join("queue/nr_requests"), (tags - 1).to_string())?;
    }
    Ok(())
}

/// udev probes a disk under a shared lock. Stopping it meanwhile would log an I/O error.
fn keep_udev_out(identity: Identity) -> Option<File> {
    let (device, deadline) = (File::open(identity.path()).ok()?, Instant::now() + PROBE_TIMEOUT);
    while device.try_lock().is_err() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    Some(device)
}

fn explain_refused_addition(error: io::Error) -> Result<Identity> {
    match error.raw_os_error() {
        Some(libc::EACCES) => refuse!(
            "the kernel's limit on ublk devices is reached; raise it with \
             'echo 1024 > /sys/module/ublk_drv/parameters/ublks_max' and run 'zublk pool sync'; \
             'options ublk_drv ublks_max=1024' in /etc/modprobe.d keeps it"
        ),
        Some(libc::EPERM) => {
            refuse!("no right to add ublk devices; run zublk as root, with CAP_SYS_ADMIN")
        }
        _ => Err(error).at(|| "adding a ublk device"),
    }
}

/// The kernel's ublk driver.
pub struct Driver {
    control: Control,
    can_resize: bool,
}

impl Driver {
    /// Opens the driver, first loading its module if that is needed and allowed.
    pub fn load() -> Result<Self> {
        if Control::open().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            && nix::unistd::geteuid().is_root()
        {
            // If it fails, opening says what is missing.
            let _ = Command::new("modprobe").arg("ublk_drv").stderr(Stdio::null()).status();
        }
        Self::open()
    }

    pub fn open() -> Result<Self> {
        let no_rights = "no right to use /dev/ublk-control; run zublk as root, with CAP_SYS_ADMIN";
        let control = match Control::open() {
            Ok(control) => control,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => refuse!("{no_rights}"),
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::ENOENT | libc::ENODEV | libc::ENXIO)
                ) =>
            {
                refuse!(
                    "the ublk module is not loaded; run 'modprobe ublk_drv' as root, or boot a \
                     kernel that has it (on Debian 12, the one from bookworm-backports)"
                )
            }
            Err(error) => return Err(error).at(|| "/dev/ublk-control"),
        };
        let features = control.features().unwrap_or(0);
        if features & FLAGS != FLAGS {
            refuse!("this kernel's ublk driver is too old; boot Linux 6.5 or later");
        }
        Ok(Self { control, can_resize: features & u64::from(sys::UBLK_F_UPDATE_SIZE) != 0 })
    }

    /// Takes an id. There is no block device until [`Self::start`].
    pub fn add(&self, workers: &impl Threads) -> Result<Identity> {
        let tag = TAG_MARK << TAG_BITS | RandomState::new().hash_one(()) >> (64 - TAG_BITS);
        let resizing = if self.can_resize { sys::UBLK_F_UPDATE_SIZE } else { 0 };
        let queues = workers.count().min(MOST_QUEUES) as u16;
        let added = self.control.add(Info {
            nr_hw_queues: queues,
            queue_depth: LARGEST_DEPTH.min(MOST_TAGS / queues),
            max_io_buf_bytes: LARGEST_TRANSFER as u32,
            ublksrv_pid: std::process::id() as i32,
            flags: FLAGS | u64::from(resizing),
            ublksrv_flags: tag,
            ..Info::default()
        });
        added.map(|info| Identity { id: info.dev_id, tag }).or_else(explain_refused_addition)
    }

    /// When it fails, the caller deletes the device.
    pub fn start<S: Backend>(
        &self,
        workers: &impl Inboxes<Attachment<S>>,
        identity: Identity,
        store: &Arc<S>,
        shape: Shape,
    ) -> Result<Device> {
        let start = || {
            self.control.set_parameters(identity.id, shape.parameters())?;
            let device = self.attach(workers, identity, store, shape)?;
            self.control.start(identity.id)?;
            // A container's sysfs is read-only, and recovery is then merely slower.
            let timeout = format!("/sys/block/{}/queue/io_timeout", identity.kernel_name());
            let _ = std::fs::write(timeout, REQUEST_TIMEOUT.as_millis().to_string());
            Ok::<_, Error>(device)
        };
        start().at(|| format!("starting {}", identity.path().display()))
    }

    /// Takes over from a dead server. When it fails, the caller deletes the device.
    pub fn recover<S: Backend>(
        &self,
        workers: &impl Inboxes<Attachment<S>>,
        identity: Identity,
        store: &Arc<S>,
        shape: Shape,
    ) -> Result<Device> {
        let deadline = Instant::now() + RECOVERY_TIMEOUT;
        let recover = || loop {
            if self.info(identity).is_none_or(|info| u32::from(info.state) == sys::UBLK_S_DEV_DEAD)
            {
                refuse!("it has been stopped or deleted");
            }
            match self.control.begin_recovery(identity.id) {
                Err(error)
                    if error.kind() == ErrorKind::ResourceBusy && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(2));
                }
                begun => {
                    begun?;
                    let device = self.attach(workers, identity, store, shape)?;
                    self.control.end_recovery(identity.id)?;
                    return Ok(device);
                }
            }
        };
        recover().at(|| format!("recovering {}", identity.path().display()))
    }

    /// Spreads the queues over the workers, each near its own CPUs where that can be.
    fn attach<S: Backend>(
        &self,
        workers: &impl Inboxes<Attachment<S>>,
        identity: Identity,
        store: &Arc<S>,
        shape: Shape,
    ) -> Result<Device> {
        let id = identity.id;
        let info = self.control.info(id)?;
        let path = format!("/dev/ublkc{id}");
        let file = Arc::new(File::options().read(true).write(true).open(&path).at(|| path)?);
        let (report, queues) = crossbeam_channel::unbounded();
        let mut loads = vec![0; workers.count()];
        for queue in 0..info.nr_hw_queues {
            let mask = self.control.affinity(id, queue)?;
            let is_near =
                |&cpu: &usize| mask.get(cpu / 8).is_some_and(|byte| byte >> (cpu % 8) & 1 != 0);
            let rank =
                |worker: usize| (loads[worker], !workers.cpus_of(worker).iter().any(is_near));
            let best = (0..loads.len()).map(rank).min();
            let fitting =
                Vec::from_iter((0..loads.len()).filter(|&worker| Some(rank(worker)) == best));
            // Different devices take different ones, so that every worker is used.
            let worker = fitting[id as usize % fitting.len()];
            loads[worker] += 1;
            let attachment = Attachment {
                store: store.clone(),
                id,
                file: file.clone(),
                queue,
                depth: info.queue_depth,
                has_partitions: shape.has_partitions,
                report: report.clone(),
            };
            workers.send(worker, attachment);
        }
        drop(report);
        for _ in 0..info.nr_hw_queues {
            queues.recv().map_err(io::Error::other)??;
        }
        Ok(Device { identity, queues })
    }

    /// Whether the kernel may miss the end of a server while every tag of a queue is in use.
    /// The bug was fixed in the kernel release that added resizing.
    pub fn needs_spare_tags(&self) -> bool {
        !self.can_resize
    }

    /// False if the driver cannot resize a live device.
    pub fn resize(&self, device: &Device, size: u64) -> Result<bool> {
        if !self.can_resize(device) {
            return Ok(false);
        }
        self.control.update_size(device.identity.id, size / SECTOR)?;
        Ok(true)
    }

    pub fn can_resize(&self, device: &Device) -> bool {
        let resizing = u64::from(sys::UBLK_F_UPDATE_SIZE);
        self.can_resize && self.info(device.identity).is_some_and(|it| it.flags & resizing != 0)
    }

    /// Pending requests fail and the device's dirty pages are lost, so write those back first.
    pub fn delete(&self, identity: Identity) -> Result<()> {
        let Some(info) = self.info(identity) else { return Ok(()) };
        let is_live = u32::from(info.state) == sys::UBLK_S_DEV_LIVE;
        let lock = is_live.then(|| keep_udev_out(identity));
        let stopped = self.control.stop(identity.id);
        drop(lock);
        let deleted = stopped.and_then(|()| self.control.delete(identity.id));
        deleted.at(|| format!("deleting {}", identity.path().display()))
    }

    pub fn exists(&self, identity: Identity) -> bool {
        self.info(identity).is_some()
    }

    fn info(&self, identity: Identity) -> Option<Info> {
        self.control.info(identity.id).ok().filter(|info| info.ublksrv_flags == identity.tag)
    }

    fn own_devices(&self) -> impl Iterator<Item = Info> {
        let all = control::all_ids().into_iter().filter_map(|id| self.control.info(id).ok());
        all.filter(|info| info.ublksrv_flags >> TAG_BITS == TAG_MARK)
    }

    /// Gives the kernel a moment to notice the servers that have ended. A process id alone proves
    /// nothing, as it may be of another namespace.
    pub fn await_orphans(&self) {
        let deadline = Instant::now() + PROBE_TIMEOUT;
        let is_unnoticed = |info: Info| {
            u32::from(info.state) == sys::UBLK_S_DEV_LIVE && has_ended(info.ublksrv_pid)
        };
        while self.own_devices().any(is_unnoticed) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// zublk's devices whose server is gone.
    pub fn orphans(&self) -> Vec<Identity> {
        self.own_devices()
            .filter(|info| match u32::from(info.state) {
                sys::UBLK_S_DEV_LIVE => false,
                sys::UBLK_S_DEV_DEAD => has_ended(info.ublksrv_pid),
                _ => true,
            })
            .map(|info| Identity { id: info.dev_id, tag: info.ublksrv_flags })
            .collect()
    }
}

fn has_ended(pid: i32) -> bool {
    match std::fs::read_to_string(format!("/proc/{pid}/status")) {
        Ok(status) => status.contains("\nState:\tZ"),
        Err(error) => matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)),
    }
}
