//! The tree of vdevs: its shape, its labels, its health, and I/O by address.

mod deadline;
mod draid;
mod histogram;
mod indirect;
mod kinds;
pub mod label_set;
pub mod labels;
mod latency;
mod leaf;
mod lineage;
mod mirror;
mod misses;
mod node;
mod raidz;
mod readback;
mod reads;
mod reshape;
mod stripes;
mod top;
mod traffic;
mod tree;

pub use deadline::DEADLINE;
pub use indirect::Mapping;
pub use kinds::{Class, Health, IoCounts, Trouble};
pub use label_set::LabelSet;
pub use leaf::{Condition, Leaf, LeafState};
pub use lineage::{Admission, CommitHistory, Conflict};
pub use node::{Kind, Node};
pub use raidz::reflow::Reflow;
pub use readback::{Located, Readback};
pub use reads::{Reads, Source};
pub use top::{Effort, Fetch, Findings, Shape, Top};
pub use traffic::{Foreground, in_background};
pub use tree::{Extent, Tree};
