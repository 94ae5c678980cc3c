//! Send streams: snapshots as a sequence of records.
//!
//! A *substream* carries one snapshot: BEGIN, its objects in order, each with its changed ranges
//! in order, and END. A *package* is a BEGIN and an END that describe a tree of datasets, then any
//! number of substreams, and then an END of zeros.
//!
//! One fletcher4 runs over a substream. Every record but BEGIN ends with its value up to there, so
//! a payload is vouched for by the header that follows it.

mod package;
mod parser;
mod raw;
mod record;
#[cfg(test)]
mod tests;
mod token;

pub use package::{Member, Package, Snapshot};
pub use parser::Parser;
pub use raw::RawBegin;
pub use record::{Begin, Encoder, Encoding, HEADER_SIZE, Object, Record, Shape, TO_THE_END, Write};
pub use token::{Position, Token};

use super::FormatError;

/// What a stream needs of its receiver (`DMU_BACKUP_FEATURE_*`).
pub mod feature {
    pub const DEDUP: u64 = 1 << 0 | 1 << 1;
    pub const SA_SPILL: u64 = 1 << 2;
    pub const EMBEDDED: u64 = 1 << 16;
    pub const LZ4: u64 = 1 << 17;
    pub const LARGE_BLOCKS: u64 = 1 << 19;
    pub const RESUMING: u64 = 1 << 20;
    pub const REDACTED: u64 = 1 << 21;
    pub const COMPRESSED: u64 = 1 << 22;
    pub const LARGE_DNODE: u64 = 1 << 23;
    pub const RAW: u64 = 1 << 24;
    pub const ZSTD: u64 = 1 << 25;
    pub const HOLDS: u64 = 1 << 26;
    pub const SWITCH_TO_LARGE_BLOCKS: u64 = 1 << 27;
    pub const LONG_NAMES: u64 = 1 << 28;
    pub const LARGE_MICROZAP: u64 = 1 << 29;

    /// The features that a receiver can take or leave record by record.
    pub(super) const UNDERSTOOD: u64 = SA_SPILL
        | EMBEDDED
        | LZ4
        | LARGE_BLOCKS
        | RESUMING
        | COMPRESSED
        | LARGE_DNODE
        | RAW
        | ZSTD
        | HOLDS
        | SWITCH_TO_LARGE_BLOCKS;
}

/// The flags of a BEGIN record (`DRR_FLAG_*`).
pub mod flag {
    /// The stream starts from a snapshot of another dataset.
    pub const CLONE: u32 = 1;
    pub const CASE_INSENSITIVE: u32 = 2;
    /// A full stream names its holes too, so it can be applied over other contents.
    pub const FREE_RECORDS: u32 = 4;
    /// Each OBJECT record says whether its object has a spill block.
    pub const SPILL_BLOCK: u32 = 8;
}

fn bad(reason: impl Into<String>) -> FormatError {
    FormatError::new("stream", reason)
}
