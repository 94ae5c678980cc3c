//! `zublk vol`: zfs's verbs, for volumes.

mod change;
mod marks;
mod query;
mod selection;

use clap::Subcommand;

use super::arguments::examples;
use super::outcome::Outcome;

/// Make and look after volumes, snapshots and clones, with zfs's verbs and flags
#[derive(Subcommand)]
#[command(after_help = examples(&[
    "zublk vol create -s -V 100G tank/vm",
    "zublk vol snapshot tank/vm@monday",
]))]
pub enum Verb {
    Create(change::Create),
    Destroy(change::Destroy),
    List(query::List),
    Get(query::Get),
    Set(change::Set),
    Inherit(change::Inherit),
    #[command(alias = "snap")]
    Snapshot(change::Snapshot),
    Clone(change::Clone),
    Rollback(change::Rollback),
    Promote(change::Promote),
    Rename(change::Rename),
    Hold(marks::Hold),
    Holds(marks::Holds),
    Release(marks::Release),
    Bookmark(marks::Bookmark),
    Rewrite(change::Rewrite),
}

impl Verb {
    pub fn run(self) -> Outcome {
        match self {
            Self::Create(command) => command.run(),
            Self::Destroy(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Inherit(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Clone(command) => command.run(),
            Self::Rollback(command) => command.run(),
            Self::Promote(command) => command.run(),
            Self::Rename(command) => command.run(),
            Self::Hold(command) => command.run(),
            Self::Holds(command) => command.run(),
            Self::Release(command) => command.run(),
            Self::Bookmark(command) => command.run(),
            Self::Rewrite(command) => command.run(),
        }
    }
}
