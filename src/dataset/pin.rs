//! Keeping a dataset from being destroyed while a long command uses it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::Dsl;
use crate::format::ObjectId;

/// While it lives, its dataset is busy. Unlike a hold, it is not stored.
#[derive(Clone)]
#[doc(alias = "dsl_dataset_long_hold")]
pub struct Pin(#[expect(dead_code, reason = "only its life counts")] Arc<()>);

pub(super) type Pins = BTreeMap<ObjectId, Weak<()>>;

impl Dsl {
    pub fn pin(&mut self, id: ObjectId) -> Pin {
        // Now and then, so that pinning many datasets takes linear time.
        if self.pins.len().is_power_of_two() {
            self.pins.retain(|_, pin| pin.strong_count() > 0);
        }
        let pin = self.pins.get(&id).and_then(Weak::upgrade).unwrap_or_default();
        self.pins.insert(id, Arc::downgrade(&pin));
        Pin(pin)
    }

    pub fn is_pinned(&self, id: ObjectId) -> bool {
        self.pins.get(&id).is_some_and(|pin| pin.strong_count() > 0)
    }
}
