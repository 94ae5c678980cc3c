//! The thread's io_uring.
//!
//! Invariants:
//! - An [`Operation`] borrows its buffer, and does not finish dropping until
//!   the kernel is done with it. Nothing in this crate may leak one.
//! - Entries reach the kernel in batches, at the latest when the executor's turn ends.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use io_uring::{EnterFlags, IoUring, opcode, squeue, types};
use nix::sys::eventfd::EventFd;
use slab::Slab;

use super::executor::Driver;

const ENTRIES: u32 = 512;
const COMPLETIONS: u32 = 8192;
/// The disks would idle while a long turn prepares more transfers than this.
const EARLY_BATCH: usize = 8;
const BELL: u64 = u64::MAX;
const IGNORED: u64 = u64::MAX - 1;

enum State {
    Waiting(Option<Waker>),
    Done(i32),
}

struct Ring {
    ring: IoUring,
    operations: Slab<State>,
    bell: Arc<EventFd>,
    is_bell_armed: bool,
    /// Reads and writes that the kernel has yet to hear of.
    held_transfers: usize,
}

thread_local! {
    static RING: RefCell<Option<Ring>> = const { RefCell::new(None) };
}

fn with_ring<T>(action: impl FnOnce(&mut Ring) -> T) -> T {
    RING.with_borrow_mut(|ring| action(ring.as_mut().expect("this thread has an io_uring")))
}

/// The kernel's `io_uring_getevents_arg`.
#[repr(C)]
#[derive(Default)]
struct WaitArguments {
    signal_mask: u64,
    signal_mask_size: u32,
    padding: u32,
    timeout: u64,
}

impl Ring {
    /// # Safety
    /// What the entry points to must stay valid until it completes.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.turn(Some(Duration::ZERO));
        }
    }

    fn turn(&mut self, limit: Option<Duration>) {
        let pending = self.ring.submission().len() as u32;
        self.held_transfers = 0;
        let timeout = limit.filter(|limit| !limit.is_zero()).map(types::Timespec::from);
        let arguments = WaitArguments {
            timeout: timeout
                .as_ref()
                .map_or(0, |time| std::ptr::from_ref(time).expose_provenance() as u64),
            ..WaitArguments::default()
        };
        let flags = (EnterFlags::GETEVENTS | EnterFlags::EXT_ARG).bits();
        let wanted = u32::from(limit != Some(Duration::ZERO));
        // SAFETY: the arguments have the layout that EXT_ARG asks for, and outlive the call.
        let entered =
            unsafe { self.ring.submitter().enter(pending, wanted, flags, Some(&arguments)) };
        if let Err(error) = entered {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(passing.contains(&error.raw_os_error().unwrap_or(0)), "io_uring: {error}");
        }
        for completion in self.ring.completion() {
            match completion.user_data() {
                IGNORED => {}
                BELL => {
                    self.is_bell_armed = false;
                    // The poll said that this will not block.
                    if completion.result() > 0 {
                        let _ = self.bell.read();
                    }
                }
                key => {
                    let done = State::Done(completion.result());
                    let state = std::mem::replace(&mut self.operations[key as usize], done);
                    if let State::Waiting(Some(waker)) = state {
                        waker.wake();
                    }
                }
            }
        }
    }
}

pub(super) struct RingDriver;

impl RingDriver {
    pub(super) fn new(bell: Arc<EventFd>) -> io::Result<Self> {
        // Deferred work (Linux 6.1) runs completions only when we ask for them.
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .build(ENTRIES)
            .map_err(|error| {
                let text = format!("cannot set up io_uring (Linux 6.1 or later, not disabled by sysctl or seccomp): {error}");
                io::Error::new(error.kind(), text)
            })?;
        RING.set(Some(Ring {
            ring,
            operations: Slab::new(),
            bell,
            is_bell_armed: false,
            held_transfers: 0,
        }));
        Ok(Self)
    }
}

impl Drop for RingDriver {
    fn drop(&mut self) {
        RING.set(None);
    }
}

