//! What a change to a volume costs, and reserving that before the change is made.
//!
//! A change must fit twice: within the quotas and reservations ([`super::account`]), which decide
//! who gets the space, and within the pool's [`Reserve`](crate::space::Reserve), which makes sure
//! that its txg can be committed.
//!
//! Invariants:
//! - The claim on the reserve covers all that the commit writes for the change, should every block
//!   be a gang: the indirect blocks above it, its dataset's part of the MOS, and its entries in
//!   space maps, deadlists and the dedup table. It also covers the data, which is allocated
//!   anyway, once more, because the replay of the log writes that a second time.
//! - An indirect block is reserved for at least once in each txg that dirties it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::account::Account;
use super::gate::Hold;
use super::{Queue, Volume};
use crate::error::Result;
use crate::format::{BlockId, ObjectId, Txg};
use crate::object::tree;
use crate::space::{MOS_BLOCK, MOS_COPIES, Prices, Priority, TablePrices, slot};

/// Blocks of the MOS that a volume's first change in a txg may dirty: dnodes of its dataset, its
/// directories and its deadlist, and the ends of that list.
const MOS_BLOCKS: u64 = 6;
/// Nearly empty objset blocks that the same change dirties, including the levels above its dnode.
const OBJSET_BLOCKS: u64 = 8;
const SMALL_BLOCK: usize = 4 << 10;

/// What a volume's reservation promises, beyond the bytes that are left of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Guarantee {
    #[default]
    None,
    /// It is as large as the volume, but leaves too little for padding or metadata.
    Overwrites,
    /// It covers the volume at its worst, so no write needs an account.
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Cost {
    /// Bytes on the vdevs.
    claimed: u64,
    /// Bytes that the dataset is charged.
    charged: u64,
}

