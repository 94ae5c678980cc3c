//! The pool property `compatibility`, which limits the features that may be enabled.

use std::collections::BTreeSet;
use std::path::Path;

use crate::error::{Context, Result, refuse};
use crate::format::feature::Feature;

/// An administrator's files come before the built-in sets, and those before OpenZFS's files.
const OWN_FOLDER: &str = "/etc/zfs/compatibility.d";
const OPENZFS_FOLDER: &str = "/usr/share/zfs/compatibility.d";
const MAX_FILE: u64 = 16 << 10;
/// The value goes into every label.
const MAX_TEXT: usize = 4095;

/// The names of a set, the set that it builds on, and the features that it adds.
const SETS: [(&str, &str, &str); 20] = [
    ("zol-0.6.1", "", "async_destroy empty_bpobj lz4_compress"),
    (
        "zol-0.6.4",
        "zol-0.6.1",
        "bookmarks embedded_data enabled_txg extensible_dataset hole_birth spacemap_histogram",
    ),
    ("zol-0.6.5 compat-2018 2018", "zol-0.6.4", "filesystem_limits large_blocks"),
    ("freenas-9.10.2", "zol-0.6.5", "multi_vdev_crash_dump"),
    (
        "freebsd-11.0 freebsd-11.1 freenas-11.0 freenas-11.1 compat-2019 2019 compat-2020 2020",
        "freenas-9.10.2",
        "sha512 skein",
    ),
    ("openzfsonosx-1.7.0", "freebsd-11.0", "edonr"),
    ("zol-0.7 ubuntu-18.04", "openzfsonosx-1.7.0", "large_dnode userobj_accounting"),
    (
        "freebsd-11.2 freenas-11.2",
        "freebsd-11.0",
        "device_removal obsolete_counts zpool_checkpoint",
    ),
    (
        "freebsd-11.3 freebsd-11.4 freebsd-12.0 freebsd-12.1 freebsd-12.2 freebsd-12.3 \
         freebsd-12.4 freenas-11.3 compat-2021 2021",
        "freebsd-11.2",
        "spacemap_v2",
    ),
    ("openzfsonosx-1.8.1", "freebsd-11.3", "edonr"),
    (
        "zol-0.8 ubuntu-20.04 openzfsonosx-1.9.3 openzfsonosx-1.9.4",
        "openzfsonosx-1.8.1",
        "allocation_classes bookmark_v2 encryption large_dnode project_quota resilver_defer \
         userobj_accounting",
    ),
    (
        "openzfs-2.0-freebsd truenas-12.0",
        "freebsd-11.3",
        "allocation_classes bookmark_v2 bookmark_written device_rebuild encryption large_dnode \
         livelist log_spacemap project_quota redacted_datasets redaction_bookmarks resilver_defer \
         userobj_accounting zstd_compress",
    ),
    ("openzfs-2.0-linux", "openzfs-2.0-freebsd", "edonr"),
    ("openzfs-2.1-freebsd freebsd-13.0 freebsd-13.1 freebsd-13.2", "openzfs-2.0-freebsd", "draid"),
    ("openzfs-2.1-linux ubuntu-22.04", "openzfs-2.0-linux", "draid"),
    (
        "openzfs-2.2 openzfs-2.2-linux openzfs-2.2-freebsd",
        "openzfs-2.1-linux",
        "blake3 block_cloning head_errlog vdev_zaps_v2 zilsaxattr",
    ),
    (
        "openzfs-2.3 openzfs-2.3-linux openzfs-2.3-freebsd",
        "openzfs-2.2",
        "fast_dedup large_microzap longname raidz_expansion redaction_list_spill",
    ),
    (
        "openzfs-2.4 openzfs-2.4-linux openzfs-2.4-freebsd",
        "openzfs-2.3",
        "block_cloning_endian dynamic_gang_header physical_rewrite",
    ),
    (
        "grub2-2.06",
        "zol-0.6.1",
        "allocation_classes block_cloning device_rebuild embedded_data enabled_txg hole_birth \
         log_spacemap resilver_defer spacemap_histogram spacemap_v2 zpool_checkpoint",
    ),
    (
        "grub2-2.12 grub2",
        "grub2-2.06",
        "bookmarks extensible_dataset filesystem_limits large_blocks livelist project_quota \
         userobj_accounting zilsaxattr",
    ),
];

fn built_in(name: &str) -> Option<BTreeSet<Feature>> {
    let (_, base, added) = SETS.iter().find(|(names, ..)| names.split(' ').any(|it| it == name))?;
    let mut features = built_in(base).unwrap_or_default();
    features.extend(added.split(' ').filter_map(Feature::from_name));
    Some(features)
}

/// A file has names between spaces or commas, and comments after a `#`. A name that is unknown
/// here belongs to a later OpenZFS, and can be left out.
fn read(path: &Path) -> Result<Option<BTreeSet<Feature>>> {
    if !path.metadata().is_ok_and(|facts| facts.is_file() && facts.len() <= MAX_FILE) {
        return Ok(None);
    }
    let text = std::fs::read_to_string(path).at(|| path.display())?;
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let words = lines.flat_map(|line| line.split([' ', '\t', ',']));
    Ok(Some(words.filter_map(Feature::from_name).collect()))
}

/// The features that a value of the property allows: those that all of its sets have.
pub fn allowed(text: &str) -> Result<BTreeSet<Feature>> {
    let mut allowed = BTreeSet::from_iter(Feature::ALL.iter().copied());
    match text {
        "" | "off" => return Ok(allowed),
        "legacy" => return Ok(BTreeSet::new()),
        _ if text.len() > MAX_TEXT => refuse!("'compatibility' has at most {MAX_TEXT} bytes"),
        _ => {}
    }
    for name in text.split(',') {
        let found = match read(&Path::new(OWN_FOLDER).join(name))?.or_else(|| built_in(name)) {
            None => read(&Path::new(OPENZFS_FOLDER).join(name))?,
            found => found,
        };
        let Some(features) = found else {
            refuse!(
                "there is no set of features '{}'; give a set such as openzfs-2.1-linux, \
                 or a file of at most 16K in {OWN_FOLDER} or by its whole path",
                name.escape_debug()
            )
        };
        allowed.retain(|feature| features.contains(feature));
    }
    Ok(allowed)
}

/// Whether a feature and all that it needs are in `allowed`.
pub fn permits(allowed: &BTreeSet<Feature>, feature: Feature) -> bool {
    allowed.contains(&feature) && feature.dependencies().iter().all(|&it| permits(allowed, it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sets_name_real_features_and_real_bases() {
        for (names, base, added) in SETS {
            assert!(base.is_empty() || built_in(base).is_some(), "{names}");
            assert!(added.split(' ').all(|name| Feature::from_name(name).is_some()), "{names}");
        }
        assert_eq!(built_in("openzfs-2.4").unwrap().len(), Feature::ALL.len());
    }

    #[test]
    fn sets_and_files_intersect() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "# blake3\nlz4_compress, draid\tof_a_later_release\n").unwrap();
        let both = allowed(&format!("zol-0.8,{}", file.path().display())).unwrap();
        assert_eq!(both, [Feature::Lz4Compress].into());
        for text in ["none", "zol-0.8,", "/dev/zero", "/"] {
            assert!(allowed(text).is_err(), "{text}");
        }
    }
}
