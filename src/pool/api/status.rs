//! What a pool reports about itself. Times are seconds since 1970.

use std::ops::Range;

use super::messages;
pub use crate::dataset::Query;
pub use crate::dataset::name::written_since;
pub use crate::dataset::property::{DatasetInfo, DatasetKind, Property, Source, Value};
use crate::format::{Guid, Txg, VdevId};
pub use crate::vdev::{Class, Health, IoCounts};

messages! {
    pub struct PoolStatus {
        pub name: String,
        pub guid: Guid,
        pub health: Health,
        /// Every pool property, `feature@...` included, under zpool's names and in its order.
        pub properties: Vec<Property>,
        /// Top-level vdevs of every class, spares and cache devices. Holes are left out.
        pub vdevs: Vec<VdevStatus>,
        /// Why the pool is suspended or read-only, and the like.
        pub notices: Vec<String>,
        pub scan: Option<ScanStatus>,
        pub removal: Option<RemovalStatus>,
        pub checkpoint: Option<CheckpointStatus>,
        /// Blocks in the error logs.
        pub data_errors: u64,
        /// The background work that is under way now. Paused work is not.
        pub activities: Vec<Activity>,
        /// Servers of earlier versions leave it out.
        pub caches: Option<CacheStatus>,
        /// The members' trims and initializations, unless those were canceled.
        #[serde(default)]
        pub passes: Vec<MemberPass>,
        #[serde(default)]
        pub traffic: Vec<MemberTraffic>,
        #[serde(default)]
        pub expansion: Option<ExpansionStatus>,
    }

    pub struct MemberPass {
        pub member: Guid,
        pub kind: ActivityKind,
        pub state: JobState,
        pub done: u64,
        pub total: u64,
        /// When it began, or finished.
        pub time: u64,
    }

    /// A member's transfers since the import. Each pair is of reads and of writes.
    pub struct MemberTraffic {
        pub member: Guid,
        pub under_way: [u64; 2],
        /// Those that took 20 seconds or more, since the errors were last cleared.
        pub slow: u64,
        /// How many took 2^index nanoseconds, up to twice that.
        pub latencies: [Vec<u64>; 2],
        /// How many had 2^index bytes, up to twice that.
        pub sizes: [Vec<u64>; 2],
    }

    /// Counts are since the import.
    #[derive(Copy, Default)]
    pub struct CacheStatus {
        pub metadata: CacheCounts,
        pub data: CacheCounts,
        pub staging_size: u64,
        /// Acknowledged, and waiting for their commit.
        pub staged_bytes: u64,
        pub total_staged_bytes: u64,
        /// Of the slowest member of the normal class, when it is idle.
        pub latency_nanoseconds: u64,
    }

    #[derive(Copy, Default)]
    pub struct CacheCounts {
        pub bytes: u64,
        /// In blocks.
        pub hits: u64,
        pub misses: u64,
    }

    pub struct VdevStatus {
        /// A member's path, or `mirror-0`, `raidz2-1`, `replacing-0`, `spare-0`, `indirect-3`.
        pub name: String,
        /// As in the config: `disk`, `file`, `mirror`, `raidz`, `indirect` and so on.
        pub kind: String,
        pub guid: Guid,
        pub class: Class,
        pub health: Health,
        /// Such as "cannot open" or "(resilvering)"; for a spare, "AVAIL" or "INUSE".
        pub remark: Option<String>,
        /// For top-level vdevs.
        pub space: Option<VdevSpace>,
        /// For members that are open.
        pub disk_size: Option<u64>,
        /// Since import; an interior vdev sums its members.
        pub io: IoCounts,
        pub read_errors: u64,
        pub write_errors: u64,
        pub checksum_errors: u64,
        pub children: Vec<VdevStatus>,
    }

    #[derive(Copy, Default)]
    pub struct VdevSpace {
        pub size: u64,
        pub allocated: u64,
        pub checkpoint: u64,
        pub expandable: u64,
        /// Percent.
        pub fragmentation: Option<u64>,
    }

    #[derive(Copy, Eq)]
    pub enum JobState {
        Running,
        Paused,
        Finished,
        Canceled,
    }

    #[derive(Copy, Eq)]
    pub enum ScanKind {
        Scrub,
        ErrorScrub,
        Resilver,
        Rebuild,
    }

    /// The running scan, or else the last one.
    pub struct ScanStatus {
        pub kind: ScanKind,
        pub state: JobState,
        pub start_time: u64,
        pub end_time: u64,
        pub total: u64,
        pub examined: u64,
        pub issued: u64,
        pub repaired: u64,
        pub errors: u64,
        pub bytes_per_second: u64,
    }

    /// The running removal, or else the last one.
    pub struct RemovalStatus {
        pub vdev: VdevId,
        pub vdev_name: String,
        pub state: JobState,
        pub start_time: u64,
        pub end_time: u64,
        pub total: u64,
        pub copied: u64,
        /// Bytes of memory that all the pool's mappings use.
        pub mapping_memory: u64,
        /// Vdevs that are queued for removal after this one.
        pub waiting: Vec<String>,
        /// Why the removal failed, if it did. `remove -w` then fails with this.
        pub failure: Option<String>,
    }

    /// The running expansion of a raidz, or else the last one.
    pub struct ExpansionStatus {
        pub vdev: VdevId,
        pub vdev_name: String,
        pub state: JobState,
        pub start_time: u64,
        pub end_time: u64,
        pub total: u64,
        pub copied: u64,
        pub bytes_per_second: u64,
        /// What must happen for a paused one to go on.
        pub waits_until: Option<String>,
        /// Absent until it has been estimated.
        pub savings: Option<Savings>,
    }

    /// The bytes of the vdevs that the volumes' blocks would take less at the current widths.
    #[derive(Copy, Default, Eq)]
    pub struct Savings {
        pub unshared: u64,
        /// For blocks that a snapshot has too.
        pub shared: u64,
    }

    pub struct CheckpointStatus {
        pub is_discarding: bool,
        pub created: u64,
        pub space: u64,
    }

    /// What `pool wait -t` can wait for.
    #[derive(Copy, Eq)]
    pub enum ActivityKind {
        Discard,
        Free,
        Initialize,
        Replace,
        Remove,
        Resilver,
        Scrub,
        Trim,
        /// Earlier clients cannot decode it, so it is never sent. See [`ExpansionStatus::activity`].
        RaidzExpand,
    }

    /// Progress in bytes.
    #[derive(Copy)]
    pub struct Activity {
        pub kind: ActivityKind,
        pub done: u64,
        pub total: u64,
    }

    /// Data that no redundancy could bring back.
    pub struct DataError {
        /// A dataset or snapshot, or `<metadata>`.
        pub dataset: String,
        pub object: u64,
        /// The affected byte ranges of the object.
        pub ranges: Vec<Range<u64>>,
    }

    pub struct HistoryRecord {
        pub time: u64,
        /// A command line, or the text of an internal event.
        pub text: String,
        pub is_internal: bool,
        pub txg: Option<Txg>,
        pub user: Option<u64>,
        pub host: Option<String>,
    }
}

