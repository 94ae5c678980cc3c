//! Making, importing, setting up and ending pools.

use clap::Args;

use super::layout;
use crate::cli::arguments::{Places, examples, setting, vdev};
use crate::cli::key_input;
use crate::cli::outcome::{Outcome, fail, for_each, print, print_lines, remark, usage};
use crate::cli::program::is_openzfs;
use crate::cli::properties::{DATASET, POOL};
use crate::cli::render::{self, Style};
use crate::cli::session::{self, Session, command_line, offline};
use crate::cli::volume::keys::LoadKey;
use crate::engine::{self, Ending};
use crate::error::{Context, Result, refuse};
use crate::format::feature::Feature;
use crate::pool::api::{
    Class, Command, CreateOptions, FoundPool, ImportOptions, Settings, VdevCommand,
};
use crate::pool::spares::CACHE_REMARK;
use crate::server;
use crate::server::client::{Client, running_pools};
use crate::units::parse_size;

pub(super) fn check_name_is_free(name: &str) -> Result<()> {
    engine::check_name(name)?;
    // A killed server holds its lock for a moment longer, but does not answer.
    if running_pools().iter().any(|running| running == name) && Client::connect(name).is_ok() {
        refuse!(
            "a pool named '{name}' is already imported; choose another name, or export that one"
        );
    }
    Ok(())
}

#[derive(Args)]
pub(super) struct AlternateRoot {
    /// Set altroot, and cachefile=none, which keeps the pool from being imported at boot
    #[arg(short = 'R', value_name = "ROOT")]
    alternate_root: Option<String>,
}

impl AlternateRoot {
    pub(super) fn added_to(&self, mut settings: Settings) -> Settings {
        settings.extend(self.alternate_root.clone().map(|root| ("altroot".into(), root)));
        POOL.settings(settings)
    }
}

/// Make a pool and start serving it
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk pool create -o ashift=12 tank mirror /dev/sdb /dev/sdc",
    "zublk pool create tank raidz2 sdb sdc sdd sde log mirror nvme0n1 nvme1n1 spare sdf",
]))]
pub struct Create {
    /// Overwrite what the members hold, unless it is in use, and allow mixed redundancy
    #[arg(short)]
    force: bool,
    /// Check everything and show the layout, but write nothing
    #[arg(short = 'n')]
    dry_run: bool,
    /// Enable no feature but those given as '-o feature@NAME=enabled'
    #[arg(short = 'd')]
    no_features: bool,
    #[command(flatten)]
    root: AlternateRoot,
    /// Set a property of the pool (repeatable)
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = setting)]
    properties: Vec<(String, String)>,
    /// Set a property of the root dataset, for volumes to inherit (repeatable)
    #[arg(short = 'O', value_name = "PROPERTY=VALUE", value_parser = setting)]
    root_properties: Vec<(String, String)>,
    /// Where OpenZFS is to mount the root dataset
    #[arg(short)]
    mountpoint: Option<String>,
    /// The new pool's name
    pool: String,
    /// Disks or files, grouped by mirror, raidz1, raidz2, raidz3 or
    /// draid[PARITY][:DATAd][:CHILDRENc][:SPARESs]. The words log, special, dedup, cache and spare
    /// assign the vdevs after them to that role
    #[arg(value_name = "VDEV", required = true)]
    vdevs: Vec<String>,
}

impl Create {
    pub fn run(self) -> Outcome {
        let name = self.pool;
        let mut root_properties = DATASET.settings(self.root_properties);
        root_properties.extend(self.mountpoint.map(|place| ("mountpoint".into(), place)));
        let mut properties = self.root.added_to(self.properties);
        let names = Feature::ALL.iter().map(|feature| format!("feature@{}", feature.name()));
        let unnamed =
            names.filter(|name| self.no_features && properties.iter().all(|it| it.0 != *name));
        properties.extend(Vec::from_iter(unnamed.map(|name| (name, "disabled".into()))));
        let key = (!self.dry_run).then(|| key_input::new_key(&name, &root_properties));
        let options = CreateOptions {
            name: name.clone(),
            key: key.transpose().at(|| format!("cannot create '{name}'"))?.flatten(),
            vdevs: layout::parse(&self.vdevs)?,
            properties,
            root_properties,
            force: self.force,
            dry_run: self.dry_run,
            command_line: command_line(),
        };
        let guid = check_name_is_free(&name)
            .and_then(|()| offline(async |host| engine::create(host, &options).await))
            .at(|| format!("cannot create '{name}'"))?;
        if self.dry_run {
            return print(&render::vdevs::would_create(&name, &options.vdevs, Style::here()));
        }
        if options.vdevs.iter().any(|vdev| vdev.class == Class::Cache) {
            remark(CACHE_REMARK);
        }
        let places = options.vdevs.into_iter().flat_map(|vdev| vdev.members).collect();
        let mut properties = options.properties;
        properties.retain(|(name, _)| ["altroot", "cachefile"].contains(&&**name));
        let import = ImportOptions {
            pool: guid.to_string(),
            places,
            properties,
            ..ImportOptions::default()
        };
        let remarks = server::launch(&import, &name).at(|| {
            format!(
                "'{name}' was created, and needs 'zublk pool import', as its server did not start"
            )
        })?;
        remarks.iter().for_each(remark);
        let loaded = options.key.map_or(Ok(()), |new| key_input::give(&name, new.key, false));
        Ok(loaded.at(|| format!("cannot load the key of '{name}'"))?)
    }
}

