//! `zublk inspect`: reading members directly, as zdb does.

use std::sync::Arc;

use clap::{Args, Subcommand};

use super::arguments::{Places, examples, member};
use super::outcome::{Outcome, fail, print};
use super::render::{Style, inspection, space_map};
use super::session::offline;
use crate::disk::Host;
use crate::engine::inspect;
use crate::error::{Context, Result};
use crate::pool::api::ImportOptions;

/// Read a pool's structures from its members, without a server and without writing
#[derive(Subcommand)]
#[command(after_help = examples(&["zublk inspect label /dev/sdb", "zublk inspect check tank"]))]
pub enum Verb {
    /// Show a member's four labels
    #[command(after_help = examples(&["zublk inspect label /dev/sdb"]))]
    Label(Member),
    /// List a member's uberblocks, oldest first
    #[command(after_help = examples(&["zublk inspect uberblocks /dev/sdb"]))]
    Uberblocks(Member),
    /// List and draw each vdev's metaslabs: how full, how fragmented, and the free segment sizes
    #[command(after_help = examples(&["zublk inspect spacemap tank"]))]
    Spacemap(Pool),
    /// Show where the contents of removed vdevs went
    #[command(after_help = examples(&["zublk inspect mapping -p tank"]))]
    Mapping(Pool),
    /// Verify every copy of every block against its checksum and the space maps. Exits 1 on a fault
    #[command(after_help = examples(&["zublk inspect check -d /var/lib/images tank"]))]
    Check(Pool),
}

#[derive(Args)]
pub struct Member {
    #[command(flatten)]
    style: Style,
    /// A disk or file
    member: String,
}

#[derive(Args)]
pub struct Pool {
    #[command(flatten)]
    style: Style,
    #[command(flatten)]
    places: Places,
    /// The name or guid of a pool that is not imported
    pool: String,
}

impl Pool {
    fn read<T>(
        &self,
        ask: impl AsyncFnOnce(Arc<dyn Host>, &ImportOptions) -> Result<T>,
    ) -> Outcome<T> {
        let options = ImportOptions {
            pool: self.pool.clone(),
            places: self.places.existing()?,
            ..ImportOptions::default()
        };
        Ok(offline(async |host| ask(host, &options).await)
            .at(|| format!("cannot inspect '{}'", self.pool))?)
    }
}

impl Verb {
    pub fn run(self) -> Outcome {
        match self {
            Self::Label(Member { style, member: word }) => {
                let path = member(&word)?;
                let labels = offline(async |host| inspect::labels(&*host, &path).await)?;
                print(&inspection::labels(&labels, style))?;
                if labels.iter().all(Result::is_err) {
                    fail!("{} has no ZFS label", path.display());
                }
                Ok(())
            }
            Self::Uberblocks(Member { style, member: word }) => {
                let path = member(&word)?;
                let uberblocks = offline(async |host| inspect::uberblocks(&*host, &path).await)?;
                if uberblocks.is_empty() {
                    fail!("{} has no valid uberblock", path.display());
                }
                print(&inspection::uberblocks(&uberblocks, style))
            }
            Self::Spacemap(pool) => {
                let vdevs =
                    pool.read(async |host, options| inspect::space_maps(host, options).await)?;
                print(&space_map::render(&vdevs, pool.style))
            }
            Self::Mapping(pool) => {
                let mappings =
                    pool.read(async |host, options| inspect::mappings(host, options).await)?;
                print(&inspection::mappings(&mappings, pool.style))
            }
            Self::Check(pool) => {
                let report =
                    pool.read(async |host, options| inspect::check(host, options).await)?;
                print(&inspection::check(&report, pool.style))?;
                if report.fault_count > 0 {
                    fail!(
                        "'{}' has faults; a scrub repairs bad copies where a good one is left",
                        pool.pool
                    );
                }
                Ok(())
            }
        }
    }
}
