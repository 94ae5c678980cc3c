//! Choosing the txg that an import starts from, and checking that it may. Nothing here writes.

use std::sync::Arc;

use crate::dataset::{Contents, name};
use crate::disk::{Access, Host};
use crate::engine::Engine;
use crate::error::{Context, Error, Result, refuse};
use crate::format::Txg;
use crate::format::key::ConfigKey;
use crate::format::uberblock::FEATURES_VERSION;
use crate::pool::PoolSettings;
use crate::pool::api::ImportOptions;
use crate::pool::opening::discover::{self, Found};
use crate::pool::opening::member_checks::MemberChecks;
use crate::pool::opening::open::{Opened, SAFE_REWIND};
use crate::pool::opening::support;
use crate::pool::{checkpoint, multihost};
use crate::vdev::labels::RingEntry;

/// An import that has been checked.
pub(super) struct Plan {
    pub opened: Opened,
    pub checks: MemberChecks,
    pub settings: PoolSettings,
    /// The highest txg that any member has seen.
    pub newest: Txg,
    /// The refusal to give, unless a journal makes up for a log vdev that is gone.
    pub lost_log: Option<Error>,
    pub remarks: Vec<String>,
}

/// Opens the state that the checkpoint saved. Of the current state, only the MOS directory has to
/// be readable.
async fn open_checkpoint(
    found: &Found,
    entries: &[RingEntry],
    options: &ImportOptions,
) -> Result<Opened> {
    let cache_size = options.cache_bytes();
    let oldest = entries[0].uberblock.txg - if options.rewind { SAFE_REWIND } else { 0 };
    let mut present = found.open_mos(&entries[0].uberblock, 0).await;
    for entry in entries[1..].iter().take_while(|entry| entry.uberblock.txg >= oldest) {
        if present.is_err() {
            present = found.open_mos(&entry.uberblock, 0).await;
        }
    }
    let saved = checkpoint::rewind_target(&present?.0).await?;
    found.open(&saved, cache_size, options.new_name.as_deref()).await
}

/// A rewind cannot be undone, so the checkpoint must first be known to load.
async fn try_checkpoint(
    host: Arc<dyn Host>,
    opened: Opened,
    options: &ImportOptions,
) -> Result<()> {
    opened.verify_recent(options).await?;
    let mut engine = Engine::new(opened.into_reader(host).await?);
    engine.load_maps(options.rebuild_space_maps, &mut Vec::new()).await?;
    engine.load().await
}

