//! The commit's means of writing metadata.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Usage;
use crate::block::{Batch, Block, Cached, Policy, Protection, Store};
use crate::error::Result;
use crate::format::Txg;
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::ChecksumKind;
use crate::format::compress::Compression;
use crate::format::feature::Feature;
use crate::format::object_type::ObjectType;
use crate::runtime;
use crate::space::{Allocator, BlockKind};
use crate::vdev::{Class, Tree};

const BATCH_BLOCKS: usize = 14;
const BATCH_BLOCK_SIZE: usize = 128 << 10;

/// What changes to one objset's blocks mean for its owner's space accounting.
#[derive(Default)]
pub struct Ledger {
    /// How many copies its metadata gets.
    pub copies: u8,
    /// The indirect blocks of a volume that are below this level get that many instead.
    fewer_copies: (u8, u8),
    /// Whether a block written earlier in this txg may be overwritten. The MOS needs that to
    /// converge; a dataset's block may already belong to a snapshot.
    pub is_mos: bool,
    /// Whether the object being written belongs in the dedup class, whatever its type.
    pub(super) is_table: bool,
    /// The new blocks, less the killed ones that have been freed already.
    pub born: Usage,
    /// The per-dataset features that the new blocks need.
    pub features: BTreeSet<Feature>,
    /// Blocks that the objset no longer points to.
    pub killed: Vec<BlockPointer>,
    /// Pointers that were brought up to date with a removed vdev's mapping, as they were before.
    pub remapped: Vec<BlockPointer>,
}

impl Ledger {
    pub fn for_mos() -> Self {
        Self { is_mos: true, ..Self::for_dataset(2) }
    }

    /// Metadata gets one more copy than the data has.
    pub fn for_dataset(data_copies: u8) -> Self {
        Self { copies: (data_copies + 1).min(3), ..Self::default() }
    }

    /// Below the level `redundant_from`, its indirect blocks get no more copies than its data.
    pub fn for_volume(data_copies: u8, redundant_from: u8) -> Self {
        Self { fewer_copies: (redundant_from, data_copies), ..Self::for_dataset(data_copies) }
    }

    /// Records that `new` took the place of `old`, and returns the change in charged bytes.
    pub fn replace(&mut self, tree: &Tree, old: &BlockPointer, new: &BlockPointer) -> i64 {
        let (before, after) = (Usage::of(tree, old), Usage::of(tree, new));
        if self.is_mos && !new.is_hole() && (old.dva(0), old.birth()) == (new.dva(0), new.birth()) {
            return 0;
        }
        if !old.is_hole() && !old.is_redacted() {
            self.killed.push(*old);
        }
        if !new.is_hole() {
            self.born += after;
            match new.checksum_kind() {
                Ok(ChecksumKind::Sha512) => _ = self.features.insert(Feature::Sha512),
                Ok(ChecksumKind::Skein) => _ = self.features.insert(Feature::Skein),
                Ok(ChecksumKind::Edonr) => _ = self.features.insert(Feature::Edonr),
                Ok(ChecksumKind::Blake3) => _ = self.features.insert(Feature::Blake3),
                _ => {}
            }
            if new.lsize() > 128 << 10 {
                self.features.insert(Feature::LargeBlocks);
            }
            if let Ok(Compression::Zstd(_)) = new.compression() {
                self.features.insert(Feature::ZstdCompress);
            }
        }
        after.used - before.used
    }

    /// Has `writer` free the killed blocks that were born after `txg`, and leaves only their usage.
    pub fn free_born_after(&mut self, writer: &mut Writer, txg: Txg) {
        for pointer in self.killed.extract_if(.., |pointer| pointer.birth() > txg) {
            self.born += -Usage::of(&writer.tree, &pointer);
            if pointer.level() > 0 {
                writer.store.cache.retire(&pointer);
            }
            writer.freed.push(pointer);
        }
        self.killed.shrink_to_fit();
    }

    /// Adds what another writer has done to the same objset.
    pub fn append(&mut self, mut other: Self) {
        self.born += other.born;
        self.features.append(&mut other.features);
        self.killed.append(&mut other.killed);
        self.remapped.append(&mut other.remapped);
    }
}

/// Writes the metadata of one txg. Nothing written can be read back before [`Self::drain`].
pub struct Writer {
    pub store: Arc<Store>,
    pub txg: Txg,
    pub tree: Arc<Tree>,
    pub allocator: Allocator,
    /// How many writers are at work at once, and share the memory for reading ahead and for batches.
    pub writers: usize,
    batch: Batch,
    /// Whether holes remember when they were punched.
    pub hole_birth: bool,
    pub compression: Compression,
    /// New blocks that are not yet recorded in the space maps.
    pub allocated: Vec<BlockPointer>,
    /// Unreferenced blocks whose frees are not yet recorded in the space maps.
    pub freed: Vec<BlockPointer>,
    /// Extents on removed vdevs that no pointer uses any more after remapping.
    pub obsolete: Vec<BlockPointer>,
}

