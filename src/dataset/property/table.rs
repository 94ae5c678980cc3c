//! The native properties that can be set, and the numbers that OpenZFS stores for their values.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::Value;
use crate::dataset::zvol::MAX_SERVED_BLOCK_SIZE;
use crate::error::{Result, refuse};
use crate::format::block_pointer::MAX_BLOCK_SIZE;
use crate::units::{format_size, parse_size};

/// What a property is being set on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Filesystem,
    NewVolume,
    Volume,
    Snapshot,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Choice(&'static [(&'static str, u64)]),
    Compression,
    Size,
    /// A size, or `none`.
    Limit,
    BlockSize {
        may_be_zero: bool,
        most: usize,
    },
    /// A number, or `none`.
    Count,
    Path,
    /// Any text, with its default.
    Text(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Applies {
    Everywhere,
    Filesystems,
    Volumes,
}

pub(super) struct Definition {
    pub name: &'static str,
    pub kind: Kind,
    pub default: u64,
    pub is_inherited: bool,
    pub applies: Applies,
}

/// A dedup setting with this bit compares the bytes as well as the checksums.
pub(super) const VERIFY: u64 = 1 << 8;
pub(super) const ZSTD: u64 = 16;
/// A zstd level is stored above the algorithm.
pub(super) const LEVEL_SHIFT: u32 = 7;

const SWITCH: Kind = Kind::Choice(&[("on", 1), ("off", 0)]);
const CHECKSUM: Kind = Kind::Choice(&[
    ("on", 1),
    ("off", 2),
    ("fletcher2", 6),
    ("fletcher4", 7),
    ("sha256", 8),
    ("noparity", 10),
    ("sha512", 11),
    ("skein", 12),
    ("edonr", 13),
    ("blake3", 14),
]);
const DEDUP: Kind = Kind::Choice(&[
    ("on", 1),
    ("off", 2),
    ("verify", 1 | VERIFY),
    ("sha256", 8),
    ("sha256,verify", 8 | VERIFY),
    ("sha512", 11),
    ("sha512,verify", 11 | VERIFY),
    ("skein", 12),
    ("skein,verify", 12 | VERIFY),
    ("edonr,verify", 13 | VERIFY),
    ("blake3", 14),
    ("blake3,verify", 14 | VERIFY),
]);
const CACHE: Kind = Kind::Choice(&[("all", 2), ("none", 0), ("metadata", 1)]);

const fn inherited(name: &'static str, kind: Kind, default: u64) -> Definition {
    Definition { name, kind, default, is_inherited: true, applies: Applies::Everywhere }
}

const fn own(name: &'static str, kind: Kind, default: u64, applies: Applies) -> Definition {
    Definition { name, kind, default, is_inherited: false, applies }
}

/// Only OpenZFS acts on it, when it mounts the file system.
const fn of_filesystems(name: &'static str, kind: Kind, default: u64) -> Definition {
    Definition { applies: Applies::Filesystems, ..inherited(name, kind, default) }
}

const fn block_size(may_be_zero: bool, most: usize) -> Kind {
    Kind::BlockSize { may_be_zero, most }
}

const ACL_MODE: Kind =
    Kind::Choice(&[("discard", 0), ("groupmask", 2), ("passthrough", 3), ("restricted", 4)]);
const ACL_INHERIT: Kind = Kind::Choice(&[
    ("discard", 0),
    ("noallow", 1),
    ("restricted", 4),
    ("passthrough", 3),
    ("passthrough-x", 5),
    ("secure", 4),
]);
const ACL_TYPE: Kind = Kind::Choice(&[
    ("off", 0),
    ("nfsv4", 2),
    ("posix", 1),
    ("disabled", 0),
    ("noacl", 0),
    ("posixacl", 1),
]);
const DNODE_SIZE: Kind = Kind::Choice(&[
    ("legacy", 0),
    ("auto", 1),
    ("1k", 1 << 10),
    ("2k", 2 << 10),
    ("4k", 4 << 10),
    ("8k", 8 << 10),
    ("16k", 16 << 10),
]);
const REDUNDANCY: Kind = Kind::Choice(&[("all", 0), ("most", 1), ("some", 2), ("none", 3)]);

pub(super) const DEFINITIONS: &[Definition] = &[
    own("quota", Kind::Limit, 0, Applies::Filesystems),
    own("reservation", Kind::Limit, 0, Applies::Everywhere),
    own("volsize", Kind::Size, 0, Applies::Volumes),
    own("volblocksize", block_size(false, MAX_SERVED_BLOCK_SIZE), 16 << 10, Applies::Volumes),
    inherited("checksum", CHECKSUM, 1),
    inherited("compression", Kind::Compression, 1),
    inherited("readonly", SWITCH, 0),
    inherited("copies", Kind::Choice(&[("1", 1), ("2", 2), ("3", 3)]), 1),
    own("refreservation", Kind::Limit, 0, Applies::Everywhere),
    inherited("primarycache", CACHE, 2),
    inherited("secondarycache", CACHE, 2),
    inherited("prefetch", Kind::Choice(&[("none", 0), ("metadata", 1), ("all", 2)]), 2),
    inherited("logbias", Kind::Choice(&[("latency", 0), ("throughput", 1)]), 0),
    inherited("dedup", DEDUP, 2),
    inherited("sync", Kind::Choice(&[("standard", 0), ("always", 1), ("disabled", 2)]), 0),
    inherited(
        "volmode",
        Kind::Choice(&[("default", 0), ("full", 1), ("geom", 1), ("dev", 2), ("none", 3)]),
        0,
    ),
    inherited("snapdev", Kind::Choice(&[("hidden", 0), ("visible", 1)]), 0),
    inherited("special_small_blocks", block_size(true, MAX_SERVED_BLOCK_SIZE), 0),
    inherited("redundant_metadata", REDUNDANCY, 0),
    own("snapshot_limit", Kind::Count, u64::MAX, Applies::Everywhere),
    own("filesystem_limit", Kind::Count, u64::MAX, Applies::Filesystems),
    own("volthreading", SWITCH, 1, Applies::Volumes),
    own("canmount", Kind::Choice(&[("on", 1), ("off", 0), ("noauto", 2)]), 1, Applies::Filesystems),
    own("refquota", Kind::Limit, 0, Applies::Filesystems),
    own("context", Kind::Text("none"), 0, Applies::Everywhere),
    own("fscontext", Kind::Text("none"), 0, Applies::Everywhere),
    own("defcontext", Kind::Text("none"), 0, Applies::Everywhere),
    own("rootcontext", Kind::Text("none"), 0, Applies::Everywhere),
    inherited("mlslabel", Kind::Text("none"), 0),
    of_filesystems("mountpoint", Kind::Path, 0),
    of_filesystems("recordsize", block_size(false, MAX_BLOCK_SIZE), 128 << 10),
    of_filesystems("sharenfs", Kind::Text("off"), 0),
    of_filesystems("sharesmb", Kind::Text("off"), 0),
    of_filesystems("atime", SWITCH, 1),
    of_filesystems("relatime", SWITCH, 1),
    of_filesystems("devices", SWITCH, 1),
    of_filesystems("exec", SWITCH, 1),
    of_filesystems("setuid", SWITCH, 1),
    of_filesystems("zoned", SWITCH, 0),
    of_filesystems("vscan", SWITCH, 0),
    of_filesystems("nbmand", SWITCH, 0),
    of_filesystems("overlay", SWITCH, 1),
    of_filesystems("longname", SWITCH, 0),
    of_filesystems("snapdir", Kind::Choice(&[("disabled", 2), ("hidden", 0), ("visible", 1)]), 0),
    of_filesystems("aclmode", ACL_MODE, 0),
    of_filesystems("aclinherit", ACL_INHERIT, 4),
    of_filesystems("acltype", ACL_TYPE, 0),
    of_filesystems("xattr", Kind::Choice(&[("on", 2), ("off", 0), ("dir", 1), ("sa", 2)]), 2),
    of_filesystems("dnodesize", DNODE_SIZE, 0),
    of_filesystems("direct", Kind::Choice(&[("disabled", 0), ("standard", 1), ("always", 2)]), 1),
];

/// Every native property, in the order in which `zfs get all` shows them.
const ORDER: &str = "type creation used available referenced compressratio mounted origin quota \
    reservation volsize volblocksize recordsize mountpoint sharenfs checksum compression atime \
    devices exec setuid readonly zoned snapdir aclmode aclinherit createtxg name canmount xattr \
    copies version utf8only normalization casesensitivity vscan nbmand sharesmb refquota \
    refreservation guid primarycache secondarycache usedbysnapshots usedbydataset usedbychildren \
    usedbyrefreservation defer_destroy userrefs logbias objsetid dedup mlslabel sync dnodesize \
    refcompressratio written clones logicalused logicalreferenced volmode filesystem_limit \
    snapshot_limit filesystem_count snapshot_count snapdev acltype context fscontext defcontext \
    rootcontext relatime redundant_metadata overlay receive_resume_token encryption keylocation \
    keyformat pbkdf2iters encryptionroot keystatus special_small_blocks redact_snaps \
    snapshots_changed prefetch volthreading direct longname";

/// A native property's place in a listing.
pub(super) fn position(name: &str) -> Option<usize> {
    static POSITIONS: LazyLock<BTreeMap<&str, usize>> =
        LazyLock::new(|| ORDER.split_whitespace().zip(0..).collect());
    POSITIONS.get(name).copied()
}

/// Those that can be set, and that a snapshot shows too.
pub(super) const OF_SNAPSHOTS: [&str; 15] = [
    "volsize",
    "primarycache",
    "secondarycache",
    "prefetch",
    "mlslabel",
    "context",
    "fscontext",
    "defcontext",
    "rootcontext",
    "devices",
    "exec",
    "setuid",
    "xattr",
    "nbmand",
    "acltype",
];

type Choices = &'static [(&'static str, u64)];

