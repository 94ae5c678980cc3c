//! The pool's config, and the MOS objects that belong to its vdevs.

use std::collections::BTreeSet;

use super::Pool;
use crate::disk::Host;
use crate::error::{Context, Result};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::nvlist::{NvList, Value};
use crate::format::object_type::ObjectType;
use crate::format::pool_state::PoolState;
use crate::format::space_map::Action;
use crate::format::uberblock::{FEATURES_VERSION, Uberblock};
use crate::format::{Guid, ObjectId, Txg};
use crate::object::zap::{self, NO_BONUS, hex};
use crate::object::{DIRECTORY, Mos, Objects, Writer, space_map};
use crate::vdev::label_set::txg_of;
use crate::vdev::{Class, Kind, Node, Tree};

const BIASES: [(Class, &str); 3] =
    [(Class::Log, "log"), (Class::Special, "special"), (Class::Dedup, "dedup")];

#[derive(Clone)]
pub struct Config {
    /// The config without its vdev tree.
    pub list: NvList,
    pub is_dirty: bool,
    /// The MOS has a newer config than the labels.
    is_label_due: bool,
    /// The DTL objects that the stored config names.
    dtls: BTreeSet<ObjectId>,
}

fn objects_named(root: &Node, names: &[ConfigKey]) -> BTreeSet<ObjectId> {
    root.descendants()
        .into_iter()
        .flat_map(|node| names.iter().filter_map(|&name| node.object(name)))
        .collect()
}

impl Config {
    pub fn new(name: &str, root: &Node) -> Self {
        let list = NvList::new()
            .with(ConfigKey::Version, FEATURES_VERSION)
            .with(ConfigKey::Name, name)
            .with(ConfigKey::State, 0u64)
            .with(ConfigKey::Txg, 0u64);
        Self {
            is_dirty: true,
            ..Self::stored(
                list.with(ConfigKey::PoolGuid, root.guid.0).with(ConfigKey::Errata, 0u64),
                root,
            )
        }
    }

    pub fn stored(mut list: NvList, root: &Node) -> Self {
        list.remove(ConfigKey::VdevTree);
        Self {
            list,
            is_dirty: false,
            is_label_due: false,
            dtls: objects_named(root, &[ConfigKey::Dtl]),
        }
    }

    pub fn name(&self) -> &str {
        self.list.string(ConfigKey::Name).unwrap_or_default()
    }

    pub fn guid(&self) -> Guid {
        Guid(self.list.u64(ConfigKey::PoolGuid).unwrap_or(0))
    }

    pub fn set(&mut self, name: ConfigKey, value: impl Into<Value>) {
        self.list.set(name, value);
        self.is_dirty = true;
    }

    pub fn set_state(&mut self, state: PoolState) {
        self.set(ConfigKey::State, u64::from(state));
    }

    /// Marks the pool as in use on this machine.
    pub fn mark_in_use(&mut self, host: &dyn Host) {
        self.set_state(PoolState::Active);
        self.list.remove(ConfigKey::Hostid);
        if host.host_id() != 0 {
            self.set(ConfigKey::Hostid, host.host_id());
        }
        self.set(ConfigKey::Hostname, host.host_name());
    }

    /// Adds the host id if the config has none: the host may have been given one since the import.
    pub fn add_host_id(&mut self, host: &dyn Host) {
        let id = host.host_id();
        if id != 0 && !self.list.has(ConfigKey::Hostid) {
            self.set(ConfigKey::Hostid, id);
        }
    }

    /// The pool's part of a label, if the labels are out of date.
    pub fn take_label(&mut self) -> Option<NvList> {
        let mut label = std::mem::take(&mut self.is_label_due).then(|| self.list.clone())?;
        label.remove(ConfigKey::HasPerVdevZaps);
        Some(label)
    }
}

