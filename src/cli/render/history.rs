//! `pool history`.

use serde_json::json;

use super::{calendar, document, printable};
use crate::pool::api::HistoryRecord;

/// A pool's name and its records.
pub type History = (String, Vec<HistoryRecord>);

pub fn text(
    histories: &[History],
    is_long: bool,
    user_name: impl Fn(u64) -> Option<String>,
) -> String {
    let line = |record: &HistoryRecord| {
        let txg = record.txg.filter(|_| record.is_internal).map(|txg| format!(" [txg:{txg}]"));
        let mut line = format!(
            "{}{} {}",
            calendar::sortable(record.time),
            txg.unwrap_or_default(),
            record.text
        );
        if is_long {
            let user = record.user.map(|user| match user_name(user) {
                Some(name) => format!("user {user} ({name})"),
                None => format!("user {user}"),
            });
            let origin: Vec<_> = user
                .into_iter()
                .chain(record.host.iter().map(|host| format!("on {host}")))
                .collect();
            line += &format!(" [{}]", origin.join(" "));
        }
        printable(&line) + "\n"
    };
    let section = |(pool, records): &History| {
        format!("History for '{pool}':\n{}\n", records.iter().map(line).collect::<String>())
    };
    histories.iter().map(section).collect()
}

pub fn json(histories: &[History]) -> String {
    let pools = histories
        .iter()
        .map(|(pool, records)| (pool.clone(), json!({ "name": pool, "history": records })));
    document("zpool history", "pools", pools)
}
