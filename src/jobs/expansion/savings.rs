//! Estimating what `vol rewrite` would win from the blocks that have a raidz's former widths.
//!
//! It reads an even sample of each volume's lowest indirect blocks, so its cost does not grow with
//! the pool. It finds nothing to win once no such block is left.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::error::Result;
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::jobs::worker::{Rate, Urgency, Worker, WorkerContext};
use crate::object::tree;
use crate::pool::Pool;
use crate::pool::api::Savings;
use crate::runtime;
use crate::vdev::Tree;
use crate::volume::Volume;

/// Samples in all, shared out by size. Each volume gets at least one.
const SAMPLES: u64 = 1024;
/// A volume gets at most one sample for this many blocks.
const BLOCKS_PER_SAMPLE: u64 = 32;
/// Ordinary writes win space back too, so an estimate is repeated this often.
const INTERVAL: Duration = Duration::from_secs(600);

struct Subject {
    volume: Weak<Volume>,
    /// A snapshot has its blocks up to this txg.
    shared_through: Txg,
    samples: u64,
}

/// What a block would take less, if it were written now.
fn saving(tree: &Tree, pointer: &BlockPointer) -> u64 {
    let is_movable = !(pointer.is_embedded() || pointer.is_gang() || pointer.is_dedup());
    let tops = pointer.dvas().filter(|_| is_movable).filter_map(|dva| tree.top(dva.vdev).ok());
    let births = [pointer.physical_birth(), Txg(u64::MAX)];
    let sizes = tops.map(|top| births.map(|birth| top.allocation_size(pointer.psize(), birth)));
    sizes.map(|[then, now]| then - now).sum()
}

async fn estimate(context: &WorkerContext, subjects: &[Subject]) -> Result<Savings> {
    let (store, mut sums) = (&context.pipeline.store, [0.0; 2]);
    for Subject { volume, shared_through, samples } in subjects {
        for number in 0..*samples {
            let share = (number as f64 + 0.5) / *samples as f64;
            let read = async |_| match volume.upgrade().filter(|volume| !volume.is_closed()) {
                // Damage is for a scrub to report.
                Some(volume) => Ok(tree::sample(store, &volume.committed(), share).await.ok()),
                None => Ok(None),
            };
            let Some((pointers, blocks)) = context.holding(read).await? else { break };
            let weight = blocks as f64 / *samples as f64 / pointers.len().max(1) as f64;
            let tree = store.tree();
            for pointer in &pointers {
                let is_shared = pointer.birth() <= *shared_through;
                sums[usize::from(is_shared)] += weight * saving(&tree, pointer) as f64;
            }
            runtime::yield_now().await;
        }
    }
    Ok(Savings { unshared: sums[0] as u64, shared: sums[1] as u64 })
}

#[derive(Default)]
pub struct Survey {
    pub worker: Worker,
    /// The last estimate, and its time.
    found: Rc<Cell<Option<(Savings, Duration)>>>,
}

impl Survey {
    pub fn result(&self) -> Option<Savings> {
        self.found.get().map(|(savings, _)| savings)
    }

    pub async fn tick(&mut self, pool: &mut Pool) {
        if pool.are_savings_stale && !super::is_settling(pool) {
            self.worker.stop().await;
            pool.are_savings_stale = false;
            self.found.set(None);
        } else if !self.worker.is_vacant()
            || self.found.get().is_none_or(|(savings, time)| {
                savings == Savings::default() || runtime::now() < time + INTERVAL
            })
        {
            return;
        }
        let heads = || {
            let all = pool.volumes.iter();
            let all = all.filter_map(|(&id, volume)| Some((pool.dsl.dataset(id).ok()?, volume)));
            all.filter(|(dataset, _)| !dataset.is_snapshot())
        };
        let total = heads().map(|(dataset, _)| dataset.phys.referenced as f64).sum::<f64>();
        let subjects = Vec::from_iter(heads().map(|(dataset, volume)| {
            let fair = (SAMPLES as f64 * dataset.phys.referenced as f64 / total) as u64;
            let most = tree::block_count(&volume.committed()).div_ceil(BLOCKS_PER_SAMPLE);
            let (volume, shared_through) = (Arc::downgrade(volume), dataset.phys.previous_txg);
            Subject { volume, shared_through, samples: fair.max(1).min(most) }
        }));
        let found = self.found.clone();
        let work = async move |context: &_| {
            found.set(Some((estimate(context, &subjects).await?, runtime::now())));
            Ok(())
        };
        self.worker.start(&pool.pipeline, &Rate::default(), Urgency::Low, work);
    }
}
