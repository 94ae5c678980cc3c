//! Bookmarks: making and destroying them, and keeping them consistent while their dataset changes.
//!
//! Invariants, for a bookmark that counts:
//! - It has the bytes that it referenced and that were freed before the next snapshot.
//! - Once a later snapshot exists, its txg is a key in the deadlists of its head and of the clones
//!   that branch off later, even if its own snapshot is gone.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use super::point::Point;
use super::{Dsl, deadlist, name, word};
use crate::error::{Error, Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::bookmark::BookmarkPhys;
use crate::format::feature::Feature;
use crate::format::key::DslKey;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::zap::Value;
use crate::object::{Objects, Usage};

#[derive(Clone)]
pub struct Bookmark {
    /// What follows the `#`.
    pub name: String,
    pub phys: BookmarkPhys,
}

/// A head's bookmarks, as its ZAP has them.
#[derive(Clone, Default)]
pub(super) struct Bookmarks {
    by_age: BTreeMap<(Txg, String), Bookmark>,
    txgs: BTreeMap<String, Txg>,
    /// Why they cannot be read. The head can be read all the same.
    damage: Option<Error>,
}

impl Bookmarks {
    pub async fn load(mos: &Objects, zap: ObjectId) -> Result<Self> {
        let damaged = |error| Ok(Self { damage: Some(error), ..Self::default() });
        let entries = match mos.entries(zap).await {
            Err(error) if !error.is_transient() => return damaged(error),
            entries => entries?,
        };
        let mut bookmarks = Self::default();
        for entry in entries {
            let name = entry.key.text().into_owned();
            match entry.value.as_words().and_then(BookmarkPhys::from_words) {
                Some(phys) => bookmarks.insert(Bookmark { name, phys }),
                None => {
                    return damaged(Error::Damaged(format!("the bookmark '{name}' is too short")));
                }
            }
        }
        Ok(bookmarks)
    }

    fn insert(&mut self, bookmark: Bookmark) {
        self.txgs.insert(bookmark.name.clone(), bookmark.phys.txg());
        self.by_age.insert((bookmark.phys.txg(), bookmark.name.clone()), bookmark);
    }

    fn remove(&mut self, bookmark: &Bookmark) {
        self.txgs.remove(&bookmark.name);
        self.by_age.remove(&(bookmark.phys.txg(), bookmark.name.clone()));
    }
}

impl Bookmark {
    /// The features that count it as a user.
    fn features(&self) -> impl Iterator<Item = Feature> + use<> {
        let written = self.phys.counts_freed().then_some(Feature::BookmarkWritten);
        written.into_iter().chain(self.phys.is_version_2().then_some(Feature::BookmarkV2))
    }

    fn add_freed(&mut self, usage: Usage) {
        if let [used, compressed, uncompressed] = self.phys.freed_mut() {
            usage.apply(used, compressed, uncompressed);
        }
    }
}

impl Dsl {
    /// A head's bookmarks, oldest first.
    pub fn bookmarks(&self, head: ObjectId) -> Result<impl Iterator<Item = &Bookmark>> {
        self.bookmarks_in(head, ..)
    }

    pub(super) fn bookmarks_in(
        &self,
        head: ObjectId,
        txgs: impl RangeBounds<Txg>,
    ) -> Result<impl Iterator<Item = &Bookmark>> {
        let Bookmarks { by_age, damage, .. } = &self.dataset(head)?.bookmarks;
        damage.clone().map_or(Ok(()), Err)?;
        let first = match txgs.start_bound() {
            Bound::Included(&txg) => txg,
            Bound::Excluded(&txg) => txg + 1,
            Bound::Unbounded => Txg(0),
        };
        let later = by_age.range((first, String::new())..).map(|(_, bookmark)| bookmark);
        Ok(later.take_while(move |bookmark| txgs.contains(&bookmark.phys.txg())))
    }

    /// The bookmark of a head that a name stands for. An exact match goes first.
    pub(super) fn bookmark_named(&self, head: ObjectId, name: &str) -> Result<Option<&Bookmark>> {
        let (mut all, head) = (self.bookmarks(head)?, self.dataset(head)?);
        Ok(match head.bookmarks.txgs.get(name) {
            Some(&txg) => head.bookmarks.by_age.get(&(txg, name.into())),
            None if head.ignores_case() => all.find(|it| it.name.eq_ignore_ascii_case(name)),
            None => None,
        })
    }

    /// The bookmark that a user named, and its head.
    pub fn find_bookmark(&self, name: &str) -> Result<(ObjectId, &Bookmark)> {
        let (path, own) = name::split_bookmark(name)?;
        let head = self.find(path)?;
        match self.bookmark_named(head, own)? {
            Some(bookmark) => Ok((head, bookmark)),
            None => refuse!("cannot open '{name}': bookmark does not exist"),
        }
    }

    pub async fn create_bookmark(&mut self, source: &str, whole: &str) -> Result<()> {
        self.mos.features.require(Feature::Bookmarks)?;
        name::check_growth("", whole)?;
        let (path, own) = name::split_bookmark(whole)?;
        let (head, point) = (self.find(path)?, self.find_point(source)?);
        if self.bookmark_named(head, own)?.is_some() {
            refuse!("bookmark exists");
        }
        if !self.is_before(&point, head) {
            refuse!("source is not an ancestor of the new bookmark's dataset");
        }
        let is_redacted = |id| {
            self.dataset(id).is_ok_and(|it| it.features().any(|it| it == Feature::RedactedDatasets))
        };
        if point.snapshot.is_some_and(is_redacted) {
            refuse!("its source is redacted (feature redacted_datasets)");
        }
        let bookmark = Bookmark { name: own.into(), phys: self.new_bookmark(head, &point).await? };
        for feature in bookmark.features() {
            self.mos.increment(feature).await?;
        }
        self.put_bookmark(head, &bookmark).await
    }

    /// A head's new bookmark of a point in its past. It counts only where the head's own changes
    /// can keep the count right: in its directory, or at its origin.
    async fn new_bookmark(&self, head: ObjectId, point: &Point) -> Result<BookmarkPhys> {
        let (features, dir) = (&self.mos.features, self.dataset(head)?.phys.dir);
        let (time, ivset_guid) = match (&point.bookmark, point.snapshot) {
            (Some(source), _) => (source.creation_time(), source.ivset_guid()),
            (_, snapshot) => {
                let source = self.dataset(snapshot.unwrap_or_default())?;
                (source.phys.creation_time, word(&source.fields, DslKey::IvsetGuid).unwrap_or(0))
            }
        };
        let ivset_guid = if features.is_enabled(Feature::BookmarkV2) { ivset_guid } else { 0 };
        let mut phys = BookmarkPhys::new(point.guid, point.txg, time, ivset_guid);
        if !features.is_enabled(Feature::BookmarkWritten) {
            return Ok(phys);
        }
        let next = match (point.snapshot, &point.bookmark) {
            _ if point.txg == self.origin_txg(dir)? => {
                self.snapshots(head).first().copied().unwrap_or(head)
            }
            (Some(snapshot), _) if point.dir == dir => self.dataset(snapshot)?.phys.next,
            (_, Some(source)) if point.dir == dir => {
                if let Some((referenced, freed)) = source.referenced().zip(source.freed()) {
                    phys.start_counting(referenced, freed, source.has_snapshot());
                }
                return Ok(phys);
            }
            _ => return Ok(phys),
        };
        let next = &self.dataset(next)?.phys;
        let freed = deadlist::usage(&self.mos, next.deadlist).await?;
        let figures = |it: Usage| [it.used, it.compressed, it.uncompressed].map(|it| it as u64);
        phys.start_counting(figures(self.referenced(next.previous)?), figures(freed), true);
        Ok(phys)
    }

    pub async fn destroy_bookmark(&mut self, name: &str) -> Result<()> {
        let (head, bookmark) = self.find_bookmark(name)?;
        let (bookmark, txg) = (bookmark.clone(), bookmark.phys.txg());
        if bookmark.phys.is_redaction() {
            refuse!("it uses the feature redaction_bookmarks");
        }
        let dataset = &self.dataset(head)?.phys;
        let frees_key = bookmark.phys.counts_freed()
            && !bookmark.phys.has_snapshot()
            && self.origin_txg(dataset.dir)? < txg
            && txg < dataset.previous_txg
            && self.counting_bookmarks(head, txg..=txg)?.len() == 1;
        self.take_bookmarks(head, vec![bookmark], None).await?;
        if frees_key { self.remove_key(head, txg).await } else { Ok(()) }
    }

    /// None if they are damaged: a commit must not fail over counts that nobody can read.
    fn counting_bookmarks(
        &self,
        head: ObjectId,
        txgs: impl RangeBounds<Txg>,
    ) -> Result<Vec<Bookmark>> {
        if self.dataset(head)?.bookmarks.damage.is_some() {
            return Ok(Vec::new());
        }
        Ok(self.bookmarks_in(head, txgs)?.filter(|it| it.phys.counts_freed()).cloned().collect())
    }

    async fn put_bookmark(&mut self, head: ObjectId, bookmark: &Bookmark) -> Result<()> {
        let zap = match self.dataset(head)?.object_field(DslKey::Bookmarks) {
            Some(zap) => zap,
            None => {
                let zap = self.mos.create_zap(ObjectType::ZAP_METADATA).await?;
                self.mos.format_zap(zap, crate::format::zap::Hashing::UPPERCASE).await?;
                self.mos.increment(Feature::Bookmarks).await?;
                self.set_field(head, DslKey::Bookmarks, Some(Value::word(zap.0))).await?;
                zap
            }
        };
        self.dataset_mut(head)?.bookmarks.insert(bookmark.clone());
        self.mos.set(zap, &*bookmark.name, Value::words(bookmark.phys.words())).await
    }

    pub(super) async fn note_killed_in_bookmarks(
        &mut self,
        head: ObjectId,
        killed: &[BlockPointer],
    ) -> Result<()> {
        let tree = self.mos.store.tree();
        let bookmarks = self.counting_bookmarks(head, self.dataset(head)?.phys.previous_txg..)?;
        // A block counts for the oldest bookmark that had it, and for all later ones.
        let mut first_had = vec![Usage::default(); bookmarks.len()];
        for pointer in killed {
            let oldest = bookmarks.partition_point(|it| it.phys.txg() < pointer.birth());
            first_had.get_mut(oldest).into_iter().for_each(|it| *it += Usage::of(&tree, pointer));
        }
        let mut freed = Usage::default();
        for (mut bookmark, usage) in bookmarks.into_iter().zip(first_had) {
            freed += usage;
            if freed != Usage::default() {
                bookmark.add_freed(freed);
                self.put_bookmark(head, &bookmark).await?;
            }
        }
        Ok(())
    }

    /// The deadlist keys that the bookmarks after `txg` need once a snapshot follows them.
    pub(super) fn bookmark_keys(&self, head: ObjectId, txg: Txg) -> Result<Vec<Txg>> {
        Ok(self.counting_bookmarks(head, txg + 1..)?.iter().map(|it| it.phys.txg()).collect())
    }

    /// Updates the bookmarks before a snapshot is destroyed. Returns whether a bookmark still needs
    /// the snapshot's deadlist key.
    pub(super) async fn outlive_snapshot(
        &mut self,
        head: ObjectId,
        snapshot: ObjectId,
    ) -> Result<bool> {
        let phys = self.dataset(snapshot)?.phys.clone();
        let next_deadlist = self.dataset(phys.next)?.phys.deadlist;
        let mut keeps_key = false;
        for mut bookmark in self.counting_bookmarks(head, phys.previous_txg..=phys.creation_txg)? {
            if bookmark.phys.txg() == phys.creation_txg {
                bookmark.phys.forget_snapshot();
                keeps_key = true;
            } else {
                bookmark.add_freed(
                    deadlist::usage_under(&self.mos, next_deadlist, ..bookmark.phys.txg()).await?,
                );
            }
            self.put_bookmark(head, &bookmark).await?;
        }
        Ok(keeps_key)
    }

    /// Recomputes bookmarks' counts after a rollback or promotion has changed what follows a
    /// snapshot.
    pub(super) async fn recount_bookmarks(
        &mut self,
        head: ObjectId,
        snapshot: ObjectId,
    ) -> Result<()> {
        let phys = self.dataset(snapshot)?.phys.clone();
        let freed = deadlist::usage(&self.mos, self.dataset(phys.next)?.phys.deadlist).await?;
        for mut bookmark in self.counting_bookmarks(head, phys.creation_txg..=phys.creation_txg)? {
            bookmark.phys.freed_mut().fill(0);
            bookmark.add_freed(freed);
            self.put_bookmark(head, &bookmark).await?;
        }
        Ok(())
    }

    /// Whether a head has a redaction bookmark, or could have one among bookmarks that are damaged.
    pub(super) fn may_have_redaction(&self, head: ObjectId) -> Result<bool> {
        Ok(match self.dataset(head)?.bookmarks.damage {
            Some(_) => self.mos.features.is_active(Feature::RedactionBookmarks),
            None => self.bookmarks(head)?.any(|bookmark| bookmark.phys.is_redaction()),
        })
    }

    /// Drops all of a head's bookmarks, even if they cannot be read.
    pub(super) async fn drop_bookmarks(&mut self, head: ObjectId) -> Result<()> {
        let dataset = self.dataset(head)?;
        let zap = dataset.object_field(DslKey::Bookmarks);
        let Some(zap) = zap.filter(|_| dataset.bookmarks.damage.is_some()) else {
            return self.move_bookmarks(head, .., None).await;
        };
        self.dataset_mut(head)?.bookmarks = Bookmarks::default();
        self.mos.free_damaged(zap).await?;
        self.forget_bookmark_zap(head).await?;
        // The lost bookmarks are the users of these features that no other head accounts for.
        let all = || self.datasets.values().map(|dataset| &dataset.bookmarks);
        if all().any(|bookmarks| bookmarks.damage.is_some()) {
            return Ok(());
        }
        let lost = [Feature::BookmarkWritten, Feature::BookmarkV2].map(|feature| {
            let uses = all().flat_map(|it| it.by_age.values()).flat_map(Bookmark::features);
            let known = uses.filter(|&it| it == feature).count() as u64;
            (feature, self.mos.features.count(feature).saturating_sub(known))
        });
        for (feature, users) in lost.into_iter().filter(|&(_, users)| users > 0) {
            self.mos.drop_users(feature, users).await?;
        }
        Ok(())
    }

    async fn forget_bookmark_zap(&mut self, head: ObjectId) -> Result<()> {
        self.set_field(head, DslKey::Bookmarks, None).await?;
        self.mos.decrement(Feature::Bookmarks).await
    }

    /// Takes the bookmarks of some txgs from a head, and gives them to `successor` or drops them.
    pub(super) async fn move_bookmarks(
        &mut self,
        head: ObjectId,
        txgs: impl RangeBounds<Txg>,
        successor: Option<ObjectId>,
    ) -> Result<()> {
        let bookmarks = self.bookmarks_in(head, txgs)?.cloned().collect();
        self.take_bookmarks(head, bookmarks, successor).await
    }

    async fn take_bookmarks(
        &mut self,
        head: ObjectId,
        bookmarks: Vec<Bookmark>,
        successor: Option<ObjectId>,
    ) -> Result<()> {
        let Some(zap) = self.dataset(head)?.object_field(DslKey::Bookmarks) else { return Ok(()) };
        for bookmark in bookmarks {
            crate::runtime::yield_now().await;
            self.dataset_mut(head)?.bookmarks.remove(&bookmark);
            self.mos.unset(zap, &*bookmark.name).await?;
            if let Some(successor) = successor {
                self.put_bookmark(successor, &bookmark).await?;
                continue;
            }
            for feature in bookmark.features() {
                self.mos.decrement(feature).await?;
            }
        }
        if self.mos.count(zap).await? == 0 {
            self.mos.free(zap).await?;
            self.forget_bookmark_zap(head).await?;
        }
        Ok(())
    }
}
