//! `vol load-key`, `vol unload-key` and `vol change-key`.

use clap::Args;

use super::change::Properties;
use crate::cli::arguments::examples;
use crate::cli::key_input;
use crate::cli::outcome::{Outcome, for_each, print};
use crate::cli::session::{change_dataset, named_or_all};
use crate::dataset::encryption::{Choice, check_location};
use crate::error::{Context, Result, refuse};
use crate::pool::api::{Command, DatasetCommand, KeyInfo, Settings};

#[derive(Args)]
struct Roots {
    /// Every encryption root in and below it
    #[arg(short)]
    recursive: bool,
    /// Every encryption root of every pool
    #[arg(short, conflicts_with_all = ["name", "recursive"])]
    all: bool,
    /// An encryption root
    #[arg(required_unless_present = "all")]
    name: Option<String>,
}

fn named(name: &str) -> Result<KeyInfo> {
    match key_input::list(name, false)?.pop() {
        Some(info) => Ok(info),
        None => refuse!("'{name}' is not encrypted"),
    }
}

impl Roots {
    /// Of several, it takes those that `is_due` picks, and says how many were `done`.
    fn for_each(
        &self,
        (action, done): (&str, Option<&str>),
        is_due: impl Fn(&KeyInfo) -> bool,
        work: impl Fn(&KeyInfo) -> Result<()>,
    ) -> Outcome {
        let place = |name: &str| format!("cannot {action} '{name}'");
        if let Some(name) = self.name.as_ref().filter(|_| !self.recursive) {
            let one = named(name).and_then(|info| match info.root == *name {
                true => work(&info),
                false => refuse!("its key is that of its encryption root, '{}'", info.root),
            });
            return Ok(one.at(|| place(name))?);
        }
        let (mut tried, mut succeeded) = (0, 0);
        let outcome = for_each(named_or_all(self.name.as_slice()), |top| {
            let keys = key_input::list(&top, true).at(|| format!("cannot open '{top}'"))?;
            for_each(keys.iter().filter(|it| it.is_root() && is_due(it)), |root| {
                tried += 1;
                work(root).at(|| place(&root.name))?;
                succeeded += 1;
                Ok(())
            })
        });
        if let Some(done) = done.filter(|_| tried > 0) {
            print(&format!("{succeeded} / {tried} key(s) successfully {done}\n"))?;
        }
        outcome
    }
}

/// Load the key of an encryption root from its keylocation, and serve the volumes under it
#[derive(Args)]
#[command(after_help = examples(&["zublk vol load-key tank/safe", "zublk vol load-key -a"]))]
pub struct LoadKey {
    /// Only check that the key is right
    #[arg(short = 'n')]
    dry_run: bool,
    /// Take the key from here instead: 'prompt' or file:///PATH
    #[arg(short = 'L', value_name = "keylocation")]
    location: Option<String>,
    #[command(flatten)]
    roots: Roots,
}

impl LoadKey {
    /// For `pool import -l`.
    pub fn of_pool(pool: &str) -> Self {
        let roots = Roots { recursive: true, all: false, name: Some(pool.into()) };
        Self { dry_run: false, location: None, roots }
    }

    pub fn run(self) -> Outcome {
        let Self { dry_run, location, roots } = self;
        location.as_deref().map_or(Ok(()), check_location)?;
        let words = ("load the key of", Some(if dry_run { "verified" } else { "loaded" }));
        let is_due = |root: &KeyInfo| dry_run || !root.is_loaded;
        roots.for_each(words, is_due, |root| match is_due(root) {
            true => key_input::load(root, location.as_deref(), dry_run),
            false => refuse!("Key already loaded for '{}'", root.name),
        })
    }
}

/// Stop serving the volumes under an encryption root, and forget its key
#[derive(Args)]
#[command(after_help = examples(&["zublk vol unload-key tank/safe"]))]
pub struct UnloadKey {
    #[command(flatten)]
    roots: Roots,
}

impl UnloadKey {
    pub fn run(self) -> Outcome {
        use crate::cli::session::{Session, pool_of};
        self.roots.for_each(
            ("unload the key of", Some("unloaded")),
            |root| root.is_loaded,
            |root| {
                let command = DatasetCommand::UnloadKey { name: root.name.clone() };
                Session::open(pool_of(&root.name))?.execute(Command::Dataset(command)).map(drop)
            },
        )
    }
}

/// Wrap a dataset's master key with a new key, which makes it an encryption root. No data is rewritten
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk vol change-key tank/safe",
    "zublk vol change-key -o keyformat=raw -o keylocation=file:///etc/keys/vm tank/safe/vm",
]))]
pub struct ChangeKey {
    /// Load the present key first, if it is not loaded
    #[arg(short)]
    load: bool,
    /// Inherit the parent's key, and be an encryption root no longer
    #[arg(short, conflicts_with = "settings")]
    inherit: bool,
    #[command(flatten)]
    properties: Properties,
    /// An encrypted dataset that is not a clone
    name: String,
}

/// Fills in what a root keeps of its present settings.
fn complete(mut settings: Settings, info: &KeyInfo) -> Result<Settings> {
    let (choice, others) = Choice::take(&settings)?;
    if choice.suite.is_some() || !others.is_empty() {
        refuse!("only keyformat, keylocation and pbkdf2iters may be set with this command");
    }
    match (choice.format, info.is_root()) {
        (None, true) => settings.push(("keyformat".into(), info.derivation.format.name().into())),
        (None, false) => refuse!("Keyformat required for new encryption root"),
        (Some(_), _) => {}
    }
    if choice.location.is_none() && info.is_root() {
        settings.push(("keylocation".into(), info.location.clone()));
    }
    Ok(settings)
}

impl ChangeKey {
    pub fn run(self) -> Outcome {
        let Self { load, inherit, properties, name } = self;
        let prepare = || {
            let info = named(&name)?;
            let properties =
                if inherit { Vec::new() } else { complete(properties.in_full(), &info)? };
            match (info.is_loaded, load) {
                (false, true) => key_input::load(&info, None, false)?,
                (false, false) => refuse!("Key must be loaded; -l loads it"),
                (true, _) => {}
            }
            let key = key_input::new_key(&name, &properties)?;
            Ok(DatasetCommand::ChangeKey { name: name.clone(), properties, key })
        };
        let command = prepare().at(|| format!("cannot change the key of '{name}'"))?;
        change_dataset("change the key of", &name, Command::Dataset(command))
    }
}
