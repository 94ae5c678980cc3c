//! The whole engine on simulated disks, under load, with the power cut at any I/O.
//!
//! A seed picks a pool and everything that happens to it. After each recovery,
//! every sector must hold what the oracle allows and `inspect check` must be clean.
//!
//! - A long run: `ZUBLK_CUTS=100000 cargo test --profile simulation --lib simulation`.
//!   `ZUBLK_FIRST_SEED` moves it to other seeds.
//! - `ZUBLK_SEED=N` replays one seed; `RUST_LOG=info` or `debug` tells its story.
//! - `ZUBLK_ZDB` names OpenZFS's zdb, which is given one crash image in `ZUBLK_ZDB_SAMPLE`.
//!   `ZUBLK_RECENT_ZDB` names that of OpenZFS 2.4, for pools that use its features.
//!
//! A feature joins with a file that implements [`Scenario`], and a test that calls [`run`].

mod batches;
mod caching;
mod classes;
mod clients;
mod damage;
mod datasets;
mod draid;
mod durability;
mod expansion;
mod faults;
mod foreign;
mod full;
mod imports;
mod keys;
mod legacy;
mod life;
mod logs;
mod many;
mod members;
mod mixed;
mod oracle;
mod parallel_commit;
mod plan;
mod removal;
mod repair;
mod rewrite;
mod rig;
mod runs;
mod space;
mod staging;
mod status;
mod streams;
mod world;
mod zdb;

use std::io::Write;
use std::panic::catch_unwind;

use life::{Stop, Tally, run_seed};
use plan::Plan;
pub use rig::bare_tree;
use world::World;

use crate::pool::api::{CheckReport, ImportOptions};

/// The length of a plain run, which `ZUBLK_CUTS` is compared with.
const USUAL_CUTS: u64 = 2000;
/// A run goes on after a seed has failed, until this many have.
const MAX_FAILURES: usize = 5;

/// What a feature adds to the common load and the commands on datasets. One value
/// lasts for all of a seed's lives. Any `await` may be the last of a life.
trait Scenario: Default {
    /// Changes the random pool and load.
    fn plan(&self, _plan: &mut Plan, _random: &mut fastrand::Rng) {}

    /// Once, on the new pool, with no clients and no cut to come.
    async fn prepare(&self, _world: &World) {}

    /// In most lives, after the import: with no clients, and before the cut is set.
    async fn begin(&self, _world: &World) {}

    /// Does one thing, while the clients run.
    async fn operate(&self, world: &World) {
        world.change_datasets().await;
    }

    /// After a life's last operation. It must leave no client waiting for a suspended pool.
    async fn wind_down(&self, _world: &World) {}

    /// Between lives, with no runtime: may change the drives and the next import.
    fn stopped(&self, _world: &World, _stop: Stop, _options: &mut ImportOptions) {}

    /// After each import, before the datasets are compared with the catalog.
    async fn imported(&self, _world: &World) {}

    /// Whether the pool is full or has a member in trouble, for the run's figures.
    fn is_troubled(&self, _world: &World) -> bool {
        false
    }

    /// Whether to run `inspect check` now, which is most of the cost of a life.
    fn should_check(&self, _world: &World) -> bool {
        true
    }

    /// Is given `inspect check` of each recovered pool, and of some before their recovery.
    fn judge(&self, _world: &World, report: &CheckReport) {
        assert!(report.faults.is_empty(), "txg {}: {:#?}", report.txg, report.faults);
    }

    /// Before one more life, in which nothing is cut short and the import must succeed.
    fn before_the_end(&self, _world: &World) {}

    /// That life, after its import.
    async fn finish(&self, _world: &World) {}

    /// Whether zdb should find nothing wrong with the drives as `stopped` left them.
    fn suits_zdb(&self, _world: &World) -> bool {
        true
    }
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// A count for a plain run, grown or shrunk by `ZUBLK_CUTS`.
fn scale(count: u64) -> u64 {
    (count * variable("ZUBLK_CUTS").unwrap_or(USUAL_CUTS)).div_ceil(USUAL_CUTS)
}

/// Runs one seed after another until the power has been cut `cuts` times, or more in a long run.
fn run<S: Scenario>(cuts: u64) {
    let logs = env_logger::Env::default().default_filter_or("off");
    let _ = env_logger::Builder::from_env(logs).is_test(true).format_timestamp(None).try_init();
    if let Some(seed) = variable("ZUBLK_SEED") {
        return println!("{:?}", run_seed::<S>(seed));
    }
    let wanted = scale(cuts);
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let (mut total, mut seed) = (Tally::default(), variable("ZUBLK_FIRST_SEED").unwrap_or(0));
    let (mut failed, start) = (Vec::new(), std::time::Instant::now());
    while total.cuts < wanted && failed.len() < MAX_FAILURES {
        let tally = catch_unwind(|| run_seed::<S>(seed)).unwrap_or_else(|_| {
            failed.push(seed);
            println!("replay it with: ZUBLK_SEED={seed} RUST_LOG=info cargo test --lib {test}");
            Tally::default()
        });
        (total.cuts, total.crashes) = (total.cuts + tally.cuts, total.crashes + tally.crashes);
        total.troubled_cuts += tally.troubled_cuts;
        seed += 1;
    }
    let Tally { cuts, crashes, troubled_cuts, .. } = total;
    let rate = cuts as f64 / start.elapsed().as_secs_f64();
    let _ = writeln!(
        std::io::stderr(),
        "{test}: {cuts} power cuts ({rate:.0} a second; {troubled_cuts} on a pool that was full or \
         had a member in trouble), {crashes} server crashes, up to seed {seed}"
    );
    assert!(failed.is_empty(), "the seeds {failed:?} fail");
}
