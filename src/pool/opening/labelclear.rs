//! `pool labelclear`.

use std::path::Path;

use super::discover::{is_in_state, read_labels};
use crate::disk::{Access, Host};
use crate::error::{Context, Result, refuse};
use crate::format::key::ConfigKey;
use crate::format::pool_state::PoolState;
use crate::format::{Guid, label};
use crate::pool::api::{PoolStatus, VdevStatus};
use crate::runtime::Buffer;
use crate::vdev::labels;

fn has_member(vdevs: &[VdevStatus], guid: Option<u64>) -> bool {
    vdevs.iter().any(|vdev| Some(vdev.guid.0) == guid || has_member(&vdev.children, guid))
}

/// Erases the labels of a disk. Not even `force` erases a member of one of the `imported` or
/// `crashed` pools, since a member that is closed may have the only copy of something.
///
/// Only configs and uberblocks whose checksums verify are overwritten: the disk may have been
/// formatted since, and then the rest of a label's space holds other data.
pub async fn clear_labels(
    host: &dyn Host,
    path: &Path,
    force: bool,
    imported: &[PoolStatus],
    crashed: &[String],
) -> Result<()> {
    let shown = path.display();
    let found = read_labels(&*host.open(path, Access::Peek, true)?).await;
    let Some(newest) = found.first() else { refuse!("failed to read label from {shown}") };
    let name = newest.string(ConfigKey::Name).unwrap_or_default().escape_debug();
    if crashed.iter().any(|pool| newest.string(ConfigKey::Name) == Some(pool.as_str())) {
        refuse!("{shown} is a member (ACTIVE) of pool \"{name}\", whose server has crashed");
    }
    for own in &found {
        let pool = own.u64(ConfigKey::PoolGuid).map(Guid);
        let pools = [pool, own.u64(ConfigKey::NextGuid).map(Guid)];
        let owner = imported.iter().find(|status| {
            (pool.is_none() || pools.contains(&Some(status.guid)))
                && has_member(&status.vdevs, own.u64(ConfigKey::Guid))
        });
        if let Some(PoolStatus { name, .. }) = owner {
            let aside = if is_in_state(own, PoolState::Cache) { "L2CACHE" } else { "SPARE" };
            let state = if pool.is_some() { "ACTIVE" } else { aside };
            refuse!("{shown} is a member ({state}) of pool \"{name}\"");
        }
        if pool.is_some_and(|pool| host.is_in_kernel(pool)) {
            refuse!("{shown} is a member (ACTIVE) of pool \"{name}\", which OpenZFS has imported");
        }
    }
    let owner = match () {
        () if force || is_in_state(newest, PoolState::Destroyed) => None,
        () if is_in_state(newest, PoolState::Spare) => Some("a hot spare".into()),
        () if is_in_state(newest, PoolState::Cache) => None,
        () if is_in_state(newest, PoolState::Exported) => {
            Some(format!("a member of exported pool \"{name}\""))
        }
        () => Some(format!("a member of potentially active pool \"{name}\"")),
    };
    if let Some(owner) = owner {
        refuse!("use '-f' to override the following error:\n{shown} is {owner}");
    }
    let disk = host.open(path, Access::Write, true)?;
    // blkid goes by the uberblocks. They come first, so that the command can be repeated.
    for ashift in 10..=13 {
        let ring = labels::read_uberblocks(&*disk, ashift).await;
        let slots: Vec<_> = ring.iter().map(|entry| (entry.label, entry.slot)).collect();
        labels::wipe(&*disk, &[], ashift, &slots).await?;
    }
    let blank = Buffer::zeroed(label::CONFIG_SIZE);
    for (number, config) in labels::read_configs(&*disk).await.iter().enumerate() {
        if config.is_ok() {
            let at = label::label_offset(disk.info().size, number) + label::CONFIG_OFFSET;
            disk.write(at, &blank).await.at(|| format!("erasing label {number}"))?;
        }
    }
    Ok(disk.flush().await?)
}
