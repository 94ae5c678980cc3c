//! Finding pools by their members' labels. A member is known by its guid, never by its path.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::support;
use crate::disk::{Access, Disk, Host};
use crate::error::{Result, damaged, refuse};
use crate::format::nvlist::NvList;
use crate::format::{Guid, Txg};
use crate::pool::api::{FoundPool, Health, ImportOptions};
use crate::pool::config::{PoolState, VDEV_TREE};
use crate::pool::report;
use crate::runtime::join_bounded;
use crate::vdev::{Class, Kind, Leaf, Node, key, labels};

/// Candidates read at once.
const WIDTH: usize = 16;
/// A top-level vdev's id has 24 bits, but no real pool comes near this.
const MAX_TOP_LEVELS: u64 = 1 << 16;

pub(in crate::pool) struct Member {
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    /// Its valid labels, newest first.
    labels: Vec<NvList>,
}

/// The members of one pool.
pub(in crate::pool) struct Found {
    pub guid: Guid,
    pub members: BTreeMap<Guid, Member>,
}

fn txg_of(label: &NvList) -> Txg {
    Txg(label.u64("txg").unwrap_or(0))
}

pub(super) fn is_in_state(label: &NvList, state: PoolState) -> bool {
    label.u64("state") == Some(state as u64)
}

/// A disk's valid labels, newest first.
pub(in crate::pool) async fn read_labels(disk: &dyn Disk) -> Vec<NvList> {
    let mut labels: Vec<_> = labels::read_configs(disk).await.into_iter().flatten().collect();
    labels.sort_by_key(|label| std::cmp::Reverse(txg_of(label)));
    labels
}

pub(in crate::pool) async fn is_member(disk: &dyn Disk, pool: Guid, guids: &[Guid]) -> bool {
    // A hot spare's label names no pool until the pool has committed a config to it.
    let is_ours = |label: &NvList| {
        label.u64("pool_guid").is_none_or(|own| own == pool.0)
            && label.u64(key::GUID).is_some_and(|own| guids.contains(&Guid(own)))
    };
    read_labels(disk).await.iter().any(is_ours)
}

/// Where a member is now: at its old path, beside it, or where the import looked.
pub(in crate::pool) async fn find_member(
    host: &dyn Host,
    recorded: &Path,
    places: &[PathBuf],
    pool: Guid,
    guids: &[Guid],
) -> Option<PathBuf> {
    let wider: Vec<_> = places
        .iter()
        .map(|place| {
            if place.is_dir() { place } else { place.parent().unwrap_or(place) }.to_owned()
        })
        .collect();
    for path in std::iter::once(recorded.to_owned())
        .chain(std::iter::once_with(|| host.candidates(&wider)).flatten())
    {
        if let Ok(disk) = host.open(&path, Access::Peek, true)
            && is_member(&*disk, pool, guids).await
        {
            return Some(path);
        }
    }
    None
}

impl Member {
    /// Of two copies of a member, the newer wins, and then the one that has not moved.
    fn rank(&self, guid: Guid) -> (Txg, bool) {
        let tree = self.labels[0].list(VDEV_TREE).and_then(|tree| Node::decode(tree).ok());
        let is_home = tree.is_some_and(|top| {
            top.leaves()
                .any(|(node, leaf)| node.guid == guid && Path::new(&*leaf.path) == self.path)
        });
        (txg_of(&self.labels[0]), is_home)
    }

    pub fn ashift(&self) -> u8 {
        self.labels[0].list(VDEV_TREE).and_then(|top| top.u64(key::ASHIFT)).unwrap_or(9).min(16)
            as u8
    }
}

