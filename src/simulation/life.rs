//! One seed's run: a pool is made, and then imported, used and stopped again and again.

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::plan::{Plan, import_options};
use super::{Scenario, World, clients, variable, zdb};
use crate::disk::simulated::Machine;
use crate::engine::{self, Ending, inspect};
use crate::pool::Caller;
use crate::pool::api::{CheckReport, ImportOptions};
use crate::runtime::{self, simulated};

/// Simulated time after which a life counts as hung.
const TIMEOUT: Duration = Duration::from_secs(1800);
/// About how many steps an import takes on each drive.
const IMPORT_STEPS: u64 = 60;
/// One crash image in this many goes to zdb.
const ZDB_SAMPLE: u64 = 200;

/// How a life ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    PowerCut,
    /// The server died, and left its journal and the drives' caches.
    Crash,
    Export,
}

/// What a seed came to. A replay comes to the same.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub cuts: u64,
    pub troubled_cuts: u64,
    pub crashes: u64,
    pub moments: u64,
    pub writes: u64,
}

/// `inspect check` on a copy of the drives as they are now.
pub async fn check(machine: &Arc<Machine>) -> CheckReport {
    let report = Box::pin(inspect::check(machine.fork(), &import_options())).await;
    report.unwrap_or_else(|error| panic!("the pool cannot be checked: {error}"))
}

struct Run<S> {
    scenario: S,
    world: Rc<World>,
    journal: PathBuf,
    /// A drive has dropped its cache with the power on, since the last import.
    may_have_lost: Cell<bool>,
}

impl<S: Scenario> Run<S> {
    async fn recover(&self, options: &ImportOptions) {
        let world = &self.world;
        let pool =
            Box::pin(engine::import(world.machine.clone(), options, Some(&self.journal))).await;
        let pool = match pool {
            Ok(pool) => pool,
            Err(error) => {
                assert!(world.may_fail.get(), "the import failed: {error}");
                log::info!("the import failed: {error}");
                return world.die().await;
            }
        };
        log::info!("imported: resumed {}, {:?}", pool.has_resumed(), pool.remarks());
        // Then the devices fail, and their users know that unflushed writes are in doubt.
        if self.may_have_lost.take() && !pool.has_resumed() {
            world.catalog.borrow_mut().doubt_unflushed();
        }
        pool.arm_resume();
        world.pool.replace(Some(pool));
        if world.plan.suite.is_some() {
            world.unlock().await;
        }
        self.scenario.imported(world).await;
        world.reconcile(false);
        world.catalog.borrow().note_commit(world.tick());
        world.verify().await;
        if self.scenario.should_check(world) {
            self.scenario.judge(world, &check(&world.machine).await);
        }
    }

    async fn within_timeout<T>(&self, life: impl Future<Output = T>) -> T {
        match runtime::timeout(TIMEOUT, life).await {
            Some(output) => output,
            None if self.world.pool.borrow().is_none() => panic!("the import hangs"),
            None => panic!("the pool hangs: {:?}", self.world.status().await.notices),
        }
    }

    async fn work(&self) {
        let (world, is_over) = (&self.world, Rc::new(Cell::new(false)));
        let queues = (0..world.plan.queues).map(|_| Rc::new(world.pool().queue()));
        let clients: Vec<_> = queues
            .flat_map(|queue| vec![queue; world.plan.depth])
            .map(|queue| runtime::spawn(clients::serve(world.clone(), queue, is_over.clone())))
            .collect();
        for _ in 0..world.number(1..=world.plan.operations) {
            world.pause().await;
            if world.chance(world.plan.own_share) {
                Box::pin(self.scenario.operate(world)).await;
            } else {
                Box::pin(world.change_datasets()).await;
            }
        }
        self.scenario.wind_down(world).await;
        is_over.set(true);
        for client in clients {
            client.await;
        }
    }

