//! Talking to a pool's server.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

use super::process::Watched;
use super::protocol::{self, Frame, LARGEST_REQUEST, LARGEST_RESPONSE, Request, Response};
use super::relay::{Relay, widen_pipe};
use super::run_directory::{CONTROL_SOCKET, PID, RETRYING, RunDirectory, load};
use crate::engine::Ending;
use crate::error::{Context, Error, Result, fail, refuse};
use crate::pool::api::{Command, Notice, ReceiveRequest, Reply, SendRequest};

/// How long a server may take to open its socket, or to end once its pool is exported.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The pools that have a server, sorted.
pub fn running_pools() -> Vec<String> {
    let is_running = |run: &RunDirectory| run.has(PID) && (run.has_server() || run.has(RETRYING));
    let running = RunDirectory::all().into_iter().filter(is_running);
    running.map(|run| run.pool).collect()
}

/// A send or a receive that is under way.
pub struct Transfer {
    pool: String,
    stream: Arc<UnixStream>,
    /// For a send: where its bytes go.
    output: Option<(File, Relay)>,
}

pub enum Event {
    Notice(Notice),
    /// So many bytes of the stream have been written out.
    Moved(u64),
}

/// The way into a receive.
#[derive(Clone)]
pub struct Feed(Arc<UnixStream>);

const HANG_UP_MILLISECONDS: u16 = 2000;

fn is_gone(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
    )
}

/// Ends a send, and gives the server a moment to let go of its snapshots.
fn hang_up(mut stream: &UnixStream) {
    // The server may be waiting for room in the socket, and sees the shutdown only once it has that.
    let _ = stream.shutdown(Shutdown::Read).and_then(|()| io::copy(&mut stream, &mut io::sink()));
    // With no events asked for, only a hang-up counts.
    let _ = poll(&mut [PollFd::new(stream.as_fd(), PollFlags::empty())], HANG_UP_MILLISECONDS);
}

impl Transfer {
    /// None once it has succeeded.
    pub fn next(&mut self) -> Result<Option<Event>> {
        let (stream, pool) = (&*self.stream, &self.pool);
        let is_receive = self.output.is_none();
        let gone =
            || format!("the server of pool '{pool}' ended or was reloaded before the stream's end");
        let explain = |error: io::Error| match is_gone(&error) {
            true if is_receive => Error::Failed(format!(
                "cannot receive: {}. With -s, the property receive_resume_token says where to go on",
                gone()
            )),
            true => Error::Failed(gone()),
            false => error.into(),
        };
        match (protocol::receive(stream, LARGEST_RESPONSE).map_err(explain)?, &mut self.output) {
            (Frame::Ok(_), _) => Ok(None),
            (Frame::Err(text), _) => Err(Error::Failed(text)),
            (Frame::Notice(notice), _) => Ok(Some(Event::Notice(notice))),
            (Frame::Data(_), None) => fail!("the server of pool '{pool}' sent a stream unasked"),
            (Frame::Data(length), Some((output, relay))) => {
                let mut left = length;
                while left > 0 {
                    left -= match relay.fill(stream, left).map_err(explain)? {
                        0 => return Err(explain(ErrorKind::UnexpectedEof.into())),
                        count => count,
                    };
                    let written = relay.drain(&*output).inspect_err(|_| hang_up(stream));
                    written.at(|| "writing the stream")?;
                }
                Ok(Some(Event::Moved(length)))
            }
        }
    }
}

impl Feed {
    /// Returns at the end of `input`, or when the server takes no more.
    pub fn copy_from(&self, input: &File, count: impl Fn(u64)) -> io::Result<()> {
        widen_pipe(input);
        let mut relay = Relay::new()?;
        loop {
            match relay.fill(input, u64::MAX)? {
                0 => return Ok(()),
                _ if relay.drain(&*self.0).is_err() => return Ok(()),
                length => count(length),
            }
        }
    }

    /// Ends the stream where it is.
    pub fn stop(&self) {
        let _ = self.0.shutdown(Shutdown::Write);
    }
}

/// Each call is a connection of its own, so a client outlasts a restart of the server.
pub struct Client {
    run: RunDirectory,
}

impl Client {
    pub fn connect(pool: &str) -> Result<Self> {
        let client = Self::at(RunDirectory::of(pool)?);
        client.greet()?;
        Ok(client)
    }

    pub(super) fn at(run: RunDirectory) -> Self {
        Self { run }
    }

    /// Returns the notices that the server produced at startup.
    pub(super) fn greet(&self) -> Result<Vec<String>> {
        match self.call(&self.open()?, &Request::Greet)? {
            Reply::Done(remarks) => Ok(remarks),
            _ => Ok(Vec::new()),
        }
    }

    /// How long the server has been counting I/O.
    pub fn uptime(&self) -> Result<Duration> {
        let path = self.run.file(PID);
        let started = path.metadata().and_then(|facts| facts.modified()).at(|| path.display())?;
        Ok(started.elapsed().unwrap_or_default())
    }

