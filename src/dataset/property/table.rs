//! The native properties that can be set, and the numbers that OpenZFS stores for their values.

use super::Value;
use crate::dataset::zvol::MAX_BLOCK_SIZE;
use crate::error::{Result, refuse};
use crate::units::parse_size;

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
    },
    Path,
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

const SWITCH: Kind = Kind::Choice(&[("off", 0), ("on", 1)]);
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
const CACHE: Kind = Kind::Choice(&[("none", 0), ("metadata", 1), ("all", 2)]);

const fn inherited(name: &'static str, kind: Kind, default: u64) -> Definition {
    Definition { name, kind, default, is_inherited: true, applies: Applies::Everywhere }
}

const fn own(name: &'static str, kind: Kind, default: u64, applies: Applies) -> Definition {
    Definition { name, kind, default, is_inherited: false, applies }
}

/// In the order in which `zfs get all` shows them.
pub(super) const DEFINITIONS: &[Definition] = &[
    own("quota", Kind::Limit, 0, Applies::Filesystems),
    own("reservation", Kind::Limit, 0, Applies::Everywhere),
    own("volsize", Kind::Size, 0, Applies::Volumes),
    own("volblocksize", Kind::BlockSize { may_be_zero: false }, 16 << 10, Applies::Volumes),
    Definition { applies: Applies::Filesystems, ..inherited("mountpoint", Kind::Path, 0) },
    inherited("checksum", CHECKSUM, 1),
    inherited("compression", Kind::Compression, 1),
    inherited("readonly", SWITCH, 0),
    own("canmount", Kind::Choice(&[("off", 0), ("on", 1), ("noauto", 2)]), 1, Applies::Filesystems),
    inherited("copies", Kind::Choice(&[("1", 1), ("2", 2), ("3", 3)]), 1),
    own("refreservation", Kind::Limit, 0, Applies::Everywhere),
    inherited("primarycache", CACHE, 2),
    inherited("secondarycache", CACHE, 2),
    inherited("logbias", Kind::Choice(&[("latency", 0), ("throughput", 1)]), 0),
    inherited("dedup", DEDUP, 2),
    inherited("sync", Kind::Choice(&[("standard", 0), ("always", 1), ("disabled", 2)]), 0),
    inherited(
        "volmode",
        Kind::Choice(&[("default", 0), ("full", 1), ("geom", 1), ("dev", 2), ("none", 3)]),
        0,
    ),
    inherited("snapdev", Kind::Choice(&[("hidden", 0), ("visible", 1)]), 0),
    inherited("special_small_blocks", Kind::BlockSize { may_be_zero: true }, 0),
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
            Kind::Size | Kind::Limit | Kind::Path => parse_size(text),
            Kind::BlockSize { may_be_zero } => match parse_size(text)? {
                0 if may_be_zero => Ok(0),
                size if size.is_power_of_two() && (512..=MAX_BLOCK_SIZE as u64).contains(&size) => {
                    Ok(size)
                }
                _ => refuse!("'{name}' must be a power of 2 from 512 to 128K, not '{text}'"),
            },
            Kind::Choice(_) | Kind::Compression => {
                let choices = self.choices();
                if let Some((_, value)) = choices.iter().find(|(choice, _)| choice == text) {
                    return Ok(*value);
                }
                let names: Vec<_> = choices
                    .into_iter()
                    .map(|(choice, _)| choice)
                    .filter(|choice| !choice.contains('-'))
                    .collect();
                let levels = if let Kind::Compression = self.kind {
                    " | gzip-N | zstd-N | zstd-fast-N"
                } else {
                    ""
                };
                refuse!(
                    "'{name}' must be one of {}{levels}, not '{}'",
                    names.join(" | "),
                    text.escape_debug()
                )
            }
        }
    }

    pub(super) fn show(&self, stored: u64) -> Value {
        match self.kind {
            Kind::Limit => Value::Limit(stored),
            Kind::Size | Kind::BlockSize { .. } | Kind::Path => Value::Bytes(stored),
            Kind::Choice(_) | Kind::Compression => {
                let found = self.choices().into_iter().find(|&(_, value)| value == stored);
                found.map_or(Value::Number(stored), |(name, _)| Value::Text(name))
            }
        }
    }
}
