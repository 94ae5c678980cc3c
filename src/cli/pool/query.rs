//! Asking pools about themselves.

use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use nix::unistd::{Uid, User};

use crate::cli::arguments::{Repetition, examples, vdevs};
use crate::cli::outcome::{Outcome, fail, offer, print, remark};
use crate::cli::program::is_openzfs;
use crate::cli::properties::{Owner, POOL, VDEV, number};
use crate::cli::render::histograms::Histogram;
use crate::cli::render::properties::{Field, Widths};
use crate::cli::render::status::{Extras, Report};
use crate::cli::render::vdevs::Naming;
use crate::cli::render::{self, Style, history, iostat};
use crate::cli::session::{Session, gather, named_or_all, statuses};
use crate::error::Context;
use crate::format::Guid;
use crate::pool::api::{Health, VdevProperties, VdevStatus};

const NO_POOLS: &str = "no pools available\n";
const OPERANDS: &str = "POOL|INTERVAL|COUNT";

#[derive(Clone, Copy, ValueEnum)]
enum Clock {
    /// As a date
    D,
    /// In seconds since 1970
    U,
}

#[derive(Args)]
struct Stamp {
    /// Print the time before each report
    #[arg(short = 'T', value_name = "d|u", conflicts_with = "json")]
    clock: Option<Clock>,
}

impl Stamp {
    fn line(&self) -> String {
        match self.clock {
            None => String::new(),
            Some(Clock::D) => format!("{}\n", render::calendar::with_zone(render::jobs::now())),
            Some(Clock::U) => format!("{}\n", render::jobs::now()),
        }
    }
}

/// For `-L`.
pub(super) fn follow_links(vdevs: &mut [VdevStatus], naming: Naming) {
    for vdev in vdevs.iter_mut().filter(|_| naming.follows_links) {
        follow_links(&mut vdev.children, naming);
        if vdev.name.starts_with('/')
            && let Ok(target) = std::fs::canonicalize(&vdev.name)
        {
            vdev.name = target.display().to_string();
        }
    }
}

/// List pools with their space and health
#[derive(Args)]
#[command(override_usage = "zublk pool list [OPTIONS] [POOL]... [INTERVAL [COUNT]]")]
#[command(after_help = examples(&["zublk pool list -v", "zublk pool list -Hpo name,free tank"]))]
pub struct List {
    #[command(flatten)]
    style: Style,
    /// The properties to show
    #[arg(short = 'o', value_name = "PROPERTY", value_delimiter = ',')]
    #[arg(default_value = "name,size,alloc,free,ckpoint,expandsz,frag,cap,dedup,health,altroot")]
    columns: Vec<String>,
    /// Show each vdev too
    #[arg(short)]
    verbose: bool,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    stamp: Stamp,
    /// Only these pools; then the seconds between reports, and how many
    #[arg(value_name = OPERANDS)]
    operands: Vec<String>,
}

impl List {
    pub fn run(self) -> Outcome {
        let repetition = Repetition::parse(&self.operands)?;
        repetition.repeat(|| {
            let (mut pools, outcome) = statuses(&repetition.pools);
            pools.iter_mut().for_each(|pool| follow_links(&mut pool.vdevs, self.naming));
            if pools.is_empty() && !self.style.json {
                return Ok((
                    self.style.note(if outcome.is_ok() { NO_POOLS } else { "" }).into(),
                    outcome,
                ));
            }
            let columns = POOL.resolve_all(&self.columns, &pools)?;
            let vdevs = self.verbose.then_some(self.naming);
            Ok((
                self.stamp.line() + &render::pools::list(&pools, &columns, vdevs, self.style),
                outcome,
            ))
        })
    }
}

/// Show the health of pools and their members, and the progress of scrubs and removals
#[derive(Args)]
#[command(override_usage = "zublk pool status [OPTIONS] [POOL]... [INTERVAL [COUNT]]")]
#[command(mut_arg("scripted", |flag| flag.hide(true)))]
#[command(after_help = examples(&["zublk pool status -v tank", "zublk pool status -x"]))]
pub struct Status {
    /// List the volumes, snapshots and byte ranges that are damaged
    #[arg(short)]
    verbose: bool,
    /// Only pools that have a problem
    #[arg(short = 'x')]
    troubled: bool,
    #[command(flatten)]
    extras: Extras,
    #[command(flatten)]
    style: Style,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    stamp: Stamp,
    /// Only these pools; then the seconds between reports, and how many
    #[arg(value_name = OPERANDS)]
    operands: Vec<String>,
}

