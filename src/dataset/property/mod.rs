//! Dataset properties: what may be set, what is inherited, and what is reported.

mod assign;
mod received;
mod report;
mod resolve;
mod table;
mod value;

pub use assign::{Assignment, check_user_property};
pub use resolve::{Caching, Settings, SyncMode};
pub use table::Target;
pub use value::*;
