//! Reading and writing the objects of an encrypted dataset, with its key or without.
//!
//! Invariants:
//! - With the key, no object is reached except through MACs that have matched, from the objset's
//!   down. So nothing that was tampered with gets a new MAC.
//! - Without it, only what no MAC covers can change: addresses, births and the log's header.

use std::sync::Arc;

use super::{Objects, tree};
use crate::block::{Cached, Key, Protection, Store};
use crate::error::{Error, Result, damaged, fail};
use crate::format::BlockId;
use crate::format::block_pointer::BlockPointer;
use crate::format::crypt::{Coverage, Seal, is_same_mac};
use crate::format::dnode::Dnode;
use crate::format::object_type::ObjectType;
use crate::format::objset::Objset;
use crate::runtime::Buffer;

#[derive(Clone)]
pub enum Encryption {
    Off,
    Locked,
    /// A raw stream is being received. The MACs are wrong until it has ended and given the right ones.
    Raw,
    Unlocked(Arc<Key>),
    /// The objset does not match its MACs. Its log can still be dropped, so that it can be destroyed.
    Unauthentic,
}

impl Encryption {
    pub fn key(&self) -> Option<&Arc<Key>> {
        match self {
            Self::Unlocked(key) => Some(key),
            _ => None,
        }
    }

    /// Overwrites a dnode. Without the key, what follows its bonus buffer is ciphertext, and stays.
    pub(super) fn encode(&self, dnode: &Dnode, slots: &mut [u8]) {
        let room = dnode.bonus_room();
        let rest = room.start + dnode.bonus.len()..room.end;
        let kept = matches!(self, Self::Locked).then(|| slots[rest.clone()].to_vec());
        dnode.encode(slots);
        kept.into_iter().for_each(|kept| slots[rest.clone()].copy_from_slice(&kept));
    }

    /// How to write the level 0 block that replaces `old`. A block of dnodes is sealed here, since it
    /// must not be compressed.
    pub(super) async fn protect(
        &self,
        store: &Store,
        kind: ObjectType,
        block: &mut [u8],
        old: &BlockPointer,
    ) -> Result<Protection<'_>> {
        let is_dnodes = kind == ObjectType::DNODE;
        Ok(match self {
            Self::Off => Protection::None,
            Self::Unlocked(key) if is_dnodes => Protection::Sealed(key.seal(kind, false, block)?),
            Self::Unlocked(key) => Protection::Key { key, is_dedup: false },
            Self::Raw if is_dnodes => Protection::Sealed(old.seal()),
            Self::Locked
                if is_dnodes
                    && !old.is_hole()
                    && Coverage::are_alike(&store.read_cached(old).await?.bytes(), block)? =>
            {
                Protection::Sealed(old.seal())
            }
            Self::Locked | Self::Raw => fail!("an encrypted dataset cannot change without its key"),
            Self::Unauthentic => return Err(Error::Unauthentic),
        })
    }

    /// Brings the objset's MACs up to date, if there is a key.
    pub(super) fn seal_objset(&self, objset: &mut Objset) -> Result<Protection<'static>> {
        if let Self::Unlocked(key) = self {
            objset.set_macs(&key.master.objset_macs(&objset.encode())?);
        }
        Ok(match self {
            Self::Off => Protection::None,
            _ => Protection::Sealed(Seal::default()),
        })
    }
}

impl Objects {
    /// Opens a dataset's objset.
    pub async fn open_as(store: Arc<Store>, root: BlockPointer, how: Encryption) -> Result<Self> {
        let mut objects = Self::open(store, root).await?;
        objects.encryption = match how {
            Encryption::Off if root.uses_crypt() => Encryption::Locked,
            Encryption::Unlocked(key) if !objects.is_authentic(&key).await? => {
                Encryption::Unauthentic
            }
            how => how,
        };
        Ok(objects)
    }

    /// For an objset that is new, or whose MACs are to stay as they are.
    pub fn set_encryption(&mut self, how: Encryption) {
        self.encryption = how;
    }

    pub fn encryption(&self) -> &Encryption {
        &self.encryption
    }

    async fn is_authentic(&self, key: &Key) -> Result<bool> {
        let block = self.store.read_cached(&self.root).await?;
        let (actual, stored) = (key.master.objset_macs(&block.bytes())?, self.phys.macs());
        // A raw receive leaves the local MAC for the next mount, and no object of ours is under it.
        let length = if stored[1] == [0; 32] { 1 } else { 2 };
        Ok(self.root.uses_crypt()
            && is_same_mac(actual[..length].as_flattened(), stored[..length].as_flattened()))
    }

    /// A block of one of its objects, unless that is a hole.
    pub async fn read_block(&self, dnode: &Dnode, block: BlockId) -> Result<Option<Arc<Cached>>> {
        let key = match &self.encryption {
            Encryption::Unlocked(key) => key,
            Encryption::Unauthentic => return Err(Error::Unauthentic),
            _ => return tree::read_block(&self.store, dnode, block).await,
        };
        let pointer = tree::lookup(&self.store, dnode, block).await?;
        if pointer.is_hole() {
            return Ok(None);
        }
        if pointer.lsize() != dnode.block_size {
            damaged!("{pointer} should be a block of {} bytes, but is not", dnode.block_size);
        }
        let mut bytes = Buffer::new(dnode.block_size);
        if dnode.object_type == ObjectType::DNODE {
            bytes.copy_from_slice(&self.store.read_cached(&pointer).await?.bytes());
            if key.open(&pointer, &mut bytes).is_ok() {
                return Ok(Some(Arc::new(Cached::new(&pointer, &bytes))));
            }
            // Another copy may be right.
            self.store.cache.forget(&pointer);
        }
        Box::pin(self.store.read_with(Some(key), &self.store.tree(), &pointer, &mut bytes)).await?;
        Ok(Some(Arc::new(Cached::new(&pointer, &bytes))))
    }
}
