//! Computes parity by Horner's rule. One set of plain loops is compiled once for each
//! vector width; the baseline is SSE2 on x86-64 and NEON on AArch64.
#![allow(unsafe_code)]

use std::hint::black_box;
use std::sync::LazyLock;

use super::field::double;
use crate::format::checksum::timing;

type Variant = (&'static str, fn(&mut [&mut [u8]], &[&[u8]]));

/// Advances parity row `row` past one data column.
#[inline(always)]
pub(super) fn absorb(row: usize, sums: &mut [u8], column: &[u8]) {
    #[inline(always)]
    fn step(sums: &mut [u8], column: &[u8], scale: impl Fn(u8) -> u8) {
        let (within, beyond) = sums.split_at_mut(column.len());
        for (sum, byte) in within.iter_mut().zip(column) {
            *sum = scale(*sum) ^ byte;
        }
        for sum in beyond {
            *sum = scale(*sum);
        }
    }
    match row {
        0 => step(sums, column, |sum| sum),
        1 => step(sums, column, double),
        _ => step(sums, column, |sum| double(double(sum))),
    }
}

/// The part of a column from `start` that is within `size` bytes, which may be none.
#[inline(always)]
pub(super) fn window(column: &[u8], start: usize, size: usize) -> &[u8] {
    &column[start.min(column.len())..(start + size).min(column.len())]
}

#[inline(always)]
fn kernel(parity: &mut [&mut [u8]], data: &[&[u8]]) {
    /// Small enough for the sums to stay in the first-level cache.
    const TILE: usize = 8192;
    for (row, sums) in parity.iter_mut().enumerate() {
        for (tile, sums) in sums.chunks_mut(TILE).enumerate() {
            let mut columns = data.iter().map(|column| window(column, tile * TILE, TILE));
            let first = columns.next().unwrap_or_default();
            sums[..first.len()].copy_from_slice(first);
            sums[first.len()..].fill(0);
            for column in columns {
                absorb(row, sums, column);
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
macro_rules! variant {
    ($feature:tt) => {{
        #[target_feature(enable = $feature)]
        fn wide(parity: &mut [&mut [u8]], data: &[&[u8]]) {
            kernel(parity, data);
        }
        // SAFETY: the function is handed out only if the processor has the feature.
        let variant: Variant = ($feature, |parity, data| unsafe { wide(parity, data) });
        is_x86_feature_detected!($feature).then_some(variant)
    }};
}

static VARIANTS: LazyLock<Vec<Variant>> = LazyLock::new(|| {
    let baseline: Variant = ("baseline", kernel);
    let variants = [baseline].into_iter();
    #[cfg(target_arch = "x86_64")]
    let variants = variants.chain(variant!("avx2")).chain(variant!("avx512bw"));
    let mut variants: Vec<_> = variants.collect();
    let (sample, mut first, mut second) = ([0x5a; 2048], [0; 2048], [0; 2048]);
    timing::rank(&mut variants, |function| {
        function(black_box(&mut [&mut first, &mut second]), black_box(&[&sample[..]; 3]));
    });
    variants
});

/// The implementations of `generate` that this processor can run, fastest last.
#[cfg(any(test, feature = "bench"))]
pub fn generate_variants() -> Vec<Variant> {
    VARIANTS.clone()
}

/// Overwrites one to three parity columns, each as long as the longest data column.
pub fn generate(parity: &mut [&mut [u8]], data: &[&[u8]]) {
    VARIANTS[VARIANTS.len() - 1].1(parity, data);
}
