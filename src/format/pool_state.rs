//! The records in which a pool keeps its history and the progress of long jobs.
//!
//! Times are seconds since 1970 and amounts are bytes, unless a field says otherwise.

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

    #[doc(alias = "vdev_trim_state_t")]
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
    pub struct ScanPhys {
        pub function: ScanFunction,
        pub state: ScanState,
        pub queue: ObjectId,
        pub min_txg: Txg,
        pub max_txg: Txg,
        pub current_min_txg: Txg,
        pub current_max_txg: Txg,
        pub start_time: u64,
        pub end_time: u64,
        pub to_examine: u64,
        pub examined: u64,
        pub skipped: u64,
        /// Bytes repaired.
        pub processed: u64,
        pub errors: u64,
        pub dedup_class_max: u64,
        /// Class, type, checksum and cursor.
        pub dedup_bookmark: [u64; 4],
        pub bookmark: Bookmark,
        pub flags: u64,
    }

    /// A scrub of only the blocks in the error log. Its amounts are blocks.
    pub struct ErrorScrubPhys {
        pub function: ScanFunction,
        pub state: ScanState,
        pub cursor: u64,
        pub start_time: u64,
        pub end_time: u64,
        pub to_examine: u64,
        pub examined: u64,
        pub errors: u64,
        pub paused_flags: u64,
    }

    /// A sequential rebuild of one top-level vdev.
    pub struct RebuildPhys {
        pub state: RebuildState,
        pub last_offset: u64,
        pub min_txg: Txg,
        pub max_txg: Txg,
        pub start_time: u64,
        pub end_time: u64,
        pub scan_time_ms: u64,
        pub scanned: u64,
        pub issued: u64,
        pub rebuilt: u64,
        pub estimated: u64,
        pub errors: u64,
    }

    /// The latest removal of a top-level vdev.
    pub struct RemovingPhys {
        pub state: ScanState,
        /// `u64::MAX` for none.
        pub vdev: u64,
        /// The most recently removed vdev, or `u64::MAX` for none.
        pub previous_indirect_vdev: u64,
        pub start_time: u64,
        pub end_time: u64,
        pub to_copy: u64,
        pub copied: u64,
    }

    /// The rewriting of a removed vdev's mapping without its obsolete entries.
    pub struct CondensingPhys {
        pub vdev: u64,
        pub previous_obsolete_map: ObjectId,
        pub next_mapping: ObjectId,
    }

    /// The header of the history: a fixed prefix, then a ring.
    pub struct HistoryPhys {
        /// The length of the prefix, which tells of the pool's creation.
        pub create_length: u64,
        /// Where the ring wraps.
        pub physical_end: u64,
        /// The logical offset of the oldest record in the ring.
        pub begin: u64,
        /// The logical offset of the next record.
        pub end: u64,
        pub records_lost: u64,
    }

    /// The header of a removed vdev's mapping.
    pub struct MappingPhys {
        pub max_offset: u64,
        pub bytes_mapped: u64,
        pub entries: u64,
        pub counts: ObjectId,
    }

    /// When the part of a removed vdev that lies below `end` was copied.
    pub struct BirthEntry {
        pub end: u64,
        pub txg: Txg,
    }
}

/// Where `destination.asize` bytes of a removed vdev went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MappingEntry {
    pub source: VdevOffset,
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
