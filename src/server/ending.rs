//! Exporting and destroying the pool, and with it ending the server.
//!
//! Invariants:
//! - Page caches are written back, and then devices are deleted, before the engine exports.
//! - An export is clean only if the engine has committed everything.
//! - A forced export always finishes, even if members hang.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use futures_lite::future::block_on;
use sd_notify::NotifyState;

use super::control::Peer;
use super::progress::Progress;
use super::serve::Server;
use super::systemd;
use crate::engine::Ending;
use crate::error::{Error, Result};
use crate::pool::Caller;
use crate::pool::api::{Command, Health, PoolStatus, Reply};

/// A pool that has work but transfers no data for this long counts as stuck. By then, a hung member
/// that is redundant has been faulted.
const STALL_TIMEOUT: Duration = Duration::from_secs(crate::vdev::DEADLINE.as_secs() + 10);
/// An overall limit, because reads and a scrub can show progress while the commit hangs.
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);
/// How long an abandoned pool has to close its members.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(15);
/// At shutdown, how long to wait for mounts and VMs that hold an idle volume open. Outside a
/// service this is the total wait, because systemd kills the process after 90 seconds.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(200);

/// Tells the main thread to clean up and return.
pub struct Shutdown {
    /// The client that asked, or `None` for a signal.
    pub peer: Option<Peer>,
    pub outcome: Result<()>,
    /// Whether the pool holds every acknowledged write.
    pub is_clean: bool,
}

enum ExportOutcome {
    Exported,
    /// The server ends, but the pool may lack the last writes.
    Abandoned,
}

enum ExportError {
    /// Nothing was touched.
    Declined(Error),
    /// Devices may be gone.
    Failed(Error),
}

impl Server {
    pub fn export(self: &Arc<Self>, ending: Ending, caller: Caller, peer: Peer) {
        let concluded = match ending {
            Ending::ForcedExport => {
                self.is_working().and_then(|is_working| self.force(caller, is_working, true))
            }
            _ if self.is_suspended() => Err(Error::Refused(format!(
                "{}; or discard its unwritten data with 'zublk pool export -f'",
                Error::Suspended
            ))),
            _ => match self.finish_export(ending, caller, true) {
                Ok(()) => Ok(ExportOutcome::Exported),
                Err(ExportError::Declined(error)) => Err(error),
                Err(ExportError::Failed(error)) => {
                    if let Some(devices) = self.devices.lock().as_mut() {
                        let remarks = devices.reconcile(&self.pool.served());
                        remarks.iter().for_each(|remark| log::warn!("{remark}"));
                    }
                    Err(error)
                }
            },
        };
        match concluded {
            Ok(outcome) => {
                let is_clean = matches!(outcome, ExportOutcome::Exported);
                let _ =
                    self.shutdown.send(Shutdown { peer: Some(peer), outcome: Ok(()), is_clean });
            }
            Err(error) => peer.respond(&Err(error.to_string())),
        }
    }

    /// A signal cannot be refused, so busy volumes lose their devices.
    pub fn terminate(self: &Arc<Self>) {
        systemd::notify(NotifyState::Stopping);
        if systemd::is_shutting_down() {
            self.wait_for_holders();
        }
        let concluded = self.force(Caller::default(), !self.is_suspended(), false);
        if concluded.is_err() && self.devices.try_lock().is_some_and(|devices| devices.is_none()) {
            // A user's export got there first, and decides the outcome.
            return;
        }
        let is_clean = matches!(concluded, Ok(ExportOutcome::Exported));
        let _ = self.shutdown.send(Shutdown { peer: None, outcome: concluded.map(drop), is_clean });
    }

    fn wait_for_holders(&self) {
        let longest = if systemd::is_service() { LONGEST_WAIT } else { SHUTDOWN_TIMEOUT };
        let mut progress = Progress::new(SHUTDOWN_TIMEOUT, longest, Instant::now());
        let mut told = None;
        while self.is_moving(&mut progress) {
            let busy = match self.devices.try_lock().as_deref() {
                Some(Some(devices)) => devices.refuse_busy(|_| true).err().map(|e| e.to_string()),
                Some(None) => None,
                None => Some("a command is running".into()),
            };
            let Some(cause) = &busy else { return };
            if told != busy {
                log::info!("waiting to export: {cause}");
            }
            told = busy;
            std::thread::sleep(POLL);
        }
    }

