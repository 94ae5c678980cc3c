//! How many metaslabs to flush in each txg.
//!
//! Flushing more costs writes now; flushing less costs memory, and time at the
//! next import, which reads every log.
//!
//! The idea is OpenZFS's, from its log space map feature (`spa_log_spacemap.c`): predict the
//! coming logs from the last few, and flush at the least steady rate that keeps the logs within a
//! limit; flush more when the unflushed ranges take too much memory. The limits are our own.

/// Logs, and their bytes, that an import may have to read.
const MAX_LOGS: u64 = 256;
const MAX_LOG_BYTES: u64 = 32 << 20;
/// Unflushed ranges in memory, at 16 to 32 bytes each.
pub(super) const MAX_UNFLUSHED_RANGES: usize = 512 << 10;

/// One log in the summary, oldest first.
pub(super) struct Row {
    pub bytes: u64,
    /// The metaslabs that must be flushed before this log can be deleted.
    pub metaslabs: u64,
}

/// The lowest steady flush rate that deletes each log before newer ones exceed the limits.
pub(super) fn metaslabs_per_txg(summary: &[Row]) -> u64 {
    let recent = &summary[summary.len().saturating_sub(5)..];
    let incoming =
        (recent.iter().map(|row| row.bytes).sum::<u64>() / recent.len().max(1) as u64).max(1);
    let mut kept: u64 = summary.iter().map(|row| row.bytes).sum();
    let (mut flushes, mut rate) = (0, 0);
    for (gone, row) in summary.iter().enumerate() {
        let txgs_left = (MAX_LOG_BYTES.saturating_sub(kept) / incoming)
            .min(MAX_LOGS.saturating_sub((summary.len() - gone) as u64));
        flushes += row.metaslabs;
        rate = rate.max(flushes.div_ceil(txgs_left.max(1)));
        kept -= row.bytes;
    }
    rate
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn logs_stay_within_their_limits_at_a_low_rate() {
        for (metaslabs, bytes, most_per_txg) in
            [(200, 4 << 10, 1), (200, 1 << 20, 8), (20_000, 4 << 10, 90)]
        {
            let mut summary = VecDeque::from([Row { bytes, metaslabs }]);
            for _ in 0..2000 {
                let rate = metaslabs_per_txg(summary.make_contiguous());
                assert!(rate <= most_per_txg, "{rate} of {metaslabs}");
                let mut left = rate;
                while let Some(oldest) = summary.front_mut() {
                    let taken = left.min(oldest.metaslabs);
                    (left, oldest.metaslabs) = (left - taken, oldest.metaslabs - taken);
                    if oldest.metaslabs > 0 {
                        break;
                    }
                    summary.pop_front();
                }
                summary.push_back(Row { bytes, metaslabs: rate - left });
                assert!(
                    summary.len() as u64 <= MAX_LOGS
                        && summary.len() as u64 * bytes <= MAX_LOG_BYTES
                );
            }
        }
    }
}
