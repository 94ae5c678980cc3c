//! A stretch of a stream that is being made.
//!
//! Block pointers tell how long each payload is, so a batch is laid out first. Its blocks are then
//! read in the order of the disks, each straight into its place, and the headers come last.

use std::ops::Range;

use crate::block::{Key, Store};
use crate::error::{Error, Result, damaged};
use crate::format::block_pointer::BlockPointer;
use crate::format::checksum::{Checksum, ChecksumKind};
use crate::format::compress::{Compression, decompress};
use crate::format::dsl::Bookmark;
use crate::format::stream::{Encoder, HEADER_SIZE, Record};
use crate::runtime::Buffer;

/// A block that payloads are made of.
pub(super) struct Read {
    pub pointer: BlockPointer,
    pub place: Bookmark,
    pub form: Form,
}

#[derive(Clone, Copy)]
pub(super) enum Form {
    Stored,
    /// Decoded to `length` bytes, and cut into payloads of at most `piece` bytes.
    Decoded {
        length: usize,
        piece: usize,
    },
}

#[derive(Default)]
pub(super) struct Batch {
    /// Each with its payload's place, and that payload's fletcher4 if a pointer has it.
    records: Vec<(Record, Range<usize>, Option<Checksum>)>,
    /// These two begin with the place of their bytes.
    copies: Vec<(usize, Vec<u8>)>,
    reads: Vec<(usize, Read)>,
    length: usize,
}

impl Read {
    /// Whether the payload is the very bytes that the pointer's checksum covers.
    fn is_verbatim(&self) -> bool {
        match self.form {
            Form::Stored => true,
            Form::Decoded { length, piece } => {
                piece >= length && self.pointer.compression() == Ok(Compression::Off)
            }
        }
    }

    /// Whether it is a block of the pool that needs no more than decrypting and decompressing.
    fn is_ordinary(&self) -> bool {
        let it = &self.pointer;
        !(it.is_hole() || it.is_embedded() || it.is_big_endian())
    }

    fn place_decoded(&self, block: &[u8], out: &mut [u8]) {
        let Form::Decoded { piece, .. } = self.form else { return };
        for (part, out) in block.chunks(piece).zip(out.chunks_mut(piece + HEADER_SIZE)) {
            out[..part.len()].copy_from_slice(part);
        }
    }

    /// Without a key, an encrypted block can only go as it is stored.
    fn place_sealed(&self, key: Option<&Key>, stored: &[u8], out: &mut [u8]) -> Result<()> {
        if key.is_none() && (matches!(self.form, Form::Stored) || !self.pointer.uses_crypt()) {
            return self.place_stored(stored, out);
        }
        let mut clear = Buffer::padded(stored, stored.len());
        Store::unseal(key, &self.pointer, &mut clear)?;
        self.place_stored(&clear, out)
    }

    fn place_stored(&self, stored: &[u8], out: &mut [u8]) -> Result<()> {
        let kind = self.pointer.compression()?;
        match self.form {
            Form::Stored => out[..stored.len()].copy_from_slice(stored),
            Form::Decoded { length, .. } if kind == Compression::Off && stored.len() != length => {
                damaged!("{} is not compressed, yet its sizes differ", self.pointer)
            }
            Form::Decoded { length, piece } if piece >= length => {
                decompress(kind, stored, &mut out[..length])?;
            }
            Form::Decoded { length, .. } => {
                let mut block = Buffer::new(length);
                decompress(kind, stored, &mut block)?;
                self.place_decoded(&block, out);
            }
        }
        Ok(())
    }

    /// Says where the block is, and lists it if it is damaged.
    fn failed(&self, store: &Store, error: Error) -> Error {
        if !error.is_transient() {
            store.report(self.place, self.pointer.birth());
        }
        let place = format!("block {} of object {}", self.place.block, self.place.object);
        Error::At { place, cause: Box::new(error) }
    }
}

impl Batch {
    pub fn len(&self) -> usize {
        self.length
    }

    /// Adds a record, and returns the place of its payload, which is yet to be given.
    pub fn push(&mut self, record: Record, length: usize) -> usize {
        let start = self.length + HEADER_SIZE;
        self.length = start + length;
        self.records.push((record, start..self.length, None));
        start
    }

    /// Pads the payload as its record needs.
    pub fn push_with(&mut self, record: Record, payload: &[u8]) {
        let mut payload = payload.to_vec();
        let word = if matches!(record, Record::Begin(_)) { 4 } else { 8 };
        payload.resize(payload.len().next_multiple_of(word), 0);
        let start = self.push(record, payload.len());
        self.copies.push((start, payload));
    }

    /// Fills payloads that have been added, from `start` on.
    pub fn fill_from(&mut self, start: usize, read: Read) {
        let pointer = &read.pointer;
        if let Some((_, payload, known)) = self.records.last_mut()
            && *payload == (start..start + pointer.psize())
            && read.is_ordinary()
            && read.is_verbatim()
            && !pointer.is_gang()
            && !pointer.uses_crypt()
            && pointer.checksum_kind() == Ok(ChecksumKind::Fletcher4)
        {
            *known = Some(pointer.checksum());
        }
        self.reads.push((start, read));
    }

    /// Its bytes, but for the headers.
    pub async fn read(&self, store: &Store, key: Option<&Key>) -> Result<Buffer> {
        let (mut out, tree) = (Buffer::new(self.length), store.tree());
        for (start, bytes) in &self.copies {
            out[*start..][..bytes.len()].copy_from_slice(bytes);
        }
        let (ordinary, others): (Vec<_>, Vec<_>) =
            self.reads.iter().partition(|(_, read)| read.is_ordinary());
        for (start, read) in others {
            let Form::Decoded { length, .. } = read.form else {
                damaged!("{} cannot be sent as it is stored", read.pointer);
            };
            let mut block = Buffer::new(length);
            let outcome = store.read_with(key, &tree, &read.pointer, &mut block).await;
            outcome.map_err(|error| read.failed(store, error))?;
            read.place_decoded(&block, &mut out[*start..]);
        }
        let pointers = Vec::from_iter(ordinary.iter().map(|(_, read)| read.pointer));
        let mut failure = None;
        let place = |index: usize, stored: Result<&[u8]>| {
            let (start, read) = ordinary[index];
            if let Err(error) = stored.and_then(|it| read.place_sealed(key, it, &mut out[*start..]))
            {
                failure = Some(read.failed(store, error));
            }
        };
        store.read_scattered_stored(&tree, &pointers, place).await;
        failure.map_or(Ok(out), Err)
    }

    /// Puts the headers into what [`Self::read`] gave. Batches must come in order.
    pub fn seal(&self, encoder: &mut Encoder, bytes: &mut [u8]) {
        for (record, payload, known) in &self.records {
            let header = encoder.header(record, &bytes[payload.clone()], *known);
            bytes[payload.start - HEADER_SIZE..payload.start].copy_from_slice(&header);
        }
    }
}
