//! Turning a volume's blocks into pointers, for a queue or for the commit.

use super::Volume;
use super::compression_probe::{CompressionProbe, Decision};
use crate::block::{Batch, Block, Policy, Store};
use crate::error::Result;
use crate::format::BlockId;
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::{Compression, is_zero};
use crate::format::object_type::ObjectType;
use crate::runtime::Buffer;
use crate::space::{Allocator, BlockKind};
use crate::vdev::{Class, Tree};

/// One of a volume's blocks, as another pool has compressed it.
pub struct Compressed<'a> {
    pub block: BlockId,
    pub kind: Compression,
    pub bytes: &'a [u8],
}

pub(super) struct Encoder<'a> {
    store: &'a Store,
    tree: &'a Tree,
    allocator: &'a Allocator,
    probe: Option<&'a CompressionProbe>,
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
        Encoder { store: &self.pipeline.store, tree, allocator, probe, policy }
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
        let block = Block { data, reusable: None, lent_at };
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
        &Compressed { kind, bytes, .. }: &Compressed<'_>,
    ) -> Result<BlockPointer> {
        let psize = bytes.len().next_multiple_of(*self.tree.sectors.start());
        if psize >= data.len() || is_zero(data) {
            return self.add(batch, data, None).await;
        }
        let padded = (psize > bytes.len()).then(|| Buffer::padded(bytes, psize));
        let stored = padded.as_deref().unwrap_or(bytes);
        let policy = Policy { compression: Compression::Off, ..self.policy };
        let plain = batch.add(self.store, self.tree, self.allocator, &policy, stored, None).await?;
        let (object_type, checksum) = (policy.object_type, policy.checksum);
        let mut pointer =
            BlockPointer::new(object_type, 0, data.len(), psize, kind, checksum, plain.birth());
        plain.dvas().enumerate().for_each(|(index, dva)| pointer.set_dva(index, dva));
        pointer.set_checksum(plain.checksum());
        pointer.set_fill(1);
        Ok(pointer)
    }

    /// Adds the [remains](super::salvage) of a block.
    pub async fn add_remains(&self, batch: &mut Batch, data: &[u8]) -> Result<BlockPointer> {
        let policy = Policy { is_damaged: true, ..self.policy };
        batch.add(self.store, self.tree, self.allocator, &policy, data, None).await
    }
}
