//! The progress bar of `send` and `receive`.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const WITH_TOTAL: &str =
    "{prefix} [{wide_bar}] {percent:>3}% {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{prefix} {spinner} {bytes}, {bytes_per_sec}";

/// It shows only on a terminal.
pub(super) fn bar(verb: &'static str, total: Option<u64>) -> ProgressBar {
    let template = if total.is_some() { WITH_TOTAL } else { WITHOUT_TOTAL };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    (total.map_or_else(ProgressBar::no_length, ProgressBar::new))
        .with_style(style.progress_chars("=> "))
        .with_prefix(verb)
        .with_finish(ProgressFinish::AndClear)
}
