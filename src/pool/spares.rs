//! Hot spares, and cache devices, which are only labelled and listed for OpenZFS.
//!
//! An idle spare is not kept open, so that pools can share it. Its labels say
//! whether it is still a spare, and are read again before it is used.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::members::TreeMember;
use super::{Hooks, Pool};
use crate::disk::{Access, Disk};
use crate::error::{Context, Result, refuse};
use crate::format::key::{ConfigKey, DirectoryKey};
use crate::format::nvlist::NvList;
use crate::format::pool_state::PoolState;
use crate::format::uberblock::FEATURES_VERSION;
use crate::format::{Guid, VdevId};
use crate::object::{DIRECTORY, Mos};
use crate::pool::api::{Health, VdevStatus};
use crate::pool::opening::discover;
use crate::pool::report::{Report, describe};
use crate::pool::vdevs::is_named;
use crate::vdev::{Class, Kind, LabelSet, Leaf, Node, Tree, labels};

/// The keys of the two lists, both in the MOS directory and inside each stored nvlist.
const NAMES: [DirectoryKey; 2] = [DirectoryKey::Spares, DirectoryKey::L2Cache];

/// For whoever adds a cache device.
pub const CACHE_REMARK: &str = "zublk does not use cache devices (L2ARC); it keeps them for \
    OpenZFS. A special vdev speeds metadata up.";

#[derive(Default)]
pub struct Spares {
    /// In the order of [`NAMES`]. Their leaves have no disks.
    lists: [Vec<Node>; 2],
    is_dirty: [bool; 2],
    /// Those that could not be opened, or failed in use, since the last `clear`.
    unusable: BTreeSet<Guid>,
    /// The members that no spare was found for, when the spares were last looked at.
    pub without_spare: BTreeSet<Guid>,
}

impl Spares {
    pub async fn load(mos: &Mos) -> Result<Self> {
        let mut spares = Spares::default();
        for (list, name) in spares.lists.iter_mut().zip(NAMES) {
            let Some(object) = mos.get_object(DIRECTORY, name).await? else { continue };
            let stored = mos.read_nvlist(object).await.at(|| format!("the list of {name}"))?;
            let nodes = stored.list_array(name).unwrap_or_default().iter().map(Node::decode);
            *list = nodes.collect::<Result<_>>()?;
        }
        Ok(spares)
    }

    pub async fn store(&mut self, mos: &mut Mos) -> Result<()> {
        for ((list, is_dirty), name) in self.lists.iter().zip(&mut self.is_dirty).zip(NAMES) {
            if std::mem::take(is_dirty) {
                let mut nodes: Vec<_> = list.iter().map(|node| node.encode(0, false)).collect();
                nodes.iter_mut().for_each(|node| _ = node.remove(ConfigKey::Id));
                mos.write_nvlist(name, &NvList::new().with(name, nodes)).await?;
            }
        }
        Ok(())
    }

    /// Empties the stored lists, for a pool that was split from the one that has those disks.
    pub async fn drop_stored(mos: &mut Mos) -> Result<()> {
        for name in NAMES {
            if let Some(object) = mos.get_object(DIRECTORY, name).await? {
                mos.unset(DIRECTORY, name).await?;
                mos.free(object).await?;
            }
        }
        Ok(())
    }

    /// Adds spares and cache devices that [`Pool::label_spares`] has labelled.
    pub fn add(&mut self, nodes: Vec<Node>) {
        for node in nodes {
            let list = usize::from(node.class == Class::Cache);
            self.is_dirty[list] = true;
            self.lists[list].push(Node { class: Class::Normal, ..node });
        }
        self.without_spare.clear();
    }

    /// Adds the distributed spares of new vdevs, whose ids start at `first`.
    pub fn add_distributed(&mut self, tops: &[Node], first: usize) {
        let ids = (first as u32..).map(VdevId);
        self.add(tops.iter().zip(ids).flat_map(|(top, id)| top.distributed_spares(id)).collect());
    }

    /// Makes a spare available again after it has been detached.
    pub async fn take_back(&mut self, node: &Node) {
        self.without_spare.clear();
        for (node, leaf) in node.leaves().filter(|(_, leaf)| !leaf.is_distributed()) {
            let has_failed = leaf.health() == Health::Faulted;
            if write_labels(node.guid, leaf, PoolState::Spare).await.is_err() || has_failed {
                self.unusable.insert(node.guid);
            }
        }
    }

