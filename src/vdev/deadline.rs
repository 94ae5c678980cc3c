//! Giving up on a member that has stopped answering.
//!
//! Invariants:
//! - A hung member is faulted only if the rest of its vdev has all of its data, and responds.
//! - A write is abandoned only on a member that is out of use. It then counts as failed, so the
//!   DTL covers it and every later write to the same place.
//! - The disk is fenced until the transfer completes, so a late write cannot undo a resilver.
//! - Time is counted in timer wake-ups, so that a system suspend makes no member overdue.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_lite::future;

use super::{Condition, Leaf, Top, Tree};
use crate::disk::{Request, no_answer, read_within};
use crate::error::{Context, Result};
use crate::format::label;
use crate::runtime::lock::Mutex;
use crate::runtime::{self, Buffer, join_all};

/// How long a member may finish nothing while a read or write waits.
pub const DEADLINE: Duration = Duration::from_secs(20);
/// The same for a flush or trim, which can take much longer.
const LONG_DEADLINE: Duration = Duration::from_secs(60);
/// How long any transfer may take, though others finish.
const LONGEST: Duration = Duration::from_secs(120);
const STEP: Duration = Duration::from_secs(1);
const PROBE_DEADLINE: Duration = Duration::from_secs(10);
/// The largest sector.
const PROBE_SIZE: usize = 64 << 10;

/// Serializes the decision to fault, so that two members are not both faulted because each seemed
/// to cover for the other.
static FAULTING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Work {
    Read,
    Write,
    FlushOrTrim,
}

#[derive(Default)]
pub(super) struct Watch {
    /// The current vdev tree, if the member is in it.
    home: Mutex<Weak<Tree>>,
    /// It is the only member of its vdev.
    is_alone: AtomicBool,
    pub is_hung: AtomicBool,
    /// The earliest time for the next check of whether the vdev can do without this member.
    next_check: Mutex<Duration>,
}

impl Tree {
    /// Makes this the tree that decides whether a hung member is redundant.
    pub fn take_over(self: &Arc<Self>, former: Option<&Self>) {
        for top in &self.tops {
            let is_alone = top.leaves().count() == 1;
            for watch in top.leaves().map(|leaf| &leaf.state.watch) {
                *watch.home.lock() = Arc::downgrade(self);
                watch.is_alone.store(is_alone, Relaxed);
            }
        }
        for watch in former.into_iter().flat_map(Self::leaves).map(|leaf| &leaf.state.watch) {
            let mut home = watch.home.lock();
            if home.as_ptr() != Arc::as_ptr(self) {
                *home = Weak::new();
                watch.is_alone.store(false, Relaxed);
            }
        }
    }
}

impl Top {
    /// The members, other than `except`, that count as working and yet cannot be read.
    pub async fn silent_leaves(&self, except: Option<&Leaf>) -> Vec<&Leaf> {
        let is_asked = |leaf: &&Leaf| leaf.is_working() && !except.is_some_and(|it| it.is(leaf));
        let probes = self.leaves().filter(is_asked);
        let probes = probes.map(async |leaf| (!leaf.answers().await).then_some(leaf));
        join_all(probes).await.into_iter().flatten().collect()
    }

    /// Whether enough members respond that a failed read means damaged data, not an outage.
    pub async fn answers(&self) -> bool {
        let silent = self.silent_leaves(None).await;
        self.is_whole_with(|leaf| leaf.is_working() && !silent.iter().any(|other| other.is(leaf)))
    }
}

impl Leaf {
    pub(super) fn has_deadline(&self) -> bool {
        !self.state.watch.is_alone.load(Relaxed)
    }

    /// Whether either end of the disk can be read, which tells bad sectors from a disk that is gone.
    pub async fn answers(&self) -> bool {
        let Some(disk) = self.working_disk() else { return self.is_working() };
        let mut sectors = Buffer::new(PROBE_SIZE);
        for number in [0, label::LABELS - 1] {
            let at = label::label_offset(disk.info().size, number);
            match read_within(PROBE_DEADLINE, disk, at, &mut sectors).await {
                Ok(()) => return true,
                Err(error) if error.kind() == io::ErrorKind::TimedOut => break,
                Err(_) => {}
            }
        }
        false
    }

