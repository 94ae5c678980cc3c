//! zublk@POOL.service, from outside and from within.

use std::io::Write;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use log::Level;
use sd_notify::NotifyState;

use super::run_directory;
use crate::error::{Context, Result, fail};

const STORE: &str = "handover";
const UNIT_FOLDERS: [&str; 5] = ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"];
/// What systemd tells a service. A detached server must not take these for its own.
pub const VARIABLES: [&str; 4] =
    ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "JOURNAL_STREAM"];

/// Whether servers are started as services.
pub fn is_usable() -> bool {
    let has_unit = |folder| Path::new(folder).join("systemd/system/zublk@.service").is_file();
    nix::unistd::geteuid().is_root()
        && run_directory::root().is_ok_and(|root| root == Path::new(run_directory::SYSTEM_ROOT))
        && sd_notify::booted().unwrap_or(false)
        && UNIT_FOLDERS.into_iter().any(has_unit)
}

pub fn is_service() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// Dashes stay as they are, so that the unit of `my-pool` is what one would type.
pub fn unit_name(pool: &str) -> String {
    let escape = |byte: u8| match byte {
        b'-' | b'_' | b'.' | b':' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("zublk@{}.service", pool.bytes().map(escape).collect::<String>())
}

/// Undoes what `%I` does to a dash. No pool has a slash in its name.
pub fn pool_of_instance(instance: &str) -> String {
    instance.replace('/', "-")
}

fn systemctl(verb: &str, pools: &[String]) -> std::io::Result<Output> {
    let units = pools.iter().map(|pool| unit_name(pool));
    Command::new("systemctl").args([verb, "--"]).args(units).stdin(Stdio::null()).output()
}

/// Lifts the units' start limits, and takes them off the list of failed ones.
pub fn reset(pools: &[String]) {
    // It fails for a unit that is not loaded, which has nothing to reset.
    let _ = systemctl("reset-failed", pools);
}

/// Waits until each is ready.
pub fn start(pools: &[String]) -> Result<()> {
    reset(pools);
    run("start", pools)
}

fn run(verb: &str, pools: &[String]) -> Result<()> {
    let output = systemctl(verb, pools).at(|| "running systemctl")?;
    if !output.status.success() {
        fail!("{}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}

/// Has systemd read its units again.
pub fn reload() -> Result<()> {
    run("daemon-reload", &[])
}

pub fn is_active(pool: &str) -> bool {
    systemctl("is-active", &[pool.into()]).is_ok_and(|output| output.status.success())
}

/// Leaves descriptors with systemd, which gives them to the unit's next process.
pub fn store(descriptors: &[BorrowedFd<'_>]) -> std::io::Result<()> {
    // Otherwise a socket whose client has left is dropped, with the requests in it.
    let states =
        [NotifyState::FdStore, NotifyState::FdName(STORE), NotifyState::Custom("FDPOLL=0")];
    // One message carries at most 253.
    descriptors.chunks(128).try_for_each(|some| sd_notify::notify_with_fds(&states, some))
}

/// Drops systemd's copies of our descriptors, which would keep the run directory locked and
/// connections open after we close ours.
pub fn empty_store() {
    if let Err(error) = sd_notify::notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(STORE)])
    {
        log::warn!("cannot notify systemd: {error}");
    }
}

pub fn is_shutting_down() -> bool {
    let state = || Command::new("systemctl").arg("is-system-running").output();
    sd_notify::booted().unwrap_or(false)
        && state().is_ok_and(|output| output.stdout.trim_ascii() == b"stopping")
}

/// Keeps a start or a stop from timing out in the next two minutes.
pub fn ask_for_time() {
    notify(NotifyState::ExtendTimeoutUsec(120_000_000));
}

pub fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        log::warn!("cannot notify systemd: {error}");
    }
}

/// Logs to standard error at the levels that `ZUBLK_LOG` picks, by default `info` and above.
pub fn start_logging() {
    let mut logger =
        env_logger::Builder::from_env(env_logger::Env::new().filter_or("ZUBLK_LOG", "info"));
    logger.format_target(false);
    if is_service() && std::env::var_os("JOURNAL_STREAM").is_some() {
        logger.format(|out, record| {
            let priority = match record.level() {
                Level::Error => 3,
                Level::Warn => 4,
                Level::Info => 6,
                Level::Debug | Level::Trace => 7,
            };
            record
                .args()
                .to_string()
                .lines()
                .try_for_each(|line| writeln!(out, "<{priority}>{line}"))
        });
    }
    // A program that embeds the server may have a logger already.
    let _ = logger.try_init();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_survive_a_unit() {
        assert_eq!(unit_name("my-pool.a:b_c d"), r"zublk@my-pool.a:b_c\x20d.service");
        // As `systemd-escape --unescape` gives that instance.
        assert_eq!(pool_of_instance("my/pool.a:b_c d"), "my-pool.a:b_c d");
    }
}
