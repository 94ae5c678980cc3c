//! Putting a member into a tree, and taking one out.
//!
//! Invariant: whichever node stands at the top level has the vdev's own keys.

use super::{Kind, Node, key};
use crate::format::Guid;

/// The keys that describe a top-level vdev, and not the node that it happens to be.
const TOP_KEYS: [&str; 11] = [
    key::METASLAB_ARRAY,
    key::METASLAB_SHIFT,
    key::ASHIFT,
    key::ASIZE,
    key::IS_LOG,
    key::NON_ALLOCATING,
    key::REMOVING,
    key::TOP_ZAP,
    key::INDIRECT_OBJECT,
    key::INDIRECT_BIRTHS,
    key::PREVIOUS_INDIRECT,
];

impl Node {
    pub fn parent_of(&self, guid: Guid) -> Option<&Node> {
        let is_parent = |node: &&Node| node.children.iter().any(|child| child.guid == guid);
        self.descendants().into_iter().find(is_parent)
    }

    /// Changes only what a member is called.
    pub fn rename(&mut self, path: &str) {
        self.config.set(key::PATH, path);
        self.config.remove("devid");
        self.leaf.iter_mut().for_each(|leaf| leaf.path = path.into());
    }

    fn hand_over(&mut self, heir: &mut Node) {
        for name in TOP_KEYS {
            self.config.remove(name).into_iter().for_each(|value| heir.config.set(name, value));
        }
        (heir.class, heir.mapping) = (std::mem::take(&mut self.class), self.mapping.take());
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
            .u64(key::CREATE_TXG)
            .into_iter()
            .for_each(|txg| place.config.set(key::CREATE_TXG, txg));
        place.children = vec![old, new];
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
            last.config.remove(key::UNSPARE);
        }
        if is_top {
            parent.hand_over(&mut last);
            // Otherwise the labels of a member that left while it was away would pass for a second vdev.
            last.guid = parent.guid;
        }
        *parent = last;
    }
}
