//! Encrypted datasets: their stored keys, and those that are loaded.
//!
//! Each encrypted directory names a master key, which it shares with its clones. Each master key
//! names its *encryption root*, the directory whose wrapping key encrypts it.
//!
//! Invariants:
//! - Every master key is wrapped with the key of its root, so loading a root opens all of them.
//! - A dataset is served only after its MACs have matched under the loaded key.
//! - A wrapping key that a txg replaces is remembered until that txg is committed. Whichever state
//!   a failure leaves, the key for it is at hand.

mod choice;
mod raw_image;
mod receive;
mod roots;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use choice::{Choice, NewKey, Planned, check_location};
pub use raw_image::{RawImage, can_become};
pub use receive::Arriving;

use super::{Dir, Dsl, word, zvol};
use crate::block::Key;
use crate::error::{Context, Error, Result, refuse};
use crate::format::ObjectId;
use crate::format::crypt::{KeyPhys, WrappingKey};
use crate::format::key::{CryptoKey, DslKey};
use crate::object::{Encryption, Objects};
use crate::runtime::{Secret, join_bounded};

/// Keys or datasets that are read at once.
const WIDTH: usize = 64;
/// Of a root's number and its wrapping key, where the kernel keeps them.
const ENTRY_SIZE: usize = 40;

type Wrapping = Arc<Secret<WrappingKey>>;

pub struct StoredKey {
    /// One that cannot be understood still lets its datasets be scrubbed and destroyed.
    pub phys: Result<KeyPhys>,
    pub root: ObjectId,
    references: u64,
    loaded: Option<Arc<Key>>,
}

#[derive(Default)]
pub struct Keys {
    stored: BTreeMap<ObjectId, StoredKey>,
    /// By root.
    wrapping: BTreeMap<ObjectId, Wrapping>,
    replaced: Vec<(ObjectId, Wrapping)>,
    /// Whether the wrapping keys have changed since [`Self::take_changes`].
    is_changed: bool,
}

impl Keys {
    fn set_wrapping(&mut self, root: ObjectId, new: Option<Wrapping>) {
        let old = self.wrapping.remove(&root);
        self.is_changed |= old.is_some() || new.is_some();
        self.replaced.extend(old.map(|old| (root, old)));
        self.wrapping.extend(new.map(|new| (root, new)));
    }

    fn candidates(&self) -> impl Iterator<Item = (ObjectId, Wrapping)> {
        let current = self.wrapping.iter().map(|(&root, key)| (root, key.clone()));
        current.chain(self.replaced.iter().cloned())
    }

    /// Call it once nothing can bring back the state that the replaced keys were for.
    pub fn forget_replaced(&mut self) {
        self.is_changed |= !std::mem::take(&mut self.replaced).is_empty();
    }

    /// What [`Dsl::restore_keys`] needs, if that has changed.
    pub fn take_changes(&mut self) -> Option<zeroize::Zeroizing<Vec<u8>>> {
        std::mem::take(&mut self.is_changed).then(|| {
            let mut bytes = Vec::with_capacity(ENTRY_SIZE * self.candidates().count());
            for (root, key) in self.candidates() {
                bytes.extend(root.0.to_le_bytes());
                bytes.extend_from_slice(&key.0);
            }
            bytes.into()
        })
    }
}

impl Dir {
    fn key_object(&self) -> Option<ObjectId> {
        word(&self.fields, DslKey::CryptoKey).map(ObjectId)
    }
}

async fn read_key(mos: &Objects, id: ObjectId) -> Result<StoredKey> {
    let (fields, unread) = match super::load::fields(mos, id).await {
        Err(error) if error.is_transient() => return Err(error),
        Err(error) => (Default::default(), Some(error)),
        Ok(fields) => (fields, None),
    };
    let decode = || Ok(KeyPhys::decode(|name| fields.get(name.as_ref()).cloned())?);
    Ok(StoredKey {
        phys: unread.map_or_else(decode, Err),
        root: ObjectId(word(&fields, CryptoKey::Root).unwrap_or(0)),
        references: word(&fields, CryptoKey::References).unwrap_or(0),
        loaded: None,
    })
}

impl Dsl {
    pub(super) async fn read_keys(&mut self) -> Result<()> {
        let ids =
            std::collections::BTreeSet::from_iter(self.dirs.values().filter_map(Dir::key_object));
        let reads = ids.into_iter().map(async |id| Ok((id, read_key(&self.mos, id).await?)));
        self.keys.stored = join_bounded(WIDTH, reads).await.into_iter().collect::<Result<_>>()?;
        Ok(())
    }

