//! A dataset's bookmark: the value of one entry in its ZAP of bookmarks.
//!
//! | Word | `zfs_bookmark_phys_t` |
//! |---|---|
//! | 0 to 2 | `zbm_guid`, `zbm_creation_txg`, `zbm_creation_time`. The first form ends here |
//! | 3 | `zbm_redaction_obj` |
//! | 4 | `zbm_flags` |
//! | 5 to 7 | `zbm_referenced_bytes_refd`, and the same compressed and uncompressed |
//! | 8 to 10 | `zbm_referenced_freed_before_next_snap`, and the same compressed and uncompressed |
//! | 11 | `zbm_ivset_guid` |

use super::{Guid, Txg};

const GUID: usize = 0;
const TXG: usize = 1;
const TIME: usize = 2;
const REDACTION: usize = 3;
const FLAGS: usize = 4;
const REFERENCED: usize = 5;
const FREED: usize = 8;
const IVSET_GUID: usize = 11;
const SHORT_WORDS: usize = 3;
const WORDS: usize = 12;

const COUNTS_FREED: u64 = 1;
const SNAPSHOT_EXISTS: u64 = 2;

/// It keeps the length that it was stored with.
#[derive(Clone)]
#[doc(alias = "zfs_bookmark_phys_t")]
pub struct BookmarkPhys(Vec<u64>);

impl BookmarkPhys {
    /// `None` if there are too few words.
    pub fn from_words(words: Vec<u64>) -> Option<Self> {
        (words.len() >= SHORT_WORDS).then_some(Self(words))
    }

    /// The longer form only if it needs that, so that older software can still import the pool.
    pub fn new(guid: Guid, txg: Txg, creation_time: u64, ivset_guid: u64) -> Self {
        let mut words = vec![0; WORDS];
        (words[GUID], words[TXG], words[TIME]) = (guid.0, txg.0, creation_time);
        words[IVSET_GUID] = ivset_guid;
        words.truncate(if ivset_guid == 0 { SHORT_WORDS } else { WORDS });
        Self(words)
    }

    /// Makes it count. Each array is used, compressed and uncompressed bytes.
    pub fn start_counting(&mut self, referenced: [u64; 3], freed: [u64; 3], has_snapshot: bool) {
        self.0.resize(WORDS, 0);
        self.0[FLAGS] = COUNTS_FREED | if has_snapshot { SNAPSHOT_EXISTS } else { 0 };
        self.0[REFERENCED..FREED].copy_from_slice(&referenced);
        self.freed_mut().copy_from_slice(&freed);
    }

    pub fn words(&self) -> &[u64] {
        &self.0
    }

    pub fn txg(&self) -> Txg {
        Txg(self.0[TXG])
    }

    /// That of the snapshot which it was made from.
    pub fn guid(&self) -> Guid {
        Guid(self.0[GUID])
    }

    pub fn creation_time(&self) -> u64 {
        self.0[TIME]
    }

    /// The bytes that its snapshot referenced, if it counts: used, compressed and uncompressed.
    pub fn referenced(&self) -> Option<[u64; 3]> {
        self.counts_freed().then(|| std::array::from_fn(|index| self.0[REFERENCED + index]))
    }

    /// Those of them that were freed before the next snapshot.
    pub fn freed(&self) -> Option<[u64; 3]> {
        self.counts_freed().then(|| std::array::from_fn(|index| self.0[FREED + index]))
    }

    /// Zero unless its dataset is encrypted.
    pub fn ivset_guid(&self) -> u64 {
        self.0.get(IVSET_GUID).copied().unwrap_or(0)
    }

    /// Only one that counts can tell.
    pub fn has_snapshot(&self) -> bool {
        self.0.get(FLAGS).is_some_and(|flags| flags & SNAPSHOT_EXISTS != 0)
    }

    pub fn is_version_2(&self) -> bool {
        self.0.len() > SHORT_WORDS
    }

    pub fn is_redaction(&self) -> bool {
        self.0.get(REDACTION).is_some_and(|&object| object != 0)
    }

    pub fn counts_freed(&self) -> bool {
        self.0.len() >= WORDS && self.0[FLAGS] & COUNTS_FREED != 0
    }

    /// The bytes freed before the next snapshot: used, compressed and uncompressed.
    pub fn freed_mut(&mut self) -> &mut [u64] {
        self.0.get_mut(FREED..FREED + 3).unwrap_or_default()
    }

    /// Records that the snapshot which it was made from has been destroyed.
    pub fn forget_snapshot(&mut self) {
        self.0.get_mut(FLAGS).into_iter().for_each(|flags| *flags &= !SNAPSHOT_EXISTS);
    }
}
