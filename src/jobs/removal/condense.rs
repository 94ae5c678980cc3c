//! Condensing: rewriting a removed vdev's mapping without the entries that are wholly obsolete.
//!
//! Invariants:
//! - Condensing uses the obsolete map as it was at the start. Ranges that become obsolete later go
//!   to a new map.
//! - It resumes from the end of the new mapping, as OpenZFS does.
//! - A request that still holds an old pointer ends before its entry is dropped: the obsolete map
//!   covers only committed txgs, and the mappings are swapped in a later commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::obsolete;
use crate::error::{Result, damaged};
use crate::format::feature::Feature;
use crate::format::key::{ConfigKey, DirectoryKey, VdevZapKey};
use crate::format::pool_state::CondensingPhys;
use crate::format::{ObjectId, VdevId, VdevOffset};
use crate::object::zap::Value;
use crate::object::{DIRECTORY, Mos, Objects, Writer, space_map};
use crate::pool::Pool;
use crate::pool::indirect;
use crate::vdev::{Mapping, Top};

/// Condense once 1/`OBSOLETE_SHARE` of the live bytes are obsolete, or the obsolete map has reached
/// `MAX_MAP_BYTES`.
const OBSOLETE_SHARE: u64 = 4;
const MAX_MAP_BYTES: u64 = 16 << 20;

pub struct Work {
    vdev: VdevId,
    record: CondensingPhys,
    old: Arc<Mapping>,
    counts: Vec<u32>,
    new: Mapping,
    /// The index of the next old entry to process.
    next: usize,
}

#[derive(Default)]
pub struct Condensing {
    work: Option<Work>,
    /// Each mapping's live bytes according to its stored obsolete counts, computed on first use.
    live: BTreeMap<VdevId, u64>,
    /// Set if the metadata for condensing is damaged. Not condensing only costs memory, so the pool
    /// keeps running.
    is_given_up: bool,
}

impl Condensing {
    pub fn is_due(&self) -> bool {
        self.work.is_some()
    }
}

pub async fn read_record(mos: &Objects) -> Result<Option<CondensingPhys>> {
    Ok(mos
        .get_words(DIRECTORY, DirectoryKey::CondensingIndirect)
        .await?
        .map(|words| CondensingPhys::from_words(&words)))
}

async fn stored_counts(mos: &Objects, top: &Top, mapping: &Mapping) -> Result<Vec<u32>> {
    indirect::read_counts(mos, indirect::part(&top.node, ConfigKey::IndirectObject)?, mapping).await
}

impl Condensing {
    /// A mapping that is worth condensing, with its obsolete map.
    async fn choose_mapping(&mut self, pool: &Pool) -> Result<Option<(VdevId, ObjectId)>> {
        let (mos, known) = (&pool.dsl.mos, &mut self.live);
        for top in &pool.store.tree().tops {
            let Some(mapping) = &top.node.mapping else { continue };
            let zap = indirect::part(&top.node, ConfigKey::TopZap)?;
            let Some(map) = mos.get_object(zap, VdevZapKey::ObsoleteMap).await? else { continue };
            let live = match known.get(&top.id) {
                Some(&live) => live,
                None => {
                    let counted =
                        mapping.entries().iter().zip(stored_counts(mos, top, mapping).await?);
                    counted
                        .map(|(entry, count)| entry.destination.asize.saturating_sub(count.into()))
                        .sum()
                }
            };
            known.insert(top.id, live);
            let phys = space_map::header(mos, map).await?;
            if phys.allocated as u64 >= live / OBSOLETE_SHARE || phys.length >= MAX_MAP_BYTES {
                return Ok(Some((top.id, map)));
            }
        }
        Ok(None)
    }