/// Opens the newest intact txg, if the options allow rewinding to it.
async fn open_whole(
    found: &Found,
    entries: &[RingEntry],
    options: &ImportOptions,
    verify: bool,
    remarks: &mut Vec<String>,
) -> Result<(Opened, MemberChecks)> {
    let newest = &entries[0].uberblock;
    let open = async |uberblock, needs_datasets| {
        let opened =
            found.open(uberblock, options.cache_bytes(), options.new_name.as_deref()).await?;
        let mut checks = found.check_members(&opened, newest);
        if verify {
            checks.check(&opened, newest, options).await?;
            match needs_datasets {
                true => opened.verify_recent(options).await?,
                false => opened.verify_recent_mos(options).await?,
            }
        }
        Ok::<_, Error>((opened, checks))
    };
    let fault = match open(newest, true).await {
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
        let Ok(opened) = open(&entry.uberblock, true).await else { continue };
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
    // No rewind would repair the damage, and damage in one dataset need not stop the others.
    if let Ok(opened) = open(newest, false).await {
        remarks.push(format!("Some data cannot be read: {fault}."));
        return Ok(opened);
    }
    Err(fault).at(|| {
        if verify {
            "no recent txg is intact ('-o readonly=on' may still reach the data)"
        } else {
            "no recent txg can be read"
        }
    })
}

pub(super) async fn plan(machine: &Arc<dyn Host>, options: &ImportOptions) -> Result<Plan> {
    let mut found = discover::find(&**machine, options).await?;
    let outcome = Box::pin(plan_with(machine, &mut found, options)).await;
    let ahead = found.logs_ahead();
    match outcome {
        // Only a log device has the newest uberblock, and no available member has that txg's
        // blocks.
        Err(error) if !ahead.is_empty() && matches!(error.root(), Error::Failed(_)) => {
            let logs = ahead.iter().filter_map(|guid| found.members.remove(guid));
            let logs = Vec::from_iter(logs.map(|log| log.path.display().to_string())).join(", ");
            let lack = format!("the log device {logs} shows writes that the other members missed");
            if !options.allow_incomplete {
                refuse!(
                    "{lack} ({error}); bring back the member that has them, or --allow-incomplete imports the pool without them"
                );
            }
            let options = ImportOptions { allow_missing_log: true, ..options.clone() };
            let mut plan = Box::pin(plan_with(machine, &mut found, &options)).await?;
            plan.remarks.push(format!(
                "The writes that only {logs} shows are discarded, and it is left out of the \
                 pool; 'zublk pool online -f' brings it back."
            ));
            Ok(plan)
        }
        outcome => outcome,
    }
}

async fn plan_with(
    machine: &Arc<dyn Host>,
    found: &mut Found,
    options: &ImportOptions,
) -> Result<Plan> {
    let host = &**machine;
    options.new_name.as_deref().map_or(Ok(()), name::check_pool)?;
    let mut settings = PoolSettings::parse(host, &options.properties)?;
    found.leave_out_formatted(|member| match settings.is_read_only {
        true => host.open(&member.path, Access::Read, true).is_ok(),
        false => options.overwrite_formatted,
    })?;
    support::check_label(found.label())?;
    if options.new_name.is_none() {
        name::check(found.name()).at(|| "the pool needs a new name")?;
    }
    if host.is_in_kernel(found.guid) {
        refuse!("OpenZFS has the pool imported; run 'zpool export' first");
    }
    let best = found.known_uberblocks()?.swap_remove(0);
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
    if options.rebuild_space_maps && !is_writable {
        refuse!("--rebuild-space-maps needs a writable import; reading needs no space maps");
    }
    found.open_members(host, if is_writable { Access::Write } else { Access::Read })?;
    // Read the uberblocks only once from here on: a failing disk could show a different newest txg
    // each time, which would look like a rewind.
    let entries = found.uberblocks().await?;
    let newest = &entries[0].uberblock;
    if is_writable {
        let mut root = found.tree_from_labels(newest.txg)?;
        found.attach(&mut root);
        multihost::check_activity(host, &crate::vdev::Tree::new(root)?, newest, found.label())
            .await?;
    }
    if let Some(other) = found.other_host(host).filter(|_| !options.force) {
        refuse!(
            "the pool was last used by {other}, and not exported; if that host is not using it now, -f imports it"
        );
    }
    let (opened, mut checks) = if options.rewind_to_checkpoint {
        let opened = open_checkpoint(found, &entries, options).await?;
        let mut checks = found.check_members(&opened, newest);
        if is_writable {
            checks.check(&opened, newest, options).await?;
        }
        (opened, checks)
    } else {
        open_whole(found, &entries, options, is_writable, &mut remarks).await?
    };
    let mut lost_log = None;
    if is_writable {
        settings.check_compatibility(opened.config.list.string(ConfigKey::Compatibility))?;
        if !opened.lacking.is_empty() {
            refuse!(
                "zublk cannot write a pool that uses the feature {}; '-o readonly=on' imports it for reading",
                opened.lacking.join(" or ")
            );
        }
        if let Some(legacy_layout) = support::legacy_layout(&opened.dsl).await? {
            refuse!(
                "zublk cannot write a pool that {legacy_layout}; '-o readonly=on' imports it for reading"
            );
        }
        if opened.has_lost_log() && !options.allow_missing_log {
            lost_log = Some(Error::Refused(format!(
                "the pool's log is gone: {}. -m imports it without the log, and loses the \
                 flushed writes of its last seconds that only the log had",
                opened.problems.join("; ")
            )));
        }
        if options.rewind_to_checkpoint {
            let trial = open_checkpoint(found, &entries, options).await?;
            Box::pin(try_checkpoint(machine.clone(), trial, options))
                .await
                .at(|| "the checkpoint cannot be used")?;
            remarks.push(
                "Rewinding discards all that came after the checkpoint, and the checkpoint itself."
                    .into(),
            );
        }
    }
    remarks
        .extend(opened.problems.iter().map(|problem| format!("The pool is degraded: {problem}.")));
    remarks.append(&mut checks.remarks);
    for (&id, dataset) in opened.dsl.datasets.iter().filter(|(_, dataset)| !dataset.is_snapshot()) {
        if let Contents::Unservable { reason, .. } = &dataset.contents {
            remarks.push(format!("{} is not served: {reason}.", opened.dsl.name(id)));
        }
    }
    remarks.extend(opened.dsl.describe_long_names());
    Ok(Plan { opened, checks, settings, newest: newest.txg, lost_log, remarks })
}

/// Says what an import would do, such as how much time a rewind loses, and writes nothing.
pub async fn preview_import(host: Arc<dyn Host>, options: &ImportOptions) -> Result<Vec<String>> {
    let Plan { opened, mut remarks, lost_log, .. } = plan(&host, options).await?;
    lost_log.map_or(Ok(()), Err)?;
    if options.rebuild_space_maps {
        Engine::new(Box::pin(opened.into_reader(host)).await?)
            .load_maps(true, &mut remarks)
            .await?;
    }
    remarks.push("The pool can be imported. Nothing was changed.".into());
    Ok(remarks)
}
