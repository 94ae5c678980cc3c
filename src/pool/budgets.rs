//! Dividing the pool's space: the slop, and what each volume and command may use.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Hooks, Pool};
use crate::dataset::{Bucket, zvol};
use crate::error::{Result, refuse};
use crate::format::{ObjectId, Txg};
use crate::space::{MOS_BLOCK, MOS_COPIES, Prices, Priority};
use crate::vdev::{Class, Top};
use crate::volume::{Account, Budget, Guarantee, Volume};

/// Commits after which all that was freed can be used again.
const DEFERRED_TXGS: usize = 3;

/// Whose quota and reservation an account stands for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    /// The refreservation of a directory's own dataset.
    Dataset(ObjectId),
    Directory(ObjectId),
    Pool,
}

/// The accounts, by holder. They persist across commits, since they hold the open txg's charges.
#[derive(Default)]
pub(super) struct Accounts(BTreeMap<Holder, Arc<Account>>);

impl Accounts {
    /// Moves an account here from `old`, with a new headroom and prepaid amount.
    fn renew(&mut self, old: &Self, holder: Holder, headroom: u64, prepaid: u64) -> Arc<Account> {
        let account = self.0.entry(holder).or_insert_with(|| {
            let account = old.0.get(&holder).cloned().unwrap_or_default();
            account.set(headroom, prepaid);
            account
        });
        account.clone()
    }
}

/// What datasets may not use of `size` bytes, so that a full pool keeps working.
fn slop(size: u64) -> u64 {
    (size / 32).min(128 << 30).max((size / 2).min(128 << 20))
}

impl Pool {
    /// The normal class's size: as datasets are charged, and in bytes on the vdevs.
    fn normal_size(&self, is_counted: impl Fn(&Top) -> bool) -> (u64, u64) {
        let (tree, space) = (self.store.tree(), self.space_maps.space.borrow());
        let tops = tree.concrete().filter(|top| top.class() == Class::Normal && is_counted(top));
        tops.fold((0, 0), |(deflated, raw), top| {
            (deflated + top.deflate(space.size(top.id)), raw + space.size(top.id))
        })
    }

    /// What datasets may use in all: the normal class, less the slop.
    pub fn capacity(&self, is_counted: impl Fn(&Top) -> bool) -> u64 {
        let (size, _) = self.normal_size(is_counted);
        (size - slop(size))
            .saturating_add(self.dedup.savings())
            .saturating_sub(self.checkpoint.deflated_bytes(&self.store.tree()))
    }

    /// The newest txg whose blocks a snapshot or the checkpoint keeps when a dataset drops them,
    /// or zero.
    pub fn kept_through(&self, id: ObjectId) -> Result<Txg> {
        // Every dataset descends from the empty snapshot that was made with the pool.
        let snapshot =
            Some(self.dsl.dataset(id)?.phys.previous_txg).filter(|&txg| txg >= Txg::INITIAL);
        Ok(snapshot.max(self.checkpoint.txg()).unwrap_or_default())
    }