async fn scan(host: &dyn Host, places: &[PathBuf]) -> Vec<Found> {
    let reads = host.candidates(places).into_iter().map(async |path| {
        let disk = host.open(&path, Access::Peek, true).ok()?;
        let mut labels = read_labels(&*disk).await;
        // Txg 0 marks a member that never made it into a commit.
        let newest = labels.first().filter(|label| txg_of(label) != Txg(0))?;
        let identity =
            |label: &NvList| Some((Guid(label.u64("pool_guid")?), Guid(label.u64(key::GUID)?)));
        let own = identity(newest)?;
        // The last member of a mirror takes the mirror's guid, and that commit may have been cut short.
        let is_own = |label: &NvList| {
            identity(label).is_some_and(|(pool, guid)| {
                pool == own.0 && (guid == own.1 || label.u64("top_guid") == Some(own.1.0))
            })
        };
        labels.retain(|label| is_own(label) && txg_of(label) != Txg(0));
        Some((own, Member { path, disk, labels }))
    });
    let mut pools: BTreeMap<Guid, BTreeMap<Guid, Member>> = BTreeMap::new();
    for ((pool, guid), member) in join_bounded(WIDTH, reads).await.into_iter().flatten() {
        let members = pools.entry(pool).or_default();
        if members.get(&guid).is_none_or(|known| member.rank(guid) > known.rank(guid)) {
            members.insert(guid, member);
        }
    }
    pools.into_iter().map(|(guid, members)| Found { guid, members }).collect()
}

impl Found {
    /// The newest label that `txg` could have written, or failing that the oldest, of each member.
    fn labels(&self, txg: Txg) -> Vec<&NvList> {
        let pick = |member| {
            let Member { labels, .. }: &Member = member;
            labels.iter().find(|label| txg_of(label) <= txg).or(labels.last())
        };
        let mut labels: Vec<_> = self.members.values().filter_map(pick).collect();
        labels.sort_by_key(|label| (txg_of(label) <= txg, txg_of(label)));
        labels
    }

    pub fn label(&self) -> &NvList {
        self.labels(Txg(u64::MAX)).pop().expect("a pool is found by a label")
    }

    pub fn name(&self) -> &str {
        self.label().string("name").unwrap_or_default()
    }

    /// The host that has the pool, or had it when it stopped, if that is another.
    pub fn other_host(&self, host: &dyn Host) -> Option<String> {
        let (label, id) = (self.label(), self.label().u64("hostid").unwrap_or(0));
        let name = label.string("hostname").unwrap_or("an unnamed host").escape_debug();
        (is_in_state(label, PoolState::Active) && id != host.host_id())
            .then(|| format!("{name} (host id {id:x})"))
    }

    /// The tree as far as the labels tell it, with no disks.
    pub fn sketch(&self, txg: Txg) -> Result<Node> {
        let labels = self.labels(txg);
        let newest = labels.last().copied().unwrap_or(self.label());
        let mut tops = BTreeMap::new();
        for top in labels.iter().filter_map(|label| label.list(VDEV_TREE)) {
            tops.insert(top.need_u64(key::ID)?, top);
        }
        let count = newest
            .u64("vdev_children")
            .unwrap_or(tops.last_key_value().map_or(0, |(id, _)| id.saturating_add(1)));
        if count > MAX_TOP_LEVELS {
            damaged!("a label speaks of {count} top-level vdevs");
        }
        let holes = newest.u64_array("hole_array").unwrap_or_default();
        let children = (0..count).map(|id| match tops.get(&id) {
            _ if holes.contains(&id) => Ok(Node::new(Kind::Hole, Vec::new())),
            Some(top) => Node::decode(top),
            None => Ok(Node::new(Kind::Missing, Vec::new())),
        });
        Ok(Node { guid: self.guid, ..Node::new(Kind::Root, children.collect::<Result<_>>()?) })
    }

    /// The member that has this guid, or had it before the last change to its labels.
    fn member(&self, guid: Guid) -> Option<&Member> {
        let had_it = |member: &&Member| {
            member.labels.iter().any(|label| label.u64(key::GUID) == Some(guid.0))
        };
        self.members.get(&guid).or_else(|| self.members.values().find(had_it))
    }

