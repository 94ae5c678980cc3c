//! Changing datasets.

use clap::Args;

use crate::cli::arguments::{examples, setting};
use crate::cli::key_input;
use crate::cli::outcome::{Outcome, fail, for_each, print, remark, usage};
use crate::cli::program::is_openzfs;
use crate::cli::properties::DATASET;
use crate::cli::render::datasets::{creation, destruction};
use crate::cli::session::{Session, change_dataset, pool_of, unexpected_reply};
use crate::error::Context;
use crate::pool::api::{Command, DatasetCommand, Reply, Settings};
use crate::units::parse_size;

pub(super) fn change(action: &str, name: &str, command: DatasetCommand) -> Outcome {
    change_dataset(action, name, Command::Dataset(command))
}

/// Gives the names that a command affects, and the bytes that it frees.
pub(super) fn affect(
    action: &str,
    name: &str,
    command: DatasetCommand,
) -> Outcome<(Vec<String>, u64)> {
    let ask = |session: Session| match session.execute(Command::Dataset(command))? {
        Reply::Affected { names, reclaimed } => Ok((names, reclaimed)),
        _ => Err(unexpected_reply()),
    };
    Ok(Session::open(pool_of(name)).and_then(ask).at(|| format!("cannot {action} '{name}'"))?)
}

pub(super) fn check_same_pool(one: &str, other: &str) -> Outcome {
    if pool_of(one) != pool_of(other) {
        fail!("'{one}' and '{other}' must be in the same pool");
    }
    Ok(())
}

#[derive(Args)]
pub(super) struct Properties {
    /// Set a property (repeatable)
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,
}

impl Properties {
    pub(super) fn in_full(self) -> Settings {
        DATASET.settings(self.settings)
    }
}

/// Make a volume, or without -V a file system that groups volumes and passes on properties
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk vol create -s -V 100G tank/vm",
    "zublk vol create -p -V 20G -b 64K -o compression=zstd tank/guests/web",
]))]
pub struct Create {
    /// The volume's size, such as 10G or 1.5T
    #[arg(short = 'V', value_name = "SIZE", value_parser = parse_size, allow_hyphen_values = true)]
    volume_size: Option<u64>,
    /// Thin: reserve no space, so that writes can fail when the pool is full
    #[arg(short, requires = "volume_size")]
    sparse: bool,
    /// The block size, from 512 to 1M [default: 16K]
    #[arg(short, value_name = "SIZE", value_parser = parse_size, requires = "volume_size")]
    block_size: Option<u64>,
    /// Make missing parents
    #[arg(short)]
    parents: bool,
    /// Only check the name and the properties
    #[arg(short = 'n')]
    dry_run: bool,
    /// Say what is made, with the size and the reservation as they are rounded
    #[arg(short)]
    verbose: bool,
    /// As -v, for scripts
    #[arg(short = 'P')]
    exact: bool,
    /// Ignored, for compatibility with zfs: zublk never mounts anything
    #[arg(short = 'u')]
    _no_mount: bool,
    #[command(flatten)]
    properties: Properties,
    /// POOL/NAME
    name: String,
}

/// It comes before any error, so programs that match the whole of standard error match it too.
fn warn_of_small_blocks(properties: &Settings) {
    let size = properties.iter().find(|(name, _)| name == "volblocksize");
    if let Some(Ok(size @ (512 | 1024 | 2048 | 4096 | 8192))) = size.map(|(_, it)| parse_size(it)) {
        remark(format_args!(
            "Warning: volblocksize ({size}) is less than the default minimum block size (16384).\n\
             To reduce wasted space a volblocksize of 16384 is recommended."
        ));
    }
}

impl Create {
    pub fn run(self) -> Outcome {
        let Self { volume_size, sparse, parents, name, .. } = self;
        if is_openzfs() && !parents && !name.contains('/') {
            fail!("cannot create '{name}': missing dataset name");
        }
        let mut properties = self.properties.in_full();
        if let Some(size) = self.block_size {
            if properties.iter().any(|(name, _)| name == "volblocksize") {
                usage!("the block size is given twice, by -b and by -o volblocksize");
            }
            properties.push(("volblocksize".into(), size.to_string()));
        }
        if is_openzfs() {
            warn_of_small_blocks(&properties);
        }
        // Nobody should be asked for a key that is then refused.
        let has_key = properties.iter().any(|(name, _)| name == "keyformat");
        if self.dry_run || self.verbose || self.exact || has_key {
            let (name, properties) = (&name, properties.clone());
            let command =
                Command::PreviewCreate { name: name.clone(), volume_size, sparse, properties };
            let ask = |session: Session| match session.execute(command)? {
                Reply::Properties(properties) => Ok(properties),
                _ => Err(unexpected_reply()),
            };
            let set = Session::open(pool_of(name))
                .and_then(ask)
                .at(|| format!("cannot create '{name}'"))?;
            if self.verbose && parents && !self.exact {
                let would = if self.dry_run { "would " } else { "" };
                print(&format!("{would}create ancestors of {name}\n"))?;
            }
            if self.verbose || self.exact {
                print(&creation(name, &set, self.dry_run, self.exact))?;
            }
        }
        if self.dry_run {
            return Ok(());
        }
        let key =
            key_input::new_key(&name, &properties).at(|| format!("cannot create '{name}'"))?;
        let command = match (name.clone(), key) {
            (name, Some(key)) => DatasetCommand::CreateWithKey {
                name,
                volume_size,
                sparse,
                parents,
                properties,
                key,
            },
            (name, None) => {
                DatasetCommand::Create { name, volume_size, sparse, parents, properties }
            }
        };
        change("create", &name, command)
    }
}

