//! Checking a whole pool: every copy of every block against its checksum, the
//! space that they take against the space maps, and the datasets' accounts.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::disk::Host;
use crate::error::{Error, Result};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::feature::Feature;
use crate::format::uberblock::FEATURES_VERSION;
use crate::format::{ObjectId, RangeSet, Txg, VdevId};
use crate::object::{Order, Usage, Visit, Walk};
use crate::pool::api::{CheckReport, ImportOptions};
use crate::pool::engine::Engine;
use crate::pool::maps::REBUILD_ADVICE;
use crate::runtime::join_bounded;
use crate::space::MetaslabId;
use crate::vdev::{Effort, Extent};

const MAX_FAULTS: usize = 1000;
/// Blocks verified at once.
const WIDTH: usize = 32;

/// What has been found to be in use.
#[derive(Default)]
pub(in crate::pool) struct Census {
    report: CheckReport,
    /// On concrete vdevs.
    pub used: BTreeMap<VdevId, RangeSet>,
    /// On removed vdevs: what pointers still reach through a mapping.
    pub mapped: BTreeMap<VdevId, RangeSet>,
    /// The pointers to each deduplicated block, by its first address.
    pub references: HashMap<Dva, u64>,
    /// The first fault that leaves in doubt what is in use.
    pub(super) doubt: Option<String>,
    pub(super) miscounts: Vec<String>,
}

impl Census {
    pub fn fault(&mut self, text: String) {
        self.doubt.get_or_insert_with(|| text.clone());
        self.record(text);
    }

    /// A fault in a count that does not change what is in use.
    pub fn miscount(&mut self, text: String) {
        if self.miscounts.len() < MAX_FAULTS {
            self.miscounts.push(text.clone());
        }
        self.record(text);
    }

    fn record(&mut self, text: String) {
        self.report.fault_count += 1;
        if self.report.faults.len() < MAX_FAULTS {
            self.report.faults.push(text);
        }
    }

    /// Counts a range of a concrete vdev as in use.
    pub fn occupy(&mut self, extent: Extent) {
        let used = self.used.entry(extent.vdev).or_default();
        let is_taken = used.overlaps(extent.range());
        used.insert(extent.range());
        if is_taken {
            self.fault(format!("{extent} is used twice"));
        }
    }

    fn remark(&mut self, text: String) {
        if !self.report.remarks.contains(&text) {
            self.report.remarks.push(text);
        }
    }

    pub(super) async fn count(&mut self, engine: &Engine, pointer: &BlockPointer) -> Result<()> {
        let report = &mut self.report;
        report.blocks += 1;
        report.logical += pointer.lsize() as u64;
        report.physical += pointer.psize() as u64;
        if pointer.is_dedup() && !pointer.is_embedded() {
            let references = self.references.entry(pointer.dva(0)).or_default();
            *references += 1;
            if *references > 1 {
                return Ok(());
            }
        }
        let tree = engine.store.tree();
        let may_be_cloned =
            pointer.level() == 0 && engine.dsl.mos.features.is_active(Feature::BlockCloning);
        for extent in engine.store.extents(&tree, pointer).await? {
            for piece in tree.resolve(extent, |hop| {
                self.mapped.entry(hop.vdev).or_default().insert(hop.range())
            })? {
                if !(may_be_cloned
                    && self.used.get(&piece.vdev).is_some_and(|used| used.covers(piece.range())))
                {
                    self.occupy(piece);
                }
            }
        }
        Ok(())
    }

    /// Returns what the blocks born after `after` are charged.
    async fn walk(
        &mut self,
        engine: &Engine,
        id: ObjectId,
        root: BlockPointer,
        after: Txg,
    ) -> Usage {
        let name = if id == ObjectId::NONE { "<metadata>".into() } else { engine.dsl.name(id) };
        let mut walk = Walk::new(engine.store.clone(), id, root, after, Order::ParentsFirst);
        let mut born = Usage::default();
        loop {
            let mut visits = Vec::new();
            while visits.len() < 8 * WIDTH
                && let Some(visit) = walk.next().await
            {
                visits.push(visit);
            }
            if visits.is_empty() {
                return born;
            }
            let checks = join_bounded(
                WIDTH,
                visits.iter().map(|visit| engine.store.verify(&visit.pointer, Effort::Thorough)),
            )
            .await;
            for (Visit { place, pointer, error }, check) in visits.into_iter().zip(checks) {
                born += Usage::of(&engine.store.tree(), &pointer);
                let counted = self.count(engine, &pointer).await;
                let problem = match error
                    .map_or(check, Err)
                    .and_then(|findings| counted.map(|()| findings.bad_copies))
                {
                    Ok(0) => continue,
                    Ok(bad) => format!("{bad} of its copies are bad"),
                    Err(error) if matches!(error.root(), Error::Unsupported(_)) => {
                        self.remark(format!(
                            "Some blocks of {name} were not verified: {}.",
                            error.root()
                        ));
                        continue;
                    }
                    Err(error) => error.to_string(),
                };
                self.fault(format!(
                    "{name}: object {}, level {}, block {}, at {}: {problem}",
                    place.object,
                    place.level,
                    place.block,
                    pointer.dva(0)
                ));
            }
        }
    }

