//! The thread that imports the pool and then runs its commits.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender};
use sd_notify::NotifyState;

use super::{remembered, systemd};
use crate::disk::System;
use crate::engine::{self, PoolHandle};
use crate::error::{Error, Result, refuse};
use crate::frontend::become_io_flusher;
use crate::pool::api::{FoundPool, Health, ImportOptions};
use crate::runtime::Runtime;

/// The thread ends when this is dropped.
pub struct EngineThread {
    /// Each is answered by dropping it.
    pings: async_channel::Sender<Sender<()>>,
}

impl EngineThread {
    pub fn import(options: ImportOptions, journal: PathBuf) -> Result<(Self, PoolHandle)> {
        let (pings, inbox) = async_channel::unbounded();
        let (report, imported) = crossbeam_channel::bounded(1);
        std::thread::Builder::new().name("commit".into()).spawn(move || {
            become_io_flusher();
            match Runtime::new() {
                Ok(runtime) => runtime.block_on(async {
                    let _ = report
                        .send(engine::import(Arc::new(System), &options, Some(&journal)).await);
                    while inbox.recv().await.is_ok() {}
                }),
                Err(error) => drop(report.send(Err(Error::from(error)))),
            }
        })?;
        Ok((Self { pings }, imported.recv().map_err(io::Error::other)??))
    }

    pub fn is_responsive(&self, limit: Duration) -> bool {
        let (ping, answer) = crossbeam_channel::bounded(0);
        self.pings.try_send(ping).is_ok()
            && answer.recv_timeout(limit) == Err(RecvTimeoutError::Disconnected)
    }
}

pub fn search(places: &[PathBuf]) -> Result<Vec<FoundPool>> {
    Ok(Runtime::new()?.block_on(engine::search(Arc::new(System), places)))
}

fn find(options: &ImportOptions) -> Result<Option<FoundPool>> {
    let is_wanted = |found: &FoundPool| {
        found.is_destroyed == options.destroyed
            && (found.name == options.pool || found.guid.to_string() == options.pool)
    };
    Ok(search(&options.places)?.into_iter().find(is_wanted))
}

/// The name that the pool will have once it is imported.
pub fn final_name(options: &ImportOptions) -> Result<String> {
    match &options.new_name {
        Some(name) => Ok(name.clone()),
        None if options.pool.parse::<u64>().is_err() => Ok(options.pool.clone()),
        None => match find(options)? {
            Some(found) => Ok(found.name),
            None => refuse!(
                "no pool has the guid {}; 'zublk pool import' lists those that can be imported",
                options.pool
            ),
        },
    }
}

/// Returns once every member is there, or after `limit`.
pub fn wait_for_members(options: &ImportOptions, limit: Duration) -> Result<()> {
    let is_whole = |found: FoundPool| {
        let members = remembered::members(&found.vdevs);
        found.health == Health::Online
            || !members.is_empty()
                && members.iter().all(|member| member.health != Health::Unavailable)
    };
    let start = Instant::now();
    while !find(options)?.is_some_and(is_whole) {
        if start.elapsed() >= limit {
            log::warn!(
                "members are still missing after {} seconds; going on without them",
                limit.as_secs()
            );
            break;
        }
        systemd::notify(NotifyState::Status("waiting for members"));
        std::thread::sleep(Duration::from_millis(500));
    }
    Ok(())
}
