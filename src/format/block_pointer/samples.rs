//! Seeded inputs for the tests of the structure codecs.

use fastrand::Rng;

use super::{BlockPointer, Dva};
use crate::format::checksum::{Checksum, ChecksumKind};
use crate::format::compress::Compression;
use crate::format::object_type::ObjectType;
use crate::format::{Txg, VdevId, VdevOffset};

/// One generator for each of `count` cases.
pub fn cases(count: u64) -> impl Iterator<Item = Rng> {
    (0..count).map(Rng::with_seed)
}

pub fn bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

pub fn dva(rng: &mut Rng) -> Dva {
    Dva {
        vdev: VdevId(rng.u32(..1 << 24)),
        offset: VdevOffset(rng.u64(..1 << 54) << 9),
        asize: rng.u64(1..1 << 24) << 9,
        gang: rng.bool(),
    }
}

/// A valid pointer to a volume's block.
pub fn pointer(rng: &mut Rng) -> BlockPointer {
    let [lsize, psize] = [(); 2].map(|()| rng.usize(1..=32768) * 512);
    let (kind, birth) = (ChecksumKind::Fletcher4, Txg(rng.u64(1..)));
    let mut pointer =
        BlockPointer::new(ObjectType::ZVOL, 0, lsize, psize, Compression::Lz4, kind, birth);
    for index in 0..rng.usize(1..=3) {
        pointer.set_dva(index, dva(rng));
    }
    pointer.set_checksum(Checksum([(); 4].map(|()| rng.u64(..))));
    pointer.set_fill(1);
    pointer
}

/// A copy with a few bytes or words overwritten, often in the header, and now and then cut short.
pub fn damaged(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..6) {
        let reach = if rng.bool() { bytes.len().min(64) } else { bytes.len() };
        let at = rng.usize(..reach);
        match rng.u8(..4) {
            0 => bytes[at] ^= 1 << rng.u8(..8),
            1 => bytes[at] = rng.u8(..),
            2 => bytes[at] = 0,
            _ => bytes[at & !7..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
        }
    }
    if rng.u8(..8) == 0 {
        bytes.truncate(rng.usize(..bytes.len()));
    }
    bytes
}

/// Requires damage to be both accepted and refused, so that `accepts` ran down either path.
pub fn survives_damage(
    original: impl Fn(&mut Rng) -> Vec<u8>,
    mut accepts: impl FnMut(&[u8]) -> bool,
) {
    let mut seen = [false; 2];
    for mut rng in cases(3000) {
        let bytes = original(&mut rng);
        seen[usize::from(accepts(&damaged(&mut rng, &bytes)))] = true;
    }
    assert_eq!(seen, [true; 2], "refused and accepted");
}
