//! An objset that can be read and edited.
//!
//! Edits stay in memory, and reads see them, until [`Objects::sync`] writes
//! them out. It may be called several times in one txg.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Change, Encryption, Ledger, Rewrite, Writer, tree};
use crate::block::Store;
use crate::error::{Context, Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::compress::is_zero;
use crate::format::dnode::{Dnode, SLOT};
use crate::format::object_type::ObjectType;
use crate::format::objset::{Objset, ObjsetKind};
use crate::format::{BlockId, ObjectId, words};

/// Small indirect blocks make misses and scattered writes cheap.
pub const INDIRECT_SHIFT: u8 = 14;
/// The most that one call reads, since lengths come from disk.
const MAX_READ: u64 = 64 << 20;

#[derive(Default)]
struct Edit {
    /// Absent once freed.
    dnode: Option<Dnode>,
    blocks: BTreeMap<BlockId, Vec<u8>>,
    is_table: bool,
}

pub struct Objects {
    pub store: Arc<Store>,
    /// As of the last sync.
    pub root: BlockPointer,
    pub phys: Objset,
    pub(super) encryption: Encryption,
    edits: BTreeMap<ObjectId, Edit>,
    /// Block trees of freed or truncated objects, whose blocks are yet to be freed.
    detached_trees: Vec<Dnode>,
    dirty_bytes: usize,
    /// Of the lower numbers, only those in `freed` are free.
    first_free: ObjectId,
    freed: BTreeSet<ObjectId>,
}

impl Objects {
    fn with(store: Arc<Store>, root: BlockPointer, phys: Objset) -> Self {
        let encryption = if root.uses_crypt() { Encryption::Locked } else { Encryption::Off };
        Self {
            store,
            root,
            phys,
            encryption,
            edits: BTreeMap::new(),
            detached_trees: Vec::new(),
            dirty_bytes: 0,
            first_free: ObjectId(1),
            freed: BTreeSet::new(),
        }
    }

    pub fn new(store: Arc<Store>, kind: ObjsetKind) -> Self {
        Self::with(store, BlockPointer::HOLE, Objset::new(kind))
    }

    pub async fn open(store: Arc<Store>, root: BlockPointer) -> Result<Self> {
        if root.is_hole() || root.object_type() != ObjectType::OBJSET {
            damaged!("{root} is not an objset");
        }
        let phys = Objset::decode(&store.read_cached(&root).await?.bytes())?;
        Ok(Self::with(store, root, phys))
    }

    pub fn is_dirty(&self) -> bool {
        !self.edits.is_empty()
    }

    /// Bytes of edited blocks that wait in memory.
    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    /// The block of the meta dnode that holds an object's dnode, and the byte at which it starts.
    fn place(&self, id: ObjectId) -> (BlockId, usize) {
        let per_block = (self.phys.meta_dnode.block_size / SLOT) as u64;
        (BlockId(id.0 / per_block), (id.0 % per_block) as usize * SLOT)
    }

    /// None if the number is free.
    pub async fn find(&self, id: ObjectId) -> Result<Option<Cow<'_, Dnode>>> {
        if let Some(edit) = self.edits.get(&id) {
            return Ok(edit.dnode.as_ref().map(Cow::Borrowed));
        }
        let (block, start) = self.place(id);
        let Some(block) = self.read_block(&self.phys.meta_dnode, block).await? else {
            return Ok(None);
        };
        Ok(Dnode::decode(&block.bytes()[start..])?.map(Cow::Owned))
    }

    pub async fn dnode(&self, id: ObjectId) -> Result<Cow<'_, Dnode>> {
        let found = self.find(id).await.at(|| format!("object {id}"))?;
        found.ok_or_else(|| Error::Damaged(format!("object {id} does not exist")))
    }

    async fn edit(
        &mut self,
        id: ObjectId,
    ) -> Result<(&mut Dnode, &mut BTreeMap<BlockId, Vec<u8>>)> {
        if !self.edits.contains_key(&id) {
            let dnode = Some(self.dnode(id).await?.into_owned());
            self.edits.insert(id, Edit { dnode, ..Edit::default() });
        }
        match self.edits.get_mut(&id) {
            Some(Edit { dnode: Some(dnode), blocks, .. }) => Ok((dnode, blocks)),
            _ => damaged!("object {id} is used after being freed"),
        }
    }

    pub async fn dnode_mut(&mut self, id: ObjectId) -> Result<&mut Dnode> {
        Ok(self.edit(id).await?.0)
    }

    /// An object's bonus buffer, which must be of the type `expected`.
    pub async fn bonus(&self, id: ObjectId, expected: ObjectType) -> Result<Vec<u8>> {
        let dnode = self.dnode(id).await?;
        if dnode.bonus_type != expected {
            damaged!(
                "object {id} has a bonus buffer of type {}, not {}",
                dnode.bonus_type.0,
                expected.0
            );
        }
        Ok(dnode.bonus.clone())
    }

    /// Keeps the bonus buffer's length: older forms of a record are shorter.
    pub async fn set_bonus(&mut self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        let bonus = &mut self.dnode_mut(id).await?.bonus;
        let length = bonus.len().min(bytes.len());
        bonus[..length].copy_from_slice(&bytes[..length]);
        Ok(())
    }

    /// Makes an object under a number that is known to be free.
    pub fn create_at(
        &mut self,
        id: ObjectId,
        object_type: ObjectType,
        block_size: usize,
        bonus: (ObjectType, usize),
    ) {
        let dnode = Some(Dnode::new(object_type, block_size, INDIRECT_SHIFT, bonus.0, bonus.1));
        self.edits.insert(id, Edit { dnode, ..Edit::default() });
        self.freed.remove(&id);
    }

    /// `bonus` is its type and length. For objsets without large dnodes, such as the MOS.
    pub async fn create(
        &mut self,
        object_type: ObjectType,
        block_size: usize,
        bonus: (ObjectType, usize),
    ) -> Result<ObjectId> {
        while self.freed.is_empty() && self.find(self.first_free).await?.is_some() {
            self.first_free.0 += 1;
        }
        let id = self.freed.first().copied().unwrap_or(self.first_free);
        self.create_at(id, object_type, block_size, bonus);
        Ok(id)
    }

    /// Drops all of an object's blocks, so that it can take a new block size.
    pub async fn truncate(&mut self, id: ObjectId, block_size: usize) -> Result<()> {
        let (dnode, blocks) = self.edit(id).await?;
        let old = Dnode { spill: None, ..dnode.clone() };
        blocks.clear();
        dnode.pointers.fill(BlockPointer::HOLE);
        (dnode.block_size, dnode.max_block, dnode.used, dnode.levels) =
            (block_size, BlockId(0), 0, 1);
        self.detached_trees.push(old);
        Ok(())
    }

    /// Makes an object forget its blocks without reading them. The caller frees them.
    pub async fn disown_blocks(&mut self, id: ObjectId) -> Result<()> {
        let dnode = self.dnode_mut(id).await?;
        dnode.pointers.fill(BlockPointer::HOLE);
        dnode.spill = None;
        let block_size = dnode.block_size;
        self.truncate(id, block_size).await
    }

    /// Frees a small object that is known to be damaged. Fails now, and not in the middle of the
    /// commit, if that needs an indirect block that cannot be read.
    pub async fn free_damaged(&mut self, id: ObjectId) -> Result<()> {
        const MAX_BLOCKS: u64 = 1 << 20;
        let dnode = self.dnode(id).await?.into_owned();
        if dnode.max_block.0 >= MAX_BLOCKS {
            damaged!("object {id} claims {} blocks", dnode.max_block.0);
        }
        for block in (0..=dnode.max_block.0).map(BlockId) {
            super::tree::lookup(&self.store, &dnode, block).await.at(|| format!("object {id}"))?;
        }
        self.free(id).await
    }

    pub async fn free(&mut self, id: ObjectId) -> Result<()> {
        let dnode = self.dnode(id).await?.into_owned();
        self.detached_trees.push(dnode);
        self.edits.insert(id, Edit::default());
        self.freed.extend((id < self.first_free).then_some(id));
        Ok(())
    }

    pub async fn read(&self, id: ObjectId, offset: u64, length: u64) -> Result<Vec<u8>> {
        let Some(end) = offset.checked_add(length).filter(|_| length <= MAX_READ) else {
            damaged!("object {id} cannot have a record of {length} bytes at {offset}");
        };
        let dnode = self.dnode(id).await?;
        let size = dnode.block_size as u64;
        let mut out = Vec::with_capacity(length as usize);
        while out.len() < length as usize {
            let position = offset + out.len() as u64;
            let (block, start) = (BlockId(position / size), position % size);
            let part = start as usize..(start + (end - position).min(size)).min(size) as usize;
            if let Some(edited) = self.edits.get(&id).and_then(|edit| edit.blocks.get(&block)) {
                out.extend_from_slice(&edited[part]);
            } else if let Some(stored) =
                self.read_block(&dnode, block).await.at(|| format!("object {id}"))?
            {
                out.extend_from_slice(&stored.bytes()[part]);
            } else {
                out.resize(out.len() + part.len(), 0);
            }
        }
        Ok(out)
    }

    pub async fn read_words(&self, id: ObjectId, first: u64, count: u64) -> Result<Vec<u64>> {
        Ok(words::from_bytes(
            &self.read(id, first.saturating_mul(8), count.saturating_mul(8)).await?,
        ))
    }

    pub async fn write(&mut self, id: ObjectId, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let (dnode, blocks) = self.edit(id).await?;
            let size = dnode.block_size;
            let (block, start) = (BlockId(offset / size as u64), (offset % size as u64) as usize);
            let Some(bytes) = blocks.get_mut(&block) else {
                let is_whole = start == 0 && data.len() >= size;
                let old = if is_whole {
                    vec![0; size]
                } else {
                    self.read(id, offset - start as u64, size as u64).await?
                };
                self.edit(id).await?.1.insert(block, old);
                self.dirty_bytes += size;
                continue;
            };
            let (part, rest) = data.split_at(data.len().min(size - start));
            bytes[start..][..part.len()].copy_from_slice(part);
            (offset, data) = (offset.saturating_add(part.len() as u64), rest);
        }
        Ok(())
    }

    pub async fn write_words(&mut self, id: ObjectId, first: u64, values: &[u64]) -> Result<()> {
        self.write(id, first.saturating_mul(8), &words::to_bytes(values)).await
    }

    /// Sends the blocks of an object that have been edited where the dedup table goes, although its
    /// type does not say so.
    pub fn place_as_table(&mut self, id: ObjectId) {
        self.edits.entry(id).and_modify(|edit| edit.is_table = true);
    }

    /// Writes the edits and a new objset block.
    pub async fn sync(&mut self, writer: &mut Writer, ledger: &mut Ledger) -> Result<()> {
        for mut dnode in std::mem::take(&mut self.detached_trees) {
            ledger.replace(&writer.tree, &dnode.spill.unwrap_or_default(), &BlockPointer::HOLE);
            Rewrite { writer, ledger, dnode: &mut dnode, rejected: None }
                .apply(&[Change::hole(0..u64::MAX)])
                .await?;
        }
        let meta_size = self.phys.meta_dnode.block_size;
        let mut dnode_blocks = BTreeMap::new();
        for (id, mut edit) in std::mem::take(&mut self.edits) {
            let (block, start) = self.place(id);
            if let std::collections::btree_map::Entry::Vacant(vacant) = dnode_blocks.entry(block) {
                let stored = self.read_block(&self.phys.meta_dnode, block).await?;
                vacant.insert(
                    stored.map_or_else(|| vec![0; meta_size], |stored| stored.bytes().into_owned()),
                );
            }
            let slots = &mut dnode_blocks.entry(block).or_default()[start..];
            match &mut edit.dnode {
                Some(dnode) => {
                    ledger.is_table = edit.is_table;
                    Self::store_blocks(writer, ledger, &self.encryption, dnode, edit.blocks)
                        .await
                        .at(|| format!("object {id}"))?;
                    self.encryption.encode(dnode, slots);
                    ledger.is_table = false;
                }
                None => slots[..SLOT].fill(0),
            }
        }
        // Write the meta dnode only if a dnode changed: OpenZFS treats any change to it, even a
        // remapped pointer, as a modification.
        if !dnode_blocks.is_empty() {
            let (encryption, meta) = (&self.encryption, &mut self.phys.meta_dnode);
            Self::store_blocks(writer, ledger, encryption, meta, dnode_blocks).await?;
        }
        let (protection, kind) =
            (self.encryption.seal_objset(&mut self.phys)?, (ObjectType::OBJSET, 0));
        let mut root =
            writer.write(ledger, kind, &self.phys.encode(), protection, &self.root).await?;
        root.set_fill(
            self.phys
                .meta_dnode
                .pointers
                .iter()
                .filter(|top| !top.is_hole())
                .fold(0, |sum, top| top.fill().wrapping_add(sum)),
        );
        ledger.replace(&writer.tree, &self.root, &root);
        self.root = root;
        self.dirty_bytes = 0;
        writer.drain().await
    }

    async fn store_blocks(
        writer: &mut Writer,
        ledger: &mut Ledger,
        encryption: &Encryption,
        dnode: &mut Dnode,
        blocks: BTreeMap<BlockId, Vec<u8>>,
    ) -> Result<()> {
        let mut changes = Vec::with_capacity(blocks.len());
        for (block, mut bytes) in blocks {
            let mut pointer = BlockPointer::HOLE;
            if !is_zero(&bytes) {
                let old = tree::lookup(&writer.store, dnode, block).await?;
                let kind = dnode.object_type;
                let protection = encryption.protect(&writer.store, kind, &mut bytes, &old).await?;
                pointer = writer.write(ledger, (kind, 0), &bytes, protection, &old).await?;
                if dnode.object_type == ObjectType::DNODE {
                    pointer.set_fill(Dnode::decode_block(&bytes)?.len() as u64);
                }
            }
            changes.push(Change::block(block, pointer));
        }
        Rewrite { writer, ledger, dnode, rejected: None }.apply(&changes).await
    }
}
