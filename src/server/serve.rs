//! A server's lifecycle, from locking its run directory to exiting.

use std::convert::Infallible;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use parking_lot::Mutex;
use sd_notify::NotifyState;

use super::control::{self, Clients, Peer};
use super::devices::Devices;
use super::ending::Shutdown;
use super::engine_thread::{self, EngineThread};
use super::events::{EventLog, MAX_EVENTS};
use super::inheritance::Inheritance;
use super::listener::Listener;
use super::protocol::{self, Request};
use super::records::Record;
use super::run_directory::{self as files, RunDirectory, load, save};
use super::{hooks, remembered, signals, systemd};
use crate::disk::{Host, System};
use crate::engine::PoolHandle;
use crate::error::{Error, Result, refuse};
use crate::frontend::nbd::Exports;
use crate::frontend::{Workers, become_io_flusher};
use crate::pool::Caller;
use crate::pool::api::{ImportOptions, Reply};
use crate::pool::keys::keyring_name;
use crate::volume::Volume;

/// The delay between a service's attempts to import a pool whose clients are waiting.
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
    pub pool: PoolHandle,
    pub options: ImportOptions,
    pub workers: Arc<Workers<Volume>>,
    pub exports: Arc<Exports<Volume>>,
    /// The lock on the run directory.
    pub lock: File,
    pub control: Arc<Listener>,
    pub nbd: Arc<Listener>,
    pub clients: Clients,
    /// Held through a handover, and while a signal is acted on.
    pub turn: Mutex<()>,
    /// Held through each command that may add or remove volumes. Empty once the pool is exported.
    pub devices: Mutex<Option<Devices>>,
    /// Whether the pool is to come back after a boot.
    pub is_remembered: bool,
    /// Held while the member list is saved.
    pub remembering: Mutex<()>,
    pub events: Mutex<EventLog>,
    pub shutdown: Sender<Shutdown>,
    engine: EngineThread,
    remarks: Vec<String>,
}

/// Serves a pool until it is exported. The process should end when this returns.
pub fn serve(options: ServeOptions) -> Result<()> {
    systemd::start_logging();
    let mut inherited = Inheritance::take();
    // Threads inherit it, and any of them may hold a lock that I/O waits for.
    become_io_flusher();
    let ServeOptions { mut import, launched, wait } = options;
    if launched {
        import.pool = systemd::pool_of_instance(&import.pool);
    }
    let run = RunDirectory::of(&engine_thread::final_name(&import)?)?;
    prepare_process()?;
    let is_boot = launched
        && systemd::is_service()
        && ![files::LAUNCH, files::RESTART].iter().any(|it| run.has(it));
    let (lock, had_journal, imported) = loop {
        let lock = inherited.lock.take().map_or_else(|| run.lock(), Ok)?;
        let had_journal = run.has(files::JOURNAL);
        let is_successor = inherited.is_remembered.is_some();
        let is_unattended =
            launched && (is_successor || systemd::is_service()) && !run.has(files::LAUNCH);
        match choose_options(&run, import.clone(), launched, wait).and_then(|options| {
            let has_clients = had_journal && !Record::all(&run).is_empty();
            if has_clients && !is_unattended && remembered::is_read_only(&options) {
                refuse!(
                    "a server that crashed left devices that only a writable import can resume; import it that way, or delete them with 'zublk device delete' first"
                );
            }
            // Threads inherit the mask, so that these reach only the thread that waits for them.
            signals::all().thread_block().map_err(std::io::Error::from)?;
            Ok((EngineThread::import(options.clone(), run.file(files::JOURNAL))?, options))
        }) {
            // Clients are waiting, and the error may be transient: the dead server can still hold a
            // member.
            Err(error) if is_unattended && has_waiting_clients(&run, &inherited) => {
                pause_before_retry(&run, lock, &mut inherited, &error)?;
            }
            imported => break (lock, had_journal, imported),
        }
    };
    let (shutdown, ended) = crossbeam_channel::unbounded();
    let started = imported.and_then(|((engine, pool), options)| {
        inherited.is_remembered.get_or_insert(launched && systemd::is_service());
        start(&run, lock.try_clone()?, engine, pool, options, &mut inherited, shutdown)
    });
    let server = started.inspect_err(|error| {
        answer(&mut inherited, Err(error.to_string()));
        if launched && run.has(files::LAUNCH_LOCK) {
            // If this cannot be saved, the launcher refers the user to our log.
            let _ = save(&run.file(files::FAILURE), &error.to_string());
        }
        if !had_journal && !run.has(files::PID) {
            run.remove(&[files::JOURNAL]);
        }
        run.prune();
    })?;
    if is_boot && server.load_stored_keys() {
        let asker = server.clone();
        std::thread::Builder::new().name("keys".into()).spawn(move || asker.ask_for_keys())?;
    }
    log::info!("pool '{}' is ready", run.pool);
    systemd::notify(NotifyState::Status("serving"));
    systemd::notify(NotifyState::Ready);
    answer(&mut inherited, Ok(Reply::Done(server.remarks.clone())));

    let Shutdown { peer, outcome, is_clean } = ended.recv().map_err(std::io::Error::other)?;
    systemd::notify(NotifyState::Stopping);
    // Take the lock, or another thread could save the member list after it is removed below.
    let _turn = server.remembering.try_lock_for(RETRY_PAUSE);
    let _events = server.events.try_lock_for(RETRY_PAUSE);
    run.remove(&[
        files::CONTROL_SOCKET,
        files::NBD_SOCKET,
        files::RESTART,
        files::EVENTS,
        files::PID,
    ]);
    // A read-only import leaves a crashed server's writes, and their keys, for the next import.
    let leaves_journal = had_journal && remembered::is_read_only(&server.options);
    // The engine of an abandoned pool has not got as far as this.
    if !leaves_journal
        && let Err(error) = System.keep_keys(&keyring_name(&run.file(files::JOURNAL)), &[])
    {
        log::error!("the kernel still has the pool's keys: {error}");
    }
    if Record::all(&run).is_empty() {
        run.remove(&[files::READER]);
    }
    if is_clean && !leaves_journal {
        run.remove(&[files::JOURNAL, files::LOG]);
    }
    if let Some(peer) = peer {
        if server.is_remembered {
            remembered::forget(&run.pool);
        }
        peer.respond(
            &outcome.clone().map(|()| Reply::Done(Vec::new())).map_err(|error| error.to_string()),
        );
        // Keep the connection open until exit: the client takes its closing to mean that we have
        // exited.
        std::mem::forget(peer);
    }
    run.prune();
    outcome.inspect(|()| log::info!("pool '{}' is no longer served", run.pool))
}

