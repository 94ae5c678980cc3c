//! Putting a member into a tree, and taking one out.
//!
//! Invariant: the keys in `TOP_KEYS` always move to whichever node is at the top level.

use std::sync::Arc;

use super::{Kind, Node, Reflow};
use crate::format::Guid;
use crate::format::key::ConfigKey;
use crate::format::nvlist::Value;

/// The keys that describe a top-level vdev, and not the node that it happens to be.
const TOP_KEYS: [ConfigKey; 11] = [
    ConfigKey::MetaslabArray,
    ConfigKey::MetaslabShift,
    ConfigKey::Ashift,
    ConfigKey::Asize,
    ConfigKey::IsLog,
    ConfigKey::NonAllocating,
    ConfigKey::Removing,
    ConfigKey::TopZap,
    ConfigKey::IndirectObject,
    ConfigKey::IndirectBirths,
    ConfigKey::PreviousIndirect,
];

impl Node {
    pub fn parent_of(&self, guid: Guid) -> Option<&Node> {
        let is_parent = |node: &&Node| node.children.iter().any(|child| child.guid == guid);
        self.descendants().into_iter().find(is_parent)
    }

    /// Changes only what a member is called.
    pub fn rename(&mut self, path: &str) {
        self.config.set(ConfigKey::Path, path);
        self.config.remove(ConfigKey::Devid);
        self.leaf.iter_mut().for_each(|leaf| leaf.path = path.into());
    }

    fn hand_over(&mut self, successor: &mut Node) {
        for name in TOP_KEYS {
            self.config
                .remove(name)
                .into_iter()
                .for_each(|value| successor.config.set(name, value));
        }
        (successor.class, successor.mapping) =
            (std::mem::take(&mut self.class), self.mapping.take());
    }

    /// Puts `new` beside a node, under a parent of the kind `group`, which is made if need be.
    pub fn graft(&mut self, beside: Guid, new: Node, group: Kind) {
        let parent = self.parent_of(beside).map(|parent| parent.guid);
        let Some(parent) = parent.and_then(|guid| self.find_mut(guid)) else { return };
        if parent.kind == group {
            return parent.children.push(new);
        }
        let is_top = parent.kind == Kind::Root;
        let Some(place) = parent.find_mut(beside) else { return };
        let mut old = std::mem::replace(place, Node::new(group, Vec::new()));
        if is_top {
            old.hand_over(place);
        }
        old.config
            .u64(ConfigKey::CreateTxg)
            .into_iter()
            .for_each(|txg| place.config.set(ConfigKey::CreateTxg, txg));
        place.children = vec![old, new];
    }

    /// Gives a raidz another child, which starts its expansion.
    pub fn widen(&mut self, new: Node) {
        self.children.push(new);
        self.config.set(ConfigKey::RaidzExpanding, Value::Flag);
        self.reflow = Some(Arc::new(Reflow::after(&std::mem::take(&mut self.era))));
    }

    /// Takes a node from its parent. A last child takes the parent's place.
    pub fn prune(&mut self, guid: Guid) {
        let Some(parent) = self.parent_of(guid).map(|parent| parent.guid) else { return };
        let is_top = self.children.iter().any(|top| top.guid == parent);
        let Some(parent) = self.find_mut(parent) else { return };
        parent.children.retain(|child| child.guid != guid);
        if parent.children.len() != 1 {
            return;
        }
        let mut last = parent.children.remove(0);
        if parent.kind == Kind::Spare {
            last.config.remove(ConfigKey::Unspare);
        }
        if is_top {
            parent.hand_over(&mut last);
            // Keep the top-level guid. Otherwise the labels of a member that was detached while
            // absent would seem to describe a second vdev.
            last.guid = parent.guid;
        }
        *parent = last;
    }
}
