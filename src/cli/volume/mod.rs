//! `zublk vol`: zfs's verbs, for volumes.

mod change;
mod diff;
mod filesystems;
pub mod keys;
mod marks;
mod mounts;
mod query;
mod receive;
mod selection;
mod send;
mod stream;

use clap::Subcommand;

use super::arguments::examples;
use super::outcome::Outcome;
use super::version::Version;

/// Make and look after volumes, snapshots and clones, with zfs's verbs and flags
#[derive(Subcommand)]
#[command(after_help = examples(&[
    "zublk vol create -s -V 100G tank/vm",
    "zublk vol snapshot tank/vm@monday",
]))]
pub enum Verb {
    Create(change::Create),
    Destroy(change::Destroy),
    List(query::List),
    Get(query::Get),
    Set(change::Set),
    Inherit(change::Inherit),
    #[command(alias = "snap")]
    Snapshot(change::Snapshot),
    Clone(change::Clone),
    Rollback(change::Rollback),
    Promote(change::Promote),
    Rename(change::Rename),
    Hold(marks::Hold),
    Holds(marks::Holds),
    Release(marks::Release),
    Bookmark(marks::Bookmark),
    Send(send::Send),
    #[command(alias = "recv")]
    Receive(receive::Receive),
    Diff(diff::Diff),
    Rewrite(change::Rewrite),
    Wait(filesystems::Wait),
    Upgrade(filesystems::Upgrade),
    LoadKey(keys::LoadKey),
    UnloadKey(keys::UnloadKey),
    ChangeKey(keys::ChangeKey),
    /// Do nothing, for scripts that run 'zfs mount -a'
    #[command(after_help = examples(&["zublk vol mount -a"]))]
    Mount(mounts::Mounts),
    /// Do nothing, for scripts that run 'zfs unmount -a'
    #[command(after_help = examples(&["zublk vol unmount -a"]), alias = "umount")]
    Unmount(mounts::Mounts),
    /// Do nothing, for scripts that run 'zfs share -a'
    #[command(after_help = examples(&["zublk vol share -a"]))]
    Share(mounts::Mounts),
    /// Do nothing, for scripts that run 'zfs unshare -a'
    #[command(after_help = examples(&["zublk vol unshare -a"]))]
    Unshare(mounts::Mounts),
    /// Show the version of OpenZFS that zublk follows, and its own
    #[command(after_help = examples(&["zublk vol version"]))]
    Version(Version),
}

impl Verb {
    pub fn run(self) -> Outcome {
        match self {
            Self::Create(command) => command.run(),
            Self::Destroy(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Inherit(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Clone(command) => command.run(),
            Self::Rollback(command) => command.run(),
            Self::Promote(command) => command.run(),
            Self::Rename(command) => command.run(),
            Self::Hold(command) => command.run(),
            Self::Holds(command) => command.run(),
            Self::Release(command) => command.run(),
            Self::Bookmark(command) => command.run(),
            Self::Send(command) => command.run(),
            Self::Receive(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Rewrite(command) => command.run(),
            Self::Wait(command) => command.run(),
            Self::Upgrade(command) => command.run(),
            Self::LoadKey(command) => command.run(),
            Self::UnloadKey(command) => command.run(),
            Self::ChangeKey(command) => command.run(),
            Self::Mount(command) => command.run("mount"),
            Self::Unmount(command) => command.run("unmount"),
            Self::Share(command) => command.run("share"),
            Self::Unshare(command) => command.run("unshare"),
            Self::Version(command) => command.run("zfs version"),
        }
    }
}