    pub fn status(&self) -> Option<Box<PoolStatus>> {
        match block_on(self.pool.execute(Command::Status, Caller::default())) {
            Ok(Reply::Status(status)) => Some(status),
            _ => None,
        }
    }

    pub fn is_suspended(&self) -> bool {
        self.status().is_some_and(|status| status.health == Health::Suspended)
    }

    /// Whether the pool is making progress. Also asks systemd to extend its timeout.
    fn is_moving(&self, progress: &mut Progress) -> bool {
        systemd::ask_for_time();
        let status = self.status();
        status.as_ref().is_none_or(|status| status.health != Health::Suspended)
            && progress.goes_on(status.as_deref(), Instant::now())
    }

    /// Gives `None` if the pool is suspended or gets stuck first.
    fn wait_while_moving<T>(&self, outcome: &Receiver<T>) -> Option<T> {
        let mut progress = Progress::new(STALL_TIMEOUT, LONGEST_WAIT, Instant::now());
        loop {
            let is_moving = self.is_moving(&mut progress);
            let received = outcome.recv_timeout(POLL).ok();
            if received.is_some() || !is_moving {
                return received;
            }
        }
    }

    pub fn in_background<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<Receiver<T>> {
        let (server, (report, outcome)) = (self.clone(), crossbeam_channel::bounded(1));
        std::thread::Builder::new()
            .name("export".into())
            .spawn(move || drop(report.send(work(&server))))?;
        Ok(outcome)
    }

    pub fn is_working(self: &Arc<Self>) -> Result<bool> {
        let committed = self.in_background(|server| {
            block_on(server.pool.execute(Command::Sync, Caller::default()))
        })?;
        Ok(self.wait_while_moving(&committed).is_some() && !self.is_suspended())
    }

    /// A forced export. If the pool still works, it is a plain export and loses nothing.
    fn force(
        self: &Arc<Self>,
        caller: Caller,
        is_working: bool,
        spares_busy: bool,
    ) -> Result<ExportOutcome> {
        if is_working {
            let caller = caller.clone();
            let plain = self.in_background(move |server| {
                server.finish_export(Ending::Export, caller, spares_busy)
            })?;
            match self.wait_while_moving(&plain) {
                Some(Ok(())) => return Ok(ExportOutcome::Exported),
                Some(Err(ExportError::Declined(error))) => return Err(error),
                Some(Err(ExportError::Failed(error))) => log::error!("the export failed: {error}"),
                None => {}
            }
        }
        log::error!("pool '{}' cannot write; failing the requests that wait for it", self.run.pool);
        self.pool.abandon();
        self.workers.sever();
        let forced =
            self.in_background(|server| server.finish_export(Ending::ForcedExport, caller, false))?;
        match forced.recv_timeout(RELEASE_TIMEOUT) {
            Ok(Ok(())) => {}
            Ok(Err(ExportError::Declined(error) | ExportError::Failed(error))) => {
                log::error!("the export did not finish: {error}");
            }
            Err(_) => log::error!("the export did not finish: a member does not answer"),
        }
        Ok(ExportOutcome::Abandoned)
    }

    fn finish_export(
        &self,
        ending: Ending,
        caller: Caller,
        spares_busy: bool,
    ) -> Result<(), ExportError> {
        let mut guard = self.devices.lock();
        let Some(devices) = guard.as_mut() else {
            let text = format!("pool '{}' is being exported already", self.run.pool);
            return Err(ExportError::Declined(Error::Refused(text)));
        };
        if spares_busy {
            // An idle device has no dirty pages: its last close wrote them.
            devices.refuse_busy(|_| true).map_err(ExportError::Declined)?;
        } else if ending != Ending::ForcedExport {
            devices.write_back();
        }
        devices.take_down(|_| true).map_err(ExportError::Failed)?;
        block_on(self.pool.export(ending, caller)).map_err(ExportError::Failed)?;
        *guard = None;
        Ok(())
    }
}
