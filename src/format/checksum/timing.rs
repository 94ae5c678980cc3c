//! Ranks implementations by trying them: under an emulator the widest is often the slowest.

use std::time::Instant;

/// The first trial pays for cold caches and for an emulator's translation.
const TRIALS: usize = 4;

/// Sorts `variants` so that the one on which `run` is fastest comes last.
pub fn rank<F: Copy>(variants: &mut [(&'static str, F)], mut run: impl FnMut(F)) {
    variants.sort_by_cached_key(|&(_, function)| {
        let trials = (0..TRIALS).map(|_| {
            let start = Instant::now();
            run(function);
            start.elapsed()
        });
        std::cmp::Reverse(trials.min())
    });
}
