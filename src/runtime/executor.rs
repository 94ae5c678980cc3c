//! A single-threaded executor.
//!
//! Invariants:
//! - A task runs only on the thread that spawned it; any thread may wake it.
//! - Waking from the same thread takes no lock and makes no system call.
//! - Each turn polls the tasks that were ready when it began, or when it was extended, and then
//!   visits the driver. So a task that yields cannot starve I/O.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crossbeam_queue::SegQueue;
use futures_lite::future;
use nix::sys::eventfd::{EfdFlags, EventFd};
use slab::Slab;

pub use futures_lite::future::yield_now;

use super::ring::RingDriver;

/// Where an executor gets its time, its randomness and its I/O completions.
pub(super) trait Driver {
    /// Time since a fixed moment.
    fn now(&self) -> Duration;
    fn unix_time(&self) -> Duration;
    fn random(&self) -> u64;
    fn fill_secret(&self, bytes: &mut [u8]) {
        use ring::rand::{SecureRandom, SystemRandom};
        SystemRandom::new().fill(bytes).expect("the kernel gives random bytes");
    }
    /// Delivers completions, waiting up to `limit` for the first.
    fn park(&self, limit: Option<Duration>);
    /// May change the order in which ready tasks run.
    fn arrange(&self, _ready: &mut VecDeque<usize>) {}
    /// Whether other threads can have the same clock and reach the same disks.
    fn has_threads(&self) -> bool {
        true
    }
}

/// How other threads reach an executor.
struct Inbox {
    woken: SegQueue<usize>,
    is_signaled: AtomicBool,
    wakeup: Arc<EventFd>,
}

struct TaskWaker {
    task: usize,
    queued: AtomicBool,
    inbox: Arc<Inbox>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.queued.swap(true, Ordering::AcqRel) {
            return;
        }
        let is_local = CURRENT.try_with(|current| match &*current.borrow() {
            Some(executor) if Arc::ptr_eq(&executor.inbox, &self.inbox) => {
                executor.ready.borrow_mut().push_back(self.task);
                true
            }
            _ => false,
        });
        if is_local != Ok(true) {
            self.inbox.woken.push(self.task);
            if !self.inbox.is_signaled.swap(true, Ordering::AcqRel) {
                // The write fails only when the eventfd's counter is full, which also wakes the
                // thread.
                let _ = self.inbox.wakeup.write(1);
            }
        }
    }
}

struct Slot {
    waker: Arc<TaskWaker>,
    /// Empty while it is being polled, and for the future of `block_on`.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
}

struct Executor {
    tasks: RefCell<Slab<Slot>>,
    ready: RefCell<VecDeque<usize>>,
    timers: RefCell<BTreeMap<(Duration, u64), Waker>>,
    timer_count: Cell<u64>,
    /// The clock as first read in this turn.
    recent: Cell<Option<Duration>>,
    turns: Cell<u64>,
    /// This turn is not to end in a wait.
    skips_wait: Cell<bool>,
    is_extended: Cell<bool>,
    inbox: Arc<Inbox>,
    driver: Box<dyn Driver>,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<Executor>>> = const { RefCell::new(None) };
}

fn with_current<T>(action: impl FnOnce(&Executor) -> T) -> T {
    CURRENT.with_borrow(|current| action(current.as_ref().expect("this thread has a runtime")))
}

impl Executor {
    fn add(&self, future: Option<Pin<Box<dyn Future<Output = ()>>>>) -> usize {
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.vacant_key();
        let inbox = self.inbox.clone();
        let waker = Arc::new(TaskWaker { task, queued: AtomicBool::new(true), inbox });
        self.ready.borrow_mut().push_back(task);
        tasks.insert(Slot { waker, future })
    }

    fn waker_for_poll(&self, task: usize) -> Option<Waker> {
        let waker = self.tasks.borrow().get(task)?.waker.clone();
        waker.queued.swap(false, Ordering::AcqRel);
        Some(waker.into())
    }

    fn poll(&self, task: usize, context: &mut Context<'_>) {
        let Some(mut future) = self.tasks.borrow_mut()[task].future.take() else { return };
        if future.as_mut().poll(context).is_pending() {
            self.tasks.borrow_mut()[task].future = Some(future);
        } else {
            self.tasks.borrow_mut().remove(task);
        }
    }

    fn gather(&self) {
        let next_timer = self.timers.borrow().first_key_value().map(|(key, _)| key.0);
        // The ring may have consumed the wake-up eventfd's completion outside `park`, while making
        // room for new entries.
        let is_idle = !self.skips_wait.take()
            && self.ready.borrow().is_empty()
            && !self.inbox.is_signaled.load(Ordering::Acquire);
        self.turns.update(|turns| turns + 1);
        self.recent.set(None);
        self.driver.park(if is_idle {
            next_timer.map(|deadline| deadline.saturating_sub(self.driver.now()))
        } else {
            Some(Duration::ZERO)
        });
        if self.inbox.is_signaled.swap(false, Ordering::AcqRel) {
            self.ready.borrow_mut().extend(std::iter::from_fn(|| self.inbox.woken.pop()));
        }
        if next_timer.is_some() {
            let now = self.driver.now();
            let mut timers = self.timers.borrow_mut();
            while let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= now) {
                timer.remove().wake();
            }
        }
        self.driver.arrange(&mut self.ready.borrow_mut());
    }
}

/// The calling thread's executor. Dropping it drops the tasks that are left.
pub struct Runtime(Rc<Executor>);

