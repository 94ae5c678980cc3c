//! The allocator task, which refills the lease queues and answers requests for leases.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::SpaceMaps;
use crate::error::{Error, Result};
use crate::format::Txg;
use crate::runtime;
use crate::space::{Attempt, BlockKind, Lease, LeaseQueues, MetaslabId, Need, Prices, Priority};
use crate::vdev::Class;
use crate::volume::State;

/// Long enough for large transfers, short enough to spread a stream over the vdevs.
const MAX_RUN: u64 = 2 << 20;
const MIN_RUN: u64 = 128 << 10;
const METADATA_RUN: u64 = 256 << 10;
/// Runs kept ready for each class, if there is plenty of space.
const READY_RUNS: u64 = 32;
/// The runs in a lease, where free space is fragmented. One each would cost every block a request.
const RUNS_IN_LEASE: usize = 256;
/// A shorter run is not worth queueing.
const MIN_READY_RUN: usize = 16 << 10;

impl SpaceMaps {
    pub fn start_allocator_task(self: &Rc<Self>) {
        let space_maps = self.clone();
        self.allocator_task
            .set(Some(runtime::spawn(async move { space_maps.run_allocator_task().await })));
        self.pipeline.lease_queues.wake_allocator_task();
    }

    /// The pipeline must have ended.
    pub async fn stop_allocator_task(&self) {
        self.pipeline.lease_queues.wake_allocator_task();
        if let Some(allocator_task) = self.allocator_task.take() {
            allocator_task.await;
        }
    }

    async fn run_allocator_task(&self) {
        let lease_queues = &self.pipeline.lease_queues;
        loop {
            lease_queues.called().await;
            self.space.borrow_mut().usual_size = lease_queues.usual_size.load(Relaxed);
            self.space.borrow_mut().are_members_slow = self.pipeline.store.is_slow();
            while let Some(request) = lease_queues.next_request() {
                request.answer(self.lease(&request.need).await);
            }
            // Keep running until the requests in flight have drained, or they would wait for ever.
            let open = self.pipeline.gate.open();
            if self.pipeline.state() == State::Ended {
                if [open - 1, open].into_iter().all(|txg| self.pipeline.gate.is_drained(txg)) {
                    return;
                }
                runtime::sleep(std::time::Duration::from_millis(1)).await;
                lease_queues.wake_allocator_task();
            } else if let Some(id) = self.refill(open)
                && self.load_metaslab(id).await.is_ok()
            {
                lease_queues.wake_allocator_task();
            }
        }
    }

    /// The length of a run, and how many to keep ready.
    fn run_size_and_count(&self, class: Class) -> (u64, usize) {
        let mut available =
            self.space.borrow().available_for_data(&self.pipeline.store.tree(), class);
        if class == Class::Normal {
            available = available.min(self.pipeline.lease_queues.reserve.room(Priority::Reserved));
        }
        let run = 1 << (available / (8 * READY_RUNS)).clamp(MIN_RUN, MAX_RUN).ilog2();
        (run, (available / 8 / run).min(READY_RUNS) as usize)
    }

    async fn lease(&self, need: &Need) -> Result<Option<Lease>> {
        loop {
            let wanted = match need.kind {
                BlockKind::Metadata => METADATA_RUN,
                BlockKind::Data | BlockKind::Staged => self.run_size_and_count(need.class).0,
            };
            let tree = self.pipeline.store.tree();
            let attempt = self.space.borrow_mut().lease_runs(&tree, need, wanted, RUNS_IN_LEASE);
            let has_no_room = || {
                let room = self.space.borrow().available_for_data(&tree, need.class);
                need.class == Class::Normal && room < Prices(&tree).whole(need.size)
            };
            match attempt {
                Attempt::Leased(lease) => return Ok(Some(lease)),
                Attempt::Load(id) => self.load_metaslab(id).await?,
                // A gang block would need even more space, so fail now.
                Attempt::Full if need.kind == BlockKind::Data && has_no_room() => {
                    return Err(Error::NoSpace);
                }
                Attempt::Full => return Ok(None),
            }
        }
    }

    /// Refills the ready runs of a txg that is open or about to be. Returns a metaslab to load for
    /// more.
    pub fn refill(&self, txg: Txg) -> Option<MetaslabId> {
        let tree = self.pipeline.store.tree();
        let mut to_load = None;
        for class in LeaseQueues::PREFILLED.into_iter().filter(|&class| tree.allocating(class) > 0)
        {
            let ready_runs = self.pipeline.lease_queues.ready_runs(txg, class)?;
            let (run, count) = self.run_size_and_count(class);
            let need = Need {
                txg,
                class,
                size: MIN_READY_RUN,
                avoid: SmallVec::new(),
                kind: BlockKind::Data,
            };
            // A lease may be smaller than was asked for, and then it takes more of them.
            let mut lacking = count.saturating_sub(ready_runs.len()) as u64 * run;
            while lacking > 0 && !ready_runs.is_full() {
                match self.space.borrow_mut().lease_runs(&tree, &need, run, RUNS_IN_LEASE) {
                    Attempt::Leased(lease) => {
                        let bytes = lease.iter().map(|run| run.length).sum();
                        lacking =
                            ready_runs.push(lease).map_or(0, |()| lacking.saturating_sub(bytes))
                    }
                    Attempt::Load(id) => (to_load, lacking) = (Some(id), 0),
                    Attempt::Full => lacking = 0,
                }
            }
        }
        to_load
    }
}
