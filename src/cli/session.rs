//! Reaching a pool's server, or the engine in this process.

use std::sync::Arc;
use std::time::Duration;

use super::outcome::{Outcome, for_each, print_lines, remark};
use crate::disk::{Host, System};
use crate::engine::Ending;
use crate::error::{Context, Error, Result};
use crate::pool::api::{
    Command, DataError, DatasetInfo, HistoryRecord, PoolStatus, Query, Reply, VdevProperties,
};
use crate::runtime::Runtime;
use crate::server::client::{Client, running_pools};

/// A connection to one pool.
pub struct Session(Client);

macro_rules! query {
    ($name:ident, $variant:ident, $answer:ty) => {
        pub fn $name(&self) -> Result<$answer> {
            match self.execute(Command::$variant)? {
                Reply::$variant(answer) => Ok(answer),
                _ => Err(unexpected_reply()),
            }
        }
    };
}

impl Session {
    pub fn open(pool: &str) -> Result<Self> {
        Client::connect(pool).map(Self)
    }

    pub fn execute(&self, command: Command) -> Result<Reply> {
        self.0.execute(command, &command_line())
    }

    /// Gives the server's remarks.
    fn change(&self, command: Command) -> Result<Vec<String>> {
        match self.execute(command)? {
            Reply::Done(remarks) => Ok(remarks),
            _ => Err(unexpected_reply()),
        }
    }

    pub fn uptime(&self) -> Result<Duration> {
        self.0.uptime()
    }

    pub fn export(self, ending: Ending) -> Result<()> {
        self.0.export(ending, &command_line())
    }

    pub fn reload(&self) -> Result<Vec<String>> {
        self.0.reload()
    }

    /// At least what the query selects: a server that knows no queries gives everything.
    pub fn list(&self, query: Query) -> Result<Vec<DatasetInfo>> {
        let reply = match self.execute(Command::List(query)) {
            Err(Error::Failed(text)) if text.contains("unknown variant `List`") => {
                self.execute(Command::Datasets)
            }
            reply => reply,
        };
        match reply? {
            Reply::Datasets(datasets) => Ok(datasets),
            _ => Err(unexpected_reply()),
        }
    }

    /// Every volume and file system, and perhaps their snapshots.
    pub fn datasets(&self) -> Result<Vec<DatasetInfo>> {
        self.list(Query { snapshots: false, ..Query::everything() })
    }

    pub fn vdevs(&self, vdevs: Vec<String>) -> Result<Vec<VdevProperties>> {
        match self.execute(Command::GetVdevs { vdevs })? {
            Reply::Vdevs(vdevs) => Ok(vdevs),
            _ => Err(unexpected_reply()),
        }
    }

    query!(status, Status, Box<PoolStatus>);
    query!(errors, Errors, Vec<DataError>);
    query!(history, History, Vec<HistoryRecord>);
}

pub fn unexpected_reply() -> Error {
    let text = "the pool's server gave an answer that this version does not expect; \
                run 'zublk pool reload'";
    Error::Refused(text.into())
}

/// Runs a command and passes the server's remarks on. `action` completes "cannot ... 'NAME'".
fn change(pool: &str, action: &str, name: &str, command: Command) -> Outcome {
    let remarks = Session::open(pool).and_then(|session| session.change(command));
    remarks.at(|| format!("cannot {action} '{name}'"))?.iter().for_each(remark);
    Ok(())
}

pub fn change_pool(action: &str, pool: &str, command: Command) -> Outcome {
    change(pool, action, pool, command)
}

pub fn change_dataset(action: &str, name: &str, command: Command) -> Outcome {
    change(pool_of(name), action, name, command)
}

/// Runs a dry run, whose remarks are the command's output.
pub fn preview(action: &str, pool: &str, command: Command) -> Outcome {
    let remarks = Session::open(pool).and_then(|session| session.change(command));
    print_lines(&remarks.at(|| format!("cannot {action} '{pool}'"))?)
}

pub fn pool_of(dataset: &str) -> &str {
    dataset.split(['/', '@', '#']).next().unwrap_or(dataset)
}

pub fn named_or_all(pools: &[String]) -> Vec<String> {
    if !pools.is_empty() {
        return pools.to_vec();
    }
    let mut pools = running_pools();
    // A program would take a listing that lacks them to mean that they are gone.
    if super::program::is_openzfs() {
        pools.extend(crate::server::crashed_pools());
    }
    pools.sort();
    pools.dedup();
    pools
}

/// Asks each pool named, or else all of them. What answered is still to be
/// shown when the outcome says that another did not.
pub fn gather<T>(pools: &[String], ask: impl Fn(&Session) -> Result<T>) -> (Vec<T>, Outcome) {
    let mut answers = Vec::new();
    let outcome = for_each(named_or_all(pools), |pool| {
        let answer = Session::open(&pool).and_then(|session| ask(&session));
        answers.push(answer.at(|| format!("cannot open '{pool}'"))?);
        Ok(())
    });
    (answers, outcome)
}

pub fn statuses(pools: &[String]) -> (Vec<PoolStatus>, Outcome) {
    gather(pools, |session| session.status().map(|status| *status))
}

/// Runs the engine here, on the machine's own disks.
pub fn offline<T>(work: impl AsyncFnOnce(Arc<dyn Host>) -> Result<T>) -> Result<T> {
    Runtime::new()?.block_on(work(Arc::new(System)))
}

/// This command, for the pool's history.
pub fn command_line() -> String {
    let words = std::env::args_os().skip(1).map(|word| format!(" {}", word.to_string_lossy()));
    let name = super::program::current().alias.map_or("zublk", |(name, _)| name);
    format!("{name}{}", words.collect::<String>())
}
