//! The task that stocks the depot with leases, and answers requests for them.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::Books;
use crate::error::{Error, Result};
use crate::format::Txg;
use crate::runtime;
use crate::space::{Attempt, Depot, MetaslabId, Need, Prices, Priority};
use crate::vdev::{Class, Extent};
use crate::volume::State;

/// Long enough for large transfers, short enough to spread a stream over the vdevs.
const MAX_RUN: u64 = 2 << 20;
const MIN_RUN: u64 = 128 << 10;
const METADATA_RUN: u64 = 256 << 10;
/// Runs kept ready for each class, if there is plenty of space.
const STOCK: u64 = 32;
/// A shorter run is not worth a place on a shelf.
const MIN_STOCKED: usize = 16 << 10;

impl Books {
    pub fn start_keeper(self: &Rc<Self>) {
        let books = self.clone();
        self.keeper.set(Some(runtime::spawn(async move { books.keep().await })));
        self.pipeline.depot.call_keeper();
    }

    /// The pipeline must have ended.
    pub async fn dismiss_keeper(&self) {
        self.pipeline.depot.call_keeper();
        if let Some(keeper) = self.keeper.take() {
            keeper.await;
        }
    }

    async fn keep(&self) {
        let depot = &self.pipeline.depot;
        loop {
            depot.called().await;
            self.space.borrow_mut().usual_size = depot.usual_size.load(Relaxed);
            while let Some(request) = depot.next_request() {
                request.answer(self.lease(&request.need).await);
            }
            // A request that is still under way must not wait for a keeper that has gone.
            let open = self.pipeline.gate.open();
            if self.pipeline.state() == State::Ended {
                if [open - 1, open].into_iter().all(|txg| self.pipeline.gate.is_drained(txg)) {
                    return;
                }
                runtime::sleep(std::time::Duration::from_millis(1)).await;
                depot.call_keeper();
            } else if let Some(id) = self.stock(open)
                && self.load_metaslab(id).await.is_ok()
            {
                depot.call_keeper();
            }
        }
    }

    /// The length of a run, and how many to keep ready.
    fn ration(&self, class: Class) -> (u64, usize) {
        let mut available =
            self.space.borrow().available_for_data(&self.pipeline.store.tree(), class);
        if class == Class::Normal {
            available = available.min(self.pipeline.depot.reserve.room(Priority::Reserved));
        }
        let run = 1 << (available / (8 * STOCK)).clamp(MIN_RUN, MAX_RUN).ilog2();
        (run, (available / 8 / run).min(STOCK) as usize)
    }

    async fn lease(&self, need: &Need) -> Result<Option<Extent>> {
        loop {
            let wanted = if need.is_metadata { METADATA_RUN } else { self.ration(need.class).0 };
            let tree = self.pipeline.store.tree();
            let attempt = self.space.borrow_mut().lease(&tree, need, wanted);
            let has_no_room = || {
                let room = self.space.borrow().available_for_data(&tree, need.class);
                need.class == Class::Normal && room < Prices(&tree).whole(need.size)
            };
            match attempt {
                Attempt::Leased(run) => return Ok(Some(run)),
                Attempt::Load(id) => self.load_metaslab(id).await?,
                // A gang would only take more.
                Attempt::Full if !need.is_metadata && has_no_room() => return Err(Error::NoSpace),
                Attempt::Full => return Ok(None),
            }
        }
    }

    /// Fills the shelves of a txg that is open or about to be. Returns a metaslab to load for more.
    pub fn stock(&self, txg: Txg) -> Option<MetaslabId> {
        let tree = self.pipeline.store.tree();
        let mut to_load = None;
        for class in Depot::STOCKED.into_iter().filter(|&class| tree.allocating(class) > 0) {
            let shelf = self.pipeline.depot.shelf(txg, class)?;
            let (run, count) = self.ration(class);
            let need =
                Need { txg, class, size: MIN_STOCKED, avoid: SmallVec::new(), is_metadata: false };
            // Fragmented space comes in shorter runs, so it takes more of them.
            let mut lacking = count.saturating_sub(shelf.len()) as u64 * run;
            while lacking > 0 && !shelf.is_full() {
                match self.space.borrow_mut().lease(&tree, &need, run) {
                    Attempt::Leased(extent) => {
                        lacking =
                            shelf.push(extent).map_or(0, |()| lacking.saturating_sub(extent.length))
                    }
                    Attempt::Load(id) => (to_load, lacking) = (Some(id), 0),
                    Attempt::Full => lacking = 0,
                }
            }
        }
        to_load
    }
}
