//! How a scrub, resilver or rebuild shares the members with the volumes.
//!
//! A job works on each vdev in bursts, one at a time. While others use the vdev, a burst is as much as
//! a member transfers in the time that it takes to answer. So a request that arrives behind one waits
//! for about two requests' time, and a hard disk still spends half of the burst transferring. Before
//! each burst, the job gives the requests that are under way a short time to end.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::{Urgency, WorkerContext};
use crate::error::Result;
use crate::format::VdevId;
use crate::runtime;
use crate::vdev::{Foreground, Top};

/// What a hard disk transfers in a microsecond.
const BYTES_PER_MICROSECOND: u64 = 200;
/// The cost of a request to a member that does not seek, in bytes of a burst.
pub const REQUEST_COST: u64 = 32 << 10;
/// A member counts as taking at least this long.
const LEAST_LATENCY: Duration = Duration::from_micros(100);
/// A vdev counts as busy for this long after a read that is not a job's.
const READ_MEMORY: Duration = Duration::from_secs(2);
/// The same after a write. It is short, since a job's own commits write.
const WRITE_MEMORY: Duration = Duration::from_millis(200);
/// For each this many requests in a member's queue, a burst is as large again. They wait that much
/// longer anyway.
const QUEUE_PER_BURST: u64 = 8;
/// Reads of metadata under way while the pool is idle: at least this many, and this many for each
/// member.
const IDLE_READS: (usize, usize) = (16, 4);

/// What a job may read now, in bytes of each member.
#[derive(Clone, Copy)]
pub struct Burst {
    pub bytes: u64,
    /// What each seek but the first takes from `bytes`.
    pub seek_cost: u64,
    /// What the member transfers in the time of one seek.
    pub reach: u64,
}

/// What a job may do now to read metadata, which is anywhere in the pool.
#[derive(Clone, Copy)]
pub struct Stride {
    /// Reads under way at once.
    pub width: usize,
    pub seek_cost: u64,
}

struct Seen {
    reads: u64,
    writes: u64,
    busy_until: Duration,
}

pub struct Pace<'a> {
    context: &'a WorkerContext,
    vdevs: RefCell<BTreeMap<VdevId, Seen>>,
}

fn reach(top: &Top) -> u64 {
    (top.read_latency().as_micros() as u64 * BYTES_PER_MICROSECOND).max(REQUEST_COST)
}

impl<'a> Pace<'a> {
    pub fn new(context: &'a WorkerContext) -> Self {
        Self { context, vdevs: RefCell::default() }
    }

    fn is_busy(&self, top: &Top) -> bool {
        let (Foreground { reads, writes, in_flight }, now) = (top.foreground(), runtime::now());
        let mut vdevs = self.vdevs.borrow_mut();
        // Nothing is known at first, so it counts as busy for a moment.
        let seen =
            vdevs.entry(top.id).or_insert(Seen { reads, writes, busy_until: now + WRITE_MEMORY });
        if reads != seen.reads {
            seen.busy_until = now + READ_MEMORY;
        } else if writes != seen.writes || in_flight > 0 {
            seen.busy_until = seen.busy_until.max(now + WRITE_MEMORY);
        }
        (seen.reads, seen.writes) = (reads, writes);
        now < seen.busy_until
    }

    /// Waits for the time of a vdev's next burst. The job has `vdevs` of them under way.
    pub async fn burst(&self, vdev: VdevId, vdevs: usize) -> Result<Burst> {
        let (context, limits) = (self.context, &self.context.pipeline.limits);
        context.keep_to_rate().await?;
        let tree = context.pipeline.store.tree();
        let top = tree.top(vdev)?;
        let (members, reach) = (top.leaves().count().max(1) as u64, reach(top));
        // All the members' buffers together stay within six times the limit for one.
        let share = 6 * limits.idle_burst / (members * vdevs as u64);
        let most = share.max(limits.busy_burst).min(limits.idle_burst / 2);
        let mut burst = Burst { bytes: most, seek_cost: (reach / 8).max(REQUEST_COST), reach };
        if self.is_busy(top) {
            let in_flight = || top.foreground().in_flight;
            let scale = (in_flight() / members / QUEUE_PER_BURST).max(1);
            let latency = top.read_latency().max(LEAST_LATENCY);
            let patience = match context.urgency {
                Urgency::Low => 2 * latency,
                Urgency::High => latency,
            };
            let deadline = runtime::now() + patience * scale as u32;
            while 2 * in_flight() > members && runtime::now() < deadline {
                context.sleep((latency / 4).max(LEAST_LATENCY / 2)).await?;
            }
            burst.bytes = most.min(reach.max(limits.busy_burst) * scale);
            burst.seek_cost = reach;
        }
        let sharers = (vdevs * top.columns.len()).max(1) as u64;
        burst.bytes = (context.limit_to_rate(burst.bytes * sharers) / sharers).max(1);
        Ok(burst)
    }

    /// Waits for the time of the next reads of metadata.
    pub async fn stride(&self) -> Result<Stride> {
        runtime::yield_now().await;
        self.context.keep_to_rate().await?;
        let tree = self.context.pipeline.store.tree();
        let busy = tree.concrete().filter(|top| self.is_busy(top));
        let members = tree.leaves().count();
        Ok(match busy.map(reach).max() {
            Some(seek_cost) => Stride { width: members.div_ceil(2), seek_cost },
            None => {
                Stride { width: IDLE_READS.0.max(IDLE_READS.1 * members), seek_cost: REQUEST_COST }
            }
        })
    }
}
