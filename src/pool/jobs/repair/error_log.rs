//! The lists of blocks that could not be read.
//!
//! One list has what was known before the running scan, and the other what has
//! been found since it began. A scan that has looked at everything puts its list
//! in the place of the older one. Any other adds to it, so no error is forgotten unseen.

use std::collections::{BTreeMap, BTreeSet};

use super::position::{Family, heir};
use crate::dataset::{Dsl, Event};
use crate::error::Result;
use crate::format::dsl::Bookmark;
use crate::format::feature::Feature;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::zap::{Value, hex};
use crate::object::{DIRECTORY, Mos};
use crate::pool::engine::Engine;

const NAMES: [&str; 2] = ["errlog_last", "errlog_scrub"];
/// In each list. Errors past it are counted by the scan, but not listed.
const MAX_CASUALTIES: usize = 100_000;

/// With the feature head_errlog, the objset is a head, and the birth tells which
/// of its snapshots have the block. Without, it is any dataset, and the birth is zero.
pub(super) type Casualty = (Bookmark, Txg);

#[derive(Default)]
struct List {
    casualties: BTreeSet<Casualty>,
    unstored: Vec<Casualty>,
    /// The stored list has entries that this has not.
    is_outdated: bool,
}

#[derive(Default)]
pub(super) struct ErrorLog {
    /// In the order of [`NAMES`].
    lists: [List; 2],
    /// The form of the stored lists.
    is_by_head: bool,
}

fn parse(key: &str) -> Option<[u64; 4]> {
    let numbers = key.split(':').map(|number| u64::from_str_radix(number, 16).ok());
    numbers.collect::<Option<Vec<_>>>()?.try_into().ok()
}

fn spell([first, second, third, fourth]: [u64; 4]) -> String {
    format!("{first:x}:{second:x}:{third:x}:{fourth:x}")
}

/// The head in whose line a block of `dataset` was born.
fn head_of(dsl: &Dsl, dataset: ObjectId, birth: Txg) -> Option<ObjectId> {
    let line = std::iter::successors(dsl.datasets.get(&dataset), |later| {
        let is_inherited = birth >= Txg::INITIAL && birth <= later.phys.previous_txg;
        dsl.datasets.get(&later.phys.previous).filter(|_| is_inherited)
    });
    Some(dsl.dirs.get(&line.take(dsl.datasets.len()).last()?.phys.dir)?.phys.head)
}

impl List {
    fn add(&mut self, casualty: Casualty) {
        if self.casualties.len() < MAX_CASUALTIES && self.casualties.insert(casualty) {
            self.unstored.push(casualty);
        }
    }

    fn replace(&mut self, casualties: BTreeSet<Casualty>) {
        if casualties != self.casualties {
            *self = Self { casualties, unstored: Vec::new(), is_outdated: true };
        }
    }

