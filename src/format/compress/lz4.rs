//! A big-endian 32-bit length and one raw LZ4 block.

use std::cell::RefCell;

use lz4_flex::block::{self, CompressTable};

const HEADER_SIZE: usize = 4;
const MIN_MATCH: usize = 4;
/// A block that expands by this much is mostly long matches.
const SPARSE_RATIO: usize = 32;

thread_local! {
    /// One table for blocks whose positions fit 16 bits, and one for the rest.
    static TABLES: RefCell<[CompressTable; 2]> =
        RefCell::new([CompressTable::small(), CompressTable::large()]);
}

pub fn worst_size(size: usize) -> usize {
    HEADER_SIZE + block::get_maximum_output_size(size)
}

/// The search takes ever longer strides while it finds no match, so incompressible data
/// costs little more than a copy.
pub fn compress(data: &[u8], out: &mut [u8]) -> Option<usize> {
    let (header, body) = out.split_first_chunk_mut::<HEADER_SIZE>()?;
    let is_large = data.len() >= u16::MAX.into();
    let size = TABLES.with_borrow_mut(|tables| {
        block::compress_into_with_table(data, body, &mut tables[usize::from(is_large)]).ok()
    })?;
    *header = u32::try_from(size).ok()?.to_be_bytes();
    Some(HEADER_SIZE + size)
}

pub fn decompress(data: &[u8], out: &mut [u8]) -> Option<usize> {
    let (header, body) = data.split_first_chunk()?;
    let body = body.get(..u32::from_be_bytes(*header) as usize)?;
    match out.len() / SPARSE_RATIO >= body.len() {
        true => decompress_sparse(body, out),
        false => block::decompress_into(body, out).ok(),
    }
}

/// Completes one of a token's two lengths, which goes on in the input if it is 15.
fn length(start: u8, input: &mut &[u8]) -> Option<usize> {
    let (mut length, mut goes_on) = (usize::from(start), start == 15);
    while goes_on {
        let &byte = input.split_off_first()?;
        (length, goes_on) = (length.checked_add(byte.into())?, byte == u8::MAX);
    }
    Some(length)
}

/// `lz4_flex` copies a match that overlaps itself a byte at a time, and every objset has five
/// indirect blocks of 128 KiB that are little else. This doubles the copied part instead.
fn decompress_sparse(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        let &token = input.split_off_first()?;
        let count = length(token >> 4, &mut input)?;
        out.get_mut(at..)?.get_mut(..count)?.copy_from_slice(input.split_off(..count)?);
        at += count;
        if input.is_empty() {
            return Some(at);
        }
        let offset = u16::from_le_bytes(input.split_off(..2)?.try_into().ok()?);
        let start = at.checked_sub(offset.into()).filter(|&start| start < at)?;
        let end = at.checked_add(length(token & 15, &mut input)?)?.checked_add(MIN_MATCH)?;
        if end > out.len() {
            return None;
        }
        while at < end {
            let count = (at - start).min(end - at);
            out.copy_within(start..start + count, at);
            at += count;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_decoders_agree_on_sound_and_on_damaged_blocks() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut data = Vec::new();
            for _ in 0..random.usize(1..6) {
                let most = 2 << random.u8(..9);
                let pattern = Vec::from_iter((0..random.usize(1..most)).map(|_| random.u8(..)));
                data.extend(pattern.iter().cycle().take(random.usize(1..3000)));
            }
            let mut body = vec![0; worst_size(data.len())];
            let size = block::compress_into(&data, &mut body).unwrap();
            body.truncate(size);
            let (mut ours, mut theirs) = (vec![1; data.len()], vec![2; data.len()]);
            assert_eq!(decompress_sparse(&body, &mut ours), Some(data.len()));
            assert_eq!(ours, data);
            assert_eq!(decompress_sparse(&body, &mut ours[1..]), None);
            for _ in 0..10 {
                let mut damaged = body.clone();
                damaged[random.usize(..size)] = random.u8(..);
                damaged.truncate(size - random.usize(..2) * random.usize(..size));
                let expected = block::decompress_into(&damaged, &mut theirs).ok();
                let got = decompress_sparse(&damaged, &mut ours);
                assert_eq!(got.map(|size| &ours[..size]), expected.map(|size| &theirs[..size]));
            }
        }
    }
}
