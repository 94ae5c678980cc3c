//! `pool reguid`.
//!
//! A search groups members by the pool's guid in their labels, and a power cut can leave some with
//! the old guid and some with the new.
//!
//! Invariants:
//! - No label has the new guid until every label of every member names it as the next one. A search
//!   follows that name, so it finds one pool. A copy that was made earlier lacks it, and stays apart.
//! - Every txg that an import could rewind to has that name in its config too.
//! - A power cut leaves the name in place, where later copies inherit it. So it is not used again.

use super::done;
use crate::engine::Engine;
use crate::error::{Result, fail, refuse};
use crate::format::key::ConfigKey;
use crate::format::{Guid, label};
use crate::pool::api::{Health, Reply};
use crate::pool::opening::open::SAFE_REWIND;
use crate::runtime;
use crate::vdev::LabelSet;

impl Engine {
    pub(super) async fn reguid(&mut self, wanted: Option<Guid>) -> Result<Reply> {
        let (old, new) = (self.pool.config.guid(), wanted.unwrap_or(Guid(runtime::random())));
        self.pool.check_no_checkpoint("change the guid")?;
        {
            let root = &self.pool.store.tree().root;
            if root.health() != Health::Online || self.pool.is_replacing() {
                refuse!("every member must be online, and none be replaced or stood in for");
            }
            let is_taken = root.descendants().iter().any(|node| node.guid == new);
            if new.0 == 0 || is_taken || self.pool.host.is_in_kernel(new) {
                refuse!("the guid {new} is zero, or in use");
            }
        }
        if self.pool.config.list.u64(ConfigKey::NextGuid) == Some(new.0) {
            refuse!(
                "a change to {new} was cut short, and later copies name it too; choose another"
            );
        }
        for _ in 0..=SAFE_REWIND {
            self.pool.config.set(ConfigKey::NextGuid, new.0);
            self.pool.commit_unattributed(&mut self.jobs).await?;
        }
        for leaf in self.pool.store.tree().leaves().filter(|leaf| !leaf.is_distributed()) {
            let labels = match leaf.working_disk() {
                Some(disk) => LabelSet::read_configs(disk).await,
                None => LabelSet::default(),
            };
            let ready = labels.configs().filter(|it| it.u64(ConfigKey::NextGuid) == Some(new.0));
            if ready.count() < label::LABELS {
                self.pool.config.list.remove(ConfigKey::NextGuid);
                self.pool.config.is_dirty = true;
                fail!("{} did not take its labels, so the pool keeps its guid", leaf.path);
            }
        }
        let change = self.pool.commit_with(&mut self.jobs, async |pool, _, _| {
            pool.config.list.remove(ConfigKey::NextGuid);
            pool.config.set(ConfigKey::PoolGuid, new.0);
            pool.history.log_internal("guid change", &format!("old={old} new={new}"));
            pool.edit_tree(|root| {
                root.guid = new;
                Ok(done())
            })
        });
        change.await
    }
}
