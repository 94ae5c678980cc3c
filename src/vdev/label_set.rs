//! The contents of a member's four labels, without leftovers from the disk's previous pools.
//!
//! The two labels at the front identify the disk. The position of the other two depends on the
//! disk's size, so after a resize anything may be there.

use std::cmp::Reverse;

use super::Node;
use super::labels::{self, RingEntry};
use crate::disk::Disk;
use crate::format::key::ConfigKey;
use crate::format::nvlist::NvList;
use crate::format::uberblock::Uberblock;
use crate::format::{Txg, label};

pub fn txg_of(config: &NvList) -> Txg {
    Txg(config.u64(ConfigKey::Txg).unwrap_or(0))
}

/// The top-level vdev that a label describes.
pub fn top_of(config: &NvList) -> Option<Node> {
    Node::decode(config.list(ConfigKey::VdevTree)?).ok()
}

/// Heartbeats repeat an uberblock with a later time.
pub fn is_same_commit(one: &Uberblock, other: &Uberblock) -> bool {
    (one.txg, one.root) == (other.txg, other.root)
}

fn is_front(number: usize) -> bool {
    number < label::LABELS / 2
}

/// Whether a label is of `pool`, or of the pool that a `reguid` turns into it.
pub fn is_of_pool(label: &NvList, pool: u64) -> bool {
    // A hot spare's label names no pool until the pool has committed a config to it.
    label.u64(ConfigKey::PoolGuid).is_none_or(|own| own == pool)
        || label.u64(ConfigKey::NextGuid) == Some(pool)
}

fn is_same_member(one: &NvList, other: &NvList) -> bool {
    let is_in = |label, other: &NvList| {
        other.u64(ConfigKey::PoolGuid).is_none_or(|pool| is_of_pool(label, pool))
    };
    // The last member of a mirror takes the mirror's guid, and that commit may have been cut short.
    let becomes = |old: &NvList, new: &NvList| {
        [ConfigKey::Guid, ConfigKey::TopGuid]
            .iter()
            .any(|name| old.u64(name) == new.u64(ConfigKey::Guid))
    };
    (is_in(one, other) || is_in(other, one)) && (becomes(one, other) || becomes(other, one))
}

#[derive(Default)]
pub struct LabelSet {
    /// The member's own valid configs, each with its label number, newest first.
    configs: Vec<(usize, NvList)>,
    /// The member's own uberblocks, best first.
    pub uberblocks: Vec<RingEntry>,
    /// The labels that hold another owner's config or uberblocks.
    pub leftovers: Vec<usize>,
}

impl LabelSet {
    /// Reads the configs, but not the uberblock rings.
    pub async fn read_configs(disk: &dyn Disk) -> Self {
        let read = labels::read_configs(disk).await.into_iter().enumerate();
        let mut configs: Vec<_> =
            read.filter_map(|(number, config)| Some((number, config.ok()?))).collect();
        configs.sort_by_key(|(_, config)| Reverse(txg_of(config)));
        let owner = configs.iter().find(|(number, _)| is_front(*number)).or(configs.first());
        let Some((_, owner)) = owner.cloned() else { return Self::default() };
        let others = configs.extract_if(.., |(_, config)| !is_same_member(&owner, config));
        let leftovers = others.map(|(number, _)| number).collect();
        Self { configs, uberblocks: Vec::new(), leftovers }
    }

    pub async fn read(disk: &dyn Disk, ashift: u8) -> Self {
        let mut set = Self::read_configs(disk).await;
        set.read_rings(disk, ashift).await;
        set
    }

    pub async fn read_rings(&mut self, disk: &dyn Disk, ashift: u8) {
        let mut found = labels::read_uberblocks(disk, ashift).await;
        let has_config = |number| self.configs.iter().any(|(own, _)| *own == number);
        // An end label with no valid config belongs to this member if its ring shares an uberblock
        // with a label that does.
        for number in (0..label::LABELS).filter(|&number| !is_front(number) && !has_config(number))
        {
            let (ring, rest): (Vec<_>, Vec<_>) =
                found.iter().partition(|entry| entry.label == number);
            let is_shared = |entry: &&RingEntry| {
                let mut own =
                    rest.iter().filter(|own| is_front(own.label) || has_config(own.label));
                own.any(|own| is_same_commit(&own.uberblock, &entry.uberblock))
            };
            if !(ring.is_empty() || ring.iter().any(is_shared) || self.leftovers.contains(&number))
            {
                self.leftovers.push(number);
            }
        }
        found.retain(|entry| !self.leftovers.contains(&entry.label));
        found.sort_by_key(|entry| Reverse(entry.uberblock.rank()));
        self.uberblocks = found;
    }

    /// Newest first.
    pub fn configs(&self) -> impl DoubleEndedIterator<Item = &NvList> {
        self.configs.iter().map(|(_, config)| config)
    }

    /// Whether it has been labelled at its present size.
    pub fn reaches_the_end(&self) -> bool {
        self.configs.iter().any(|(number, _)| !is_front(*number))
    }

    /// The newest config in label 1 or 3, which is written only once its txg is committed.
    pub fn committed_config(&self) -> Option<&NvList> {
        self.configs.iter().find(|(number, _)| number % 2 == 1).map(|(_, config)| config)
    }

    pub fn newest(&self) -> Option<&Uberblock> {
        self.uberblocks.first().map(|entry| &entry.uberblock)
    }

    /// The newest uberblock of `txg` or before.
    pub fn newest_by(&self, txg: Txg) -> Option<&Uberblock> {
        self.uberblocks.iter().map(|entry| &entry.uberblock).find(|found| found.txg <= txg)
    }

    /// The newest txg whose commit is known to have finished, so that it was sent to every working
    /// member. A later uberblock may be from an interrupted commit.
    pub fn completed(&self) -> Txg {
        let newest = self.newest().map_or(Txg(0), |newest| newest.txg);
        let before = self.newest_by(Txg(newest.0.saturating_sub(1)));
        before.map_or(Txg(0), |found| found.txg).max(self.committed_config().map_or(Txg(0), txg_of))
    }

    /// The newest txg up to `limit` that the labels at both ends have. In a copy taken from a live
    /// disk, the end labels are newer than the data before them.
    pub fn reached(&self, limit: Txg) -> Txg {
        let newest_at = |front| {
            let end = self.uberblocks.iter().filter(|entry| is_front(entry.label) == front);
            end.map(|entry| entry.uberblock.txg).find(|&txg| txg <= limit)
        };
        [true, false].into_iter().filter_map(newest_at).min().unwrap_or(Txg(0))
    }
}
