//! `vol send`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use clap::{ArgAction, Args};
use indicatif::ProgressBar;

use super::stream::bar;
use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, fail, print, remark, usage};
use crate::cli::render::streams;
use crate::cli::session::pool_of;
use crate::error::Context;
use crate::format::stream::Token;
use crate::pool::api::{Notice, SendOptions, SendRequest, SendSource, SendStep};
use crate::server::client::{Client, Event};

/// Write a snapshot, or the changes since an earlier one, to standard output as OpenZFS's stream
#[derive(Args)]
#[command(disable_help_flag = true, after_help = examples(&[
    "zublk vol send -c tank/vm@monday | ssh backup zfs receive -s pool/vm",
    "zublk vol send -c -I @monday tank/vm@friday | ssh backup zublk vol receive -s pool/vm",
    "zublk vol send -Rc tank/guests@all > guests.stream",
]))]
pub struct Send {
    /// Only the changes since this snapshot or bookmark. The part from the @ or # on is enough
    #[arg(short = 'i', value_name = "FROM", conflicts_with = "since")]
    from: Option<String>,
    /// As -i, with each snapshot in between
    #[arg(short = 'I', value_name = "FROM")]
    since: Option<String>,
    /// Everything below it too, with snapshots, clones and properties
    #[arg(short = 'R', long)]
    replicate: bool,
    /// With -R, leave out a dataset that lacks the snapshot
    #[arg(short, long, requires = "replicate")]
    skip_missing: bool,
    /// With -R, leave out these datasets and all below them
    #[arg(short = 'X', long, value_name = "NAME", value_delimiter = ',', requires = "replicate")]
    exclude: Vec<String>,
    /// Include the properties
    #[arg(short, long)]
    props: bool,
    /// Include the received values of properties, in place of the local ones
    #[arg(short, long)]
    backup: bool,
    /// Include the holds
    #[arg(short, long)]
    holds: bool,
    /// Leave compressed blocks compressed
    #[arg(short, long)]
    compressed: bool,
    /// Leave blocks of over 128K whole
    #[arg(short = 'L', long)]
    large_block: bool,
    /// Leave embedded blocks embedded
    #[arg(short, long)]
    embed: bool,
    /// Leave encrypted volumes encrypted, which needs no key. For others, the same as -Lec
    #[arg(short = 'w', long)]
    raw: bool,
    /// Go on where a receive stopped, from its receive_resume_token
    #[arg(short = 't', long, value_name = "TOKEN")]
    #[arg(conflicts_with_all = ["from", "since", "replicate", "props", "backup", "holds", "name"])]
    resume: Option<String>,
    /// Pass on what a partial receive into this dataset has got
    #[arg(short = 'S', long)]
    #[arg(conflicts_with_all = ["from", "since", "replicate", "props", "backup", "holds", "resume"])]
    saved: bool,
    /// Send nothing
    #[arg(short = 'n', long = "dryrun")]
    dry_run: bool,
    /// Say what is sent, with its size, and each second how much is done
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,
    /// Say what is sent, for scripts
    #[arg(short = 'P', long)]
    parsable: bool,
    /// Ignored, for compatibility with zfs
    #[arg(short = 'D', long = "dedup", short_aliases = ['U', 'V'], alias = "proctitle", hide = true)]
    _ignored: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
    /// The snapshot to send
    #[arg(value_name = "SNAPSHOT", required_unless_present = "resume")]
    name: Option<String>,
}

/// What the user is shown while the stream goes out.
#[derive(Default)]
struct Progress {
    steps: Vec<SendStep>,
    current: usize,
    /// Of the current step.
    bytes: u64,
    last_line: Option<Instant>,
    bar: Option<ProgressBar>,
}

/// A name that begins with `@` or `#` is of the same dataset as `other`.
pub(super) fn whole_name(name: &str, other: &str) -> String {
    let dataset = other.split(['@', '#']).next().unwrap_or(other);
    match name.find(['@', '#']) {
        Some(0) => format!("{dataset}{name}"),
        Some(_) => name.into(),
        None => format!("{dataset}@{name}"),
    }
}