    /// None if the directory is not encrypted.
    pub fn stored_key(&self, dir: ObjectId) -> Option<&StoredKey> {
        self.keys.stored.get(&self.dirs.get(&dir)?.key_object()?)
    }

    pub fn encryption_root(&self, dir: ObjectId) -> Option<ObjectId> {
        self.stored_key(dir).map(|key| key.root)
    }

    pub fn is_encryption_root(&self, dir: ObjectId) -> bool {
        self.encryption_root(dir) == Some(dir)
    }

    /// Whether it is encrypted, and its key is not loaded.
    pub fn is_locked(&self, dir: ObjectId) -> bool {
        self.stored_key(dir).is_some_and(|key| key.loaded.is_none())
    }

    /// Heads only.
    pub fn locked_volumes(&self) -> Vec<ObjectId> {
        if self.keys.stored.values().all(|key| key.loaded.is_some()) {
            return Vec::new();
        }
        let heads =
            self.dirs.iter().filter(|&(&id, _)| self.is_locked(id)).map(|(_, dir)| dir.phys.head);
        heads.filter(|head| self.datasets.get(head).is_some_and(|it| it.is_volume())).collect()
    }

    pub fn check_unlocked(&self, dir: ObjectId) -> Result<()> {
        if let Some(root) = self.encryption_root(dir).filter(|_| self.is_locked(dir)) {
            refuse!(
                "the encryption key of '{}' is not loaded; 'zublk vol load-key {}' loads it",
                self.dir_name(dir),
                self.dir_name(root)
            );
        }
        Ok(())
    }

    pub fn encryption(&self, id: ObjectId) -> Encryption {
        let Some(dataset) = self.datasets.get(&id) else { return Encryption::Off };
        // OpenZFS leaves this field behind when a receive has ended.
        let is_raw = dataset.fields.contains_key(DslKey::ResumeRaw.as_ref());
        match self.stored_key(dataset.phys.dir) {
            None => Encryption::Off,
            Some(_) if is_raw && dataset.is_partly_received() => Encryption::Raw,
            Some(key) => key.loaded.clone().map_or(Encryption::Locked, Encryption::Unlocked),
        }
    }

    /// A dataset's objects, authenticated if its key is loaded.
    pub async fn objects(&self, id: ObjectId) -> Result<Objects> {
        let root = self.dataset(id)?.phys.root;
        Objects::open_as(self.mos.store.clone(), root, self.encryption(id)).await
    }

    /// The heads and snapshots whose keys a root wraps.
    pub fn under_root(&self, root: ObjectId) -> Vec<ObjectId> {
        let dirs = self.dirs.iter().filter(|&(&id, _)| self.encryption_root(id) == Some(root));
        let heads = dirs.map(|(_, dir)| dir.phys.head);
        heads.flat_map(|head| self.snapshots(head).into_iter().chain([head])).collect()
    }

    /// The directory of an encryption root that a user named.
    pub fn find_root(&self, name: &str) -> Result<ObjectId> {
        let dataset = self.dataset(self.find(name)?)?;
        match self.encryption_root(dataset.phys.dir) {
            None => refuse!("'{name}' is not encrypted"),
            Some(root) if root == dataset.phys.dir && !dataset.is_snapshot() => Ok(root),
            Some(root) => {
                self.key_phys(dataset.phys.dir)?;
                refuse!("its key is that of its encryption root, '{}'", self.dir_name(root))
            }
        }
    }

    pub fn key_phys(&self, dir: ObjectId) -> Result<&KeyPhys> {
        match self.stored_key(dir).map(|key| &key.phys) {
            Some(Ok(phys)) => Ok(phys),
            Some(Err(error)) => {
                refuse!("the key of '{}' cannot be used: {error}", self.dir_name(dir))
            }
            None => refuse!("'{}' is not encrypted", self.dir_name(dir)),
        }
    }

    pub fn check_key(&self, root: ObjectId, key: &WrappingKey) -> Result<()> {
        if self.key_phys(root)?.unwrap(key).is_none() {
            refuse!("Incorrect key provided for '{}'", self.dir_name(root));
        }
        Ok(())
    }

