//! All that one seed's run knows. It outlives the servers that it kills.

use std::cell::{Cell, RefCell};
use std::ops::RangeBounds;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::datasets::Catalog;
use super::plan::Plan;
use super::rig::status_of;
use crate::disk::simulated::Machine;
use crate::engine::PoolHandle;
use crate::error::{Error, Result};
use crate::pool::Caller;
use crate::pool::api::{Class, Command, Health, PoolStatus, Reply};
use crate::runtime;

pub struct World {
    pub plan: Plan,
    pub machine: Arc<Machine>,
    /// What the datasets may hold.
    pub catalog: RefCell<Catalog>,
    /// While set, requests and commands may fail, though they may never lie. The end of a life clears it.
    pub may_fail: Cell<bool>,
    /// While set, writes may find no space.
    pub may_be_full: Cell<bool>,
    /// While set, even a thick volume may find no space, as under a checkpoint.
    pub may_break_reservations: Cell<bool>,
    /// The pool holds so much that reading all of it is slow.
    pub is_heavy: Cell<bool>,
    /// While set, the clients send nothing new.
    pub is_quiet: Cell<bool>,
    /// The pool may have what only zdb of OpenZFS 2.4 can judge.
    pub needs_recent_zdb: Cell<bool>,
    pub(super) pool: RefCell<Option<PoolHandle>>,
    random: RefCell<fastrand::Rng>,
    moments: Cell<u64>,
}

impl World {
    pub(super) fn new(plan: Plan, mut random: fastrand::Rng) -> Rc<Self> {
        Rc::new(Self {
            plan,
            machine: Machine::new(random.u64(..)),
            catalog: RefCell::default(),
            may_fail: Cell::new(false),
            may_be_full: Cell::new(false),
            may_break_reservations: Cell::new(false),
            is_heavy: Cell::new(false),
            is_quiet: Cell::new(false),
            needs_recent_zdb: Cell::new(false),
            pool: RefCell::default(),
            random: random.into(),
            moments: Cell::new(0),
        })
    }

    pub fn pool(&self) -> PoolHandle {
        self.pool.borrow().clone().expect("the pool is imported")
    }

    pub fn number(&self, range: impl RangeBounds<u64>) -> u64 {
        self.random.borrow_mut().u64(range)
    }

    /// From 1 to `most`, with small numbers as likely as large ones.
    pub fn scaled(&self, most: u64) -> u64 {
        let bound = 2 << self.number(..=u64::from(most.ilog2()));
        self.number(1..=most.min(bound))
    }

    pub fn chance(&self, chance: f64) -> bool {
        self.random.borrow_mut().f64() < chance
    }

    pub fn pick<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        self.random.borrow_mut().choice(Vec::from_iter(choices))
    }

    /// A moment later than all before it.
    pub fn tick(&self) -> u64 {
        self.moments.replace(self.moments.get() + 1) + 1
    }

    /// Lets the clients and the jobs go on for a moment.
    pub async fn pause(&self) {
        runtime::sleep(Duration::from_micros(self.number(..3000))).await;
    }

    /// Ends this life, and never returns.
    pub async fn die(&self) {
        self.machine.stop_after(0);
        std::future::pending().await
    }

    /// Panics on an error, unless it is a refusal or the scenario has allowed for it.
    pub async fn execute(&self, command: Command) -> Result<Reply> {
        log::info!("{command:?}");
        let result = self.pool().execute(command.clone(), Caller::default()).await;
        if let Err(error) = &result {
            log::info!("failed: {error}");
            let is_refusal = matches!(error.root(), Error::Refused(_));
            assert!(is_refusal || self.is_excused(error), "{command:?}: {error}");
        }
        result
    }

    pub(super) fn is_excused(&self, error: &Error) -> bool {
        match error.root() {
            Error::NoSpace => self.may_be_full.get() || self.may_fail.get(),
            Error::Damaged(_) | Error::Format(_) => false,
            _ => self.may_fail.get(),
        }
    }

    pub async fn status(&self) -> PoolStatus {
        status_of(&self.pool()).await
    }

    /// Datasets get half of a small pool, and three copies of tiny blocks in large sectors can fill that.
    pub async fn is_crowded(&self) -> bool {
        let vdevs = self.status().await.vdevs;
        let normal = vdevs.iter().filter(|vdev| vdev.class == Class::Normal);
        let spaces = || normal.clone().filter_map(|vdev| vdev.space);
        spaces().map(|space| space.allocated * 5).sum::<u64>()
            > spaces().map(|space| space.size * 2).sum()
    }

    pub async fn is_suspended(&self) -> bool {
        self.status().await.health == Health::Suspended
    }
}