/// Destroy a volume, snapshot, bookmark or file system. Its space comes back in the background
#[derive(Args)]
#[command(after_help = examples(&["zublk vol destroy tank/vm@monday", "zublk vol destroy -nvr tank/vm"]))]
pub struct Destroy {
    /// Its children and snapshots too; for a snapshot, those of the same name below it
    #[arg(short)]
    recursive: bool,
    /// As -r, and every clone of them
    #[arg(short = 'R')]
    dependents: bool,
    /// If a snapshot has holds or clones, destroy it once the last of them is gone
    #[arg(short = 'd')]
    deferred: bool,
    /// Only say what would be destroyed
    #[arg(short = 'n')]
    dry_run: bool,
    /// Say what is destroyed
    #[arg(short)]
    verbose: bool,
    /// As -v, for scripts
    #[arg(short = 'p')]
    exact: bool,
    /// Ignored, for compatibility with zfs: the command still fails if a volume is in use
    #[arg(short = 'f')]
    _force: bool,
    /// What to destroy
    name: String,
}

impl Destroy {
    pub fn run(self) -> Outcome {
        let Self { dependents, dry_run, exact, name, .. } = self;
        let recursive = self.recursive || dependents;
        if name.contains('#') {
            if recursive || dry_run || self.deferred {
                usage!("-r, -R, -n and -d do not apply to a bookmark");
            }
            return change(
                "destroy",
                &name,
                DatasetCommand::DestroyBookmark { name: name.clone() },
            );
        }
        let command = match (self.deferred, name.clone()) {
            (true, name) => {
                DatasetCommand::DestroyDeferred { name, recursive, dependents, dry_run }
            }
            (false, name) => DatasetCommand::Destroy { name, recursive, dependents, dry_run },
        };
        let (names, reclaimed) = affect("destroy", &name, command)?;
        if self.verbose || exact || (dry_run && !is_openzfs()) {
            let reclaimed = (name.contains('@') || !is_openzfs()).then_some(reclaimed);
            print(&destruction(&names, reclaimed, dry_run, exact))?;
        }
        Ok(())
    }
}

/// Set properties
#[derive(Args)]
#[command(override_usage = "zublk vol set [OPTIONS] <PROPERTY=VALUE>... <NAME>...")]
#[command(after_help = examples(&["zublk vol set volsize=200G compression=zstd tank/vm"]))]
pub struct Set {
    /// Ignored, for compatibility with zfs: zublk never mounts anything
    #[arg(short = 'u')]
    _no_mount: bool,
    /// What to set, then the datasets to set it on
    #[arg(value_name = "PROPERTY=VALUE|NAME", required = true)]
    operands: Vec<String>,
}

impl Set {
    pub fn run(self) -> Outcome {
        let properties: Settings =
            self.operands.iter().map_while(|word| setting(word).ok()).collect();
        let names = &self.operands[properties.len()..];
        if properties.is_empty() || names.is_empty() || names.iter().any(|name| name.contains('='))
        {
            usage!("give each PROPERTY=VALUE first, and then the datasets' names");
        }
        let properties = DATASET.settings(properties);
        for_each(names, |name| {
            let command = match (is_openzfs(), name.clone(), properties.clone()) {
                (true, name, properties) => Command::SetAtOnce { name, properties },
                (false, name, properties) => {
                    Command::Dataset(DatasetCommand::Set { name, properties })
                }
            };
            change_dataset("set properties of", name, command)
        })
    }
}

