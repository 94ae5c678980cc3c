//! Requests and replies.
//!
//! Invariants:
//! - A request holds part of its connection's budget from before its data is
//!   read until its reply is sent, so a client that does not read its replies
//!   stalls only itself, and other requests of over 4 MiB on its worker.
//! - Every request that was begun is run to its end, even if the client is gone.
//! - A pause leaves each request either wholly unread, or answered. One that writes out zeros may be
//!   stopped midway and count as unread, since it can take seconds and is harmless to repeat.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::rc::Rc;
use std::task::{Poll, Waker};

use futures_lite::future;
use smallvec::SmallVec;

use super::handshake::Terms;
use super::socket::{Reader, Socket, is_pause, paused};
use super::violation;
use super::wire::{self, Fields, chunk, command, command_flag, errno, message};
use crate::error::Error;
use crate::format::VolumeOffset;
use crate::frontend::Backend;
use crate::frontend::request::{Action, Request, SECTOR};
use crate::runtime::semaphore::{ByteSemaphore, Grant};
use crate::runtime::{self, Buffer, Output};
use crate::volume::{Extent, Run};

/// In flight on one connection. A single larger request goes alone.
const BYTES_IN_FLIGHT: usize = 4 << 20;
const REQUESTS_IN_FLIGHT: usize = 128;
const REPLIES_PER_SEND: usize = 32;
/// How many bytes of zeros are written out between checks for a pause.
const FILL_PIECE: u32 = 8 << 20;
const MOST_EXTENTS: usize = 4096;

thread_local! {
    /// What the connections on one worker share for requests larger than their own budgets.
    static LARGE_REQUESTS: Rc<ByteSemaphore> = ByteSemaphore::new(2 * wire::LARGEST_PAYLOAD as usize);
}

type Grants = (Grant, Option<Grant>);

#[derive(Clone, Copy)]
struct Header {
    flags: u16,
    command: u16,
    cookie: u64,
    offset: u64,
    length: u32,
}

impl Header {
    fn parse(bytes: [u8; 28]) -> Option<Self> {
        let mut fields = Fields(&bytes);
        fields.u32().filter(|&magic| magic == wire::REQUEST_MAGIC)?;
        let (flags, command, cookie) = (fields.u16()?, fields.u16()?, fields.u64()?);
        Some(Self { flags, command, cookie, offset: fields.u64()?, length: fields.u32()? })
    }
}

struct Reply {
    head: SmallVec<[u8; 32]>,
    body: Option<Buffer>,
    _grant: Grants,
}

struct Session<S: Backend> {
    terms: Terms<S>,
    queue: Rc<S::Queue>,
    replies: RefCell<VecDeque<Reply>>,
    sender: Cell<Option<Waker>>,
    /// The replies that a pause kept from being sent.
    unsent: RefCell<Vec<u8>>,
    is_pausing: Cell<bool>,
    /// The requests that a pause stopped midway.
    stopped: RefCell<Vec<u8>>,
}

/// Sends `unsent` first. After a pause, `unsent` and the reader hold the state to resume from.
pub async fn transmit<S: Backend>(
    reader: &mut Reader<'_>,
    terms: Terms<S>,
    queue: Rc<S::Queue>,
    unsent: &mut Vec<u8>,
) -> io::Result<()> {
    let (replies, sender, is_pausing, stopped) = Default::default();
    let session = Rc::new(Session {
        terms,
        queue,
        replies,
        sender,
        unsent: RefCell::default(),
        is_pausing,
        stopped,
    });
    let (socket, budget) = (reader.socket, ByteSemaphore::new(BYTES_IN_FLIGHT));
    if !unsent.is_empty() {
        let _grant = (budget.take(unsent.len()).await, None);
        let head = std::mem::take(unsent).into();
        session.replies.borrow_mut().push_back(Reply { head, body: None, _grant });
    }
    let receive = async {
        let outcome = session.receive(reader, &budget).await;
        session.is_pausing.set(outcome.as_ref().is_err_and(is_pause));
        // Wait for the last reply to be sent, which is when the whole budget is free.
        budget.take(BYTES_IN_FLIGHT).await;
        if session.is_pausing.get() {
            reader.put_back(&session.stopped.take());
        }
        outcome
    };
    let outcome = future::or(receive, session.send(socket)).await;
    *unsent = session.unsent.take();
    outcome
}

