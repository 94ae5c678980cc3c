//! Turning a volume's blocks into pointers, for a queue or for the commit.

use super::Volume;
use super::compression_probe::{CompressionProbe, Decision};
use crate::block::{Batch, Block, Policy, Protection, Store};
use crate::error::Result;
use crate::format::BlockId;
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::{Compression, is_zero};
use crate::format::crypt::Seal;
use crate::format::object_type::ObjectType;
use crate::runtime::Buffer;
use crate::space::{Allocator, BlockKind};
use crate::vdev::{Class, Tree};

/// One of a volume's blocks, as another pool has compressed it.
pub struct Compressed<'a> {
    pub block: BlockId,
    pub kind: Compression,
    pub bytes: &'a [u8],
    /// Present if the bytes are encrypted too. They are then all that is known of the block.
    pub seal: Option<Seal>,
}

pub(super) struct Encoder<'a> {
    store: &'a Store,
    tree: &'a Tree,
    allocator: &'a Allocator,
    probe: Option<&'a CompressionProbe>,
    protection: Protection<'a>,
    pub policy: Policy,
}

impl Volume {
    pub(super) fn encoder<'a>(
        &'a self,
        tree: &'a Tree,
        allocator: &'a Allocator,
        probe: &'a CompressionProbe,
        kind: BlockKind,
    ) -> Encoder<'a> {
        let settings = self.settings.load();
        let policy = Policy {
            object_type: ObjectType::ZVOL,
            level: 0,
            compression: settings.compression,
            checksum: settings.checksum,
            copies: settings.copies,
            class: Class::Normal,
            small_block: settings.small_block,
            kind,
            is_damaged: false,
        };
        // Dedup needs equal blocks to be stored alike.
        let uses_probe = settings.compression != Compression::Off && !settings.dedup;
        let probe = uses_probe.then_some(probe);
        let is_dedup = settings.dedup;
        let protection =
            self.key().map_or(Protection::None, |key| Protection::Key { key, is_dedup });
        Encoder { store: &self.pipeline.store, tree, allocator, probe, protection, policy }
    }
}

impl Encoder<'_> {
    /// Adds a block to the batch, unless it becomes a hole. `lent_at` is as in [`Block`].
    pub async fn add(
        &self,
        batch: &mut Batch,
        data: &[u8],
        lent_at: Option<usize>,
    ) -> Result<BlockPointer> {
        if self.policy.compression != Compression::Off && is_zero(data) {
            return Ok(BlockPointer::HOLE);
        }
        let decision = self.probe.map(|probe| probe.judge(data));
        let policy = match decision {
            Some(Decision::Skip) => Policy { compression: Compression::Off, ..self.policy },
            _ => self.policy,
        };
        let block = Block { data, protection: self.protection, reusable: None, lent_at };
        let pointer =
            batch.add_block(self.store, self.tree, self.allocator, &policy, block).await?;
        if let (Some(probe), Some(Decision::Try)) = (self.probe, decision) {
            probe.learn(pointer.psize() < data.len());
        }
        Ok(pointer)
    }

    /// Adds a block as it is compressed, unless that saves no sector here. `data` is the same block.
    pub async fn add_compressed(
        &self,
        batch: &mut Batch,
        data: &[u8],
        &Compressed { kind, bytes, seal, .. }: &Compressed<'_>,
    ) -> Result<BlockPointer> {
        // A MAC covers the size, so a sealed block is not padded.
        let psize = bytes.len().next_multiple_of(seal.map_or(*self.tree.sectors.start(), |_| 1));
        if seal.is_none() && (psize >= data.len() || is_zero(data)) {
            return self.add(batch, data, None).await;
        }
        let padded = (psize > bytes.len()).then(|| Buffer::padded(bytes, psize));
        let stored = padded.as_deref().unwrap_or(bytes);
        let policy = Policy { compression: Compression::Off, ..self.policy };
        let protection = seal.map_or(self.protection, Protection::Sealed);
        let block = Block { data: stored, protection, reusable: None, lent_at: None };
        let mut pointer =
            batch.add_block(self.store, self.tree, self.allocator, &policy, block).await?;
        pointer.set_expansion(data.len(), kind);
        Ok(pointer)
    }

    /// Adds the [remains](super::salvage) of a block.
    pub async fn add_remains(&self, batch: &mut Batch, data: &[u8]) -> Result<BlockPointer> {
        let policy = Policy { is_damaged: true, ..self.policy };
        let block = Block { data, protection: self.protection, reusable: None, lent_at: None };
        batch.add_block(self.store, self.tree, self.allocator, &policy, block).await
    }
}
