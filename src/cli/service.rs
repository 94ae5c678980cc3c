//! The server, and the commands that the system runs around it.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, CommandFactory, Subcommand};
use clap_complete::Shell;
use serde_json::json;

use super::Cli;
use super::arguments::{Places, examples, seconds};
use super::outcome::{Failure, Outcome, fail, for_each, print, remark};
use super::render::metrics::{self, Sample};
use super::render::{Column, Style, Table};
use super::session::{self, Session};
use crate::disk::System;
use crate::error::{Context, Result};
use crate::pool::api::{Health, ImportOptions};
use crate::server::{self, ServeOptions};
use crate::units::parse_size;

/// Import a pool and serve it in the foreground, until it is exported or gets SIGTERM
#[derive(Args)]
#[command(after_help = examples(&["zublk serve tank", "zublk serve -d /var/lib/images --cache 1G tank"]))]
pub struct Serve {
    #[command(flatten)]
    places: Places,
    /// Import the pool even if another host used it last
    #[arg(short)]
    force: bool,
    /// Memory for the caches and for staged writes (default 320M)
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    /// Wait this long for missing members, then go on without them
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<Duration>,
    /// Started by `pool create`, `pool import` or systemd
    #[arg(long, hide = true)]
    launched: bool,
    /// The pool's name or guid
    pool: String,
}

impl Serve {
    pub fn run(self) -> Outcome {
        let import = ImportOptions {
            pool: self.pool.clone(),
            places: if self.wait.is_some() {
                self.places.absolute()
            } else {
                self.places.existing()
            }?,
            force: self.force,
            cache_size: self.cache,
            command_line: session::command_line(),
            ..ImportOptions::default()
        };
        let served =
            server::serve(ServeOptions { import, launched: self.launched, wait: self.wait });
        Ok(served.at(|| format!("cannot serve '{}'", self.pool))?)
    }
}

/// Print the figures of pools, vdevs and volumes in Prometheus's text format
#[derive(Args)]
#[command(after_help = examples(&["zublk metrics > /var/lib/prometheus/node-exporter/zublk.prom"]))]
pub struct Metrics {
    /// Only these pools. One that does not answer has zublk_pool_up 0
    #[arg(value_name = "POOL")]
    pools: Vec<String>,
}

impl Metrics {
    pub fn run(self) -> Outcome {
        let ask = |pool: &str| -> Result<_> {
            let session = Session::open(pool)?;
            let status = *session.status()?;
            // A suspended pool answers nothing else.
            let datasets =
                if status.health == Health::Suspended { Vec::new() } else { session.datasets()? };
            Ok((status, datasets))
        };
        let mut pools = session::named_or_all(&self.pools);
        pools.sort();
        pools.dedup();
        let samples = pools.into_iter().map(|pool| {
            let answer =
                ask(&pool).inspect_err(|error| remark(format_args!("zublk: {pool}: {error}")));
            Sample { answer: answer.ok(), pool }
        });
        print(&metrics::render(&samples.collect::<Vec<_>>()))
    }
}

/// Manage ublk devices that a dead server left behind
#[derive(Subcommand)]
#[command(after_help = examples(&["zublk device list"]))]
pub enum Device {
    /// List the devices that wait for their pool to be imported again
    #[command(after_help = examples(&["zublk device list -H"]))]
    List {
        #[command(flatten)]
        style: Style,
    },
    /// Delete waiting devices. Their clients get I/O errors, where 'pool import' would resume them
    #[command(after_help = examples(&["zublk device delete /dev/ublkb3", "zublk device delete -a"]))]
    Delete {
        /// Every waiting device
        #[arg(short, conflicts_with = "devices")]
        all: bool,
        /// A device's path, name or number
        #[arg(value_name = "DEVICE", value_parser = device_number, required_unless_present = "all")]
        devices: Vec<u32>,
    },
}

fn device_number(text: &str) -> Result<u32, &'static str> {
    let name = text.strip_prefix("/dev/").unwrap_or(text);
    name.strip_prefix("ublkb").unwrap_or(name).parse().map_err(|_| "write it as /dev/ublkb3 or 3")
}

impl Device {
    pub fn run(self) -> Outcome {
        let leftovers = server::leftover_devices().at(|| "cannot list the ublk devices")?;
        let path = |id: u32| format!("/dev/ublkb{id}");
        match self {
            Self::List { style } if style.json => {
                let devices = leftovers.iter().map(|device| {
                    let id = style.json_number(device.id.into());
                    (
                        path(device.id),
                        json!({ "id": id, "pool": device.pool, "volume": device.volume }),
                    )
                });
                print(&super::render::document("zublk device list", "devices", devices))
            }
            Self::List { style } if leftovers.is_empty() => {
                print(style.note("no devices are waiting\n"))
            }
            Self::List { style } => {
                let mut table = Table::new(["DEVICE", "POOL", "VOLUME"].map(Column::left));
                for device in leftovers {
                    table.push([path(device.id), device.pool, device.volume]);
                }
                print(&table.render(style))
            }
            Self::Delete { all, devices } => {
                let waiting: Vec<_> = leftovers.iter().map(|device| device.id).collect();
                for_each(if all { &waiting } else { &devices }, |&id| {
                    if !waiting.contains(&id) {
                        fail!(
                            "{} was not left by a dead server; see 'zublk device list'",
                            path(id)
                        );
                    }
                    Ok(server::delete_leftover(id).at(|| format!("cannot delete {}", path(id)))?)
                })
            }
        }
    }
}

