//! Starting, setting up and watching a server's process.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Gives the child a session of its own, and none of our descriptors but the
/// standard three: any of them might be a volume's device or keep it mounted.
pub fn detach(command: &mut Command) {
    let prepare = || {
        nix::unistd::setsid()?;
        // SAFETY: it only marks descriptors, so that exec closes them.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC)
        })?;
        Ok(())
    };
    // SAFETY: between fork and exec it makes two system calls and nothing else.
    unsafe { command.current_dir("/").pre_exec(prepare) };
}

/// Where this program is installed. An upgrade may have put another there since it started.
pub fn own_program() -> io::Result<PathBuf> {
    let path = std::env::current_exe()?;
    let bytes = path.as_os_str().as_bytes();
    Ok(OsStr::from_bytes(bytes.strip_suffix(b" (deleted)").unwrap_or(bytes)).into())
}

/// Takes a descriptor that this program was started with. Call it before any file is opened.
pub fn inherit(descriptor: RawFd) -> Option<OwnedFd> {
    // SAFETY: it takes no pointers.
    let flags = unsafe { libc::fcntl(descriptor, libc::F_GETFD) };
    // Every descriptor that this program opens is close-on-exec, so one without that flag is
    // inherited and has no owner yet.
    if descriptor <= libc::STDERR_FILENO || flags != 0 {
        return None;
    }
    // SAFETY: as above, and the flag keeps it from being taken twice.
    unsafe {
        libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
        Some(OwnedFd::from_raw_fd(descriptor))
    }
}

/// A process that need not be our child.
pub struct Watched(OwnedFd);

impl Watched {
    pub fn new(pid: i32) -> io::Result<Self> {
        // SAFETY: it takes no pointers.
        let descriptor = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor as i32) }))
    }

    pub fn ends_within(&self, limit: Duration) -> bool {
        let limit = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
        loop {
            match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], limit) {
                Err(Errno::EINTR) => {}
                ready => return ready == Ok(1),
            }
        }
    }
}
