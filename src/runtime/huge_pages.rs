//! A few buffers' worth of memory in huge pages, which all threads share.
//!
//! A disk takes only 128 or so scattered pages in one request, and so needs several requests for each
//! MiB of an ordinary buffer. The kernel may have to compact memory for a huge page, so each is made
//! once and kept.
#![allow(unsafe_code)]

use bytes::BytesMut;
use nix::sys::prctl::{get_thp_disable, set_thp_disable};
use parking_lot::Mutex;

pub const SIZE: usize = 2 << 20;
/// The largest ordinary page of any machine.
const LARGEST_PAGE: usize = 64 << 10;
/// Two writers can each fill one while two more are written.
const MOST: usize = 6;

struct Pages {
    idle: Vec<BytesMut>,
    made: usize,
}

static PAGES: Mutex<Pages> = Mutex::new(Pages { idle: Vec::new(), made: 0 });

/// `None` if all are in use. The memory is in ordinary pages if the kernel had no huge one.
pub fn take() -> Option<BytesMut> {
    let mut pages = PAGES.lock();
    pages.idle.pop().or_else(|| {
        (pages.made < MOST).then(|| {
            pages.made += 1;
            make()
        })
    })
}

pub fn give_back(memory: BytesMut) {
    PAGES.lock().idle.push(memory);
}

/// A page that does not count among the shared ones.
pub fn make() -> BytesMut {
    /// The setting that this changes is the whole process's.
    static SETTING: Mutex<()> = Mutex::new(());
    let mut wider = BytesMut::with_capacity(2 * SIZE);
    let spare = wider.spare_capacity_mut();
    let skipped = spare.as_ptr().addr().wrapping_neg() % LARGEST_PAGE;
    let pages = &mut spare[skipped..][..2 * SIZE - LARGEST_PAGE];
    // Half of it is never used, and must not stay resident.
    // SAFETY: these are whole pages of our own, which hold nothing yet.
    unsafe { libc::madvise(pages.as_mut_ptr().cast(), pages.len(), libc::MADV_DONTNEED) };
    let mut memory = wider.split_off(wider.as_ptr().addr().wrapping_neg() % SIZE);
    memory.resize(SIZE, 0);
    let _alone = SETTING.lock();
    // mimalloc turns huge pages off, and that holds for this advice too.
    let were_off = get_thp_disable().unwrap_or(false);
    let _ = set_thp_disable(false);
    // SAFETY: this advice leaves the contents as they are.
    unsafe { libc::madvise(memory.as_mut_ptr().cast(), SIZE, libc::MADV_COLLAPSE) };
    let _ = set_thp_disable(were_off);
    memory
}