/// Unset a property, so that it comes from the parent or its default
#[derive(Args)]
#[command(after_help = examples(&["zublk vol inherit -r compression tank/guests"]))]
pub struct Inherit {
    /// In everything below as well
    #[arg(short)]
    recursive: bool,
    /// Go back to the value that was received, if there is one
    #[arg(short = 'S')]
    received: bool,
    /// The property to unset
    property: String,
    /// The datasets to unset it on
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

impl Inherit {
    pub fn run(self) -> Outcome {
        for_each(&self.names, |name| {
            let property = DATASET.full_name(&self.property);
            let action = format!("inherit {property} in");
            let recursive = self.recursive;
            let command = match (self.received, name.clone()) {
                (true, name) => DatasetCommand::Revert { name, property, recursive },
                (false, name) => DatasetCommand::Inherit { name, property, recursive },
            };
            change(&action, name, command)
        })
    }
}

/// Take snapshots atomically, including every write that has been acknowledged
#[derive(Args)]
#[command(after_help = examples(&["zublk vol snapshot tank/vm@monday", "zublk vol snapshot -r tank@backup"]))]
pub struct Snapshot {
    /// Of everything below as well
    #[arg(short)]
    recursive: bool,
    #[command(flatten)]
    properties: Properties,
    /// The snapshots to take, all in one pool
    #[arg(value_name = "DATASET@NAME", required = true)]
    names: Vec<String>,
}

impl Snapshot {
    pub fn run(self) -> Outcome {
        let Self { recursive, properties, names } = self;
        let first = names[0].clone();
        for name in &names {
            if !name.contains('@') {
                usage!("'{name}' is not a snapshot's name; write it like '{name}@monday'");
            }
            check_same_pool(&first, name)?;
        }
        let properties = properties.in_full();
        change(
            "create the snapshot",
            &first,
            DatasetCommand::Snapshot { names, recursive, properties },
        )
    }
}

/// Make a volume that starts as a snapshot and shares its space
#[derive(Args)]
#[command(after_help = examples(&["zublk vol clone tank/base@gold tank/vm2"]))]
pub struct Clone {
    /// Make missing parents
    #[arg(short)]
    parents: bool,
    #[command(flatten)]
    properties: Properties,
    /// The snapshot to start from
    snapshot: String,
    /// The new volume, in the same pool
    name: String,
}

impl Clone {
    pub fn run(self) -> Outcome {
        let Self { parents, properties, snapshot, name } = self;
        check_same_pool(&snapshot, &name)?;
        let properties = properties.in_full();
        let command = DatasetCommand::Clone { snapshot, name: name.clone(), parents, properties };
        change("create the clone", &name, command)
    }
}

/// Take a volume back to a snapshot, and lose what was written since
#[derive(Args)]
#[command(after_help = examples(&["zublk vol rollback -r tank/vm@monday"]))]
pub struct Rollback {
    /// Destroy later snapshots
    #[arg(short)]
    recursive: bool,
    /// Destroy later snapshots and their clones
    #[arg(short = 'R')]
    dependents: bool,
    /// Ignored, for compatibility with zfs: the command still fails if a volume is in use
    #[arg(short = 'f')]
    _force: bool,
    /// The snapshot to go back to
    snapshot: String,
}

impl Rollback {
    pub fn run(self) -> Outcome {
        let Self { dependents, snapshot, .. } = self;
        let recursive = self.recursive || dependents;
        let command = DatasetCommand::Rollback {
            snapshot: snapshot.clone(),
            recursive,
            dependents,
            dry_run: false,
        };
        affect("roll back to", &snapshot, command).map(drop)
    }
}

/// Make a clone the owner of its origin's snapshots, so that the origin can be destroyed
#[derive(Args)]
#[command(after_help = examples(&["zublk vol promote tank/vm2"]))]
pub struct Promote {
    /// The clone to promote
    clone: String,
}

impl Promote {
    pub fn run(self) -> Outcome {
        change("promote", &self.clone, DatasetCommand::Promote { name: self.clone.clone() })
    }
}

/// Rename a volume, snapshot or file system
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk vol rename -p tank/vm tank/guests/web",
    "zublk vol rename -r tank@today @yesterday",
]))]
pub struct Rename {
    /// Make missing parents
    #[arg(short, conflicts_with = "recursive")]
    parents: bool,
    /// For a snapshot, those of the same name below it too
    #[arg(short)]
    recursive: bool,
    /// Ignored, as is -u, for compatibility with zfs: zublk never mounts anything
    #[arg(short = 'f', short_alias = 'u')]
    _force: bool,
    /// The present name
    from: String,
    /// The new name. For a snapshot, the part from the @ on is enough
    to: String,
}

impl Rename {
    pub fn run(self) -> Outcome {
        let Self { parents, recursive, from, to, .. } = self;
        let to = match from.split_once('@') {
            Some((dataset, _)) if to.starts_with('@') => format!("{dataset}{to}"),
            Some((dataset, _)) if !to.contains(['@', '/']) => format!("{dataset}@{to}"),
            _ => to,
        };
        check_same_pool(&from, &to)?;
        change(
            "rename",
            &from,
            DatasetCommand::Rename { from: from.clone(), to, parents, recursive },
        )
    }
}

/// Rewrite volumes' blocks over the current vdevs and classes. Snapshots keep the old blocks
#[derive(Args)]
#[command(after_help = examples(&["zublk vol rewrite tank/vm"]))]
pub struct Rewrite {
    /// The volumes to rewrite
    #[arg(value_name = "VOLUME", required = true)]
    volumes: Vec<String>,
}

impl Rewrite {
    pub fn run(self) -> Outcome {
        for_each(&self.volumes, |name| {
            change_dataset("rewrite", name, Command::Rewrite { volume: name.clone() })
        })
    }
}
