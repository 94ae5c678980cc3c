//! Which datasets a listing covers, and in what order.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Args, FromArgMatches, ValueEnum};

use crate::cli::outcome::{Outcome, fail, for_each};
use crate::cli::program::is_openzfs;
use crate::cli::properties::{DATASET, Owner, kind_name, number};
use crate::cli::session::{gather, named_or_all, pool_of};
use crate::pool::api::{DatasetInfo, DatasetKind, Property, Query, Source, Value};
use crate::server::{devices_of, is_known};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    #[value(alias = "fs")]
    Filesystem,
    #[value(alias = "vol")]
    Volume,
    #[value(alias = "snap")]
    Snapshot,
    Bookmark,
    All,
}

#[derive(Args)]
pub struct Selection {
    /// Everything below them too
    #[arg(short)]
    recursive: bool,
    /// As -r, this many levels down at most
    #[arg(short)]
    depth: Option<usize>,
    /// Only these types
    #[arg(short = 't', value_name = "TYPE", value_delimiter = ',')]
    kinds: Vec<Kind>,
}

/// Whether snapshots show when no type is asked for. If they always do, so do bookmarks.
#[derive(Clone, Copy, PartialEq)]
pub enum Snapshots {
    Always,
    ByPoolProperty,
}

/// The volume whose device a word is the path of, or else the word.
fn dataset_named(word: &str) -> Outcome<String> {
    let is_path = word.starts_with('/') || word.starts_with("./");
    let device = std::fs::canonicalize(word).ok().filter(|_| is_path);
    let volume = device.and_then(|device| {
        let mut devices = named_or_all(&[]).into_iter().flat_map(|pool| devices_of(&pool));
        devices.find(|(_, path)| *path == device)
    });
    let linked = || ["/dev/zublk/", "/dev/zvol/"].iter().find_map(|root| word.strip_prefix(root));
    match (volume, linked().filter(|name| !pool_of(name).is_empty())) {
        (Some((name, _)), _) => Ok(name),
        (_, Some(name)) => Ok(name.into()),
        _ if is_path => fail!("cannot open '{word}': it is not the device of a volume"),
        _ if pool_of(word).is_empty() => fail!("cannot open '{word}': it names no pool"),
        _ => Ok(word.into()),
    }
}

/// Adds what only this machine knows.
fn complete(dataset: &mut DatasetInfo, altroot: Option<&str>, device: Option<&PathBuf>) {
    let mountpoint = dataset.properties.iter_mut().find(|it| it.name == "mountpoint");
    if let (Some(Property { value: Value::Text(path), .. }), Some(root)) = (mountpoint, altroot)
        && path.starts_with('/')
        && root != "/"
    {
        *path = format!("{}{}", root.trim_end_matches('/'), path.trim_end_matches('/'));
    }
    let device = device.map(|path| Value::Text(path.display().to_string()));
    dataset.properties.extend(device.map(|path| Property::new("device", path, Source::None)));
}

/// The few properties that zfs reports otherwise. `is_all` is for `get all`.
fn as_openzfs_has_it(dataset: &mut DatasetInfo, is_all: bool) {
    let kind = dataset.kind;
    dataset.properties.retain(|Property { name, value, .. }| match (&**name, kind) {
        ("clones", _) => *value != Value::Text(String::new()),
        ("special_small_blocks", DatasetKind::Volume) => !is_all,
        ("refcompressratio", DatasetKind::Bookmark) => false,
        _ => true,
    });
    let size = dataset.properties.iter_mut().find(|property| property.name == "volsize");
    size.into_iter().for_each(|size| size.source = Source::Local);
}

impl Selection {
    pub fn filesystems(recursive: bool) -> Self {
        Self { recursive, depth: None, kinds: vec![Kind::Filesystem] }
    }

