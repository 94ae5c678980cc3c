//! Keys in the kernel's keyring, where they outlive a process but not the machine, and are never
//! swapped out; and keeping a process that has keys out of core dumps and swap.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io;

use libc::{KEY_SPEC_THREAD_KEYRING, KEY_SPEC_USER_KEYRING, c_long};
use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use zeroize::Zeroizing;

/// The kernel takes at most 32,767 bytes for a key, so a keyring holds them in numbered parts.
const PART: usize = 32_000;
/// Everything for the possessor and the owner, and nothing for others. A service does not possess its
/// user's keyring.
const PERMISSIONS: c_long = 0x3f3f_0000;
const OWN: c_long = KEY_SPEC_THREAD_KEYRING as c_long;
const USERS: c_long = KEY_SPEC_USER_KEYRING as c_long;

/// For the operations that take only numbers.
fn control(operation: u32, first: c_long, second: c_long) -> nix::Result<()> {
    // SAFETY: none of them takes a pointer.
    Errno::result(unsafe { libc::syscall(libc::SYS_keyctl, operation, first, second) }).map(drop)
}

fn add(keyring: c_long, kind: &CStr, name: &CStr, payload: &[u8]) -> nix::Result<c_long> {
    let start = if payload.is_empty() { std::ptr::null() } else { payload.as_ptr() };
    // SAFETY: it reads two C strings and the payload.
    let id = Errno::result(unsafe {
        libc::syscall(
            libc::SYS_add_key,
            kind.as_ptr(),
            name.as_ptr(),
            start,
            payload.len(),
            keyring,
        )
    })?;
    control(libc::KEYCTL_SETPERM, id, PERMISSIONS).map(|()| id)
}

fn search(keyring: c_long, kind: &CStr, name: &CStr) -> Option<c_long> {
    // SAFETY: it reads two C strings.
    let id = unsafe {
        libc::syscall(
            libc::SYS_keyctl,
            libc::KEYCTL_SEARCH,
            keyring,
            kind.as_ptr(),
            name.as_ptr(),
            0,
        )
    };
    (id > 0).then_some(id)
}

/// Replaces what is kept under `name`, all at once. No bytes remove it.
pub fn keep(name: &str, bytes: &[u8]) -> io::Result<()> {
    let name = CString::new(name)?;
    let old = search(USERS, c"keyring", &name);
    let fill = |new| {
        for (number, part) in bytes.chunks(PART).enumerate() {
            add(new, c"user", &CString::new(number.to_string())?, part)?;
        }
        // It displaces the one of the same name.
        io::Result::Ok(control(libc::KEYCTL_LINK, new, USERS)?)
    };
    let kept = match bytes {
        [] => Ok(()),
        _ => add(OWN, c"keyring", &name, &[]).map_err(io::Error::from).and_then(|new| {
            let filled = fill(new);
            filled.and(control(libc::KEYCTL_UNLINK, new, OWN).map_err(io::Error::from))
        }),
    };
    // Even after a failure, since it may have a key that has been unloaded. The kernel may have
    // collected it already.
    match old.map(|old| control(libc::KEYCTL_INVALIDATE, old, 0)) {
        Some(Err(errno)) if bytes.is_empty() => Err(errno.into()),
        _ => kept,
    }
}

pub fn kept(name: &str) -> Option<Zeroizing<Vec<u8>>> {
    let keyring = search(USERS, c"keyring", &CString::new(name).ok()?)?;
    let part = |number: usize| search(keyring, c"user", &CString::new(number.to_string()).ok()?);
    let parts = Vec::from_iter((0..).map_while(part));
    let (mut bytes, mut length) = (Zeroizing::new(vec![0; parts.len() * PART]), 0);
    for id in parts {
        let out = &mut bytes[length..][..PART];
        // SAFETY: it writes at most `PART` bytes to `out`.
        let read = unsafe {
            libc::syscall(libc::SYS_keyctl, libc::KEYCTL_READ, id, out.as_mut_ptr(), PART)
        };
        length += usize::try_from(read).ok().filter(|&read| read <= PART)?;
    }
    bytes.truncate(length);
    Some(bytes)
}

/// Keeps this process from dumping core, and from being read by others that lack `CAP_SYS_PTRACE`.
pub fn forbid_dumps() {
    // Neither can fail with these arguments.
    let _ = nix::sys::prctl::set_dumpable(false);
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
}

/// Locks all of the process's memory, now and from now on, as it is first used.
pub fn lock_memory() -> io::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    setrlimit(Resource::RLIMIT_MEMLOCK, most, most)?;
    // Under a limit, allocations would start to fail once it was reached.
    if most != RLIM_INFINITY && !nix::unistd::geteuid().is_root() {
        return Err(io::Error::other("RLIMIT_MEMLOCK is not unlimited"));
    }
    let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    Ok(mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault)?)
}

pub fn has_swap() -> bool {
    std::fs::read_to_string("/proc/swaps").is_ok_and(|table| table.lines().count() > 1)
}
