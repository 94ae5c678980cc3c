//! The engine's benchmarks, and the rig that they share with a test.

#[cfg(feature = "bench")]
mod batches;
#[cfg(feature = "bench")]
mod kernels;
#[cfg(feature = "bench")]
mod memory;
#[cfg(feature = "bench")]
mod queues;
mod rig;

/// Runs the sections named in the arguments, or all of them.
#[cfg(feature = "bench")]
pub fn main() -> std::process::ExitCode {
    crate::runtime::heap::keep_free_memory();
    type Section = fn() -> crate::error::Result<()>;
    let sections: [(&str, Section); 3] =
        [("kernels", kernels::run), ("file", queues::beside_fio), ("scaling", queues::scaling)];
    let named: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let mut chosen = sections
        .into_iter()
        .filter(|(name, _)| named.is_empty() || named.iter().any(|word| word == name));
    match chosen.try_for_each(|(_, run)| run()) {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            std::process::ExitCode::FAILURE
        }
    }
}

#[cfg(feature = "bench")]
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