/// Start serving a pool, or list the pools that could be imported
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk pool import",
    "zublk pool import tank",
    "zublk pool import -d /var/lib/images -o readonly=on tank borrowed",
]))]
pub struct Import {
    /// Import every pool that is found
    #[arg(short, conflicts_with = "pool")]
    all: bool,
    #[command(flatten)]
    places: Places,
    /// Import the pool even if another host used it last
    #[arg(short)]
    force: bool,
    /// Go on without a log that is missing or unreadable, and lose the writes that only it holds
    #[arg(short = 'm')]
    allow_missing_log: bool,
    /// Load the keys of its encryption roots too
    #[arg(short = 'l')]
    load_keys: bool,
    /// Rewind to the last intact txg (transaction group) if the newest is damaged
    #[arg(short = 'F')]
    rewind: bool,
    /// Say what would happen, and write nothing
    #[arg(short = 'n')]
    dry_run: bool,
    /// List or import destroyed pools
    #[arg(short = 'D')]
    destroyed: bool,
    /// Ignored, for compatibility with zpool: zublk never mounts anything
    #[arg(short = 'N')]
    _no_mount: bool,
    /// Ignored, for compatibility with zpool: zublk has no cache file, and always searches
    #[arg(short = 's')]
    _search: bool,
    #[command(flatten)]
    root: AlternateRoot,
    /// Set a property of the pool, such as readonly=on (repeatable)
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = setting)]
    properties: Vec<(String, String)>,
    /// Import even if the available members missed writes, and lose those writes
    #[arg(long, requires = "pool")]
    allow_incomplete: bool,
    /// Use members that have since been formatted, and destroy what they hold now
    #[arg(long, requires = "pool")]
    overwrite_formatted: bool,
    /// Rewind to the checkpoint and discard it. With '-o readonly=on', only view its state
    #[arg(long, requires = "pool")]
    rewind_to_checkpoint: bool,
    /// Rebuild damaged or leaking space maps, which reads all of the pool's metadata
    #[arg(long, requires = "pool")]
    rebuild_space_maps: bool,
    /// Memory for the caches and for staged writes (default 320M)
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    /// List the pools as JSON
    #[arg(short, long, conflicts_with_all = ["all", "pool"])]
    json: bool,
    /// The pool's name or guid
    pool: Option<String>,
    /// A name that the pool is to have from now on
    new_name: Option<String>,
}

impl Import {
    pub fn run(self) -> Outcome {
        if let Some(pool) = &self.pool {
            let name = match (&self.new_name, pool.parse::<u64>()) {
                (Some(name), _) => name.clone(),
                (None, Ok(guid)) => self.name_of(guid)?,
                (None, Err(_)) => pool.clone(),
            };
            return self.import(pool, &name, self.new_name.as_ref().map_or(&name, |_| pool));
        }
        let imported = session::statuses(&[]).0;
        let mut found = self.search()?;
        found.retain(|pool| {
            pool.is_destroyed == self.destroyed
                && imported.iter().all(|status| status.guid != pool.guid)
        });
        if found.is_empty() && !self.json {
            let hint = match nix::unistd::geteuid().is_root() {
                _ if is_openzfs() => "",
                true => " ('-d DIR' looks for files)",
                false => " ('-d DIR' looks for files; reading disks needs root)",
            };
            remark(format_args!("no pools available to import{hint}"));
            return Ok(());
        }
        if !self.all {
            return print(&render::found::render(
                &found,
                Style { json: self.json, ..Style::here() },
            ));
        }
        for_each(&found, |pool| {
            let FoundPool { name, guid, .. } = pool;
            if found.iter().filter(|other| other.name == *name).count() > 1 {
                fail!(
                    "cannot import '{name}': several pools have that name; import this one as {guid}"
                );
            }
            self.import(&guid.to_string(), name, name)
        })
    }

    fn search(&self) -> Outcome<Vec<FoundPool>> {
        let places = self.places.existing()?;
        Ok(offline(async |host| Ok(engine::search(host, &places).await))?)
    }

    fn name_of(&self, guid: u64) -> Outcome<String> {
        match self.search()?.into_iter().find(|pool| pool.guid.0 == guid) {
            Some(pool) => Ok(pool.name),
            None => fail!("no pool has the guid {guid}; 'zublk pool import [-d DIR]' lists them"),
        }
    }

