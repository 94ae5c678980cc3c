//! Name-value lists: pool configurations, labels and history records.
//!
//! Decoding keeps every pair, its type and its place, so that a list can be changed and
//! written back without losing what another implementation put there. Names and strings
//! are C strings on disk, so encoding ends each at its first NUL.
//!
//! A packed list is a header of four bytes (the encoding, the byte order, two zeros), a version,
//! flags, and the pairs (`nvpair_t`). In XDR, which labels and the MOS's config use, a pair is its
//! encoded size, its decoded size, its name, a type (`data_type_t`), a count and the values; two
//! zeros end the list. History records use the native encoding.

mod native;
mod show;
#[cfg(test)]
mod tests;
mod value;
mod wire;
mod xdr;

use super::FormatError;
pub use value::Value;

/// The list flag that says no two pairs share a name.
const UNIQUE_NAMES: u32 = 1;

const NATIVE: u8 = 0;
const XDR: u8 = 1;
const LITTLE_ENDIAN: u8 = 1;

#[derive(Clone, Debug, PartialEq)]
#[doc(alias = "nvlist_t")]
pub struct NvList {
    flags: u32,
    pairs: Vec<(String, Value)>,
}

impl Default for NvList {
    fn default() -> Self {
        Self::new()
    }
}

/// The names must differ. Unlike [`NvList::set`], this takes linear time.
impl FromIterator<(String, Value)> for NvList {
    fn from_iter<I: IntoIterator<Item = (String, Value)>>(pairs: I) -> Self {
        Self { flags: UNIQUE_NAMES, pairs: pairs.into_iter().collect() }
    }
}

fn error(reason: impl Into<String>) -> FormatError {
    FormatError::new("nvlist", reason)
}

impl NvList {
    pub const fn new() -> Self {
        Self { flags: UNIQUE_NAMES, pairs: Vec::new() }
    }

    /// Replaces the value of `name` where it stands, or appends it.
    pub fn set(&mut self, name: impl AsRef<str>, value: impl Into<Value>) {
        let name = name.as_ref();
        match self.pairs.iter_mut().rfind(|pair| pair.0 == name) {
            Some(pair) => pair.1 = value.into(),
            None => self.pairs.push((name.to_owned(), value.into())),
        }
    }

    #[must_use]
    pub fn with(mut self, name: impl AsRef<str>, value: impl Into<Value>) -> Self {
        self.set(name, value);
        self
    }

    pub fn remove(&mut self, name: impl AsRef<str>) -> Option<Value> {
        let name = name.as_ref();
        self.pairs.extract_if(.., |pair| pair.0 == name).last().map(|pair| pair.1)
    }

    /// The value of `name`; the last one, should a decoded list repeat the name.
    pub fn get(&self, name: impl AsRef<str>) -> Option<&Value> {
        let name = name.as_ref();
        self.pairs.iter().rfind(|pair| pair.0 == name).map(|pair| &pair.1)
    }

    pub fn has(&self, name: impl AsRef<str>) -> bool {
        self.get(name).is_some()
    }

    pub fn u64(&self, name: impl AsRef<str>) -> Option<u64> {
        if let Value::U64(number) = self.get(name)? { Some(*number) } else { None }
    }

    pub fn string(&self, name: impl AsRef<str>) -> Option<&str> {
        if let Value::String(text) = self.get(name)? { Some(text) } else { None }
    }

    pub fn u64_array(&self, name: impl AsRef<str>) -> Option<&[u64]> {
        if let Value::U64Array(numbers) = self.get(name)? { Some(numbers) } else { None }
    }

    pub fn list(&self, name: impl AsRef<str>) -> Option<&NvList> {
        if let Value::List(list) = self.get(name)? { Some(list) } else { None }
    }

    pub fn list_array(&self, name: impl AsRef<str>) -> Option<&[NvList]> {
        if let Value::ListArray(lists) = self.get(name)? { Some(lists) } else { None }
    }

    pub fn need_u64(&self, name: impl AsRef<str>) -> Result<u64, FormatError> {
        let name = name.as_ref();
        self.u64(name).ok_or_else(|| self.lacks(name, "a 64-bit number"))
    }

    pub fn need_string(&self, name: impl AsRef<str>) -> Result<&str, FormatError> {
        let name = name.as_ref();
        self.string(name).ok_or_else(|| self.lacks(name, "a UTF-8 string"))
    }

    pub fn need_list(&self, name: impl AsRef<str>) -> Result<&NvList, FormatError> {
        let name = name.as_ref();
        self.list(name).ok_or_else(|| self.lacks(name, "a list"))
    }

    fn lacks(&self, name: &str, expected: &str) -> FormatError {
        if self.has(name) {
            error(format!("'{name}' is not {expected}"))
        } else {
            error(format!("'{name}' is missing"))
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.pairs.iter().map(|(name, value)| (name.as_str(), value))
    }

    pub fn encode_xdr(&self) -> Vec<u8> {
        let mut out = vec![XDR, LITTLE_ENDIAN, 0, 0];
        xdr::encode(self, &mut out);
        out
    }

    /// The encoding of pool history records.
    pub fn encode_native(&self) -> Vec<u8> {
        let mut out = vec![NATIVE, LITTLE_ENDIAN, 0, 0];
        native::encode(self, &mut out);
        out
    }

    /// Decodes either encoding, ignoring what follows the list. Lists may nest 100 deep.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        match bytes {
            [XDR, _, _, _, body @ ..] => xdr::decode(&mut wire::Reader::new(body, true), 0),
            [NATIVE, order, _, _, body @ ..] => {
                native::decode(&mut wire::Reader::new(body, *order != LITTLE_ENDIAN))
            }
            [encoding, _, _, _, ..] => Err(error(format!("unknown encoding {encoding}"))),
            _ => Err(error("it is shorter than its header")),
        }
    }
}
