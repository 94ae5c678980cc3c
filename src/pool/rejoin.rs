//! Finding and checking the disk of a member that comes back to an imported pool.
//!
//! Invariant: a disk is compared with the pool's history before it is given any I/O.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::{Hooks, Pool};
use crate::disk::{Access, Disk};
use crate::error::{Context, Error, Result, refuse};
use crate::format::key::ConfigKey;
use crate::format::{Guid, Txg};
use crate::pool::opening::discover;
use crate::vdev::label_set::txg_of;
use crate::vdev::{CommitHistory, Conflict, LabelSet, Leaf, Top, Tree, labels};

fn find_leaf(tree: &Tree, guid: Guid) -> Result<(&Top, &Leaf)> {
    let found = tree
        .tops
        .iter()
        .find_map(|top| Some((top, top.node.leaves().find(|(node, _)| node.guid == guid)?.1)));
    found.ok_or_else(|| Error::Refused("that is a group of members; name one of them".into()))
}

impl Pool {
    /// The pool's commit history, extended from the labels of a working member of `top` other than
    /// `judged`.
    pub async fn history_of(&self, top: &Top, judged: &Leaf) -> CommitHistory {
        let config = Some(txg_of(&self.config.list)).filter(|&txg| txg <= self.uberblock.txg);
        let mut history = CommitHistory::new(
            self.last_prepared(),
            self.uberblock.txg,
            config.unwrap_or_default(),
        );
        history.add(&self.uberblock);
        let others = top.leaves().filter(|leaf| !Arc::ptr_eq(&leaf.state, &judged.state));
        // One member's uberblock ring is enough. Prefer the least busy, which is least likely to be
        // hung.
        if let Some(witness) = others
            .filter(|leaf| leaf.working_disk().is_some())
            .min_by_key(|leaf| (!leaf.state.is_complete(), leaf.load()))
            .and_then(Leaf::working_disk)
        {
            history.learn(top.id, &LabelSet::read(witness, top.ashift).await);
        }
        history
    }

    /// Finds and opens a member's disk. A newly opened disk is not put into the tree yet. With
    /// `force`, a disk that has been formatted since is accepted.
    async fn find_disk(&mut self, guid: Guid, force: bool) -> Result<(Leaf, Arc<dyn Disk>)> {
        let tree = self.store.tree();
        let (top, leaf) = find_leaf(&tree, guid)?;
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
        let absent = || std::io::Error::other("no disk that can be read has its labels");
        let path = path.ok_or_else(absent).at(|| format!("cannot find {}", closed.path))?;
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
        let is_open = find_leaf(&self.store.tree(), guid)?.1.disk.is_some();
        if is_open { Ok(()) } else { self.replace_leaf(guid, leaf) }
    }

    /// Opens the disk of a member that is out of use, only so that its labels can be read.
    pub async fn reopen_unchecked(&mut self, guid: Guid) -> Result<()> {
        if find_leaf(&self.store.tree(), guid)?.1.is_distributed() {
            return Ok(());
        }
        let (leaf, _) = self.find_disk(guid, false).await?;
        self.install(guid, leaf)
    }

    /// Gives a member a handle that works, looking for it elsewhere if it has moved, and puts
    /// what the disk lacks into its DTL.
    pub async fn reopen(&mut self, guid: Guid) -> Result<()> {
        if find_leaf(&self.store.tree(), guid)?.1.is_distributed() {
            return Ok(());
        }
        let (leaf, disk) = self.find_disk(guid, false).await?;
        let tree = self.store.tree();
        let (top, _) = find_leaf(&tree, guid)?;
        let set = LabelSet::read(&*disk, top.ashift).await;
        // The commit that adds it has not ended, so it has had no uberblock and no block.
        if set.newest().is_none() && !self.committed_tree.leaves().any(|old| old.is(&leaf)) {
            return self.install(guid, leaf);
        }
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
        admission.wipe_stale_labels(top, &*disk).await.at(|| &leaf.path)?;
        self.install(guid, leaf)
    }

    /// Relabels a disk that [`Self::reopen`] refuses as an empty member, to be resilvered in full.
    pub async fn overwrite(&mut self, hooks: &mut impl Hooks, guid: Guid) -> Result<()> {
        self.check_writable()?;
        let (leaf, disk) = self.find_disk(guid, true).await?;
        let tree = self.store.tree();
        let (top, known) = find_leaf(&tree, guid)?;
        if top.depends_on(known) {
            refuse!(
                "{} may have data that the other members lack, so it is not overwritten",
                leaf.path
            );
        }
        // Commit a full DTL first, so that after a crash the disk is either still refused or
        // treated as empty.
        leaf.state.lose(Txg::INITIAL..=self.pipeline.gate.open());
        self.commit(hooks).await?;
        let config =
            self.config.list.clone().with(ConfigKey::Txg, 0u64).with(ConfigKey::Guid, guid.0);
        labels::initialize(&Leaf::new(&leaf.path, Some(disk)), &config).await?;
        self.install(guid, leaf)
    }
}
