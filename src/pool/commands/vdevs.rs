//! Adding top-level vdevs, removing logs, and finding and closing members.

use std::path::Path;
use std::sync::Arc;

use super::{PoolSettings, done};
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::{Guid, VdevId};
use crate::pool::api::{Reply, VdevSpec};
use crate::pool::engine::Engine;
use crate::pool::opening::layout;
use crate::vdev::{Class, Kind, Leaf, Node, Shape, Top, key, labels};

/// Whether a user's word for a vdev means this one, which is child `id` of its parent.
pub(in crate::pool) fn is_named(node: &Node, id: usize, name: &str) -> bool {
    let is_path = |leaf: &Leaf| {
        let path = Path::new(&*leaf.path);
        // A whole disk that OpenZFS partitioned goes by the disk's name.
        let whole = leaf
            .path
            .strip_suffix("-part1")
            .or(leaf.path.strip_suffix("p1"))
            .or(leaf.path.strip_suffix('1'));
        let whole = whole.filter(|_| node.number(key::WHOLE_DISK) == 1).map(Path::new);
        [Some(path), whole].into_iter().flatten().any(|path| {
            path == Path::new(name)
                || path.file_name() == Path::new(name).file_name().filter(|_| !name.contains('/'))
        })
    };
    node.guid.to_string() == name
        || node.name(id) == name
        || node.leaf.as_ref().is_some_and(is_path)
}

impl Engine {
    /// The vdev that a user named, and the top-level vdev that it is in.
    pub fn find_vdev(&self, name: &str) -> Result<(VdevId, Guid)> {
        let tree = self.store.tree();
        let mut found = Vec::new();
        for top in tree.tops.iter().filter(|top| top.node.kind != Kind::Hole) {
            let below = top
                .node
                .descendants()
                .into_iter()
                .flat_map(|parent| parent.children.iter().enumerate());
            let nodes = std::iter::once((top.id.0 as usize, &top.node)).chain(below);
            found.extend(
                nodes
                    .filter(|(id, node)| is_named(node, *id, name))
                    .map(|(_, node)| (top.id, node.guid)),
            );
        }
        if found.is_empty() {
            let is_same = |leaf: &Leaf| self.host.is_same(Path::new(&*leaf.path), Path::new(name));
            found.extend(tree.tops.iter().flat_map(|top| {
                top.node
                    .leaves()
                    .filter(|(_, leaf)| is_same(leaf))
                    .map(|(node, _)| (top.id, node.guid))
            }));
        }
        match found[..] {
            [one] => Ok(one),
            [] => refuse!(
                "there is no device '{}' in the pool; 'zublk pool status' lists them",
                name.escape_debug()
            ),
            _ => refuse!("'{name}' could mean several devices; give the whole path or the guid"),
        }
    }

    pub(super) async fn add_vdevs(
        &mut self,
        specs: &[VdevSpec],
        settings: &[(String, String)],
        force: bool,
        dry_run: bool,
    ) -> Result<Reply> {
        let settings = PoolSettings::parse(&*self.host, settings)?;
        if !settings.is_only_ashift() {
            refuse!("only 'ashift' can be given when vdevs are added");
        }
        let tree = self.store.tree();
        let ashift =
            settings.ashift.or(Some(self.property("ashift") as u8).filter(|&ashift| ashift != 0));
        let (tops, mut spares) =
            layout::build(&*self.host, specs, ashift, force, self.pipeline.gate.open()).await?;
        for new in tops.iter().chain(&spares) {
            self.check_not_needed(new, None).await?;
        }
        if tops.iter().any(|top| matches!(top.class, Class::Special | Class::Dedup)) {
            self.dsl.mos.features.require(Feature::AllocationClasses)?;
        }
        let pool_ashift = tree
            .concrete()
            .find(|top| top.class() != Class::Log)
            .map_or(0, |top| u64::from(top.ashift));
        let has_mappings =
            self.is_removing() || tree.tops.iter().any(|top| matches!(top.shape, Shape::Indirect));
        for top in tops.iter().filter(|top| top.class != Class::Log) {
            if has_mappings && top.kind == Kind::Raidz {
                refuse!(
                    "a raidz vdev cannot join a pool from which a vdev has been removed: OpenZFS cannot map blocks onto it"
                );
            }
            if top.number(key::ASHIFT) != pool_ashift && (!force || self.is_removing()) {
                let hint = if force { "wait for the removal to end" } else { "-f overrides this" };
                refuse!(
                    "mismatched ashift: the pool has {pool_ashift} and the new vdev {}. A vdev could then be removed only if no snapshot has blocks on it; use -o ashift={pool_ashift}, or {hint}",
                    top.number(key::ASHIFT)
                );
            }
        }
        if !force {
            layout::check_redundancy(tree.concrete().map(|top| &top.node), &tops)?;
        }
        if dry_run {
            return Ok(done());
        }
        self.label_spares(&mut spares).await?;
        layout::initialize(&*self.host, &self.config, &tops).await?;
        self.commit_with(async |engine, _| {
            engine.add_spares(spares);
            engine.edit_tree(|root| {
                root.children.extend(tops);
                Ok(done())
            })
        })
        .await
    }