impl Cost {
    fn plus(self, count: u64, each: Self) -> Self {
        Self {
            claimed: self.claimed + count * each.claimed,
            charged: self.charged + count * each.charged,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    block: Cost,
    indirect: Cost,
    /// Bytes on the vdevs for a staged block, with this many copies.
    staged_block: u64,
    copies: u8,
    /// The extra cost of the volume's first change in a txg.
    first: Cost,
    /// Bytes on the vdevs, for dropping a block of data and an indirect block.
    dropped_block: u64,
    dropped_indirect: u64,
    /// The depth of the block tree once it covers the whole volume.
    levels: u32,
    fan_shift: u32,
}

/// The limits and costs that apply to a volume's changes, as of a commit.
#[derive(Default)]
pub struct Budget {
    /// From the volume's own account up to the pool's.
    pub accounts: Vec<Arc<Account>>,
    pub guarantee: Guarantee,
    pub rates: Rates,
    /// A snapshot or the checkpoint keeps the blocks that were born up to here. Zero if none does.
    pub kept_through: Txg,
    pub has_checkpoint: bool,
}

/// A change that asks for space.
pub(super) struct Demand {
    /// For a hole, an aligned power of two.
    pub blocks: Range<u64>,
    /// For a hole, how many blocks it may drop.
    pub frees: Option<u64>,
    /// The change was acknowledged before, and is being replayed.
    pub is_owed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shortage {
    /// Uncommitted changes or deferred frees are in the way.
    Transient,
    /// The pool is full.
    Pool,
    Quota,
}

/// The indirect blocks that already have space reserved, as hashes of their txg and position. An
/// evicted entry only causes a second reservation.
pub(super) struct Paid(Box<[AtomicU64]>);

impl Paid {
    /// `size` is a power of two.
    pub fn new(size: usize) -> Self {
        Self((0..size).map(|_| AtomicU64::new(0)).collect())
    }

    fn key(txg: Txg, dataset: ObjectId, level: u32, index: u64) -> u64 {
        let mix = |hash: u64, word: u64| {
            let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
            (product as u64 ^ (product >> 64) as u64).wrapping_add(0x2545_f491_4f6c_dd1d)
        };
        [dataset.0 << 8 | u64::from(level), index, 0].into_iter().fold(mix(1, txg.0), mix)
    }

    fn entry(&self, key: u64) -> &AtomicU64 {
        &self.0[key as usize & (self.0.len() - 1)]
    }
}

impl Rates {
    /// The most that a hole claims for each block that it drops, if each has indirect blocks of its own.
    pub fn per_free(&self) -> u64 {
        (self.dropped_block + u64::from(self.levels) * self.dropped_indirect).max(1)
    }

    /// The copies of a staged block, and what it claims beyond a block that a queue writes.
    pub(super) fn write_back(&self) -> (u8, u64) {
        (self.copies, self.staged_block)
    }

    fn of_hole(&self, shift: u32, frees: u64) -> u64 {
        let spans = (1..=shift / self.fan_shift.max(1)).map(|level| shift - level * self.fan_shift);
        let indirects: u64 = spans.map(|span| frees.min(1 << span)).sum();
        frees * self.dropped_block + indirects * self.dropped_indirect
    }
}

impl Volume {
    pub fn rates(&self, prices: Prices<'_>, tables: TablePrices) -> Rates {
        let (settings, data) = (self.settings.load(), self.committed.load());
        let (copies, size) = (u64::from(settings.copies), self.block_size);
        let (metadata_copies, indirect_size) = ((copies + 1).min(3), 1 << data.indirect_shift);
        let fan_shift = tree::fan_shift(&data);
        let last_block = (self.size() / size as u64).max(1);
        let levels = u32::from(data.levels).max(2 + last_block.ilog2() / fan_shift);
        // Any volume's old blocks may be in a table.
        let table = tables.dropping().max(if settings.dedup { tables.dedup } else { 0 });
        let metadata = |size| Cost {
            claimed: prices.metadata(size, metadata_copies),
            charged: metadata_copies * prices.charged(size),
        };
        let dropped_block = prices.dropping(size, copies) + table;
        // A tree that grows gets a nearly empty block at each new level.
        let small_blocks = OBJSET_BLOCKS + u64::from(levels - u32::from(data.levels));
        let mos = Cost { claimed: prices.metadata(MOS_BLOCK, MOS_COPIES), charged: 0 };
        Rates {
            block: Cost {
                claimed: copies * (prices.whole(size) + prices.mapping(size))
                    + table
                    + dropped_block,
                charged: copies * prices.charged(size),
            },
            indirect: metadata(indirect_size),
            // A gang's headers have two copies, even if its data has one.
            staged_block: copies.max(2) * prices.ganged(size),
            copies: settings.copies,
            first: Cost::default().plus(small_blocks, metadata(SMALL_BLOCK)).plus(MOS_BLOCKS, mos),
            dropped_block,
            dropped_indirect: prices.dropping(indirect_size, metadata_copies),
            levels,
            fan_shift,
        }
    }

    pub fn set_budget(&self, new: Budget) {
        let terms = |it: &Budget| (it.guarantee, it.rates, it.kept_through, it.has_checkpoint);
        let old = self.budget.load();
        // Skip an unchanged budget: storing into an `ArcSwap` has to visit every thread.
        if terms(&old) != terms(&new)
            || !old.accounts.iter().map(Arc::as_ptr).eq(new.accounts.iter().map(Arc::as_ptr))
        {
            self.budget.store(Arc::new(new));
        }
    }

    /// How many blocks one hole may drop, so that its claim is a small part of the room.
    pub(super) fn affordable_frees(&self) -> u64 {
        let budget = self.budget.load();
        let priority =
            if budget.kept_through == Txg(0) { Priority::Freeing } else { Priority::Growth };
        (self.pipeline.lease_queues.reserve.eventual_room(priority) / 8 / budget.rates.per_free())
            .max(1)
    }

    /// How many blocks one change may write, as a power of two. With dedup a block claims many times
    /// its size, and a claim beyond the room would fail a write that fits.
    pub(super) fn affordable_blocks(&self) -> usize {
        let most = self.pipeline.lease_queues.reserve.slop() / 16;
        1 << (most / self.budget.load().rates.block.claimed.max(1)).max(1).ilog2()
    }

    /// The cost, and the keys of the indirect blocks in it that the txg has not yet reserved for.
    fn cost(&self, rates: &Rates, txg: Txg, demand: &Demand) -> (Cost, SmallVec<[u64; 12]>) {
        let Range { start, end } = demand.blocks;
        let shift = (end - start).ilog2();
        let (mut cost, lowest) = match demand.frees {
            None => (Cost::default().plus(end - start, rates.block), 1),
            Some(frees) => {
                // Count the previous txg's uncommitted blocks too. The committed tree does not show
                // them, and their own claims are released before this txg frees them.
                let earlier = self.pipeline.tables[slot(txg - 1)].load.records.load(Relaxed);
                let has_earlier =
                    txg - 1 > self.pipeline.committed() && !self.pending[slot(txg - 1)].is_empty();
                let frees = (frees + if has_earlier { earlier } else { 0 }).min(end - start);
                let cost = Cost { claimed: rates.of_hole(shift, frees), charged: 0 };
                (cost, shift / rates.fan_shift.max(1) + 1)
            }
        };
        let mut keys = SmallVec::new();
        // The dnode counts as the level above the top. If a block is reserved for, so are its
        // ancestors.
        for level in lowest.min(rates.levels)..=rates.levels {
            let (is_dnode, known) = (level == rates.levels, keys.len());
            let index = |block: u64| match is_dnode {
                true => 0,
                false => block.unbounded_shr(level * rates.fan_shift),
            };
            let all =
                (index(start)..=index(end - 1)).map(|it| Paid::key(txg, self.dataset, level, it));
            keys.extend(all.filter(|&key| self.pipeline.paid.entry(key).load(Relaxed) != key));
            if keys.len() == known {
                break;
            }
            cost = cost.plus(
                (keys.len() - known) as u64,
                if is_dnode { rates.first } else { rates.indirect },
            );
        }
        (cost, keys)
    }

    /// `is_neutral` says that the change is known to replace only what this volume alone holds.
    pub(super) fn reserve(
        &self,
        queue: &Queue,
        txg: Txg,
        demand: &Demand,
        is_neutral: bool,
    ) -> Result<(), Shortage> {
        let (budget, reserve) = (self.budget.load(), &self.pipeline.lease_queues.reserve);
        let (cost, keys) = self.cost(&budget.rates, txg, demand);
        let (priority, is_charged) = match budget.guarantee {
            _ if demand.is_owed => (Priority::Owed, false),
            _ if demand.frees.is_some() && budget.kept_through == Txg(0) => {
                (Priority::Freeing, false)
            }
            Guarantee::None => (Priority::Growth, !is_neutral),
            guarantee => (
                // Under a checkpoint an overwrite frees nothing.
                if budget.has_checkpoint { Priority::Growth } else { Priority::Reserved },
                !is_neutral && guarantee != Guarantee::Everything,
            ),
        };
        let mut credit = self.credit(queue, txg);
        if !credit.claim(reserve, cost.claimed, priority) {
            let could_fit = cost.claimed <= reserve.eventual_room(priority);
            return Err(if could_fit { Shortage::Transient } else { Shortage::Pool });
        }
        if is_charged && let Err(refusal) = credit.charge(&budget.accounts, cost.charged) {
            reserve.give_back(txg, cost.claimed);
            return Err(match refusal.is_lasting {
                false => Shortage::Transient,
                true if refusal.level + 1 == budget.accounts.len() => Shortage::Pool,
                true => Shortage::Quota,
            });
        }
        keys.into_iter().for_each(|key| self.pipeline.paid.entry(key).store(key, Relaxed));
        Ok(())
    }

    /// Whether a change that its accounts refuse may go ahead, because it takes no more than it
    /// frees: a hole beneath an indirect block that no snapshot has, or a thick volume's overwrite.
    pub(super) async fn is_neutral(&self, hold: &Hold<'_>, demand: &Demand) -> Result<bool> {
        let (budget, data) = (self.budget.load_full(), self.committed.load_full());
        let (first, count) =
            (BlockId(demand.blocks.start), demand.blocks.end - demand.blocks.start);
        if demand.frees.is_some() {
            let level = (count.ilog2() / tree::fan_shift(&data) + 1) as u8;
            let (above, _) = tree::descend(&self.pipeline.store, &data, first, level).await?;
            return Ok(level >= data.levels
                || above.is_hole()
                || above.birth() > budget.kept_through);
        }
        if budget.guarantee == Guarantee::None {
            return Ok(false);
        }
        let copies = usize::from(self.settings.load().copies);
        let pointers = self.sources(hold, first, count as usize).await?.pointers;
        Ok(pointers.iter().all(|old| {
            !old.is_hole() && old.birth() > budget.kept_through && old.dvas().count() >= copies
        }))
    }
}
