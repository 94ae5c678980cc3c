//! Gang headers, which stand in for a block that had to be stored in pieces.
//!
//! | Byte | `zio_gbh_phys_t` |
//! |---|---|
//! | 0 | Three block pointers, whose data, joined in order, is the block's |
//! | 384 | Zeros |
//! | 472 | An embedded checksum (`zio_eck_t`) |
//!
//! Under `dynamic_gang_header`, a header may instead fill the smallest allocation of its vdevs, with
//! as many pointers as fit before the checksum. We read those, and write only the small kind.

use super::block_pointer::BlockPointer;
use super::checksum::{self, Checksum, ChecksumKind};

pub const HEADER_SIZE: usize = 512;
const CHILDREN: usize = capacity(HEADER_SIZE);

/// How many pointers a header of `size` bytes holds.
pub const fn capacity(size: usize) -> usize {
    size.saturating_sub(checksum::TRAILER_SIZE) / BlockPointer::SIZE
}

/// What ties a header to its place. Every copy is checksummed with the first copy's address.
pub fn verifier(pointer: &BlockPointer) -> Checksum {
    let first = pointer.dva(0);
    Checksum([first.vdev.0.into(), first.offset.0, pointer.physical_birth().0, 0])
}

/// Writes a checksummed header of up to three children, and zeros whatever follows it in `out`.
pub fn encode(children: &[BlockPointer], verifier: Checksum, out: &mut [u8]) {
    assert!(children.len() <= CHILDREN, "a gang header holds three pointers");
    out.fill(0);
    for (index, child) in children.iter().enumerate() {
        child.write_to(&mut out[index * BlockPointer::SIZE..]);
    }
    checksum::embed_checksum(ChecksumKind::GangHeader, &mut out[..HEADER_SIZE], verifier);
}

/// The children of a verified header of either byte order. Unused ones are holes.
pub fn decode(header: &[u8]) -> Vec<BlockPointer> {
    let swapped =
        header.len() >= HEADER_SIZE && checksum::is_big_endian_trailer(header, header.len());
    let places = header.chunks(BlockPointer::SIZE).take(capacity(header.len()));
    let children = places.map(BlockPointer::from_bytes);
    children.map(|it| if swapped { BlockPointer(it.0.map(u64::swap_bytes)) } else { it }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Txg;
    use crate::format::block_pointer::samples::{self, cases};

    #[test]
    fn headers_round_trip_in_either_byte_order() {
        for mut rng in cases(100) {
            let mut parent = samples::pointer(&mut rng);
            parent.set_births(Txg(9), Txg(5));
            let first = parent.dva(0);
            assert_eq!(verifier(&parent).0, [first.vdev.0.into(), first.offset.0, 5, 0]);

            let children = [samples::pointer(&mut rng), samples::pointer(&mut rng)];
            let mut header = [0xaa; HEADER_SIZE];
            encode(&children, verifier(&parent), &mut header);
            assert!(checksum::verify_embedded(
                ChecksumKind::GangHeader,
                &header,
                verifier(&parent)
            ));
            let expected = [children[0], children[1], BlockPointer::HOLE];
            assert_eq!(decode(&header), expected);
            assert_eq!(decode(&[&header[..384], &[0; 4096 - 384]].concat())[..3], expected);
            crate::format::words::swap_array(&mut header, 8);
            assert_eq!(decode(&header), expected);
        }
    }
}
