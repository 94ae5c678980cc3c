//! The control socket's messages. A connection carries one request and its
//! response, each as JSON behind its length in four little-endian bytes.

use std::io::{self, ErrorKind, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::pool::Ending;
use crate::pool::api::{Command, Reply};

pub const LARGEST_REQUEST: u32 = 1 << 20;
pub const LARGEST_RESPONSE: u32 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Gives [`Reply::Done`], with the remarks from the server's start.
    Greet,
    Execute {
        command: Command,
        command_line: String,
    },
    /// On success the server closes the connection by ending.
    Export {
        #[serde(with = "EndingName")]
        ending: Ending,
        command_line: String,
    },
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

fn too_long(length: usize, limit: u32) -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        format!("a message of {length} bytes is over the limit of {limit}"),
    )
}

pub fn send(mut stream: impl Write, message: &impl Serialize, limit: u32) -> io::Result<()> {
    let mut bytes = vec![0; 4];
    serde_json::to_writer(&mut bytes, message)?;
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
    let mut bytes = Vec::new();
    if stream.take(length.into()).read_to_end(&mut bytes)? < length as usize {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    serde_json::from_slice(&bytes).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}
