//! The thread's io_uring.
//!
//! Invariants:
//! - The kernel writes only to memory that the owner of the [`Operation`] owns too, so a future that
//!   is leaked leaks that memory with it. Borrowed memory is only ever read by the kernel: a leaked
//!   write may store or send any bytes, but cannot harm the process's memory.
//! - An operation that outlives its ring ends the process when it is used or dropped.
//! - Dropping an operation blocks until the kernel is done with it. The exceptions are
//!   [`abandon`] and a [`Group`], which instead keep the buffer from being reused.
//! - Entries reach the kernel in batches, at the latest when the executor's turn ends.
#![allow(unsafe_code)]

mod group;

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use io_uring::{EnterFlags, IoUring, opcode, squeue, types};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use slab::Slab;

pub use self::group::{Completion, Group};
use self::group::{GroupState, IN_GROUP};
use super::executor::Driver;
use super::pinned::PinnedRange;

const ENTRIES: u32 = 512;
/// Size of the completion queue. The kernel keeps any excess on an overflow list.
const COMPLETIONS: u32 = 2048;
/// What a ring counts against `RLIMIT_MEMLOCK`, from Linux 6.14 on.
pub const LOCKED_BYTES: u64 = 72 << 10;
/// After a completion, the thread waits this long inside the ring, which counts as iowait.
const BUSY_WAIT: Duration = Duration::from_millis(10);
/// A pause in polling that is this long was another thread's time slice.
const SLICE: Duration = Duration::from_micros(700);
/// Submit early once this many transfers are queued, so the disks do not idle during a long turn.
const EARLY_BATCH: usize = 8;
const WAKEUP: u64 = u64::MAX;
const IGNORED: u64 = u64::MAX - 1;
const TICK: u64 = u64::MAX - 2;
static TICK_LENGTH: types::Timespec = types::Timespec::new().sec(1);
/// An operation that has seen two ticks has been in flight for at least one full tick interval.
const LATE_TICKS: u8 = 2;

/// Whatever has to outlive an abandoned operation.
pub type Keep = Arc<dyn Any + Send + Sync>;

enum State {
    Waiting(Option<Waker>),
    Done(i32),
    Abandoned { _pinned: Option<PinnedRange>, _keep: Keep },
}

struct Slot {
    state: State,
    /// The address of a read's or write's buffer.
    address: Option<usize>,
    /// Only file I/O can be abandoned.
    is_file_io: bool,
    /// Timer ticks since `is_late` was first called on this operation.
    ticks: Option<u8>,
}

struct Ring {
    ring: IoUring,
    operations: Slab<Slot>,
    groups: Slab<GroupState>,
    wakeup: Arc<EventFd>,
    is_wakeup_armed: bool,
    /// The kernel signals it while the thread sleeps outside the ring.
    alarm: EventFd,
    /// Something has completed since the last wait began.
    is_busy: bool,
    /// Reads and writes that are queued but not yet submitted.
    held_transfers: usize,
    /// One timer serves all the operations that may become late.
    is_tick_wanted: bool,
    is_tick_armed: bool,
    /// Late operations may be occupying all of the kernel's worker threads.
    needs_workers: bool,
    /// The kernel's original limit on worker threads, saved when we first raise it.
    usual_workers: Option<u32>,
    /// How many times the next wait looks for a completion before it sleeps.
    polls: u32,
    polled: Polled,
    /// The addresses of its registered buffer.
    registered: Range<usize>,
}

/// What polling has cost.
#[derive(Clone, Copy, Default)]
pub struct Polled {
    pub was_in_vain: bool,
    /// Time for which another thread had the CPU.
    pub lost: Duration,
}

thread_local! {
    static RING: RefCell<Option<Ring>> = const { RefCell::new(None) };
    /// How many rings this thread has dropped.
    static GENERATION: Cell<u32> = const { Cell::new(0) };
    static ABANDONING: RefCell<Option<Keep>> = const { RefCell::new(None) };
}

fn with_ring<T>(action: impl FnOnce(&mut Ring) -> T) -> T {
    RING.with_borrow_mut(|ring| action(ring.as_mut().expect("this thread has an io_uring")))
}