    async fn count_datasets(&mut self, engine: &Engine) -> Result<()> {
        let dsl = &engine.dsl;
        let has_accounts = engine.uberblock.version == FEATURES_VERSION
            && crate::pool::opening::support::relic(dsl).await?.is_none();
        let mos = self.walk(engine, ObjectId::NONE, engine.uberblock.root, Txg(0)).await;
        if has_accounts && mos.used as u64 != engine.special_usage("$MOS") {
            self.fault(format!(
                "$MOS is charged {} bytes for {}",
                engine.special_usage("$MOS"),
                mos.used
            ));
        }
        for (&id, dataset) in &dsl.datasets {
            let born = self.walk(engine, id, dataset.phys.root, dataset.phys.previous_txg).await;
            if has_accounts {
                let faults = dsl
                    .audit(id, born)
                    .await
                    .unwrap_or_else(|error| vec![format!("{}: {error}", dsl.name(id))]);
                faults.into_iter().for_each(|fault| self.fault(fault));
            }
        }
        self.count_logs_and_queues(engine).await
    }

    pub(super) async fn count_logs_and_queues(&mut self, engine: &Engine) -> Result<()> {
        for (_, header) in engine.log_headers().await? {
            let found = engine.log_blocks(&header).await?;
            for pointer in found.blocks.iter().chain(&found.data) {
                self.count(engine, pointer).await?;
            }
        }
        engine.dsl.for_each_queued(async |pointer| self.count(engine, &pointer).await).await
    }

    async fn compare(&mut self, engine: &Engine) {
        for top in engine.store.tree().concrete() {
            let mut used = self.used.remove(&top.id).unwrap_or_default();
            self.report.allocated += used.total();
            for id in (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index }) {
                let mut allocated = match engine.books.allocated(id).await {
                    Ok(allocated) => allocated,
                    Err(error) => {
                        used.remove(engine.books.space.borrow().metaslab(id).range.clone());
                        self.fault(error.to_string());
                        continue;
                    }
                };
                self.report.mapped += allocated.total();
                for agreed in
                    allocated.iter().flat_map(|range| used.within(range)).collect::<Vec<_>>()
                {
                    allocated.remove(agreed.clone());
                    used.remove(agreed);
                }
                allocated.iter().for_each(|range| {
                    self.fault(format!(
                        "{} is leaked: it is allocated, but nothing points to it",
                        Extent::new(top.id, range)
                    ))
                });
            }
            used.iter().for_each(|range| {
                self.fault(format!(
                    "{} is in use, but free in the space maps",
                    Extent::new(top.id, range)
                ))
            });
        }
        for vdev in std::mem::take(&mut self.used).into_keys() {
            self.fault(format!("blocks point to vdev {vdev}, which holds none"));
        }
    }
}

pub async fn check(host: Arc<dyn Host>, options: &ImportOptions) -> Result<CheckReport> {
    let engine = Box::pin(super::open(host, options)).await?;
    let (name, guid) = (engine.config.name().into(), engine.config.guid());
    let report = CheckReport {
        name,
        guid,
        version: engine.uberblock.version,
        txg: engine.uberblock.txg,
        ..CheckReport::default()
    };
    let mut census = Census { report, ..Census::default() };
    for leaf in engine.store.tree().leaves().filter(|leaf| !leaf.is_working()) {
        census.remark(format!(
            "The copies on {} were not verified: it is {}.",
            leaf.path,
            leaf.health().name()
        ));
    }
    if let Err(error) =
        Box::pin(census.count_datasets(&engine)).await.and(engine.audit_jobs(&mut census).await)
    {
        census.fault(error.to_string());
    }
    let before = census.report.fault_count;
    census.compare(&engine).await;
    if before == 0 && census.report.fault_count > 0 {
        census.remark(format!("Only the space maps are wrong: {REBUILD_ADVICE}."));
    }
    Ok(census.report)
}