    /// Reads all that condensing needs. Unless it is being resumed, `next_mapping` is not set yet.
    async fn prepare_condensing(&mut self, pool: &Pool) -> Result<Option<Work>> {
        let record = match read_record(&pool.dsl.mos).await? {
            Some(record) => record,
            None => match self.choose_mapping(pool).await? {
                Some((vdev, map)) => CondensingPhys {
                    vdev: vdev.0.into(),
                    previous_obsolete_map: map,
                    next_mapping: ObjectId::NONE,
                },
                None => return Ok(None),
            },
        };
        let (tree, mos) = (pool.store.tree(), &pool.dsl.mos);
        let top = tree.tops.iter().find(|top| u64::from(top.id.0) == record.vdev);
        let Some((top, old)) = top.and_then(|top| Some((top, top.node.mapping.clone()?))) else {
            damaged!("vdev {} is being condensed, but has no mapping", record.vdev);
        };
        let mut counts = stored_counts(mos, top, &old).await?;
        obsolete::count_map(mos, record.previous_obsolete_map, &old, &mut counts).await?;
        let new = match record.next_mapping.some() {
            Some(id) => indirect::read_entries(mos, id).await?,
            None => Mapping::default(),
        };
        let next = old.position(VdevOffset(new.end()));
        Ok(Some(Work { vdev: top.id, record, old, counts, new, next }))
    }

    /// The condensing to begin, if none is running and one is worthwhile.
    pub(super) async fn next_work(&mut self, pool: &mut Pool) -> Result<Option<Work>> {
        if self.work.is_some()
            || self.is_given_up
            || !pool.dsl.mos.features.is_active(Feature::ObsoleteCounts)
        {
            return Ok(None);
        }
        match self.prepare_condensing(pool).await {
            Err(error) if !error.is_transient() => {
                pool.notices
                    .push(format!("The mappings of removed vdevs cannot be condensed: {error}."));
                self.is_given_up = true;
                Ok(None)
            }
            prepared => prepared,
        }
    }

    /// Call it during a commit.
    pub(super) async fn begin(&mut self, mos: &mut Mos, mut work: Work) -> Result<()> {
        if work.record.next_mapping == ObjectId::NONE {
            work.record.next_mapping = indirect::create_mapping(mos).await?;
            let zap = indirect::part(&mos.store.tree().top(work.vdev)?.node, ConfigKey::TopZap)?;
            mos.unset(zap, VdevZapKey::ObsoleteMap).await?;
            mos.set(
                DIRECTORY,
                DirectoryKey::CondensingIndirect,
                Value::words(&work.record.to_words()),
            )
            .await?;
        }
        self.work = Some(work);
        Ok(())
    }

    pub(super) async fn step(&mut self, pool: &mut Pool, writer: &mut Writer) -> Result<()> {
        let mos = &mut pool.dsl.mos;
        let Some(mut work) = self.work.take() else { return Ok(()) };
        let counted = work.old.entries().iter().copied().zip(work.counts.iter().copied());
        let kept: Vec<_> = counted
            .skip(work.next)
            .take(pool.pipeline.limits.condensed_entries)
            .filter(|(entry, count)| u64::from(*count) < entry.destination.asize)
            .collect();
        kept.iter().try_for_each(|&(entry, _)| work.new.push(entry))?;
        indirect::append_entries(mos, work.record.next_mapping, &kept).await?;
        work.next += pool.pipeline.limits.condensed_entries;
        if work.next < work.counts.len() {
            self.work = Some(work);
            return Ok(());
        }
        let Work { vdev, record, old, mut new, .. } = work;
        self.live.remove(&vdev);
        let node = &writer.tree.top(vdev)?.node;
        indirect::free_mapping(mos, indirect::part(node, ConfigKey::IndirectObject)?).await?;
        obsolete::free_map(mos, record.previous_obsolete_map).await?;
        mos.unset(DIRECTORY, DirectoryKey::CondensingIndirect).await?;
        (new.births, new.has_counts) = (old.births.clone(), true);
        new.build_index();
        pool.edit_tree(|root| {
            let node = &mut root.children[vdev.0 as usize];
            node.config.set(ConfigKey::IndirectObject, record.next_mapping.0);
            node.mapping = Some(Arc::new(new));
            Ok(())
        })?;
        writer.follow_tree().await
    }
}
