//! Hot spares, and the cache devices that OpenZFS may have given a pool.
//!
//! An idle spare is not kept open, so that pools can share it. Its labels say
//! whether it is still a spare, and are read again before it is used.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::members::Seat;
use crate::disk::{Access, Disk};
use crate::error::{Context, Result, refuse};
use crate::format::Guid;
use crate::format::nvlist::NvList;
use crate::format::uberblock::FEATURES_VERSION;
use crate::object::DIRECTORY;
use crate::pool::api::{Health, VdevStatus};
use crate::pool::commands::vdevs::is_named;
use crate::pool::config::PoolState;
use crate::pool::engine::Engine;
use crate::pool::opening::discover;
use crate::pool::report::{Report, describe};
use crate::vdev::{Class, Kind, LabelSet, Leaf, Node, Tree, key, labels};

/// In the MOS directory, and again in the list that each names.
const NAMES: [&str; 2] = ["spares", "l2cache"];

#[derive(Default)]
pub(super) struct Spares {
    /// In the order of [`NAMES`]. Their leaves have no disks.
    lists: [Vec<Node>; 2],
    is_dirty: [bool; 2],
    /// Those that could not be opened, or failed in use, since the last `clear`.
    unusable: BTreeSet<Guid>,
    /// The members that no spare was found for, when the spares were last looked at.
    unhelped: BTreeSet<Guid>,
}

impl Spares {
    pub fn forget(&mut self, guid: Guid) {
        for (list, is_dirty) in self.lists.iter_mut().zip(&mut self.is_dirty) {
            *is_dirty |= list.extract_if(.., |node| node.guid == guid).count() > 0;
        }
    }
}

fn path_of(node: &Node) -> &Path {
    Path::new(node.config.string(key::PATH).unwrap_or_default())
}

fn is_in_use(tree: &Tree, guid: Guid) -> bool {
    tree.root.leaves().any(|(node, _)| node.guid == guid)
}

async fn write_labels(guid: Guid, leaf: &Leaf) -> Result<()> {
    let label = NvList::new()
        .with("version", FEATURES_VERSION)
        .with("state", PoolState::Spare as u64)
        .with(key::GUID, guid.0)
        .with(key::PATH, &*leaf.path);
    labels::initialize(&Leaf::new(&leaf.path, leaf.disk.clone()), &label).await
}

/// Whether it has failed with nothing beside it to take its place.
fn needs_spare(seat: &Seat<'_>) -> bool {
    let is_alone = match seat.parent.kind {
        Kind::Replacing => false,
        Kind::Spare => !seat.parent.leaves().any(|(_, leaf)| leaf.is_working()),
        _ => true,
    };
    is_alone
        && seat.top.class() == Class::Normal
        && matches!(seat.leaf.health(), Health::Faulted | Health::Unavailable)
}

impl Engine {
    pub(super) async fn load_spares(&mut self) -> Result<()> {
        let mut spares = Spares::default();
        for (list, name) in spares.lists.iter_mut().zip(NAMES) {
            let Some(object) = self.dsl.mos.get_object(DIRECTORY, name).await? else { continue };
            let stored =
                self.dsl.mos.read_nvlist(object).await.at(|| format!("the list of {name}"))?;
            let nodes = stored.list_array(name).unwrap_or_default().iter().map(Node::decode);
            *list = nodes.collect::<Result<_>>()?;
        }
        self.jobs.members.spares = spares;
        if self.store.is_writable() {
            self.check_spares().await;
        }
        Ok(())
    }

    pub(super) async fn store_spares(&mut self) -> Result<()> {
        let spares = &mut self.jobs.members.spares;
        for ((list, is_dirty), name) in spares.lists.iter().zip(&mut spares.is_dirty).zip(NAMES) {
            if std::mem::take(is_dirty) {
                let mut nodes: Vec<_> = list.iter().map(|node| node.encode(0, false)).collect();
                nodes.iter_mut().for_each(|node| _ = node.remove(key::ID));
                self.dsl.mos.write_nvlist(name, &NvList::new().with(name, nodes)).await?;
            }
        }
        Ok(())
    }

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

    /// Finds out anew which spares could be used.
    pub async fn check_spares(&mut self) {
        let mut unusable = BTreeSet::new();
        for spare in &self.jobs.members.spares.lists[0] {
            if self.find_spare(spare, Access::Peek).await.is_err() {
                unusable.insert(spare.guid);
            }
        }
        let spares = &mut self.jobs.members.spares;
        (spares.unusable, spares.unhelped) = (unusable, BTreeSet::new());
    }

    pub(super) fn spare_at(&self, path: &Path) -> Option<Guid> {
        let spares = &self.jobs.members.spares.lists[0];
        spares.iter().find(|spare| self.host.is_same(path_of(spare), path)).map(|spare| spare.guid)
    }

    pub(super) fn is_idle_spare(&self, name: &str) -> bool {
        let (tree, spares) = (self.store.tree(), &self.jobs.members.spares.lists[0]);
        spares.iter().any(|spare| is_named(spare, 0, name) && !is_in_use(&tree, spare.guid))
    }

