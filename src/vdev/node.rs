//! A vdev as the config describes it. Keys that we do not know pass through.

use std::sync::Arc;

use super::{Class, Condition, Health, Leaf, Mapping, Reflow};
use crate::disk::DiskInfo;
use crate::error::{Error, Result, damaged};
use crate::format::key::{ConfigKey, EXTERNAL_FAULT};
use crate::format::nvlist::NvList;
use crate::format::{Guid, ObjectId, draid, label};
use crate::runtime;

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
    Draid,
    DistributedSpare,
}

const KINDS: [(Kind, &str); 12] = [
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
    (Kind::Draid, "draid"),
    (Kind::DistributedSpare, "dspare"),
];

impl Kind {
    pub fn name(self) -> &'static str {
        KINDS[self as usize].1
    }

    pub fn has_parity(self) -> bool {
        matches!(self, Self::Raidz | Self::Draid)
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
    /// For a top-level vdev. Any class but log is stored in the vdev's ZAP.
    pub class: Class,
    /// For an indirect vdev, once loaded.
    pub mapping: Option<Arc<Mapping>>,
    /// For a raidz, from the attach of a member until just after its expansion has ended.
    pub reflow: Option<Arc<Reflow>>,
    /// Shared by the copies of a raidz until it is widened, so that the reflow can outwait them.
    pub era: Arc<()>,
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
            reflow: None,
            era: Arc::default(),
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
            if self.config.string(ConfigKey::Path) != Some(&leaf.path) {
                // These keys describe the old location, and OpenZFS would use them to find the
                // disk.
                for stale in [
                    ConfigKey::Devid,
                    ConfigKey::PhysPath,
                    ConfigKey::VdevEncSysfsPath,
                    ConfigKey::WholeDisk,
                ] {
                    self.config.remove(stale);
                }
                self.config.set(ConfigKey::Path, &*leaf.path);
            }
            if self.kind == Kind::Disk && !self.config.has(ConfigKey::WholeDisk) {
                self.config.set(ConfigKey::WholeDisk, 0u64);
            }
        }
        self.leaf = Some(leaf);
    }

    /// Decoded leaves have no open disks.
    pub fn decode(list: &NvList) -> Result<Self> {
        Self::decode_at(list, 0)
    }

    fn decode_at(list: &NvList, depth: usize) -> Result<Self> {
        let name = list.need_string(ConfigKey::Type)?;
        let Some(&(kind, _)) = KINDS.iter().find(|(_, known)| *known == name) else {
            return Err(Error::Unsupported(format!("a vdev of type '{name}'")));
        };
        let children = list.list_array(ConfigKey::Children).unwrap_or_default();
        let is_interior = kind.has_parity()
            || matches!(kind, Kind::Root | Kind::Mirror | Kind::Replacing | Kind::Spare);
        if depth > MAX_DEPTH || is_interior == children.is_empty() {
            damaged!("a vdev of type '{name}' at depth {depth} has {} children", children.len());
        }
        let children = children
            .iter()
            .map(|child| Self::decode_at(child, depth + 1))
            .collect::<Result<_>>()?;
        let spare_id = (kind == Kind::DistributedSpare).then(|| list.need_u64(ConfigKey::SpareId));
        let spare_id = spare_id.transpose()?.map(|id| u8::try_from(id).unwrap_or(u8::MAX));
        let leaf = matches!(kind, Kind::Disk | Kind::File | Kind::DistributedSpare).then(|| {
            let path = list.string(ConfigKey::Path).unwrap_or("unknown");
            let leaf = Leaf { spare_id, ..Leaf::new(path, None) };
            let is_set = |name| list.u64(name).is_some_and(|value| value != 0);
            // A fault persists across an import only if an administrator set it.
            if is_set(ConfigKey::Faulted)
                && list.string(ConfigKey::AuxState) == Some(EXTERNAL_FAULT)
            {
                leaf.state.set_condition(Condition::Faulted);
            } else if is_set(ConfigKey::Offline) {
                leaf.state.set_condition(Condition::Offline);
            }
            leaf
        });
        let mut config = list.clone();
        for known in [ConfigKey::Type, ConfigKey::Id, ConfigKey::Guid, ConfigKey::Children] {
            config.remove(known);
        }
        let class = if list.u64(ConfigKey::IsLog) == Some(1) { Class::Log } else { Class::Normal };
        Ok(Self {
            kind,
            guid: Guid(list.need_u64(ConfigKey::Guid)?),
            config,
            children,
            leaf,
            class,
            mapping: None,
            reflow: (kind == Kind::Raidz && list.has(ConfigKey::RaidzExpanding)).then(Arc::default),
            era: Arc::default(),
        })
    }

    /// `id` is its position under its parent. Labels do not name the vdevs' ZAPs.
    pub fn encode(&self, id: usize, for_label: bool) -> NvList {
        let mut list = NvList::new()
            .with(ConfigKey::Type, self.kind.name())
            .with(ConfigKey::Id, id as u64)
            .with(ConfigKey::Guid, self.guid.0);
        for (name, value) in self.config.iter() {
            if !(for_label
                && [ConfigKey::LeafZap.as_ref(), ConfigKey::TopZap.as_ref()].contains(&name))
            {
                list.set(name, value.clone());
            }
        }
        if !self.children.is_empty() {
            let children =
                self.children.iter().enumerate().map(|(id, child)| child.encode(id, for_label));
            list.set(ConfigKey::Children, children.collect::<Vec<_>>());
        }
        list
    }

    pub fn number(&self, name: ConfigKey) -> u64 {
        self.config.u64(name).unwrap_or(0)
    }

    pub fn object(&self, name: ConfigKey) -> Option<ObjectId> {
        ObjectId(self.number(name)).some()
    }

    /// The ZAP that has its vdev properties.
    pub fn property_zap(&self) -> Option<ObjectId> {
        let keys = [ConfigKey::RootZap, ConfigKey::TopZap, ConfigKey::LeafZap];
        keys.into_iter().find_map(|key| self.object(key))
    }

    pub fn parity(&self) -> usize {
        self.config.u64(ConfigKey::Parity).unwrap_or(1) as usize
    }

    /// Whether the stored config has this member as out of use.
    pub fn is_marked_out(&self) -> bool {
        let marks =
            [ConfigKey::NotPresent, ConfigKey::Removed, ConfigKey::Offline, ConfigKey::Faulted];
        marks.iter().any(|&mark| self.number(mark) != 0)
    }

    pub fn is_expanding(&self) -> bool {
        self.reflow.is_some() && self.config.has(ConfigKey::RaidzExpanding)
    }

    /// How many members' space a disk, mirror or raidz adds up. A new member counts once the
    /// expansion has ended.
    fn sharers(&self) -> u64 {
        let count = self.children.len().saturating_sub(self.is_expanding().into());
        if self.kind == Kind::Raidz { count.max(1) as u64 } else { 1 }
    }

    fn valid_draid(&self) -> Option<draid::Geometry> {
        (self.kind == Kind::Draid).then(|| self.draid_geometry()).filter(|it| it.is_valid())
    }

    /// The size of this top-level vdev, if each member had `bytes` between its labels.
    pub fn size_on(&self, bytes: u64) -> u64 {
        self.valid_draid().map_or(bytes * self.sharers(), |geometry| geometry.size_on(bytes))
    }

    /// The bytes that a member of this top-level vdev needs for the metaslabs.
    pub fn least_member_size(&self) -> u64 {
        let shift = self.number(ConfigKey::MetaslabShift).min(63);
        let used = self.number(ConfigKey::Asize).min(1 << 62) >> shift << shift;
        self.valid_draid().map_or(used.div_ceil(self.sharers()), |it| it.least_child_size(used))
    }

    /// Why a disk cannot be a member of this top-level vdev. It needs room for the metaslabs only.
    pub fn misfit(&self, disk: &DiskInfo) -> Option<&'static str> {
        if label::usable_size(disk.size) < self.least_member_size() {
            return Some("has become too small for its vdev");
        }
        (u64::from(disk.logical_sector) > 1 << self.number(ConfigKey::Ashift).clamp(9, 16))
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
            (None, Kind::Draid) => {
                let draid::Geometry { parity, data, children, spares, .. } = self.draid_geometry();
                format!("draid{parity}:{data}d:{children}c:{spares}s-{id}")
            }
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
            Kind::Raidz | Kind::Draid => lost > self.parity(),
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