impl Status {
    pub fn run(self) -> Outcome {
        let repetition = Repetition::parse(&self.operands)?;
        repetition.repeat(|| {
            let (mut reports, outcome) = gather(&repetition.pools, |session| {
                let mut status = *session.status()?;
                follow_links(&mut status.vdevs, self.naming);
                let errors = match status.health {
                    _ if !self.verbose || status.data_errors == 0 => None,
                    Health::Suspended => Some(Err("the pool is suspended".into())),
                    _ => Some(session.errors().map_err(|error| error.to_string())),
                };
                Ok(Report { status, errors })
            });
            let is_hidden = |report: &mut Report| self.troubled && report.is_healthy();
            let healthy: Vec<_> = reports.extract_if(.., is_hidden).collect();
            if self.style.json {
                return Ok((render::status::json(&reports, self.naming, self.style), outcome));
            }
            let mut text = self.stamp.line();
            text += &render::status::text(&reports, self.naming, self.extras, self.style);
            if !repetition.pools.is_empty() {
                text.extend(
                    healthy
                        .iter()
                        .map(|report| format!("pool '{}' is healthy\n", report.status.name)),
                );
            } else if reports.is_empty() && healthy.is_empty() && self.style.openzfs {
                remark(NO_POOLS.trim_end());
            } else if reports.is_empty() && outcome.is_ok() {
                text += if healthy.is_empty() { NO_POOLS } else { "all pools are healthy\n" };
            }
            Ok((text, outcome))
        })
    }
}

/// Show the I/O of pools. The first report covers the time since the import
#[derive(Args)]
#[command(
    override_usage = "zublk pool iostat [OPTIONS] [POOL... | POOL VDEV...] [INTERVAL [COUNT]]"
)]
#[command(after_help = examples(&["zublk pool iostat -vl tank 5"]))]
pub struct Iostat {
    /// Show each vdev too
    #[arg(short)]
    verbose: bool,
    /// Show how long requests waited on average
    #[arg(short)]
    latency: bool,
    /// Show how many requests are under way
    #[arg(short)]
    queues: bool,
    /// Show a histogram of the requests' latencies
    #[arg(short = 'w', conflicts_with_all = ["latency", "queues", "sizes"])]
    latencies: bool,
    /// Show a histogram of the requests' sizes
    #[arg(short = 'r', conflicts_with_all = ["latency", "queues"])]
    sizes: bool,
    /// Leave out the first report, so that each covers one interval
    #[arg(short = 'y')]
    skip_first: bool,
    /// Print the headings only once
    #[arg(short = 'n')]
    one_heading: bool,
    #[command(flatten)]
    style: Style,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    stamp: Stamp,
    /// Only these pools; then the seconds between reports, and how many
    #[arg(value_name = OPERANDS)]
    operands: Vec<String>,
}

/// Where the words after the first are no pools, takes them off as vdevs of that pool.
fn take_vdevs(words: &mut Vec<String>) -> Outcome<Vec<String>> {
    let running = named_or_all(&[]);
    match words.split_first() {
        Some((first, rest))
            if running.contains(first) && !rest.iter().any(|it| running.contains(it)) =>
        {
            vdevs(&words.split_off(1))
        }
        _ => Ok(Vec::new()),
    }
}

fn describe_vdevs(pool: &str, names: Vec<String>) -> Outcome<Vec<VdevProperties>> {
    let described = Session::open(pool).and_then(|session| session.vdevs(names));
    Ok(described.at(|| format!("cannot open '{pool}'"))?)
}

impl Iostat {
    /// Headings come again before the last ones have scrolled away.
    const ROUNDS_PER_HEADING: u64 = 20;

