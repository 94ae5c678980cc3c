//! Taking members out of use and back into it: `offline`, `online` and `clear`.
//!
//! Invariants:
//! - No member is taken out of use while it holds data that the others lack.
//! - A stale member holds a consistent older state of the pool until it is written to. So it is
//!   brought online only while the members that have the newer txgs are working.

use std::sync::atomic::Ordering::Relaxed;

use crate::engine::Engine;
use crate::error::{Context, Error, Result, refuse};
use crate::format::Guid;
use crate::format::key::{ConfigKey, EXTERNAL_FAULT};
use crate::jobs::monitor;
use crate::pool::api::Reply;
use crate::pool::members::TreeMember;
use crate::units::format_size;
use crate::vdev::{Class, Condition, Health};
use crate::volume::State;

impl Engine {
    /// Reopens a member's disk, clears its fault and restarts its error period. The next commit
    /// stores that.
    async fn bring_online(&mut self, guid: Guid) -> Result<()> {
        let leaf = TreeMember::of(&self.pool.store.tree(), guid)?.leaf.clone();
        leaf.check_not_hung().await?;
        drop(leaf);
        self.pool.reopen(guid).await?;
        self.jobs.scan.allow_retry();
        let tree = self.pool.store.tree();
        let TreeMember { node, leaf, .. } = TreeMember::of(&tree, guid)?;
        let state = &leaf.state;
        self.jobs.monitor.restart_error_count(guid, leaf);
        state.is_removed.store(false, Relaxed);
        state.set_condition(Condition::Working);
        let marks =
            [ConfigKey::Offline, ConfigKey::Faulted, ConfigKey::Degraded, ConfigKey::AuxState];
        if !marks.iter().any(|mark| node.config.has(mark)) {
            return Ok(());
        }
        self.pool.edit_tree(|root| {
            root.find_mut(guid).map(|node| marks.map(|mark| node.config.remove(mark)));
            Ok(())
        })
    }

    pub(super) async fn online(
        &mut self,
        name: &str,
        expand: bool,
        force: bool,
    ) -> Result<Vec<String>> {
        if !self.pool.store.is_writable() {
            self.pool.check_writable()?;
        }
        self.pool.undo_tree()?;
        if self.pool.is_idle_spare(name) {
            self.pool.check_spares().await;
            return Ok(Vec::new());
        }
        let (vdev, guid) = self.pool.find_vdev(name)?;
        TreeMember::of(&self.pool.store.tree(), guid)?;
        self.bring_back(&[guid], force).await?.pop().map_or(Ok(()), Err)?;
        let has_grown = (expand || self.pool.property("autoexpand") != 0)
            && monitor::expand(&mut self.pool, vdev).await?;
        // The member's labels are stale too, so rewrite them.
        self.pool.config.is_dirty = true;
        self.commit().await?;
        let tree = self.pool.store.tree();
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
        let (tree, (_, guid)) = (self.pool.store.tree(), self.pool.find_vdev(name)?);
        let TreeMember { top, leaf, .. } = TreeMember::of(&tree, guid)?;
        if leaf.is_distributed() {
            refuse!(
                "a distributed spare has no disk to take offline; 'zublk pool detach' frees it"
            );
        }
        if top.depends_on(leaf) && leaf.is_working() {
            if top.class() == Class::Log {
                refuse!(
                    "no valid replicas: it is the last member of a log; 'zublk pool remove' \
                     removes the log vdev"
                );
            }
            refuse!("no valid replicas: the other members lack data that only {} has", leaf.path);
        }
        if leaf.is_working() {
            self.pool.check_dispensable(&mut self.jobs, guid).await?;
        }
        let before = leaf.state.condition();
        leaf.state.set_condition(if fault { Condition::Faulted } else { Condition::Offline });
        self.jobs.monitor.note_offline(guid);
        self.pool.edit_tree(|root| {
            let Some(config) = root.find_mut(guid).map(|node| &mut node.config) else {
                return Ok(());
            };
            for mark in [ConfigKey::Offline, ConfigKey::Faulted, ConfigKey::AuxState] {
                config.remove(mark);
            }
            if !is_temporary {
                config.set(if fault { ConfigKey::Faulted } else { ConfigKey::Offline }, 1u64);
            }
            if !is_temporary && fault {
                config.set(ConfigKey::AuxState, EXTERNAL_FAULT);
            }
            Ok(())
        })?;
        if let Err(error) = self.commit().await {
            leaf.state.set_condition(before);
            return Err(error);
        }
        drop(tree);
        // Close the disk, so that it can be unplugged or inspected.
        self.pool.close_member(guid).await
    }

    /// Refuses if another host has imported the suspended pool. Call it before any member is used
    /// again.
    async fn check_not_taken(&mut self) -> Result<()> {
        let pool = &mut self.pool;
        if !pool.multihost.is_fenced() {
            return Ok(());
        }
        let guids: Vec<_> = pool.store.tree().root.leaves().map(|(node, _)| node.guid).collect();
        for guid in guids {
            // Members that are still missing are reported when the pool tries to resume.
            let _ = pool.reopen_unchecked(guid).await;
        }
        pool.multihost.unfence(pool.config.name()).await
    }

