//! Looking at a pool that is not imported. Nothing here writes.

use std::path::Path;
use std::sync::Arc;

use super::Engine;
use crate::disk::{Access, Host};
use crate::error::{Result, refuse};
use crate::format::key::ConfigKey;
use crate::format::nvlist::NvList;
use crate::format::uberblock::Uberblock;
use crate::pool::api::{CheckReport, ImportOptions, MappingReport, MetaslabReport, VdevMapReport};
use crate::pool::audit;
use crate::pool::opening::discover;
use crate::space::MetaslabId;
use crate::vdev::labels;

pub async fn labels(host: &dyn Host, member: &Path) -> Result<Vec<Result<NvList>>> {
    Ok(labels::read_configs(&*host.open(member, Access::Peek, true)?).await)
}

/// Each distinct uberblock with its slot and the labels that hold it, oldest first.
pub async fn uberblocks(
    host: &dyn Host,
    member: &Path,
) -> Result<Vec<(Uberblock, usize, Vec<usize>)>> {
    let disk = host.open(member, Access::Peek, true)?;
    let configs = discover::read_labels(&*disk).await;
    let Some(top) = configs.first().and_then(|label| label.list(ConfigKey::VdevTree)) else {
        refuse!("{} has no valid label of a pool", member.display());
    };
    let mut distinct: Vec<(Uberblock, usize, Vec<usize>)> = Vec::new();
    for entry in
        labels::read_uberblocks(&*disk, top.u64(ConfigKey::Ashift).unwrap_or(9).min(16) as u8).await
    {
        match distinct
            .iter_mut()
            .find(|(known, slot, _)| (known, *slot) == (&entry.uberblock, entry.slot))
        {
            Some((.., holders)) => holders.push(entry.label),
            None => distinct.push((entry.uberblock, entry.slot, vec![entry.label])),
        }
    }
    distinct.sort_by_key(|(uberblock, ..)| uberblock.rank());
    Ok(distinct)
}

async fn open(host: Arc<dyn Host>, options: &ImportOptions) -> Result<Engine> {
    let mut found = discover::find(&*host, options).await?;
    found.open_members(&*host, Access::Read)?;
    let newest = found.uberblocks().await?.swap_remove(0).uberblock;
    let opened = found.open(&newest, options.cache_bytes(), None).await?;
    let mut engine = Engine::new(opened.into_reader(host).await?);
    engine.pool.space_maps.load(&engine.pool.dsl.mos).await?;
    engine.load().await?;
    Ok(engine)
}

pub async fn space_maps(
    host: Arc<dyn Host>,
    options: &ImportOptions,
) -> Result<Vec<VdevMapReport>> {
    let engine = Box::pin(open(host, options)).await?;
    let mut reports = Vec::new();
    for top in engine.pool.store.tree().concrete() {
        let mut metaslabs = Vec::new();
        for id in (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index }) {
            let allocated = engine.pool.space_maps.allocated(id).await?;
            let range = engine.pool.space_maps.space.borrow().metaslab(id).range.clone();
            let mut free = crate::format::RangeSet::from_iter([range.clone()]);
            allocated.iter().for_each(|used| _ = free.remove(used));
            let histogram = crate::space::Histogram::of(free.iter());
            let (map, bytes) = engine.pool.space_maps.map_of(id).unwrap_or_default();
            metaslabs.push(MetaslabReport {
                offset: range.start,
                size: range.end - range.start,
                space_map: map.0,
                space_map_bytes: bytes,
                allocated: allocated.total(),
                fragmentation: if allocated.is_empty() { 0 } else { histogram.fragmentation() },
                free_histogram: histogram.0.to_vec(),
            });
        }
        reports.push(VdevMapReport { vdev: top.id, name: top.name(), metaslabs });
    }
    Ok(reports)
}

pub async fn mappings(host: Arc<dyn Host>, options: &ImportOptions) -> Result<Vec<MappingReport>> {
    let engine = Box::pin(open(host, options)).await?;
    engine.jobs.removal.mapping_reports(&engine.pool).await
}

pub async fn check(host: Arc<dyn Host>, options: &ImportOptions) -> Result<CheckReport> {
    let engine = Box::pin(open(host, options)).await?;
    audit::check(&engine.pool, &engine.jobs).await
}
