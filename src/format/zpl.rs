//! The objects of an empty file system, so that OpenZFS can mount a new pool's root dataset.

use super::object_type::ObjectType;
use super::zap::Value;
use super::{ObjectId, Txg, words};

/// No usage is accounted to users yet. OpenZFS counts it up when it first mounts the dataset.
pub const OBJSET_FLAGS: u64 = 0;

const VERSION: u64 = 5;

// Only the master node's number is fixed; it leads to the others.
pub const MASTER_NODE: u64 = 1;
const ATTRIBUTE_MASTER: u64 = 2;
const DELETE_QUEUE: u64 = 3;
const ROOT: u64 = 4;
const REGISTRY: u64 = 5;
const LAYOUTS: u64 = 6;

// How an attribute is byte-swapped.
const AS_WORDS: u64 = 0;
const AS_BYTES: u64 = 3;
const AS_ACL: u64 = 4;

/// System attributes by number: name, length in bytes (zero if it varies) and swapping.
const ATTRIBUTES: [(&str, u64, u64); 22] = [
    ("ZPL_ATIME", 16, AS_WORDS),
    ("ZPL_MTIME", 16, AS_WORDS),
    ("ZPL_CTIME", 16, AS_WORDS),
    ("ZPL_CRTIME", 16, AS_WORDS),
    ("ZPL_GEN", 8, AS_WORDS),
    ("ZPL_MODE", 8, AS_WORDS),
    ("ZPL_SIZE", 8, AS_WORDS),
    ("ZPL_PARENT", 8, AS_WORDS),
    ("ZPL_LINKS", 8, AS_WORDS),
    ("ZPL_XATTR", 8, AS_WORDS),
    ("ZPL_RDEV", 8, AS_WORDS),
    ("ZPL_FLAGS", 8, AS_WORDS),
    ("ZPL_UID", 8, AS_WORDS),
    ("ZPL_GID", 8, AS_WORDS),
    ("ZPL_PAD", 32, AS_WORDS),
    ("ZPL_ZNODE_ACL", 88, AS_BYTES),
    ("ZPL_DACL_COUNT", 8, AS_WORDS),
    ("ZPL_SYMLINK", 0, AS_BYTES),
    ("ZPL_SCANSTAMP", 32, AS_BYTES),
    ("ZPL_DACL_ACES", 0, AS_ACL),
    ("ZPL_DXATTR", 0, AS_BYTES),
    ("ZPL_PROJID", 8, AS_WORDS),
];

const ATTRIBUTE_MAGIC: u64 = 0x2f_505a;
/// Layouts 0 and 1 are built into OpenZFS.
const ROOT_LAYOUT: u64 = 2;

/// Modified since the last scan and the last backup; executable by all; a trivial ACL that
/// inherits automatically.
const ROOT_FLAGS: u64 = 0x400_0000_0000 | 0x8_0000_0000 | 0x100 | 0x40 | 0x4;

/// Mode 755 as "allow" entries for the owner, the group and everyone.
const ROOT_ACL: [u64; 3] =
    [allow(0x1000, 0x1e_01ff), allow(0x2040, 0x12_00a9), allow(0x4000, 0x12_00a9)];

/// An entry is a 16-bit type, which is zero here, 16 bits of flags and a 32-bit mask.
const fn allow(who: u64, rights: u64) -> u64 {
    (who << 16) | (rights << 32)
}

/// A ZAP to create.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewObject {
    pub id: ObjectId,
    pub object_type: ObjectType,
    pub bonus_type: ObjectType,
    pub bonus: Vec<u8>,
    pub zap: Vec<(String, Value)>,
}

impl NewObject {
    fn new(id: u64, object_type: ObjectType, entries: &[(&str, u64)]) -> Self {
        Self {
            id: ObjectId(id),
            object_type,
            bonus_type: ObjectType::NONE,
            bonus: Vec::new(),
            zap: entries.iter().map(|&(name, word)| (name.into(), Value::word(word))).collect(),
        }
    }
}

