//! The control socket's messages. A connection carries one request and its
//! response, each as JSON behind its length in four little-endian bytes.
//!
//! Fields and variants go by name, and the names never change. Either end ignores a field that it
//! does not know. A command carries its client's version, and the reply has nothing that is newer.
//!
//! | Version | Adds |
//! |---|---|
//! | 1 | The first release's messages. Its commands carry no version |
//! | 2 | `Reload`, and the health `Removed` |
//! | 3 | The activity `Initialize` |
//!
//! A new command needs no new version: an older server refuses it by name, and an older client
//! never gets its reply.

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::engine::Ending;
use crate::pool::api::{
    ActivityKind, Class, Command, Health, Notice, ReceiveRequest, Reply, SendRequest, VdevStatus,
};

const VERSION: u32 = 4;
/// The socket buffer of the end that writes a stream.
pub const STREAM_BUFFER: usize = 2 << 20;
pub const LARGEST_REQUEST: u32 = 1 << 20;
pub const LARGEST_RESPONSE: u32 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Gives [`Reply::Done`], with the remarks from the server's start.
    Greet,
    Execute {
        command: Command,
        command_line: String,
        #[serde(default = "first_version")]
        version: u32,
    },
    /// Gives [`Frame`]s, as the next does.
    Send(SendRequest),
    /// The stream follows the request, up to the end of the client's output.
    Receive { request: ReceiveRequest, command_line: String },
    /// The server execs this program, which sends the response.
    Reload { program: PathBuf },
    /// On success the server closes the connection by ending.
    Export {
        #[serde(with = "EndingName")]
        ending: Ending,
        command_line: String,
    },
}

impl Request {
    /// Whether it brings a wrapping key.
    pub fn has_key(&self) -> bool {
        use crate::pool::api::DatasetCommand::{ChangeKey, CreateWithKey, LoadKey};
        match self {
            Self::Execute { command: Command::Dataset(command), .. } => {
                matches!(command, CreateWithKey { .. } | LoadKey { .. } | ChangeKey { .. })
            }
            Self::Receive { request, .. } => request.key.is_some(),
            _ => false,
        }
    }

    pub fn execute(command: Command, command_line: &str) -> Self {
        Self::Execute { command, command_line: command_line.into(), version: VERSION }
    }
}

fn first_version() -> u32 {
    1
}

/// Converts a reply to the variants that a client of `version` knows.
pub fn for_version(version: u32, mut reply: Reply) -> Reply {
    fn without_removed(vdev: &mut VdevStatus) {
        if vdev.health == Health::Removed {
            vdev.health = Health::Unavailable;
        }
        vdev.children.iter_mut().for_each(without_removed);
    }
    if let (Reply::Status(status), ..2) = (&mut reply, version) {
        status.vdevs.iter_mut().for_each(without_removed);
    }
    if let (Reply::Status(status), ..3) = (&mut reply, version) {
        status.activities.retain(|activity| activity.kind != ActivityKind::Initialize);
    }
    if let (Reply::Status(status), ..4) = (&mut reply, version) {
        status.vdevs.retain(|vdev| vdev.class != Class::Cache);
    }
    reply
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Ending")]
enum EndingName {
    Export,
    ForcedExport,
    Destroy,
}

/// An error is the text for the user.
pub type Response = Result<Reply, String>;

/// A part of the response to a send or a receive. The last is as a [`Response`].
#[derive(Serialize, Deserialize)]
pub enum Frame {
    Notice(Notice),
    /// So many bytes of the stream follow.
    Data(u64),
    Ok(Reply),
    Err(String),
}

fn too_long(length: usize, limit: u32) -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        format!("a message of {length} bytes is over the limit of {limit}"),
    )
}

/// A request may hold a key. One of the usual length leaves no copy of it behind.
fn buffer() -> zeroize::Zeroizing<Vec<u8>> {
    Vec::with_capacity(8192).into()
}

pub fn send(mut stream: impl Write, message: &impl Serialize, limit: u32) -> io::Result<()> {
    let mut bytes = buffer();
    bytes.extend([0; 4]);
    serde_json::to_writer(&mut *bytes, message)?;
    let length = bytes.len() - 4;
    if length > limit as usize {
        return Err(too_long(length, limit));
    }
    bytes[..4].copy_from_slice(&(length as u32).to_le_bytes());
    stream.write_all(&bytes)
}

/// Takes memory only for the bytes that do come.
pub fn receive<T: DeserializeOwned>(mut stream: impl Read, limit: u32) -> io::Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length);
    if length > limit {
        return Err(too_long(length as usize, limit));
    }
    let mut bytes = buffer();
    if stream.take(length.into()).read_to_end(&mut bytes)? < length as usize {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    serde_json::from_slice(&bytes).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_of_version_1_are_understood() {
        let read = |text: &str| {
            let bytes = [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
            receive::<Request>(&bytes[..], LARGEST_REQUEST).unwrap()
        };
        assert_eq!(read(r#""Greet""#), Request::Greet);
        assert_eq!(
            read(r#"{"Execute":{"command":"Sync","command_line":"a"}}"#),
            Request::Execute { command: Command::Sync, command_line: "a".into(), version: 1 }
        );
        assert_eq!(
            read(r#"{"Export":{"ending":"ForcedExport","command_line":"a","later":0}}"#),
            Request::Export { ending: Ending::ForcedExport, command_line: "a".into() }
        );
    }
}
