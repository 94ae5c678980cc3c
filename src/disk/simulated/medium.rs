//! Sparse bytes that are cheap to copy.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

const PAGE: usize = 4096;
static ZEROS: [u8; PAGE] = [0; PAGE];

#[derive(Clone, Default)]
pub(super) struct Medium {
    pages: FxHashMap<u64, Arc<[u8; PAGE]>>,
}

/// Each page of a transfer, the bytes of it that move, and their place in the buffer.
fn spans(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, position) = (done, offset + done as u64);
        let inside = position as usize % PAGE;
        let count = (PAGE - inside).min(length - start);
        done += count;
        (count > 0).then(|| (position / PAGE as u64, inside..inside + count, start..done))
    })
}

impl Medium {
    pub fn read(&self, offset: u64, out: &mut [u8]) {
        for (page, inside, part) in spans(offset, out.len()) {
            out[part].copy_from_slice(&self.pages.get(&page).map_or(&ZEROS, |page| page)[inside]);
        }
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        for (page, inside, part) in spans(offset, data.len()) {
            if self.pages.contains_key(&page) || data[part.clone()] != ZEROS[inside.clone()] {
                let page = self.pages.entry(page).or_insert_with(|| Arc::new(ZEROS));
                Arc::make_mut(page)[inside].copy_from_slice(&data[part]);
            }
        }
    }

    /// The ranges that have ever held anything, in order.
    pub fn written(&self) -> Vec<Range<u64>> {
        let mut pages: Vec<_> = self.pages.keys().map(|page| page * PAGE as u64).collect();
        pages.sort_unstable();
        pages.into_iter().map(|start| start..start + PAGE as u64).collect()
    }
}
