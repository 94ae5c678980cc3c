//! A huge page that is registered with the thread's ring, and lent out in pieces.
//!
//! The kernel then need not find and pin the pages of each read. A piece whose write is abandoned never
//! returns; ordinary buffers stand in for it.
//!
//! Invariant: the page's memory lives as long as the thread, and its pieces return to no other. So an
//! address in its range is always the registered memory.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::BytesMut;

use super::{huge_pages, ring};

pub const PIECE: usize = 512 << 10;
/// Threads that may have a page at a time: as many as serve one device.
const MOST: usize = 8;
const CAP_IPC_LOCK: u32 = 14;

static PAGES: AtomicUsize = AtomicUsize::new(0);

struct Page {
    /// It is empty, and keeps the allocation alive whatever becomes of the pieces.
    _whole: BytesMut,
    addresses: Range<usize>,
    idle: Vec<BytesMut>,
}

impl Drop for Page {
    fn drop(&mut self) {
        PAGES.fetch_sub(1, Relaxed);
    }
}

thread_local! {
    static PAGE: RefCell<Option<Page>> = const { RefCell::new(None) };
}

/// Otherwise the pages would use up the limit on locked memory, which later rings need.
static IS_EXEMPT: LazyLock<bool> = LazyLock::new(|| {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let bits = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    bits.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok())
        .is_some_and(|bits| bits >> CAP_IPC_LOCK & 1 != 0)
});

fn make() -> Option<Page> {
    PAGES.fetch_update(Relaxed, Relaxed, |pages| (pages < MOST).then_some(pages + 1)).ok()?;
    let mut memory = huge_pages::make();
    let start = memory.as_ptr().addr();
    let idle = Vec::from_iter((0..huge_pages::SIZE / PIECE).map(|_| memory.split_to(PIECE)));
    Some(Page { _whole: memory, addresses: start..start + huge_pages::SIZE, idle })
}

/// `None` if all are in use, or the thread has no ring.
pub fn take() -> Option<BytesMut> {
    PAGE.with_borrow_mut(|page| {
        if page.is_none() && ring::exists() {
            *page = make();
            let addresses = page.as_ref()?.addresses.clone();
            if *IS_EXEMPT {
                // SAFETY: the page is kept until the thread ends.
                unsafe { ring::register(addresses) };
            }
        }
        page.as_mut()?.idle.pop()
    })
}

pub fn give_back(piece: BytesMut) {
    let _ = PAGE.try_with(|page| {
        if let Some(page) = &mut *page.borrow_mut()
            && page.addresses.contains(&piece.as_ptr().addr())
        {
            page.idle.push(piece);
        }
    });
}
