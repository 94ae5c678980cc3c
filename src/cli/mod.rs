//! Arguments and rendering.
//!
//! Each command's arguments are a struct whose `run` asks the engine or a
//! server. `render` turns the answers into text, and does no I/O.

mod arguments;
mod column;
mod inspect;
mod key_input;
mod outcome;
mod phrases;
mod pool;
mod program;
mod properties;
mod render;
mod service;
mod session;
#[cfg(test)]
mod tests;
mod usage;
mod version;
mod volume;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::arguments::examples;
use self::outcome::Outcome;

/// ZFS pools in user space, with volumes served as ublk block devices and over NBD
#[derive(Parser)]
#[command(name = "zublk", version, args_override_self = true, max_term_width = 100)]
#[command(after_help = examples(&[
    "zublk pool create -o ashift=12 tank mirror /dev/sdb /dev/sdc",
    "zublk vol create -s -V 100G tank/vm",
    "zublk pool status tank",
]))]
struct Cli {
    #[command(subcommand)]
    group: Group,
}

#[derive(Subcommand)]
enum Group {
    #[command(subcommand)]
    Pool(pool::Verb),
    #[command(subcommand, name = "vol", alias = "volume")]
    Volume(volume::Verb),
    #[command(subcommand)]
    Inspect(inspect::Verb),
    Serve(service::Serve),
    Metrics(service::Metrics),
    #[command(subcommand)]
    Device(service::Device),
    Completions(service::Completions),
    #[command(subcommand, hide = true)]
    Helper(service::Helper),
}

impl Group {
    fn run(self) -> Outcome {
        match self {
            Self::Pool(verb) => verb.run(),
            Self::Volume(verb) => verb.run(),
            Self::Inspect(verb) => verb.run(),
            Self::Serve(command) => command.run(),
            Self::Metrics(command) => command.run(),
            Self::Device(verb) => verb.run(),
            Self::Completions(command) => command.run(),
            Self::Helper(verb) => verb.run(),
        }
    }
}

/// Runs the `zublk` command. The status is 0, 1 for a failure or 2 for wrong usage.
///
/// A program that is named `zfs` or `zpool` answers as OpenZFS's does.
pub fn main() -> ExitCode {
    let arguments = program::adopt(std::env::args_os().collect());
    let group = match Cli::try_parse_from(&arguments) {
        Ok(cli) => cli.group,
        Err(error) => {
            let first = arguments.get(1).and_then(|word| word.to_str());
            return usage::report(&error, first.unwrap_or_default()).into();
        }
    };
    // The server sets up its own logging, for the journal.
    if !matches!(group, Group::Serve(_)) {
        env_logger::init_from_env(env_logger::Env::new().filter_or("ZUBLK_LOG", "error"));
    }
    group.run().map_or_else(|failure| failure.report().into(), |()| ExitCode::SUCCESS)
}
