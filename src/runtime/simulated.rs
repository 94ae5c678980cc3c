//! A runtime whose time, randomness and task order all follow from a seed.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use super::executor::{Driver, Runtime};

/// Any date will do, as long as it is in the past.
const EPOCH: Duration = Duration::from_secs(1_700_000_000);

struct Simulated {
    now: Cell<Duration>,
    random: RefCell<fastrand::Rng>,
}

impl Driver for Simulated {
    fn now(&self) -> Duration {
        self.now.get()
    }

    fn unix_time(&self) -> Duration {
        EPOCH + self.now.get()
    }

    fn random(&self) -> u64 {
        self.random.borrow_mut().u64(..)
    }

    fn fill_secret(&self, bytes: &mut [u8]) {
        self.random.borrow_mut().fill(bytes);
    }

    fn park(&self, limit: Option<Duration>) {
        let wait = limit.expect("deadlock: every task waits, and no timer is set");
        // Computing takes time too, so that a task that only yields lets timers fire.
        self.now.set(self.now.get() + wait.max(Duration::from_micros(1)));
    }

    fn arrange(&self, ready: &mut VecDeque<usize>) {
        self.random.borrow_mut().shuffle(ready.make_contiguous());
    }

    fn has_threads(&self) -> bool {
        false
    }
}

pub fn runtime(seed: u64) -> Runtime {
    runtime_at(seed, Duration::ZERO)
}

/// One whose clock starts at `now`.
pub fn runtime_at(seed: u64, now: Duration) -> Runtime {
    let driver = Simulated { now: Cell::new(now), random: fastrand::Rng::with_seed(seed).into() };
    Runtime::with_driver(|_| Ok(Box::new(driver))).expect("an eventfd")
}

thread_local! {
    /// How many locks this thread has taken.
    pub static LOCKS_TAKEN: Cell<u64> = const { Cell::new(0) };
}

pub fn count_lock() {
    LOCKS_TAKEN.set(LOCKS_TAKEN.get() + 1);
}
