//! Where a server keeps what must outlive its process but not the machine.
//!
//! Invariants:
//! - A pool's server holds an exclusive lock on the pool's folder while it runs.
//! - `pid` is written once the pool is imported and removed once it is
//!   exported, so `pid` without the lock means a crash.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Context, Result, refuse};

pub const VARIABLE: &str = "ZUBLK_RUN_DIR";
pub const SYSTEM_ROOT: &str = "/run/zublk";

pub const PID: &str = "pid";
pub const CONTROL_SOCKET: &str = "control.sock";
pub const NBD_SOCKET: &str = "nbd.sock";
/// The engine's acknowledged writes.
pub const JOURNAL: &str = "journal";
/// A folder with a record of each ublk device.
pub const DEVICES: &str = "devices";
/// Present if the devices are a read-only server's. It says which state of the pool they show.
pub const READER: &str = "reader.json";
/// How to import the pool again after a crash.
pub const RESTART: &str = "restart.json";
/// From a launcher to the server that it starts, and back.
pub const LAUNCH: &str = "launch.json";
pub const FAILURE: &str = "failure.json";
/// Why a server whose clients are waiting could not import the pool at its last try.
pub const RETRYING: &str = "retrying.json";
pub const LAUNCH_LOCK: &str = "launch.lock";
pub const EVENTS: &str = "events.json";
/// The log of a detached server.
pub const LOG: &str = "log";

/// The parent folder of every pool's run directory.
pub fn root() -> Result<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    if let Some(chosen) = variable(VARIABLE) {
        return std::path::absolute(chosen).at(|| VARIABLE);
    }
    match variable("XDG_RUNTIME_DIR") {
        _ if geteuid().is_root() => Ok(SYSTEM_ROOT.into()),
        Some(runtime) => Ok(Path::new(&runtime).join("zublk")),
        None => refuse!(
            "there is no run directory; run zublk as root, or set {VARIABLE} to a folder of yours"
        ),
    }
}

#[derive(Clone, Debug)]
pub struct RunDirectory {
    pub pool: String,
    path: PathBuf,
}

impl RunDirectory {
    pub fn of(pool: &str) -> Result<Self> {
        Self::under(&root()?, pool)
    }

    pub fn under(root: &Path, pool: &str) -> Result<Self> {
        if pool.is_empty() || pool.starts_with('.') || pool.contains(['/', '\0']) {
            refuse!("'{pool}' is not a pool's name");
        }
        Ok(Self { pool: pool.into(), path: root.join(pool) })
    }

    /// Sorted by name; crashed pools are among them.
    pub fn all() -> Vec<Self> {
        let Ok(root) = root() else { return Vec::new() };
        let entries = fs::read_dir(&root).into_iter().flatten().flatten();
        let mut all: Vec<_> = entries
            .filter_map(|entry| Self::under(&root, entry.file_name().to_str()?).ok())
            .collect();
        all.sort_by(|one, other| one.pool.cmp(&other.pool));
        all
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.file(name).exists()
    }

    pub fn create(&self) -> Result<()> {
        let place = || format!("the run directory {}", self.path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path).at(place)?;
        let facts = fs::symlink_metadata(&self.path).at(place)?;
        if !facts.is_dir() || facts.uid() != geteuid().as_raw() {
            refuse!("{} is a link or another user's; remove it, or set {VARIABLE}", place());
        }
        fs::set_permissions(&self.path, Permissions::from_mode(0o700)).at(place)
    }

