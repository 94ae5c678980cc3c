//! A file system without files, held in memory while it is received.
//!
//! Its objects are kept byte for byte, so that the snapshot is the sender's and later streams apply
//! to it. They are written as a new objset, whose user accounting OpenZFS makes when it mounts it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Dsl;
use crate::block::Store;
use crate::error::{Error, Result, refuse};
use crate::format::block_pointer::BlockPointer;
use crate::format::dnode::{self, Dnode, SLOT};
use crate::format::feature::Feature;
use crate::format::object_type::{Layout, ObjectType};
use crate::format::objset::ObjsetKind;
use crate::format::stream::{Object, Record, Write};
use crate::format::zap::{self, Head};
use crate::format::{BlockId, ObjectId, Txg, zpl};
use crate::object::changed::{self, Since};
use crate::object::zap::NO_BONUS;
use crate::object::{Encryption, Objects, Order, Walk, Writer};

/// Enough for the directories on which some thousands of children are mounted.
const MAX_BYTES: usize = 8 << 20;
const MAX_OBJECT: u64 = 1 << 20;
const MAX_OFFSET: u64 = 1 << 30;
const MASTER_NODE: ObjectId = ObjectId(1);
const SLOTS_PER_BLOCK: u64 = (dnode::BLOCK_SIZE / SLOT) as u64;
/// The bonus buffer of a dnode that has one slot and one pointer.
const SHORT_BONUS: usize = 320;

struct Entry {
    object: Object,
    bonus: Vec<u8>,
    /// By offset.
    blocks: BTreeMap<u64, Vec<u8>>,
}

#[derive(Default)]
pub struct Image {
    entries: BTreeMap<ObjectId, Entry>,
    allowance: Allowance,
}

/// Counts all that an image was given, even if that has been dropped since.
#[derive(Default)]
pub(super) struct Allowance(usize);

impl Allowance {
    pub fn count(&mut self, bytes: usize) -> Result<()> {
        self.0 += bytes;
        if self.0 > MAX_BYTES {
            refuse!(
                "it is a file system with over 8M of directories, which zublk does not receive"
            );
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.0
    }
}

/// Refuses an object that a file system without files cannot have.
pub(super) fn check_object(object: &Object) -> Result<()> {
    use ObjectType as Type;
    let kind = object.object_type;
    let is_known =
        kind.layout() == Some(Layout::Zap) || [Type::ACL, Type::OLDACL, Type::FUID].contains(&kind);
    if !is_known || object.has_spill {
        return Err(has_files());
    }
    let (id, slots) = (object.id, u64::from(object.slots));
    if !(1..MAX_OBJECT).contains(&id.0)
        || id.0 % SLOTS_PER_BLOCK + slots > SLOTS_PER_BLOCK
        || object.block_size > zap::MICRO_MAX
    {
        refuse!("object {id} has no place in a file system without files");
    }
    Ok(())
}

fn has_files() -> Error {
    let text = "it is a file system that holds files, and zublk receives only volumes and the \
                empty file systems that group them";
    Error::Refused(text.into())
}

impl Image {
    pub async fn load(
        store: Arc<Store>,
        root: BlockPointer,
        encryption: Encryption,
    ) -> Result<Self> {
        let (objects, mut image) =
            (Objects::open_as(store, root, encryption).await?, Self::default());

        for (block, bytes) in image.read_blocks(&objects, &objects.phys.meta_dnode).await? {
            for (slot, dnode) in Dnode::decode_block(&bytes)? {
                let id = ObjectId(block / SLOT as u64 + slot as u64);
                image.put(Object::describing(id, &dnode), &dnode.bonus)?;
                let blocks = image.read_blocks(&objects, &dnode).await?;
                image.entries.entry(id).and_modify(|entry| entry.blocks = blocks);
            }
        }
        // The stream has the whole allowance for itself.
        Ok(Self { allowance: Allowance::default(), ..image })
    }

    async fn read_blocks(
        &mut self,
        objects: &Objects,
        dnode: &Dnode,
    ) -> Result<BTreeMap<u64, Vec<u8>>> {
        let (mut rest, mut blocks) = (0..dnode.max_block.0 + 1, BTreeMap::new());
        while !rest.is_empty() {
            let page = changed::page(&objects.store, dnode, Since::EVER, rest.clone()).await?;
            for change in page.changes.iter().filter(|change| !change.pointer.is_hole()) {
                self.allowance.count(dnode.block_size)?;
                let block = objects.read_block(dnode, BlockId(change.blocks.start)).await?;
                let bytes = block.map(|block| block.bytes().into_owned()).unwrap_or_default();
                blocks.insert(change.blocks.start * dnode.block_size as u64, bytes);
            }
            rest.start = page.end;
        }
        Ok(blocks)
    }

    fn put(&mut self, object: Object, bonus: &[u8]) -> Result<()> {
        check_object(&object)?;
        let (id, slots) = (object.id, u64::from(object.slots));
        self.allowance.count(slots as usize * SLOT)?;
        let shape = |it: &Object| (it.object_type, it.block_size, it.slots);
        let old = self.entries.remove(&id).filter(|old| shape(&old.object) == shape(&object));
        let blocks = old.map(|old| old.blocks).unwrap_or_default();
        // A dnode takes the place of any whose slots it overlaps.
        self.remove(id, slots);
        let before = self.entries.range(..id).next_back();
        if let Some((&first, _)) =
            before.filter(|(at, it)| at.0 + u64::from(it.object.slots) > id.0)
        {
            self.entries.remove(&first);
        }
        let bonus = bonus[..object.bonus_length].to_vec();
        self.entries.insert(id, Entry { object, bonus, blocks });
        Ok(())
    }

