//! The heap's pages: when they return to the kernel, and which are huge.
#![allow(unsafe_code)]

use nix::sys::prctl::{get_thp_disable, set_thp_disable};

pub(super) const HUGE_PAGE: usize = 2 << 20;

/// mimalloc multiplies it by four for whole pages.
const PURGE_DELAY_MILLISECONDS: std::ffi::c_long = 15_000;

/// Each commit frees what the next one needs again, so a busy server keeps its free memory. With
/// the default delay, it would fault all of that in anew every few seconds.
pub fn keep_free_memory() {
    mimalloc::option_set(mimalloc::sys::mi_option_purge_delay, PURGE_DELAY_MILLISECONDS);
}

/// Moves whole huge pages' worth of memory into huge pages, if the kernel has any to spare.
pub(super) fn make_huge(bytes: &mut [u8]) {
    static SWITCH: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _alone = SWITCH.lock();
    // mimalloc turns them off for the whole process, and that holds for this advice too.
    let was_off = get_thp_disable().unwrap_or(false);
    let _ = set_thp_disable(false);
    // SAFETY: this advice leaves the contents as they are.
    unsafe { libc::madvise(bytes.as_mut_ptr().cast(), bytes.len(), libc::MADV_COLLAPSE) };
    let _ = set_thp_disable(was_off);
}
