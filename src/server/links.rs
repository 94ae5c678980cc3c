//! /dev/zublk/POOL/VOLUME, and who may open it.
//!
//! These links are ours and not udev's: they must exist when a command returns,
//! and udev, catching up on a device that is gone, would remove its successor's.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};

use nix::unistd::{Group, User};

use super::run_directory::{self, remove_file, replace_file};
use crate::error::{Context, Result, refuse};
use crate::frontend::ublk::Identity;

pub const ROOT: &str = "/dev/zublk";

fn path(root: &Path, name: &str) -> Result<PathBuf> {
    // Names come from the disks.
    if name.split('/').any(|part| matches!(part, "" | "." | "..")) {
        refuse!("'{name}' cannot be a path under {}", root.display());
    }
    Ok(root.join(name))
}

pub fn create(root: &Path, name: &str, device: &Path) -> Result<()> {
    let link = path(root, name)?;
    if fs::read_link(&link).is_ok_and(|target| target == device) {
        return Ok(());
    }
    let folders: Vec<_> =
        link.ancestors().skip(1).take_while(|folder| folder.starts_with(root)).collect();
    for folder in folders.into_iter().rev() {
        // A volume that had this name may have left its link.
        if folder.is_symlink() {
            remove_file(folder);
        }
        // A volume's owner must get through, whatever our umask.
        if fs::create_dir(folder).is_ok() {
            fs::set_permissions(folder, Permissions::from_mode(0o755)).at(|| folder.display())?;
        }
    }
    if fs::remove_dir(&link).is_err() {
        remove_file(&link);
    }
    symlink(device, &link).at(|| link.display())
}

/// Removes the link, unless it now points to another device.
pub fn remove(root: &Path, name: &str, device: &Path) {
    let Ok(link) = path(root, name) else { return };
    if fs::read_link(&link).is_ok_and(|target| target == device) {
        remove_file(&link);
        let mut folders = link.ancestors().skip(1).take_while(|folder| *folder != root);
        let _ = folders.try_for_each(fs::remove_dir);
    }
}

/// A user and a group. What is left out stays as the system has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    user: Option<u32>,
    group: Option<u32>,
}

fn group_named(name: &str) -> Option<u32> {
    Some(Group::from_name(name).ok()??.gid.as_raw())
}

impl Owner {
    /// Takes `USER`, `USER:GROUP` or `:GROUP`, by name or number.
    pub fn parse(text: &str) -> Result<Self> {
        let (user, group) = text.split_once(':').unwrap_or((text, ""));
        let resolve = |kind, name: &str, look_up: fn(&str) -> Option<u32>| match look_up(name)
            .or_else(|| name.parse().ok().filter(|&id| id != u32::MAX))
        {
            None if !name.is_empty() => {
                refuse!("zublk:owner names the {kind} '{name}', which does not exist")
            }
            id => Ok(id),
        };
        Ok(Self {
            user: resolve("user", user, |name| Some(User::from_name(name).ok()??.uid.as_raw()))?,
            group: resolve("group", group, group_named)?,
        })
    }

    /// udev sets a new device's owner too, perhaps after we do, so its rule reads ours from here.
    fn note(device: Identity) -> Result<PathBuf> {
        Ok(run_directory::root()?.join(".owners").join(device.kernel_name()))
    }

    pub fn announce(self, device: Identity) -> Result<()> {
        let note = Self::note(device)?;
        let line = |key, id: Option<u32>| id.map(|id| format!("{key}={id}\n")).unwrap_or_default();
        if self == Self::default() {
            remove_file(&note);
            return Ok(());
        }
        replace_file(
            &note,
            (line("ZUBLK_USER", self.user) + &line("ZUBLK_GROUP", self.group)).as_bytes(),
        )
    }

    pub fn apply(self, device: Identity) -> Result<()> {
        let node = device.path();
        let group = self.group.or_else(|| group_named("disk")).unwrap_or(0);
        chown(&node, Some(self.user.unwrap_or(0)), Some(group)).at(|| node.display())?;
        fs::set_permissions(&node, Permissions::from_mode(0o660)).at(|| node.display())
    }
}

/// Makes udev look at a device and its partitions again.
pub fn tell_udev(device: Identity) {
    let folder = Path::new("/sys/block").join(device.kernel_name());
    let entries = fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path());
    for member in entries.filter(|entry| entry.join("partition").exists()).chain([folder.clone()]) {
        // A container has no udev to tell, and its sysfs is read-only.
        let _ = fs::write(member.join("uevent"), "change");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_nest_and_leave_nothing_behind() {
        let folder = tempfile::tempdir().unwrap();
        let (root, one, other) =
            (&folder.path().join("zublk"), Path::new("/one"), Path::new("/other"));
        create(root, "my pool/a", one).unwrap();
        create(root, "my pool/a/b:c/vm@x", one).unwrap();
        create(root, "my pool/a/b:c/vm@x", other).unwrap();
        remove(root, "my pool/a/b:c/vm@x", one);
        assert_eq!(fs::read_link(root.join("my pool/a/b:c/vm@x")).unwrap(), other);
        remove(root, "my pool/a/b:c/vm@x", other);
        assert_eq!(fs::read_dir(root).unwrap().count(), 0);
        for name in ["tank/../../out", "/out", "tank//vm", "tank/."] {
            assert!(create(root, name, one).is_err(), "{name}");
        }
    }

    #[test]
    fn owners_are_names_or_numbers() {
        let parsed = |text| Owner::parse(text).map(|owner| (owner.user, owner.group)).ok();
        assert_eq!(parsed("root"), Some((Some(0), None)));
        assert_eq!(parsed("64055:root"), Some((Some(64055), Some(0))));
        assert_eq!(parsed(":77"), Some((None, Some(77))));
        assert_eq!(parsed("no such user"), None);
        assert_eq!(parsed("root:no such group"), None);
    }
}
