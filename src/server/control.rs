//! The server's end of the control socket.
//!
//! Each client has a thread, and time limits on reading
//! and writing, so none can hold another up. Commands that wait for a suspended
//! pool cannot crowd out those that look at it, resume it or end it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_lite::future::{block_on, poll_once};
use nix::poll::{PollFd, PollFlags, poll};

use super::listener::Listener;
use super::protocol::{self, LARGEST_REQUEST, LARGEST_RESPONSE, Request, Response};
use crate::engine::Ending;
use crate::pool::api::Command;

/// The limit for each lane, that is, each class of request.
const MOST_CLIENTS: usize = 256;
/// Beyond this many clients that have not finished their request, the oldest is dropped.
const MOST_UNHEARD: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(30);
const POLL_MILLISECONDS: u8 = 50;

/// A client whose request has been read.
pub struct Peer {
    pub stream: UnixStream,
    pub user: u32,
}

impl Peer {
    pub fn respond(&self, response: &Response) {
        let sent = self.stream.set_write_timeout(Some(TIMEOUT));
        if let Err(error) =
            sent.and_then(|()| protocol::send(&self.stream, response, LARGEST_RESPONSE))
        {
            log::debug!("a control client missed its response: {error}");
        }
    }

    /// Gives nothing if the client goes away first.
    pub fn while_waiting<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            if let Some(output) = block_on(poll_once(&mut work)) {
                return Some(output);
            }
            // With no events asked for, only a hang-up counts.
            let mut watched = [PollFd::new(self.stream.as_fd(), PollFlags::empty())];
            if poll(&mut watched, POLL_MILLISECONDS) == Ok(1) {
                return None;
            }
        }
    }
}

/// Counts the clients that have been accepted and not yet answered.
#[derive(Clone, Default)]
pub struct Clients(Arc<()>);

impl Clients {
    pub fn count(&self) -> usize {
        Arc::weak_count(&self.0)
    }
}

const LANES: usize = 5;

fn lane(request: &Request) -> usize {
    match request {
        Request::Greet | Request::Execute { command: Command::Status, .. } => 0,
        Request::Execute { command: Command::Clear { .. }, .. } => 1,
        Request::Export { ending: Ending::ForcedExport, .. } => 2,
        Request::Send(_) | Request::Receive { .. } => 3,
        _ => 4,
    }
}

pub fn listen(
    listener: Arc<Listener>,
    clients: Clients,
    handle: impl Fn(Request, Peer) + Send + Sync + 'static,
) -> io::Result<()> {
    let lanes = [(); LANES].map(Arc::new);
    let handle = Arc::new(move |request, peer: Peer| {
        // Each client holds a reference, which counts them.
        let place = lanes[lane(&request)].clone();
        if Arc::strong_count(&place) > MOST_CLIENTS + 1 {
            let text =
                format!("{MOST_CLIENTS} commands are waiting already; see 'zublk pool status'");
            return peer.respond(&Err(text));
        }
        handle(request, peer);
    });
    let mut unheard = VecDeque::<Weak<UnixStream>>::new();
    listener.accept("control", move |stream, user| {
        unheard.retain(|stream| stream.strong_count() > 0);
        if unheard.len() >= MOST_UNHEARD
            && let Some(oldest) = unheard.pop_front().and_then(|stream| stream.upgrade())
        {
            // A request that has arrived whole can still be read, and answered.
            let _ = oldest.shutdown(Shutdown::Read);
        }
        let peer = Peer { stream, user };
        let (handle, counted) = (handle.clone(), Arc::downgrade(&clients.0));
        let started = peer.stream.try_clone().map(Arc::new).and_then(|stream| {
            unheard.push_back(Arc::downgrade(&stream));
            std::thread::Builder::new().name("client".into()).spawn(move || {
                let _counted = counted;
                let request = protocol::receive(
                    Timed { stream, deadline: Instant::now() + TIMEOUT },
                    LARGEST_REQUEST,
                );
                match request {
                    Ok(request) => handle(request, peer),
                    Err(error) => peer.respond(&Err(format!(
                        "the server cannot read the request ({error}); if zublk was upgraded, \
                         run 'zublk pool reload'"
                    ))),
                }
            })
        });
        if let Err(error) = started {
            log::warn!("cannot take a control client: {error}");
        }
    })
}

/// One deadline for the whole request, however it trickles in.
struct Timed {
    stream: Arc<UnixStream>,
    deadline: Instant,
}

impl Read for Timed {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let left =
            self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
        self.stream.set_read_timeout(Some(left))?;
        (&*self.stream).read(out)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::pool::api::{DatasetCommand, Reply};
    use crate::server::client::Client;
    use crate::server::run_directory::{CONTROL_SOCKET, PID, RunDirectory};

