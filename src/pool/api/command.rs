//! Requests to an imported pool. Dataset names are whole (`tank/vm@monday`).
//! A vdev is named by its path, its path's last part, its guid, or as `mirror-0`.

use std::path::PathBuf;

use super::{
    ChangedRange, DataError, DatasetInfo, DiffCursor, HistoryRecord, PoolStatus, Property, Query,
    Settings, VdevSpec, messages,
};
use crate::dataset::encryption::NewKey;
use crate::format::crypt::{Derivation, WrappingKey};
use crate::format::{Guid, Txg};

messages! {
    pub enum Command {
        /// Gives [`Reply::Status`] at once, even while the pool is suspended.
        Status,
        /// Gives [`Reply::Datasets`]: every dataset and snapshot, sorted as `zfs list` does.
        Datasets,
        /// Gives [`Reply::Datasets`]: those that the query selects, in the same order.
        List(Query),
        /// Gives [`Reply::Affected`], with the served volumes that the command would destroy or roll
        /// back. Unlike a dry run, it does not work out what that would free.
        Rehearse(DatasetCommand),
        /// Gives [`Reply::Holds`].
        Holds { snapshot: String, recursive: bool },
        /// Gives [`Reply::Changes`]: the first ones, or those from the cursor on.
        Diff { from: String, to: String, cursor: Option<DiffCursor> },
        /// Gives [`Reply::Errors`].
        Errors,
        /// Gives [`Reply::History`].
        History,
        Sync,
        SetPool { properties: Settings },
        Dataset(DatasetCommand),
        Vdev(VdevCommand),
        Scrub { action: ScrubAction, rate: Option<u64> },
        Removal(RemovalCommand),
        Checkpoint,
        DiscardCheckpoint,
        /// Clears error counts, reopens faulted members and resumes a suspended pool.
        Clear { vdev: Option<String> },
        /// Rewrites a volume's blocks, which spreads them over the current vdevs.
        Rewrite { volume: String },
        /// `DatasetCommand::Set`, but it fails if a ublk device cannot follow at once.
        SetAtOnce { name: String, properties: Settings },
        /// Gives [`Reply::Properties`]: those that `DatasetCommand::Create` would set.
        PreviewCreate { name: String, volume_size: Option<u64>, sparse: bool, properties: Settings },
        /// Without a guid, a random one.
        Reguid { guid: Option<Guid> },
        /// Starts a resilver that is due, and restarts one that is running.
        Resilver,
        /// Gives [`Reply::Vdevs`].
        GetVdevs { vdevs: Vec<String> },
        ClearEvents,
        /// Gives [`Reply::Keys`]: the encrypted datasets that are named, or else those of the pool.
        Keys { name: Option<String>, recursive: bool },
    }

    pub enum DatasetCommand {
        /// A volume if `volume_size` is set, otherwise a file system to hold volumes.
        /// The block size is the property `volblocksize`.
        Create { name: String, volume_size: Option<u64>, sparse: bool, parents: bool, properties: Settings },
        /// Gives [`Reply::Affected`]. `dependents` is `-R`.
        Destroy { name: String, recursive: bool, dependents: bool, dry_run: bool },
        Snapshot { names: Vec<String>, recursive: bool, properties: Settings },
        Clone { snapshot: String, name: String, parents: bool, properties: Settings },
        /// Gives [`Reply::Affected`]: the volume, and what is destroyed on the way.
        Rollback { snapshot: String, recursive: bool, dependents: bool, dry_run: bool },
        Promote { name: String },
        Rename { from: String, to: String, parents: bool, recursive: bool },
        Set { name: String, properties: Settings },
        Inherit { name: String, property: String, recursive: bool },
        /// `inherit -S`.
        Revert { name: String, property: String, recursive: bool },
        /// `destroy -d`. Gives [`Reply::Affected`], without the snapshots that are only marked.
        DestroyDeferred { name: String, recursive: bool, dependents: bool, dry_run: bool },
        Hold { tag: String, snapshot: String, recursive: bool },
        /// Gives [`Reply::Affected`]: the snapshots whose deferred destroy it carries out.
        Release { tag: String, snapshot: String, recursive: bool },
        /// The source is a snapshot or a bookmark.
        Bookmark { source: String, name: String },
        DestroyBookmark { name: String },
        /// Gives [`Reply::Affected`].
        AbortReceive { name: String },
        /// `Create`, for a dataset that is to be an encryption root.
        CreateWithKey { name: String, volume_size: Option<u64>, sparse: bool, parents: bool, properties: Settings, key: NewKey },
        LoadKey { name: String, key: WrappingKey, dry_run: bool },
        UnloadKey { name: String },
        /// Without a key, the dataset inherits its parent's.
        ChangeKey { name: String, properties: Settings, key: Option<NewKey> },
    }

    pub enum VdevCommand {
        Add { vdevs: Vec<VdevSpec>, properties: Settings, force: bool, dry_run: bool },
        Attach { vdev: String, member: PathBuf, sequential: bool, force: bool },
        /// An `Attach` to a raidz, with a limit in bytes a second.
        Widen { vdev: String, member: PathBuf, force: bool, rate: u64 },
        /// Without `member`, the new disk is at the old member's path.
        Replace { vdev: String, member: Option<PathBuf>, sequential: bool, force: bool },
        Detach { vdev: String },
        /// Detaches a member even if it may have the only good copy of some blocks.
        DetachAcceptingLoss { vdev: String },
        /// Also resumes a suspended pool.
        Online { vdev: String, expand: bool },
        /// `online -f`: overwrites a member that has another history, or has been formatted.
        Rejoin { vdev: String, expand: bool },
        Offline { vdev: String, temporary: bool, fault: bool },
        /// No vdevs means all of them.
        Trim { vdevs: Vec<String>, cancel: bool, rate: Option<u64> },
        SuspendTrim { vdevs: Vec<String> },
        Initialize { vdevs: Vec<String>, action: PassAction, rate: Option<u64> },
        /// Looks again for missing members, and at the size of the others.
        Reopen,
        /// Gives [`Reply::Split`]. `name` is the one that the new pool is to have.
        Split { vdevs: Vec<String>, name: String, dry_run: bool },
        Set { vdev: String, properties: Settings },
    }

    /// What to do about a trim or an initialization.
    #[derive(Copy)]
    pub enum PassAction {
        /// Starts or resumes.
        Start,
        Suspend,
        Cancel,
        /// Forgets that there was one.
        Forget,
    }

    #[derive(Copy)]
    pub enum ScrubAction {
        /// Starts or resumes. With a rate, while a scrub, resilver or rebuild runs, sets its rate.
        Start,
        Pause,
        Stop,
        /// Only the blocks in the error log.
        Errors,
    }

    pub enum RemovalCommand {
        /// Data vdevs, logs and spares alike. With no vdevs, sets the rate of the running removal.
        /// `force` goes ahead with less redundancy than usual, and never accepts data loss.
        Start { vdevs: Vec<String>, force: bool, dry_run: bool, rate: Option<u64> },
        /// Accepts the loss of blocks that have no good copy. The removal may be running already.
        StartAcceptingLoss { vdevs: Vec<String>, force: bool, rate: Option<u64> },
        Cancel,
    }

    pub enum Reply {
        /// With remarks for the user, one to a line.
        Done(Vec<String>),
        Status(Box<PoolStatus>),
        Datasets(Vec<DatasetInfo>),
        Affected { names: Vec<String>, reclaimed: u64 },
        Changes { ranges: Vec<ChangedRange>, next: Option<DiffCursor> },
        Errors(Vec<DataError>),
        History(Vec<HistoryRecord>),
        Holds(Vec<HoldInfo>),
        Properties(Vec<Property>),
        Vdevs(Vec<VdevProperties>),
        Split(Split),
        Keys(Vec<KeyInfo>),
    }

    /// An encrypted dataset. The other fields are those of its encryption root.
    pub struct KeyInfo {
        pub name: String,
        pub root: String,
        pub derivation: Derivation,
        pub location: String,
        pub is_loaded: bool,
    }

    pub struct VdevProperties {
        pub name: String,
        pub properties: Vec<Property>,
    }

    /// The members that have left a pool, to become one of their own.
    pub struct Split {
        pub pool: Guid,
        /// The last one that they have.
        pub txg: Txg,
        pub vdevs: Vec<VdevSpec>,
    }

    pub struct HoldInfo {
        pub snapshot: String,
        pub tag: String,
        /// Seconds since 1970.
        pub time: u64,
    }
}

impl KeyInfo {
    pub fn is_root(&self) -> bool {
        self.name == self.root
    }
}

impl DatasetCommand {
    /// Whether it can destroy datasets or roll one back.
    pub fn discards(&self) -> bool {
        use DatasetCommand::*;
        matches!(
            self,
            Destroy { .. }
                | DestroyDeferred { .. }
                | Rollback { .. }
                | Release { .. }
                | AbortReceive { .. }
        )
    }

    pub fn is_dry_run(&self) -> bool {
        use DatasetCommand::*;
        matches!(
            self,
            Destroy { dry_run: true, .. }
                | DestroyDeferred { dry_run: true, .. }
                | Rollback { dry_run: true, .. }
        )
    }
}

impl Command {
    /// Whether it runs in steps between other commands, and only while its client waits.
    pub fn is_long(&self) -> bool {
        matches!(self, Self::Rewrite { .. })
    }
}
