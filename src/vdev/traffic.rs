//! A member's transfers: those under way, the totals of those that have ended, and their latency.
//!
//! Each thread counts its own, so that no two CPUs write to one cache line for a transfer.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::IoCounts;
use super::latency::{LONGEST_SAMPLE, Latency};
use crate::runtime::{self, PerThread};

/// A thread takes a sample of the latency at most this often, since that reads the others' counts.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(1);
/// From this latency on, transfers are few enough that each can afford to read those counts.
const SLOW: Duration = Duration::from_micros(500);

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

#[derive(Default)]
pub(super) struct Traffic {
    counts: PerThread<Counts>,
    pub latencies: [Latency; 2],
}

/// One transfer. It counts as under way until this is dropped.
pub(super) struct Timed<'a> {
    traffic: &'a Traffic,
    own: &'a Counts,
    length: usize,
    started: Duration,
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
        let mut timed = Timed { traffic: self, own, length, started, finished_before: None };
        if own.in_flight.fetch_add(1, Relaxed) == 0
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
    }
}

impl Drop for Timed<'_> {
    fn drop(&mut self) {
        self.own.in_flight.fetch_sub(1, Relaxed);
    }
}
