//! `zublk pool`: zpool's verbs.

mod events;
mod identity;
mod jobs;
mod layout;
mod lifecycle;
mod members;
mod passes;
mod progress;
mod query;
mod upgrade;

use clap::Subcommand;

use super::arguments::examples;
use super::outcome::Outcome;
use super::version::Version;

/// Make, import and look after pools, with zpool's verbs and flags
#[derive(Subcommand)]
#[command(after_help = examples(&[
    "zublk pool create tank mirror /dev/sdb /dev/sdc",
    "zublk pool status tank",
]))]
pub enum Verb {
    Create(lifecycle::Create),
    Import(lifecycle::Import),
    Export(lifecycle::Export),
    Reload(lifecycle::Reload),
    Destroy(lifecycle::Destroy),
    List(query::List),
    Status(query::Status),
    Iostat(query::Iostat),
    History(query::History),
    Get(query::Get),
    Set(lifecycle::Set),
    Add(members::Add),
    Remove(jobs::Remove),
    Attach(members::Attach),
    Detach(members::Detach),
    Replace(members::Replace),
    Online(members::Online),
    Offline(members::Offline),
    Clear(members::Clear),
    Scrub(jobs::Scrub),
    Trim(passes::Trim),
    Checkpoint(jobs::Checkpoint),
    Sync(jobs::Sync),
    Wait(jobs::Wait),
    Initialize(passes::Initialize),
    Resilver(jobs::Resilver),
    Reopen(members::Reopen),
    Events(events::Events),
    Reguid(identity::Reguid),
    Split(identity::Split),
    Labelclear(identity::Labelclear),
    Upgrade(upgrade::Upgrade),
    /// Show the version of OpenZFS that zublk follows, and its own
    #[command(after_help = examples(&["zublk pool version"]))]
    Version(Version),
}

impl Verb {
    pub fn run(self) -> Outcome {
        match self {
            Self::Create(command) => command.run(),
            Self::Import(command) => command.run(),
            Self::Export(command) => command.run(),
            Self::Reload(command) => command.run(),
            Self::Destroy(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Iostat(command) => command.run(),
            Self::History(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Add(command) => command.run(),
            Self::Remove(command) => command.run(),
            Self::Attach(command) => command.run(),
            Self::Detach(command) => command.run(),
            Self::Replace(command) => command.run(),
            Self::Online(command) => command.run(),
            Self::Offline(command) => command.run(),
            Self::Clear(command) => command.run(),
            Self::Scrub(command) => command.run(),
            Self::Trim(command) => command.run(),
            Self::Checkpoint(command) => command.run(),
            Self::Sync(command) => command.run(),
            Self::Wait(command) => command.run(),
            Self::Initialize(command) => command.run(),
            Self::Resilver(command) => command.run(),
            Self::Reopen(command) => command.run(),
            Self::Events(command) => command.run(),
            Self::Reguid(command) => command.run(),
            Self::Split(command) => command.run(),
            Self::Labelclear(command) => command.run(),
            Self::Upgrade(command) => command.run(),
            Self::Version(command) => command.run("zpool version"),
        }
    }
}
