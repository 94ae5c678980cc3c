//! The ublk data path: one task per tag, on the worker that owns the queue.
//!
//! Invariants:
//! - A request is finished on the thread where it arrived, with no lock and,
//!   once the worker is warm, no heap allocation. Only a large one may be carried out by a
//!   [peer](super::peers). Its tag then waits for the peer whatever happens, since the peer would
//!   otherwise copy the data of the tag's next request.
//! - A tag owns no memory to speak of. Its buffer and the engine's future come
//!   from the worker, within a budget, so memory follows the requests in flight
//!   and not the number of devices. That is why we copy the data ourselves
//!   (`UBLK_F_USER_COPY`): otherwise each tag needs room for the largest request.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use libublk::sys;
use slab::Slab;

use super::peers::LARGE;
use super::target::Target;
use super::{Attachment, Peers, Poller};
use crate::error::Result;
use crate::frontend::Backend;
use crate::frontend::request::{Action, LARGEST_TRANSFER, Request};
use crate::frontend::thread::Unprivileged;
use crate::runtime::semaphore::ByteSemaphore;
use crate::runtime::{self, Buffer, Output};

/// The least that a request is charged to the budget, to cover the engine's state and buffers.
const SMALLEST_CHARGE: usize = 32 << 10;

/// The bytes moved, or an errno.
type Answer = Result<i32, i32>;

/// A request on its way to a peer.
pub struct Job<S> {
    attachment: Attachment<S>,
    tag: u16,
    request: Request,
    answer: async_channel::Sender<Answer>,
}

type Outcome = (Result<()>, Option<Buffer>);
/// A device, and the state of the thread that carries out its request.
type Place<S> = (Rc<Attachment<S>>, Rc<<S as Backend>::Queue>);

/// Owns all that it uses, so that it can keep running after its ublk request has been failed.
async fn carry_out<S: Backend>(
    (attachment, engine_queue): Place<S>,
    request: Request,
    mut buffer: Option<Buffer>,
) -> Outcome {
    let bytes = buffer.as_mut().map_or(Output::Part(&mut []), Output::Whole);
    let result = request.perform(&*attachment.store, &engine_queue, bytes).await;
    (result, buffer)
}

/// Starts [`carry_out`], in the memory of a finished future if it is given one.
type Begin<S, F> = fn(Option<Pin<Box<F>>>, Place<S>, Request, Option<Buffer>) -> Pin<Box<F>>;

/// What all the devices on one worker share.
pub struct Dispatcher<S: Backend, F> {
    engine_queue: Rc<S::Queue>,
    /// Separate from the write budget, so that throttled writers do not delay readers.
    read_budget: Rc<ByteSemaphore>,
    write_budget: Rc<ByteSemaphore>,
    write_share: usize,
    begin: Begin<S, F>,
    /// Finished futures, kept for their memory.
    spent: RefCell<Vec<Pin<Box<F>>>>,
    /// The tasks that carry out requests.
    tasks: RefCell<Slab<Waker>>,
    is_severed: Cell<bool>,
    is_paused: Cell<bool>,
    in_flight: Cell<usize>,
    /// Those of them that peers are carrying out.
    given: Cell<usize>,
    poller: Rc<Poller>,
    peers: Peers<Job<S>>,
}

pub fn dispatcher<S: Backend>(
    engine_queue: Rc<S::Queue>,
    bytes: usize,
    poller: Poller,
    peers: Peers<Job<S>>,
) -> Rc<Dispatcher<S, impl Future<Output = Outcome> + 'static>> {
    let half = (bytes / 2).max(4 * LARGEST_TRANSFER);
    Rc::new(Dispatcher {
        engine_queue,
        read_budget: ByteSemaphore::new(half),
        write_budget: ByteSemaphore::new(half),
        write_share: half - half / 4,
        // Here, where its type is known, the future is made in place and not copied.
        begin: |spent, place, request, buffer| {
            let Some(mut future) = spent else {
                return Box::pin(carry_out(place, request, buffer));
            };
            future.set(carry_out(place, request, buffer));
            future
        },
        spent: RefCell::default(),
        tasks: RefCell::default(),
        is_severed: Cell::new(false),
        is_paused: Cell::new(false),
        in_flight: Cell::new(0),
        given: Cell::new(0),
        poller: Rc::new(poller),
        peers,
    })
}

