//! Dataset properties: what may be set, what is inherited, and what is reported.

mod assign;
mod limits;
mod preview;
mod received;
mod report;
mod resolve;
mod stream;
mod table;
mod value;

pub use assign::{Assignment, check_user_property, check_value};
pub use resolve::{Caching, Settings, SyncMode};
pub use stream::Incoming;
pub use table::Target;
pub use value::*;
