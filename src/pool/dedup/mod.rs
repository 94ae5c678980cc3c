//! Deduplication of volumes' blocks.
//!
//! The queues know nothing of the table: they write every block, with the table's checksum. The
//! commit then adds each new block to the table, or frees it and points to an existing duplicate.
//!
//! Invariants:
//! - A slot counts the pointers to it that have the dedup bit and are yet to be freed. A snapshot
//!   shares its head's pointers, and so adds none.
//! - A block may always be stored without the bit, and is whenever sharing is in doubt.
//! - A classic entry has a block in the slot for its number of copies. OpenZFS 2.3 looks nowhere else,
//!   and would free it with its first reference.
//! - We never share a gang block: OpenZFS 2.3.2 frees its header with any one reference.
//! - We never add copies to a `fast_dedup` entry, as OpenZFS does: they would have its old birth
//!   txg, which a resilver and the checkpoint go by. Nor does a slot with no references gain any.
//! - References are dropped in batches, but in the txg that dropped their pointers.

mod audit;
mod fast;
mod flush;
#[cfg(test)]
mod foreign;
mod log;
mod table;

pub use table::Table;

use self::table::{CHECKSUMS, Found};
use crate::block::Store;
use crate::dataset::Dsl;
use crate::error::Result;
use crate::format::ObjectId;
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{
    DITTO_SLOT, DedupClass as Class, DedupEntry, DedupKey, DedupSlot, FLAT_SLOT,
};
use crate::limits::Limits;
use crate::object::{Change, Mos, Writer};
use crate::pool::audit::Audit;
use crate::runtime::{self, join_bounded};
use crate::vdev::{Effort, Extent, Tree};

/// Keys that are looked up before any of them is changed, and how many at once.
const BATCH: usize = 256;
const READ_AHEAD: usize = 64;

#[derive(Default)]
pub struct Dedup {
    table: Table,
    /// The logged entries whose blocks OpenZFS has yet to free.
    unreferenced: Vec<(ChecksumKind, DedupKey)>,
    dropped: Vec<BlockPointer>,
    promoted: Vec<BlockPointer>,
}

/// Pointers with the same dedup key, as indexes into a list, and that key's table entry.
struct SameKey<'a> {
    kind: ChecksumKind,
    key: DedupKey,
    places: &'a [Keyed],
    found: Found,
}

type Keyed = (DedupKey, ChecksumKind, usize);

/// The pointers that a table could hold, in the order of its leaves.
fn sort_by_key<'a>(pointers: impl Iterator<Item = &'a BlockPointer>) -> Vec<Keyed> {
    let mut keyed: Vec<_> = pointers
        .enumerate()
        .filter(|(_, pointer)| !pointer.is_hole() && !pointer.is_embedded())
        .filter_map(|(place, pointer)| {
            let kind = pointer.checksum_kind().ok().filter(|kind| CHECKSUMS.contains(kind))?;
            Some((DedupKey::of(pointer), kind, place))
        })
        .collect();
    keyed.sort_unstable_by_key(|&(key, kind, place)| (kind.id(), key, place));
    keyed
}

fn group(keyed: &[Keyed]) -> Vec<&[Keyed]> {
    keyed.chunk_by(|one, next| (one.0, one.1) == (next.0, next.1)).collect()
}

/// A block that cannot be read equals no other.
async fn is_same_data(store: &Store, one: &BlockPointer, other: &BlockPointer) -> bool {
    let (tree, size) = (store.tree(), one.psize());
    let read = async |pointer| store.read_stored(&tree, pointer, Effort::Normal).await;
    match futures_lite::future::zip(read(one), read(other)).await {
        (Ok((one, _)), Ok((other, _))) => one[..size] == other[..size],
        _ => false,
    }
}

