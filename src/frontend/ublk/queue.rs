//! The ublk data path: one task takes a queue's requests, and starts a task for each request or
//! [batch](super::batch), on the worker that owns the queue.
//!
//! Invariants:
//! - A request is finished on the thread where it arrived, with no lock. Only a large one may be
//!   carried out by a [peer](super::peers). Its tag then waits for the peer whatever happens, since
//!   the peer would otherwise copy the data of the tag's next request.
//! - A tag owns no memory to speak of. Its buffer and the engine's future come
//!   from the worker, within a budget, so memory follows the requests in flight
//!   and not the number of devices. That is why we copy the data ourselves
//!   (`UBLK_F_USER_COPY`): otherwise each tag needs room for the largest request.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use libublk::sys;
use slab::Slab;

use super::batch::{Batch, Exit, is_small};
use super::peers::LARGE;
use super::target::Target;
use super::{Attachment, Peers, Poller};
use crate::error::Result;
use crate::frontend::Backend;
use crate::frontend::request::{Action, LARGEST_TRANSFER, Request};
use crate::frontend::thread::Unprivileged;
use crate::runtime::semaphore::{ByteSemaphore, Grant};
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
    /// The requests in flight that peers are carrying out.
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
            target.exchange(sys::UBLK_U_IO_FETCH_REQ, tag, 0);
        }
        runtime::spawn(self.clone().serve_queue(target.clone())).detach();
        // One turn submits the fetches, and in the next the queue's task sees any refusal.
        let last_turn = runtime::turn() + 3;
        while runtime::turn() < last_turn {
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
        while self.peers.in_flight() > 0 {
            runtime::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Has [`Self::sever`] wake the calling task. Returns its key in `tasks`.
    async fn enlist(&self) -> usize {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        self.tasks.borrow_mut().insert(waker)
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

    /// Takes the queue's requests, until the driver has ended every tag.
    async fn serve_queue(self: Rc<Self>, target: Rc<Target<S>>) {
        let (mut tags_left, mut fetched, mut tags) = (target.attachment.depth, vec![], vec![]);
        while tags_left > 0 {
            poll_fn(|context| target.commands.poll_ended(context, &mut fetched)).await;
            tags.clear();
            for &(tag, result) in &fetched {
                if result >= 0 {
                    tags.push(tag);
                    continue;
                }
                tags_left -= 1;
                // ENODEV is how a stopped device ends its tags.
                if result != -libc::ENODEV {
                    let (id, error) = (target.attachment.id, io::Error::from_raw_os_error(-result));
                    log::error!("ublkb{id}: the driver rejected tag {tag}: {error}");
                    target.failure.set(Some(error));
                }
            }
            // After a pause, the kernel gives the requests to the next server.
            if !tags.is_empty() && !self.is_paused.get() {
                self.begin_all(&target, &tags);
                runtime::extend_turn();
            }
        }
    }

    fn begin_all(self: &Rc<Self>, target: &Rc<Target<S>>, tags: &[u16]) {
        self.peers.set_in_flight(self.peers.in_flight() + tags.len());
        self.poller.on_request(self.peers.in_flight() - 1);
        let store = &*target.attachment.store;
        let limit = store.batch_limit();
        let mut batches = [Vec::new(), Vec::new()];
        for &tag in tags {
            match target.request(tag) {
                Some(request) if limit > 0 && is_small(&request, store.block_size()) => {
                    let batch = &mut batches[usize::from(request.action == Action::Write)];
                    batch.reserve(limit.min(tags.len()).saturating_sub(batch.len()));
                    batch.push((tag, request));
                    if batch.len() == limit {
                        self.begin_batch(target, std::mem::take(batch));
                    }
                }
                Some(request) => self.begin_one(target, tag, request),
                None => self.finish(target, tag, -libc::EOPNOTSUPP),
            }
        }
        batches.into_iter().for_each(|batch| self.begin_batch(target, batch));
    }

    fn begin_one(self: &Rc<Self>, target: &Rc<Target<S>>, tag: u16, request: Request) {
        let (this, target) = (self.clone(), target.clone());
        runtime::spawn(async move {
            let key = this.enlist().await;
            let result = this.answer(&target, tag, request).await.unwrap_or_else(|errno| -errno);
            this.tasks.borrow_mut().remove(key);
            this.finish(&target, tag, result);
        })
        .detach();
    }

    /// The requests are all reads or all writes.
    fn begin_batch(self: &Rc<Self>, target: &Rc<Target<S>>, requests: Vec<(u16, Request)>) {
        if !requests.is_empty() {
            runtime::spawn(self.clone().serve_batch(target.clone(), requests)).detach();
        }
    }

    async fn serve_batch(self: Rc<Self>, target: Rc<Target<S>>, requests: Vec<(u16, Request)>) {
        let (store, action) = (&*target.attachment.store, requests[0].1.action);
        let charge = requests.len() * store.block_size().max(SMALLEST_CHARGE);
        let mut grants = self.take_grants(&target, action, charge).await;
        let batch = Batch::new(&target, &requests, |tag, exit| match exit {
            Exit::Answered(result) => self.finish(&target, tag, result),
            Exit::Declined(request) => {
                self.begin_one(&target, tag, request);
                runtime::extend_turn();
            }
        });
        let (key, spans) = (self.enlist().await, batch.spans());
        let mut work = pin!(async {
            match action {
                _ if self.is_severed.get() => {}
                Action::Read => store.read_batch(&spans, &batch).await,
                _ => store.write_batch(&self.engine_queue, &spans, &batch).await,
            }
        });
        poll_fn(|context| {
            if self.is_severed.get() {
                // On their own they fail at once. The batch must still be run to its end.
                batch.decline_all();
                grants = [None, None];
            }
            work.as_mut().poll(context)
        })
        .await;
        self.tasks.borrow_mut().remove(key);
        batch.decline_all();
    }

    /// Answers a request, and hands its tag back to the kernel.
    fn finish(&self, target: &Target<S>, tag: u16, result: i32) {
        self.peers.set_in_flight(self.peers.in_flight() - 1);
        self.poller.on_answer();
        target.exchange(sys::UBLK_U_IO_COMMIT_AND_FETCH_REQ, tag, result);
    }

    async fn take_grants(
        &self,
        target: &Target<S>,
        action: Action,
        charge: usize,
    ) -> [Option<Grant>; 2] {
        match action {
            Action::Read => [Some(self.read_budget.take(charge).await), None],
            Action::Write => {
                [Some(target.share.take(charge).await), Some(self.write_budget.take(charge).await)]
            }
            // These have no buffer, and may wait long for a commit.
            Action::Flush | Action::Discard | Action::Zero | Action::Fill => [None, None],
        }
    }

    async fn answer(&self, target: &Target<S>, tag: u16, request: Request) -> Answer {
        let charge = request.payload().max(SMALLEST_CHARGE);
        let _grants = self.take_grants(target, request.action, charge).await;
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
        self.peers.offer(self.peers.in_flight() - self.given.get() - 1, job).then_some(receiver)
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
