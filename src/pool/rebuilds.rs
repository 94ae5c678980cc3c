//! Each top-level vdev's record of its running sequential rebuild, or else of its last one.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, VdevZapKey};
use crate::format::pool_state::{RebuildPhys, RebuildState};
use crate::format::{Guid, Txg, VdevId};
use crate::object::Mos;
use crate::object::zap::Value;
use crate::vdev::Top;

#[derive(Default)]
pub struct RebuildRecords {
    records: BTreeMap<VdevId, RebuildPhys>,
    has_completed: bool,
    /// A member that has just joined, for which the next commit is to start a rebuild.
    pub requested: Option<Guid>,
}

impl RebuildRecords {
    pub(super) async fn load(mos: &Mos) -> Result<Self> {
        let mut loaded = Self::default();
        for top in mos.store.tree().concrete() {
            let Some(zap) = top.node.object(ConfigKey::TopZap) else { continue };
            let phys = RebuildPhys::from_words(
                &mos.get_words(zap, VdevZapKey::Rebuild).await?.unwrap_or_default(),
            );
            if phys.state != RebuildState::None {
                loaded.records.insert(top.id, phys);
            }
        }
        Ok(loaded)
    }

    pub fn get(&self, vdev: VdevId) -> Option<&RebuildPhys> {
        self.records.get(&vdev)
    }

    pub async fn store(&mut self, mos: &mut Mos, top: &Top, phys: RebuildPhys) -> Result<()> {
        if self.get(top.id) == Some(&phys) {
            return Ok(());
        }
        match (self.is_active_on(top.id), phys.state == RebuildState::Active) {
            (false, true) => mos.increment(Feature::DeviceRebuild).await?,
            (true, false) if mos.features.is_active(Feature::DeviceRebuild) => {
                mos.decrement(Feature::DeviceRebuild).await?;
            }
            _ => {}
        }
        if let Some(zap) = top.node.object(ConfigKey::TopZap) {
            mos.set(zap, VdevZapKey::Rebuild, Value::words(&phys.to_words())).await?;
        }
        self.has_completed |= phys.state == RebuildState::Complete;
        self.records.insert(top.id, phys);
        Ok(())
    }

    pub fn is_active(&self) -> bool {
        self.records.keys().any(|&vdev| self.is_active_on(vdev))
    }

    pub fn is_active_on(&self, vdev: VdevId) -> bool {
        self.get(vdev).is_some_and(|phys| phys.state == RebuildState::Active)
    }

    /// The vdevs whose last rebuild is complete, and copied txgs from `txg` on.
    pub fn completed_since(&self, txg: Txg) -> impl Iterator<Item = VdevId> {
        self.records.iter().filter_map(move |(&vdev, phys)| {
            (phys.state == RebuildState::Complete && phys.max_txg > txg).then_some(vdev)
        })
    }

    /// Whether one has been completed since the last call, so that a scrub has to check it.
    pub fn take_completion(&mut self) -> bool {
        std::mem::take(&mut self.has_completed)
    }
}
