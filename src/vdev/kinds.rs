//! The enums and counters that describe a vdev.

use serde::{Deserialize, Serialize};

/// What a top-level vdev is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Class {
    #[default]
    Normal,
    Special,
    Dedup,
    Log,
    Spare,
    /// An L2ARC device, which is kept for OpenZFS.
    Cache,
}

impl Class {
    /// Whether its disks are outside the pool's tree of vdevs.
    pub fn is_auxiliary(self) -> bool {
        matches!(self, Self::Spare | Self::Cache)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    Online,
    Degraded,
    Faulted,
    Offline,
    Unavailable,
    /// Only for a member that was unplugged while the pool was imported.
    Removed,
    /// Only for a whole pool.
    Suspended,
}

impl Health {
    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "ONLINE",
            Self::Degraded => "DEGRADED",
            Self::Faulted => "FAULTED",
            Self::Offline => "OFFLINE",
            Self::Unavailable => "UNAVAIL",
            Self::Removed => "REMOVED",
            Self::Suspended => "SUSPENDED",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IoCounts {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Summed over the requests, so that a difference gives a mean wait.
    pub read_nanoseconds: u64,
    pub write_nanoseconds: u64,
}

/// A cause of a member's failure that needs its own advice in `pool status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The file system or thin device that holds it is full.
    NoSpace,
    Hung,
}

impl Trouble {
    /// The text that `pool status` shows beside the member.
    pub fn remark(self) -> &'static str {
        match self {
            Self::NoSpace => "no space on its host",
            Self::Hung => "does not answer",
        }
    }
}
