//! The pool and the load that a seed stands for.

use std::time::Duration;

use super::keys;
use crate::dataset::property::SyncMode;
use crate::disk::simulated::Machine;
use crate::format::crypt::Suite;
use crate::format::{draid, label};
use crate::limits::Limits;
use crate::pool::api::{Class, CreateOptions, ImportOptions, Layout, Settings, VdevSpec};

pub const POOL: &str = "tank";

/// One top-level vdev, or one spare.
#[derive(Clone, Copy, Debug)]
pub struct Vdev {
    pub class: Class,
    pub layout: Layout,
    pub members: usize,
    /// Of each member.
    pub size: u64,
}

impl Vdev {
    pub fn new(class: Class, layout: Layout, members: usize) -> Self {
        Self { class, layout, members, size: label::MIN_DISK_SIZE }
    }

    /// A disk, or a mirror of several.
    pub fn plain(class: Class, members: usize) -> Self {
        Self::new(class, if members == 1 { Layout::Single } else { Layout::Mirror }, members)
    }

    pub fn draid(parity: u8, data: u8, spares: u8, members: usize) -> Self {
        let layout = Layout::Draid { parity, data: Some(data), spares };
        Self {
            size: label::MIN_DISK_SIZE + draid::RESERVED,
            ..Self::new(Class::Normal, layout, members)
        }
    }

    /// Plugs in new drives for it.
    pub fn build(self, machine: &Machine) -> VdevSpec {
        let members = (0..self.members).map(|_| machine.add_drive(self.size)).collect();
        VdevSpec { class: self.class, layout: self.layout, members }
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub vdevs: Vec<Vdev>,
    pub ashift: u8,
    /// Of the pool, beside `ashift`.
    pub properties: Settings,
    /// Inherited by every volume.
    pub root_properties: Settings,
    /// Of the root dataset, and so of every volume.
    pub suite: Option<Suite>,
    /// How many times the pool is imported and stopped.
    pub lives: u64,
    /// Of the administrator, in one life at most.
    pub operations: u64,
    /// A life's writes and flushes start or end at most this often before it is cut.
    pub steps: u64,
    pub queues: usize,
    /// Requests under way on each queue.
    pub depth: usize,
    /// Writes often repeat the same bytes at the same address, which gives dedup work.
    pub repeats: bool,
    /// The chance that an operation is the scenario's own, and not one on datasets.
    pub own_share: f64,
    pub cache_size: u64,
    pub limits: Limits,
    /// Of every volume. With the standard one, some are set to `always` now and then.
    pub sync: SyncMode,
}

pub fn settings<const N: usize>(pairs: [(&str, &str); N]) -> Settings {
    pairs.map(|(name, value)| (name.into(), value.into())).into()
}

/// So small that a pool of a few megabytes takes each job through many txgs.
pub const SMALL_LIMITS: Limits = Limits {
    txg_records: 256,
    commit_threads: 4,
    thread_records: 4,
    reclaimed_blocks: 64,
    dropped_references: 16,
    // As OpenZFS makes them.
    dedup_leaf_bytes: 32 << 10,
    dirty_dedup_bytes: 32 << 10,
    logged_dedup_entries: 64,
    dedup_log_txgs: 3,
    first_scan_round: 256 << 10,
    scan_round_time: Duration::ZERO,
    scan_queue_blocks: 64,
    store_interval: Duration::ZERO,
    idle_burst: 256 << 10,
    busy_burst: 64 << 10,
    discarded_map_bytes: 1,
    removal_visits: 128,
    waiting_copies: 8,
    condensed_entries: 4,
    obsolete_places: 64,
    rewrite_bytes: 256 << 10,
    command_slice: Duration::ZERO,
    // About what a simulated drive takes, so that the data path keeps changing its way.
    slow_member: Duration::from_micros(150),
};

pub fn import_options() -> ImportOptions {
    let (pool, limits) = (POOL.into(), SMALL_LIMITS);
    ImportOptions { pool, cache_size: Some(0), limits, ..ImportOptions::default() }
}

impl Plan {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let normal = |members| Vdev::plain(Class::Normal, members);
        let parity = random.u8(1..=3);
        let width = usize::from(parity) + random.usize(1..=3);
        let mut vdevs = match random.u8(..8) {
            0..=2 => vec![normal(1)],
            3 => vec![normal(1); random.usize(2..=4)],
            4 => vec![normal(2)],
            5 => vec![normal(2); 2],
            _ => vec![Vdev::new(Class::Normal, Layout::Raidz { parity }, width)],
        };
        if random.u8(..4) == 0 {
            vdevs.push(Vdev::plain(Class::Log, random.usize(1..=2)));
        }
        let logs_maps = if random.u8(..3) == 0 { "disabled" } else { "enabled" };
        Self {
            vdevs,
            ashift: if random.bool() { 9 } else { 12 },
            properties: settings([("feature@log_spacemap", logs_maps)]),
            root_properties: settings([("snapdev", "visible")]),
            suite: None,
            lives: random.u64(5..40),
            operations: 16,
            steps: [300, 600, 1500][random.usize(..3)],
            queues: random.usize(1..=3),
            depth: random.usize(1..=3),
            repeats: false,
            own_share: 0.5,
            cache_size: 0,
            limits: SMALL_LIMITS,
            sync: SyncMode::Standard,
        }
    }

    /// Picks the memory for the caches, staging and records, and whether the members always count as slow.
    pub fn choose_caching(&mut self, random: &mut fastrand::Rng) {
        self.cache_size = [0, 1 << 20, 4 << 20, 16 << 20][random.usize(..4)];
        self.limits.txg_records = [256, 512, 2048, 8192][random.usize(..4)];
        if random.bool() {
            self.limits.slow_member = Duration::ZERO;
        }
    }

    pub fn set_sync(&mut self, mode: SyncMode) {
        let name = match mode {
            SyncMode::Standard => "standard",
            SyncMode::Always => "always",
            SyncMode::Disabled => "disabled",
        };
        self.sync = mode;
        self.root_properties.extend(settings([("sync", name)]));
    }

    pub fn create_options(&self, machine: &Machine) -> CreateOptions {
        let ashift = settings([("ashift", &self.ashift.to_string())]);
        CreateOptions {
            name: POOL.into(),
            vdevs: self.vdevs.iter().map(|vdev| vdev.build(machine)).collect(),
            properties: [ashift, self.properties.clone()].concat(),
            root_properties: [
                self.root_properties.clone(),
                self.suite.map(keys::encrypted).unwrap_or_default(),
            ]
            .concat(),
            key: self.suite.map(|_| keys::new_key(1)),
            force: true,
            ..CreateOptions::default()
        }
    }
}
