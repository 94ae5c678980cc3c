//! ublk and NBD, both thin over a volume, on one set of worker threads.

mod backend;
mod inbox;
#[cfg(test)]
mod memory;
pub mod nbd;
mod request;
mod thread;
pub mod ublk;
mod worker;

pub use backend::Backend;
pub use thread::become_io_flusher;
pub use worker::Workers;
