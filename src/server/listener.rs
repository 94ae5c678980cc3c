//! A listening socket that can outlive its server. Clients then wait in its backlog.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use parking_lot::{Mutex, MutexGuard};

pub struct Listener {
    socket: UnixListener,
    /// Held from before a client is accepted until it has been handed on.
    accepting: Mutex<()>,
}

/// The peer's user, if that is us or root.
fn trusted_user(stream: &UnixStream) -> Option<u32> {
    let user = getsockopt(stream, sockopt::PeerCredentials).ok()?.uid();
    let is_trusted = user == 0 || user == geteuid().as_raw();
    if !is_trusted {
        log::warn!("rejected a connection from user {user}");
    }
    is_trusted.then_some(user)
}

impl Listener {
    pub fn new(socket: UnixListener) -> io::Result<Arc<Self>> {
        socket.set_nonblocking(true)?;
        Ok(Arc::new(Self { socket, accepting: Mutex::new(()) }))
    }

    /// Hands on every trusted client, with its user, from a new thread.
    pub fn accept(
        self: Arc<Self>,
        name: &str,
        mut admit: impl FnMut(UnixStream, u32) + Send + 'static,
    ) -> io::Result<()> {
        let listen = move || loop {
            let _ = poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
            let _turn = self.accepting.lock();
            match self.socket.accept().map(|(stream, _)| (trusted_user(&stream), stream)) {
                Ok((Some(user), stream)) => admit(stream, user),
                Ok((None, _)) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => {
                    log::warn!("cannot accept a client: {error}");
                    std::thread::sleep(Duration::from_secs(1));
                }
            }
        };
        std::thread::Builder::new().name(name.into()).spawn(listen).map(drop)
    }

    /// Accepts nobody while the guard lives.
    pub fn hold(&self) -> MutexGuard<'_, ()> {
        self.accepting.lock()
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
