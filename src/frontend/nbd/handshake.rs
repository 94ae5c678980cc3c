//! The fixed newstyle handshake.

use std::io::{self, IoSlice};
use std::sync::Arc;

use super::socket::Reader;
use super::wire::{self, Fields, export_flag, greeting, info, message, option, option_reply};
use super::{Connection, violation};
use crate::frontend::Backend;
use crate::frontend::request::SECTOR;
use crate::object::changed::Since;

const LARGEST_OPTION: u32 = 16 << 10;
/// On one connection.
const MOST_BITMAPS: usize = 8;

/// What a reply to a request for block status describes.
#[derive(Clone, Default)]
pub struct Contexts {
    pub has_allocation: bool,
    pub bitmaps: Vec<Since>,
}

/// What a handshake negotiates.
pub struct Terms<S> {
    pub store: Arc<S>,
    pub is_structured: bool,
    pub contexts: Contexts,
}

impl<S> Clone for Terms<S> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), contexts: self.contexts.clone(), ..*self }
    }
}

struct Handshake<'a, S> {
    connection: &'a Connection<S>,
    wants_zeroes: bool,
    is_structured: bool,
    /// The contexts that were chosen, and for which volume.
    chosen: Option<(Arc<S>, Contexts)>,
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
        chosen: None,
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
        let terms = handshake.answer(&data).await?;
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

    async fn answer(&mut self, data: &[u8]) -> io::Result<Option<Terms<S>>> {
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
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.contexts(data).await,
            _ => Err((option_reply::UNSUPPORTED, "zublk does not have this option")),
        };
        let (kind, text) = outcome.err().unwrap_or((option_reply::ACK, ""));
        self.reply(kind, text.as_bytes());
        Ok(terms)
    }

    fn terms(&self, store: Arc<S>) -> Terms<S> {
        let chosen = self.chosen.as_ref().filter(|(its, _)| Arc::ptr_eq(its, &store));
        let contexts = chosen.map(|(_, contexts)| contexts.clone()).unwrap_or_default();
        Terms { store, is_structured: self.is_structured, contexts }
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
        Ok(self.terms(store))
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
        Ok(self.terms(store))
    }

    async fn contexts(&mut self, data: &[u8]) -> Result<(), Refusal> {
        let is_choice = self.option == option::SET_META_CONTEXT;
        if is_choice {
            self.chosen = None;
            if !self.is_structured {
                return Err((option_reply::INVALID, "block status needs structured replies"));
            }
        }
        let mut fields = Fields(data);
        let name = fields.string().ok_or(MALFORMED)?;
        let count = fields.u32().ok_or(MALFORMED)?;
        let queries = (0..count).map(|_| fields.string().ok_or(MALFORMED));
        let mut queries = queries.collect::<Result<Vec<_>, _>>()?;
        if !fields.0.is_empty() {
            return Err(MALFORMED);
        }
        // In a listing, a query that ends in a colon stands for all that begin with it.
        if queries.is_empty() && !is_choice {
            queries = vec![b"base:", b"qemu:"];
        }
        let is_wanted = |context: &[u8]| {
            let is_family = |it: &[u8]| !is_choice && it.ends_with(b":") && context.starts_with(it);
            queries.iter().any(|&query| query == context || is_family(query))
        };
        let exports = &self.connection.exports;
        let store = exports.find(name).ok_or(NO_EXPORT)?;
        let mut chosen =
            Contexts { has_allocation: is_wanted(wire::ALLOCATION_CONTEXT), bitmaps: Vec::new() };
        let mut offered =
            Vec::from_iter(chosen.has_allocation.then(|| (0, wire::ALLOCATION_CONTEXT.to_vec())));
        if queries.iter().any(|query| query.starts_with(b"qemu:")) {
            for (point, since) in exports.past(name).await {
                // A snapshot can be asked for without its @.
                let bare = point.strip_prefix('@').filter(|_| is_choice);
                let names = [Some(&*point), bare].into_iter().flatten();
                for context in names.map(|it| [wire::BITMAP_CONTEXT, it.as_bytes()].concat()) {
                    if is_wanted(&context) && (!is_choice || chosen.bitmaps.len() < MOST_BITMAPS) {
                        chosen.bitmaps.push(since);
                        offered.push((chosen.bitmaps.len() as u32, context));
                    }
                }
            }
        }
        for (index, context) in offered {
            let id = if is_choice { wire::ALLOCATION_CONTEXT_ID + index } else { 0 };
            self.reply_with_string(option_reply::META_CONTEXT, id, &context);
        }
        if is_choice {
            self.chosen = Some((store, chosen));
        }
        Ok(())
    }
}

/// An error reply's type and text.
type Refusal = (u32, &'static str);

const MALFORMED: Refusal = (option_reply::INVALID, "the option is malformed");
const NO_EXPORT: Refusal =
    (option_reply::UNKNOWN, "no such volume is served; an export's name is POOL/VOLUME");
