//! Making, sharing and wrapping master keys, and moving them between encryption roots.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Choice, NewKey, Planned, StoredKey, Wrapping};
use crate::block::Key;
use crate::dataset::Dsl;
use crate::error::{Error, Result, damaged, refuse};
use crate::format::ObjectId;
use crate::format::crypt::{Derivation, Iv, KeyFormat, KeyPhys, MasterKey, WrappingKey};
use crate::format::feature::Feature;
use crate::format::key::{CryptoKey, DslKey, RECEIVED_SUFFIX};
use crate::format::object_type::ObjectType;
use crate::object::zap::Value;
use crate::runtime::{self, Secret};

const LOCATION: &str = "keylocation";

fn wrap(master: &MasterKey, wrapping: &WrappingKey, derivation: Derivation) -> KeyPhys {
    let mut iv = Iv::default();
    runtime::fill_secret(&mut iv);
    master.wrap(wrapping, derivation, iv)
}

impl Dsl {
    fn key_object(&self, dir: ObjectId) -> Result<ObjectId> {
        let id = self.dir(dir)?.key_object();
        id.ok_or_else(|| Error::Damaged(format!("directory {dir} has no key")))
    }

    /// Changes a key, and stores it.
    async fn edit_key(&mut self, id: ObjectId, edit: impl FnOnce(&mut StoredKey)) -> Result<()> {
        let Some(key) = self.keys.stored.get_mut(&id) else {
            damaged!("key {id} is not in the pool")
        };
        edit(key);
        let numbers = [(CryptoKey::Root, key.root.0), (CryptoKey::References, key.references)];
        let entries = key.phys.iter().flat_map(KeyPhys::encode);
        for (name, value) in
            Vec::from_iter(entries.chain(numbers.map(|(name, word)| (name, Value::word(word)))))
        {
            self.mos.set(id, name, value).await?;
        }
        Ok(())
    }

    /// Gives a new head a key of its own.
    async fn add_key(&mut self, dir: ObjectId, key: StoredKey) -> Result<()> {
        let (id, head) =
            (self.mos.create_zap(ObjectType::ZAP_METADATA).await?, self.dir(dir)?.phys.head);
        self.keys.stored.insert(id, key);
        self.edit_key(id, |_| {}).await?;
        self.set_dir_field(dir, DslKey::CryptoKey, Value::word(id.0)).await?;
        self.set_field(head, Feature::Encryption.guid(), Some(Value::word(0))).await?;
        self.mos.increment(Feature::Encryption).await
    }

    /// The root of a directory whose key is loaded, with that root's key.
    fn wrapping_of(&self, dir: ObjectId) -> Result<(ObjectId, Wrapping, Derivation)> {
        let root = self.encryption_root(dir).unwrap_or(dir);
        let derivation = self.key_phys(root)?.derivation;
        let Some(key) = self.keys.wrapping.get(&root) else {
            refuse!("the encryption key of '{}' is not loaded", self.dir_name(root))
        };
        Ok((root, key.clone(), derivation))
    }

    /// Call it before a new head's objset is written.
    pub(in crate::dataset) async fn encrypt(
        &mut self,
        dir: ObjectId,
        planned: Option<Planned>,
    ) -> Result<()> {
        let Some(Planned { suite, own }) = planned else { return Ok(()) };
        let (root, wrapping, derivation) = match own {
            Some((NewKey { derivation, key }, location)) => {
                let wrapping = Arc::new(Secret::new(key));
                self.keys.set_wrapping(dir, Some(wrapping.clone()));
                self.set_key_location(dir, Some(&location)).await?;
                (dir, wrapping, derivation)
            }
            None => self.wrapping_of(self.dir(dir)?.phys.parent)?,
        };
        let master = MasterKey::generate(suite, runtime::fill_secret);
        let (phys, loaded) = (Ok(wrap(&master, &wrapping, derivation)), Arc::new(Key::new(master)));
        self.add_key(dir, StoredKey { phys, root, references: 1, loaded: Some(loaded) }).await
    }

    /// Gives a new clone the key of its origin, if that has one.
    pub(in crate::dataset) async fn share_key(
        &mut self,
        dir: ObjectId,
        origin: ObjectId,
    ) -> Result<()> {
        let Some(id) = self.dir_of(origin)?.key_object() else { return Ok(()) };
        self.set_dir_field(dir, DslKey::CryptoKey, Value::word(id.0)).await?;
        self.edit_key(id, |key| key.references += 1).await
    }

    /// For a directory that is being destroyed.
    pub(in crate::dataset) async fn release_key(&mut self, dir: ObjectId) -> Result<()> {
        let Some(id) = self.dir(dir)?.key_object() else { return Ok(()) };
        self.keys.set_wrapping(dir, None);
        match self.stored_key(dir).map_or(0, |key| key.references) {
            // It cannot be read, and so is left where it is.
            0 => Ok(()),
            1 => {
                self.keys.stored.remove(&id);
                self.mos.free(id).await
            }
            _ => self.edit_key(id, |key| key.references -= 1).await,
        }
    }

