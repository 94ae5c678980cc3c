//! Fletcher4 on x86-64 vectors.
//!
//! Each of N lanes runs its own fletcher4 over every Nth word. In the sum of order m, the
//! t-th word from the end weighs C(t + m - 1, m). The k-th word from the end of lane j has
//! t = N k - j, so its true weight is a polynomial in k, and Newton's backward differences
//! at k = 0 express that polynomial in the weights that the lane gave it.
//!
//! Widening each word to 64 bits would take a shuffle. The sums are linear, so we sum each pair of
//! words as one number, and its upper word beside that, and subtract at the end.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::Checksum;
use super::{Variant, extend};

const fn weight(order: usize, position: i64) -> i64 {
    match order {
        0 => 1,
        1 => position,
        2 => position * (position + 1) / 2,
        _ => position * (position + 1) * (position + 2) / 6,
    }
}

const fn difference(degree: usize, order: usize, position: i64, step: i64) -> i64 {
    if degree == 0 {
        return weight(order, position);
    }
    difference(degree - 1, order, position, step)
        - difference(degree - 1, order, position - step, step)
}

/// What each lane's sums add to each true sum, by true order, lane order and lane.
const fn factors<const LANES: usize>() -> [[[u64; LANES]; 4]; 4] {
    let mut factors = [[[0; LANES]; 4]; 4];
    let mut index = 0;
    while index < 16 * LANES {
        let (order, degree, lane) = (index % 4, index / 4 % 4, index / 16);
        factors[order][degree][lane] =
            difference(degree, order, -(lane as i64), LANES as i64).cast_unsigned();
        index += 1;
    }
    factors
}

fn merge<const LANES: usize>(lanes: [[u64; LANES]; 4]) -> Checksum {
    let factors = const { &factors::<LANES>() };
    let mut sums = [0u64; 4];
    for order in 0..4 {
        for degree in 0..=order {
            for (factor, value) in factors[order][degree].iter().zip(&lanes[degree]) {
                sums[order] = sums[order].wrapping_add(factor.wrapping_mul(*value));
            }
        }
    }
    Checksum(sums)
}

/// Takes the sums of whole pairs and of their upper words, and gives those of each word.
fn separate<const PAIRS: usize, const LANES: usize>(
    [whole, upper]: [[[u64; PAIRS]; 4]; 2],
) -> [[u64; LANES]; 4] {
    std::array::from_fn(|order| {
        std::array::from_fn(|lane| {
            let (whole, upper) = (whole[order][lane / 2], upper[order][lane / 2]);
            if lane % 2 == 0 { whole.wrapping_sub(upper << 32) } else { upper }
        })
    })
}

/// Vectors in one pass of the loop.
const UNROLLED: usize = 8;

macro_rules! variant {
    ($feature:tt, $pairs:literal, $vector:ty, $add:ident, $shift:ident) => {{
        #[target_feature(enable = $feature)]
        fn kernel(data: &[u8]) -> Checksum {
            let (groups, tail) = data.as_chunks::<{ 8 * $pairs * UNROLLED }>();
            // SAFETY: zero is a valid vector.
            let mut sums: [[$vector; 4]; 2] = unsafe { std::mem::zeroed() };
            for group in groups {
                for row in group.as_chunks::<{ 8 * $pairs }>().0 {
                    // SAFETY: both types are plain integers of the same total size.
                    let pairs = unsafe { std::mem::transmute::<[u8; 8 * $pairs], $vector>(*row) };
                    for (sums, mut carry) in sums.iter_mut().zip([pairs, $shift::<32>(pairs)]) {
                        for sum in sums {
                            carry = $add(*sum, carry);
                            *sum = carry;
                        }
                    }
                }
            }
            type Sums<T> = [[T; 4]; 2];
            // SAFETY: both types are plain integers of the same total size.
            let sums = unsafe { std::mem::transmute::<Sums<$vector>, Sums<[u64; $pairs]>>(sums) };
            extend(merge::<{ 2 * $pairs }>(separate(sums)), tail, u32::from_le_bytes)
        }
        // SAFETY: the function is handed out only if the processor has the feature.
        let variant: Variant = ($feature, |data| unsafe { kernel(data) });
        is_x86_feature_detected!($feature).then_some(variant)
    }};
}

/// Without vectors. An emulator stores every changed register before each load, so this does eight
/// loads in a row, and is then the quickest there.
fn grouped(data: &[u8]) -> Checksum {
    let (groups, tail) = data.as_chunks::<64>();
    let mut sums = [0u64; 4];
    for group in groups {
        let words = group.as_chunks::<8>().0;
        let mut pairs: [u64; 8] = std::array::from_fn(|at| u64::from_le_bytes(words[at]));
        // SAFETY: it is empty. It only keeps the compiler from moving the loads among the sums.
        unsafe {
            std::arch::asm!(
                "/* {} {} {} {} {} {} {} {} {} */",
                inout(reg) pairs[0], inout(reg) pairs[1], inout(reg) pairs[2], inout(reg) pairs[3],
                inout(reg) pairs[4], inout(reg) pairs[5], inout(reg) pairs[6], inout(reg) pairs[7],
                inout(reg) sums[0],
                options(nomem, nostack, preserves_flags),
            );
        }
        for pair in pairs {
            for mut carry in [pair & 0xffff_ffff, pair >> 32] {
                for sum in &mut sums {
                    carry = sum.wrapping_add(carry);
                    *sum = carry;
                }
            }
        }
    }
    extend(Checksum(sums), tail, u32::from_le_bytes)
}

pub(super) fn variants() -> impl Iterator<Item = Variant> {
    let variants = [
        Some(("grouped", grouped as fn(&[u8]) -> Checksum)),
        variant!("sse2", 2, __m128i, _mm_add_epi64, _mm_srli_epi64),
        variant!("avx2", 4, __m256i, _mm256_add_epi64, _mm256_srli_epi64),
        variant!("avx512f", 8, __m512i, _mm512_add_epi64, _mm512_srli_epi64),
    ];
    variants.into_iter().flatten()
}
