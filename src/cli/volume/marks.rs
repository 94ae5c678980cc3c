//! Holds and bookmarks.

use clap::Args;

use super::change::{affect, change, check_same_pool};
use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, for_each, print, usage};
use crate::cli::render::{self, Style};
use crate::cli::session::{Session, pool_of, unexpected_reply};
use crate::error::Context;
use crate::pool::api::{Command, DatasetCommand, Reply};

#[derive(Args)]
struct Snapshots {
    /// Those of the same name below them too
    #[arg(short)]
    recursive: bool,
    /// The snapshots
    #[arg(value_name = "SNAPSHOT", required = true)]
    names: Vec<String>,
}

/// Keep snapshots from being destroyed until they are released
#[derive(Args)]
#[command(after_help = examples(&["zublk vol hold backup tank/vm@monday"]))]
pub struct Hold {
    /// A name for this hold. A snapshot can have several
    tag: String,
    #[command(flatten)]
    snapshots: Snapshots,
}

impl Hold {
    pub fn run(self) -> Outcome {
        let Self { tag, snapshots: Snapshots { recursive, names } } = self;
        if tag.starts_with('.') {
            usage!("tag may not start with '.'; OpenZFS keeps those for itself");
        }
        for_each(&names, |name| {
            let (tag, snapshot) = (tag.clone(), name.clone());
            change("hold snapshot", name, DatasetCommand::Hold { tag, snapshot, recursive })
        })
    }
}

/// Remove a hold from snapshots. One that 'destroy -d' has marked goes with its last hold
#[derive(Args)]
#[command(after_help = examples(&["zublk vol release backup tank/vm@monday"]))]
pub struct Release {
    /// The hold's name
    tag: String,
    #[command(flatten)]
    snapshots: Snapshots,
}

impl Release {
    pub fn run(self) -> Outcome {
        let Self { tag, snapshots: Snapshots { recursive, names } } = self;
        for_each(&names, |name| {
            let (tag, snapshot) = (tag.clone(), name.clone());
            let command = DatasetCommand::Release { tag, snapshot, recursive };
            affect("release hold from snapshot", name, command).map(drop)
        })
    }
}

/// List the holds on snapshots
#[derive(Args)]
#[command(after_help = examples(&["zublk vol holds -r tank@monday"]))]
pub struct Holds {
    #[command(flatten)]
    style: Style,
    #[command(flatten)]
    snapshots: Snapshots,
}

impl Holds {
    pub fn run(self) -> Outcome {
        let (Snapshots { recursive, names }, mut all) = (self.snapshots, Vec::new());
        let outcome = for_each(&names, |name| {
            let command = Command::Holds { snapshot: name.clone(), recursive };
            let ask = |session: Session| match session.execute(command)? {
                Reply::Holds(holds) => Ok(holds),
                _ => Err(unexpected_reply()),
            };
            let holds = Session::open(pool_of(name)).and_then(ask);
            all.extend(holds.at(|| format!("cannot open '{name}'"))?);
            Ok(())
        });
        print(&render::datasets::holds(&all, self.style))?;
        outcome
    }
}

/// Mark a snapshot's point in time. A bookmark keeps no data, and outlives the snapshot
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk vol bookmark tank/vm@monday tank/vm#monday",
    "zublk vol bookmark tank/vm#monday tank/vm#sent",
]))]
pub struct Bookmark {
    /// A snapshot or another bookmark
    source: String,
    /// DATASET#NAME. In one of the two names, the part from the @ or # on is enough
    name: String,
}

impl Bookmark {
    pub fn run(self) -> Outcome {
        let Self { mut source, mut name } = self;
        let Some(source_end) = source.find(['@', '#']) else {
            usage!("invalid source name '{source}': must contain a '@' or '#'");
        };
        match (source_end, name.find('#')) {
            (_, None) => usage!("invalid bookmark name '{name}': must contain a '#'"),
            (0, Some(0)) => usage!("the source or the bookmark must be named with its dataset"),
            (0, Some(end)) => source.insert_str(0, &name[..end]),
            (end, Some(0)) => name.insert_str(0, &source[..end]),
            _ => check_same_pool(&source, &name)?,
        }
        change("create bookmark", &name, DatasetCommand::Bookmark { source, name: name.clone() })
    }
}
