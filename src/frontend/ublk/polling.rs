//! Polling for a client that sends one request at a time.
//!
//! Such a client spends much of its time on wake-ups. The kernel also wakes it on another CPU each
//! time, since its own is still busy with the queue. So the queue moves off its CPUs, and polls
//! briefly after each answer. The client then stays where it is, and the queue need not be woken.
//!
//! Invariant: a queue polls only while that pays. It returns to its CPUs once requests overlap or
//! stop, its polls end in vain, or other threads want the CPU that it is on.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use crate::frontend::thread;
use crate::runtime;
use crate::runtime::ring::{self, Polled};

/// Each is a system call, so that their time grows with the cost of a wake-up on this machine.
const POLLS: u32 = 512;
/// Polling begins after this many lone requests within [`STREAK_TIME`]. A client that flushes each
/// write to a hard disk is that quick, though its requests go to two queues in turn.
const STREAK: u32 = 32;
const STREAK_TIME: Duration = Duration::from_millis(500);
/// Each poll in vain adds this to the misses, and each request takes one off.
const MISS: u32 = 4;
const MOST_MISSES: u32 = 20;
/// Other threads may have one part in this many of the CPU's time, and [`LOST_AT_ONCE`] beyond that.
const LOST_SHARE: u32 = 8;
const LOST_AT_ONCE: Duration = Duration::from_millis(15);
/// The time without polling after it has not paid.
const REST: Duration = Duration::from_secs(1);
/// A queue that has had no request for this long returns to its CPUs.
const IDLE_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// `streak` lone requests have come. Those before `since` do not count.
    Sleeping { streak: u32, since: Duration },
    /// The time lost to other threads is within their share by `even_at`.
    Polling { misses: u32, even_at: Duration },
}

impl State {
    fn sleeping_from(since: Duration) -> Self {
        Self::Sleeping { streak: 0, since }
    }

    fn after_request(self, is_alone: bool, polled: Polled, now: Duration) -> Self {
        match self {
            Self::Sleeping { since, .. } if now < since => self,
            Self::Sleeping { since, .. } if now > since + STREAK_TIME => Self::sleeping_from(now),
            _ if !is_alone => Self::sleeping_from(now),
            Self::Sleeping { streak: STREAK, .. } => Self::Polling { misses: 0, even_at: now },
            Self::Sleeping { streak, since } => Self::Sleeping { streak: streak + 1, since },
            Self::Polling { misses, even_at } => {
                let misses = misses + if polled.was_in_vain { MISS } else { 0 };
                let even_at = even_at.max(now) + polled.lost * LOST_SHARE;
                if misses >= MOST_MISSES || even_at > now + LOST_AT_ONCE * LOST_SHARE {
                    return Self::sleeping_from(now + REST);
                }
                Self::Polling { misses: misses.saturating_sub(1), even_at }
            }
        }
    }

    fn is_polling(self) -> bool {
        matches!(self, Self::Polling { .. })
    }
}

/// The CPUs on which queues may poll, each with its socket.
pub struct PollingPlaces(BTreeMap<usize, Option<String>>);

impl PollingPlaces {
    pub fn among(cpus: &[usize]) -> Self {
        // Under a quota of CPU time, polling would take from all other work.
        let is_free = std::thread::available_parallelism().is_ok_and(|it| it.get() >= cpus.len());
        let socket = |cpu| {
            let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/physical_package_id");
            std::fs::read_to_string(path).ok()
        };
        Self(cpus.iter().filter(|_| is_free).map(|&cpu| (cpu, socket(cpu))).collect())
    }

    pub fn poller(&self, own_cpus: &[usize]) -> Poller {
        let near = self.0.iter().filter(|&(_, socket)| Some(socket) == self.0.get(&own_cpus[0]));
        Poller {
            own_cpus: own_cpus.into(),
            other_cpus: near.map(|(&cpu, _)| cpu).filter(|cpu| !own_cpus.contains(cpu)).collect(),
            state: Cell::new(State::sleeping_from(Duration::ZERO)),
            last_turn: Cell::new(0),
            is_watched: Cell::new(false),
        }
    }
}

/// Moves the thread to those of `cpus` that the process still has. Returns false if there is none.
fn move_to(cpus: &[usize]) -> io::Result<bool> {
    let allowed = runtime::allowed_cpus()?;
    let left = Vec::from_iter(cpus.iter().copied().filter(|cpu| allowed.contains(cpu)));
    thread::pin(if left.is_empty() { &allowed } else { &left }).map(|()| !left.is_empty())
}

/// One queue thread's.
pub struct Poller {
    own_cpus: Vec<usize>,
    other_cpus: Vec<usize>,
    state: Cell<State>,
    /// The executor's turn in which the last request came.
    last_turn: Cell<u64>,
    /// [`Self::stop_when_idle`] is running.
    is_watched: Cell<bool>,
}

