//! Space maps: logs of allocations and frees.
//!
//! The top two bits of a word tell a one-word entry (0 or 1) from a debug entry (2) and from the
//! start of a two-word entry (3). No entry straddles a block, so blocks decode on their own.
//!
//! | Entry | Fields, from the top bit |
//! |---|---|
//! | One word | 0, offset (47 bits), free (1), run (15) |
//! | Two words | 3 (2 bits), padding (2), run (36), vdev (24); then free (1), offset (63) |
//! | Debug | 2 (2 bits), and the rest is skipped |
//!
//! The header, [`SpaceMapPhys`], is the object's bonus buffer.

use super::words::{self, Bits, record};
use super::{FormatError, ObjectId, VdevId};

/// The size of a header that has no histogram.
pub const SHORT_HEADER: usize = 24;

const PREFIX: Bits = Bits::new(62, 2);
const DEBUG_PREFIX: u64 = 2;
const WIDE_PREFIX: u64 = 3;

// Runs are stored minus one.
const OFFSET: Bits = Bits::new(16, 47);
const ACTION: Bits = Bits::new(15, 1);
const RUN: Bits = Bits::new(0, 15);

const WIDE_RUN: Bits = Bits::new(24, 36);
const WIDE_VDEV: Bits = Bits::new(0, 24);
const WIDE_ACTION: Bits = Bits::new(63, 1);
const WIDE_OFFSET: Bits = Bits::new(0, 63);

record! {
    #[doc(alias = "space_map_phys_t")]
    pub struct SpaceMapPhys {
        #[doc(alias = "smp_object")]
        pub object: ObjectId,
        /// Bytes of entries.
        #[doc(alias = "smp_length")]
        pub length: u64,
        /// Allocations minus frees.
        #[doc(alias = "smp_alloc")]
        pub allocated: i64,
        pub pad: [u64; 5],
        /// Free runs by power of two, starting from the map's shift.
        #[doc(alias = "smp_histogram")]
        pub histogram: [u64; 32],
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allocate = 0,
    Free = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub action: Action,
    /// Bytes from the start of the range that the map covers.
    pub offset: u64,
    pub length: u64,
    /// Means something only in a map that spans vdevs. Other two-word entries decode as vdev 0.
    pub vdev: Option<VdevId>,
}

/// How one map is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    /// Offsets and lengths are multiples of `1 << shift`.
    pub shift: u8,
    pub block_size: usize,
    /// Whether `spacemap_v2` is active.
    pub two_word: bool,
}

impl Encoding {
    /// Appends `entry` to `out`, which will follow `map_length` bytes already in the map.
    pub fn append(self, out: &mut Vec<u8>, map_length: u64, entry: Entry) {
        assert!(
            (entry.offset | entry.length).is_multiple_of(1 << self.shift),
            "{entry:?} is not aligned to the map's unit"
        );
        let action = entry.action as u64;
        let mut offset = entry.offset >> self.shift;
        let end = offset + (entry.length >> self.shift);
        while offset < end {
            let left = end - offset;
            let wide = entry.vdev.is_some()
                || (self.two_word && (left > 2 * (RUN.max() + 1) || offset > OFFSET.max()));
            let run = left.min(if wide { WIDE_RUN.max() } else { RUN.max() } + 1);
            if wide {
                if (map_length + out.len() as u64 + 8).is_multiple_of(self.block_size as u64) {
                    push(out, PREFIX.with(DEBUG_PREFIX));
                }
                let vdev = entry.vdev.map_or(0, |vdev| vdev.0.into());
                push(out, PREFIX.with(WIDE_PREFIX) | WIDE_RUN.with(run - 1) | WIDE_VDEV.with(vdev));
                push(out, WIDE_ACTION.with(action) | WIDE_OFFSET.with(offset));
            } else {
                assert!(offset <= OFFSET.max(), "{entry:?} needs spacemap_v2");
                push(out, OFFSET.with(offset) | ACTION.with(action) | RUN.with(run - 1));
            }
            offset += run;
        }
    }
}

fn push(out: &mut Vec<u8>, word: u64) {
    out.extend_from_slice(&word.to_le_bytes());
}

/// The entries in whole blocks of a map, or in its tail. An error is the last item.
pub fn decode(mut bytes: &[u8], shift: u8) -> impl Iterator<Item = Result<Entry, FormatError>> {
    std::iter::from_fn(move || {
        let entry = take_entry(&mut bytes, shift).transpose()?;
        if entry.is_err() {
            bytes = &[];
        }
        Some(entry)
    })
}

fn take_entry(bytes: &mut &[u8], shift: u8) -> Result<Option<Entry>, FormatError> {
    while !bytes.is_empty() {
        let first = take_word(bytes)?;
        let (action, offset, run, vdev) = match PREFIX.of(first) {
            DEBUG_PREFIX => continue,
            WIDE_PREFIX => {
                let second = take_word(bytes)?;
                let vdev = VdevId(WIDE_VDEV.of(first) as u32);
                (WIDE_ACTION.of(second), WIDE_OFFSET.of(second), WIDE_RUN.of(first) + 1, Some(vdev))
            }
            _ => (ACTION.of(first), OFFSET.of(first), RUN.of(first) + 1, None),
        };
        if (offset + run).leading_zeros() < shift.into() {
            return Err(FormatError::new("space map", "an entry ends beyond any offset"));
        }
        let action = if action == 0 { Action::Allocate } else { Action::Free };
        return Ok(Some(Entry { action, offset: offset << shift, length: run << shift, vdev }));
    }
    Ok(None)
}

fn take_word(bytes: &mut &[u8]) -> Result<u64, FormatError> {
    let word = bytes.split_off(..8).map(|word| words::get(word, 0));
    word.ok_or_else(|| FormatError::new("space map", "it ends inside an entry"))
}

#[cfg(test)]
mod tests;
