//! A set of the sectors of one metaslab, whose memory does not grow with its fragmentation.
//!
//! It takes a bit for each sector at most: 512 KiB for 16 GiB of 4 KiB sectors. A page whose bits
//! are all the same takes none. Bits past the last sector mean nothing.

use std::ops::Range;

use crate::error::{Result, damaged};
use crate::format::space_map::Action;

const WORD: u64 = u64::BITS as u64;
const PAGE_WORDS: usize = 64;
/// OpenZFS's metaslabs have 2^25 sectors at most, on a vdev of up to 2 PiB.
const MAX_SECTORS: u64 = 1 << 32;

#[derive(Clone)]
enum Page {
    Uniform(bool),
    Mixed(Box<[u64; PAGE_WORDS]>),
}

/// The public methods take bytes from the start of the vdev. The others take sectors from the
/// start of the metaslab.
pub struct Bitmap {
    origin: u64,
    shift: u8,
    sectors: u64,
    pages: Vec<Page>,
    mixed_pages: usize,
}

fn word_of(value: bool) -> u64 {
    if value { u64::MAX } else { 0 }
}

impl Bitmap {
    /// Sectors in a page.
    pub(super) const PAGE: u64 = PAGE_WORDS as u64 * WORD;

    /// An empty set, of sectors of `1 << shift` bytes in `bounds`.
    pub fn new(bounds: Range<u64>, shift: u8) -> Result<Self> {
        let sectors = (bounds.end - bounds.start) >> shift;
        if sectors > MAX_SECTORS {
            damaged!("it has {sectors} sectors, and a metaslab may have {MAX_SECTORS}");
        }
        let pages = vec![Page::Uniform(false); sectors.div_ceil(Self::PAGE) as usize];
        Ok(Self { origin: bounds.start, shift, sectors, pages, mixed_pages: 0 })
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.runs().map(|run| self.to_bytes(run))
    }

    pub fn covers(&self, range: Range<u64>) -> bool {
        self.find(self.to_sectors(range), false).is_none()
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.find(self.to_sectors(range), true).is_some()
    }

    /// Applies a space map's entry to a set of allocated sectors, unless it frees what is free or
    /// the reverse.
    pub fn apply(&mut self, action: Action, range: Range<u64>) -> Result<(), (Action, Range<u64>)> {
        let (sectors, value) = (self.to_sectors(range.clone()), action == Action::Allocate);
        if self.find(sectors.clone(), value).is_some() {
            return Err((action, range));
        }
        self.fill(sectors, value);
        Ok(())
    }

    pub(super) fn invert(&mut self) {
        for page in &mut self.pages {
            match page {
                Page::Uniform(value) => *value = !*value,
                Page::Mixed(words) => words.iter_mut().for_each(|word| *word = !*word),
            }
        }
    }

    pub(super) fn shift(&self) -> u8 {
        self.shift
    }

