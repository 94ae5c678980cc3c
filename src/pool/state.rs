//! An open pool: its metadata in memory, and what the other threads see of it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::active::Active;
use super::budgets::Accounts;
use super::checkpoint::{self, Checkpoint};
use super::cloning::Clones;
use super::commit::UnfinishedCommit;
use super::config::Config;
use super::dedup::Dedup;
use super::history::{Caller, History};
use super::multihost::Multihost;
use super::rebuilds::RebuildRecords;
use super::report::Published;
use super::space_maps::{SpaceMapWriter, SpaceMaps};
use super::spares::Spares;
use super::{Hooks, ServedChanges, dtl};
use crate::block::Store;
use crate::dataset::{Dsl, Fields};
use crate::disk::Host;
use crate::error::{Error, Result, refuse};
use crate::format::uberblock::Uberblock;
use crate::format::{Guid, ObjectId, VdevId};
use crate::runtime::{self, ThreadPool};
use crate::vdev::{Leaf, Node, Tree};
use crate::volume::log::Unreplayed;
use crate::volume::{Pipeline, State, Volume};

/// It belongs to one thread. A function that takes [`Hooks`] as well may commit; no other can.
#[doc(alias = "spa_t", alias = "dsl_pool_t")]
pub struct Pool {
    pub host: Arc<dyn Host>,
    /// Where the members were found, and are looked for again.
    pub places: Vec<PathBuf>,
    pub store: Arc<Store>,
    pub pipeline: Arc<Pipeline>,
    pub dsl: Dsl,
    /// The name under which the kernel keeps the loaded keys for the next server.
    pub(super) keyring: Option<String>,
    /// Whether a loaded key would end with this server.
    pub has_unkept_keys: bool,
    pub config: Config,
    /// The pool's stored properties.
    pub properties: Fields,
    pub space_maps: Rc<SpaceMaps>,
    pub map_writer: SpaceMapWriter,
    /// The last committed uberblock, and the vdev tree that it describes.
    pub uberblock: Uberblock,
    pub committed_tree: Arc<Tree>,
    /// Every volume that can be served, and the snapshots that are.
    pub volumes: BTreeMap<ObjectId, Arc<Volume>>,
    pub(super) active: Active,
    pub(super) commit_threads: ThreadPool,
    /// What clients have yet to be told of the volumes.
    pub(super) unpublished: ServedChanges<ObjectId>,
    /// The datasets that have lost an acknowledged write since the import.
    pub failed: BTreeSet<Guid>,
    /// The claimed intent logs that wait for space, or for members, to be replayed.
    pub unreplayed: BTreeMap<ObjectId, Arc<Unreplayed>>,
    pub(super) accounts: Accounts,
    pub checkpoint: Checkpoint,
    pub dedup: Dedup,
    pub clones: Clones,
    pub history: History,
    pub multihost: Multihost,
    pub spares: Spares,
    pub rebuilds: RebuildRecords,
    /// Bytes a second for the running scrub, resilver or rebuild; zero for no limit.
    pub scan_rate: Rc<Cell<u64>>,
    /// A job has made copies that it could not verify, or has met a bad sector.
    pub is_scrub_wanted: bool,
    /// A scan is unfinished or about to start, as of the last commit.
    pub is_scanning: bool,
    /// The estimate of what rewriting would win on a widened raidz must be made anew.
    pub are_savings_stale: bool,
    /// The data vdevs that take no more blocks and are to be removed, in order.
    pub removing: VecDeque<VdevId>,
    pub published: Arc<Published>,
    /// Notices that `pool status` keeps showing.
    pub notices: Vec<String>,
    /// Who gave the running command, until the history has recorded it.
    pub caller: Option<Caller>,
    pub(super) unfinished: Option<UnfinishedCommit>,
    pub last_commit: Duration,
    /// Until this is set, a failed commit is not retried: a retry would leave the logs unclaimed.
    pub is_imported: bool,
}

