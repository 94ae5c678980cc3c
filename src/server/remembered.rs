//! How to import a pool again: after a crash, and for a service also after a boot.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use super::ordering;
use super::run_directory::{load, remove_file, save};
use crate::error::Result;
use crate::pool::api::{Class, Health, ImportOptions, PoolStatus, VdevStatus};

const FOLDER: &str = "/var/lib/zublk";

pub fn members(vdevs: &[VdevStatus]) -> Vec<&VdevStatus> {
    let here = vdevs.iter().filter(|vdev| vdev.children.is_empty() && vdev.name.starts_with('/'));
    // Nothing waits for a cache device, or opens it.
    let here = here.filter(|vdev| vdev.class != Class::Cache);
    here.chain(vdevs.iter().flat_map(|vdev| members(&vdev.children))).collect()
}

pub fn is_read_only(options: &ImportOptions) -> bool {
    options.properties.iter().any(|(name, value)| name == "readonly" && value == "on")
}

pub fn working_members(status: &PoolStatus) -> Vec<PathBuf> {
    let working = members(&status.vdevs).into_iter().filter(|it| it.health == Health::Online);
    working.map(|member| PathBuf::from(&member.name)).collect()
}

/// Keeps nothing that the user meant for one import only, such as `-f` or a rewind. A read-only
/// import changes nothing on disk, so the next one needs all its flags to show the same data.
pub fn options_for_next_time(first: &ImportOptions, status: &PoolStatus) -> ImportOptions {
    let members = members(&status.vdevs).into_iter().map(|member| PathBuf::from(&member.name));
    let mut places: Vec<PathBuf> = members.collect();
    let is_disk = |path: &PathBuf| {
        path.starts_with("/dev")
            || fs::metadata(path).is_ok_and(|facts| facts.file_type().is_block_device())
    };
    // A disk may have another name after a boot.
    let disks = places.iter().any(is_disk).then(|| PathBuf::from("/dev"));
    for place in first.places.iter().filter(|place| place.is_dir()).cloned().chain(disks) {
        if !places.contains(&place) {
            places.push(place);
        }
    }
    let read_only = is_read_only(first).then(|| ("readonly".into(), "on".into()));
    let flags = if read_only.is_some() { first.clone() } else { ImportOptions::default() };
    // These two are not stored in the pool. An empty cachefile overrides the one that altroot implies.
    let transient = match (status.text_of("altroot"), status.text_of("cachefile")) {
        (Some(root), cachefile) => vec![("altroot", root), ("cachefile", cachefile.unwrap_or(""))],
        (None, cachefile) => Vec::from_iter(cachefile.map(|it| ("cachefile", it))),
    };
    let transient = transient.into_iter().map(|(name, value)| (name.into(), value.into()));
    ImportOptions {
        pool: status.guid.to_string(),
        places,
        working: working_members(status),
        properties: read_only.into_iter().chain(transient).collect(),
        cache_size: first.cache_size,
        ..flags
    }
}

fn path(pool: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{pool}.json"))
}

pub fn remember(pool: &str, options: &ImportOptions) -> Result<()> {
    if options.properties.iter().any(|(name, value)| name == "cachefile" && value == "none") {
        remove_file(&path(pool));
    } else {
        // After a boot, a copy of a member may have that member's name.
        save(&path(pool), &ImportOptions { working: Vec::new(), ..options.clone() })?;
    }
    let is_member = |place: &&PathBuf| !place.is_dir();
    ordering::update(pool, &Vec::from_iter(options.places.iter().filter(is_member).cloned()))
}

pub fn recall(pool: &str) -> Result<Option<ImportOptions>> {
    load(&path(pool))
}

pub fn forget(pool: &str) {
    remove_file(&path(pool));
    if let Err(error) = ordering::update(pool, &[]) {
        log::warn!("{error}");
    }
}

pub fn pools() -> Vec<String> {
    let entries = fs::read_dir(FOLDER).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Guid;

    fn vdev(name: &str, children: Vec<VdevStatus>) -> VdevStatus {
        VdevStatus {
            name: name.into(),
            kind: String::new(),
            guid: Guid(1),
            class: Default::default(),
            health: Health::Online,
            remark: None,
            space: None,
            disk_size: None,
            io: Default::default(),
            read_errors: 0,
            write_errors: 0,
            checksum_errors: 0,
            children,
        }
    }

    #[test]
    fn a_restart_finds_the_members_and_never_rewinds() {
        let mirror = vdev("mirror-0", vec![vdev("/dev/sdb", vec![]), vdev("/images/b", vec![])]);
        let status = PoolStatus {
            caches: None,
            passes: vec![],
            traffic: vec![],
            name: "new".into(),
            guid: Guid(42),
            health: Health::Online,
            properties: vec![],
            vdevs: vec![mirror, vdev("indirect-1", vec![])],
            notices: vec![],
            scan: None,
            removal: None,
            expansion: None,
            checkpoint: None,
            data_errors: 0,
            activities: vec![],
        };
        let first = ImportOptions {
            pool: "old".into(),
            new_name: Some("new".into()),
            properties: vec![("comment".into(), "once".into())],
            force: true,
            allow_missing_log: true,
            rewind: true,
            destroyed: true,
            rewind_to_checkpoint: true,
            rebuild_space_maps: true,
            cache_size: Some(7),
            ..ImportOptions::default()
        };
        let places = ["/dev/sdb", "/images/b", "/dev"].map(PathBuf::from).into();
        let expected = ImportOptions {
            pool: "42".into(),
            working: ["/dev/sdb", "/images/b"].map(PathBuf::from).into(),
            places,
            cache_size: Some(7),
            ..ImportOptions::default()
        };
        assert_eq!(options_for_next_time(&first, &status), expected);
    }
}