fn has_waiting_clients(run: &RunDirectory, inherited: &Inheritance) -> bool {
    !Record::all(run).is_empty() || !inherited.connections.is_empty()
}

fn pause_before_retry(
    run: &RunDirectory,
    lock: File,
    inherited: &mut Inheritance,
    error: &Error,
) -> Result<()> {
    let text = format!("cannot resume pool '{}', and will try again: {error}", run.pool);
    log::error!("{text}");
    let is_saved = save(&run.file(files::RETRYING), &error.to_string()).is_ok();
    // Meanwhile a user can stop us, delete the devices, or import with other options.
    drop(lock);
    // Commands must not wait for us. New NBD clients may.
    inherited.control = None;
    answer(inherited, Err(text));
    signals::ending().thread_unblock().map_err(std::io::Error::from)?;
    systemd::ask_for_time();
    std::thread::sleep(RETRY_PAUSE);
    // Every server that starts removes the file. Such a server may have taken writes that our
    // clients never saw, and it has the NBD socket's name.
    if is_saved && !run.has(files::RETRYING) {
        inherited.nbd = None;
        inherited.connections.clear();
    }
    Ok(())
}

/// Tells the client that asked the last server to reload.
fn answer(inherited: &mut Inheritance, response: protocol::Response) {
    if let Some(stream) = inherited.asker.take() {
        Peer { stream, user: 0 }.respond(&response);
    }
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
            options.places = restart.places.clone();
        }
        if options.places == restart.places {
            options.working = restart.working;
            // Version 1 of the file does not list the working members.
            if options.working.is_empty() {
                options.working = restart.places.into_iter().filter(|it| !it.is_dir()).collect();
            }
        }
    }
    if let Some(limit) = wait {
        engine_thread::wait_for_members(&options, limit)?;
    }
    Ok(options)
}

