//! Reading a pool from one uberblock. Nothing here writes.
//!
//! The labels give enough of the tree to reach the MOS. The config in the MOS
//! is the one to trust, and everything else is read through it.

use std::sync::Arc;

use super::discover::{Found, Member};
use super::support;
use crate::block::Store;
use crate::dataset::Dsl;
use crate::disk::{Host, memory_limit};
use crate::error::{Context, Error, Result, damaged, refuse};
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::uberblock::Uberblock;
use crate::format::{ObjectId, Txg};
use crate::limits::Limits;
use crate::object::{DIRECTORY, Mos, Objects, Order, Walk};
use crate::pool::api::ImportOptions;
use crate::pool::config::{self, Config};
use crate::pool::space_maps::SpaceMaps;
use crate::pool::{Pool, indirect};
use crate::runtime::join_bounded;
use crate::vdev::label_set::is_same_commit;
use crate::vdev::labels::RingEntry;
use crate::vdev::{Class, Effort, Health, Node, Tree};
use crate::volume::{Journal, Pipeline, write_back_size};

const DEFAULT_CACHE: u64 = 320 << 20;
/// By default, the cache takes at most one part in this many of the memory.
const MEMORY_SHARES: u64 = 8;
/// Blocks that are freed stay intact for this many txgs, so that is how far back a pool can go.
pub const SAFE_REWIND: u64 = 2;

impl ImportOptions {
    /// The memory for staging and the two caches together.
    pub fn cache_bytes(&self) -> u64 {
        self.cache_size.unwrap_or_else(|| DEFAULT_CACHE.min(memory_limit() / MEMORY_SHARES))
    }
}

/// Staging's part of `cache_size`.
pub fn staging_share(cache_size: u64) -> u64 {
    (cache_size / 3).min(Journal::MAX_STAGING)
}

pub struct Opened {
    pub dsl: Dsl,
    pub config: Config,
    pub uberblock: Uberblock,
    /// What is wrong with members that the pool can do without.
    pub problems: Vec<String>,
    /// The active features that keep us from writing.
    pub lacking: Vec<String>,
}

impl Found {
    /// Reads the rings anew, and gives one uberblock for each txg, the best first.
    pub async fn uberblocks(&mut self) -> Result<Vec<RingEntry>> {
        join_bounded(16, self.members.values_mut().map(Member::read_rings)).await;
        self.known_uberblocks()
    }

    pub fn known_uberblocks(&self) -> Result<Vec<RingEntry>> {
        let mut all = Vec::new();
        for set in self.members.values().map(|member| &member.set) {
            let completed = set.completed();
            all.extend(
                set.uberblocks.iter().map(|entry| (entry.uberblock.txg <= completed, entry)),
            );
        }
        // A completed commit ranks above an interrupted one of the same txg.
        all.sort_by_key(|&(is_completed, RingEntry { uberblock, .. })| {
            std::cmp::Reverse((uberblock.txg, is_completed, uberblock.rank()))
        });
        let mut all: Vec<_> = all.into_iter().map(|(_, entry)| entry.clone()).collect();
        // Among the uberblocks of one commit, keep the latest heartbeat.
        all.dedup_by(|next, kept| {
            if is_same_commit(&next.uberblock, &kept.uberblock)
                && next.uberblock.rank() > kept.uberblock.rank()
            {
                std::mem::swap(next, kept);
            }
            next.uberblock.txg == kept.uberblock.txg
        });
        let Some(reflow_info) = all.first().map(|newest| newest.uberblock.raidz_reflow_info) else {
            damaged!("no member has a valid uberblock");
        };
        // A reflow overwrites what the uberblocks from before its last step point to.
        all.truncate(
            all.iter().take_while(|it| it.uberblock.raidz_reflow_info == reflow_info).count(),
        );
        Ok(all)
    }

    /// Opens the MOS through the vdev tree in its own config.
    pub async fn open_mos(
        &self,
        uberblock: &Uberblock,
        cache_size: u64,
    ) -> Result<(Mos, Config, Vec<String>)> {
        support::check_label(self.label())?;
        let mut root = self.tree_from_labels(uberblock.txg)?;
        let absent = self.attach(&mut root);
        let has_enough = root.health() != Health::Unavailable;
        let staging = staging_share(cache_size);
        let cache_size = cache_size - staging - write_back_size(staging);
        let store =
            Arc::new(Store::new(Tree::new(root)?.resume_reflow(uberblock)?, cache_size, false));
        let first_look = async {
            let objects = Objects::open(store.clone(), uberblock.root).await?;
            Ok((config::read(&objects).await?, objects))
        };
        let ((config, mut root), objects) = first_look.await.map_err(|error: Error| {
            let place =
                [absent, vec!["cannot read the pool's metadata".into()]].concat().join("; ");
            match error.root() {
                // The available members may have missed only the last txgs.
                Error::NoReplicas if has_enough => Error::Failed(format!("{place}: {error}")),
                Error::NoReplicas => Error::Refused(format!("{place}: {error}")),
                Error::Io(_) => Error::At { place, cause: Box::new(error) },
                _ => error,
            }
        })?;
        let problems = self.attach(&mut root);
        let tree = Tree::new(root)?.resume_reflow(uberblock)?;
        let guids = [Some(tree.root.guid.0), config.list.u64(ConfigKey::NextGuid)];
        if tree.guid_sum() != uberblock.guid_sum || !guids.contains(&Some(self.guid.0)) {
            damaged!(
                "the config of txg {} does not match the vdev guid sum in its uberblock",
                uberblock.txg
            );
        }
        store.set_tree(tree);
        indirect::load_mappings(&objects).await.at(|| "the mappings of removed vdevs")?;
        Ok((Mos::open(store, uberblock.root).await?, config, problems))
    }

