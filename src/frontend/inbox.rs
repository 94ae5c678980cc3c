//! What a frontend needs of the worker threads.

pub trait Threads {
    fn count(&self) -> usize;
    fn cpus_of(&self, worker: usize) -> &[usize];
}

/// Threads that can be given an `M` to serve.
pub trait Inboxes<M>: Threads {
    fn send(&self, worker: usize, message: M);
}