    /// Gives each leaf its disk, if that was found and still fits. Returns what is wrong with the others.
    pub fn attach(&self, root: &mut Node) -> Vec<String> {
        let mut problems = Vec::new();
        for top in &mut root.children {
            let columns = if top.kind == Kind::Raidz { top.children.len() as u64 } else { 1 };
            let (needed, sector) =
                (top.number(key::ASIZE) / columns, 1u64 << top.number(key::ASHIFT).clamp(9, 16));
            top.visit_mut(&mut |node| {
                let Some(leaf) = node.leaf.clone() else { return };
                let Some(Member { path, disk, .. }) = self.member(node.guid) else {
                    return problems.push(format!(
                        "{} (guid {}) is missing",
                        leaf.path.escape_debug(),
                        node.guid
                    ));
                };
                if crate::format::label::usable_size(disk.info().size) < needed {
                    problems.push(format!("{} is smaller than it was", path.display()));
                } else if u64::from(disk.info().logical_sector) > sector {
                    problems.push(format!(
                        "{} has larger sectors than its vdev's ashift allows",
                        path.display()
                    ));
                } else {
                    node.set_leaf(Leaf {
                        path: path.to_string_lossy().into(),
                        disk: Some(disk.clone()),
                        ..leaf
                    });
                }
            });
        }
        problems
    }

    async fn describe(&self, host: &dyn Host) -> FoundPool {
        let label = self.label();
        let mut found = FoundPool {
            name: self.name().into(),
            guid: self.guid,
            health: Health::Unavailable,
            is_destroyed: is_in_state(label, PoolState::Destroyed),
            is_exported: is_in_state(label, PoolState::Exported),
            other_host: self.other_host(host),
            problems: Vec::new(),
            vdevs: Vec::new(),
        };
        let mut root = match support::check_label(label).and_then(|()| self.sketch(Txg(u64::MAX))) {
            Ok(root) => root,
            Err(error) => return FoundPool { problems: vec![error.to_string()], ..found },
        };
        // Only the MOS tells a removed vdev from a missing one, and knows the classes.
        if let Ok(stored) = super::open::stored_tree(self).await {
            root = stored;
        }
        found.problems = self.attach(&mut root);
        found.health = root.health();
        let tops = root.children.iter().enumerate().filter(|(_, top)| top.kind != Kind::Hole);
        found.vdevs =
            tops.map(|(id, top)| report::describe(top, id, top.class, &BTreeMap::new())).collect();
        if found
            .vdevs
            .iter()
            .any(|top| top.class == Class::Log && top.health == Health::Unavailable)
        {
            found.problems.push("its log is missing; -m imports it without".into());
        }
        found
    }
}

/// Lists the pools whose members are in `places`, destroyed ones included.
pub async fn search(host: Arc<dyn Host>, places: &[PathBuf]) -> Vec<FoundPool> {
    let mut pools = Vec::new();
    for found in scan(&*host, places).await {
        pools.push(found.describe(&*host).await);
    }
    pools
}

/// The one pool that the options name.
pub(in crate::pool) async fn find(host: &dyn Host, options: &ImportOptions) -> Result<Found> {
    let mut pools = scan(host, &options.places).await;
    pools.retain(|found| found.name() == options.pool || found.guid.to_string() == options.pool);
    let was_any = !pools.is_empty();
    pools.retain(|found| is_in_state(found.label(), PoolState::Destroyed) == options.destroyed);
    let name = options.pool.escape_debug();
    match pools.pop() {
        Some(found) if pools.is_empty() => Ok(found),
        Some(_) => refuse!(
            "more than one pool is named '{name}'; give its guid, which 'zublk pool import' lists"
        ),
        None if was_any && options.destroyed => {
            refuse!("'{name}' has not been destroyed; leave -D out")
        }
        None if was_any => refuse!("'{name}' was destroyed; -D imports it anyway"),
        None => refuse!("no such pool: '{name}'; -d names the folder that its members are in"),
    }
}
