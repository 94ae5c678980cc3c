//! Commands to /dev/ublk-control.
//!
//! They are made from `libublk::sys` rather than with libublk's `UblkCtrl`,
//! which belongs to one thread, takes EBUSY for success, keeps files of its own
//! under /run, and starts only devices whose queues it runs itself.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use io_uring::{IoUring, opcode, squeue, types};
use libublk::sys;

const PATH: &str = "/dev/ublk-control";

pub type Info = sys::ublksrv_ctrl_dev_info;
/// A bit for each CPU.
pub type CpuMask = [u8; 1024];

/// # Safety
/// Any bytes must make a valid value, for the kernel writes to it.
unsafe trait Plain {}
// SAFETY: it has no bytes.
unsafe impl Plain for () {}
// SAFETY: an integer.
unsafe impl Plain for u64 {}
// SAFETY: integers.
unsafe impl Plain for CpuMask {}
// SAFETY: a C struct of integers.
unsafe impl Plain for Info {}
// SAFETY: a C struct of integers.
unsafe impl Plain for sys::ublk_params {}

thread_local! {
    /// Control commands are too long for the entries of the runtime's ring.
    static RING: RefCell<Option<IoUring<squeue::Entry128>>> = const { RefCell::new(None) };
}

/// Usable from any thread. Each call blocks until the driver is done.
#[derive(Clone)]
pub struct Control(Arc<File>);

impl Control {
    pub fn open() -> io::Result<Self> {
        Ok(Self(Arc::new(File::options().read(true).write(true).open(PATH)?)))
    }

    fn call<T: Plain>(&self, operation: u32, id: u32, data: u64, buffer: &mut T) -> io::Result<()> {
        let length = size_of::<T>() as u16;
        let address = if length == 0 { 0 } else { std::ptr::from_mut(buffer).expose_provenance() };
        // The fields of `ublksrv_ctrl_cmd`; the queue is "none".
        let mut command = [0; 80];
        command[..4].copy_from_slice(&id.to_ne_bytes());
        command[4..6].copy_from_slice(&u16::MAX.to_ne_bytes());
        command[6..8].copy_from_slice(&length.to_ne_bytes());
        command[8..16].copy_from_slice(&(address as u64).to_ne_bytes());
        command[16..24].copy_from_slice(&data.to_ne_bytes());
        let entry = opcode::UringCmd80::new(types::Fd(self.0.as_raw_fd()), operation).cmd(command);
        RING.with_borrow_mut(|ring| {
            let ring = match ring {
                Some(ring) => ring,
                None => ring.insert(IoUring::builder().build(2)?),
            };
            // SAFETY: the buffer is borrowed until the completion below has come.
            unsafe { ring.submission().push(&entry.build()) }.map_err(io::Error::other)?;
            loop {
                if let Err(error) = ring.submit_and_wait(1) {
                    let passing = [libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
                    assert!(
                        passing.contains(&error.raw_os_error().unwrap_or(0)),
                        "io_uring: {error}"
                    );
                }
                match ring.completion().next().map(|completion| completion.result()) {
                    Some(0..) => return Ok(()),
                    Some(errno) => return Err(io::Error::from_raw_os_error(-errno)),
                    None => {}
                }
            }
        })
    }

    pub fn features(&self) -> io::Result<u64> {
        let mut features = 0;
        self.call(sys::UBLK_U_CMD_GET_FEATURES, u32::MAX, 0, &mut features)?;
        Ok(features)
    }

    /// The driver picks the id, and may lower the number of queues.
    pub fn add(&self, wanted: Info) -> io::Result<Info> {
        let mut info = Info { dev_id: u32::MAX, ..wanted };
        self.call(sys::UBLK_U_CMD_ADD_DEV, u32::MAX, 0, &mut info)?;
        Ok(info)
    }

    pub fn info(&self, id: u32) -> io::Result<Info> {
        let mut info = Info::default();
        self.call(sys::UBLK_U_CMD_GET_DEV_INFO, id, 0, &mut info)?;
        Ok(info)
    }

    /// The CPUs whose requests go to a queue.
    pub fn affinity(&self, id: u32, queue: u16) -> io::Result<CpuMask> {
        let mut mask = [0; _];
        self.call(sys::UBLK_U_CMD_GET_QUEUE_AFFINITY, id, queue.into(), &mut mask)?;
        Ok(mask)
    }

    pub fn set_parameters(&self, id: u32, mut parameters: sys::ublk_params) -> io::Result<()> {
        parameters.len = size_of_val(&parameters) as u32;
        self.call(sys::UBLK_U_CMD_SET_PARAMS, id, 0, &mut parameters)
    }

    /// Waits until every tag has been fetched, then reads the partition table.
    pub fn start(&self, id: u32) -> io::Result<()> {
        self.call(sys::UBLK_U_CMD_START_DEV, id, std::process::id().into(), &mut ())
    }

    /// Gives EBUSY until the kernel has finished with the old server.
    pub fn begin_recovery(&self, id: u32) -> io::Result<()> {
        self.call(sys::UBLK_U_CMD_START_USER_RECOVERY, id, 0, &mut ())
    }

    pub fn end_recovery(&self, id: u32) -> io::Result<()> {
        self.call(sys::UBLK_U_CMD_END_USER_RECOVERY, id, std::process::id().into(), &mut ())
    }

    pub fn update_size(&self, id: u32, sectors: u64) -> io::Result<()> {
        self.call(sys::UBLK_U_CMD_UPDATE_SIZE, id, sectors, &mut ())
    }

    /// Removes the block device and ends the fetches. Dirty pages fail to be written.
    pub fn stop(&self, id: u32) -> io::Result<()> {
        self.call(sys::UBLK_U_CMD_STOP_DEV, id, 0, &mut ())
    }

    /// Does not wait for those who still hold the stopped device open.
    pub fn delete(&self, id: u32) -> io::Result<()> {
        let Err(error) = self.call(sys::UBLK_U_CMD_DEL_DEV_ASYNC, id, 0, &mut ()) else {
            return Ok(());
        };
        if error.raw_os_error() == Some(libc::ENODEV) {
            return Err(error);
        }
        // Older drivers can only delete and then wait, so the waiting is left to a thread.
        let (control, (report, outcome)) = (self.clone(), crossbeam_channel::bounded(1));
        std::thread::Builder::new()
            .spawn(move || report.send(control.call(sys::UBLK_U_CMD_DEL_DEV, id, 0, &mut ())))?;
        outcome.recv_timeout(std::time::Duration::from_secs(2)).unwrap_or(Ok(()))
    }
}

/// The ids of all ublk devices, whoever serves them.
pub fn all_ids() -> Vec<u32> {
    let entries = fs::read_dir("/sys/class/ublk-char").into_iter().flatten().flatten();
    let mut ids: Vec<u32> = entries
        .filter_map(|entry| entry.file_name().to_str()?.strip_prefix("ublkc")?.parse().ok())
        .collect();
    ids.sort_unstable();
    ids
}
