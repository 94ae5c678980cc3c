//! `wait` and `upgrade`, which are for file systems. zublk changes nothing inside one.

use clap::Args;

use super::selection::{Selection, Snapshots};
use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, fail, for_each, print};
use crate::cli::properties::{Owner, number};
use crate::pool::api::DatasetInfo;

/// Of the format of a file system's contents.
const VERSION: u64 = 5;

/// Return at once: files wait to be deleted only in a mounted file system, and zublk mounts none
#[derive(Args)]
#[command(after_help = examples(&["zublk vol wait tank"]))]
pub struct Wait {
    /// The kind of work
    #[arg(short = 't', value_name = "ACTIVITY", value_delimiter = ',', value_parser = ["deleteq"])]
    _kinds: Vec<String>,
    /// A file system. For the space of destroyed volumes, there is 'zublk pool wait -t free'
    name: String,
}

impl Wait {
    pub fn run(self) -> Outcome {
        Selection::filesystems(false).fetch(&[self.name], Snapshots::Always, &["type"]).1
    }
}

/// List the file systems of an old version, which only OpenZFS can upgrade. Volumes have no version
#[derive(Args)]
#[command(after_help = examples(&["zublk vol upgrade", "zublk vol upgrade -r tank"]))]
pub struct Upgrade {
    /// Fail unless every file system is of the newest version
    #[arg(short, conflicts_with_all = ["names", "verbose"])]
    all: bool,
    /// Those below them too
    #[arg(short)]
    recursive: bool,
    /// Show the newest version
    #[arg(short, conflicts_with_all = ["names", "recursive"])]
    verbose: bool,
    /// The version that is wanted
    #[arg(short = 'V', value_name = "VERSION", default_value_t = VERSION)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=VERSION))]
    wanted: u64,
    /// Fail unless these are of that version
    #[arg(value_name = "FILESYSTEM")]
    names: Vec<String>,
}

/// None if it cannot be read. The newest is reported as text.
fn version_of(filesystem: &DatasetInfo) -> Option<u64> {
    let value = filesystem.value("version");
    number(&value).or((value != crate::pool::api::Value::Absent).then_some(VERSION))
}

impl Upgrade {
    pub fn run(self) -> Outcome {
        let heading = format!("The newest version of a file system is {VERSION}.\n");
        if self.verbose {
            return print(&heading);
        }
        let selection = Selection::filesystems(self.recursive);
        let (all, outcome) = selection.fetch(&self.names, Snapshots::Always, &["version"]);
        let versions = all.iter().filter_map(|it| Some((&it.name, version_of(it)?)));
        let (current, others): (Vec<_>, Vec<_>) = versions.partition(|it| it.1 == self.wanted);
        if !self.all && self.names.is_empty() {
            let lines = others.iter().map(|(name, version)| format!("{version:>3}  {name}\n"));
            let list = match others.is_empty() {
                true => "No file system has another.\n".into(),
                false => format!("OpenZFS can upgrade these:\n\n{}", String::from_iter(lines)),
            };
            return print(&(heading + &list)).and(outcome);
        }
        let refused = for_each(&others, |(name, version)| {
            fail!("cannot upgrade '{name}': it has version {version}, which zublk cannot change")
        });
        print("0 filesystems upgraded\n")?;
        if !current.is_empty() {
            print(&format!("{} filesystems already at this version\n", current.len()))?;
        }
        refused.and(outcome)
    }
}
