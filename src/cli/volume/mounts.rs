//! `mount`, `share` and their opposites, which programs run on every pool. zublk mounts nothing.

use clap::Args;

use crate::cli::outcome::{Outcome, fail};

#[derive(Args)]
pub struct Mounts {
    /// Every file system that zublk mounts, which is none
    #[arg(short, conflicts_with = "name")]
    all: bool,
    /// Ignored, as are -l, -O and -v
    #[arg(short, short_aliases = ['l', 'O', 'v'])]
    force: bool,
    /// A dataset, which is refused
    name: Option<String>,
}

impl Mounts {
    pub fn run(self, action: &str) -> Outcome {
        match self.name {
            None => Ok(()),
            Some(name) => {
                fail!("cannot {action} '{name}': zublk serves volumes, and mounts nothing")
            }
        }
    }
}