    /// Takes those keys that are right for their roots, and authenticates what they open.
    async fn unlock(&mut self, keys: impl Iterator<Item = (ObjectId, Wrapping)>) -> Result<()> {
        for (root, key) in keys {
            if self.is_encryption_root(root) && self.check_key(root, &key).is_ok() {
                self.keys.wrapping.insert(root, key);
            }
        }
        self.keys.is_changed = true;
        self.unwrap_keys().await
    }

    /// Opens the master keys whose roots are loaded. After an error, they stay closed.
    async fn unwrap_keys(&mut self) -> Result<()> {
        let Keys { stored, wrapping, .. } = &mut self.keys;
        let mut opened = std::collections::BTreeSet::new();
        for (&id, key) in stored.iter_mut().filter(|(_, key)| key.loaded.is_none()) {
            let both = wrapping.get(&key.root).zip(key.phys.as_ref().ok());
            let master = both.and_then(|(wrapping, phys)| phys.unwrap(wrapping));
            key.loaded = master.map(|master| Arc::new(Key::new(master)));
            opened.extend(key.loaded.is_some().then_some(id));
        }
        let dirs = self
            .dirs
            .values()
            .filter(|dir| dir.key_object().is_some_and(|it| opened.contains(&it)));
        let heads = dirs.map(|dir| dir.phys.head);
        let ids = heads.flat_map(|head| self.snapshots(head).into_iter().chain([head]));
        let authenticated = self.authenticate(ids.collect()).await;
        if authenticated.is_err() {
            let keys = self.keys.stored.iter_mut().filter(|(id, _)| opened.contains(id));
            keys.for_each(|(_, key)| key.loaded = None);
        }
        authenticated
    }

    /// Describes volumes anew, with their keys. One whose MACs do not match cannot be served.
    async fn authenticate(&mut self, mut ids: Vec<ObjectId>) -> Result<()> {
        ids.retain(|id| self.datasets.get(id).is_some_and(|it| it.is_volume() && !it.is_unread()));
        let reads = ids.iter().map(async |&id| {
            zvol::describe(self.mos.store.clone(), self.dataset(id)?, self.encryption(id)).await
        });
        let described = join_bounded(WIDTH, reads).await;
        for (&id, outcome) in ids.iter().zip(&described) {
            let passing = outcome.as_ref().err().filter(|error| error.is_transient());
            passing.cloned().map_or(Ok(()), Err::<(), Error>).at(|| self.name(id))?;
        }
        ids.into_iter().zip(described).for_each(|(id, outcome)| self.redescribe(id, outcome));
        Ok(())
    }

    /// `key` has passed [`Self::check_key`]. Returns a remark for each dataset that stays shut.
    pub async fn load_key(&mut self, root: ObjectId, key: WrappingKey) -> Result<Vec<String>> {
        let loaded = self.unlock([(root, Arc::new(Secret::new(key)))].into_iter()).await;
        loaded.inspect_err(|_| self.unload_key(root))?;
        let remarks = self.under_root(root).into_iter().filter_map(|id| {
            let (dataset, name) = (self.datasets.get(&id)?, self.name(id));
            match &dataset.read_error {
                Some(error) => Some(format!("{name} cannot be served: {error}.")),
                None => (!dataset.is_snapshot() && self.is_locked(dataset.phys.dir))
                    .then(|| format!("{name} stays locked: the key of its root does not open it.")),
            }
        });
        Ok(remarks.collect())
    }

    /// Its volumes must be closed.
    pub fn unload_key(&mut self, root: ObjectId) {
        self.under_root(root).into_iter().for_each(|id| self.backlog.note_dataset(id));
        let keys = self.keys.stored.values_mut().filter(|key| key.root == root);
        keys.for_each(|key| key.loaded = None);
        self.keys.wrapping.remove(&root);
        self.keys.is_changed = true;
    }

    /// Loads the keys that an earlier server had, as far as they are still right.
    pub async fn restore_keys(&mut self, kept: &[u8]) -> Result<()> {
        let entries = kept.as_chunks::<ENTRY_SIZE>().0.iter().map(|entry| {
            let key = WrappingKey(crate::format::words::array_at(entry, 8));
            (ObjectId(crate::format::words::get(entry, 0)), Arc::new(Secret::new(key)))
        });
        self.unlock(entries).await
    }

    /// Call it after reloading the datasets.
    pub async fn keep_keys(&mut self, before: &Self) -> Result<()> {
        if before.keys.candidates().next().is_none() {
            return Ok(());
        }
        self.unlock(before.keys.candidates()).await
    }
}
