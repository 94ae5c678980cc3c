//! Recognising requests that go on where an earlier one ended.
//!
//! Each request leaves a note under the hash of its end, which the next looks for under the hash of
//! its start. So any number of streams may interleave, on any queues. The notes are hints: one that
//! is overwritten or torn only makes a stream begin again.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxBuildHasher;

use crate::format::{ObjectId, VolumeOffset};

const NOTES: usize = 1024;

/// How far a stream has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stream {
    /// Bytes that its reads have covered, or the number of its writes.
    pub run: u32,
    /// Bytes past its end that have been read ahead.
    pub ahead: u32,
}

/// Each note is a hash and a [`Stream`].
pub(super) struct Streams(Box<[[AtomicU64; 2]]>);

impl Default for Streams {
    fn default() -> Self {
        Self((0..NOTES).map(|_| Default::default()).collect())
    }
}

impl Streams {
    fn note_at(&self, dataset: ObjectId, offset: VolumeOffset) -> (u64, &[AtomicU64; 2]) {
        let hash = FxBuildHasher.hash_one((dataset.0, offset.0 / super::SECTOR));
        (hash | 1, &self.0[(hash >> 1) as usize % NOTES])
    }

    /// The stream that ended at `offset`, or else an empty one.
    pub fn peek(&self, dataset: ObjectId, offset: VolumeOffset) -> Stream {
        let (hash, [owner, stream]) = self.note_at(dataset, offset);
        let stream = if owner.load(Relaxed) == hash { stream.load(Relaxed) } else { 0 };
        Stream { run: (stream >> 32) as u32, ahead: stream as u32 }
    }

    /// As [`Self::peek`], and it removes the note.
    pub fn take(&self, dataset: ObjectId, offset: VolumeOffset) -> Stream {
        let stream = self.peek(dataset, offset);
        if stream.run > 0 {
            self.note_at(dataset, offset).1[0].store(0, Relaxed);
        }
        stream
    }

    pub fn put(&self, dataset: ObjectId, end: VolumeOffset, Stream { run, ahead }: Stream) {
        let (hash, [owner, stream]) = self.note_at(dataset, end);
        stream.store(u64::from(run) << 32 | u64::from(ahead), Relaxed);
        owner.store(hash, Relaxed);
    }
}
