//! Moving blocks of one objset to new addresses, as if they had been overwritten with the same
//! bytes.
//!
//! A block is moved as it is stored, so its checksum and its format stay. A block that was
//! overwritten or freed after it was found is skipped.

use std::collections::BTreeMap;

use crate::block::{Batch, Block, Policy, Protection, Store};
use crate::error::{Error, Result};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::compress::Compression;
use crate::format::dnode::Dnode;
use crate::format::dsl::Bookmark;
use crate::format::object_type::ObjectType;
use crate::format::{BlockId, ObjectId};
use crate::object::{Change, Encryption, Ledger, Objects, Rewrite, Writer, tree};
use crate::runtime::Buffer;
use crate::vdev::Class;

/// The block number of a dnode's spill block in a bookmark.
const SPILL_BLOCK: u64 = u64::MAX - 1;
const BATCH_BYTES: usize = 2 << 20;

/// A block that has to move.
pub struct BlockToMove {
    pub place: Bookmark,
    pub pointer: BlockPointer,
    /// The on-disk bytes of a level 0 block. An indirect block has none: it moves when a pointer
    /// below it is rewritten.
    pub stored: Option<Buffer>,
}

/// Finds any block below an indirect block, as a change that keeps its pointer. Applying that
/// change rewrites the indirect block.
async fn any_under(
    store: &Store,
    dnode: &Dnode,
    pointer: BlockPointer,
    (level, block): (u8, u64),
) -> Option<Change> {
    if level == 0 {
        return Some(Change::block(BlockId(block), pointer));
    }
    let children = store.read_cached(&pointer).await.ok()?;
    let first = block << tree::fan_shift(dnode);
    for (number, child) in (first..).zip(children.pointers()).filter(|(_, child)| !child.is_hole())
    {
        let found = Box::pin(any_under(store, dnode, child, (level - 1, number))).await;
        if found.is_some() {
            return found;
        }
    }
    None
}

struct Mover<'a> {
    writer: &'a mut Writer,
    ledger: &'a mut Ledger,
    batch: Batch,
    small_block: usize,
}

impl Mover<'_> {
    /// Writes a block at a new place. Gives `None` if there is no room in this txg.
    async fn write(&mut self, old: &BlockPointer, stored: &[u8]) -> Result<Option<BlockPointer>> {
        let Writer { store, tree, allocator, txg, allocated, .. } = &mut *self.writer;
        if !self.batch.has_room(tree, stored.len()) {
            self.batch.write(tree).await?;
            self.batch =
                Batch::new(tree, *txg, (BATCH_BYTES / stored.len().max(4096)).max(1), stored.len());
        }
        let is_metadata = self.ledger.is_mos || old.object_type().is_metadata();
        let policy = Policy {
            object_type: old.object_type(),
            level: 0,
            compression: Compression::Off,
            checksum: old.checksum_kind()?,
            copies: old.dvas().count() as u8,
            class: match old.object_type() {
                ObjectType::DDT_ZAP => Class::Dedup,
                _ if is_metadata => Class::Special,
                _ => Class::Normal,
            },
            small_block: self.small_block,
            kind: crate::space::BlockKind::Data,
            is_damaged: false,
        };
        // The header of a gang is checksummed in another way if its block is protected.
        let protection =
            if old.uses_crypt() { Protection::Sealed(old.seal()) } else { Protection::None };
        let block = Block { data: stored, protection, reusable: None, lent_at: None };
        let placed = match self.batch.add_block(store, tree, allocator, &policy, block).await {
            Err(Error::NoSpace) => return Ok(None),
            placed => placed?,
        };
        let mut new = *old;
        let addresses = if old.is_encrypted() { 2 } else { 3 };
        (0..addresses).for_each(|index| new.set_dva(index, Dva::default()));
        placed.dvas().enumerate().for_each(|(index, dva)| new.set_dva(index, dva));
        new.set_births(*txg, *txg);
        allocated.push(new);
        Ok(Some(new))
    }

    async fn move_in(&mut self, dnode: &mut Dnode, to_move: &[BlockToMove]) -> Result<()> {
        let store = self.writer.store.clone();
        let mut changes = BTreeMap::new();
        for BlockToMove { place, pointer, stored } in to_move {
            if let (SPILL_BLOCK, Some(stored)) = (place.block, stored) {
                if dnode.spill == Some(*pointer)
                    && let Some(new) = self.write(pointer, &stored[..pointer.psize()]).await?
                {
                    let change = self.ledger.replace(&self.writer.tree, pointer, &new);
                    (dnode.spill, dnode.used) =
                        (Some(new), dnode.used.saturating_add_signed(change));
                }
                continue;
            }
            let level = place.level as u8;
            if level >= dnode.levels {
                continue;
            }
            let first = BlockId(place.block << tree::span_shift(dnode, level));
            if tree::descend(&store, dnode, first, level).await.ok() != Some((*pointer, level)) {
                continue;
            }
            if let Some(stored) = stored {
                let new = self.write(pointer, &stored[..pointer.psize()]).await?;
                changes.extend(new.map(|new| (first.0, Change::block(first, new))));
            } else if let Some(same) =
                any_under(&store, dnode, *pointer, (level, place.block)).await
            {
                changes.entry(same.blocks.start).or_insert(same);
            }
        }
        self.batch.write(&self.writer.tree).await?;
        let changes: Vec<_> = changes.into_values().collect();
        Rewrite { writer: self.writer, ledger: self.ledger, dnode, rejected: None }
            .apply(&changes)
            .await?;
        self.writer.drain().await
    }
}

/// Moves `to_move` within one objset. The objset's root block moves with its next sync.
pub async fn relocate(
    objects: &mut Objects,
    writer: &mut Writer,
    ledger: &mut Ledger,
    small_block: usize,
    to_move: Vec<BlockToMove>,
) -> Result<()> {
    // No MAC covers an address, so all of them stay as they are, right or wrong.
    if let Encryption::Unlocked(_) | Encryption::Unauthentic = objects.encryption() {
        objects.set_encryption(Encryption::Locked);
    }
    let batch = Batch::new(&writer.tree, writer.txg, 1, 4096);
    let mut mover = Mover { writer, ledger, batch, small_block };
    let mut by_object: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for block in to_move.into_iter().filter(|block| block.place.level >= 0) {
        by_object.entry(block.place.object).or_default().push(block);
    }
    for (object, mut to_move) in by_object {
        // Each chunk of a walk visits the indirect blocks above its bookmark again, so drop
        // duplicates.
        to_move.sort_by_key(|block| block.place);
        to_move.dedup_by_key(|block| block.place);
        let accounting = objects.phys.accounting.iter().position(|&(number, _)| number == object);
        let dnode = match (object, accounting) {
            (0, _) => &mut objects.phys.meta_dnode,
            (_, Some(index)) => &mut objects.phys.accounting[index].1,
            _ => match objects.dnode_mut(ObjectId(object)).await {
                Ok(dnode) => dnode,
                // The object has been freed.
                Err(Error::Damaged(_)) => continue,
                Err(error) => return Err(error),
            },
        };
        mover.move_in(dnode, &to_move).await?;
    }
    Ok(())
}
