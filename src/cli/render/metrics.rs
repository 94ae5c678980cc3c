//! Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::{jobs, vdevs};
use crate::cli::properties::{Owner, kind_name, number};
use crate::pool::api::{
    CacheStatus, DatasetInfo, DatasetKind, Health, JobState, PoolStatus, VdevStatus,
};

const STATES: [Health; 7] = [
    Health::Online,
    Health::Degraded,
    Health::Faulted,
    Health::Offline,
    Health::Unavailable,
    Health::Removed,
    Health::Suspended,
];

/// Each is a property, its metric, and the help for that.
const POOL_PROPERTIES: [(&str, &str, &str); 5] = [
    ("size", "pool_size_bytes", "Space on all data vdevs, parity included."),
    ("allocated", "pool_allocated_bytes", "Space that is allocated."),
    ("free", "pool_free_bytes", "Space that is not allocated."),
    ("freeing", "pool_freeing_bytes", "Space that destroyed datasets have yet to give back."),
    ("fragmentation", "pool_fragmentation_percent", "How fragmented the free space is."),
];
/// Of the root dataset.
const CREATION: (&str, &str, &str) =
    ("creation", "pool_creation_timestamp_seconds", "When the pool was made.");
const DATASET_PROPERTIES: [(&str, &str, &str); 6] = [
    ("used", "dataset_used_bytes", "Space charged to the dataset and everything below it."),
    ("available", "dataset_available_bytes", "Space that the dataset may still take."),
    ("referenced", "dataset_referenced_bytes", "Space that the dataset's present contents take."),
    ("logicalused", "dataset_logical_used_bytes", "Space that it would use without compression."),
    ("usedbysnapshots", "dataset_snapshot_bytes", "Space that only its snapshots hold."),
    ("volsize", "dataset_volume_size_bytes", "The size of the volume's device."),
];

pub struct Sample {
    pub pool: String,
    /// Nothing if its server did not answer.
    pub answer: Option<(PoolStatus, Vec<DatasetInfo>)>,
}

type Labels<'a> = [(&'a str, &'a str)];

