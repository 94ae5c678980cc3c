//! The pool property `autoreplace`.
//!
//! Invariant: only a blank disk is taken, and only from a path that names a place and not an order
//! of arrival. `/dev/sdb` is whatever was plugged in next.

use std::collections::BTreeMap;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::serve::Server;
use super::{engine_thread, remembered};
use crate::error::Result;
use crate::format::{Guid, label};
use crate::pool::Caller;
use crate::pool::api::{Command, Health, PoolStatus, VdevCommand, VdevStatus};

const PLACES: [&str; 2] = ["/dev/disk/by-path", "/dev/disk/by-vdev"];

/// The members that a replacement has been tried for, each with the device that was tried.
#[derive(Default)]
pub(super) struct Attempts(BTreeMap<Guid, (u64, u64, u64)>);

/// What is at a member's path, if that names a place.
fn occupant(path: &Path) -> Option<(u64, u64, u64)> {
    let facts = path.metadata().ok()?;
    let is_place = facts.is_file() || PLACES.iter().any(|folder| path.starts_with(folder));
    is_place.then(|| (facts.dev(), facts.ino(), facts.len()))
}

/// It fails for a disk that cannot be read, which may be the member itself.
fn lacks_label(path: &str) -> Result<bool> {
    let mut config = vec![0; label::CONFIG_SIZE];
    std::fs::File::open(path)?.read_exact_at(&mut config, label::CONFIG_OFFSET)?;
    Ok(config.iter().all(|&byte| byte == 0))
}

fn is_gone(member: &VdevStatus) -> bool {
    !member.class.is_auxiliary() && matches!(member.health, Health::Unavailable | Health::Removed)
}

impl Server {
    /// Without `-f`, the replace refuses a disk that holds something other than ZFS.
    fn replace_in_place(&self, member: &VdevStatus) -> Result<()> {
        if !lacks_label(&member.name)?
            || !engine_thread::search(&[PathBuf::from(&member.name)])?.is_empty()
        {
            return Ok(());
        }
        let vdev = member.guid.to_string();
        let replace = VdevCommand::Replace { vdev, member: None, sequential: false, force: false };
        let command_line = format!("zublk pool replace {} {}", self.run.pool, member.name);
        self.execute(Command::Vdev(replace), Caller { command_line, user: 0 })?;
        log::warn!("autoreplace: a new disk takes the place of {}", member.name);
        Ok(())
    }

    pub(super) fn replace_automatically(&self, status: &PoolStatus, attempts: &mut Attempts) {
        if !status.is_on("autoreplace") || status.health == Health::Suspended {
            return attempts.0.clear();
        }
        for member in remembered::members(&status.vdevs) {
            let Some(disk) = occupant(Path::new(&member.name)).filter(|_| is_gone(member)) else {
                attempts.0.remove(&member.guid);
                continue;
            };
            if attempts.0.insert(member.guid, disk) != Some(disk)
                && let Err(error) = self.replace_in_place(member)
            {
                log::warn!("autoreplace cannot use what is at {}: {error}", member.name);
            }
        }
    }
}
