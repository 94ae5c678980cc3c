//! The records in which a pool keeps its history and the progress of long jobs.
//!
//! Times are seconds since 1970 and amounts are bytes, unless a field says otherwise.
//!
//! Each record is a run of 64-bit words, in the order of its fields here.
//!
//! | On disk | Type | Bytes | Stored in |
//! |---|---|---|---|
//! | `dsl_scan_phys_t` | [`ScanPhys`] | 192 | The MOS directory |
//! | `dsl_errorscrub_phys_t` | [`ErrorScrubPhys`] | 72 | The MOS directory |
//! | `spa_removing_phys_t` | [`RemovingPhys`] | 56 | The MOS directory |
//! | `spa_condensing_indirect_phys_t` | [`CondensingPhys`] | 24 | The MOS directory |
//! | `vdev_rebuild_phys_t` | [`RebuildPhys`] | 96 | A top-level vdev's ZAP |
//! | `spa_history_phys_t` | [`HistoryPhys`] | 40 | The bonus buffer of the history |
//! | `vdev_indirect_mapping_phys_t` | [`MappingPhys`] | 32 | The bonus buffer of an array of [`MappingEntry`] |
//! | `vdev_indirect_birth_entry_phys_t` | [`BirthEntry`] | 16 | A removed vdev's array of births |

use super::block_pointer::{Dva, SECTOR};
use super::dsl::Bookmark;
use super::words::{self, Bits, record, states};
use super::{ObjectId, Txg, VdevOffset};

states! {
    /// The `state` in a label.
    #[doc(alias = "pool_state_t")]
    pub enum PoolState {
        Active = 0,
        Exported = 1,
        Destroyed = 2,
        Spare = 3,
        Cache = 4,
    }

    #[doc(alias = "pool_scan_func_t")]
    pub enum ScanFunction {
        None = 0,
        Scrub = 1,
        Resilver = 2,
        ErrorScrub = 3,
    }

    /// Of a scan, and of a removal too.
    #[doc(alias = "dsl_scan_state_t")]
    pub enum ScanState {
        None = 0,
        Scanning = 1,
        Finished = 2,
        Canceled = 3,
        ErrorScrubbing = 4,
    }

    #[doc(alias = "vdev_rebuild_state_t")]
    pub enum RebuildState {
        None = 0,
        Active = 1,
        Canceled = 2,
        Complete = 3,
    }

    /// Of a trim, and of an initialization too.
    #[doc(alias = "vdev_trim_state_t", alias = "vdev_initializing_state_t")]
    pub enum TrimState {
        None = 0,
        Active = 1,
        Canceled = 2,
        Suspended = 3,
        Complete = 4,
    }
}

record! {
    /// A scrub or resilver.
    #[doc(alias = "dsl_scan_phys_t")]
    pub struct ScanPhys {
        #[doc(alias = "scn_func")]
        pub function: ScanFunction,
        #[doc(alias = "scn_state")]
        pub state: ScanState,
        #[doc(alias = "scn_queue_obj")]
        pub queue: ObjectId,
        #[doc(alias = "scn_min_txg")]
        pub min_txg: Txg,
        #[doc(alias = "scn_max_txg")]
        pub max_txg: Txg,
        #[doc(alias = "scn_cur_min_txg")]
        pub current_min_txg: Txg,
        #[doc(alias = "scn_cur_max_txg")]
        pub current_max_txg: Txg,
        #[doc(alias = "scn_start_time")]
        pub start_time: u64,
        #[doc(alias = "scn_end_time")]
        pub end_time: u64,
        #[doc(alias = "scn_to_examine")]
        pub to_examine: u64,
        #[doc(alias = "scn_examined")]
        pub examined: u64,
        #[doc(alias = "scn_skipped")]
        pub skipped: u64,
        /// Bytes repaired.
        #[doc(alias = "scn_processed")]
        pub processed: u64,
        #[doc(alias = "scn_errors")]
        pub errors: u64,
        #[doc(alias = "scn_ddt_class_max")]
        pub dedup_class_max: u64,
        /// Class, type, checksum and cursor.
        #[doc(alias = "scn_ddt_bookmark")]
        pub dedup_bookmark: [u64; 4],
        #[doc(alias = "scn_bookmark")]
        pub bookmark: Bookmark,
        #[doc(alias = "scn_flags")]
        pub flags: u64,
    }

    /// A scrub of only the blocks in the error log. Its amounts are blocks.
    #[doc(alias = "dsl_errorscrub_phys_t")]
    pub struct ErrorScrubPhys {
        #[doc(alias = "dep_func")]
        pub function: ScanFunction,
        #[doc(alias = "dep_state")]
        pub state: ScanState,
        #[doc(alias = "dep_cursor")]
        pub cursor: u64,
        #[doc(alias = "dep_start_time")]
        pub start_time: u64,
        #[doc(alias = "dep_end_time")]
        pub end_time: u64,
        #[doc(alias = "dep_to_examine")]
        pub to_examine: u64,
        #[doc(alias = "dep_examined")]
        pub examined: u64,
        #[doc(alias = "dep_errors")]
        pub errors: u64,
        #[doc(alias = "dep_paused_flags")]
        pub paused_flags: u64,
    }

