//! What `send` and `receive` share.

use std::fs::File;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::fcntl::{FcntlArg, fcntl};

const WITH_TOTAL: &str =
    "{prefix} [{wide_bar}] {percent:>3}% {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{prefix} {spinner} {bytes}, {bytes_per_sec}";
/// The most that any user may ask for, by default.
const PIPE_SIZE: i32 = 1 << 20;

/// It shows only on a terminal.
pub(super) fn bar(verb: &'static str, total: Option<u64>) -> ProgressBar {
    let template = if total.is_some() { WITH_TOTAL } else { WITHOUT_TOTAL };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    (total.map_or_else(ProgressBar::no_length, ProgressBar::new))
        .with_style(style.progress_chars("=> "))
        .with_prefix(verb)
        .with_finish(ProgressFinish::AndClear)
}

/// A larger pipe means fewer switches between its two ends. Anything else is left as it is.
pub(super) fn widen_pipe(file: &File) {
    if fcntl(file, FcntlArg::F_GETPIPE_SZ).is_ok_and(|size| size < PIPE_SIZE) {
        let _ = fcntl(file, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE));
    }
}
