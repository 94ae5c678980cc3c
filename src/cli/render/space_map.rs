//! `inspect spacemap`: each vdev's metaslabs, listed and drawn.

use serde_json::json;

use super::{Column, Style, Table, document, percent, printable};
use crate::pool::api::{MetaslabReport, VdevMapReport};
use crate::units::format_size;

const LEVELS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const METASLABS_PER_STRIP: usize = 64;
const BAR_WIDTH: u64 = 40;

pub fn render(vdevs: &[VdevMapReport], style: Style) -> String {
    if style.json {
        let entries = vdevs.iter().map(|vdev| (vdev.vdev.to_string(), json!(vdev)));
        return document("zublk inspect spacemap", "vdevs", entries);
    }
    if style.scripted {
        return vdevs.iter().map(|vdev| table(vdev, style)).collect();
    }
    let sections = vdevs.iter().map(|vdev| {
        let total = |field: fn(&MetaslabReport) -> u64| {
            vdev.metaslabs.iter().map(field).fold(0, u64::saturating_add)
        };
        let (allocated, size) =
            (total(|metaslab| metaslab.allocated), total(|metaslab| metaslab.size));
        let title = format!(
            "vdev {} ({}): {} metaslabs, {} of {} allocated ({}%)\n",
            vdev.vdev,
            printable(&vdev.name),
            vdev.metaslabs.len(),
            style.bytes(allocated),
            style.bytes(size),
            percent(allocated, size),
        );
        if vdev.metaslabs.is_empty() {
            return title;
        }
        [title, table(vdev, style), strips(&vdev.metaslabs), histogram(&vdev.metaslabs)].join("\n")
    });
    sections.collect::<Vec<_>>().join("\n")
}

fn table(vdev: &VdevMapReport, style: Style) -> String {
    let headings =
        ["VDEV", "METASLAB", "OFFSET", "SIZE", "ALLOC", "FREE", "FRAG", "OBJECT", "MAPSIZE"];
    let mut table = Table::new(headings.map(Column::right));
    for (index, metaslab) in vdev.metaslabs.iter().enumerate() {
        table.push([
            vdev.vdev.to_string(),
            index.to_string(),
            style.bytes(metaslab.offset),
            style.bytes(metaslab.size),
            style.bytes(metaslab.allocated),
            style.bytes(metaslab.size.saturating_sub(metaslab.allocated)),
            format!("{}{}", metaslab.fragmentation, if style.exact { "" } else { "%" }),
            metaslab.space_map.to_string(),
            style.bytes(metaslab.space_map_bytes),
        ]);
    }
    table.render(style)
}

/// Rounds up, so that only zero is drawn as empty.
fn scale(part: u64, whole: u64, steps: u64) -> usize {
    (u128::from(part.min(whole)) * u128::from(steps)).div_ceil(whole.max(1).into()) as usize
}

/// One character for each metaslab.
fn strips(metaslabs: &[MetaslabReport]) -> String {
    let strip = |(index, metaslabs): (usize, &[MetaslabReport])| {
        let draw = |share: fn(&MetaslabReport) -> (u64, u64)| -> String {
            let level = |(part, whole)| LEVELS[scale(part, whole, LEVELS.len() as u64 - 1)];
            metaslabs.iter().map(share).map(level).collect()
        };
        format!(
            "{:>4}  full       {}\n      fragmented {}\n",
            index * METASLABS_PER_STRIP,
            draw(|metaslab| (metaslab.allocated, metaslab.size)),
            draw(|metaslab| (metaslab.fragmentation, 100)),
        )
    };
    metaslabs.chunks(METASLABS_PER_STRIP).enumerate().map(strip).collect()
}

fn histogram(metaslabs: &[MetaslabReport]) -> String {
    let mut counts = [0u64; u64::BITS as usize];
    for metaslab in metaslabs {
        for (sum, &count) in counts.iter_mut().zip(&metaslab.free_histogram) {
            *sum = sum.saturating_add(count);
        }
    }
    let is_used = |count: &u64| *count > 0;
    let (Some(first), Some(last)) =
        (counts.iter().position(is_used), counts.iter().rposition(is_used))
    else {
        return "no free runs\n".into();
    };
    let most = counts.into_iter().fold(0, u64::max);
    let mut table =
        Table::new([Column::right("AT LEAST"), Column::right("FREE RUNS"), Column::left("")]);
    for (shift, &count) in counts.iter().enumerate().take(last + 1).skip(first) {
        table.push([
            format_size(1 << shift),
            count.to_string(),
            "█".repeat(scale(count, most, BAR_WIDTH)),
        ]);
    }
    table.render(Style::default())
}