    pub fn report(&self, tree: &Tree, report: &mut Report) {
        let Self { lists: [spares, caches], unusable, .. } = self;
        for spare in spares {
            let (health, remark) = match () {
                () if is_in_use(tree, spare.guid) => (Health::Online, "INUSE"),
                () if unusable.contains(&spare.guid) => (Health::Unavailable, "cannot open"),
                () => (Health::Online, "AVAIL"),
            };
            let described = describe(spare, 0, Class::Spare, &report.remarks);
            report.status.vdevs.push(VdevStatus {
                health,
                remark: Some(remark.into()),
                ..described
            });
        }
        for cache in caches {
            let (health, remark) = match unusable.contains(&cache.guid) {
                true => (Health::Unavailable, Some("cannot open".into())),
                false => (Health::Online, None),
            };
            let described = describe(cache, 0, Class::Cache, &report.remarks);
            report.status.vdevs.push(VdevStatus { health, remark, ..described });
        }
        report.status.notices.extend(caches.iter().map(|cache| {
            format!(
                "The cache device {} is kept for OpenZFS, and not used.",
                path_of(cache).display()
            )
        }));
    }

    pub fn is_empty(&self) -> bool {
        self.lists[0].is_empty()
    }

    /// Those that have not failed since they were last checked, distributed ones first.
    pub fn usable(&self) -> Vec<Guid> {
        let mut spares = Vec::from_iter(&self.lists[0]);
        spares.sort_by_key(|spare| spare.kind != Kind::DistributedSpare);
        spares.iter().map(|spare| spare.guid).filter(|guid| !self.unusable.contains(guid)).collect()
    }

    /// For a dRAID that leaves the pool.
    pub fn forget_distributed(&mut self, draid: Guid) {
        let is_own = |spare: &mut Node| spare.number(ConfigKey::TopGuid) == draid.0;
        self.is_dirty[0] |= self.lists[0].extract_if(.., is_own).count() > 0;
    }

    pub fn forget(&mut self, guid: Guid) {
        for (list, is_dirty) in self.lists.iter_mut().zip(&mut self.is_dirty) {
            *is_dirty |= list.extract_if(.., |node| node.guid == guid).count() > 0;
        }
    }
}

fn path_of(node: &Node) -> &Path {
    Path::new(node.config.string(ConfigKey::Path).unwrap_or_default())
}

fn is_in_use(tree: &Tree, guid: Guid) -> bool {
    tree.root.leaves().any(|(node, _)| node.guid == guid)
}

async fn write_labels(guid: Guid, leaf: &Leaf, state: PoolState) -> Result<()> {
    let label = NvList::new()
        .with(ConfigKey::Version, FEATURES_VERSION)
        .with(ConfigKey::State, u64::from(state))
        .with(ConfigKey::Guid, guid.0)
        .with(ConfigKey::Path, &*leaf.path);
    labels::initialize(&Leaf::new(&leaf.path, leaf.disk.clone()), &label).await
}

impl Pool {
    async fn find_spare(&self, spare: &Node, access: Access) -> Result<(PathBuf, Arc<dyn Disk>)> {
        let (host, recorded, pool) = (&*self.host, path_of(spare), self.config.guid());
        let Some(path) =
            discover::find_member(host, recorded, &self.places, pool, &[spare.guid]).await
        else {
            refuse!(
                "the hot spare {} is missing, or has been put to another use",
                recorded.display()
            )
        };
        let disk = host.open(&path, access, true)?;
        if let Some(format) = discover::format_of(&*disk).await {
            refuse!("the hot spare {} now holds {}", path.display(), format.what);
        }
        Ok((path, disk))
    }

    /// Checks again which spares and cache devices are usable.
    pub async fn check_spares(&mut self) {
        let mut unusable = BTreeSet::new();
        for spare in self.spares.lists.iter().flatten() {
            if spare.kind != Kind::DistributedSpare
                && self.find_spare(spare, Access::Peek).await.is_err()
            {
                unusable.insert(spare.guid);
            }
        }
        let spares = &mut self.spares;
        (spares.unusable, spares.without_spare) = (unusable, BTreeSet::new());
    }

    pub fn spare_at(&self, path: &Path) -> Option<Guid> {
        let spares = &self.spares.lists[0];
        let is_at = |spare: &&Node| match spare.kind {
            Kind::DistributedSpare => path_of(spare) == path,
            _ => self.host.is_same(path_of(spare), path),
        };
        spares.iter().find(is_at).map(|spare| spare.guid)
    }