    fn remove(&mut self, first: ObjectId, count: u64) {
        let end = ObjectId(first.0.saturating_add(count));
        self.entries.extract_if(first..end, |_, _| true).for_each(drop);
    }

    fn entry(&mut self, id: ObjectId) -> Result<&mut Entry> {
        let missing = || Error::Refused(format!("the stream changes object {id}, which is free"));
        self.entries.get_mut(&id).ok_or_else(missing)
    }

    fn write(&mut self, write: &Write, payload: &[u8]) -> Result<()> {
        self.allowance.count(write.length)?;
        let entry = self.entry(write.object)?;
        let size = entry.object.block_size;
        if write.length != size
            || !write.offset.is_multiple_of(size as u64)
            || write.offset > MAX_OFFSET
        {
            refuse!("a write to object {} is not one of its blocks", write.object);
        }
        let mut bytes = vec![0; size];
        write.expand(payload, &mut bytes)?;
        entry.blocks.insert(write.offset, bytes);
        Ok(())
    }

    pub fn apply(&mut self, record: Record, payload: &[u8]) -> Result<()> {
        match record {
            Record::Object(object) => self.put(object, payload)?,
            Record::FreeObjects { first, count } => self.remove(first, count),
            Record::Write(write) => self.write(&write, payload)?,
            Record::Free { object, offset, length } => {
                let range = offset..offset.saturating_add(length);
                self.entry(object)?.blocks.extract_if(range, |_, _| true).for_each(drop);
            }
            Record::Spill { .. } | Record::SealedSpill(_) => return Err(has_files()),
            Record::ObjectRange { .. } => {
                refuse!("the stream is not raw, yet has encrypted dnodes")
            }
            Record::Begin(_) | Record::End => {}
        }
        Ok(())
    }

    /// The bytes of its dnodes and blocks.
    pub fn size(&self) -> usize {
        let blocks = |it: &Entry| it.blocks.len() * it.object.block_size;
        self.entries.values().map(|it| usize::from(it.object.slots) * SLOT + blocks(it)).sum()
    }

    /// How many blocks storing it writes, apart from indirect ones.
    pub fn block_count(&self) -> usize {
        self.entries.values().map(|it| 1 + it.blocks.len()).sum()
    }

    fn has_large_dnodes(&self) -> bool {
        self.entries.values().any(|entry| entry.object.slots > 1)
    }
}

impl Dsl {
    /// Refuses an image that is not a file system, or that the pool cannot hold.
    pub fn check_image(&self, image: &Image) -> Result<()> {
        let master = image.entries.get(&MASTER_NODE).map(|entry| entry.object.object_type);
        if master != Some(ObjectType::MASTER_NODE) {
            refuse!("the stream's file system has no master node");
        }
        for (id, Entry { object, blocks, .. }) in &image.entries {
            let is_zap = || blocks.get(&0).is_some_and(|first| Head::decode(first).is_ok());
            if object.object_type.layout() == Some(Layout::Zap) && !is_zap() {
                refuse!("object {id} of the stream's file system is not a ZAP");
            }
        }
        if image.size() > MAX_BYTES {
            refuse!(
                "it is a file system with over 8M of directories, which zublk does not receive"
            );
        }
        match image.has_large_dnodes() {
            true => self.mos.features.require(Feature::LargeDnode),
            false => Ok(()),
        }
    }

    /// Replaces a head's contents by an image that [`Self::check_image`] has passed.
    pub async fn store_image(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        image: Image,
    ) -> Result<()> {
        let (store, root) = (writer.store.clone(), self.dataset(id)?.phys.root);
        let mut objects = Objects::new(store.clone(), ObjsetKind::Filesystem);
        objects.phys.flags = zpl::OBJSET_FLAGS;
        self.write_objset(writer, id, objects, async |objects, writer, ledger| {
            let mut old = Walk::new(store, id, root, Txg(0), Order::ParentsFirst);
            while let Some(visit) = old.next().await {
                visit.error.map_or(Ok(()), Err)?;
                ledger.replace(&writer.tree, &visit.pointer, &BlockPointer::HOLE);
            }
            ledger.features.extend(image.has_large_dnodes().then_some(Feature::LargeDnode));
            for (id, Entry { object, bonus, blocks }) in image.entries {
                let Object { object_type, block_size, bonus_type, .. } = object;
                objects.create_at(id, object_type, block_size, NO_BONUS);
                let dnode = objects.dnode_mut(id).await?;
                let (shift, short) = (dnode.indirect_shift, bonus.len().min(SHORT_BONUS));
                *dnode = Dnode {
                    checksum: object.checksum,
                    compress: object.compress,
                    extra_slots: object.slots - 1,
                    bonus,
                    ..Dnode::new(object_type, block_size, shift, bonus_type, short)
                };
                for (offset, bytes) in blocks {
                    objects.write(id, offset, &bytes).await?;
                }
            }
            Ok(())
        })
        .await
    }
}
