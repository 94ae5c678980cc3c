//! What an object or a bonus buffer holds.
//!
//! A type is one byte. With bit 7 (`DMU_OT_NEWTYPE`) clear it is a number from the list below.
//! With it set, bit 6 says metadata, bit 5 encrypted, and bits 0 to 4 give the [`Layout`].

/// Either one of the numbered types, or a byte that spells out its own traits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[doc(alias = "dmu_object_type_t")]
pub struct ObjectType(pub u8);

/// How the bytes of a type are arranged, which is what byte swapping must know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "dmu_object_byteswap_t")]
pub enum Layout {
    Bytes,
    Uint16,
    Uint32,
    Uint64,
    Zap,
    Dnodes,
    Objset,
    Znode,
    OldAcl,
    Acl,
}

const SELF_DESCRIBED: u8 = 0x80;
const METADATA: u8 = 0x40;
const ENCRYPTED: u8 = 0x20;
const LAYOUT_MASK: u8 = 0x1f;

macro_rules! numbered_types {
    ($($number:literal $name:ident $zfs:literal: $layout:ident, $traits:expr;)*) => {
        #[allow(dead_code, reason = "the format's whole list")]
        impl ObjectType {
            $(#[doc(alias = $zfs)] pub const $name: Self = Self($number);)*

            /// The self-described byte with the same traits, or zero for an unknown number.
            fn traits(self) -> u8 {
                match self.0 {
                    $($number => Self::described(Layout::$layout, $traits).0,)*
                    SELF_DESCRIBED.. => self.0,
                    _ => 0,
                }
            }
        }
    };
}

numbered_types! {
    0 NONE "DMU_OT_NONE": Bytes, METADATA;
    1 OBJECT_DIRECTORY "DMU_OT_OBJECT_DIRECTORY": Zap, METADATA;
    2 OBJECT_ARRAY "DMU_OT_OBJECT_ARRAY": Uint64, METADATA;
    3 PACKED_NVLIST "DMU_OT_PACKED_NVLIST": Bytes, METADATA;
    4 PACKED_NVLIST_SIZE "DMU_OT_PACKED_NVLIST_SIZE": Uint64, METADATA;
    5 BPOBJ "DMU_OT_BPOBJ": Uint64, METADATA;
    6 BPOBJ_HDR "DMU_OT_BPOBJ_HDR": Uint64, METADATA;
    7 SPACE_MAP_HEADER "DMU_OT_SPACE_MAP_HEADER": Uint64, METADATA;
    8 SPACE_MAP "DMU_OT_SPACE_MAP": Uint64, METADATA;
    9 INTENT_LOG "DMU_OT_INTENT_LOG": Uint64, METADATA | ENCRYPTED;
    10 DNODE "DMU_OT_DNODE": Dnodes, METADATA | ENCRYPTED;
    11 OBJSET "DMU_OT_OBJSET": Objset, METADATA;
    12 DSL_DIR "DMU_OT_DSL_DIR": Uint64, METADATA;
    13 DSL_DIR_CHILD_MAP "DMU_OT_DSL_DIR_CHILD_MAP": Zap, METADATA;
    14 DSL_DS_SNAP_MAP "DMU_OT_DSL_DS_SNAP_MAP": Zap, METADATA;
    15 DSL_PROPS "DMU_OT_DSL_PROPS": Zap, METADATA;
    16 DSL_DATASET "DMU_OT_DSL_DATASET": Uint64, METADATA;
    17 ZNODE "DMU_OT_ZNODE": Znode, METADATA;
    18 OLDACL "DMU_OT_OLDACL": OldAcl, METADATA | ENCRYPTED;
    19 PLAIN_FILE_CONTENTS "DMU_OT_PLAIN_FILE_CONTENTS": Bytes, ENCRYPTED;
    20 DIRECTORY_CONTENTS "DMU_OT_DIRECTORY_CONTENTS": Zap, METADATA | ENCRYPTED;
    21 MASTER_NODE "DMU_OT_MASTER_NODE": Zap, METADATA;
    22 UNLINKED_SET "DMU_OT_UNLINKED_SET": Zap, METADATA | ENCRYPTED;
    23 ZVOL "DMU_OT_ZVOL": Bytes, ENCRYPTED;
    24 ZVOL_PROP "DMU_OT_ZVOL_PROP": Zap, METADATA;
    25 PLAIN_OTHER "DMU_OT_PLAIN_OTHER": Bytes, ENCRYPTED;
    26 UINT64_OTHER "DMU_OT_UINT64_OTHER": Uint64, ENCRYPTED;
    27 ZAP_OTHER "DMU_OT_ZAP_OTHER": Zap, METADATA;
    28 ERROR_LOG "DMU_OT_ERROR_LOG": Zap, METADATA;
    29 SPA_HISTORY "DMU_OT_SPA_HISTORY": Bytes, METADATA;
    30 SPA_HISTORY_OFFSETS "DMU_OT_SPA_HISTORY_OFFSETS": Uint64, METADATA;
    31 POOL_PROPS "DMU_OT_POOL_PROPS": Zap, METADATA;
    32 DSL_PERMS "DMU_OT_DSL_PERMS": Zap, METADATA;
    33 ACL "DMU_OT_ACL": Acl, METADATA | ENCRYPTED;
    34 SYSACL "DMU_OT_SYSACL": Bytes, METADATA | ENCRYPTED;
    35 FUID "DMU_OT_FUID": Bytes, METADATA | ENCRYPTED;
    36 FUID_SIZE "DMU_OT_FUID_SIZE": Uint64, METADATA;
    37 NEXT_CLONES "DMU_OT_NEXT_CLONES": Zap, METADATA;
    38 SCAN_QUEUE "DMU_OT_SCAN_QUEUE": Zap, METADATA;
    39 USERGROUP_USED "DMU_OT_USERGROUP_USED": Zap, METADATA | ENCRYPTED;
    40 USERGROUP_QUOTA "DMU_OT_USERGROUP_QUOTA": Zap, METADATA | ENCRYPTED;
    41 USERREFS "DMU_OT_USERREFS": Zap, METADATA;
    42 DDT_ZAP "DMU_OT_DDT_ZAP": Zap, METADATA;
    43 DDT_STATS "DMU_OT_DDT_STATS": Zap, METADATA;
    44 SA "DMU_OT_SA": Bytes, METADATA | ENCRYPTED;
    45 SA_MASTER_NODE "DMU_OT_SA_MASTER_NODE": Zap, METADATA | ENCRYPTED;
    46 SA_ATTR_REGISTRATION "DMU_OT_SA_ATTR_REGISTRATION": Zap, METADATA | ENCRYPTED;
    47 SA_ATTR_LAYOUTS "DMU_OT_SA_ATTR_LAYOUTS": Zap, METADATA | ENCRYPTED;
    48 SCAN_XLATE "DMU_OT_SCAN_XLATE": Zap, METADATA;
    49 DEDUP "DMU_OT_DEDUP": Bytes, ENCRYPTED;
    50 DEADLIST "DMU_OT_DEADLIST": Zap, METADATA;
    51 DEADLIST_HDR "DMU_OT_DEADLIST_HDR": Uint64, METADATA;
    52 DSL_CLONES "DMU_OT_DSL_CLONES": Zap, METADATA;
    53 BPOBJ_SUBOBJ "DMU_OT_BPOBJ_SUBOBJ": Uint64, METADATA;
}

#[allow(dead_code, reason = "the format's whole list")]
impl ObjectType {
    #[doc(alias = "DMU_OTN_UINT8_DATA")]
    pub const UINT8_DATA: Self = Self::described(Layout::Bytes, 0);
    #[doc(alias = "DMU_OTN_UINT8_METADATA")]
    pub const UINT8_METADATA: Self = Self::described(Layout::Bytes, METADATA);
    #[doc(alias = "DMU_OTN_UINT16_DATA")]
    pub const UINT16_DATA: Self = Self::described(Layout::Uint16, 0);
    #[doc(alias = "DMU_OTN_UINT16_METADATA")]
    pub const UINT16_METADATA: Self = Self::described(Layout::Uint16, METADATA);
    #[doc(alias = "DMU_OTN_UINT32_DATA")]
    pub const UINT32_DATA: Self = Self::described(Layout::Uint32, 0);
    #[doc(alias = "DMU_OTN_UINT32_METADATA")]
    pub const UINT32_METADATA: Self = Self::described(Layout::Uint32, METADATA);
    #[doc(alias = "DMU_OTN_UINT64_DATA")]
    pub const UINT64_DATA: Self = Self::described(Layout::Uint64, 0);
    #[doc(alias = "DMU_OTN_UINT64_METADATA")]
    pub const UINT64_METADATA: Self = Self::described(Layout::Uint64, METADATA);
    #[doc(alias = "DMU_OTN_ZAP_DATA")]
    pub const ZAP_DATA: Self = Self::described(Layout::Zap, 0);
    #[doc(alias = "DMU_OTN_ZAP_METADATA")]
    pub const ZAP_METADATA: Self = Self::described(Layout::Zap, METADATA);
}

impl ObjectType {
    const fn described(layout: Layout, traits: u8) -> Self {
        Self(SELF_DESCRIBED | traits | layout as u8)
    }

    /// `None` for a type that is not valid.
    pub fn layout(self) -> Option<Layout> {
        use Layout::*;
        const BY_NUMBER: [Layout; 10] =
            [Bytes, Uint16, Uint32, Uint64, Zap, Dnodes, Objset, Znode, OldAcl, Acl];
        match self.traits() {
            0 => None,
            traits => BY_NUMBER.get(usize::from(traits & LAYOUT_MASK)).copied(),
        }
    }

    pub fn is_valid(self) -> bool {
        self.layout().is_some()
    }

    pub fn is_metadata(self) -> bool {
        self.traits() & METADATA != 0
    }

    /// Whether an encrypted dataset encrypts this type, rather than only authenticating it.
    pub fn is_encrypted(self) -> bool {
        self.traits() & ENCRYPTED != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbered_and_self_described_types_have_their_traits() {
        let traits = |kind: ObjectType| (kind.0, kind.is_metadata(), kind.is_encrypted());
        assert_eq!(traits(ObjectType::ZVOL), (23, false, true));
        assert_eq!(traits(ObjectType::ZVOL_PROP), (24, true, false));
        assert_eq!(traits(ObjectType::DNODE), (10, true, true));
        assert_eq!(traits(ObjectType::ZAP_METADATA), (0xc4, true, false));
        assert_eq!(traits(ObjectType(0xa3)), (0xa3, false, true));
        assert_eq!((0..=255).filter(|&byte| ObjectType(byte).is_valid()).count(), 54 + 4 * 10);
    }
}
