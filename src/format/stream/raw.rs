//! What the BEGIN record of a raw stream says: the wrapped key, and the part of the objset that its
//! MAC covers.

use super::bad;
use crate::format::crypt::KeyPhys;
use crate::format::dnode::{self, Dnode};
use crate::format::nvlist::{NvList, Value};
use crate::format::object_type::ObjectType;
use crate::format::{BlockId, FormatError, zap};

const NAME: &str = "crypt_keydata";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawBegin {
    pub key: KeyPhys,
    pub portable_mac: [u8; 32],
    /// Its pointers mean nothing.
    pub meta: Dnode,
    /// These name the IVs of a snapshot's blocks. Two copies with the same guid have different IVs if
    /// one was received as a plain stream, and then a raw stream from one does not fit the other.
    pub from_ivset: u64,
    pub to_ivset: u64,
}

impl RawBegin {
    /// Adds it to the list that is the record's payload.
    pub fn add_to(&self, payload: &mut NvList) {
        let entries = self.key.encode().map(|(name, value)| {
            (name.to_string(), value.as_word().map_or(Value::U8Array(value.bytes), Value::U64))
        });
        let list = NvList::from_iter(entries)
            .with("portable_mac", Value::U8Array(self.portable_mac.into()))
            .with("mdn_checksum", u64::from(self.meta.checksum))
            .with("mdn_compress", u64::from(self.meta.compress))
            .with("mdn_nlevels", u64::from(self.meta.levels))
            .with("mdn_blksz", self.meta.block_size as u64)
            .with("mdn_indblkshift", u64::from(self.meta.indirect_shift))
            .with("mdn_nblkptr", self.meta.pointers.len() as u64)
            .with("mdn_maxblkid", self.meta.max_block.0)
            .with("to_ivset_guid", self.to_ivset)
            .with("from_ivset_guid", self.from_ivset);
        payload.set(NAME, list);
    }

    pub fn decode(payload: &[u8]) -> Result<Self, FormatError> {
        let payload = NvList::decode(payload)?;
        let list = payload.need_list(NAME)?;
        let byte = |name| {
            let number = list.need_u64(name)?;
            u8::try_from(number).map_err(|_| bad(format!("its {name} cannot be {number}")))
        };
        let (kind, shift) = (ObjectType::DNODE, byte("mdn_indblkshift")?);
        let meta = Dnode {
            checksum: byte("mdn_checksum")?,
            compress: byte("mdn_compress")?,
            levels: byte("mdn_nlevels")?,
            max_block: BlockId(list.need_u64("mdn_maxblkid")?),
            ..Dnode::new(kind, dnode::BLOCK_SIZE, shift, ObjectType::NONE, 0)
        };
        meta.check_reach()?;
        let shape = [list.need_u64("mdn_blksz")?, list.need_u64("mdn_nblkptr")?];
        if shape != [meta.block_size, meta.pointers.len()].map(|it| it as u64) {
            return Err(bad("no objset has its meta dnode"));
        }
        let portable_mac = match list.get("portable_mac") {
            Some(Value::U8Array(bytes)) => bytes[..].try_into().ok(),
            _ => None,
        };
        Ok(Self {
            key: KeyPhys::decode(|name| match list.get(name)? {
                Value::U64(word) => Some(zap::Value::word(*word)),
                Value::U8Array(bytes) => Some(zap::Value::raw(bytes)),
                _ => None,
            })?,
            portable_mac: portable_mac.ok_or_else(|| bad("it has no MAC for its objset"))?,
            meta,
            from_ivset: list.u64("from_ivset_guid").unwrap_or(0),
            to_ivset: list.u64("to_ivset_guid").unwrap_or(0),
        })
    }
}
