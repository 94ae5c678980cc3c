//! A member's transfers: those under way, the totals of those that have ended, and their latency.
//!
//! Each thread counts its own, so that no two CPUs write to one cache line for a transfer.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::latency::{LONGEST_SAMPLE, Latency};
use super::{IoCounts, Top};
use crate::runtime::{self, PerThread};

/// A thread takes a sample of the latency at most this often, since that reads the others' counts.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(1);
/// From this latency on, transfers are few enough that each can afford to read those counts.
const SLOW: Duration = Duration::from_micros(500);

thread_local! {
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

/// Runs a job's task, so that its transfers can be told from the others. They say nothing of a
/// member's latency, since they go in the disk's order.
pub async fn in_background<F: Future>(task: F) -> F::Output {
    let mut task = pin!(task);
    poll_fn(|context| {
        let outer = IS_BACKGROUND.replace(true);
        let polled = task.as_mut().poll(context);
        IS_BACKGROUND.set(outer);
        polled
    })
    .await
}

/// The transfers of a vdev's members that are not a job's: those finished, and those under way.
#[derive(Default)]
pub struct Foreground {
    pub reads: u64,
    pub writes: u64,
    pub in_flight: u64,
}

impl Top {
    /// It is exact on the thread that runs the jobs.
    pub fn foreground(&self) -> Foreground {
        let mut sum = Foreground::default();
        for traffic in self.leaves().map(|leaf| &leaf.state.traffic) {
            let Background { in_flight, finished } = &*traffic.background;
            let finished = |way| traffic.finished(way) - finished[way as usize].load(Relaxed);
            sum.in_flight += traffic.in_flight() - in_flight.load(Relaxed);
            sum.reads += finished(Direction::Read);
            sum.writes += finished(Direction::Write);
        }
        sum
    }

    /// That of its slowest member.
    pub fn read_latency(&self) -> Duration {
        let working = self.leaves().filter(|leaf| leaf.is_working());
        let each = working.map(|leaf| leaf.state.traffic.latencies[Direction::Read as usize].get());
        each.max().unwrap_or_default()
    }
}

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Read,
    Write,
}

#[derive(Default)]
struct Totals {
    requests: AtomicU64,
    bytes: AtomicU64,
    nanoseconds: AtomicU64,
}

#[derive(Default)]
struct Counts {
    in_flight: AtomicU64,
    /// In nanoseconds of the runtime's clock.
    next_sample: AtomicU64,
    ended: [Totals; 2],
}

/// The jobs' part of the counts.
#[derive(Default)]
struct Background {
    in_flight: AtomicU64,
    finished: [AtomicU64; 2],
}

#[derive(Default)]
pub(super) struct Traffic {
    background: CachePadded<Background>,
    counts: PerThread<Counts>,
    pub latencies: [Latency; 2],
}

/// One transfer. It counts as under way until this is dropped.
pub(super) struct Timed<'a> {
    traffic: &'a Traffic,
    own: &'a Counts,
    length: usize,
    started: Duration,
    is_background: bool,
    /// If it is a sample: how many transfers the member, which was idle, had finished.
    finished_before: Option<u64>,
}

impl Traffic {
    fn sum(&self, count: impl Fn(&Counts) -> &AtomicU64) -> u64 {
        self.counts.all().map(|counts| count(counts).load(SeqCst)).sum()
    }

    pub fn in_flight(&self) -> u64 {
        self.sum(|counts| &counts.in_flight)
    }

    /// The transfers that a read should avoid: on a quick member, only this thread's.
    pub fn backlog(&self) -> u64 {
        match self.latencies[Direction::Read as usize].get() >= SLOW {
            true => self.in_flight(),
            false => self.counts.own().in_flight.load(Relaxed),
        }
    }

    /// A sum that is at least an earlier one was either taken after that began, or counts the same
    /// transfers. So it shows whether a flush has covered a write.
    pub fn finished(&self, direction: Direction) -> u64 {
        self.sum(|counts| &counts.ended[direction as usize].requests)
    }

    fn all_finished(&self) -> u64 {
        self.finished(Direction::Read) + self.finished(Direction::Write)
    }

    /// Counts a write that another process made.
    pub fn note_write(&self) {
        self.counts.own().ended[Direction::Write as usize].requests.fetch_add(1, SeqCst);
    }

    pub fn totals(&self) -> IoCounts {
        let [reads, writes] = [Direction::Read, Direction::Write].map(|way| way as usize);
        IoCounts {
            reads: self.finished(Direction::Read),
            writes: self.finished(Direction::Write),
            read_bytes: self.sum(|counts| &counts.ended[reads].bytes),
            written_bytes: self.sum(|counts| &counts.ended[writes].bytes),
            read_nanoseconds: self.sum(|counts| &counts.ended[reads].nanoseconds),
            write_nanoseconds: self.sum(|counts| &counts.ended[writes].nanoseconds),
        }
    }

    pub fn start(&self, length: usize) -> Timed<'_> {
        let (own, started) = (self.counts.own(), runtime::recent());
        let is_background = IS_BACKGROUND.get();
        if is_background {
            self.background.in_flight.fetch_add(1, Relaxed);
        }
        let mut timed =
            Timed { traffic: self, own, length, started, is_background, finished_before: None };
        if own.in_flight.fetch_add(1, Relaxed) == 0
            && !is_background
            && length <= LONGEST_SAMPLE
            && started.as_nanos() as u64 >= own.next_sample.load(Relaxed)
        {
            own.next_sample.store((started + SAMPLE_INTERVAL).as_nanos() as u64, Relaxed);
            timed.finished_before = (self.in_flight() == 1).then(|| self.all_finished());
            timed.started = runtime::now();
        }
        timed
    }
}

impl Timed<'_> {
    pub fn succeed(&self, direction: Direction) {
        let (traffic, totals) = (self.traffic, &self.own.ended[direction as usize]);
        let elapsed = runtime::recent().saturating_sub(self.started);
        let was_alone = |before| before == traffic.all_finished() && traffic.in_flight() == 1;
        if self.finished_before.is_some_and(was_alone) {
            traffic.latencies[direction as usize].add(elapsed);
        }
        totals.nanoseconds.fetch_add(elapsed.as_nanos() as u64, Relaxed);
        totals.bytes.fetch_add(self.length as u64, Relaxed);
        totals.requests.fetch_add(1, SeqCst);
        if self.is_background {
            traffic.background.finished[direction as usize].fetch_add(1, Relaxed);
        }
    }
}

impl Drop for Timed<'_> {
    fn drop(&mut self) {
        self.own.in_flight.fetch_sub(1, Relaxed);
        if self.is_background {
            self.traffic.background.in_flight.fetch_sub(1, Relaxed);
        }
    }
}
