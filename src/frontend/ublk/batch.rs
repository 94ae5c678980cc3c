//! Small requests that came to a queue together, as the client of the volume's batch.
//!
//! Invariant: each request leaves the batch once, with an answer or to be carried out on its own.
//! After that the batch does not touch its tag, which may have another request by then.

use std::cell::Cell;
use std::os::unix::fs::FileExt;

use super::target::Target;
use crate::frontend::request::{Action, Request};
use crate::volume::{Client, Span};

/// Whether a batch may take the request.
pub fn is_small(request: &Request, block_size: usize) -> bool {
    let start = request.offset.0 & (block_size as u64 - 1);
    matches!(request.action, Action::Read | Action::Write)
        && !request.is_durable
        && start + request.length <= block_size as u64
}

/// How a request leaves a batch.
pub enum Exit {
    Answered(i32),
    Declined(Request),
}

pub struct Batch<'a, S, F> {
    target: &'a Target<S>,
    requests: &'a [(u16, Request)],
    /// A bit for each request that has left.
    left: Cell<u64>,
    exit: F,
}

impl<'a, S, F: Fn(u16, Exit)> Batch<'a, S, F> {
    pub fn new(target: &'a Target<S>, requests: &'a [(u16, Request)], exit: F) -> Self {
        assert!(requests.len() <= u64::BITS as usize);
        Self { target, requests, left: Cell::new(0), exit }
    }

    pub fn spans(&self) -> Vec<Span> {
        let span = |(_, it): &(u16, Request)| Span { offset: it.offset, length: it.payload() };
        self.requests.iter().map(span).collect()
    }

    /// Where the request's data is, unless it has left.
    fn position(&self, index: usize) -> Option<u64> {
        (self.left.get() >> index & 1 == 0)
            .then(|| self.target.attachment.position(self.requests[index].0))
    }

    fn leave(&self, index: usize, exit: Exit) {
        if self.left.replace(self.left.get() | 1 << index) >> index & 1 == 0 {
            (self.exit)(self.requests[index].0, exit);
        }
    }

    pub fn decline_all(&self) {
        if self.left.get().count_ones() as usize != self.requests.len() {
            (0..self.requests.len()).for_each(|index| self.decline(index));
        }
    }
}

impl<S, F: Fn(u16, Exit)> Client for Batch<'_, S, F> {
    fn fetch(&self, index: usize, out: &mut [u8]) -> bool {
        let file = &self.target.attachment.file;
        self.position(index).is_some_and(|at| file.read_exact_at(out, at).is_ok())
    }

    fn answer(&self, index: usize, bytes: &[u8]) {
        let file = &self.target.attachment.file;
        match self.position(index).is_some_and(|at| file.write_all_at(bytes, at).is_ok()) {
            true => self.leave(index, Exit::Answered(self.requests[index].1.payload() as i32)),
            false => self.decline(index),
        }
    }

    fn decline(&self, index: usize) {
        self.leave(index, Exit::Declined(self.requests[index].1));
    }
}
