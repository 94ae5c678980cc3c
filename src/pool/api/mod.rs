//! What can be asked of a pool, and what it answers. All of it crosses the
//! control socket as JSON, so fields are only ever added.

mod command;
mod inspection;
mod opening;
mod replication;
mod status;

pub use command::*;
pub use inspection::*;
pub use opening::*;
pub use replication::*;
pub use status::*;

/// Declares types that cross the control socket.
macro_rules! messages {
    ($($item:item)*) => {
        $(#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)] $item)*
    };
}
use messages;
