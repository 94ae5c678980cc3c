//! The fixed newstyle handshake.

use std::io::{self, IoSlice};
use std::sync::Arc;

use super::socket::Reader;
use super::wire::{self, Fields, export_flag, greeting, info, message, option, option_reply};
use super::{Connection, violation};
use crate::frontend::Backend;
use crate::frontend::request::SECTOR;

const LARGEST_OPTION: u32 = 16 << 10;

/// What a handshake negotiates.
pub struct Terms<S> {
    pub store: Arc<S>,
    pub is_structured: bool,
    pub has_block_status: bool,
}

impl<S> Clone for Terms<S> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), ..*self }
    }
}

struct Handshake<'a, S> {
    connection: &'a Connection<S>,
    wants_zeroes: bool,
    is_structured: bool,
    /// The export for which base:allocation was chosen.
    block_status_for: Option<Vec<u8>>,
    option: u32,
    output: Vec<u8>,
}

/// Gives `None` if the client disconnects cleanly.
pub async fn negotiate<S: Backend>(
    connection: &Connection<S>,
    reader: &mut Reader<'_>,
) -> io::Result<Option<Terms<S>>> {
    let socket = reader.socket;
    let send = async |bytes: Vec<u8>| socket.send(&mut &mut [IoSlice::new(&bytes)][..]).await;
    let offered = greeting::FIXED_NEWSTYLE | greeting::NO_ZEROES;
    send(message![wire::GREETING_MAGIC, wire::OPTION_MAGIC, offered]).await?;
    let flags = u32::from_be_bytes(reader.array().await?);
    if flags & !u32::from(offered) != 0 {
        return Err(violation("unknown client flags"));
    }
    let mut handshake = Handshake {
        connection,
        wants_zeroes: flags & u32::from(greeting::NO_ZEROES) == 0,
        is_structured: false,
        block_status_for: None,
        option: 0,
        output: Vec::new(),
    };
    loop {
        if u64::from_be_bytes(reader.array().await?) != wire::OPTION_MAGIC {
            return Err(violation("an option has the wrong magic number"));
        }
        handshake.option = u32::from_be_bytes(reader.array().await?);
        let length = u32::from_be_bytes(reader.array().await?);
        if length > LARGEST_OPTION {
            return Err(violation("an option is longer than 16 KiB"));
        }
        let mut data = vec![0; length as usize];
        reader.fill(&mut data).await?;
        let terms = handshake.answer(&data)?;
        send(std::mem::take(&mut handshake.output)).await?;
        if terms.is_some() || handshake.option == option::ABORT {
            return Ok(terms);
        }
    }
}

impl<S: Backend> Handshake<'_, S> {
    fn reply(&mut self, kind: u32, data: &[u8]) {
        let header: Vec<u8> =
            message![wire::OPTION_REPLY_MAGIC, self.option, kind, data.len() as u32];
        self.output.extend(header.iter().chain(data));
    }

    fn reply_with_string(&mut self, kind: u32, number: u32, text: &[u8]) {
        self.reply(kind, &[&number.to_be_bytes(), text].concat());
    }

    fn answer(&mut self, data: &[u8]) -> io::Result<Option<Terms<S>>> {
        let mut terms = None;
        let outcome = match self.option {
            option::EXPORT_NAME => return self.export_name(data).map(Some),
            option::ABORT => Ok(()),
            option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => Err(MALFORMED),
            option::LIST => {
                for name in self.connection.exports.names() {
                    self.reply_with_string(
                        option_reply::SERVER,
                        name.len() as u32,
                        name.as_bytes(),
                    );
                }
                Ok(())
            }
            option::STRUCTURED_REPLY => {
                self.is_structured = true;
                Ok(())
            }
            option::INFO | option::GO => self.describe(data).map(|described| {
                terms = Some(described).filter(|_| self.option == option::GO);
            }),
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.contexts(data),
            _ => Err((option_reply::UNSUPPORTED, "zublk does not have this option")),
        };
        let (kind, text) = outcome.err().unwrap_or((option_reply::ACK, ""));
        self.reply(kind, text.as_bytes());
        Ok(terms)
    }

    fn terms(&self, name: &[u8], store: Arc<S>) -> Terms<S> {
        let has_block_status = self.block_status_for.as_deref() == Some(name);
        Terms { store, is_structured: self.is_structured, has_block_status }
    }

    fn size_and_flags(&self, store: &S) -> Vec<u8> {
        use export_flag::*;
        let access =
            if store.is_read_only() { READ_ONLY } else { FUA | TRIM | WRITE_ZEROES | FAST_ZERO };
        let whole_reads = if self.is_structured { DONT_FRAGMENT } else { 0 };
        message![store.size(), HAS_FLAGS | FLUSH | MULTI_CONN | access | whole_reads]
    }

    fn export_name(&mut self, name: &[u8]) -> io::Result<Terms<S>> {
        // This option has no way to report an error.
        let store = self.connection.open(name).ok_or_else(|| violation(NO_EXPORT.1))?;
        self.output = self.size_and_flags(&store);
        if self.wants_zeroes {
            self.output.extend([0; 124]);
        }
        Ok(self.terms(name, store))
    }

    fn describe(&mut self, data: &[u8]) -> Result<Terms<S>, Refusal> {
        let mut fields = Fields(data);
        let name = fields.string().ok_or(MALFORMED)?;
        if fields.u16().map(|requests| 2 * usize::from(requests)) != Some(fields.0.len()) {
            return Err(MALFORMED);
        }
        let store = match self.option {
            option::GO => self.connection.open(name),
            _ => self.connection.exports.find(name),
        };
        let store = store.ok_or(NO_EXPORT)?;
        let export = [&info::EXPORT.to_be_bytes()[..], &self.size_and_flags(&store)].concat();
        self.reply(option_reply::INFO, &export);
        let preferred = 1u32 << store.block_size().ilog2();
        let sizes: Vec<u8> =
            message![info::BLOCK_SIZE, SECTOR as u32, preferred, wire::LARGEST_PAYLOAD];
        self.reply(option_reply::INFO, &sizes);
        Ok(self.terms(name, store))
    }

    fn contexts(&mut self, data: &[u8]) -> Result<(), Refusal> {
        let is_choice = self.option == option::SET_META_CONTEXT;
        if is_choice {
            self.block_status_for = None;
            if !self.is_structured {
                return Err((option_reply::INVALID, "block status needs structured replies"));
            }
        }
        let mut fields = Fields(data);
        let name = fields.string().ok_or(MALFORMED)?;
        let count = fields.u32().ok_or(MALFORMED)?;
        let mut is_wanted = count == 0 && !is_choice;
        for _ in 0..count {
            let query = fields.string().ok_or(MALFORMED)?;
            is_wanted |= query == wire::ALLOCATION_CONTEXT || (query == b"base:" && !is_choice);
        }
        if !fields.0.is_empty() {
            return Err(MALFORMED);
        }
        self.connection.exports.find(name).ok_or(NO_EXPORT)?;
        if is_wanted {
            let id = if is_choice { wire::ALLOCATION_CONTEXT_ID } else { 0 };
            self.reply_with_string(option_reply::META_CONTEXT, id, wire::ALLOCATION_CONTEXT);
            if is_choice {
                self.block_status_for = Some(name.to_vec());
            }
        }
        Ok(())
    }
}

/// An error reply's type and text.
type Refusal = (u32, &'static str);

const MALFORMED: Refusal = (option_reply::INVALID, "the option is malformed");
const NO_EXPORT: Refusal =
    (option_reply::UNKNOWN, "no such volume is served; an export's name is POOL/VOLUME");