    pub async fn remove_vdevs(
        &mut self,
        names: &[String],
        force: bool,
        dry_run: bool,
        rate: Option<u64>,
    ) -> Result<Reply> {
        let tree = self.store.tree();
        let (mut spares, mut logs, mut data) = (Vec::new(), Vec::new(), Vec::new());
        for name in names {
            if self.remove_spare(name, true).await? {
                spares.push(name);
                continue;
            }
            let (id, guid) = self.find_vdev(name)?;
            let top = tree.top(id)?;
            if top.node.guid != guid {
                refuse!(
                    "'{name}' is a member of {}; remove that, or use 'zublk pool detach'",
                    top.name()
                );
            }
            if !top.is_concrete() || logs.contains(&id) || data.contains(&id) {
                refuse!("'{name}' has been removed already, or is given twice");
            }
            self.check_no_checkpoint("remove a vdev")?;
            if top.class() == Class::Log { logs.push(id) } else { data.push(id) }
        }
        let reply = if names.is_empty() || !data.is_empty() {
            self.remove_data_vdevs(&data, force, dry_run, rate).await?
        } else {
            done()
        };
        for name in spares.into_iter().filter(|_| !dry_run) {
            self.remove_spare(name, false).await?;
        }
        for id in logs.into_iter().filter(|_| !dry_run) {
            self.remove_log(id).await?;
        }
        Ok(reply)
    }

    /// Stops new leases on a vdev at once, or lets them start again once that is committed.
    pub fn set_allocating(&mut self, id: VdevId, is_allocating: bool) -> Result<()> {
        self.edit_tree(|root| {
            let config = &mut root.children[id.0 as usize].config;
            config.remove(key::NON_ALLOCATING);
            if !is_allocating {
                config.set(key::NON_ALLOCATING, 1u64);
            }
            Ok(())
        })
    }

    async fn remove_log(&mut self, id: VdevId) -> Result<()> {
        self.check_logs_are_replayed().await?;
        self.set_allocating(id, false)?;
        self.reset_logs().await?;
        self.leave_hole(id).await
    }

    /// Takes a vdev that holds no block out of the pool.
    pub async fn leave_hole(&mut self, id: VdevId) -> Result<()> {
        let tree = self.store.tree();
        let top: &Top = tree.top(id)?;
        self.commit_with(async |engine, _| {
            engine.maps.free_vdev(&mut engine.dsl.mos, top).await?;
            if matches!(top.class(), Class::Special | Class::Dedup) {
                engine.dsl.mos.decrement(Feature::AllocationClasses).await?;
            }
            let mut hole = Node::new(Kind::Hole, Vec::new());
            for name in [
                key::WHOLE_DISK,
                key::METASLAB_ARRAY,
                key::METASLAB_SHIFT,
                key::ASHIFT,
                key::ASIZE,
                key::IS_LOG,
            ] {
                hole.config.set(name, 0u64);
            }
            hole.config.set("is_hole", 1u64);
            engine.edit_tree(|root| Ok(std::mem::replace(&mut root.children[id.0 as usize], hole)))
        })
        .await?;
        for (node, leaf) in top.node.leaves() {
            if node.number(key::IS_SPARE) != 0 {
                self.take_spare_back(node).await;
            } else {
                labels::erase(leaf).await;
            }
        }
        Ok(())
    }

    /// Lets go of a member's disk, and gives up whatever has not been flushed to it.
    pub async fn close_member(&mut self, guid: Guid) -> Result<()> {
        let tree = self.store.tree();
        let found =
            tree.root.leaves().find(|(node, leaf)| node.guid == guid && leaf.disk.is_some());
        let Some((_, leaf)) = found else { return Ok(()) };
        let (closed, open) = (Leaf { disk: None, ..leaf.clone() }, self.pipeline.gate.open());
        *leaf.state.former_disk.lock() = leaf.disk.as_ref().map(Arc::downgrade);
        self.replace_leaf(guid, closed.clone())?;
        closed.flush(self.pipeline.committed() + 1..=open).await;
        if !closed.state.is_complete() {
            // Repairs pass it by from now on.
            closed.state.disqualify(open);
        }
        Ok(())
    }

    /// In the committed tree too, which would otherwise keep the old handle open.
    pub fn replace_leaf(&mut self, guid: Guid, leaf: Leaf) -> Result<()> {
        let mut committed = self.committed_tree.root.clone();
        // A detach that is yet to be committed may have changed its guid.
        committed.visit_mut(&mut |node| {
            if node.leaf.as_ref().is_some_and(|own| Arc::ptr_eq(&own.state, &leaf.state)) {
                node.leaf = Some(leaf.clone());
            }
        });
        self.committed_tree = crate::vdev::Tree::new(committed)?.into();
        self.edit_tree(|root| Ok(root.find_mut(guid).map(|node| node.set_leaf(leaf)))).map(drop)
    }
}
