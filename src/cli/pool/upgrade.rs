//! `pool upgrade`.

use clap::Args;

use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, fail, for_each, print, print_lines};
use crate::cli::properties::Owner;
use crate::cli::session::{change_pool, statuses};
use crate::error::Context;
use crate::format::feature::Feature;
use crate::pool::api::{Command, PoolStatus, Value};
use crate::pool::opening::compatibility;
use crate::pool::opening::support::is_default;

/// Enable the features that a new pool has, or list the pools that lack some
#[derive(Args)]
#[command(after_help = examples(&["zublk pool upgrade", "zublk pool upgrade tank"]))]
pub struct Upgrade {
    /// Upgrade every pool
    #[arg(short, conflicts_with_all = ["pools", "verbose"])]
    all: bool,
    /// List the features that it enables
    #[arg(short, conflicts_with = "pools")]
    verbose: bool,
    /// The pools to upgrade, as far as their property 'compatibility' allows
    #[arg(value_name = "POOL")]
    pools: Vec<String>,
}

/// As in zpool, `dynamic_gang_header` has to be asked for: it becomes active unasked, and for good.
fn features() -> impl Iterator<Item = Feature> {
    Feature::ALL.iter().copied().filter(|&it| is_default(it) && it != Feature::DynamicGangHeader)
}

fn is_legacy(pool: &PoolStatus) -> bool {
    pool.value("version") != Value::Absent
}

/// The names of the features that an upgrade would enable.
fn lacking(pool: &PoolStatus) -> Outcome<Vec<&'static str>> {
    let limit = if let Value::Text(text) = pool.value("compatibility") { text } else { "".into() };
    let allowed =
        compatibility::allowed(&limit).at(|| format!("cannot upgrade '{}'", pool.name))?;
    let wanted = features().filter(|&it| compatibility::permits(&allowed, it)).map(Feature::name);
    let disabled = Value::Text("disabled".into());
    Ok(wanted.filter(|name| pool.value(&format!("feature@{name}")) == disabled).collect())
}

fn indented(names: &[&str], indent: &str) -> String {
    names.iter().map(|name| format!("{indent}{name}\n")).collect()
}

/// Health checks match its lines for a pool that lacks nothing, and parse its table.
fn survey(pools: &[PoolStatus]) -> Outcome {
    let (legacy, modern): (Vec<_>, Vec<_>) = pools.iter().partition(|pool| is_legacy(pool));
    print(&match Vec::from_iter(legacy.iter().map(|pool| &*pool.name)) {
        names if names.is_empty() => "All pools are formatted using feature flags.\n\n".into(),
        names => format!("Only OpenZFS can upgrade these pools:\n{}\n", indented(&names, "  ")),
    })?;
    let mut table = String::new();
    let outcome = for_each(modern, |pool| {
        let names = lacking(pool)?;
        if !names.is_empty() {
            table += &format!("{}\n{}", pool.name, indented(&names, "      "));
        }
        Ok(())
    });
    print(&match table.is_empty() {
        true => {
            "Every feature flags pool has all supported and requested features enabled.\n".into()
        }
        false => format!(
            "An upgrade would enable these features. Software that lacks one cannot use a pool\n\
             in which it is active.\n\n\
             POOL  FEATURE\n---------------\n{table}\n"
        ),
    })?;
    outcome
}

fn upgrade(pool: &PoolStatus) -> Outcome {
    let (name, names) = (&pool.name, lacking(pool)?);
    if is_legacy(pool) {
        fail!("cannot upgrade '{name}': only OpenZFS writes a pool from before feature flags");
    }
    if names.is_empty() {
        return print(&format!("'{name}' has every feature that an upgrade would enable.\n"));
    }
    let properties = names.iter().map(|it| (format!("feature@{it}"), "enabled".into())).collect();
    change_pool("upgrade", name, Command::SetPool { properties })?;
    print(&format!("'{name}' has gained these features:\n{}\n", indented(&names, "  ")))
}

impl Upgrade {
    pub fn run(self) -> Outcome {
        print("This system supports ZFS pool feature flags.\n\n")?;
        if self.verbose {
            let describe = |it: Feature| {
                let note = if it.is_readonly_compatible() { "(read-only compatible)" } else { "" };
                [
                    format!("{:<37} {note}", it.name()).trim_end().into(),
                    format!("     {}", it.description()),
                ]
            };
            return print_lines(&Vec::from_iter(features().flat_map(describe)));
        }
        let (pools, outcome) = statuses(&self.pools);
        let is_survey = !self.all && self.pools.is_empty();
        if is_survey { survey(&pools) } else { for_each(&pools, upgrade) }.and(outcome)
    }
}
