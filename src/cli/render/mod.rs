//! Answers as text and as JSON, laid out as zpool and zfs do.

pub mod calendar;
pub mod datasets;
pub mod events;
pub mod found;
pub mod histograms;
pub mod history;
pub mod inspection;
pub mod iostat;
pub mod jobs;
pub mod metrics;
pub mod pools;
pub mod properties;
#[cfg(test)]
pub mod samples;
pub mod space_map;
pub mod status;
pub mod streams;
mod table;
#[cfg(test)]
mod tests;
pub mod vdevs;

use clap::Args;
use serde_json::{Map, Value as Json, json};

pub use self::table::{Table, printable};
pub use super::column::Column;
use super::program::is_openzfs;
use super::properties::{Catalogue, number};
use crate::pool::api::Value;
use crate::units::format_size;

#[derive(Args, Clone, Copy, Default)]
pub struct Style {
    /// No headings, and tabs between the columns
    #[arg(short = 'H')]
    pub scripted: bool,
    /// Exact numbers
    #[arg(short = 'p')]
    pub exact: bool,
    /// JSON
    #[arg(short, long)]
    pub json: bool,
    /// In JSON, numbers as numbers rather than strings
    #[arg(long, requires = "json")]
    pub json_int: bool,
    /// Where zublk's output differs from OpenZFS's, as OpenZFS's.
    #[arg(skip = is_openzfs())]
    pub openzfs: bool,
}

/// OpenZFS shows these without a unit when they are zero.
const BARE_ZEROS: &str = "written freeing leaked bcloneused bclonesaved dedup_table_size size free \
    allocated asize psize special_small_blocks read_bytes write_bytes";

impl Style {
    /// The default for the name that the program was called by.
    pub fn here() -> Self {
        Self { openzfs: is_openzfs(), ..Self::default() }
    }

    fn property(self, name: &str, value: &Value) -> String {
        let is_bare = || BARE_ZEROS.split(' ').any(|it| name.split(['@', '#']).next() == Some(it));
        match *value {
            Value::Bytes(0) if self.openzfs && is_bare() => "0".into(),
            Value::Time(time) if name == "snapshots_changed" && !self.exact => {
                calendar::to_the_second(time)
            }
            _ => self.value(value),
        }
    }

    fn column(self, catalogue: &Catalogue, name: &str) -> Column {
        catalogue.column(name).at_least(if self.openzfs {
            catalogue.openzfs_width(name)
        } else {
            0
        })
    }

    /// Text for human readers, which is left out of scripted output.
    pub fn note(self, text: &str) -> &str {
        if self.scripted { "" } else { text }
    }

    fn bytes(self, bytes: u64) -> String {
        if self.exact { bytes.to_string() } else { format_size(bytes) }
    }

    fn count(self, count: u64) -> String {
        self.bytes(count).trim_end_matches('B').into()
    }

    fn value(self, value: &Value) -> String {
        let hundredths = |ratio: u64| format!("{}.{:02}", ratio / 100, ratio % 100);
        match *value {
            Value::Absent => "-".into(),
            Value::Text(ref text) => text.clone(),
            Value::Number(number) => number.to_string(),
            Value::Limit(0) if !self.exact => "none".into(),
            Value::Bytes(bytes) | Value::Limit(bytes) => self.bytes(bytes),
            Value::Percent(number) | Value::Time(number) if self.exact => number.to_string(),
            Value::Percent(percent) => format!("{percent}%"),
            Value::Ratio(ratio) if self.exact => hundredths(ratio),
            Value::Ratio(ratio) => hundredths(ratio) + "x",
            Value::Time(time) => calendar::to_the_minute(time),
        }
    }

    fn json_value(self, value: &Value) -> Json {
        match (value, number(value)) {
            (Value::Ratio(_), _) if self.json_int => {
                Self { exact: true, ..self }.value(value).into()
            }
            (_, Some(number)) if self.json_int => number.into(),
            _ => self.value(value).into(),
        }
    }

    pub fn json_number(self, number: u64) -> Json {
        self.json_value(&Value::Number(number))
    }

    fn json_bytes(self, bytes: u64) -> Json {
        self.json_value(&Value::Bytes(bytes))
    }
}

fn object(members: impl IntoIterator<Item = (String, Json)>) -> Json {
    Json::Object(Map::from_iter(members))
}

/// OpenZFS's envelope, on one line.
pub fn document(
    command: &str,
    key: &str,
    members: impl IntoIterator<Item = (String, Json)>,
) -> String {
    let version = json!({ "command": command, "vers_major": 0, "vers_minor": 1 });
    format!("{}\n", json!({ "output_version": version, key: object(members) }))
}

/// `part` as a percentage of `whole`, rounded down. Zero if `whole` is zero.
fn percent(part: u64, whole: u64) -> u64 {
    hundredths_of_percent(part, whole) / 100
}

fn hundredths_of_percent(part: u64, whole: u64) -> u64 {
    (u128::from(part.min(whole)) * 10_000).checked_div(whole.into()).unwrap_or(0) as u64
}

/// `  name: text`, with further lines indented by a tab.
fn section(name: &str, width: usize, lines: &[impl AsRef<str>]) -> String {
    let lines: Vec<_> =
        lines.iter().flat_map(|text| text.as_ref().lines()).map(printable).collect();
    if lines.is_empty() {
        String::new()
    } else {
        format!("{name:>width$}: {}\n", lines.join("\n\t"))
    }
}