    pub(super) fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// In bytes.
    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.pages[..]) + self.mixed_pages * size_of::<[u64; PAGE_WORDS]>()
    }

    /// The sectors that `range`, which is inside the metaslab, touches.
    pub(super) fn to_sectors(&self, range: Range<u64>) -> Range<u64> {
        let end = range.end - self.origin + ((1 << self.shift) - 1);
        (range.start - self.origin) >> self.shift..end >> self.shift
    }

    pub(super) fn to_bytes(&self, sectors: Range<u64>) -> Range<u64> {
        self.origin + (sectors.start << self.shift)..self.origin + (sectors.end << self.shift)
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = self.find(end..self.sectors, true)?;
            end = self.run_end(start);
            Some(start..end)
        })
    }

    /// The first of `sectors` whose bit is `value`.
    pub(super) fn find(&self, sectors: Range<u64>, value: bool) -> Option<u64> {
        let mut at = sectors.start;
        while at < sectors.end {
            match &self.pages[(at / Self::PAGE) as usize] {
                Page::Uniform(own) if *own == value => return Some(at),
                Page::Uniform(_) => at = (at | (Self::PAGE - 1)) + 1,
                Page::Mixed(words) => {
                    let word = words[(at / WORD) as usize % PAGE_WORDS] ^ word_of(!value);
                    if word >> (at % WORD) != 0 {
                        at += u64::from((word >> (at % WORD)).trailing_zeros());
                        return (at < sectors.end).then_some(at);
                    }
                    at = (at | (WORD - 1)) + 1;
                }
            }
        }
        None
    }

    /// The first sector from `at` on that is not in the set.
    pub(super) fn run_end(&self, at: u64) -> u64 {
        self.find(at..self.sectors, false).unwrap_or(self.sectors)
    }

    /// The start of the run that holds the sector before `at`, or `at` if none does.
    pub(super) fn run_start(&self, mut at: u64) -> u64 {
        while let Some(last) = at.checked_sub(1) {
            match &self.pages[(last / Self::PAGE) as usize] {
                Page::Uniform(false) => break,
                Page::Uniform(true) => at = last - last % Self::PAGE,
                Page::Mixed(words) => {
                    let word = words[(last / WORD) as usize % PAGE_WORDS];
                    let ones = u64::from((word << (WORD - 1 - last % WORD)).leading_ones());
                    at -= ones;
                    if ones <= last % WORD {
                        break;
                    }
                }
            }
        }
        at
    }

    /// The first run of exactly `length` sectors, fewer than a word has, that starts between `from`
    /// and the end of its page.
    pub(super) fn find_run_in_page(&self, from: u64, length: u64) -> Option<u64> {
        let end = self.sectors.min((from | (Self::PAGE - 1)) + 1);
        for index in from / WORD..end.div_ceil(WORD) {
            let word = self.word(index);
            let before = index.checked_sub(1).map_or(0, |index| self.word(index) >> (WORD - 1));
            // A run may go on in the next word.
            let bits = u128::from(word) | u128::from(self.word(index + 1)) << WORD;
            // Bit `i` of `spans` says that the `spanned` bits from `i` on are all set.
            let (mut spans, mut spanned) = (bits, 1);
            while spanned < length {
                let step = spanned.min(length - spanned);
                (spans, spanned) = (spans & spans >> step, spanned + step);
            }
            let starts = (spans & !(bits >> length)) as u64 & !(word << 1 | before);
            let starts = starts & u64::MAX << from.saturating_sub(index * WORD);
            if starts != 0 {
                return Some(index * WORD + u64::from(starts.trailing_zeros()));
            }
        }
        None
    }

    /// With zeros past the last sector.
    fn word(&self, index: u64) -> u64 {
        let word = match self.pages.get(index as usize / PAGE_WORDS) {
            Some(Page::Uniform(value)) => word_of(*value),
            Some(Page::Mixed(words)) => words[index as usize % PAGE_WORDS],
            None => 0,
        };
        match self.sectors.saturating_sub(index * WORD) {
            WORD.. => word,
            valid => word & ((1 << valid) - 1),
        }
    }

    pub(super) fn fill(&mut self, mut sectors: Range<u64>, value: bool) {
        let pattern = word_of(value);
        while !sectors.is_empty() {
            let page = &mut self.pages[(sectors.start / Self::PAGE) as usize];
            let mut at = sectors.start % Self::PAGE;
            let end = Self::PAGE.min(at + (sectors.end - sectors.start));
            sectors.start += end - at;
            if let Page::Uniform(own) = *page {
                if own == value || end - at == Self::PAGE {
                    *page = Page::Uniform(value);
                    continue;
                }
                *page = Page::Mixed(Box::new([!pattern; PAGE_WORDS]));
                self.mixed_pages += 1;
            }
            let Page::Mixed(words) = page else { continue };
            while at < end {
                let count = (WORD - at % WORD).min(end - at);
                let mask = u64::MAX >> (WORD - count) << (at % WORD);
                let word = &mut words[(at / WORD) as usize];
                *word = *word & !mask | pattern & mask;
                at += count;
            }
            let last = words[((end - 1) / WORD) as usize];
            if last == pattern && words.iter().rev().all(|&word| word == pattern) {
                *page = Page::Uniform(value);
                self.mixed_pages -= 1;
            }
        }
    }
}