    /// Echoes the command line, and holds `Sync` until the sender is dropped.
    fn echo_server() -> (tempfile::TempDir, RunDirectory, crossbeam_channel::Sender<()>) {
        let root = tempfile::tempdir().unwrap();
        let run = RunDirectory::under(root.path(), "tank").unwrap();
        run.create().unwrap();
        let (gate, held) = crossbeam_channel::bounded(0);
        let handle = move |request, peer: Peer| match request {
            Request::Execute { command, command_line, .. } => {
                if command == Command::Sync {
                    held.iter().for_each(drop);
                }
                peer.respond(&Ok(Reply::Done(vec![command_line])));
            }
            _ => peer.respond(&Err("it is busy".into())),
        };
        let listener = Listener::new(run.listen(CONTROL_SOCKET).unwrap()).unwrap();
        listen(listener, Clients::default(), handle).unwrap();
        (root, run, gate)
    }

    fn assert_answers(run: &RunDirectory) {
        let reply = Client::at(run.clone()).execute(Command::Status, "a \"line\"\n");
        assert_eq!(reply.unwrap(), Reply::Done(vec!["a \"line\"\n".into()]));
    }

    #[test]
    fn waiting_commands_and_silent_clients_disturb_no_other() {
        let (_root, run, gate) = echo_server();
        let client = Client::at(run.clone());
        let waiting = std::thread::spawn(move || client.execute(Command::Sync, "sync"));
        gate.send(()).unwrap();
        let silent: Vec<_> =
            (0..3 * MOST_UNHEARD).map(|_| run.connect(CONTROL_SOCKET).unwrap()).collect();
        assert_answers(&run);
        assert!(protocol::receive::<Response>(&silent[0], LARGEST_RESPONSE).unwrap().is_err());
        assert!(!waiting.is_finished());
        drop(gate);
        assert_eq!(waiting.join().unwrap().unwrap(), Reply::Done(vec!["sync".into()]));
    }

    #[test]
    fn a_full_house_still_admits_status_clear_and_a_forced_export() {
        let (_root, run, _gate) = echo_server();
        let client = Client::at(run.clone());
        let request = Request::execute(Command::Sync, "");
        // A probe may take a waiter's place for an instant, so waiters come until one is refused.
        let refusal = (0..4 * MOST_CLIENTS).find_map(|_| {
            let stream = run.connect(CONTROL_SOCKET).unwrap();
            protocol::send(&stream, &request, LARGEST_REQUEST).unwrap();
            client.execute(Command::History, "").err()
        });
        let refusal = refusal.unwrap().to_string();
        assert!(refusal.contains("waiting already"), "{refusal}");
        assert_answers(&run);
        client.execute(Command::Clear { vdev: None }, "").unwrap();
        assert_eq!(client.export(Ending::ForcedExport, "").unwrap_err().to_string(), "it is busy");
    }

    #[test]
    fn every_mutated_request_gets_a_response() {
        let (_root, run, _gate) = echo_server();
        let properties = vec![("compression".into(), "lz4".into())];
        let create = DatasetCommand::Create {
            name: "tank/vm".into(),
            volume_size: Some(1 << 30),
            sparse: true,
            parents: false,
            properties,
        };
        let mut original = Vec::new();
        let request = Request::execute(Command::Dataset(create), "vol create");
        protocol::send(&mut original, &request, LARGEST_REQUEST).unwrap();
        let nested = [&100_000u32.to_le_bytes()[..], &[b'['; 100_000]].concat();
        let mutated = (0..1000).map(|seed| {
            let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), original.clone());
            let place = random.usize(..bytes.len());
            match random.u8(..4) {
                0 => bytes.truncate(place),
                1 => bytes.insert(place, random.u8(..)),
                _ => bytes[place] ^= 1 << random.u8(..8),
            }
            bytes
        });
        let mut refused = 0;
        for bytes in mutated.chain([nested, vec![0xff; 4]]) {
            let mut stream = run.connect(CONTROL_SOCKET).unwrap();
            stream.write_all(&bytes).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
            refused += usize::from(
                protocol::receive::<Response>(stream, LARGEST_RESPONSE).unwrap().is_err(),
            );
        }
        assert!((500..1000).contains(&refused), "{refused}");
        assert_answers(&run);
    }

    #[test]
    fn work_is_given_up_only_for_a_client_that_has_gone() {
        let (stream, client) = UnixStream::pair().unwrap();
        let peer = Peer { stream, user: 0 };
        client.shutdown(Shutdown::Write).unwrap();
        assert_eq!(peer.while_waiting(futures_lite::future::yield_now()), Some(()));
        drop(client);
        assert_eq!(peer.while_waiting(std::future::pending::<()>()), None);
    }

    #[test]
    fn a_client_says_why_it_failed() {
        let (root, run, _gate) = echo_server();
        let error = |run: &RunDirectory| {
            Client::at(run.clone()).export(Ending::Export, "").unwrap_err().to_string()
        };
        assert_eq!(error(&run), "it is busy");
        let huge = Client::at(run).execute(Command::Status, &"x".repeat(2 << 20));
        assert!(huge.unwrap_err().to_string().contains("over the limit"));
        let other = RunDirectory::under(root.path(), "other").unwrap();
        assert!(error(&other).starts_with("no such pool 'other'"));
        other.create().unwrap();
        std::fs::write(other.file(PID), "1\n").unwrap();
        assert!(error(&other).contains("has crashed"));
    }
}