    /// Labels members that have been vetted as hot spares, and lets go of their disks. It comes
    /// before the commit, since a bad spare is no reason to suspend the pool.
    pub async fn label_spares(&self, spares: &mut [Node]) -> Result<()> {
        if let Some(known) = spares.iter().find(|spare| self.spare_at(path_of(spare)).is_some()) {
            refuse!("{} is a hot spare of this pool already", path_of(known).display());
        }
        for spare in spares {
            let Some(leaf) = spare.leaf.take() else { continue };
            self.host.wipe_foreign(Path::new(&*leaf.path))?;
            write_labels(spare.guid, &leaf).await?;
            spare.leaf = Some(Leaf::new(&leaf.path, None));
            spare.config.set(key::IS_SPARE, 1u64);
        }
        Ok(())
    }

    /// Takes spares that [`Self::label_spares`] has labelled.
    pub fn add_spares(&mut self, spares: Vec<Node>) {
        let known = &mut self.jobs.members.spares;
        known.is_dirty[0] |= !spares.is_empty();
        known.lists[0].extend(spares);
        known.unhelped.clear();
    }

    /// Returns false if `name` is no spare or cache device.
    pub async fn remove_spare(&mut self, name: &str, dry_run: bool) -> Result<bool> {
        let is_meant = |node: &&Node| {
            is_named(node, 0, name) || self.host.is_same(path_of(node), Path::new(name))
        };
        let Some(node) = self.jobs.members.spares.lists.iter().flatten().find(is_meant).cloned()
        else {
            return Ok(false);
        };
        if is_in_use(&self.store.tree(), node.guid) {
            refuse!("'{name}' stands in for a member; 'zublk pool detach' frees it first");
        }
        if !dry_run {
            // Its labels stay, because another pool may have it as a spare too.
            self.jobs.members.spares.forget(node.guid);
            self.commit().await?;
        }
        Ok(true)
    }

    /// A spare as a member, if it can take the place of `seat`.
    pub(super) async fn open_spare(&self, guid: Guid, seat: &Seat<'_>) -> Result<Node> {
        let known = self.jobs.members.spares.lists[0].iter().find(|spare| spare.guid == guid);
        let Some(spare) = known.filter(|_| !is_in_use(&self.store.tree(), guid)) else {
            refuse!("that hot spare is in use")
        };
        let (path, disk) = self.find_spare(spare, Access::Write).await?;
        let set = LabelSet::read(&*disk, seat.top.ashift).await;
        let leaf = Leaf::new(&path.to_string_lossy(), Some(disk));
        let has_served = set.configs().any(|label| label.has("vdev_tree"));
        if has_served && let Err(conflict) = self.history_of(seat.top, &leaf).await.check(&set) {
            refuse!("the hot spare {} {conflict}; remove it, and add it again with -f", leaf.path);
        }
        seat.check_fit(&leaf)?;
        // It may have the uberblocks of a pool that it served before.
        write_labels(guid, &leaf).await?;
        let mut node = spare.clone();
        node.set_leaf(leaf);
        node.config.set(key::IS_SPARE, 1u64);
        Ok(node)
    }

    /// For one that has just been detached.
    pub async fn take_spare_back(&mut self, node: &Node) {
        let spares = &mut self.jobs.members.spares;
        spares.unhelped.clear();
        for (node, leaf) in node.leaves() {
            let has_failed = leaf.health() == Health::Faulted;
            if write_labels(node.guid, leaf).await.is_err() || has_failed {
                spares.unusable.insert(node.guid);
            }
        }
    }

    pub(super) async fn call_up_spares(&mut self) -> Result<()> {
        let spares = &self.jobs.members.spares;
        if spares.lists[0].is_empty()
            || self.jobs.scan.rebuilds.is_active()
            || self.check_no_checkpoint("use a hot spare").is_err()
        {
            return Ok(());
        }
        let tree = self.store.tree();
        let is_untried = |seat: &Seat<'_>| !spares.unhelped.contains(&seat.node.guid);
        let Some(seat) = Seat::all(&tree).filter(needs_spare).find(is_untried) else {
            return Ok(());
        };
        let usable = spares.lists[0].iter().filter(|spare| !spares.unusable.contains(&spare.guid));
        for guid in usable.map(|spare| spare.guid).collect::<Vec<_>>() {
            let Ok(new) = self.open_spare(guid, &seat).await else { continue };
            log::warn!("{} stands in for {}", path_of(&new).display(), seat.leaf.path);
            if seat.parent.kind != Kind::Spare {
                // The spare goes back by itself if the member recovers.
                self.edit_tree(|root| {
                    if let Some(node) = root.find_mut(seat.node.guid) {
                        node.config.set(key::UNSPARE, 1u64);
                    }
                    Ok(())
                })?;
            }
            return self.seat(seat.node.guid, new, Kind::Spare, false).await;
        }
        self.jobs.members.spares.unhelped.insert(seat.node.guid);
        Ok(())
    }

    pub(super) fn report_spares(&self, report: &mut Report) {
        let (tree, Spares { lists: [spares, caches], unusable, .. }) =
            (self.store.tree(), &self.jobs.members.spares);
        for spare in spares {
            let (health, remark) = match () {
                () if is_in_use(&tree, spare.guid) => (Health::Online, "INUSE"),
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
        report.status.notices.extend(caches.iter().map(|cache| {
            format!(
                "The cache device {} is kept for OpenZFS, and not used.",
                path_of(cache).display()
            )
        }));
    }
}
