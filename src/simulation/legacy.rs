//! Pools that zublk reads and cannot write: from before feature flags, or of the other byte order.
//!
//! The engine makes a pool, and [`Converter`] copies its whole tree, uncompressed, to the second
//! half of the disk. The space maps then describe the old tree, so zdb is told to ignore leaks.

use std::collections::HashMap;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::damage::Block;
use super::plan::{POOL, Vdev, import_options};
use super::rig::{Rig, script, stamped};
use super::zdb;
use crate::disk::simulated::{Drive, Machine};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::checksum::{self, ChecksumKind, TRAILER_SIZE};
use crate::format::compress::Compression;
use crate::format::feature::Feature;
use crate::format::key::ConfigKey;
use crate::format::nvlist::NvList;
use crate::format::object_type::{Layout, ObjectType};
use crate::format::uberblock::{FEATURES_VERSION, Uberblock};
use crate::format::{DiskOffset, VdevOffset, VolumeOffset, byteswap, label};
use crate::pool::api::Class;
use crate::runtime::Buffer;
use crate::vdev::Leaf;

const ASHIFT: u8 = 12;
/// Far enough into a volume to lie beneath several levels of indirect blocks.
const FAR: VolumeOffset = VolumeOffset(900 << 20);

struct Converter {
    drive: Arc<Drive>,
    version: u64,
    is_big_endian: bool,
    next: VdevOffset,
    /// So that a snapshot and its head go on sharing their blocks.
    copies: HashMap<BlockPointer, BlockPointer>,
}

fn reverse_words(bytes: &mut [u8]) {
    bytes.chunks_mut(8).for_each(<[u8]>::reverse);
}

fn to_big_endian(object_type: ObjectType, level: u8, block: &mut [u8]) {
    // A swap is its own inverse, but that of a ZAP block goes by its first word as big-endian.
    let first = if level == 0 && object_type.layout() == Some(Layout::Zap) { 8 } else { 0 };
    block[..first].reverse();
    byteswap::to_little_endian(object_type, level, block);
    block[..first].reverse();
}

impl Converter {
    fn set_version(&self, config: &mut NvList) {
        config.set(ConfigKey::Version, self.version);
        if self.version != FEATURES_VERSION {
            config.remove(ConfigKey::FeaturesForRead);
        }
    }

    fn copy_tree(&mut self, old: BlockPointer) -> BlockPointer {
        if old.is_hole() {
            return old;
        }
        if let Some(&copy) = self.copies.get(&old) {
            return copy;
        }
        let block = Block::read(&self.drive, old, None);
        let (places, mut bytes) = (block.places(), block.bytes);
        for place in places {
            self.copy_tree(BlockPointer::from_bytes(&bytes[place..])).write_to(&mut bytes[place..]);
        }
        let (object_type, level, size) = (old.object_type(), old.level(), bytes.len());
        if (object_type, level) == (ObjectType::PACKED_NVLIST, 0) {
            let mut config = NvList::decode(&bytes).unwrap();
            self.set_version(&mut config);
            bytes = config.encode_xdr();
            bytes.resize(size, 0);
        }
        if self.is_big_endian {
            to_big_endian(object_type, level, &mut bytes);
        }
        let kind = ChecksumKind::Fletcher4;
        let mut new =
            BlockPointer::new(object_type, level, size, size, Compression::Off, kind, old.birth());
        // The top bit of `blk_prop` says little-endian.
        new.0[6] ^= u64::from(self.is_big_endian) << 63;
        let asize = (size as u64).next_multiple_of(1 << ASHIFT);
        new.set_dva(0, Dva { offset: self.next, asize, ..old.dva(0) });
        new.set_checksum(checksum::compute(kind, &bytes, &[0; 32], self.is_big_endian));
        new.set_fill(old.fill());
        self.drive.poke(Leaf::position(self.next.0), &bytes);
        self.next.0 += asize;
        self.copies.insert(old, new);
        new
    }

    /// Writes a part of a label, whose embedded checksum is little-endian so far.
    fn write_label_part(&self, at: DiskOffset, mut part: Vec<u8>) {
        if self.is_big_endian {
            let (magic, sum) = (part.len() - TRAILER_SIZE, part.len() - 32);
            part[magic..sum].reverse();
            part[sum..].copy_from_slice(label::verifier(at).0.map(u64::to_be_bytes).as_flattened());
            let digest = Sha256::digest(&part);
            part[sum..].copy_from_slice(&digest);
        }
        self.drive.poke(at, &part);
    }

