//! Finding pools by their members' labels. A member is known by its guid, never by its path.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::probe::{self, BRIEF};
use super::support;
use crate::disk::{Access, Disk, Host, signatures_on};
use crate::error::{Result, damaged, refuse};
use crate::format::key::ConfigKey;
use crate::format::nvlist::NvList;
use crate::format::pool_state::PoolState;
use crate::format::{Guid, Txg, label};
use crate::pool::api::{FoundPool, Health, ImportOptions};
use crate::pool::report;
use crate::runtime::join_bounded;
use crate::vdev::label_set::{is_of_pool, top_of, txg_of};
use crate::vdev::{Class, DEADLINE, Kind, LabelSet, Leaf, Node};

/// Candidates read at once.
const WIDTH: usize = 16;
/// A top-level vdev's id has 24 bits, but no real pool comes near this.
const MAX_TOP_LEVELS: u64 = 1 << 16;

pub struct Member {
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    /// Its labels that a commit wrote, newest first.
    labels: Vec<NvList>,
    pub set: LabelSet,
    pub format: Option<Format>,
    /// Other disks with its guid, which are no newer.
    pub copies: Vec<Member>,
}

/// What a member has been formatted as.
pub struct Format {
    pub what: &'static str,
    /// The labels in which its signatures lie.
    pub labels: Vec<usize>,
}

/// The members of one pool.
pub struct Found {
    pub guid: Guid,
    pub members: BTreeMap<Guid, Member>,
    /// Disks that kept their labels when they left the pool.
    pub former: BTreeMap<Guid, Member>,
    /// Members that are left alone because they have been formatted since.
    formatted: BTreeMap<Guid, Member>,
    /// The members are open exclusively, so that a second open would find them in use.
    is_exclusive: bool,
}

pub fn is_in_state(label: &NvList, state: PoolState) -> bool {
    label.u64(ConfigKey::State) == Some(state.into())
}

/// A disk's own valid labels, newest first.
pub async fn read_labels(disk: &dyn Disk) -> Vec<NvList> {
    LabelSet::read_configs(disk).await.configs().cloned().collect()
}

/// Detects whether a member has been formatted as something else. Labelling a member wipes its
/// first and last label, so a signature there was written later. A signature anywhere else, or at
/// an end that has moved since, may be older, or part of a volume. OpenZFS does not wipe the second
/// 4K, where md keeps its superblock, so there the timestamps decide.
pub async fn format_of(disk: &dyn Disk) -> Option<Format> {
    let mut format = None;
    for number in [0, label::LABELS - 1] {
        let at = label::label_offset(disk.info().size, number);
        let mut signatures = signatures_on(DEADLINE, disk, at, label::LABEL_SIZE as usize).await;
        signatures.retain(|signature| !signature.is_leftover_backup());
        if signatures.iter().any(|signature| signature.updated.is_some()) {
            let mut set = LabelSet::read_configs(disk).await;
            let top = set.configs().find_map(top_of);
            set.read_rings(
                disk,
                top.map_or(9, |top| top.number(ConfigKey::Ashift).clamp(9, 16)) as u8,
            )
            .await;
            let last_use = set.newest().map_or(0, |newest| newest.timestamp);
            signatures.retain(|signature| signature.updated.is_none_or(|time| time >= last_use));
        }
        if let Some(what) = signatures.first().map(|first| first.what)
            && (number == 0 || LabelSet::read_configs(disk).await.reaches_the_end())
        {
            format.get_or_insert(Format { what, labels: Vec::new() }).labels.push(number);
        }
    }
    format
}

pub async fn is_member(disk: &dyn Disk, pool: Guid, guids: &[Guid]) -> bool {
    let is_ours = |label: &NvList| {
        is_of_pool(label, pool.0)
            && label.u64(ConfigKey::Guid).is_some_and(|own| guids.contains(&Guid(own)))
    };
    read_labels(disk).await.iter().any(is_ours)
}

/// Where a member is now: at its old path, or else its newest copy where the import looked.
pub async fn find_member(
    host: &dyn Host,
    recorded: &Path,
    places: &[PathBuf],
    pool: Guid,
    guids: &[Guid],
) -> Option<PathBuf> {
    let mut wider: Vec<_> = places
        .iter()
        .map(|place| {
            if place.is_dir() { place } else { place.parent().unwrap_or(place) }.to_owned()
        })
        .collect();
    // A disk may be back under any name.
    wider.extend((recorded.starts_with("/dev") && !places.is_empty()).then(|| "/dev".into()));
    let at_home = probe::answering(host, host.candidates(&[recorded.into()]), |_| DEADLINE).await;
    for (path, disk) in at_home {
        if is_member(&*disk, pool, guids).await {
            return Some(path);
        }
    }
    let mut copies = Vec::new();
    // Use a short timeout, since commits wait for this search.
    for (path, disk) in probe::answering(host, host.candidates(&wider), |_| 4 * BRIEF).await {
        if is_member(&*disk, pool, guids).await {
            let member = Member::read(path.clone(), disk).await;
            copies.push((member.map(|(_, guid, member)| member.rank(guid)), path));
        }
    }
    copies.into_iter().rev().max_by_key(|(rank, _)| *rank).map(|(_, path)| path)
}

