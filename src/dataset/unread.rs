//! Datasets that cannot be read, and the mark that lets a pool be written without them.
//!
//! A head is *unread* if reading it failed with a transient error. Its mark, an entry in the pool's
//! directory, records its root block and the last txg whose space maps covered its log.
//!
//! Invariants:
//! - A mark is valid only while the head has that root, so any change, even by OpenZFS, voids it.
//! - The log of a marked head is already claimed, or holds no write that must be kept.

use super::{Contents, Dataset, Dsl, zvol};
use crate::error::{Context, Error, Result};
use crate::format::{ObjectId, Txg};
use crate::object::zap::Value;
use crate::object::{DIRECTORY, Usage};

/// The objects of a volume. A file system has more.
const VOLUME_OBJECTS: u64 = 2;

impl Dataset {
    pub fn is_unread(&self) -> bool {
        !self.is_snapshot() && self.read_error.as_ref().is_some_and(Error::is_transient)
    }

    pub(super) fn take_description(&mut self, described: Result<Contents>) {
        self.read_error = described.as_ref().err().cloned();
        self.contents = described.unwrap_or_else(|error| match self.phys.root.fill() {
            ..=VOLUME_OBJECTS => Contents::Unservable { block_size: 0, reason: error.to_string() },
            _ => Contents::Filesystem,
        });
    }

    fn mark_name(&self) -> String {
        format!("org.zublk:unread:{:x}", self.phys.guid.0)
    }
}

impl Dsl {
    pub fn heads(&self) -> Vec<ObjectId> {
        self.dirs.values().filter_map(|dir| dir.phys.head.some()).collect()
    }

    /// Fails if a head is unread.
    pub fn check_all_were_read(&self) -> Result<()> {
        let mut unread = self.datasets.iter().filter(|(_, dataset)| dataset.is_unread());
        unread.try_for_each(|(&id, dataset)| {
            dataset.read_error.clone().map_or(Ok(()), Err).at(|| self.name(id))
        })
    }

    /// The datasets whose contents, or log, could not be read.
    pub fn unreadable(&self) -> impl Iterator<Item = (ObjectId, &Dataset)> {
        let suspects = self.unreadable.iter().filter_map(|&id| Some((id, self.datasets.get(&id)?)));
        suspects.filter(|(_, dataset)| dataset.read_error.is_some())
    }

    pub(super) fn redescribe(&mut self, id: ObjectId, described: Result<Contents>) {
        self.unreadable.extend(described.is_err().then_some(id));
        self.backlog.note_dataset(id);
        self.datasets.entry(id).and_modify(|dataset| dataset.take_description(described));
    }

    pub fn note_unread(&mut self, id: ObjectId, error: Error) {
        self.redescribe(id, Err(error));
    }

    /// Retries reading a dataset's contents.
    pub async fn read_again(&mut self, id: ObjectId) -> Result<()> {
        let read =
            zvol::describe(self.mos.store.clone(), self.dataset(id)?, self.encryption(id)).await;
        self.redescribe(id, read);
        Ok(())
    }

    /// Call it after reloading the datasets. Heads that were unread stay unread, and pins stay.
    /// Fails if any other head is now unreadable, since it could have uncommitted writes.
    pub async fn keep_unread(&mut self, before: &Self) -> Result<()> {
        self.pins.clone_from(&before.pins);
        for id in self.heads() {
            let earlier = before.datasets.get(&id).filter(|earlier| earlier.is_unread());
            let (error, head) = (earlier.and_then(|it| it.read_error.clone()), self.dataset(id)?);
            if error.is_some() || self.marked_txg(id).await?.is_some() {
                self.note_unread(id, error.unwrap_or(Error::NoReplicas));
            } else if let Some(error) = head.read_error.clone().filter(Error::is_transient) {
                return Err(error).at(|| self.name(id));
            }
        }
        Ok(())
    }

    pub async fn marked_txg(&self, id: ObjectId) -> Result<Option<Txg>> {
        let head = self.dataset(id)?;
        Ok(match self.mos.get_words(DIRECTORY, &head.mark_name()).await?.as_deref() {
            Some(&[birth, txg]) if Txg(birth) == head.phys.root.birth() => Some(Txg(txg)),
            _ => None,
        })
    }

    pub async fn mark(&mut self, id: ObjectId, txg: Txg) -> Result<()> {
        let head = self.dataset(id)?;
        let (name, words) = (head.mark_name(), [head.phys.root.birth().0, txg.0]);
        self.mos.set(DIRECTORY, &*name, Value::words(&words)).await
    }

    /// Whether it has a mark, even one that is no longer valid.
    pub async fn has_mark(&self, id: ObjectId) -> Result<bool> {
        Ok(self.mos.get(DIRECTORY, &*self.dataset(id)?.mark_name()).await?.is_some())
    }

    pub async fn unmark(&mut self, id: ObjectId) -> Result<()> {
        let name = self.dataset(id)?.mark_name();
        self.mos.unset(DIRECTORY, &*name).await.map(drop)
    }

    /// Lets go of what a head has `written` since its last snapshot. An unread head's blocks are
    /// leaked, because freeing them would hold up every commit until they can be read.
    pub(super) async fn give_up_blocks(&mut self, id: ObjectId, written: Usage) -> Result<()> {
        self.unmark(id).await?;
        let head = self.dataset(id)?;
        if !head.is_unread() {
            return self.free_later(head.phys.root, head.phys.previous_txg, written).await;
        }
        self.leak(written).await
    }
}
