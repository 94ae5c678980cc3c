//! Reading the metadata of the last few txgs, which a disk that lies about flushes would have lost.

use super::open::{Opened, SAFE_REWIND};
use crate::block::Store;
use crate::error::{Context, Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::{Order, Walk};
use crate::pool::api::ImportOptions;
use crate::pool::space_maps::{REBUILD_ADVICE, map_indexes};

/// Reads of indirect blocks under way at once.
const WIDTH: usize = 64;
/// Bytes of the MOS that are read at once.
const BATCH_BYTES: usize = 8 << 20;

impl Opened {
    fn recent(&self) -> Txg {
        self.uberblock.txg - (SAFE_REWIND + 1)
    }

    pub async fn verify_recent(&self, options: &ImportOptions) -> Result<()> {
        self.verify_recent_mos(options).await?;
        for (&id, dataset) in &self.dsl.datasets {
            let (store, phys) = (self.dsl.mos.store.clone(), &dataset.phys);
            let after = self.recent().max(phys.previous_txg);
            let mut walk = Walk::new(store, id, phys.root, after, Order::ParentsFirst);
            walk.set_width(WIDTH);
            while let Some(visit) = walk.next().await {
                // Ignore transient errors: a returning member may have the block, and a rewind
                // would lose writes for nothing.
                let damage = visit.error.filter(|error| !error.is_transient());
                damage.map_or(Ok(()), Err).at(|| self.dsl.name(id))?;
            }
        }
        Ok(())
    }

    /// Verifies only the MOS, without which the pool cannot be written.
    pub async fn verify_recent_mos(&self, options: &ImportOptions) -> Result<()> {
        let (store, root) = (&self.dsl.mos.store, self.uberblock.root);
        let indexes = map_indexes(&self.dsl.mos).await?;
        let mut walk =
            Walk::new(store.clone(), ObjectId::NONE, root, self.recent(), Order::ParentsFirst);
        walk.set_width(WIDTH);
        let (mut unread, mut bytes) = (Vec::new(), 0);
        while let Some(visit) = walk.next().await {
            let is_map = visit.pointer.object_type() == ObjectType::SPACE_MAP
                || indexes.contains(&ObjectId(visit.place.object));
            if is_map && options.rebuild_space_maps {
                continue;
            }
            visit.error.clone().map_or(Ok(()), Err).at(|| place(is_map))?;
            if visit.is_resumable() {
                visit.pointer.validate().map_err(Error::from).at(|| place(is_map))?;
                unread.push((visit.pointer, is_map));
                bytes += visit.pointer.lsize();
            }
            if bytes >= BATCH_BYTES {
                read_batch(store, std::mem::take(&mut unread)).await?;
                bytes = 0;
            }
        }
        read_batch(store, unread).await
    }
}

fn place(is_map: bool) -> String {
    match is_map {
        true => format!("a space map ({REBUILD_ADVICE}, and loses nothing)"),
        false => "the pool's metadata".into(),
    }
}

/// Reads blocks of the MOS in the disks' order. Each comes with whether it belongs to the space maps.
async fn read_batch(store: &Store, mut blocks: Vec<(BlockPointer, bool)>) -> Result<()> {
    blocks.sort_by_key(|(pointer, _)| pointer.lsize());
    for alike in blocks.chunk_by(|one, other| one.0.lsize() == other.0.lsize()) {
        let pointers = Vec::from_iter(alike.iter().map(|&(pointer, _)| pointer));
        let reads = store.read_all_cached(&pointers, pointers[0].lsize()).await;
        for (read, &(_, is_map)) in reads.into_iter().zip(alike) {
            read.at(|| place(is_map))?;
        }
    }
    Ok(())
}