    pub async fn open(
        &self,
        uberblock: &Uberblock,
        cache_size: u64,
        name: Option<&str>,
    ) -> Result<Opened> {
        let (mos, mut config, problems) = self.open_mos(uberblock, cache_size).await?;
        let lacking = support::check_features(&mos.features)?;
        let mut root = mos.store.tree().root.clone();
        if root.health() == Health::Unavailable {
            refuse!("too few members were found: {}", problems.join("; "));
        }
        config::load_vdevs(&mos, &mut root).await?;
        mos.store.set_tree(Tree::new(root)?);
        if let Some(salt) = mos
            .get(DIRECTORY, DirectoryKey::ChecksumSalt)
            .await?
            .and_then(|salt| salt.bytes.try_into().ok())
        {
            mos.store.set_salt(salt);
        }
        let former = config.name().to_owned();
        // The labels have the newer name after a rewind.
        config.list.set(ConfigKey::Name, name.unwrap_or(self.name()));
        let dsl = Dsl::load(mos, config.name()).await?;
        dsl.check_pool_name(&former).await?;
        Ok(Opened { dsl, config, uberblock: uberblock.clone(), problems, lacking })
    }
}

/// The tree as the newest txg has it, for a listing.
pub async fn stored_tree(found: &Found) -> Result<Node> {
    let (mos, ..) = found.open_mos(&found.known_uberblocks()?[0].uberblock, 0).await?;
    let mut root = mos.store.tree().root.clone();
    config::load_vdevs(&mos, &mut root).await?;
    Ok(root)
}

impl Opened {
    /// A pool that will commit nothing.
    pub async fn into_reader(self, host: Arc<dyn Host>) -> Result<Pool> {
        let txg = self.uberblock.txg;
        self.into_pool(host, Journal::create(None, 1, 0)?, txg, txg + 1, Limits::default()).await
    }

    /// A pool that has read all that it needs, except the space maps.
    pub async fn into_pool(
        self,
        host: Arc<dyn Host>,
        journal: Journal,
        committed: Txg,
        open: Txg,
        limits: Limits,
    ) -> Result<Pool> {
        let mut pipeline = Pipeline::new(self.dsl.mos.store.clone(), journal, committed, open);
        pipeline.limits = limits;
        let pipeline = Arc::new(pipeline);
        let mut pool =
            Pool::assemble(host, SpaceMaps::new(pipeline), self.dsl, self.config, self.uberblock);
        pool.load_properties().await?;
        Ok(pool)
    }

    pub fn has_lost_log(&self) -> bool {
        self.dsl.mos.store.tree().concrete().any(|top| {
            top.class() == Class::Log && !top.is_whole_with(crate::vdev::Leaf::is_working)
        })
    }

    /// For the MOS and each dataset, a walk of the blocks that were born after a txg.
    pub fn walks(&self, after: Txg) -> impl Iterator<Item = (ObjectId, Walk)> {
        let datasets = self
            .dsl
            .datasets
            .iter()
            .map(|(&id, dataset)| (id, dataset.phys.root, dataset.phys.previous_txg));
        let roots = std::iter::once((ObjectId::NONE, self.uberblock.root, Txg(0))).chain(datasets);
        roots.map(move |(id, root, previous)| {
            let store = self.dsl.mos.store.clone();
            (id, Walk::new(store, id, root, after.max(previous), Order::ParentsFirst))
        })
    }

    fn place(&self, id: ObjectId) -> String {
        if id == ObjectId::NONE { "the pool's metadata".into() } else { self.dsl.name(id) }
    }

    /// Reads the blocks, data too, that were born after a txg and whose births `is_chosen` picks.
    pub async fn verify(&self, after: Txg, is_chosen: impl Fn(Txg) -> bool) -> Result<()> {
        for (id, mut walk) in self.walks(after) {
            while let Some(visit) = walk.next().await {
                if !is_chosen(visit.pointer.physical_birth()) {
                    continue;
                }
                match self.dsl.mos.store.verify(&visit.pointer, Effort::Normal).await {
                    Err(error) if !matches!(error.root(), Error::Unsupported(_)) => {
                        return Err(error).at(|| self.place(id));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
