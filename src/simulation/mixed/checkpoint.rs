//! Taking, discarding and rewinding to the checkpoint.

use std::cell::{Cell, RefCell};

use super::space::{Ballast, Scattered};
use crate::pool::api::{Command, ImportOptions};
use crate::simulation::World;
use crate::simulation::datasets::Catalog;

#[derive(Default)]
pub struct Checkpoint {
    /// What it holds, while it is certain that there is one.
    saved: RefCell<Option<(Catalog, Scattered)>>,
    /// An import has been told to rewind, and has not been seen to finish.
    is_rewinding: Cell<bool>,
}

pub async fn exists(world: &World) -> bool {
    world.status().await.checkpoint.is_some_and(|checkpoint| !checkpoint.is_discarding)
}

impl Checkpoint {
    pub async fn toggle(&self, world: &World, ballast: &Ballast) {
        // The catalog is in doubt while a command that failed may yet be committed.
        if world.may_fail.get() {
            return;
        }
        if !exists(world).await {
            let began = world.tick();
            world.may_break_reservations.set(true);
            if world.execute(Command::Checkpoint).await.is_ok() {
                let catalog = world.catalog.borrow().frozen(began);
                self.saved.replace(Some((catalog, ballast.scattered.borrow().clone())));
            }
        } else if self.saved.borrow().is_none() || world.chance(0.4) {
            self.discard(world).await;
        }
    }

    pub async fn discard(&self, world: &World) {
        self.saved.take();
        world.execute(Command::DiscardCheckpoint).await.expect("a way out of a checkpoint");
    }

    pub fn stopped(&self, world: &World, options: &mut ImportOptions) {
        if self.saved.borrow().is_some() && !self.is_rewinding.get() && world.chance(0.15) {
            log::info!("rewind");
            options.rewind_to_checkpoint = true;
            self.is_rewinding.set(true);
        }
    }

    pub async fn imported(&self, world: &World, ballast: &Ballast) {
        let exists = exists(world).await;
        // A rewind that was cut short has happened wholly, or not at all.
        if self.is_rewinding.take() && !exists {
            let (catalog, scattered) = self.saved.take().expect("a checkpoint");
            world.catalog.replace(catalog);
            ballast.scattered.replace(scattered);
        }
        assert!(exists || self.saved.borrow().is_none(), "the checkpoint has vanished");
        world.may_break_reservations.set(world.status().await.checkpoint.is_some());
    }
}