/// Each family's text by its name, since the format wants a family's lines together.
#[derive(Default)]
struct Families(BTreeMap<&'static str, String>);

impl Families {
    fn add(&mut self, name: &'static str, help: &str, labels: &Labels<'_>, value: impl Display) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let opening = || format!("# HELP zublk_{name} {help}\n# TYPE zublk_{name} {kind}\n");
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> =
            labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text))).collect();
        *self.0.entry(name).or_insert_with(opening) +=
            &format!("zublk_{name}{{{}}} {value}\n", labels.join(","));
    }

    fn add_state(&mut self, name: &'static str, labels: &Labels<'_>, health: Health) {
        for state in STATES {
            let labels = [labels, &[("state", state.name())]].concat();
            self.add(name, "1 for the state that it is in.", &labels, u8::from(state == health));
        }
    }

    fn add_properties(
        &mut self,
        owner: &impl Owner,
        list: &[(&str, &'static str, &str)],
        labels: &Labels<'_>,
    ) {
        for &(property, name, help) in list {
            if let Some(value) = number(&owner.value(property)) {
                self.add(name, help, labels, value);
            }
        }
    }

    fn add_pool(&mut self, pool: &PoolStatus) {
        let labels = [("pool", pool.name.as_str())];
        self.add_state("pool_state", &labels, pool.health);
        self.add_properties(pool, &POOL_PROPERTIES, &labels);
        self.add(
            "pool_data_errors",
            "Blocks that are damaged beyond repair.",
            &labels,
            pool.data_errors,
        );
        for kind in jobs::ACTIVITIES {
            let labels = [labels[0], ("activity", jobs::activity_name(kind))];
            let left = jobs::bytes_left(&pool.activities, kind);
            self.add(
                "pool_activity_running",
                "1 while the work is under way.",
                &labels,
                u8::from(left.is_some()),
            );
            self.add(
                "pool_activity_remaining_bytes",
                "What the work has left to do.",
                &labels,
                left.unwrap_or(0),
            );
        }
        if let Some(scan) = pool.scan.as_ref().filter(|scan| scan.state == JobState::Finished) {
            self.add(
                "pool_scan_end_timestamp_seconds",
                "When the last scrub or resilver ended.",
                &labels,
                scan.end_time,
            );
            self.add(
                "pool_scan_repaired_bytes",
                "What the last scrub or resilver repaired.",
                &labels,
                scan.repaired,
            );
        }
        pool.caches.iter().for_each(|caches| self.add_caches(&pool.name, caches));
        // A spare that is in use shows where it works.
        let working =
            vdevs::all(&pool.vdevs).filter(|(vdev, is_top)| !is_top || !vdev.class.is_auxiliary());
        working.for_each(|(vdev, _)| self.add_vdev(&pool.name, vdev));
    }

    fn add_caches(&mut self, pool: &str, caches: &CacheStatus) {
        for (cache, counts) in [("metadata", caches.metadata), ("data", caches.data)] {
            for (name, help, value) in [
                ("cache_size_bytes", "Memory that the cache holds.", counts.bytes),
                ("cache_hits_total", "Blocks found in the cache since import.", counts.hits),
                (
                    "cache_misses_total",
                    "Blocks not found in the cache since import.",
                    counts.misses,
                ),
            ] {
                self.add(name, help, &[("pool", pool), ("cache", cache)], value);
            }
        }
        for (name, help, value) in [
            ("staging_size_bytes", "Memory set aside for staged writes.", caches.staging_size),
            (
                "staging_used_bytes",
                "Staged writes that wait for their commit.",
                caches.staged_bytes,
            ),
            (
                "staging_written_bytes_total",
                "Bytes staged since import.",
                caches.total_staged_bytes,
            ),
        ] {
            self.add(name, help, &[("pool", pool)], value);
        }
        self.add(
            "pool_member_latency_seconds",
            "What the slowest data member takes for a request when it is idle.",
            &[("pool", pool)],
            caches.latency_nanoseconds as f64 / 1e9,
        );
    }

    fn add_vdev(&mut self, pool: &str, vdev: &VdevStatus) {
        let (guid, class) = (vdev.guid.to_string(), vdevs::class_name(vdev.class));
        let labels = [
            ("pool", pool),
            ("vdev", &vdev.name),
            ("guid", &guid),
            ("type", &vdev.kind),
            ("class", class),
        ];
        self.add_state("vdev_state", &labels, vdev.health);
        if let Some(space) = vdev.space {
            self.add("vdev_size_bytes", "Space on a top-level vdev.", &labels, space.size);
            self.add(
                "vdev_allocated_bytes",
                "Allocated space on a top-level vdev.",
                &labels,
                space.allocated,
            );
        }
        let counters = [
            ("vdev_reads_total", "Reads since import.", vdev.io.reads),
            ("vdev_writes_total", "Writes since import.", vdev.io.writes),
            ("vdev_read_bytes_total", "Bytes read since import.", vdev.io.read_bytes),
            ("vdev_written_bytes_total", "Bytes written since import.", vdev.io.written_bytes),
            ("vdev_read_errors_total", "Failed reads since the last clear.", vdev.read_errors),
            ("vdev_write_errors_total", "Failed writes since the last clear.", vdev.write_errors),
            (
                "vdev_checksum_errors_total",
                "Bad copies since the last clear.",
                vdev.checksum_errors,
            ),
        ];
        counters.into_iter().for_each(|(name, help, count)| self.add(name, help, &labels, count));
        let seconds = |nanoseconds: u64| nanoseconds as f64 / 1e9;
        self.add(
            "vdev_read_seconds_total",
            "Time that reads took.",
            &labels,
            seconds(vdev.io.read_nanoseconds),
        );
        self.add(
            "vdev_write_seconds_total",
            "Time that writes took.",
            &labels,
            seconds(vdev.io.write_nanoseconds),
        );
    }
}

pub fn render(samples: &[Sample]) -> String {
    let mut families = Families::default();
    for Sample { pool, answer } in samples {
        families.add(
            "pool_up",
            "1 if the pool's server answered.",
            &[("pool", pool)],
            u8::from(answer.is_some()),
        );
        let Some((status, datasets)) = answer else { continue };
        families.add_pool(status);
        if let Some(root) = datasets.iter().find(|dataset| dataset.name == *pool) {
            families.add_properties(root, &[CREATION], &[("pool", pool)]);
        }
        for dataset in datasets.iter().filter(|dataset| dataset.kind != DatasetKind::Snapshot) {
            let labels = [
                ("pool", pool.as_str()),
                ("dataset", &dataset.name),
                ("type", kind_name(dataset.kind)),
            ];
            families.add_properties(dataset, &DATASET_PROPERTIES, &labels);
        }
    }
    families.0.into_values().collect()
}
