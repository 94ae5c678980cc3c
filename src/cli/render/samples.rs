//! Answers for the tests to render.

use crate::format::{Guid, VdevId};
use crate::pool::api::*;

const MIB: u64 = 1 << 20;

fn figures<const N: usize>(values: [(&str, Value); N]) -> Vec<Property> {
    values.map(|(name, value)| Property::new(name, value, Source::None)).into()
}

fn vdev(name: &str, kind: &str, guid: u64, class: Class, allocated: Option<u64>) -> VdevStatus {
    let space = |allocated| VdevSpace {
        size: 256 * MIB,
        allocated,
        fragmentation: Some(3),
        ..VdevSpace::default()
    };
    VdevStatus {
        name: name.into(),
        kind: kind.into(),
        guid: Guid(guid),
        class,
        health: Health::Online,
        remark: None,
        space: allocated.map(space),
        disk_size: name.starts_with('/').then_some(260 * MIB),
        io: IoCounts::default(),
        read_errors: 0,
        write_errors: 0,
        checksum_errors: 0,
        children: Vec::new(),
    }
}

pub fn pool() -> PoolStatus {
    let children = vec![
        vdev("/dev/disk/by-id/ata-1", "disk", 2, Class::Normal, None),
        vdev("/dev/sdc", "disk", 3, Class::Normal, None),
    ];
    PoolStatus {
        passes: Vec::new(),
        traffic: Vec::new(),
        caches: None,
        name: "tank".into(),
        guid: Guid(u64::MAX),
        health: Health::Online,
        properties: figures([
            ("size", Value::Bytes(512 * MIB)),
            ("allocated", Value::Bytes(65 * MIB)),
            ("free", Value::Bytes(447 * MIB)),
            ("capacity", Value::Percent(12)),
            ("dedupratio", Value::Ratio(105)),
            ("health", Value::Text("ONLINE".into())),
        ]),
        vdevs: vec![
            vdev("indirect-0", "indirect", 6, Class::Normal, None),
            vdev("/img/fast", "file", 4, Class::Special, Some(MIB)),
            VdevStatus { children, ..vdev("mirror-2", "mirror", 1, Class::Normal, Some(64 * MIB)) },
            VdevStatus {
                remark: Some("AVAIL".into()),
                ..vdev("/dev/sdd", "disk", 5, Class::Spare, None)
            },
        ],
        notices: Vec::new(),
        scan: None,
        removal: None,
        expansion: None,
        checkpoint: None,
        data_errors: 0,
        activities: Vec::new(),
    }
}

pub fn removal(state: JobState, failure: Option<&str>) -> RemovalStatus {
    RemovalStatus {
        vdev: VdevId(0),
        vdev_name: "mirror-0".into(),
        state,
        start_time: 1000,
        end_time: 4720,
        total: 400 * MIB,
        copied: 100 * MIB,
        mapping_memory: 1536,
        waiting: Vec::new(),
        failure: failure.map(String::from),
    }
}

pub fn datasets() -> Vec<DatasetInfo> {
    let dataset = |name: &str, kind, used, volume_size: Option<u64>| {
        let mut properties = figures([
            ("used", Value::Bytes(used)),
            ("volsize", volume_size.map_or(Value::Absent, Value::Bytes)),
            ("refreservation", Value::Limit(0)),
            ("my:note", Value::Text("a\tb\n".into())),
        ]);
        properties[3].source = Source::Inherited("tank".into());
        DatasetInfo { name: name.into(), kind, properties }
    };
    vec![
        dataset("tank", DatasetKind::Filesystem, 65 * MIB, None),
        dataset("tank/vm", DatasetKind::Volume, 64 * MIB, Some(1 << 30)),
        dataset("tank/vm@one", DatasetKind::Snapshot, 0, Some(1 << 30)),
        dataset("tank/vm2", DatasetKind::Volume, 1536, Some(1 << 30)),
    ]
}
