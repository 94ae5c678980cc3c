//! Rewriting a volume's blocks through its data path, so that they spread over the current vdevs,
//! and take the current width of a raidz.

use std::ops::Range;
use std::sync::Arc;

use super::{LongCommand, Step};
use crate::error::{Context, Error, Result, refuse};
use crate::format::{BlockId, Txg, VolumeOffset};
use crate::pool::api::Reply;
use crate::pool::{Hooks, Pool};
use crate::runtime::join_bounded;
use crate::units::format_size;
use crate::volume::{Pipeline, Queue, Volume};

const WIDTH: usize = 32;

/// A rewrite that is under way. Dropping it stops it, and what has moved stays moved.
pub struct VolumeRewrite {
    name: String,
    volume: Arc<Volume>,
    position: u64,
    /// The bytes that the volume shared with snapshots at the start.
    shared: u64,
    written: u64,
    /// Blocks that could not be read.
    unread: u64,
}

/// Rewrites the start of `rest`. Returns the offset reached, the bytes of data covered, and the
/// number of unreadable blocks.
async fn rewrite_some(
    pipeline: Arc<Pipeline>,
    volume: Arc<Volume>,
    rest: Range<u64>,
) -> Result<(u64, u64, u64)> {
    let (queue, block_size) = (Queue::new(&pipeline), volume.block_size() as u64);
    let (mut position, mut written, mut lost) = (rest.start, 0, 0);
    for extent in volume.extents(VolumeOffset(rest.start), rest.end - rest.start).await? {
        if extent.is_hole {
            position += extent.length;
            continue;
        }
        let length = extent.length.min(pipeline.limits.rewrite_bytes.max(block_size) - written);
        let blocks = position / block_size..(position + length).div_ceil(block_size);
        let moves =
            blocks.map(async |block| (block, volume.relocate(&queue, BlockId(block)).await));
        for (block, result) in join_bounded(WIDTH, moves).await {
            match result {
                Err(error)
                    if matches!(
                        error.root(),
                        Error::Checksum | Error::Unauthentic | Error::Io(_)
                    ) =>
                {
                    lost += 1
                }
                result => result.at(|| format!("byte {}", block * block_size))?,
            }
        }
        (position, written) = (position + length, written + length);
        if written >= pipeline.limits.rewrite_bytes {
            break;
        }
    }
    Ok((position, written, lost))
}

impl VolumeRewrite {
    pub async fn start(pool: &mut Pool, hooks: &mut impl Hooks, name: &str) -> Result<Self> {
        let id = pool.dsl.find(name)?;
        let dataset = pool.dsl.dataset(id)?;
        if dataset.is_snapshot() {
            refuse!("'{name}' is a snapshot, and a snapshot's blocks never change");
        }
        let Some(volume) = pool.volumes.get(&id).cloned() else {
            refuse!("'{name}' is not a volume that zublk can serve");
        };
        if pool.dsl.settings(id)?.dedup {
            refuse!(
                "'{name}' has dedup=on, so rewritten blocks would be deduplicated against the \
                 old ones and not move"
            );
        }
        // Blocks shared with a snapshot will be stored twice.
        let shared = dataset.phys.referenced.saturating_sub(dataset.phys.unique);
        let available = pool.dsl.available_to_head(dataset.phys.dir);
        if shared > available {
            refuse!(
                "out of space: snapshots keep {} of '{name}' at its old location, and only {} is \
                 available for the new copy",
                format_size(shared),
                format_size(available)
            );
        }
        // Commit first, or writes that are not in the block tree yet would be skipped as holes.
        pool.commit(hooks).await?;
        Ok(Self { name: name.into(), volume, position: 0, shared, written: 0, unread: 0 })
    }

    /// Rewrites one batch. Returns the reply once the whole volume is done.
    async fn advance(&mut self, pool: &mut Pool, hooks: &mut impl Hooks) -> Result<Option<Reply>> {
        pool.check_writable()?;
        if self.volume.has_failed() {
            refuse!("the volume has lost writes; see 'zublk pool status'");
        }
        if self.volume.is_closed() {
            refuse!("the volume was destroyed or rolled back during the rewrite");
        }
        let rest = self.position..self.volume.size();
        if !rest.is_empty() {
            let task = rewrite_some(pool.pipeline.clone(), self.volume.clone(), rest);
            let (position, written, unread) = pool.while_committing(hooks, task).await?;
            self.position = position;
            self.written += written;
            self.unread += unread;
            return Ok(None);
        }
        pool.commit(hooks).await?;
        pool.are_savings_stale = pool.store.tree().concrete().any(|top| top.widened_at() > Txg(0));
        if self.unread > 0 {
            refuse!(
                "{} of its blocks cannot be read, and stay where they are; the rest are rewritten. 'zublk pool status -v' lists them",
                self.unread
            );
        }
        let mut lines = vec![format!("Rewrote {} of {}.", format_size(self.written), self.name)];
        if self.shared > 0 {
            lines.push(format!("Snapshots keep {} where it was.", format_size(self.shared)));
        }
        Ok(Some(Reply::Done(lines)))
    }
}

impl<H: Hooks> LongCommand<H> for VolumeRewrite {
    fn step<'a>(&'a mut self, pool: &'a mut Pool, hooks: &'a mut H) -> Step<'a> {
        Box::pin(self.advance(pool, hooks))
    }
}