/// What a file system is made with, in its master node: the name there, and the values.
pub(super) const OF_MASTER_NODE: [(&str, &str, Choices); 4] = [
    ("version", "VERSION", &[("5", 5), ("current", 5)]),
    ("utf8only", "utf8only", &[("off", 0), ("on", 1)]),
    (
        "normalization",
        "normalization",
        &[("none", 0), ("formD", 0x10), ("formKD", 0x20), ("formC", 0x50), ("formKC", 0x60)],
    ),
    ("casesensitivity", "casesensitivity", &[("sensitive", 0), ("insensitive", 1), ("mixed", 2)]),
];

pub(super) fn definition(name: &str) -> Option<&'static Definition> {
    let name = match name {
        "compress" => "compression",
        "rdonly" => "readonly",
        "reserv" => "reservation",
        "refreserv" => "refreservation",
        "volblock" => "volblocksize",
        other => other,
    };
    DEFINITIONS.iter().find(|definition| definition.name == name)
}

const COMPRESSIONS: &str = "on | off | lzjb | gzip | gzip-[1-9] | zle | lz4 | zstd | zstd-[1-19] | \
    zstd-fast | zstd-fast-[1-10,20,30,40,50,60,70,80,90,100,500,1000]";

fn compressions() -> Vec<(String, u64)> {
    let zstd = |level: u64| ZSTD | level << LEVEL_SHIFT;
    let plain = [
        ("on", 1),
        ("off", 2),
        ("lzjb", 3),
        ("gzip", 10),
        ("zle", 14),
        ("lz4", 15),
        ("zstd", ZSTD),
        ("zstd-fast", zstd(103)),
    ];
    let fast = (1..=10).chain((20..=100).step_by(10)).chain([500, 1000]).zip(103..);
    (plain.into_iter().map(|(name, value)| (name.into(), value)))
        .chain((1..=9).map(|level| (format!("gzip-{level}"), 4 + level)))
        .chain((1..=19).map(|level| (format!("zstd-{level}"), zstd(level))))
        .chain(fast.map(|(speed, level)| (format!("zstd-fast-{speed}"), zstd(level))))
        .collect()
}