/// Repairs a block's copies. OpenZFS can add one to an entry whose only remaining pointer lacks it,
/// and no scan visits that copy.
async fn is_whole(writer: &Writer, pointer: &BlockPointer) -> bool {
    let verified = writer.store.verify(pointer, Effort::Thorough).await;
    verified.is_ok_and(|findings| findings.unrepaired == 0)
}

/// Whether a block may lie on a vdev that is being emptied, which must gain no pointers.
fn is_leaving(tree: &Tree, pointer: &BlockPointer) -> bool {
    let is_closed = |piece: &Extent| tree.top(piece.vdev).is_ok_and(|top| !top.is_allocating());
    pointer.dvas().any(|dva| {
        let extent = Extent { vdev: dva.vdev, offset: dva.offset, length: dva.asize };
        !tree.resolve(extent, |_| {}).is_ok_and(|pieces| !pieces.iter().any(is_closed))
    })
}

#[derive(Clone, Copy)]
struct Rules {
    copies: u8,
    verify: bool,
    /// Whether the table takes new keys.
    may_grow: bool,
    is_flat: bool,
}

/// Adds the new pointers to their entry. Returns the updated entry, and a replacement for each
/// pointer that it accepted.
async fn share(
    writer: &Writer,
    same: &SameKey<'_>,
    changes: &[Change],
    Rules { copies, verify, may_grow, is_flat }: Rules,
) -> (DedupEntry, Vec<(usize, BlockPointer)>) {
    let mut entry = same.found.entry;
    let mut shared = Vec::new();
    for &(.., place) in same.places {
        let own = &changes[place].pointer;
        // The property may have changed since the block was written. A gang's header has extra copies.
        let most = if own.is_gang() { copies.into() } else { usize::MAX };
        let wanted = own.dvas().count().min(most).max(1);
        let slot = &mut entry.0[if is_flat { FLAT_SLOT } else { wanted }];
        let mut pointer = *own;
        if slot.is_used() {
            slot.dvas.into_iter().enumerate().for_each(|(at, dva)| pointer.set_dva(at, dva));
            pointer.set_births(writer.txg, slot.birth);
            if slot.references == 0
                || pointer.dvas().count() != wanted
                || pointer.is_gang()
                || is_leaving(&writer.tree, &pointer)
                || (is_flat
                    && wanted > 1
                    && slot.references == 1
                    && !is_whole(writer, &pointer).await)
                || (verify && !is_same_data(&writer.store, own, &pointer).await)
            {
                continue;
            }
        } else if may_grow && !own.is_gang() {
            let dvas = [0, 1, 2].map(|at| own.dva(at));
            let time = if is_flat { runtime::unix_time() } else { 0 };
            *slot = DedupSlot { dvas, references: 0, birth: own.physical_birth(), time };
        } else {
            continue;
        }
        slot.references = slot.references.saturating_add(1);
        pointer.set_dedup(true);
        shared.push((place, pointer));
    }
    (entry, shared)
}

impl Dedup {
    pub(super) fn empty(limits: &Limits) -> Self {
        let mut dedup = Self::default();
        dedup.table.set_new_leaf(limits.dedup_leaf_bytes);
        dedup
    }

    pub(super) async fn load(mos: &Mos, limits: &Limits) -> Result<Self> {
        let mut table = Table::load(mos).await?;
        table.set_new_leaf(limits.dedup_leaf_bytes);
        table.load_logs(mos).await?;
        let unreferenced = table.fast.values().flat_map(|fast| {
            let unused =
                fast.logged().filter(|(_, it)| it.slot.is_used() && it.slot.references == 0);
            unused.map(|(&key, _)| (fast.kind, key))
        });
        let unreferenced = unreferenced.collect();
        Ok(Self { table, unreferenced, ..Self::default() })
    }

    pub(super) fn on_committed(&mut self) {
        self.promoted = Vec::new();
        self.table.spared_leaves = 0;
    }

    pub(super) async fn audit(&self, mos: &Mos, audit: &mut Audit) -> Result<()> {
        audit::audit(mos, &self.table, audit).await
    }

