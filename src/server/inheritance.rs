//! What a server leaves to its successor, beside the run directory.
//!
//! It is a set of descriptors, passed through exec or systemd's store. One is a memfd that holds a
//! [`Manifest`], framed like a control message, and then each connection's unread and unsent bytes.
//! systemd renumbers descriptors, so the manifest names each by its device and inode.
//!
//! The memfd may be swapped out, so an encrypted volume's bytes are encrypted there too.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use ring::rand::{Random, SystemRandom};
use serde::{Deserialize, Serialize};

use super::protocol::{self, LARGEST_REQUEST};
use super::{process, systemd};
use crate::format::Guid;
use crate::frontend::nbd::{Contexts, Paused, Terms};
use crate::object::changed::Since;
use crate::pool::Served;
use crate::volume::Volume;

/// The version of the manifest and the run directory's files together. A server can take over from
/// its own version and every earlier one.
pub const VERSION: u32 = 3;
const MEMFD: &str = "zublk-handover";
/// "PID FD FD ...", across an exec.
const VARIABLE: &str = "ZUBLK_HANDOVER";

type FileId = (u64, u64);

fn id_of(descriptor: impl AsFd) -> io::Result<FileId> {
    let facts = nix::sys::stat::fstat(descriptor)?;
    Ok((facts.st_dev, facts.st_ino))
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    is_remembered: bool,
    lock: FileId,
    control: FileId,
    nbd: FileId,
    asker: Option<FileId>,
    connections: Vec<Entry>,
    /// Apart, and with their bytes last, so that a server that cannot decrypt them drops them.
    #[serde(default)]
    encrypted: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    socket: FileId,
    volume: Guid,
    is_structured: bool,
    has_block_status: bool,
    #[serde(default)]
    bitmaps: Vec<Since>,
    unread: u64,
    unsent: u64,
    /// For an encrypted volume, the random counter at which the keystream for those bytes starts.
    #[serde(default)]
    counter: Option<[u8; 16]>,
}

impl Entry {
    /// Encrypts or decrypts the connection's bytes, if that is due and possible.
    fn apply_keystream(&self, volume: &Volume, bytes: &mut [u8]) -> Option<()> {
        if let Some(counter) = self.counter {
            volume.key()?.staging.apply(u128::from_be_bytes(counter), 0, bytes);
        }
        Some(())
    }
}

/// The state that the old server passes on.
pub struct OutgoingState<'a> {
    pub is_remembered: bool,
    /// The lock on the run directory.
    pub lock: BorrowedFd<'a>,
    pub control: BorrowedFd<'a>,
    pub nbd: BorrowedFd<'a>,
    /// The control client that is waiting for the result of the reload.
    pub asker: Option<BorrowedFd<'a>>,
    pub connections: Vec<(Guid, Paused<Volume>)>,
}

