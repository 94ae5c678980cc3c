//! Reading a pool's status.

use std::time::Duration;

use super::rig::status_of;
use crate::engine::PoolHandle;
use crate::pool::api::{Health, JobState, PoolStatus, VdevStatus};
use crate::runtime;

pub fn below(vdev: &VdevStatus) -> Vec<&VdevStatus> {
    std::iter::once(vdev).chain(vdev.children.iter().flat_map(below)).collect()
}

/// Those that are drives, which a distributed spare is not.
pub fn members(vdev: &VdevStatus) -> impl Iterator<Item = &VdevStatus> {
    below(vdev).into_iter().filter(|vdev| vdev.children.is_empty() && vdev.kind != "dspare")
}

/// The top-level vdevs that have disks.
pub fn tops(status: &PoolStatus) -> impl Iterator<Item = &VdevStatus> {
    status.vdevs.iter().filter(|top| !top.class.is_auxiliary() && top.kind != "indirect")
}

/// The columns of a vdev, and how many of them it can lose.
pub fn redundancy(top: &VdevStatus) -> (Vec<&VdevStatus>, usize) {
    match &*top.kind {
        "mirror" => (top.children.iter().collect(), top.children.len() - 1),
        "raidz" | "draid" => (top.children.iter().collect(), top.name[5..6].parse().unwrap()),
        _ => (vec![top], 0),
    }
}

/// Like `pool wait`. A job that never ends makes the life count as hung.
pub async fn wait(pool: &PoolHandle) -> PoolStatus {
    let mut pause = Duration::from_millis(2);
    loop {
        let status = status_of(pool).await;
        let is_widening = status.expansion.as_ref().is_some_and(|it| it.state == JobState::Running);
        if (status.activities.is_empty() && !is_widening) || status.health == Health::Suspended {
            return status;
        }
        runtime::sleep(pause).await;
        pause = (pause * 5 / 4).min(Duration::from_secs(1));
    }
}
