//! Who is charged for each block.
//!
//! Invariants:
//! - A block that a head drops is freed if it was born after the head's latest
//!   snapshot; otherwise it joins the head's deadlist.
//! - A directory's `used` is the sum of five buckets. HEAD and SNAP follow the
//!   blocks; the other three are derived from reservations and children.
//! - A dataset is never changed in the txg of its snapshot, after the snapshot.

use super::{Dsl, deadlist, word};
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::feature::Feature;
use crate::format::key::DslKey;
use crate::format::{ObjectId, Txg};
use crate::object::zap::Value;
use crate::object::{Ledger, Objects, Usage, Writer};

#[derive(Clone, Copy, Debug)]
pub enum Bucket {
    Head,
    Snapshots,
    Children,
    ChildReservations,
    Refreservation,
}

/// What a directory costs its parent: its used space, and what is left of its reservation. It is
/// wide enough for any sum of what a disk may hold.
#[derive(Clone, Copy, Default)]
pub(super) struct Share([i128; 2]);

impl Dsl {
    /// Brings a directory's share of its parent up to date, or takes it back. It takes effect with
    /// the parent's next charge.
    pub(super) fn pass_share(&mut self, id: ObjectId, is_linked: bool) {
        let Some(dir) = self.dirs.get_mut(&id) else { return };
        let (phys, old) = (&dir.phys, dir.share);
        let bytes = [phys.used, phys.reserved.saturating_sub(phys.used)].map(i128::from);
        let new = if is_linked { Share(bytes) } else { Share::default() };
        dir.share = new;
        let parent = phys.parent;
        if let Some(Share(sums)) = self.dirs.get_mut(&parent).map(|parent| &mut parent.below) {
            *sums = std::array::from_fn(|index| sums[index] + new.0[index] - old.0[index]);
        }
    }

    pub fn refreservation(&self, dir: ObjectId) -> u64 {
        self.local_number(dir, "refreservation").unwrap_or(0)
    }

    /// Charges a directory for blocks, and brings it and its ancestors up to date.
    pub fn charge(&mut self, dir: ObjectId, bucket: Bucket, usage: Usage) -> Result<()> {
        let bucket = &mut self.dir_mut(dir)?.phys.breakdown[bucket as usize];
        *bucket = bucket.saturating_add_signed(usage.used);
        for id in self.ancestry(dir).map(|(id, _)| id).collect::<Vec<_>>() {
            let below = self.dir(id)?.below.0;
            let [children, promised] = below.map(|sum| u64::try_from(sum).unwrap_or(u64::MAX));
            let unique =
                self.datasets.get(&self.dir(id)?.phys.head).map_or(0, |head| head.phys.unique);
            let unused = self.refreservation(id).saturating_sub(unique);
            let phys = &mut self.dir_mut(id)?.phys;
            phys.breakdown[Bucket::Children as usize..]
                .copy_from_slice(&[children, promised, unused]);
            usage.apply(&mut 0, &mut phys.compressed, &mut phys.uncompressed);
            phys.used = phys.breakdown.iter().fold(0, |sum, &bytes| sum.saturating_add(bytes));
            self.pass_share(id, true);
        }
        Ok(())
    }

    /// After a change to a reservation, to unique bytes or to the children.
    pub(super) fn rebalance(&mut self, dir: ObjectId) -> Result<()> {
        self.charge(dir, Bucket::Head, Usage::default())
    }

    /// Moves bytes from HEAD to SNAP.
    pub(super) fn move_to_snapshots(&mut self, dir: ObjectId, bytes: i64) -> Result<()> {
        let breakdown = &mut self.dir_mut(dir)?.phys.breakdown;
        for (bucket, change) in [(Bucket::Head, bytes.wrapping_neg()), (Bucket::Snapshots, bytes)] {
            breakdown[bucket as usize] = breakdown[bucket as usize].saturating_add_signed(change);
        }
        Ok(())
    }

