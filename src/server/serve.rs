//! A server's life, from the lock on its run directory to its last word.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use parking_lot::Mutex;
use sd_notify::NotifyState;

use super::control::{self, Peer};
use super::devices::Devices;
use super::ending::Farewell;
use super::engine::{self, Engine};
use super::protocol::Request;
use super::records::Record;
use super::run_directory::{self as files, RunDirectory, load, save};
use super::{remembered, systemd, udev};
use crate::error::{Result, refuse};
use crate::frontend::nbd::Exports;
use crate::frontend::{Workers, become_io_flusher};
use crate::pool::api::{Command, ImportOptions, Reply};
use crate::pool::{Caller, Pool};
use crate::volume::Volume;

const ENDINGS: [Signal; 3] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP];
/// Between a service's attempts to get back to the clients of a crashed server.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default)]
pub struct ServeOptions {
    pub import: ImportOptions,
    /// Started by [`launch`](super::launch) or systemd. `import.pool` is then the
    /// name of the run directory, where the real options are.
    pub launched: bool,
    /// How long to wait for late members, unless a user is waiting for us.
    pub wait: Option<Duration>,
}

pub(super) struct Server {
    pub run: RunDirectory,
    pub pool: Pool,
    pub options: ImportOptions,
    pub workers: Arc<Workers<Volume>>,
    /// Held through each command that may add or remove volumes. Empty once the pool is exported.
    pub devices: Mutex<Option<Devices>>,
    /// Whether the pool is to come back after a boot.
    pub is_remembered: bool,
    /// Held while the members are written down.
    pub remembering: Mutex<()>,
    pub farewell: Sender<Farewell>,
    engine: Engine,
    remarks: Vec<String>,
}

/// Serves a pool until it is exported. The process should end when this returns.
pub fn serve(options: ServeOptions) -> Result<()> {
    super::process::bound_heap();
    systemd::start_logging();
    // Threads inherit it, and any of them may hold a lock that I/O waits for.
    become_io_flusher();
    let ServeOptions { mut import, launched, wait } = options;
    if launched {
        import.pool = systemd::pool_of_instance(&import.pool);
    }
    let run = RunDirectory::of(&engine::final_name(&import)?)?;
    prepare_process()?;
    let (_lock, had_journal, imported) = loop {
        let lock = run.lock()?;
        let had_journal = run.has(files::JOURNAL);
        let is_unattended = launched && systemd::is_service() && !run.has(files::LAUNCH);
        match choose_options(&run, import.clone(), launched, wait).and_then(|options| {
            let has_clients = had_journal && !Record::all(&run).is_empty();
            if has_clients && !is_unattended && remembered::is_read_only(&options) {
                refuse!(
                    "a server that crashed left devices that only a writable import can resume; import it that way, or fail them with 'zublk device delete' first"
                );
            }
            // Threads inherit the mask, so that these reach only the thread that waits for them.
            SigSet::from_iter(ENDINGS).thread_block().map_err(std::io::Error::from)?;
            Ok((Engine::import(options.clone(), run.file(files::JOURNAL))?, options))
        }) {
            // Clients wait for us, and the cause may pass: the dead server can still hold a member.
            Err(error) if is_unattended && !Record::all(&run).is_empty() => {
                log::error!("cannot resume pool '{}', and will try again: {error}", run.pool);
                // Meanwhile a user can stop us, delete the devices, or import with other options.
                drop(lock);
                SigSet::from_iter(ENDINGS).thread_unblock().map_err(std::io::Error::from)?;
                systemd::ask_for_time();
                std::thread::sleep(RETRY_PAUSE);
            }
            imported => break (lock, had_journal, imported),
        }
    };
    let (farewell, ended) = crossbeam_channel::unbounded();
    let started = imported.and_then(|((engine, pool), options)| {
        start(&run, engine, pool, options, launched, farewell)
    });
    let server = started.inspect_err(|error| {
        if launched && run.has(files::LAUNCH_LOCK) {
            // Without it, the launcher points to our log.
            let _ = save(&run.file(files::FAILURE), &error.to_string());
        }
        if !had_journal && !run.has(files::PID) {
            run.remove(&[files::JOURNAL]);
        }
        run.prune();
    })?;
    log::info!("pool '{}' is ready", run.pool);
    systemd::notify(NotifyState::Status("serving"));
    systemd::notify(NotifyState::Ready);
    if !remembered::is_read_only(&server.options) {
        // udev could tell us nothing of a member that came during the import.
        let (pool, places) = (run.pool.clone(), server.options.places.clone());
        std::thread::spawn(move || {
            udev::bring_back(&pool, &places).inspect_err(|error| log::warn!("{error}"))
        });
    }

    let Farewell { peer, outcome, is_clean } = ended.recv().map_err(std::io::Error::other)?;
    systemd::notify(NotifyState::Stopping);
    run.remove(&[files::CONTROL_SOCKET, files::NBD_SOCKET, files::RESTART, files::PID]);
    if Record::all(&run).is_empty() {
        run.remove(&[files::READER]);
    }
    // A read-only import leaves a crashed server's writes for the next import.
    if is_clean && !(had_journal && remembered::is_read_only(&server.options)) {
        run.remove(&[files::JOURNAL, files::LOG]);
    }
    if let Some(peer) = peer {
        if server.is_remembered {
            remembered::forget(&run.pool);
        }
        peer.respond(
            &outcome.clone().map(|()| Reply::Done(Vec::new())).map_err(|error| error.to_string()),
        );
        // The client takes the end of its connection for the end of the process.
        std::mem::forget(peer);
    }
    run.prune();
    outcome.inspect(|()| log::info!("pool '{}' is no longer served", run.pool))
}