impl Driver for RingDriver {
    fn now(&self) -> Duration {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // Unlike `Instant`, this clock goes on while the machine sleeps, as another host's does.
        // SAFETY: it writes one `timespec`.
        unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &raw mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    fn unix_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn random(&self) -> u64 {
        // SipHash under keys from the operating system, new for each call.
        RandomState::new().hash_one(())
    }

    fn park(&self, limit: Option<Duration>) {
        with_ring(|ring| {
            let mut limit = limit;
            if !std::mem::replace(&mut ring.is_bell_armed, true) {
                let poll =
                    opcode::PollAdd::new(types::Fd(ring.bell.as_raw_fd()), libc::POLLIN as u32);
                if ring.ring.submission().is_full() {
                    // Making room delivers completions, whose tasks must not wait.
                    limit = Some(Duration::ZERO);
                }
                // SAFETY: a poll points to no memory.
                unsafe { ring.push(&poll.build().user_data(BELL)) };
            }
            ring.turn(limit);
        });
    }
}

/// One entry in the ring. It is under way from the moment that it is made,
/// whether or not it is polled, and gives the kernel's result.
#[must_use]
pub struct Operation<'a> {
    key: Option<usize>,
    borrows: PhantomData<(&'a mut [u8], *const ())>,
}

/// # Safety
/// What the entry points to must stay valid for `'a`, and the entry must give
/// exactly one completion.
pub unsafe fn submit<'a>(entry: squeue::Entry) -> Operation<'a> {
    with_ring(|ring| {
        let key = ring.operations.insert(State::Waiting(None));
        // SAFETY: the caller's promise, and dropping the operation waits for it.
        unsafe { ring.push(&entry.user_data(key as u64)) };
        Operation { key: Some(key), borrows: PhantomData }
    })
}

impl Future for Operation<'_> {
    type Output = io::Result<usize>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let key = self.key.expect("an operation completes once");
        with_ring(|ring| match &mut ring.operations[key] {
            State::Waiting(Some(waker)) if waker.will_wake(context.waker()) => Poll::Pending,
            State::Waiting(waker) => {
                *waker = Some(context.waker().clone());
                Poll::Pending
            }
            &mut State::Done(result) => {
                ring.operations.remove(key);
                self.key = None;
                Poll::Ready(
                    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)),
                )
            }
        })
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        with_ring(|ring| {
            if matches!(ring.operations[key], State::Waiting(_)) {
                let cancel = opcode::AsyncCancel::new(key as u64).build().user_data(IGNORED);
                // SAFETY: a cancellation points to no memory.
                unsafe { ring.push(&cancel) };
            }
            while matches!(ring.operations[key], State::Waiting(_)) {
                ring.turn(None);
            }
            ring.operations.remove(key);
        });
    }
}

fn descriptor(file: BorrowedFd<'_>) -> types::Fd {
    types::Fd(file.as_raw_fd())
}

/// Longer transfers come back short, which callers handle in any case.
fn clamp(length: usize) -> u32 {
    length.min(1 << 30) as u32
}

/// # Safety
/// As for [`submit`].
unsafe fn submit_transfer<'a>(entry: squeue::Entry) -> Operation<'a> {
    // SAFETY: the caller's promise.
    let operation = unsafe { submit(entry) };
    with_ring(|ring| {
        ring.held_transfers = (ring.held_transfers + 1) % EARLY_BATCH;
        if ring.held_transfers == 0 {
            // Entries that the kernel turns down stay, for the end of the turn.
            let _ = ring.ring.submit();
        }
    });
    operation
}

pub fn read<'a>(file: BorrowedFd<'a>, offset: u64, out: &'a mut [u8]) -> Operation<'a> {
    let entry = opcode::Read::new(descriptor(file), out.as_mut_ptr(), clamp(out.len()));
    // SAFETY: the operation borrows the buffer.
    unsafe { submit_transfer(entry.offset(offset).build()) }
}

pub fn write<'a>(file: BorrowedFd<'a>, offset: u64, data: &'a [u8]) -> Operation<'a> {
    let entry = opcode::Write::new(descriptor(file), data.as_ptr(), clamp(data.len()));
    // SAFETY: the operation borrows the buffer.
    unsafe { submit_transfer(entry.offset(offset).build()) }
}

pub fn sync_data(file: BorrowedFd<'_>) -> Operation<'_> {
    let entry = opcode::Fsync::new(descriptor(file)).flags(types::FsyncFlags::DATASYNC);
    // SAFETY: it points to no memory.
    unsafe { submit(entry.build()) }
}
