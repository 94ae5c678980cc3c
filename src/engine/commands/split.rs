//! The first half of `pool split`: one member of each mirror leaves the pool, and keeps its labels.
//! `Split::finish` then makes a pool of them.
//!
//! Invariants:
//! - They all have the same last txg, whole, and leave in the commit after it.
//! - The members that stay have all that the leaving ones have, as for a detach.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use crate::dataset::name;
use crate::engine::Engine;
use crate::error::{Result, fail, refuse};
use crate::format::Guid;
use crate::pool::api::{Layout, Reply, Split, VdevSpec};
use crate::pool::members::TreeMember;
use crate::vdev::{Class, Kind, Leaf};

fn is_whole(leaf: &Leaf) -> bool {
    leaf.is_working() && leaf.state.is_complete()
}

fn has_misread(leaf: &Leaf) -> bool {
    leaf.state.read_errors.load(Relaxed) > 0 || leaf.state.checksum_errors.load(Relaxed) > 0
}

impl Engine {
    /// From each mirror, the member that is named, or else the last.
    fn choose_halves(&self, names: &[String]) -> Result<Vec<(Guid, VdevSpec)>> {
        let tree = self.pool.store.tree();
        let named = names.iter().map(|name| Ok(self.pool.find_vdev(name)?.1));
        let mut named = named.collect::<Result<Vec<_>>>()?;
        let mut chosen = Vec::new();
        for top in tree.concrete().filter(|top| top.class() != Class::Log) {
            let sides = &top.node.children;
            let Some(last) = sides.last().filter(|_| top.node.kind == Kind::Mirror) else {
                refuse!("only a pool of mirrors can be split, and {} is none", top.name())
            };
            let side = sides.iter().find(|side| named.contains(&side.guid)).unwrap_or(last);
            named.retain(|&guid| guid != side.guid);
            let member = TreeMember::of(&tree, side.guid)?;
            if !is_whole(member.leaf) {
                refuse!("{} is out of use, or not resilvered yet", member.leaf.path);
            }
            if member.top.depends_on(member.leaf) {
                refuse!("no valid replicas: the pool cannot do without {}", member.leaf.path);
            }
            if let Some(doubt) = self.jobs.scan.reason_to_keep(&self.pool, &member) {
                refuse!("{doubt}");
            }
            if let Some(suspect) = top.leaves().find(|leaf| has_misread(leaf)) {
                refuse!(
                    "{} has had errors, so one member may have the only good copy of some data; \
                     let 'zublk pool scrub' run to its end, then use 'zublk pool clear'",
                    suspect.path
                );
            }
            let members = vec![PathBuf::from(&*member.leaf.path)];
            let spec = VdevSpec { class: top.class(), layout: Layout::Single, members };
            chosen.push((side.guid, spec));
        }
        if !named.is_empty() {
            refuse!("name at most one member of each mirror, and no log");
        }
        Ok(chosen)
    }

    pub(super) async fn split(
        &mut self,
        names: &[String],
        new_name: &str,
        dry_run: bool,
    ) -> Result<Reply> {
        name::check_pool(new_name)?;
        self.pool.dsl.check_new_pool_name(new_name).await?;
        self.pool.check_no_checkpoint("split the pool")?;
        if self.pool.is_removing() || self.pool.is_replacing() {
            refuse!("a vdev is being removed, or a member replaced; wait for that");
        }
        self.pool.check_logs_are_replayed().await?;
        let (guids, vdevs): (Vec<_>, _) = self.choose_halves(names)?.into_iter().unzip();
        if !dry_run {
            // Each of these commits writes its uberblock to every member.
            for &guid in &guids {
                self.pool.check_dispensable(&mut self.jobs, guid).await?;
            }
            if let Err(error) = self.choose_halves(names) {
                fail!("a member failed just now: {error}");
            }
        }
        let split = Split { pool: self.pool.config.guid(), txg: self.pool.uberblock.txg, vdevs };
        if !dry_run {
            let before = self.pool.store.tree();
            self.pool.edit_tree(|root| {
                guids.iter().for_each(|&guid| root.prune(guid));
                Ok(())
            })?;
            self.pool.commit_or_restore(&mut self.jobs, &before).await?;
        }
        Ok(Reply::Split(split))
    }
}
