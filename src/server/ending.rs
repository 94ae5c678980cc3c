//! Exporting and destroying the pool, and with it ending the server.
//!
//! Invariants:
//! - Devices go before the engine acts, so their page cache reaches the pool.
//! - A forced export comes to an end, whatever the members do.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use futures_lite::future::block_on;
use sd_notify::NotifyState;

use super::control::Peer;
use super::serve::Server;
use super::systemd;
use crate::error::{Error, Result, refuse};
use crate::pool::api::{Command, Health, Reply};
use crate::pool::{Caller, Ending};

/// A pool that cannot commit within this is taken for stuck.
const COMMIT_PATIENCE: Duration = Duration::from_secs(20);
/// How long a forced export of a working pool may take before the pool is abandoned.
const EXPORT_PATIENCE: Duration = Duration::from_secs(120);
/// How long an abandoned pool has to write what it still can.
const LAST_PATIENCE: Duration = Duration::from_secs(15);
/// How long mounts and VMs have to let go when the machine shuts down.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(120);

/// Tells the main thread to clean up and return.
pub struct Farewell {
    /// Who asked, unless a signal did.
    pub peer: Option<Peer>,
    pub outcome: Result<()>,
    /// Whether the pool holds every acknowledged write.
    pub is_clean: bool,
}

enum Conclusion {
    Exported,
    /// The server ends, but the pool may lack the last writes.
    Abandoned,
}

impl Server {
    pub fn export(self: &Arc<Self>, ending: Ending, caller: Caller, peer: Peer) {
        let concluded = match ending {
            Ending::ForcedExport => {
                self.is_working().and_then(|is_working| self.force(caller, is_working, is_working))
            }
            _ if self.is_suspended() => Err(Error::Refused(format!(
                "{}; or give its unwritten data up with 'zublk pool export -f'",
                Error::Suspended
            ))),
            _ => self.conclude(ending, caller, true).map(|()| Conclusion::Exported),
        };
        match concluded {
            Ok(conclusion) => {
                let is_clean = matches!(conclusion, Conclusion::Exported);
                let _ =
                    self.farewell.send(Farewell { peer: Some(peer), outcome: Ok(()), is_clean });
            }
            Err(error) => peer.respond(&Err(error.to_string())),
        }
    }

    /// A signal cannot be refused, so busy volumes lose their devices.
    pub fn terminate(self: &Arc<Self>) {
        systemd::notify(NotifyState::Stopping);
        if systemd::is_shutting_down() {
            let deadline = Instant::now() + SHUTDOWN_PATIENCE;
            let is_busy = || {
                let devices = self.devices.try_lock();
                devices.is_none_or(|devices| {
                    devices.as_ref().is_some_and(|devices| devices.refuse_busy(|_| true).is_err())
                })
            };
            while Instant::now() < deadline && !self.is_suspended() && is_busy() {
                std::thread::sleep(Duration::from_millis(100));
            }
        }
        let concluded = self.force(Caller::default(), !self.is_suspended(), false);
        if concluded.is_err() && self.devices.try_lock().is_some_and(|devices| devices.is_none()) {
            // A user's export came first, and has the last word.
            return;
        }
        let is_clean = matches!(concluded, Ok(Conclusion::Exported));
        let _ = self.farewell.send(Farewell { peer: None, outcome: concluded.map(drop), is_clean });
    }

    fn is_suspended(&self) -> bool {
        let status = block_on(self.pool.execute(Command::Status, Caller::default()));
        matches!(status, Ok(Reply::Status(status)) if status.health == Health::Suspended)
    }

    fn in_background<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<Receiver<T>> {
        let (server, (report, outcome)) = (self.clone(), crossbeam_channel::bounded(1));
        std::thread::Builder::new()
            .name("export".into())
            .spawn(move || drop(report.send(work(&server))))?;
        Ok(outcome)
    }

    fn is_working(self: &Arc<Self>) -> Result<bool> {
        if self.is_suspended() {
            return Ok(false);
        }
        let committed = self.in_background(|server| {
            block_on(server.pool.execute(Command::Sync, Caller::default()))
        })?;
        Ok(committed.recv_timeout(COMMIT_PATIENCE).is_ok() && !self.is_suspended())
    }

    /// While the pool works, this is a plain export: nothing needs to be given up.
    fn force(
        self: &Arc<Self>,
        caller: Caller,
        is_working: bool,
        spares_busy: bool,
    ) -> Result<Conclusion> {
        let abandon = || {
            log::error!(
                "pool '{}' cannot write; failing the requests that wait for it",
                self.run.pool
            );
            self.pool.abandon();
            self.workers.sever();
        };
        if !is_working {
            abandon();
        }
        let concluded = self.in_background(move |server| {
            server.conclude(Ending::ForcedExport, caller, spares_busy)
        })?;
        if is_working {
            if let Ok(outcome) = concluded.recv_timeout(EXPORT_PATIENCE) {
                return outcome.map(|()| Conclusion::Exported);
            }
            abandon();
        }
        match concluded.recv_timeout(LAST_PATIENCE) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => log::error!("the export did not finish: {error}"),
            Err(_) => log::error!("the export did not finish: a member does not answer"),
        }
        Ok(Conclusion::Abandoned)
    }

    fn conclude(&self, ending: Ending, caller: Caller, spares_busy: bool) -> Result<()> {
        let mut guard = self.devices.lock();
        let Some(devices) = guard.as_mut() else {
            refuse!("pool '{}' is being exported already", self.run.pool)
        };
        if spares_busy {
            devices.refuse_busy(|_| true)?;
        }
        let outcome =
            devices.take_down(|_| true).and_then(|()| block_on(self.pool.export(ending, caller)));
        match &outcome {
            Ok(()) => *guard = None,
            Err(_) if spares_busy => devices
                .reconcile(&self.pool.served())
                .iter()
                .for_each(|remark| log::warn!("{remark}")),
            Err(_) => {}
        }
        outcome
    }
}
