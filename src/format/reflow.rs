//! How far a raidz that is being widened has moved its sectors: `ub_raidz_reflow_info`.
//!
//! A raidz deals its sectors out to its children in turn. A *reflow* deals them out again, to one
//! child more, from the first sector on. The first ones would overwrite each other, so they go by
//! way of the *scratch area*, which is the space between the front labels and the data.

use super::label::{DATA_START, LABEL_SIZE};
use super::words::Bits;

/// Where the scratch area is on each member.
pub const SCRATCH_START: u64 = 2 * LABEL_SIZE;
pub const SCRATCH_SIZE: u64 = DATA_START - SCRATCH_START;

/// In units of 512 bytes.
const OFFSET: Bits = Bits::new(0, 55);
const STATE: Bits = Bits::new(55, 9);
/// `RRSS_SCRATCH_VALID`, and `RRSS_SCRATCH_INVALID_SYNCED_REFLOW`. The other states mean what the
/// second does.
const IN_SCRATCH: u64 = 1;
const IN_PLACE: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// A row of a block that ends by this offset of the vdev has moved.
    pub offset: u64,
    /// It has moved only as far as the scratch area.
    pub is_in_scratch: bool,
}

impl Progress {
    pub fn decode(word: u64) -> Self {
        Self { offset: OFFSET.of(word) << 9, is_in_scratch: STATE.of(word) == IN_SCRATCH }
    }

    pub fn encode(self) -> u64 {
        let state = if self.is_in_scratch { IN_SCRATCH } else { IN_PLACE };
        if self.offset == 0 { 0 } else { OFFSET.with(self.offset >> 9) | STATE.with(state) }
    }
}
