//! Getting members back into a pool that is imported: `online` and `clear`.
//!
//! Invariants:
//! - A disk is compared with the pool's history before it is given any I/O.
//! - A member that is behind is a whole older pool until it is written to. So it is let in only
//!   while the members that have the rest work.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use crate::disk::{Access, Disk};
use crate::error::{Context, Error, Result, refuse};
use crate::format::uberblock::Uberblock;
use crate::format::{Guid, Txg};
use crate::pool::api::Reply;
use crate::pool::commit::Stalled;
use crate::pool::engine::Engine;
use crate::pool::opening::discover;
use crate::vdev::label_set::txg_of;
use crate::vdev::{Condition, Conflict, History, LabelSet, Leaf, Top, Tree, key, labels};
use crate::volume::State;

fn seat_of(tree: &Tree, guid: Guid) -> Result<(&Top, &Leaf)> {
    let found = tree
        .tops
        .iter()
        .find_map(|top| Some((top, top.node.leaves().find(|(node, _)| node.guid == guid)?.1)));
    found.ok_or_else(|| Error::Refused("that is a group of members; name one of them".into()))
}

impl Engine {
    /// The last uberblock that may be on the disks.
    pub fn last_sealed(&self) -> &Uberblock {
        match &self.stalled {
            Some(Stalled::Sealed(sealed)) => &sealed.uberblock,
            _ => &self.uberblock,
        }
    }

    /// The pool's history, with what the working members of `top` other than `judged` remember.
    pub async fn history_of(&self, top: &Top, judged: &Leaf) -> History {
        let config = Some(txg_of(&self.config.list)).filter(|&txg| txg <= self.uberblock.txg);
        let mut history =
            History::new(self.last_sealed(), self.uberblock.txg, config.unwrap_or_default());
        history.add(&self.uberblock);
        let others = top.leaves().filter(|leaf| !Arc::ptr_eq(&leaf.state, &judged.state));
        // One ring is as good as all of them, and a member with nothing under way is not hung.
        if let Some(witness) = others
            .filter(|leaf| leaf.is_working())
            .min_by_key(|leaf| (!leaf.state.is_complete(), leaf.load()))
            .and_then(Leaf::working_disk)
        {
            history.learn(top.id, &LabelSet::read(witness, top.ashift).await);
        }
        history
    }

    /// A member with a handle that works, which is not in the tree yet unless it is the old one.
    /// With `force`, a disk that has been formatted since will do.
    async fn find_disk(&mut self, guid: Guid, force: bool) -> Result<(Leaf, Arc<dyn Disk>)> {
        let tree = self.store.tree();
        let (top, leaf) = seat_of(&tree, guid)?;
        let (pool, node) = (self.config.guid(), top.node.without_disks());
        // A detach that is yet to be committed may have given it a guid that its labels lack.
        let mut guids = vec![guid];
        let committed = self.committed_tree.root.leaves();
        let same = committed.filter(|(_, old)| Arc::ptr_eq(&old.state, &leaf.state));
        guids.extend(same.map(|(node, _)| node.guid));
        if let Some(disk) = &leaf.disk
            && discover::is_member(&**disk, pool, &guids).await
            && (force || discover::format_of(&**disk).await.is_none())
        {
            return Ok((leaf.clone(), disk.clone()));
        }
        let closed = Leaf { disk: None, ..leaf.clone() };
        drop(tree);
        self.close_member(guid).await?;
        let recorded = PathBuf::from(&*closed.path);
        let path = discover::find_member(&*self.host, &recorded, &self.places, pool, &guids).await;
        let path = path.ok_or(Error::NoReplicas).at(|| format!("cannot find {}", closed.path))?;
        let disk = match self.host.open(&path, Access::Write, true) {
            Ok(disk) => disk,
            Err(error) => {
                let former = closed.state.former_disk.lock().as_ref().and_then(Weak::upgrade);
                match former {
                    Some(disk) if discover::is_member(&*disk, pool, &guids).await => disk,
                    _ => return Err(error),
                }
            }
        };
        if let Some(misfit) = node.misfit(disk.info()) {
            refuse!("{} {misfit}", path.display());
        }
        if let Some(format) = discover::format_of(&*disk).await.filter(|_| !force) {
            refuse!(
                "{} now holds {}; 'zublk pool online -f' overwrites that",
                path.display(),
                format.what
            );
        }
        Ok((Leaf { path: path.to_string_lossy().into(), disk: Some(disk.clone()), ..closed }, disk))
    }

    fn install(&mut self, guid: Guid, leaf: Leaf) -> Result<()> {
        let is_open = seat_of(&self.store.tree(), guid)?.1.disk.is_some();
        if is_open { Ok(()) } else { self.replace_leaf(guid, leaf) }
    }

    /// Gives a member that is out of use a handle to read its labels by.
    pub async fn reopen_unchecked(&mut self, guid: Guid) -> Result<()> {
        let (leaf, _) = self.find_disk(guid, false).await?;
        self.install(guid, leaf)
    }