    /// Imports `pool` to be served as `name`. Errors call it `shown`.
    fn import(&self, pool: &str, name: &str, shown: &str) -> Outcome {
        let options = ImportOptions {
            pool: pool.into(),
            new_name: self.new_name.clone(),
            places: self.places.existing()?,
            properties: self.root.added_to(self.properties.clone()),
            force: self.force,
            allow_missing_log: self.allow_missing_log,
            allow_incomplete: self.allow_incomplete,
            overwrite_formatted: self.overwrite_formatted,
            rewind: self.rewind,
            destroyed: self.destroyed,
            rewind_to_checkpoint: self.rewind_to_checkpoint,
            rebuild_space_maps: self.rebuild_space_maps,
            cache_size: self.cache,
            command_line: command_line(),
            ..ImportOptions::default()
        };
        let place = || format!("cannot import '{shown}'");
        check_name_is_free(name).at(place)?;
        if self.dry_run {
            let lines =
                offline(async |host| engine::preview_import(host, &options).await).at(place)?;
            print(&format!("would import '{name}'\n"))?;
            return print_lines(&lines);
        }
        server::launch(&options, name).at(place)?.iter().for_each(remark);
        if self.load_keys { LoadKey::of_pool(name).run() } else { Ok(()) }
    }
}

fn end(pool: &str, ending: Ending) -> Outcome {
    let action = if ending == Ending::Destroy { "destroy" } else { "export" };
    let ended = Session::open(pool).and_then(|session| session.export(ending));
    Ok(ended.at(|| format!("cannot {action} '{pool}'"))?)
}

/// Stop serving a pool and release its members, for another host or OpenZFS to import
#[derive(Args)]
#[command(after_help = examples(&["zublk pool export tank"]))]
pub struct Export {
    /// Export every pool
    #[arg(short, conflicts_with = "pools")]
    all: bool,
    /// Export even a suspended pool, discarding what it could not write
    #[arg(short)]
    force: bool,
    /// The pools to export
    #[arg(value_name = "POOL", required_unless_present = "all")]
    pools: Vec<String>,
}

impl Export {
    pub fn run(self) -> Outcome {
        let ending = if self.force { Ending::ForcedExport } else { Ending::Export };
        for_each(session::named_or_all(&self.pools), |pool| end(&pool, ending))
    }
}

/// Replace a pool's server by this version of zublk. Devices and NBD connections stay
#[derive(Args)]
#[command(after_help = examples(&["zublk pool reload tank", "zublk pool reload -a"]))]
pub struct Reload {
    /// Reload every pool
    #[arg(short, conflicts_with = "pools")]
    all: bool,
    /// The pools to reload
    #[arg(value_name = "POOL", required_unless_present = "all")]
    pools: Vec<String>,
}

impl Reload {
    pub fn run(self) -> Outcome {
        for_each(session::named_or_all(&self.pools), |pool| {
            let remarks = Session::open(&pool).and_then(|session| session.reload());
            remarks.at(|| format!("cannot reload '{pool}'"))?.iter().for_each(remark);
            Ok(())
        })
    }
}

/// Destroy a pool. Until its members are reused, 'import -D' brings it back
#[derive(Args)]
#[command(after_help = examples(&["zublk pool destroy tank"]))]
pub struct Destroy {
    /// Ignored, for compatibility with zpool: the command still fails if a volume is in use
    #[arg(short = 'f')]
    _force: bool,
    /// The pool to destroy
    pool: String,
}

impl Destroy {
    pub fn run(self) -> Outcome {
        end(&self.pool, Ending::Destroy)
    }
}

/// Set properties of a pool, or of one of its vdevs
#[derive(Args)]
#[command(override_usage = "zublk pool set <PROPERTY=VALUE>... <POOL> [VDEV]")]
#[command(after_help = examples(&["zublk pool set autotrim=on tank", "zublk pool set comment=bay3 tank sdb"]))]
pub struct Set {
    /// What to set, then the pool, and perhaps a vdev
    #[arg(value_name = "PROPERTY=VALUE|POOL|VDEV", required = true, num_args = 2..)]
    operands: Vec<String>,
}

impl Set {
    pub fn run(self) -> Outcome {
        let properties: Settings =
            self.operands.iter().map_while(|word| setting(word).ok()).collect();
        match &self.operands[properties.len()..] {
            _ if properties.is_empty() => usage!("give each PROPERTY=VALUE first"),
            [] => usage!("the pool's name is missing"),
            [pool] => {
                let properties = POOL.settings(properties);
                session::change_pool("set properties of", pool, Command::SetPool { properties })
            }
            [pool, name] => {
                let command = Command::Vdev(VdevCommand::Set { vdev: vdev(name)?, properties });
                session::change_pool(&format!("set properties of {name} in"), pool, command)
            }
            [_, _, extra, ..] => usage!("unexpected '{extra}' after the pool and the vdev"),
        }
    }
}
