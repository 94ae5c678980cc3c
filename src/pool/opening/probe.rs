//! Opening disks that may be anyone's, and may hang.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Access, Disk, Host, read_within};
use crate::format::DiskOffset;
use crate::runtime::{Buffer, join_bounded};

/// Disks probed at once, so that up to this many hung ones cost a single timeout.
const WIDTH: usize = 256;
/// The timeout for a disk that the pool can do without, while clients are waiting.
pub const BRIEF: Duration = Duration::from_millis(500);

/// The disks that answer a read in time, opened with `Access::Peek`.
pub async fn answering(
    host: &dyn Host,
    paths: Vec<PathBuf>,
    timeout: impl Fn(&Path) -> Duration,
) -> Vec<(PathBuf, Arc<dyn Disk>)> {
    let probes = paths.into_iter().map(async |path| {
        let disk = host.open(&path, Access::Peek, false).ok()?;
        let mut sector = Buffer::new(disk.info().logical_sector as usize);
        let read = read_within(timeout(&path), &*disk, DiskOffset(0), &mut sector).await;
        if read.is_err_and(|error| error.kind() == std::io::ErrorKind::TimedOut) {
            log::warn!("{} does not answer, so it is not searched", path.display());
            return None;
        }
        Some(path)
    });
    let paths = join_bounded(WIDTH, probes).await.into_iter().flatten();
    // Looking for a partition blocks the thread, which is why it comes second.
    paths
        .filter_map(|path| Some((path.clone(), host.open(&path, Access::Peek, true).ok()?)))
        .collect()
}