    /// Gives a member a handle that works, looking for it elsewhere if it has moved, and puts
    /// what the disk lacks into its DTL.
    pub async fn reopen(&mut self, guid: Guid) -> Result<()> {
        let (leaf, disk) = self.find_disk(guid, false).await?;
        let tree = self.store.tree();
        let (top, _) = seat_of(&tree, guid)?;
        let set = LabelSet::read(&*disk, top.ashift).await;
        if set.newest().is_none() && !leaf.state.misses(Txg::INITIAL) {
            self.close_member(guid).await?;
            refuse!("{} shows no uberblock; 'zublk pool online -f' overwrites it", leaf.path);
        }
        let admission = match self.history_of(top, &leaf).await.judge(&tree, top, &leaf, &set) {
            Ok(admission) => admission,
            Err(conflict) => {
                self.close_member(guid).await?;
                refuse!(
                    "{} {conflict}. To keep its data, export the pool and import that member; 'zublk pool online -f' overwrites it",
                    leaf.path
                );
            }
        };
        let open = self.pipeline.gate.open();
        if !admission.record_lag(top, &leaf, open).is_empty() && admission.is_unproven {
            self.close_member(guid).await?;
            refuse!("{} {}", leaf.path, Conflict::OlderCopy);
        }
        admission.record_doubt(top, &leaf, open);
        admission.tidy(top, &*disk).await.at(|| &leaf.path)?;
        self.install(guid, leaf)
    }

    /// Makes a disk that [`Self::reopen`] refuses an empty member, to be resilvered in full.
    async fn overwrite(&mut self, guid: Guid) -> Result<()> {
        self.check_writable()?;
        let (leaf, disk) = self.find_disk(guid, true).await?;
        let tree = self.store.tree();
        let (top, known) = seat_of(&tree, guid)?;
        if top.depends_on(known) {
            refuse!(
                "{} may have data that the other members lack, so it stays as it is",
                leaf.path
            );
        }
        // A crash from here on leaves a disk that is refused as before, or that counts for nothing.
        leaf.state.lose(Txg::INITIAL..=self.pipeline.gate.open());
        self.commit().await?;
        let config = self.config.list.clone().with("txg", 0u64).with(key::GUID, guid.0);
        labels::initialize(&Leaf::new(&leaf.path, Some(disk)), &config).await?;
        self.install(guid, leaf)
    }

    /// Revives members, and commits that or resumes the pool. Returns why some stay out.
    pub async fn bring_back(&mut self, guids: &[Guid], force: bool) -> Result<Vec<Error>> {
        let is_out = |engine: &Self, guid| {
            seat_of(&engine.store.tree(), guid).is_ok_and(|(_, leaf)| !leaf.is_working())
        };
        if self.is_running() && guids.iter().any(|&guid| is_out(self, guid)) {
            // This shows whether the others still work. If not, the pool suspends.
            let caller = self.caller.take();
            let _ = self.commit().await;
            self.caller = caller;
        }
        self.check_not_taken().await?;
        let (mut errors, mut returned) = (Vec::new(), Vec::new());
        if self.pipeline.state() == State::Suspended {
            // Those that have died unnoticed must not be counted on.
            let tree = self.store.tree();
            let others = tree.root.leaves().filter(|(node, _)| !guids.contains(&node.guid));
            let working = others.filter(|(_, leaf)| leaf.is_working()).map(|(node, _)| node.guid);
            let working: Vec<_> = working.collect();
            drop(tree);
            for guid in working {
                self.reopen(guid).await.unwrap_or_else(|error| log::warn!("{error}"));
            }
        }
        for &guid in guids {
            let was_out = is_out(self, guid);
            let mut revived = self.revive(guid).await;
            if force && revived.as_ref().is_err_and(|error| matches!(error, Error::Refused(_))) {
                revived = self.overwrite(guid).await;
                if revived.is_ok() {
                    revived = self.revive(guid).await;
                }
            }
            self.note_revival(guid, &revived);
            returned.extend((was_out && revived.is_ok()).then_some(guid));
            errors.extend(revived.err());
        }
        if self.pipeline.state() != State::Suspended {
            return Ok(errors);
        }
        let causes = || errors.iter().map(|error| format!(" ({error})")).collect::<String>();
        if let Err(error) = self.check_nothing_is_away() {
            let (tree, sealed) = (self.store.tree(), self.last_sealed().txg);
            for (_, leaf) in tree.root.leaves().filter(|(node, _)| returned.contains(&node.guid)) {
                if leaf.state.missing().overlaps(0..sealed.0 + 1) {
                    leaf.state.set_condition(Condition::Faulted);
                }
            }
            return Err(error).at(|| format!("the pool stays suspended{}", causes()));
        }
        self.resume().await.at(|| format!("the pool stays suspended{}", causes()))?;
        Ok(errors)
    }

    pub(super) async fn clear(&mut self, name: Option<&str>) -> Result<Reply> {
        self.undo_tree()?;
        let chosen = name.map(|name| self.find_vdev(name)).transpose()?.map(|(_, guid)| guid);
        let mut members = Vec::new();
        let tree = self.store.tree();
        let below = tree.root.descendants().into_iter().find(|node| Some(node.guid) == chosen);
        for (node, leaf) in below.unwrap_or(&tree.root).leaves() {
            leaf.state.clear_errors();
            members.extend((leaf.state.condition() != Condition::Offline).then_some(node.guid));
        }
        drop(tree);
        self.check_spares().await;
        if !self.store.is_writable() {
            return Ok(Reply::Done(Vec::new()));
        }
        let (known_notices, was_running) = (self.notices.len(), self.is_running());
        let errors = self.bring_back(&members, false).await?;
        if was_running {
            self.commit().await?;
        }
        let remarks = errors.iter().map(Error::to_string);
        Ok(Reply::Done(remarks.chain(self.notices[known_notices..].iter().cloned()).collect()))
    }
}
