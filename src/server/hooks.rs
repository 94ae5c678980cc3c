//! The administrator's programs, which run for a pool's events.
//!
//! They run one at a time, and not in the server's unit: its restrictions would keep them from the
//! network, and from a set-group-id `sendmail`.

use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crossbeam_channel::Receiver;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{Pid, geteuid};

use super::events::Event;
use super::{process, systemd};
use crate::error::{Context, Result, fail};

const VARIABLE: &str = "ZUBLK_HOOK_DIR";
const FOLDER: &str = "/etc/zublk/hooks.d";
const TIMEOUT: Duration = Duration::from_secs(60);

/// The hooks for an event, by name.
fn hooks_for(subclass: &str) -> Vec<PathBuf> {
    let folder = std::env::var_os(VARIABLE).map_or(FOLDER.into(), PathBuf::from);
    let is_hook = |path: &PathBuf| {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let is_meant = name.split_once('-').is_some_and(|(it, _)| it == "all" || it == subclass);
        let Some(facts) = path.metadata().ok().filter(|it| is_meant && it.is_file()) else {
            return false;
        };
        let is_trusted =
            [0, geteuid().as_raw()].contains(&facts.uid()) && facts.mode() & 0o022 == 0;
        if !is_trusted {
            log::warn!("{} is not run, because another user can change it", path.display());
        }
        is_trusted && facts.mode() & 0o111 != 0
    };
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let mut hooks: Vec<_> = entries.map(|entry| entry.path()).filter(is_hook).collect();
    hooks.sort();
    hooks
}

/// The variables that OpenZFS's event daemon gives to its scripts.
fn variables(event: &Event) -> Vec<(String, String)> {
    let fixed = [
        ("eid", event.id.to_string()),
        ("class", event.class.clone()),
        ("subclass", event.subclass().into()),
        ("time_secs", event.time.as_secs().to_string()),
        ("pool", event.pool.clone()),
    ];
    let all = fixed.into_iter().chain(event.details.iter().map(|(key, it)| (&**key, it.clone())));
    all.map(|(key, value)| (format!("ZEVENT_{}", key.to_uppercase()), value)).collect()
}

fn start(hook: &Path, event: &Event) -> Result<()> {
    let program = process::own_program()?;
    let mut command;
    if systemd::is_service() {
        command = Command::new("systemd-run");
        command.args(["--quiet", "--collect", "--service-type=oneshot"]);
        command.args(["-p", "SyslogIdentifier=zublk-hook", "-p", "DefaultDependencies=no"]);
        command.args(variables(event).iter().map(|(key, it)| format!("--setenv={key}={it}")));
        // systemd would expand a `$` in an argument, but not in a variable.
        command.arg(format!("--setenv=ZUBLK_HOOK={}", hook.display()));
        command.arg("--").arg(program).args(["helper", "run-hook", "${ZUBLK_HOOK}"]);
    } else {
        command = Command::new(program);
        command.arg0("zublk").args(["helper", "run-hook"]).arg(hook).envs(variables(event));
    }
    for variable in systemd::VARIABLES {
        command.env_remove(variable);
    }
    let status = command.stdin(Stdio::null()).status()?;
    if !status.success() {
        fail!("{status}");
    }
    Ok(())
}

pub(super) fn run_all(events: &Receiver<Event>) -> Infallible {
    loop {
        let event = events.recv().expect("the server keeps the other end");
        for hook in hooks_for(event.subclass()) {
            if let Err(error) = start(&hook, &event) {
                log::warn!("the hook {} failed for {}: {error}", hook.display(), event.class);
            }
        }
    }
}

/// Runs a hook with none of the server's signals blocked, and ends it if it takes too long.
pub fn run_hook(hook: &Path) -> Result<()> {
    SigSet::empty().thread_set_mask().map_err(std::io::Error::from)?;
    let mut child = Command::new(hook).process_group(0).spawn().at(|| hook.display())?;
    let id = child.id().cast_signed();
    if !process::Watched::new(id)?.ends_within(TIMEOUT) {
        let _ = killpg(Pid::from_raw(id), Signal::SIGKILL);
        fail!("{} was ended after {} seconds", hook.display(), TIMEOUT.as_secs());
    }
    match child.wait()? {
        status if status.success() => Ok(()),
        status => fail!("{} ended with {status}", hook.display()),
    }
}
