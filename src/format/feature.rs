//! The feature flags of OpenZFS 2.4.

const READONLY: u8 = 1;
const IN_LABEL: u8 = 2;
const PER_DATASET: u8 = 4;
const ACTIVE_AT_ONCE: u8 = 8;

struct Facts {
    guid: &'static str,
    flags: u8,
    dependencies: &'static [Feature],
    description: &'static str,
}

macro_rules! features {
    ($($name:ident: $guid:literal, $flags:expr, [$($needs:ident),*], $description:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Feature {
            $(#[doc = $description] $name,)*
        }

        impl Feature {
            pub const ALL: &'static [Self] = &[$(Self::$name),*];

            fn facts(self) -> Facts {
                match self {
                    $(Self::$name => Facts {
                        guid: $guid,
                        flags: $flags,
                        dependencies: &[$(Self::$needs),*],
                        description: $description,
                    },)*
                }
            }
        }
    };
}

features! {
    AsyncDestroy: "com.delphix:async_destroy", READONLY, [],
        "Destroyed datasets are freed in the background";
    EmptyBpobj: "com.delphix:empty_bpobj", READONLY, [],
        "Empty block lists share one object";
    Lz4Compress: "org.illumos:lz4_compress", ACTIVE_AT_ONCE, [],
        "Blocks may be compressed with LZ4";
    MultiVdevCrashDump: "com.joyent:multi_vdev_crash_dump", 0, [],
        "An illumos dump device may span vdevs";
    SpacemapHistogram: "com.delphix:spacemap_histogram", READONLY, [],
        "Space maps count their free runs by size";
    EnabledTxg: "com.delphix:enabled_txg", READONLY, [],
        "The pool remembers when each feature was turned on";
    HoleBirth: "com.delphix:hole_birth", IN_LABEL | ACTIVE_AT_ONCE, [EnabledTxg],
        "Holes carry the txg that made them";
    ZpoolCheckpoint: "com.delphix:zpool_checkpoint", READONLY, [],
        "The whole pool can return to a saved state";
    SpacemapV2: "com.delphix:spacemap_v2", READONLY | ACTIVE_AT_ONCE, [],
        "Space maps may hold two-word entries";
    ExtensibleDataset: "com.delphix:extensible_dataset", 0, [],
        "Datasets may carry extra named fields";
    Bookmarks: "com.delphix:bookmarks", READONLY, [ExtensibleDataset],
        "A snapshot's place in time can outlive it";
    FilesystemLimits: "com.joyent:filesystem_limits", READONLY, [ExtensibleDataset],
        "Counts of child datasets and snapshots can be capped";
    EmbeddedData: "com.delphix:embedded_data", IN_LABEL | ACTIVE_AT_ONCE, [],
        "Tiny blocks live inside their pointers";
    Livelist: "com.delphix:livelist", READONLY, [ExtensibleDataset],
        "Clones list their own blocks, to be destroyed quickly";
    LogSpacemap: "com.delphix:log_spacemap", READONLY, [SpacemapV2],
        "Allocations go to one pool-wide log first";
    LargeBlocks: "org.open-zfs:large_blocks", PER_DATASET, [ExtensibleDataset],
        "Blocks may exceed 128 KiB";
    LargeDnode: "org.zfsonlinux:large_dnode", PER_DATASET, [ExtensibleDataset],
        "A dnode may take several slots";
    Sha512: "org.illumos:sha512", PER_DATASET, [ExtensibleDataset],
        "Blocks may be checksummed with SHA-512/256";
    Skein: "org.illumos:skein", PER_DATASET, [ExtensibleDataset],
        "Blocks may be checksummed with Skein";
    Edonr: "org.illumos:edonr", PER_DATASET, [ExtensibleDataset],
        "Blocks may be checksummed with Edon-R";
    RedactionBookmarks: "com.delphix:redaction_bookmarks", 0,
        [BookmarkV2, ExtensibleDataset, Bookmarks],
        "Bookmarks may list blocks to leave out of a send";
    RedactedDatasets: "com.delphix:redacted_datasets", PER_DATASET, [ExtensibleDataset],
        "Received datasets may lack withheld blocks";
    BookmarkWritten: "com.delphix:bookmark_written", 0, [BookmarkV2, ExtensibleDataset, Bookmarks],
        "Bookmarks track how much was written after them";
    DeviceRemoval: "com.delphix:device_removal", IN_LABEL, [],
        "Data can be moved off a vdev so that it can leave";
    ObsoleteCounts: "com.delphix:obsolete_counts", READONLY, [ExtensibleDataset, DeviceRemoval],
        "Mappings of removed vdevs shrink as they fall out of use";
    UserobjAccounting: "org.zfsonlinux:userobj_accounting", READONLY | PER_DATASET,
        [ExtensibleDataset],
        "Files are counted per user and group";
    BookmarkV2: "com.datto:bookmark_v2", 0, [ExtensibleDataset, Bookmarks],
        "Bookmarks have room for more fields";
    Encryption: "com.datto:encryption", PER_DATASET, [ExtensibleDataset, BookmarkV2],
        "Datasets may be encrypted";
    ProjectQuota: "org.zfsonlinux:project_quota", READONLY | PER_DATASET, [ExtensibleDataset],
        "Usage is counted per project";
    AllocationClasses: "org.zfsonlinux:allocation_classes", READONLY, [],
        "Vdevs may be set aside for metadata or dedup tables";
    ResilverDefer: "com.datto:resilver_defer", READONLY, [],
        "A second resilver waits for the first";
    DeviceRebuild: "org.openzfs:device_rebuild", READONLY, [],
        "Redundancy can be restored in disk order";
    ZstdCompress: "org.freebsd:zstd_compress", PER_DATASET, [ExtensibleDataset],
        "Blocks may be compressed with Zstandard";
    Draid: "org.openzfs:draid", IN_LABEL, [],
        "Vdevs may spread parity and spares over all their disks";
    Zilsaxattr: "org.openzfs:zilsaxattr", READONLY | PER_DATASET, [ExtensibleDataset],
        "The intent log covers attributes kept in dnodes";
    HeadErrlog: "com.delphix:head_errlog", ACTIVE_AT_ONCE, [],
        "Damaged blocks are listed by dataset";
    Blake3: "org.openzfs:blake3", PER_DATASET, [ExtensibleDataset],
        "Blocks may be checksummed with BLAKE3";
    BlockCloning: "com.fudosecurity:block_cloning", READONLY, [],
        "Copies may share blocks";
    VdevZapsV2: "com.klarasystems:vdev_zaps_v2", IN_LABEL, [],
        "The root vdev has properties of its own";
    RedactionListSpill: "com.delphix:redaction_list_spill", 0, [RedactionBookmarks],
        "Redaction lists may name more snapshots";
    RaidzExpansion: "org.openzfs:raidz_expansion", IN_LABEL, [],
        "A raidz vdev can gain disks";
    FastDedup: "com.klarasystems:fast_dedup", READONLY, [],
        "Dedup tables have a log and smaller entries";
    Longname: "org.zfsonlinux:longname", PER_DATASET, [ExtensibleDataset],
        "File names may reach 1023 bytes";
    LargeMicrozap: "com.klarasystems:large_microzap", READONLY | PER_DATASET,
        [ExtensibleDataset, LargeBlocks],
        "Microzaps may exceed 128 KiB";
    BlockCloningEndian: "com.truenas:block_cloning_endian", READONLY, [],
        "Counts of clones read the same in either byte order";
    DynamicGangHeader: "com.klarasystems:dynamic_gang_header", IN_LABEL, [],
        "A gang header may fill its sector";
    PhysicalRewrite: "com.truenas:physical_rewrite", READONLY | PER_DATASET, [ExtensibleDataset],
        "A block can be moved without counting as changed";
}

impl Feature {
    pub fn from_guid(guid: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|feature| feature.guid() == guid)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|feature| feature.name() == name)
    }

    /// The name on disk, such as `org.illumos:lz4_compress`.
    pub fn guid(self) -> &'static str {
        self.facts().guid
    }

    /// The name that people use, such as `lz4_compress`.
    pub fn name(self) -> &'static str {
        let guid = self.guid();
        guid.split_once(':').map_or(guid, |(_, name)| name)
    }

    pub fn description(self) -> &'static str {
        self.facts().description
    }

    /// Whether only writers must know it, which files it under `features_for_write`.
    pub fn is_readonly_compatible(self) -> bool {
        self.facts().flags & READONLY != 0
    }

    /// Whether reading the MOS needs it, so that labels list it while it is active.
    pub fn is_in_label(self) -> bool {
        self.facts().flags & IN_LABEL != 0
    }

    /// Whether its count is the number of datasets that use it.
    pub fn is_per_dataset(self) -> bool {
        self.facts().flags & PER_DATASET != 0
    }

    pub fn activates_on_enable(self) -> bool {
        self.facts().flags & ACTIVE_AT_ONCE != 0
    }

    /// The features that must be enabled first. They may have dependencies of their own.
    pub fn dependencies(self) -> &'static [Self] {
        self.facts().dependencies
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_feature_is_found_by_either_name() {
        assert_eq!(Feature::ALL.len(), 47);
        for &feature in Feature::ALL {
            assert_eq!(Feature::from_guid(feature.guid()), Some(feature));
            assert_eq!(Feature::from_name(feature.name()), Some(feature));
            assert!(!(feature.is_in_label() && feature.is_readonly_compatible()));
            let needs_extensible = feature.dependencies().contains(&Feature::ExtensibleDataset);
            assert!(!feature.is_per_dataset() || needs_extensible);
        }
        assert_eq!(Feature::from_guid("lz4_compress"), None);
    }
}