    /// Looks up a batch of keys, leaving out those whose ZAP leaves are permanently unreadable.
    /// Their blocks are not shared, and never freed.
    async fn look_up<'a>(
        &self,
        mos: &Mos,
        groups: &[&'a [Keyed]],
        is_dropping: bool,
    ) -> Result<Vec<SameKey<'a>>> {
        let lookups = groups.iter().map(async |&places| {
            let (key, kind, _) = places[0];
            let table = &self.table;
            let found = table.find(mos, kind, &key).await?;
            let changed = match found.class {
                class if found.is_logged => class.filter(|_| is_dropping),
                Some(Class::Ditto) => Some(Class::Unique),
                Some(Class::Duplicate) if is_dropping => Some(Class::Unique),
                _ => None,
            };
            table.probe(mos, kind, &key, [changed]).await?;
            Ok(SameKey { kind, key, places, found })
        });
        let found: Vec<Result<_>> = join_bounded(READ_AHEAD, lookups).await;
        if let Some(error) = found.iter().find_map(|same| same.as_ref().err()) {
            ::log::error!("part of the dedup table cannot be read: {error}");
        }
        let is_lost = |same: &Result<_>| same.as_ref().is_err_and(|error| !error.is_transient());
        found.into_iter().filter(|same| !is_lost(same)).collect()
    }

    /// Stores an entry, and frees the copies that nothing refers to.
    async fn store_entry(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        SameKey { kind, key, found, .. }: SameKey<'_>,
        mut entry: DedupEntry,
    ) -> Result<()> {
        for (index, slot) in entry.0.iter_mut().enumerate() {
            if slot.is_used() && (index == DITTO_SLOT || slot.references == 0) {
                let mut pointer = key.pointer(kind, &std::mem::take(slot));
                pointer.set_dedup(false);
                writer.freed.push(pointer);
            }
        }
        if found.entry == entry {
            return Ok(());
        }
        if (found.entry.class(), entry.class()) == (Some(Class::Unique), Some(Class::Duplicate)) {
            self.promoted.extend(entry.pointers(&key, kind));
        }
        self.table.replace(&mut dsl.mos, (writer.txg, limits), (kind, &key), found, &entry).await?;
        if dsl.mos.dirty_bytes() > limits.dirty_dedup_bytes {
            dsl.sync_mos(writer).await?;
        }
        Ok(())
    }

    /// Replaces a volume's new pointers by shared ones where the table has their blocks.
    pub(super) async fn deduplicate(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        (dataset, changes): (ObjectId, &mut [Change]),
        (has_errors, quota): (bool, u64),
    ) -> Result<()> {
        let settings = dsl.settings(dataset)?;
        if !settings.dedup {
            return Ok(());
        }
        // A write may be meant to restore a damaged block, so it must not be deduplicated against
        // that block unverified.
        let verify = settings.dedup_verify || has_errors;
        let keyed = sort_by_key(changes.iter().map(|change| &change.pointer));
        for batch in group(&keyed).chunks(BATCH) {
            let found = self.look_up(&dsl.mos, batch, false).await?;
            let may_grow = !self.table.is_full() && (quota == 0 || self.table.size <= quota);
            let sharing = found.iter().map(|same| {
                // Edon-R alone is not trusted to tell blocks apart.
                let verify = verify || same.kind == ChecksumKind::Edonr;
                let is_flat = self.table.is_fast(&dsl.mos, same.kind);
                let rules = Rules { copies: settings.copies, verify, may_grow, is_flat };
                share(writer, same, changes, rules)
            });
            let outcomes = join_bounded(READ_AHEAD, sharing).await;
            for (same, (entry, shared)) in found.into_iter().zip(outcomes) {
                for (place, pointer) in shared {
                    let own = std::mem::replace(&mut changes[place].pointer, pointer);
                    if own.dva(0) != pointer.dva(0) {
                        writer.freed.push(own);
                    }
                }
                // A logged entry's leaf has not been read, so its unused block is left to the flush.
                if entry != same.found.entry {
                    self.store_entry(dsl, writer, limits, same, entry).await?;
                }
            }
            runtime::yield_now().await;
        }
        self.table.store(&mut dsl.mos).await
    }

    /// Counts one more reference to each block that the table has. Returns the other pointers.
    pub(super) async fn add_references(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        pointers: &[BlockPointer],
    ) -> Result<Vec<BlockPointer>> {
        let mut others: Vec<_> = pointers.iter().copied().map(Some).collect();
        let mut keyed = sort_by_key(pointers.iter());
        keyed.retain(|&(.., place)| pointers[place].is_dedup());
        for batch in group(&keyed).chunks(BATCH) {
            for same in self.look_up(&dsl.mos, batch, true).await? {
                let mut entry = same.found.entry;
                for &(.., place) in same.places {
                    if let Some(slot) = entry.slot_of(&pointers[place]) {
                        entry.0[slot].references = entry.0[slot].references.saturating_add(1);
                        others[place] = None;
                    }
                }
                self.store_entry(dsl, writer, limits, same, entry).await?;
            }
        }
        self.table.store(&mut dsl.mos).await?;
        Ok(others.into_iter().flatten().collect())
    }

    /// Returns whether the caller is to free the block. Otherwise, if that was its last
    /// reference, it comes back in `writer.freed` without the dedup bit.
    pub(super) async fn drop_reference(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
        pointer: &BlockPointer,
    ) -> Result<bool> {
        if !pointer.checksum_kind().is_ok_and(|kind| CHECKSUMS.contains(&kind)) {
            return Ok(true);
        }
        self.dropped.push(*pointer);
        if self.dropped.len() >= limits.dropped_references {
            self.drop_references(dsl, writer, limits).await?;
        }
        Ok(false)
    }

    pub(super) async fn drop_references(
        &mut self,
        dsl: &mut Dsl,
        writer: &mut Writer,
        limits: &Limits,
    ) -> Result<()> {
        let dropped = std::mem::take(&mut self.dropped);
        let keyed = sort_by_key(dropped.iter());
        for batch in group(&keyed).chunks(BATCH) {
            for same in self.look_up(&dsl.mos, batch, true).await? {
                let mut entry = same.found.entry;
                for mut pointer in same.places.iter().map(|&(.., place)| dropped[place]) {
                    if let Some(slot) = entry.slot_of(&pointer) {
                        entry.0[slot].references = entry.0[slot].references.saturating_sub(1);
                    } else {
                        // OpenZFS prunes entries that have a single reference.
                        pointer.set_dedup(false);
                        writer.freed.push(pointer);
                    }
                }
                self.store_entry(dsl, writer, limits, same, entry).await?;
            }
            runtime::yield_now().await;
        }
        self.table.store(&mut dsl.mos).await
    }

    /// The blocks that this txg has moved to the duplicate class, which a scan may have passed.
    pub fn promoted_blocks(&self) -> &[BlockPointer] {
        &self.promoted
    }

    pub fn table_size(&self) -> u64 {
        self.table.size
    }

    /// The most that a change to one entry rewrites.
    pub fn leaf_size(&self) -> usize {
        self.table.largest_leaf
    }

    pub fn has_entries(&self) -> bool {
        self.table.has_entries()
    }

    pub fn savings(&self) -> u64 {
        let total = self.table.total();
        total.referenced_dsize.saturating_sub(total.dsize)
    }

    /// In hundredths.
    pub fn ratio(&self) -> u64 {
        let total = self.table.total();
        let ratio = (u128::from(total.referenced_dsize) * 100).checked_div(total.dsize.into());
        ratio.map_or(100, |ratio| ratio.try_into().unwrap_or(u64::MAX))
    }
}
