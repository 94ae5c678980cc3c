//! Sending and receiving streams.
//!
//! A transfer runs on a thread of its own, at the pace of its peer. It reads and writes blocks
//! itself, as a queue does, and calls on the engine only for short steps: to plan, to begin a
//! snapshot and to finish one.
//!
//! Invariant: a transfer holds no txg open, and keeps the engine from nothing, while it waits for
//! its peer. All that it holds then are pins on its datasets.

mod batch;
mod blocks;
mod input;
mod past;
mod plan;
mod raw;
mod receive;
mod send;
mod steps;
mod tree;

pub use receive::receive;
pub use send::send;

use crate::error::{Error, Result};
use crate::pool::api::{DatasetCommand, Notice};
use crate::runtime::Buffer;
use crate::volume::{Pipeline, State};

/// The client that gives or takes the stream.
pub trait Peer {
    async fn tell(&self, notice: Notice) -> Result<()>;

    async fn write(&self, bytes: &[u8]) -> Result<()>;

    /// Fills some of `buffer` from `start` on. Zero is the end of the input.
    async fn read(&self, buffer: &mut Buffer, start: usize) -> Result<usize>;
}

/// Whatever serves the volumes that a receive changes. These may block the thread, so a receive
/// calls them only while it has no I/O under way.
pub trait Devices {
    /// Fails if any of the volumes is in use.
    fn refuse_busy(&self, names: &[String]) -> Result<()>;

    /// Makes a change while the volumes have no devices. The change needs no `Runtime`, and gives
    /// remarks for the user, to which this adds.
    async fn replace(
        &self,
        names: &[String],
        change: impl Future<Output = Result<Vec<String>>>,
    ) -> Result<Vec<String>>;

    async fn execute(&self, command: DatasetCommand) -> Result<()>;
}

/// Reads blocks of a pinned dataset. The hold keeps a vdev from leaving the tree meanwhile.
async fn reading<T>(pipeline: &Pipeline, read: impl Future<Output = Result<T>>) -> Result<T> {
    let _hold = pipeline.gate.enter();
    match pipeline.state() {
        State::Running => read.await,
        State::Suspended => Err(Error::Suspended),
        State::Ended => Err(Error::Failed("the pool has been exported".into())),
    }
}
