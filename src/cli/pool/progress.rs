//! Waiting for background work, with a bar on a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::cli::outcome::{Outcome, fail};
use crate::cli::render::jobs::activity_name;
use crate::cli::session::Session;
use crate::error::Context;
use crate::pool::api::{ActivityKind, ExpansionStatus, Health, PoolStatus};

/// Short jobs are noticed at once, and long ones cost the server little.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
const BAR: &str =
    "{prefix} [{wide_bar}] {percent:>3}% {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";

pub fn wait_if(is_wanted: bool, pool: &str, kinds: &[ActivityKind]) -> Outcome {
    if is_wanted { wait(pool, kinds).map(drop) } else { Ok(()) }
}

/// Gives the pool's status once none of `kinds` is under way.
pub fn wait(pool: &str, kinds: &[ActivityKind]) -> Outcome<PoolStatus> {
    let mut shown: Option<(ActivityKind, ProgressBar)> = None;
    watch(pool, kinds, |status| {
        let Some(activity) =
            status.activities.iter().find(|activity| kinds.contains(&activity.kind))
        else {
            return Ok(());
        };
        // The rate is measured from where this job stood when it was first seen.
        shown.take_if(|(kind, bar)| *kind != activity.kind || bar.position() > activity.done);
        let (_, bar) = shown.get_or_insert_with(|| {
            let style = ProgressStyle::with_template(BAR).expect("the template is valid");
            let bar = ProgressBar::new(activity.total)
                .with_style(style.progress_chars("=> "))
                .with_prefix(format!("{pool}: {}", activity_name(activity.kind)))
                .with_position(activity.done)
                .with_finish(ProgressFinish::AndClear);
            bar.reset_eta();
            (activity.kind, bar)
        });
        bar.set_length(activity.total.max(activity.done));
        bar.set_position(activity.done);
        Ok(())
    })
}

/// As [`wait`], with each status going to `look`.
pub fn watch(
    pool: &str,
    kinds: &[ActivityKind],
    mut look: impl FnMut(&PoolStatus) -> Outcome,
) -> Outcome<PoolStatus> {
    let place = || format!("cannot wait for '{pool}'");
    let session = Session::open(pool).at(place)?;
    let mut pause = FIRST_PAUSE;
    loop {
        let mut status = *session.status().at(place)?;
        status.activities.extend(status.expansion.as_ref().and_then(ExpansionStatus::activity));
        if status.health == Health::Suspended {
            fail!(
                "{}: it is suspended; 'zublk pool status {pool}' says why, and what to do",
                place()
            );
        }
        look(&status)?;
        if !status.activities.iter().any(|activity| kinds.contains(&activity.kind)) {
            return Ok(status);
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
