//! Properties of the calling thread.
#![allow(unsafe_code)]

use std::io;
use std::sync::Once;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

const PR_SET_IO_FLUSHER: libc::c_int = 57;
const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
const CAP_SYS_ADMIN: u32 = 21;

/// Keeps this thread's allocations from waiting for writeback, which may be waiting for this
/// thread. Call it on every thread that volume I/O depends on.
pub fn become_io_flusher() {
    let [on, unused]: [libc::c_ulong; 2] = [1, 0];
    // SAFETY: this option takes no pointers.
    let result = unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) };
    if let Err(error) = Errno::result(result) {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            log::warn!(
                "cannot set PR_SET_IO_FLUSHER, which needs CAP_SYS_RESOURCE ({error}); \
                 a file system on a volume may deadlock when memory runs short"
            );
        });
    }
}

pub fn pin(cpus: &[usize]) -> io::Result<()> {
    let mut only = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| only.set(cpu))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &only)?)
}

/// The effective, permitted and inheritable sets: capabilities 0 to 31, then 32 to 63.
type Capabilities = [[u32; 3]; 2];

fn exchange_capabilities(call: libc::c_long, sets: &mut Capabilities) -> io::Result<()> {
    let mut header = [CAPABILITY_VERSION_3, 0];
    // SAFETY: both arrays have the layout that version 3 of capget and capset takes.
    Errno::result(unsafe { libc::syscall(call, header.as_mut_ptr(), sets.as_mut_ptr()) })?;
    Ok(())
}

/// While it lives, this thread does without CAP_SYS_ADMIN.
pub struct Unprivileged(Capabilities);

impl Unprivileged {
    pub fn begin() -> io::Result<Self> {
        let mut before = Capabilities::default();
        exchange_capabilities(libc::SYS_capget, &mut before)?;
        let mut lowered = before;
        lowered[0][0] &= !(1 << CAP_SYS_ADMIN);
        exchange_capabilities(libc::SYS_capset, &mut lowered)?;
        Ok(Self(before))
    }
}

impl Drop for Unprivileged {
    fn drop(&mut self) {
        if let Err(error) = exchange_capabilities(libc::SYS_capset, &mut self.0) {
            log::error!("cannot take CAP_SYS_ADMIN back, so new devices lack partitions: {error}");
        }
    }
}
