//! Stopping connections between requests, so that another server can go on with them.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;
use std::time::Instant;

use super::{Exports, Terms};
use crate::frontend::Backend;
use crate::frontend::inbox::Inboxes;

/// A connection with no request in flight.
pub struct Paused<S> {
    pub socket: Arc<UnixStream>,
    pub terms: Terms<S>,
    /// Bytes read from the socket but not yet processed.
    pub unread: Vec<u8>,
    /// Reply bytes not yet sent to the client.
    pub unsent: Vec<u8>,
}

impl<S: Backend> Exports<S> {
    /// A pause drops those clients that are in their handshake.
    pub fn is_negotiating(&self) -> bool {
        self.state.lock().clients.iter().any(|(_, client)| client.is_negotiating)
    }

    /// Pauses the connections permanently. One whose requests outlast `deadline` is left out.
    pub fn pause(&self, deadline: Instant) -> Vec<Paused<S>> {
        self.pause.store(true, SeqCst);
        let mut state = self.state.lock();
        state
            .clients
            .iter()
            .filter_map(|(_, client)| client.task.as_ref())
            .for_each(Waker::wake_by_ref);
        self.client_left.wait_while_until(&mut state, |state| !state.clients.is_empty(), deadline);
        if !state.clients.is_empty() {
            log::warn!(
                "{} NBD connections did not pause in time, and will be dropped",
                state.clients.len()
            );
        }
        std::mem::take(&mut state.paused)
    }

    pub fn resume(
        self: &Arc<Self>,
        paused: Paused<S>,
        workers: &impl Inboxes<super::Connection<S>>,
    ) {
        self.assign(paused.socket.clone(), Some(paused), workers);
    }
}