fn prepare_process() -> Result<()> {
    SigSet::from(Signal::SIGPIPE).thread_block().map_err(std::io::Error::from)?;
    crate::runtime::heap::keep_free_memory();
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

/// Deletes a dead server's devices and drops its connections, unless the pool holds exactly what
/// that server had served.
fn drop_stale_devices(
    run: &RunDirectory,
    pool: &PoolHandle,
    devices: &Devices,
    inherited: &mut Inheritance,
    is_read_only: bool,
) -> Result<Vec<String>> {
    let view = is_read_only.then(|| (pool.guid(), pool.opened_txg()));
    let is_unchanged = load(&run.file(files::READER)).is_ok_and(|last_view| last_view == view);
    let may_resume = is_unchanged && (is_read_only || pool.has_resumed());
    let remarks = if may_resume { Vec::new() } else { devices.fail_waiting()? };
    inherited.connections.retain(|_| may_resume);
    // The stale devices are gone, so the next server may resume any device that it finds.
    match view {
        Some(view) => save(&run.file(files::READER), &view)?,
        None => run.remove(&[files::READER]),
    }
    pool.arm_resume();
    Ok(remarks)
}

fn start(
    run: &RunDirectory,
    lock: File,
    engine: EngineThread,
    pool: PoolHandle,
    options: ImportOptions,
    inherited: &mut Inheritance,
    shutdown: Sender<Shutdown>,
) -> Result<Arc<Server>> {
    let for_queues = pool.clone();
    let workers = Arc::new(Workers::start(move || for_queues.queue())?);
    let (exports, for_bitmaps) = (Exports::new(), pool.clone());
    exports.offer_bitmaps(move |name| {
        let pool = for_bitmaps.clone();
        async move { pool.past_of(name).await.unwrap_or_default() }
    });
    let mut devices = Devices::new(run.clone(), workers.clone(), exports.clone());
    run.remove(&[files::RETRYING]);
    let mut remarks = pool.remarks().to_vec();
    remarks.extend(drop_stale_devices(
        run,
        &pool,
        &devices,
        inherited,
        remembered::is_read_only(&options),
    )?);
    files::replace_file(&run.file(files::PID), format!("{}\n", std::process::id()).as_bytes())?;

    let is_remembered = inherited.is_remembered == Some(true);
    if !run.has(files::RESTART) {
        // A crash may come while devices start.
        super::commands::remember_members(run, &pool, &options, false);
    }
    for paused in inherited.connections.drain(..).filter_map(|it| it.among(&pool.served())) {
        exports.resume(paused, &*workers);
    }
    remarks.extend(devices.start(&pool.served())?);
    // This syncs a file system, which may be waiting for one of the devices, so they start first.
    remarks.extend(super::commands::remember_members(run, &pool, &options, is_remembered));
    remarks.iter().for_each(|remark| log::warn!("{remark}"));
    let listen = |kept: Option<_>, name| {
        Ok::<_, Error>(Listener::new(kept.map_or_else(|| run.listen(name), Ok)?)?)
    };
    let (to_hooks, for_hooks) = crossbeam_channel::bounded(MAX_EVENTS);
    let server = Arc::new(Server {
        exports: exports.clone(),
        lock,
        nbd: listen(inherited.nbd.take(), files::NBD_SOCKET)?,
        control: listen(inherited.control.take(), files::CONTROL_SOCKET)?,
        clients: Clients::default(),
        turn: Mutex::new(()),
        run: run.clone(),
        pool,
        options,
        workers: workers.clone(),
        devices: Mutex::new(Some(devices)),
        is_remembered,
        remembering: Mutex::new(()),
        events: Mutex::new(EventLog::open(run, to_hooks)),
        shutdown,
        engine,
        remarks,
    });
    let signals = signals::open()?;
    server.spawn("signals", move |server| {
        loop {
            server.handle_signal(&signals)
        }
    })?;
    if !remembered::is_read_only(&server.options) {
        server.spawn("members", |server| server.watch_members())?;
    }
    server.note_events();
    server.spawn("events", |server| server.watch_events())?;
    server.spawn("hooks", move |_| hooks::run_all(&for_hooks))?;
    if let Some(limit) = sd_notify::watchdog_enabled() {
        server.spawn("watchdog", move |server| server.feed_watchdog(limit / 4))?;
    }
    server.nbd.clone().accept("nbd", move |socket, _| exports.admit(socket, &*workers))?;
    let handler = server.clone();
    control::listen(server.control.clone(), server.clients.clone(), move |request, peer| {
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
        if request.has_key() {
            crate::disk::forbid_dumps();
        }
        let caller = |command_line| Caller { command_line, user: peer.user.into() };
        match request {
            Request::Greet => peer.respond(&Ok(Reply::Done(self.remarks.clone()))),
            Request::Execute { command, command_line, .. } if command.is_long() => {
                let running = self.pool.execute(command, caller(command_line));
                if let Some(reply) = peer.while_waiting(running) {
                    peer.respond(&reply.map_err(|error| error.to_string()));
                }
            }
            Request::Execute { command, command_line, version } => {
                let reply = self.execute(command, caller(command_line));
                let reply = reply.map(|reply| protocol::for_version(version, reply));
                peer.respond(&reply.map_err(|error| error.to_string()));
            }
            Request::Send(request) => self.send(request, &peer),
            Request::Receive { request, command_line } => {
                self.receive(request, caller(command_line), &peer)
            }
            Request::Reload { program } => {
                let Some(_turn) = self.turn.try_lock() else {
                    return peer.respond(&Err("its server is ending or reloading already".into()));
                };
                let Err(error) = self.reload(&program, Some(&peer));
                peer.respond(&Err(error.to_string()));
            }
            Request::Export { ending, command_line } => {
                self.export(ending, caller(command_line), peer)
            }
        }
    }
}