impl Runtime {
    /// A runtime with its own io_uring.
    pub fn new() -> io::Result<Self> {
        Self::with_driver(|wakeup| Ok(Box::new(RingDriver::new(wakeup)?)))
    }

    pub(super) fn with_driver(
        driver: impl FnOnce(Arc<EventFd>) -> io::Result<Box<dyn Driver>>,
    ) -> io::Result<Self> {
        assert!(CURRENT.with_borrow(Option::is_none), "a thread has one runtime at a time");
        let wakeup = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let executor = Rc::new(Executor {
            tasks: RefCell::default(),
            ready: RefCell::default(),
            timers: RefCell::default(),
            timer_count: Cell::new(0),
            recent: Cell::new(None),
            turns: Cell::new(0),
            skips_wait: Cell::new(false),
            is_extended: Cell::new(false),
            driver: driver(wakeup.clone())?,
            inbox: Arc::new(Inbox {
                woken: SegQueue::new(),
                is_signaled: AtomicBool::new(false),
                wakeup,
            }),
        });
        CURRENT.set(Some(executor.clone()));
        Ok(Self(executor))
    }

    /// Runs `future`, and every spawned task meanwhile, until it is done.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let executor = &*self.0;
        let mut future = pin!(future);
        let main = executor.add(None);
        loop {
            let turn = executor.ready.borrow().len();
            for _ in 0..turn {
                let Some(task) = executor.ready.borrow_mut().pop_front() else { break };
                let Some(waker) = executor.waker_for_poll(task) else { continue };
                let context = &mut Context::from_waker(&waker);
                if task != main {
                    executor.poll(task, context);
                } else if let Poll::Ready(output) = future.as_mut().poll(context) {
                    executor.tasks.borrow_mut().remove(main);
                    return output;
                }
            }
            if !executor.is_extended.take() {
                executor.gather();
            }
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // Drop the tasks first: they need the driver to complete their in-flight I/O.
        while !self.0.tasks.borrow().is_empty() {
            drop(self.0.tasks.take());
        }
        CURRENT.set(None);
    }
}

/// The result of a spawned task. Dropping it lets the task run on.
pub struct Task<T>(Rc<Outcome<T>>);

type Outcome<T> = (Cell<Option<T>>, Cell<Option<Waker>>);

impl<T> Future for Task<T> {
    type Output = T;
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let (output, waker) = &*self.0;
        waker.set(Some(context.waker().clone()));
        output.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Task<T> {
    pub fn detach(self) {}
}

pub fn spawn<T: 'static>(future: impl Future<Output = T> + 'static) -> Task<T> {
    let shared = Rc::new((Cell::new(None), Cell::new(None::<Waker>)));
    let task = Task(shared.clone());
    let future = Box::pin(future);
    let run = async move {
        shared.0.set(Some(future.await));
        if let Some(waker) = shared.1.take() {
            waker.wake();
        }
    };
    with_current(|executor| executor.add(Some(Box::pin(run))));
    task
}

pub(super) fn has_threads() -> bool {
    with_current(|executor| executor.driver.has_threads())
}

/// A clock that never goes back, the same on every thread.
pub fn now() -> Duration {
    with_current(|executor| executor.driver.now())
}

/// As [`now`], but read at most once in each turn of the executor.
pub fn recent() -> Duration {
    with_current(|executor| {
        let time = executor.recent.get().unwrap_or_else(|| executor.driver.now());
        executor.recent.set(Some(time));
        time
    })
}

/// The number of the executor's current turn.
pub fn turn() -> u64 {
    with_current(|executor| executor.turns.get())
}

/// Starts the next turn without a wait, and gives its number. I/O that has completed in that turn
/// did so while it was being submitted.
pub fn skip_wait() -> u64 {
    with_current(|executor| executor.skips_wait.set(true));
    turn() + 1
}

/// Has the tasks that become ready in this turn run in it too. It is for a task that passes on a
/// completion; one that called it each time that it ran would starve I/O.
pub fn extend_turn() {
    with_current(|executor| executor.is_extended.set(true));
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    with_current(|executor| executor.driver.unix_time().as_secs())
}

/// A random number that is never zero, as guids and salts must be.
pub fn random() -> u64 {
    with_current(|executor| executor.driver.random()).max(1)
}

/// Random bytes for a key, straight from the kernel.
pub fn fill_secret(bytes: &mut [u8]) {
    with_current(|executor| executor.driver.fill_secret(bytes));
}

pub struct Sleep {
    key: (Duration, u64),
}

impl Future for Sleep {
    type Output = ();
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        with_current(|executor| {
            if executor.driver.now() >= self.key.0 {
                return Poll::Ready(());
            }
            executor.timers.borrow_mut().insert(self.key, context.waker().clone());
            Poll::Pending
        })
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        CURRENT.with_borrow(|current| {
            if let Some(executor) = current {
                executor.timers.borrow_mut().remove(&self.key);
            }
        });
    }
}

pub fn sleep_until(deadline: Duration) -> Sleep {
    let number =
        with_current(|executor| executor.timer_count.replace(executor.timer_count.get() + 1));
    Sleep { key: (deadline, number) }
}

pub fn sleep(length: Duration) -> Sleep {
    sleep_until(now().saturating_add(length))
}

/// Gives `future` up after `limit`.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    future::or(async { Some(future.await) }, async {
        sleep(limit).await;
        None
    })
    .await
}
