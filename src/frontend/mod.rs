//! ublk and NBD, both thin over a volume, on one set of worker threads.

#[cfg(test)]
mod memory;
pub mod nbd;
mod request;
mod store;
mod thread;
pub mod ublk;
mod worker;

pub use store::Store;
pub use thread::become_io_flusher;
pub use worker::Workers;