    /// What a directory may still take, within every quota and reservation above it.
    pub fn available(&self, dir: ObjectId) -> u64 {
        let ancestry: Vec<_> = self.ancestry(dir).collect();
        ancestry.into_iter().rev().fold(u64::MAX, |above, (id, dir)| {
            let quota = if dir.phys.quota == 0 { u64::MAX } else { dir.phys.quota };
            let limit = if id == self.root { quota.min(self.capacity) } else { quota };
            above
                .saturating_add(dir.phys.reserved.saturating_sub(dir.phys.used))
                .min(limit.saturating_sub(dir.phys.used))
        })
    }

    /// The same for the directory's own dataset, which also has its refreservation.
    pub fn available_to_head(&self, dir: ObjectId) -> u64 {
        let unused = self
            .dirs
            .get(&dir)
            .map_or(0, |dir| dir.phys.breakdown[Bucket::Refreservation as usize]);
        self.available(dir).saturating_add(unused)
    }

    pub(super) fn referenced(&self, id: ObjectId) -> Result<Usage> {
        let Some(id) = id.some() else { return Ok(Usage::default()) };
        let phys = &self.dataset(id)?.phys;
        Ok(Usage::new(phys.referenced, phys.compressed, phys.uncompressed))
    }

    /// What a dataset has that the snapshot before it has not.
    pub(super) async fn written(&self, id: ObjectId) -> Result<Usage> {
        let phys = &self.dataset(id)?.phys;
        let kept =
            self.referenced(phys.previous)? - deadlist::usage(&self.mos, phys.deadlist).await?;
        Ok(self.referenced(id)? - kept)
    }

    /// Opens a head's objset, lets `edit` change it, writes it and updates the space accounting.
    pub async fn edit_objset<T>(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        edit: impl AsyncFnOnce(&mut Objects, &mut Writer, &mut Ledger) -> Result<T>,
    ) -> Result<T> {
        let objects = self.objects(id).await?;
        self.write_objset(writer, id, objects, edit).await
    }

    /// The newest txg whose blocks a snapshot keeps, or a bookmark counts, when a head drops them.
    pub fn shared_through(&self, id: ObjectId) -> Result<Txg> {
        let snapshot = self.dataset(id)?.phys.previous_txg;
        let newest = self.bookmarks_in(id, snapshot..).ok().and_then(Iterator::last);
        Ok(newest.map_or(snapshot, |it| it.phys.txg()))
    }

    pub(super) async fn write_objset<T>(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        mut objects: Objects,
        edit: impl AsyncFnOnce(&mut Objects, &mut Writer, &mut Ledger) -> Result<T>,
    ) -> Result<T> {
        if self.dataset(id)?.is_snapshot() {
            return Err(Error::ReadOnly("a snapshot"));
        }
        if objects.root.is_hole() {
            objects.set_encryption(self.encryption(id));
        }
        let settings = self.settings(id)?;
        let mut ledger = Ledger::for_volume(settings.copies, settings.redundant_from);
        let output = edit(&mut objects, writer, &mut ledger).await?;
        objects.sync(writer, &mut ledger).await?;
        self.dataset_mut(id)?.phys.root = objects.root;
        self.apply_ledger(writer, id, ledger).await?;
        Ok(output)
    }

    async fn apply_ledger(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        ledger: Ledger,
    ) -> Result<()> {
        let phys = self.dataset(id)?.phys.clone();
        self.drop_livelist(phys.dir).await?;
        for feature in ledger.features {
            if !self.dataset(id)?.fields.contains_key(feature.guid()) {
                self.mos.increment(feature).await?;
                self.set_field(id, feature.guid(), Some(Value::word(0))).await?;
            }
        }
        self.account_remapped(writer, id, ledger.remapped).await?;
        self.note_killed_in_bookmarks(id, &ledger.killed).await?;
        ledger
            .killed
            .iter()
            .filter(|pointer| pointer.level() > 0)
            .for_each(|pointer| writer.store.cache.retire(pointer));
        let mut freed = ledger.killed;
        let dead: Vec<_> =
            freed.extract_if(.., |pointer| pointer.birth() <= phys.previous_txg).collect();
        let born_after = |pointers: &[BlockPointer], txg| {
            let newer = pointers.iter().filter(|pointer| pointer.birth() > txg);
            newer.fold(Usage::default(), |sum, pointer| sum + Usage::of(&writer.tree, pointer))
        };
        let gained = ledger.born - born_after(&freed, phys.previous_txg);
        let mut lost = Usage::default();
        if !dead.is_empty() {
            lost = deadlist::insert(&mut self.mos, phys.deadlist, &dead).await?;
            self.move_to_snapshots(phys.dir, born_after(&dead, self.origin_txg(phys.dir)?).used)?;
            let previous = &mut self.dataset_mut(phys.previous)?.phys;
            if previous.next == id {
                previous.unique = previous
                    .unique
                    .saturating_add_signed(born_after(&dead, previous.previous_txg).used);
            }
        }
        // This way round, the longer list is not copied.
        freed.append(&mut writer.freed);
        writer.freed = freed;
        let head = &mut self.dataset_mut(id)?.phys;
        (gained - lost).apply(&mut head.referenced, &mut head.compressed, &mut head.uncompressed);
        head.unique = head.unique.saturating_add_signed(gained.used);
        self.charge(phys.dir, Bucket::Head, gained)
    }