impl Member {
    /// Reads a disk's labels. Returns its pool's guid, its own guid and the member.
    async fn read(path: PathBuf, disk: Arc<dyn Disk>) -> Option<(Guid, Guid, Self)> {
        let set = LabelSet::read_configs(&*disk).await;
        // Txg 0 marks a member that never made it into a commit.
        let labels: Vec<_> =
            set.configs().filter(|label| txg_of(label) != Txg(0)).cloned().collect();
        let newest = labels.first()?;
        let (pool, guid) =
            (Guid(newest.u64(ConfigKey::PoolGuid)?), Guid(newest.u64(ConfigKey::Guid)?));
        let format = format_of(&*disk).await;
        let mut member = Self { path, disk, labels, set, format, copies: Vec::new() };
        member.read_rings().await;
        Some((pool, guid, member))
    }

    pub async fn read_rings(&mut self) {
        let ashift = self.ashift();
        self.set.read_rings(&*self.disk, ashift).await;
    }

    /// Of two copies of a member, one that is not formatted wins, then the newer, and then the
    /// one that has not moved.
    fn rank(&self, guid: Guid) -> (bool, Option<Txg>, bool) {
        let is_home = top_of(&self.labels[0]).is_some_and(|top| {
            top.leaves()
                .any(|(node, leaf)| node.guid == guid && Path::new(&*leaf.path) == self.path)
        });
        (self.format.is_none(), self.set.newest().map(|newest| newest.txg), is_home)
    }

    fn format_problem(&self) -> Option<String> {
        Some(format!(
            "{} now holds {}, which only --overwrite-formatted destroys",
            self.path.display(),
            self.format.as_ref()?.what
        ))
    }

    fn has_guid(&self, guid: Guid) -> bool {
        self.labels.iter().any(|label| label.u64(ConfigKey::Guid) == Some(guid.0))
    }

    /// Whether the labels of `other` come from a later commit that removed this member from its
    /// vdev.
    fn is_dropped_by(&self, other: &Self) -> bool {
        let vdev =
            |label: &NvList| label.list(ConfigKey::VdevTree).and_then(|top| top.u64(ConfigKey::Id));
        let Some(own) = vdev(&self.labels[0]) else { return false };
        let drops = |label: &NvList| {
            let is_without = |top: Node| !top.leaves().any(|(node, _)| self.has_guid(node.guid));
            label.u64_array(ConfigKey::HoleArray).is_some_and(|holes| holes.contains(&own))
                || (vdev(label) == Some(own) && top_of(label).is_some_and(is_without))
        };
        other.set.committed_config().is_some()
            && other
                .labels
                .iter()
                .all(|label| txg_of(label) > txg_of(&self.labels[0]) && drops(label))
    }

    pub fn ashift(&self) -> u8 {
        self.labels[0]
            .list(ConfigKey::VdevTree)
            .and_then(|top| top.u64(ConfigKey::Ashift))
            .unwrap_or(9)
            .min(16) as u8
    }
}

async fn scan(
    host: &dyn Host,
    places: &[PathBuf],
    timeout: impl Fn(&Path) -> Duration,
) -> Vec<Found> {
    let disks = probe::answering(host, host.candidates(places), timeout).await;
    let reads = disks.into_iter().map(|(path, disk)| Member::read(path, disk));
    let mut pools: BTreeMap<Guid, BTreeMap<Guid, Member>> = BTreeMap::new();
    let read = Vec::from_iter(join_bounded(WIDTH, reads).await.into_iter().flatten());
    let seen = BTreeSet::from_iter(read.iter().map(|(pool, ..)| *pool));
    for (pool, guid, mut member) in read {
        // A `reguid` may have reached only some of the members.
        let next = member.labels[0].u64(ConfigKey::NextGuid).map(Guid);
        let pool = next.filter(|next| seen.contains(next)).unwrap_or(pool);
        let members = pools.entry(pool).or_default();
        if let Some(mut other) = members.remove(&guid) {
            if other.rank(guid) >= member.rank(guid) {
                std::mem::swap(&mut member, &mut other);
            }
            member.copies.append(&mut other.copies);
            // A disk and its partition are two ways to one member.
            member.copies.extend((!host.is_same(&other.path, &member.path)).then_some(other));
        }
        members.insert(guid, member);
    }
    let sort_out = |(guid, mut members): (Guid, BTreeMap<Guid, Member>)| {
        let is_former = |member: &Member| members.values().any(|other| member.is_dropped_by(other));
        let former: Vec<_> =
            members.iter().filter(|(_, member)| is_former(member)).map(|(&guid, _)| guid).collect();
        let former = former.iter().filter_map(|guid| members.remove_entry(guid)).collect();
        Found { guid, members, former, formatted: BTreeMap::new(), is_exclusive: false }
    };
    pools.into_iter().map(sort_out).collect()
}

