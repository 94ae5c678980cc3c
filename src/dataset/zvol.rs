//! The two objects that make an objset a volume.

use std::sync::Arc;

use super::{Contents, Dataset, Dsl};
use crate::block::Store;
use crate::error::{Result, damaged, refuse};
use crate::format::ObjectId;
use crate::format::block_pointer::BlockPointer;
use crate::format::feature::Feature;
use crate::format::key::ZvolKey;
use crate::format::object_type::ObjectType;
use crate::format::objset::ObjsetKind;
use crate::object::zap::NO_BONUS;
use crate::object::{Encryption, INDIRECT_SHIFT, Objects, Writer};
use crate::space::Prices;
use crate::units::format_size;
use crate::vdev::Tree;

/// The object that holds the data.
pub const DATA: ObjectId = ObjectId(1);
/// The ZAP that holds the size.
pub const PROPERTIES: ObjectId = ObjectId(2);

pub const DEFAULT_BLOCK_SIZE: usize = 16 << 10;
/// Larger blocks need the feature `large_blocks`.
pub const MAX_BLOCK_SIZE: usize = 128 << 10;
/// OpenZFS can make still larger blocks.
pub const MAX_SERVED_BLOCK_SIZE: usize = 1 << 20;
pub const MAX_SIZE: u64 = 1 << 60;

pub(super) async fn describe(
    store: Arc<Store>,
    dataset: &Dataset,
    encryption: Encryption,
) -> Result<Contents> {
    let objects = Objects::open_as(store, dataset.phys.root, encryption).await?;
    if objects.phys.kind != ObjsetKind::Volume {
        return Ok(Contents::Filesystem);
    }
    let block_size = match objects.find(DATA).await? {
        // The stream has not got as far as its first object.
        None if dataset.is_partly_received() => 0,
        _ => objects.dnode(DATA).await?.block_size,
    };
    let lacked = dataset.features().find(|&feature| feature == Feature::RedactedDatasets);
    let reason = if let Some(feature) = lacked {
        format!("it uses the feature {}", feature.name())
    } else if dataset.is_partly_received() {
        return Ok(Contents::partly_received(block_size));
    } else if block_size > MAX_SERVED_BLOCK_SIZE {
        "its blocks are larger than 1M (feature large_blocks)".into()
    } else {
        return match objects.get_word(PROPERTIES, ZvolKey::Size).await? {
            Some(size) if size <= MAX_SIZE && block_size.is_power_of_two() => {
                Ok(Contents::Volume { size, block_size })
            }
            size => damaged!("a volume has the size {size:?} and blocks of {block_size} bytes"),
        };
    };
    Ok(Contents::Unservable { block_size, reason })
}

pub(super) async fn format(objects: &mut Objects, size: u64, block_size: usize) -> Result<()> {
    objects.create_at(DATA, ObjectType::ZVOL, block_size, NO_BONUS);
    objects.create_at(PROPERTIES, ObjectType::ZVOL_PROP, 512, NO_BONUS);
    objects.format_zap(PROPERTIES, 0).await?;
    objects.set_word(PROPERTIES, ZvolKey::Size, size).await
}

pub(super) fn check_size(size: u64, block_size: usize) -> Result<()> {
    if size == 0 {
        refuse!("a volume's size must be more than zero");
    }
    if size > MAX_SIZE {
        refuse!("a volume's size must be at most 1E");
    }
    if !size.is_multiple_of(block_size as u64) {
        refuse!(
            "'volsize' must be a multiple of the volume's block size, {}",
            format_size(block_size as u64)
        );
    }
    Ok(())
}

/// What a thick volume reserves. That is OpenZFS's figure, unless padding makes ours larger: blocks
/// that are smaller than a sector, or small indirect blocks on a wide raidz.
pub fn reservation(tree: &Tree, size: u64, block_size: usize, copies: u64) -> u64 {
    const OBJSET_BLOCKS: u64 = 8;
    let (prices, mut blocks) = (Prices(tree), size / block_size as u64);
    let data = blocks.saturating_mul(copies * prices.charged(block_size));
    // Checksums and addresses are less than half of a pointer to one copy, and the rest compresses.
    let indirect = if copies == 1 { 8 << 10 } else { 12 << 10 };
    let mut indirects = OBJSET_BLOCKS;
    while blocks > 1 {
        blocks = blocks.div_ceil((1 << INDIRECT_SHIFT) / BlockPointer::SIZE as u64);
        indirects += blocks;
    }
    let metadata = indirects.saturating_mul((copies + 1).min(3) * prices.charged(indirect));
    data.saturating_add(metadata).max(openzfs_reservation(tree, size, block_size, copies))
}

/// Its data, as the worst raidz would charge for it, and an allowance for metadata.
pub(super) fn openzfs_reservation(tree: &Tree, size: u64, block_size: usize, copies: u64) -> u64 {
    const INDIRECT: usize = 128 << 10;
    let mut blocks = size / block_size as u64;
    let raidz = tree.concrete().filter(|top| top.columns.len() > 1).map(|top| {
        let sectors = u128::from(blocks) * u128::from(top.largest_allocation(block_size))
            / u128::from(top.largest_allocation(INDIRECT) >> 9);
        u64::try_from(sectors * (INDIRECT as u128 >> 9)).unwrap_or(u64::MAX)
    });
    let data = raidz.max().unwrap_or(size);
    let mut indirects = 7;
    while blocks > 1 {
        blocks = blocks.div_ceil(1024);
        indirects += blocks;
    }
    data.saturating_mul(copies).saturating_add(indirects * (copies + 1).min(3) * INDIRECT as u64)
}

impl Dsl {
    /// Blocks past a smaller size must have been freed first.
    pub(super) async fn resize(
        &mut self,
        writer: &mut Writer,
        id: ObjectId,
        new_size: u64,
    ) -> Result<()> {
        self.edit_objset(writer, id, async |objects, _, _| {
            objects.set_word(PROPERTIES, ZvolKey::Size, new_size).await
        })
        .await?;
        if let Contents::Volume { size, .. } = &mut self.dataset_mut(id)?.contents {
            *size = new_size;
        }
        Ok(())
    }
}
