//! The meta objset, which holds everything about a pool that is not a dataset's contents.

mod txg_map;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{Features, Objects};
use crate::block::Store;
use crate::error::Result;
use crate::format::block_pointer::BlockPointer;
use crate::format::feature::Feature;
use crate::format::key::DirectoryKey;
use crate::format::nvlist::NvList;
use crate::format::object_type::ObjectType;
use crate::format::objset::ObjsetKind;
use crate::format::{ObjectId, words};

/// The ZAP from which all else in the MOS is reached.
pub const DIRECTORY: ObjectId = ObjectId(1);

pub struct Mos {
    objects: Objects,
    pub features: Features,
    txg_maps: txg_map::Cache,
}

impl Mos {
    fn with(objects: Objects, features: Features) -> Self {
        Self { objects, features, txg_maps: Default::default() }
    }

    pub async fn format(store: Arc<Store>) -> Result<Self> {
        let mut mos = Self::with(Objects::new(store, ObjsetKind::Meta), Features::default());
        mos.create_zap(ObjectType::OBJECT_DIRECTORY).await?;
        mos.create_feature_zaps().await?;
        Ok(mos)
    }

    pub async fn open(store: Arc<Store>, root: BlockPointer) -> Result<Self> {
        let objects = Objects::open(store, root).await?;
        let features = Features::load(&objects).await?;
        Ok(Self::with(objects, features))
    }

    /// Makes a directory or dataset a ZAP as well, so that it can hold extra fields.
    pub async fn zapify(&mut self, id: ObjectId) -> Result<()> {
        if self.dnode(id).await?.object_type != ObjectType::ZAP_METADATA {
            self.dnode_mut(id).await?.object_type = ObjectType::ZAP_METADATA;
            self.format_zap(id, 0).await?;
            self.increment(Feature::ExtensibleDataset).await?;
        }
        Ok(())
    }

    /// Frees a directory or dataset.
    pub async fn free_zapified(&mut self, id: ObjectId) -> Result<()> {
        if self.dnode(id).await?.object_type == ObjectType::ZAP_METADATA {
            self.decrement(Feature::ExtensibleDataset).await?;
        }
        self.free(id).await
    }
}

impl Objects {
    pub async fn read_nvlist(&self, id: ObjectId) -> Result<NvList> {
        let length = words::get(&self.bonus(id, ObjectType::PACKED_NVLIST_SIZE).await?, 0);
        Ok(NvList::decode(&self.read(id, 0, length).await?)?)
    }

    /// Stores a list under `name` in the directory.
    pub async fn write_nvlist(&mut self, name: DirectoryKey, list: &NvList) -> Result<()> {
        let id = match self.get_object(DIRECTORY, name).await? {
            Some(id) => id,
            None => {
                let id = self
                    .create(
                        ObjectType::PACKED_NVLIST,
                        16 << 10,
                        (ObjectType::PACKED_NVLIST_SIZE, 8),
                    )
                    .await?;
                self.set_word(DIRECTORY, name, id.0).await?;
                id
            }
        };
        let bytes = list.encode_xdr();
        self.set_bonus(id, &(bytes.len() as u64).to_le_bytes()).await?;
        self.write(id, 0, &bytes).await
    }
}

impl Deref for Mos {
    type Target = Objects;
    fn deref(&self) -> &Objects {
        &self.objects
    }
}

impl DerefMut for Mos {
    fn deref_mut(&mut self) -> &mut Objects {
        &mut self.objects
    }
}
