//! Keeping OpenZFS's bookmarks consistent while their dataset changes. zublk creates none.
//!
//! A bookmark may count the bytes that it referenced and that were freed before
//! the next snapshot. Such a bookmark also keeps its txg as a deadlist key.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use super::{Dsl, deadlist};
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
        let (path, own) = super::name::split_bookmark(name)?;
        let head = self.find(path)?;
        match self.bookmark_named(head, own)? {
            Some(bookmark) => Ok((head, bookmark)),
            None => refuse!("cannot open '{name}': bookmark does not exist"),
        }
    }

    fn counting_bookmarks(
        &self,
        head: ObjectId,
        txgs: impl RangeBounds<Txg>,
    ) -> Result<Vec<Bookmark>> {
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
            for (is_counted, feature) in [
                (bookmark.phys.counts_freed(), Feature::BookmarkWritten),
                (bookmark.phys.is_version_2(), Feature::BookmarkV2),
            ] {
                if is_counted {
                    self.mos.decrement(feature).await?;
                }
            }
        }
        if self.mos.count(zap).await? == 0 {
            self.mos.free(zap).await?;
            self.set_field(head, DslKey::Bookmarks, None).await?;
            self.mos.decrement(Feature::Bookmarks).await?;
        }
        Ok(())
    }
}
