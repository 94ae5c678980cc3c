//! All of a raw stream but a volume's data, held in memory until the stream has ended.
//!
//! The sender's MACs must fit what is written without the key, so each object gets exactly the
//! sender's shape: its levels, its last block and every byte of its bonus buffer.

use std::collections::BTreeMap;

use crate::block::Protection;
use crate::dataset::image::{self, Allowance};
use crate::dataset::{Dsl, zvol};
use crate::error::{Error, Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::is_zero;
use crate::format::crypt::Seal;
use crate::format::dnode::{self, Dnode, SLOT};
use crate::format::object_type::ObjectType;
use crate::format::objset::{ACCOUNTING_COMPLETE, ObjsetKind};
use crate::format::stream::{Encoding, Object, RawBegin, Record, Write};
use crate::format::{BlockId, ObjectId, RangeSet};
use crate::object::changed::{self, Since};
use crate::object::{Change, Encryption, Ledger, Objects, Rewrite, Writer};

const PER_BLOCK: u64 = (dnode::BLOCK_SIZE / SLOT) as u64;

struct Entry {
    /// With no blocks.
    dnode: Dnode,
    /// All of the room for it.
    bonus: Vec<u8>,
    holes: RangeSet,
    blocks: BTreeMap<u64, (Write, Vec<u8>)>,
}

pub struct RawImage {
    kind: ObjsetKind,
    /// The blocks of dnodes that the partial dataset has, and its first object that the stream has.
    present: Vec<u64>,
    first: ObjectId,
    /// For each block of dnodes that the stream has.
    seals: BTreeMap<u64, Seal>,
    entries: BTreeMap<ObjectId, Entry>,
    freed: RangeSet,
    allowance: Allowance,
}

/// Whether an object can keep its blocks as it takes the shape of `new`.
pub fn can_become(old: &Dnode, new: &Dnode) -> bool {
    let shape = |it: &Dnode| (it.object_type, it.block_size, it.pointers.len(), it.extra_slots);
    shape(old) == shape(new)
        && (old.levels == 1 || old.indirect_shift == new.indirect_shift)
        && old.levels <= new.levels
}

impl RawImage {
    /// `objects` are the partial dataset's. A resumed stream leaves out those before `first`.
    pub async fn over(objects: &Objects, first: ObjectId) -> Result<Self> {
        let mut image = Self {
            kind: objects.phys.kind,
            present: Vec::new(),
            first,
            seals: BTreeMap::new(),
            entries: BTreeMap::new(),
            freed: RangeSet::default(),
            allowance: Allowance::default(),
        };
        let (meta, mut before) = (&objects.phys.meta_dnode, Allowance::default());
        let mut rest = 0..meta.max_block.0 + 1;
        while !rest.is_empty() {
            let page = changed::page(&objects.store, meta, Since::EVER, rest.clone()).await?;
            for Change { blocks, .. } in page.changes {
                let Some(block) = objects.read_block(meta, BlockId(blocks.start)).await? else {
                    continue;
                };
                before.count(block.len())?;
                for (slot, dnode) in Dnode::decode_block(&block.bytes())? {
                    let id = ObjectId(blocks.start * PER_BLOCK + slot as u64);
                    image.check_object(&Object::describing(id, &dnode))?;
                }
                image.present.push(blocks.start);
            }
            rest.start = page.end;
        }
        Ok(image)
    }

    fn check_object(&self, object: &Object) -> Result<()> {
        match (self.kind, object.id, object.object_type) {
            (ObjsetKind::Volume, zvol::DATA, ObjectType::ZVOL)
                if !object.has_spill
                    && (object.bonus_length, object.slots) == (0, 1)
                    && object.shape.is_none_or(|it| it.pointers == 3) =>
            {
                Ok(())
            }
            (ObjsetKind::Volume, id, _) if id != zvol::PROPERTIES => {
                refuse!("a volume has no place for object {id}")
            }
            _ => image::check_object(object),
        }
    }

    fn put(&mut self, object: &Object, bonus: &[u8]) -> Result<()> {
        self.check_object(object)?;
        let (id, dnode) = (object.id, object.raw_dnode()?);
        let end =
            self.entries.last_key_value().map_or(0, |(id, it)| id.0 + it.dnode.slots() as u64);
        if id.0 < end || id < self.first || !self.seals.contains_key(&(id.0 / PER_BLOCK)) {
            refuse!("object {id} is out of order");
        }
        self.allowance.count(dnode.slots() * SLOT)?;
        let (holes, blocks) = Default::default();
        self.entries.insert(id, Entry { dnode, bonus: bonus.into(), holes, blocks });
        Ok(())
    }

    fn entry(&mut self, id: ObjectId) -> Result<&mut Entry> {
        let missing =
            || Error::Refused(format!("the stream changes object {id} without describing it"));
        self.entries.get_mut(&id).ok_or_else(missing)
    }

    pub fn apply(&mut self, record: Record, payload: &[u8]) -> Result<()> {
        // Each record has a price, so that a stream of any length takes bounded memory.
        self.allowance.count(16)?;
        match record {
            Record::ObjectRange { first, seal } => {
                self.allowance.count(dnode::BLOCK_SIZE)?;
                self.seals.insert(first.0 / PER_BLOCK, seal);
            }
            Record::Object(object) => self.put(&object, payload)?,
            Record::FreeObjects { first, count } => {
                self.freed.insert(first.0..first.0.saturating_add(count));
            }
            Record::Free { object, offset, length } => {
                let entry = self.entry(object)?;
                let size = entry.dnode.block_size as u64;
                entry.holes.insert(offset.div_ceil(size)..offset.saturating_add(length) / size);
            }
            Record::Write(write) => {
                self.allowance.count(write.length)?;
                let entry = self.entry(write.object)?;
                let block = write.sealed_block(&entry.dnode)?;
                entry.blocks.insert(block.0, (write, payload.into()));
            }
            record => refuse!("a raw stream has no place for the record {record:?}"),
        }
        Ok(())
    }

    /// The bytes and the blocks that storing it writes, apart from indirect ones.
    pub fn size(&self) -> (usize, usize) {
        let blocks: usize = self.entries.values().map(|entry| entry.blocks.len()).sum();
        (self.allowance.bytes(), blocks + self.seals.len())
    }

    /// Refuses what does not fit the meta dnode, or would drop a volume's data.
    pub fn check(&self, begin: &RawBegin) -> Result<()> {
        if self.seals.keys().any(|&block| block > begin.meta.max_block.0) {
            refuse!("the stream has objects beyond its last");
        }
        let keeps_data = self.entries.contains_key(&zvol::DATA) || self.first > zvol::DATA;
        let replaces_data = self.seals.contains_key(&0) || self.freed.overlaps(1..2);
        if self.kind == ObjsetKind::Volume && replaces_data && !keeps_data {
            refuse!("the stream's volume has no data object");
        }
        Ok(())
    }

    /// The new contents of a block of dnodes.
    async fn rebuild(
        &self,
        writer: &mut Writer,
        ledger: &mut Ledger,
        block: u64,
        old: &[u8],
    ) -> Result<Vec<u8>> {
        let (first, mut new) = (block * PER_BLOCK, vec![0; dnode::BLOCK_SIZE]);
        let mut kept = BTreeMap::new();
        for (slot, mut dnode) in Dnode::decode_block(old)? {
            let (id, slots) =
                (ObjectId(first + slot as u64), slot * SLOT..(slot + dnode.slots()) * SLOT);
            if id < self.first {
                new[slots.clone()].copy_from_slice(&old[slots]);
            } else if self.entries.get(&id).is_some_and(|it| can_become(&dnode, &it.dnode)) {
                kept.insert(id, dnode);
            } else {
                let rewrite = Rewrite { writer, ledger, dnode: &mut dnode, rejected: None };
                rewrite.apply(&[Change::hole(0..u64::MAX)]).await?;
            }
        }
        for (id, entry) in self.entries.range(ObjectId(first)..ObjectId(first + PER_BLOCK)) {
            let dnode = entry.store(writer, ledger, kept.remove(id)).await?;
            let slots = &mut new[(id.0 - first) as usize * SLOT..];
            dnode.encode(slots);
            slots[dnode.bonus_room()][..entry.bonus.len()].copy_from_slice(&entry.bonus);
        }
        Ok(new)
    }

    async fn store(
        &self,
        objects: &mut Objects,
        writer: &mut Writer,
        ledger: &mut Ledger,
    ) -> Result<()> {
        let is_freed = |&block: &u64| {
            let mut left = RangeSet::default();
            left.insert(block * PER_BLOCK..(block + 1) * PER_BLOCK);
            left.remove_all(&self.freed);
            left.is_empty()
        };
        let gone = self.present.iter().copied().filter(is_freed);
        let mut changes = Vec::new();
        for block in std::collections::BTreeSet::from_iter(gone.chain(self.seals.keys().copied())) {
            let old = objects.read_block(&objects.phys.meta_dnode, BlockId(block)).await?;
            let old = old.map(|old| old.bytes().into_owned()).unwrap_or_default();
            let (new, mut pointer) =
                (self.rebuild(writer, ledger, block, &old).await?, BlockPointer::HOLE);
            if let Some(&seal) = self.seals.get(&block).filter(|_| !is_zero(&new)) {
                let (kind, sealed) = ((ObjectType::DNODE, 0), Protection::Sealed(seal));
                pointer = writer.write(ledger, kind, &new, sealed, &BlockPointer::HOLE).await?;
                pointer.set_fill(Dnode::decode_block(&new)?.len() as u64);
            }
            changes.push(Change::block(BlockId(block), pointer));
        }
        let dnode = &mut objects.phys.meta_dnode;
        Rewrite { writer, ledger, dnode, rejected: None }.apply(&changes).await
    }
}

impl Entry {
    /// `old` has the blocks that the stream does not replace.
    async fn store(
        &self,
        writer: &mut Writer,
        ledger: &mut Ledger,
        old: Option<Dnode>,
    ) -> Result<Dnode> {
        let mut dnode = match old {
            Some(Dnode { pointers, levels, used, flags, .. }) => {
                Dnode { pointers, levels, used, flags, ..self.dnode.clone() }
            }
            None => self.dnode.clone(),
        };
        let holes = Vec::from_iter(self.holes.iter().map(Change::hole));
        Rewrite { writer, ledger, dnode: &mut dnode, rejected: None }.apply(&holes).await?;
        writer.drain().await?;
        let mut changes = Vec::new();
        for (&block, (write, stored)) in &self.blocks {
            let Encoding::Sealed(compression, seal) = write.encoding else { continue };
            let (kind, sealed) = ((dnode.object_type, 0), Protection::Sealed(seal));
            let mut pointer =
                writer.write(ledger, kind, stored, sealed, &BlockPointer::HOLE).await?;
            pointer.set_expansion(write.length, compression);
            changes.push(Change::block(BlockId(block), pointer));
        }
        let mut rewrite = Rewrite { writer, ledger, dnode: &mut dnode, rejected: None };
        while rewrite.dnode.levels < self.dnode.levels {
            rewrite.add_level().await?;
        }
        rewrite.apply(&changes).await?;
        Ok(Dnode { max_block: self.dnode.max_block, ..dnode })
    }
}

impl Dsl {
    /// Gives a partial dataset the sender's objects and MACs.
    pub async fn store_raw_image(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        image: &RawImage,
        begin: &RawBegin,
    ) -> Result<()> {
        self.edit_objset(writer, id, async |objects, writer, ledger| {
            image.store(objects, writer, ledger).await?;
            let has_large = image.entries.values().any(|entry| entry.dnode.extra_slots > 0);
            ledger
                .features
                .extend(has_large.then_some(crate::format::feature::Feature::LargeDnode));
            let meta = &mut objects.phys.meta_dnode;
            (meta.checksum, meta.compress) = (begin.meta.checksum, begin.meta.compress);
            meta.max_block = begin.meta.max_block;
            // OpenZFS makes the accounting, and its MAC, when it next mounts the dataset.
            objects.phys.flags &= !ACCOUNTING_COMPLETE;
            objects.phys.set_macs(&[begin.portable_mac, [0; 32]]);
            Ok(())
        })
        .await
    }

    /// If the key is loaded, makes sure that a raw receive has come out as it was sent. Its MACs form a
    /// tree, so those of the objset and of its first dnodes vouch for all of a volume.
    pub async fn check_raw_receive(&self, id: ObjectId) -> Result<()> {
        let phys = &self.dataset(id)?.phys;
        let Some(key) = self.stored_key(phys.dir).and_then(|key| key.loaded.clone()) else {
            return Ok(());
        };
        let objects =
            Objects::open_as(self.mos.store.clone(), phys.root, Encryption::Unlocked(key)).await?;
        let read = match objects.phys.kind {
            ObjsetKind::Volume => crate::dataset::Geometry::read(&objects).await.map(drop),
            _ => objects.find(ObjectId(1)).await.map(drop),
        };
        match read {
            Err(error) if matches!(error.root(), Error::Unauthentic) => {
                refuse!(
                    "what it makes of the destination fails authentication, and so could not be read"
                )
            }
            read => read,
        }
    }
}
