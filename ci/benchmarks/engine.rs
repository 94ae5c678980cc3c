fn main() -> std::process::ExitCode {
    zublk::bench::main()
}
