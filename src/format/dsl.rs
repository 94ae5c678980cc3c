//! The records that describe datasets, their directories and their lists of dead blocks.

use super::block_pointer::BlockPointer;
use super::words::record;
use super::{Guid, ObjectId, Txg};

/// The directory's `breakdown` is kept up to date.
pub const DIR_USED_BREAKDOWN: u64 = 1;

/// The dataset is partly received or partly destroyed.
pub const DATASET_INCONSISTENT: u64 = 1;
pub const DATASET_NO_PROMOTE: u64 = 2;
/// A head's `unique` is kept up to date.
pub const DATASET_UNIQUE_ACCURATE: u64 = 4;
/// The snapshot goes when its last hold or clone does.
pub const DATASET_DEFER_DESTROY: u64 = 8;
/// The names of its snapshots and bookmarks are matched without regard to case.
pub const DATASET_CASE_INSENSITIVE: u64 = 1 << 16;

record! {
    /// A name in the dataset tree: a head dataset, its snapshots and its children.
    pub struct DirPhys {
        pub creation_time: u64,
        pub head: ObjectId,
        pub parent: ObjectId,
        /// The snapshot that the head was cloned from.
        pub origin: ObjectId,
        pub children_zap: ObjectId,
        pub used: u64,
        pub compressed: u64,
        pub uncompressed: u64,
        pub quota: u64,
        pub reserved: u64,
        pub props_zap: ObjectId,
        pub delegation_zap: ObjectId,
        pub flags: u64,
        /// `used`, split into head, snapshots, children, their reservations, and refreservation.
        pub breakdown: [u64; 5],
        pub clones: ObjectId,
        pub pad: [u64; 13],
    }

    /// A head dataset or a snapshot.
    pub struct DatasetPhys {
        pub dir: ObjectId,
        pub previous: ObjectId,
        pub previous_txg: Txg,
        pub next: ObjectId,
        pub snapshots_zap: ObjectId,
        /// For a snapshot, its successor and its clones. Zero for a head.
        pub children: u64,
        pub creation_time: u64,
        pub creation_txg: Txg,
        pub deadlist: ObjectId,
        pub referenced: u64,
        pub compressed: u64,
        pub uncompressed: u64,
        pub unique: u64,
        pub fsid_guid: u64,
        pub guid: Guid,
        pub flags: u64,
        pub root: BlockPointer,
        pub next_clones: ObjectId,
        pub props_zap: ObjectId,
        pub userrefs_zap: ObjectId,
        pub pad: [u64; 5],
    }

    /// The totals of a deadlist.
    pub struct DeadlistPhys {
        pub used: u64,
        pub compressed: u64,
        pub uncompressed: u64,
        pub pad: [u64; 37],
    }

    /// The header of a list of block pointers. The byte totals include its subobjects.
    pub struct BpobjPhys {
        pub count: u64,
        pub used: u64,
        pub compressed: u64,
        pub uncompressed: u64,
        pub subobjects: ObjectId,
        pub subobject_count: u64,
        /// In a livelist, how many of the entries are frees.
        pub freed_count: u64,
    }

    /// The header of the queue of destroyed datasets whose blocks are yet to be freed.
    pub struct BptreePhys {
        pub begin: u64,
        pub end: u64,
        pub used: u64,
        pub compressed: u64,
        pub uncompressed: u64,
    }

    /// A block's place in the pool. `Ord` is by field, which is not the order of a traversal.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    pub struct Bookmark {
        pub objset: u64,
        pub object: u64,
        pub level: i64,
        pub block: u64,
    }

    pub struct BptreeEntry {
        pub root: BlockPointer,
        /// Only blocks born after this txg are freed.
        pub min_txg: Txg,
        pub resume: Bookmark,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_have_the_sizes_and_offsets_of_the_format() {
        assert_eq!([DirPhys::SIZE, DatasetPhys::SIZE, DeadlistPhys::SIZE], [256, 320, 320]);
        assert_eq!([BpobjPhys::SIZE, BptreePhys::SIZE, BptreeEntry::SIZE], [56, 40, 168]);
        let words: Vec<u64> = (0..40).collect();
        let (dir, dataset) = (DirPhys::from_words(&words), DatasetPhys::from_words(&words));
        assert_eq!((dir.props_zap.0, dir.breakdown[0], dir.clones.0), (10, 13, 18));
        assert_eq!((dataset.guid.0, dataset.root.0[0], dataset.userrefs_zap.0), (14, 16, 34));
    }
}
