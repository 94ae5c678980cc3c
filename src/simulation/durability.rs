//! Power cuts and server crashes on healthy disks.

use super::{Scenario, run, run_seed};

#[derive(Default)]
struct Plain;

impl Scenario for Plain {}

#[test]
fn healthy_pools_lose_nothing() {
    run::<Plain>(1000);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(run_seed::<Plain>(seed), run_seed::<Plain>(seed));
    }
}
