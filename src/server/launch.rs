//! Starting a pool's server in the background.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::client::Client;
use super::run_directory::{
    self, CONTROL_SOCKET, FAILURE, LAUNCH, LAUNCH_LOCK, LOG, PID, RESTART, RunDirectory, load, save,
};
use super::{process, remembered, systemd};
use crate::error::{Context, Error, Result, fail, refuse};
use crate::pool::api::ImportOptions;

const POLL: Duration = Duration::from_millis(10);

/// The server may be an older binary, which ignores unknown options but refuses unknown pool
/// properties. A rebuild request is also sent as this property, so it is never silently ignored.
const REBUILD: &str = "rebuild-space-maps";

fn hand_over(options: &ImportOptions) -> ImportOptions {
    let mut options = options.clone();
    options.properties.extend(options.rebuild_space_maps.then(|| (REBUILD.into(), "on".into())));
    options
}

/// Undoes [`hand_over`].
pub(super) fn take_over(mut options: ImportOptions) -> ImportOptions {
    options.properties.retain(|(name, _)| !(options.rebuild_space_maps && name == REBUILD));
    options
}

/// Returns when every volume is usable, with remarks for the user. `name` is
/// the name that the pool will have.
pub fn launch(options: &ImportOptions, name: &str) -> Result<Vec<String>> {
    let run = RunDirectory::of(name)?;
    let _turn = run.lock_launching()?;
    let outcome = launch_alone(&run, options);
    run.remove(&[LAUNCH, FAILURE, LAUNCH_LOCK]);
    if !run.has_server() {
        run.prune();
    }
    outcome
}

fn launch_alone(run: &RunDirectory, options: &ImportOptions) -> Result<Vec<String>> {
    let client = Client::at(run.clone());
    // A server that holds the lock may be up, or starting, or on its way out.
    let was_listening = run.connect(CONTROL_SOCKET).is_ok();
    while run.has_server() {
        match client.greet() {
            Ok(_) if was_listening => refuse!(
                "a pool named '{}' is already imported; export it first, or give this one a new name",
                run.pool
            ),
            Ok(_) if options.rebuild_space_maps => refuse!(
                "a server for '{}' was starting already, so nothing was rebuilt; export the pool first",
                run.pool
            ),
            Ok(mut remarks) => {
                remarks.push(format!(
                    "a server for '{}' was starting already, with options of its own",
                    run.pool
                ));
                return Ok(remarks);
            }
            Err(error) if dies_soon(run) => log::debug!("the last server was ending: {error}"),
            Err(error) => return Err(error),
        }
    }
    run.remove(&[FAILURE]);
    save(&run.file(LAUNCH), &hand_over(options))?;
    let started = if systemd::is_usable() {
        systemd::start(std::slice::from_ref(&run.pool))
    } else {
        start_detached(run)
    };
    started.and_then(|()| client.greet()).or_else(|error| {
        let Some(own_words) = load(&run.file(FAILURE))? else { return Err(error) };
        if !run.has(PID) {
            run.remove(&[LOG]);
            // The user sees the error, and a mistyped import should not leave a failed unit behind.
            if systemd::is_usable() {
                systemd::reset(std::slice::from_ref(&run.pool));
            }
        }
        Err(Error::Failed(own_words))
    })
}

fn dies_soon(run: &RunDirectory) -> bool {
    (0..1000).any(|_| {
        std::thread::sleep(POLL);
        !run.has_server()
    })
}

fn start_detached(run: &RunDirectory) -> Result<()> {
    let log = run.file(LOG);
    let log_file = File::options().create(true).append(true).open(&log).at(|| log.display())?;
    let mut command = Command::new(std::env::current_exe().at(|| "finding zublk's executable")?);
    command.arg0("zublk").args(["serve", "--launched", "--", &run.pool]);
    command.env(run_directory::VARIABLE, run_directory::root()?);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log_file);
    for variable in systemd::VARIABLES {
        command.env_remove(variable);
    }
    process::detach(&mut command);
    let mut server = command.spawn().at(|| "starting the server")?;
    while run.connect(CONTROL_SOCKET).is_err() {
        if let Some(status) = server.try_wait()? {
            fail!("the server ended ({status}) before the pool was ready; see {}", log.display());
        }
        std::thread::sleep(POLL);
    }
    Ok(())
}

/// Whether a pool has a server, or had one that crashed, as far as this user can tell.
pub fn is_known(pool: &str) -> bool {
    let may_be_imported =
        |run: RunDirectory| run.has_server() || run.file(PID).try_exists().unwrap_or(true);
    RunDirectory::of(pool).is_ok_and(may_be_imported)
}

/// The pools that are still imported, though their server has died.
pub fn crashed_pools() -> Vec<String> {
    let has_crashed = |run: &RunDirectory| !run.has_server() && run.has(PID) && run.has(RESTART);
    RunDirectory::all().into_iter().filter(has_crashed).map(|run| run.pool).collect()
}

/// Imports the pools that were imported as services, and not exported since.
pub fn import_remembered() -> Result<()> {
    let mut pools = remembered::pools();
    pools.retain(|pool| RunDirectory::of(pool).is_ok_and(|run| !run.has_server()));
    if systemd::is_usable() && !pools.is_empty() {
        return systemd::start(&pools);
    }
    let import = |pool: &String| {
        let outcome = remembered::recall(pool)
            .and_then(|options| options.map(|options| launch(&options, pool)).transpose());
        outcome.err().map(|error| format!("cannot import '{pool}': {error}"))
    };
    let failures: Vec<_> = pools.iter().filter_map(import).collect();
    if !failures.is_empty() {
        fail!("{}", failures.join("\n"));
    }
    Ok(())
}
