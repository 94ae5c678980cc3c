//! Lock-free queues from which the I/O threads take leases.
//!
//! The allocator task owns all free space. It refills each queue with ready runs for the open txg,
//! and answers the requests that those cannot satisfy.
//!
//! Invariant: a run is valid for one txg only. Whoever takes or requests one holds that txg open,
//! so nothing is taken once the commit has begun, and leases are released without the I/O threads'
//! help.

use std::future::poll_fn;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use crossbeam_queue::{ArrayQueue, SegQueue};
use futures_util::task::AtomicWaker;
use smallvec::SmallVec;

use super::{Reserve, TXG_SLOTS, slot};
use crate::error::Result;
use crate::format::{Txg, VdevId};
use crate::runtime::atomic::{AtomicBool, Ordering};
use crate::vdev::{Class, Extent};

const READY_RUNS: usize = 256;

/// Runs on one vdev, in order. There are several only where free space is fragmented.
pub type Lease = SmallVec<[Extent; 1]>;

/// What a block is, as far as that decides which space it may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockKind {
    /// It leaves the claimed space alone, and may be refused.
    Data,
    /// Data that a commit writes, in the space that was claimed for it.
    Staged,
    /// It may also use what the special class keeps from data.
    Metadata,
}

/// Room for one copy of one block.
#[derive(Clone, Debug)]
pub struct Need {
    pub txg: Txg,
    pub class: Class,
    /// The block's physical size.
    pub size: usize,
    /// The vdevs of its earlier copies.
    pub avoid: SmallVec<[VdevId; 2]>,
    pub kind: BlockKind,
}

pub struct Request {
    pub need: Need,
    answer: OnceLock<Result<Option<Lease>>>,
    asker: AtomicWaker,
}

impl Request {
    pub fn answer(&self, lease: Result<Option<Lease>>) {
        let _ = self.answer.set(lease);
        self.asker.wake();
    }
}

pub struct LeaseQueues {
    pub reserve: Arc<Reserve>,
    /// The size of the last data block that did not fit in its lease.
    pub usual_size: AtomicUsize,
    ready: [[ArrayQueue<Lease>; Self::PREFILLED.len()]; TXG_SLOTS],
    /// The extents of each gang block that a txg has written, which save its commit reading the
    /// headers back. They take a few bytes for each sector that the txg has leased.
    gangs: [SegQueue<Vec<Extent>>; TXG_SLOTS],
    requests: SegQueue<Arc<Request>>,
    is_called: AtomicBool,
    allocator_task: AtomicWaker,
}

impl Default for LeaseQueues {
    fn default() -> Self {
        Self {
            reserve: Arc::default(),
            usual_size: AtomicUsize::new(0),
            ready: std::array::from_fn(|_| std::array::from_fn(|_| ArrayQueue::new(READY_RUNS))),
            gangs: Default::default(),
            requests: SegQueue::new(),
            is_called: AtomicBool::new(false),
            allocator_task: AtomicWaker::new(),
        }
    }
}

impl LeaseQueues {
    /// The classes that the I/O threads write to.
    pub const PREFILLED: [Class; 3] = [Class::Normal, Class::Special, Class::Log];

    pub fn ready_runs(&self, txg: Txg, class: Class) -> Option<&ArrayQueue<Lease>> {
        Some(
            &self.ready[slot(txg)]
                [Self::PREFILLED.iter().position(|&prefilled| prefilled == class)?],
        )
    }

    /// Drops the runs of a txg that has ended.
    pub fn clear(&self, txg: Txg) {
        for ready_runs in &self.ready[slot(txg)] {
            while ready_runs.pop().is_some() {}
        }
        self.take_gangs(txg).for_each(drop);
    }

    /// The first of `extents` is the first copy of the block's header.
    pub(super) fn note_gang(&self, txg: Txg, extents: Vec<Extent>) {
        self.gangs[slot(txg)].push(extents);
    }

    /// In the order of their writing, so a retried commit's come after those whose space they reuse.
    pub fn take_gangs(&self, txg: Txg) -> impl Iterator<Item = Vec<Extent>> {
        std::iter::from_fn(move || self.gangs[slot(txg)].pop())
    }

    pub fn wake_allocator_task(&self) {
        if !self.is_called.swap(true, Ordering::AcqRel) {
            self.allocator_task.wake();
        }
    }

    /// For the allocator task: returns once there may be something to do.
    pub async fn called(&self) {
        poll_fn(|context| {
            self.allocator_task.register(context.waker());
            if self.is_called.swap(false, Ordering::AcqRel) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    pub fn next_request(&self) -> Option<Arc<Request>> {
        self.requests.pop()
    }

    pub(super) async fn ask(&self, need: Need) -> Result<Option<Lease>> {
        let request =
            Arc::new(Request { need, answer: OnceLock::new(), asker: AtomicWaker::new() });
        self.requests.push(request.clone());
        self.wake_allocator_task();
        poll_fn(|context| {
            request.asker.register(context.waker());
            request.answer.get().cloned().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}
