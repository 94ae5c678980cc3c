//! Power cuts and server crashes on healthy disks, and proof that the simulator would notice a loss.

use std::panic::catch_unwind;

use super::plan::Vdev;
use super::{Plan, Scenario, World, run, run_seed};
use crate::dataset::property::SyncMode;
use crate::disk::simulated::Lie;
use crate::pool::api::Class;

#[derive(Default)]
struct Plain;

impl Scenario for Plain {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        plan.choose_caching(random);
    }
}

#[test]
fn healthy_pools_lose_nothing() {
    run::<Plain>(800);
}

/// `sync=always`, where every acknowledged write is durable, or `disabled`, where only commits are.
#[derive(Default)]
struct Synced<const IS_ALWAYS: bool>;

impl<const IS_ALWAYS: bool> Scenario for Synced<IS_ALWAYS> {
    fn plan(&self, plan: &mut Plan, random: &mut fastrand::Rng) {
        plan.choose_caching(random);
        plan.set_sync(if IS_ALWAYS { SyncMode::Always } else { SyncMode::Disabled });
    }
}

#[test]
fn with_sync_always_every_acknowledged_write_survives() {
    run::<Synced<true>>(80);
}

#[test]
fn with_sync_disabled_commits_survive_and_a_crash_loses_nothing() {
    run::<Synced<false>>(20);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..2 {
        assert_eq!(run_seed::<Plain>(seed), run_seed::<Plain>(seed));
    }
}

/// A disk and a log, of which one skips flushes.
#[derive(Default)]
struct Liar<const IS_LOG: bool>;

impl<const IS_LOG: bool> Scenario for Liar<IS_LOG> {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        plan.vdevs = vec![Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Log, 1)];
        plan.steps = 400;
    }

    async fn prepare(&self, world: &World) {
        let lie = if IS_LOG { Lie::Always } else { Lie::ExceptAfterLabels };
        world.machine.drives()[usize::from(IS_LOG)].1.set_lie(lie);
    }

    fn suits_zdb(&self, _: &World) -> bool {
        false
    }
}

/// Passes if some seed fails, and says `symptom`.
pub fn assert_caught<S: Scenario>(symptom: &str) {
    let mut failures = (0..30).filter_map(|seed| catch_unwind(|| run_seed::<S>(seed)).err());
    assert!(
        failures
            .any(|failure| failure.downcast::<String>().is_ok_and(|text| text.contains(symptom)))
    );
}

#[test]
fn a_missing_flush_of_the_log_is_caught() {
    assert_caught::<Liar<true>>("holds version");
}

#[test]
fn a_missing_flush_before_the_uberblock_is_caught() {
    assert_caught::<Liar<false>>("no copy matches the checksum");
}