fn check_generation(generation: u32) {
    // Unwinding would free a buffer that the kernel may still write to.
    if generation != GENERATION.get() {
        log::error!("an operation has outlived its io_uring");
        std::process::abort();
    }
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

    fn cancel(&mut self, key: usize) {
        if matches!(self.operations[key].state, State::Waiting(_)) {
            let cancel = opcode::AsyncCancel::new(key as u64).build().user_data(IGNORED);
            // SAFETY: a cancellation points to no memory.
            unsafe { self.push(&cancel) };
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
        let mut has_ticked = false;
        for completion in self.ring.completion() {
            self.is_busy |= completion.user_data() != TICK;
            match completion.user_data() {
                IGNORED => {}
                TICK => has_ticked = true,
                WAKEUP => {
                    self.is_wakeup_armed = false;
                    // The poll said that this will not block.
                    if completion.result() > 0 {
                        let _ = self.wakeup.read();
                    }
                }
                data @ IN_GROUP.. => group::complete(&mut self.groups, data, completion.result()),
                key => {
                    let done = State::Done(completion.result());
                    match std::mem::replace(&mut self.operations[key as usize].state, done) {
                        State::Waiting(Some(waker)) => waker.wake(),
                        State::Abandoned { .. } => drop(self.operations.remove(key as usize)),
                        _ => {}
                    }
                }
            }
        }
        if has_ticked {
            self.tick();
        }
    }

    /// Submits, and looks for a completion, which it leaves for the next turn. Returns what is left
    /// of `limit`.
    fn poll(&mut self, times: u32, limit: Option<Duration>) -> Option<Duration> {
        let _ = self.ring.submit();
        let (start, mut spent) = (Instant::now(), Duration::ZERO);
        for left in (0..times).rev() {
            let has_work = self.ring.submission().taskrun();
            if has_work || !self.ring.completion().is_empty() || limit.is_some_and(|it| it <= spent)
            {
                break;
            }
            std::thread::yield_now();
            let pause = start.elapsed() - spent;
            spent += pause;
            if pause >= SLICE {
                self.polled.lost += pause;
                break;
            }
            self.polled.was_in_vain |= left == 0;
        }
        limit.map(|limit| limit.saturating_sub(spent))
    }

    /// The kernel counts a thread that waits in its ring as waiting for I/O if any operation is
    /// under way, and an idle ublk tag or socket is one. So an idle thread waits outside.
    fn wait(&mut self, mut limit: Option<Duration>) {
        if self.polls > 0 && limit != Some(Duration::ZERO) {
            let times = std::mem::take(&mut self.polls);
            limit = self.poll(times, limit);
        }
        if limit == Some(Duration::ZERO) {
            return self.turn(limit);
        }
        if std::mem::take(&mut self.is_busy)
            || self.ring.submitter().register_eventfd(self.alarm.as_raw_fd()).is_err()
        {
            return self.turn(Some(limit.map_or(BUSY_WAIT, |limit| limit.min(BUSY_WAIT))));
        }
        let was_tick_armed = self.is_tick_armed;
        self.turn(Some(Duration::ZERO));
        if !self.is_busy
            && self.is_tick_armed == was_tick_armed
            && self.ring.submission().is_empty()
        {
            // SAFETY: `self` owns the ring.
            let ring = unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) };
            // The ring's descriptor reports work that is ready now, and the eventfd reports later
            // work. But if another eventfd has caused that, the kernel first waits for an RCU grace
            // period, which takes milliseconds. So we watch for other threads' wake-ups ourselves.
            let mut watched = [ring, self.alarm.as_fd(), self.wakeup.as_fd()]
                .map(|it| PollFd::new(it, PollFlags::POLLIN));
            let _ = ppoll(&mut watched, limit.map(Into::into), None);
        }
        let _ = self.ring.submitter().unregister_eventfd();
        let _ = self.alarm.read();
        self.turn(Some(Duration::ZERO));
    }

    /// Wakes the tasks whose operations have become late.
    fn tick(&mut self) {
        self.is_tick_armed = false;
        self.tick_groups();
        for (_, slot) in &mut self.operations {
            let (State::Waiting(waker), Some(ticks)) = (&slot.state, &mut slot.ticks) else {
                continue;
            };
            self.is_tick_wanted = true;
            *ticks = ticks.saturating_add(1);
            self.needs_workers |= *ticks >= LATE_TICKS;
            if *ticks == LATE_TICKS {
                waker.iter().for_each(Waker::wake_by_ref);
            }
        }
    }

    /// Raises the limit on kernel worker threads. Flushes and most file I/O share a few of them,
    /// and one hung member can occupy them all.
    fn add_workers(&mut self) {
        let set = |limit| {
            // A limit of zero leaves that limit unchanged. The call returns the old limits in
            // place.
            let mut limits = [limit, 0];
            self.ring.submitter().register_iowq_max_workers(&mut limits).map(|()| limits[0])
        };
        let Some(usual) = self.usual_workers.or_else(|| set(0).ok()) else { return };
        let _ =
            set(usual.saturating_add((self.operations.len() + self.entries_in_groups()) as u32));
        self.usual_workers = Some(usual);
        // The kernel starts a worker for queued work only when new work arrives, so send a no-op.
        let nudge = opcode::Nop::new().build().flags(squeue::Flags::ASYNC).user_data(IGNORED);
        // SAFETY: it points to no memory.
        unsafe { self.push(&nudge) };
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Only abandoned operations are left. Leak them, since we cannot learn when they complete.
        self.operations.drain().for_each(std::mem::forget);
        self.groups.drain().for_each(std::mem::forget);
        GENERATION.set(GENERATION.get() + 1);
    }
}

