//! Reading a stream's records from the peer.

use std::ops::Range;

use super::Peer;
use crate::error::{Result, fail};
use crate::format::stream::{Parser, Record};
use crate::runtime::Buffer;

/// It grows only for a record that is longer, and only as that record's bytes come.
const BUFFER: usize = 512 << 10;

pub(super) struct Input<'a, P> {
    peer: &'a P,
    parser: Parser,
    buffer: Buffer,
    unread: Range<usize>,
    payload: Range<usize>,
    /// How much of the stream has been parsed.
    pub bytes: u64,
}

impl<'a, P: Peer> Input<'a, P> {
    pub fn new(peer: &'a P, is_resumable: bool) -> Self {
        let (parser, buffer) = (Parser::new(is_resumable), Buffer::new(BUFFER));
        Self { peer, parser, buffer, unread: 0..0, payload: 0..0, bytes: 0 }
    }

    async fn fill(&mut self, wanted: usize) -> Result<()> {
        while self.unread.len() < wanted {
            let (held, size) = (self.unread.len(), self.buffer.len());
            if held == size {
                self.buffer = Buffer::padded(&self.buffer, 2 * size);
            } else if self.unread.start > 0 {
                self.buffer.copy_within(self.unread.clone(), 0);
            }
            self.unread = 0..held;
            match self.peer.read(&mut self.buffer, held).await? {
                0 if self.bytes == 0 && held == 0 => fail!("failed to read from stream"),
                0 => fail!("incomplete stream"),
                count => self.unread.end += count,
            }
        }
        Ok(())
    }

    /// The next record, which the stream's checksum has vouched for.
    pub async fn next(&mut self) -> Result<Record> {
        loop {
            if self.parser.is_finished() {
                fail!("the stream ends too early");
            }
            let wanted = self.parser.wanted();
            self.fill(wanted).await?;
            let start = self.unread.start;
            self.unread.start += wanted;
            self.bytes += wanted as u64;
            if let Some((record, payload)) = self.parser.step(&self.buffer[start..][..wanted])? {
                self.payload = start..start + payload.len();
                return Ok(record);
            }
        }
    }

    /// That of the last record.
    pub fn payload(&self) -> &[u8] {
        &self.buffer[self.payload.clone()]
    }

    /// Reads to the end of a substream.
    pub async fn skip(&mut self) -> Result<()> {
        while self.next().await? != Record::End {}
        Ok(())
    }
}