    pub fn is_idle_spare(&self, name: &str) -> bool {
        let (tree, spares) = (self.store.tree(), &self.spares.lists[0]);
        spares.iter().any(|spare| is_named(spare, 0, name) && !is_in_use(&tree, spare.guid))
    }

    /// Refuses a new disk that the pool lists as a cache device, which its labels do not say.
    pub fn check_not_cache(&self, new: &Node) -> Result<()> {
        for (_, leaf) in new.leaves() {
            let is_same = |cache| self.host.is_same(path_of(cache), Path::new(&*leaf.path));
            if self.spares.lists[1].iter().any(is_same) {
                refuse!("{} is a cache device of this pool; remove that first", leaf.path);
            }
        }
        Ok(())
    }

    /// Labels checked disks as hot spares or cache devices, and closes them. This comes before the
    /// commit, so that a bad one does not suspend the pool.
    pub async fn label_spares(&self, spares: &mut [Node]) -> Result<()> {
        if let Some(known) = spares.iter().find(|spare| self.spare_at(path_of(spare)).is_some()) {
            refuse!("{} is a hot spare of this pool already", path_of(known).display());
        }
        for spare in spares {
            let Some(leaf) = spare.leaf.take() else { continue };
            self.host.wipe_foreign(Path::new(&*leaf.path))?;
            let is_cache = spare.class == Class::Cache;
            let state = if is_cache { PoolState::Cache } else { PoolState::Spare };
            write_labels(spare.guid, &leaf, state).await?;
            spare.leaf = Some(Leaf::new(&leaf.path, None));
            if !is_cache {
                spare.config.set(ConfigKey::IsSpare, 1u64);
            }
        }
        Ok(())
    }

    /// Returns false if `name` is no spare or cache device.
    pub async fn remove_spare(
        &mut self,
        hooks: &mut impl Hooks,
        name: &str,
        dry_run: bool,
    ) -> Result<bool> {
        let is_meant = |node: &&Node| {
            is_named(node, 0, name) || self.host.is_same(path_of(node), Path::new(name))
        };
        let Some(node) = self.spares.lists.iter().flatten().find(is_meant).cloned() else {
            return Ok(false);
        };
        if node.kind == Kind::DistributedSpare {
            refuse!("'{name}' is part of its dRAID, and cannot be removed");
        }
        if is_in_use(&self.store.tree(), node.guid) {
            refuse!("'{name}' stands in for a member; 'zublk pool detach' frees it first");
        }
        if !dry_run {
            // Its labels stay, because another pool may have it as a spare too.
            self.spares.forget(node.guid);
            self.commit(hooks).await?;
        }
        Ok(true)
    }

    /// Opens a spare as a member, if it can replace `member`.
    pub async fn open_spare(&self, guid: Guid, member: &TreeMember<'_>) -> Result<Node> {
        let known = self.spares.lists[0].iter().find(|spare| spare.guid == guid);
        let Some(spare) = known.filter(|_| !is_in_use(&self.store.tree(), guid)) else {
            refuse!("that hot spare is in use")
        };
        if let Some(Leaf { path, spare_id: Some(number), .. }) = &spare.leaf {
            if spare.number(ConfigKey::TopGuid) != member.top.node.guid.0 {
                refuse!("{path} can stand in only for a member of its own dRAID");
            }
            return Ok(Node { leaf: Some(Leaf::distributed(path, *number)), ..spare.clone() });
        }
        let (path, disk) = self.find_spare(spare, Access::Write).await?;
        let set = LabelSet::read(&*disk, member.top.ashift).await;
        let leaf = Leaf::new(&path.to_string_lossy(), Some(disk));
        let has_served = set.configs().any(|label| label.has(ConfigKey::VdevTree));
        if has_served && let Err(conflict) = self.history_of(member.top, &leaf).await.check(&set) {
            refuse!("the hot spare {} {conflict}; remove it, and add it again with -f", leaf.path);
        }
        member.check_fit(&leaf)?;
        // It may have the uberblocks of a pool that it served before.
        write_labels(guid, &leaf, PoolState::Spare).await?;
        let mut node = spare.clone();
        node.set_leaf(leaf);
        node.config.set(ConfigKey::IsSpare, 1u64);
        Ok(node)
    }
}
