//! `pool events`.

use std::collections::BTreeMap;
use std::time::Duration;

use clap::Args;

use crate::cli::arguments::examples;
use crate::cli::outcome::{Outcome, for_each, offer, print};
use crate::cli::render;
use crate::cli::session::{change_pool, named_or_all, statuses};
use crate::pool::api::Command;
use crate::server::events_of;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

/// Show what has happened to pools and their members since the import
#[derive(Args)]
#[command(after_help = examples(&["zublk pool events -f", "zublk pool events -v tank"]))]
pub struct Events {
    /// Go on showing events as they happen
    #[arg(short)]
    follow: bool,
    /// Show each event's details
    #[arg(short)]
    verbose: bool,
    /// No heading, and a tab between the columns
    #[arg(short = 'H')]
    scripted: bool,
    /// One JSON object on a line for each event
    #[arg(short, long, conflicts_with_all = ["verbose", "scripted"])]
    json: bool,
    /// Forget the events so far
    #[arg(short, conflicts_with_all = ["follow", "verbose", "scripted", "json"])]
    clear: bool,
    /// Only this pool
    pool: Option<String>,
}

impl Events {
    pub fn run(self) -> Outcome {
        let named = Vec::from_iter(self.pool);
        if self.clear {
            let mut count = 0;
            let outcome = for_each(named_or_all(&named), |pool| {
                count += events_of(&pool)?.len();
                change_pool("clear the events of", &pool, Command::ClearEvents)
            });
            return outcome.and_then(|()| print(&format!("cleared {count} events\n")));
        }
        // A server that has crashed leaves its events, and cannot be asked.
        if let [pool] = &named[..]
            && events_of(pool)?.is_empty()
        {
            statuses(&named).1?;
        }
        if !self.scripted && !self.json {
            print(render::events::HEADING)?;
        }
        let mut shown = BTreeMap::new();
        loop {
            let mut events = Vec::new();
            for pool in named_or_all(&named) {
                let last = shown.get(&pool).copied();
                events.extend(events_of(&pool)?.into_iter().filter(|it| Some(it.time) > last));
            }
            events.sort_by_key(|event| event.time);
            for event in events {
                let text = match self.json {
                    true => render::events::json(&event),
                    false => render::events::text(&event, self.scripted, self.verbose),
                };
                if !offer(&text)? {
                    return Ok(());
                }
                shown.insert(event.pool, event.time);
            }
            if !self.follow {
                return Ok(());
            }
            std::thread::sleep(FOLLOW_INTERVAL);
        }
    }
}