impl Pool {
    pub fn assemble(
        host: Arc<dyn Host>,
        space_maps: Rc<SpaceMaps>,
        dsl: Dsl,
        config: Config,
        uberblock: Uberblock,
    ) -> Self {
        let pipeline = space_maps.pipeline.clone();
        Self {
            host,
            places: Vec::new(),
            store: pipeline.store.clone(),
            committed_tree: pipeline.store.tree(),
            dedup: Dedup::empty(&pipeline.limits),
            pipeline,
            dsl,
            config,
            keyring: None,
            has_unkept_keys: false,
            properties: Fields::new(),
            space_maps,
            map_writer: SpaceMapWriter::default(),
            uberblock,
            volumes: BTreeMap::new(),
            commit_threads: ThreadPool::new("commit"),
            active: Active::default(),
            unpublished: BTreeMap::new(),
            failed: BTreeSet::new(),
            accounts: Accounts::default(),
            unreplayed: BTreeMap::new(),
            checkpoint: Checkpoint::default(),
            clones: Clones::default(),
            history: History::default(),
            multihost: Multihost::default(),
            spares: Spares::default(),
            rebuilds: RebuildRecords::default(),
            scan_rate: Rc::default(),
            is_scrub_wanted: false,
            is_scanning: false,
            are_savings_stale: false,
            removing: VecDeque::new(),
            published: Arc::default(),
            notices: Vec::new(),
            caller: None,
            unfinished: None,
            last_commit: runtime::now(),
            is_imported: false,
        }
    }

    /// Reads the state that the MOS keeps beside the datasets and the space maps: at import, and
    /// again after a failed commit. It writes nothing.
    pub async fn load(&mut self, hooks: &mut impl Hooks) -> Result<()> {
        self.dedup = Box::pin(Dedup::load(&self.dsl.mos, &self.pipeline.limits)).await?;
        self.clones = Box::pin(Clones::load(&self.dsl.mos)).await?;
        self.checkpoint = Checkpoint::load(&self.dsl.mos).await?;
        self.spares = Spares::load(&self.dsl.mos).await?;
        if self.store.is_writable() {
            Box::pin(self.check_spares()).await;
        }
        dtl::trim_to_horizon(&self.pipeline, self.unfinished.is_none());
        self.rebuilds = RebuildRecords::load(&self.dsl.mos).await?;
        Box::pin(hooks.load(self)).await?;
        Box::pin(self.multihost.check_no_rival(&self.pipeline, &self.uberblock)).await
    }

    /// Refuses `action` while there is a checkpoint.
    pub fn check_no_checkpoint(&self, action: &str) -> Result<()> {
        let pool = self.config.name();
        match self.checkpoint.state {
            checkpoint::State::Absent => Ok(()),
            checkpoint::State::Exists { .. } => refuse!(
                "cannot {action} while the pool has a checkpoint; 'zublk pool checkpoint -d {pool}' discards it"
            ),
            checkpoint::State::Discarding => refuse!(
                "cannot {action} until the checkpoint is discarded; 'zublk pool wait -t discard {pool}' waits for that"
            ),
        }
    }

    pub fn is_removing(&self) -> bool {
        !self.removing.is_empty()
    }

    /// Bytes charged to one of the pool's own directories.
    pub fn special_usage(&self, name: &str) -> u64 {
        self.dsl.special_dir(name).and_then(|dir| self.dsl.dir(dir)).map_or(0, |dir| dir.phys.used)
    }

    pub fn is_running(&self) -> bool {
        self.store.is_writable() && self.pipeline.state() == State::Running
    }

    /// Refuses a change that could not be committed.
    pub fn check_writable(&self) -> Result<()> {
        match self.pipeline.state() {
            _ if !self.store.is_writable() => Err(Error::ReadOnly("the pool")),
            State::Running => Ok(()),
            State::Suspended | State::Ended => Err(Error::Suspended),
        }
    }

    /// Replaces the tree by an edited copy. The next commit stores it.
    pub fn edit_tree<T>(&mut self, edit: impl FnOnce(&mut Node) -> Result<T>) -> Result<T> {
        let mut root = self.store.tree().root.clone();
        let output = edit(&mut root)?;
        self.store.set_tree(Tree::new(root)?);
        self.config.is_dirty = true;
        Ok(output)
    }

    /// Stops the pool's tasks and closes the members.
    pub async fn close(mut self, hooks: &mut impl Hooks) {
        self.pipeline.end();
        Box::pin(hooks.stop()).await;
        self.multihost.stop().await;
        self.space_maps.stop_allocator_task().await;
        self.published.report.store(Arc::new(None));
        let mut root = self.store.tree().root.clone();
        root.visit_mut(&mut |node| {
            node.leaf = node.leaf.take().map(|leaf| Leaf { disk: None, ..leaf })
        });
        if let Ok(tree) = Tree::new(root) {
            self.store.set_tree(tree);
        }
    }
}