impl Send {
    /// A dry run's account is its output.
    fn say(&self, text: &str) -> Outcome {
        match self.dry_run {
            true => print(text)?,
            false => remark(text.trim_end_matches('\n')),
        }
        Ok(())
    }

    /// The request, and the name of what it sends.
    fn request(&self) -> Outcome<(SendRequest, String)> {
        let (source, name) = match (&self.resume, self.name.clone().unwrap_or_default()) {
            (Some(text), _) => {
                let token = Token::parse(text).at(|| "cannot resume send")?;
                if self.verbose > 0 {
                    self.say(&streams::token(&token))?;
                }
                (SendSource::Token(text.clone()), token.name)
            }
            (None, name) if self.saved && name.contains('@') => {
                usage!("-S takes the dataset that is partly received, and not a snapshot")
            }
            (None, name) if self.saved => (SendSource::Saved(name.clone()), name),
            (None, name) => (SendSource::Snapshot(name.clone()), name),
        };
        let options = SendOptions {
            from: self.from.as_ref().or(self.since.as_ref()).map(|from| whole_name(from, &name)),
            intermediates: self.since.is_some(),
            replicate: self.replicate,
            skip_missing: self.skip_missing,
            excluded: self.exclude.clone(),
            properties: self.props,
            received_properties: self.backup,
            holds: self.holds,
            compressed: self.compressed || self.raw,
            large_blocks: self.large_block || self.raw,
            embedded: self.embed || self.raw,
            raw: self.raw,
            dry_run: self.dry_run,
            needs_sizes: self.verbose > 0 || self.parsable || io::stderr().is_terminal(),
        };
        Ok((SendRequest { source, options }, name))
    }

    fn follow(&self, progress: &mut Progress, event: Event) -> Outcome {
        match event {
            Event::Notice(Notice::Warning(text)) => remark(text),
            Event::Notice(Notice::Planned(steps)) => {
                if self.verbose > 0 || self.parsable {
                    let has_many = self.replicate || self.since.is_some();
                    self.say(&streams::plan(&steps, has_many, self.parsable))?;
                }
                if self.verbose == 0 && !self.dry_run {
                    progress.bar = Some(bar("send", Some(steps.iter().map(|it| it.bytes).sum())));
                }
                progress.steps = steps;
            }
            Event::Notice(Notice::Sending(index)) => {
                (progress.current, progress.bytes) = (index, 0);
                if let Some(step) = progress.steps.get(index).filter(|_| self.verbose > 0) {
                    progress.last_line = Some(Instant::now());
                    if !self.parsable {
                        remark(format_args!("TIME        SENT   SNAPSHOT {}", step.to));
                    }
                }
            }
            Event::Notice(_) => {}
            Event::Moved(bytes) => {
                progress.bytes += bytes;
                progress.bar.iter().for_each(|bar| bar.inc(bytes));
                let is_due = |last: &Instant| last.elapsed() >= Duration::from_secs(1);
                if progress.last_line.as_ref().is_some_and(is_due) {
                    progress.last_line = Some(Instant::now());
                    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
                    let name = &progress.steps[progress.current].to;
                    remark(streams::sent(time, progress.bytes, name, self.parsable));
                }
            }
        }
        Ok(())
    }

    pub fn run(self) -> Outcome {
        if !self.dry_run && io::stdout().is_terminal() {
            fail!("a stream cannot be written to a terminal; redirect standard output");
        }
        let (request, name) = self.request()?;
        let action = match self.resume {
            Some(_) => "cannot resume send".into(),
            None => format!("cannot send '{name}'"),
        };
        let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let client = Client::connect(pool_of(&name)).at(|| &action)?;
        let (mut transfer, mut progress) =
            (client.send(request, output).at(|| &action)?, Progress::default());
        while let Some(event) = transfer.next().at(|| &action)? {
            self.follow(&mut progress, event)?;
        }
        Ok(())
    }
}
