//! Turns blocks that a big-endian host wrote into what the decoders read.
//!
//! Nothing here fails: a damaged structure is left for its decoder to refuse.

use super::dnode::{self, Extents, SLOT};
use super::object_type::{Layout, ObjectType};
use super::words::{swap_array, swap_fields};
use super::{objset, zap};

/// Converts a decompressed big-endian block in place.
///
/// Bytes stay as they are. So do log blocks, which `zil` reads in either order, and a file
/// system's znodes and ACLs, which nothing here reads.
pub fn to_little_endian(object_type: ObjectType, level: u8, block: &mut [u8]) {
    if level > 0 {
        return swap_array(block, 8);
    }
    match object_type.layout() {
        _ if object_type == ObjectType::INTENT_LOG => {}
        Some(Layout::Zap) => zap::swap_block(block),
        Some(Layout::Dnodes) => swap_dnodes(block),
        Some(Layout::Objset) => swap_objset(block),
        _ => swap_integers(object_type, block),
    }
}

fn swap_integers(object_type: ObjectType, bytes: &mut [u8]) {
    match object_type.layout() {
        Some(Layout::Uint16) => swap_array(bytes, 2),
        Some(Layout::Uint32) => swap_array(bytes, 4),
        Some(Layout::Uint64) => swap_array(bytes, 8),
        _ => {}
    }
}

fn swap_dnodes(block: &mut [u8]) {
    let mut offset = 0;
    while offset < block.len() {
        offset += swap_dnode(&mut block[offset..]);
    }
}

/// Returns the bytes that the dnode takes.
fn swap_dnode(bytes: &mut [u8]) -> usize {
    const CORE: [(usize, usize); 4] = [
        (dnode::SECTORS_AT, 2),
        (dnode::BONUS_LENGTH_AT, 2),
        (dnode::MAX_BLOCK_AT, 8),
        (dnode::USED_AT, 8),
    ];
    let Ok(Some(extents)) = Extents::of(bytes) else { return SLOT };
    swap_fields(bytes, &CORE);
    swap_array(&mut bytes[dnode::CORE_SIZE..extents.bonus_start], 8);
    swap_integers(extents.bonus_type, &mut bytes[extents.bonus_start..extents.bonus_limit]);
    swap_array(&mut bytes[extents.bonus_limit..extents.size], 8);
    extents.size
}

fn swap_objset(block: &mut [u8]) {
    for offset in objset::ACCOUNTING.map(|(_, offset)| offset).into_iter().chain([0]) {
        if let Some(slot) = block.get_mut(offset..offset + SLOT) {
            swap_dnode(slot);
        }
    }
    if let Some(fields) = block.get_mut(objset::ZIL_AT..(objset::FLAGS_WORD + 1) * 8) {
        swap_array(fields, 8);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::block_pointer::samples::{self, cases};

    #[test]
    fn arrays_are_swapped_at_their_own_width() {
        let swapped = |object_type, level| {
            let mut block = *b"abcdefgh";
            to_little_endian(object_type, level, &mut block);
            block
        };
        assert_eq!(&swapped(ObjectType::ZVOL, 0), b"abcdefgh");
        assert_eq!(&swapped(ObjectType::ZVOL, 1), b"hgfedcba");
        assert_eq!(&swapped(ObjectType::SPACE_MAP, 0), b"hgfedcba");
        assert_eq!(&swapped(ObjectType::UINT32_METADATA, 0), b"dcbahgfe");
    }

    #[test]
    fn swapping_any_bytes_only_reorders_them() {
        for mut rng in cases(1000) {
            let length = if rng.bool() { 512 << rng.u32(..3) } else { rng.usize(16..2048) };
            let mut block = samples::bytes(&mut rng, length);
            // Something like the start of a ZAP leaf, a microzap or a dnode.
            let starts = [[128, 0, 0, 0, 0, 0, 0, 0], [128, 0, 0, 0, 0, 0, 0, 3], [1; 8]];
            block[..8].copy_from_slice(&starts[rng.usize(..3)]);
            block[12] %= 4;
            let mut swapped = block.clone();
            for object_type in [ObjectType::ZAP_OTHER, ObjectType::DNODE, ObjectType::OBJSET] {
                to_little_endian(object_type, 0, &mut swapped);
            }
            block.sort_unstable();
            swapped.sort_unstable();
            assert_eq!(swapped, block);
        }
    }
}
