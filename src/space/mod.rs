//! Free space in memory. It emits space map entries and stores none itself.

mod allocator;
mod bitmap;
mod delta;
mod free_set;
mod group;
mod groups;
mod lease_queues;
mod metaslab;
mod prices;
mod ranking;
mod reserve;
mod sorting;
#[cfg(test)]
pub mod tests;

pub use allocator::Allocator;
pub use bitmap::Bitmap;
pub use delta::Delta;
pub use free_set::Histogram;
pub use groups::{Attempt, MetaslabId, Space};
pub use lease_queues::{BlockKind, Lease, LeaseQueues, Need};
pub use metaslab::Metaslab;
pub use prices::{MOS_BLOCK, MOS_COPIES, Prices, TablePrices};
pub use reserve::{Priority, Reserve};
pub use sorting::{Layout, Sorted};

use crate::format::Txg;

/// At most three txgs matter at once: the open one, the one being committed,
/// and the one before, which requests in the latter may still look at.
pub const TXG_SLOTS: usize = 3;

pub fn slot(txg: Txg) -> usize {
    (txg.0 % TXG_SLOTS as u64) as usize
}