impl Definition {
    /// Whether its value is stored as text.
    pub(super) fn is_text(&self) -> bool {
        matches!(self.kind, Kind::Path | Kind::Text(_))
    }

    fn choices(&self) -> Vec<(String, u64)> {
        match self.kind {
            Kind::Choice(choices) => {
                choices.iter().map(|&(name, value)| (name.into(), value)).collect()
            }
            _ => compressions(),
        }
    }

    pub(super) fn parse(&self, text: &str) -> Result<u64> {
        let name = self.name;
        match self.kind {
            Kind::Limit if text == "none" => Ok(0),
            Kind::Count if text == "none" => Ok(u64::MAX),
            Kind::Size | Kind::Limit | Kind::Count | Kind::Path | Kind::Text(_) => parse_size(text),
            Kind::BlockSize { may_be_zero, most } => match parse_size(text)? {
                0 if may_be_zero => Ok(0),
                size if size.is_power_of_two() && (512..=most as u64).contains(&size) => Ok(size),
                _ => {
                    refuse!("'{name}' must be power of 2 from 512B to {}", format_size(most as u64))
                }
            },
            Kind::Choice(_) | Kind::Compression => {
                let choices = self.choices();
                if let Some((_, value)) = choices.iter().find(|(choice, _)| choice == text) {
                    return Ok(*value);
                }
                let names = match self.kind {
                    Kind::Compression => COMPRESSIONS.into(),
                    _ => Vec::from_iter(choices.into_iter().map(|(choice, _)| choice)).join(" | "),
                };
                refuse!("'{name}' must be one of '{names}', not '{}'", text.escape_debug())
            }
        }
    }

    pub(super) fn show(&self, stored: u64) -> Value {
        match self.kind {
            Kind::Limit => Value::Limit(stored),
            Kind::Count if stored == u64::MAX => Value::Text("none".into()),
            Kind::Count => Value::Number(stored),
            Kind::Text(default) => Value::Text(default.into()),
            Kind::Size | Kind::BlockSize { .. } | Kind::Path => Value::Bytes(stored),
            Kind::Choice(_) | Kind::Compression => {
                let found = self.choices().into_iter().find(|&(_, value)| value == stored);
                found.map_or(Value::Number(stored), |(name, _)| Value::Text(name))
            }
        }
    }
}
