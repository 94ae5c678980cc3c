//! What a package says about its datasets, before their substreams: an nvlist in XDR.
//!
//! It lists every snapshot that the sender has up to the one that is sent, and not only those that
//! follow in the stream. From that a receiver can tell what was renamed, promoted or destroyed.

use std::collections::BTreeMap;

use super::bad;
use crate::format::nvlist::{NvList, Value};
use crate::format::{FormatError, Guid, zap};

/// Properties by name, as a dataset stores them.
type Properties = BTreeMap<String, zap::Value>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Package {
    /// The snapshots' names, after the `@`.
    pub from: Option<String>,
    pub to: String,
    pub is_recursive: bool,
    pub is_raw: bool,
    pub members: Vec<Member>,
}

/// A file system or volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub guid: Guid,
    /// Its whole name on the sender.
    pub name: String,
    /// A snapshot by which its parent can be recognised.
    pub parent: Option<Guid>,
    pub origin: Option<Guid>,
    pub is_encryption_root: bool,
    /// None if the stream carries no properties.
    pub properties: Option<Properties>,
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub name: String,
    pub guid: Guid,
    pub properties: Properties,
    /// The tags, and when each was placed.
    pub holds: BTreeMap<String, u64>,
}

fn encode_properties(properties: &Properties) -> Value {
    let pairs = properties.iter().filter_map(|(name, value)| {
        let number = value.as_word().map(Value::from);
        Some((name.clone(), number.or_else(|| value.as_string().map(Value::from))?))
    });
    Value::List(pairs.collect())
}

/// OpenZFS sends only numbers and strings.
fn decode_properties(list: &NvList) -> Properties {
    let stored = |value: &Value| match value {
        Value::U64(number) => Some(zap::Value::word(*number)),
        Value::String(text) => Some(zap::Value::string(text)),
        Value::RawString(bytes) => Some(zap::Value::raw(&[bytes, &[0][..]].concat())),
        _ => None,
    };
    list.iter().filter_map(|(name, value)| Some((name.into(), stored(value)?))).collect()
}

fn numbers(list: &NvList) -> impl Iterator<Item = (&str, u64)> {
    list.iter().filter_map(|(name, value)| match value {
        Value::U64(number) => Some((name, *number)),
        _ => None,
    })
}

/// The lists inside a list, indexed so that many lookups stay cheap.
fn lists(list: Option<&NvList>) -> BTreeMap<&str, &NvList> {
    let pairs = list.into_iter().flat_map(NvList::iter);
    let nested = pairs.filter_map(|(name, value)| match value {
        Value::List(list) => Some((name, list)),
        _ => None,
    });
    nested.collect()
}

impl Member {
    fn encode(&self) -> NvList {
        let each = |value: &dyn Fn(&Snapshot) -> Value| -> NvList {
            self.snapshots.iter().map(|it| (it.name.clone(), value(it))).collect()
        };
        let mut list = NvList::new()
            .with("name", &*self.name)
            .with("parentfromsnap", self.parent.unwrap_or_default().0);
        self.origin.into_iter().for_each(|origin| list.set("origin", origin.0));
        self.properties.iter().for_each(|all| list.set("props", encode_properties(all)));
        if self.is_encryption_root {
            list.set("is_encroot", Value::Flag);
        }
        list.set("snaps", each(&|it| it.guid.0.into()));
        list.set("snapprops", each(&|it| encode_properties(&it.properties)));
        if self.snapshots.iter().any(|it| !it.holds.is_empty()) {
            let tag = |(tag, &time): (&String, &u64)| (tag.clone(), Value::from(time));
            list.set("snapholds", each(&|it| Value::List(it.holds.iter().map(tag).collect())));
        }
        list
    }

    fn decode(key: &str, list: &NvList) -> Result<Self, FormatError> {
        let guid = |name| list.u64(name).filter(|&guid| guid != 0).map(Guid);
        let (mut properties, mut holds) =
            (lists(list.list("snapprops")), lists(list.list("snapholds")));
        // Each is used once, or a repeated name could multiply the memory that they take.
        let snapshots = numbers(list.need_list("snaps")?).map(|(name, guid)| Snapshot {
            name: name.into(),
            guid: Guid(guid),
            properties: properties.remove(name).map(decode_properties).unwrap_or_default(),
            holds: (holds.remove(name).into_iter().flat_map(numbers))
                .map(|(tag, time)| (tag.into(), time))
                .collect(),
        });
        Ok(Self {
            guid: Guid(u64::from_str_radix(key.trim_start_matches("0x"), 16).unwrap_or(0)),
            name: list.need_string("name")?.into(),
            parent: guid("parentfromsnap"),
            origin: guid("origin"),
            is_encryption_root: list.has("is_encroot"),
            properties: list.list("props").map(decode_properties),
            snapshots: snapshots.collect(),
        })
    }
}

impl Package {
    /// The payload of its BEGIN record. A package that has no members has none.
    pub fn encode(&self) -> Result<Vec<u8>, FormatError> {
        if self.members.is_empty() {
            return Ok(Vec::new());
        }
        let mut list = NvList::new();
        self.from.iter().for_each(|from| list.set("fromsnap", &**from));
        list.set("tosnap", &*self.to);
        if self.is_raw {
            list.set("raw", Value::Flag);
        }
        if !self.is_recursive {
            list.set("not_recursive", Value::Flag);
        }
        let member = |it: &Member| (format!("{:#x}", it.guid.0), Value::List(it.encode()));
        let bytes =
            list.with("fss", self.members.iter().map(member).collect::<NvList>()).encode_xdr();
        match bytes.len() <= super::record::MAX_DESCRIPTION {
            true => Ok(bytes),
            false => Err(bad("its snapshots and properties take over 32M; send fewer at once")),
        }
    }

    pub fn decode(payload: &[u8]) -> Result<Self, FormatError> {
        if payload.is_empty() {
            return Ok(Self::default());
        }
        let list = NvList::decode(payload)?;
        let members = list.need_list("fss")?.iter().map(|(key, value)| match value {
            Value::List(member) => Member::decode(key, member),
            _ => Err(bad("a dataset's description is not a list")),
        });
        Ok(Self {
            from: list.string("fromsnap").map(String::from),
            to: list.need_string("tosnap")?.into(),
            is_recursive: !list.has("not_recursive"),
            is_raw: list.has("raw"),
            members: members.collect::<Result<_, _>>()?,
        })
    }
}
