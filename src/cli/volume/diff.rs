//! `vol diff`.

use clap::Args;

use super::send::whole_name;
use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, offer, print, usage};
use crate::cli::render::Style;
use crate::cli::render::streams::Changes;
use crate::cli::session::{Session, pool_of, unexpected_reply};
use crate::error::Context;
use crate::pool::api::{ChangedRange, Command, Reply};

/// List the byte ranges that have changed since a snapshot or bookmark, without reading any data
#[derive(Args)]
#[command(after_help = examples(&["zublk vol diff tank/vm@monday", "zublk vol diff -Hp @monday tank/vm@friday"]))]
pub struct Diff {
    #[command(flatten)]
    style: Style,
    /// The snapshot or bookmark. With TO, the part from the @ or # on is enough
    from: String,
    /// A later snapshot, or the volume as it is now [default: the volume of FROM]
    to: Option<String>,
}

impl Diff {
    pub fn run(self) -> Outcome {
        let (from, to) = match (self.from.split_once(['@', '#']), &self.to) {
            (None, _) => usage!("'{}' is neither a snapshot nor a bookmark", self.from),
            (Some(("", _)), None) => usage!("name the volume too, as in tank/vm{}", self.from),
            (Some((volume, _)), None) => (self.from.clone(), volume.into()),
            (_, Some(to)) if to.starts_with('@') => (self.from.clone(), whole_name(to, &self.from)),
            (_, Some(to)) => (whole_name(&self.from, to), to.clone()),
        };
        let place = || format!("cannot compare '{from}' with '{to}'");
        let session = Session::open(pool_of(&to)).at(place)?;
        let (mut changes, mut text) = Changes::begin(self.style, &from, &to);
        // The last range may go on in the next reply.
        let (mut cursor, mut last) = (None, None::<ChangedRange>);
        loop {
            let command = Command::Diff { from: from.clone(), to: to.clone(), cursor };
            let Reply::Changes { ranges, next } = session.execute(command).at(place)? else {
                return Err(unexpected_reply().into());
            };
            for range in ranges {
                if !last.as_mut().is_some_and(|last| last.absorb(range)) {
                    text.extend(last.replace(range).map(|done| changes.range(done)));
                }
            }
            cursor = next;
            if cursor.is_none() {
                text.extend(last.map(|done| changes.range(done)));
                return print(&(text + changes.end()));
            }
            if !offer(&std::mem::take(&mut text))? {
                return Ok(());
            }
        }
    }
}