impl<S: Backend> Session<S> {
    async fn receive(
        self: &Rc<Self>,
        reader: &mut Reader<'_>,
        budget: &Rc<ByteSemaphore>,
    ) -> io::Result<()> {
        loop {
            let bytes = reader.array().await?;
            let header = Header::parse(bytes);
            let header = header.ok_or_else(|| violation("a request has the wrong magic number"))?;
            let is_too_long = header.length > wire::LARGEST_PAYLOAD;
            let payload = match header.command {
                command::DISCONNECT => return Ok(()),
                command::WRITE if is_too_long => {
                    return Err(violation("a write is longer than 32 MiB"));
                }
                command::READ | command::WRITE if !is_too_long => header.length as usize,
                _ => 0,
            };
            let grant = budget.take(payload.max(BYTES_IN_FLIGHT / REQUESTS_IN_FLIGHT)).await;
            let large = match payload > BYTES_IN_FLIGHT {
                true => Some(LARGE_REQUESTS.with(Rc::clone).take(payload).await),
                false => None,
            };
            let grant = (grant, large);
            let mut data = None;
            let taken = match header.command {
                _ if reader.socket.is_paused() => Err(paused()),
                command::WRITE => reader.fill_buffer(data.insert(Buffer::new(payload))).await,
                _ => Ok(()),
            };
            taken.inspect_err(|_| reader.put_back(&bytes))?;
            let session = self.clone();
            runtime::spawn(async move {
                match session.answer_unless_stopped(header, data).await {
                    Some(outcome) => session.reply(header, outcome, grant),
                    None => session.stopped.borrow_mut().extend(bytes),
                }
            })
            .detach();
        }
    }

