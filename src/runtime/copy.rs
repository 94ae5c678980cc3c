//! Copying a block's bytes.

/// Past this length glibc copies with `rep movsb`. For a block that is no faster than its vector
/// loop, and under an emulator it takes seven times as long.
const PIECE: usize = 2048;

/// As `copy_from_slice`, for the data path.
pub fn copy(out: &mut [u8], bytes: &[u8]) {
    assert_eq!(out.len(), bytes.len());
    out.chunks_mut(PIECE).zip(bytes.chunks(PIECE)).for_each(|(out, it)| out.copy_from_slice(it));
}

/// As `Box::from`, for the data path.
pub fn boxed(bytes: &[u8]) -> Box<[u8]> {
    let mut out = Vec::with_capacity(bytes.len());
    bytes.chunks(PIECE).for_each(|piece| out.extend_from_slice(piece));
    out.into()
}