    /// Makes this process the pool's server for as long as the file is open.
    pub fn lock(&self) -> Result<File> {
        // Others hold the lock for an instant to test it, and a killed server takes a moment to go.
        let deadline = Instant::now() + Duration::from_secs(3);
        loop {
            self.create()?;
            let folder = File::open(&self.path).at(|| self.path.display())?;
            match folder.try_lock() {
                // The last holder may have removed the folder.
                Ok(()) if is_at(&folder, &self.path) => return Ok(folder),
                Err(TryLockError::Error(error)) => return Err(error).at(|| self.path.display()),
                _ if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(20)),
                _ => refuse!(
                    "a pool named '{}' is already imported; see 'zublk pool status'",
                    self.pool
                ),
            }
        }
    }

    /// Waits for any other launcher of this pool.
    pub fn lock_launching(&self) -> Result<File> {
        let path = self.file(LAUNCH_LOCK);
        loop {
            self.create()?;
            let file = File::create(&path).at(|| path.display())?;
            file.lock().at(|| path.display())?;
            if is_at(&file, &path) {
                return Ok(file);
            }
        }
    }

    pub fn has_server(&self) -> bool {
        File::open(&self.path)
            .is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// A socket's path holds 107 bytes, so it is reached through a descriptor of the folder.
    fn with_short_path<T>(
        &self,
        name: &str,
        action: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.file(name).as_os_str().len() < 108 {
            return action(&self.file(name));
        }
        let folder = File::open(&self.path)?;
        action(Path::new(&format!("/proc/self/fd/{}/{name}", folder.as_raw_fd())))
    }

    pub fn listen(&self, name: &str) -> Result<UnixListener> {
        self.remove(&[name]);
        let listen = |path: &Path| {
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            Ok(listener)
        };
        self.with_short_path(name, listen).at(|| self.file(name).display().to_string())
    }

    pub fn connect(&self, name: &str) -> io::Result<UnixStream> {
        self.with_short_path(name, |path| UnixStream::connect(path))
    }

    pub fn remove(&self, names: &[&str]) {
        names.iter().for_each(|name| remove_file(&self.file(name)));
    }

    /// Removes the folder, unless something in it is still needed.
    pub fn prune(&self) {
        let _ = fs::remove_dir(self.file(DEVICES));
        let _ = fs::remove_dir(&self.path);
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |facts: fs::Metadata| (facts.dev(), facts.ino());
    file.metadata().is_ok_and(|open| fs::metadata(path).ok().map(identity) == Some(identity(open)))
}

/// Only logs a failure, since nothing depends on the file being gone.
pub fn remove_file(path: &Path) {
    if let Some(error) =
        fs::remove_file(path).err().filter(|error| error.kind() != ErrorKind::NotFound)
    {
        log::warn!("cannot remove {}: {error}", path.display());
    }
}

/// Readers see the old contents or the new, also after a power cut.
pub fn replace_file(path: &Path, contents: &[u8]) -> Result<()> {
    let replace = || {
        let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let draft = path.with_added_extension("new");
        fs::write(&draft, contents)?;
        File::open(&draft)?.sync_all()?;
        fs::rename(&draft, path)
    };
    replace().at(|| path.display())
}

pub fn save(path: &Path, value: &impl Serialize) -> Result<()> {
    replace_file(path, &serde_json::to_vec(value).map_err(io::Error::from).at(|| path.display())?)
}

pub fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => {
            read.and_then(|bytes| Ok(Some(serde_json::from_slice(&bytes)?))).at(|| path.display())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sockets_work_beyond_the_length_of_sun_path() {
        let root = tempfile::tempdir().unwrap();
        let run = RunDirectory::under(root.path(), &"long name".repeat(20)).unwrap();
        run.create().unwrap();
        // The second finds the socket that the first left.
        for _ in 0..2 {
            let listener = run.listen(NBD_SOCKET).unwrap();
            run.connect(NBD_SOCKET).unwrap();
            listener.accept().unwrap();
        }
        let mode = |path: &Path| fs::metadata(path).unwrap().mode() & 0o777;
        assert_eq!((mode(&run.path), mode(&run.file(NBD_SOCKET))), (0o700, 0o600));
    }

    #[test]
    fn a_pool_has_one_server() {
        let root = tempfile::tempdir().unwrap();
        let run = RunDirectory::under(root.path(), "tank").unwrap();
        assert!(!run.has_server());
        let lock = run.lock().unwrap();
        assert!(run.has_server());
        assert!(run.lock().unwrap_err().to_string().contains("already imported"));
        drop(lock);
        run.lock().unwrap();
    }

    #[test]
    fn a_name_cannot_lead_out_of_the_root() {
        let root = tempfile::tempdir().unwrap();
        for name in ["", ".", "..", "../tank", "/tank", "tank/vm"] {
            assert!(RunDirectory::under(root.path(), name).is_err(), "{name}");
        }
        std::os::unix::fs::symlink(root.path(), root.path().join("tank")).unwrap();
        assert!(RunDirectory::under(root.path(), "tank").unwrap().create().is_err());
    }
}
