//! Arguments and rendering.

pub fn main() -> std::process::ExitCode {
    todo!()
}
