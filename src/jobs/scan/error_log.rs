//! The lists of blocks that could not be read.
//!
//! One list has what was known before the running scan, and the other what has been found since it
//! began. After a scan that has read everything, its list replaces the older one. After any other,
//! the two are merged, so no error is dropped without being checked again.

use std::collections::{BTreeMap, BTreeSet};

use super::Scan;
use super::position::{DatasetGraph, successor};
use crate::dataset::{Dsl, Event};
use crate::error::Result;
use crate::format::dsl::Bookmark;
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::zap::{Value, hex};
use crate::object::{DIRECTORY, Mos};
use crate::pool::Pool;

const NAMES: [DirectoryKey; 2] = [DirectoryKey::ErrlogLast, DirectoryKey::ErrlogScrub];
/// The most entries in each list. Further errors are counted by the scan, but not listed.
const MAX_BAD_BLOCKS: usize = 100_000;

/// With the feature head_errlog, the objset is a head, and the birth tells which
/// of its snapshots have the block. Without, it is any dataset, and the birth is zero.
#[doc(alias = "zbookmark_err_phys_t")]
pub(super) type BadBlock = (Bookmark, Txg);

#[derive(Default)]
struct List {
    bad_blocks: BTreeSet<BadBlock>,
    unstored: Vec<BadBlock>,
    /// The stored list has entries that are no longer here, so it must be rewritten.
    is_outdated: bool,
}

#[derive(Default)]
pub(super) struct ErrorLog {
    /// In the order of [`NAMES`].
    lists: [List; 2],
    /// Whether the stored lists are in the head_errlog format.
    is_by_head: bool,
}

fn parse(key: &str) -> Option<[u64; 4]> {
    let numbers = key.split(':').map(|number| u64::from_str_radix(number, 16).ok());
    numbers.collect::<Option<Vec<_>>>()?.try_into().ok()
}

fn spell([first, second, third, fourth]: [u64; 4]) -> String {
    format!("{first:x}:{second:x}:{third:x}:{fourth:x}")
}

/// The head dataset of the DSL directory in which a block of `dataset` was born.
fn head_of(dsl: &Dsl, dataset: ObjectId, birth: Txg) -> Option<ObjectId> {
    let line = std::iter::successors(dsl.datasets.get(&dataset), |later| {
        let is_inherited = birth >= Txg::INITIAL && birth <= later.phys.previous_txg;
        dsl.datasets.get(&later.phys.previous).filter(|_| is_inherited)
    });
    Some(dsl.dirs.get(&line.take(dsl.datasets.len()).last()?.phys.dir)?.phys.head)
}

impl List {
    fn add(&mut self, bad_block: BadBlock) {
        if self.bad_blocks.len() < MAX_BAD_BLOCKS && self.bad_blocks.insert(bad_block) {
            self.unstored.push(bad_block);
        }
    }

    fn replace(&mut self, bad_blocks: BTreeSet<BadBlock>) {
        if bad_blocks != self.bad_blocks {
            *self = Self { bad_blocks, unstored: Vec::new(), is_outdated: true };
        }
    }

    /// Moves each entry to the dataset that `assign` returns, or drops it on `None`. Entries of the
    /// MOS stay.
    fn reassign(&mut self, assign: impl Fn(ObjectId, Txg) -> Option<ObjectId>) {
        let moved = self.bad_blocks.iter().filter_map(|&(place, birth)| {
            let objset = ObjectId(place.objset)
                .some()
                .map_or(Some(ObjectId::NONE), |id| assign(id, birth))?;
            Some((Bookmark { objset: objset.0, ..place }, birth))
        });
        self.replace(moved.collect());
    }

    async fn read(&mut self, mos: &Mos, zap: ObjectId, is_by_head: bool) -> Result<()> {
        let zaps = if is_by_head { mos.words_by_number(zap).await? } else { [(0, zap.0)].into() };
        for (head, zap) in zaps {
            let entries = mos.entries(ObjectId(zap)).await?;
            let keys = entries.iter().filter_map(|entry| parse(&entry.key.text()));
            for key in keys.take(MAX_BAD_BLOCKS - self.bad_blocks.len()) {
                let ([objset, object, level, block], birth) =
                    if is_by_head { ([head, key[0], key[1], key[2]], key[3]) } else { (key, 0) };
                let place = Bookmark { objset, object, level: level as i64, block };
                self.bad_blocks.insert((place, Txg(birth)));
            }
        }
        Ok(())
    }

    async fn write(&mut self, mos: &mut Mos, name: DirectoryKey, is_by_head: bool) -> Result<()> {
        for (Bookmark { objset, object, level, block }, birth) in std::mem::take(&mut self.unstored)
        {
            let mut zap = child_zap(mos, DIRECTORY, name.as_ref()).await?;
            let mut key = [objset, object, level as u64, block];
            if is_by_head {
                zap = child_zap(mos, zap, &hex(objset).text()).await?;
                key = [object, level as u64, block, birth.0];
            }
            mos.set(zap, &*spell(key), Value::string("")).await?;
        }
        Ok(())
    }
}

async fn child_zap(mos: &mut Mos, parent: ObjectId, name: &str) -> Result<ObjectId> {
    if let Some(zap) = mos.get_object(parent, name).await? {
        return Ok(zap);
    }
    let zap = mos.create_zap(ObjectType::ERROR_LOG).await?;
    mos.set_word(parent, name, zap.0).await?;
    Ok(zap)
}

async fn free(mos: &mut Mos, name: DirectoryKey, is_by_head: bool) -> Result<()> {
    let Some(zap) = mos.get_object(DIRECTORY, name).await? else { return Ok(()) };
    let heads = match is_by_head {
        true => or_damaged(mos.words_by_number(zap).await)?.unwrap_or_default(),
        false => BTreeMap::new(),
    };
    for object in heads.into_values().map(ObjectId).chain([zap]) {
        mos.free(object).await?;
    }
    mos.set_word(DIRECTORY, name, 0).await
}

