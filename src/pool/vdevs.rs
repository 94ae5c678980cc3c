//! Finding vdevs by name, removing logs, and closing members.

use std::path::Path;
use std::sync::Arc;

use super::{Hooks, Pool};
use crate::error::{Result, refuse};
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::format::{Guid, VdevId};
use crate::vdev::{Class, Kind, Leaf, Node, Top, labels};

/// Whether a user's word for a vdev means this one, which is child `id` of its parent.
pub fn is_named(node: &Node, id: usize, name: &str) -> bool {
    let is_path = |leaf: &Leaf| {
        let path = Path::new(&*leaf.path);
        // A whole disk that OpenZFS partitioned goes by the disk's name.
        let whole = leaf
            .path
            .strip_suffix("-part1")
            .or(leaf.path.strip_suffix("p1"))
            .or(leaf.path.strip_suffix('1'));
        let whole = whole.filter(|_| node.number(ConfigKey::WholeDisk) == 1).map(Path::new);
        [Some(path), whole].into_iter().flatten().any(|path| {
            path == Path::new(name)
                || path.file_name() == Path::new(name).file_name().filter(|_| !name.contains('/'))
        })
    };
    node.guid.to_string() == name
        || node.name(id) == name
        || node.leaf.as_ref().is_some_and(is_path)
}

impl Pool {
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

    pub fn vdev_name(&self, vdev: VdevId) -> String {
        self.store.tree().top(vdev).map_or_else(|_| format!("vdev {vdev}"), |top| top.name())
    }

    /// Stops new leases on a vdev at once, or lets them start again once that is committed.
    pub fn set_allocating(&mut self, id: VdevId, is_allocating: bool) -> Result<()> {
        self.edit_tree(|root| {
            let config = &mut root.children[id.0 as usize].config;
            config.remove(ConfigKey::NonAllocating);
            if !is_allocating {
                config.set(ConfigKey::NonAllocating, 1u64);
            }
            Ok(())
        })
    }

    pub async fn remove_log(&mut self, hooks: &mut impl Hooks, id: VdevId) -> Result<()> {
        self.check_logs_are_replayed().await?;
        self.set_allocating(id, false)?;
        self.reset_logs(hooks).await?;
        self.leave_hole(hooks, id).await
    }

    /// Takes a vdev that holds no block out of the pool.
    pub async fn leave_hole(&mut self, hooks: &mut impl Hooks, id: VdevId) -> Result<()> {
        let tree = self.store.tree();
        let top: &Top = tree.top(id)?;
        self.commit_with(hooks, async |pool, _, _| {
            pool.map_writer.free_vdev(&mut pool.dsl.mos, top).await?;
            pool.clones.forget(&mut pool.dsl.mos, id).await?;
            if matches!(top.class(), Class::Special | Class::Dedup) {
                pool.dsl.mos.decrement(Feature::AllocationClasses).await?;
            }
            if top.node.kind == Kind::Draid {
                pool.dsl.mos.decrement(Feature::Draid).await?;
                pool.spares.forget_distributed(top.node.guid);
            }
            let mut hole = Node::new(Kind::Hole, Vec::new());
            for name in [
                ConfigKey::WholeDisk,
                ConfigKey::MetaslabArray,
                ConfigKey::MetaslabShift,
                ConfigKey::Ashift,
                ConfigKey::Asize,
                ConfigKey::IsLog,
            ] {
                hole.config.set(name, 0u64);
            }
            hole.config.set(ConfigKey::IsHole, 1u64);
            pool.edit_tree(|root| Ok(std::mem::replace(&mut root.children[id.0 as usize], hole)))
        })
        .await?;
        for (node, leaf) in top.node.leaves() {
            if node.number(ConfigKey::IsSpare) != 0 {
                self.spares.take_back(node).await;
            } else {
                labels::erase(leaf).await;
            }
        }
        Ok(())
    }

    /// Closes a member's disk. Unflushed writes to it count as lost.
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
            // It misses all repairs from now on, so a running resilver must not clear its DTL.
            closed.state.disqualify(open);
        }
        Ok(())
    }

    /// Replaces a member's leaf, also in the committed tree, which would otherwise keep the old
    /// handle open.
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