    pub fn run(self) -> Outcome {
        let Repetition { mut pools, interval, count } = Repetition::parse(&self.operands)?;
        let chosen = match take_vdevs(&mut pools)? {
            names if names.is_empty() => Vec::new(),
            names => describe_vdevs(&pools[0], names)?,
        };
        let chosen =
            Vec::from_iter(chosen.iter().filter_map(|it| number(&it.value("guid")).map(Guid)));
        let sample = || {
            let (samples, outcome) =
                gather(&pools, |session| Ok((*session.status()?, session.uptime()?)));
            let (mut statuses, uptimes): (Vec<_>, Vec<_>) = samples.into_iter().unzip();
            statuses.iter_mut().for_each(|pool| follow_links(&mut pool.vdevs, self.naming));
            outcome.map(|()| (statuses, uptimes, Instant::now()))
        };
        let mut last = self.skip_first.then(sample).transpose()?;
        for round in 0..count.unwrap_or(if interval.is_some() { u64::MAX } else { 1 }) {
            if last.is_some() {
                std::thread::sleep(interval.unwrap_or(Duration::from_secs(1)));
            }
            let (statuses, uptimes, now) = sample()?;
            if round == 0 && statuses.is_empty() && !self.style.json {
                if self.style.openzfs {
                    fail!("{}", NO_POOLS.trim_end());
                }
                return print(self.style.note(NO_POOLS));
            }
            let view = iostat::View {
                vdevs: (self.verbose || !chosen.is_empty()).then_some(self.naming),
                chosen: chosen.clone(),
                latency: self.latency,
                queues: self.queues,
                histogram: (self.latencies.then_some(Histogram::Latency))
                    .or(self.sizes.then_some(Histogram::Size)),
                has_heading: round == 0
                    || !self.one_heading && (self.verbose || round % Self::ROUNDS_PER_HEADING == 0),
                style: self.style,
            };
            let changes = statuses.iter().zip(&uptimes).map(|(pool, &uptime)| iostat::Change {
                pool,
                before: last.as_ref().map(|(before, ..)| &before[..]),
                interval: last.as_ref().map_or(uptime, |&(_, _, then)| now - then),
            });
            if !offer(&(self.stamp.line() + &view.render(changes)))? {
                break;
            }
            last = Some((statuses, uptimes, now));
        }
        Ok(())
    }
}

/// Show the commands that have changed pools
#[derive(Args)]
#[command(after_help = examples(&["zublk pool history -il tank"]))]
pub struct History {
    /// Internal events too
    #[arg(short)]
    internal: bool,
    /// Who ran each command, and on which host
    #[arg(short)]
    long: bool,
    /// JSON
    #[arg(short, long)]
    json: bool,
    /// Only these pools
    #[arg(value_name = "POOL")]
    pools: Vec<String>,
}

impl History {
    pub fn run(self) -> Outcome {
        let (histories, outcome) = gather(&self.pools, |session| {
            let mut records = session.history()?;
            records.retain(|record| self.internal || !record.is_internal);
            Ok((session.status()?.name, records))
        });
        let user_name =
            |user: u64| Some(User::from_uid(Uid::from_raw(user.try_into().ok()?)).ok()??.name);
        print(&match self.json {
            true => history::json(&histories),
            false if histories.is_empty() && outcome.is_ok() => {
                if is_openzfs() {
                    remark(NO_POOLS.trim_end());
                    return Ok(());
                }
                NO_POOLS.into()
            }
            false => history::text(&histories, self.long, user_name),
        })?;
        outcome
    }
}

/// Show properties of pools, or of one pool's vdevs
#[derive(Args)]
#[command(after_help = examples(&["zublk pool get all tank", "zublk pool get -Hpo value free tank", "zublk pool get state tank all-vdevs"]))]
pub struct Get {
    #[command(flatten)]
    style: Style,
    /// The columns to show
    #[arg(short = 'o', value_name = "FIELD", value_delimiter = ',', default_value = "all")]
    fields: Vec<Field>,
    /// Names with commas between them, or 'all'
    properties: String,
    /// Only these pools; or one pool, and then vdevs, 'root' or 'all-vdevs'
    #[arg(value_name = "POOL|VDEV")]
    pools: Vec<String>,
}

impl Get {
    pub fn run(mut self) -> Outcome {
        let (names, style) = (take_vdevs(&mut self.pools)?, self.style);
        if !names.is_empty() {
            let vdevs = describe_vdevs(&self.pools[0], names)?;
            let picked = VDEV.select(&self.properties, &vdevs)?;
            return print(&match style.json {
                true => render::properties::json_of_vdevs(&picked, style),
                false => render::properties::get(
                    &picked,
                    &self.fields,
                    Widths::of(&VDEV, &picked, style),
                    style,
                ),
            });
        }
        let (pools, outcome) = statuses(&self.pools);
        let picked = POOL.select(&self.properties, &pools)?;
        print(&match style.json {
            true => render::pools::json("zpool get", &picked, None, style),
            false => render::properties::get(
                &picked,
                &self.fields,
                Widths::of(&POOL, &picked, style),
                style,
            ),
        })?;
        outcome
    }
}
