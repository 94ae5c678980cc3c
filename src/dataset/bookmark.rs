//! Keeping OpenZFS's bookmarks consistent while their dataset changes. zublk creates none.
//!
//! A bookmark may count the bytes that it referenced and that were freed before
//! the next snapshot. Such a bookmark also keeps its txg as a deadlist key.

use super::{Dsl, deadlist};
use crate::error::{Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::bookmark::BookmarkPhys;
use crate::format::feature::Feature;
use crate::format::key::DslKey;
use crate::format::object_type::ObjectType;
use crate::format::{ObjectId, Txg};
use crate::object::Usage;
use crate::object::zap::Value;

pub(super) struct Bookmark {
    pub name: String,
    pub phys: BookmarkPhys,
}

impl Bookmark {
    fn add_freed(&mut self, usage: Usage) {
        if let [used, compressed, uncompressed] = self.phys.freed_mut() {
            usage.apply(used, compressed, uncompressed);
        }
    }
}

impl Dsl {
    pub(super) async fn bookmarks(&self, head: ObjectId) -> Result<Vec<Bookmark>> {
        let Some(zap) = self.dataset(head)?.object_field(DslKey::Bookmarks) else {
            return Ok(Vec::new());
        };
        let decode = |entry: crate::object::zap::Entry| match entry
            .value
            .as_words()
            .and_then(BookmarkPhys::from_words)
        {
            Some(phys) => Ok(Bookmark { name: entry.key.text().into_owned(), phys }),
            None => damaged!("the bookmark '{}' is too short", entry.key.text()),
        };
        self.mos.entries(zap).await?.into_iter().map(decode).collect()
    }

    async fn counting_bookmarks(
        &self,
        head: ObjectId,
        txgs: std::ops::RangeInclusive<Txg>,
    ) -> Result<Vec<Bookmark>> {
        let all = self.bookmarks(head).await?;
        Ok(all
            .into_iter()
            .filter(|bookmark| bookmark.phys.counts_freed() && txgs.contains(&bookmark.phys.txg()))
            .collect())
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
        self.mos.set(zap, &*bookmark.name, Value::words(bookmark.phys.words())).await
    }

    pub(super) async fn note_killed_in_bookmarks(
        &mut self,
        head: ObjectId,
        killed: &[BlockPointer],
    ) -> Result<()> {
        let tree = self.mos.store.tree();
        for mut bookmark in self
            .counting_bookmarks(head, self.dataset(head)?.phys.previous_txg..=Txg(u64::MAX))
            .await?
        {
            let txg = bookmark.phys.txg();
            killed
                .iter()
                .filter(|pointer| pointer.birth() <= txg)
                .for_each(|pointer| bookmark.add_freed(Usage::of(&tree, pointer)));
            self.put_bookmark(head, &bookmark).await?;
        }
        Ok(())
    }

    /// The deadlist keys that the bookmarks after `txg` need once a snapshot follows them.
    pub(super) async fn bookmark_keys(&self, head: ObjectId, txg: Txg) -> Result<Vec<Txg>> {
        Ok(self
            .counting_bookmarks(head, txg + 1..=Txg(u64::MAX))
            .await?
            .iter()
            .map(|bookmark| bookmark.phys.txg())
            .collect())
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
        for mut bookmark in
            self.counting_bookmarks(head, phys.previous_txg..=phys.creation_txg).await?
        {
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
        for mut bookmark in
            self.counting_bookmarks(head, phys.creation_txg..=phys.creation_txg).await?
        {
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
        txgs: impl std::ops::RangeBounds<Txg>,
        successor: Option<ObjectId>,
    ) -> Result<()> {
        let Some(zap) = self.dataset(head)?.object_field(DslKey::Bookmarks) else { return Ok(()) };
        for bookmark in self
            .bookmarks(head)
            .await?
            .into_iter()
            .filter(|bookmark| txgs.contains(&bookmark.phys.txg()))
        {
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
