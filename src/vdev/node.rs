//! A vdev as the config describes it. Keys that we do not know pass through.

use std::sync::Arc;

use super::{Class, Condition, Health, Leaf, Mapping};
use crate::disk::DiskInfo;
use crate::error::{Error, Result, damaged};
use crate::format::nvlist::NvList;
use crate::format::{Guid, ObjectId, label};
use crate::runtime;

/// The config's keys.
pub mod key {
    pub const ASHIFT: &str = "ashift";
    pub const ASIZE: &str = "asize";
    pub const AUX_STATE: &str = "aux_state";
    pub const CHILDREN: &str = "children";
    pub const CREATE_TXG: &str = "create_txg";
    pub const DEGRADED: &str = "degraded";
    pub const DTL: &str = "DTL";
    /// The value of [`AUX_STATE`] for a fault that an administrator asked for.
    pub const EXTERNAL: &str = "external";
    pub const FAULTED: &str = "faulted";
    pub const GUID: &str = "guid";
    pub const ID: &str = "id";
    pub const INDIRECT_BIRTHS: &str = "com.delphix:indirect_births";
    pub const INDIRECT_OBJECT: &str = "com.delphix:indirect_object";
    pub const IS_LOG: &str = "is_log";
    pub const IS_SPARE: &str = "is_spare";
    pub const LEAF_ZAP: &str = "com.delphix:vdev_zap_leaf";
    pub const METASLAB_ARRAY: &str = "metaslab_array";
    pub const METASLAB_SHIFT: &str = "metaslab_shift";
    pub const NON_ALLOCATING: &str = "non_allocating";
    pub const NOT_PRESENT: &str = "not_present";
    pub const OFFLINE: &str = "offline";
    pub const PARITY: &str = "nparity";
    pub const PATH: &str = "path";
    pub const PREVIOUS_INDIRECT: &str = "com.delphix:prev_indirect_vdev";
    pub const REBUILD_TXG: &str = "rebuild_txg";
    pub const REMOVED: &str = "removed";
    pub const REMOVING: &str = "removing";
    pub const RESILVER_DEFER: &str = "com.datto:resilver_defer";
    pub const RESILVER_TXG: &str = "resilver_txg";
    pub const ROOT_ZAP: &str = "com.klarasystems:vdev_zap_root";
    pub const TOP_ZAP: &str = "com.delphix:vdev_zap_top";
    pub const TYPE: &str = "type";
    /// On the child of a `spare` vdev that stays, once it is whole.
    pub const UNSPARE: &str = "unspare";
    pub const WHOLE_DISK: &str = "whole_disk";
}

/// Root, top-level, spare, replacing, leaf, with room to spare.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Root,
    Disk,
    File,
    Mirror,
    Replacing,
    Spare,
    Raidz,
    Indirect,
    Hole,
    /// Stands in for a top-level vdev of which no label was found.
    Missing,
}

const KINDS: [(Kind, &str); 10] = [
    (Kind::Root, "root"),
    (Kind::Disk, "disk"),
    (Kind::File, "file"),
    (Kind::Mirror, "mirror"),
    (Kind::Replacing, "replacing"),
    (Kind::Spare, "spare"),
    (Kind::Raidz, "raidz"),
    (Kind::Indirect, "indirect"),
    (Kind::Hole, "hole"),
    (Kind::Missing, "missing"),
];

impl Kind {
    pub fn name(self) -> &'static str {
        KINDS[self as usize].1
    }
}

#[derive(Clone)]
pub struct Node {
    pub kind: Kind,
    pub guid: Guid,
    /// Every pair but the type, id, guid and children.
    pub config: NvList,
    pub children: Vec<Node>,
    pub leaf: Option<Leaf>,
    /// Of a top-level vdev. All but the log class are stored in its ZAP.
    pub class: Class,
    /// Of an indirect vdev, once loaded.
    pub mapping: Option<Arc<Mapping>>,
}

