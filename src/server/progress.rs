//! Telling a slow pool from a stuck one.

use std::time::{Duration, Instant};

use crate::pool::api::PoolStatus;

/// The bytes that count as progress. It exceeds what multihost heartbeats write during the timeout,
/// since those continue while everything else hangs.
const STEP: u64 = 1 << 20;

pub struct Progress {
    timeout: Duration,
    deadline: Instant,
    /// When progress was last seen, and the members' total byte count at that time.
    last_step: (Instant, Option<u64>),
}

impl Progress {
    pub fn new(timeout: Duration, longest: Duration, now: Instant) -> Self {
        Self { timeout, deadline: now + longest, last_step: (now, None) }
    }

    /// False once the members have made no progress for the timeout, or the deadline has passed.
    pub fn goes_on(&mut self, status: Option<&PoolStatus>, now: Instant) -> bool {
        let moved = status.map(|status| {
            let counts =
                status.vdevs.iter().flat_map(|top| [top.io.read_bytes, top.io.written_bytes]);
            counts.fold(0, u64::wrapping_add)
        });
        self.note(moved, now)
    }

    fn note(&mut self, moved: Option<u64>, now: Instant) -> bool {
        if let Some(bytes) = moved
            && self.last_step.1.is_none_or(|before| bytes.abs_diff(before) >= STEP)
        {
            self.last_step = (now, moved);
        }
        now < self.deadline.min(self.last_step.0 + self.timeout)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which a pool that moves `rate` bytes a second is given up.
    fn given_up_after(rate: u64) -> Option<u64> {
        let start = Instant::now();
        let mut progress = Progress::new(Duration::from_secs(20), Duration::from_secs(900), start);
        (0..1000).find(|&second| {
            !progress.note(Some(second * rate), start + Duration::from_secs(second))
        })
    }

    #[test]
    fn a_slow_pool_is_waited_for_and_a_still_one_is_not() {
        assert_eq!([0, 16 << 10, 100 << 10].map(given_up_after), [20, 20, 900].map(Some));
    }
}
