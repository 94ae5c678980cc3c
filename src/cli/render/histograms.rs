//! `pool iostat -w` and `-r`, in zpool's columns. zublk sends each transfer straight to its member
//! and has no classes of them, so all count as synchronous and none waits in a queue.

use super::Style;
use super::iostat::wait;
use crate::pool::api::MemberTraffic;

#[derive(Clone, Copy, PartialEq)]
pub enum Histogram {
    Latency,
    Size,
}

/// For reads and for writes, the count in each power of two.
pub type Counts = [Vec<u64>; 2];

impl Histogram {
    pub fn of(self, traffic: &MemberTraffic) -> &Counts {
        if self == Self::Latency { &traffic.latencies } else { &traffic.sizes }
    }

    /// The two lines of headings after the first column, and the powers that get a row.
    fn frame(self) -> (&'static str, String, std::ops::Range<usize>) {
        match self {
            Self::Latency => (
                "   total_wait     disk_wait    syncq_wait    asyncq_wait",
                "   read  write".repeat(4) + "  scrub   trim  rebuild",
                0..37,
            ),
            Self::Size => (
                "    sync_read    sync_write    async_read    async_write      scrub         trim         rebuild",
                "    ind    agg".repeat(7),
                9..25,
            ),
        }
    }

    fn row(self, power: usize, [reads, writes]: [u64; 2], style: Style) -> (String, Vec<u64>) {
        let (longest, size) = ((2 << power) - 1, 1 << power);
        match self {
            Self::Latency => (
                if style.exact { longest.to_string() } else { wait(longest) },
                [&[reads, writes, reads, writes][..], &[0; 7]].concat(),
            ),
            Self::Size => (style.count(size), [&[reads, 0, writes][..], &[0; 11]].concat()),
        }
    }

    pub fn render(self, name: &str, counts: &Counts, style: Style) -> String {
        let ((titles, headings, powers), name) = (self.frame(), super::printable(name));
        let width = name.chars().count().max(if style.exact { 12 } else { 10 });
        let rows = powers.map(|power| {
            self.row(power, counts.each_ref().map(|it| it.get(power).copied().unwrap_or(0)), style)
        });
        let (mut body, mut columns) = (String::new(), 0);
        for (label, cells) in rows {
            columns = cells.len();
            let cells = cells.into_iter().map(|count| style.count(count));
            body += &match style.scripted {
                true => format!("{label}\t{}\n", Vec::from_iter(cells).join("\t")),
                false => {
                    let cells = String::from_iter(cells.map(|cell| format!("  {cell:>5}")));
                    format!("{label:width$}{cells}\n")
                }
            };
        }
        if style.scripted {
            return format!("\n{name}\n{body}");
        }
        let first = if self == Self::Latency { "latency" } else { "req_size" };
        let (rule, end) =
            ("-".repeat(width) + &"  -----".repeat(columns), "-".repeat(width + 7 * columns));
        format!("\n{name:width$}{titles}\n{first:width$}{headings}\n{rule}\n{body}{end}\n")
    }
}
