//! Keeping a number of small requests in flight, in batches, as a ublk queue does.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::format::VolumeOffset;
use crate::runtime::{self, Buffer, Signal, copy};
use crate::volume::{Client, Queue, Span, Volume};

/// Random requests of one size.
pub struct Load {
    pub volume: Arc<Volume>,
    pub queue: Queue,
    /// A write's bytes. For a read, only their number counts.
    pub data: Buffer,
    pub is_write: bool,
}

struct Run {
    load: Load,
    in_flight: Cell<usize>,
    ended: Signal,
    latencies: RefCell<Vec<Duration>>,
    outcome: RefCell<Result<()>>,
}

struct Batch<'a> {
    run: &'a Run,
    start: Instant,
    /// A bit for each request.
    answered: Cell<u64>,
}

impl Client for Batch<'_> {
    fn fetch(&self, _: usize, out: &mut [u8]) -> bool {
        copy(out, &self.run.load.data);
        true
    }

    fn answer(&self, index: usize, _: &[u8]) {
        self.answered.update(|bits| bits | 1 << index);
        self.run.latencies.borrow_mut().push(self.start.elapsed());
        self.run.in_flight.update(|count| count - 1);
        self.run.ended.notify();
        runtime::extend_turn();
    }

    fn decline(&self, _: usize) {}
}

impl Run {
    async fn send(self: Rc<Self>, spans: Vec<Span>) {
        let Load { volume, queue, data, is_write } = &self.load;
        let batch = Batch { run: &self, start: Instant::now(), answered: Cell::new(0) };
        match is_write {
            true => volume.write_batch(queue, &spans, &batch).await,
            false => volume.read_batch(&spans, &batch).await,
        }
        let left = (0..spans.len()).filter(|index| batch.answered.get() >> index & 1 == 0);
        let alone = left.map(async |index| {
            let Span { offset, length } = spans[index];
            let result = match is_write {
                true => volume.write(queue, offset, data).await,
                false => volume.read(offset, &mut Buffer::new(length)).await,
            };
            if result.is_err() {
                *self.outcome.borrow_mut() = result;
            }
            batch.answer(index, &[]);
        });
        runtime::join_all(alone).await;
    }
}

impl Load {
    /// Gives the requests' latencies.
    pub async fn run(self, depth: usize, deadline: Instant) -> Result<Vec<Duration>> {
        let (length, limit) = (self.data.len(), self.volume.batch_limit().max(1));
        let slots = self.volume.size() / length as u64;
        let mut random = fastrand::Rng::with_seed(runtime::random());
        let (in_flight, ended, latencies) = Default::default();
        let run = Rc::new(Run { load: self, in_flight, ended, latencies, outcome: Ok(()).into() });
        while Instant::now() < deadline {
            run.ended.wait_until(|| run.in_flight.get() < depth).await;
            let count = (depth - run.in_flight.get()).min(limit);
            let span =
                |_| Span { offset: VolumeOffset(random.u64(..slots) * length as u64), length };
            run.in_flight.update(|others| others + count);
            runtime::spawn(run.clone().send((0..count).map(span).collect())).detach();
            runtime::extend_turn();
        }
        run.ended.wait_until(|| run.in_flight.get() == 0).await;
        run.outcome.replace(Ok(())).map(|()| run.latencies.take())
    }
}
