//! One thread's leases. Allocating from them is a pointer bump.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{BlockKind, Lease, LeaseQueues, Need, TXG_SLOTS, slot};
use crate::error::Result;
use crate::format::Txg;
use crate::runtime::AsyncMutex;
use crate::vdev::{Class, Extent, Tree};

/// Runs that are kept for smaller blocks. Older ones return when their txg ends.
const KEPT_RUNS: usize = 256;

/// What is left of the leases for one txg, class and copy.
#[derive(Default)]
struct Held {
    txg: Txg,
    /// The last one is used first.
    runs: Vec<Extent>,
    /// The allocator task had no run for a block of this size.
    refused: Option<usize>,
    /// The allocator task only had a run on a vdev to avoid, so asking for a better one is
    /// pointless.
    is_last_resort: bool,
}

/// The room that a block takes in `run`, if it fits. It never does on a vdev that is newer than
/// `tree`.
fn room_in(run: &Extent, tree: &Tree, need: &Need) -> Option<u64> {
    let top = (run.length >= need.size as u64).then(|| tree.top(run.vdev).ok())??;
    Some(top.allocation_size(need.size, need.txg)).filter(|&length| length <= run.length)
}

impl Held {
    fn add(&mut self, lease: Lease) {
        self.runs.drain(..self.runs.len().saturating_sub(KEPT_RUNS));
        self.runs.extend(lease.into_iter().rev());
    }

    fn take(&mut self, tree: &Tree, need: &Need) -> Option<Extent> {
        let is_any_vdev_good =
            self.is_last_resort || tree.allocating(need.class) <= need.avoid.len();
        let runs = self.runs.iter_mut().enumerate().rev();
        let (index, length, run) = runs
            .filter(|(_, run)| is_any_vdev_good || !need.avoid.contains(&run.vdev))
            .find_map(|(index, run)| Some((index, room_in(run, tree, need)?, run)))?;
        let taken = Extent { length, ..*run };
        (run.offset, run.length) = (run.offset + length, run.length - length);
        if run.length == 0 {
            self.runs.remove(index);
        }
        Some(taken)
    }
}

pub struct Allocator {
    lease_queues: Arc<LeaseQueues>,
    /// By txg, class and copy.
    leases: [[[RefCell<Held>; 3]; 4]; TXG_SLOTS],
    /// One request at a time, or each waiting task would fetch a run of its own.
    asking: AsyncMutex,
}

impl Allocator {
    pub fn new(lease_queues: Arc<LeaseQueues>) -> Self {
        Self { lease_queues, leases: Default::default(), asking: AsyncMutex::default() }
    }

    /// Room for a block in its class, or in one that the class spills to. `None`
    /// means that no free run is long enough, and `NoSpace` that data may take no more. The caller
    /// holds the txg open.
    pub async fn allocate(&self, tree: &Tree, mut need: Need) -> Result<Option<Extent>> {
        loop {
            if tree.allocating(need.class) > 0
                && let Some(extent) = self.allocate_in_class(tree, &need).await?
            {
                return Ok(Some(extent));
            }
            need.class = match need.class {
                Class::Normal => return Ok(None),
                Class::Dedup => Class::Special,
                _ => Class::Normal,
            };
        }
    }

    /// Tells the commit of `txg` what a new gang block occupies, starting with its first address.
    pub fn note_gang(&self, txg: Txg, extents: Vec<Extent>) {
        self.lease_queues.note_gang(txg, extents);
    }

    async fn allocate_in_class(&self, tree: &Tree, need: &Need) -> Result<Option<Extent>> {
        let held = &self.leases[slot(need.txg)][need.class as usize][need.avoid.len()];
        if held.borrow().txg != need.txg {
            held.replace(Held { txg: need.txg, ..Held::default() });
        }
        let take = || held.borrow_mut().take(tree, need);
        let is_refused = || held.borrow().refused.is_some_and(|size| size <= need.size);
        if let Some(extent) = take() {
            return Ok(Some(extent));
        }
        if need.kind != BlockKind::Metadata && need.class != Class::Log && !is_refused() {
            self.lease_queues.usual_size.store(need.size, Relaxed);
        }
        if let Some(ready_runs) = self
            .lease_queues
            .ready_runs(need.txg, need.class)
            .filter(|_| need.avoid.is_empty() && need.kind == BlockKind::Data)
            && let Some(lease) = ready_runs.pop()
        {
            if lease.iter().any(|run| room_in(run, tree, need).is_some()) {
                if ready_runs.len().is_multiple_of(8) {
                    self.lease_queues.wake_allocator_task();
                }
                held.borrow_mut().add(lease);
                return Ok(take());
            }
            // A smaller block may still use it; if not, it returns when the txg ends.
            let _ = ready_runs.push(lease);
        }
        if is_refused() {
            return Ok(None);
        }
        let _turn = self.asking.enter_unless(|| false).await;
        loop {
            if let Some(extent) = take() {
                return Ok(Some(extent));
            }
            if is_refused() {
                return Ok(None);
            }
            let lease = self.lease_queues.ask(need.clone()).await?;
            let mut held = held.borrow_mut();
            match lease {
                Some(lease) => {
                    held.is_last_resort = need.avoid.contains(&lease[0].vdev);
                    held.add(lease);
                }
                None => held.refused = Some(need.size),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future;

    use super::*;
    use crate::disk::simulated::Machine;
    use crate::format::VdevId;
    use crate::runtime::simulated;
    use crate::simulation::bare_tree;
    use crate::vdev::{Kind, Node};

    #[test]
    fn second_copies_share_a_run_when_only_the_first_copys_vdev_has_room() {
        simulated::runtime(1).block_on(async {
            let (machine, lease_queues, vdev) =
                (Machine::new(1), Arc::new(LeaseQueues::default()), VdevId(0));
            let tops = [(); 2].map(|()| bare_tree(&machine, 1 << 26, 24).root.children[0].clone());
            let tree = Tree::new(Node::new(Kind::Root, tops.into())).unwrap();
            let (allocator, mut runs) = (Allocator::new(lease_queues.clone()), 0);
            let allocator_task = async {
                loop {
                    lease_queues.called().await;
                    while let Some(request) = lease_queues.next_request() {
                        let run = Extent::new(vdev, runs << 18..(runs + 1) << 18);
                        request.answer(Ok(Some([run].into())));
                        runs += 1;
                    }
                }
            };
            let (avoid, class) = (smallvec::smallvec![vdev], Class::Normal);
            let need = Need { txg: Txg(5), class, size: 4096, avoid, kind: BlockKind::Metadata };
            let copies = async {
                for _ in 0..64 {
                    allocator.allocate(&tree, need.clone()).await.unwrap().unwrap();
                }
            };
            future::or(copies, allocator_task).await;
            assert_eq!(runs, 1);
        });
    }
}