    /// A remapped pointer's old place is obsolete, unless a snapshot still has the old pointer.
    async fn account_remapped(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        remapped: Vec<BlockPointer>,
    ) -> Result<()> {
        let previous_txg = self.dataset(id)?.phys.previous_txg;
        let (obsolete, shared): (Vec<_>, Vec<_>) =
            remapped.into_iter().partition(|pointer| pointer.birth() > previous_txg);
        writer.obsolete.extend(obsolete);
        if !shared.is_empty() {
            let list = self.remap_deadlist(id).await?;
            deadlist::insert(&mut self.mos, list, &shared).await?;
        }
        Ok(())
    }

    /// A dataset's remap deadlist, made if it has none.
    pub(super) async fn remap_deadlist(&mut self, id: ObjectId) -> Result<ObjectId> {
        if let Some(list) = self.dataset(id)?.object_field(DslKey::RemapDeadlist) {
            return Ok(list);
        }
        let keys = deadlist::keys(&self.mos, self.dataset(id)?.phys.deadlist).await?;
        let list = deadlist::create(&mut self.mos, keys).await?;
        self.set_field(id, DslKey::RemapDeadlist, Some(Value::word(list.0))).await?;
        self.mos.increment(Feature::ObsoleteCounts).await?;
        Ok(list)
    }

    pub(super) async fn drop_remap_deadlist(&mut self, id: ObjectId) -> Result<()> {
        let Some(list) = self.dataset(id)?.object_field(DslKey::RemapDeadlist) else {
            return Ok(());
        };
        deadlist::free(&mut self.mos, list).await?;
        self.set_field(id, DslKey::RemapDeadlist, None).await?;
        self.mos.decrement(Feature::ObsoleteCounts).await
    }

    /// A livelist only speeds up destroying a clone, and a stale one would free the wrong blocks.
    pub(super) async fn drop_livelist(&mut self, dir: ObjectId) -> Result<()> {
        let Some(list) = word(&self.dir(dir)?.fields, DslKey::Livelist) else { return Ok(()) };
        self.dir_mut(dir)?.fields.remove(DslKey::Livelist.as_ref());
        self.mos.unset(dir, DslKey::Livelist).await?;
        deadlist::free(&mut self.mos, ObjectId(list)).await?;
        self.mos.decrement(Feature::Livelist).await
    }

    /// Writes the MOS once. That allocates and frees, which may change it again.
    pub async fn sync_mos(&mut self, writer: &mut Writer) -> Result<()> {
        self.store().await?;
        let mut ledger = Ledger::for_mos();
        self.mos.sync(writer, &mut ledger).await?;
        let change = ledger
            .killed
            .iter()
            .fold(ledger.born, |sum, pointer| sum - Usage::of(&writer.tree, pointer));
        ledger.killed.iter().for_each(|pointer| _ = writer.store.cache.forget(pointer));
        writer.freed.extend(ledger.killed);
        writer.obsolete.extend(ledger.remapped);
        if change != Usage::default() {
            self.charge(self.special_dir("$MOS")?, Bucket::Head, change)?;
        }
        Ok(())
    }
}
