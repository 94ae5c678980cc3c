//! Volumes as NBD exports.
//!
//! Invariant: a connection counts as its export's client from the moment that
//! it is given the volume until its last request has ended.

mod handshake;
mod socket;
#[cfg(test)]
mod tests;
mod transmission;
mod wire;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use parking_lot::{Condvar, Mutex};
use slab::Slab;

use super::worker::Job;
use super::{Store, Workers};
use crate::runtime;
use socket::Reader;

const MOST_CONNECTIONS: usize = 512;
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(30);
const SEND_BUFFER: usize = 2 << 20;

struct Client<S> {
    socket: Arc<UnixStream>,
    worker: usize,
    store: Option<Arc<S>>,
}

struct State<S> {
    exports: BTreeMap<String, Arc<S>>,
    clients: Slab<Client<S>>,
}

impl<S> State<S> {
    fn find(&self, name: &[u8]) -> Option<Arc<S>> {
        self.exports.get(str::from_utf8(name).ok()?).cloned()
    }

    fn clients_of<'a>(&'a self, store: &'a Arc<S>) -> impl Iterator<Item = &'a Client<S>> {
        let clients = self.clients.iter().map(|(_, client)| client);
        clients.filter(|client| client.store.as_ref().is_some_and(|held| Arc::ptr_eq(held, store)))
    }
}

/// What is on offer, and who is connected.
pub struct Exports<S> {
    state: Mutex<State<S>>,
    client_left: Condvar,
}

impl<S: Store> Exports<S> {
    pub fn new() -> Arc<Self> {
        let state = Mutex::new(State { exports: BTreeMap::new(), clients: Slab::new() });
        Arc::new(Self { state, client_left: Condvar::new() })
    }

    /// Replaces what new clients can choose from. Those who are connected stay so.
    pub fn offer(&self, exports: impl IntoIterator<Item = (String, Arc<S>)>) {
        self.state.lock().exports = exports.into_iter().collect();
    }

    /// The process id of one of a volume's clients; zero if it cannot be told.
    pub fn client_of(&self, store: &Arc<S>) -> Option<i32> {
        let state = self.state.lock();
        let client = state.clients_of(store).next()?;
        Some(getsockopt(&*client.socket, sockopt::PeerCredentials).map_or(0, |peer| peer.pid()))
    }

    /// Stops offering a volume, cuts its clients off, and waits for their requests to end.
    pub fn withdraw(&self, store: &Arc<S>) {
        let mut state = self.state.lock();
        state.exports.retain(|_, offered| !Arc::ptr_eq(offered, store));
        for client in state.clients_of(store) {
            let _ = client.socket.shutdown(Shutdown::Both);
        }
        self.client_left.wait_while(&mut state, |state| state.clients_of(store).next().is_some());
    }

    /// Hands a new connection to the worker that has the fewest.
    pub fn admit(self: &Arc<Self>, socket: UnixStream, workers: &Workers<S>) {
        // Only speed depends on it.
        let _ = setsockopt(&socket, sockopt::SndBuf, &SEND_BUFFER);
        let mut state = self.state.lock();
        if state.clients.len() >= MOST_CONNECTIONS {
            log::warn!("NBD: turned a client away; {MOST_CONNECTIONS} are connected already");
            return;
        }
        let mut loads = vec![0; workers.cpus().len()];
        state.clients.iter().for_each(|(_, client)| loads[client.worker] += 1);
        let worker = (0..loads.len()).min_by_key(|&worker| loads[worker]).unwrap_or(0);
        let socket = Arc::new(socket);
        let key = state.clients.insert(Client { socket: socket.clone(), worker, store: None });
        drop(state);
        workers.send(worker, Job::Converse(Connection { exports: self.clone(), key, socket }));
    }

    fn names(&self) -> Vec<String> {
        self.state.lock().exports.keys().cloned().collect()
    }

    fn find(&self, name: &[u8]) -> Option<Arc<S>> {
        self.state.lock().find(name)
    }
}

pub(super) struct Connection<S> {
    exports: Arc<Exports<S>>,
    key: usize,
    socket: Arc<UnixStream>,
}

impl<S: Store> Connection<S> {
    pub async fn converse(self, queue: Rc<S::Queue>) {
        let mut reader = Reader::new(&self.socket);
        let negotiation = handshake::negotiate(&self, &mut reader);
        let outcome = match runtime::timeout(HANDSHAKE_PATIENCE, negotiation).await {
            Some(Ok(Some(terms))) => {
                transmission::transmit(&self.socket, reader, terms, queue).await
            }
            Some(ended) => ended.map(drop),
            None => Err(violation("the handshake took too long")),
        };
        if let Some(error) = outcome.err().filter(|error| error.kind() == ErrorKind::InvalidData) {
            log::warn!("NBD: dropped a client: {error}");
        }
    }

    /// Becomes a client of the export.
    fn open(&self, name: &[u8]) -> Option<Arc<S>> {
        let mut state = self.exports.state.lock();
        let store = state.find(name)?;
        state.clients[self.key].store = Some(store.clone());
        Some(store)
    }
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.exports.state.lock().clients.remove(self.key);
        self.exports.client_left.notify_all();
    }
}

fn violation(text: &'static str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, text)
}
