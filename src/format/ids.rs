//! Numbers that must not be mixed up.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

/// Arithmetic saturates: these numbers come from disks, and an absurd one must
/// fail a range check rather than wrap or panic.
macro_rules! position {
    ($(#[$doc:meta])* $name:ident) => {
        number!($(#[$doc])* $name(u64));

        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, distance: u64) -> Self {
                Self(self.0.saturating_add(distance))
            }
        }

        impl Sub<u64> for $name {
            type Output = Self;
            fn sub(self, distance: u64) -> Self {
                Self(self.0.saturating_sub(distance))
            }
        }
    };
}

position!(
    /// A transaction group.
    Txg
);
position!(
    /// Bytes into the allocatable space of a top-level vdev.
    VdevOffset
);
position!(
    /// Bytes from the start of a member disk, labels included.
    DiskOffset
);
position!(
    /// Bytes from the start of a volume.
    VolumeOffset
);
position!(
    /// The index of a block within one level of an object.
    BlockId
);
number!(
    /// The position of a top-level vdev under the root.
    VdevId(u32)
);
number!(
    /// The index of a dnode in its objset. Zero means "none".
    ObjectId(u64)
);
number!(
    /// The random identity of a pool, vdev or dataset.
    Guid(u64)
);

impl Txg {
    /// The txg in which a pool is created.
    pub const INITIAL: Self = Self(4);
}

impl ObjectId {
    pub const NONE: Self = Self(0);

    /// This object, unless the field that held it was empty.
    pub fn some(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }
}