    fn convert(&mut self) {
        let (slot_size, mut front) =
            (label::slot_size(ASHIFT), vec![0; label::LABEL_SIZE as usize]);
        self.drive.peek(DiskOffset(0), &mut front);
        let slots = (label::RING_OFFSET..label::LABEL_SIZE).step_by(slot_size).filter_map(|at| {
            Uberblock::decode_slot(&front[at as usize..][..slot_size], DiskOffset(at))
        });
        let newest = slots.map(|(uberblock, _)| uberblock).max_by_key(Uberblock::rank).unwrap();
        let root = self.copy_tree(newest.root);
        let uberblock = Uberblock { version: self.version, root, ..newest };
        let area = &front[label::CONFIG_OFFSET as usize..][..label::CONFIG_SIZE];
        let mut config = label::decode_config(area, DiskOffset(label::CONFIG_OFFSET)).unwrap();
        self.set_version(&mut config);
        for index in 0..label::LABELS {
            let start = label::label_offset(self.drive.size(), index);
            let (at, mut part) = (start + label::CONFIG_OFFSET, vec![0; label::CONFIG_SIZE]);
            label::encode_config(&config, at, &mut part).unwrap();
            self.write_label_part(at, part);
            let (at, mut part) = (start + label::RING_OFFSET, vec![0; slot_size]);
            self.drive.poke(at, &vec![0; label::RING_SIZE]);
            uberblock.encode_slot(at, &mut part);
            if self.is_big_endian {
                reverse_words(&mut part[..Uberblock::SIZE]);
            }
            self.write_label_part(at, part);
        }
    }
}

/// The long name needs a fat ZAP.
fn long_name() -> String {
    format!("folder/{}", "n".repeat(80))
}

async fn converted_pool(version: u64, is_big_endian: bool) -> Arc<Machine> {
    let disabled = Feature::ALL.iter().filter(|_| version != FEATURES_VERSION);
    let properties =
        disabled.map(|it| (format!("feature@{}", it.name()), "disabled".into())).collect();
    let rig = Rig::create_with(&[Vdev::plain(Class::Normal, 1)], properties).await;
    rig.add_volume("a", 1 << 30, true).await.unwrap();
    rig.add_volume(&long_name(), 1 << 20, true).await.unwrap();
    rig.put("a", 1).await;
    rig.volume("a").write(&rig.pool.queue(), FAR, &stamped(2)).await.unwrap();
    rig.snapshot("a@old").await.unwrap();
    rig.put("a", 3).await;
    rig.put(&long_name(), 4).await;
    let machine = rig.export().await;
    let drive = machine.drives()[0].1.clone();
    let next = VdevOffset((drive.size() / 2).next_multiple_of(1 << 20));
    Converter { drive, version, is_big_endian, next, copies: HashMap::new() }.convert();
    machine
}

fn assert_imports_read_only(version: u64, is_big_endian: bool, reason: &str) {
    script(async {
        let machine = converted_pool(version, is_big_endian).await;
        zdb::read_all(&machine, &format!("{POOL}/a@old"));
        let before = super::rig::writes(&machine);
        let rig = Rig::import(&machine, &import_options()).await.unwrap();
        assert!(rig.pool.remarks().concat().contains(reason), "{:?}", rig.pool.remarks());
        assert!(rig.holds("a", 3).await && rig.holds(&long_name(), 4).await);
        let (volume, mut data) = (rig.volume("a"), Buffer::new(stamped(2).len()));
        volume.read(FAR, &mut data).await.unwrap();
        assert!(*data == *stamped(2));
        volume.write(&rig.pool.queue(), FAR, &stamped(5)).await.unwrap_err();
        rig.snapshot("a@new").await.unwrap_err();
        assert_eq!(super::rig::writes(&*rig.export().await), before);
    });
}

#[test]
fn a_pool_from_before_feature_flags_imports_read_only() {
    assert_imports_read_only(28, false, "has version 28, from before feature flags");
}

#[test]
fn a_big_endian_pool_imports_read_only() {
    for version in [28, FEATURES_VERSION] {
        assert_imports_read_only(version, true, "was written by a big-endian machine");
    }
}
