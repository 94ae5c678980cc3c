//! Sending and receiving streams, and listing what has changed.

use super::{Settings, messages};
use crate::dataset::encryption::NewKey;
use crate::format::Guid;

messages! {
    pub enum SendSource {
        Snapshot(String),
        /// The rest of the stream that a resume token is for.
        Token(String),
        /// What a partial receive into this dataset has got so far.
        Saved(String),
    }

    pub struct SendRequest {
        pub source: SendSource,
        pub options: SendOptions,
    }

    #[derive(Default)]
    #[serde(default)]
    pub struct SendOptions {
        /// The whole name of a snapshot or bookmark.
        pub from: Option<String>,
        /// Whether the snapshots after `from` are sent too.
        pub intermediates: bool,
        /// Everything below the dataset too, with its properties.
        pub replicate: bool,
        pub skip_missing: bool,
        pub excluded: Vec<String>,
        pub properties: bool,
        /// Received values in place of the effective ones.
        pub received_properties: bool,
        pub holds: bool,
        pub compressed: bool,
        pub large_blocks: bool,
        pub embedded: bool,
        /// Whether encrypted datasets are sent as they are stored.
        pub raw: bool,
        pub dry_run: bool,
        /// Whether to work out a size that the space accounting does not give.
        pub needs_sizes: bool,
    }

    /// What is added to the destination's name, of the sent dataset's.
    #[derive(Copy, Default)]
    pub enum Naming {
        #[default]
        Nothing,
        AllButPool,
        LastPart,
    }

    #[derive(Default)]
    #[serde(default)]
    pub struct ReceiveRequest {
        pub destination: String,
        pub naming: Naming,
        pub force: bool,
        pub resumable: bool,
        pub dry_run: bool,
        pub skip_holds: bool,
        /// `origin` and `volblocksize` among them.
        pub overrides: Settings,
        /// If the overrides make the destination an encryption root.
        pub key: Option<NewKey>,
        pub excluded: Vec<String>,
    }

    /// One snapshot of a stream.
    pub struct SendStep {
        pub from: Option<String>,
        pub to: String,
        /// An estimate.
        pub bytes: u64,
    }

    /// What a send or a receive tells its client on the way.
    pub enum Notice {
        Warning(String),
        Planned(Vec<SendStep>),
        /// The index of the step whose bytes come next.
        Sending(usize),
        Receiving { name: String, into: String, is_incremental: bool },
        Received { bytes: u64 },
        /// What else was done to the destination.
        Changed(String),
    }

    #[derive(Copy)]
    pub struct ChangedRange {
        pub offset: u64,
        pub length: u64,
        pub is_hole: bool,
    }

    /// Where a listing of changes goes on, and what its two names stood for.
    #[derive(Copy)]
    pub struct DiffCursor {
        pub offset: u64,
        pub guids: [Guid; 2],
    }
}

impl ChangedRange {
    /// Extends it by `next`, if that is of the same kind and follows at once.
    pub fn absorb(&mut self, next: Self) -> bool {
        let is_joined = (self.offset + self.length, self.is_hole) == (next.offset, next.is_hole);
        self.length += if is_joined { next.length } else { 0 };
        is_joined
    }
}