    /// None unless it is an encryption root.
    pub fn key_location(&self, dir: ObjectId) -> Option<String> {
        let properties = &self.dirs.get(&dir).filter(|_| self.is_encryption_root(dir))?.properties;
        let received = || properties.get(&format!("{LOCATION}{RECEIVED_SUFFIX}"));
        let stored = properties.get(LOCATION).or_else(received).and_then(Value::as_string);
        Some(stored.unwrap_or("prompt".into()))
    }

    pub(in crate::dataset) async fn set_key_location(
        &mut self,
        dir: ObjectId,
        location: Option<&str>,
    ) -> Result<()> {
        self.put_property(self.dir(dir)?.phys.head, LOCATION, location.map(Value::string)).await
    }

    /// Refuses `set keylocation=`, unless it suits the directory.
    pub(in crate::dataset) fn check_key_location(
        &self,
        dir: ObjectId,
        location: &str,
    ) -> Result<()> {
        if !self.is_encryption_root(dir) {
            refuse!("keylocation may only be set on encryption roots");
        }
        super::check_location(location)
    }

    /// The keys that follow a directory to another root: its own, and those of the children that
    /// inherit from it or from its clones.
    fn followers(&self, top: ObjectId) -> Result<BTreeSet<ObjectId>> {
        let root = self.encryption_root(top);
        if root == Some(top) {
            let own = self.keys.stored.iter().filter(|(_, key)| key.root == top);
            return Ok(own.map(|(&id, _)| id).collect());
        }
        let (mut keys, mut seen, mut pending) = (BTreeSet::new(), BTreeSet::new(), vec![top]);
        while let Some(id) = pending.pop() {
            let dir = self.dir(id)?;
            if !seen.insert(id) {
                continue;
            }
            keys.extend(dir.key_object());
            let inherits = |&child: &ObjectId| {
                let is_clone = self.dirs.get(&child).is_some_and(|it| self.origin(it).is_some());
                self.encryption_root(child) == root && !is_clone
            };
            pending.extend(dir.children.values().copied().filter(inherits));
            for clone in self.snapshots(dir.phys.head).into_iter().flat_map(|it| self.clones(it)) {
                pending.push(self.dataset(clone)?.phys.dir);
            }
        }
        Ok(keys)
    }

    /// Gives keys another root, which has the same wrapping key.
    async fn move_keys(&mut self, keys: BTreeSet<ObjectId>, root: ObjectId) -> Result<()> {
        for id in keys {
            self.edit_key(id, |key| key.root = root).await?;
        }
        Ok(())
    }

    /// `change-key`. Without a new key, the dataset takes its parent's.
    pub async fn change_key(
        &mut self,
        name: &str,
        choice: &Choice,
        new: Option<&NewKey>,
    ) -> Result<()> {
        let dataset = self.dataset(self.find(name)?)?;
        let (id, dir) = (dataset.phys.dir, self.dir(dataset.phys.dir)?);
        self.key_phys(id)?;
        if dataset.is_snapshot() || self.origin(dir).is_some() {
            refuse!("Keys cannot be changed on clones or snapshots");
        }
        if choice.suite.is_some() {
            refuse!("only keyformat, keylocation and pbkdf2iters may be set with this command");
        }
        self.check_unlocked(id)?;
        let (root, wrapping, derivation, location) = match choice.own_key(new)? {
            Some((NewKey { derivation, key }, location)) => {
                (id, Arc::new(Secret::new(key)), derivation, Some(location))
            }
            None if !self.is_encryption_root(id) => {
                refuse!("Key inheriting can only be performed on encryption roots")
            }
            None if self.stored_key(dir.phys.parent).is_none() => {
                refuse!("Parent must be encrypted")
            }
            None if self.encryption_root(dir.phys.parent) == Some(id) => {
                refuse!("its parent has its key from it")
            }
            None => {
                let (root, wrapping, derivation) = self.wrapping_of(dir.phys.parent)?;
                (root, wrapping, derivation, None)
            }
        };
        let mut rewrapped = Vec::new();
        for key in self.followers(id)? {
            let Some(loaded) = self.keys.stored.get(&key).and_then(|it| it.loaded.as_ref()) else {
                refuse!(
                    "a dataset that inherits its key is locked, and could never be opened again"
                )
            };
            rewrapped.push((key, wrap(&loaded.master, &wrapping, derivation)));
        }
        for (key, phys) in rewrapped {
            self.edit_key(key, |key| (key.phys, key.root) = (Ok(phys), root)).await?;
        }
        self.keys.set_wrapping(id, (root == id).then_some(wrapping));
        self.set_key_location(id, location.as_deref()).await
    }

    /// A dataset that inherits its key must stay under its root.
    pub(in crate::dataset) fn check_key_stays(&self, id: ObjectId, parent: ObjectId) -> Result<()> {
        let inherited = self.encryption_root(id).filter(|&root| root != id);
        if let Some(root) = inherited.filter(|&root| self.encryption_root(parent) != Some(root))
            && self.origin(self.dir(id)?).is_none()
        {
            refuse!(
                "cannot move encrypted child outside of its encryption root '{}'; \
                 'zublk vol change-key' gives '{}' a key of its own",
                self.dir_name(root),
                self.dir_name(id)
            );
        }
        Ok(())
    }