    /// Returns whether it got as far as an export.
    async fn live(&self, options: &ImportOptions, is_first: bool) -> bool {
        let world = &self.world;
        if !is_first && world.chance(0.1) && self.scenario.should_check(world) {
            self.scenario.judge(world, &check(&world.machine).await);
        }
        if !is_first && world.chance(0.25) {
            let drives = world.machine.drives().len() as u64;
            world.machine.stop_after(world.number(1..IMPORT_STEPS * drives));
            self.recover(options).await;
        } else {
            self.recover(options).await;
            if is_first {
                world.create_volume().await;
                self.scenario.prepare(world).await;
            }
            self.scenario.begin(world).await;
            world.machine.stop_after(world.number(1..world.plan.steps));
        }
        self.work().await;
        if world.chance(0.5) {
            return false;
        }
        let began = world.tick();
        log::info!("export");
        let exported = world.pool().export(Ending::Export, Caller::default()).await;
        match &exported {
            Ok(()) => world.catalog.borrow().note_commit(began),
            Err(error) => assert!(world.is_excused(error), "the export failed: {error}"),
        }
        exported.is_ok()
    }

    fn stop(&self, is_exported: bool) -> Stop {
        let world = &self.world;
        world.pool.take();
        world.catalog.borrow_mut().interrupt(world.tick());
        world.machine.restart();
        for (_, drive) in world.machine.drives() {
            self.may_have_lost.set(self.may_have_lost.get() | drive.take_forgotten());
        }
        if !is_exported && world.chance(0.25) {
            return Stop::Crash;
        }
        world.machine.cut_power();
        world.catalog.borrow_mut().doubt_unflushed();
        let _ = std::fs::remove_file(&self.journal);
        if is_exported { Stop::Export } else { Stop::PowerCut }
    }
}

pub fn run_seed<S: Scenario>(seed: u64) -> Tally {
    let (scenario, mut random) = (S::default(), fastrand::Rng::with_seed(seed));
    let mut plan = Plan::random(&mut random);
    scenario.plan(&mut plan, &mut random);
    log::info!("seed {seed}: {plan:?}");
    let (world, folder) = (World::new(plan, random), tempfile::tempdir().unwrap());
    let journal = folder.path().join("journal");
    let run = Run { scenario, world: world.clone(), journal, may_have_lost: Cell::new(false) };
    let (machine, mut tally) = (&world.machine, Tally::default());
    let created = world.plan.create_options(machine);
    simulated::runtime(seed).block_on(Box::pin(engine::create(machine.clone(), &created))).unwrap();
    let Plan { cache_size, limits, .. } = world.plan;
    let plain = ImportOptions { cache_size: Some(cache_size), limits, ..import_options() };
    let mut options = plain.clone();
    for life in 0..world.plan.lives {
        let runtime = simulated::runtime_at(world.number(..), TIMEOUT * (life as u32 + 1));
        let lived = future::or(Box::pin(run.live(&options, life == 0)), async {
            machine.stopped().await;
            false
        });
        let is_exported = runtime.block_on(run.within_timeout(lived));
        drop(runtime);
        let stop = run.stop(is_exported);
        log::info!("life {life} ends: {stop:?}");
        if let Some(folder) = std::env::var_os("ZUBLK_IMAGES") {
            zdb::save_images(machine, &PathBuf::from(folder).join(life.to_string()));
        }
        tally.cuts += u64::from(stop == Stop::PowerCut);
        tally.troubled_cuts +=
            u64::from(stop == Stop::PowerCut && run.scenario.is_troubled(&world));
        tally.crashes += u64::from(stop == Stop::Crash);
        world.may_fail.set(false);
        world.is_quiet.set(false);
        options = plain.clone();
        run.scenario.stopped(&world, stop, &mut options);
        if world.number(..).is_multiple_of(variable("ZUBLK_ZDB_SAMPLE").unwrap_or(ZDB_SAMPLE))
            && run.scenario.suits_zdb(&world)
        {
            if world.needs_recent_zdb.get() {
                zdb::audit_recent(machine)
            } else {
                zdb::audit(machine)
            }
        }
    }
    run.scenario.before_the_end(&world);
    world.may_fail.set(false);
    let last = async {
        run.recover(&options).await;
        run.scenario.finish(&world).await;
    };
    let runtime = simulated::runtime_at(world.number(..), TIMEOUT * (world.plan.lives as u32 + 1));
    runtime.block_on(run.within_timeout(Box::pin(last)));
    drop(runtime);
    world.pool.take();
    tally.moments = world.tick();
    tally.writes = super::rig::writes(machine);
    tally
}
