//! Fletcher's checksums. All sums wrap at 64 bits.

#[cfg(target_arch = "x86_64")]
mod x86;

use std::hint::black_box;
use std::num::Wrapping;
use std::sync::LazyLock;

use super::{Checksum, timing, word};

pub type Variant = (&'static str, fn(&[u8]) -> Checksum);

/// The usable implementations, fastest last.
static VARIANTS: LazyLock<Vec<Variant>> = LazyLock::new(|| {
    let scalar: Variant = ("scalar", |data| fletcher4_scalar(&[data], false));
    let variants = [scalar].into_iter();
    #[cfg(target_arch = "x86_64")]
    let variants = variants.chain(x86::variants());
    let mut variants: Vec<_> = variants.collect();
    let sample = [0x5a; 8192];
    timing::rank(&mut variants, |function| {
        black_box(function(black_box(&sample)));
    });
    variants
});

/// The implementations of fletcher4 that this processor can run, fastest last.
#[cfg(any(test, feature = "bench"))]
pub fn fletcher4_variants() -> Vec<Variant> {
    VARIANTS.clone()
}

/// Fletcher4 over little-endian words. Bytes past the last whole word are left out.
pub fn fletcher4(data: &[u8]) -> Checksum {
    VARIANTS[VARIANTS.len() - 1].1(data)
}

pub(super) fn fletcher4_scalar(parts: &[&[u8]], big_endian: bool) -> Checksum {
    parts.iter().fold(Checksum::default(), |sums, part| {
        if big_endian {
            extend(sums, part, u32::from_be_bytes)
        } else {
            extend(sums, part, u32::from_le_bytes)
        }
    })
}

/// Continues a fletcher4 over more words.
pub(super) fn extend(sums: Checksum, data: &[u8], read: impl Fn([u8; 4]) -> u32) -> Checksum {
    let [mut first, mut second, mut third, mut fourth] = sums.0;
    for &bytes in data.as_chunks().0 {
        first = first.wrapping_add(read(bytes).into());
        second = second.wrapping_add(first);
        third = third.wrapping_add(second);
        fourth = fourth.wrapping_add(third);
    }
    Checksum([first, second, third, fourth])
}

pub(super) fn fletcher2(parts: &[&[u8]], big_endian: bool) -> Checksum {
    let mut sums = [0u64; 4];
    for pair in parts.iter().flat_map(|part| part.as_chunks::<8>().0.chunks_exact(2)) {
        for (lane, &bytes) in pair.iter().enumerate() {
            sums[lane] = sums[lane].wrapping_add(word(bytes, big_endian));
            sums[lane + 2] = sums[lane + 2].wrapping_add(sums[lane]);
        }
    }
    Checksum(sums)
}

/// For a fletcher4 that runs over many pieces, as a stream's does.
impl Checksum {
    /// The sums once a few more bytes have been added.
    pub fn continued(self, data: &[u8]) -> Self {
        extend(self, data, u32::from_le_bytes)
    }

    /// The sums once `length` more bytes have been added, whose own fletcher4 is `next`.
    pub fn joined(self, next: Self, length: usize) -> Self {
        // Each earlier sum is added to the one above it once for every word that follows.
        let count = length as u128 / 4;
        let pairs = count * (count + 1) / 2;
        let [once, twice, thrice] = [count, pairs, pairs * (count + 2) / 3].map(|it| it as u64);
        let [first, second, third, fourth] = self.0.map(Wrapping);
        let [once, twice, thrice] = [once, twice, thrice].map(Wrapping);
        let carried = [
            first,
            second + once * first,
            third + once * second + twice * first,
            fourth + once * third + twice * second + thrice * first,
        ];
        Self(std::array::from_fn(|index| carried[index].0.wrapping_add(next.0[index])))
    }
}
