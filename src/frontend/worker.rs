//! The serving threads: one per CPU, shared by every volume and connection.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender};

use super::{Store, nbd, thread, ublk};
use crate::runtime::{self, Runtime};

/// Bytes of ublk requests in flight, over all workers and devices.
const UBLK_BYTES: usize = 32 << 20;

pub(super) enum Job<S> {
    Attach(ublk::Attachment<S>),
    Converse(nbd::Connection<S>),
    Sever,
    /// Answered by dropping it.
    Ping(Sender<()>),
}

struct Worker<S> {
    cpu: usize,
    jobs: async_channel::Sender<Job<S>>,
}

/// The threads end when this is dropped.
pub struct Workers<S>(Vec<Worker<S>>);

impl<S: Store> Workers<S> {
    pub fn start(make_queue: impl Fn() -> S::Queue + Send + Sync + 'static) -> io::Result<Self> {
        let cpus = thread::allowed_cpus()?;
        let ublk_bytes = UBLK_BYTES / cpus.len();
        let make_queue = Arc::new(make_queue);
        let start_one = |cpu| {
            let (jobs, inbox) = async_channel::unbounded();
            let (report, started) = crossbeam_channel::bounded(1);
            let make_queue = make_queue.clone();
            std::thread::Builder::new().name(format!("queue-{cpu}")).spawn(move || {
                if let Err(error) = thread::pin(cpu) {
                    log::warn!("cannot pin a queue to CPU {cpu}: {error}");
                }
                thread::become_io_flusher();
                match Runtime::new() {
                    Ok(runtime) => {
                        let _ = report.send(Ok(()));
                        runtime.block_on(async { work(inbox, make_queue(), ublk_bytes).await });
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
            })?;
            started.recv().map_err(io::Error::other)??;
            Ok(Worker { cpu, jobs })
        };
        cpus.into_iter().map(start_one).collect::<io::Result<_>>().map(Self)
    }

    /// Each worker's CPU.
    pub(super) fn cpus(&self) -> impl ExactSizeIterator<Item = usize> {
        self.0.iter().map(|worker| worker.cpu)
    }

    pub(super) fn send(&self, worker: usize, job: Job<S>) {
        // Only a panic ends a worker early, and whoever waits for the job sees it dropped.
        let _ = self.0[worker].jobs.try_send(job);
    }

    /// Fails every ublk request, in flight or to come, without waiting for its
    /// volume. The kernel then lets devices go even though a member hangs.
    pub fn sever(&self) {
        (0..self.0.len()).for_each(|worker| self.send(worker, Job::Sever));
    }

    /// Whether every worker comes round to a message within `limit`.
    pub fn are_responsive(&self, limit: Duration) -> bool {
        let (ping, answers) = crossbeam_channel::bounded(0);
        (0..self.0.len()).for_each(|worker| self.send(worker, Job::Ping(ping.clone())));
        drop(ping);
        answers.recv_deadline(Instant::now() + limit) == Err(RecvTimeoutError::Disconnected)
    }
}

async fn work<S: Store>(
    inbox: async_channel::Receiver<Job<S>>,
    queue: S::Queue,
    ublk_bytes: usize,
) {
    let queue = Rc::new(queue);
    let dispatcher = ublk::dispatcher::<S>(queue.clone(), ublk_bytes);
    while let Ok(job) = inbox.recv().await {
        match job {
            Job::Attach(attachment) => dispatcher.attach(attachment).await,
            Job::Converse(connection) => {
                runtime::spawn(connection.converse(queue.clone())).detach()
            }
            Job::Sever => dispatcher.sever(),
            Job::Ping(answer) => drop(answer),
        }
    }
}