impl ActivityKind {
    /// For a trim or an initialization.
    pub fn pass_name(self) -> &'static str {
        if self == Self::Trim { "trim" } else { "initialization" }
    }

    /// How the notice of a failed pass begins. The member and the cause follow.
    pub fn failure_opening(self) -> String {
        format!("The {} has stopped for ", self.pass_name())
    }
}

impl ExpansionStatus {
    /// As in OpenZFS, one that waits for a member counts as under way.
    pub fn activity(&self) -> Option<Activity> {
        let (kind, done, total) = (ActivityKind::RaidzExpand, self.copied, self.total);
        (self.state != JobState::Finished).then_some(Activity { kind, done, total })
    }
}

impl PoolStatus {
    /// The members on which the last trim or initialization failed, each with the cause.
    pub fn pass_failure(&self, kind: ActivityKind) -> Option<String> {
        let opening = kind.failure_opening();
        let causes = self.notices.iter().filter_map(|it| it.strip_prefix(&opening));
        let causes = Vec::from_iter(causes.map(|cause| cause.trim_end_matches('.')));
        (!causes.is_empty()).then(|| causes.join("; "))
    }

    pub fn text_of(&self, property: &str) -> Option<&str> {
        match &self.properties.iter().find(|it| it.name == property)?.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn is_on(&self, property: &str) -> bool {
        self.text_of(property) == Some("on")
    }
}
