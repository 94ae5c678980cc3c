//! Keeping one volume's flood of writes from delaying another volume's reads.
//!
//! A read waits behind the I/O that is already queued on the members. So while one volume is being
//! read, other volumes' writes are issued a few at a time.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::format::ObjectId;
use crate::runtime;

/// Bytes of throttled writes that a queue may have in flight, for each vdev.
pub(super) const BYTES_IN_FLIGHT: usize = 64 << 10;
/// Milliseconds for which a volume counts as being read. A reader that pauses for longer is not
/// waiting on its reads.
const MEMORY: u64 = 10;
const TIME_BITS: u32 = 40;

/// The last two volumes to be read, each as its dataset and the millisecond. They are hints, and
/// change at most once in a millisecond, so that readers seldom contend for them.
#[derive(Default)]
pub(super) struct Readers([AtomicU64; 2]);

fn stamp(dataset: ObjectId) -> u64 {
    dataset.0 << TIME_BITS | (runtime::recent().as_millis() as u64 % (1 << TIME_BITS))
}

fn is_same_volume(one: u64, other: u64) -> bool {
    (one ^ other) >> TIME_BITS == 0
}

/// Another thread's clock may be ahead.
fn age(earlier: u64, now: u64) -> u64 {
    (now % (1 << TIME_BITS)).saturating_sub(earlier % (1 << TIME_BITS))
}

impl Readers {
    pub fn note(&self, dataset: ObjectId) {
        let (now, seen) = (stamp(dataset), self.0.each_ref().map(|slot| slot.load(Relaxed)));
        let own = seen.iter().position(|&seen| is_same_volume(seen, now));
        let index = own.unwrap_or_else(|| usize::from(age(seen[1], now) > age(seen[0], now)));
        if age(seen[index], now) > 0 {
            self.0[index].store(now, Relaxed);
        }
    }

    pub fn has_other_than(&self, dataset: ObjectId) -> bool {
        let (now, mut seen) = (stamp(dataset), self.0.iter().map(|slot| slot.load(Relaxed)));
        seen.any(|seen| seen != 0 && !is_same_volume(seen, now) && age(seen, now) < MEMORY)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_another_volumes_recent_reads_count() {
        runtime::simulated::runtime(1).block_on(async {
            let (readers, [one, other]) = (Readers::default(), [ObjectId(7), ObjectId(9)]);
            let wait = |milliseconds| runtime::sleep(Duration::from_millis(milliseconds));
            wait(1).await;
            readers.note(one);
            assert!(readers.has_other_than(other) && !readers.has_other_than(one));
            readers.note(other);
            for _ in 1..MEMORY {
                wait(1).await;
                readers.note(one);
                assert!(readers.has_other_than(one), "its own reads hide the other's");
            }
            wait(1).await;
            assert!(readers.has_other_than(other) && !readers.has_other_than(one));
        });
    }
}
