//! `pool version` and `vol version`.

use clap::Args;

use super::outcome::{Outcome, print};
use super::render;

/// Programs compare the number after `zfs-`, so it is the release of OpenZFS that zublk follows.
const VERSION: &str = concat!("2.3.2-zublk", env!("CARGO_PKG_VERSION"));

#[derive(Args)]
pub struct Version {
    /// JSON
    #[arg(short, long)]
    json: bool,
}

impl Version {
    pub fn run(self, command: &str) -> Outcome {
        let parts =
            [("userland", format!("zfs-{VERSION}")), ("kernel", format!("zfs-kmod-{VERSION}"))];
        print(&match self.json {
            true => render::document(
                command,
                "zfs_version",
                parts.map(|(key, it)| (key.into(), it.into())),
            ),
            false => parts.map(|(_, text)| text + "\n").concat(),
        })
    }
}
