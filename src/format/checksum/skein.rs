//! Skein-512 with a key and an output of 256 bits, as version 1.3 of its specification has it.
//!
//! The `skein` crate takes no key, so this chains its cipher, Threefish.

use threefish::Threefish512;

use crate::format::words;

const BLOCK: usize = 64;

// The kinds of input, in the order in which they are chained.
const KEY: u64 = 0;
const CONFIGURATION: u64 = 4;
const MESSAGE: u64 = 48;
const OUTPUT: u64 = 63;

/// Unique block iteration: each block is encrypted under the state, and tweaked by its position.
fn chain(mut state: [u64; 8], kind: u64, input: &[u8]) -> [u64; 8] {
    let count = input.len().div_ceil(BLOCK).max(1);
    for index in 0..count {
        let bytes: [u8; BLOCK] = words::array_at(input, index * BLOCK);
        let plain: [u64; 8] = std::array::from_fn(|word| words::get(&bytes, word));
        let position = input.len().min((index + 1) * BLOCK) as u64;
        let flags = kind << 56 | u64::from(index == 0) << 62 | u64::from(index + 1 == count) << 63;
        let mut block = plain;
        Threefish512::new_with_tweak_u64(&state, &[position, flags]).encrypt_block_u64(&mut block);
        state = std::array::from_fn(|word| block[word] ^ plain[word]);
    }
    state
}

pub fn keyed_hash(key: &[u8], message: &[u8]) -> [u64; 4] {
    let start = if key.is_empty() { [0; 8] } else { chain([0; 8], KEY, key) };
    let configuration = words::to_bytes(&[u64::from_le_bytes(*b"SHA3\x01\0\0\0"), 256, 0, 0]);
    let state = chain(chain(start, CONFIGURATION, &configuration), MESSAGE, message);
    let [a, b, c, d, ..] = chain(state, OUTPUT, &[0; 8]);
    [a, b, c, d]
}