/// Reads what the MOS knows of the vdevs: their classes and their DTLs.
pub async fn load_vdevs(mos: &Mos, root: &mut Node) -> Result<()> {
    for top in &mut root.children {
        if let Some(zap) = top.object(ConfigKey::TopZap).filter(|_| top.class == Class::Normal) {
            let bias =
                mos.get(zap, VdevZapKey::AllocationBias).await?.and_then(|value| value.as_string());
            top.class = BIASES[1..]
                .iter()
                .find(|(_, name)| Some(*name) == bias.as_deref())
                .map_or(Class::Normal, |&(class, _)| class);
        }
    }
    for (node, leaf) in root.leaves() {
        if let Some(dtl) = node.object(ConfigKey::Dtl) {
            let stored =
                space_map::replay(&mos.store, &*mos.dnode(dtl).await?, 0, 0..u64::MAX).await;
            let stored = stored.at(|| format!("the dirty-time log of {}", leaf.path))?;
            leaf.state.edit_missing(|missing| missing.extend(stored.iter()));
        }
        leaf.state.take_dirty();
    }
    Ok(())
}

async fn create_vdev_zap(mos: &mut Mos, node: &mut Node, name: ConfigKey) -> Result<ObjectId> {
    let zap = mos.create_zap(ObjectType::ZAP_METADATA).await?;
    node.config.set(name, zap.0);
    Ok(zap)
}

/// Gives each vdev the objects that it lacks, and frees the ZAPs of those that have gone.
async fn sync_vdev_objects(mos: &mut Mos, root: &mut Node) -> Result<()> {
    if root.object(ConfigKey::RootZap).is_none() && mos.features.is_enabled(Feature::VdevZapsV2) {
        create_vdev_zap(mos, root, ConfigKey::RootZap).await?;
        if !mos.features.is_active(Feature::VdevZapsV2) {
            mos.increment(Feature::VdevZapsV2).await?;
        }
    }
    for top in
        root.children.iter_mut().filter(|top| !matches!(top.kind, Kind::Hole | Kind::Indirect))
    {
        if top.object(ConfigKey::MetaslabArray).is_none() {
            top.config.set(
                ConfigKey::MetaslabArray,
                mos.create(ObjectType::OBJECT_ARRAY, 512, NO_BONUS).await?.0,
            );
        }
        if top.object(ConfigKey::TopZap).is_none() {
            let zap = create_vdev_zap(mos, top, ConfigKey::TopZap).await?;
            if top.kind == Kind::Draid {
                mos.increment(Feature::Draid).await?;
            }
            if let Some((class, name)) = BIASES.into_iter().find(|(class, _)| *class == top.class) {
                mos.set(zap, VdevZapKey::AllocationBias, zap::Value::string(name)).await?;
                if class != Class::Log {
                    mos.increment(Feature::AllocationClasses).await?;
                }
            }
        }
        let bare: Vec<_> = top
            .leaves()
            .filter(|(node, _)| node.object(ConfigKey::LeafZap).is_none())
            .map(|(node, _)| node.guid)
            .collect();
        for guid in bare {
            if let Some(node) = top.find_mut(guid) {
                create_vdev_zap(mos, node, ConfigKey::LeafZap).await?;
            }
        }
    }
    let map = mos.directory_zap(DirectoryKey::VdevZapMap, ObjectType::ZAP_METADATA).await?;
    let listed: BTreeSet<_> = mos.words_by_number(map).await?.into_values().map(ObjectId).collect();
    let used = objects_named(root, &[ConfigKey::RootZap, ConfigKey::TopZap, ConfigKey::LeafZap]);
    for &zap in listed.difference(&used) {
        mos.unset(map, hex(zap.0)).await?;
        mos.free(zap).await?;
    }
    for &zap in used.difference(&listed) {
        mos.set_word(map, hex(zap.0), zap.0).await?;
    }
    Ok(())
}

/// The last txg that an uberblock's metadata includes. After a rewind to a checkpoint, the
/// uberblock's own txg is later.
pub fn last_txg(uberblock: &Uberblock) -> Txg {
    if uberblock.checkpoint_txg == Txg(0) { uberblock.txg } else { uberblock.checkpoint_txg }
}