    fn budget(&self, id: ObjectId, volume: &Volume, accounts: &mut Accounts) -> Result<Budget> {
        let (dataset, own) = (&self.dsl.dataset(id)?.phys, &self.dsl.dir_of(id)?.phys);
        let (tree, checkpoint) = (self.store.tree(), self.checkpoint.txg());
        let used = self.dsl.dir(self.dsl.root)?.phys.used;
        // A checkpoint keeps the blocks that an overwrite would free, so reservations cannot be
        // honoured once usage exceeds the capacity.
        let is_honoured = checkpoint.is_none() || used <= self.dsl.capacity;
        let honoured = |bytes| if is_honoured { bytes } else { 0 };

        let mut chain = Vec::new();
        let mut join = |holder, headroom, prepaid| {
            chain.push(accounts.renew(&self.accounts, holder, headroom, honoured(prepaid)));
        };
        let refreservation = self.dsl.refreservation(dataset.dir);
        if refreservation > 0 {
            let unused = own.breakdown[Bucket::Refreservation as usize];
            join(Holder::Dataset(dataset.dir), u64::MAX, unused);
        }
        for (id, dir) in self.dsl.ancestry(dataset.dir) {
            let (quota, reserved, used) = (dir.phys.quota, dir.phys.reserved, dir.phys.used);
            if quota > 0 || reserved > 0 {
                let headroom = if quota == 0 { u64::MAX } else { quota.saturating_sub(used) };
                // The root's own reservation is not included in its used space.
                let prepaid = if id == self.dsl.root { 0 } else { reserved.saturating_sub(used) };
                join(Holder::Directory(id), headroom, prepaid);
            }
        }
        join(Holder::Pool, self.dsl.capacity.saturating_sub(used), 0);

        let (size, block_size) = (volume.size(), volume.block_size());
        let guarantee = match honoured(refreservation.max(own.reserved)) {
            reserved if reserved < size => Guarantee::None,
            _ if refreservation >= zvol::reservation(&tree, size, block_size, volume.copies()) => {
                Guarantee::Everything
            }
            _ => Guarantee::Overwrites,
        };
        Ok(Budget {
            accounts: chain,
            guarantee,
            rates: volume.rates(Prices(&tree), self.dedup.has_entries()),
            kept_through: self.kept_through(id)?,
            has_checkpoint: checkpoint.is_some(),
        })
    }

    /// Recomputes how much space each volume may use.
    pub fn update_budgets(&mut self) {
        self.dsl.capacity = self.capacity(Top::is_allocating);
        let (size, raw) = self.normal_size(Top::is_allocating);
        let raw_slop = u128::from(slop(size)) * u128::from(raw) / u128::from(size.max(1));
        self.space_maps.space.borrow().publish(&self.store.tree(), raw_slop as u64);
        let mut accounts = Accounts::default();
        for (&id, volume) in &self.volumes {
            // It fails for a volume that the running command has destroyed.
            if let Ok(budget) = self.budget(id, volume, &mut accounts) {
                volume.set_budget(budget);
            }
        }
        self.accounts = accounts;
    }

    /// Replaces a committed txg's estimated charges by its actual usage.
    pub fn release_claims(&mut self, txg: Txg) {
        self.update_budgets();
        self.accounts.0.values().for_each(|account| account.release(txg));
        self.pipeline.lease_queues.reserve.release(txg);
    }

    /// Keeps a command from reserving what the open txg's writes have been promised.
    pub fn set_aside_pending_writes(&mut self) {
        let pool = self.accounts.0.get(&Holder::Pool);
        let pending = pool.map_or(0, |account| account.pending(self.pipeline.gate.open()));
        self.dsl.capacity = self.capacity(Top::is_allocating).saturating_sub(pending);
    }

    /// Refuses a command that adds to the MOS, unless the pool has room for some of its blocks.
    pub fn check_room_to_grow(&self) -> Result<()> {
        let needed = Prices(&self.store.tree()).metadata(MOS_BLOCK, MOS_COPIES);
        if self.pipeline.lease_queues.reserve.eventual_room(Priority::Growth) < needed {
            refuse!("out of space; destroy a volume, a snapshot or the checkpoint, or add a vdev");
        }
        Ok(())
    }

    /// Whether the pool is too full to free destroyed datasets. Under a checkpoint, freeing returns
    /// no space and still writes metadata.
    pub fn is_reclaim_out_of_space(&self) -> bool {
        let reserve = &self.pipeline.lease_queues.reserve;
        self.checkpoint.txg().is_some()
            && reserve.eventual_room(Priority::Owed) < reserve.slop() / 32
    }

    /// Whether freeing is waiting for space or for missing members, which may need the
    /// administrator.
    pub fn is_reclaim_stalled(&self) -> bool {
        self.is_reclaim_out_of_space() || crate::runtime::now() < self.dsl.reclaim_pause
    }

    /// Before a command: if the space kept for freeing is used up, commits until the deferred frees
    /// are reusable.
    pub async fn make_room(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        for _ in 0..DEFERRED_TXGS {
            if self.pipeline.lease_queues.reserve.room(Priority::Freeing) == 0 {
                self.commit_unattributed(hooks).await?;
            }
        }
        Ok(())
    }
}
