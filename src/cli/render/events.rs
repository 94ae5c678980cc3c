//! `pool events`.

use serde_json::json;

use super::calendar;
use crate::server::Event;

pub const HEADING: &str = "TIME                           CLASS\n";

pub fn text(event: &Event, is_scripted: bool, has_details: bool) -> String {
    let Event { id, time, class, pool, details } = event;
    let (date, nanoseconds) = (calendar::with_year_first(time.as_secs()), time.subsec_nanos());
    let gap = if is_scripted { '\t' } else { ' ' };
    let mut text = format!("{date}.{nanoseconds:09}{gap}{class}\n");
    if has_details {
        let details = details.iter().map(|(key, value)| (&**key, value));
        for (key, value) in [("class", class), ("pool", pool)].into_iter().chain(details) {
            text += &match value.parse::<u64>() {
                Ok(number) => format!("        {key} = {number:#x}\n"),
                Err(_) => format!("        {key} = {value:?}\n"),
            };
        }
        let seconds = time.as_secs();
        text += &format!("        time = {seconds:#x} {nanoseconds:#x}\n        eid = {id:#x}\n\n");
    }
    text
}

pub fn json(event: &Event) -> String {
    let Event { id, time, class, pool, details } = event;
    let mut entry = json!({ "eid": id, "time": time.as_secs_f64(), "class": class, "pool": pool });
    details.iter().for_each(|(key, value)| entry[key] = value.as_str().into());
    format!("{entry}\n")
}