impl Node {
    pub fn new(kind: Kind, children: Vec<Node>) -> Self {
        let guid =
            Guid(if matches!(kind, Kind::Hole | Kind::Missing) { 0 } else { runtime::random() });
        Self {
            kind,
            guid,
            config: NvList::new(),
            children,
            leaf: None,
            class: Class::Normal,
            mapping: None,
        }
    }

    /// A new member.
    pub fn of_leaf(leaf: Leaf) -> Self {
        let mut node = Self::new(Kind::File, Vec::new());
        node.set_leaf(leaf);
        node
    }

    /// Records where and what the member is now.
    pub fn set_leaf(&mut self, leaf: Leaf) {
        if let Some(disk) = &leaf.disk {
            self.kind = if disk.info().is_block_device { Kind::Disk } else { Kind::File };
            if self.config.string(key::PATH) != Some(&leaf.path) {
                // They described the old place, and OpenZFS would go by them.
                for stale in ["devid", "phys_path", "vdev_enc_sysfs_path", key::WHOLE_DISK] {
                    self.config.remove(stale);
                }
                self.config.set(key::PATH, &*leaf.path);
            }
            if self.kind == Kind::Disk && !self.config.has(key::WHOLE_DISK) {
                self.config.set(key::WHOLE_DISK, 0u64);
            }
        }
        self.leaf = Some(leaf);
    }

    /// Leaves come back without disks.
    pub fn decode(list: &NvList) -> Result<Self> {
        Self::decode_at(list, 0)
    }

    fn decode_at(list: &NvList, depth: usize) -> Result<Self> {
        let name = list.need_string(key::TYPE)?;
        let Some(&(kind, _)) = KINDS.iter().find(|(_, known)| *known == name) else {
            return Err(Error::Unsupported(format!("a vdev of type '{name}'")));
        };
        if list.has("raidz_expand_txgs") || list.has("raidz_expanding") {
            return Err(Error::Unsupported("an expanded raidz (feature raidz_expansion)".into()));
        }
        let children = list.list_array(key::CHILDREN).unwrap_or_default();
        let is_interior =
            matches!(kind, Kind::Root | Kind::Mirror | Kind::Replacing | Kind::Spare | Kind::Raidz);
        if depth > MAX_DEPTH || is_interior == children.is_empty() {
            damaged!("a vdev of type '{name}' at depth {depth} has {} children", children.len());
        }
        let children = children
            .iter()
            .map(|child| Self::decode_at(child, depth + 1))
            .collect::<Result<_>>()?;
        let leaf = matches!(kind, Kind::Disk | Kind::File).then(|| {
            let leaf = Leaf::new(list.string(key::PATH).unwrap_or("unknown"), None);
            let is_set = |name| list.u64(name).is_some_and(|value| value != 0);
            // A fault lasts over an import only if an administrator asked for it.
            if is_set(key::FAULTED) && list.string(key::AUX_STATE) == Some(key::EXTERNAL) {
                leaf.state.set_condition(Condition::Faulted);
            } else if is_set(key::OFFLINE) {
                leaf.state.set_condition(Condition::Offline);
            }
            leaf
        });
        let mut config = list.clone();
        for known in [key::TYPE, key::ID, key::GUID, key::CHILDREN] {
            config.remove(known);
        }
        let class = if list.u64(key::IS_LOG) == Some(1) { Class::Log } else { Class::Normal };
        Ok(Self {
            kind,
            guid: Guid(list.need_u64(key::GUID)?),
            config,
            children,
            leaf,
            class,
            mapping: None,
        })
    }

    /// `id` is its position under its parent. Labels do not name the vdevs' ZAPs.
    pub fn encode(&self, id: usize, for_label: bool) -> NvList {
        let mut list = NvList::new()
            .with(key::TYPE, self.kind.name())
            .with(key::ID, id as u64)
            .with(key::GUID, self.guid.0);
        for (name, value) in self.config.iter() {
            if !(for_label && [key::LEAF_ZAP, key::TOP_ZAP].contains(&name)) {
                list.set(name, value.clone());
            }
        }
        if !self.children.is_empty() {
            let children =
                self.children.iter().enumerate().map(|(id, child)| child.encode(id, for_label));
            list.set(key::CHILDREN, children.collect::<Vec<_>>());
        }
        list
    }