/// Every object, in order of number from 1. `now` is in seconds since 1970.
pub fn empty_filesystem(now: u64, txg: Txg) -> Vec<NewObject> {
    let master = [
        ("VERSION", VERSION),
        ("normalization", 0),
        ("utf8only", 0),
        ("casesensitivity", 0),
        ("SA_ATTRS", ATTRIBUTE_MASTER),
        ("DELETE_QUEUE", DELETE_QUEUE),
        ("ROOT", ROOT),
    ];
    let attribute_master = [("REGISTRY", REGISTRY), ("LAYOUTS", LAYOUTS)];
    let registry: Vec<_> = (ATTRIBUTES.into_iter().zip(0..))
        .map(|((name, length, swap), number)| (name, (length << 24) | (swap << 16) | number))
        .collect();
    let (layout, bonus) = root_attributes(now, txg);
    vec![
        NewObject::new(MASTER_NODE, ObjectType::MASTER_NODE, &master),
        NewObject::new(ATTRIBUTE_MASTER, ObjectType::SA_MASTER_NODE, &attribute_master),
        NewObject::new(DELETE_QUEUE, ObjectType::UNLINKED_SET, &[]),
        NewObject {
            bonus_type: ObjectType::SA,
            bonus,
            ..NewObject::new(ROOT, ObjectType::DIRECTORY_CONTENTS, &[])
        },
        NewObject::new(REGISTRY, ObjectType::SA_ATTR_REGISTRATION, &registry),
        NewObject {
            zap: vec![(ROOT_LAYOUT.to_string(), layout)],
            ..NewObject::new(LAYOUTS, ObjectType::SA_ATTR_LAYOUTS, &[])
        },
    ]
}

/// The root directory's layout and bonus buffer.
fn root_attributes(now: u64, txg: Txg) -> (Value, Vec<u8>) {
    let time = [now, 0];
    // User accounting reads the owner at a fixed offset, so the order is not free.
    let attributes: [(&str, &[u64]); 14] = [
        ("ZPL_MODE", &[0o40755]),
        ("ZPL_SIZE", &[2]),
        ("ZPL_GEN", &[txg.0]),
        ("ZPL_UID", &[0]),
        ("ZPL_GID", &[0]),
        ("ZPL_PARENT", &[ROOT]),
        ("ZPL_FLAGS", &[ROOT_FLAGS]),
        ("ZPL_ATIME", &time),
        ("ZPL_MTIME", &time),
        ("ZPL_CTIME", &time),
        ("ZPL_CRTIME", &time),
        ("ZPL_LINKS", &[2]),
        ("ZPL_DACL_COUNT", &[ROOT_ACL.len() as u64]),
        ("ZPL_DACL_ACES", &ROOT_ACL),
    ];
    // `sa_hdr_phys_t`: magic, layout, its own length in words, and the one length that varies.
    let acl_length = size_of_val(&ROOT_ACL) as u64;
    let mut bonus = vec![ATTRIBUTE_MAGIC | (ROOT_LAYOUT << 32) | (1 << 42) | (acl_length << 48)];
    let mut layout = Value { width: 2, bytes: Vec::new() };
    for (name, value) in attributes {
        let number = ATTRIBUTES.iter().position(|attribute| attribute.0 == name);
        layout.bytes.extend((number.expect("the attribute is registered") as u16).to_be_bytes());
        bonus.extend(value);
    }
    (layout, words::to_bytes(&bonus))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_is_stored_as_openzfs_stores_it() {
        let objects = empty_filesystem(1000, Txg(4));
        assert!(objects.iter().map(|object| object.id.0).eq(1..=6));
        let find = |id: u64, name: &str| {
            let zap = &objects[id as usize - 1].zap;
            zap.iter().find(|(key, _)| key == name).unwrap().1.clone()
        };
        let follow = |id, name| find(id, name).as_word().unwrap();
        let attributes = follow(1, "SA_ATTRS");
        assert_eq!(follow(follow(attributes, "REGISTRY"), "ZPL_ZNODE_ACL"), 0x5803_000f);
        let layout = [5, 6, 4, 12, 13, 7, 11, 0, 1, 2, 3, 8, 16, 19].map(u16::to_be_bytes);
        assert_eq!(find(follow(attributes, "LAYOUTS"), "2").bytes, layout.concat());

        let root = follow(1, "ROOT");
        let bonus = words::from_bytes(&objects[root as usize - 1].bonus);
        assert_eq!(bonus.len() * 8, 168);
        assert_eq!(
            bonus[..9],
            [0x18_0402_002f_505a, 0o40755, 2, 4, 0, 0, root, 0x408_0000_0144, 1000]
        );
    }
}