impl OutgoingState<'_> {
    /// Calls `pass` with every descriptor.
    fn pack(&self, pass: impl FnOnce(&[BorrowedFd<'_>]) -> io::Result<()>) -> io::Result<()> {
        let (mut entries, mut bytes) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
        for (volume, paused) in &self.connections {
            let store = &paused.terms.store;
            let counter = store.key().map(|_| ring::rand::generate(&SystemRandom::new()));
            let counter = counter.transpose().map_err(|_| io::Error::other("no random bytes"))?;
            let entry = Entry {
                socket: id_of(&*paused.socket)?,
                volume: *volume,
                is_structured: paused.terms.is_structured,
                has_block_status: paused.terms.contexts.has_allocation,
                bitmaps: paused.terms.contexts.bitmaps.clone(),
                unread: paused.unread.len() as u64,
                unsent: paused.unsent.len() as u64,
                counter: counter.map(Random::expose),
            };
            let (mut own, list) = (
                [&paused.unread[..], &paused.unsent].concat(),
                usize::from(entry.counter.is_some()),
            );
            entry.apply_keystream(store, &mut own);
            entries[list].push(entry);
            bytes[list].push(own);
        }
        let [connections, encrypted] = entries;
        let manifest = Manifest {
            is_remembered: self.is_remembered,
            lock: id_of(self.lock)?,
            control: id_of(self.control)?,
            nbd: id_of(self.nbd)?,
            asker: self.asker.map(id_of).transpose()?,
            connections,
            encrypted,
        };
        let mut file = File::from(memfd_create(MEMFD, MFdFlags::MFD_CLOEXEC)?);
        protocol::send(&file, &manifest, LARGEST_REQUEST)?;
        bytes.iter().flatten().try_for_each(|own| file.write_all(own))?;
        let mut descriptors = vec![file.as_fd(), self.lock, self.control, self.nbd];
        descriptors.extend(self.asker);
        descriptors.extend(self.connections.iter().map(|(_, paused)| paused.socket.as_fd()));
        pass(&descriptors)
    }

    pub fn leave_with_systemd(&self) -> io::Result<()> {
        self.pack(systemd::store)
    }

    /// Returns only if the program cannot be run.
    pub fn exec(&self, command: &mut Command) -> io::Result<()> {
        self.pack(|descriptors| {
            let mut list = std::process::id().to_string();
            for descriptor in descriptors {
                fcntl(descriptor, FcntlArg::F_SETFD(FdFlag::empty()))?;
                list += &format!(" {}", descriptor.as_raw_fd());
            }
            Err(std::os::unix::process::CommandExt::exec(command.env(VARIABLE, list)))
        })
    }
}

/// An NBD connection whose volume is yet to be looked up.
pub struct Connection {
    entry: Entry,
    socket: UnixStream,
    /// The unread bytes, and then the unsent ones.
    bytes: Vec<u8>,
}

impl Connection {
    pub fn among(mut self, served: &[Served]) -> Option<Paused<Volume>> {
        let store = served.iter().find(|served| served.guid == self.entry.volume)?.volume.clone();
        self.entry.apply_keystream(&store, &mut self.bytes)?;
        let Entry { is_structured, has_block_status, bitmaps, unread, .. } = self.entry;
        let unsent = self.bytes.split_off(unread as usize);
        let contexts = Contexts { has_allocation: has_block_status, bitmaps };
        let terms = Terms { store, is_structured, contexts };
        Some(Paused { socket: self.socket.into(), terms, unread: self.bytes, unsent })
    }
}

/// The new server's side. It is empty after a crash, and at a first start.
#[derive(Default)]
pub struct Inheritance {
    /// Set if there was a handover.
    pub is_remembered: Option<bool>,
    pub lock: Option<File>,
    pub control: Option<UnixListener>,
    pub nbd: Option<UnixListener>,
    pub asker: Option<UnixStream>,
    pub connections: Vec<Connection>,
}

fn passed_descriptors() -> Vec<OwnedFd> {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let numbers =
        |name| Vec::from_iter(variable(name).split(' ').filter_map(|it| it.parse::<i32>().ok()));
    let own = std::process::id().cast_signed();
    match (&numbers(VARIABLE)[..], &numbers("LISTEN_PID")[..], &numbers("LISTEN_FDS")[..]) {
        ([pid, list @ ..], ..) if *pid == own => {
            list.iter().copied().filter_map(process::inherit).collect()
        }
        (_, &[pid], &[count]) if pid == own => {
            systemd::empty_store();
            (3..).take(count.max(0) as usize).map_while(process::inherit).collect()
        }
        _ => Vec::new(),
    }
}

fn is_manifest(descriptor: &OwnedFd) -> bool {
    let link = Path::new("/proc/self/fd").join(descriptor.as_raw_fd().to_string()).read_link();
    link.is_ok_and(|target| target.to_string_lossy().starts_with(&format!("/memfd:{MEMFD}")))
}

impl Inheritance {
    /// Call it before any file is opened.
    pub fn take() -> Self {
        Self::unpack(passed_descriptors()).unwrap_or_else(|error| {
            log::error!("cannot take the last server's connections over: {error}");
            Self::default()
        })
    }

    fn unpack(mut descriptors: Vec<OwnedFd>) -> io::Result<Self> {
        let Some(index) = descriptors.iter().position(is_manifest) else {
            return Ok(Self::default());
        };
        let mut file = File::from(descriptors.remove(index));
        file.rewind()?;
        let manifest: Manifest = protocol::receive(&file, LARGEST_REQUEST)?;
        let named = descriptors.into_iter().map(|it| Ok((id_of(&it)?, it)));
        let mut named: BTreeMap<FileId, OwnedFd> = named.collect::<io::Result<_>>()?;
        let read = |length| {
            let mut bytes = Vec::new();
            match (&file).take(length).read_to_end(&mut bytes)? as u64 == length {
                true => Ok(bytes),
                false => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            }
        };
        let mut connections = Vec::new();
        for entry in manifest.connections.into_iter().chain(manifest.encrypted) {
            let bytes = read(entry.unread.saturating_add(entry.unsent))?;
            if let Some(socket) = named.remove(&entry.socket) {
                connections.push(Connection { entry, socket: socket.into(), bytes });
            }
        }
        Ok(Self {
            is_remembered: Some(manifest.is_remembered),
            lock: named.remove(&manifest.lock).map(File::from),
            control: named.remove(&manifest.control).map(UnixListener::from),
            nbd: named.remove(&manifest.nbd).map(UnixListener::from),
            asker: manifest.asker.and_then(|id| named.remove(&id)).map(UnixStream::from),
            connections,
        })
    }
}
