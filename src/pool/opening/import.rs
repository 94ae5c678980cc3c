//! Importing a pool. Every refusal comes before the first write.

use std::path::Path;
use std::sync::Arc;

use super::open::{DEFAULT_CACHE, Opened};
use super::plan::{Plan, plan};
use super::start::Fold;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::format::Txg;
use crate::limits::Limits;
use crate::pool::api::ImportOptions;
use crate::pool::engine::Engine;
use crate::pool::handle::{Caller, Pool};
use crate::pool::jobs;
use crate::pool::logs::Recovery;
use crate::pool::maps::Books;
use crate::runtime;
use crate::volume::{Journal, Pipeline};

/// Bytes of cache for each record that a txg may have: both grow with the memory allowed.
const CACHE_PER_RECORD: u64 = 1536;
const RECORDS: std::ops::RangeInclusive<u64> = 256..=64 << 10;

impl Opened {
    /// An engine that will commit nothing.
    pub async fn into_reader(self, host: Arc<dyn Host>) -> Result<Engine> {
        let txg = self.uberblock.txg;
        self.into_engine(host, Journal::create(None, 1)?, txg, txg + 1, Limits::default()).await
    }

    /// An engine that has read all that it needs, but for the space maps.
    pub async fn into_engine(
        self,
        host: Arc<dyn Host>,
        journal: Journal,
        committed: Txg,
        open: Txg,
        limits: Limits,
    ) -> Result<Engine> {
        let mut pipeline = Pipeline::new(self.dsl.mos.store.clone(), journal, committed, open);
        pipeline.limits = limits;
        let pipeline = Arc::new(pipeline);
        let mut engine =
            Engine::assemble(host, Books::new(pipeline), self.dsl, self.config, self.uberblock);
        engine.load_properties().await?;
        Ok(engine)
    }
}

/// Imports a pool. Its commit task is spawned on this thread, which must keep running its
/// runtime, and do little else, until `Pool::export` returns. Acknowledged writes are kept in
/// the file `journal`, and taken up from it if it is this pool's and current.
pub async fn import(
    host: Arc<dyn Host>,
    options: &ImportOptions,
    journal: Option<&Path>,
) -> Result<Pool> {
    match Box::pin(attempt(host.clone(), options, journal, Fold::IntoTrees)).await {
        Err(error) if matches!(error.root(), Error::NoSpace) && !options.rewind_to_checkpoint => {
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
) -> Result<Pool> {
    let Plan { mut opened, vetted, settings, mut newest, mut remarks } =
        Box::pin(plan(&host, options)).await?;
    let is_writable = !settings.is_read_only;
    let mut left = journal
        .map_or(Ok(None), |path| Journal::resume(path, &opened.uberblock))?
        .filter(|_| opened.uberblock.txg == newest);
    if !is_writable && left.take().is_some() {
        remarks.push("The volumes lack the last writes of a server that crashed. The next writable import takes those up.".into());
    }
    let recovery = match &left {
        Some(_) => Recovery::Journal,
        None if opened.uberblock.txg == newest && opened.uberblock.checkpoint_txg == Txg(0) => {
            Recovery::Replay
        }
        None => Recovery::Rewound,
    };
    if is_writable {
        vetted.tidy(&opened.dsl.mos.store).await?;
        Box::pin(vetted.level(&opened)).await;
    }
    if is_writable && options.rewind_to_checkpoint {
        let tree = opened.dsl.mos.store.tree();
        opened.uberblock = jobs::rewind(&tree, &opened.uberblock, newest).await?;
        newest = opened.uberblock.txg;
    }
    let records = (options.cache_size.unwrap_or(DEFAULT_CACHE) / CACHE_PER_RECORD)
        .clamp(*RECORDS.start(), *RECORDS.end());
    let journal = left.map_or_else(
        || Journal::create(journal.filter(|_| is_writable), 1 << records.ilog2()),
        Ok,
    )?;
    // The journal has the records of two txgs, which must be committed as one.
    let open = newest + if recovery == Recovery::Journal { 2 } else { 1 };
    let mut engine = opened.into_engine(host, journal, newest, open, options.limits).await?;
    engine.places.clone_from(&options.places);
    let started = async {
        if !is_writable {
            return engine.start_reading(&mut remarks).await;
        }
        engine.caller = Some(Caller {
            command_line: options.command_line.clone(),
            user: nix::unistd::getuid().as_raw().into(),
        });
        engine.start_writing(recovery, fold, settings, options, &mut remarks).await
    };
    if let Err(error) = Box::pin(started).await {
        let error = vetted.explain(error);
        engine.close().await;
        return Err(error);
    }
    engine.publish();
    let (requests, inbox) = async_channel::unbounded();
    let pool = Pool {
        guid: engine.config.guid(),
        remarks: remarks.into(),
        has_resumed: engine.pipeline.journal.is_armed(),
        pipeline: engine.pipeline.clone(),
        published: engine.published.clone(),
        requests,
    };
    if !engine.volumes.values().any(|volume| volume.has_failed()) {
        engine.pipeline.journal.hand_over_losses();
    }
    runtime::spawn(engine.run(inbox)).detach();
    Ok(pool)
}
