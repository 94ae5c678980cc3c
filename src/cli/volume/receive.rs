//! `vol receive`.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::time::Instant;

use clap::{ArgAction, Args};
use nix::sys::signal::{SigSet, Signal};

use super::stream::bar;
use crate::cli::arguments::{examples, setting};
use crate::cli::key_input;
use crate::cli::outcome::{Outcome, fail, print, remark};
use crate::cli::properties::DATASET;
use crate::cli::render::streams;
use crate::cli::session::{Session, command_line, pool_of};
use crate::dataset::encryption::Choice;
use crate::error::Context;
use crate::pool::api::{Command, DatasetCommand, Naming, Notice, ReceiveRequest};
use crate::server::client::{Client, Event, Feed};

/// Make snapshots from a stream on standard input, which zublk or OpenZFS has sent
#[derive(Args)]
#[command(disable_help_flag = true, after_help = examples(&[
    "zublk vol receive -s tank/vm < vm.stream",
    "zublk vol receive -o volblocksize=64K tank/vm < vm.stream",
    "zublk vol receive -A tank/vm",
]))]
pub struct Receive {
    /// Drop what the destination has gained since the stream's start, later snapshots too. For a
    /// stream of send -R -i or -I, also destroy what the sender no longer has
    #[arg(short = 'F')]
    force: bool,
    /// Keep what has come if the stream breaks off, so that it can be resumed
    #[arg(short = 's')]
    resumable: bool,
    /// Drop a partial receive that was kept
    #[arg(short = 'A', conflicts_with_all = ["resumable", "all_but_pool", "last_part", "dry_run"])]
    abort: bool,
    /// Add the sent name, without its pool, to the destination
    #[arg(short = 'd')]
    all_but_pool: bool,
    /// Add the last part of the sent name to the destination
    #[arg(short = 'e')]
    last_part: bool,
    /// Set a property, whatever the stream says (repeatable). Also volblocksize and origin
    #[arg(short = 'o', value_name = "PROPERTY=VALUE", value_parser = setting)]
    overrides: Vec<(String, String)>,
    /// Keep the stream's value of a property from taking effect (repeatable)
    #[arg(short = 'x', value_name = "PROPERTY")]
    excluded: Vec<String>,
    /// Leave out the stream's holds
    #[arg(short = 'h')]
    skip_holds: bool,
    /// Only check the stream and say where it would go
    #[arg(short = 'n')]
    dry_run: bool,
    /// Say what is received
    #[arg(short, action = ArgAction::Count)]
    verbose: u8,
    /// Ignored, for compatibility with zfs: zublk mounts nothing
    #[arg(short = 'u', short_alias = 'M')]
    _unmounted: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
    /// The volume, file system or snapshot to make or bring up to date
    name: String,
}

/// Makes a first Ctrl-C end the stream, so that the server has cleared up when the command returns.
/// Call it before any other thread is started.
fn stop_on_signal(feed: Feed) -> io::Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    std::thread::Builder::new().spawn(move || {
        if signals.wait().is_ok() {
            feed.stop();
        }
        if let Ok(signal) = signals.wait() {
            std::process::exit(128 + signal as i32);
        }
    })?;
    Ok(())
}

impl Receive {
    pub fn run(self) -> Outcome {
        let (name, place) = (self.name, || "cannot receive");
        if self.abort {
            let command = Command::Dataset(DatasetCommand::AbortReceive { name: name.clone() });
            let aborted =
                Session::open(pool_of(&name)).and_then(|session| session.execute(command));
            return Ok(aborted.map(drop)?);
        }
        if io::stdin().is_terminal() {
            fail!("a stream cannot be read from a terminal; redirect standard input");
        }
        let overrides = DATASET.settings(self.overrides);
        let (choice, _) = Choice::take(&overrides).at(place)?;
        if choice.format.is_some() && choice.location() == "prompt" {
            fail!("cannot receive: standard input has the stream, so keylocation must be a file");
        }
        let key = key_input::new_key(&name, &overrides).at(place)?;
        let client = Client::connect(pool_of(&name)).at(place)?;
        let request = ReceiveRequest {
            destination: name,
            naming: match (self.all_but_pool, self.last_part) {
                (_, true) => Naming::LastPart,
                (true, _) => Naming::AllButPool,
                _ => Naming::Nothing,
            },
            force: self.force,
            resumable: self.resumable,
            dry_run: self.dry_run,
            skip_holds: self.skip_holds,
            overrides,
            key,
            excluded: self.excluded.iter().map(|name| DATASET.full_name(name)).collect(),
        };
        let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let length = input.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        let length =
            length.zip(input.stream_position().ok()).map(|(all, at)| all.saturating_sub(at));
        let (mut transfer, feed) = client.receive(request, &command_line()).at(place)?;
        stop_on_signal(feed.clone())?;
        let progress = bar("receive", length);
        let moved = progress.downgrade();
        let feeder = std::thread::Builder::new().spawn(move || {
            let count = |bytes| moved.upgrade().into_iter().for_each(|bar| bar.inc(bytes));
            if let Err(error) = feed.copy_from(&input, count) {
                remark(format_args!("cannot read the stream: {error}"));
            }
            feed.stop();
        });
        // It is never joined: the stream can end while its pipe stays open.
        drop(feeder?);
        let mut started = Instant::now();
        while let Some(event) = transfer.next()? {
            let line = match event {
                Event::Notice(Notice::Warning(text)) => {
                    progress.suspend(|| remark(text));
                    continue;
                }
                Event::Notice(Notice::Receiving { name, into, is_incremental }) => {
                    started = Instant::now();
                    streams::receiving(&name, &into, is_incremental, self.dry_run)
                }
                Event::Notice(Notice::Received { bytes }) => {
                    streams::received(bytes, started.elapsed())
                }
                Event::Notice(Notice::Changed(text)) => text + "\n",
                _ => continue,
            };
            if self.verbose > 0 {
                progress.suspend(|| print(&line))?;
            }
        }
        Ok(())
    }
}
