//! `snapshot_limit` and `filesystem_limit`.
//!
//! A limit binds only users who may not change it. Whoever can give zublk a command may, so zublk
//! keeps the counts for OpenZFS and enforces nothing.

use crate::dataset::{Dsl, word};
use crate::error::Result;
use crate::format::ObjectId;
use crate::format::feature::Feature;
use crate::format::key::{DslKey, RECEIVED_SUFFIX};
use crate::object::zap::Value;

/// Whether a stored property is a limit, of the dataset's own or received.
pub(super) fn is_limit(key: &str) -> bool {
    ["snapshot_limit", "filesystem_limit"].contains(&key.trim_end_matches(RECEIVED_SUFFIX))
}

impl Dsl {
    /// Starts the counts at and below a directory that is given a limit.
    pub(super) async fn start_counting(&mut self, dir: ObjectId) -> Result<()> {
        if !self.mos.features.is_active(Feature::FilesystemLimits) {
            self.mos.increment(Feature::FilesystemLimits).await?;
        }
        let own = self.dir(dir)?;
        if word(&own.fields, DslKey::FilesystemCount).is_some() {
            return Ok(());
        }
        let (mut filesystems, mut snapshots) =
            (0, self.dataset(own.phys.head)?.snapshots.len() as u64);
        // The pool's own directories are not counted.
        let children = own.children.iter().filter(|(name, _)| !name.starts_with('$'));
        for child in Vec::from_iter(children.map(|(_, &child)| child)) {
            self.begin_counts(child).await?;
            let below = self.count_below(child)?;
            (filesystems, snapshots) = (filesystems + below.0, snapshots + below.1);
        }
        self.set_dir_field(dir, DslKey::FilesystemCount, Value::word(filesystems)).await?;
        self.set_dir_field(dir, DslKey::SnapshotCount, Value::word(snapshots)).await
    }
}