pub(super) struct RingDriver;

impl RingDriver {
    pub(super) fn new(wakeup: Arc<EventFd>) -> io::Result<Self> {
        // Deferred work (Linux 6.1) runs completions only when we ask for them.
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(ENTRIES)
            .map_err(|error| {
                let text = format!("cannot set up io_uring (Linux 6.1 or later, not disabled by sysctl or seccomp): {error}");
                io::Error::new(error.kind(), text)
            })?;
        RING.set(Some(Ring {
            ring,
            operations: Slab::new(),
            groups: Slab::new(),
            wakeup,
            is_wakeup_armed: false,
            alarm: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            is_busy: false,
            held_transfers: 0,
            is_tick_wanted: false,
            is_tick_armed: false,
            needs_workers: false,
            usual_workers: None,
            polls: 0,
            polled: Polled::default(),
            registered: 0..0,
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
        // SipHash under a key that each thread draws once, and changes with each call.
        RandomState::new().hash_one(())
    }

    fn park(&self, limit: Option<Duration>) {
        with_ring(|ring| {
            // Making room for the three entries below delivers completions, whose tasks must not wait.
            let is_full = ring.ring.submission().len() + 3 > ENTRIES as usize;
            let limit = if is_full { Some(Duration::ZERO) } else { limit };
            if !ring.is_tick_armed && std::mem::take(&mut ring.is_tick_wanted) {
                ring.is_tick_armed = true;
                let tick = opcode::Timeout::new(&raw const TICK_LENGTH);
                // SAFETY: it points to a static.
                unsafe { ring.push(&tick.build().user_data(TICK)) };
            }
            if std::mem::take(&mut ring.needs_workers) {
                ring.add_workers();
            }
            if !std::mem::replace(&mut ring.is_wakeup_armed, true) {
                let poll =
                    opcode::PollAdd::new(types::Fd(ring.wakeup.as_raw_fd()), libc::POLLIN as u32);
                // SAFETY: a poll points to no memory.
                unsafe { ring.push(&poll.build().user_data(WAKEUP)) };
            }
            ring.wait(limit);
        });
    }
}

pub(super) fn exists() -> bool {
    RING.with_borrow(Option::is_some)
}

/// Registers memory as buffer 0, unless the limit on locked memory forbids that.
///
/// # Safety
/// The memory must stay allocated for as long as the thread runs tasks.
pub(super) unsafe fn register(addresses: Range<usize>) {
    let iov_base = std::ptr::without_provenance_mut(addresses.start);
    let memory = [libc::iovec { iov_base, iov_len: addresses.len() }];
    with_ring(|ring| {
        // SAFETY: the caller's promise.
        if unsafe { ring.ring.submitter().register_buffers(&memory) }.is_ok() {
            ring.registered = addresses;
        }
    });
}

/// Whether a buffer that begins at `address` is part of the registered one.
pub(super) fn is_registered(address: usize) -> bool {
    RING.with_borrow(|ring| ring.as_ref().is_some_and(|ring| ring.registered.contains(&address)))
}

/// Before the thread next sleeps, it looks this many times for a completion, and offers its CPU to
/// other threads in between.
pub fn poll_before_sleeping(times: u32) {
    with_ring(|ring| ring.polls = times);
}

/// Undoes [`poll_before_sleeping`]. Returns the cost since the last call.
pub fn stop_polling() -> Polled {
    with_ring(|ring| {
        ring.polls = 0;
        std::mem::take(&mut ring.polled)
    })
}

/// One entry in the ring. It is under way from the moment that it is made,
/// whether or not it is polled, and gives the kernel's result.
#[must_use]
pub struct Operation<'a> {
    key: Option<usize>,
    generation: u32,
    borrows: PhantomData<(&'a mut [u8], *const ())>,
}

/// # Safety
/// Memory that the entry writes to must stay valid until the operation has ended or been dropped,
/// and for ever if it is leaked. The entry must give exactly one completion.
pub unsafe fn submit<'a>(entry: squeue::Entry) -> Operation<'a> {
    // SAFETY: the caller's promise.
    unsafe { submit_at(entry, None) }
}

/// # Safety
/// As for [`submit`].
unsafe fn submit_at<'a>(entry: squeue::Entry, address: Option<usize>) -> Operation<'a> {
    with_ring(|ring| {
        let key = ring.operations.insert(Slot {
            state: State::Waiting(None),
            address,
            is_file_io: false,
            ticks: None,
        });
        // SAFETY: the caller's promise, and dropping the operation waits for it.
        unsafe { ring.push(&entry.user_data(key as u64)) };
        Operation { key: Some(key), generation: GENERATION.get(), borrows: PhantomData }
    })
}

impl Operation<'_> {
    /// Its place in the ring, until it has completed.
    fn key(&self) -> Option<usize> {
        self.key.inspect(|_| check_generation(self.generation))
    }

    /// Asks the kernel to end it early. It then gives ECANCELED, or its result if that came first.
    pub fn cancel(&self) {
        self.key().into_iter().for_each(|key| with_ring(|ring| ring.cancel(key)));
    }

    /// Whether it has been under way for a second or two since this was first asked. The
    /// task that last polled it is woken when that happens.
    pub fn is_late(&self) -> bool {
        let Some(key) = self.key() else { return false };
        with_ring(|ring| {
            ring.is_tick_wanted = true;
            *ring.operations[key].ticks.get_or_insert(0) >= LATE_TICKS
        })
    }
}

/// Drops `value` without waiting for its operations. Their buffers are not used again, and
/// `keep` is not dropped, until the kernel has ended them.
pub fn abandon<T>(value: T, keep: Keep) {
    ABANDONING.set(Some(keep));
    drop(value);
    ABANDONING.set(None);
}

/// Called by a `drop` that would wait for I/O. Inside [`abandon`] it must not wait, and gets the
/// value to keep alive until the I/O completes.
pub fn abandoning() -> Option<Keep> {
    ABANDONING.with_borrow(Clone::clone)
}

impl Future for Operation<'_> {
    type Output = io::Result<usize>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let key = self.key().expect("an operation completes once");
        with_ring(|ring| match &mut ring.operations[key].state {
            State::Waiting(Some(waker)) if waker.will_wake(context.waker()) => Poll::Pending,
            State::Waiting(waker) => {
                *waker = Some(context.waker().clone());
                Poll::Pending
            }
            State::Abandoned { .. } => unreachable!("an abandoned operation is gone"),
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
        let Some(key) = self.key() else { return };
        with_ring(|ring| {
            ring.cancel(key);
            while matches!(ring.operations[key].state, State::Waiting(_)) {
                if let Some(keep) = abandoning().filter(|_| ring.operations[key].is_file_io) {
                    let slot = &mut ring.operations[key];
                    slot.state = State::Abandoned {
                        _pinned: slot.address.map(PinnedRange::new),
                        _keep: keep,
                    };
                    ring.needs_workers = true;
                    return;
                }
                ring.turn(None);
            }
            ring.operations.remove(key);
        });
    }
}

/// # Safety
/// As for [`submit`]. A read must fill a [`super::Buffer`], which `bytes` points into.
pub(super) unsafe fn submit_file_io<'a>(
    entry: squeue::Entry,
    bytes: Option<*const u8>,
) -> Operation<'a> {
    // SAFETY: the caller's promise.
    let operation = unsafe { submit_at(entry, bytes.map(|bytes| bytes.addr())) };
    with_ring(|ring| {
        operation.key.into_iter().for_each(|key| ring.operations[key].is_file_io = true);
        if bytes.is_none() {
            return;
        }
        ring.held_transfers = (ring.held_transfers + 1) % EARLY_BATCH;
        if ring.held_transfers == 0 {
            // Entries that the kernel rejects stay queued, and are submitted at the end of the
            // turn.
            let _ = ring.ring.submit();
        }
    });
    operation
}