/// Logs a permanent error and returns `None`: a damaged error log must not stop the pool.
fn or_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if !error.is_transient() => {
            log::error!("part of the list of data errors is lost: {error}");
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl ErrorLog {
    pub fn is_dirty(&self) -> bool {
        self.lists.iter().any(|list| list.is_outdated || !list.unstored.is_empty())
    }

    /// Whether the earlier entries have been moved or dropped since they were stored.
    pub fn is_rearranged(&self) -> bool {
        self.lists[0].is_outdated
    }

    pub fn is_by_head(&self) -> bool {
        self.is_by_head
    }

    /// The errors known before the running scan began.
    pub fn earlier(&self) -> &BTreeSet<BadBlock> {
        &self.lists[0].bad_blocks
    }

    pub fn all(&self) -> impl Iterator<Item = &BadBlock> {
        self.lists[0].bad_blocks.union(&self.lists[1].bad_blocks)
    }

    pub fn confirm(&mut self, bad_block: BadBlock) {
        self.lists[1].add(bad_block);
    }

    /// Ends a scan. Its errors replace the earlier ones if `has_seen_all`, and are added to them
    /// otherwise.
    pub fn rotate(&mut self, has_seen_all: bool) {
        let [earlier, recent] = &mut self.lists;
        if has_seen_all {
            earlier.replace(recent.bad_blocks.clone());
        } else {
            recent.bad_blocks.iter().for_each(|&bad_block| earlier.add(bad_block));
        }
        recent.replace(BTreeSet::new());
    }
}

impl Scan {
    pub(super) async fn load_error_log(&mut self, pool: &Pool) -> Result<()> {
        let is_by_head = pool.dsl.mos.features.is_enabled(Feature::HeadErrlog);
        let mut log = ErrorLog { is_by_head, ..ErrorLog::default() };
        for (list, name) in log.lists.iter_mut().zip(NAMES) {
            if let Some(zap) = pool.dsl.mos.get_object(DIRECTORY, name).await? {
                let read = list.read(&pool.dsl.mos, zap, is_by_head).await;
                list.is_outdated = or_damaged(read)?.is_none();
            }
        }
        self.errors = log;
        Ok(())
    }

    /// Adds the bad blocks that reads have reported since the last call.
    pub(super) fn collect_bad_blocks(&mut self, pool: &Pool) {
        let dsl = &pool.dsl;
        let is_scanning = self.current.function().is_some() || self.error_scrub.is_unfinished();
        for (place, birth) in pool.store.take_bad_blocks() {
            let id = ObjectId(place.objset);
            let found = match successor(id, &dsl.events) {
                _ if id == ObjectId::NONE => Some(id),
                Some(successor) if self.errors.is_by_head => head_of(dsl, successor, birth),
                successor => successor.filter(|successor| dsl.datasets.contains_key(successor)),
            };
            let Some(ObjectId(objset)) = found else { continue };
            let birth = if self.errors.is_by_head { birth } else { Txg(0) };
            self.errors.lists[usize::from(is_scanning)].add((Bookmark { objset, ..place }, birth));
        }
    }

    pub(super) fn count_data_errors(&self) -> u64 {
        self.errors.all().count() as u64
    }

    pub(super) fn follow_events_in_error_log(&mut self, pool: &Pool) {
        let (dsl, log) = (&pool.dsl, &mut self.errors);
        for event in &dsl.events {
            for list in &mut log.lists {
                match *event {
                    Event::Destroyed { dataset, next } if !log.is_by_head || next.is_none() => {
                        list.reassign(|id, _| if id == dataset { next } else { Some(id) });
                    }
                    Event::Promoted { former, .. } if log.is_by_head => list.reassign(
                        |id, birth| {
                            if id == former { head_of(dsl, id, birth) } else { Some(id) }
                        },
                    ),
                    _ => {}
                }
            }
        }
    }

    /// Converts both lists when head_errlog has just been enabled.
    async fn convert_error_log(&mut self, pool: &Pool) {
        let graph = DatasetGraph::new(&pool.dsl, pool.uberblock.root);
        for index in 0..NAMES.len() {
            let mut converted = BTreeSet::new();
            for &bad_block in &self.errors.lists[index].bad_blocks {
                for affected_block in self.affected_blocks(pool, &graph, bad_block).await {
                    let (place, birth) =
                        (bad_block.0, affected_block.pointer.unwrap_or_default().birth());
                    let head = head_of(&pool.dsl, ObjectId(place.objset), birth);
                    converted
                        .insert((Bookmark { objset: head.map_or(0, |id| id.0), ..place }, birth));
                }
            }
            self.errors.lists[index] =
                List { bad_blocks: converted, unstored: Vec::new(), is_outdated: true };
        }
    }

    pub(super) async fn store_error_log(&mut self, pool: &mut Pool) -> Result<()> {
        let is_by_head = pool.dsl.mos.features.is_enabled(Feature::HeadErrlog);
        if is_by_head != self.errors.is_by_head {
            self.convert_error_log(pool).await;
        }
        let log = &mut self.errors;
        let was_by_head = std::mem::replace(&mut log.is_by_head, is_by_head);
        for (list, name) in log.lists.iter_mut().zip(NAMES) {
            if std::mem::take(&mut list.is_outdated) {
                free(&mut pool.dsl.mos, name, was_by_head).await?;
                list.unstored = list.bad_blocks.iter().copied().collect();
            }
            list.write(&mut pool.dsl.mos, name, is_by_head).await?;
        }
        Ok(())
    }
}
