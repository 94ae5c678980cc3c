//! What `send`, `receive` and `diff` print. Programs match the lines of the first two.

use std::time::Duration;

use serde_json::json;

use super::{Style, calendar, printable};
use crate::format::nvlist::Value;
use crate::format::stream::Token;
use crate::pool::api::{ChangedRange, SendStep};
use crate::units::format_size;

/// In a stream of many snapshots, an earlier one of the same dataset goes by its own name alone.
pub fn plan(steps: &[SendStep], has_many: bool, is_parsable: bool) -> String {
    let mut text = String::new();
    for SendStep { from, to, bytes } in steps {
        let dataset = &to[..to.find('@').map_or(to.len(), |at| at + 1)];
        let own = from.as_ref().and_then(|from| from.strip_prefix(dataset)).filter(|_| has_many);
        let size = format!("estimated size is {}", format_size(*bytes));
        text += &match (own.or(from.as_deref()), is_parsable) {
            (Some(from), true) => format!("incremental\t{from}\t{to}\t{bytes}\n"),
            (None, true) => format!("full\t{to}\t{bytes}\n"),
            (Some(from), false) if own.is_some() => format!("send from @{from} to {to} {size}\n"),
            (Some(from), false) => format!("send from {from} to {to} {size}\n"),
            (None, false) => format!("full send of {to} {size}\n"),
        };
    }
    let total = steps.iter().fold(0u64, |sum, step| sum.saturating_add(step.bytes));
    match is_parsable {
        true => format!("{text}size\t{total}\n"),
        false => format!("{text}total estimated size is {}\n", format_size(total)),
    }
}

pub fn token(token: &Token) -> String {
    let mut text = String::from("resume token contents:\nnvlist version: 0\n");
    for (name, value) in token.to_list().iter() {
        let value = match value {
            Value::U64(number) => format!("{number:#x}"),
            Value::String(text) => printable(text),
            _ => "1".into(),
        };
        text += &format!("\t{name} = {value}\n");
    }
    text
}

pub fn sent(time: u64, bytes: u64, name: &str, is_parsable: bool) -> String {
    let date = calendar::sortable(time);
    let time = date.rsplit('.').next().unwrap_or(&date);
    match is_parsable {
        true => format!("{time}\t{bytes}\t{name}"),
        false => format!("{time}   {:>5}   {name}", format_size(bytes)),
    }
}

pub fn receiving(name: &str, into: &str, is_incremental: bool, is_dry_run: bool) -> String {
    let verb = if is_dry_run { "would receive" } else { "receiving" };
    let kind = if is_incremental { "incremental" } else { "full" };
    format!("{verb} {kind} stream of {} into {into}\n", printable(name))
}

pub fn received(bytes: u64, time: Duration) -> String {
    let seconds = time.as_secs_f64().max(1e-9);
    let (size, rate) = (format_size(bytes), format_size((bytes as f64 / seconds) as u64));
    format!("received {size} stream in {seconds:.2} seconds ({rate}/sec)\n")
}

/// Prints ranges as they come, since a volume can have millions.
pub struct Changes {
    style: Style,
    count: u64,
}

impl Changes {
    /// Also gives what goes before the first range.
    pub fn begin(style: Style, from: &str, to: &str) -> (Self, String) {
        let version = json!({ "command": "zfs diff", "vers_major": 0, "vers_minor": 1 });
        let (from, to) = (json!(from), json!(to));
        let head = match style.json {
            true => format!(r#"{{"output_version":{version},"from":{from},"to":{to},"changes":["#),
            false => style.note(&Self::aligned(style, "OFFSET", "LENGTH", "TYPE")).into(),
        };
        (Self { style, count: 0 }, head)
    }

    fn aligned(style: Style, offset: &str, length: &str, kind: &str) -> String {
        let width = if style.exact { 15 } else { 6 };
        format!("{offset:>width$}  {length:>width$}  {kind}\n")
    }

    pub fn range(&mut self, ChangedRange { offset, length, is_hole }: ChangedRange) -> String {
        let (style, kind) = (self.style, if is_hole { "hole" } else { "data" });
        self.count += 1;
        if style.json {
            let (offset, length) = (style.json_number(offset), style.json_number(length));
            let comma = if self.count > 1 { "," } else { "" };
            return format!(
                "{comma}{}",
                json!({ "offset": offset, "length": length, "type": kind })
            );
        }
        let (offset, length) = (style.bytes(offset), style.bytes(length));
        match style.scripted {
            true => format!("{offset}\t{length}\t{kind}\n"),
            false => Self::aligned(style, &offset, &length, kind),
        }
    }

    pub fn end(self) -> &'static str {
        if self.style.json { "]}\n" } else { "" }
    }
}
