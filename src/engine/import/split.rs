//! The second half of `pool split`: the members that have left a pool become one of their own.
//!
//! Invariant: the first labels that they get have new guids. So they never show a later history of
//! the pool that they left, which goes on whatever happens here.

use std::sync::Arc;
use std::time::Duration;

use super::start::Fold;
use crate::disk::{Access, Host};
use crate::engine::{Ending, Engine};
use crate::error::{Result, fail, refuse};
use crate::format::Guid;
use crate::format::key::ConfigKey;
use crate::pool::api::{ImportOptions, Settings, Split};
use crate::pool::logs::Recovery;
use crate::pool::opening::discover;
use crate::pool::spares::Spares;
use crate::pool::{Caller, PoolSettings};
use crate::runtime;
use crate::vdev::{Class, Kind, Node, Tree};
use crate::volume::Journal;

/// The old pool's server closes a member when the last request that knew of it has ended.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(30);

/// Leaves each mirror's one member that is here, and gives those and the root new guids. OpenZFS
/// finds a member by its guid alone, so the two pools must not share one.
fn keep_present(root: &mut Node) {
    let mirrors = root.children.iter().filter(|top| top.class != Class::Log);
    let absent = mirrors.flat_map(Node::leaves).filter(|(_, leaf)| leaf.disk.is_none());
    for guid in Vec::from_iter(absent.map(|(node, _)| node.guid)) {
        root.prune(guid);
    }
    root.visit_mut(&mut |node| {
        if node.kind != Kind::Hole {
            node.guid = Guid(runtime::random());
        }
    });
}

impl Split {
    /// Refuses what [`Self::finish`] would, for use before the members leave.
    pub fn check_properties(host: &dyn Host, properties: &Settings) -> Result<()> {
        if PoolSettings::parse(host, properties)?.is_read_only {
            refuse!("'readonly' can be chosen only at import");
        }
        Ok(())
    }

    /// Leaves the new pool exported, and gives its guid. Its volumes are as of its txg.
    pub async fn finish(
        &self,
        host: Arc<dyn Host>,
        name: &str,
        properties: &Settings,
        command_line: &str,
    ) -> Result<Guid> {
        let settings = PoolSettings::parse(&*host, properties)?;
        let options = ImportOptions {
            pool: self.pool.to_string(),
            places: self.vdevs.iter().flat_map(|vdev| vdev.members.clone()).collect(),
            allow_missing_log: true,
            ..ImportOptions::default()
        };
        let deadline = runtime::now() + RELEASE_TIMEOUT;
        let is_held = |path: &std::path::PathBuf| host.open(path, Access::Write, true).is_err();
        while options.places.iter().any(is_held) && runtime::now() < deadline {
            runtime::sleep(Duration::from_millis(20)).await;
        }
        let mut found = Box::pin(discover::find(&*host, &options)).await?;
        found.open_members(&*host, Access::Write)?;
        let newest = found.uberblocks().await?.swap_remove(0).uberblock;
        let has_txg = |member: &discover::Member| member.set.reached(newest.txg) == self.txg;
        if newest.txg != self.txg || !found.members.values().all(has_txg) {
            fail!("the members do not all show txg {}", self.txg);
        }
        let mut opened = Box::pin(found.open(&newest, options.cache_bytes(), Some(name))).await?;
        let store = opened.dsl.mos.store.clone();
        let mut root = store.tree().root.clone();
        keep_present(&mut root);
        let guid = root.guid;
        store.set_tree(Tree::new(root)?);
        opened.config.list.remove(ConfigKey::NextGuid);
        opened.config.set(ConfigKey::PoolGuid, guid.0);
        Spares::drop_stored(&mut opened.dsl.mos).await?;

        let journal = Journal::create(None, 1, 0)?;
        let pool = opened.into_pool(host, journal, self.txg, self.txg + 1, options.limits).await?;
        let mut engine = Engine::new(pool);
        let user = nix::unistd::getuid().as_raw().into();
        engine.pool.caller = Some(Caller { command_line: command_line.into(), user });
        let written = Box::pin(async {
            // The intent logs go on in the old pool, and their blocks here may be torn.
            let (logs, fold) = (Recovery::Rewound, Fold::IntoTrees);
            engine.start_writing(logs, fold, settings, None, &options, &mut Vec::new()).await?;
            let tree = store.tree();
            for log in tree.concrete().filter(|top| top.class() == Class::Log) {
                engine.pool.remove_log(&mut engine.jobs, log.id).await?;
            }
            engine.end(Ending::Export).await
        });
        let result = written.await.map(|()| guid);
        engine.close().await;
        result
    }
}
