//! One thread's leases. Allocating from them is a pointer bump.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{BlockKind, LeaseQueues, Need, TXG_SLOTS, slot};
use crate::error::Result;
use crate::format::Txg;
use crate::runtime::AsyncMutex;
use crate::vdev::{Class, Extent, Tree};

#[derive(Clone, Copy, Default)]
struct Lease {
    txg: Txg,
    rest: Option<Extent>,
    /// The allocator task had no run for a block of this size.
    refused: Option<usize>,
    /// The allocator task only had a run on a vdev to avoid, so asking for a better one is
    /// pointless.
    is_last_resort: bool,
}

pub struct Allocator {
    lease_queues: Arc<LeaseQueues>,
    /// By txg, class and copy.
    leases: [[[Cell<Lease>; 3]; 4]; TXG_SLOTS],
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

    async fn allocate_in_class(&self, tree: &Tree, need: &Need) -> Result<Option<Extent>> {
        let cell = &self.leases[slot(need.txg)][need.class as usize][need.avoid.len()];
        if cell.get().txg != need.txg {
            cell.set(Lease { txg: need.txg, ..Lease::default() });
        }
        let can_spread = tree.allocating(need.class) > need.avoid.len();
        let bump = |run: Extent| {
            let length = tree.top(run.vdev).ok()?.allocation_size(need.size);
            let rest = Extent {
                offset: run.offset + length,
                length: run.length.checked_sub(length)?,
                ..run
            };
            cell.set(Lease { rest: Some(rest), ..cell.get() });
            Some(Extent { length, ..run })
        };
        let from_lease = || {
            cell.get()
                .rest
                .filter(|run| {
                    !can_spread || cell.get().is_last_resort || !need.avoid.contains(&run.vdev)
                })
                .and_then(bump)
        };
        if let Some(extent) = from_lease() {
            return Ok(Some(extent));
        }
        if need.kind != BlockKind::Metadata && need.class != Class::Log {
            self.lease_queues.usual_size.store(need.size, Relaxed);
        }
        if let Some(ready_runs) = self
            .lease_queues
            .ready_runs(need.txg, need.class)
            .filter(|_| need.avoid.is_empty() && need.kind == BlockKind::Data)
            && let Some(run) = ready_runs.pop()
        {
            if let Some(extent) = bump(run) {
                if ready_runs.len().is_multiple_of(8) {
                    self.lease_queues.wake_allocator_task();
                }
                return Ok(Some(extent));
            }
            // A smaller block may still use it; if not, it returns when the txg ends.
            let _ = ready_runs.push(run);
        }
        let _turn = self.asking.enter_unless(|| false).await;
        if let Some(extent) = from_lease() {
            return Ok(Some(extent));
        }
        if cell.get().refused.is_some_and(|size| size <= need.size) {
            return Ok(None);
        }
        loop {
            let Some(run) = self.lease_queues.ask(need.clone()).await? else {
                cell.set(Lease { refused: Some(need.size), ..cell.get() });
                return Ok(None);
            };
            // `bump` fails only for a vdev that is newer than the caller's tree.
            if let Some(extent) = bump(run) {
                cell.set(Lease { is_last_resort: need.avoid.contains(&run.vdev), ..cell.get() });
                return Ok(Some(extent));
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
                        request.answer(Ok(Some(Extent::new(vdev, runs << 18..(runs + 1) << 18))));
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
