//! Importing a pool. Every refusal comes before the first write.

use std::path::Path;
use std::sync::Arc;

use super::discover::{self, Found};
use super::open::{DEFAULT_CACHE, Opened, SAFE_REWIND};
use super::support;
use crate::dataset::{Contents, name};
use crate::disk::{Access, Host};
use crate::error::{Context, Error, Result, refuse};
use crate::format::Txg;
use crate::format::uberblock::FEATURES_VERSION;
use crate::pool::api::ImportOptions;
use crate::pool::commands::PoolSettings;
use crate::pool::engine::Engine;
use crate::pool::handle::{Caller, Pool};
use crate::pool::jobs;
use crate::pool::logs::Recovery;
use crate::pool::maps::Books;
use crate::runtime;
use crate::vdev::labels::RingEntry;
use crate::volume::{Journal, Pipeline};

/// Bytes of cache for each record that a txg may have: both grow with the memory allowed.
const CACHE_PER_RECORD: u64 = 1536;
const RECORDS: std::ops::RangeInclusive<u64> = 256..=64 << 10;

/// An import that has been checked.
struct Plan {
    opened: Opened,
    settings: PoolSettings,
    /// The highest txg that any member has seen.
    newest: Txg,
    remarks: Vec<String>,
}

/// The state that the checkpoint saved. Of the present, only the MOS's directory need be readable.
async fn open_checkpoint(
    found: &Found,
    entries: &[RingEntry],
    options: &ImportOptions,
) -> Result<Opened> {
    let cache_size = options.cache_size.unwrap_or(DEFAULT_CACHE);
    let oldest = entries[0].uberblock.txg - if options.rewind { SAFE_REWIND } else { 0 };
    let mut present = found.open_mos(&entries[0].uberblock, 0).await;
    for entry in entries[1..].iter().take_while(|entry| entry.uberblock.txg >= oldest) {
        if present.is_err() {
            present = found.open_mos(&entry.uberblock, 0).await;
        }
    }
    let saved = jobs::rewind_target(&present?.0).await?;
    found.open(&saved, cache_size, options.new_name.as_deref()).await
}

/// A rewind cannot be undone, so the checkpoint must first be known to load.
async fn rehearse(host: Arc<dyn Host>, opened: Opened) -> Result<()> {
    opened.verify_recent().await?;
    let txg = opened.uberblock.txg;
    let mut engine = opened.into_engine(host, Journal::create(None, 1)?, txg, txg + 1).await?;
    engine.books.load(&engine.dsl.mos).await?;
    engine.load_jobs().await
}

/// The newest txg that is whole, if the options allow going back to it.
async fn open_whole(
    found: &Found,
    entries: &[RingEntry],
    options: &ImportOptions,
    verify: bool,
    remarks: &mut Vec<String>,
) -> Result<Opened> {
    let newest = &entries[0].uberblock;
    let open = async |uberblock| {
        let opened = found
            .open(
                uberblock,
                options.cache_size.unwrap_or(DEFAULT_CACHE),
                options.new_name.as_deref(),
            )
            .await?;
        if verify {
            opened.verify_recent().await?;
        }
        Ok::<_, Error>(opened)
    };
    let fault = match open(newest).await {
        Err(error)
            if !matches!(
                error.root(),
                Error::Refused(_) | Error::Unsupported(_) | Error::Io(_)
            ) =>
        {
            error
        }
        result => return result,
    };
    for entry in
        entries[1..].iter().take_while(|entry| entry.uberblock.txg + SAFE_REWIND >= newest.txg)
    {
        let Ok(opened) = open(&entry.uberblock).await else { continue };
        let (txg, seconds) =
            (entry.uberblock.txg, newest.timestamp.saturating_sub(entry.uberblock.timestamp));
        if !options.rewind {
            refuse!(
                "txg {} is damaged ({fault}); -F goes back to txg {txg}, and loses about {seconds} seconds of writes",
                newest.txg
            );
        }
        remarks.push(format!("Txg {} is damaged. Going back to txg {txg} loses about {seconds} seconds of writes, and all that came after.", newest.txg));
        return Ok(opened);
    }
    Err(fault).at(|| {
        if verify {
            "no recent txg is whole ('-o readonly=on' may still reach the data)"
        } else {
            "no recent txg can be read"
        }
    })
}

