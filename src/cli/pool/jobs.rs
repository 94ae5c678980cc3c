//! Work that goes on in the background.

use std::time::Duration;

use clap::{ArgGroup, Args, ValueEnum};

use super::progress::{self, wait_if};
use crate::cli::arguments::{examples, seconds, vdevs};
use crate::cli::outcome::{Outcome, fail, for_each, offer};
use crate::cli::program::is_openzfs;
use crate::cli::render::{Style, jobs};
use crate::cli::session::{Session, change_pool, named_or_all, preview};
use crate::error::Context;
use crate::pool::api::{ActivityKind, Command, JobState, PoolStatus, RemovalCommand, ScrubAction};
use crate::units::parse_size;

/// Verify every copy of every block, and repair what is bad
#[derive(Args)]
#[command(after_help = examples(&["zublk pool scrub -w tank", "zublk pool scrub --rate 50M tank"]))]
pub struct Scrub {
    /// Pause, until the next 'pool scrub'
    #[arg(short, conflicts_with_all = ["stop", "errors", "wait", "rate"])]
    pause: bool,
    /// Stop
    #[arg(short, conflicts_with_all = ["errors", "wait", "rate"])]
    stop: bool,
    /// Only the blocks in the error log
    #[arg(short)]
    errors: bool,
    /// Wait until it is done
    #[arg(short)]
    wait: bool,
    /// Bytes a second at most, also for a scrub, resilver or rebuild that is running; 0 for no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    rate: Option<u64>,
    /// Scrub every pool
    #[arg(short, conflicts_with = "pools")]
    all: bool,
    /// The pools to scrub
    #[arg(value_name = "POOL", required_unless_present = "all")]
    pools: Vec<String>,
}

impl Scrub {
    pub fn run(self) -> Outcome {
        let (action, words) = match self {
            Self { pause: true, .. } => (ScrubAction::Pause, "pause the scrub of"),
            Self { stop: true, .. } => (ScrubAction::Stop, "stop the scrub of"),
            Self { errors: true, .. } => (ScrubAction::Errors, "scrub"),
            _ => (ScrubAction::Start, "scrub"),
        };
        let mut started = Vec::new();
        let outcome = for_each(named_or_all(&self.pools), |pool| {
            change_pool(words, &pool, Command::Scrub { action, rate: self.rate })?;
            started.push(pool);
            Ok(())
        });
        for_each(started, |pool| wait_if(self.wait, &pool, &[ActivityKind::Scrub])).and(outcome)
    }
}

/// Move the data off vdevs, verify it, and remove them. Also removes logs and spares
#[derive(Args)]
#[command(group(ArgGroup::new("work").args(["stop", "rate", "devices"]).required(true).multiple(true)))]
#[command(after_help = examples(&[
    "zublk pool remove -w tank mirror-1",
    "zublk pool remove --rate 20M tank",
    "zublk pool remove -s tank",
]))]
pub struct Remove {
    /// Say how much would be copied and how much memory the mapping would take
    #[arg(short = 'n', requires = "devices", conflicts_with = "wait")]
    dry_run: bool,
    /// Go ahead though another vdev is degraded, or a member is not resilvered yet
    #[arg(short, requires = "devices")]
    force: bool,
    /// Accept the loss of blocks that have no good copy, also in a removal that is running
    #[arg(long, requires = "devices")]
    accept_data_loss: bool,
    /// Cancel the removal that is running
    #[arg(short, conflicts_with_all = ["devices", "wait", "rate"])]
    stop: bool,
    /// Wait until it is done
    #[arg(short)]
    wait: bool,
    /// Bytes a second at most, also for a removal that is running; 0 for no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    rate: Option<u64>,
    /// The pool to remove from
    pool: String,
    /// Each vdev's path, guid, or name in 'pool status'
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
}

impl Remove {
    pub fn run(self) -> Outcome {
        let Self { force, dry_run, rate, pool, .. } = self;
        if self.stop {
            return change_pool(
                "cancel the removal in",
                &pool,
                Command::Removal(RemovalCommand::Cancel),
            );
        }
        let action = match self.devices.as_slice() {
            [] => "set the rate of the removal in".into(),
            devices => format!("remove {} from", devices.join(" and ")),
        };
        let vdevs = vdevs(&self.devices)?;
        let command = Command::Removal(match self.accept_data_loss && !dry_run {
            true => RemovalCommand::StartAcceptingLoss { vdevs, force, rate },
            false => RemovalCommand::Start { vdevs, force, dry_run, rate },
        });
        if dry_run {
            return preview(&action, &pool, command);
        }
        if !self.wait {
            return change_pool(&action, &pool, command);
        }
        let before = Session::open(&pool).and_then(|session| session.status());
        let before = before.at(|| format!("cannot {action} '{pool}'"))?;
        change_pool(&action, &pool, command)?;
        match removal_failure(&before, &progress::wait(&pool, &[ActivityKind::Remove])?) {
            Some(cause) => fail!("the removal in '{pool}' did not finish: {cause}"),
            None => Ok(()),
        }
    }
}

