//! Uberblocks: the root of the pool as of one txg, and the multihost heartbeat.
//!
//! A slot of a label's ring holds the fields of [`Uberblock`] in order, then zeros, and ends in
//! an embedded checksum:
//!
//! | Byte | Holds |
//! |---|---|
//! | 0 | `ub_magic`, `ub_version`, `ub_txg`, `ub_guid_sum`, `ub_timestamp` |
//! | 40 | `ub_rootbp`, the pointer to the MOS |
//! | 168 | `ub_software_version`, the three MMP words, `ub_checkpoint_txg`, `ub_raidz_reflow_info` |
//! | the last 40 | `zio_eck_t` |

use super::block_pointer::BlockPointer;
use super::checksum::{self, ChecksumKind};
use super::words::{self, Bits, record};
use super::{DiskOffset, Txg, label};

pub const MAGIC: u64 = 0x00ba_b10c;
pub const MMP_MAGIC: u64 = 0xa11c_ea11;
/// The version of every pool that has feature flags.
pub const FEATURES_VERSION: u64 = 5000;

// Fields of `mmp_config`, each with the bit that says it is present.
const MMP_INTERVAL: (Bits, u64) = (Bits::new(8, 24), 1);
const MMP_SEQUENCE: (Bits, u64) = (Bits::new(32, 16), 2);
const MMP_FAIL_INTERVALS: (Bits, u64) = (Bits::new(48, 16), 4);

record! {
    #[doc(alias = "uberblock_t")]
    pub struct Uberblock {
        #[doc(alias = "ub_magic")]
        pub magic: u64,
        #[doc(alias = "ub_version")]
        pub version: u64,
        #[doc(alias = "ub_txg")]
        pub txg: Txg,
        /// The wrapping sum of the guids of all vdevs, the root included.
        #[doc(alias = "ub_guid_sum")]
        pub guid_sum: u64,
        /// Seconds since 1970.
        #[doc(alias = "ub_timestamp")]
        pub timestamp: u64,
        #[doc(alias = "ub_rootbp")]
        pub root: BlockPointer,
        #[doc(alias = "ub_software_version")]
        pub software_version: u64,
        #[doc(alias = "ub_mmp_magic")]
        pub mmp_magic: u64,
        /// Nanoseconds between heartbeats, or zero when multihost is off.
        #[doc(alias = "ub_mmp_delay")]
        pub mmp_delay: u64,
        #[doc(alias = "ub_mmp_config")]
        pub mmp_config: u64,
        #[doc(alias = "ub_checkpoint_txg")]
        pub checkpoint_txg: Txg,
        #[doc(alias = "ub_raidz_reflow_info")]
        pub raidz_reflow_info: u64,
    }
}

impl Uberblock {
    /// Fills and checksums `out`, the whole of the ring slot at `at`.
    pub fn encode_slot(&self, at: DiskOffset, out: &mut [u8]) {
        out.fill(0);
        words::place(out, 0, &self.to_bytes());
        checksum::embed_checksum(ChecksumKind::Label, out, label::verifier(at));
    }

    /// The uberblock in a slot and whether it is big-endian. `None` if empty or damaged.
    pub fn decode_slot(slot: &[u8], at: DiskOffset) -> Option<(Self, bool)> {
        let magic = words::get(slot, 0);
        let big_endian = magic == MAGIC.swap_bytes();
        if !(magic == MAGIC || big_endian)
            || !checksum::verify_embedded(ChecksumKind::Label, slot, label::verifier(at))
        {
            return None;
        }
        let mut fields = words::from_bytes(slot.get(..Self::SIZE)?);
        if big_endian {
            fields.iter_mut().for_each(|word| *word = word.swap_bytes());
        }
        Some((Self::from_words(&fields), big_endian))
    }

    /// The uberblock of the highest rank is the pool's current one.
    pub fn rank(&self) -> (Txg, u64, u16) {
        (self.txg, self.timestamp, self.mmp_sequence().unwrap_or(0))
    }

    fn mmp_field(&self, (bits, present): (Bits, u64)) -> Option<u64> {
        (self.mmp_magic == MMP_MAGIC && self.mmp_config & present != 0)
            .then(|| bits.of(self.mmp_config))
    }

    pub fn mmp_sequence(&self) -> Option<u16> {
        self.mmp_field(MMP_SEQUENCE).map(|sequence| sequence as u16)
    }

    pub fn mmp_interval_ms(&self) -> Option<u64> {
        self.mmp_field(MMP_INTERVAL)
    }

    pub fn mmp_fail_intervals(&self) -> Option<u16> {
        self.mmp_field(MMP_FAIL_INTERVALS).map(|intervals| intervals as u16)
    }

    /// Sets the magic and the configuration. The interval is capped at 2^24 - 1 ms.
    pub fn set_mmp(&mut self, sequence: u16, interval_ms: u64, fail_intervals: u16) {
        let field =
            |(bits, present): (Bits, u64), value: u64| bits.with(value.min(bits.max())) | present;
        self.mmp_magic = MMP_MAGIC;
        self.mmp_config = field(MMP_SEQUENCE, sequence.into())
            | field(MMP_INTERVAL, interval_ms)
            | field(MMP_FAIL_INTERVALS, fail_intervals.into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::block_pointer::samples::{self, cases};

    #[test]
    fn a_slot_is_valid_only_intact_and_in_its_place() {
        for mut rng in cases(200) {
            let fields = Uberblock::from_bytes(&samples::bytes(&mut rng, Uberblock::SIZE));
            let uberblock = Uberblock { magic: MAGIC, ..fields };
            let at = DiskOffset(rng.u64(..1 << 40));
            let mut slot = vec![0xaa; 1024 << rng.u32(..4)];
            uberblock.encode_slot(at, &mut slot);
            assert_eq!(Uberblock::decode_slot(&slot, at), Some((uberblock, false)));
            assert_eq!(Uberblock::decode_slot(&slot, at + 1024), None);
            let damaged = samples::damaged(&mut rng, &slot);
            assert_eq!(Uberblock::decode_slot(&damaged, at).is_some(), damaged == slot);
        }
    }

    #[test]
    fn the_heartbeat_breaks_ties_only_under_its_magic() {
        let mut uberblock = Uberblock { txg: Txg(5), timestamp: 6, ..Uberblock::default() };
        uberblock.set_mmp(7, 1000, 10);
        assert_eq!((Uberblock::SIZE, uberblock.mmp_config), (216, 0x000a_0007_0003_e807));
        assert_eq!(uberblock.mmp_interval_ms(), Some(1000));
        assert_eq!(uberblock.mmp_fail_intervals(), Some(10));
        assert_eq!(uberblock.rank(), (Txg(5), 6, 7));
        uberblock.mmp_magic = 0;
        assert_eq!(uberblock.rank(), (Txg(5), 6, 0));
    }
}