    /// Gives each entry of a dataset the dataset that `assign` names, or drops it.
    fn reassign(&mut self, assign: impl Fn(ObjectId, Txg) -> Option<ObjectId>) {
        let moved = self.casualties.iter().filter_map(|&(place, birth)| {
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
            for key in keys.take(MAX_CASUALTIES - self.casualties.len()) {
                let ([objset, object, level, block], birth) =
                    if is_by_head { ([head, key[0], key[1], key[2]], key[3]) } else { (key, 0) };
                let place = Bookmark { objset, object, level: level as i64, block };
                self.casualties.insert((place, Txg(birth)));
            }
        }
        Ok(())
    }

    async fn write(&mut self, mos: &mut Mos, name: &str, is_by_head: bool) -> Result<()> {
        for (Bookmark { objset, object, level, block }, birth) in std::mem::take(&mut self.unstored)
        {
            let mut zap = child_zap(mos, DIRECTORY, name).await?;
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

async fn free(mos: &mut Mos, name: &str, is_by_head: bool) -> Result<()> {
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

/// A damaged list of errors is no reason to stop a pool.
fn or_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if !error.may_pass() => {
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

    /// Those from before the running scan.
    pub fn earlier(&self) -> &BTreeSet<Casualty> {
        &self.lists[0].casualties
    }

    pub fn all(&self) -> impl Iterator<Item = &Casualty> {
        self.lists[0].casualties.union(&self.lists[1].casualties)
    }

    pub fn confirm(&mut self, casualty: Casualty) {
        self.lists[1].add(casualty);
    }

    /// At the end of a scan, which `has_seen_all` the earlier errors or not.
    pub fn rotate(&mut self, has_seen_all: bool) {
        let [earlier, recent] = &mut self.lists;
        if has_seen_all {
            earlier.replace(recent.casualties.clone());
        } else {
            recent.casualties.iter().for_each(|&casualty| earlier.add(casualty));
        }
        recent.replace(BTreeSet::new());
    }
}

impl Engine {
    pub(super) async fn load_error_log(&mut self) -> Result<()> {
        let is_by_head = self.dsl.mos.features.is_enabled(Feature::HeadErrlog);
        let mut log = ErrorLog { is_by_head, ..ErrorLog::default() };
        for (list, name) in log.lists.iter_mut().zip(NAMES) {
            if let Some(zap) = self.dsl.mos.get_object(DIRECTORY, name).await? {
                let read = list.read(&self.dsl.mos, zap, is_by_head).await;
                list.is_outdated = or_damaged(read)?.is_none();
            }
        }
        self.jobs.scan.errors = log;
        Ok(())
    }

    /// Takes in what reads have found since the last time.
    pub(super) fn collect_casualties(&mut self) {
        let (dsl, scan) = (&self.dsl, &mut self.jobs.scan);
        let is_scanning = scan.current.function().is_some() || scan.error_scrub.is_unfinished();
        for (place, birth) in self.store.take_casualties() {
            let id = ObjectId(place.objset);
            let found = match heir(id, &dsl.events) {
                _ if id == ObjectId::NONE => Some(id),
                Some(heir) if scan.errors.is_by_head => head_of(dsl, heir, birth),
                heir => heir.filter(|heir| dsl.datasets.contains_key(heir)),
            };
            let Some(ObjectId(objset)) = found else { continue };
            let birth = if scan.errors.is_by_head { birth } else { Txg(0) };
            scan.errors.lists[usize::from(is_scanning)].add((Bookmark { objset, ..place }, birth));
        }
    }

    pub(super) fn count_data_errors(&self) -> u64 {
        self.jobs.scan.errors.all().count() as u64
    }

    pub(super) fn follow_events_in_error_log(&mut self) {
        let (dsl, log) = (&self.dsl, &mut self.jobs.scan.errors);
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

    /// For when head_errlog has just been enabled.
    async fn convert_error_log(&mut self) {
        let family = Family::new(&self.dsl, self.uberblock.root);
        for index in 0..NAMES.len() {
            let mut converted = BTreeSet::new();
            for &casualty in &self.jobs.scan.errors.lists[index].casualties {
                for victim in self.victims(&family, casualty).await {
                    let (place, birth) = (casualty.0, victim.pointer.unwrap_or_default().birth());
                    let head = head_of(&self.dsl, ObjectId(place.objset), birth);
                    converted
                        .insert((Bookmark { objset: head.map_or(0, |id| id.0), ..place }, birth));
                }
            }
            self.jobs.scan.errors.lists[index] =
                List { casualties: converted, unstored: Vec::new(), is_outdated: true };
        }
    }

    pub(super) async fn store_error_log(&mut self) -> Result<()> {
        let is_by_head = self.dsl.mos.features.is_enabled(Feature::HeadErrlog);
        if is_by_head != self.jobs.scan.errors.is_by_head {
            self.convert_error_log().await;
        }
        let log = &mut self.jobs.scan.errors;
        let was_by_head = std::mem::replace(&mut log.is_by_head, is_by_head);
        for (list, name) in log.lists.iter_mut().zip(NAMES) {
            if std::mem::take(&mut list.is_outdated) {
                free(&mut self.dsl.mos, name, was_by_head).await?;
                list.unstored = list.casualties.iter().copied().collect();
            }
            list.write(&mut self.dsl.mos, name, is_by_head).await?;
        }
        Ok(())
    }
}
