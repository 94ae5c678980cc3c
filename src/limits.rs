//! How much work a txg and the long jobs do at a time, and when the data path counts members as slow.
//!
//! Any values are correct: they trade memory and pauses against the number of commits. The
//! simulator draws its own, so that a small pool reaches the states that a large one does.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Records in a txg: a power of two. The more there are, the more share an indirect block.
    pub txg_records: usize,
    /// The most threads that share a commit, and the fewest records that are worth one.
    pub commit_threads: usize,
    pub thread_records: usize,
    /// Blocks that a destroy frees in one txg.
    pub reclaimed_blocks: usize,
    /// Dropped dedup references that may wait. Sorted, they share leaves.
    pub dropped_references: usize,
    /// Of a new dedup table, a power of two. Nearly every change rewrites a leaf of its own.
    pub dedup_leaf_bytes: usize,
    /// The dedup table is written out early once this much of it has been edited.
    pub dirty_dedup_bytes: usize,
    /// Entries in a `fast_dedup` table's logs, which are in memory. Further keys go to its ZAPs.
    pub logged_dedup_entries: usize,
    /// Txgs after which such a log is flushed, however short.
    pub dedup_log_txgs: u64,
    /// Bytes in a scan's first round.
    pub first_scan_round: u64,
    /// A scan's rounds grow until they take about this long, which is the work that a restart repeats.
    pub scan_round_time: Duration,
    /// Blocks that a scan sorts before it reads them, beside those that it borrows memory for.
    pub scan_queue_blocks: usize,
    /// How long a job's progress may go without being stored.
    pub store_interval: Duration,
    /// Bytes of one member that a scan or rebuild has in memory, in two bursts.
    pub idle_burst: u64,
    /// The bytes of a burst, for each member, while quick members are busy.
    pub busy_burst: u64,
    /// Bytes of a checkpoint's space map that one txg frees, or one block if that is more.
    pub discarded_map_bytes: u64,
    /// Pointers that a removal looks at in one stage.
    pub removal_visits: usize,
    /// Copies of a removal that may wait for their commit.
    pub waiting_copies: usize,
    /// Entries of an old mapping that are condensed in one txg.
    pub condensed_entries: usize,
    /// Places that are taken off the list of obsolete blocks in one txg.
    pub obsolete_places: usize,
    /// Bytes that `vol rewrite` writes between turns for the other commands and jobs.
    pub rewrite_bytes: u64,
    /// How long a command on many datasets works between commits.
    pub command_slice: Duration,
    /// From this latency of the members on, writes are staged and streams are read far ahead.
    pub slow_member: Duration,
}

impl Default for Limits {
    /// Each keeps a txg's share of a job to some tens of milliseconds, or of megabytes of memory.
    fn default() -> Self {
        Self {
            txg_records: 64 << 10,
            commit_threads: 16,
            thread_records: 1024,
            reclaimed_blocks: 32 << 10,
            dropped_references: 32 << 10,
            dedup_leaf_bytes: 8 << 10,
            dirty_dedup_bytes: 16 << 20,
            logged_dedup_entries: 128 << 10,
            dedup_log_txgs: 64,
            first_scan_round: 2 << 20,
            scan_round_time: Duration::from_secs(10),
            scan_queue_blocks: 128 << 10,
            store_interval: Duration::from_secs(5),
            idle_burst: 8 << 20,
            busy_burst: 256 << 10,
            discarded_map_bytes: 256 << 10,
            removal_visits: 16 << 10,
            waiting_copies: 16 << 10,
            condensed_entries: 256 << 10,
            obsolete_places: 64 << 10,
            rewrite_bytes: 64 << 20,
            command_slice: Duration::from_millis(25),
            slow_member: Duration::from_micros(500),
        }
    }
}
