//! Volumes as NBD exports.
//!
//! Invariant: a connection counts as its export's client from the moment that
//! it is given the volume until its last request has ended.

mod handshake;
mod pause;
mod socket;
#[cfg(test)]
mod tests;
mod transmission;
mod wire;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::Duration;

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use parking_lot::{Condvar, Mutex};
use slab::Slab;

use super::Backend;
use super::inbox::Inboxes;
use crate::object::changed::Since;
use crate::runtime;
pub use handshake::{Contexts, Terms};
pub use pause::Paused;
use socket::Reader;
pub use socket::Socket;

const MOST_CONNECTIONS: usize = 512;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const SEND_BUFFER: usize = 2 << 20;

struct Client<S> {
    socket: Arc<UnixStream>,
    worker: usize,
    store: Option<Arc<S>>,
    is_negotiating: bool,
    task: Option<Waker>,
}

struct State<S> {
    exports: BTreeMap<String, Arc<S>>,
    clients: Slab<Client<S>>,
    paused: Vec<Paused<S>>,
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

/// The snapshots and bookmarks that an export can be compared with, by name.
pub type Past = Vec<(String, Since)>;
type PastOf = Box<dyn Fn(String) -> Pin<Box<dyn Future<Output = Past>>> + Send + Sync>;

/// What is on offer, and who is connected.
pub struct Exports<S> {
    state: Mutex<State<S>>,
    client_left: Condvar,
    pause: AtomicBool,
    past_of: OnceLock<PastOf>,
}

impl<S: Backend> Exports<S> {
    pub fn new() -> Arc<Self> {
        let state = Mutex::new(State {
            exports: BTreeMap::new(),
            clients: Slab::new(),
            paused: Vec::new(),
        });
        Arc::new(Self {
            state,
            client_left: Condvar::new(),
            pause: AtomicBool::new(false),
            past_of: OnceLock::new(),
        })
    }

    /// Offers a dirty bitmap for each point in the past of an export.
    pub fn offer_bitmaps<F: Future<Output = Past> + 'static>(
        &self,
        past_of: impl Fn(String) -> F + Send + Sync + 'static,
    ) {
        self.past_of.get_or_init(|| Box::new(move |name| Box::pin(past_of(name))));
    }

    async fn past(&self, name: &[u8]) -> Past {
        match (self.past_of.get(), str::from_utf8(name)) {
            (Some(past_of), Ok(name)) => past_of(name.into()).await,
            _ => Past::new(),
        }
    }

    /// Adds to the exports, or replaces those of the same names.
    pub fn offer(&self, exports: impl IntoIterator<Item = (String, Arc<S>)>) {
        self.state.lock().exports.extend(exports);
    }

    /// Stops offering a name to new clients. Connected clients stay connected.
    pub fn retract(&self, name: &str) {
        self.state.lock().exports.remove(name);
    }

    /// The process id of one of a volume's clients; zero if it cannot be told.
    pub fn client_of(&self, store: &Arc<S>) -> Option<i32> {
        let state = self.state.lock();
        let client = state.clients_of(store).next()?;
        Some(getsockopt(&*client.socket, sockopt::PeerCredentials).map_or(0, |peer| peer.pid()))
    }

    /// Stops offering a volume, cuts its clients off, and waits for their requests to end.
    pub fn withdraw(&self, name: &str, store: &Arc<S>) {
        let mut state = self.state.lock();
        state.exports.remove(name);
        for client in state.clients_of(store) {
            let _ = client.socket.shutdown(Shutdown::Both);
        }
        self.client_left.wait_while(&mut state, |state| state.clients_of(store).next().is_some());
    }

    pub fn admit(self: &Arc<Self>, socket: UnixStream, workers: &impl Inboxes<Connection<S>>) {
        // A failure is ignored: the buffer size affects only speed.
        let _ = setsockopt(&socket, sockopt::SndBuf, &SEND_BUFFER);
        self.assign(Arc::new(socket), None, workers);
    }

    /// Hands a connection to the worker that has the fewest.
    fn assign(
        self: &Arc<Self>,
        socket: Arc<UnixStream>,
        paused: Option<Paused<S>>,
        workers: &impl Inboxes<Connection<S>>,
    ) {
        let mut state = self.state.lock();
        if state.clients.len() >= MOST_CONNECTIONS {
            log::warn!("NBD: turned a client away; {MOST_CONNECTIONS} are connected already");
            return;
        }
        let mut loads = vec![0; workers.count()];
        state.clients.iter().for_each(|(_, client)| loads[client.worker] += 1);
        let worker = (0..loads.len()).min_by_key(|&worker| loads[worker]).unwrap_or(0);
        let store = paused.as_ref().map(|paused| paused.terms.store.clone());
        let is_negotiating = paused.is_none();
        let key = state.clients.insert(Client {
            socket: socket.clone(),
            worker,
            store,
            is_negotiating,
            task: None,
        });
        drop(state);
        workers.send(worker, Connection { exports: self.clone(), key, socket, paused });
    }

    fn names(&self) -> Vec<String> {
        self.state.lock().exports.keys().cloned().collect()
    }

    fn find(&self, name: &[u8]) -> Option<Arc<S>> {
        self.state.lock().find(name)
    }
}

pub struct Connection<S> {
    exports: Arc<Exports<S>>,
    key: usize,
    socket: Arc<UnixStream>,
    /// The connection's state, if it was inherited from an earlier server.
    paused: Option<Paused<S>>,
}

impl<S: Backend> Connection<S> {
    pub async fn serve(mut self, queue: Rc<S::Queue>) {
        let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        self.exports.state.lock().clients[self.key].task = Some(task);
        let paused = self.paused.take();
        let outcome = self.run(paused, queue).await;
        if let Some(error) = outcome.err().filter(|error| error.kind() == ErrorKind::InvalidData) {
            log::warn!("NBD: dropped a client: {error}");
        }
    }

    async fn run(&self, paused: Option<Paused<S>>, queue: Rc<S::Queue>) -> io::Result<()> {
        let mut reader = Reader::new(Socket { stream: &self.socket, pause: &self.exports.pause });
        let (terms, mut unsent) = if let Some(Paused { terms, unread, unsent, .. }) = paused {
            reader.put_back(&unread);
            (terms, unsent)
        } else {
            let negotiation = handshake::negotiate(self, &mut reader);
            let outcome = runtime::timeout(HANDSHAKE_TIMEOUT, negotiation).await;
            let Some(terms) = outcome.ok_or_else(|| violation("the handshake took too long"))??
            else {
                return Ok(());
            };
            self.exports.state.lock().clients[self.key].is_negotiating = false;
            (terms, Vec::new())
        };
        match transmission::transmit(&mut reader, terms.clone(), queue, &mut unsent).await {
            Err(error) if socket::is_pause(&error) => {
                let (socket, unread) = (self.socket.clone(), reader.unread().to_vec());
                self.exports.state.lock().paused.push(Paused { socket, terms, unread, unsent });
                Ok(())
            }
            ended => ended,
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