    /// A clone that becomes the first of its line must be able to inherit what its origin did.
    pub(in crate::dataset) fn check_promoted_key(
        &self,
        clone: ObjectId,
        origin: ObjectId,
    ) -> Result<()> {
        let [own, theirs] = [self.dir(clone)?, self.dir(origin)?];
        let inherited = self.encryption_root(origin).filter(|&root| root != origin);
        if inherited.is_some()
            && self.origin(theirs).is_none()
            && self.encryption_root(own.phys.parent) != inherited
        {
            refuse!("cannot promote dataset outside its encryption root");
        }
        Ok(())
    }

    /// Makes a promoted clone the encryption root, if its origin was.
    pub(in crate::dataset) async fn promote_key(
        &mut self,
        clone: ObjectId,
        origin: ObjectId,
    ) -> Result<()> {
        let Some(location) = self.key_location(origin) else { return Ok(()) };
        self.move_keys(self.followers(origin)?, clone).await?;
        self.keys.set_wrapping(clone, self.keys.wrapping.get(&origin).cloned());
        self.keys.set_wrapping(origin, None);
        self.set_key_location(origin, None).await?;
        self.set_key_location(clone, Some(&location)).await
    }

    /// Makes a new head the root of the key that a raw stream brings.
    pub(in crate::dataset) async fn adopt_key(
        &mut self,
        dir: ObjectId,
        phys: KeyPhys,
        location: &str,
    ) -> Result<()> {
        self.add_key(dir, StoredKey { phys: Ok(phys), root: dir, references: 1, loaded: None })
            .await?;
        self.set_key_location(dir, Some(location)).await
    }

    /// Takes the wrapping that a raw stream has for a key that is here already, where that cannot lock
    /// anyone out: on a root that is not loaded. Returns a remark if the two may differ.
    pub(in crate::dataset) async fn follow_wrapping(
        &mut self,
        dir: ObjectId,
        sent: &KeyPhys,
    ) -> Result<Option<String>> {
        let own = self.key_phys(dir)?;
        let is_same = match self.wrapping_of(dir) {
            Ok((_, wrapping, _)) => sent.unwrap(&wrapping).is_some(),
            Err(_) if own.derivation.format == KeyFormat::Passphrase => {
                own.derivation == sent.derivation
            }
            Err(_) => own == sent,
        };
        if is_same {
            return Ok(None);
        }
        let Some(location) = self.key_location(dir).filter(|_| self.is_locked(dir)) else {
            return Ok(Some(format!(
                "the sender has another key for {}, and the one here stays; \
                 'zublk vol change-key' changes it",
                self.dir_name(dir)
            )));
        };
        // What inherits the old key becomes a root, until its own stream brings the new one.
        let id = self.key_object(dir)?;
        let heirs = self.dirs.iter().filter(|&(&child, it)| {
            let parent = self.dirs.get(&it.phys.parent).and_then(|parent| parent.key_object());
            parent == Some(id)
                && self.encryption_root(child) == Some(dir)
                && self.origin(it).is_none()
        });
        for heir in Vec::from_iter(heirs.map(|(&heir, _)| heir).filter(|&heir| heir != dir)) {
            self.move_keys(self.followers(heir)?, heir).await?;
            self.set_key_location(heir, Some(&location)).await?;
        }
        self.edit_key(id, |key| key.phys = Ok(sent.clone())).await?;
        Ok(Some(format!("{} now opens only with the sender's key", self.dir_name(dir))))
    }

    /// Whether a root that came in a raw stream can inherit from its parent, as it does on the sender.
    /// Where the parent is locked, that cannot be tried. Then both keys must have the salt of one
    /// passphrase, or else be exactly as one stream has them.
    pub fn can_rejoin(&self, dir: ObjectId, is_as_sent: impl Fn(ObjectId) -> bool) -> Result<bool> {
        let parent = self.dir(dir)?.phys.parent;
        let Some(root) = self.encryption_root(parent).filter(|&root| root != dir) else {
            return Ok(false);
        };
        let Ok(own) = self.key_phys(dir) else { return Ok(false) };
        Ok(self.is_encryption_root(dir)
            && self.key_phys(root).is_ok_and(|it| it.derivation == own.derivation)
            && match self.keys.wrapping.get(&root) {
                Some(wrapping) => own.unwrap(wrapping).is_some(),
                None => {
                    self.is_locked(dir)
                        && (own.derivation.format == KeyFormat::Passphrase
                            || (is_as_sent(dir) && is_as_sent(parent)))
                }
            })
    }

    /// Once it is committed, [`Self::follow_roots`] opens what has come under a loaded root.
    pub async fn rejoin(&mut self, dir: ObjectId) -> Result<()> {
        let root = self.encryption_root(self.dir(dir)?.phys.parent).unwrap_or(dir);
        self.move_keys(self.followers(dir)?, root).await?;
        self.keys.set_wrapping(dir, None);
        self.set_key_location(dir, None).await
    }

    pub async fn follow_roots(&mut self) -> Result<()> {
        self.unwrap_keys().await
    }
}
