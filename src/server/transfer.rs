//! Sends and receives, on the thread of the control client that asked for them.
//!
//! The stream crosses the control socket. The server never has the user's own file or pipe: that
//! could be on one of its volumes, or hang where no signal reaches.

use std::io::{ErrorKind, IoSlice};
use std::sync::atomic::AtomicBool;

use futures_lite::future::block_on;
use nix::sys::socket::{setsockopt, sockopt};

use super::control::Peer;
use super::protocol::{self, Frame, LARGEST_RESPONSE};
use super::serve::Server;
use crate::engine::replication::{self, Devices};
use crate::error::{Error, Result, refuse};
use crate::frontend::nbd::Socket;
use crate::pool::Caller;
use crate::pool::api::{Command, DatasetCommand, Notice, ReceiveRequest, Reply, SendRequest};
use crate::runtime::{Buffer, Runtime};

/// A handover ends a transfer, as a crash does.
static NEVER_PAUSED: AtomicBool = AtomicBool::new(false);

struct Connection<'a>(Socket<'a>);

impl Connection<'_> {
    async fn send(&self, frame: &Frame, bytes: &[u8]) -> Result<()> {
        let mut head = Vec::new();
        protocol::send(&mut head, frame, LARGEST_RESPONSE)?;
        let mut pieces = [IoSlice::new(&head), IoSlice::new(bytes)];
        Ok(self.0.send(&mut &mut pieces[..]).await?)
    }
}

impl replication::Peer for Connection<'_> {
    async fn tell(&self, notice: Notice) -> Result<()> {
        self.send(&Frame::Notice(notice), &[]).await
    }

    async fn write(&self, bytes: &[u8]) -> Result<()> {
        self.send(&Frame::Data(bytes.len() as u64), bytes).await
    }

    async fn read(&self, buffer: &mut Buffer, start: usize) -> Result<usize> {
        let is_end = |kind| matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset);
        match self.0.receive(buffer, start).await {
            Err(error) if is_end(error.kind()) => Ok(0),
            received => Ok(received?),
        }
    }
}

impl Devices for Server {
    fn refuse_busy(&self, names: &[String]) -> Result<()> {
        match self.devices.lock().as_ref() {
            Some(devices) => devices.refuse_busy(|name| names.iter().any(|it| it == name)),
            None => refuse!("pool '{}' is being exported", self.run.pool),
        }
    }

    async fn replace(
        &self,
        names: &[String],
        change: impl Future<Output = Result<Vec<String>>>,
    ) -> Result<Vec<String>> {
        let mut devices = self.devices.lock();
        let Some(devices) = devices.as_mut() else {
            refuse!("pool '{}' is being exported", self.run.pool)
        };
        let is_chosen = |name: &str| names.iter().any(|it| it == name);
        let changed = (devices.refuse_busy(is_chosen))
            .and_then(|()| devices.take_down(is_chosen))
            .and_then(|()| block_on(change));
        let remarks = devices.update(self.pool.take_served_changes());
        remarks.iter().for_each(|remark| log::warn!("{remark}"));
        Ok([changed?, remarks].concat())
    }

    async fn execute(&self, command: DatasetCommand) -> Result<()> {
        Server::execute(self, Command::Dataset(command), Caller::default()).map(drop)
    }
}

fn run(peer: &Peer, transfer: impl AsyncFnOnce(&Connection<'_>) -> Result<()>) {
    // A failure is ignored: the buffer's size affects only speed.
    let _ = setsockopt(&peer.stream, sockopt::SndBuf, &protocol::STREAM_BUFFER);
    let connection = Connection(Socket { stream: &peer.stream, pause: &NEVER_PAUSED });
    let runtime = match Runtime::new() {
        Ok(runtime) => runtime,
        Err(error) => return peer.respond(&Err(error.to_string())),
    };
    runtime.block_on(async {
        let ended = Box::pin(transfer(&connection)).await;
        let frame = |error: Error| Frame::Err(error.to_string());
        // The client may be slow to take the stream's last bytes, so this has no time limit.
        let last = ended.map_or_else(frame, |()| Frame::Ok(Reply::Done(Vec::new())));
        if let Err(error) = connection.send(&last, &[]).await {
            log::debug!("a control client missed the end of its transfer: {error}");
        }
    });
}

impl Server {
    pub fn send(&self, request: SendRequest, peer: &Peer) {
        run(peer, async |connection| replication::send(&self.pool, request, connection).await);
    }

    pub fn receive(&self, request: ReceiveRequest, caller: Caller, peer: &Peer) {
        run(peer, async |connection| {
            replication::receive(&self.pool, request, caller, connection, self).await
        });
    }
}