    /// Never ends: once the socket has failed, replies are dropped.
    async fn send(&self, socket: Socket<'_>) -> io::Result<()> {
        let mut batch = Vec::with_capacity(REPLIES_PER_SEND);
        loop {
            poll_fn(|context| {
                let mut replies = self.replies.borrow_mut();
                let count = replies.len().min(REPLIES_PER_SEND);
                batch.extend(replies.drain(..count));
                if count > 0 {
                    return Poll::Ready(());
                }
                self.sender.set(Some(context.waker().clone()));
                Poll::Pending
            })
            .await;
            let mut pieces: SmallVec<[IoSlice<'_>; 2 * REPLIES_PER_SEND]> = batch
                .iter()
                .flat_map(|reply| [Some(&reply.head[..]), reply.body.as_deref()])
                .flatten()
                .map(IoSlice::new)
                .collect();
            let mut left = &mut pieces[..];
            match socket.send(&mut left).await {
                Ok(()) => {}
                Err(error) if is_pause(&error) => {
                    left.iter().for_each(|piece| self.unsent.borrow_mut().extend_from_slice(piece));
                }
                // It ends the receiving half too.
                Err(_) => drop(socket.stream.shutdown(Shutdown::Both)),
            }
            drop(pieces);
            batch.clear();
        }
    }

    /// Gives what to do, which is nothing for block status, or the error to reply with.
    fn check(&self, header: Header) -> Result<Option<Action>, u32> {
        use command_flag::*;
        let (action, flags) = match header.command {
            command::READ if header.length <= wire::LARGEST_PAYLOAD => {
                (Some(Action::Read), DONT_FRAGMENT)
            }
            command::WRITE => (Some(Action::Write), 0),
            command::FLUSH => (Some(Action::Flush), 0),
            command::TRIM => (Some(Action::Discard), 0),
            command::WRITE_ZEROES
                if header.flags & NO_HOLE != 0 && self.terms.store.stores_zeros() =>
            {
                (Some(Action::Fill), NO_HOLE | FAST_ZERO)
            }
            command::WRITE_ZEROES => (Some(Action::Zero), NO_HOLE | FAST_ZERO),
            command::BLOCK_STATUS if self.context_count() > 0 && header.length > 0 => {
                (None, ONE_EXTENT)
            }
            _ => return Err(errno::INVALID),
        };
        let (store, length) = (&self.terms.store, u64::from(header.length));
        let is_write = matches!(action, Some(Action::Write | Action::Zero | Action::Fill));
        if header.flags & !(flags | FUA) != 0 || !(header.offset | length).is_multiple_of(SECTOR) {
            Err(errno::INVALID)
        } else if (is_write || action == Some(Action::Discard)) && store.is_read_only() {
            Err(errno::PERMISSION)
        } else if header.offset.checked_add(length).is_none_or(|end| end > store.size()) {
            Err(if is_write { errno::NO_SPACE } else { errno::INVALID })
        } else if action == Some(Action::Fill) && header.flags & FAST_ZERO != 0 {
            Err(errno::UNSUPPORTED)
        } else {
            Ok(action)
        }
    }

    async fn answer_unless_stopped(
        &self,
        mut rest: Header,
        mut data: Option<Buffer>,
    ) -> Option<Result<Option<Buffer>, u32>> {
        loop {
            let is_last = rest.length <= FILL_PIECE || self.check(rest) != Ok(Some(Action::Fill));
            let flags = rest.flags & !command_flag::FUA;
            let piece = if is_last { rest } else { Header { length: FILL_PIECE, flags, ..rest } };
            let outcome = self.answer(piece, data.take()).await;
            if is_last || outcome.is_err() {
                return Some(outcome);
            }
            if self.is_pausing.get() {
                return None;
            }
            rest.offset += u64::from(FILL_PIECE);
            rest.length -= FILL_PIECE;
        }
    }

    fn context_count(&self) -> usize {
        usize::from(self.terms.contexts.has_allocation) + self.terms.contexts.bitmaps.len()
    }

    /// Gives a chunk for each context.
    async fn block_status(&self, header: Header) -> Result<Buffer, u32> {
        let Terms { store, contexts, .. } = &self.terms;
        let (offset, length) = (VolumeOffset(header.offset), header.length.into());
        let mut bytes = Vec::new();
        if contexts.has_allocation {
            let extents = store.extents(offset, length).await.map_err(|error| code(&error))?;
            let state = |it: &Extent| if it.is_hole { wire::STATE_HOLE_AND_ZERO } else { 0 };
            let runs = Vec::from_iter(extents.iter().map(|it| (it.length, state(it))));
            bytes =
                describe(wire::ALLOCATION_CONTEXT_ID, &runs, header, contexts.bitmaps.is_empty())?;
        }
        for (&since, number) in contexts.bitmaps.iter().zip(1..) {
            let changes =
                store.changes(since, offset, length).await.map_err(|error| code(&error))?;
            let state = |it: &Run| if it.is_changed { wire::STATE_DIRTY } else { 0 };
            let runs = Vec::from_iter(changes.iter().map(|it| (it.length, state(it))));
            let is_last = number as usize == contexts.bitmaps.len();
            bytes.extend(describe(wire::ALLOCATION_CONTEXT_ID + number, &runs, header, is_last)?);
        }
        Ok(Buffer::padded(&bytes, bytes.len()))
    }

    /// Gives the reply's body, if it has one.
    async fn answer(&self, header: Header, data: Option<Buffer>) -> Result<Option<Buffer>, u32> {
        let (store, offset, length) =
            (&*self.terms.store, VolumeOffset(header.offset), header.length.into());
        let Some(action) = self.check(header)? else {
            return Box::pin(self.block_status(header)).await.map(Some);
        };
        if length == 0 && action != Action::Flush {
            return Ok(None);
        }
        let request =
            Request { action, offset, length, is_durable: header.flags & command_flag::FUA != 0 };
        let is_read = action == Action::Read;
        let mut buffer = if is_read { Some(Buffer::new(request.payload())) } else { data };
        let bytes = buffer.as_mut().map_or(Output::Part(&mut []), Output::Whole);
        if let Err(error) = request.perform(store, &self.queue, bytes).await {
            request.log_failure("NBD", &error);
            return Err(code(&error));
        }
        Ok(buffer.filter(|_| is_read))
    }

    fn reply(&self, header: Header, outcome: Result<Option<Buffer>, u32>, grant: Grants) {
        let Header { cookie, offset, .. } = header;
        let is_read = header.command == command::READ;
        let is_chunk =
            self.terms.is_structured && (is_read || header.command == command::BLOCK_STATUS);
        let (magic, done) = (wire::STRUCTURED_REPLY_MAGIC, chunk::FLAG_DONE);
        let head = match &outcome {
            Ok(_) if !is_chunk => message![wire::SIMPLE_REPLY_MAGIC, 0u32, cookie],
            Err(code) if !is_chunk => message![wire::SIMPLE_REPLY_MAGIC, code, cookie],
            Err(code) => message![magic, done, chunk::ERROR, cookie, 6u32, code, 0u16],
            Ok(None) => message![magic, done, chunk::NONE, cookie, 0u32],
            Ok(Some(data)) if is_read => {
                message![magic, done, chunk::DATA, cookie, data.len() as u32 + 8, offset]
            }
            // The chunks of a block status have their own heads.
            Ok(Some(_)) => SmallVec::new(),
        };
        self.replies.borrow_mut().push_back(Reply {
            head,
            body: outcome.ok().flatten(),
            _grant: grant,
        });
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }
}

fn code(error: &Error) -> u32 {
    match error.errno() {
        libc::ENOSPC => errno::NO_SPACE,
        libc::EROFS => errno::PERMISSION,
        libc::EINVAL => errno::INVALID,
        _ => errno::IO,
    }
}

/// The chunk for one context: those of its runs, each a length and a state, that fall within the
/// request.
fn describe(id: u32, runs: &[(u64, u32)], header: Header, is_last: bool) -> Result<Vec<u8>, u32> {
    let most = if header.flags & command_flag::ONE_EXTENT != 0 { 1 } else { MOST_EXTENTS };
    let (mut left, mut bytes) = (u64::from(header.length), Vec::new());
    for run in runs.chunk_by(|one, other| one.1 == other.1).take(most) {
        let length = run.iter().map(|(length, _)| *length).fold(0, u64::saturating_add).min(left);
        if length > 0 {
            bytes.extend((length as u32).to_be_bytes().into_iter().chain(run[0].1.to_be_bytes()));
        }
        left -= length;
    }
    if bytes.is_empty() {
        return Err(errno::IO);
    }
    let (magic, flags) = (wire::STRUCTURED_REPLY_MAGIC, if is_last { chunk::FLAG_DONE } else { 0 });
    let length = bytes.len() as u32 + 4;
    let head: Vec<u8> = message![magic, flags, chunk::BLOCK_STATUS, header.cookie, length, id];
    Ok([head, bytes].concat())
}
