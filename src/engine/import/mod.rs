//! Importing a pool. Every refusal comes before the first write.

mod plan;
mod split;
mod start;

use std::path::Path;
use std::sync::Arc;

pub use self::plan::preview_import;
use self::plan::{Plan, plan};
use self::start::Fold;
use super::Engine;
use super::handle::PoolHandle;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::format::Txg;
use crate::pool::api::ImportOptions;
use crate::pool::logs::Recovery;
use crate::pool::opening::open::staging_share;
use crate::pool::{Caller, checkpoint};
use crate::runtime;
use crate::volume::Journal;

/// Imports a pool. Its commit task is spawned on this thread, which must keep running its runtime,
/// and do little else, until `PoolHandle::export` returns. Acknowledged writes are kept in the file
/// `journal`, and recovered from it if it is this pool's and current.
pub async fn import(
    host: Arc<dyn Host>,
    options: &ImportOptions,
    journal: Option<&Path>,
) -> Result<PoolHandle> {
    match Box::pin(attempt(host.clone(), options, journal, Fold::IntoTrees)).await {
        Err(error)
            if matches!(error.root(), Error::NoSpace | Error::MemberNeeded(_))
                && !options.rewind_to_checkpoint =>
        {
            Box::pin(attempt(host, options, journal, Fold::IntoLogs)).await
        }
        result => result,
    }
}

async fn attempt(
    host: Arc<dyn Host>,
    options: &ImportOptions,
    journal: Option<&Path>,
    fold: Fold,
) -> Result<PoolHandle> {
    let Plan { mut opened, checks, settings, mut newest, lost_log, mut remarks } =
        Box::pin(plan(&host, options)).await?;
    let is_writable = !settings.is_read_only;
    let cache_size = options.cache_bytes();
    let staging = if is_writable { staging_share(cache_size) } else { 0 };
    let mut left = journal
        .map_or(Ok(None), |path| Journal::resume(path, &opened.uberblock, staging))?
        .filter(|_| opened.uberblock.txg == newest);
    // A journal has every write that the last server acknowledged, so it stands in for the log.
    if let Some(refusal) = &lost_log
        && !left.as_ref().is_some_and(Journal::is_armed)
    {
        return Err(refusal.clone());
    }
    let opened_txg = opened.uberblock.txg;
    if !is_writable && left.take().is_some() {
        remarks.push(
            "The volumes lack the last writes of a server that crashed. The next writable import \
             recovers them."
                .into(),
        );
    }
    let recovery = match &left {
        Some(_) => Recovery::Journal,
        None if opened.uberblock.txg == newest && opened.uberblock.checkpoint_txg == Txg(0) => {
            Recovery::Replay
        }
        None => Recovery::Rewound,
    };
    if is_writable {
        checks.wipe_stale_labels(&opened.dsl.mos.store).await?;
        Box::pin(checks.repair_recent(&opened)).await;
        if opened.uberblock.txg == newest {
            Box::pin(checks.finish_commit(&opened)).await;
        }
    }
    if is_writable && options.rewind_to_checkpoint {
        let tree = opened.dsl.mos.store.tree();
        opened.uberblock = checkpoint::rewind(&tree, &opened.uberblock, newest).await?;
        newest = opened.uberblock.txg;
    }
    let path = journal;
    let journal = left.map_or_else(
        || Journal::create(journal.filter(|_| is_writable), options.limits.txg_records, staging),
        Ok,
    )?;
    // The journal has the records of two txgs, which must be committed as one.
    let open = newest + if recovery == Recovery::Journal { 2 } else { 1 };
    let mut engine =
        Engine::new(opened.into_pool(host, journal, newest, open, options.limits).await?);
    engine.pool.places.clone_from(&options.places);
    engine.pool.apply_transient(&settings);
    let started = async {
        engine.pool.restore_keys(path, is_writable, &mut remarks).await?;
        engine.pool.keep_keys();
        if !is_writable {
            return engine.start_reading(&mut remarks).await;
        }
        engine.pool.caller = Some(Caller {
            command_line: options.command_line.clone(),
            user: nix::unistd::getuid().as_raw().into(),
        });
        engine.start_writing(recovery, fold, settings, lost_log, options, &mut remarks).await
    };
    if let Err(error) = Box::pin(started).await {
        let error = checks.explain(error);
        engine.close().await;
        return Err(error);
    }
    engine.publish();
    let (requests, inbox) = async_channel::unbounded();
    let pool = PoolHandle {
        guid: engine.pool.config.guid(),
        remarks: remarks.into(),
        opened_txg,
        has_resumed: engine.pool.pipeline.journal.is_armed(),
        pipeline: engine.pool.pipeline.clone(),
        published: engine.pool.published.clone(),
        requests,
    };
    if !engine.pool.volumes.values().any(|volume| volume.has_failed()) {
        engine.pool.pipeline.journal.hand_over_losses();
    }
    runtime::spawn(engine.run(inbox)).detach();
    Ok(pool)
}
