//! The block reference table (BRT), which counts the clones of each cloned block.
//!
//! A top-level vdev with cloned blocks has two objects:
//!
//! | Object | Holds |
//! |---|---|
//! | The one that the MOS directory names | [`BrtPhys`] as its bonus, and 16 bits for each region of the vdev: how many entries lie in it |
//! | A fat ZAP | For the offset of a block's first copy, how many references it has beyond the first |

use super::words::record;
use super::zap::Value;
use super::{ObjectId, VdevId};

pub const REGION_SIZE: u64 = 16 << 20;
pub const COUNTS_BLOCK: usize = 32 << 10;
pub const LEAF_SIZE: usize = 4 << 10;

record! {
    #[doc(alias = "brt_vdev_phys_t")]
    pub struct BrtPhys {
        #[doc(alias = "bvp_mos_entries")]
        pub entries: ObjectId,
        #[doc(alias = "bvp_size")]
        pub regions: u64,
        /// Of the regions' counts: zero for little-endian.
        #[doc(alias = "bvp_byteorder")]
        pub byte_order: u64,
        #[doc(alias = "bvp_totalcount")]
        pub entry_count: u64,
        #[doc(alias = "bvp_rangesize")]
        pub region_size: u64,
        /// What the cloned blocks are charged once, and what their further references are.
        #[doc(alias = "bvp_usedspace")]
        pub used: u64,
        #[doc(alias = "bvp_savedspace")]
        pub saved: u64,
    }
}

/// The table's name in the MOS directory.
pub fn name(vdev: VdevId) -> String {
    format!("com.fudosecurity:brt:vdev:{}", vdev.0)
}

/// An entry is a word if `block_cloning_endian` is active, and otherwise eight bytes in the order
/// of the machine that wrote it.
pub fn encode_count(count: u64, is_word: bool) -> Value {
    if is_word { Value::word(count) } else { Value::raw(&count.to_le_bytes()) }
}

pub fn decode_count(value: &Value, is_big_endian: bool) -> Option<u64> {
    let bytes = value.bytes.as_slice().try_into().ok()?;
    match value.width {
        1 if !is_big_endian => Some(u64::from_le_bytes(bytes)),
        1 | 8 => Some(u64::from_be_bytes(bytes)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_has_two_forms() {
        let (old, new) = (encode_count(0x102, false), encode_count(0x102, true));
        assert_eq!((old.width, &old.bytes[..]), (1, &[2, 1, 0, 0, 0, 0, 0, 0][..]));
        assert_eq!((new.width, &new.bytes[..]), (8, &[0, 0, 0, 0, 0, 0, 1, 2][..]));
        assert_eq!([&old, &new].map(|value| decode_count(value, false)), [Some(0x102); 2]);
        assert_eq!(decode_count(&Value::raw(&[1]), false), None);
        assert_eq!(BrtPhys::SIZE, 56);
    }
}
