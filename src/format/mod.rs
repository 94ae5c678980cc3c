//! Bytes to types and back, with no I/O.

pub mod block_pointer;
pub mod bookmark;
pub mod brt;
pub mod byteswap;
pub mod checksum;
pub mod compress;
pub mod crypt;
pub mod dedup;
pub mod dnode;
pub mod draid;
pub mod dsl;
mod error;
pub mod feature;
pub mod gang;
mod ids;
pub mod key;
pub mod label;
pub mod nvlist;
pub mod object_type;
pub mod objset;
pub mod parity;
pub mod pool_state;
pub mod range_set;
pub mod reflow;
pub mod space_map;
pub mod stream;
pub mod uberblock;
pub mod words;
pub mod zap;
pub mod zil;
pub mod zpl;

pub use error::FormatError;
pub use ids::{BlockId, DiskOffset, Guid, ObjectId, Txg, VdevId, VdevOffset, VolumeOffset};
pub use range_set::RangeSet;