async fn plan(machine: &Arc<dyn Host>, options: &ImportOptions) -> Result<Plan> {
    let host = &**machine;
    options.new_name.as_deref().map_or(Ok(()), name::check_pool)?;
    let mut settings = PoolSettings::parse(host, &options.properties)?;
    let mut found = discover::find(host, options).await?;
    support::check_label(found.label())?;
    if options.new_name.is_none() {
        name::check(found.name()).at(|| "the pool needs a new name")?;
    }
    if host.is_in_kernel(found.guid) {
        refuse!("OpenZFS has the pool imported; run 'zpool export' first");
    }
    let best = found.uberblocks().await?.swap_remove(0);
    let mut remarks = Vec::new();
    if best.is_big_endian || best.uberblock.version != FEATURES_VERSION {
        let why = if best.is_big_endian {
            "was written by a big-endian machine".into()
        } else {
            format!("has version {}, from before feature flags", best.uberblock.version)
        };
        remarks.push(format!("The pool {why}, so it is read-only."));
        settings.is_read_only = true;
    }
    let is_writable = !settings.is_read_only;
    found.claim(host, if is_writable { Access::Write } else { Access::Read })?;
    // Read once from here on: a failing disk could show a different newest txg each time, and
    // the difference would be taken for a rewind.
    let entries = found.uberblocks().await?;
    let newest = &entries[0].uberblock;
    if is_writable {
        let mut root = found.sketch(newest.txg)?;
        found.attach(&mut root);
        jobs::check_activity(host, &crate::vdev::Tree::new(root)?, newest, found.label()).await?;
    }
    if let Some(other) = found.other_host(host).filter(|_| !options.force) {
        refuse!(
            "the pool was last used by {other}, and not exported; if that host is not using it now, -f imports it"
        );
    }
    let opened = if options.rewind_to_checkpoint {
        open_checkpoint(&found, &entries, options).await?
    } else {
        open_whole(&found, &entries, options, is_writable, &mut remarks).await?
    };
    if is_writable {
        if !opened.lacking.is_empty() {
            refuse!(
                "zublk cannot write a pool that uses the feature {}; '-o readonly=on' imports it for reading",
                opened.lacking.join(" or ")
            );
        }
        opened
            .dsl
            .check_all_were_read()
            .at(|| "a dataset cannot be read ('-o readonly=on' reaches the others)")?;
        if let Some(relic) = support::relic(&opened.dsl).await? {
            refuse!(
                "zublk cannot write a pool that {relic}; '-o readonly=on' imports it for reading"
            );
        }
        if opened.has_lost_log() && !options.allow_missing_log {
            refuse!(
                "the pool's log is gone: {}. -m imports it without, and loses the flushed writes of its last seconds that only the log had",
                opened.problems.join("; ")
            );
        }
        if options.rewind_to_checkpoint {
            let trial = open_checkpoint(&found, &entries, options).await?;
            Box::pin(rehearse(machine.clone(), trial))
                .await
                .at(|| "the checkpoint cannot be used")?;
            remarks.push("Rewinding discards all that came after the checkpoint, and uses the checkpoint up.".into());
        }
    }
    remarks
        .extend(opened.problems.iter().map(|problem| format!("The pool is degraded: {problem}.")));
    for (&id, dataset) in opened.dsl.datasets.iter().filter(|(_, dataset)| !dataset.is_snapshot()) {
        if let Contents::Sealed { reason, .. } = &dataset.contents {
            remarks.push(format!("{} is not served: {reason}.", opened.dsl.name(id)));
        }
    }
    Ok(Plan { opened, settings, newest: newest.txg, remarks })
}

/// Says what an import would do, such as how much time a rewind loses, and writes nothing.
pub async fn preview_import(host: Arc<dyn Host>, options: &ImportOptions) -> Result<Vec<String>> {
    let mut remarks = plan(&host, options).await?.remarks;
    remarks.push("The pool can be imported. Nothing was changed.".into());
    Ok(remarks)
}