    pub fn number(&self, name: &str) -> u64 {
        self.config.u64(name).unwrap_or(0)
    }

    pub fn object(&self, name: &str) -> Option<ObjectId> {
        ObjectId(self.number(name)).some()
    }

    pub fn parity(&self) -> usize {
        self.config.u64(key::PARITY).unwrap_or(1) as usize
    }

    /// Whether the stored config has this member as out of use.
    pub fn is_marked_out(&self) -> bool {
        let marks = [key::NOT_PRESENT, key::REMOVED, key::OFFLINE, key::FAULTED];
        marks.iter().any(|mark| self.number(mark) != 0)
    }

    /// Why a disk cannot be a member of this top-level vdev. It needs room for the metaslabs only.
    pub fn misfit(&self, disk: &DiskInfo) -> Option<&'static str> {
        let columns = if self.kind == Kind::Raidz { self.children.len().max(1) as u64 } else { 1 };
        let shift = self.number(key::METASLAB_SHIFT).min(63);
        if label::usable_size(disk.size)
            < (self.number(key::ASIZE) >> shift << shift).div_ceil(columns)
        {
            return Some("has become too small for its vdev");
        }
        (u64::from(disk.logical_sector) > 1 << self.number(key::ASHIFT).clamp(9, 16))
            .then_some("has larger sectors than its vdev's ashift allows")
    }

    /// A copy that keeps no disk open.
    pub fn without_disks(&self) -> Self {
        let mut copy = self.clone();
        copy.visit_mut(&mut |node| node.leaf.iter_mut().for_each(|leaf| leaf.disk = None));
        copy
    }

    /// Itself and all below it, parents first.
    pub fn descendants(&self) -> Vec<&Node> {
        std::iter::once(self).chain(self.children.iter().flat_map(Node::descendants)).collect()
    }

    pub fn leaves(&self) -> impl Iterator<Item = (&Node, &Leaf)> {
        self.descendants().into_iter().filter_map(|node| Some((node, node.leaf.as_ref()?)))
    }

    pub fn visit_mut(&mut self, visit: &mut impl FnMut(&mut Node)) {
        visit(self);
        self.children.iter_mut().for_each(|child| child.visit_mut(visit));
    }

    pub fn find_mut(&mut self, guid: Guid) -> Option<&mut Node> {
        if self.guid == guid {
            return Some(self);
        }
        self.children.iter_mut().find_map(|child| child.find_mut(guid))
    }

    /// As `zpool status` names it, at position `id`.
    pub fn name(&self, id: usize) -> String {
        match (&self.leaf, self.kind) {
            (Some(leaf), _) => leaf.path.to_string(),
            (None, Kind::Raidz) => format!("raidz{}-{id}", self.parity()),
            (None, kind) => format!("{}-{id}", kind.name()),
        }
    }

    pub fn health(&self) -> Health {
        if let Some(leaf) = &self.leaf {
            return leaf.health();
        }
        let healths: Vec<_> = self.children.iter().map(Node::health).collect();
        let is_lost = |health: &Health| !matches!(health, Health::Online | Health::Degraded);
        let lost = healths.iter().filter(|health| is_lost(health)).count();
        let is_dead = match self.kind {
            Kind::Missing => true,
            Kind::Indirect | Kind::Hole => false,
            Kind::Raidz => lost > self.parity(),
            Kind::Root => self
                .children
                .iter()
                .zip(&healths)
                .any(|(top, health)| top.class != Class::Log && is_lost(health)),
            _ => lost == healths.len(),
        };
        if is_dead {
            Health::Unavailable
        } else if healths.iter().all(|&health| health == Health::Online) {
            Health::Online
        } else {
            Health::Degraded
        }
    }
}
