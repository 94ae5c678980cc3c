//! Taking a stream apart, with no I/O.
//!
//! Invariants:
//! - A record is given out only after the next header's checksum has vouched for it.
//! - It never asks for more than one payload and one header, nor for a byte past the stream's end.
//! - The records that it gives out are in an order that the format allows: BEGIN and END pair up,
//!   and nothing else lies outside a substream.

use super::record::{CHECKSUM_AT, Header, checksum_at};
use super::{HEADER_SIZE, Record, bad, feature};
use crate::format::FormatError;
use crate::format::checksum::{Checksum, fletcher4};

const END_CHECKSUM_AT: usize = 8;

pub struct Parser {
    /// The last header, and the length of the payload that is still to come.
    held: Option<(Record, usize)>,
    sums: Checksum,
    is_in_package: bool,
    is_finished: bool,
    /// Whether each record of a substream must have a checksum. Senders before 2015 only gave END
    /// one, which is too late for a receive that keeps what it has got.
    is_strict: bool,
}

fn mismatch() -> FormatError {
    bad("checksum mismatch")
}

/// Refuses by name what a stream needs and we do not have.
fn check_features(features: u64) -> Result<(), FormatError> {
    let named = [
        (feature::REDACTED, "redacted streams are not supported"),
        (feature::DEDUP, "deduplicated streams are not supported; 'zstream redup' converts them"),
        (feature::LONG_NAMES | feature::LARGE_MICROZAP, "it is of a file system that holds files"),
    ];
    match (named.iter().find(|(bits, _)| features & bits != 0), features & !feature::UNDERSTOOD) {
        (Some((_, reason)), _) => Err(bad(*reason)),
        (None, 0) => Ok(()),
        (None, unknown) => Err(bad(format!("it needs features that are unknown: {unknown:#x}"))),
    }
}

impl Parser {
    pub fn new(is_strict: bool) -> Self {
        let sums = Checksum::default();
        Self { held: None, sums, is_in_package: false, is_finished: false, is_strict }
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// How many bytes the next [`Self::step`] takes.
    pub fn wanted(&self) -> usize {
        match &self.held {
            Some((Record::End, _)) => 0,
            Some((_, payload)) => payload + HEADER_SIZE,
            None => HEADER_SIZE,
        }
    }

    /// Takes [`Self::wanted`] bytes, and may give a record with its payload.
    pub fn step<'a>(&mut self, bytes: &'a [u8]) -> Result<Option<(Record, &'a [u8])>, FormatError> {
        assert!(!self.is_finished && bytes.len() == self.wanted());
        let Some((payload, header)) = bytes.split_last_chunk() else {
            self.held = None;
            self.is_finished = !self.is_in_package;
            return Ok(Some((Record::End, bytes)));
        };
        let Some((record, _)) = self.held.take() else { return self.open(header) };
        if !payload.is_empty() {
            self.sums = self.sums.joined(fletcher4(payload), payload.len());
        }
        let is_description = matches!(&record, Record::Begin(begin) if begin.is_package);
        let (before, stated) = (self.sums, checksum_at(header, CHECKSUM_AT));
        self.sums = before.continued(&header[..CHECKSUM_AT]);
        let is_excused = stated == Checksum::default() && (is_description || !self.is_strict);
        if stated != self.sums && !is_excused {
            return Err(mismatch());
        }
        self.sums = self.sums.continued(&header[CHECKSUM_AT..]);
        self.held = match Record::decode(header)? {
            (Record::End, _) if checksum_at(header, END_CHECKSUM_AT) != before => {
                return Err(mismatch());
            }
            (Record::End, _) if is_description => None,
            _ if is_description => return Err(bad("its description has no end")),
            (Record::Begin(_), _) => return Err(bad("a snapshot begins inside another")),
            next => Some(next),
        };
        Ok(Some((record, payload)))
    }

    /// Takes the header that follows an END, or is the first.
    fn open(&mut self, header: &Header) -> Result<Option<(Record, &'static [u8])>, FormatError> {
        if !Record::is_begin(header) {
            let is_end = Record::decode(header).is_ok_and(|(record, _)| record == Record::End);
            if !(self.is_in_package && is_end) {
                return Err(bad("bad magic number"));
            }
            self.is_finished = true;
            return Ok(Some((Record::End, &[])));
        }
        let held = self.held.insert(Record::decode(header)?);
        if let (Record::Begin(begin), _) = held {
            check_features(begin.features)?;
            if begin.is_package && std::mem::replace(&mut self.is_in_package, true) {
                return Err(bad("a package begins inside another"));
            }
            self.is_strict |= begin.features & feature::RESUMING != 0;
        }
        self.sums = Checksum::default().continued(header);
        Ok(None)
    }
}