impl Found {
    /// Opens the members again, exclusively, unless that has been done.
    pub fn open_members(&mut self, host: &dyn Host, access: Access) -> Result<()> {
        if !self.is_exclusive {
            for member in self.members.values_mut() {
                member.disk = host.open(&member.path, access, true)?;
            }
            self.is_exclusive = true;
        }
        Ok(())
    }

    /// Leaves out the members that have been formatted, except those that `is_kept` picks.
    pub fn leave_out_formatted(&mut self, is_kept: impl Fn(&Member) -> bool) -> Result<()> {
        if self.is_exclusive {
            return Ok(());
        }
        let is_left = |member: &Member| member.format.is_some() && !is_kept(member);
        if self.members.values().all(is_left) {
            let problems: Vec<_> =
                self.members.values().filter_map(Member::format_problem).collect();
            refuse!("{}", problems.join("; "));
        }
        let (formatted, members) =
            std::mem::take(&mut self.members).into_iter().partition(|(_, member)| is_left(member));
        (self.formatted, self.members) = (formatted, members);
        Ok(())
    }

    /// The log devices that show a txg which no other member has reached.
    pub fn logs_ahead(&self) -> Vec<Guid> {
        let reached = |member: &Member| member.set.newest().map(|newest| newest.txg);
        let is_log = |member: &Member| {
            member.labels.first().and_then(top_of).is_some_and(|top| top.class == Class::Log)
        };
        let others = self.members.values().filter(|member| !is_log(member));
        let Some(last) = others.filter_map(reached).max() else { return Vec::new() };
        let ahead = self.members.iter().filter(|(_, member)| reached(member) > Some(last));
        ahead.map(|(&guid, _)| guid).collect()
    }

    /// The newest label that `txg` could have written, or failing that the oldest, of each member.
    /// The best comes last. A label from a later, completed commit ranks above that of a member
    /// that was missing.
    fn labels(&self, txg: Txg) -> Vec<&NvList> {
        let pick = |member| {
            let Member { labels, set, .. }: &Member = member;
            let label = labels.iter().find(|label| txg_of(label) <= txg).or(labels.last())?;
            let completed =
                set.committed_config().map_or(txg, |completed| txg_of(completed).max(txg));
            Some((txg_of(label) <= completed, label))
        };
        let mut labels: Vec<_> = self.members.values().filter_map(pick).collect();
        labels.sort_by_key(|&(is_committed, label)| (is_committed, txg_of(label)));
        labels.into_iter().map(|(_, label)| label).collect()
    }

    pub fn label(&self) -> &NvList {
        self.labels(Txg(u64::MAX)).pop().expect("a pool is found by a label")
    }

    pub fn name(&self) -> &str {
        self.label().string(ConfigKey::Name).unwrap_or_default()
    }

    /// By its name or guid. After a `reguid` that was cut short, either guid will do.
    fn is_called(&self, word: &str) -> bool {
        let Ok(guid) = word.parse() else { return self.name() == word };
        let mut labels = self.members.values().flat_map(|member| &member.labels);
        labels.any(|label| label.u64(ConfigKey::PoolGuid) == Some(guid))
    }

    /// The host that has the pool, or had it when it stopped, if that is another.
    pub fn other_host(&self, host: &dyn Host) -> Option<String> {
        let (label, id) = (self.label(), self.label().u64(ConfigKey::Hostid).unwrap_or(0));
        let name = label.string(ConfigKey::Hostname).unwrap_or("an unnamed host").escape_debug();
        (is_in_state(label, PoolState::Active) && id != host.host_id())
            .then(|| format!("{name} (host id {id:x})"))
    }

