//! Turning a volume's blocks into pointers, for a queue or for the commit.

use super::Volume;
use super::compression_probe::{CompressionProbe, Decision};
use crate::block::{Batch, Block, Policy, Store};
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::{Compression, is_zero};
use crate::format::object_type::ObjectType;
use crate::space::{Allocator, BlockKind};
use crate::vdev::{Class, Tree};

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

    /// Adds the [remains](super::salvage) of a block.
    pub async fn add_remains(&self, batch: &mut Batch, data: &[u8]) -> Result<BlockPointer> {
        let policy = Policy { is_damaged: true, ..self.policy };
        batch.add(self.store, self.tree, self.allocator, &policy, data, None).await
    }
}
