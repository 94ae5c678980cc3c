//! `pool trim` and `pool initialize`, which each make one pass over the members' free space.

use clap::Args;

use super::progress;
use crate::cli::arguments::{examples, vdevs};
use crate::cli::outcome::{Outcome, fail};
use crate::cli::session::change_pool;
use crate::pool::api::{ActivityKind, Command, PassAction, VdevCommand};
use crate::units::parse_size;

#[derive(Args)]
struct Pass {
    /// Cancel it
    #[arg(short, long, conflicts_with_all = ["wait", "rate"])]
    cancel: bool,
    /// Suspend it, until the command is given again without this flag
    #[arg(short, long, conflicts_with_all = ["cancel", "wait", "rate"])]
    suspend: bool,
    /// Wait until it is done, and fail if it has failed on a member
    #[arg(short, long)]
    wait: bool,
    /// Bytes a second at most
    #[arg(short, long, value_name = "SIZE", value_parser = parse_size)]
    rate: Option<u64>,
    /// The pool to work on
    pool: String,
    /// Only these members
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
}

impl Pass {
    fn action(&self) -> PassAction {
        match self {
            Self { cancel: true, .. } => PassAction::Cancel,
            Self { suspend: true, .. } => PassAction::Suspend,
            _ => PassAction::Start,
        }
    }

    fn run(&self, kind: ActivityKind, action: PassAction) -> Outcome {
        let (pool, name, rate) = (&self.pool, kind.pass_name(), self.rate);
        let vdevs = vdevs(&self.devices)?;
        let command = match (kind, action) {
            (ActivityKind::Trim, PassAction::Suspend) => VdevCommand::SuspendTrim { vdevs },
            (ActivityKind::Trim, _) => VdevCommand::Trim { vdevs, cancel: self.cancel, rate },
            _ => VdevCommand::Initialize { vdevs, action, rate },
        };
        let words = match action {
            PassAction::Start => crate::cli::render::jobs::activity_name(kind).into(),
            PassAction::Suspend => format!("suspend the {name} of"),
            PassAction::Cancel => format!("cancel the {name} of"),
            PassAction::Forget => format!("forget the {name} of"),
        };
        change_pool(&words, pool, Command::Vdev(command))?;
        if self.wait
            && let Some(cause) = progress::wait(pool, &[kind])?.pass_failure(kind)
        {
            fail!("the {name} of '{pool}' did not finish on {cause}");
        }
        Ok(())
    }
}

/// Tell the members which of their space is free
#[derive(Args)]
#[command(after_help = examples(&["zublk pool trim -w tank"]))]
pub struct Trim {
    #[command(flatten)]
    pass: Pass,
}

impl Trim {
    pub fn run(self) -> Outcome {
        self.pass.run(ActivityKind::Trim, self.pass.action())
    }
}

/// Write to all of the members' free space, so that thin or cloud disks allocate it
#[derive(Args)]
#[command(after_help = examples(&["zublk pool initialize -w tank"]))]
pub struct Initialize {
    #[command(flatten)]
    pass: Pass,
    /// Forget that the members have been initialized
    #[arg(short, long, conflicts_with_all = ["cancel", "suspend", "wait", "rate"])]
    uninit: bool,
}

impl Initialize {
    pub fn run(self) -> Outcome {
        let action = if self.uninit { PassAction::Forget } else { self.pass.action() };
        self.pass.run(ActivityKind::Initialize, action)
    }
}
