//! Fletcher4 and parity, for each instruction set, beside memcpy.

use std::hint::black_box;
use std::time::Instant;

use super::median;
use crate::error::Result;
use crate::format::{checksum, parity};
use crate::runtime::Buffer;

const BLOCK: usize = 128 << 10;
const COLUMNS: usize = 4;

/// In GB/s of data.
fn rate(mut work: impl FnMut()) -> f64 {
    const REPEATS: usize = 2000;
    let round = |_| {
        let start = Instant::now();
        (0..REPEATS).for_each(|_| work());
        (REPEATS * BLOCK) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    median((0..5).map(round).collect())
}

pub fn run() -> Result<()> {
    let (mut data, mut out) = (Buffer::new(BLOCK), Buffer::new(BLOCK));
    fastrand::Rng::with_seed(1).fill(&mut data);
    let copy = rate(|| black_box(&mut out).copy_from_slice(black_box(&data)));
    let show = |name: String, rate: f64| println!("{name:<24} {rate:>7.1} {:>9.2}", rate / copy);
    println!("\n{:<24} {:>7} {:>9}", "128 KiB block", "GB/s", "x memcpy");
    show("memcpy".into(), copy);
    for (name, fletcher4) in checksum::fletcher4_variants() {
        show(format!("fletcher4 {name}"), rate(|| _ = black_box(fletcher4(black_box(&data)))));
    }
    let columns: Vec<_> = data.chunks(BLOCK / COLUMNS).collect();
    for level in 1..=parity::MAX_PARITY {
        for (name, generate) in parity::generate_variants() {
            let mut parity: Vec<_> = out.chunks_mut(BLOCK / COLUMNS).take(level).collect();
            show(
                format!("raidz{level} {name}"),
                rate(|| generate(black_box(&mut parity), black_box(&columns))),
            );
        }
    }
    Ok(())
}
