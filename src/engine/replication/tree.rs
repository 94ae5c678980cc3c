//! Making the destination's tree follow the sender's, for an incremental replication stream.
//!
//! Datasets and snapshots are recognised by the guids of snapshots. Promotions and renames come
//! before the stream's snapshots, which need the names, and again after them.
//!
//! Invariant: nothing is destroyed until the whole stream has been received. Until then, what is to
//! go but holds a name that is needed is only moved aside.

use std::collections::{BTreeMap, BTreeSet};

use super::{Devices, Peer};
use crate::dataset::{Dsl, name};
use crate::engine::PoolHandle;
use crate::error::{Context, Result, fail, refuse};
use crate::format::Guid;
use crate::format::stream::Package;
use crate::pool::api::{DatasetCommand, Naming, Notice, ReceiveRequest};

/// The names that a stream's datasets get here.
pub(super) struct Names {
    sent: String,
    pub top: String,
}

impl Names {
    /// `sent` is the snapshot that the sender was asked for.
    pub fn new(request: &ReceiveRequest, sent: &str) -> Result<Self> {
        let (sent, (given, snapshot)) = (name::split(sent).0, name::split(&request.destination));
        let top = match request.naming {
            Naming::Nothing => given.into(),
            _ if snapshot.is_some() => refuse!("a snapshot is not allowed with -d or -e"),
            Naming::AllButPool => {
                format!("{given}{}", &sent[sent.find('/').unwrap_or(sent.len())..])
            }
            Naming::LastPart => format!("{given}/{}", sent.rsplit('/').next().unwrap_or(sent)),
        };
        name::check(&top)?;
        Ok(Self { sent: sent.into(), top })
    }