fn removal_failure<'a>(before: &PoolStatus, after: &'a PoolStatus) -> Option<&'a str> {
    // A log or spare leaves at once, and the record of an earlier removal stays.
    let is_earlier = before.removal == after.removal && after.vdevs.len() < before.vdevs.len();
    let removal = after.removal.as_ref().filter(|_| !is_earlier)?;
    removal
        .failure
        .as_deref()
        .or((removal.state == JobState::Canceled).then_some("it was canceled"))
}

/// Start a resilver that is due, or start the one that is running again
#[derive(Args)]
#[command(after_help = examples(&["zublk pool resilver tank"]))]
pub struct Resilver {
    /// The pools to resilver
    #[arg(value_name = "POOL", required = true)]
    pools: Vec<String>,
}

impl Resilver {
    pub fn run(self) -> Outcome {
        for_each(&self.pools, |pool| change_pool("resilver", pool, Command::Resilver))
    }
}

/// Save the pool's current state, for 'import --rewind-to-checkpoint'
#[derive(Args)]
#[command(after_help = examples(&["zublk pool checkpoint tank", "zublk pool checkpoint -d -w tank"]))]
pub struct Checkpoint {
    /// Discard the checkpoint
    #[arg(short, long)]
    discard: bool,
    /// Wait until its space is free
    #[arg(short, long, requires = "discard")]
    wait: bool,
    /// The pool to checkpoint
    pool: String,
}

impl Checkpoint {
    pub fn run(self) -> Outcome {
        if !self.discard {
            return change_pool("checkpoint", &self.pool, Command::Checkpoint);
        }
        change_pool("discard the checkpoint of", &self.pool, Command::DiscardCheckpoint)?;
        wait_if(self.wait, &self.pool, &[ActivityKind::Discard])
    }
}

/// Commit everything that has been written so far
#[derive(Args)]
#[command(after_help = examples(&["zublk pool sync tank"]))]
pub struct Sync {
    /// Only these pools
    #[arg(value_name = "POOL")]
    pools: Vec<String>,
}

impl Sync {
    pub fn run(self) -> Outcome {
        for_each(named_or_all(&self.pools), |pool| change_pool("sync", &pool, Command::Sync))
    }
}

impl ValueEnum for ActivityKind {
    fn value_variants<'a>() -> &'a [Self] {
        &jobs::ACTIVITIES
    }

    fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
        Some(jobs::activity_name(*self).into())
    }
}

/// Wait until background work is done
#[derive(Args)]
#[command(after_help = examples(&["zublk pool wait tank", "zublk pool wait -t scrub,resilver tank 5"]))]
pub struct Wait {
    /// Only these kinds of work
    #[arg(short = 't', value_name = "ACTIVITY", value_delimiter = ',')]
    kinds: Vec<ActivityKind>,
    /// No headings, and tabs between the columns
    #[arg(short = 'H')]
    scripted: bool,
    /// Exact numbers
    #[arg(short = 'p')]
    exact: bool,
    /// The pool to wait for
    pool: String,
    /// Print the bytes that are left every so many seconds
    #[arg(value_parser = seconds)]
    interval: Option<Duration>,
}

impl Wait {
    pub fn run(self) -> Outcome {
        let mut all = jobs::ACTIVITIES.to_vec();
        // zublk's first columns stay where they were.
        all.sort_by_key(|&kind| kind == ActivityKind::Initialize && !is_openzfs());
        let kinds = if self.kinds.is_empty() { &all } else { &self.kinds };
        let Some(interval) = self.interval else { return wait_if(true, &self.pool, kinds) };
        let style = Style { scripted: self.scripted, exact: self.exact, ..Style::default() };
        let mut due = None;
        let watched = progress::watch(&self.pool, kinds, |status| {
            let now = std::time::Instant::now();
            if due.is_none_or(|due| now >= due) {
                offer(&jobs::remaining(status, kinds, style, due.is_none()))?;
                due = Some(now + interval);
            }
            Ok(())
        });
        watched.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::render::samples;

    #[test]
    fn only_this_removals_failure_counts() {
        let (fresh, mut failed) = (samples::pool(), samples::pool());
        failed.removal = Some(samples::removal(JobState::Canceled, Some("no good copy")));
        assert_eq!(removal_failure(&fresh, &failed), Some("no good copy"));
        assert_eq!(removal_failure(&failed, &failed), Some("no good copy"));
        let mut without_spare = failed.clone();
        without_spare.vdevs.pop();
        assert_eq!(removal_failure(&failed, &without_spare), None);
    }
}
