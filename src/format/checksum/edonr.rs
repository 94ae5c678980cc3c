//! Edon-R with 512 bits, by Gligoroski and others, in the tweaked form that they entered for SHA-3.
//!
//! Its one operation is a quasigroup on vectors of eight words. Each operand goes through a Latin
//! square: the first five rows of a column say which words are added, and after a rotation the last
//! three say which of those sums are xored.

use crate::format::words;

const BLOCK: usize = 128;

type Vector = [u64; 8];

struct Mixing {
    square: [[usize; 8]; 8],
    rotations: [u32; 8],
    /// Added to the first sum.
    constant: u64,
}

const LEFT: Mixing = Mixing {
    square: [
        [0, 7, 1, 3, 2, 4, 6, 5],
        [4, 1, 7, 6, 3, 0, 5, 2],
        [7, 0, 4, 2, 5, 3, 1, 6],
        [1, 4, 0, 5, 6, 2, 7, 3],
        [2, 3, 6, 7, 1, 5, 0, 4],
        [5, 2, 3, 1, 7, 6, 4, 0],
        [3, 6, 5, 0, 4, 7, 2, 1],
        [6, 5, 2, 4, 0, 1, 3, 7],
    ],
    rotations: [0, 5, 15, 22, 31, 40, 50, 59],
    constant: 0xaaaa_aaaa_aaaa_aaaa,
};

const RIGHT: Mixing = Mixing {
    square: [
        [0, 4, 2, 3, 1, 6, 5, 7],
        [7, 6, 3, 2, 5, 4, 1, 0],
        [5, 3, 1, 6, 0, 2, 7, 4],
        [1, 0, 5, 4, 3, 7, 2, 6],
        [2, 1, 0, 7, 4, 5, 6, 3],
        [3, 5, 7, 0, 6, 1, 4, 2],
        [4, 7, 6, 1, 2, 0, 3, 5],
        [6, 2, 4, 5, 7, 3, 0, 1],
    ],
    rotations: [0, 10, 19, 29, 36, 44, 48, 55],
    constant: 0x5555_5555_5555_5555,
};

/// Inlined, so that the square's entries become constants.
#[inline(always)]
fn mix(mixing: &Mixing, input: &Vector) -> Vector {
    let (mut sums, mut output) = ([0u64; 8], [0; 8]);
    sums[0] = mixing.constant;
    for (column, sum) in sums.iter_mut().enumerate() {
        for row in &mixing.square[..5] {
            *sum = sum.wrapping_add(input[row[column]]);
        }
        *sum = sum.rotate_left(mixing.rotations[column]);
    }
    for (column, word) in output.iter_mut().enumerate() {
        for row in &mixing.square[5..] {
            *word ^= sums[row[column]];
        }
    }
    output
}

#[inline(always)]
fn multiply(left: &Vector, right: &Vector) -> Vector {
    let (left, right) = (mix(&LEFT, left), mix(&RIGHT, right));
    std::array::from_fn(|word| left[(word + 3) % 8].wrapping_add(right[(word + 3) % 8]))
}

fn compress([low, high]: &mut [Vector; 2], block: &[u8; BLOCK]) {
    let half = |first: usize| -> Vector { std::array::from_fn(|at| words::get(block, first + at)) };
    let reversed = |vector: &Vector| -> Vector { std::array::from_fn(|at| vector[7 - at]) };
    let (first, second) = (half(0), half(8));
    let p = multiply(&reversed(&second), &first);
    let q = multiply(&p, &second);
    let p = multiply(high, &p);
    let q = multiply(&p, &q);
    let p = multiply(&p, low);
    let q = multiply(&q, &p);
    let p = multiply(&reversed(&first), &p);
    let q = multiply(&p, &q);
    for word in 0..8 {
        low[word] ^= second[word] ^ p[word];
        high[word] ^= first[word] ^ q[word];
    }
}

/// The hash of the whole blocks `before`, followed by `message`.
pub fn hash(before: &[[u8; BLOCK]], message: &[u8]) -> Vector {
    // The state starts as the bytes 0x80 to 0xff.
    let start = |word: usize| u64::from_be_bytes(std::array::from_fn(|at| (word * 8 + at) as u8));
    let mut state = [16, 24].map(|first| std::array::from_fn(|word| start(first + word)));
    let (blocks, rest) = message.as_chunks();
    let mut padding = [0; 2 * BLOCK];
    let padding = &mut padding[..(rest.len() + 9).next_multiple_of(BLOCK)];
    words::place(padding, 0, rest);
    padding[rest.len()] = 0x80;
    let bits = (before.len() * BLOCK + message.len()) as u64 * 8;
    words::put(padding, padding.len() / 8 - 1, bits);
    for block in before.iter().chain(blocks).chain(padding.as_chunks().0) {
        compress(&mut state, block);
    }
    state[1]
}

/// As ZFS salts it: the message follows the hash of the salt, and the hash of that.
pub fn salted_hash(salt: &[u8], message: &[u8]) -> [u64; 4] {
    let once = hash(&[], salt);
    let twice = hash(&[], &words::to_bytes(&once));
    let mut block = [0; BLOCK];
    once.into_iter()
        .chain(twice)
        .enumerate()
        .for_each(|(at, word)| words::put(&mut block, at, word));
    let [a, b, c, d, ..] = hash(&[block], message);
    [a, b, c, d]
}
