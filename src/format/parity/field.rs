//! GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, in which addition is exclusive or.

/// Without a branch or a table, so that loops over it become vector code.
#[inline(always)]
pub fn double(value: u8) -> u8 {
    (value << 1) ^ ((value as i8 >> 7) as u8 & 0x1d)
}

pub fn multiply(left: u8, right: u8) -> u8 {
    (0..8).rev().fold(0, |product, bit| double(product) ^ (left * (right >> bit & 1)))
}

pub fn power(base: u8, exponent: u8) -> u8 {
    (0..8).rev().fold(1, |result, bit| {
        let square = multiply(result, result);
        if exponent >> bit & 1 == 1 { multiply(square, base) } else { square }
    })
}

pub fn inverse(value: u8) -> u8 {
    power(value, 254)
}
