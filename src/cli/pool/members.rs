//! Changing a pool's members.

use clap::Args;

use super::{layout, progress};
use crate::cli::arguments::{examples, member, setting, vdev};
use crate::cli::outcome::{Outcome, for_each, print};
use crate::cli::program::is_openzfs;
use crate::cli::properties::POOL;
use crate::cli::render;
use crate::cli::session::{Session, change_pool, named_or_all, preview};
use crate::pool::api::{ActivityKind, Command, VdevCommand, VdevStatus};
use crate::units::parse_size;

/// Add vdevs to a pool
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk pool add tank mirror /dev/sdd /dev/sde",
    "zublk pool add tank special mirror nvme0n1 nvme1n1",
]))]
pub struct Add {
    /// Overwrite what the members hold, and allow a mismatch of redundancy or ashift
    #[arg(short)]
    force: bool,
    /// Check everything and show what would be added, but write nothing
    #[arg(short = 'n')]
    dry_run: bool,
    /// Set a property of the new vdevs: ashift
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = setting)]
    properties: Vec<(String, String)>,
    #[command(flatten)]
    naming: render::vdevs::Naming,
    /// The pool to add to
    pool: String,
    /// As for 'pool create'
    #[arg(value_name = "VDEV", required = true)]
    vdevs: Vec<String>,
}

impl Add {
    pub fn run(self) -> Outcome {
        let Self { force, dry_run, pool, .. } = self;
        let vdevs = layout::parse(&self.vdevs)?;
        let properties = POOL.settings(self.properties);
        let command =
            Command::Vdev(VdevCommand::Add { vdevs: vdevs.clone(), properties, force, dry_run });
        if !dry_run {
            return change_pool("add to", &pool, command);
        }
        preview("add to", &pool, command)?;
        print(&match is_openzfs() {
            true => {
                let mut status = Session::open(&pool)?.status()?;
                super::query::follow_links(&mut status.vdevs, self.naming);
                render::vdevs::would_update(&status, &vdevs, self.naming)
            }
            false => format!("would add to '{pool}':\n\n{}", render::vdevs::plan(&pool, &vdevs)),
        })
    }
}

fn ashift(text: &str) -> Result<u8, String> {
    match text.strip_prefix("ashift=").and_then(|number| number.parse().ok()) {
        Some(ashift @ (0 | 9..=16)) => Ok(ashift),
        _ => Err("only ashift can be given, from 9 to 16".into()),
    }
}

#[derive(Args)]
struct Copying {
    /// Overwrite what the new member holds, unless it is in use
    #[arg(short)]
    force: bool,
    /// Copy in disk order, which is faster, and verify with a scrub afterwards (not for raidz)
    #[arg(short)]
    sequential: bool,
    /// Accepted as 'ashift=N', for compatibility with zpool: the new member gets its vdev's
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = ashift)]
    _ashift: Option<u8>,
    /// Wait until the copy is done
    #[arg(short)]
    wait: bool,
}

/// Attach a new disk to a member, to make a mirror or add a side to one; or to a raidz, to widen it
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk pool attach -w tank /dev/sdb /dev/sdc",
    "zublk pool attach --rate 100M tank raidz2-0 /dev/sdg",
]))]
pub struct Attach {
    #[command(flatten)]
    copying: Copying,
    /// Widen a raidz at no more than this many bytes a second; 0 lifts the limit. Repeat the command to change it
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with = "sequential")]
    rate: Option<u64>,
    /// The pool to change
    pool: String,
    /// The member to be mirrored, or the raidz to be widened
    device: String,
    /// The disk or file to copy it to
    new_device: String,
}

impl Attach {
    pub fn run(self) -> Outcome {
        let Copying { force, sequential, wait, .. } = self.copying;
        let (vdev, member) = (vdev(&self.device)?, member(&self.new_device)?);
        let action = format!("attach {} to {} in", self.new_device, self.device);
        let command = match self.rate {
            Some(rate) => VdevCommand::Widen { vdev, member, force, rate },
            None => VdevCommand::Attach { vdev, member, sequential, force },
        };
        // Only a raidz takes a member by its own name. An expansion elsewhere is not waited for.
        let is_raidz = |top: &VdevStatus| {
            top.kind == "raidz" && [&top.name, &top.guid.to_string()].contains(&&self.device)
        };
        change_pool(&action, &self.pool, Command::Vdev(command))?;
        let is_widening = wait && Session::open(&self.pool)?.status()?.vdevs.iter().any(is_raidz);
        let kind = if is_widening { ActivityKind::RaidzExpand } else { ActivityKind::Resilver };
        progress::wait_if(wait, &self.pool, &[kind])
    }
}

/// Put a new disk in the place of a member
#[derive(Args)]
#[command(after_help = examples(&[
    "zublk pool replace -w tank /dev/sdb /dev/sdd",
    "zublk pool replace -s tank /dev/sdb draid2-0-0",
]))]
pub struct Replace {
    #[command(flatten)]
    copying: Copying,
    /// The pool to change
    pool: String,
    /// The member to replace: its path, name or guid
    device: String,
    /// The new disk, file or spare; omit it if it is at the old one's path
    new_device: Option<String>,
}

