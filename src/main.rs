fn main() -> std::process::ExitCode {
    zublk::main()
}
