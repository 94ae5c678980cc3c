//! The signals that end a server or replace it.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::serve::Server;
use super::{process, systemd};

/// The unit's `RestartKillSignal`.
const HANDOVER: Signal = Signal::SIGUSR2;

pub fn ending() -> SigSet {
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])
}

pub fn all() -> SigSet {
    ending() | HANDOVER
}

/// Every thread must have them blocked.
pub fn open() -> io::Result<SignalFd> {
    Ok(SignalFd::with_flags(&all(), SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?)
}

impl Server {
    pub fn handle_signal(self: &Arc<Self>, signals: &SignalFd) {
        let _ = poll(&mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
        // A signal that comes during a reload stays pending, for the next server.
        let _turn = self.turn.lock();
        let Ok(Some(signal)) = signals.read_signal() else { return };
        if signal.ssi_signo != HANDOVER as u32 {
            return self.terminate();
        }
        // `systemctl kill` comes from systemd too, and no start follows it.
        if systemd::is_service()
            && signal.ssi_pid == std::os::unix::process::parent_id()
            && !systemd::is_active(&self.run.pool)
        {
            self.restart();
        }
        let program = process::own_program().map_err(Into::into);
        let Err(error) = program.and_then(|program| self.reload(&program, None));
        log::error!("cannot reload: {error}");
    }
}
