//! Handing a pool to a new server while its clients stay attached: by exec for a reload, and
//! through systemd for a restart.
//!
//! Invariants:
//! - The pool and the ublk devices see a handover as a crash, so it may be interrupted at any
//!   point, and every step has a timeout. The steps only preserve the sockets and shorten the
//!   pause.
//! - Every check that can refuse a reload runs before the first request is held back.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command as Program, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use sd_notify::NotifyState;

use super::client::Client;
use super::control::Peer;
use super::inheritance::{OutgoingState, VERSION};
use super::serve::Server;
use super::{remembered, run_directory, systemd};
use crate::error::{Context, Error, Result, refuse};
use crate::frontend::ublk;
use crate::pool::Caller;
use crate::pool::api::Command;

/// For commands and handshakes that are under way.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
/// For a commit, and for the requests in flight.
const POOL_TIMEOUT: Duration = Duration::from_secs(20);
/// The systemd timeout for the import after a reload: as long as the unit allows the first import.
const IMPORT_MICROSECONDS: u32 = 15 * 60 * 1_000_000;
const DEVICES_AT_ONCE: usize = 16;

fn wait_until(limit: Duration, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !is_done() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn helper(program: &Path, verb: &str) -> Program {
    let mut command = Program::new(program);
    command.arg0("zublk").args(["helper", verb]).stdin(Stdio::null());
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn check_successor(program: &Path) -> Result<()> {
    let mut command = helper(program, "can-take-over");
    let mut child = command
        .arg(VERSION.to_string())
        .spawn()
        .at(|| format!("cannot run {}", program.display()))?;
    wait_until(POOL_TIMEOUT, || !matches!(child.try_wait(), Ok(None)));
    let _ = child.kill();
    if !child.wait()?.success() {
        refuse!(
            "{} cannot take over from this server; to go back to an earlier version, export the pool and import it",
            program.display()
        );
    }
    Ok(())
}

impl Server {
    /// Returns only if it is refused. The caller holds [`Server::turn`].
    pub fn reload(self: &Arc<Self>, program: &Path, asker: Option<&Peer>) -> Result<Infallible> {
        check_successor(program)?;
        if !self.is_working()? {
            return Err(Error::Suspended);
        }
        if !self.pool.can_be_resumed() {
            refuse!(
                "a volume has lost writes, so no device could resume; export the pool and import it"
            );
        }
        if block_on(self.pool.has_unkept_keys())? {
            refuse!("the kernel does not keep the loaded encryption keys; unload them first");
        }
        self.check_members_in_place()?;
        let root = run_directory::root()?;
        let _held = self.hold_commands(asker);
        let devices = self.devices.try_lock_for(CLIENT_TIMEOUT);
        let Some(Some(devices)) = devices.as_deref() else {
            refuse!("a command is still changing the volumes; try again when it has ended");
        };
        log::info!("handing pool '{}' over to {}", self.run.pool, program.display());
        let _clients_held = self.nbd.hold();
        let outgoing = self.quiesce(&devices.lacking_spare_tags(), asker);
        systemd::notify(NotifyState::ExtendTimeoutUsec(IMPORT_MICROSECONDS));
        // If the new program has disappeared since it was checked, re-execute the current one.
        for program in [program, Path::new("/proc/self/exe")] {
            let mut command = Program::new(program);
            command.arg0("zublk").args(["serve", "--launched", "--", &self.run.pool]);
            if let Err(error) = outgoing.exec(command.env(run_directory::VARIABLE, &root)) {
                log::error!("cannot run {}: {error}", program.display());
            }
        }
        std::process::abort()
    }

    /// Ends this process, for systemd to start the next. That cannot be refused.
    pub fn restart(self: &Arc<Self>) -> ! {
        log::info!("handing pool '{}' over for a restart", self.run.pool);
        let _held = self.hold_commands(None);
        let devices = self.devices.try_lock_for(CLIENT_TIMEOUT);
        let lacking = match devices.as_deref() {
            Some(Some(devices)) => devices.lacking_spare_tags(),
            // An export has just finished, and the main thread is about to exit.
            Some(None) => loop {
                std::thread::park();
            },
            None => Vec::new(),
        };
        let _clients_held = self.nbd.hold();
        if let Err(error) = self.quiesce(&lacking, None).leave_with_systemd() {
            log::error!("systemd cannot keep the connections: {error}");
        }
        std::process::exit(0)
    }

    /// The next server opens a member that is a file by its path. Disks it finds under any name.
    fn check_members_in_place(&self) -> Result<()> {
        let Some(mut status) = self.status() else { refuse!("the pool is being exported") };
        // An idle spare is not kept open.
        status.vdevs.retain(|vdev| !vdev.class.is_auxiliary());
        let id = |path: &Path| path.metadata().ok().map(|facts| (facts.dev(), facts.ino()));
        let open = std::fs::read_dir("/proc/self/fd")?.flatten();
        let open = BTreeSet::from_iter(open.filter_map(|entry| id(&entry.path())));
        for member in remembered::working_members(&status) {
            let is_in_place = id(&member).is_some_and(|id| open.contains(&id) || !member.is_file());
            if !is_in_place && !member.starts_with("/dev") {
                refuse!(
                    "the member {} has been moved or deleted, so the next server would not find it",
                    member.display()
                );
            }
        }
        Ok(())
    }

    fn hold_commands(&self, asker: Option<&Peer>) -> impl Sized {
        let held = self.control.hold();
        wait_until(CLIENT_TIMEOUT, || self.clients.count() <= usize::from(asker.is_some()));
        held
    }

    /// Commits, so that the next server has less uncommitted data to read back.
    fn commit(self: &Arc<Self>) {
        let sync = |server: &Self| block_on(server.pool.execute(Command::Sync, Caller::default()));
        if let (false, Ok(done)) = (self.is_suspended(), self.in_background(sync)) {
            let _ = done.recv_timeout(POOL_TIMEOUT);
        }
    }

    /// Stops serving permanently.
    fn quiesce<'a>(
        self: &'a Arc<Self>,
        lacking_spare_tags: &[String],
        asker: Option<&'a Peer>,
    ) -> OutgoingState<'a> {
        if let Some(_turn) = self.remembering.try_lock_for(CLIENT_TIMEOUT) {
            let remark =
                super::commands::remember_members(&self.run, &self.pool, &self.options, false);
            remark.iter().for_each(|remark| log::warn!("{remark}"));
        }
        let mut sparing = helper(Path::new("/proc/self/exe"), "spare-tags");
        if !lacking_spare_tags.is_empty()
            && let Ok(mut child) = sparing.args(lacking_spare_tags).spawn()
        {
            wait_until(POOL_TIMEOUT, || !matches!(child.try_wait(), Ok(None)));
        }
        wait_until(CLIENT_TIMEOUT, || !self.exports.is_negotiating());
        let _pause = self.pool.pause_staging();
        // Each commit leaves less for the next, and clients are paused only during the last.
        self.commit();
        self.commit();
        let deadline = Instant::now() + POOL_TIMEOUT;
        let paused = self.exports.pause(deadline);
        if !self.workers.pause(deadline) {
            log::warn!("some requests have not ended; the next server carries them out again");
        }
        self.commit();
        let served = self.pool.served();
        let connections = paused.into_iter().filter_map(|paused| {
            let volume = served.iter().find(|it| Arc::ptr_eq(&it.volume, &paused.terms.store))?;
            Some((volume.guid, paused))
        });
        OutgoingState {
            is_remembered: self.is_remembered,
            lock: self.lock.as_fd(),
            control: self.control.as_fd(),
            nbd: self.nbd.as_fd(),
            asker: asker.map(|peer| peer.stream.as_fd()),
            connections: connections.collect(),
        }
    }
}

/// For the unit's `ExecReload`.
pub fn reload_instance(instance: &str) -> Result<Vec<String>> {
    Client::connect(&systemd::pool_of_instance(instance))?.reload()
}

/// Runs in a child of the server. A device that it fails on merely resumes later.
pub fn spare_tags(kernel_names: &[String]) {
    for some in kernel_names.chunks(DEVICES_AT_ONCE) {
        std::thread::scope(|scope| {
            for name in some {
                scope.spawn(|| ublk::spare_a_tag(name));
            }
        });
    }
}