    /// Brings members online, and resumes the pool if it is suspended. Returns the errors of the
    /// members that stay out.
    async fn bring_back(&mut self, guids: &[Guid], force: bool) -> Result<Vec<Error>> {
        let is_out = |engine: &Self, guid| {
            TreeMember::of(&engine.pool.store.tree(), guid)
                .is_ok_and(|member| !member.leaf.is_working())
        };
        if self.pool.is_running() && guids.iter().any(|&guid| is_out(self, guid)) {
            // This shows whether the others still work. If not, the pool suspends.
            let _ = self.pool.commit_unattributed(&mut self.jobs).await;
        }
        self.check_not_taken().await?;
        let (mut errors, mut returned) = (Vec::new(), Vec::new());
        if self.pool.pipeline.state() == State::Suspended {
            // Reopen the other members too, since some may have failed unnoticed.
            let tree = self.pool.store.tree();
            let others = tree.root.leaves().filter(|(node, _)| !guids.contains(&node.guid));
            let working = others.filter(|(_, leaf)| leaf.is_working()).map(|(node, _)| node.guid);
            let working: Vec<_> = working.collect();
            drop(tree);
            for guid in working {
                self.pool.reopen(guid).await.unwrap_or_else(|error| log::warn!("{error}"));
            }
        }
        for &guid in guids {
            let was_out = is_out(self, guid);
            let mut outcome = self.bring_online(guid).await;
            if force && outcome.as_ref().is_err_and(|error| matches!(error, Error::Refused(_))) {
                outcome = self.pool.overwrite(&mut self.jobs, guid).await;
                if outcome.is_ok() {
                    outcome = self.bring_online(guid).await;
                }
            }
            self.jobs.monitor.note_online_result(&self.pool, guid, &outcome);
            returned.extend((was_out && outcome.is_ok()).then_some(guid));
            errors.extend(outcome.err());
        }
        if self.pool.pipeline.state() != State::Suspended {
            return Ok(errors);
        }
        let causes = || errors.iter().map(|error| format!(" ({error})")).collect::<String>();
        if let Err(error) = self.pool.check_nothing_is_away() {
            let (tree, prepared) = (self.pool.store.tree(), self.pool.last_prepared().txg);
            for (_, leaf) in tree.root.leaves().filter(|(node, _)| returned.contains(&node.guid)) {
                if leaf.state.missing().overlaps(0..prepared.0 + 1) {
                    leaf.state.set_condition(Condition::Faulted);
                }
            }
            return Err(error).at(|| format!("the pool stays suspended{}", causes()));
        }
        self.pool
            .resume(&mut self.jobs)
            .await
            .at(|| format!("the pool stays suspended{}", causes()))?;
        Ok(errors)
    }

    /// Members that are offline or faulted stay so.
    pub(super) async fn reopen(&mut self) -> Result<Vec<String>> {
        let (missing, vdevs) = {
            let tree = self.pool.store.tree();
            let missing = tree.root.leaves().filter(|(_, it)| it.health() == Health::Unavailable);
            let missing = Vec::from_iter(missing.map(|(node, _)| node.guid));
            (missing, Vec::from_iter(tree.concrete().map(|top| top.id)))
        };
        let errors = self.bring_back(&missing, false).await?;
        for vdev in vdevs {
            monitor::follow_sizes(&mut self.pool, vdev).await?;
        }
        self.pool.config.is_dirty = true;
        self.commit().await?;
        Ok(errors.iter().map(Error::to_string).collect())
    }

    pub(super) async fn clear(&mut self, name: Option<&str>) -> Result<Reply> {
        self.pool.undo_tree()?;
        let chosen = name.map(|name| self.pool.find_vdev(name)).transpose()?.map(|(_, guid)| guid);
        let mut members = Vec::new();
        let tree = self.pool.store.tree();
        let below = tree.root.descendants().into_iter().find(|node| Some(node.guid) == chosen);
        for (node, leaf) in below.unwrap_or(&tree.root).leaves() {
            leaf.state.clear_errors();
            members.extend((leaf.state.condition() != Condition::Offline).then_some(node.guid));
        }
        drop(tree);
        self.pool.check_spares().await;
        if !self.pool.store.is_writable() {
            return Ok(Reply::Done(Vec::new()));
        }
        let (known_notices, was_running) = (self.pool.notices.len(), self.pool.is_running());
        let errors = self.bring_back(&members, false).await?;
        if was_running {
            self.commit().await?;
        }
        let remarks = errors.iter().map(Error::to_string);
        Ok(Reply::Done(remarks.chain(self.pool.notices[known_notices..].iter().cloned()).collect()))
    }
}
