//! Taking members out of use and back into it, and following their growth.
//!
//! Invariant: no member is taken out of use while the others lack anything that it has.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::members::Seat;
use crate::error::{Error, Result, refuse};
use crate::format::{Guid, VdevId};
use crate::pool::engine::Engine;
use crate::pool::opening::discover;
use crate::pool::report::{Report, possible_size};
use crate::runtime;
use crate::units::format_size;
use crate::vdev::{Class, Condition, Leaf, key, labels};

/// This many failed transfers within [`ERROR_PERIOD`] fault a member.
const MAX_ERRORS: u64 = 10;
const ERROR_PERIOD: Duration = Duration::from_secs(600);
/// Between looks for members that have been pulled.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Between looks at the members' sizes, with autoexpand.
const GROWTH_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Watch {
    /// For each member, when its period began, and its errors by then.
    periods: BTreeMap<Guid, (Duration, u64)>,
    /// The faulted members that are still there.
    examined: Vec<Guid>,
    next_growth: Duration,
    next_look: Duration,
    /// Why the disk that was last offered for a member was turned down.
    refusals: BTreeMap<Guid, String>,
}

impl Watch {
    fn keeps_failing(&mut self, guid: Guid, leaf: &Leaf) -> bool {
        let errors = leaf.state.read_errors.load(Relaxed) + leaf.state.write_errors.load(Relaxed);
        let (start, before) = self.periods.entry(guid).or_insert((runtime::now(), 0));
        if errors < *before || runtime::now() > *start + ERROR_PERIOD {
            (*start, *before) = (runtime::now(), errors);
        }
        errors >= *before + MAX_ERRORS
    }
}

impl Engine {
    pub(super) async fn watch_members(&mut self) -> Result<()> {
        let mut gone = Vec::new();
        if runtime::now() >= self.jobs.members.watch.next_look {
            self.jobs.members.watch.next_look = runtime::now() + LOOK_INTERVAL;
            self.store.tree().leaves().for_each(|leaf| _ = leaf.check_removed());
        }
        for Seat { top, node, leaf, .. } in Seat::all(&self.store.tree()) {
            let watch = &mut self.jobs.members.watch;
            if leaf.is_working() && watch.keeps_failing(node.guid, leaf) && !top.depends_on(leaf) {
                log::error!("{} keeps failing, so it is faulted", leaf.path);
                leaf.state.set_condition(Condition::Faulted);
            }
            if leaf.state.condition() != Condition::Faulted {
                watch.examined.retain(|&guid| guid != node.guid);
            } else if let Some(disk) = &leaf.disk
                && !node.config.has(key::FAULTED)
                && !leaf.state.is_hung()
                && !watch.examined.contains(&node.guid)
            {
                watch.examined.push(node.guid);
                if leaf.check_removed()
                    || !discover::is_member(&**disk, self.config.guid(), &[node.guid]).await
                {
                    gone.push((node.guid, leaf.state.clone()));
                }
            }
        }
        // One that has vanished is let go, so that udev can bring it back when it returns.
        for (guid, state) in gone {
            self.close_member(guid).await?;
            state.set_condition(Condition::Working);
        }
        let is_timely = runtime::now() >= self.jobs.members.watch.next_growth;
        if is_timely && self.property("autoexpand") != 0 {
            self.jobs.members.watch.next_growth = runtime::now() + GROWTH_INTERVAL;
            for id in self.store.tree().concrete().map(|top| top.id).collect::<Vec<_>>() {
                self.expand(id).await?;
            }
        }
        Ok(())
    }

    /// Gives a vdev the metaslabs that its members now have room for. Returns whether there were any.
    async fn expand(&mut self, id: VdevId) -> Result<bool> {
        let tree = self.store.tree();
        for (node, leaf) in tree.top(id)?.node.leaves() {
            if let Some(disk) = leaf.working_disk().and_then(|disk| disk.grown()) {
                // Anything may lie where its last two labels now belong.
                match labels::wipe(&*disk, &[2, 3], 0, &[]).await {
                    Ok(()) => {
                        self.replace_leaf(node.guid, Leaf { disk: Some(disk), ..leaf.clone() })?
                    }
                    Err(error) => log::warn!("{} keeps its size: {error}", leaf.path),
                }
            }
        }
        let tree = self.store.tree();
        let top = tree.top(id)?;
        let size = possible_size(top).filter(|_| top.is_allocating());
        let Some(size) =
            size.filter(|size| size >> top.metaslab_shift() > top.metaslab_count() as u64)
        else {
            return Ok(false);
        };
        self.edit_tree(|root| {
            root.children[id.0 as usize].config.set(key::ASIZE, size);
            Ok(true)
        })
    }

