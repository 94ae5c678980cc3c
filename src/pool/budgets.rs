//! Dividing the pool's space: the slop, and what each volume and command may use.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::{Hooks, Pool};
use crate::dataset::{Bucket, zvol};
use crate::error::{Result, refuse};
use crate::format::{ObjectId, Txg};
use crate::space::{MOS_BLOCK, MOS_COPIES, Prices, Priority, TablePrices};
use crate::vdev::{Class, Top, Tree};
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

/// What every budget depends on, beside the vdev tree.
#[derive(Clone, Copy, Default, PartialEq)]
struct Terms {
    checkpoint: Option<Txg>,
    /// A checkpoint keeps the blocks that an overwrite would free, so reservations cannot be
    /// honoured once usage exceeds the capacity.
    honours_reservations: bool,
    tables: TablePrices,
}

#[derive(Default)]
pub(super) struct Accounts {
    /// They persist across commits, since they hold the open txg's charges.
    by_holder: BTreeMap<Holder, Arc<Account>>,
    /// What the budgets were last computed for.
    terms: Terms,
    tree: Weak<Tree>,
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
            .saturating_add(self.savings())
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

    fn honoured(&self, reservation: u64) -> u64 {
        if self.accounts.terms.honours_reservations { reservation } else { 0 }
    }

    /// A holder's headroom and prepaid amount, unless it needs no account.
    fn account_figures(&self, holder: Holder) -> Option<(u64, u64)> {
        let (headroom, prepaid) = match holder {
            Holder::Dataset(id) => {
                let dir = self.dsl.dirs.get(&id).filter(|_| self.dsl.refreservation(id) > 0)?;
                (u64::MAX, dir.phys.breakdown[Bucket::Refreservation as usize])
            }
            Holder::Directory(id) => {
                let phys = &self.dsl.dirs.get(&id)?.phys;
                let (quota, reserved, used) = (phys.quota, phys.reserved, phys.used);
                if quota == 0 && reserved == 0 {
                    return None;
                }
                let headroom = if quota == 0 { u64::MAX } else { quota.saturating_sub(used) };
                // The root's own reservation is not included in its used space.
                (headroom, if id == self.dsl.root { 0 } else { reserved.saturating_sub(used) })
            }
            Holder::Pool => {
                let used = self.dsl.dirs.get(&self.dsl.root)?.phys.used;
                (self.dsl.capacity.saturating_sub(used), 0)
            }
        };
        Some((headroom, self.honoured(prepaid)))
    }

    /// A holder's account with current figures, made or dropped if need be.
    fn renew_account(&mut self, holder: Holder) -> Option<Arc<Account>> {
        let Some((headroom, prepaid)) = self.account_figures(holder) else {
            self.accounts.by_holder.remove(&holder);
            return None;
        };
        let account = self.accounts.by_holder.entry(holder).or_default();
        account.set(headroom, prepaid);
        Some(account.clone())
    }

    fn budget(&mut self, id: ObjectId, volume: &Volume) -> Result<Budget> {
        let dir = self.dsl.dataset(id)?.phys.dir;
        let above = self.dsl.ancestry(dir).map(|(id, _)| Holder::Directory(id));
        let holders: Vec<_> =
            [Holder::Dataset(dir)].into_iter().chain(above).chain([Holder::Pool]).collect();
        let chain = holders.into_iter().filter_map(|holder| self.renew_account(holder)).collect();

        let (tree, refreservation) = (self.store.tree(), self.dsl.refreservation(dir));
        let (size, block_size) = (volume.size(), volume.block_size());
        let guarantee = match self.honoured(refreservation.max(self.dsl.dir(dir)?.phys.reserved)) {
            reserved if reserved < size => Guarantee::None,
            _ if refreservation >= zvol::reservation(&tree, size, block_size, volume.copies()) => {
                Guarantee::Everything
            }
            _ => Guarantee::Overwrites,
        };
        Ok(Budget {
            accounts: chain,
            guarantee,
            rates: volume.rates(Prices(&tree), self.table_prices()),
            kept_through: self.kept_through(id)?,
            has_checkpoint: self.checkpoint.txg().is_some(),
        })
    }

    /// Recomputes how much space each volume may use, where that may have changed.
    pub fn update_budgets(&mut self) {
        self.dsl.capacity = self.capacity(Top::is_allocating);
        let (size, raw) = self.normal_size(Top::is_allocating);
        let raw_slop = u128::from(slop(size)) * u128::from(raw) / u128::from(size.max(1));
        self.space_maps.space.borrow().publish(&self.store.tree(), raw_slop as u64);

        let (tree, checkpoint) = (Arc::downgrade(&self.store.tree()), self.checkpoint.txg());
        let used = self.dsl.dir(self.dsl.root).map_or(0, |root| root.phys.used);
        let honours_reservations = checkpoint.is_none() || used <= self.dsl.capacity;
        let terms = Terms { checkpoint, honours_reservations, tables: self.table_prices() };
        let changed = std::mem::take(&mut self.dsl.backlog.budgets);
        let dirs = std::mem::take(&mut self.dsl.backlog.accounts).into_iter();
        let mut holders: Vec<_> =
            dirs.flat_map(|dir| [Holder::Dataset(dir), Holder::Directory(dir)]).collect();
        let mut ids = changed.datasets.clone();
        ids.extend(changed.inheriting_heads(&self.dsl));
        if changed.is_everything
            || terms != self.accounts.terms
            || !tree.ptr_eq(&self.accounts.tree)
        {
            holders.extend(self.accounts.by_holder.keys());
            ids.extend(self.volumes.keys());
        }
        (self.accounts.terms, self.accounts.tree) = (terms, tree);
        for holder in holders.into_iter().chain([Holder::Pool]) {
            self.renew_account(holder);
        }
        for id in ids {
            // It fails for a volume that the running command has destroyed.
            if let Some(volume) = self.volumes.get(&id).cloned()
                && let Ok(budget) = self.budget(id, &volume)
            {
                volume.set_budget(budget);
            }
        }
    }

    /// Replaces a committed txg's estimated charges by its actual usage.
    pub fn release_claims(&mut self, txg: Txg) {
        // A volume's rates follow the depth of its tree, which it has only now been shown.
        let active = self.active.among(&self.volumes);
        self.dsl.backlog.budgets.datasets.extend(active.into_iter().map(|(id, _)| id));
        self.update_budgets();
        self.accounts.by_holder.values().for_each(|account| account.release(txg));
        self.pipeline.lease_queues.reserve.release(txg);
    }

    /// Keeps a command from reserving what the open txg's writes have been promised.
    pub fn set_aside_pending_writes(&mut self) {
        let pool = self.accounts.by_holder.get(&Holder::Pool);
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
