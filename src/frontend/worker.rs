//! The serving threads: one per CPU up to a limit, shared by every volume and connection.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender};
use nix::sys::resource::{Resource, getrlimit};

use super::inbox::{Inboxes, Threads};
use super::{Backend, nbd, thread, ublk};
use crate::runtime::{self, Runtime, ring};

/// Bytes of ublk requests in flight, over all workers and devices.
const UBLK_BYTES: usize = 32 << 20;
const MOST_WORKERS: usize = 64;
/// One pool's rings use at most this fraction (1/N) of `RLIMIT_MEMLOCK`, to leave room for other
/// pools and programs.
const LOCKED_MEMORY_SHARES: u64 = 8;

enum Message<S> {
    Attach(ublk::Attachment<S>),
    Serve(nbd::Connection<S>),
    Sever,
    /// Answered by dropping it, once no ublk request is in flight.
    Pause(Sender<()>),
    /// Answered by dropping it.
    Ping(Sender<()>),
}

struct Worker<S> {
    cpus: Vec<usize>,
    inbox_sender: async_channel::Sender<Message<S>>,
}

/// Root's rings do not count against its locked memory.
fn most_workers() -> usize {
    let limit =
        getrlimit(Resource::RLIMIT_MEMLOCK).ok().filter(|_| !nix::unistd::geteuid().is_root());
    let rings =
        limit.map_or(u64::MAX, |(bytes, _)| bytes / LOCKED_MEMORY_SHARES / ring::LOCKED_BYTES);
    rings.clamp(1, MOST_WORKERS as u64) as usize
}

/// The threads end when this is dropped.
pub struct Workers<S>(Vec<Worker<S>>);

impl<S: Backend> Workers<S> {
    pub fn start(make_queue: impl Fn() -> S::Queue + Send + Sync + 'static) -> io::Result<Self> {
        let cpus = runtime::allowed_cpus()?;
        let count = cpus.len().min(most_workers());
        let ublk_bytes = UBLK_BYTES / count;
        let make_queue = Arc::new(make_queue);
        let places = ublk::PollingPlaces::among(&cpus);
        let start_one = |cpus: &[usize], peers| {
            let poller = places.poller(cpus);
            let (cpu, own_cpus) = (cpus[0], cpus.to_vec());
            let (inbox_sender, inbox) = async_channel::unbounded();
            let (report, started) = crossbeam_channel::bounded(1);
            let make_queue = make_queue.clone();
            std::thread::Builder::new().name(format!("queue-{cpu}")).spawn(move || {
                if let Err(error) = thread::pin(&own_cpus) {
                    log::warn!("cannot pin a queue to CPU {cpu}: {error}");
                }
                thread::become_io_flusher();
                match Runtime::new() {
                    Ok(runtime) => {
                        let _ = report.send(Ok(()));
                        runtime.block_on(async {
                            work(inbox, make_queue(), ublk_bytes, poller, peers).await
                        });
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
            })?;
            started.recv().map_err(io::Error::other)??;
            io::Result::Ok(Worker { cpus: cpus.to_vec(), inbox_sender })
        };
        let mut workers = Vec::new();
        for (index, peers) in ublk::Peers::for_each_of(count).into_iter().enumerate() {
            let own = &cpus[index * cpus.len() / count..(index + 1) * cpus.len() / count];
            match start_one(own, peers) {
                Ok(worker) => workers.push(worker),
                Err(error) if index == 0 => return Err(error),
                Err(error) => {
                    log::warn!("going on with {index} queue threads of {count}: {error}");
                    break;
                }
            }
        }
        Ok(Self(workers))
    }

    fn post(&self, worker: usize, message: Message<S>) {
        // Only a panic ends a worker early, and whoever waits for the job sees it dropped.
        let _ = self.0[worker].inbox_sender.try_send(message);
    }

    /// Fails every current and future ublk request without waiting for its volume, so that the
    /// kernel can delete the devices even while a member hangs.
    pub fn sever(&self) {
        (0..self.0.len()).for_each(|worker| self.post(worker, Message::Sever));
    }

    /// Leaves new ublk requests to the next server. Returns whether those in flight end by `deadline`.
    pub fn pause(&self, deadline: Instant) -> bool {
        self.ask_all(Message::Pause, deadline)
    }

    /// Whether every worker answers a ping within `limit`.
    pub fn are_responsive(&self, limit: Duration) -> bool {
        self.ask_all(Message::Ping, Instant::now() + limit)
    }

    fn ask_all(&self, message: fn(Sender<()>) -> Message<S>, deadline: Instant) -> bool {
        let (question, answers) = crossbeam_channel::bounded(0);
        (0..self.0.len()).for_each(|worker| self.post(worker, message(question.clone())));
        drop(question);
        answers.recv_deadline(deadline) == Err(RecvTimeoutError::Disconnected)
    }
}

impl<S> Threads for Workers<S> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn cpus_of(&self, worker: usize) -> &[usize] {
        &self.0[worker].cpus
    }
}

impl<S: Backend> Inboxes<ublk::Attachment<S>> for Workers<S> {
    fn send(&self, worker: usize, attachment: ublk::Attachment<S>) {
        self.post(worker, Message::Attach(attachment));
    }
}

impl<S: Backend> Inboxes<nbd::Connection<S>> for Workers<S> {
    fn send(&self, worker: usize, connection: nbd::Connection<S>) {
        self.post(worker, Message::Serve(connection));
    }
}

async fn work<S: Backend>(
    inbox: async_channel::Receiver<Message<S>>,
    queue: S::Queue,
    ublk_bytes: usize,
    poller: ublk::Poller,
    peers: ublk::Peers<ublk::Job<S>>,
) {
    let queue = Rc::new(queue);
    let dispatcher = ublk::dispatcher::<S>(queue.clone(), ublk_bytes, poller, peers);
    runtime::spawn(dispatcher.clone().serve_peers()).detach();
    while let Ok(message) = inbox.recv().await {
        match message {
            Message::Attach(attachment) => dispatcher.attach(attachment).await,
            Message::Serve(connection) => runtime::spawn(connection.serve(queue.clone())).detach(),
            Message::Sever => dispatcher.sever(),
            Message::Pause(answer) => {
                let dispatcher = dispatcher.clone();
                runtime::spawn(async move {
                    dispatcher.pause().await;
                    drop(answer);
                })
                .detach();
            }
            Message::Ping(answer) => drop(answer),
        }
    }
}
