//! Properties as they are reported.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    /// Shown as `-`.
    Absent,
    Text(String),
    Number(u64),
    Bytes(u64),
    /// Bytes, where zero is shown as `none`.
    Limit(u64),
    Percent(u64),
    /// In hundredths.
    Ratio(u64),
    /// Seconds since 1970.
    Time(u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Source {
    /// A read-only statistic.
    None,
    Default,
    Local,
    Received,
    Inherited(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Property {
    pub name: String,
    pub value: Value,
    pub source: Source,
    /// The value that came with a stream, even if another one hides it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub received: Option<Value>,
}

impl Property {
    pub fn new(name: impl Into<String>, value: Value, source: Source) -> Self {
        Self { name: name.into(), value, source, received: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DatasetKind {
    Filesystem,
    Volume,
    Snapshot,
    /// Only in the answer to a query that asks for bookmarks.
    Bookmark,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DatasetInfo {
    pub name: String,
    pub kind: DatasetKind,
    /// Those that apply to it, under zfs's full names and in its order; user properties last.
    pub properties: Vec<Property>,
}
