//! A big-endian 32-bit length and one raw LZ4 block.

use std::cell::RefCell;

use lz4_flex::block::{self, CompressTable};

const HEADER_SIZE: usize = 4;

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
    block::decompress_into(body.get(..u32::from_be_bytes(*header) as usize)?, out).ok()
}
