//! For the simulator: what only OpenZFS does to a `fast_dedup` table.

use super::Dedup;
use super::table::Found;
use crate::error::Result;
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::dedup::{DedupClass, DedupKey, DedupSlot, FLAT_SLOT, Logged};
use crate::object::Mos;

impl Dedup {
    /// Forgets the blocks with one reference that share a leaf with `hash`.
    pub async fn prune(&mut self, mos: &mut Mos, txg: Txg, hash: u64) -> Result<()> {
        let mut keys = Vec::new();
        for (_, part) in self.table.parts().filter(|(class, _)| *class == DedupClass::Unique) {
            let (entries, _) = part.page(mos, hash).await?;
            keys.extend(entries.into_iter().map(|(key, _)| (part.kind, key)));
        }
        for (kind, key) in keys {
            let found = self.table.find(mos, kind, &key).await?;
            if self.table.fast.contains_key(&kind) && !found.is_logged {
                self.log_slot(mos, txg, (kind, key), found, DedupSlot::default()).await?;
            }
        }
        self.table.store(mos).await
    }

    /// Drops a block's reference in the log, and leaves it to a flush to free the block.
    pub async fn drop_in_log(
        &mut self,
        mos: &mut Mos,
        txg: Txg,
        pointer: &BlockPointer,
    ) -> Result<()> {
        let (kind, key) = (pointer.checksum_kind()?, DedupKey::of(pointer));
        let found = self.table.find(mos, kind, &key).await?;
        let slot = found.entry.0[FLAT_SLOT];
        let slot = DedupSlot { references: slot.references - 1, ..slot };
        self.log_slot(mos, txg, (kind, key), found, slot).await?;
        self.table.store(mos).await
    }

    async fn log_slot(
        &mut self,
        mos: &mut Mos,
        txg: Txg,
        (kind, key): (ChecksumKind, DedupKey),
        found: Found,
        slot: DedupSlot,
    ) -> Result<()> {
        self.table.uncount(&mos.store.tree(), (kind, &key), &found);
        let fast = self.table.fast.get_mut(&kind).expect("a fast table");
        fast.append(mos, txg, key, Logged { slot, class: found.class }).await
    }
}