/// Print a script that completes zublk's commands in a shell
#[derive(Args)]
#[command(after_help = examples(&["zublk completions bash > /etc/bash_completion.d/zublk"]))]
pub struct Completions {
    /// The shell to write it for
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "zublk", &mut script);
        print(&String::from_utf8_lossy(&script))
    }
}

/// What the server, the udev rules, the units and the package's build call
#[derive(Subcommand)]
#[command(after_help = examples(&["zublk helper device-name ublkb0"]))]
pub enum Helper {
    /// Print the link name of a ublk device, or fail if it is not zublk's
    #[command(after_help = examples(&["zublk helper device-name ublkb0"]))]
    DeviceName {
        /// The kernel's name for the device
        name: String,
    },
    /// Fail if a dataset has the name of a partition's link
    #[command(after_help = examples(&["zublk helper link-is-free ublkb0p1"]))]
    LinkIsFree {
        /// The kernel's name for the partition
        name: String,
    },
    /// Restore the links of volumes that are named like partitions
    #[command(after_help = examples(&["zublk helper restore-links"]))]
    RestoreLinks,
    /// Reload the pool of a unit
    #[command(after_help = examples(&["zublk helper reload tank"]))]
    Reload {
        /// The unit's instance, unescaped
        instance: String,
    },
    /// Fail unless this program can take a pool over from a running server
    #[command(after_help = examples(&["zublk helper can-take-over 2"]))]
    CanTakeOver {
        /// The version of that server's state
        version: u32,
    },
    /// Keep one tag in each queue of some ublk devices idle
    #[command(after_help = examples(&["zublk helper spare-tags ublkb0"]))]
    SpareTags {
        /// The kernel's names for the devices
        names: Vec<String>,
    },
    /// Bring a member that has come back online in its pool
    #[command(after_help = examples(&["zublk helper member-appeared /dev/sdb"]))]
    MemberAppeared {
        /// The member's device
        path: PathBuf,
    },
    /// Start the pools that were imported when the machine went down
    #[command(after_help = examples(&["zublk helper import-remembered"]))]
    ImportRemembered,
    /// Write out the page caches of devices, and of the file systems on them
    #[command(after_help = examples(&["zublk helper write-back /dev/ublkb0"]))]
    WriteBack {
        /// Block devices
        devices: Vec<PathBuf>,
    },
    /// Run a program of the hook directory, for a minute at most
    #[command(after_help = examples(&["zublk helper run-hook /etc/zublk/hooks.d/all-mail"]))]
    RunHook {
        /// The program
        hook: PathBuf,
    },
    /// Write the manual pages
    #[command(after_help = examples(&["zublk helper man-pages target/man"]))]
    ManPages {
        /// Where to put them
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

impl Helper {
    pub fn run(self) -> Outcome {
        match self {
            Self::DeviceName { name } => {
                print(&format!("{}\n", server::device_name(&name).ok_or(Failure::Reported)?))
            }
            Self::LinkIsFree { name } => {
                let link =
                    server::device_name(&name).filter(|link| server::is_partition_link_free(link));
                link.map(drop).ok_or(Failure::Reported)
            }
            Self::RestoreLinks => Ok(server::restore_links()?),
            Self::Reload { instance } => {
                server::reload_instance(&instance)?.iter().for_each(remark);
                Ok(())
            }
            Self::CanTakeOver { version } if version <= server::HANDOVER_VERSION => Ok(()),
            Self::CanTakeOver { version } => fail!("version {version} is later than this program"),
            Self::SpareTags { names } => {
                server::spare_tags(&names);
                Ok(())
            }
            Self::MemberAppeared { path } => Ok(server::member_appeared(&path)?),
            Self::ImportRemembered => Ok(server::import_remembered()?),
            Self::WriteBack { devices } => for_each(devices, |path| Ok(System::write_back(&path)?)),
            Self::RunHook { hook } => Ok(server::run_hook(&hook)?),
            Self::ManPages { folder } => {
                let written = std::fs::create_dir_all(&folder)
                    .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder));
                Ok(written.at(|| format!("cannot write manual pages to '{}'", folder.display()))?)
            }
        }
    }
}
