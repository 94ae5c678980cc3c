//! What the offline, read-only tools find.

use super::messages;
use crate::format::{Guid, Txg, VdevId};

messages! {
    pub struct MetaslabReport {
        pub offset: u64,
        pub size: u64,
        pub space_map: u64,
        pub space_map_bytes: u64,
        pub allocated: u64,
        /// Percent.
        pub fragmentation: u64,
        /// Entry `i` counts the free runs of at least `2^i` and under `2^(i+1)` bytes.
        pub free_histogram: Vec<u64>,
    }

    pub struct VdevMapReport {
        pub vdev: VdevId,
        pub name: String,
        pub metaslabs: Vec<MetaslabReport>,
    }

    pub struct MappingEntryReport {
        pub source: u64,
        pub length: u64,
        pub destination_vdev: VdevId,
        pub destination: u64,
        pub obsolete: u64,
    }

    pub struct MappingReport {
        pub vdev: VdevId,
        /// Where each range of the vdev ends, and the txg that copied it.
        pub births: Vec<(u64, Txg)>,
        pub entries: Vec<MappingEntryReport>,
    }

    #[derive(Default)]
    pub struct CheckReport {
        pub name: String,
        pub guid: Guid,
        pub version: u64,
        pub txg: Txg,
        pub blocks: u64,
        pub logical: u64,
        pub physical: u64,
        /// Bytes in use according to the block pointers.
        pub allocated: u64,
        /// Bytes in use according to the space maps.
        pub mapped: u64,
        pub fault_count: u64,
        /// The first thousand.
        pub faults: Vec<String>,
        /// What could not be verified, and why.
        pub remarks: Vec<String>,
    }
}