impl Pool {
    /// Adds to the DTL of each member that is out of use every txg that this commit makes durable
    /// or skips, including those recovered from an earlier server's journal or log. The config also
    /// marks the member as absent, so that a later import knows that it lacks the log blocks
    /// written next.
    fn note_absences(&mut self, txg: Txg) -> Result<()> {
        let first = (last_txg(&self.uberblock) + 1).max(Txg::INITIAL).min(txg);
        for (node, leaf) in self.store.tree().root.leaves() {
            let is_out = !leaf.is_working();
            if is_out {
                leaf.state.lose(first..=txg);
            }
            if is_out != node.is_marked_out() {
                self.edit_tree(|root| {
                    let Some(node) = root.find_mut(node.guid) else { return Ok(()) };
                    for mark in [
                        ConfigKey::NotPresent,
                        ConfigKey::Removed,
                        ConfigKey::Offline,
                        ConfigKey::Faulted,
                    ] {
                        node.config.remove(mark);
                    }
                    if is_out {
                        node.config.set(ConfigKey::NotPresent, 1u64);
                    }
                    Ok(())
                })?;
            }
            // Only labels show that a commit has ended. Without them, this one could pass for
            // interrupted beside a member that missed it and was then used alone.
            if !leaf.are_losses_committed() && txg_of(&self.config.list) < txg {
                self.config.is_dirty = true;
            }
            leaf.prepare_losses(is_out);
        }
        Ok(())
    }

    async fn store_dtls(&mut self) -> Result<()> {
        for (node, leaf) in
            self.store.tree().root.leaves().filter(|(_, leaf)| leaf.state.take_dirty())
        {
            let missing = leaf.state.missing();
            let dtl = match node.object(ConfigKey::Dtl) {
                Some(dtl) => dtl,
                None if missing.is_empty() => continue,
                None => {
                    let dtl = space_map::create(&mut self.dsl.mos).await?;
                    self.edit_tree(|root| {
                        Ok(root
                            .find_mut(node.guid)
                            .map(|node| node.config.set(ConfigKey::Dtl, dtl.0)))
                    })?;
                    dtl
                }
            };
            space_map::clear(&mut self.dsl.mos, dtl).await?;
            let entries =
                space_map::entries(missing.iter().map(|txgs| (Action::Allocate, txgs)), 0);
            space_map::append(&mut self.dsl.mos, dtl, 0, entries).await?;
        }
        Ok(())
    }

    /// Puts the DTLs and the config into the MOS, if they have changed.
    pub async fn store_config(&mut self, writer: &mut Writer) -> Result<()> {
        self.note_absences(writer.txg)?;
        self.store_dtls().await?;
        let (mos, config) = (&mut self.dsl.mos, &mut self.config);
        let for_read = |mos: &Mos| {
            mos.features
                .active()
                .filter(|feature| feature.is_in_label())
                .map(Feature::guid)
                .collect::<BTreeSet<_>>()
        };
        let listed: BTreeSet<_> = config
            .list
            .list(ConfigKey::FeaturesForRead)
            .into_iter()
            .flat_map(NvList::iter)
            .map(|(name, _)| name)
            .collect();
        if !config.is_dirty && listed == for_read(mos) {
            return Ok(());
        }
        let mut root = self.store.tree().root.clone();
        sync_vdev_objects(mos, &mut root).await?;
        let dtls = objects_named(&root, &[ConfigKey::Dtl]);
        for &gone in config.dtls.difference(&dtls) {
            space_map::free(mos, gone).await?;
        }
        let holes: Vec<u64> = root
            .children
            .iter()
            .zip(0..)
            .filter(|(top, _)| top.kind == Kind::Hole)
            .map(|(_, id)| id)
            .collect();
        if !holes.is_empty() {
            config.set(ConfigKey::HoleArray, holes);
        }
        config.set(ConfigKey::Txg, writer.txg.0);
        config.set(ConfigKey::HasPerVdevZaps, Value::Flag);
        config.set(ConfigKey::VdevChildren, root.children.len() as u64);
        config.set(
            ConfigKey::FeaturesForRead,
            for_read(mos)
                .into_iter()
                .fold(NvList::new(), |list, name| list.with(name, Value::Flag)),
        );
        mos.write_nvlist(
            DirectoryKey::Config,
            &config.list.clone().with(ConfigKey::VdevTree, root.encode(0, false)),
        )
        .await?;
        (config.is_dirty, config.is_label_due, config.dtls) = (false, true, dtls);
        self.store.set_tree(Tree::new(root)?);
        writer.follow_tree().await
    }
}

/// The stored config, with its tree.
pub async fn read(mos: &Objects) -> Result<(Config, Node)> {
    let list = mos
        .read_nvlist(mos.need_object(DIRECTORY, DirectoryKey::Config).await?)
        .await
        .at(|| "the pool's config")?;
    let root = Node::decode(list.need_list(ConfigKey::VdevTree)?)?;
    Ok((Config::stored(list, &root), root))
}