    /// Fails if the member hangs, unless it is in use and needed: then this waits for it.
    pub async fn check_not_hung(&self) -> Result<()> {
        let Some(disk) = self.disk.as_deref() else { return Ok(()) };
        let (at, mut sectors) = (label::label_offset(disk.info().size, 0), Buffer::new(PROBE_SIZE));
        let read = if self.is_working() {
            self.wait(&mut Request::read(disk, at, &mut sectors, true), Work::Read).await
        } else {
            read_within(PROBE_DEADLINE, disk, at, &mut sectors).await
        };
        match read {
            Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(error).at(|| &self.path),
            _ => Ok(()),
        }
    }

    /// The request's result, or an error once the member has been given up.
    pub(super) async fn wait(&self, request: &mut Request<'_>, work: Work) -> io::Result<()> {
        match future::poll_fn(|context| request.poll_promptly(context)).await {
            Some(result) => result,
            None => Box::pin(self.wait_long(request, work)).await,
        }
    }

    async fn wait_long(&self, request: &mut Request<'_>, work: Work) -> io::Result<()> {
        // Reads still complete on a frozen file system, so they do not count as progress for a
        // write.
        let finished = || {
            let io = self.state.io();
            io.writes + if work == Work::Read { io.reads } else { 0 }
        };
        let deadline = if work == Work::FlushOrTrim { LONG_DEADLINE } else { DEADLINE };
        let watch = async {
            let (mut seen, mut quiet, mut waited) = (finished(), Duration::ZERO, Duration::ZERO);
            loop {
                runtime::sleep(STEP).await;
                let before = std::mem::replace(&mut seen, finished());
                quiet = if seen == before { quiet + STEP } else { Duration::ZERO };
                waited += STEP;
                if quiet >= deadline || waited >= LONGEST {
                    Box::pin(self.give_up()).await;
                }
                if self.state.is_hung() {
                    return None;
                }
            }
        };
        let result = future::or(async { Some((&mut *request).await) }, watch).await;
        result.unwrap_or_else(|| {
            self.disk.iter().for_each(|disk| request.abandon(disk.fence()));
            Err(no_answer())
        })
    }

    /// Takes a hung member out of use, unless its vdev needs it.
    async fn give_up(&self) {
        let (state, watch) = (&self.state, &self.state.watch);
        if state.condition() != Condition::Working {
            return watch.is_hung.store(true, SeqCst);
        }
        {
            let mut next = watch.next_check.lock();
            if runtime::now() < *next {
                return;
            }
            *next = runtime::now() + DEADLINE;
        }
        let home = || watch.home.lock().upgrade();
        let is_own = |top: &&Top| top.leaves().any(|leaf| leaf.is(self));
        let asked = home();
        let silent = match asked.iter().flat_map(|tree| &tree.tops).find(is_own) {
            Some(top) if top.depends_on(self) => {
                log::warn!("{} does not answer, and no other member has all its data", self.path);
                for leaf in top.leaves() {
                    log::debug!("{} has the DTL {:?}", leaf.path, leaf.state.missing());
                }
                return;
            }
            Some(top) => top.silent_leaves(Some(self)).await,
            None => Vec::new(),
        };
        // If all the members hung together and the others just recovered, give this one time to.
        runtime::sleep(STEP).await;
        let (_alone, tree) = (FAULTING.lock(), home());
        let top = tree.iter().flat_map(|tree| &tree.tops).find(is_own);
        if !top.is_some_and(|top| top.depends_on_without(self, &silent)) {
            log::error!("{} has stopped answering, so it is faulted", self.path);
            state.set_condition(Condition::Faulted);
            watch.is_hung.store(true, SeqCst);
        }
    }
}