impl Poller {
    /// A request has come, beside `in_flight` others.
    pub fn on_request(self: &Rc<Self>, in_flight: usize) {
        if self.other_cpus.is_empty() {
            return;
        }
        // Requests that the cache answers overlap only in that they come together.
        let (old, turn, now) = (self.state.get(), runtime::turn(), runtime::recent());
        let is_alone = self.last_turn.replace(turn) != turn && in_flight == 0;
        let polled = if old.is_polling() { ring::stop_polling() } else { Polled::default() };
        let new = old.after_request(is_alone, polled, now);
        match (old.is_polling(), new.is_polling()) {
            (true, false) => self.stop(new),
            (false, true) if !move_to(&self.other_cpus).unwrap_or(false) => {
                self.stop(State::sleeping_from(now + REST));
            }
            _ => self.state.set(new),
        }
        if self.state.get().is_polling() && !self.is_watched.replace(true) {
            runtime::spawn(self.clone().stop_when_idle()).detach();
        }
    }

    pub fn on_answer(&self) {
        if self.state.get().is_polling() {
            ring::poll_before_sleeping(POLLS);
        }
    }

    fn stop(&self, state: State) {
        self.state.set(state);
        ring::stop_polling();
        if let Err(error) = move_to(&self.own_cpus) {
            log::debug!("a queue cannot return to its CPUs: {error}");
        }
    }

    async fn stop_when_idle(self: Rc<Self>) {
        while self.state.get().is_polling() {
            let before = self.last_turn.get();
            runtime::sleep(IDLE_TIME).await;
            if self.state.get().is_polling() && self.last_turn.get() == before {
                self.stop(State::sleeping_from(runtime::recent()));
            }
        }
        self.is_watched.set(false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 100,000 requests, `gap` microseconds apart, are polled for. Each is given by its
    /// number: whether it is alone, whether its poll was in vain, and the microseconds lost.
    fn polled(gap: u64, request: impl Fn(u64) -> (bool, bool, u64)) -> usize {
        let states = (0..100_000).scan(State::sleeping_from(Duration::ZERO), |state, number| {
            let (is_alone, was_in_vain, lost) = request(number);
            let polled = Polled { was_in_vain, lost: Duration::from_micros(lost) };
            *state = state.after_request(is_alone, polled, Duration::from_micros(number * gap));
            Some(*state)
        });
        states.filter(|state| state.is_polling()).count()
    }

    /// A time slice of 3 ms goes to another thread once in `period` requests.
    fn sharing(period: u64) -> impl Fn(u64) -> (bool, bool, u64) {
        move |number| (true, false, if number.is_multiple_of(period) { 3000 } else { 0 })
    }

    #[test]
    fn a_quick_client_with_one_request_at_a_time_is_polled_for() {
        assert!(polled(50, |number| (true, number.is_multiple_of(10), 0)) > 99_000);
        assert!(polled(10_000, |_| (true, false, 0)) > 99_000);
        assert!(polled(50, sharing(1000)) > 99_000);
    }

    #[test]
    fn no_other_client_is_polled_for_at_length() {
        assert_eq!(polled(20_000, |_| (true, false, 0)), 0);
        assert_eq!(polled(50, |number| (!number.is_multiple_of(20), false, 0)), 0);
        assert!(polled(1000, |_| (true, true, 0)) < 1000);
    }

    #[test]
    fn a_busy_thread_keeps_its_cpu_however_quick_the_client_is() {
        assert!(polled(50, sharing(120)) < 5000);
        assert!(polled(3000, sharing(1)) < 5000);
    }

    #[test]
    fn a_queue_polls_only_on_other_cpus_of_its_socket() {
        let places = PollingPlaces((0..6).map(|cpu| (cpu, Some((cpu / 3).to_string()))).collect());
        assert_eq!(places.poller(&[4]).other_cpus, [3, 5]);
        assert_eq!(PollingPlaces(BTreeMap::new()).poller(&[0]).other_cpus, [0; 0]);
    }

    #[test]
    fn an_idle_queue_returns_to_its_cpus() {
        // On a thread of its own, since the test's may be the main one.
        let queue = std::thread::spawn(|| {
            let cpus = runtime::allowed_cpus().unwrap();
            let poller = Rc::new(PollingPlaces::among(&cpus).poller(&cpus[..1]));
            poller.state.set(State::Polling { misses: 0, even_at: Duration::ZERO });
            runtime::Runtime::new().unwrap().block_on(poller.stop_when_idle());
            let mask = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
            let kept = cpus.iter().filter(|&&cpu| mask.is_set(cpu).unwrap());
            assert_eq!(Vec::from_iter(kept), [&cpus[0]]);
        });
        queue.join().unwrap();
    }
}
