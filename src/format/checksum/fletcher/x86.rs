//! Fletcher4 on x86-64 vectors.
//!
//! Each of N lanes runs its own fletcher4 over every Nth word. In the sum of order m, the
//! t-th word from the end weighs C(t + m - 1, m). The k-th word from the end of lane j has
//! t = N k - j, so its true weight is a polynomial in k, and Newton's backward differences
//! at k = 0 express that polynomial in the weights that the lane gave it.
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

macro_rules! variant {
    ($feature:tt, $lanes:literal, $row:ty => $vector:ty, $add:ident, $widen:ident) => {{
        #[target_feature(enable = $feature)]
        fn kernel(data: &[u8]) -> Checksum {
            let (rows, tail) = data.as_chunks::<{ 4 * $lanes }>();
            // SAFETY: zero is a valid vector.
            let zero: $vector = unsafe { std::mem::zeroed() };
            let [mut first, mut second, mut third, mut fourth] = [zero; 4];
            for row in rows {
                // SAFETY: both types are plain integers of the same total size.
                let words = unsafe { std::mem::transmute::<[u8; 4 * $lanes], $row>(*row) };
                first = $add(first, $widen(words));
                second = $add(second, first);
                third = $add(third, second);
                fourth = $add(fourth, third);
            }
            let sums = [first, second, third, fourth];
            // SAFETY: both types are plain integers of the same total size.
            let lanes = unsafe { std::mem::transmute::<[$vector; 4], [[u64; $lanes]; 4]>(sums) };
            extend(merge(lanes), tail, u32::from_le_bytes)
        }
        // SAFETY: the function is handed out only if the processor has the feature.
        let variant: Variant = ($feature, |data| unsafe { kernel(data) });
        is_x86_feature_detected!($feature).then_some(variant)
    }};
}

#[inline]
#[target_feature(enable = "sse2")]
fn widen_pair([low, high]: [i32; 2]) -> __m128i {
    _mm_unpacklo_epi32(_mm_set_epi32(0, 0, high, low), _mm_setzero_si128())
}

pub(super) fn variants() -> impl Iterator<Item = Variant> {
    let variants = [
        variant!("sse2", 2, [i32; 2] => __m128i, _mm_add_epi64, widen_pair),
        variant!("avx2", 4, __m128i => __m256i, _mm256_add_epi64, _mm256_cvtepu32_epi64),
        variant!("avx512f", 8, __m256i => __m512i, _mm512_add_epi64, _mm512_cvtepu32_epi64),
    ];
    variants.into_iter().flatten()
}
