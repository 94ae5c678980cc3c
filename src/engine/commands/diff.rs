//! Listing the ranges of a volume that have changed since a snapshot or bookmark.

use crate::dataset::Contents;
use crate::engine::Engine;
use crate::error::{Result, refuse};
use crate::object::changed;
use crate::pool::api::{ChangedRange, DiffCursor, Reply};

/// About the most ranges in one reply.
const RANGES: usize = 16 << 10;

impl Engine {
    /// One slice of the listing. The client asks for the next, so no writer waits for all of it.
    pub(super) async fn diff(
        &mut self,
        from: &str,
        to: &str,
        cursor: Option<DiffCursor>,
    ) -> Result<Reply> {
        let id = self.pool.dsl.find(to)?;
        if cursor.is_none() && !self.pool.dsl.dataset(id)?.is_snapshot() {
            self.pool.check_replayed(|name| name == to)?;
            if self.pool.store.is_writable() {
                Box::pin(self.pool.commit_unattributed(&mut self.jobs)).await?;
            }
        }
        let (dsl, slice_end) = (&self.pool.dsl, self.slice_end());
        let (point, dataset) = (dsl.find_point(from)?, dsl.dataset(id)?);
        let Contents::Volume { size, block_size } = dataset.contents else {
            refuse!("'{to}' is not a volume that zublk can serve, or a snapshot of one");
        };
        let guids = [point.guid, dataset.phys.guid];
        if cursor.is_some_and(|cursor| cursor.guids != guids) {
            refuse!("one of them was replaced while the changes were listed");
        }
        if point.guid != dataset.phys.guid && !dsl.is_before(&point, id) {
            refuse!("'{from}' is not an earlier snapshot or bookmark of '{to}'");
        }
        let (since, data) = (dsl.since(point.txg).await?, self.pool.data_of(id).await?);
        let block_size = block_size as u64;
        let mut rest = cursor.map_or(0, |it| it.offset / block_size)..size.div_ceil(block_size);
        let mut ranges: Vec<ChangedRange> = Vec::new();
        while !rest.is_empty() && point.guid != dataset.phys.guid {
            let page = changed::page(&self.pool.store, &data, since, rest.clone()).await?;
            for change in page.changes {
                let (offset, is_hole) =
                    (change.blocks.start * block_size, change.pointer.is_hole());
                let length = (change.blocks.end * block_size).min(size) - offset;
                let range = ChangedRange { offset, length, is_hole };
                if !ranges.last_mut().is_some_and(|last| last.absorb(range)) {
                    ranges.push(range);
                }
            }
            rest.start = page.end;
            if !rest.is_empty() && (ranges.len() >= RANGES || crate::runtime::now() >= slice_end) {
                let next = Some(DiffCursor { offset: rest.start * block_size, guids });
                return Ok(Reply::Changes { ranges, next });
            }
        }
        Ok(Reply::Changes { ranges, next: None })
    }
}
