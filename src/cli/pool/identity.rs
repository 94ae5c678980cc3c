//! Commands that change which pool a disk belongs to.

use clap::Args;

use super::lifecycle::{AlternateRoot, check_name_is_free};
use crate::cli::arguments::{examples, member, setting, vdevs};
use crate::cli::outcome::{Outcome, fail, print, remark};
use crate::cli::properties::POOL;
use crate::cli::render::{self, Style};
use crate::cli::session::{
    Session, change_pool, command_line, offline, statuses, unexpected_reply,
};
use crate::error::Context;
use crate::format::Guid;
use crate::pool::api::{self, Command, ImportOptions, Reply, VdevCommand};
use crate::pool::opening::labelclear::clear_labels;
use crate::server;

/// Give a pool a new guid, so that it can be imported beside a copy of its disks
#[derive(Args)]
#[command(after_help = examples(&["zublk pool reguid tank"]))]
pub struct Reguid {
    /// This guid, and not a random one
    #[arg(short)]
    guid: Option<u64>,
    /// The pool to change
    pool: String,
}

impl Reguid {
    pub fn run(self) -> Outcome {
        let guid = self.guid.map(Guid);
        if let Some(other) = statuses(&[]).0.iter().find(|other| Some(other.guid) == guid) {
            fail!("cannot reguid '{}': the pool '{}' has that guid", self.pool, other.name);
        }
        change_pool("reguid", &self.pool, Command::Reguid { guid })
    }
}

/// Take one member out of each mirror, and make a new pool of them
#[derive(Args)]
#[command(after_help = examples(&["zublk pool split tank offsite", "zublk pool split -n tank copy sdc sde"]))]
pub struct Split {
    /// Check everything and show the new pool's layout, but change nothing
    #[arg(short = 'n')]
    dry_run: bool,
    /// Set a property of the new pool (repeatable)
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = setting)]
    properties: Vec<(String, String)>,
    #[command(flatten)]
    root: AlternateRoot,
    /// The pool to split
    pool: String,
    /// The new pool's name. It is left exported, unless -R is given
    new_pool: String,
    /// The members to take; of the other mirrors, the last
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
}

impl Split {
    pub fn run(self) -> Outcome {
        let Self { dry_run, pool, new_pool: name, .. } = self;
        let properties = POOL.settings(self.properties);
        let command =
            VdevCommand::Split { vdevs: vdevs(&self.devices)?, name: name.clone(), dry_run };
        let ask = |session: Session| match session.execute(Command::Vdev(command))? {
            Reply::Split(split) => Ok(split),
            _ => Err(unexpected_reply()),
        };
        let split = check_name_is_free(&name)
            .and_then(|()| api::Split::check_properties(&crate::disk::System, &properties))
            .and_then(|()| Session::open(&pool).and_then(ask))
            .at(|| format!("cannot split '{pool}'"))?;
        if dry_run {
            return print(&render::vdevs::would_create(&name, &split.vdevs, Style::here()));
        }
        let line = command_line();
        let finish = async |host| split.finish(host, &name, &properties, &line).await;
        let guid = offline(finish).at(|| {
            format!(
                "the members have left '{pool}', but did not become '{name}' (if a scrub of \
                 '{pool}' finds no errors, 'zublk pool attach -f' may take them back)"
            )
        })?;
        let properties = self.root.added_to(Vec::new());
        if !properties.is_empty() {
            let places = split.vdevs.into_iter().flat_map(|vdev| vdev.members).collect();
            let import =
                ImportOptions { pool: guid.to_string(), places, properties, ..Default::default() };
            let remarks =
                server::launch(&import, &name).at(|| format!("cannot import '{name}'"))?;
            remarks.iter().for_each(remark);
        }
        Ok(())
    }
}

/// Erase the labels of a disk that no imported pool uses
#[derive(Args)]
#[command(after_help = examples(&["zublk pool labelclear -f /dev/sdb"]))]
pub struct Labelclear {
    /// Even if it is a spare, or a member of a pool that was not destroyed. Its data is then lost
    #[arg(short)]
    force: bool,
    /// The disk or file
    device: String,
}

impl Labelclear {
    pub fn run(self) -> Outcome {
        let path = member(&self.device)?;
        // A pool that does not answer may be the one that has it.
        let (imported, outcome) = statuses(&[]);
        outcome?;
        let clear = async |host: std::sync::Arc<_>| {
            clear_labels(&*host, &path, self.force, &imported, &server::crashed_pools()).await
        };
        Ok(offline(clear).at(|| format!("cannot clear the labels of '{}'", path.display()))?)
    }
}
