//! The records that describe datasets, their directories and their lists of dead blocks.
//!
//! Each is a run of 64-bit words, in the order of its fields here.
//!
//! | On disk | Type | Bytes | Stored in |
//! |---|---|---|---|
//! | `dsl_dir_phys_t` | [`DirPhys`] | 256 | The bonus buffer of a DSL directory |
//! | `dsl_dataset_phys_t` | [`DatasetPhys`] | 320 | The bonus buffer of a dataset |
//! | `dsl_deadlist_phys_t` | [`DeadlistPhys`] | 320 | The bonus buffer of a ZAP from txgs to bpobjs |
//! | `bpobj_phys_t` | [`BpobjPhys`] | 56 | The bonus buffer of an array of block pointers |
//! | `bptree_phys_t` | [`BptreePhys`] | 40 | The bonus buffer of an array of [`BptreeEntry`] |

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
    #[doc(alias = "dsl_dir_phys_t")]
    pub struct DirPhys {
        #[doc(alias = "dd_creation_time")]
        pub creation_time: u64,
        #[doc(alias = "dd_head_dataset_obj")]
        pub head: ObjectId,
        #[doc(alias = "dd_parent_obj")]
        pub parent: ObjectId,
        /// The snapshot that the head was cloned from.
        #[doc(alias = "dd_origin_obj")]
        pub origin: ObjectId,
        #[doc(alias = "dd_child_dir_zapobj")]
        pub children_zap: ObjectId,
        #[doc(alias = "dd_used_bytes")]
        pub used: u64,
        #[doc(alias = "dd_compressed_bytes")]
        pub compressed: u64,
        #[doc(alias = "dd_uncompressed_bytes")]
        pub uncompressed: u64,
        #[doc(alias = "dd_quota")]
        pub quota: u64,
        #[doc(alias = "dd_reserved")]
        pub reserved: u64,
        #[doc(alias = "dd_props_zapobj")]
        pub props_zap: ObjectId,
        #[doc(alias = "dd_deleg_zapobj")]
        pub delegation_zap: ObjectId,
        #[doc(alias = "dd_flags")]
        pub flags: u64,
        /// `used`, split into head, snapshots, children, their reservations, and refreservation.
        #[doc(alias = "dd_used_breakdown")]
        pub breakdown: [u64; 5],
        #[doc(alias = "dd_clones")]
        pub clones: ObjectId,
        pub pad: [u64; 13],
    }

    /// A head dataset or a snapshot.
    #[doc(alias = "dsl_dataset_phys_t")]
    pub struct DatasetPhys {
        #[doc(alias = "ds_dir_obj")]
        pub dir: ObjectId,
        #[doc(alias = "ds_prev_snap_obj")]
        pub previous: ObjectId,
        #[doc(alias = "ds_prev_snap_txg")]
        pub previous_txg: Txg,
        #[doc(alias = "ds_next_snap_obj")]
        pub next: ObjectId,
        #[doc(alias = "ds_snapnames_zapobj")]
        pub snapshots_zap: ObjectId,
        /// For a snapshot, its successor and its clones. Zero for a head.
        #[doc(alias = "ds_num_children")]
        pub children: u64,
        #[doc(alias = "ds_creation_time")]
        pub creation_time: u64,
        #[doc(alias = "ds_creation_txg")]
        pub creation_txg: Txg,
        #[doc(alias = "ds_deadlist_obj")]
        pub deadlist: ObjectId,
        #[doc(alias = "ds_referenced_bytes")]
        pub referenced: u64,
        #[doc(alias = "ds_compressed_bytes")]
        pub compressed: u64,
        #[doc(alias = "ds_uncompressed_bytes")]
        pub uncompressed: u64,
        #[doc(alias = "ds_unique_bytes")]
        pub unique: u64,
        #[doc(alias = "ds_fsid_guid")]
        pub fsid_guid: u64,
        #[doc(alias = "ds_guid")]
        pub guid: Guid,
        #[doc(alias = "ds_flags")]
        pub flags: u64,
        #[doc(alias = "ds_bp")]
        pub root: BlockPointer,
        #[doc(alias = "ds_next_clones_obj")]
        pub next_clones: ObjectId,
        #[doc(alias = "ds_props_obj")]
        pub props_zap: ObjectId,
        #[doc(alias = "ds_userrefs_obj")]
        pub userrefs_zap: ObjectId,
        pub pad: [u64; 5],
    }

    /// The totals of a deadlist.
    #[doc(alias = "dsl_deadlist_phys_t")]
    pub struct DeadlistPhys {
        #[doc(alias = "dl_used")]
        pub used: u64,
        #[doc(alias = "dl_comp")]
        pub compressed: u64,
        #[doc(alias = "dl_uncomp")]
        pub uncompressed: u64,
        pub pad: [u64; 37],
    }

    /// The header of a list of block pointers. The byte totals include its subobjects.
    #[doc(alias = "bpobj_phys_t")]
    pub struct BpobjPhys {
        #[doc(alias = "bpo_num_blkptrs")]
        pub count: u64,
        #[doc(alias = "bpo_bytes")]
        pub used: u64,
        #[doc(alias = "bpo_comp")]
        pub compressed: u64,
        #[doc(alias = "bpo_uncomp")]
        pub uncompressed: u64,
        #[doc(alias = "bpo_subobjs")]
        pub subobjects: ObjectId,
        #[doc(alias = "bpo_num_subobjs")]
        pub subobject_count: u64,
        /// In a livelist, how many of the entries are frees.
        #[doc(alias = "bpo_num_freed")]
        pub freed_count: u64,
    }

    /// The header of the queue of destroyed datasets whose blocks are yet to be freed.
    #[doc(alias = "bptree_phys_t")]
    pub struct BptreePhys {
        #[doc(alias = "bt_begin")]
        pub begin: u64,
        #[doc(alias = "bt_end")]
        pub end: u64,
        #[doc(alias = "bt_bytes")]
        pub used: u64,
        #[doc(alias = "bt_comp")]
        pub compressed: u64,
        #[doc(alias = "bt_uncomp")]
        pub uncompressed: u64,
    }

    /// A block's place in the pool. `Ord` is by field, which is not the order of a traversal.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    #[doc(alias = "zbookmark_phys_t")]
    pub struct Bookmark {
        #[doc(alias = "zb_objset")]
        pub objset: u64,
        #[doc(alias = "zb_object")]
        pub object: u64,
        #[doc(alias = "zb_level")]
        pub level: i64,
        #[doc(alias = "zb_blkid")]
        pub block: u64,
    }

    #[doc(alias = "bptree_entry_phys_t")]
    pub struct BptreeEntry {
        #[doc(alias = "be_bp")]
        pub root: BlockPointer,
        /// Only blocks born after this txg are freed.
        #[doc(alias = "be_birth_txg")]
        pub min_txg: Txg,
        #[doc(alias = "be_zb")]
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