impl Writer {
    pub fn new(
        store: Arc<Store>,
        txg: Txg,
        allocator: Allocator,
        features: &super::Features,
    ) -> Self {
        let tree = store.tree();
        Self {
            batch: Batch::new(&tree, txg, BATCH_BLOCKS, BATCH_BLOCK_SIZE),
            store,
            txg,
            tree,
            allocator,
            writers: 1,
            hole_birth: features.is_active(Feature::HoleBirth),
            compression: if features.is_active(Feature::Lz4Compress) {
                Compression::Lz4
            } else {
                Compression::Lzjb
            },
            allocated: Vec::new(),
            freed: Vec::new(),
            obsolete: Vec::new(),
        }
    }

    /// A writer for another thread, which is one of `writers` that work at once.
    pub fn fork(&self, allocator: Allocator, writers: usize) -> Self {
        Self {
            store: self.store.clone(),
            tree: self.tree.clone(),
            allocator,
            writers,
            batch: Batch::new(&self.tree, self.txg, BATCH_BLOCKS, BATCH_BLOCK_SIZE),
            allocated: Vec::new(),
            freed: Vec::new(),
            obsolete: Vec::new(),
            ..*self
        }
    }

    /// Takes over the lists of a forked writer, which has been drained.
    pub fn join(&mut self, mut forked: Self) {
        self.allocated.append(&mut forked.allocated);
        self.freed.append(&mut forked.freed);
        self.obsolete.append(&mut forked.obsolete);
    }

    /// Writes the block that replaces `old`. The caller sets its fill, and tells the ledger.
    pub async fn write(
        &mut self,
        ledger: &Ledger,
        (object_type, level): (ObjectType, u8),
        data: &[u8],
        protection: Protection<'_>,
        old: &BlockPointer,
    ) -> Result<BlockPointer> {
        let is_sealed = level == 0 && matches!(protection, Protection::Sealed(_));
        if !self.batch.has_room(&self.tree, data.len()) {
            self.drain().await?;
            self.batch = Batch::new(
                &self.tree,
                self.txg,
                (BATCH_BLOCKS * BATCH_BLOCK_SIZE / data.len()).max(1),
                data.len(),
            );
        }
        let policy = Policy {
            object_type,
            level,
            // OpenZFS keeps the MACs of an encrypted dataset in an objset block that is not
            // compressed. What has been sealed must stay as it is.
            compression: if object_type == ObjectType::OBJSET || is_sealed {
                Compression::Off
            } else {
                self.compression
            },
            checksum: ChecksumKind::Fletcher4,
            copies: match ledger.fewer_copies {
                (below, copies) if object_type == ObjectType::ZVOL && level < below => copies,
                _ => ledger.copies,
            },
            class: match ledger.is_table || object_type == ObjectType::DDT_ZAP {
                true => Class::Dedup,
                false => Class::Special,
            },
            small_block: 0,
            kind: BlockKind::Metadata,
            is_damaged: false,
        };
        let is_ours =
            ledger.is_mos && !old.is_hole() && !old.is_embedded() && old.birth() == self.txg;
        let reusable = Some(old).filter(|_| is_ours);
        let block = Block { data, protection, reusable, lent_at: None };
        let pointer =
            self.batch.add_block(&self.store, &self.tree, &self.allocator, &policy, block).await?;
        if reusable.is_none_or(|old| old.dva(0) != pointer.dva(0)) {
            self.allocated.push(pointer);
        }
        if is_ours {
            self.store.cache.forget(old);
        }
        // The cache has only what can be read without a key.
        if level > 0 || !pointer.has_mac() || object_type == ObjectType::DNODE {
            self.store.keep(Arc::new(Cached::new(&pointer, data)));
        }
        // Yield to the allocator task, which shares this thread and which the I/O threads wait for.
        if self.allocated.len().is_multiple_of(16) {
            runtime::yield_now().await;
        }
        Ok(pointer)
    }

    pub async fn drain(&mut self) -> Result<()> {
        self.batch.write(&self.tree).await
    }

    /// Switches to the pool's current vdev tree.
    pub async fn follow_tree(&mut self) -> Result<()> {
        self.drain().await?;
        self.tree = self.store.tree();
        Ok(())
    }

    /// The hole pointer that replaces a freed block.
    pub fn hole(&self, object_type: ObjectType, level: u8, size: usize) -> BlockPointer {
        if self.hole_birth {
            BlockPointer::punched(object_type, level, size, self.txg)
        } else {
            BlockPointer::HOLE
        }
    }
}