impl Opened {
    /// An engine that has read all that it needs, but for the space maps.
    pub async fn into_engine(
        self,
        host: Arc<dyn Host>,
        journal: Journal,
        committed: Txg,
        open: Txg,
    ) -> Result<Engine> {
        let pipeline =
            Arc::new(Pipeline::new(self.dsl.mos.store.clone(), journal, committed, open));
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
    let Plan { mut opened, settings, mut newest, mut remarks } =
        Box::pin(plan(&host, options)).await?;
    let is_writable = !settings.is_read_only;
    let left = journal
        .and_then(|path| Journal::resume(path, &opened.uberblock))
        .filter(|_| opened.uberblock.txg == newest);
    let recovery = match &left {
        Some(_) if !is_writable => refuse!(
            "a server that crashed left writes that only a writable import can keep; import it that way first"
        ),
        Some(_) => Recovery::Journal,
        None if opened.uberblock.txg == newest && opened.uberblock.checkpoint_txg == Txg(0) => {
            Recovery::Replay
        }
        None => Recovery::Rewound,
    };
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
    let mut engine = opened.into_engine(host, journal, newest, open).await?;
    engine.places.clone_from(&options.places);
    let started = async {
        if !is_writable {
            return engine.start_reading(&mut remarks).await;
        }
        engine.caller = Some(Caller {
            command_line: options.command_line.clone(),
            user: nix::unistd::getuid().as_raw().into(),
        });
        engine.start_writing(recovery, settings, &mut remarks).await
    };
    if let Err(error) = Box::pin(started).await {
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

impl Engine {
    async fn start_reading(&mut self, remarks: &mut Vec<String>) -> Result<()> {
        // Reading needs no space maps, and a damaged pool may be here for that reason.
        if let Err(error) = self.books.load(&self.dsl.mos).await.and(self.load_jobs().await) {
            remarks.push(format!("The figures for space may be wrong: {error}."));
        }
        self.refresh_volumes().await?;
        if self.uberblock.checkpoint_txg != Txg(0) {
            return Ok(());
        }
        for (id, header) in
            self.log_headers().await?.into_iter().filter(|(id, _)| self.volumes.contains_key(id))
        {
            let found = crate::volume::log::survey(
                &self.store,
                &header,
                self.uberblock.txg + 1,
                async |_| Ok(true),
            )
            .await;
            if !found.is_ok_and(|found| found.records == 0) {
                remarks.push(format!(
                    "{} lacks the last writes in its log, which only a writable import replays.",
                    self.dsl.name(id)
                ));
            }
        }
        Ok(())
    }

    async fn start_writing(
        &mut self,
        recovery: Recovery,
        settings: PoolSettings,
        remarks: &mut Vec<String>,
    ) -> Result<()> {
        let log_vdevs = self.working_logs();
        self.books.load(&self.dsl.mos).await?;
        self.refresh_volumes().await?;
        // What a dead server wrote may still be only in the disks' caches.
        self.store
            .tree()
            .leaves()
            .filter(|leaf| leaf.is_working())
            .for_each(|leaf| leaf.state.note_unflushed());
        if recovery == Recovery::Journal {
            self.store.allow_writes();
            self.adopt_journal(remarks).await?;
        }
        let verdicts = self.judge_logs(recovery, remarks).await?;
        self.check_logs_work(&log_vdevs)?;
        self.store.allow_writes();
        self.load_jobs().await?;
        self.config.claim(&*self.host);
        self.books.start_keeper();
        self.commit_with(async |engine, writer| {
            if engine.dsl.mos.get(crate::object::DIRECTORY, super::open::SALT).await?.is_none() {
                super::create::store_salt(&mut engine.dsl.mos).await?;
            }
            engine.apply_settings(writer.txg, settings).await?;
            engine.apply_verdicts(writer, verdicts).await
        })
        .await?;
        self.replay_logs(&log_vdevs, remarks).await?;
        self.pipeline.journal.activate(&self.uberblock);
        self.tend_jobs().await
    }
}