    pub fn local(&self, path: &str) -> Result<String> {
        let rest = path.strip_prefix(&self.sent).filter(|it| it.is_empty() || it.starts_with('/'));
        let Some(rest) = rest.filter(|rest| !rest.contains('@')) else {
            refuse!("'{}' is not in the tree that was sent", path.escape_debug());
        };
        let local = format!("{}{rest}", self.top);
        name::check(&local).map(|()| local)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Before,
    After,
}

/// A dataset of the destination.
struct Local {
    name: String,
    guid: Guid,
    origin: Option<Guid>,
    /// Oldest first.
    snapshots: Vec<(String, Guid)>,
}

/// Parents first. A partial receive is left alone.
fn list(dsl: &Dsl, top: &str) -> Result<Vec<Local>> {
    let Ok(top) = dsl.find(top) else { return Ok(Vec::new()) };
    let mut all: Vec<Local> = Vec::new();
    for id in dsl.visible(dsl.dataset(top)?.phys.dir) {
        let dataset = dsl.dataset(id)?;
        match (&dataset.snapshot_name, all.last_mut()) {
            _ if dataset.is_partly_received() => {}
            (Some(name), Some(head)) => head.snapshots.push((name.clone(), dataset.phys.guid)),
            _ => {
                let origin = dsl.origin(dsl.dir_of(id)?).map(|it| dsl.dataset(it)).transpose()?;
                let (guid, origin) = (dataset.phys.guid, origin.map(|it| it.phys.guid));
                all.push(Local { name: dsl.name(id), guid, origin, snapshots: Vec::new() });
            }
        }
    }
    Ok(all)
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Action {
    Promote(String),
    Rename(String, String),
    DestroySnapshots(String),
    Destroy(String),
}

impl Action {
    fn command(&self) -> DatasetCommand {
        let (dependents, dry_run) = (false, false);
        match self.clone() {
            Self::Promote(name) => DatasetCommand::Promote { name },
            Self::Rename(from, to) => {
                DatasetCommand::Rename { from, to, parents: false, recursive: false }
            }
            // One that is held, or has a clone elsewhere, goes when it can.
            Self::DestroySnapshots(name) => {
                DatasetCommand::DestroyDeferred { name, recursive: false, dependents, dry_run }
            }
            Self::Destroy(name) => {
                DatasetCommand::Destroy { name, recursive: true, dependents, dry_run }
            }
        }
    }

    /// What to say if it is done, and what it is that cannot be.
    fn describe(&self) -> (String, String) {
        match self {
            Self::Promote(name) => (format!("promoted {name}"), format!("promote '{name}'")),
            Self::Rename(from, to) => {
                (format!("renamed {from} to {to}"), format!("rename '{from}' to '{to}'"))
            }
            Self::DestroySnapshots(name) | Self::Destroy(name) => {
                (format!("destroyed {name}"), format!("destroy '{name}'"))
            }
        }
    }
}

/// What the sender has.
pub(super) struct Tree {
    top: String,
    /// Each member's name here, and the names of its snapshots.
    members: Vec<(String, BTreeSet<String>)>,
    /// Each snapshot's name in each member that has it. A tree can hold several copies of one.
    snapshots: BTreeMap<Guid, BTreeMap<usize, String>>,
    force: bool,
}

fn aside(guid: Guid) -> String {
    format!("recv-{:x}", guid.0)
}

fn is_below(name: &str, ancestor: &str) -> bool {
    name.strip_prefix(ancestor).is_some_and(|rest| rest.starts_with('/'))
}

impl Tree {
    pub fn new(package: &Package, names: &Names, force: bool) -> Result<Self> {
        let (mut members, mut snapshots) = (Vec::new(), BTreeMap::<_, BTreeMap<_, _>>::new());
        for (index, member) in package.members.iter().enumerate() {
            let local = names.local(&member.name)?;
            for snapshot in &member.snapshots {
                name::check_spelling(&format!("{local}@{}", snapshot.name))?;
                snapshots.entry(snapshot.guid).or_default().insert(index, snapshot.name.clone());
            }
            members.push((local, member.snapshots.iter().map(|it| it.name.clone()).collect()));
        }
        Ok(Self { top: names.top.clone(), members, snapshots, force })
    }

    /// The members that have a dataset's latest snapshot. Its earlier ones may have changed hands in
    /// a promotion.
    fn candidates(&self, local: &Local) -> Vec<usize> {
        let found = local.snapshots.iter().rev().find_map(|(_, guid)| self.snapshots.get(guid));
        found.into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    fn member_of(&self, local: &Local) -> Option<usize> {
        self.candidates(local).into_iter().min_by_key(|&it| self.members[it].0 != local.name)
    }

    /// Whether the destination's top is a copy of the sender's. If not, the user has named the wrong
    /// one, and the stream will be refused.
    fn is_copy(&self, locals: &[Local]) -> bool {
        let is_of_top = |guid| {
            let mut members = self.snapshots.get(guid).into_iter().flat_map(BTreeMap::keys);
            members.any(|&member| self.members[member].0 == self.top)
        };
        locals.first().is_some_and(|top| top.snapshots.iter().any(|(_, guid)| is_of_top(guid)))
    }

    fn snapshot_renames(&self, local: &Local, member: usize) -> Vec<Action> {
        let taken = BTreeSet::from_iter(local.snapshots.iter().map(|(name, _)| name));
        let renames = local.snapshots.iter().filter_map(|(own, guid)| {
            let is_in_the_way = self.members[member].1.contains(own);
            let new = match self
                .snapshots
                .get(guid)
                .and_then(|it| it.get(&member).or(it.values().next()))
            {
                Some(wanted) if wanted == own => return None,
                Some(wanted) if !taken.contains(wanted) => wanted.clone(),
                Some(_) if is_in_the_way => aside(*guid),
                None if is_in_the_way && self.force => aside(*guid),
                _ => return None,
            };
            Some(Action::Rename(format!("{}@{own}", local.name), format!("{}@{new}", local.name)))
        });
        renames.collect()
    }

    /// The renames of datasets that could be made now, each of which may outdate the others.
    fn renames(&self, matched: &[(&Local, Option<usize>)]) -> Vec<Action> {
        let wanted = BTreeSet::from_iter(self.members.iter().map(|(name, _)| name.as_str()));
        let is_settled = |local: &Local, member: Option<usize>| match member {
            // Among copies of one snapshot, only a name can tell which is which.
            _ if local.name == self.top || self.candidates(local).len() > 1 => true,
            Some(member) => [&local.name, &self.top].contains(&&self.members[member].0),
            None => !self.force || !wanted.contains(&*local.name),
        };
        let present = BTreeMap::from_iter(
            matched.iter().map(|&(local, member)| (&*local.name, is_settled(local, member))),
        );
        let is_ready = |name: &str| {
            let mut parents = name.match_indices('/').map(|(end, _)| &name[..end]);
            !present.contains_key(name)
                && parents.all(|it| it.len() < self.top.len() || present.get(it) == Some(&true))
        };
        let unsettled = matched.iter().filter(|&&(local, member)| !is_settled(local, member));
        let renames = unsettled.filter_map(|&(local, member)| {
            let new = match member.map(|member| &self.members[member].0) {
                Some(new) if is_ready(new) => new.clone(),
                _ if wanted.contains(&*local.name) => format!("{}/{}", self.top, aside(local.guid)),
                _ => return None,
            };
            Some(Action::Rename(local.name.clone(), new))
        });
        renames.collect()
    }

    fn destructions(&self, matched: &[(&Local, Option<usize>)]) -> Vec<Action> {
        let kept = Vec::from_iter(matched.iter().filter(|(_, it)| it.is_some()).map(|it| it.0));
        let mut actions = Vec::new();
        for &(local, member) in matched.iter().rev() {
            let is_needed = || kept.iter().any(|it| is_below(&it.name, &local.name));
            if member.is_none() && local.name != self.top && !is_needed() {
                actions.push(Action::Destroy(local.name.clone()));
                continue;
            }
            let gone = local.snapshots.iter().filter(|(_, it)| !self.snapshots.contains_key(it));
            let gone = Vec::from_iter(gone.map(|(name, _)| name.as_str()));
            if !gone.is_empty() {
                actions.push(Action::DestroySnapshots(format!(
                    "{}@{}",
                    local.name,
                    gone.join(",")
                )));
            }
        }
        actions
    }

    /// What to do next, leaving out what is `done`. The destination is then listed again.
    fn next(&self, locals: &[Local], phase: Phase, done: &BTreeSet<Action>) -> Vec<Action> {
        let matched = Vec::from_iter(locals.iter().map(|local| (local, self.member_of(local))));
        let known = || matched.iter().filter_map(|&(local, member)| Some((local, member?)));
        if !self.is_copy(locals) {
            return Vec::new();
        }
        let fresh = |mut actions: Vec<Action>, most: usize| {
            actions.retain(|action| !done.contains(action));
            actions.truncate(most);
            Some(actions).filter(|actions| !actions.is_empty())
        };
        // An origin outside the destination is not ours to take.
        let own = BTreeSet::from_iter(locals.iter().flat_map(|it| &it.snapshots).map(|it| it.1));
        let promotions = known().filter(|(local, member)| {
            let origin = local.origin.filter(|origin| own.contains(origin));
            origin
                .and_then(|origin| self.snapshots.get(&origin))
                .is_some_and(|it| it.contains_key(member))
        });
        let promotions = promotions.map(|(local, _)| Action::Promote(local.name.clone()));
        let of_snapshots = || known().flat_map(|(local, it)| self.snapshot_renames(local, it));
        let may_destroy = phase == Phase::After && self.force;
        (fresh(promotions.collect(), 1))
            .or_else(|| fresh(of_snapshots().collect(), usize::MAX))
            .or_else(|| fresh(self.renames(&matched), 1))
            .or_else(|| may_destroy.then(|| fresh(self.destructions(&matched), usize::MAX))?)
            .unwrap_or_default()
    }

    pub async fn follow(
        &self,
        pool: &PoolHandle,
        peer: &impl Peer,
        devices: &impl Devices,
        phase: Phase,
    ) -> Result<()> {
        // What has failed is tried again once something else has succeeded, which may have been in
        // its way. What has succeeded is never repeated, but for a promotion up a chain of clones.
        let (mut succeeded, mut failed) = (BTreeSet::new(), BTreeMap::new());
        for _ in 0..16 + 8 * self.members.len() + self.snapshots.len() {
            let top = self.top.clone();
            let locals = pool.call(async move |engine| list(&engine.pool.dsl, &top));
            let locals = locals.await.at(|| "cannot receive")?;
            let done = succeeded.iter().chain(failed.keys()).cloned().collect();
            let actions = self.next(&locals, phase, &done);
            if actions.is_empty() {
                break;
            }
            let mut has_progressed = false;
            for action in actions {
                match devices.execute(action.command()).await {
                    Ok(()) => {
                        peer.tell(Notice::Changed(action.describe().0)).await?;
                        has_progressed = true;
                        if !matches!(action, Action::Promote(_)) {
                            succeeded.insert(action);
                        }
                    }
                    Err(error) => drop(failed.insert(action, error)),
                }
            }
            if has_progressed {
                failed.clear();
            }
        }
        if phase == Phase::Before || failed.is_empty() {
            return Ok(());
        }
        for (action, error) in failed {
            peer.tell(Notice::Warning(format!("cannot {}: {error}", action.describe().1))).await?;
        }
        fail!("every snapshot was received, but the destination does not match the sender's tree")
    }
}