    /// The datasets that `names` select, or with none, all there are, with at least the
    /// `properties`. The outcome says whether each name was found.
    pub fn fetch(
        &self,
        names: &[String],
        snapshots: Snapshots,
        properties: &[&str],
    ) -> (Vec<DatasetInfo>, Outcome) {
        let (words, mut names) = (names, Vec::new());
        let unknown = for_each(words, |word| dataset_named(word).map(|name| names.push(name)));
        let pools: BTreeSet<_> = names.iter().map(|name| pool_of(name).to_owned()).collect();
        // zfs does not tell a missing pool from a missing dataset.
        let is_missing = |name: &&String| is_openzfs() && !is_known(pool_of(name));
        let missing = for_each(names.iter().filter(is_missing), |name| self.check(name, None));
        let missing = missing.and(unknown);
        let pools = Vec::from_iter(pools.into_iter().filter(|pool| !is_missing(&pool)));
        if pools.is_empty() && missing.is_err() {
            return (Vec::new(), missing);
        }
        let (answers, mut outcome) = gather(&pools, |session| {
            let status = session.status()?;
            let is_listing = status.is_on("listsnapshots");
            let has_snapshots = snapshots == Snapshots::Always || is_listing;
            let query = Query {
                names: names.iter().filter(|name| pool_of(name) == status.name).cloned().collect(),
                depth: if names.is_empty() { self.depth } else { Some(self.reach()) },
                snapshots: self.admits(DatasetKind::Snapshot, has_snapshots),
                bookmarks: self.admits(DatasetKind::Bookmark, snapshots == Snapshots::Always),
                properties: properties.iter().map(|word| DATASET.full_name(word)).collect(),
            };
            let is_all = query.properties.iter().any(|name| name == "all");
            let wants_devices = query.wants("device") && !(is_all && is_openzfs());
            let mut datasets = session.list(query)?;
            let devices = if wants_devices { devices_of(&status.name) } else { BTreeMap::new() };
            for dataset in &mut datasets {
                complete(dataset, status.text_of("altroot"), devices.get(&dataset.name));
                if is_openzfs() {
                    as_openzfs_has_it(dataset, is_all);
                }
            }
            Ok((status.name, has_snapshots, datasets))
        });
        let (mut selected, named) = (Vec::new(), names.iter().map(String::as_str).collect());
        for (pool, has_snapshots, mut datasets) in answers {
            let kinds: BTreeMap<_, _> = datasets.iter().map(|it| (&it.name, it.kind)).collect();
            let names_here = names.iter().filter(|name| pool_of(name) == pool);
            outcome = for_each(names_here, |name| self.check(name, kinds.get(name).copied()))
                .and(outcome);
            datasets.retain(|dataset| self.covers(&named, dataset, has_snapshots));
            selected.append(&mut datasets);
        }
        (selected, outcome.and(missing))
    }

    fn check(&self, name: &str, kind: Option<DatasetKind>) -> Outcome {
        let Some(kind) = kind else {
            let what = if name.contains('#') { "bookmark" } else { "dataset" };
            fail!("cannot open '{name}': {what} does not exist; see 'zublk vol list -t all'");
        };
        if self.reach() == 0 && !self.admits(kind, true) {
            fail!("'{name}' is a {}, which -t leaves out; -r looks below it", kind_name(kind));
        }
        Ok(())
    }

    /// How far below a name the listing goes. Asking only for snapshots or bookmarks means those of
    /// the name.
    fn reach(&self) -> usize {
        let is_part = |kind: &Kind| matches!(kind, Kind::Snapshot | Kind::Bookmark);
        let wants_parts = !self.kinds.is_empty() && self.kinds.iter().all(is_part);
        self.depth.unwrap_or(if self.recursive { usize::MAX } else { wants_parts.into() })
    }

    /// Without `-t`, snapshots and bookmarks are admitted only if `by_default`.
    fn admits(&self, kind: DatasetKind, by_default: bool) -> bool {
        let kind = match kind {
            DatasetKind::Filesystem => Kind::Filesystem,
            DatasetKind::Volume => Kind::Volume,
            DatasetKind::Snapshot => Kind::Snapshot,
            DatasetKind::Bookmark => Kind::Bookmark,
        };
        match self.kinds.as_slice() {
            [] => by_default || matches!(kind, Kind::Filesystem | Kind::Volume),
            kinds => kinds.contains(&kind) || kinds.contains(&Kind::All),
        }
    }