impl<S: Backend, F: Future<Output = Outcome> + 'static> Dispatcher<S, F> {
    pub async fn attach(self: &Rc<Self>, attachment: Attachment<S>) {
        let report = attachment.report.clone();
        let _ = report.send(self.fetch_all(attachment).await);
    }

    async fn fetch_all(self: &Rc<Self>, attachment: Attachment<S>) -> io::Result<()> {
        // The driver never looks for partitions on a device whose tags were fetched unprivileged.
        let _lowered = (!attachment.has_partitions).then(Unprivileged::begin).transpose()?;
        let target = Rc::new(Target::new(attachment, self.write_share)?);
        for tag in 0..target.attachment.depth {
            runtime::spawn(self.clone().serve_tag(target.clone(), tag)).detach();
        }
        // One turn submits the fetches, and in the next their tasks see any refusal.
        for _ in 0..3 {
            runtime::yield_now().await;
        }
        target.failure.take().map_or(Ok(()), Err)
    }

    pub fn sever(&self) {
        self.is_severed.set(true);
        self.tasks.borrow().iter().for_each(|(_, task)| task.wake_by_ref());
    }

    /// Begins no more requests, and waits for those that were begun.
    pub async fn pause(&self) {
        self.is_paused.set(true);
        while self.in_flight.get() > 0 {
            runtime::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Has [`Self::sever`] wake the calling task. Returns its key in `tasks`.
    async fn enlist(&self) -> usize {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        self.tasks.borrow_mut().insert(waker)
    }

    fn set_in_flight(&self, requests: usize) {
        self.in_flight.set(requests);
        self.peers.set_in_flight(requests);
    }

    /// Carries out other queues' requests. They have been charged to those queues' budgets.
    pub async fn serve_peers(self: Rc<Self>) {
        while let Some(Job { attachment, tag, request, answer }) = self.peers.take().await {
            let this = self.clone();
            runtime::spawn(async move {
                let key = this.enlist().await;
                let result = this.transfer(&Rc::new(attachment), tag, request).await;
                this.tasks.borrow_mut().remove(key);
                this.peers.finish();
                let _ = answer.try_send(result);
            })
            .detach();
        }
    }

    async fn serve_tag(self: Rc<Self>, target: Rc<Target<S>>, tag: u16) {
        let key = self.enlist().await;
        let mut fetched = target.exchange(sys::UBLK_U_IO_FETCH_REQ, tag, 0).await;
        while fetched.is_ok() {
            if self.is_paused.get() {
                // The kernel gives the request to the next server.
                return std::future::pending().await;
            }
            self.poller.on_request(self.in_flight.get());
            self.set_in_flight(self.in_flight.get() + 1);
            let result = self.answer(&target, tag).await.unwrap_or_else(|errno| -errno);
            self.set_in_flight(self.in_flight.get() - 1);
            self.poller.on_answer();
            fetched = target.exchange(sys::UBLK_U_IO_COMMIT_AND_FETCH_REQ, tag, result).await;
        }
        self.tasks.borrow_mut().remove(key);
        // ENODEV is how a stopped device ends its tags.
        if let Some(error) =
            fetched.err().filter(|error| error.raw_os_error() != Some(libc::ENODEV))
        {
            log::error!("ublkb{}: the driver rejected tag {tag}: {error}", target.attachment.id);
            target.failure.set(Some(error));
        }
    }

    async fn answer(&self, target: &Target<S>, tag: u16) -> Answer {
        let request = target.request(tag).ok_or(libc::EOPNOTSUPP)?;
        let charge = request.payload().max(SMALLEST_CHARGE);
        // The other requests have no buffer, and may wait long for a commit.
        let _grants = match request.action {
            Action::Read => [Some(self.read_budget.take(charge).await), None],
            Action::Write => {
                [Some(target.share.take(charge).await), Some(self.write_budget.take(charge).await)]
            }
            Action::Flush | Action::Discard | Action::Zero | Action::Fill => [None, None],
        };
        let Some(answer) = self.offer(&target.attachment, tag, request) else {
            return self.transfer(&target.attachment, tag, request).await;
        };
        self.given.update(|count| count + 1);
        let answer = answer.recv().await;
        self.given.update(|count| count - 1);
        answer.unwrap_or(Err(libc::EIO))
    }

    /// If a peer takes the request, this gives the channel for its answer.
    fn offer(
        &self,
        attachment: &Attachment<S>,
        tag: u16,
        request: Request,
    ) -> Option<async_channel::Receiver<Answer>> {
        if request.payload() < LARGE || attachment.store.is_slow() {
            return None;
        }
        let (answer, receiver) = async_channel::bounded(1);
        let job = || Job { attachment: attachment.clone(), tag, request, answer };
        self.peers.offer(self.in_flight.get() - self.given.get() - 1, job).then_some(receiver)
    }

    /// Carries out a request on this thread, and copies its data.
    async fn transfer(&self, attachment: &Rc<Attachment<S>>, tag: u16, request: Request) -> Answer {
        if self.is_severed.get() {
            return Err(libc::EIO);
        }
        let (payload, is_read) = (request.payload(), request.action == Action::Read);
        let (file, position) = (&attachment.file, attachment.position(tag));
        let fail = |error: crate::error::Error| {
            request.log_failure(&format!("ublkb{}", attachment.id), &error);
            error.errno()
        };
        let mut buffer = (payload > 0).then(|| Buffer::new(payload));
        if let Some(buffer) = buffer.as_mut().filter(|_| !is_read) {
            file.read_exact_at(buffer, position).map_err(|error| fail(error.into()))?;
        }
        let spent = self.spent.borrow_mut().pop();
        let place = (attachment.clone(), self.engine_queue.clone());
        let mut future = (self.begin)(spent, place, request, buffer);
        let outcome = poll_fn(|context| match future.as_mut().poll(context) {
            Poll::Pending if self.is_severed.get() => Poll::Ready(None),
            progress => progress.map(Some),
        });
        let Some((result, buffer)) = outcome.await else {
            runtime::spawn(future).detach();
            return Err(libc::EIO);
        };
        self.spent.borrow_mut().push(future);
        result.map_err(fail)?;
        if let Some(buffer) = buffer.filter(|_| is_read) {
            file.write_all_at(&buffer, position).map_err(|error| fail(error.into()))?;
        }
        Ok(payload as i32)
    }
}
