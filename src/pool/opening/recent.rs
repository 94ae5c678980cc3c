//! Reading the metadata of the last few txgs, which a disk that lies about flushes would have lost.

use super::open::{Opened, SAFE_REWIND};
use crate::error::{Context, Result};
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::{Order, Walk};
use crate::pool::api::ImportOptions;
use crate::pool::space_maps::{REBUILD_ADVICE, map_indexes};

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
        while let Some(visit) = walk.next().await {
            let is_map = visit.pointer.object_type() == ObjectType::SPACE_MAP
                || indexes.contains(&ObjectId(visit.place.object));
            if is_map && options.rebuild_space_maps {
                continue;
            }
            let place = || match is_map {
                true => format!("a space map ({REBUILD_ADVICE}, and loses nothing)"),
                false => "the pool's metadata".into(),
            };
            visit.error.clone().map_or(Ok(()), Err).at(place)?;
            if visit.is_resumable() {
                store.read_cached(&visit.pointer).await.at(place)?;
            }
        }
        Ok(())
    }
}