    /// The tree as far as the labels tell it, with no disks.
    pub fn tree_from_labels(&self, txg: Txg) -> Result<Node> {
        let labels = self.labels(txg);
        let newest = labels.last().copied().unwrap_or(self.label());
        let mut tops = BTreeMap::new();
        for top in labels.iter().filter_map(|label| label.list(ConfigKey::VdevTree)) {
            tops.insert(top.need_u64(ConfigKey::Id)?, top);
        }
        let count = newest
            .u64(ConfigKey::VdevChildren)
            .unwrap_or(tops.last_key_value().map_or(0, |(id, _)| id.saturating_add(1)));
        if count > MAX_TOP_LEVELS {
            damaged!("a label claims {count} top-level vdevs");
        }
        let holes = newest.u64_array(ConfigKey::HoleArray).unwrap_or_default();
        let children = (0..count).map(|id| match tops.get(&id) {
            _ if holes.contains(&id) => Ok(Node::new(Kind::Hole, Vec::new())),
            Some(top) => Node::decode(top),
            None => Ok(Node::new(Kind::Missing, Vec::new())),
        });
        Ok(Node { guid: self.guid, ..Node::new(Kind::Root, children.collect::<Result<_>>()?) })
    }

    /// The member that has this guid, or had it before the last change to its labels.
    pub fn member(&self, guid: Guid) -> Option<&Member> {
        let had_it = |member: &&Member| member.has_guid(guid);
        self.members.get(&guid).or_else(|| self.members.values().find(had_it))
    }

    /// Gives each leaf its disk, if that was found and still fits. Returns what is wrong with the
    /// others.
    pub fn attach(&self, root: &mut Node) -> Vec<String> {
        let mut problems = Vec::new();
        for top in &mut root.children {
            let shape = top.without_disks();
            top.visit_mut(&mut |node| {
                let Some(leaf) = node.leaf.clone().filter(|leaf| !leaf.is_distributed()) else {
                    return;
                };
                let Some(Member { path, disk, .. }) = self.member(node.guid) else {
                    let formatted = self.formatted.get(&node.guid).and_then(Member::format_problem);
                    return problems.push(formatted.unwrap_or_else(|| {
                        format!("{} (guid {}) is missing", leaf.path.escape_debug(), node.guid)
                    }));
                };
                if let Some(misfit) = shape.misfit(disk.info()) {
                    problems.push(format!("{} {misfit}", path.display()));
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
        let mut root =
            match support::check_label(label).and_then(|()| self.tree_from_labels(Txg(u64::MAX))) {
                Ok(root) => root,
                Err(error) => return FoundPool { problems: vec![error.to_string()], ..found },
            };
        // Only the MOS tells a removed vdev from a missing one, and knows the classes.
        if let Ok(stored) = super::open::stored_tree(self).await {
            root = stored;
        }
        found.problems = self.attach(&mut root);
        found.problems.extend(self.members.values().filter_map(Member::format_problem));
        found.health = root.health();
        let tops = root.children.iter().enumerate().filter(|(_, top)| top.kind != Kind::Hole);
        found.vdevs =
            tops.map(|(id, top)| report::describe(top, id, top.class, &BTreeMap::new())).collect();
        if found
            .vdevs
            .iter()
            .any(|top| top.class == Class::Log && top.health == Health::Unavailable)
        {
            found.problems.push("its log is missing; -m imports it without the log".into());
        }
        found
    }
}

/// Lists the pools whose members are in `places`, destroyed ones included.
pub async fn search(host: Arc<dyn Host>, places: &[PathBuf]) -> Vec<FoundPool> {
    let mut pools = Vec::new();
    for found in scan(&*host, places, |_| DEADLINE).await {
        pools.push(found.describe(&*host).await);
    }
    pools
}

/// While a dead server's clients wait, other disks are searched only for a member that is not where
/// it was, and waited for only if the pool cannot do without that one.
async fn scan_for(host: &dyn Host, options: &ImportOptions) -> Vec<Found> {
    let scan = async |places: &[PathBuf], timeout| {
        let was_working = |path: &Path| options.working.iter().any(|member| member == path);
        let mut pools =
            scan(host, places, |path| if was_working(path) { DEADLINE } else { timeout }).await;
        pools.retain(|found| found.is_called(&options.pool));
        pools
    };
    let mut timeout = DEADLINE;
    let recorded = Vec::from_iter(options.places.iter().filter(|place| !place.is_dir()).cloned());
    if !options.working.is_empty() && !recorded.is_empty() {
        let pools = scan(&recorded, BRIEF).await;
        if let [found] = &pools[..]
            && let Ok(root) = Box::pin(super::open::stored_tree(found)).await
        {
            if root.leaves().all(|(node, leaf)| {
                leaf.disk.is_some() || leaf.is_distributed() || node.is_marked_out()
            }) {
                return pools;
            }
            if root.children.iter().all(|top| top.health() != Health::Unavailable) {
                timeout = BRIEF;
            }
        }
    }
    scan(&options.places, timeout).await
}

/// The one pool that the options name.
pub async fn find(host: &dyn Host, options: &ImportOptions) -> Result<Found> {
    let mut pools = Box::pin(scan_for(host, options)).await;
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
