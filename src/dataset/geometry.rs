//! A volume's size and block size, as they come with a stream and go out with one.

use super::zvol::{DATA, MAX_SIZE, PROPERTIES};
use super::{Contents, Dsl};
use crate::error::{Result, damaged, refuse};
use crate::format::ObjectId;
use crate::format::block_pointer::{BlockPointer, MAX_BLOCK_SIZE, SECTOR};
use crate::format::dnode::Dnode;
use crate::format::key::ZvolKey;
use crate::format::object_type::ObjectType;
use crate::format::zap::{Head, Key};
use crate::object::zap::NO_BONUS;
use crate::object::{Objects, Writer};

/// What a volume's ZAP holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub size: u64,
    /// The block size of the stream that it came from, if that is not its own. It is sent with that
    /// size again: OpenZFS would empty a copy whose block size differs, and then apply the changes.
    pub stream_block_size: Option<usize>,
}

impl Geometry {
    pub fn is_block_size(size: usize) -> bool {
        size.is_power_of_two() && (SECTOR..=MAX_BLOCK_SIZE).contains(&size)
    }

    /// None for a partial receive that has not got that far.
    pub async fn read(objects: &Objects) -> Result<Option<Self>> {
        let zap = objects.find(PROPERTIES).await?;
        if zap.is_none_or(|zap| zap.pointers.iter().all(BlockPointer::is_hole)) {
            return Ok(None);
        }
        let stated = objects.get_word(PROPERTIES, ZvolKey::StreamBlockSize).await?;
        let stream_block_size = stated.and_then(|size| usize::try_from(size).ok());
        if let Some(odd) = stream_block_size.filter(|&size| !Self::is_block_size(size)) {
            damaged!("a volume is to be sent in blocks of {odd} bytes");
        }
        let size = objects.get_word(PROPERTIES, ZvolKey::Size).await?;
        Ok(size.map(|size| Self { size, stream_block_size }))
    }

    /// The size in the first block of a ZAP that came with a stream.
    pub fn size_in(block: &[u8]) -> Result<u64> {
        let entries = match Head::decode(block)? {
            Head::Micro(micro) => micro.entries,
            Head::Fat(_) => Vec::new(),
        };
        let size = entries.iter().find(|entry| entry.key == Key::from(ZvolKey::Size));
        match size.and_then(|entry| entry.value.as_word()) {
            Some(size @ 1..=MAX_SIZE) if size.is_multiple_of(SECTOR as u64) => Ok(size),
            Some(size) => refuse!("no volume can have the stream's size of {size} bytes"),
            None => refuse!("the stream's volume has no size"),
        }
    }
}

impl Contents {
    pub(super) fn partly_received(block_size: usize) -> Self {
        Self::Unservable { block_size, reason: "it is only partly received".into() }
    }

    pub fn block_size(&self) -> Option<usize> {
        match *self {
            Self::Volume { block_size, .. } | Self::Unservable { block_size, .. } => {
                Some(block_size)
            }
            Self::Filesystem => None,
        }
    }
}

impl Dsl {
    /// Gives a partly received volume the object for its data.
    pub async fn create_data(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        block_size: usize,
    ) -> Result<()> {
        self.dataset_mut(id)?.contents = Contents::partly_received(block_size);
        self.edit_objset(writer, id, async |objects, _, _| {
            objects.create_at(DATA, ObjectType::ZVOL, block_size, NO_BONUS);
            Ok(())
        })
        .await
    }

    /// As [`Self::create_data`], with the indirect blocks of a raw stream. An object that is there has none.
    pub async fn shape_data(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        sent: &Dnode,
    ) -> Result<()> {
        self.dataset_mut(id)?.contents = Contents::partly_received(sent.block_size);
        self.edit_objset(writer, id, async |objects, _, _| {
            if objects.find(DATA).await?.is_none() {
                objects.create_at(DATA, ObjectType::ZVOL, sent.block_size, NO_BONUS);
            }
            objects.dnode_mut(DATA).await?.indirect_shift = sent.indirect_shift;
            Ok(())
        })
        .await
    }

    /// Makes a volume of a partly received one that has all its data.
    pub async fn complete_volume(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        geometry: Geometry,
    ) -> Result<()> {
        let objects = self.objects(id).await?;
        let block_size = objects.dnode(DATA).await?.block_size;
        self.dataset_mut(id)?.contents = Contents::Volume { size: geometry.size, block_size };
        if Geometry::read(&objects).await? == Some(geometry) {
            return Ok(());
        }
        self.write_objset(writer, id, objects, async |objects, _, _| {
            if objects.find(PROPERTIES).await?.is_none() {
                objects.create_at(PROPERTIES, ObjectType::ZVOL_PROP, 512, NO_BONUS);
            }
            objects.format_zap(PROPERTIES, 0).await?;
            if let Some(size) = geometry.stream_block_size {
                objects.set_word(PROPERTIES, ZvolKey::StreamBlockSize, size as u64).await?;
            }
            objects.set_word(PROPERTIES, ZvolKey::Size, geometry.size).await
        })
        .await
    }
}
