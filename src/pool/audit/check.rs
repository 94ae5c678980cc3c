//! Checking a whole pool: every copy of every block against its checksum, the space that they take
//! against the space maps, and the datasets' space accounting.

use super::Audit;
use crate::error::{Error, Result};
use crate::format::block_pointer::BlockPointer;
use crate::format::uberblock::FEATURES_VERSION;
use crate::format::{ObjectId, Txg};
use crate::object::{Order, Usage, Visit, Walk};
use crate::pool::api::CheckReport;
use crate::pool::space_maps::REBUILD_ADVICE;
use crate::pool::{Hooks, Pool};
use crate::runtime::join_bounded;
use crate::space::MetaslabId;
use crate::vdev::{Effort, Extent};

/// Blocks verified at once.
const WIDTH: usize = 32;

/// Accounts for the space that no block pointer leads to.
pub(super) async fn audit_unreferenced(
    pool: &Pool,
    hooks: &impl Hooks,
    audit: &mut Audit,
) -> Result<()> {
    pool.clones.end_audit(audit);
    Box::pin(pool.dedup.audit(&pool.dsl.mos, audit)).await?;
    pool.checkpoint.audit(&pool.dsl.mos, &pool.space_maps, audit).await?;
    Box::pin(hooks.audit(pool, audit)).await
}

impl Audit {
    fn remark(&mut self, text: String) {
        if !self.report.remarks.contains(&text) {
            self.report.remarks.push(text);
        }
    }

    pub(super) async fn count(&mut self, pool: &Pool, pointer: &BlockPointer) -> Result<()> {
        let report = &mut self.report;
        report.blocks += 1;
        report.logical += pointer.lsize() as u64;
        report.physical += pointer.psize() as u64;
        if self.is_clone(pool, pointer, false) { Ok(()) } else { self.refer(pool, pointer).await }
    }

    /// Whether the table of cloned blocks accounts for a pointer. The logs' pointers come last, and
    /// need no first reference: an old record may clone a block that has been freed since.
    fn is_clone(&mut self, pool: &Pool, pointer: &BlockPointer, is_logged: bool) -> bool {
        let first = pointer.dva(0);
        let block = self.cloned.get_mut(&(first.vdev, first.offset));
        let Some(block) = block.filter(|_| pointer.can_be_cloned()) else { return false };
        block.size = pool.store.tree().charged_size(pointer);
        let is_clone =
            (std::mem::replace(&mut block.has_first, true) || is_logged) && block.unmet > 0;
        block.unmet -= u64::from(is_clone);
        is_clone
    }

    async fn refer(&mut self, pool: &Pool, pointer: &BlockPointer) -> Result<()> {
        let mut known = 0;
        if pointer.is_dedup() && !pointer.is_embedded() {
            let (references, copies) = self.references.entry(pointer.dva(0)).or_default();
            *references += 1;
            known = std::mem::replace(copies, pointer.dvas().count().max(*copies));
        }
        self.occupy_copies(&pool.store, pointer, known).await
    }

    /// Returns what the blocks born after `after` are charged.
    async fn walk(&mut self, pool: &Pool, id: ObjectId, root: BlockPointer, after: Txg) -> Usage {
        let name = if id == ObjectId::NONE { "<metadata>".into() } else { pool.dsl.name(id) };
        let mut walk = Walk::new(pool.store.clone(), id, root, after, Order::ParentsFirst);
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
                visits.iter().map(|visit| pool.store.verify(&visit.pointer, Effort::Thorough)),
            )
            .await;
            for (Visit { place, pointer, error }, check) in visits.into_iter().zip(checks) {
                born += Usage::of(&pool.store.tree(), &pointer);
                let counted = self.count(pool, &pointer).await;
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

    async fn count_datasets(&mut self, pool: &Pool) -> Result<()> {
        let dsl = &pool.dsl;
        pool.clones.begin_audit(&dsl.mos, self).await?;
        let has_accounts = pool.uberblock.version == FEATURES_VERSION
            && crate::pool::opening::support::legacy_layout(dsl).await?.is_none();
        let mos = self.walk(pool, ObjectId::NONE, pool.uberblock.root, Txg(0)).await;
        if has_accounts && mos.used as u64 != pool.special_usage("$MOS") {
            self.fault(format!(
                "$MOS is charged {} bytes, but its blocks use {}",
                pool.special_usage("$MOS"),
                mos.used
            ));
        }
        for (&id, dataset) in &dsl.datasets {
            let born = self.walk(pool, id, dataset.phys.root, dataset.phys.previous_txg).await;
            if has_accounts {
                let faults = dsl
                    .audit(id, born)
                    .await
                    .unwrap_or_else(|error| vec![format!("{}: {error}", dsl.name(id))]);
                faults.into_iter().for_each(|fault| self.fault(fault));
            }
        }
        self.count_logs_and_queues(pool).await
    }

    pub(super) async fn count_logs_and_queues(&mut self, pool: &Pool) -> Result<()> {
        let mut cloned = Vec::new();
        for (_, header) in pool.log_headers().await? {
            let found = pool.log_blocks(&header).await?;
            if header.has_records_after(found.last_record)
                && let Some(away) = pool.store.tree().leaves().find(|leaf| !leaf.is_working())
            {
                self.fault(format!("the end of a log cannot be read without {}", away.path));
            }
            for pointer in found.blocks.iter().chain(&found.data) {
                self.count(pool, pointer).await?;
            }
            cloned.extend(found.cloned);
        }
        pool.dsl.for_each_queued(async |pointer| self.count(pool, &pointer).await).await?;
        for pointer in &cloned {
            if !self.is_clone(pool, pointer, true) {
                self.refer(pool, pointer).await?;
            }
        }
        Ok(())
    }

    async fn compare(&mut self, pool: &Pool) {
        for top in pool.store.tree().concrete() {
            let mut used = self.used.remove(&top.id).unwrap_or_default();
            self.report.allocated += used.total();
            for id in (0..top.metaslab_count()).map(|index| MetaslabId { vdev: top.id, index }) {
                let mut allocated = match pool.space_maps.allocated(id).await {
                    Ok(allocated) => allocated,
                    Err(error) => {
                        used.remove(pool.space_maps.space.borrow().metaslab(id).range.clone());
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
            self.fault(format!("blocks point to vdev {vdev}, which holds no data"));
        }
    }
}

pub async fn check(pool: &Pool, hooks: &impl Hooks) -> Result<CheckReport> {
    let (name, guid) = (pool.config.name().into(), pool.config.guid());
    let report = CheckReport {
        name,
        guid,
        version: pool.uberblock.version,
        txg: pool.uberblock.txg,
        ..CheckReport::default()
    };
    let mut audit = Audit { report, ..Audit::default() };
    for leaf in pool.store.tree().leaves().filter(|leaf| !leaf.is_working()) {
        audit.remark(format!(
            "The copies on {} were not verified: it is {}.",
            leaf.path,
            leaf.health().name()
        ));
    }
    if let Err(error) = Box::pin(audit.count_datasets(pool))
        .await
        .and(audit_unreferenced(pool, hooks, &mut audit).await)
    {
        audit.fault(error.to_string());
    }
    let before = audit.report.fault_count;
    audit.compare(pool).await;
    if before == 0 && audit.report.fault_count > 0 {
        audit.remark(format!("Only the space maps are wrong: {REBUILD_ADVICE}."));
    }
    Ok(audit.report)
}