/// Whether a word has the form `draid1-0-0`.
fn is_distributed_spare(word: &str) -> bool {
    let numbers = word.strip_prefix("draid").map(|rest| Vec::from_iter(rest.split('-')));
    numbers.is_some_and(|all| all.len() == 3 && all.iter().all(|it| it.parse::<u32>().is_ok()))
}

impl Replace {
    pub fn run(self) -> Outcome {
        let Copying { force, sequential, wait, .. } = self.copying;
        let member = self.new_device.as_deref().map(|word| match is_distributed_spare(word) {
            true => Ok(word.into()),
            false => member(word),
        });
        let member = member.transpose()?;
        let command = VdevCommand::Replace { vdev: vdev(&self.device)?, member, sequential, force };
        let with = self.new_device.filter(|_| is_openzfs()).map(|new| format!(" with {new}"));
        let action = format!("replace {}{} in", self.device, with.unwrap_or_default());
        change_pool(&action, &self.pool, Command::Vdev(command))?;
        progress::wait_if(wait, &self.pool, &[ActivityKind::Replace, ActivityKind::Resilver])
    }
}

/// Runs a command for each of several members.
fn each(
    action: &str,
    pool: &str,
    devices: &[String],
    command: impl Fn(String) -> Command,
) -> Outcome {
    for_each(devices, |device| {
        change_pool(&format!("{action} {device} in"), pool, command(vdev(device)?))
    })
}

/// Take a member out of a mirror
#[derive(Args)]
#[command(after_help = examples(&["zublk pool detach tank /dev/sdc"]))]
pub struct Detach {
    /// Go ahead though the member may have the only good copy of some blocks
    #[arg(long)]
    accept_data_loss: bool,
    /// The pool to change
    pool: String,
    /// The member's path, name or guid
    device: String,
}

impl Detach {
    pub fn run(self) -> Outcome {
        each("detach", &self.pool, &[self.device], |vdev| {
            Command::Vdev(match self.accept_data_loss {
                true => VdevCommand::DetachAcceptingLoss { vdev },
                false => VdevCommand::Detach { vdev },
            })
        })
    }
}

/// Bring members back into use, and copy to them what they missed
#[derive(Args)]
#[command(after_help = examples(&["zublk pool online tank sdb", "zublk pool online -e tank sdb sdc"]))]
pub struct Online {
    /// Expand the vdev to use the space that the disk has gained
    #[arg(short)]
    expand: bool,
    /// Overwrite a member that has diverged from the pool, or that has been formatted
    #[arg(short)]
    force: bool,
    /// The pool to change
    pool: String,
    /// Each member's path, name or guid
    #[arg(value_name = "DEVICE", required = true)]
    devices: Vec<String>,
}

impl Online {
    pub fn run(self) -> Outcome {
        let Self { expand, force, pool, devices } = self;
        each("online", &pool, &devices, |vdev| {
            Command::Vdev(match force {
                true => VdevCommand::Rejoin { vdev, expand },
                false => VdevCommand::Online { vdev, expand },
            })
        })
    }
}

/// Stop using members for a while
#[derive(Args)]
#[command(after_help = examples(&["zublk pool offline -t tank sdb"]))]
pub struct Offline {
    /// Mark them faulted, until 'pool clear'
    #[arg(short)]
    fault: bool,
    /// Only until the next import
    #[arg(short)]
    temporary: bool,
    /// The pool to change
    pool: String,
    /// Each member's path, name or guid
    #[arg(value_name = "DEVICE", required = true)]
    devices: Vec<String>,
}

impl Offline {
    pub fn run(self) -> Outcome {
        let Self { fault, temporary, pool, devices } = self;
        let command = |vdev| Command::Vdev(VdevCommand::Offline { vdev, temporary, fault });
        each("offline", &pool, &devices, command)
    }
}

/// Clear error counts, try faulted members again, and resume a suspended pool
#[derive(Args)]
#[command(after_help = examples(&["zublk pool clear tank"]))]
pub struct Clear {
    /// The pool to clear
    pool: String,
    /// Only these members
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
}

impl Clear {
    pub fn run(self) -> Outcome {
        if self.devices.is_empty() {
            return change_pool("clear", &self.pool, Command::Clear { vdev: None });
        }
        each("clear", &self.pool, &self.devices, |vdev| Command::Clear { vdev: Some(vdev) })
    }
}

/// Look again for missing members, and at the size of the others
#[derive(Args)]
#[command(after_help = examples(&["zublk pool reopen tank"]))]
pub struct Reopen {
    /// Ignored, for compatibility with zpool: a scrub is never restarted
    #[arg(short = 'n')]
    _keep_scrub: bool,
    /// Only these pools
    #[arg(value_name = "POOL")]
    pools: Vec<String>,
}

impl Reopen {
    pub fn run(self) -> Outcome {
        let reopen =
            |pool: String| change_pool("reopen", &pool, Command::Vdev(VdevCommand::Reopen));
        for_each(named_or_all(&self.pools), reopen)
    }
}
