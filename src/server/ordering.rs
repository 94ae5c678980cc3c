//! Orders a pool's service after what its members depend on, so that at
//! shutdown the pool goes first.
//!
//! Each pool gets a drop-in of its own. In the unit itself, ordering after the
//! network would make a cycle for every local mount on a volume.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::run_directory::{remove_file, replace_file};
use super::systemd;
use crate::disk::{Support, System};
use crate::error::{Context, Result};

const REMOTE_STORAGE: &str = "network-online.target remote-fs-pre.target iscsid.service \
    iscsi.service open-iscsi.service nvmf-autoconnect.service rbdmap.service multipathd.service";

/// As `systemd-escape --path` does.
fn escape(path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes();
    let escape = |(index, &byte): (usize, &u8)| match byte {
        b'/' => "-".into(),
        b'.' if index > 0 => ".".into(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    bytes.strip_prefix(b"/").unwrap_or(bytes).iter().enumerate().map(escape).collect()
}

/// Only ordering: a mirror whose one half cannot be mounted must still start.
fn drop_in(supports: &BTreeSet<Support>) -> Option<String> {
    let lines = supports.iter().filter_map(|support| match support {
        Support::Mount(place) if place == Path::new("/") => None,
        Support::Mount(place) => Some(format!("After={}.mount\n", escape(place))),
        Support::Mapping(device) => Some(format!("After=blockdev@{}.target\n", escape(device))),
        Support::Network => Some(format!("Wants=network-online.target\nAfter={REMOTE_STORAGE}\n")),
    });
    let lines = Some(lines.collect::<String>()).filter(|lines| !lines.is_empty())?;
    Some(format!("# Written by zublk, and removed when the pool is exported.\n[Unit]\n{lines}"))
}

/// With no members, it removes the drop-in.
pub fn update(pool: &str, members: &[PathBuf]) -> Result<()> {
    let folder = Path::new("/etc/systemd/system").join(systemd::unit_name(pool) + ".d");
    let path = folder.join("zublk-members.conf");
    let wanted = drop_in(&members.iter().flat_map(|member| System::supports(member)).collect());
    if fs::read_to_string(&path).ok() == wanted {
        return Ok(());
    }
    if let Some(text) = wanted {
        replace_file(&path, text.as_bytes())?;
        for (path, mode) in [(&folder, 0o755), (&path, 0o644)] {
            fs::set_permissions(path, Permissions::from_mode(mode)).at(|| path.display())?;
        }
    } else {
        remove_file(&path);
        // This fails, harmlessly, if the folder also holds an administrator's drop-ins.
        let _ = fs::remove_dir(folder);
    }
    systemd::reload()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_makes_one_unit_name() {
        let mounts = ["/", "/.a.b/my disk-1\n%i"].map(|place| Support::Mount(place.into()));
        assert_eq!(drop_in(&[mounts[0].clone()].into()), None);
        let mut supports = BTreeSet::from(mounts);
        supports.insert(Support::Mapping("/dev/mapper/luks-a".into()));
        let text = drop_in(&supports).unwrap();
        let expected = [
            r"After=\x2ea.b-my\x20disk\x2d1\x0a\x25i.mount",
            r"After=blockdev@dev-mapper-luks\x2da.target",
        ];
        assert_eq!(Vec::from_iter(text.lines().skip(2)), expected);
    }
}