fn choose_options(
    run: &RunDirectory,
    given: ImportOptions,
    launched: bool,
    mut wait: Option<Duration>,
) -> Result<ImportOptions> {
    let restart: Option<ImportOptions> = load(&run.file(files::RESTART))?;
    let mut options = given;
    if launched {
        let handed_over = load(&run.file(files::LAUNCH))?.map(super::launch::take_over);
        // A restart must not repeat a rewind.
        run.remove(&[files::LAUNCH]);
        if let Some(known) = handed_over.or_else(|| restart.clone()) {
            (options, wait) = (known, None);
        } else if systemd::is_service() {
            options = remembered::recall(&run.pool)?.unwrap_or(options);
        }
    }
    if let Some(restart) = restart {
        options.cache_size = options.cache_size.or(restart.cache_size);
        if options.places.is_empty() {
            options.places = restart.places;
        }
    }
    if let Some(limit) = wait {
        engine::wait_for_members(&options, limit)?;
    }
    Ok(options)
}

fn prepare_process() -> Result<()> {
    SigSet::from(Signal::SIGPIPE).thread_block().map_err(std::io::Error::from)?;
    // The working directory may be on a volume one day, or keep a file system from unmounting.
    std::env::set_current_dir("/")?;
    // Every device, member and client takes a descriptor.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    // A server that has lost a thread would hang its devices; a dead one can be recovered.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    Ok(())
}

/// Deletes a dead server's devices unless the pool is just as that server showed it.
fn settle_devices(
    run: &RunDirectory,
    pool: &Pool,
    devices: &Devices,
    is_read_only: bool,
) -> Result<Vec<String>> {
    let view = is_read_only.then(|| (pool.guid(), pool.txg()));
    let is_unchanged = load(&run.file(files::READER)).is_ok_and(|last_view| last_view == view);
    let may_resume = is_unchanged && (is_read_only || pool.has_resumed());
    let remarks = if may_resume { Vec::new() } else { devices.fail_waiting()? };
    // Only now may the next server take what it finds for ours.
    match view {
        Some(view) => save(&run.file(files::READER), &view)?,
        None => run.remove(&[files::READER]),
    }
    pool.arm_resume();
    Ok(remarks)
}

fn start(
    run: &RunDirectory,
    engine: Engine,
    pool: Pool,
    options: ImportOptions,
    launched: bool,
    farewell: Sender<Farewell>,
) -> Result<Arc<Server>> {
    let for_queues = pool.clone();
    let workers = Arc::new(Workers::start(move || for_queues.queue())?);
    let exports = Exports::new();
    let mut devices = Devices::new(run.clone(), workers.clone(), exports.clone());
    let mut remarks = pool.remarks().to_vec();
    remarks.extend(settle_devices(run, &pool, &devices, remembered::is_read_only(&options))?);
    files::replace_file(&run.file(files::PID), format!("{}\n", std::process::id()).as_bytes())?;

    let is_remembered = launched && systemd::is_service();
    if !run.has(files::RESTART) {
        // A crash may come while devices start.
        super::commands::remember_members(run, &pool, &options, false);
    }
    remarks.extend(devices.start(&pool.served())?);
    // It syncs a file system, which may be waiting for one of the devices.
    remarks.extend(super::commands::remember_members(run, &pool, &options, is_remembered));
    remarks.iter().for_each(|remark| log::warn!("{remark}"));
    let server = Arc::new(Server {
        run: run.clone(),
        pool,
        options,
        workers: workers.clone(),
        devices: Mutex::new(Some(devices)),
        is_remembered,
        remembering: Mutex::new(()),
        farewell,
        engine,
        remarks,
    });
    server.spawn("signals", move |server| {
        loop {
            if SigSet::from_iter(ENDINGS).wait().is_ok() {
                server.terminate();
            }
        }
    })?;
    if let Some(limit) = sd_notify::watchdog_enabled() {
        server.spawn("watchdog", move |server| server.feed_watchdog(limit / 4))?;
    }
    control::accept("nbd", run.listen(files::NBD_SOCKET)?, move |socket, _| {
        exports.admit(socket, &workers)
    })?;
    let handler = server.clone();
    control::listen(run.listen(files::CONTROL_SOCKET)?, move |request, peer| {
        handler.handle(request, peer)
    })?;
    Ok(server)
}

impl Server {
    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Arc<Self>) -> Infallible + Send + 'static,
    ) -> Result<()> {
        let server = self.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || work(&server))?;
        Ok(())
    }

    /// A suspended pool still counts as alive: a restart would not bring its members back.
    fn feed_watchdog(&self, interval: Duration) -> Infallible {
        loop {
            if self.workers.are_responsive(interval) && self.engine.is_responsive(interval) {
                systemd::notify(NotifyState::Watchdog);
                std::thread::sleep(interval);
            } else {
                log::warn!("a thread has not answered for {} seconds", interval.as_secs());
            }
        }
    }

    fn handle(self: &Arc<Self>, request: Request, peer: Peer) {
        let caller = |command_line| Caller { command_line, user: peer.user.into() };
        match request {
            Request::Greet => peer.respond(&Ok(Reply::Done(self.remarks.clone()))),
            Request::Execute { command: command @ Command::Rewrite { .. }, command_line } => {
                let rewriting = self.pool.execute(command, caller(command_line));
                if let Some(reply) = peer.while_waiting(rewriting) {
                    peer.respond(&reply.map_err(|error| error.to_string()));
                }
            }
            Request::Execute { command, command_line } => {
                peer.respond(
                    &self.execute(command, caller(command_line)).map_err(|error| error.to_string()),
                );
            }
            Request::Export { ending, command_line } => {
                self.export(ending, caller(command_line), peer)
            }
        }
    }
}
