//! Looking after partial receives: storing how far each has come, and clearing up after those that
//! have stopped.
//!
//! A receive pins its partial dataset for as long as it runs. One that is not pinned, and cannot be
//! resumed, is destroyed, whether its receive failed, its server crashed or OpenZFS left it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Job, JobSet};
use crate::dataset::{Reached, Scope};
use crate::error::Result;
use crate::format::{ObjectId, Txg};
use crate::object::Writer;
use crate::pool::{Hooks, Pool};
use crate::volume::Volume;

/// The places that a receive has passed, each with a txg that has all the writes up to there.
#[derive(Default)]
pub struct Progress(Mutex<VecDeque<(Txg, Reached)>>);

impl Progress {
    pub fn note(&self, txg: Txg, reached: Reached) {
        let mut places = self.0.lock();
        places.pop_back_if(|(last, _)| *last == txg);
        places.push_back((txg, reached));
    }

    /// The result stays, since the commit may fail and be made again.
    fn as_of(&self, txg: Txg) -> Option<Reached> {
        let mut places = self.0.lock();
        let count = places.iter().take_while(|(own, _)| *own <= txg).count();
        places.drain(..count.checked_sub(1)?);
        Some(places[0].1)
    }
}

/// The writes to a partial volume.
pub struct Intake {
    pub volume: Arc<Volume>,
    pub progress: Progress,
    /// Whether its block size is not the stream's.
    pub is_reblocked: bool,
    pub is_raw: bool,
    /// Whether the pool has the features that such blocks need.
    pub takes_lz4: bool,
    pub takes_zstd: bool,
}

#[derive(Default)]
pub struct Receives {
    /// The partial datasets that are being received, or may have to be destroyed.
    partials: BTreeMap<ObjectId, Option<Arc<Intake>>>,
}

impl Receives {
    pub fn watch(&mut self, partial: ObjectId, intake: Option<Arc<Intake>>) {
        self.partials.insert(partial, intake);
    }

    pub fn forget(&mut self, partial: ObjectId) {
        self.partials.remove(&partial);
    }

    /// Fails the writes of every receive, so that none follows an export's last commit.
    pub fn close_volumes(&self) {
        self.partials.values().flatten().for_each(|intake| intake.volume.close());
    }
}

fn is_partial(pool: &Pool, id: ObjectId) -> bool {
    pool.dsl.datasets.get(&id).is_some_and(|it| it.is_partly_received() && !it.is_snapshot())
}

async fn settle(pool: &mut Pool, jobs: &mut impl JobSet<Receives>, id: ObjectId) -> Result<()> {
    if pool.volumes.contains_key(&id) {
        pool.close_volumes(jobs, &[id]).await?;
    }
    if pool.dsl.resume_token(id).is_some() {
        return Ok(());
    }
    let name = pool.dsl.name(id);
    let freeable = Box::pin(pool.dsl.check_freeable(id, false)).await;
    let obstacle = match freeable.and(pool.dsl.plan_destroy(&name, Scope::Alone).await) {
        Err(error) => Some(error.to_string()),
        // Only a command can tell whether a device is open.
        Ok(doomed) => (doomed.into_iter().find(|other| pool.volumes.contains_key(other)))
            .map(|other| format!("{} would go with it, and may be in use", pool.dsl.name(other))),
    };
    if let Some(obstacle) = obstacle {
        log::warn!("the partial receive into {name} stays until 'vol receive -A': {obstacle}");
        return Ok(());
    }
    pool.make_room(jobs).await?;
    pool.commit_with(jobs, async |pool, _, writer| {
        pool.destroy_log(writer, id).await?;
        pool.dsl.destroy(id).await.map(drop)
    })
    .await?;
    pool.refresh_changed_volumes().await
}

impl Job for Receives {
    async fn tick(pool: &mut Pool, jobs: &mut impl JobSet<Self>) -> Result<()> {
        let ids = jobs.own().partials.keys().copied();
        for id in Vec::from_iter(ids.filter(|&id| !pool.dsl.is_pinned(id))) {
            let settled = if is_partial(pool, id) { settle(pool, jobs, id).await } else { Ok(()) };
            if !settled.as_ref().is_err_and(|error| error.is_transient()) {
                jobs.own().forget(id);
            }
            settled?;
        }
        Ok(())
    }
}

impl Hooks for Receives {
    async fn load(&mut self, pool: &mut Pool) -> Result<()> {
        self.partials.retain(|&id, _| is_partial(pool, id));
        for id in pool.dsl.heads().into_iter().filter(|&id| is_partial(pool, id)) {
            self.partials.entry(id).or_default();
        }
        Ok(())
    }

    async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        self.partials.retain(|&id, _| is_partial(pool, id));
        for (&id, intake) in &self.partials {
            // A volume that has failed lacks writes that its progress counts.
            if let Some(intake) = intake.as_ref().filter(|it| !it.volume.has_failed())
                && let Some(reached) = intake.progress.as_of(writer.txg)
                && let Some(stored) = pool.dsl.resume_token(id)
                && (stored.position, stored.bytes) != (reached.position, reached.bytes)
            {
                pool.dsl.store_reached(id, reached, intake.is_reblocked).await?;
            }
        }
        Ok(())
    }
}
