//! Which of a volume's ranges have changed since an earlier txg.

use super::Volume;
use crate::error::Result;
use crate::format::{BlockId, VolumeOffset};
use crate::object::changed::{self, Since};
use crate::space::slot;

/// A run of a volume that has all changed, or not at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub length: u64,
    pub is_changed: bool,
}

impl Volume {
    /// Describes the start of a range, and perhaps not all of it. It counts every write that was
    /// acknowledged before the call.
    pub async fn changes(
        &self,
        since: Since,
        offset: VolumeOffset,
        length: u64,
    ) -> Result<Vec<Run>> {
        let pipeline = &*self.pipeline;
        self.check_range(offset, length)?;
        if self.is_unreplayed() {
            return Ok(vec![Run { length, is_changed: true }]);
        }
        // Only the tree has births, so the records go there first.
        let open = pipeline.gate.open();
        let is_pending = |txg| txg > pipeline.committed() && !self.pending[slot(txg)].is_empty();
        if let Some(txg) = [open, open - 1].into_iter().find(|&txg| is_pending(txg)) {
            pipeline.await_commit(txg).await?;
        }
        pipeline.await_running().await?;
        let _hold = pipeline.gate.enter();
        self.check_open()?;
        let end = offset + length;
        let blocks = self.block_at(offset).0..end.0.div_ceil(self.block_size as u64);
        let page =
            changed::page(&pipeline.store, &self.committed.load_full(), since, blocks).await?;
        let (mut runs, mut position) = (Vec::new(), offset);
        let mut reach = |block, is_changed| {
            let next = self.start_of(BlockId(block)).min(end);
            if next > position {
                runs.push(Run { length: next.0 - position.0, is_changed });
                position = next;
            }
        };
        for change in page.changes {
            reach(change.blocks.start, false);
            reach(change.blocks.end, true);
        }
        reach(page.end, false);
        Ok(runs)
    }
}