    fn covers(&self, names: &BTreeSet<&str>, dataset: &DatasetInfo, has_snapshots: bool) -> bool {
        let name = dataset.name.as_str();
        let above = name.rmatch_indices(['/', '@', '#']).map(|(end, _)| &name[..end]);
        let mut roots = std::iter::once(name).chain(above).enumerate();
        roots.any(|(depth, root)| {
            let is_within = match names.is_empty() {
                true => root == pool_of(name) && self.depth.is_none_or(|most| depth <= most),
                false => names.contains(root) && depth <= self.reach(),
            };
            is_within && self.admits(dataset.kind, has_snapshots || depth == 0)
        })
    }
}

/// Properties, each with whether it descends. Parsed by hand, since the order
/// of `-s` and `-S` among each other counts.
pub struct Sorting(Vec<(String, bool)>);

impl Sorting {
    const OPTIONS: [(&str, char, &str); 2] = [
        ("ascending", 's', "Sort by a property, smallest first (repeatable)"),
        ("descending", 'S', "Sort by a property, largest first (repeatable)"),
    ];

    pub fn properties(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(word, _)| word.as_str())
    }

    /// A dataset that lacks the property goes last either way.
    pub fn sort(&self, datasets: &mut [DatasetInfo]) -> Outcome {
        for (word, descends) in self.0.iter().rev() {
            let name = DATASET.resolve(word, datasets)?;
            datasets.sort_by(|one, other| {
                let order = match (one.value(&name), other.value(&name)) {
                    (Value::Absent, Value::Absent) => Ordering::Equal,
                    (Value::Absent, _) => return Ordering::Greater,
                    (_, Value::Absent) => return Ordering::Less,
                    (Value::Text(one), Value::Text(other)) => one.cmp(&other),
                    (one, other) => number(&one).cmp(&number(&other)),
                };
                if *descends { order.reverse() } else { order }
            });
        }
        Ok(())
    }
}

impl Args for Sorting {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(Self::OPTIONS.map(|(id, letter, help)| {
            Arg::new(id).short(letter).value_name("PROPERTY").action(ArgAction::Append).help(help)
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Sorting {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut keys = Vec::new();
        for (id, letter, _) in Self::OPTIONS {
            let words = matches.get_many::<String>(id).into_iter().flatten();
            let places = matches.indices_of(id).into_iter().flatten();
            keys.extend(places.zip(words.map(|word| (word.clone(), letter == 'S'))));
        }
        keys.sort();
        Ok(Self(keys.into_iter().map(|(_, key)| key).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|sorting| *self = sorting)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::render::samples;

    #[derive(Parser)]
    struct Listing {
        #[command(flatten)]
        selection: Selection,
        #[command(flatten)]
        sorting: Sorting,
        names: Vec<String>,
    }

    fn listed(arguments: &str) -> String {
        let listing =
            Listing::parse_from(std::iter::once("list").chain(arguments.split_whitespace()));
        let mut datasets = samples::datasets();
        let names = listing.names.iter().map(String::as_str).collect();
        datasets.retain(|dataset| listing.selection.covers(&names, dataset, false));
        listing.sorting.sort(&mut datasets).unwrap();
        datasets.iter().map(|dataset| &*dataset.name).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn names_depths_and_types_select_as_in_zfs() {
        assert_eq!(listed(""), "tank tank/vm tank/vm2");
        assert_eq!(listed("tank"), "tank");
        assert_eq!(listed("-d0"), "tank");
        assert_eq!(listed("tank/vm@one"), "tank/vm@one");
        assert_eq!(listed("-rt all tank/vm"), "tank/vm tank/vm@one");
        assert_eq!(listed("-d 1 -t all tank"), "tank tank/vm tank/vm2");
        assert_eq!(listed("-t snap tank/vm"), "tank/vm@one");
        assert_eq!(listed("-t snapshot tank"), "");
        assert_eq!(listed("-t volume,snapshot"), "tank/vm tank/vm@one tank/vm2");
    }

    #[test]
    fn sort_keys_apply_in_the_order_given() {
        assert_eq!(listed("-s used"), "tank/vm2 tank/vm tank");
        assert_eq!(listed("-S volsize -s used"), "tank/vm2 tank/vm tank");
        assert_eq!(listed("-S used -s volsize"), "tank tank/vm tank/vm2");
        assert_eq!(listed("-s volsize -S name"), "tank/vm2 tank/vm tank");
    }
}