    /// A sequential rebuild of one top-level vdev.
    #[doc(alias = "vdev_rebuild_phys_t")]
    pub struct RebuildPhys {
        #[doc(alias = "vrp_rebuild_state")]
        pub state: RebuildState,
        #[doc(alias = "vrp_last_offset")]
        pub last_offset: u64,
        #[doc(alias = "vrp_min_txg")]
        pub min_txg: Txg,
        #[doc(alias = "vrp_max_txg")]
        pub max_txg: Txg,
        #[doc(alias = "vrp_start_time")]
        pub start_time: u64,
        #[doc(alias = "vrp_end_time")]
        pub end_time: u64,
        #[doc(alias = "vrp_scan_time_ms")]
        pub scan_time_ms: u64,
        #[doc(alias = "vrp_bytes_scanned")]
        pub scanned: u64,
        #[doc(alias = "vrp_bytes_issued")]
        pub issued: u64,
        #[doc(alias = "vrp_bytes_rebuilt")]
        pub rebuilt: u64,
        #[doc(alias = "vrp_bytes_est")]
        pub estimated: u64,
        #[doc(alias = "vrp_errors")]
        pub errors: u64,
    }

    /// The latest removal of a top-level vdev.
    #[doc(alias = "spa_removing_phys_t")]
    pub struct RemovingPhys {
        #[doc(alias = "sr_state")]
        pub state: ScanState,
        /// `u64::MAX` for none.
        #[doc(alias = "sr_removing_vdev")]
        pub vdev: u64,
        /// The most recently removed vdev, or `u64::MAX` for none.
        #[doc(alias = "sr_prev_indirect_vdev")]
        pub previous_indirect_vdev: u64,
        #[doc(alias = "sr_start_time")]
        pub start_time: u64,
        #[doc(alias = "sr_end_time")]
        pub end_time: u64,
        #[doc(alias = "sr_to_copy")]
        pub to_copy: u64,
        #[doc(alias = "sr_copied")]
        pub copied: u64,
    }

    /// The rewriting of a removed vdev's mapping without its obsolete entries.
    #[doc(alias = "spa_condensing_indirect_phys_t")]
    pub struct CondensingPhys {
        #[doc(alias = "scip_vdev")]
        pub vdev: u64,
        #[doc(alias = "scip_prev_obsolete_sm_object")]
        pub previous_obsolete_map: ObjectId,
        #[doc(alias = "scip_next_mapping_object")]
        pub next_mapping: ObjectId,
    }

    /// The header of the history: a fixed prefix, then a ring.
    #[doc(alias = "spa_history_phys_t")]
    pub struct HistoryPhys {
        /// The length of the prefix, which tells of the pool's creation.
        #[doc(alias = "sh_pool_create_len")]
        pub create_length: u64,
        /// Where the ring wraps.
        #[doc(alias = "sh_phys_max_off")]
        pub physical_end: u64,
        /// The logical offset of the oldest record in the ring.
        #[doc(alias = "sh_bof")]
        pub begin: u64,
        /// The logical offset of the next record.
        #[doc(alias = "sh_eof")]
        pub end: u64,
        #[doc(alias = "sh_records_lost")]
        pub records_lost: u64,
    }

    /// The header of a removed vdev's mapping.
    #[doc(alias = "vdev_indirect_mapping_phys_t")]
    pub struct MappingPhys {
        #[doc(alias = "vimp_max_offset")]
        pub max_offset: u64,
        #[doc(alias = "vimp_bytes_mapped")]
        pub bytes_mapped: u64,
        #[doc(alias = "vimp_num_entries")]
        pub entries: u64,
        #[doc(alias = "vimp_counts_object")]
        pub counts: ObjectId,
    }

    /// When the part of a removed vdev that lies below `end` was copied.
    #[doc(alias = "vdev_indirect_birth_entry_phys_t")]
    pub struct BirthEntry {
        #[doc(alias = "vibe_offset")]
        pub end: u64,
        #[doc(alias = "vibe_phys_birth_txg")]
        pub txg: Txg,
    }
}

/// Where `destination.asize` bytes of a removed vdev went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "vdev_indirect_mapping_entry_phys_t")]
pub struct MappingEntry {
    #[doc(alias = "vimep_src")]
    pub source: VdevOffset,
    #[doc(alias = "vimep_dst")]
    pub destination: Dva,
}

impl MappingEntry {
    pub const SIZE: usize = 24;
    const SOURCE_SECTOR: Bits = Bits::new(0, 63);

    /// Short input is zero-extended, and an absurd source saturates.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let sector = Self::SOURCE_SECTOR.of(words::get(bytes, 0));
        Self {
            source: VdevOffset(sector.saturating_mul(SECTOR as u64)),
            destination: Dva::from_words([words::get(bytes, 1), words::get(bytes, 2)]),
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let [first, second] = self.destination.to_words();
        words::to_bytes(&[self.source.0 / SECTOR as u64, first, second])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::block_pointer::samples::{self, cases};

    #[test]
    fn records_have_the_sizes_of_the_format() {
        assert_eq!([ScanPhys::SIZE, ErrorScrubPhys::SIZE, RebuildPhys::SIZE], [192, 72, 96]);
        assert_eq!([RemovingPhys::SIZE, CondensingPhys::SIZE, HistoryPhys::SIZE], [56, 24, 40]);
        assert_eq!([MappingPhys::SIZE, BirthEntry::SIZE], [32, 16]);
    }

    #[test]
    fn mapping_entries_round_trip() {
        for mut rng in cases(100) {
            let sector = rng.u64(..1 << 55);
            let destination = samples::dva(&mut rng);
            let entry = MappingEntry { source: VdevOffset(sector * 512), destination };
            assert_eq!(words::get(&entry.to_bytes(), 0), sector);
            assert_eq!(MappingEntry::from_bytes(&entry.to_bytes()), entry);
        }
        assert_eq!(MappingEntry::from_bytes(&[0xff; 8]).source, VdevOffset(u64::MAX));
    }
}