    pub fn execute(&self, command: Command, command_line: &str) -> Result<Reply> {
        self.call(&self.open()?, &Request::execute(command, command_line))
    }

    fn transfer(&self, request: &Request) -> Result<Transfer> {
        let stream = Arc::new(self.open()?);
        protocol::send(&*stream, request, LARGEST_REQUEST)?;
        Ok(Transfer { pool: self.run.pool.clone(), stream, output: None })
    }

    pub fn send(&self, request: SendRequest, output: File) -> Result<Transfer> {
        widen_pipe(&output);
        let output = Some((output, Relay::new()?));
        Ok(Transfer { output, ..self.transfer(&Request::Send(request))? })
    }

    pub fn receive(&self, request: ReceiveRequest, command_line: &str) -> Result<(Transfer, Feed)> {
        let transfer =
            self.transfer(&Request::Receive { request, command_line: command_line.into() })?;
        // A failure is ignored: the buffer's size affects only speed.
        let _ = setsockopt(&*transfer.stream, sockopt::SndBuf, &protocol::STREAM_BUFFER);
        let feed = Feed(transfer.stream.clone());
        Ok((transfer, feed))
    }

    /// Has the server exec this program. Returns the new server's startup notices.
    pub fn reload(&self) -> Result<Vec<String>> {
        let program = super::process::own_program()?;
        match self.call(&self.open()?, &Request::Reload { program }) {
            Ok(Reply::Done(remarks)) => Ok(remarks),
            Ok(_) => Ok(Vec::new()),
            Err(Error::Failed(text)) if text.contains("unknown variant `Reload`") => refuse!(
                "its server is too old to reload. Run 'systemctl restart {}', or without systemd \
                 'kill -USR2' the server and import the pool: that keeps the ublk devices, but not NBD connections",
                super::systemd::unit_name(&self.run.pool)
            ),
            Err(error) => Err(error),
        }
    }

    /// Returns once the server is gone and the members are free.
    pub fn export(&self, ending: Ending, command_line: &str) -> Result<()> {
        let stream = self.open()?;
        // A server in another pid namespace cannot be watched; its socket closes as it ends.
        let peer = getsockopt(&stream, sockopt::PeerCredentials).ok();
        let server = peer.and_then(|peer| Watched::new(peer.pid()).ok());
        self.call(&stream, &Request::Export { ending, command_line: command_line.into() })?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let is_closed = io::copy(&mut &stream, &mut io::sink()).is_ok();
        if !is_closed || server.is_some_and(|server| !server.ends_within(TIMEOUT)) {
            fail!(
                "'{}' is exported, but its server has not ended; a member may be hanging",
                self.run.pool
            );
        }
        Ok(())
    }

    fn open(&self) -> Result<UnixStream> {
        let (pool, deadline) = (&self.run.pool, Instant::now() + TIMEOUT);
        loop {
            let error = match self.run.connect(CONTROL_SOCKET) {
                Ok(stream) => return Ok(stream),
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {}
                ErrorKind::PermissionDenied => {
                    refuse!("pool '{pool}' is another user's; run zublk as that user or as root")
                }
                _ => return Err(error).at(|| self.run.file(CONTROL_SOCKET).display().to_string()),
            }
            let has_server = self.run.has_server();
            if !has_server && let Ok(Some(cause)) = load::<String>(&self.run.file(RETRYING)) {
                refuse!(
                    "pool '{pool}' could not be resumed: {cause}. Unless it has been stopped, its \
                     server tries again every 5 seconds; 'zublk pool import' would resume the \
                     ublk devices, but drop the NBD connections"
                );
            }
            match (has_server, self.run.has(PID)) {
                (true, _) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                (true, false) => refuse!("pool '{pool}' is still being imported; try again later"),
                (true, true) => refuse!(
                    "the server of pool '{pool}' does not answer: it is still starting, or it was \
                     killed and the kernel waits for a member that hangs; try again later, or \
                     unplug that member"
                ),
                (false, true) => refuse!(
                    "the server of pool '{pool}' has crashed, and its devices are waiting; \
                     run 'zublk pool import \"{pool}\"' to resume them"
                ),
                (false, false) => refuse!(
                    "no such pool '{pool}'; 'zublk pool import' lists those that can be imported"
                ),
            }
        }
    }

    fn call(&self, stream: &UnixStream, request: &Request) -> Result<Reply> {
        let pool = &self.run.pool;
        // A server that rejects the request may have answered and closed already.
        let sent = protocol::send(stream, request, LARGEST_REQUEST)
            .or_else(|error| if is_gone(&error) { Ok(()) } else { Err(error) });
        match sent.and_then(|()| protocol::receive::<Response>(stream, LARGEST_RESPONSE)) {
            Ok(response) => response.map_err(Error::Failed),
            Err(error) if is_gone(&error) => fail!(
                "the server of pool '{pool}' ended before it answered, so the command may or may \
                 not have been carried out; see 'zublk pool status \"{pool}\"'"
            ),
            Err(error) => Err(error).at(|| format!("talking to the server of pool '{pool}'")),
        }
    }
}