    /// Gives a member a working disk, and a fresh start. The next commit stores that.
    pub async fn revive(&mut self, guid: Guid) -> Result<()> {
        let leaf = Seat::of(&self.store.tree(), guid)?.leaf.clone();
        leaf.check_not_hung().await?;
        drop(leaf);
        self.reopen(guid).await?;
        self.jobs.scan.resilver.take_heart();
        let tree = self.store.tree();
        let Seat { node, leaf, .. } = Seat::of(&tree, guid)?;
        let state = &leaf.state;
        let errors = state.read_errors.load(Relaxed) + state.write_errors.load(Relaxed);
        self.jobs.members.watch.periods.insert(guid, (runtime::now(), errors));
        state.is_removed.store(false, Relaxed);
        state.set_condition(Condition::Working);
        let marks = [key::OFFLINE, key::FAULTED, key::DEGRADED, key::AUX_STATE];
        if !marks.iter().any(|mark| node.config.has(mark)) {
            return Ok(());
        }
        self.edit_tree(|root| {
            root.find_mut(guid).map(|node| marks.map(|mark| node.config.remove(mark)));
            Ok(())
        })
    }

    /// Keeps a refusal for the status, since udev's `online` tells nobody.
    pub fn note_revival(&mut self, guid: Guid, outcome: &Result<()>) {
        if let (Err(Error::Refused(_)), Ok(seat)) = (outcome, Seat::of(&self.store.tree(), guid)) {
            seat.leaf.state.is_removed.store(false, Relaxed);
        }
        let refusals = &mut self.jobs.members.watch.refusals;
        match outcome {
            Err(Error::Refused(reason)) => refusals.insert(guid, format!("{reason}.")),
            _ => refusals.remove(&guid),
        };
    }

    pub fn report_refusals(&self, report: &mut Report) {
        let (tree, refusals) = (self.store.tree(), &self.jobs.members.watch.refusals);
        let out = tree.root.leaves().filter(|(_, leaf)| !leaf.is_working());
        report.status.notices.extend(out.filter_map(|(node, _)| refusals.get(&node.guid).cloned()));
    }

    pub(super) async fn online(
        &mut self,
        name: &str,
        expand: bool,
        force: bool,
    ) -> Result<Vec<String>> {
        if !self.store.is_writable() {
            self.check_writable()?;
        }
        self.undo_tree()?;
        if self.is_idle_spare(name) {
            self.check_spares().await;
            return Ok(Vec::new());
        }
        let (vdev, guid) = self.find_vdev(name)?;
        Seat::of(&self.store.tree(), guid)?;
        self.bring_back(&[guid], force).await?.pop().map_or(Ok(()), Err)?;
        let has_grown = (expand || self.property("autoexpand") != 0) && self.expand(vdev).await?;
        // Its labels are as old as its data.
        self.config.is_dirty = true;
        self.commit().await?;
        let tree = self.store.tree();
        let top = tree.top(vdev)?;
        let remark = format!(
            "{} keeps its size: every member needs room for another {}.",
            top.name(),
            format_size((1 << top.metaslab_shift()) / top.columns.len() as u64)
        );
        Ok(Vec::from_iter((expand && !has_grown).then_some(remark)))
    }

    pub(super) async fn offline(
        &mut self,
        name: &str,
        is_temporary: bool,
        fault: bool,
    ) -> Result<()> {
        let (tree, (_, guid)) = (self.store.tree(), self.find_vdev(name)?);
        let Seat { top, leaf, .. } = Seat::of(&tree, guid)?;
        if top.depends_on(leaf) && leaf.is_working() {
            if top.class() == Class::Log {
                refuse!(
                    "no valid replicas: it is the last member of a log; 'zublk pool remove' takes that out"
                );
            }
            refuse!("no valid replicas: the other members lack data that only {} has", leaf.path);
        }
        if leaf.is_working() {
            self.check_dispensable(guid).await?;
        }
        let before = leaf.state.condition();
        leaf.state.set_condition(if fault { Condition::Faulted } else { Condition::Offline });
        self.jobs.members.watch.examined.push(guid);
        self.edit_tree(|root| {
            let Some(config) = root.find_mut(guid).map(|node| &mut node.config) else {
                return Ok(());
            };
            for mark in [key::OFFLINE, key::FAULTED, key::AUX_STATE] {
                config.remove(mark);
            }
            if !is_temporary {
                config.set(if fault { key::FAULTED } else { key::OFFLINE }, 1u64);
            }
            if !is_temporary && fault {
                config.set(key::AUX_STATE, key::EXTERNAL);
            }
            Ok(())
        })?;
        if let Err(error) = self.commit().await {
            leaf.state.set_condition(before);
            return Err(error);
        }
        drop(tree);
        // The disk is free to be unplugged, or looked at.
        self.close_member(guid).await
    }
}
