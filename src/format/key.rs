//! The names under which a pool stores things, in ZAPs and in nvlists.

use std::fmt;

use super::zap;

/// The value of [`ConfigKey::AuxState`] for a fault that an administrator asked for.
pub const EXTERNAL_FAULT: &str = "external";

/// After a property's name: its value as it was received.
pub const RECEIVED_SUFFIX: &str = "$recvd";
/// After a property's name: it inherits, although it has a received value.
pub const INHERIT_SUFFIX: &str = "$inherit";
/// Among a dataset's properties: its received values are kept apart from its local ones.
pub const HAS_RECEIVED: &str = "$hasrecvd";

macro_rules! keys {
    ($(
        $(#[$attribute:meta])*
        pub enum $name:ident {
            $($(#[$variant_attribute:meta])* $variant:ident = $text:literal,)*
        }
    )*) => {$(
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_attribute])* $variant,)*
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(self.as_ref())
            }
        }

        impl From<$name> for zap::Key {
            fn from(key: $name) -> Self {
                key.as_ref().into()
            }
        }
    )*};
}

keys! {
    /// A pair in a label, in the pool's config, or in one of its vdevs (`ZPOOL_CONFIG_*`).
    pub enum ConfigKey {
        Ashift = "ashift",
        Asize = "asize",
        AuxState = "aux_state",
        Children = "children",
        Comment = "comment",
        Compatibility = "compatibility",
        CreateTxg = "create_txg",
        Degraded = "degraded",
        Devid = "devid",
        DraidData = "draid_ndata",
        DraidGroups = "draid_ngroups",
        DraidSpares = "draid_nspares",
        Dtl = "DTL",
        Errata = "errata",
        Faulted = "faulted",
        FeaturesForRead = "features_for_read",
        Guid = "guid",
        HasPerVdevZaps = "com.delphix:has_per_vdev_zaps",
        HoleArray = "hole_array",
        Hostid = "hostid",
        Hostname = "hostname",
        Id = "id",
        IndirectBirths = "com.delphix:indirect_births",
        IndirectObject = "com.delphix:indirect_object",
        IsHole = "is_hole",
        IsLog = "is_log",
        IsSpare = "is_spare",
        LeafZap = "com.delphix:vdev_zap_leaf",
        MetaslabArray = "metaslab_array",
        MetaslabShift = "metaslab_shift",
        Name = "name",
        /// Ours: the guid that a `reguid` is about to give the pool.
        NextGuid = "org.zublk:next_guid",
        NonAllocating = "non_allocating",
        NotPresent = "not_present",
        Offline = "offline",
        Parity = "nparity",
        Path = "path",
        PhysPath = "phys_path",
        PoolGuid = "pool_guid",
        PreviousIndirect = "com.delphix:prev_indirect_vdev",
        RaidzExpandTxgs = "raidz_expand_txgs",
        RaidzExpanding = "raidz_expanding",
        RebuildTxg = "rebuild_txg",
        Removed = "removed",
        Removing = "removing",
        ResilverDefer = "com.datto:resilver_defer",
        ResilverTxg = "resilver_txg",
        RootZap = "com.klarasystems:vdev_zap_root",
        SpareId = "spareid",
        State = "state",
        TopGuid = "top_guid",
        TopZap = "com.delphix:vdev_zap_top",
        Txg = "txg",
        Type = "type",
        /// On the child of a `spare` vdev that stays, once it is whole.
        Unspare = "unspare",
        VdevChildren = "vdev_children",
        VdevEncSysfsPath = "vdev_enc_sysfs_path",
        VdevTree = "vdev_tree",
        Version = "version",
        WholeDisk = "whole_disk",
    }

    /// An entry of the MOS's object directory (`DMU_POOL_*`).
    pub enum DirectoryKey {
        Bptree = "bptree_obj",
        /// The saved uberblock.
        Checkpoint = "com.delphix:zpool_checkpoint",
        ChecksumSalt = "org.illumos:checksum_salt",
        CondensingIndirect = "com.delphix:condensing_indirect",
        Config = "config",
        CreationVersion = "creation_version",
        DdtStatistics = "DDT-statistics",
        Deflate = "deflate",
        DeletedClones = "com.delphix:deleted_clones",
        EmptyBpobj = "empty_bpobj",
        ErrlogLast = "errlog_last",
        ErrlogScrub = "errlog_scrub",
        ErrorScrub = "error_scrub",
        FeatureDescriptions = "feature_descriptions",
        FeatureEnabledTxg = "feature_enabled_txg",
        FeaturesForRead = "features_for_read",
        FeaturesForWrite = "features_for_write",
        FreeBpobj = "free_bpobj",
        History = "history",
        L2Cache = "l2cache",
        LastScrubbedTxg = "last_scrubbed_txg",
        LogSpacemapZap = "com.delphix:log_spacemap_zap",
        ObsoleteBpobj = "com.delphix:obsolete_bpobj",
        PoolProps = "pool_props",
        Removing = "com.delphix:removing",
        RootDataset = "root_dataset",
        Scan = "scan",
        Spares = "spares",
        SyncBplist = "sync_bplist",
        TemporaryHolds = "tmp_userrefs",
        VdevZapMap = "com.delphix:vdev_zap_map",
    }

    /// An entry of a top-level or leaf vdev's ZAP (`VDEV_TOP_ZAP_*`, `VDEV_LEAF_ZAP_*`).
    pub enum VdevZapKey {
        /// The vdev property by which an administrator keeps new blocks off a vdev.
        Allocating = "allocating",
        AllocationBias = "org.zfsonlinux:allocation_bias",
        CheckpointMap = "com.delphix:pool_checkpoint_sm",
        /// The vdev properties for how many failed transfers in how many seconds fault a member.
        ErrorCount = "io_n",
        ErrorPeriod = "io_t",
        InitializeActionTime = "com.delphix:vdev_initialize_action_time",
        InitializeOffset = "com.delphix:next_offset_to_initialize",
        InitializeState = "com.delphix:vdev_initialize_state",
        ObsoleteCountsArePrecise = "com.delphix:obsolete_counts_are_precise",
        /// A space map whose entries count in bytes.
        ObsoleteMap = "com.delphix:indirect_obsolete_sm",
        /// Ours. To OpenZFS it is a user property.
        QueuedForRemoval = "zublk:removal",
        RaidzExpandCopied = "org.openzfs:raidz_expand_bytes_copied",
        RaidzExpandEndTime = "org.openzfs:raidz_expand_end_time",
        RaidzExpandStartTime = "org.openzfs:raidz_expand_start_time",
        RaidzExpandState = "org.openzfs:raidz_expand_state",
        Rebuild = "org.openzfs:vdev_rebuild",
        TrimActionTime = "org.zfsonlinux:vdev_trim_action_time",
        TrimOffset = "org.zfsonlinux:next_offset_to_trim",
        TrimRate = "org.zfsonlinux:vdev_trim_rate",
        TrimSecure = "org.zfsonlinux:vdev_trim_secure",
        TrimState = "org.zfsonlinux:vdev_trim_state",
        UnflushedTxgs = "com.delphix:ms_unflushed_phys_txgs",
    }

    /// An extra field of a DSL directory or dataset that is a ZAP too (`DD_FIELD_*`, `DS_FIELD_*`).
    pub enum DslKey {
        Bookmarks = "com.delphix:bookmarks",
        CryptoKey = "com.datto:crypto_key_obj",
        FilesystemCount = "com.joyent:filesystem_count",
        IvsetGuid = "com.datto:ivset_guid",
        Livelist = "com.delphix:livelist",
        RemapDeadlist = "com.delphix:remap_deadlist",
        /// Ours: the offset, bytes and root birth of a receive that OpenZFS must not resume midway.
        ResumeReblocked = "org.zublk:resume_reblocked",
        ResumeBytes = "com.delphix:resume_bytes",
        ResumeCompressed = "com.delphix:resume_compressok",
        ResumeEmbedded = "com.delphix:resume_embedok",
        ResumeFromGuid = "com.delphix:resume_fromguid",
        ResumeLargeBlocks = "com.delphix:resume_largeblockok",
        ResumeObject = "com.delphix:resume_object",
        ResumeOffset = "com.delphix:resume_offset",
        ResumeRaw = "com.datto:resume_rawok",
        ResumeToGuid = "com.delphix:resume_toguid",
        ResumeToName = "com.delphix:resume_toname",
        SnapshotCount = "com.joyent:snapshot_count",
        SnapshotsChanged = "com.ixsystems:snapshots_changed",
    }

    /// An entry of a key's ZAP (`DSL_CRYPTO_KEY_*`).
    pub enum CryptoKey {
        Format = "keyformat",
        Guid = "DSL_CRYPTO_GUID",
        Hmac = "DSL_CRYPTO_HMAC_KEY_1",
        Iterations = "pbkdf2iters",
        Iv = "DSL_CRYPTO_IV",
        Mac = "DSL_CRYPTO_MAC",
        Master = "DSL_CRYPTO_MASTER_KEY_1",
        /// How many directories use it.
        References = "DSL_CRYPTO_REFCOUNT",
        /// The directory of its encryption root.
        Root = "DSL_CRYPTO_ROOT_DDOBJ",
        Salt = "pbkdf2salt",
        Suite = "DSL_CRYPTO_SUITE",
        Version = "DSL_CRYPTO_VERSION",
    }

    /// An entry in a volume's ZAP of properties (`DMU_OT_ZVOL_PROP`).
    pub enum ZvolKey {
        Size = "size",
        /// Ours: the block size that the volume has in streams, if that is not its own.
        StreamBlockSize = "org.zublk:stream_block_size",
    }

    /// An entry in the ZAP of pool properties that holds an object's number.
    pub enum PoolPropsKey {
        BootFs = "bootfs",
    }

    /// A pair in a record of the pool's history (`ZPOOL_HIST_*`).
    pub enum HistoryKey {
        Command = "history command",
        DatasetId = "dsid",
        DatasetName = "dsname",
        EventName = "internal_name",
        EventNumber = "history internal event",
        EventText = "history internal str",
        Host = "history hostname",
        Ioctl = "ioctl",
        Time = "history time",
        Txg = "history txg",
        User = "history who",
        Zone = "history zone",
    }
}
